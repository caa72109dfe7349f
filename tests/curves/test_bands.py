"""Bands and tests from resampled subjects, and those of contrasts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize
from support import fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.curves import bands, resampling
from ddimm_spark.curves.shares import shares
from ddimm_spark.results.result import run_of

M, D = 33, 7
OPTIONS = {"family": "binomial", "curves": "1 + x1 + x2", "curve_df": D}
SPLINES = interpolate.BSpline(np.r_[[1] * 3, np.linspace(1, M, D - 2), [M] * 3], np.eye(D), 3)


def binary(n=80, risk=0.5, **settings):
    data = panel(n, M, keep=0.9, **settings)
    return data.assign(y=data.y > data.y.quantile(1 - risk))


def reach(result):
    table = result.curves()
    return (table.band_high - table.estimate).to_numpy()


def skewed(n=60):
    """A fifth of the subjects are treated, and some have far more responses than others."""
    data = panel(n, M).query("id % 3 == 0 or (t + id) % 4 == 0")
    return data.assign(y=np.exp(1.5 * data.y / data.y.std()), treated=1.0 * (data.id % 5 == 0))


def test_the_band_against_refits_and_a_loop_over_draws():
    data, times = skewed(), np.linspace(1, M, 5 * (D - 3) + 1)
    result = fit(data, "y ~ treated", curves="1 + treated", curve_df=D)
    x, at = np.hstack([SPLINES(data.t), SPLINES(data.t) * data[["treated"]].to_numpy()]), SPLINES(times)
    ids, y = np.unique(data.id), data.y.to_numpy()
    whole = np.linalg.lstsq(x, y)[0]
    e = np.array([at @ (whole - np.linalg.lstsq(x[data.id != i], y[data.id != i])[0])[D:] for i in ids])
    near = pd.DataFrame(SPLINES(data.t) @ at.T).groupby(data.id.to_numpy()).sum()
    of_arm = near.groupby(ids % 5 == 0).transform("sum").to_numpy()
    a = near.to_numpy() / of_arm**2 / (near.to_numpy() / of_arm**2).sum(axis=0)  # the variance is 1/n₀ + 1/n₁
    order = resampling._order(e)
    d, a, t = (e - a * e.sum(axis=0))[order], a[order], []
    for w in resampling._counts(len(ids)):
        t.append(np.abs(w @ d) / np.sqrt(w @ (d - a * (w @ d) / (w @ a)) ** 2))
    spread = np.quantile(t, 0.95, axis=0)
    critical = np.sort(np.max(t / spread, axis=1))[949] * spread

    rows = result.curves(times).query("name == 'treated'")
    found = ((rows.band_high - rows.estimate) / rows.std_error).to_numpy()
    assert (found > critical - 1e-6).all() and np.isclose(found, critical).mean() > 0.3


def test_shares_are_of_the_arms_that_a_contrast_compares():
    data = panel(90, M)
    run = run_of(fit(data, "y ~ arm", curves="1 + arm", curve_df=D))
    found = shares(run, np.array([5.0]), np.array([[0, 1, -1]]), slice(None))[:, 0]
    by_arm = pd.Series(found).groupby(data.groupby("id").arm.first().to_numpy()).sum()
    sizes = data.groupby("arm").id.nunique()[["low", "none"]]
    np.testing.assert_allclose(by_arm[["high", "low", "none"]], [0, *(1 / sizes / (1 / sizes).sum())], atol=1e-9)


@given(st.floats(0.01, 1 - 1e-9), st.integers(0, 5))
def test_a_critical_value_has_its_tail_above_it(level, seed):
    influences = np.random.default_rng(seed).exponential(size=(30, 4))
    found = resampling.Resampled(influences, np.full((30, 4), 1 / 30))
    assert found.above(found.critical(level)) == pytest.approx(1 - level, rel=1e-6)


def test_the_band_does_not_depend_on_the_subjects_names_or_the_cut(engine):
    data, options = skewed(), {"curves": "1 + treated", "curve_df": D}
    renamed = fit(data.assign(id=(1000 - data.id).astype(str)), "y ~ treated", groups=3, engine=engine, **options)
    np.testing.assert_allclose(reach(renamed), reach(fit(data, "y ~ treated", **options)), rtol=1e-6)


def test_skewed_subjects_widen_the_band(monkeypatch):
    resampled = reach(fit(skewed(), "y ~ 1", curves="1", curve_df=D))
    monkeypatch.setattr(bands.Band, "_resampled", None)
    ratios = resampled / reach(fit(skewed(), "y ~ 1", curves="1", curve_df=D))
    assert ratios.min() >= 1 and ratios.max() > 1.15


def test_a_contrast_is_the_curve_against_another_reference():
    data, options = skewed(90), {"curves": "1 + arm", "curve_df": D}
    result = fit(data, "y ~ arm + x2", **options)
    other = fit(data.replace({"arm": {"high": "z"}}), "y ~ arm + x2", **options)
    found, expected = result.curves(contrast="arm[T.none] - arm[T.low]"), other.curves().query("name == 'arm[T.none]'")
    np.testing.assert_allclose(found.iloc[:, 1:8], expected.iloc[:, 1:8], rtol=1e-6)
    tests = result.curve_tests({"arm[T.none]": 1, "arm[T.low]": -1})
    np.testing.assert_allclose(tests, other.curve_tests().loc["arm[T.none]"], rtol=1e-6)
    assert len(result.plot_curves(contrast="arm[T.none] - arm[T.low], arm[T.low]").axes) == 2


def test_a_contrast_may_have_constant_terms_and_a_value():
    result = fit(skewed(), "y ~ x2", curves="1", curve_df=D)
    found = result.curves([4, 9], contrast="Intercept + 2 * x2 = 1")
    expected = result.predict(pd.DataFrame({"t": [4, 9], "x2": 2.0}))
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected[["mean", "std_error"]] - [1, 0])
    with refusal("x2", "no curve", "contrast()"):
        result.curves(contrast="x2")
    assert result.contrast("2 * x2").params.item() == pytest.approx(2 * result.params.x2)


@pytest.mark.parametrize("formula", ["y ~ x1", "y ~ x1 + x2"])
def test_a_curve_has_no_single_contrast(formula):
    result = fit(skewed(), formula, curves="1 + x1", curve_df=D)
    for question in (result.contrast, result.wald_test, result.confidence_distribution):
        for hypothesis in ("x1 - Intercept", {"x1": 1}):
            with refusal("is a curve", "curves(contrast="):
                question(hypothesis)


def test_the_zero_test_rejects_just_when_the_band_excludes_zero():
    data = binary()
    data["z"] = np.random.default_rng(1).standard_normal(80)[data.id - 1]
    result = fit(data, "y ~ x2 + z", **OPTIONS | {"curves": "1 + x2 + z"})

    def nearest_to_excluding(level):
        rows = result.curves(np.linspace(1, M, 10 * (D - 3) + 1), level=level).query("name == 'z'")
        return max(rows.band_low.max(), -rows.band_high.min())

    level = optimize.brentq(nearest_to_excluding, 0.01, 0.999, xtol=1e-6)
    assert result.curve_tests().p_value["z", "zero"] == pytest.approx(1 - level, abs=1e-4)


def test_the_band_holds_the_pointwise_interval_with_very_few_subjects():
    table = fit(binary(10, rho=0.98), "y ~ 1", **OPTIONS | {"curves": "1", "curve_df": 4}).curves(level=0.999)
    assert (table.band_low <= table.ci_low).all() and (table.ci_high <= table.band_high).all()


def test_runs_in_different_working_bases_combine_to_the_same_band(tmp_path):
    data = binary(300).assign(x2=lambda d: d.x2 + 1e4 + d.id % 2)
    options = OPTIONS | {"family": "gaussian"}  # for which the combination is exact
    halves = [fit(half, out=tmp_path / str(odd), **options) for odd, half in data.groupby(data.id % 2)]
    for ordered in (halves, halves[::-1]):
        np.testing.assert_allclose(reach(ddimm.combine(*ordered)), reach(fit(data, **options)), rtol=1e-6)


@pytest.mark.parametrize("change", [{"y": False}, {"x2": 1.0}])
def test_new_data_with_no_estimate_of_their_own_are_kept_for_combining(change, tmp_path):
    data = binary(200)
    old, new = data[data.id <= 190], data[data.id > 190].assign(**change)
    first = fit(old, out=tmp_path / "a", **OPTIONS)
    second = fit(new, None, like=tmp_path / "a", out=tmp_path / "b")
    assert second.curves().query("name == 'x2'").band_low.isna().all() and "x2" in second.summary()
    assert len(second.warnings) == 1 and "These data alone" in second.warnings[0]
    second.report(tmp_path / "b.html")
    combined, whole = ddimm.combine(first, second).curves(), fit(pd.concat([old, new]), **OPTIONS).curves()
    assert ((combined.band_low - whole.band_low).abs() < 0.5 * whole.std_error).all()
