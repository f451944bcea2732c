"""Supply, nests, correlated tastes and micro moments, beside pyblp on the same specification.

    SEESJAX_DATA=... python -m benchmarks.demand_cases PYTHON [CASE ...]

PYTHON is an interpreter that has pyblp 1.3.0 and pandas. The case "coverage" is a study.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import seesjax as sj
from benchmarks.demand import gaps, launch
from tests.moments import markets

FOLDER = Path(os.environ["SEESJAX_DATA"]) / "demand"
AT_START = {"weighting": "at-start", "cluster": "clustering_ids"}


def cars():
    model, products = markets.cars_with_supply(FOLDER)
    return (
        model,
        products,
        pd.read_csv(FOLDER / "car_agents.csv"),
        AT_START | {"start": markets.CAR_START},
    )


def cereals():
    model, products = markets.nested_cereals(FOLDER)
    products = products.assign(nesting_ids=products.mushy, demand_instruments20=products["count"])
    return model, products, pd.DataFrame(), {"weighting": "one-step", "start": {"rho": 0.7}}


def simulated(design, agents, **options):
    model, products = design["model"], sj.simulate(**design)
    sides = {"demand": model.excluded} | ({"supply": model.supply.excluded} if model.supply else {})
    frame = sj.extend.Frame(products)
    for side, formula in sides.items():
        products = products.join(
            pd.DataFrame(formula.bind(frame).matrix(frame)).add_prefix(f"{side}_instruments")
        )
    products = products if model.nests else products.drop(columns="nesting_ids")
    return (
        model,
        products,
        agents.merge(products[["market_ids"]].drop_duplicates(), how="cross"),
        options,
    )


def everything():
    design = markets.with_everything()
    rule = design["model"].agents
    agents = pd.DataFrame(rule.traits).add_prefix("nodes").assign(weights=rule.weights)
    return simulated(design, agents, weighting="one-step", start=design["params"])


def survey():
    design = markets.with_a_survey()
    start = {k: x + 0.1 for k, x in design["params"].items() if ":" in k}
    return simulated(design, markets.agents(), weighting="at-start", start=start)


def minivans():
    """Petrin (2002), whose data come with pyblp. The start is the published estimate."""
    where = subprocess.check_output(
        [sys.argv[1], "-c", "import pyblp; print(pyblp.data.PETRIN_AGENTS_LOCATION)"], text=True
    )
    products, agents, known = (
        pd.read_csv(where.strip().replace("agents", x)) for x in ("products", "agents", "values")
    )
    known, kinds, Moment = (
        known.set_index(known.columns[0])["value"],
        ("mi", "sw", "su", "pv"),
        sj.models.MicroMoment,
    )
    moments = [
        Moment(name := f"E[{x} | {kind}]", known[name], agent=x, among_products=kind)
        for kind in kinds
        for x in ("age", "fs")
    ]
    moments += [
        Moment(name := f"E[new | {x}]", known[name], product="1", among_agents=x)
        for x in ("mid", "high")
    ]
    random = "1 + hpwt + space + air + mpd + fwd"
    model = sj.models.LogitDemand(
        f"{random} + mi + sw + su + pv + pgnp + trend + trend2",
        instruments=markets.numbered("demand", 22),
        random=random,
        demographics={"I(-prices)": "I(low / income) + I(mid / income) + I(high / income)"}
        | dict.fromkeys(kinds, "I(np.log(fs) * fv)"),
        agents=agents,
        costs="np.log(hpwt) + np.log(wt) + np.log(mpg) + air + fwd + trend + jp + eu + "
        "trend:jp + trend:eu + np.log(q)",
        cost_instruments=markets.numbered("supply", 16),
        log_costs=True,
        surveys=sj.models.MicroSurvey(29125, moments),
    )
    sigma = [3.23, 4.43, 0.46, 0.01, 2.58, 4.42]
    return (
        model,
        products,
        agents,
        AT_START | {"start": {"sigma": sigma, "pi": [7.52, 31.13, 34.49, 0.57, 0.28, 0.31, 0.42]}},
    )


def compare(name):
    model, products, agents, options = globals()[name]()
    seconds = []
    while len(seconds) < 3 and sum(seconds) < 60:
        began = time.perf_counter()
        result = sj.fit(model, products, **options)
        seconds.append(time.perf_counter() - began)
    start = dict.fromkeys(result.params.index, 1.0) | sj.extend.spread(
        options["start"], result.model.names, "start"
    )
    with tempfile.TemporaryDirectory() as folder:
        products.to_csv(f"{folder}/products.csv", index=False)
        agents.to_csv(f"{folder}/agents.csv", index=False)
        Path(folder, "start.json").write_text(json.dumps(start))
        Path(folder, "ours.json").write_text(result.params.to_json(double_precision=15))
        theirs = launch(
            sys.argv[1], Path(__file__).with_name("demand_cases_pyblp.py"), folder, name
        )
    table = pd.DataFrame(theirs["table"]).T
    print(f"{name} (pyblp {theirs['objective']:.7f}): {gaps(result, table[0], table[1])}")
    print(f"  {', then '.join(f'{x:.2f} s' for x in seconds)}; pyblp {theirs['seconds']:.1f} s")
    ours = pd.DataFrame(theirs["from_ours"]["table"]).T
    print(f"  pyblp from our estimate ({theirs['from_ours']['objective']:.7f}):")
    print(f"  {gaps(result, ours[0], ours[1])}")
    theirs = theirs["from_ours"]
    if "merger" in theirs:
        before = sj.models.Pricing(result)
        after = before.after({products.firm_ids.max(): products.firm_ids.min()})
        surplus = [each.surplus(average=True)["estimate"].item() for each in (before, after)]
        for what, ours in {"merger": after.prices()["estimate"], "surplus": surplus}.items():
            print(f"  {what} within {np.abs(np.divide(ours, theirs[what]) - 1).max():.1e}")
        print(
            "  pyblp's",
            pd.DataFrame(theirs["table"]).round(6).values.tolist(),
            theirs["surplus"],
            np.mean(theirs["merger"]),
        )


if __name__ == "__main__":
    for case in sys.argv[2:] or ["cereals", "everything", "survey", "cars", "coverage"]:
        if case == "coverage":
            design = markets.with_everything() | {"n": 200}
            print(sj.monte_carlo(**design, estimators=sj.SEES(), replications=300).summary())
        else:
            compare(case)
