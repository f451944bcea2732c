"""pyblp's answers and time on the cereal data, as JSON. `demand.py` runs this.

It needs pyblp, and not seesjax:  python demand_pyblp.py FOLDER answers|time
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyblp

pyblp.options.verbose = False
FASTEST = {"check_optimality": "gradient", "delta_behavior": "last"}
TERMS = ["Intercept", "prices", "sugar", "mushy"]
DEMOGRAPHICS = ["income", "income_squared", "age", "child"]
SIGMA = np.diag([0.3302, 2.4526, 0.0163, 0.2441])
PI = np.array(
    [
        [5.4819, 0, 0.2037, 0],
        [15.8935, -1.2, 0, 2.6342],
        [-0.2506, 0, 0.0511, 0],
        [1.2650, 0, -0.8091, 0],
    ]
)


def cereal(folder):
    products = pd.read_csv(folder / "cereal_products.csv")
    products["clustering_ids"] = products["city_ids"]
    formulas = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("1 + prices + sugar + mushy"),
    )
    demographics = pyblp.Formulation("0 + " + " + ".join(DEMOGRAPHICS))
    agents = pd.read_csv(folder / "cereal_agents.csv")
    return products, pyblp.Problem(formulas, products, demographics, agents)


def solve(problem, sigma, pi, **options):
    search = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    return problem.solve(sigma, pi, optimization=search, **FASTEST, **options)


def table(result):
    """Estimates and standard errors under seesjax's names."""
    rows = {"prices": (result.beta[0, 0], result.beta_se[0, 0])}
    for k, term in enumerate(TERMS):
        rows[f"sigma:{term}"] = result.sigma[k, k], result.sigma_se[k, k]
        for d in np.flatnonzero(PI[k]):
            rows[f"pi:{term}:{DEMOGRAPHICS[d]}"] = result.pi[k, d], result.pi_se[k, d]
    return {"table": rows, "objective": result.objective.item()}


def answers(folder):
    products, problem = cereal(folder)
    known = pd.read_csv(folder / "answers.csv").query("case == 'cereal'")
    known = known.set_index("parameter")["estimate"]
    sigma = np.diag([known[f"sigma:{term}"] for term in TERMS])
    pi = [[known.get(f"pi:{term}:{each}", 0.0) for each in DEMOGRAPHICS] for term in TERMS]
    first = solve(problem, sigma, pi, method="1s")
    costs = first.compute_costs()
    owners = products["firm_ids"].replace(2, 1)
    exact = pyblp.Iteration("simple", {"atol": 1e-14})
    return {
        "one-step, clustered": table(solve(problem, sigma, pi, method="1s", se_type="clustered")),
        "two-step": table(solve(problem, sigma, pi)),
        "two-step, clustered": table(
            solve(problem, sigma, pi, se_type="clustered", W_type="clustered")
        ),
        "elasticities": first.compute_elasticities().tolist(),
        "diversion": first.compute_diversion_ratios().tolist(),
        "costs": costs.ravel().tolist(),
        "merger": first.compute_prices(owners, costs=costs, iteration=exact).ravel().tolist(),
    }


def timings(folder):
    _, problem = cereal(folder)
    began = time.perf_counter()
    result = solve(problem, SIGMA, PI, method="1s")
    return {"solve": time.perf_counter() - began, "objective": result.objective.item()}


if __name__ == "__main__":
    print(json.dumps({"answers": answers, "time": timings}[sys.argv[2]](Path(sys.argv[1]))))
