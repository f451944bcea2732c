import re

import numpy as np
import pytest

from seesjax import DataError
from seesjax.data.checks import require_full_rank, require_rows, require_variation

N = 400
X, Z, W = np.random.default_rng(0).normal(size=(3, N))
ONE = np.ones(N)
A, B, C = np.eye(3)[:, np.arange(N) % 3]


def complaint(columns):
    """The error's text, or None."""
    try:
        require_full_rank(np.column_stack(list(columns.values())), list(columns))
    except DataError as error:
        return str(error)
    return None


@pytest.mark.parametrize(
    ("extra", "named", "cause"),
    [
        ({"sum": X + 2 * Z}, "x z sum", "are collinear"),
        ({"sum": (X + Z).astype(np.float32)}, "x z sum", "are collinear"),
        ({"big": 1e6 * X}, "x big", "are collinear"),
        ({"lopsided": X + 1e-4 * Z}, "x z lopsided", "are collinear"),
        ({"year": X + 2000}, "Intercept x year", "are collinear"),
        ({"seven": 7 * ONE}, "Intercept seven", "is constant"),
        ({"a": A, "b": B, "c": C}, "Intercept a b c", "sum to one"),
        ({"never": 0 * ONE}, "never", "all zero"),
        ({"never": 0 * ONE, "minus": -Z}, "never z minus", "all zero"),
    ],
)
def test_exactly_the_dependent_columns_are_named(extra, named, cause):
    message = complaint({"x": X, "z": Z, "w": W, "Intercept": ONE} | extra)
    assert set(re.findall(r"'(\w+)'", message)) == set(named.split())
    assert cause in message


def test_players_intercepts_span_the_constant_together():
    intercepts = {"p:Intercept": A, "q:Intercept": 1 - A}
    assert "'five' is constant" in complaint({"five": 5 * ONE, "x": X} | intercepts)
    assert "'up', 'down' sum to one" in complaint({"up": X > 0, "down": X <= 0} | intercepts)


@pytest.mark.parametrize(
    "columns",
    [
        {"x": 1e6 * X, "z": 1e-9 * Z},
        {"x": 1e200 * X},
        {"x": X / 5 + 2000, "z": Z / 5 + 2000},
        {"x": X + 1e8},
        {"x": X + 2000, "square": (X + 2000) ** 2, "product": (X + 2000) * Z, "z": Z},
        {"year": 2019 + B + 2 * C, "square": (2019 + B + 2 * C) ** 2, "z": Z},
        {"x": X, "close": X + 1e-4 * Z},
        {"a": A, "b": B},
    ],
)
def test_units_and_shifts_are_not_collinearity(columns):
    assert complaint(columns | {"Intercept": ONE}) is None
    assert complaint(columns | {"p:Intercept": W > 0, "q:Intercept": W <= 0}) is None


def test_too_few_rows_and_no_variation():
    require_rows(3, 3)
    require_full_rank(np.empty((3, 0)), [])
    require_variation(np.array([0.0, 1.0]), "y")
    with pytest.raises(DataError, match=r"fewer rows \(2\) .* parameters \(3\)"):
        require_full_rank(np.eye(2, 3), list("abc"))
    with pytest.raises(DataError, match="'y' never varies: it is 1 in every row"):
        require_variation(ONE, "y")
