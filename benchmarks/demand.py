"""Random-coefficients demand: answers and speed beside pyblp, scaling, and coverage.

    SEESJAX_DATA=... python -m benchmarks.demand [answers] [speed] [scaling] [study]

pyblp is installed in an environment of its own, which `--environment` keeps for the next run.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import seesjax as sj
from tests import families

HERE = Path(__file__).parent
CAR_TERMS = "1 + hpwt + air + mpd + space"
STARTS = {
    "cereal": {
        "sigma": [0.3302, 2.4526, 0.0163, 0.2441],
        "pi": [5.4819, 0.2037, 15.8935, -1.2, 2.6342, -0.2506, 0.0511, 1.2650, -0.8091],
    },
    "cars": {"sigma": [3.612, 4.628, 1.818, 1.050, 2.056], "pi": [-43.501]},
}
ELASTICITIES = {"cereal": -3.618105, "cars": -1.654424}
ESTIMATORS = {
    "SEES": sj.SEES(),
    "GMM": sj.GMM(),
    "MPEC": sj.MPEC(),
    "SEES at finite ω": sj.SEES(omega=sj.OmegaPath()),
}


def instruments(count):
    return " + ".join(f"demand_instruments{k}" for k in range(count))


def cereal(folder, copies=1):
    """The model and its products. Each further copy of the markets has new labels."""

    def read(name):
        table = pd.read_csv(folder / f"cereal_{name}.csv")
        parts = [table.assign(market_ids=table.market_ids + "'" * k) for k in range(copies)]
        return pd.concat(parts, ignore_index=True)

    model = sj.models.LogitDemand(
        linear="0 + prices",
        endogenous="prices",
        absorb="product_ids",
        instruments=instruments(20),
        random="1 + prices + sugar + mushy",
        demographics={
            "Intercept": "income + age",
            "prices": "income + income_squared + child",
            "sugar": "income + age",
            "mushy": "income + age",
        },
        agents=read("agents"),
    )
    return model, read("products")


def cars(folder):
    model = sj.models.LogitDemand(
        linear=CAR_TERMS,
        instruments=instruments(8),
        random=CAR_TERMS,
        demographics={"prices": "I(1 / income)"},
        agents=pd.read_csv(folder / "car_agents.csv"),
    )
    return model, pd.read_csv(folder / "car_products.csv")


def pyblp(options, job):
    """Run a job of `demand_pyblp.py`."""
    python = options.environment / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not python.exists():
        venv.create(options.environment, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "-q", "pyblp==1.3.0", "pandas"], check=True)
    return launch(python, HERE / "demand_pyblp.py", options.folder, job)


def launch(*command):
    """The last JSON line of a new process with no cache, and the seconds to its first."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as child:
        lines = [(json.loads(line), time.perf_counter() - began) for line in child.stdout]
    if child.returncode:
        raise SystemExit(f"{command} failed.")
    return lines[-1][0] | {"first": lines[0][1]}


def gaps(result, estimates, errors):
    gap = ((result.params - estimates) / errors).abs().max(skipna=False)
    ratio = (result.std_errors / errors - 1).abs().max(skipna=False)
    return (
        f"{result.status.name.lower()}, objective {result.objective:.7f}, "
        f"estimates within {gap:.1e} standard errors, standard errors within {ratio:.1e}"
    )


def answers(options):
    known = pd.read_csv(options.folder / "answers.csv").set_index(["case", "parameter"])
    for case, build in {"cars": cars, "cereal": cereal}.items():
        model, products = build(options.folder)
        expected = known["estimate"][case], known["std_error"][case]
        for name in options.estimators:
            for label, start in {"default": None, "published": STARTS[case]}.items():
                result = sj.fit(
                    model, products, ESTIMATORS[name], start=start, weighting="one-step"
                )
                mean = sj.models.Pricing(result).elasticities(average=True)["estimate"].item()
                print(f"{case}, {name}, {label} start: {gaps(result, *expected)},", end=" ")
                print(f"mean elasticity within {abs(mean / ELASTICITIES[case] - 1):.1e}")

    theirs = pyblp(options, "answers")
    for label, settings in {
        "one-step, clustered": {"weighting": "one-step", "cluster": "city_ids"},
        "two-step": {},
        "two-step, clustered": {"cluster": "city_ids"},
    }.items():
        table = pd.DataFrame(theirs[label]["table"]).T
        found = sj.fit(model, products, **settings)
        print(
            f"{label} (pyblp {theirs[label]['objective']:.7f}): {gaps(found, table[0], table[1])}"
        )
    pricing, size = sj.models.Pricing(result), (products.market_ids == "C01Q1").sum()
    for name, ours in {
        "elasticities": pricing.elasticities("C01Q1"),
        "diversion": pricing.diversion("C01Q1"),
        "costs": pricing.costs(),
        "merger": pricing.merger({2: 1}),
    }.items():
        expected = np.array(theirs[name])
        expected = expected[:size].ravel() if expected.ndim == 2 else expected
        print(f"{name}: within {np.abs(ours['estimate'] - expected).max():.1e} of pyblp's")


def fit_seconds(model, products, estimator, runs=5):
    """The first line that it prints marks the end of the first fit."""
    seconds = []
    for _ in range(1 + runs):
        began = time.perf_counter()
        result = sj.fit(model, products, estimator, start=STARTS["cereal"], weighting="one-step")
        seconds.append(time.perf_counter() - began)
        assert result.converged
        print(json.dumps({"again": np.median(seconds[1:] or seconds)}), flush=True)


def timed(options, name, copies=1):
    command = "-m", "benchmarks.demand", "--data", options.data, "--child", name, str(copies)
    return launch(sys.executable, *command)


def speed(options):
    theirs = pyblp(options, "time")
    print(f"pyblp: {theirs['first']:.1f} s in a new process, {theirs['solve']:.1f} s to solve")
    for name in options.estimators:
        ours = timed(options, name)
        print(
            f"{name}: {ours['first']:.1f} s in a new process "
            f"({theirs['first'] / ours['first']:.1f} times faster), {ours['again']:.3f} s again "
            f"({theirs['solve'] / ours['again']:.0f} times faster)"
        )


def scaling(options):
    small, large = (timed(options, "SEES", copies)["again"] for copies in (1, 10))
    print(f"94 markets {small:.3f} s, 940 markets {large:.3f} s: {large / small:.1f} times")


def study(options):
    design = families.demand()
    done = sj.monte_carlo(**design, estimators=sj.SEES(), replications=options.replications)
    print(done.summary())
    fits = done.estimates.query("converged").groupby("replication")
    rejected = stats.chi2(2).sf(-2 * fits["loglik"].first()) < 0.05
    print(f"The J test rejects at 5% in {rejected.mean():.1%} of {len(rejected)} replications")
    again = sj.fit(design["model"], done.sample(0))
    gap = np.abs(again.params.values - fits.get_group(0)["estimate"].values).max()
    print(f"A fit to the first sample is within {gap:.0e} of the study's")


def main():
    parts = {each.__name__: each for each in (answers, speed, scaling, study)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", type=Path, default=os.environ.get("SEESJAX_DATA"))
    parser.add_argument("--environment", type=Path, help="a folder for pyblp's environment")
    parser.add_argument("--estimators", nargs="+", choices=ESTIMATORS, default=["SEES", "GMM"])
    parser.add_argument("--replications", type=int, default=500)
    parser.add_argument("--child", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.data is None:
        parser.error("give --data, or set SEESJAX_DATA")
    options.folder = options.data / "demand"
    if options.child:
        name, copies = options.child
        fit_seconds(*cereal(options.folder, int(copies)), ESTIMATORS[name])
        return
    with tempfile.TemporaryDirectory() as scratch:
        options.environment = options.environment or Path(scratch) / "pyblp"
        for name in options.parts or parts:
            parts[name](options)


if __name__ == "__main__":
    main()
