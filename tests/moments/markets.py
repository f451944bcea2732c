"""Demand models with a supply side, nests or a survey, and samples of them."""

import numpy as np
import pandas as pd

import seesjax as sj
from seesjax.models import LogitDemand, MicroMoment, MicroSurvey

CAR_TERMS = "1 + hpwt + air + mpd + space"
CAR_START = {"sigma": [3.612, 4.628, 1.818, 1.050, 2.056], "pi": [-43.501]}
RIVALRY = "own_x + own_y + rival_x + rival_y + in_nest + nest_x + I(x**2) + I(y**2) + x:y"


def numbered(stem, count):
    return " + ".join(f"{stem}_instruments{k}" for k in range(count))


def cars_with_supply(folder):
    model = LogitDemand(
        CAR_TERMS,
        instruments=numbered("demand", 8),
        random=CAR_TERMS,
        demographics={"prices": "I(1 / income)"},
        agents=pd.read_csv(folder / "car_agents.csv"),
        costs="np.log(hpwt) + air + np.log(mpg) + np.log(space) + trend",
        cost_instruments=numbered("supply", 12),
        log_costs=True,
    )
    return model, pd.read_csv(folder / "car_products.csv")


def nested_cereals(folder):
    products = pd.read_csv(folder / "cereal_products.csv")
    products["count"] = products.groupby(["market_ids", "mushy"]).shares.transform("size")
    excluded = numbered("demand", 20) + " + count"
    return LogitDemand(
        "0 + prices", endogenous="prices", instruments=excluded, nests="mushy"
    ), products


def pool(markets=300):
    """Markets of five to nine products, in two nests and among three firms."""
    random = np.random.default_rng(0)
    ids = np.repeat(np.arange(markets), random.integers(5, 10, markets))
    table = pd.DataFrame({"market_ids": ids, "prices": 3.0})
    table["x"], table["y"], table["w"] = *random.normal(size=(2, len(ids))), random.random(len(ids))
    table["firm_ids"], table["nesting_ids"] = (
        random.integers(3, size=len(ids)),
        random.integers(2, size=len(ids)),
    )
    nests = table.groupby(["market_ids", "nesting_ids"]).x
    table["in_nest"], table["nest_x"] = nests.transform("size"), nests.transform("sum") - table.x
    return table.join(sj.models.differentiation_instruments(table, "x + y", version="quadratic"))


def with_everything():
    """Nests, correlated tastes and supply."""
    model = LogitDemand(
        "x + y + prices",
        instruments=f"w + {RIVALRY}",
        random="0 + x + y",
        correlated=True,
        nodes=5,
        nests="nesting_ids",
        costs="x + w",
        cost_instruments="y + in_nest + rival_x",
        quality_sd=0.2,
        shock_correlation=0.5,
    )
    truth = dict(zip(model.names, [2, 1, 0.5, -1.5, 1, 0.4, 0.8, 0.4, 1.5, 0.1, 1], strict=True))
    return {"model": model, "params": truth, "n": 100, "covariates": pool()}


def agents():
    draws = np.random.default_rng(1).normal(size=(2, 30))
    return pd.DataFrame(
        {
            "weights": 1 / 30,
            "nodes0": draws[0],
            "nodes1": draws[1],
            "income": np.exp(0.5 * draws[0][::-1]),
        }
    )


def with_a_survey():
    """A lognormal taste, buyers' incomes and second choices."""
    moments = [
        MicroMoment("income of buyers", 1.0, agent="income", among_products="1"),
        MicroMoment(
            "x of the rich", 0.5, product="x", among_agents="income > 1", among_products="1"
        ),
        MicroMoment("x by second x", 0.5, product="x", second="x"),
    ]
    model = LogitDemand(
        "x + prices",
        endogenous="prices",
        instruments="y + w + own_x + rival_x + I(x**2) + I(w**2) + x:w",
        random="0 + x + w",
        lognormal="w",
        demographics={"x": "income", "1": "income"},
        agents=agents(),
        surveys=MicroSurvey(5000, moments),
        quality_sd=0.2,
    )
    truth = dict(zip(model.names, [0, 0.5, -1, 0.8, 0.5, 0.5, 0.7, 0.0], strict=True))
    table = pool()
    table["prices"] = 2 + table.y / 2
    return {"model": model, "params": truth, "n": 100, "covariates": table}
