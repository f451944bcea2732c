import pickle
import sys
import warnings

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

from seesjax import DataError, Formula, ModelError
from seesjax.data.frame import Frame
from seesjax.data.matrices import bind_formula, formula_names


def table(seed=0, n=120):
    rng = np.random.default_rng(seed)
    numbers = {name: 1 + rng.random(n) for name in ("x", "z", "exp", "año base")}
    kinds = {"region": rng.choice(["east", "north", "west"], n), "code": rng.integers(1, 4, n)}
    return pd.DataFrame(numbers | kinds)


def design(formula, data, intercept=True):
    bound = bind_formula(formula, Frame(data), intercept)
    return pd.DataFrame(bound.matrix(Frame(data)), columns=list(bound.names))


def by_formulaic(formula, data):
    parsed = formulaic.Formula(formula, _ordering="none")
    return pd.DataFrame(parsed.get_model_matrix(data).astype(float))


@pytest.mark.parametrize(
    "formula", ["z + x", " x+x+ z ", "1", "0 + x", "x - 1", "-1 + z", "1 + `año base` + code"]
)
def test_a_plain_sum_equals_formulaic_without_importing_it(formula, monkeypatch):
    expected = by_formulaic(formula, table())
    monkeypatch.setitem(sys.modules, "formulaic", None)
    pd.testing.assert_frame_equal(design(formula, table()), expected)
    assert formula_names(formula, True) == tuple(expected.columns)


@pytest.mark.parametrize(
    "formula",
    ["x:z + np.log(x) + I(z**2)", "region + x", "0 + region", "x*region", "C(code) + scale(z)"],
)
def test_other_formulas_equal_formulaic_in_the_order_written(formula):
    pd.testing.assert_frame_equal(design(formula, table()), by_formulaic(formula, table()))


def test_the_intercept_comes_first_and_only_when_asked():
    assert list(design("0 + np.log(x) + 1", table())) == ["Intercept", "np.log(x)"]
    assert list(design("", table())) == ["Intercept"]
    assert design("", table(), intercept=False).shape == (120, 0)
    for formula in ("region + x", "0 + region + x"):
        names = list(design(formula, table(), intercept=False))
        assert names == ["region[T.north]", "region[T.west]", "x"]


def test_columns_and_names_are_known_without_data():
    formula = "np.log(`año base`) + I(exp**2):x + C(code, contr.treatment(base=2)) + Q('z')"
    assert Formula(formula).columns == ("año base", "exp", "x", "code", "z")
    assert formula_names("x*z + np.log(x)", False) == ("x", "z", "x:z", "np.log(x)")


def test_storage_types_do_not_change_the_matrix():
    formula = "region + C(code) + I(code**9)"
    clean = table()
    expected = design(formula, clean)
    for data in (
        clean.astype({"code": "int8", "region": "string"}).set_axis(["row"] * 120),
        clean.astype({"code": "Int64", "region": object}),
        pl.DataFrame(clean.to_dict("list")),
        pl.DataFrame(clean.to_dict("list"), schema_overrides={"region": pl.Categorical}),
    ):
        pd.testing.assert_frame_equal(design(formula, data), expected)


def test_declared_categories_keep_their_order_and_lose_unused_levels():
    order = ["west", "south", "east", "north"]
    for region in (
        pd.Categorical(table().region, categories=order),
        pl.Series(table().region.tolist(), dtype=pl.Enum(order)),
    ):
        names = list(design("region", {"region": region}, intercept=False))
        assert names == ["region[T.east]", "region[T.north]"]


def test_new_data_get_the_bound_levels_and_transforms():
    old = table().astype({"code": "category"})
    bound = bind_formula("center(x) + scale(z) + region + code", Frame(old), False)
    new = Frame({"x": [5.0], "z": [7.0], "region": ["west"], "code": [2]})
    expected = [[5 - old.x.mean(), (7 - old.z.mean()) / old.z.std(), 0, 1, 1, 0]]
    np.testing.assert_allclose(bound.matrix(new), expected)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(bound)).matrix(new), expected)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("region", {"region": "south"}, "'region' has the level 'south' in row 0"),
        ("x:C(code)", {"code": 9}, "'code' has the level 9 in row 0"),
        ("C(code // 2)", {"code": 9}, "not seen"),
        ("np.log(x)", {"x": "1,5"}, "numbers as text"),
    ],
)
def test_new_data_that_do_not_fit_are_refused(formula, change, message):
    bound = bind_formula(formula, Frame(table()), True)
    with pytest.raises(DataError, match=message):
        bound.matrix(Frame(table().assign(**change)))


@pytest.mark.parametrize("formula", ["x + z", "np.log(x) + region + C(code)"])
def test_rebinding_to_new_data_gives_an_equal_value(formula):
    first, second = (bind_formula(formula, Frame(table(seed)), True) for seed in (0, 1))
    assert len({first, second, pickle.loads(pickle.dumps(first))}) == 1


def test_formulas_that_learned_different_things_differ():
    def bind(formula, data):
        return bind_formula(formula, Frame(data), True)

    assert bind("center(x)", table()) == bind("center(x)", table())
    assert bind("center(x)", table()) != bind("center(x)", table(seed=1))
    assert bind("region", table()) != bind("region", table().replace("east", "central"))


@pytest.mark.parametrize("spelling", ["{:.2f}", " {:.1e}", "{:.0f}", "${:.2f}", "{:.1f}%"])
@pytest.mark.parametrize("formula", ["x", "I(x)", "x:z"])
def test_numbers_as_text_never_become_dummies(spelling, formula):
    text = table().x.map(spelling.format)
    for x in (text, text.str.replace(".", ","), text.mask(text.index % 3 > 0, "n/a")):
        with pytest.raises(DataError, match="'x' holds numbers as text"):
            design(formula, table().assign(x=x))


def test_categories_must_be_few_or_declared():
    codes = table().assign(code=table().code.map("{:02d}".format))
    assert design("C(code)", codes).shape == (120, 3)
    assert design("code", codes.astype({"code": "category"})).shape == (120, 3)
    with pytest.raises(DataError, match=r"write C\(code\)"):
        design("code", codes)
    with pytest.raises(DataError, match="numbers as text"):
        design("C(x)", table().astype({"x": str}))
    with pytest.raises(DataError, match="120 distinct values"):
        design("x", {"x": [f"{i} km" for i in range(120)]})
    with pytest.raises(DataError, match="datetime"):
        design("x", {"x": pd.date_range("2020", periods=3)})


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(x)", r"'np.log\(x\)' .* NaN or infinite in row 'b' \(position 1\)"),
        ("I(1 / (x + 1))", "NaN or infinite in row 'b'"),
        ("np.exp(gap)", "'gap' has a missing value"),
        ("np.exp(gaps)", "Did you mean 'gap'"),
        ("logarithm(x)", "'logarithm' is not defined"),
    ],
)
def test_terms_that_cannot_be_computed_are_named(formula, message):
    with pytest.raises(DataError, match=message):
        design(formula, pd.DataFrame({"x": [1, -1], "gap": [1, None]}, index=["a", "b"]))


@pytest.mark.parametrize("formula", ["y ~ x", "x +", "x z", "I(x +)", "Intercept + x", ["x"]])
def test_a_malformed_formula_is_a_model_error(formula):
    with pytest.raises(ModelError, match="formula"):
        Formula(formula)


ROW_WISE = [
    "I(x - x.mean())",
    "I(x / x.max()) + I((z - np.mean(z)) / np.std(z))",
    "I(x > x.quantile(0.8)) + np.minimum(z, np.percentile(z, 90))",
    "I(x - sum(x) / len(x))",
    "I(x - x[z > 1.5].median())",
    "I(center(x) * center(x) + center(x))",
    "center(center(x)**2) + scale(x):scale(z)",
    "poly(x, 2) + cr(z, df=3)",
    "bs(x, df=4):region",
    "C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
    "I(x - region.map(x.groupby(region).mean()).astype(float))",
    "C(code, Diff) + C(region, contr.sum)",
    "I(region == 'west') + I(region.isin(['east']).astype(int))",
    "C(code.astype(str))",
]
POOLED = [
    "x.rank()",
    "np.cumsum(x)",
    "I(region.cat.codes)",
    "I(code.astype('category').cat.codes)",
    "I(x.groupby(region).transform('mean'))",
    "x.shift(fill_value=0)",
    "np.sort(x)",
    "I(x * np.arange(len(x)))",
    "code.duplicated()",
    "np.unique(code, return_inverse=True)[1]",
]


@pytest.mark.parametrize("term", ROW_WISE + POOLED)
def test_any_rows_get_their_rows_of_the_whole_design_or_a_refusal(term):
    data, rng = table(), np.random.default_rng(1)
    bound = bind_formula(f"exp + {term}", Frame(data), True)
    whole = bound.matrix(Frame(data))
    subsets = [rng.choice(120, size) for size in (1, 2, 3, 30, 120)]
    for rows in *subsets, np.flatnonzero(data.region != "east"), np.argsort(data.x)[-20:]:
        if term in POOLED:
            with pytest.raises(DataError, match="depend on the others") as refusal:
                bound.matrix(Frame(data.iloc[rows]))
            assert bound.names[-1] in str(refusal.value)
        else:
            np.testing.assert_allclose(
                bound.matrix(Frame(data.iloc[rows])), whole[rows], atol=1e-12
            )
    # A counterfactual in another column leaves the term as it was.
    np.testing.assert_array_equal(bound.matrix(Frame(data.assign(exp=0)))[:, 2:], whole[:, 2:])


def test_a_statistic_is_that_of_the_first_sample():
    old, new = table(), table().assign(x=lambda f: f.x + 1)
    bound = bind_formula("I(x - x.mean()) + I(center(x) * center(x))", Frame(old), False)
    centred = new.x - old.x.mean()
    np.testing.assert_allclose(bound.matrix(Frame(new)), np.column_stack([centred, centred**2]))


@pytest.mark.parametrize(
    "name", ["retail.sales", "retail_sales", "str", "int", "Diff", "np", "C", "center", "_keep"]
)
def test_a_column_may_have_any_name_and_has_its_own_state(name):
    data = table().rename(columns={"x": "retail sales", "z": name})
    other = name if name.isidentifier() else f"`{name}`"
    formula = f"center(`retail sales`) + center({other}) + I(np.log({other}) - `retail sales`)"
    x, z = table().x, table().z
    expected = np.column_stack([x - x.mean(), z - z.mean(), np.log(z) - x])
    np.testing.assert_allclose(design(formula, data, intercept=False), expected)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("x + x^2", "I(x**2)"),
        ("x ** 3 + z", "I(x**3)"),
        ("z:(`a b`)^2", "I(`a b`**2)"),
        ("(z + np.log(x)**2)", "I(np.log(x)**2)"),
        ("(x:z)^2", "I((x*z)**2)"),
    ],
)
def test_a_power_that_does_nothing_warns(formula, advice):
    with pytest.warns(UserWarning) as caught:
        Formula(formula)
    assert advice in str(caught[0].message)


def test_powers_that_do_something_are_silent():
    with warnings.catch_warnings(action="error"):
        assert Formula("(x + z)^2 + I(x**2) + `a^2`", False).names[:3] == ("x", "x:z", "z")
    with pytest.raises(DataError, match=r"write \*\* in place of \^"):
        design("I(x^2)", table())


def test_a_measurement_with_value_labels_is_refused(tmp_path):
    data = pd.DataFrame({"years": [*range(12), 99], "kind": [1, 2, 3] * 4 + [1]})
    labels = {"years": {99: "refused"}, "kind": {1: "firm", 2: "farm"}}
    data.to_stata(tmp_path / "a.dta", value_labels=labels)
    data = pd.read_stata(tmp_path / "a.dta")
    for years in data.years, data.years.astype(str).astype("category"):
        with pytest.raises(DataError, match=r"'years' .* 12 numbers .* 'refused'"):
            design("years", data.assign(years=years))
    assert design("C(years)", data).shape == (13, 13) and design("kind", data).shape == (13, 3)
