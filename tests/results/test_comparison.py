import numpy as np
import pandas as pd
import pytest

import seesjax as sj


@pytest.fixture(scope="module")
def table(linear, fit_linear, monopoly, failed):
    held = fit_linear(fixed={"z": 0})
    return sj.compare({"full_model": linear, "z & 0%": held, "other": monopoly, "bad": failed})


def test_it_is_a_frame_of_numbers(table, linear, failed):
    assert isinstance(table, pd.DataFrame) and set(table.dtypes) == {np.dtype(float)}
    estimates = table.xs("estimate", level="statistic")
    assert list(estimates.index) == ["const", "x", "z", "theta"]
    np.testing.assert_array_equal(estimates["full_model"], [*linear.params, np.nan])
    assert table.loc[("x", "std_error"), "full_model"] == linear.std_errors["x"]
    assert table.loc["", "full_model"].tolist() == [linear.loglik, 120, 0]
    assert table.loc[("", "status"), "bad"] == failed.status


def test_standard_errors_stand_in_parentheses_under_their_estimates(table, linear):
    lines = [line.split() for line in str(table[["full_model"]]).splitlines()]
    row = lines.index(["x", f"{linear.params['x']:.4f}"])
    assert lines[row + 1] == [f"({linear.std_errors['x']:.4f})"]
    assert ["Log-likelihood", f"{linear.loglik:.4f}"] in lines and ["Observations", "120"] in lines


def test_every_form_marks_the_failed_fit(table):
    for form in [str(table), table.to_markdown(), table.to_html(), table.to_latex()]:
        assert "FAILED: unidentified" in form and "bad did not converge" in form
        assert "(fixed)" in form
    assert table["bad"].xs("std_error", level="statistic").isna().all()
    assert r" & full\_model & z \& 0\% & other & bad \\" in table.to_latex()


def test_a_list_is_numbered_and_anything_else_is_refused(linear):
    assert list(sj.compare([linear, linear]).columns) == ["(1)", "(2)"]
    with pytest.raises(TypeError, match="results by label"):
        sj.compare({"a": linear.params})
    with pytest.raises(ValueError, match="at least one"):
        sj.compare({})
