"""Careers: accuracy, coverage, speed, and the 1997 model on the real panel.

python -m benchmarks.careers [shares] [mle] [coverage] [speed] [nlsy] [--design 1] [--independent]

`shares` and `nlsy` read the folder `careers` in SEESJAX_DATA. Run each part alone,
since they report the process's peak memory.
"""

import argparse
import os
import resource
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.extend import Theta, compiled
from seesjax.models.replications import careers as designs
from tests.careers import oracle


def read(name):
    return pd.read_csv(Path(os.environ["SEESJAX_DATA"]) / "careers" / name)


def cost(began):
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{time.process_time() - began:.0f} CPU seconds, at most {gigabytes:.2f} GB"


def shares(_):
    """The largest error in any share, as computed and among 100,000 simulated people."""
    for number, exact in read("exact_shares.csv").groupby("design"):
        model, truth = designs.design(number)
        paid = truth | {designs.COLLEGE: truth[designs.COLLEGE] + designs.SUBSIDIES[number]}
        for params, suffix in ((truth, ""), (paid, "_subsidy")):
            right = exact[[choice + suffix for choice in model.choices]].to_numpy()
            people = sj.simulate(model, params, 100_000, covariates=designs.FIRST_PERIOD)
            drawn = pd.crosstab(people.period, people.choice, normalize="index")
            found = designs.shares(model, params), drawn[list(model.choices)]
            errors = [f"{np.abs(each.to_numpy() - right).max():.5f}" for each in found]
            print(f"design {number}{suffix}: computed {errors[0]}, simulated {errors[1]}")


def mle(_):
    """The default fit against an MLE in plain NumPy."""
    for rich in (False, True):
        model, truth = oracle.design(rich, correlated=["a", "b"] * rich)
        data = oracle.panel(model, truth, n=2000 if rich else 1000)
        result = sj.fit(model, data)
        estimates, errors = oracle.maximise(data, truth)
        gap, ratios = (result.params - estimates) / errors, result.std_errors / errors
        print(
            f"{'correlated, with noise' if rich else 'independent'}: {result.status}, "
            f"{gap.abs().max():.4f} standard errors away, "
            f"and standard errors {ratios.min():.3f} to {ratios.max():.3f} of its"
        )


def coverage(options):
    model, truth = oracle.design()
    began, count = time.process_time(), options.replications
    settings = {"covariates": oracle.FIRST, "estimators": sj.SEES(), "replications": count}
    print(sj.monte_carlo(model, truth, n=1000, **settings).summary(), cost(began), sep="\n")


@compiled
def _loglik(model, theta, data):
    theta = Theta(theta, model.names)
    p = model.solve_exactly(theta)
    return jax.vmap(lambda row: model.loglik(p, theta, row))(data).sum()


def speed(options):
    """A first fit to 1,000 people over 40 periods, and then one likelihood."""
    model, truth = designs.design(options.design)
    data = sj.simulate(model, truth, 1000, covariates=designs.FIRST_PERIOD)
    began = time.process_time()
    result = sj.fit(model, data)
    print(result.summary(), cost(began), sep="\n")
    bound, arrays = sj.prepare(model, data)
    for name, each in (("the fit's", bound.at_resolution(0, arrays)), ("the model's own", bound)):
        times = []
        for _ in range(4):
            began = time.process_time()
            float(_loglik(each, result.params.to_numpy(), arrays))
            times.append(time.process_time() - began)
        print(f"A likelihood at {name} resolution: {np.median(times[1:]):.2f} CPU seconds")


def basic_model(correlated=("white", "blue", "military")):
    """The basic model of Keane and Wolpin (1997), and its published estimates."""
    civilian = "years_school + years_white + years_blue + years_military"
    careers = sj.models.Careers(
        wages={
            "white": f"{civilian} + I(years_white**2 / 100)",
            "blue": f"{civilian} + I(years_blue**2 / 100)",
            "military": "years_school + years_military + I(years_military**2 / 100)",
        },
        rewards={"school": "I(years_school >= 12) + I(years_school >= 16)", "home": "1"},
        horizon=50,
        discount=sj.Parameter("discount", 0.8),
        most_years={"school": 20},
        correlated=correlated,
        wage_noise=True,
    )
    varying = [f"{choice}:Intercept" for choice in ("white", "blue", "school", "home")]
    model = sj.models.Mixture(careers, varying, "unit", types=4, shares="I(years_school >= 10)")
    # The paper's types 4, 3, 2 and 1, since ours ascend in the first parameter that varies.
    intercepts = np.array([8.8043, 8.9156, 43948, 16887]) + np.array(
        [
            [-0.4998, 0.0756, 226, -13128],
            [-0.4221, -0.1223, -30541, -16966],
            [-0.0668, 0.2996, -26352, 215],
            [0, 0, 0, 0],
        ]
    )
    logs = np.log([[0.0838, 0.5015, 0.2396, 0.1751], [0.0329, 0.4876, 0.4409, 0.0386]])
    few, more = logs[:, 1:] - logs[:, :1]
    values = [
        intercepts.ravel(),
        [0.0938, 0.1170, 0.0748, 0.0077, -0.0461],
        [0.0189, 0.0674, 0.1424, 0.1021, -0.1774],
        [8.4704, 0.0443, 0.3391, -2.99],
        [-2983, -26357],
        [0.3301, 0.3329, 0.3308, 2312, 13394],
        [-0.3806, -0.3688, 0.4120] if correlated else [],
        [0.4133, 0.3089, 0.1259],
        [0.787],
        np.column_stack([few, more - few]).ravel(),
    ]
    return model, dict(zip(model.names, np.hstack(values), strict=True))


def nlsy(options):
    """From the published values. The shares are those of 100,000 simulated men."""
    model, published = basic_model(False) if options.independent else basic_model()
    men, began = read("nlsy_men.csv"), time.process_time()
    result = sj.fit(model, men, start=published)
    print(result.summary().to_string(), cost(began), sep="\n", flush=True)
    print(shares_by_age(model, result.params, men), flush=True)
    for name, params in (("estimated", result.params), ("published", published)):
        loglik = sj.fit(model, men, fixed=params).loglik
        print(f"On every state, the {name} values have {loglik:.1f}", cost(began), flush=True)


def shares_by_age(model, params, men):
    first, periods = men[men.period == 0], men.period.nunique()
    drawn = sj.simulate(model, params, 100_000, covariates=first, periods=int(periods))
    ours, theirs = (
        pd.crosstab(x.period + 16, x.choice, normalize="index").map("{:.2f}".format)
        for x in (drawn, men)
    )
    return (ours + " (" + theirs + ")").rename_axis("age").to_string()


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shares, mle, coverage, speed, nlsy)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--design", type=int, default=1, choices=(1, 2, 3))
    parser.add_argument("--independent", action="store_true", help="no correlations in `nlsy`")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)
