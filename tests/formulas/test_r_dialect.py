"""Formulas as R users write them."""

import formulaic
import numpy as np
import pytest
import statsmodels.api as sm
from support import assert_same, fit, panel, refusal

import ddimm_spark as ddimm

DATA = panel(120, 6).assign(dose=lambda data: data.id % 3 * 0.5)


@pytest.mark.parametrize(
    "written, meant",
    [
        ("y - x2 ~ x1", "I(y - x2) ~ x1"),
        ("(y - x2) / w ~ x1", "I((y - x2) / w) ~ x1"),
        ("100*y~-1+x1", "I(100 * y) ~ 0 + x1"),
        ("y - 1 ~ x1", "I(y - 1) ~ x1"),
        ("y ~ factor(dose) + as.factor(t)", "y ~ C(dose) + C(t)"),
        ("y ~ factor(arm, levels=c('none', 'low', 'high'))", "y ~ C(arm, levels=['none', 'low', 'high'])"),
        ("y ~ relevel(factor(dose), ref='1') * x1", "y ~ C(dose, Treatment(1.0)) * x1"),
        ("y ~ relevel(arm, 'low')", "y ~ C(arm, Treatment('low'))"),
        ("y ~ poly(x1, 2, raw=TRUE)", "y ~ x1 + I(x1**2)"),
        ("y ~ (x1 + x2 + w)^99999", "y ~ x1 + x2 + w + x1:x2 + x1:w + x2:w + x1:x2:w"),
        ("y ~ x1 + offset(o) + offset(log(w))", "I(y - o - log(w)) ~ x1"),
    ],
)
def test_what_was_meant_is_computed(tmp_path, written, meant):
    result = fit(DATA, written, out=tmp_path / "run")
    assert_same(result, fit(DATA, meant))
    assert len(ddimm.load(result.path).residuals(DATA)) == len(DATA)


@pytest.mark.parametrize(
    "formula, remedy",
    [
        ("y ~ x1 + x1**2", "I(x1**2)"),
        ("y ~ x1 + x1^3", "I(x1**3)"),
        ("y ~ log(w)**2", "I(log(w)**2)"),
        ("y ~ x1 * x1", "I(x1**2)"),
        ("y ~ (x1 - 50)**2", "inside the I("),
        ("y ~ x1**0.5", "I(x1 **"),
        ("y ~ bs(x1, df=5, include_intercept=True)", "leave out include_intercept=True"),
        ("y ~ relevel(factor(t), ref=2)", "ref='2'"),
        ("cbind(y, x1) ~ x2", "--family binomial"),
        ("y ~ cr(x1, df=100000)", "1,000"),
        ("y ~ poly(x1, 10**5)", "1,000"),
        ("y ~ I(x1 + 9**9**9**9)", "Cannot compute"),
        ("y ~ np.isin(x1, [0] * 99999999999)", "documented"),
        ("y ~ " + "*".join(f"I(x1 + {at})" for at in range(30)), "1,000"),
        ("y ~ " + ":".join(f"C(x1 > {at / 30})" for at in range(30)), "1,000"),
    ],
)
def test_the_remedy_is_named(formula, remedy):
    with refusal(remedy):
        fit(DATA, formula)


def test_removing_a_term_that_is_not_there_warns():
    assert "I(... - x2)" in fit(DATA, "y ~ x1 - x2").warnings[0]


def test_powers_of_terms_come_in_formulaics_order():
    terms = "(x1 + w + x2:o + t)**3"
    assert list(fit(DATA, f"y ~ {terms}").params.index) == list(formulaic.model_matrix(terms, DATA).columns)


def test_a_dot_is_every_column_that_no_option_names(tmp_path):
    data = DATA[["id", "t", "y", "x1", "arm", "w", "period", "o"]]
    options = {"weights": "w", "blocks": "period"}
    result = fit(data, "y ~ . - o", out=tmp_path / "run", **options)
    assert_same(result, fit(data, "y ~ x1 + arm", **options))
    assert_same(ddimm.fit(None, data.assign(later=np.nan), like=result.path), result)


def test_successes_and_failures_as_in_statsmodels():
    rng = np.random.default_rng(0)
    data = DATA.assign(s=rng.integers(0, 4, len(DATA)), f=rng.integers(0, 4, len(DATA)))
    result = fit(data, "cbind(s, f) ~ x1", family="binomial")
    used = data[data.s + data.f > 0]
    peer = sm.GLM(used[["s", "f"]], sm.add_constant(used.x1), sm.families.Binomial()).fit()
    np.testing.assert_allclose(result.params, peer.params, atol=1e-7)
    assert result.n_observations == len(used)


def test_a_natural_spline_has_rs_basis():
    """The second row of ns(women$height, df = 5) in R. Its first entry is 1 / (2.8 * 5.6 * 8.4)."""
    data = DATA.head(720).assign(height=np.resize(np.arange(58, 73), 720))
    result = fit(data, "y ~ ns(height, knots=c(60.8, 63.6, 66.4, 69.2))")
    first, second = result.predict(data.head(2))["mean"]
    assert second - first == pytest.approx(
        result.params.iloc[1:] @ [0.007592323, 0, -0.08670223, 0.26010669, -0.17340446]
    )


def test_a_natural_spline_spans_the_cubic_regression_spline_and_is_straight_outside():
    knots = np.quantile(DATA.x1, [0.25, 0.5, 0.75]).tolist()
    ours, other = fit(DATA, "y ~ ns(x1, 4)"), fit(DATA, f"y ~ 0 + cr(x1, knots={knots})")
    new = DATA.head(30).assign(x1=np.linspace(-6, 6, 30))
    np.testing.assert_allclose(ours.predict(new)["mean"], other.predict(new)["mean"], atol=1e-8)


def test_poly_keeps_its_scale_when_the_data_double():
    doubled = DATA.loc[np.tile(DATA.index, 2)].assign(id=lambda data: np.arange(len(data)) // 6)
    np.testing.assert_allclose(fit(doubled, "y ~ poly(x1, 3)").params, fit(DATA, "y ~ poly(x1, 3)").params)


@pytest.mark.parametrize("empty", ["arm == 'low' and cohort == 1", "arm == 'high' and cohort == 0"])
def test_an_empty_cell_of_an_interaction(empty):
    data = DATA.query(f"not ({empty})")
    with refusal("interaction(arm, C(cohort))"):
        fit(data, "y ~ arm * C(cohort)")
    result = fit(data, "y ~ 0 + interaction(arm, C(cohort))")
    np.testing.assert_allclose(result.params, data.groupby(["arm", "cohort"]).y.mean())
