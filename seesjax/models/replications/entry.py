"""Luo and Sang's Walmart–Kmart estimates, and their simulation on the same counties."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import seesjax as sj
from seesjax.extend import Table
from seesjax.models.replications.published import caveats, side_by_side

# Every list is in the order of the game's parameters.
_PUBLISHED = {
    "K = 10": (3.38, 2.81, 2.37, -22.90, -1.86, 1.02, -36.21, 0.66, 1.96),
    "K = 20": (3.37, 2.83, 2.39, -23.03, -1.85, 1.02, -36.31, 0.66, 1.98),
    "K = 30": (3.34, 2.82, 2.37, -22.77, -1.87, 1.06, -36.22, 0.65, 1.85),
    "MLE": (3.29, 2.80, 2.32, -22.29, -1.90, 1.10, -35.99, 0.65, 1.65),
    "Two-step": (3.40, 2.99, 2.50, -24.33, -1.87, 1.07, -37.70, 0.58, 2.12),
}
_COLUMNS = ["pop", "spc", "urban", "dbenton", "southern", "midwest", "walmart", "kmart"]
_CHECKSUM = -1.743043
_FINAL_OMEGAS = {10: 1e3, 20: 1e4, 30: 1e5}
_TRUTH = (3.0, 3.0, 2.0, -22.0, -2.0, 1.0, -36.0, 1.0, 2.0)
_PUBLISHED_MEANS = {
    (2000, "SEES"): (3.0274, 3.0117, 2.0218, -22.2541, -1.9875, 1.0008, -36.1569, 1.0073, 2.0605),
    (2000, "MLE"): (3.0309, 3.0217, 2.0262, -22.3295, -1.9907, 1.0067, -36.2479, 1.0006, 2.0620),
    (4000, "SEES"): (2.9987, 3.0092, 1.9918, -22.1481, -1.9854, 0.9820, -36.0579, 0.9992, 2.0178),
    (4000, "MLE"): (3.0018, 3.0153, 1.9953, -22.1859, -1.9896, 0.9868, -36.1200, 0.9957, 2.0133),
}
_PUBLISHED_SDS = {
    (2000, "SEES"): (0.1280, 0.1924, 0.2914, 1.7524, 0.1461, 0.1560, 1.6444, 0.1452, 0.2954),
    (2000, "MLE"): (0.1301, 0.1913, 0.2962, 1.7184, 0.1407, 0.1473, 1.6475, 0.1437, 0.2441),
    (4000, "SEES"): (0.0968, 0.1479, 0.2130, 1.4207, 0.1039, 0.1100, 1.3321, 0.0989, 0.2337),
    (4000, "MLE"): (0.0933, 0.1448, 0.2104, 1.3371, 0.0974, 0.1018, 1.3150, 0.0965, 0.1802),
}


def walmart_and_kmart(form: str = "index") -> sj.models.EntryGame:
    """The paper's specification."""
    players = {"walmart": "dbenton + southern", "kmart": "midwest"}
    return sj.models.EntryGame(players, "pop + spc + urban", form=form)


def run(data: Path | None = None) -> Iterator[Table | str]:
    """The Walmart–Kmart estimates: SEES beside the MLE, then the paper's own columns."""
    game, (counties, source) = walmart_and_kmart(), _counties(data)
    results = {"SEES": sj.fit(game, counties), "MLE": sj.fit(game, counties, sj.MLE())}
    table = sj.compare(results)
    table.title = f"Walmart and Kmart in {source}"
    yield table
    found = sj.equilibria(game, results["MLE"].params, counties).groupby("row").size()
    yield f"At the MLE, {(found == 1).sum():,} of {len(counties):,} counties have one equilibrium."
    if data is None:
        yield "Give --data with Jia's file to see the paper's columns beside ours."
        return

    paper = walmart_and_kmart("paper")
    for size, omega in _FINAL_OMEGAS.items():
        estimator = sj.SEES("alternating", sj.sieves.BSpline(size), omega)
        results[f"K = {size}"] = sj.fit(paper, counties, estimator)
    results["Two-step"] = sj.fit(game, counties, sj.TwoStep())
    yield side_by_side(
        {name: results[name] for name in _PUBLISHED},
        _PUBLISHED,
        "The paper's table",
        "The K columns are alternating SEES in the paper's form, at its final ω. That algorithm "
        "tends to a pseudo-likelihood estimate, not to the MLE.",
        *caveats(counties[_COLUMNS], _CHECKSUM),
        digits=2,
    )


def run_simulation(
    data: Path | None = None, replications: int = 500, seed: int = 0, store: Path | None = None
) -> Iterator[Table | str]:
    """The entry simulation, on counties resampled at N = 2,000 and 4,000."""
    game, (counties, source) = walmart_and_kmart(), _counties(data)
    estimators = {
        "SEES": sj.SEES(),
        "MLE": sj.MLE(),
        "NPL": sj.NPL(),
        "Alternating": sj.SEES("alternating", sj.sieves.BSpline(10)),
    }
    study = sj.monte_carlo(
        game,
        dict(zip(game.names, _TRUTH, strict=True)),
        n=[2000, 4000],
        estimators=estimators,
        replications=replications,
        seed=seed,
        covariates=counties,
        store=store,
    )
    ours = pd.DataFrame(study.summary()).droplevel("design")
    for name, columns in ("published mean", _PUBLISHED_MEANS), ("published sd", _PUBLISHED_SDS):
        by_design = pd.concat({key: pd.Series(x, game.names) for key, x in columns.items()})
        ours[name] = by_design.reindex(ours.index)
    yield Table(
        ours[["true", "mean", "published mean", "sd", "published sd", "coverage", "failed"]],
        title=f"Entry simulation on {source}: {replications:,} replications",
        notes=[
            "The paper's SEES is the alternating algorithm in its own form. "
            "NaN marks what it does not report.",
            *caveats(counties[_COLUMNS], _CHECKSUM),
        ],
        formats={"coverage": ".3f"},
    )


def _counties(path: Path | None) -> tuple[pd.DataFrame, str]:
    if path is None:
        return sj.datasets.simulated_counties(), "simulated counties"
    counties = sj.datasets.read_jia(path)
    other = caveats(counties[_COLUMNS], _CHECKSUM)
    return counties, f"the counties of {path.name}" if other else "Jia's counties"
