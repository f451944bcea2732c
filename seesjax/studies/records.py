"""What a study keeps of each replication: a few numbers for each estimator."""

from collections.abc import Sequence

import numpy as np

Records = dict[str, np.ndarray]
"""Arrays with a row per replication.

`design` and `replication` have shape (rows,); `status`, `attempt`, `loglik` and `omega` have shape
(rows, estimators); `theta` and `std_errors` have shape (rows, estimators, parameters). `attempt`
counts the attempts that came before the one which gave the answer.
"""


def no_records(estimators: int, parameters: int) -> Records:
    """Records with no rows."""
    return {
        "design": np.empty(0, np.int64),
        "replication": np.empty(0, np.int64),
        "status": np.empty((0, estimators), np.int8),
        "attempt": np.empty((0, estimators), np.int8),
        "loglik": np.empty((0, estimators)),
        "omega": np.empty((0, estimators)),
        "theta": np.empty((0, estimators, parameters)),
        "std_errors": np.empty((0, estimators, parameters)),
    }


def from_saved(arrays: Records) -> Records:
    """The records among saved arrays. Format 1 knew only first attempts."""
    arrays = {"attempt": np.zeros_like(arrays["status"])} | arrays
    return {name: arrays[name] for name in no_records(0, 0)}


def stack(parts: Sequence[Records]) -> Records:
    """The rows of all the parts, in the order given."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def select(records: Records, rows: np.ndarray) -> Records:
    """Some of the rows, by position or by mask."""
    return {name: array[rows] for name, array in records.items()}


def merge(parts: Sequence[Records]) -> Records:
    """Each replication once, in order. Two processes on one store may both have run it."""
    records = stack(parts)
    _, rows = np.unique((records["design"] << 32) + records["replication"], return_index=True)
    return select(records, rows)


def missing_ranges(records: Records, design: int, replications: int) -> list[range]:
    """The runs of replication numbers that a design still lacks."""
    done = np.sort(records["replication"][records["design"] == design])
    edges = np.concatenate([[-1], done[done < replications], [replications]])
    return [range(edges[gap] + 1, edges[gap + 1]) for gap in np.flatnonzero(np.diff(edges) > 1)]
