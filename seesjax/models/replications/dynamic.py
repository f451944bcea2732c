"""Rust's bus engines and Dearing and Blevins's club stores."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import seesjax as sj
from seesjax.extend import Table
from seesjax.models.replications.published import caveats, side_by_side

# Rust (1987), Table IX: the groups, the discount, RC and theta11, and their standard errors.
_TABLE_IX = {
    "Groups 1-3": ((1, 2, 3), 0.9999, (11.7270, 4.8259), (2.602, 1.792)),
    "Group 4": ((4,), 0.9999, (10.0750, 2.2930), (1.582, 0.639)),
    "Groups 1-4": ((1, 2, 3, 4), 0.9999, (9.7558, 2.6275), (1.227, 0.618)),
    "Group 4, discount 0": ((4,), 0.0, (7.6358, 71.5133), None),
}
# Their efficient estimator equals the MLE.
_CLUB_STORES = {
    "MLE": (-0.136416, -0.129881, -0.197107, 0.105594, 0.136754, 8.855497),
    "NPL": (-0.134637, -0.128630, -0.196745, 0.105510, 0.138517, 8.861467),
}
# Of the published data: each group of buses, the panel of stores, and its size transitions.
_BUS_CHECKSUMS = {1: 14.323991, 2: 0.385287, 3: 11.007692, 4: 67.262610}
_STORES_CHECKSUM, _SIZES_CHECKSUM = -3120.930526, -0.760108
_ESTIMATORS = {"SEES": sj.SEES(), "MLE": sj.MLE(), "MPEC": sj.MPEC(), "NPL": sj.NPL()}


def run_bus(data: Path) -> Iterator[Table | str]:
    """Table IX of Rust (1987), from the folder of raw odometer files."""
    for sample, (groups, discount, estimates, errors) in _TABLE_IX.items():
        model, buses = sj.models.BusEngine(discount=discount), sj.datasets.read_rust(data, groups)
        results = {
            name: sj.fit(model, buses, estimator, cov_type="opg")
            for name, estimator in _ESTIMATORS.items()
        }
        title = f"{sample}: {len(buses):,} months, log-likelihood {results['MLE'].loglik:.3f}"
        published = sum(_BUS_CHECKSUMS[group] for group in groups)
        notes = caveats(buses[["state", "decision", "increment"]], published)
        table = side_by_side(results, {"MLE": estimates}, title, *notes)
        table["OPG standard error", "ours"] = results["MLE"].std_errors
        if errors is not None:
            table["OPG standard error", "published"] = pd.Series(errors, table.index)
        yield table


def run_club_stores(data: Path) -> Iterator[Table | str]:
    """Dearing and Blevins's dynamic game of Sam's Club, Costco and BJ's."""
    stores, size_transition = sj.datasets.read_clubstores(data)
    active = ["active1", "active2", "active3"]
    lagged = [f"l{name}" for name in active]
    game = sj.models.DynamicEntryGame(active, lagged, "pop", size_transition)
    results = {name: sj.fit(game, stores, estimator) for name, estimator in _ESTIMATORS.items()}
    title = f"Club stores: {len(stores):,} county-years, log-likelihood {results['MLE'].loglik:.4f}"
    notes = caveats(stores[[*active, *lagged, "pop"]], _STORES_CHECKSUM)
    notes = notes or caveats(100 * size_transition, _SIZES_CHECKSUM)
    table = side_by_side(results, _CLUB_STORES, title, *notes)
    table["Standard error", "MLE"] = results["MLE"].std_errors
    yield table
