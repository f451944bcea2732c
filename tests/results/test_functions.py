import jax.numpy as jnp
import numpy as np
import pytest

import seesjax as sj


def test_the_delta_method_equals_the_formula_for_a_ratio(linear, ols):
    _, x, z = ols.params
    gradient = np.array([0, 1 / z, -x / z**2])
    error = np.sqrt(gradient @ ols.cov_params() @ gradient)
    table = linear.delta_method(lambda theta: theta["x"] / theta["z"], level=0.9)
    expected = [x / z, error, x / z - 1.6448536 * error, x / z + 1.6448536 * error]
    np.testing.assert_allclose(table.loc["value"], expected, rtol=1e-6)


def test_vectors_and_dicts_are_labelled_in_order(linear, ols):
    table = linear.delta_method(lambda theta: {"z": theta["z"], "all": theta.vector})
    assert list(table.index) == ["z", "all[0]", "all[1]", "all[2]"]
    np.testing.assert_allclose(table["std_error"], ols.bse.iloc[[2, 0, 1, 2]])


def test_only_what_depends_on_a_bounded_parameter_loses_its_standard_error(fit_linear):
    result = fit_linear(fixed={"z": 0}, bounds={"x": (None, 1)})
    errors = result.delta_method(lambda theta: theta.vector)["std_error"]
    np.testing.assert_allclose(errors, [120**-0.5, np.nan, 0])
    for name in ["x", "z"]:
        with pytest.raises(ValueError, match=f"'{name}' has no standard error"):
            result.wald_test({name: 0.5})


def test_wald_tests_equal_statsmodels(linear, ols):
    cases = {"x = 2, z = 0": {"x": 2, "z": 0}, "x = const": lambda t: 1e9 * (t["x"] - t["const"])}
    for formula, null in cases.items():
        ours, theirs = linear.wald_test(null), ols.wald_test(formula, use_f=False, scalar=True)
        assert (ours.statistic, ours.df) == (pytest.approx(theirs.statistic), theirs.df_denom)
        assert ours.p_value == pytest.approx(theirs.pvalue)
    assert repr(ours).startswith("Wald test: chi2(1) = ")


def test_bad_functions_and_restrictions_are_named(linear):
    def in_numpy(theta):
        return np.exp(theta["x"])

    with pytest.raises(TypeError, match="`in_numpy`"):
        linear.delta_method(in_numpy)
    with pytest.raises(ValueError, match="no numbers"):
        linear.delta_method(lambda theta: None)
    with pytest.raises(ValueError, match="not finite"):
        linear.delta_method(lambda theta: jnp.log(-theta["x"]))
    with pytest.raises(ValueError, match="redundant"):
        linear.wald_test(lambda theta: [theta["x"], 2 * theta["x"]])
    with pytest.raises(sj.ModelError, match="unknown parameter 'w'"):
        linear.wald_test({"w": 0})


def test_nothing_is_built_on_a_failed_fit(failed, linear):
    for use in [
        lambda: failed.delta_method(lambda theta: theta["x"]),
        lambda: failed.wald_test({"x": 0}),
        lambda: linear.lr_test(failed),
        failed.bootstrap,
        failed.predict,
    ]:
        with pytest.raises(ValueError, match=r"needs a converged fit.*unidentified"):
            use()
