"""pyblp on one specification of `demand_cases.py`, as JSON. It needs pyblp, and not seesjax.

    python demand_cases_pyblp.py FOLDER CASE

FOLDER holds `products.csv`, `agents.csv` `start.json` and `ours.json`, with seesjax's names.
pyblp searches from each, under the same weights, so it confirms an optimum that it did not reach.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp
from pyblp import Formulation

pyblp.options.verbose = False
CARS = ["Intercept", "hpwt", "air", "mpd", "space"]
PETRIN = ["Intercept", "hpwt", "space", "air", "mpd", "fwd", "mi", "sw", "su", "pv"]
PETRIN_SHIFTS = ["I(low / income)", "I(mid / income)", "I(high / income)", "I(np.log(fs) * fv)"]
# The formulas, and seesjax's names for the rows of β, of σ and π, the columns of π, and γ.
CASES = {
    "cars": (
        [
            "1 + hpwt + air + mpd + space",
            "1 + hpwt + air + mpd + space + prices",
            "1 + log(hpwt) + air + log(mpg) + log(space) + trend",
        ],
        "0 + I(1 / income)",
        CARS,
        [*CARS, "prices"],
        ["I(1 / income)"],
        ["Intercept", "np.log(hpwt)", "air", "np.log(mpg)", "np.log(space)", "trend"],
    ),
    "cereals": (["0 + prices"], None, ["prices"], [], [], []),
    "everything": (
        ["1 + x + y + prices", "0 + x + y", "1 + x + w"],
        None,
        ["Intercept", "x", "y", "prices"],
        ["x", "y"],
        [],
        ["Intercept", "x", "w"],
    ),
    "survey": (
        ["1 + x + prices", "1 + x + w"],
        "1 + income",
        ["Intercept", "x", "prices"],
        ["Intercept", "x", "w"],
        ["1", "income"],
        [],
    ),
    "minivans": (
        [
            " + ".join(["1", *PETRIN[1:], "pgnp + trend + trend2"]),
            "1 + hpwt + space + air + mpd + fwd + mi + sw + su + pv + I(-prices)",
            "1 + log(hpwt) + log(wt) + log(mpg) + air + fwd + trend + jp + eu + "
            "trend:jp + trend:eu + log(q)",
        ],
        "0 + I(low / income) + I(mid / income) + I(high / income) + I(log(fs) * fv) + "
        "age + fs + mid + high",
        [*PETRIN, "pgnp", "trend", "trend2"],
        [*PETRIN, "I(-prices)"],
        [*PETRIN_SHIFTS, "age", "fs", "mid", "high"],
        [
            "Intercept",
            "np.log(hpwt)",
            "np.log(wt)",
            "np.log(mpg)",
            "air",
            "fwd",
            "trend",
            "jp",
            "eu",
            "trend:jp",
            "trend:eu",
            "np.log(q)",
        ],
    ),
}


def mean(name, value, survey, top, bottom):
    parts = [pyblp.MicroPart(f"{name} {k}", survey, f) for k, f in enumerate((top, bottom))]
    return pyblp.MicroMoment(
        name, value, parts, lambda v: v[0] / v[1], lambda v: [1 / v[1], -v[0] / v[1] ** 2]
    )


def survey_moments(products):
    def sizes(p, a):
        return a.size, 1 + p.size, 1 + p.size

    def of(agent, first, second=False):
        def values(t, p, a):
            x, income = np.r_[0, p.X2[:, 1]], a.demographics[:, 1]
            chosen = {"x": x, "any": np.arange(len(x)) > 0}[first]
            return np.einsum(
                "i,j,k->ijk", agent(income) + 0.0 * income, chosen, x if second else x**0
            )

        return values

    survey = pyblp.MicroDataset("survey", 5000, lambda t, p, a: np.ones(sizes(p, a)))
    one, rich = (lambda income: 1), (lambda income: income > 1)
    parts = {
        "income of buyers": (of(lambda income: income, "any"), of(one, "any")),
        "x of the rich": (of(rich, "x"), of(rich, "any")),
        "x by second x": (of(one, "x", True), of(one, "any")),
    }
    return [mean(k, products[f"micro:{k}"][0], survey, *pair) for k, pair in parts.items()]


def minivan_moments():
    def of(agent, product):
        def values(t, p, a):
            chosen = np.ones(1 + p.size) if product is None else np.r_[0, p.X2[:, product]]
            return np.outer(a.demographics[:, agent].prod(axis=1), chosen)

        return values

    known = pd.read_csv(pyblp.data.PETRIN_VALUES_LOCATION, index_col=0)["value"]
    survey = pyblp.MicroDataset("CEX", 29125, lambda t, p, a: np.ones((a.size, 1 + p.size)))
    parts = {
        f"E[{trait} | {kind}]": (of([d], PETRIN.index(kind)), of([], PETRIN.index(kind)))
        for kind in PETRIN[6:]
        for d, trait in ((4, "age"), (5, "fs"))
    }
    parts |= {
        f"E[new | {group}]": (of([d], 0), of([d], None)) for d, group in ((6, "mid"), (7, "high"))
    }
    return [mean(name, known[name], survey, *pair) for name, pair in parts.items()]


def solve(folder, case, start, **weights):
    formulas, demographics, linear, random, traits, costs = CASES[case]
    products = pd.read_csv(folder / "products.csv")
    start = json.loads((folder / start).read_text())
    names = {
        "beta": linear,
        "gamma": [f"cost:{x}" for x in costs],
        "sigma": [[f"sigma:{a}" if a == b else f"sigma:{a}:{b}" for b in random] for a in random],
        "pi": [[f"mu:{a}" if b == "1" else f"pi:{a}:{b}" for b in traits] for a in random],
        "rho": ["rho"] * ("rho" in start),
    }
    given = {
        k: np.vectorize(lambda x: start.get(x, 0.0), [float])(v)
        for k, v in names.items()
        if np.size(v)
    }
    given.pop("gamma", None)
    given["beta"] = [start[x] if x == "prices" and costs else None for x in linear]
    problem = pyblp.Problem(
        [Formulation(x) for x in formulas],
        products,
        demographics and Formulation(demographics),
        pd.read_csv(folder / "agents.csv") if random else None,
        rc_types=["linear", "linear", "log"] if case == "survey" else None,
        costs_type="log" if case in ("cars", "minivans") else "linear",
    )
    options = {"method": "1s", "check_optimality": "gradient", "delta_behavior": "last"}
    if case in ("cars", "minivans"):
        options |= {
            "costs_bounds": (1e-3, None),
            "W_type": "clustered",
            "se_type": "clustered",
            "initial_update": True,
        }
    if case in ("survey", "minivans"):
        options["micro_moments"] = (
            survey_moments(products) if case == "survey" else minivan_moments()
        )
    # Only a method with bounds keeps the nesting parameter below 1.
    method = "l-bfgs-b" if case == "everything" else "bfgs"
    began = time.perf_counter()
    result = problem.solve(
        **given, optimization=pyblp.Optimization(method, {"gtol": 1e-5}), **options | weights
    )
    found = {
        "seconds": time.perf_counter() - began,
        "objective": result.objective.item(),
        "table": {},
    }
    for key, labels in names.items():
        columns = (
            np.ravel(x) for x in (labels, getattr(result, key), getattr(result, f"{key}_se"))
        )
        found["table"] |= {x: (y, z) for x, y, z in zip(*columns, strict=False) if x in start}
    if case != "minivans":
        exact, firms = pyblp.Iteration("simple", {"atol": 1e-13}), products.firm_ids
        merged = result.compute_prices(firms.replace(firms.max(), firms.min()), iteration=exact)
        found["merger"] = merged.ravel().tolist()
        found["surplus"] = [result.compute_consumer_surpluses(x).mean() for x in (None, merged)]
    return found, result.W


if __name__ == "__main__":
    task = Path(sys.argv[1]), sys.argv[2]
    found, weights = solve(*task, "start.json")
    found["from_ours"] = solve(*task, "ours.json", W=weights, initial_update=False)[0]
    print(json.dumps(found))
