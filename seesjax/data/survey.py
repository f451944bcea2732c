"""Read units, sampling weights and clusters from a user's table."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seesjax.data.columns import as_column
from seesjax.data.formulas import covariate_columns
from seesjax.data.frame import Frame
from seesjax.data.periods import noting_repeats
from seesjax.errors import DataError, require_choice

if TYPE_CHECKING:
    from seesjax.model.base import Data, Model

_DROP = (
    'Mend the data or, if values are missing at random, pass missing="drop" to `fit`. List an '
    "outcome that some rows lack by design, such as a censored one, in `may_be_missing`."
)


class Survey(NamedTuple):
    """The rows of a table that a fit uses, and the columns that say how they were drawn."""

    frame: Frame
    unit: str | None = None
    weights: str | None = None
    clusters: tuple[str, ...] = ()
    counts: str | None = None

    @staticmethod
    def read(
        model: "Model",
        data: Any,
        weights: Any = None,
        cluster: Any = None,
        missing: str = "raise",
        counts: Any = None,
    ) -> "Survey":
        """Take the arguments of `fit`. A row of weight or count 0 is left out."""
        require_choice(missing, ("raise", "drop"), "missing")
        frame, clusters, market = Frame(data), [], model.market_column
        if weights is not None:
            frame, weights = _named(frame, weights, "weights")
        if counts is not None:
            frame, counts = _named(frame, counts, "counts")
        for number, way in enumerate(_ways(frame, cluster)):
            frame, name = _named(frame, way, "second cluster" if number else "cluster")
            clusters.append(name)
        used = [
            *covariate_columns(model),
            *(x for x in model.outcomes if x not in model.may_be_missing),
        ]
        used += [name for name in (model.unit_column, market, weights, counts, *clusters) if name]
        if missing == "drop":
            frame = model.drop_missing(frame, list(dict.fromkeys(used)))
        else:
            frame = frame.advising(dict.fromkeys(used, _DROP))
        frame = noting_repeats(frame, model.unit_column)
        design = Survey(frame, model.unit_column, weights, tuple(clusters), counts)
        if not (times := design.row_counts()).all() and market is None:
            frame = frame.drop(times == 0, f", in which {counts!r} is 0")
            design = design._replace(frame=frame)
        # A row of weight 0 still has its part in its market's equilibrium.
        if weights is not None and not (values := design.row_weights()).all() and market is None:
            return design._replace(frame=frame.drop(values == 0, f", in which {weights!r} is 0"))
        return design

    def row_counts(self) -> np.ndarray:
        """How often each row of the table occurs."""
        if self.counts is None:
            return np.ones(self.frame.n_rows, dtype=np.int64)
        values = self.frame.integer(self.counts, 0)
        if not values.any():
            raise DataError(f"The counts in column {self.counts!r} are all zero.")
        self._require_constant(values, self.counts, "A unit has one count")
        return values

    def count_observations(self) -> int:
        return int(self.row_counts() @ self.frame.scored)

    def row_weights(self) -> np.ndarray:
        """The checked weight of each row of the table, with the largest at 1."""
        if self.weights is None:
            return np.ones(self.frame.n_rows)
        values = self.frame.numeric(self.weights)
        if (values < 0).any():
            raise DataError(
                f"Weights cannot be negative, but column {self.weights!r} has "
                f"{values[np.argmax(values < 0)]:.15g} in {self.frame.where(values < 0)}."
            )
        if not values.any():
            raise DataError(f"The weights in column {self.weights!r} are all zero.")
        self._require_constant(values, self.weights, "A unit has one weight")
        return values / values.max()

    def weights_by_label(self, index: pd.Index) -> np.ndarray | None:
        """The weights for a table with the rows used here, or with all that were given."""
        used, given, values = (
            self.frame.index,
            self.frame._source_index,
            self.row_weights() * self.row_counts(),
        )
        if index.equals(used):
            return values
        if index.equals(given):
            return np.bincount(np.asarray(self.frame._rows), values, len(given))
        if used.is_unique and len(index) in (len(used), len(given)) and used.isin(index).all():
            return pd.Series(values, used).reindex(index, fill_value=0.0).to_numpy()
        return None

    def encode(self, data: "Data") -> tuple[np.ndarray, np.ndarray | None, tuple[np.ndarray, ...]]:
        """The fields of a `Sampling`, for `data` with a row for each row here or each unit."""
        rows = source_rows(self.frame, self.unit, data)
        shares = None
        if self.weights is not None:
            values = self.row_weights() * self.frame.scored
            heads = np.unique(first_rows(self.frame, self.unit))
            times = (self.row_counts() * (values > 0))[heads]
            shares = values[rows] / np.average(values[heads], weights=times)
        ways = [self._cluster_codes(name)[rows] for name in self.clusters]
        if len(ways) == 2:
            pairs = ways[0] * self.frame.n_rows + ways[1]
            ways.append(np.unique(pairs, return_inverse=True)[1])
        counted = self.frame.scored[rows] if shares is None else shares > 0
        return 1.0 * counted * self.row_counts()[rows], shares, tuple(ways)

    def count_units(self) -> int | None:
        """The number of units, or None if each row is its own."""
        if self.unit is None:
            return None
        return int(self.row_counts()[np.unique(first_rows(self.frame, self.unit))].sum())

    def _cluster_codes(self, name: str) -> np.ndarray:
        codes = self.frame.labels(name)
        if codes.max() == 0:
            raise DataError(
                f"Column {name!r} makes one cluster, but clustering needs at least two."
            )
        self._require_constant(codes, name, "A unit must lie in one cluster")
        return codes

    def _require_constant(self, values: np.ndarray, name: str, rule: str) -> None:
        if self.unit is None:
            return
        varies = values != values[first_rows(self.frame, self.unit)]
        if varies.any():
            (label,) = np.asarray(self.frame.categorical(self.unit))[varies][:1].tolist()
            raise DataError(
                f"{rule}, but column {name!r} varies within {self.unit} {label!r}: "
                f"see {self.frame.where(varies)}."
            )


def first_rows(frame: Frame, unit: str | None) -> np.ndarray:
    """The position of the first row of each row's unit."""
    if unit is None:
        return np.arange(frame.n_rows)
    codes = frame.labels(unit)
    return np.unique(codes, return_index=True)[1][codes]


def source_rows(frame: Frame, unit: str | None, data: "Data") -> np.ndarray:
    """For each row of the encoded `data`, the first row of `frame` that it came from.

    A model may pack each unit into one row, in the order in which the units first appear.
    """
    count = count_rows(data, frame.n_rows)
    if count == frame.n_rows:
        return np.arange(count)
    rows = np.unique(first_rows(frame, unit))
    if len(rows) != count:
        raise DataError(
            f"The model encoded {frame.n_rows:,} rows as {count:,}. It must give one row for each "
            "row of the data, or one for each value of its `unit_column`."
        )
    return rows


def count_rows(data: "Data", otherwise: int) -> int:
    """The number of encoded rows. A model may have no covariates to count."""
    column = next(iter(data.values()), None)
    if isinstance(column, dict):
        return count_rows(column, otherwise)
    return otherwise if column is None else len(column)


def _ways(frame: Frame, cluster: Any) -> list[Any]:
    """`cluster` as a list of names or columns, one for each direction."""
    if cluster is None:
        return []
    if isinstance(cluster, pd.DataFrame):
        ways = [column for _, column in cluster.items()]
    elif len(getattr(cluster, "shape", ())) == 2:
        ways = list(np.asarray(cluster).T)
    elif isinstance(cluster, list | tuple) and len(cluster) != frame.n_rows and len(cluster) < 5:
        # Too short to be anyone's labels, so these are names or columns.
        ways = list(cluster)
    else:
        ways = [cluster]
    if len(ways) not in (1, 2):
        raise ValueError(f"`cluster` takes one column or two, not {len(ways)}.")
    return ways


def _named(frame: Frame, given: Any, argument: str) -> tuple[Frame, str]:
    """The name of a column, in a frame that has it. A Series is matched by row label."""
    if isinstance(given, str) or not hasattr(given, "__len__"):
        return frame, given
    name = f"<{argument}>"
    labelled = isinstance(given, pd.Series) and isinstance(frame._source, pd.DataFrame)
    if labelled and not given.index.equals(frame.index):
        if not (given.index.is_unique and frame.index.isin(given.index).all()):
            raise DataError(
                f"The Series in `{argument}` has other row labels than the data, so their rows "
                "may not correspond. Make it a column of the data, or pass a plain array."
            )
        given = given.loc[frame.index]
    column = as_column(given, name)
    if len(column) != frame.n_rows:
        raise DataError(
            f"`{argument}` has {len(column):,} values, but the data have {frame.n_rows:,} rows."
        )
    wider = Frame(frame)
    wider._read = frame._read | {name: column.copy()}
    return wider, name
