"""Joint tests, the tests of terms and of heterogeneity, and pooling over imputations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import fit, panel, refusal

import ddimm_spark as ddimm


def test_hotellings_reference_from_refits():
    data = panel(14, 8, "gamma").assign(g=lambda d: "g" + (d.t % 4).astype(str))
    result, x = fit(data, "y ~ g"), pd.get_dummies(data.g).to_numpy(float, copy=True)
    x[:, 0] = 1

    def estimate(kept):
        return np.linalg.lstsq(x[kept], data.y[kept])[0][1:]

    theta = estimate(data.id > 0)
    e = np.sqrt(13 / 14) * np.array([theta - estimate(data.id != one) for one in range(1, 15)])
    inverse = np.linalg.inv(e.T @ e)
    wald, nu = theta @ inverse @ theta, min(3 * 5 / np.sum(np.sum(e @ inverse * e, axis=1) ** 2), 13)
    test = result.term_tests().loc["g"]
    assert test.statistic == pytest.approx(wald)
    assert test.p_value == pytest.approx(stats.f.sf(wald * (nu - 2) / (3 * nu), 3, nu - 2))
    assert result.wald_test("g[T.g1]").p_value == pytest.approx(result.pvalues["g[T.g1]"])


def test_a_survey_has_its_own_degrees_of_freedom_or_no_test(caplog):
    data = panel(240, 6).assign(psu=lambda d: d.id % 6, g=lambda d: (d.id // 6 + d.t) % 8)
    result = fit(data, "y ~ arm + C(g)", psu="psu")
    tests = result.term_tests()
    assert tests.p_value["arm"] == pytest.approx(stats.f.sf(tests.statistic["arm"] * 4 / 10, 2, 4))
    assert np.isnan(tests.p_value["C(g)"]) and tests.df["C(g)"] == 7
    assert "no test of C(g)" in caplog.text


@pytest.mark.parametrize(
    "formula", ["y ~ {arm} * {period}", "y ~ {arm} * {period} * {cohort} + x1", "y ~ poly(x1, 2) * {arm} + {period}"]
)
def test_terms_are_tested_as_under_sum_coding(formula):
    data, names = panel(300, 6, keep=0.7).eval("y = y + (arm == 'low') * (t + x1)"), ("arm", "period", "cohort")
    ours = fit(data, formula.format(**{name: f"C({name})" for name in names}))
    summed = fit(data, formula.format(**{name: f"C({name}, contr.sum)" for name in names}))
    tests = ours.term_tests().drop("Intercept")
    for (term, row), theirs in zip(tests.iterrows(), summed.term_tests().index[1:], strict=True):
        chosen = [
            name.count(":") == term.count(":") and all(part in name for part in theirs.split(":"))
            for name in summed.params.index
        ]
        expected = summed.wald_test(np.eye(len(chosen))[chosen])
        assert (row.statistic, row.p_value) == pytest.approx((expected.statistic, expected.p_value), rel=1e-6)
    assert "C(" in tests.averaged_over.iloc[0]


def test_the_table_and_the_report_say_what_was_averaged_over(tmp_path):
    result = fit(panel(), "y ~ arm * C(period)")
    assert result.term_tests().averaged_over.tolist() == ["", "C(period)", "arm", ""]
    result.report(tmp_path / "a.html", residuals=False)
    assert "arm, averaged over C(period)" in (tmp_path / "a.html").read_text()
    assert list(fit(panel(), "y ~ arm + x1").term_tests()) == ["statistic", "df", "p_value"]


def test_heterogeneity_keeps_a_rare_covariate_free_in_each_block():
    rng, n, m = np.random.default_rng(0), 400, 20
    site = np.arange(n) < 60
    x = np.column_stack([rng.random(n) < np.where(site, 0.9, 0.3), site, np.ones(n)]).astype(float)
    y = rng.normal(size=(n, 1)) + rng.normal(size=(n, m)) + np.outer(site, rng.normal(0, 2, m))
    data = pd.DataFrame({"id": range(n), "x": x[:, 0], "site": x[:, 1], "y": list(y)})
    result = fit(data, "y ~ x + site", time="region", blocks="region", per_block="1", small_sample=False, refine=0)
    gain = np.linalg.pinv(x)
    e, contrasts = gain[0, :, None] * (y - x @ gain @ y), np.diff(np.eye(m), axis=0)
    differences = contrasts @ (gain @ y)[0]
    row = result.heterogeneity().loc["coefficient", "x"]
    assert result.to_dict()["added_up"] == ["site"] and row.df == m - 1
    assert row.statistic == pytest.approx(differences @ np.linalg.solve(contrasts @ e.T @ e @ contrasts.T, differences))


def test_with_more_blocks_than_subjects_their_names_do_not_matter():
    data = panel(40, 60, keep=0.15)
    names = np.random.default_rng(0).permutation(61)
    fits = [fit(one, "y ~ x1", blocks="t") for one in (data, data.assign(t=names[data.t]))]
    for one in fits:
        np.testing.assert_allclose(one.table(), fit(data, "y ~ x1").table(), rtol=1e-6)
        assert one.to_dict()["combine"] == "average" and "too few to weight" in one.warnings[0]


def imputations(formula="y ~ x1 + arm", count=5, **options):
    data, rng = panel(60, 4, "binomial"), np.random.default_rng(2)
    filled = [data.assign(x1=data.x1.where(data.t > 1, rng.normal(size=len(data)))) for _ in range(count)]
    return [fit(one, formula, family="binomial", **options) for one in filled]


def test_pooling_has_barnard_and_rubins_degrees_of_freedom_in_any_contrast():
    fits = imputations()
    for hypothesis in ("x1", "x1 - arm[T.low]"):
        each = [one.contrast(hypothesis) for one in fits]
        within, complete = np.mean([one.bse**2 for one in each]), np.mean([one.df for one in each])
        between = 1.2 * np.var([one.params for one in each], ddof=1)
        share = between / (within + between)
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        found = ddimm.pool(*fits).contrast(hypothesis)
        assert found.bse.item() ** 2 == pytest.approx(within + between)
        assert found.df.item() == pytest.approx(1 / (share**2 / 4 + 1 / observed))
        assert ddimm.pool(*fits).wald_test(hypothesis).p_value == pytest.approx(found.pvalues.item())


def test_a_pooled_joint_test_is_li_raghunathan_and_rubins():
    fits, chosen = imputations(small_sample=False), ["x1", "arm[T.low]"]
    estimates, within = (
        np.array([one.params[chosen] for one in fits]),
        np.mean([one.cov_params().loc[chosen, chosen] for one in fits], axis=0),
    )
    r = 1.2 * np.trace(np.linalg.solve(within, np.cov(estimates.T))) / 2
    d1 = estimates.mean(axis=0) @ np.linalg.solve(within, estimates.mean(axis=0)) / (2 * (1 + r))
    expected = stats.f.sf(d1, 2, 4 + (8 - 4) * (1 + (1 - 2 / 8) / r) ** 2)
    assert ddimm.pool(fits).wald_test(chosen).p_value == pytest.approx(expected)


def test_margins_and_stored_runs_are_pooled(tmp_path):
    fits = imputations()
    ratios = [one.margins("arm", scale="ratio") for one in fits]
    np.testing.assert_allclose(ddimm.pool(ratios).params, stats.gmean([one.params for one in ratios]))
    for at in (0, 1):
        fit(panel(seed=at), out=tmp_path / f"{at}")
    assert ddimm.pool(tmp_path / "0", tmp_path / "1").params.index.tolist() == ["Intercept", "x1", "x2"]


@pytest.mark.parametrize(
    "other, words",
    [
        (lambda: [], ["two or more"]),
        (lambda: imputations("y ~ x1", 1), ["Fits 1 and 2", "formula"]),
        (lambda: imputations(count=1, link="probit"), ["--link"]),
        (lambda: imputations(count=1, subset="t > 1"), ["--subset"]),
        (lambda: [imputations(count=1)[0].means("arm")], ["only one of them has"]),
    ],
)
def test_pooling_refuses_other_models(other, words):
    with refusal(*words):
        ddimm.pool(*imputations(count=1), *other())


def test_pooling_refuses_knots_that_each_imputation_chose():
    with refusal("other knots", "like="):
        ddimm.pool(imputations("y ~ ns(x1, df=3)"))
