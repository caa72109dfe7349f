"""The small-sample correction, and terms that few subjects carry."""

import dense
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats
from support import FORMULA, fit, panel

from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.gmm import cell_output, visible
from ddimm_spark.inference import combination, details, jackknife
from ddimm_spark.stages import job, simplify

DATA = panel(60, 9, keep=0.8)
CUT = {"blocks": "period", "groups": 1, "refine": 0}


def linear_blocks(data, columns=("one", "x1", "x2")):
    """Least squares in each period: the stacked scores, A and b, and each subject's part of A."""
    data, ids, blocks = data.assign(one=1.0), np.unique(data.id), []
    for _, rows in data.groupby("period"):
        x, mine = rows[list(columns)].to_numpy(float), (rows.id.to_numpy() == ids[:, None]) * 1.0
        e = rows.y.to_numpy() - x @ np.linalg.lstsq(x, rows.y)[0]
        blocks.append((mine @ (x * e[:, None]), x.T @ x, x.T @ rows.y, np.einsum("nt,ti,tj->nij", mine, x, x)))
    u, a, b, parts = zip(*blocks, strict=True)
    return np.hstack(u), np.vstack(a), np.concatenate(b), np.concatenate(parts, axis=1)


def assert_jackknife(estimates, theta, e, most_df):
    np.testing.assert_allclose(estimates.params, theta, atol=1e-9)
    np.testing.assert_allclose(estimates.cov_params(), e.T @ e, atol=1e-9)
    by_influences = np.minimum(3 * (e**2).sum(axis=0) ** 2 / (e**4).sum(axis=0), most_df)
    assert (estimates.df <= by_influences * (1 + 1e-7)).all()  # the shares may allow fewer: see test_freedom.py


def test_pooled_with_its_contrasts_and_fit_test():
    moments, result = linear_blocks(DATA), fit(DATA, **CUT)
    theta, e = dense.jackknife(*moments)
    assert_jackknife(result, theta, e, 60 - 6 - 1)
    assert_jackknife(result.partition(), theta, e, 60 - 6 - 1)
    weights = np.array([[1, -2, 0], [0, 1, 1]])
    assert_jackknife(result.contrast(weights), weights @ theta, e @ weights.T, 60 - 6 - 1)
    q = dense.gmm(*moments[:3])[2]
    assert result.fit_test.p_value == pytest.approx(stats.f.sf(q * (59 - 6 + 1) / (60 * 6), 6, 59 - 6 + 1))


def test_leaving_out_a_block_equals_the_refit():
    left, refit = fit(DATA, **CUT).leave_out(2), fit(DATA[DATA.period != 2], **CUT)
    np.testing.assert_allclose(left.table(), refit.table(), rtol=1e-7)


def test_block_estimates():
    u, a, b, parts = linear_blocks(DATA)
    apart = [linalg.block_diag(*np.split(matrix, 3)) for matrix in (a, *parts)]
    theta, e = dense.jackknife(u, apart[0], b, apart[1:])
    estimates = fit(DATA, **CUT).block_estimates()
    np.testing.assert_allclose(estimates.params, theta, atol=1e-9)
    np.testing.assert_allclose(estimates.cov_params(), e.T @ e, rtol=2e-3, atol=1e-6)  # a block may lack a subject


def test_sets_of_groups_equal_their_own_fits():
    parts = fit(DATA, groups="cohort", refine=0).partition(groups={"even": [0], "odd": [1]})
    np.testing.assert_allclose(parts.table()[3:], fit(DATA[DATA.cohort == 1]).table(), rtol=1e-7)


def test_least_squares_gets_the_delete_one_jackknife():
    data = panel(12, 6, keep=0.7)
    result = fit(data)
    moves = np.array([fit(data[data.id != i], small_sample=False).params - result.params for i in range(1, 13)])
    np.testing.assert_allclose(result.cov_params(), 11 / 12 * moves.T @ moves, rtol=1e-7)


@pytest.mark.parametrize("family, theirs", [("binomial", sm.families.Binomial()), ("poisson", sm.families.Poisson())])
def test_gee_gets_mancl_and_derouens_correction(family, theirs):
    data = panel(20, 8, family, keep=0.8)
    result, structure = fit(data, family=family, correlation="exchangeable", rho=0.3), sm.cov_struct.Exchangeable()
    structure.dep_params, structure.update = 0.3, lambda params: None
    model = sm.GEE.from_formula(FORMULA, "id", data, family=theirs, cov_struct=structure)
    expected = model.fit(ctol=1e-10, cov_type="bias_reduced")
    np.testing.assert_allclose(result.bse, expected.bse * np.sqrt(19 / 20), rtol=1e-6)


@pytest.mark.parametrize("model", ["likelihood", "pairwise"])
def test_differences_give_a_linear_methods_exact_jackknife(model):
    data, options = panel(12, 5), {"model": model, "correlation": "ar1", "rho": 0.5}
    result = fit(data, **options)
    moves = np.array(
        [fit(data[data.id != i], small_sample=False, **options).params - result.params for i in range(1, 13)]
    )
    np.testing.assert_allclose(result.cov_params(), 11 / 12 * moves.T @ moves, rtol=1e-6)


def test_per_block_terms_get_the_errors_of_the_same_terms_written_out():
    data, options = panel(14, 9, keep=0.9), {"blocks": "period", "groups": 2, "combine": "average"}
    own = fit(data, "y ~ x1", per_block="1 + x2", **options)
    written = fit(data, "y ~ 0 + C(period) + C(period):x2 + x1")
    np.testing.assert_allclose(own.bse, written.bse[["x1"]], rtol=1e-6)
    by_block = written.bse.drop("x1").to_numpy().reshape(2, 3).T.ravel()
    np.testing.assert_allclose(own.per_block().std_error, by_block, rtol=1e-6)
    np.testing.assert_allclose(own.predict(data).std_error, written.predict(data).std_error, rtol=1e-6)


def test_in_a_large_sample_the_influential_subjects_are_enough(monkeypatch):
    data = panel(2500, 9).assign(rare=lambda d: d.id <= 8, y=lambda d: np.exp(d.y / 2))
    result = fit(data, "y ~ x1 + rare", **CUT)
    for module in (job, simplify, visible, cell_output, combination, details):  # as if everyone were influential
        monkeypatch.setattr(module, "SMALL_SAMPLE", 10_000)
    exact = fit(data, "y ~ x1 + rare", **CUT)
    assert 8 <= len(result._run.combination.stacked.influential.scores) < 100
    np.testing.assert_allclose(result.partition().params, result.params, atol=1e-10)
    for ask in (
        lambda r: r,
        lambda r: r.block_estimates(),
        lambda r: r.leave_out(1),
        lambda r: r.contrast("x1 + rare"),
    ):
        assert np.abs((ask(result).params - ask(exact).params) / ask(exact).bse).max() < 0.03
        np.testing.assert_allclose(ask(result).bse, ask(exact).bse, rtol=0.005)
        np.testing.assert_allclose(ask(result).df.iloc[-1], ask(exact).df.iloc[-1], rtol=0.02)


def many_sites(n_sites, n, m):
    """Sites of very different sizes, the largest first."""
    rng, data = np.random.default_rng(0), panel(n, m)
    shares = np.sort(rng.lognormal(0, 1.2, n_sites))[::-1]
    site = np.r_[np.repeat(np.arange(n_sites), 4), rng.choice(n_sites, n - 4 * n_sites, p=shares / shares.sum())]
    return data.assign(site=rng.permutation(site)[data.id - 1], y=np.exp(data.y / 2))


@pytest.mark.parametrize("n, within", [(1500, 1e-8), (2600, 0.01)])
@pytest.mark.parametrize("m, options", [(2, {}), (5, {"groups": 3}), (5, {"blocks": 2, "combine": "average"})])
def test_the_jackknife_is_exact_with_many_sites(n, within, m, options):
    """In the larger sample, subjects of the few large sites take the average correction."""
    data = many_sites(250, n, m)
    x = np.column_stack([np.ones(len(data)), data.x1, np.eye(250)[data.site][:, 1:]])
    gain = x @ np.linalg.inv(x.T @ x)
    residuals, gain = (data.y - x @ (gain.T @ data.y)).to_numpy().reshape(n, m, 1), gain.reshape(n, m, -1)
    influences = gain.mT @ np.linalg.solve(np.eye(m) - gain @ x.reshape(n, m, -1).mT, residuals)
    errors = np.sqrt((n - 1) / n * (influences[..., 0] ** 2).sum(axis=0))
    np.testing.assert_allclose(fit(data, "y ~ x1 + C(site)", **options).bse, errors, rtol=within)


@pytest.mark.parametrize("alone", [False, True])
def test_a_subjects_deletion_is_the_same_from_few_rows_as_from_many(alone):
    """With the last column to itself, its share of that is one, and the direction is left at zero."""
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=(30, 4)), (np.arange(30) < 2) | (not alone and rng.random(30) < 0.5)])
    weights, own, e = np.linalg.inv(x.T @ x), x[:2], np.append(rng.normal(size=4), 0)
    plain = (np.eye(5) - weights @ own.T @ own) @ e
    for left, right in ((own, own), (own.T @ own, np.eye(5))):
        deletions = Deletions.of(np.zeros(len(left), dtype=int), left, np.pad(right, ((0, 0), (0, 1))))
        np.testing.assert_allclose(
            jackknife.influences(plain[None], weights, deletions, np.eye(5), np.ones(5))[0], e, atol=1e-9
        )


def test_a_rare_term_has_its_moments_added_and_the_rest_stay_weighted():
    data = panel(100, 9).assign(rare=lambda d: (d.id <= 9) * 1.0)
    u, a, b, parts = linear_blocks(data, ("one", "x1", "rare"))
    adding = np.vstack([np.eye(9)[[0, 1, 3, 4, 6, 7]], np.tile([0, 0, 1], 3)])
    result = fit(data, "y ~ x1 + rare", **CUT)
    assert_jackknife(result, *dense.jackknife(u @ adding.T, adding @ a, adding @ b, adding @ parts), 100 - 4 - 1)
    assert result.fit_test.df == 4 and "Added up   rare" in result.summary() and not result.warnings
    assert result.heterogeneity().loc["coefficient"].df.to_dict() == {"Intercept": 2, "x1": 2}


@pytest.mark.parametrize("formula", ["y ~ x1 + {}", "y ~ x1 * {}"])
def test_a_rare_reference_level_is_added_up_too(formula):
    data = panel(150, 9).assign(kind=lambda d: d.arm.mask(d.id <= 9, "rare"))
    one, other = (fit(data, formula.format(f"C(kind, contr.treatment('{base}'))"), **CUT) for base in ("rare", "low"))
    assert one.fit_test.df == other.fit_test.df == 2 * (len(one.params) - 1 - ("*" in formula))
    ours, theirs = one.predict(data), other.predict(data)
    assert (np.abs(ours["mean"] - theirs["mean"]) < theirs.std_error).all()
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.2)


def test_a_term_that_half_of_the_subjects_carry_is_never_added_up():
    result = fit(panel(60, 9), "y ~ cohort", blocks=9, groups=1)
    assert result.to_dict()["added_up"] == [] and result.fit_test.df == 16
