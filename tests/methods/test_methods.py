"""One contract for every method, and each against something independent."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats
from support import FORMULA, assert_same, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.equations.copula import bivariate_normal
from ddimm_spark.methods import methods
from ddimm_spark.stages import solve

ONE_CELL = {"blocks": 1, "groups": 1, "small_sample": False}


def poisson_scores(cell, beta):
    return cell.sum_by_subject(cell.X * (cell.y - np.exp(cell.X @ beta))[:, None])


def poisson_derivative(cell, beta):
    return -(cell.X.T * np.exp(cell.X @ beta)) @ cell.X


EXACT, EXPECTED = 1e-5, 0.1  # how near finite differences a sensitivity is, if observed and if an expectation
MODELS = {
    "gee": (ddimm.GEE(correlation="ar1"), "gaussian", EXPECTED),
    "gee binary": (ddimm.GEE("binomial", correlation="exchangeable"), "binomial", EXPECTED),
    "gee overdispersed": (ddimm.GEE("negative-binomial", correlation="ar1"), "negative-binomial", EXPECTED),
    "gee unstructured": (ddimm.GEE("poisson", correlation="unstructured"), "poisson", EXPECTED),
    "qif": (ddimm.QIF(correlation="ar1"), "gaussian", EXPECTED),
    "qif binary": (ddimm.QIF("binomial", correlation="exchangeable"), "binomial", EXPECTED),
    "likelihood": (ddimm.Likelihood(correlation="ar1"), "gaussian", EXPECTED),
    "likelihood exchangeable": (ddimm.Likelihood(correlation="exchangeable"), "gaussian", EXPECTED),
    "likelihood unstructured": (ddimm.Likelihood(correlation="unstructured"), "gaussian", EXPECTED),
    "pairwise": (ddimm.Pairwise(correlation="ar1"), "gaussian", EXACT),
    "pairwise near": (ddimm.Pairwise(correlation="exchangeable", max_lag=2), "gaussian", EXACT),
    "pairwise binary": (ddimm.Pairwise("binomial", correlation="ar1"), "binomial", EXACT),
    "pairwise counts": (ddimm.Pairwise("poisson", correlation="exchangeable"), "poisson", EXACT),
    "pairwise overdispersed": (ddimm.Pairwise("negative-binomial", correlation="ar1"), "negative-binomial", EXACT),
    "huber": (ddimm.Huber(correlation="ar1"), "gaussian", EXPECTED),
    "quantile": (ddimm.Quantile(0.7, "exchangeable"), "gaussian", 0.15),
    "joint": (ddimm.Joint("t", "lag", share="all"), "gaussian", EXACT),
    "joint hyperspherical": (ddimm.Joint("x1", "lag", "hyperspherical"), "gaussian", EXACT),
    "custom": (ddimm.Custom(poisson_scores), "poisson", EXACT),
}
each_model = pytest.mark.parametrize("model, family, tolerance", MODELS.values(), ids=MODELS)


def test_every_method_is_held_to_the_contract():
    assert {model.name for model, _, _ in MODELS.values()} == {*methods(), ""}


@each_model
def test_scores_sum_to_zero_and_the_sensitivity_is_their_derivative(monkeypatch, model, family, tolerance):
    seen, cell_output = [], solve.cell_output
    monkeypatch.setattr(solve, "cell_output", lambda *given: seen.append(given) or cell_output(*given))
    fit(panel(3000, 4, family, keep=0.9), model=model, **ONE_CELL)
    _, equations, params, last, *_ = seen[0]
    last = equations.finish(params, last)
    scores, sensitivity = last.scores.toarray(), last.sensitivity
    assert np.abs(scores.sum(axis=0) / np.linalg.norm(scores, axis=0)).max() < 1e-6

    step = 1e-3 if tolerance == EXACT else 0.05  # wide enough to see past the kinks of Huber and quantile scores
    numeric = -dense.jacobian(lambda at: equations.evaluate(at).total, params, step)
    size = np.sqrt(np.outer(np.diag(sensitivity), np.diag(sensitivity)))
    assert np.abs((sensitivity - numeric) / size).max() < tolerance


EVERY_TIME = ("gee binary", "pairwise", "quantile", "custom")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n in EVERY_TIME else pytest.mark.thorough) for n in MODELS]
)
def test_spark_equals_in_process(session, name):
    model, family, _ = MODELS[name]
    data, options = panel(240, 6, family, keep=0.85), {"model": model, "blocks": 2, "groups": 2, "per_block": "1"}
    assert_same(fit(data, engine="spark", **options), fit(data.sample(frac=1, random_state=0), **options))


@each_model
@pytest.mark.parametrize(
    "rule", ["pooled", *(pytest.param(one, marks=pytest.mark.thorough) for one in ("paper", "average"))]
)
def test_every_rule_finds_the_slopes_in_unbalanced_data(model, family, tolerance, rule):
    data = panel(500, 9, family, keep=0.8, seed=3)
    data = data[(data.id % 5 > 0) | (data.period < 3)]
    result = fit(data, model=model, blocks="period", groups=2, per_block="1", combine=rule)
    truth = np.array([0.4, -0.3]) * (0.61 if model.outcome_family().link.name == "probit" else 1)
    assert (np.abs(result.params[["x1", "x2"]] - truth) < 3.5 * result.bse[["x1", "x2"]]).all()
    assert result.per_block().query("name == 'Intercept'").std_error.between(0.01, 0.3).all()


def maximum(log_likelihood, start):
    """Small first steps keep the search where the likelihood is defined."""
    settings = {"gtol": 1e-7, "hess_inv0": np.eye(len(start)) / 1000}
    return optimize.minimize(lambda at: -log_likelihood(at), start, method="BFGS", options=settings, jac="3-point")


def subjects(data):
    return [
        (np.column_stack([np.ones(len(s)), s.x1, s.x2]), s.y.to_numpy(), s.t.to_numpy()) for _, s in data.groupby("id")
    ]


def normal_log_density(e, covariance):
    return -(np.linalg.slogdet(2 * np.pi * covariance)[1] + e @ np.linalg.solve(covariance, e)) / 2


def everything(result):
    return np.append(result.params, result.cell_params().cell_estimate)


@pytest.mark.parametrize("structure", ["exchangeable", "ar1", "unstructured"])
def test_likelihood_is_the_maximum(structure):
    data = panel(50, 3, keep=0.85)
    parts = subjects(data)

    def covariance(own, t):
        if structure != "unstructured":
            return own[0] * dense.correlation(structure, t, own[1])
        return own[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])][np.ix_(t - 1, t - 1)]

    result = fit(data, model=ddimm.Likelihood(correlation=structure), **ONE_CELL)
    best = maximum(
        lambda v: sum(normal_log_density(y - x @ v[:3], covariance(v[3:], t)) for x, y, t in parts),
        everything(result) * 0.999,
    )
    np.testing.assert_allclose(everything(result), best.x, atol=1e-5)
    assert result.log_likelihood == pytest.approx(-best.fun)


@pytest.mark.parametrize("uneven, max_lag", [(False, None), (False, 2), (True, None), (True, 2)])
def test_gaussian_pairwise_is_the_maximum(uneven, max_lag):
    data = panel(40, 5, keep=0.85)
    data["t"] += uneven * np.random.default_rng(0).uniform(0, 0.5, len(data))
    pairs = data.merge(data, on="id", suffixes=("", "_")).query(f"0 < t_ - t <= {max_lag or 99}")

    def log_likelihood(v):
        a, b = pairs.y - v[0] - v[1] * pairs.x1 - v[2] * pairs.x2, pairs.y_ - v[0] - v[1] * pairs.x1_ - v[2] * pairs.x2_
        r = v[4] ** (pairs.t_ - pairs.t)
        return np.sum(stats.norm.logpdf(a, 0, np.sqrt(v[3])) + stats.norm.logpdf(b, r * a, np.sqrt(v[3] * (1 - r * r))))

    ours = everything(fit(data, model=ddimm.Pairwise(correlation="ar1", max_lag=max_lag), **ONE_CELL))
    np.testing.assert_allclose(ours, maximum(log_likelihood, ours * 0.999).x, atol=1e-5)


@given(st.floats(-4, 4), st.floats(-4, 4), st.floats(-0.95, 0.95))
def test_bivariate_normal(h, k, r):
    expected = stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([h, k])
    assert bivariate_normal(*(np.array([value]) for value in (h, k, r)))[0] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial"])
def test_copula_pairwise_is_the_maximum(family):
    data = panel(80, 3, family)
    pairs = data.merge(data, on="id", suffixes=("", "_")).query("t < t_")
    nodes, weights = np.polynomial.legendre.leggauss(80)

    def interval(v, end):
        eta, y = (v[0] + v[1] * pairs["x1" + end] + v[2] * pairs["x2" + end]).to_numpy(), pairs["y" + end].to_numpy()
        law = {
            "binomial": lambda: stats.bernoulli(special.ndtr(eta)),
            "poisson": lambda: stats.poisson(np.exp(eta)),
            "negative-binomial": lambda: stats.nbinom(1 / v[3], 1 / (1 + v[3] * np.exp(eta))),
        }[family]()
        return np.clip(special.ndtri([law.cdf(y - 1), law.cdf(y)]), -8, 8)

    def log_likelihood(v):
        (a, b), (c, d), r = interval(v, ""), interval(v, "_"), v[-1] ** (pairs.t_ - pairs.t).to_numpy()
        z = (a + b) / 2 + nodes[:, None] * (b - a) / 2
        given_z = special.ndtr((d - r * z) / np.sqrt(1 - r * r)) - special.ndtr((c - r * z) / np.sqrt(1 - r * r))
        return np.log(weights @ (stats.norm.pdf(z) * given_z) * (b - a) / 2).sum()

    ours = everything(fit(data, model=ddimm.Pairwise(family, correlation="ar1"), **ONE_CELL))
    np.testing.assert_allclose(ours, maximum(log_likelihood, ours * 0.999).x, atol=1e-4)


@pytest.mark.parametrize("decomposition", ["cholesky", "hyperspherical"])
def test_joint_is_the_maximum_whatever_is_shared(decomposition):
    data = panel(30, 4, keep=0.85).assign(t=lambda d: 2 * d.t)
    parts = subjects(data)

    def covariance(v, x, t):
        m, variance = len(t), np.exp(v[3] + v[4] * t)
        link = v[5] + v[6] * (t[:, None] - t) + v[7] * x[0, 2]
        if decomposition == "cholesky":
            inverse = np.linalg.inv(np.eye(m) - np.tril(link, -1))
            return inverse * variance @ inverse.T
        factor = np.zeros((m, m))
        for j, k in zip(*np.tril_indices(m), strict=True):
            factor[j, k] = (np.cos(link[j, k]) if k < j else 1) * np.prod(np.sin(link[j, :k]))
        return factor @ factor.T * np.sqrt(np.outer(variance, variance))

    results = {
        s: fit(data, model=ddimm.Joint("~ t", "lag + x2", decomposition, s), **ONE_CELL)
        for s in ("all", "mean", "covariance")
    }
    ours = results["all"].params.to_numpy()
    best = maximum(
        lambda v: sum(normal_log_density(y - x @ v[:3], covariance(v, x, t)) for x, y, t in parts), ours * 0.999
    )
    np.testing.assert_allclose(ours, best.x, atol=1e-5)
    assert results["all"].log_likelihood == pytest.approx(-best.fun)
    assert list(results["covariance"].params.index[[0, -2]]) == ["log_variance:Intercept", "dependence:lag"]
    np.testing.assert_allclose([*results["mean"].bse, *results["covariance"].bse], results["all"].bse, rtol=1e-6)


def test_qif_minimises_its_quadratic_form():
    data = panel(100, 5)
    result, parts = fit(data, model=ddimm.QIF(correlation="ar1"), **ONE_CELL), subjects(data)
    bases = [np.eye(5), np.eye(5, k=1) + np.eye(5, k=-1)]
    g = np.array([np.concatenate([x.T @ m @ (y - x @ result.params) for m in bases]) for x, y, _ in parts])
    slope = sum(np.vstack([x.T @ m @ x for m in bases]) for x, _, _ in parts)
    theta, covariance, _ = dense.gmm(g, slope, slope @ result.params + g.sum(axis=0))
    np.testing.assert_allclose(result.params, theta, atol=1e-8)
    np.testing.assert_allclose(result.cov_params(), covariance, atol=1e-10)


def test_huber_agrees_with_statsmodels():
    data = panel().assign(y=lambda d: d.y**3)
    expected = sm.RLM.from_formula(FORMULA, data, M=sm.robust.norms.HuberT(1.345)).fit(conv="coefs", tol=1e-12)
    np.testing.assert_allclose(fit(data, model=ddimm.Huber(), **ONE_CELL).params, expected.params, atol=2e-5)


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_quantile_agrees_with_statsmodels(tau):
    data = panel(4000, 6, rho=0)  # statsmodels' standard errors need independent errors of one shape
    data["y"] += np.random.default_rng(0).exponential(size=len(data))
    expected, result = (
        sm.QuantReg.from_formula(FORMULA, data).fit(tau),
        fit(data, model=ddimm.Quantile(tau), **ONE_CELL),
    )
    assert (np.abs(result.params - expected.params) < 0.4 * result.bse).all()
    np.testing.assert_allclose(result.bse, expected.bse, rtol=0.2)
    assert 0 < result.to_dict()["bandwidth"] < result.cells().density_bandwidth[0]
    assert "Bandwidth" in result.summary()


def test_quantile_warns_of_ties():
    assert "tied" in fit(panel(family="poisson"), "y ~ arm", model="quantile").warnings[0]


def test_robust_methods_stay_put_under_gross_outliers():
    clean = panel(400)
    dirty = clean.assign(y=clean.y + 100 * (np.random.default_rng(1).random(len(clean)) < 0.05))
    moved = {
        m: (fit(dirty, model=m, blocks=3).params - fit(clean, model=m, blocks=3).params).abs().max()
        for m in ("gee", "huber", "quantile")
    }
    assert moved["gee"] > 3 and moved["huber"] < 0.15 and moved["quantile"] < 0.15


@pytest.mark.parametrize("derivative", [None, poisson_derivative])
def test_own_method_equals_the_built_in_one(derivative):
    data = panel(family="poisson").assign(y=lambda d: 300 * d.y)
    own = fit(data, model=ddimm.Custom(poisson_scores, derivative), blocks=3, groups=2)
    assert_same(own, fit(data, family="poisson", blocks=3, groups=2), within=1e-6)
    assert "do not show" in own.to_dict()["refined_because"]


def test_own_method_with_further_parameters():
    def scores(cell, params):
        e = cell.y - cell.X @ params[:-1]
        return cell.sum_by_subject(np.column_stack([cell.X * e[:, None], e * e - params[-1]]))

    data = panel()
    options = {"blocks": 2, "refine": 20}
    own, expected = fit(data, model=ddimm.Custom(scores, own=["scale"]), **options), fit(data, **options)
    assert_same(own, expected, within=1e-6)
    np.testing.assert_allclose(own.cell_params().estimate, expected.cell_params().estimate, atol=1e-7)
    assert fit(data, model=ddimm.Custom(scores, shared=["scale"]), blocks=2).params["scale"] == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.parametrize(
    "model, words",
    [
        (ddimm.Custom(lambda cell, beta: cell.X), ["shape (2400, 3)", "(200, 3)", "sum_by_subject"]),
        (ddimm.Custom(lambda cell, beta: poisson_scores(cell, beta) / beta), ["not finite", "start="]),
        (ddimm.Custom(lambda cell, beta: cell.z), ["AttributeError", "'z'"]),
        (ddimm.Custom(lambda cell, beta: cell.sum_by_subject(cell.X)), ["do not change"]),
        (
            ddimm.Custom(poisson_scores, lambda *given: -poisson_derivative(*given)),
            ["derivative", "finite differences"],
        ),
        (ddimm.Custom(poisson_scores, start=[0, 0]), ["start", "(3,)"]),
        (
            ddimm.Custom(lambda cell, beta: cell.sum_by_subject(np.ones_like(cell.X)) * (1 + (beta - 1) ** 2)),
            ["convergence"],
        ),
    ],
)
def test_own_method_is_checked(model, words):
    with refusal(*words):
        fit(panel(family="poisson"), model=model)


@pytest.mark.parametrize(
    "model, family, count",
    [
        (ddimm.Joint(), "gaussian", 3),
        (ddimm.GEE(correlation="unstructured"), "gaussian", 3),
        (ddimm.Likelihood(correlation="unstructured"), "gaussian", 4),
        (ddimm.Pairwise("binomial"), "binomial", 2),
    ],
)
def test_long_blocks_are_refused_with_a_count_that_would_do(model, family, count):
    data = panel(20, 120, family)
    with refusal("at most", "120", f"--blocks {count} "):
        fit(data, model=model, blocks=1)
    with refusal("at most", "120"):
        fit(data.assign(all=1), model=model, blocks="all")


def test_auto_blocks_respect_the_limit_with_uneven_times():
    data = panel(40, 70).assign(t=lambda d: d.t + d.id / 100)
    assert len(fit(data, model="joint").blocks) == 2
    assert len(fit(panel(20, 120, "binomial"), model=ddimm.Pairwise("binomial", max_lag=1)).blocks) == 1


@pytest.mark.parametrize(
    "options, words",
    [
        ({"tau": 0.5}, ["gee", "--tau", "quantile"]),
        ({"model": "huber", "family": "poisson"}, ["huber", "--family"]),
        ({"model": "qif", "correlation": "ar1", "rho": 0.5}, ["qif", "--rho"]),
        ({"model": "joint", "correlation": "ar1"}, ["joint", "--correlation"]),
        ({"model": "joint", "weights": "w"}, ["joint", "--weights"]),
        ({"model": "likelihood", "family": "binomial"}, ["--family", "gaussian"]),
        ({"model": "quantile", "tau": 1}, ["--tau", "between 0 and 1"]),
        ({"rho": 0.5}, ["--rho", "independence"]),
        ({"alpha": 1}, ["--alpha", "negative-binomial"]),
        ({"link": "logit"}, ["logit", "gaussian"]),
        ({"model": ddimm.GEE(), "family": "poisson"}, ["family=", "class"]),
    ],
)
def test_an_option_that_a_method_does_not_take_is_an_error(options, words):
    with refusal(*words):
        fit(panel(20), **options)


def test_a_method_of_your_own_has_real_weights_and_cannot_write_into_its_cell():
    def scores(cell, params):
        return cell.sum_by_subject(cell.X * (cell.weights**2 * (cell.y - cell.X @ params))[:, None])

    def careless(cell, params):
        residuals = cell.y
        residuals -= cell.X @ params
        return cell.sum_by_subject(cell.X * residuals[:, None])

    data = panel(120, 5).assign(w=lambda d: 1 + d.index % 13)
    own = fit(data, model=ddimm.Custom(scores), weights="w", groups=2, combine="average")
    np.testing.assert_allclose(own.params, fit(data, weights="I(w**2)").params, rtol=1e-5)
    with refusal("read-only"):
        fit(data, model=ddimm.Custom(careless), groups=2)
    with refusal("Custom(...)"):
        fit(data, model=ddimm.Custom)


@pytest.mark.parametrize("part", ["variance", "dependence"])
def test_a_joint_models_covariance_cannot_depend_on_the_outcome(part):
    with refusal(part, "outcome y"):
        fit(panel(60, 4), model="joint", **{part: "y"})
