"""Degrees of freedom where few subjects decide an estimate, against dense calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import assert_same, fit, panel

import ddimm_spark as ddimm


def dense_df(x, y, ids, contrasts):
    """The rule for least squares, with every matrix written out."""
    inverse, q = np.linalg.inv(x.T @ x), len(contrasts)
    theta = inverse @ x.T @ y
    influences, shares = [], []
    for rows in (ids == one for one in np.unique(ids)):
        influences.append(contrasts @ (theta - np.linalg.lstsq(x[~rows], y[~rows])[0]))
        shares.append(contrasts @ inverse @ x[rows].T @ x[rows] @ inverse @ contrasts.T)
    e = np.array(influences)
    fourth_powers = np.sum(np.vecdot(e @ np.linalg.inv(e.T @ e), e) ** 2)
    shares = np.array(shares) @ np.linalg.inv(sum(shares))
    traces, squares = np.einsum("nii->n", shares), np.einsum("nij,nji->n", shares, shares)
    of_shares = np.nansum((squares + traces**2) / (1 - squares / traces))
    if q == 1:
        of_shares = min(of_shares, 2)
    df = min(len(e) - 1, q * (q + 2) / fourth_powers, q * (q + 1) / of_shares)
    return df if df >= q else np.nan


@pytest.mark.parametrize("treated", [3, 9, 30])
def test_coefficients_contrasts_and_tests_follow_the_rule(treated):
    data = panel(treated + 40, 3, keep=0.9).assign(drug=lambda d: 1.0 * (d.id <= treated))
    x = np.column_stack([np.ones(len(data)), data.drug, data.x1, data.drug * data.x1])
    result, rule = fit(data, "y ~ drug * x1"), lambda rows: dense_df(x, data.y.to_numpy(), data.id.to_numpy(), rows)
    assert np.allclose(result.df, [rule(row[None]) for row in np.eye(4)])
    assert result.contrast("x1 + drug:x1").df.item() == pytest.approx(rule(np.array([[0, 0, 1.0, 1]])), nan_ok=True)
    test, df = result.wald_test("drug = 0, drug:x1 = 0"), rule(np.eye(4)[[1, 3]])
    expected = stats.f.sf(test.statistic * (df - 1) / (2 * df), 2, df - 1)
    assert test.p_value == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("n", [60, 2500])
@pytest.mark.parametrize("small_sample", [True, False])
def test_a_level_of_one_subject_has_no_error_and_is_named(n, small_sample):
    data = panel(n, 3).assign(kind=lambda d: np.where(d.id == 17, "odd", "common"))
    result = fit(data, "y ~ x1 + kind", small_sample=small_sample)
    assert np.isfinite(result.params).all()
    assert result.bse.isna().to_dict() == {"Intercept": False, "x1": False, "kind[T.odd]": True}
    assert "kind[T.odd]: it rests on subject 17" in " ".join(result.warnings)


def test_two_levels_of_one_subject_each_cannot_be_compared(caplog):
    """Each has only half of the difference, but neither has a residual."""
    data = panel(60, 3).assign(kind=lambda d: d.id.map({1: "p", 2: "q"}).fillna("common"))
    result = fit(data, "y ~ x1 + kind")
    caplog.clear()
    assert result.contrast("kind[T.p] - kind[T.q]").pvalues.isna().all()
    assert "No standard error" in caplog.text
    assert result.margins("x1").bse.notna().all()


def test_events_of_one_subject_give_no_error():
    data = panel(80, 4, "poisson").assign(site=lambda d: np.where(d.id <= 30, "quiet", "busy"))
    data.loc[(data.site == "quiet") & (data.id != 5), "y"] = 0
    data.loc[data.id == 5, "y"] = 2
    result = fit(data, "y ~ site", family="poisson")
    assert np.isnan(result.bse["site[T.quiet]"]) and "the events of subject 5" in " ".join(result.warnings)


def with_two_large_counts(n):
    """Each of the two has more events along x than the model expects of everyone, but only half of those that occur."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": range(n), "t": 1, "x": rng.uniform(-1, 1, n), "y": rng.poisson(0.1, n)})
    data.loc[:1, ["x", "y"]] = [[4, n // 150], [-4, n // 150]]
    return data


@pytest.mark.parametrize("n", [300, 3000])
def test_more_events_than_expected_leave_a_slope_its_error(n):
    assert fit(with_two_large_counts(n), "y ~ x", family="poisson").bse.notna().all()


def test_the_events_row_follows_the_effective_number_of_subjects():
    data = with_two_large_counts(300)
    result = fit(data, "y ~ x", family="poisson")
    x = np.column_stack([np.ones(len(data)), data.x])
    effects = x @ np.linalg.inv(x.T * np.exp(x @ result.params.to_numpy()) @ x)[1]
    events = data.y * effects**2
    assert result.df["x"] == pytest.approx(3 * (events.sum() ** 2 / np.sum(events**2) - 1))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_map_has_the_degrees_of_freedom_of_a_fit(family):
    data = panel(70, 2, family).assign(drug=lambda d: 1.0 * (d.id <= 9))
    wide = data.assign(y=[[value, value] for value in data.y])
    table = ddimm.fit_map("y ~ drug + x1", wide, subject="id", family=family, draws=19, progress=False).table()
    expected = fit(data, "y ~ drug + x1", family=family)
    assert np.allclose(table.groupby("name").p_value.first()[expected.params.index], expected.pvalues)


def test_a_stored_run_keeps_what_the_rule_needs(tmp_path):
    data = panel(50, 4, "binomial").assign(drug=lambda d: 1.0 * (d.id <= 6))
    result = fit(data, "y ~ drug * x1", family="binomial", out=tmp_path / "run")
    for other in (ddimm.load(tmp_path / "run"), ddimm.combine(tmp_path / "run")):
        assert np.allclose(other.contrast("x1 + drug:x1").df, result.contrast("x1 + drug:x1").df)


def test_a_long_panel_has_the_exact_jackknife_in_any_order():
    data = panel(60, 45, keep=0.9)
    x = np.column_stack([data.x1, pd.get_dummies(data.t, drop_first=True)]).astype(float)
    within = pd.DataFrame(np.column_stack([x, data.y]))
    within = (within - within.groupby(data.id).transform("mean")).to_numpy()

    def slope(rows):
        return np.linalg.lstsq(within[rows, :-1], within[rows, -1])[0][0]

    moves = np.array([slope(data.id != one) for one in range(1, 61)]) - slope(data.id > 0)
    for rows in (data, data.sample(frac=1, random_state=0)):
        assert fit(rows, "y ~ x1 | id + t").bse["x1"] == pytest.approx(np.sqrt(59 / 60 * moves @ moves), rel=1e-9)


def test_matched_pairs_are_told_to_cluster():
    data = panel(40, 4).assign(pair=lambda d: (d.id - 1) // 2)
    assert "--cluster" in " ".join(fit(data, "y ~ cohort + C(pair)").warnings)


def test_a_correlation_with_one_row_a_subject_is_warned_of():
    data = panel(200, 1).assign(clinic=lambda d: d.id % 20)
    assert "--subject clinic" in " ".join(fit(data, cluster="clinic", correlation="exchangeable").warnings)


def test_a_blocks_row_tests_it_against_the_mean_of_the_others():
    result = fit(panel(300, 9), "y ~ x1", blocks="period")
    against = [f"`1: {name}` - 0.5 * `2: {name}` - 0.5 * `3: {name}`" for name in ("Intercept", "x1")]
    expected = result.block_estimates().wald_test(against).p_value
    assert result.heterogeneity().p_value["block", "1"] == pytest.approx(expected)


def test_a_surveys_margins_do_not_fit_it_again(monkeypatch):
    data = panel(240, 2).assign(psu=lambda d: d.id % 24, stratum=lambda d: d.id % 6)
    result = fit(data, "y ~ x1 + arm", strata="stratum", psu="psu")
    monkeypatch.delattr("ddimm_spark.stages.rescoring.scores_again")
    assert result.means("arm").bse.notna().all() and result.margins("x1").bse.notna().all()


def test_one_subject_with_all_the_events_leaves_no_error_at_all():
    data = panel(200, 6).assign(y=lambda d: 1 * ((d.id == 3) & (d.t % 2 == 0)))
    result = fit(data, "y ~ x1", family="binomial")
    assert result.bse.isna().all() and "a single subject" in result.warnings[0]


def test_counts_that_are_nearly_all_one_keep_their_degrees_of_freedom():
    """Deaths with the logarithm of the time as offset, where few are censored."""
    data = panel(400, 1).assign(y=lambda d: 1 * (d.id > 2), time=np.random.default_rng(0).exponential(size=400))
    assert fit(data, "y ~ x1", family="poisson", offset="log(time)").df.min() > 30


@pytest.mark.parametrize("cut", [{"blocks": 3}, {"blocks": 2, "groups": 3}, {"blocks": 3, "cluster": "id"}])
@pytest.mark.parametrize("n_with_events", [1, 4])
def test_a_subject_with_events_in_several_blocks_counts_once(cut, n_with_events, tmp_path):
    data = panel(120, 6).assign(y=lambda d: (d.id <= n_with_events) & (d.t % 2 == 0))
    options = {"family": "binomial", "combine": "average"}
    fit(data, "y ~ x1", out=tmp_path / "run", **cut, **options)
    for result in (fit(data, "y ~ x1", **options), ddimm.load(tmp_path / "run"), ddimm.combine(tmp_path / "run")):
        assert result.bse.isna().all() if n_with_events == 1 else result.df.max() == n_with_events - 1


@pytest.mark.parametrize("n_misplaced", [0, 3])
@pytest.mark.parametrize("blocks", ["auto", 2])
def test_groups_that_part_cases_from_controls_keep_the_degrees_of_freedom(n_misplaced, blocks, engine):
    data = panel(200, 2).assign(y=lambda d: d.id % 2, site=lambda d: (d.id % 2 == 0) != (d.id <= n_misplaced))
    whole, parted = (
        fit(data, "y ~ x1", family="binomial", blocks=blocks, groups=groups, engine=engine) for groups in (1, "site")
    )
    assert_same(whole, parted, 0.01)
    np.testing.assert_allclose(parted.df, whole.df, rtol=0.01)
    assert whole.df.max() == 99


def test_groups_that_lack_some_ordered_categories_keep_the_weights_on_blocks():
    data = panel(400, 6).assign(y=lambda d: np.digitize(d.y + 4 * (d.id % 2), d.y.mean() + np.array([0, 2, 4])))
    data["site"] = data.groupby("id").y.transform("max") == 3
    whole, parted = (fit(data, "y ~ x1", family="ordinal", blocks=2, groups=groups) for groups in (1, "site"))
    assert_same(whole, parted, 0.01)


def logistic_scores(cell, params):
    return cell.sum_by_subject(cell.X * (cell.y - special.expit(cell.X @ params))[:, None])


@pytest.mark.parametrize(
    "model", [{"model": "qif", "family": "binomial", "correlation": "ar1"}, {"model": ddimm.Custom(logistic_scores)}]
)
def test_rare_non_events_count_as_rare_events_do_in_every_method(model):
    rare = panel(120, 5).assign(y=lambda d: 1 * ((d.id <= 3) & (d.t <= 3)))
    of_events, of_others = (fit(data, "y ~ x1", **model) for data in (rare, rare.assign(y=1 - rare.y)))
    np.testing.assert_allclose(of_others.df, of_events.df, rtol=1e-4)
    assert of_others.df.max() <= 2
