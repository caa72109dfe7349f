"""The combination and what follows from it, against dense calculations."""

import dense
import numpy as np
import pytest
from scipy import linalg, stats
from support import assert_same, fit, panel, refusal

COLUMNS = ["one", "x1", "x2"]
CUT = {"blocks": "period", "groups": "cohort", "correlation": "ar1", "refine": 0}
DATA = panel(150, 12, keep=0.8)


@pytest.fixture(scope="module")
def cells():
    return dense.cells(DATA, COLUMNS, "ar1")


@pytest.fixture(scope="module")
def moments(cells):
    return dense.stacked(cells, 3, DATA.id.unique())


@pytest.fixture(scope="module")
def plain():
    return fit(DATA, small_sample=False, **CUT)


def test_pooled_without_the_correction(moments, plain):
    theta, covariance, q = dense.gmm(*moments)
    np.testing.assert_allclose(plain.params, theta, atol=1e-9)
    np.testing.assert_allclose(plain.cov_params(), covariance, atol=1e-10)
    assert (plain.fit_test.statistic, plain.fit_test.df) == (pytest.approx(q), 6)
    assert plain.fit_test.p_value == pytest.approx(stats.chi2.sf(q, 6))
    np.testing.assert_allclose(plain.conf_int()[1], theta + 1.959964 * np.sqrt(np.diag(covariance)), atol=1e-7)


def test_paper_is_pooled_with_one_group():
    options = {"blocks": 3, "groups": 1, "correlation": "exchangeable", "refine": 0}
    assert_same(fit(DATA, combine="paper", **options), fit(DATA, small_sample=False, **options))


@pytest.mark.parametrize("rule", ["pooled", "paper", "average"])
def test_period_dummies_with_periods_as_blocks(rule):
    """No cell identifies them. They span what per-block intercepts do, so the slopes agree."""
    options = {"blocks": "period", "groups": 1, "correlation": "ar1", "combine": rule, "small_sample": False}
    dummies, own = fit(DATA, "y ~ C(period) + x1 + x2", **options), fit(DATA, per_block="1", **options)
    assert len(dummies.params) == 5
    np.testing.assert_allclose(dummies.params[["x1", "x2"]], own.params, atol=1e-9)
    np.testing.assert_allclose(dummies.bse[["x1", "x2"]], own.bse, atol=1e-9)
    if rule == "average":
        levels = dummies.contrast(np.array([[1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [1, 0, 1, 0, 0]]))
        np.testing.assert_allclose(own.per_block().estimate, levels.params, atol=1e-9)
        np.testing.assert_allclose(own.per_block().std_error, levels.bse, atol=1e-9)
        np.testing.assert_allclose(own.per_block(0.9).iloc[:, 2:], levels.table(0.9), atol=1e-8)
        np.testing.assert_allclose(own.predict(DATA).std_error, dummies.predict(DATA).std_error, atol=1e-9)
    else:
        assert dummies.fit_test.df == own.fit_test.df == 4


def test_a_category_absent_from_a_group_is_identified_by_the_whole():
    data = DATA.assign(arm=DATA.arm.where((DATA.cohort == 0) | (DATA.arm != "high"), "low"))
    cut = fit(data, "y ~ x1 + arm", blocks="period", groups="cohort", combine="average")
    whole = fit(data, "y ~ x1 + arm", blocks=1, groups=1)
    np.testing.assert_allclose(cut.params, whole.params, atol=1e-10)


def test_block_estimates(moments, plain):
    u, a, b = moments
    inverse = np.linalg.inv(linalg.block_diag(*np.split(a, 3)))
    blocks = plain.block_estimates()
    assert list(blocks.params.index[:4]) == ["1: Intercept", "1: x1", "1: x2", "2: Intercept"]
    np.testing.assert_allclose(blocks.params, inverse @ b, atol=1e-9)
    np.testing.assert_allclose(blocks.cov_params(), inverse @ u.T @ u @ inverse.T, atol=1e-10)


def test_partitions_and_their_tests(moments, plain):
    u, a, b = moments
    theta, covariance, q = dense.gmm(u, linalg.block_diag(a[:6], a[6:]), b)
    split = plain.partition({"early": [1, 2], "late": [3]})
    np.testing.assert_allclose(split.params, theta, atol=1e-9)
    np.testing.assert_allclose(split.cov_params(), covariance, atol=1e-10)
    assert split.bic == pytest.approx(q - 3 * np.log(150))
    test = split.test_against(plain.partition())
    assert (test.statistic, test.df) == (pytest.approx(plain.fit_test.statistic - q), 3)
    equal = ", ".join(f"early: {name} = late: {name}" for name in plain.params.index)
    assert split.wald_test(equal).statistic == pytest.approx(test.statistic)
    with refusal("special case", "bic"):
        split.test_against(plain.partition({"a": [1], "b": [2, 3]}))
    with refusal("'7'"):
        plain.leave_out(7)


@pytest.mark.parametrize("rule", ["pooled", "paper", "average"])
def test_leaving_a_block_out_equals_not_having_it(rule):
    options = {**CUT, "combine": rule, "small_sample": False, "groups": 1 if rule == "paper" else "cohort"}
    left, refit = fit(DATA, **options).leave_out(2), fit(DATA[DATA.period != 2], **options)
    np.testing.assert_allclose(left.params, refit.params, atol=1e-9)
    np.testing.assert_allclose(left.bse, refit.bse, atol=1e-9)


def test_groups_can_be_partitioned():
    result = fit(DATA, combine="paper", **CUT)
    parts = result.partition(groups={"even": [0], "odd": [1]})
    np.testing.assert_allclose(parts.params[3:], fit(DATA[DATA.cohort == 1], combine="paper", **CUT).params, atol=1e-9)
    split = result.heterogeneity().loc["between"]
    assert parts.test_against(result.partition(groups={"all": [0, 1]})).statistic == pytest.approx(
        split.statistic["groups"]
    )
    assert split.statistic.sum() == pytest.approx(result.fit_test.statistic)
    assert split.df.tolist() == [12, 3]


def test_heterogeneity_finds_the_coefficient_the_block_and_the_group():
    data = panel(600)
    tests = fit(data.assign(y=data.y + 0.4 * data.x1 * (data.period == 2)), **CUT).heterogeneity()
    assert tests.loc["coefficient"].p_value.lt(1e-3).tolist() == [False, True, False]
    assert tests.loc["block"].statistic.idxmax() == "2"
    assert tests.loc["between"].p_value.lt(1e-3).tolist() == [True, False]
    tests = fit(data.assign(y=data.y + data.period, x1=data.x1 + 5), **CUT).heterogeneity()
    assert tests.loc["coefficient"].p_value.lt(1e-3).tolist() == [True, False, False]
    tests = fit(data.assign(y=data.y + 0.5 * data.cohort), **CUT).heterogeneity()
    assert tests.loc["between"].p_value.lt(1e-3).tolist() == [False, True]


def test_a_nested_model_is_tested_with_the_same_weights(plain):
    test = plain.partition(without="x2").test_against(plain.partition())
    assert (test.statistic, test.df) == (pytest.approx(plain.tvalues["x2"] ** 2), 1)


def test_own_weight_matrix(moments, plain):
    u, a, b = moments
    weight = np.diag(np.arange(1.0, 10))
    bread = np.linalg.solve(a.T @ weight @ a, a.T @ weight)
    np.testing.assert_allclose(plain.reweight(weight).params, bread @ b, atol=1e-9)
    np.testing.assert_allclose(plain.reweight(weight).cov_params(), bread @ u.T @ u @ bread.T, atol=1e-10)
    shifted = fit(DATA.assign(x1=DATA.x1 + 500), small_sample=False, **CUT)
    np.testing.assert_allclose(shifted.reweight(np.linalg.inv(shifted.moment_covariance())).bse, shifted.bse, rtol=1e-6)
    with refusal("9 x 9"):
        plain.reweight(np.eye(3))
    with refusal("semi-definite"):
        plain.reweight(-np.eye(9))


def test_standard_errors_of_a_cell_alone(cells, plain):
    cell = cells[0, 1]
    influence = np.linalg.solve(cell.sensitivity(cell.params), cell.scores(cell.params).T)
    own = plain.cell_params().query("group == '0' and block == '1'")
    np.testing.assert_allclose(own.cell_estimate, cell.params[3:], atol=1e-8)
    np.testing.assert_allclose(own.cell_std_error, np.linalg.norm(influence[3:], axis=1), atol=1e-8)


@pytest.mark.thorough
def test_the_papers_refinement_is_iterated_gmm_with_the_first_weights(engine):
    data = panel(150, 6, "poisson")
    cells, ids = dense.cells(data, COLUMNS, "exchangeable", "poisson"), data.id.unique()
    groups = [{key: cell for key, cell in cells.items() if key[0] == group} for group in (0, 1)]

    def combined(at):
        u = linalg.block_diag(*(dense.stacked(group, 3, ids)[0] for group in groups))
        _, a, b = zip(*(dense.stacked(group, 3, ids, at) for group in groups), strict=True)
        return dense.gmm(u, np.vstack(a), np.concatenate(b))

    first = combined(None)[0]
    theta, covariance, _ = combined(lambda cell: np.append(first, cell.params[3:]))
    options = {"family": "poisson", "correlation": "exchangeable", "combine": "paper", "refine": 1, "engine": engine}
    result = fit(data, **CUT | options)
    assert np.abs(theta - first).max() > 1e-4
    np.testing.assert_allclose(result.params, theta, atol=1e-8)
    np.testing.assert_allclose(result.cov_params(), covariance, atol=1e-9)


def test_the_papers_refinement_stops_when_nothing_moves():
    refined = fit(DATA, per_block="x2", **CUT | {"combine": "paper", "refine": 5})
    assert refined.to_dict()["refinements"] == 1
    assert_same(refined, fit(DATA, per_block="x2", combine="paper", **CUT))


def test_a_rejected_fit_shows_the_average_and_the_remedy():
    text = fit(DATA.assign(y=DATA.y + DATA.period), **CUT).summary()
    assert "the cells disagree" in text and "--per-block 1" in text
    assert "average" in next(line for line in text.splitlines() if "p-value" in line)
