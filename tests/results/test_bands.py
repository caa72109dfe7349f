"""Bands and tests for binary curves, which allow for the flattening of the link."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import interpolate, optimize, stats
from support import fit, panel

import ddimm_spark as ddimm
from ddimm_spark.equations.families import LINKS
from ddimm_spark.gmm.comparisons.bands import Pointwise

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
    file = next(folder.glob("parts-*/cells.parquet"))
    pq.write_table(pq.read_table(file).drop_columns("flattening"), file)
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
            left.append(np.average(rest**2, weights=weights))
        by_spline.append(np.average(kappa, weights=weights) * np.array(left))
    flattening, plain = (basis @ by_spline).T.ravel(), reach(as_stored_by_earlier_releases(tmp_path / "a"))
    found = reach(result)
    np.testing.assert_allclose(found * np.minimum(np.sqrt(1 + 2 * flattening * found**2), 1.1), plain, rtol=1e-5)
    assert 0.9 < np.median(found / plain) < 0.99


@pytest.mark.parametrize("risk, options", [(0.5, {"small_sample": False}), (0.5, {"family": "poisson"}), (0.05, {})])
def test_other_bands_are_left_as_they_are(risk, options, tmp_path):
    result = fit(binary(200, risk), "y ~ 1", out=tmp_path / "a", **OPTIONS | {"curves": "1"} | options)
    np.testing.assert_array_equal(reach(result), reach(as_stored_by_earlier_releases(tmp_path / "a")))


@given(st.floats(0, 100), st.floats(0.01, 10), st.floats(3, 1000), st.floats(1e-6, 0.4))
def test_an_estimate_at_the_edge_of_the_band_has_the_critical_t(flattening, error, df, tail):
    found = Pointwise(np.zeros(1), np.array([error]), np.array([df]))
    at_edge = found._replace(estimate=found.flattened_reach(tail, flattening))
    assert at_edge.straightened(flattening) / error == pytest.approx(stats.t.isf(tail, df))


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
