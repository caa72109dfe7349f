"""Influence, intraclass correlations, chosen sets of blocks, and the tests that every kind of result has."""

import numpy as np
import pandas as pd
import pytest
from support import command, fit, panel, refusal

import ddimm_spark as ddimm

DATA = panel(120, 6).assign(clinic=lambda d: "c" + (d.id % 15).astype(str))


def test_influence_is_what_leaving_a_subject_out_does(engine):
    whole = fit(DATA, engine=engine)
    top = whole.influence(3)
    changes = {one: whole.params - fit(DATA[DATA.id != one]).params for one in top.subject}
    np.testing.assert_allclose(top[whole.params.index], [change / whole.bse for change in changes.values()], rtol=1e-6)
    cooks = [change @ np.linalg.solve(whole.cov_params(), change) / 3 for change in changes.values()]
    np.testing.assert_allclose(top.distance, cooks, rtol=1e-6)


def test_influence_of_clusters_and_of_a_stored_run(tmp_path):
    whole = fit(DATA, cluster="clinic", small_sample=False)
    top = whole.influence()
    assert len(top) == 15 and top.distance.is_monotonic_decreasing
    without = fit(DATA[DATA.clinic != top.subject[0]])
    assert top.x1[0] == pytest.approx((whole.params - without.params).x1 / whole.bse.x1)
    stored = fit(DATA.assign(id="person " + DATA.id.astype(str)), blocks=2, groups=2, out=tmp_path / "run")
    pd.testing.assert_frame_equal(ddimm.load(stored.path).influence(5), stored.influence(500).head(5), rtol=1e-6)
    stored.report(tmp_path / "report.html")
    assert "person " not in stored.to_json() + (tmp_path / "report.html").read_text()


def correlations(residuals):
    """By the definition, over all pairs."""
    e, ids, clinics = residuals[["e", "id", "clinic"]].to_numpy().T
    same_id, same_clinic = np.equal.outer(ids, ids), np.equal.outer(clinics, clinics)
    products = np.outer(e, e) / np.mean(e * e)
    return np.array([products[same_id & ~np.eye(len(e), dtype=bool)].mean(), products[same_clinic & ~same_id].mean()])


@pytest.mark.parametrize("options", [{}, {"blocks": 2, "groups": 2, "combine": "average"}])
def test_icc_and_its_jackknife(options, engine):
    data = panel(90, 4, "binomial", keep=0.8).assign(clinic=lambda d: d.id % 15)
    result = fit(data, family="binomial", cluster="clinic", small_sample=False, **options)
    residuals = data.assign(e=result.residuals().pearson)
    deleted = np.array([correlations(residuals[residuals.clinic != k]) for k in range(15)])
    icc = result.icc(engine=engine)
    np.testing.assert_allclose(icc.params, correlations(residuals), rtol=1e-6)
    np.testing.assert_allclose(icc.bse, np.sqrt(14 / 15 * ((deleted - icc.params.to_numpy()) ** 2).sum(0)), rtol=1e-6)


def test_the_correction_takes_away_the_bias_of_few_clusters():
    rng, ids = np.random.default_rng(0), np.repeat(range(10), 10)
    estimates = []
    for _ in range(60):
        data = pd.DataFrame({"id": ids, "arm": ids % 2, "y": 0.3 * rng.normal(size=10)[ids] + rng.normal(size=100)})
        estimates.append([fit(data, "y ~ arm", time=None, small_sample=on).icc().params.item() for on in (False, True)])
    plain, corrected = np.mean(estimates, axis=0)
    assert abs(corrected - 0.09 / 1.09) < abs(plain - 0.09 / 1.09) and corrected - plain > 0.02


def test_icc_needs_pairs():
    with refusal("two responses"):
        fit(DATA[DATA.t == 1]).icc()


def test_sets_are_chosen_by_bic(caplog):
    data = panel(800, 12)
    result = fit(data.assign(y=data.y + 0.4 * data.x1 * data.t.isin([3, 4, 9, 10])), blocks=6)
    chosen = result.partition("auto")
    assert list(chosen.sets.values()) == [[result.blocks[at] for at in some] for some in ([0, 2, 3, 5], [1, 4])]
    assert chosen.bic == pytest.approx(result.partition({"a": [1, 3, 4, 6], "b": [2, 5]}).bic)
    assert "do not allow for that choice" in caplog.text and "do not allow" in " ".join(chosen.summary().split())


def test_all_of_a_categorys_curves_are_tested_at_once():
    data = panel(400, 8)
    data["y"] += 0.3 * (data.arm == "low")
    result, other = (
        fit(data, "y ~ x1", curves=f"1 + {arm}", curve_df=4) for arm in ("arm", "relevel(arm, ref='none')")
    )
    written_out = fit(data, "y ~ x1 + arm * (t + I(t**2) + I(t**3))")  # four cubic splines span the cubics
    names = [name for name in written_out.params.index if "arm" in name]
    assert result.term_tests().loc["arm"].statistic == pytest.approx(written_out.wald_test(names).statistic)
    of_time = written_out.wald_test([name for name in names if ":" in name])
    assert result.curve_tests().p_value["arm", "constant"] == pytest.approx(of_time.p_value, rel=1e-4)
    np.testing.assert_allclose(other.curve_tests("arm"), result.curve_tests().loc[["arm"]], rtol=1e-5)


@pytest.mark.parametrize("spline", ["poly(x1, 3)", "poly(x1, 3, raw=True)", "bs(x1, df=3)"])
def test_a_cubic_is_a_line_where_its_higher_powers_are_zero(spline):
    powers = fit(DATA, "y ~ C(cohort) * (x1 + I(x1**2) + I(x1**3))")
    expected = powers.wald_test([name for name in powers.params.index if "**" in name])
    (test,) = fit(DATA, f"y ~ C(cohort) * {spline}").linearity_tests().itertuples()
    assert (test.statistic, test.df) == (pytest.approx(expected.statistic), 4)


def test_a_natural_spline_is_a_line_in_what_it_is_of():
    data = DATA.assign(dose=np.exp(DATA.x1))
    tests = [fit(data, f"y ~ ns({of}, df=4)").linearity_tests().iloc[0] for of in ("log(dose)", "dose")]
    assert tests[0].df == 3 and tests[0].p_value > 0.05 > tests[1].p_value


def test_margins_and_means_have_tests_and_summaries():
    result = fit(DATA, "y ~ arm + x1")
    for estimates in (result.means("arm"), result.margins("arm")):
        np.testing.assert_allclose(estimates.term_tests().loc["arm"], result.term_tests().loc["arm"])
        assert "y ~ arm + x1" in estimates.summary() and "subjects 120" in estimates.summary()
    assert list(result.contrast({"low against none": "arm[T.low] - arm[T.none]"}).params.index) == ["low against none"]
    assert list(result.contrast([[0, 1, 1, 0]], names="both").params.index) == ["both"]


def test_a_variable_alone_stands_for_all_its_values():
    result = fit(DATA, "y ~ arm * t + ns(x1, df=3)")
    pd.testing.assert_frame_equal(
        result.means("arm", at="t").table(), result.means("arm", at={"t": range(1, 7)}).table()
    )
    doses = result.margins("x1", at="x1", reference=0).table()
    assert 10 < len(doses) < 30 and DATA.x1.min() <= doses.level.min() < doses.level.max() <= DATA.x1.max()
    means = result.means("x1", at={"x1": [0, 1]}).params
    assert doses.estimate["x1: 1 - 0"] == pytest.approx(means.iloc[1] - means.iloc[0])
    assert list(result.margins("arm", reference="none").table().level) == ["high", "low"]
    stored = fit(DATA, "y ~ arm * t + ns(x1, df=3)", margins="x1", at="x1", reference=0).to_dict()["margins"]
    np.testing.assert_allclose([row["estimate"] for row in stored], doses.estimate)


def test_a_difference_in_risk_is_not_exponentiated(caplog):
    margins = fit(panel(family="binomial"), "y ~ arm", family="binomial").margins("arm")
    pd.testing.assert_frame_equal(margins.table(exponentiate=True), margins.table())
    assert "not exponentiated" in caplog.text and "exp(" not in margins.summary(exponentiate=True)


def imputations(formula, **options):
    rng = np.random.default_rng(0)
    data = DATA.assign(grade=np.digitize(DATA.y, [0, 1]))
    each = [data.assign(imp=k, x1=data.x1.mask(data.t == 1, rng.normal(size=len(data)))) for k in range(3)]
    return [fit(pd.concat(each), formula, subset=f"imp == {k}", **options) for k in range(3)]


def test_pooled_fits_keep_their_thresholds_and_terms_and_are_stored(tmp_path):
    fits = imputations("grade ~ arm * x1", family="ordinal")
    pooled = ddimm.pool(fits, out=tmp_path / "pooled")
    np.testing.assert_allclose(pooled.thresholds.params, np.mean([one.thresholds.params for one in fits], axis=0))
    assert pooled.term_tests().df.tolist() == [2, 1, 2] and not pooled.warnings
    loaded = ddimm.load(tmp_path / "pooled")
    assert loaded.summary() == pooled.summary() and loaded.to_dict() == pooled.to_dict()
    pd.testing.assert_frame_equal(loaded.term_tests(), pooled.term_tests())
    assert ddimm.compare({"a": tmp_path / "pooled"}, show="p") == ddimm.compare({"a": pooled}, show="p")


def test_pooled_margins_are_stored_and_drawn(tmp_path):
    pooled = ddimm.pool([one.means("arm", at="t") for one in imputations("y ~ arm * t + x1")], out=tmp_path / "means")
    loaded = ddimm.load(pooled.path)
    pd.testing.assert_frame_equal(loaded.table(), pooled.table())
    assert len(loaded.plot().axes[0].lines) == 3


def test_what_is_not_an_imputation_is_refused_or_warned_of():
    one = fit(DATA, "y ~ arm")
    assert "Fits 1 and 2 are identical" in ddimm.pool(one, one).warnings[0]
    with refusal("formula"):
        ddimm.pool(one, fit(DATA, "x1 ~ arm"))
    with refusal("formula"):
        ddimm.pool(one.margins("arm"), fit(DATA, "y ~ arm + x1").margins("arm"))
    with refusal("--subset"):
        ddimm.pool([fit(DATA, "y ~ arm", subset=f"t > {k}") for k in (1, 2)])


def test_plausible_values_from_the_shell(tmp_path):
    data = DATA.assign(pv1=DATA.y + DATA.o, pv2=DATA.y - DATA.w)
    fits = [fit(data, f"pv{k} ~ x1", out=tmp_path / f"pv{k}") for k in (1, 2)]
    done = command("pool", tmp_path / "pv1", tmp_path / "pv2")
    assert done.stdout.strip() == ddimm.pool(fits).summary() and "imputations 2" in done.stdout


def test_influence_leaves_out_the_levels_without_events_as_the_fit_did():
    counts = panel(60, 5, "poisson").assign(y=lambda d: d.y * (d.t != 2))
    whole, without = (fit(data, "y ~ x1 | id + t", family="poisson") for data in (counts, counts[counts.t != 2]))
    pd.testing.assert_frame_equal(whole.influence(3), without.influence(3), rtol=1e-6)


def test_other_data_with_a_new_block_are_refused_by_its_value():
    result = fit(DATA, blocks="t")
    for question in (result.icc, result.residual_summary):
        with refusal("t has the value 7", "fit's blocks"):
            question(DATA.assign(t=DATA.t + 1))


def test_a_result_whose_folder_was_written_again_refuses_to_use_it(tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet")
    first = fit(tmp_path / "a.parquet", out=tmp_path / "run")
    fit(DATA[DATA.id > 20], out=tmp_path / "run")
    with refusal("changed"):
        first.influence()
    with refusal("holds another run"):
        ddimm.combine(first)


def test_a_pool_has_its_fits_warnings_and_refuses_margins_of_other_designs():
    imputed = [DATA.assign(y=DATA.y + 3 * (DATA.t > 3) + shift * DATA.x1) for shift in (0, 0.01)]
    (warning,) = ddimm.pool([fit(one, blocks=2) for one in imputed]).warnings
    assert "fit test rejects" in warning
    assert "no row for Intercept" in ddimm.pool([fit(one, blocks=2, per_block="1") for one in imputed]).summary()
    with refusal("the cluster"):
        ddimm.pool(fit(imputed[0]).margins("x1"), fit(imputed[1], cluster="clinic").margins("x1"))


def test_the_rest_of_the_blocks_have_the_terms_of_the_fit():
    result = fit(DATA, "y ~ arm + x1", blocks=3)
    assert list(result.leave_out(1).term_tests().df) == list(result.term_tests().df)
    with refusal("another partition"):
        result.partition().test_against(result)


@pytest.mark.parametrize("hypothesis", [None, 1, [[1, 0, 0], [1]], [[np.nan, 0, 1]]])
def test_what_is_no_contrast_is_refused(hypothesis):
    with refusal("A contrast is"):
        fit(DATA).contrast(hypothesis)


def test_a_report_refuses_a_mistyped_option(tmp_path):
    with refusal("no option 'residual'"):
        fit(DATA).report(tmp_path / "a.html", residual=False)
