"""Bands and tests for binary curves, which allow for the flattening of the link."""

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize, stats
from support import fit, panel

import ddimm_spark as ddimm
from ddimm_spark.equations.families import LINKS
from ddimm_spark.inference.straightening import straightened, unstraightened

M, D = 33, 7
OPTIONS = {"family": "binomial", "curves": "1 + x1 + x2", "curve_df": D}
SPLINES = interpolate.BSpline(np.r_[[1] * 3, np.linspace(1, M, D - 2), [M] * 3], np.eye(D), 3)
MEANS = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}


def binary(n=80, risk=0.5, **settings):
    data = panel(n, M, keep=0.9, **settings)
    return data.assign(y=data.y > data.y.quantile(1 - risk))


def reach(result):
    table = result.curves()
    return (table.band_high - table.estimate).to_numpy()


def as_stored_by_earlier_releases(folder):
    for file in folder.glob("parts-*/cells.parquet"):
        pq.write_table(pq.read_table(file).drop_columns("flattening_sums"), file)
    return ddimm.load(folder)


@pytest.mark.parametrize("link", MEANS)
def test_a_links_constant_gives_its_third_derivative_at_even_odds(link):
    middle, step = MEANS[link].median(), 1e-3
    before, slope, after = MEANS[link].pdf(middle + step * np.arange(-1, 2))
    exact = -(before - 2 * slope + after) / step**2 / (3 * slope)
    assert LINKS[link].flattening * (4 * slope) ** 2 / 6 == pytest.approx(exact, rel=1e-3)


@pytest.mark.parametrize("link", MEANS)
def test_the_band_against_a_dense_calculation(link, tmp_path):
    data = binary()
    result = fit(data, link=link, offset="o", weights="w", out=tmp_path / "a", **OPTIONS)
    x, basis = np.column_stack([np.ones(len(data)), data.x1, data.x2]), SPLINES(np.arange(1, M + 1))
    eta = np.sum(x * result.curves().estimate.to_numpy().reshape(3, M).T[data.t - 1], axis=1) + data.o.to_numpy()
    slope, variance = MEANS[link].pdf(eta), MEANS[link].cdf(eta) * MEANS[link].sf(eta)
    kappa = LINKS[link].flattening * (slope / variance) ** 2 * (variance - 1 / 12)
    middles = np.minimum((data.t - 1) // 4, 7) * 4 + 3
    by_spline = []
    for near in SPLINES(middles).T:
        weights = near * data.w.to_numpy() * slope**2 / variance
        left = []
        for k in range(3):
            others, root = np.delete(x, k, axis=1), np.sqrt(weights)
            rest = x[:, k] - others @ np.linalg.lstsq(others * root[:, None], x[:, k] * root)[0]
            left.append(np.average(kappa * rest**2, weights=weights))
        by_spline.append(np.maximum(left, 0))
    flattening, plain = (basis @ by_spline).T.ravel(), reach(as_stored_by_earlier_releases(tmp_path / "a"))
    found = reach(result)
    np.testing.assert_allclose(found * np.minimum(np.sqrt(1 + 2 * flattening * found**2), 1.1), plain, rtol=1e-5)
    assert 0.9 < np.median(found / plain) < 0.99


@pytest.mark.parametrize("risk, options", [(0.5, {"small_sample": False}), (0.5, {"family": "poisson"}), (0.05, {})])
def test_other_bands_are_left_as_they_are(risk, options, tmp_path):
    result = fit(binary(200, risk), "y ~ 1", out=tmp_path / "a", **OPTIONS | {"curves": "1"} | options)
    np.testing.assert_array_equal(reach(result), reach(as_stored_by_earlier_releases(tmp_path / "a")))


@given(st.floats(0, 100), st.floats(0, 100))
def test_straightening_is_undone(size, f):
    assert straightened(unstraightened(size, f), f) == pytest.approx(size)


@pytest.mark.parametrize("terms", [{"curves": "1"}, {"curves": "age"}, {"curves": "1", "per_block": "age"}])
def test_an_error_that_a_constant_term_makes_up_for_hardly_narrows_the_band(terms, tmp_path):
    """Nearly all of the error is that of an extrapolation to age 0. Counting it would take 9% off."""
    data = binary().assign(age=lambda d: 50 + d.id % 20)
    result = fit(data, "y ~ age", out=tmp_path / "a", **OPTIONS | terms)
    np.testing.assert_allclose(reach(result), reach(as_stored_by_earlier_releases(tmp_path / "a")), rtol=0.01)


def test_only_the_arm_with_even_odds_is_narrowed(tmp_path):
    data = binary(200).assign(side=lambda d: np.where(d.id % 2, "common", "rare"))
    data["y"] = data.y.where(data.side == "common", binary(200, risk=0.04).y)
    result = fit(data, "y ~ 0 + side", out=tmp_path / "a", **OPTIONS | {"curves": "side", "curve_df": 4})
    common, rare = (reach(result) / reach(as_stored_by_earlier_releases(tmp_path / "a"))).reshape(2, M)
    assert (common < 0.999).all() and (rare == 1).all()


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
    halves = [fit(half, out=tmp_path / str(odd), **OPTIONS) for odd, half in data.groupby(data.id % 2)]
    forwards, backwards = ddimm.combine(*halves), ddimm.combine(*reversed(halves))
    np.testing.assert_allclose(reach(forwards), reach(backwards), rtol=1e-5)
    in_errors = [reach(result) / result.curves().std_error for result in (forwards, fit(data, **OPTIONS))]
    np.testing.assert_allclose(*in_errors, rtol=0.005)


def test_one_run_without_the_sums_leaves_the_combined_band_plain(tmp_path):
    data = binary()
    first = fit(data[data.id <= 60], out=tmp_path / "a", **OPTIONS)
    second = fit(data[data.id > 60], None, like=tmp_path / "a", out=tmp_path / "b")
    ddimm.combine(first, second, out=tmp_path / "both")
    mixed = ddimm.combine(as_stored_by_earlier_releases(tmp_path / "a"), second)
    np.testing.assert_allclose(reach(mixed), reach(as_stored_by_earlier_releases(tmp_path / "both")))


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
