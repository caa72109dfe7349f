"""GEE in one cell against statsmodels and dense calculations."""

import warnings

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import FORMULA, assert_same, fit, panel

ONE_CELL = {"blocks": 1, "groups": 1, "small_sample": False}
families, links = sm.families, sm.families.links


@pytest.mark.parametrize(
    "family, link, theirs",
    [
        ("gaussian", "identity", families.Gaussian()),
        ("gaussian", "log", families.Gaussian(links.Log())),
        ("binomial", "logit", families.Binomial()),
        ("binomial", "probit", families.Binomial(links.Probit())),
        ("binomial", "cloglog", families.Binomial(links.CLogLog())),
        ("poisson", "log", families.Poisson()),
        ("poisson", "sqrt", families.Poisson(links.Sqrt())),
        ("gamma", "log", families.Gamma(links.Log())),
        ("gamma", "inverse", families.Gamma(links.InversePower())),
        ("negative-binomial", "log", families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_families_agree_with_statsmodels(family, link, theirs):
    data = panel(150, 5, "gamma" if (family, link) == ("gaussian", "log") else family, keep=0.8)
    data[["x1", "x2"]] = data[["x1", "x2"]].clip(-1, 1)
    alpha = 0.5 if family == "negative-binomial" else None
    result = fit(data, family=family, link=link, alpha=alpha, correlation="exchangeable", offset="o", **ONE_CELL)

    structure = sm.cov_struct.Exchangeable()
    structure.dep_params, structure.update = result.cell_params().cell_estimate.iloc[-1], lambda params: None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GEE.from_formula(FORMULA, "id", data, family=theirs, cov_struct=structure, offset=data.o)
        expected = model.fit(ctol=1e-10, maxiter=200, start_params=result.params.to_numpy() + 0.02)
    np.testing.assert_allclose(result.params, expected.params, atol=1e-7)
    np.testing.assert_allclose(result.bse, expected.bse, rtol=1e-6)


def test_weights_agree_with_clustered_weighted_least_squares():
    data = panel(keep=0.7)
    expected = sm.WLS.from_formula(FORMULA, data, weights=data.w).fit(
        cov_type="cluster", cov_kwds={"groups": data.id, "use_correction": False}
    )
    result = fit(data, weights="w", **ONE_CELL)
    np.testing.assert_allclose(result.params, expected.params)
    np.testing.assert_allclose(result.bse, expected.bse)


def test_proportions_with_trials_as_weights_equal_the_trials():
    trials = panel(family="binomial").assign(x1=lambda d: d.period * 1.0)
    totals = trials.groupby(["id", "x1", "x2"]).y.agg(y="mean", n="size").reset_index()
    a, b = (
        fit(totals, time=None, family="binomial", weights="n", **ONE_CELL),
        fit(trials, family="binomial", **ONE_CELL),
    )
    np.testing.assert_allclose([a.params, a.bse], [b.params, b.bse], atol=1e-8)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("times", ["gaps", "uneven"])
def test_ar1_takes_its_lags_from_time(family, times):
    data = panel(80, 8, family, keep=0.7)
    if times == "uneven":
        data["t"] = 0.7 * data.t + np.random.default_rng(1).uniform(0, 0.5, len(data))
    cell = dense.GEECell(data, ["one", "x1", "x2"], "ar1", family)
    theta, covariance, _ = dense.gmm(*cell.profiled(3, list(cell.subjects)))
    result = fit(data, family=family, correlation="ar1", **ONE_CELL)
    np.testing.assert_allclose(result.params, theta, atol=1e-8)
    np.testing.assert_allclose(result.cov_params(), covariance, atol=1e-9)
    np.testing.assert_allclose(result.cell_params().cell_estimate, cell.params[3:], atol=1e-7)


def test_a_lag_is_the_greatest_common_step():
    data, options = panel(keep=0.8), {"correlation": "ar1", "rho": 0.5, "blocks": 2}
    expected = fit(data, **options)
    assert_same(fit(data.assign(t=data.t * 30 + 7), **options), expected)
    assert_same(
        fit(data.assign(t=np.datetime64("2024-02-01") + data.t.to_numpy() * np.timedelta64(7, "D")), **options),
        expected,
    )


def test_negative_correlation_with_gaps():
    rho = fit(panel(400, rho=-0.5, keep=0.8), correlation="ar1", **ONE_CELL).cell_params().iloc[-1]
    assert abs(rho.estimate + 0.5) < 3 * rho.std_error


def test_negative_binomial_estimates_alpha():
    result = fit(panel(2000, 6, "negative-binomial"), family="negative-binomial", correlation="ar1", **ONE_CELL)
    alpha = result.cell_params().set_index("name").loc["alpha"]
    assert abs(alpha.estimate - 0.5) < 3 * alpha.std_error < 0.1


def test_unstructured_is_indexed_by_time():
    data = panel(150, 4, keep=0.7).assign(t=lambda d: d.t**2)
    result = fit(data, correlation="unstructured", **ONE_CELL)
    x = np.column_stack([np.ones(len(data)), data.x1, data.x2])
    data["e"] = data.y - x @ result.params
    table = data.pivot(index="id", columns="t", values="e")
    r = np.array([[np.nanmean(table[s] * table[t]) for t in table] for s in table]) / np.mean(data.e**2)
    np.fill_diagonal(r, 1)
    np.testing.assert_allclose(result.cell_params().cell_estimate[1:], r[np.triu_indices(4, 1)], atol=1e-7)
    total = np.zeros(3)
    for _, rows in data.groupby("id"):
        at = table.columns.get_indexer(rows.t)
        total += x[rows.index].T @ np.linalg.solve(r[np.ix_(at, at)], rows.e)
    assert np.abs(total).max() < 1e-5


def growing(seed, n=200):
    rng, data = np.random.default_rng(seed), panel(n, 6, seed=seed)
    return data.assign(y=data.y + np.repeat(rng.standard_normal(n), 6) * data.t)


def test_unstructured_weights_by_the_variances_where_they_grow():
    data = growing(0)
    result, plain = fit(data, correlation="unstructured", **ONE_CELL), fit(data, **ONE_CELL)
    x = np.column_stack([np.ones(len(data)), data.x1, data.x2]).reshape(200, 6, 3)
    e = data.y.to_numpy().reshape(200, 6) - x @ result.params.to_numpy()
    weighted = np.linalg.solve(e.T @ e / 200, x)
    step = np.linalg.solve(np.einsum("nti,ntj->ij", weighted, x), np.einsum("nti,nt->i", weighted, e))
    assert (np.abs(step) < 0.1 * result.bse).all() and (result.bse < 0.5 * plain.bse).all()
    rho = result.cell_params().cell_estimate[1:]
    np.testing.assert_allclose(
        rho, (e.T @ e / np.outer(*[np.linalg.norm(e, axis=0)] * 2))[np.triu_indices(6, 1)], atol=0.02
    )


def test_a_negative_exchangeable_rho_gives_no_cluster_all_the_weight():
    rng = np.random.default_rng(5)
    ids = np.repeat(np.arange(40), [200, *rng.integers(5, 30, 39)])
    data = pd.DataFrame({"id": ids, "x1": rng.standard_normal(len(ids)), "y": rng.standard_normal(len(ids))})
    data["y"] -= 0.7 * data.groupby("id").y.transform("mean")
    result, plain = (fit(data, "y ~ x1", time=None, correlation=name) for name in ("exchangeable", "independence"))
    weight = 1 / (1 + (np.array([200, len(ids) / 40]) - 1) * result.cell_params().estimate.iloc[-1])
    assert weight[0] / weight[1] == pytest.approx(2)
    np.testing.assert_allclose(result.bse, plain.bse, rtol=0.3)
    assert "correlation is held at the limit" in " ".join(result.warnings)


def test_a_negative_exchangeable_rho_is_free_where_clusters_are_alike():
    rho = fit(panel(500, 2, rho=-0.7), correlation="exchangeable").cell_params().iloc[-1]
    assert abs(rho.estimate + 0.7) < 3 * rho.std_error
