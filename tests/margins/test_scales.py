"""Slopes on any scale, variables that are categories only in the data, and the scales of intervals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special
from support import figures, fit, panel, refusal

from ddimm_spark.formulas.derivatives import slopes
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.expression import NUMPY, expression

DATA = panel(family="binomial").assign(treated=lambda d: d.cohort == 1, cost=lambda d: np.exp(6 + d.x1 + d.cohort))
X = np.random.default_rng(0).uniform(0.1, 0.9, 50)
TWO_ARGUMENTS = ("power", "mod", "minimum", "maximum", "logical_and", "logical_or", "logical_xor")
OTHERS = ("clip", "where", "isin", "digitize", "pi", "e")


@pytest.mark.parametrize(
    "code",
    [
        *(f"np.{name}(x)" for name in NUMPY if name not in TWO_ARGUMENTS + OTHERS),
        *(f"np.{name}(x, 0.7 * x**2)" for name in TWO_ARGUMENTS),
        *("np.clip(x, 0.3, 0.6)", "np.where(x > 0.5, x**3, -x)", "I(2**x / (1 + x) - x // 0.25)", "np.round(x, 1)"),
        *("bs(x, df=5)", "ns(log(x), df=3)", "cr(-x, df=4)", "cc(x, df=4)", "poly(x, 3)", "poly(x, 2, raw=True)"),
        *("center(x)", "I(scale(x)**2)", "poly(standardize(x), 2)"),
    ],
)
def test_every_transform_has_the_slope_of_its_differences(code):
    factor = Factor(code, code, states=[{} for _ in range(expression(code).n_states)])
    factor.fields({"x": np.linspace(0.05, 0.95, 99)})
    up, down = (np.array(list(factor.fields({"x": X + step}).values()), dtype=float) for step in (1e-7, -1e-7))
    np.testing.assert_allclose(slopes(factor, {"x": X}, "x"), (up - down) / 2e-7, rtol=1e-5, atol=1e-6)


@given(st.integers(-9, 9), st.sampled_from(["log(x)", "bs(x, df=5)", "poly(x, 2)", "sqrt(x) * arm"]))
def test_a_slope_follows_the_unit_of_a_skewed_sorted_variable(power, terms):
    data = DATA.assign(x=np.exp(2 * DATA.x1)).sort_values("x")
    plain, scaled = (fit(one, f"y ~ {terms}", family="binomial") for one in (data, data.assign(x=data.x * 10.0**power)))
    np.testing.assert_allclose(
        scaled.margins("x").table().iloc[:, :2] * 10.0**power, plain.margins("x").table().iloc[:, :2], rtol=1e-5
    )


@pytest.mark.parametrize("link", ["log", "inverse", "identity"])
def test_the_error_of_a_slope_under_any_link(link):
    data = panel(family="gamma").eval("y = y + 3")
    result = fit(data, "y ~ x1", family="gamma", link=link)
    slope = {"log": np.exp, "inverse": lambda eta: -1 / eta**2, "identity": np.ones_like}[link]

    def average(beta):
        return beta[1] * slope(beta[0] + beta[1] * data.x1).mean()

    beta = result.params.to_numpy()
    gradient = np.array([(average(beta + step) - average(beta - step)) / 2e-7 for step in 1e-7 * np.eye(2)])
    assert result.margins("x1").bse.item() ** 2 == pytest.approx(gradient @ result.cov_params() @ gradient, rel=1e-5)


def test_a_corner_has_the_mean_of_its_two_slopes():
    result = fit(panel(m=5), "y ~ t + I((t > 3) * (t - 3))")
    assert result.margins("t").params.item() == pytest.approx(result.params.iloc[1] + result.params.iloc[2] / 2)
    with refusal("no finite slope", "t is 1"):
        fit(DATA, "y ~ sqrt(t - 1)").margins("t")
    for terms in ("t + C(t > 3)", "bs(t, degree=0, knots=[4])", "t + floor(t / 2)"):
        with refusal("steps"):
            fit(DATA, f"y ~ {terms}").margins("t")


def test_true_and_false_are_levels(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    expected = fit(DATA, "y ~ C(cohort) + x1", family="binomial").margins("cohort")
    for data in (DATA, tmp_path / "data.csv"):
        found = fit(data, "y ~ treated + x1", family="binomial", margins="treated").margins("treated")
        np.testing.assert_allclose(figures(found), figures(expected), rtol=1e-6)
        assert found.params.index.tolist() == ["treated: True - False"]


@pytest.mark.parametrize("variable", ["arm", "cohort"])
def test_a_variable_inside_interaction_or_a_comparison(variable):
    expected = fit(DATA, "y ~ arm * C(cohort)", family="binomial").margins(variable)
    pd.testing.assert_frame_equal(
        fit(DATA, "y ~ interaction(arm, cohort)", family="binomial").margins(variable).table(), expected.table()
    )
    assert fit(DATA, "y ~ I(arm == 'low')").means("arm").params.index.tolist() == ["arm: high", "arm: low", "arm: none"]


def test_given_data_need_no_outcome():
    result = fit(DATA, "y ~ arm + x1", family="binomial", weights="w")
    found = result.means("arm", data=DATA.assign(y=DATA.y.where(DATA.x1 < 0), t=np.nan))
    pd.testing.assert_frame_equal(found.table(), result.means("arm").table())


@pytest.mark.parametrize("outcome", ["log(cost)", "np.log10(cost / 100)", "I(log2(cost))"])
def test_a_logged_outcome_has_the_ratio_of_geometric_means(outcome):
    logs = np.log(DATA.cost).groupby(DATA.cohort).mean()
    found = fit(DATA, f"{outcome} ~ C(cohort)").margins("cohort", scale="ratio")
    assert found.params.item() == pytest.approx(np.exp(logs[1] - logs[0]))
    with refusal("change with its unit"):
        fit(DATA, "I(log(cost) / 2) ~ C(cohort)").margins("cohort", scale="ratio")


def test_ratios_are_contrasted_as_logarithms():
    result = fit(DATA, "y ~ arm + x1", family="binomial")
    ratios, direct = (
        result.margins("arm", scale="ratio"),
        result.margins("arm", {"arm": ["low", "none"]}, scale="ratio"),
    )
    np.testing.assert_allclose(ratios.contrast([-1, 1]).table(), figures(direct))
    pd.testing.assert_frame_equal(ratios.table(exponentiate=True), ratios.table())
    name = ratios.params.index[0]
    assert ratios.wald_test(f"{name} = 1").p_value == pytest.approx(ratios.pvalues[name])
    assert ratios.wald_test(f"{name} = {ratios.conf_int().loc[name, 1]}").p_value == pytest.approx(0.05)
    distribution = ratios.confidence_distribution(name)
    np.testing.assert_allclose(distribution.ppf([0.025, 0.975]), ratios.conf_int().loc[name])
    assert integrate.quad(distribution.pdf, 0, 1.05)[0] == pytest.approx(distribution.cdf(1.05))


@pytest.mark.parametrize("family, inverse", [("binomial", special.expit), ("poisson", np.exp)])
def test_the_interval_of_a_risk_or_a_rate_is_on_its_link(family, inverse):
    data = panel(20, 4).assign(y=lambda d: 1 * (d.id > 4 if family == "binomial" else d.id <= 4))
    result = fit(data, "y ~ 0 + C(cohort)", family=family)
    means = result.means("cohort")
    np.testing.assert_allclose(means.conf_int(), inverse(result.conf_int()), rtol=1e-6)
    difference = means.contrast([-1, 1]).table().iloc[0]
    assert difference.ci_low + difference.ci_high == pytest.approx(2 * difference.estimate, abs=1e-9)
