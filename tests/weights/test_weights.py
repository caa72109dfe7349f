"""--propensity and --dropout, against stacked equations that are written out."""

import numpy as np
import pandas as pd
import pytest
import stacked
from scipy import special
from support import assert_same, figures, fit, refusal, write

import ddimm_spark as ddimm

DATA = stacked.followed()
PROPENSITY, DROPOUT = "drug ~ frailty + sex", "y + C(t)"
TREATMENT = {"propensity": PROPENSITY}
BOTH = {"propensity": PROPENSITY, "dropout": DROPOUT}
TERMS = "drug * t + x"


def by_hand(data, outcome="y", inverse=lambda eta: eta, **options):
    weights, X = stacked.Weights(data, **options), stacked.columns(TERMS, data)
    p = X.shape[1]

    def scores(at):
        errors = weights(at[p:]) * (data[outcome].to_numpy() - inverse(X @ at[:p]))
        return np.hstack([weights.totals(X * errors[:, None]), weights.scores(at[p:])])

    return stacked.solved(scores, p + weights.size)


def all_of(result):
    parts = filter(None, [result, result.propensity_model, result.dropout_model])
    return pd.concat([figures(part) for part in parts])


@pytest.mark.parametrize(
    "options",
    [
        TREATMENT,
        TREATMENT | {"estimand": "att"},
        TREATMENT | {"estimand": "overlap"},
        TREATMENT | {"max_weight": 3},
        {"dropout": DROPOUT},
        BOTH,
        BOTH | {"max_weight": 4},
    ],
)
def test_estimates_and_both_kinds_of_error(options):
    root, plain, jackknife = by_hand(DATA, **options)
    shuffled = DATA.sample(frac=1, random_state=0)
    for small_sample, errors in ((False, plain), (True, jackknife)):
        table = all_of(fit(shuffled, f"y ~ {TERMS}", small_sample=small_sample, **options))
        np.testing.assert_allclose(table.estimate, root, atol=1e-7)
        np.testing.assert_allclose(table.std_error, errors, rtol=1e-5)


@pytest.mark.parametrize("family, outcome, inverse", [("binomial", "b", special.expit), ("poisson", "count", np.exp)])
def test_other_families_in_clusters_and_a_subset(family, outcome, inverse):
    chosen = DATA.query("frailty < 3 and t < 4").reset_index(drop=True)
    root, _, jackknife = by_hand(chosen, outcome, inverse, unit="clinic", **BOTH)
    result = fit(DATA, f"{outcome} ~ {TERMS}", family=family, cluster="clinic", subset="frailty < 3 & t < 4", **BOTH)
    np.testing.assert_allclose(all_of(result).estimate, root, atol=1e-7)
    np.testing.assert_allclose(all_of(result).std_error, jackknife, rtol=1e-5)


def test_under_a_surveys_weights():
    data = DATA.assign(sampling=1.0 + DATA.id % 3)
    root, plain, _ = by_hand(data, **BOTH)
    table = all_of(fit(data, f"y ~ {TERMS}", sampling_weights="sampling", **BOTH))
    np.testing.assert_allclose(table.estimate, root, atol=1e-7)
    np.testing.assert_allclose(table.std_error, plain * np.sqrt(300 / 299), rtol=1e-5)


def known_weights(result, data, **options):
    gamma = pd.concat([one.params for one in filter(None, [result.propensity_model, result.dropout_model])])
    return data.assign(known=stacked.Weights(data, **options)(gamma.to_numpy()))


@pytest.mark.parametrize(
    "formula, options, weights",
    [
        ("y ~ drug + x", {"correlation": "exchangeable"}, TREATMENT),
        ("b ~ drug + x", {"correlation": "ar1", "family": "binomial"}, TREATMENT),
        ("y ~ drug + x", {"correlation": "unstructured"}, TREATMENT),
        ("count ~ drug + x", {"family": "negative-binomial"}, BOTH),
        ("I(exp(y)) ~ drug + x", {"family": "gamma", "link": "log"}, BOTH),
        ("I(b + (y > 1.5)) ~ drug + x", {"family": "ordinal"}, BOTH),
        ("y ~ drug + x", {"curves": "1 + drug", "curve_df": 4}, BOTH),
    ],
)
def test_any_gee_has_the_estimate_of_its_weights_taken_as_known(formula, options, weights):
    result = fit(DATA, formula, **options, **weights)
    known = fit(known_weights(result, DATA, **weights), formula, sampling_weights="known", **options)
    np.testing.assert_allclose(result.params, known.params, atol=1e-6)
    if result.thresholds:
        np.testing.assert_allclose(result.thresholds.params, known.thresholds.params, atol=1e-6)
    if "curves" in options:
        np.testing.assert_allclose(
            result.mean_curves("drug").estimate, known.mean_curves("drug", at={"drug": [0, 1]}).estimate, atol=1e-6
        )
    np.testing.assert_allclose(result.means("drug").params, known.means("drug", at={"drug": [0, 1]}).params, atol=1e-6)
    assert "effective sample size" in result.summary()


def test_an_ordinal_outcome_with_two_levels_is_logistic():
    ordinal, logistic = (fit(DATA, f"b ~ {TERMS}", family=name, **BOTH) for name in ("ordinal", "binomial"))
    pd.testing.assert_frame_equal(ordinal.table().iloc[:, :2], logistic.table().iloc[1:, :2], rtol=1e-5)


def test_a_working_correlation_has_the_stacks_errors():
    weights, X, rho = stacked.Weights(DATA, PROPENSITY), stacked.columns(TERMS, DATA), 0.4
    sizes = DATA.groupby("id").t.transform("size")

    def scores(at):
        errors = DATA.y - X @ at[:5]
        errors -= errors.groupby(DATA.id).transform("sum") * rho / (1 + (sizes - 1) * rho)
        return np.hstack([weights.totals(X * (weights(at[5:]) * errors.to_numpy())[:, None]), weights.scores(at[5:])])

    root, _, jackknife = stacked.solved(scores, 8)
    table = all_of(fit(DATA, f"y ~ {TERMS}", correlation="exchangeable", rho=rho, **TREATMENT))
    np.testing.assert_allclose(table[["estimate", "std_error"]].T, [root, jackknife], rtol=1e-5)


@pytest.mark.parametrize("options", [TREATMENT | {"estimand": "att"}, BOTH | {"max_weight": 5}])
def test_a_populations_means_allow_for_the_weights(options, tmp_path):
    terms, weights = "drug * frailty + t", stacked.Weights(DATA, **options)
    X, *arms = (stacked.columns(terms, one) for one in (DATA, DATA.assign(drug=0), DATA.assign(drug=1)))

    def scores(at):
        means = special.expit(np.column_stack([arm @ at[2:7] for arm in arms]))
        own = np.hstack([means - at[:2], X * (DATA.b.to_numpy() - special.expit(X @ at[2:7]))[:, None]])
        return np.hstack([weights.totals(weights(at[7:])[:, None] * own), weights.scores(at[7:])])

    root, plain, _ = stacked.solved(scores, 7 + weights.size)
    result = fit(DATA, f"b ~ {terms}", family="binomial", small_sample=False, out=tmp_path / "run", **options)
    for one, data in ((result, None), (ddimm.load(result.path), DATA)):
        means = one.means("drug", population=True, data=data)
        np.testing.assert_allclose([means.params, means.bse], [root[:2], plain[:2]], rtol=1e-5)
    np.testing.assert_allclose(result.means("drug").params, root[:2], rtol=1e-6)
    standardised = result.means("drug", data=DATA[["frailty", "t", "drug"]])
    np.testing.assert_allclose(standardised.params, [special.expit(arm @ root[2:7]).mean() for arm in arms])


def test_means_by_a_column_with_gaps_keep_the_weights():
    data = DATA.assign(ward=DATA.sex.mask(DATA.t == 1))
    result = fit(data, "y ~ drug + x", **BOTH)
    rows = known_weights(result, data, **BOTH).dropna()
    of_x = [np.average(one.x, weights=one.known) for _, one in rows.groupby("ward")]
    untreated = result.params["Intercept"] + result.params["x"] * np.array(of_x)
    np.testing.assert_allclose(result.means("drug", by="ward").params[::2], untreated)


def test_engines_and_layouts_change_nothing(engine, tmp_path):
    options = {"margins": "drug", "population": True, **BOTH}
    whole = fit(DATA, f"y ~ {TERMS}", **options)
    by_visit = write(DATA.sort_values("t"), tmp_path, files=4)
    other = fit(by_visit, f"y ~ {TERMS}", engine=engine, memory="500KB", **options)
    assert_same(other, whole, 1e-5)
    pd.testing.assert_frame_equal(*(one.margins("drug", population=True).table() for one in (other, whole)), rtol=1e-5)
    pd.testing.assert_frame_equal(other.balance(), whole.balance(), atol=1e-8)


@pytest.mark.parametrize("factor", [1e-8, 1e9])
def test_units_and_a_named_cut_change_nothing(factor):
    whole = fit(DATA, f"y ~ {TERMS}", **BOTH)
    scaled = fit(DATA.assign(y=DATA.y * factor, frailty=DATA.frailty + 2000), f"y ~ {TERMS}", groups=3, **BOTH)
    np.testing.assert_allclose([scaled.params / factor, scaled.bse / factor], [whole.params, whole.bse], rtol=1e-5)
    np.testing.assert_allclose(scaled.df, whole.df, rtol=1e-4)


def test_balance_and_the_summary(tmp_path):
    result = fit(DATA, f"y ~ {TERMS}", out=tmp_path / "run", **TREATMENT)
    people = known_weights(result, DATA, **TREATMENT).drop_duplicates("id")
    control, treated = (people[people.drug == arm] for arm in (0, 1))
    spread = np.sqrt((control.frailty.var() + treated.frailty.var()) / 2)
    means = [[np.average(arm.frailty, weights=w) for w in (None, arm.known)] for arm in (control, treated)]
    np.testing.assert_allclose(result.balance().loc["frailty"], np.diff(means, axis=0)[0] / spread, rtol=1e-6)
    weights, w = result.to_dict()["estimated_weights"], people.known
    given = [weights[key] for key in ("min", "max", "mean", "effective_sample_size")]
    np.testing.assert_allclose(given, [w.min(), w.max(), w.mean(), w.sum() ** 2 / (w @ w)], rtol=1e-6)
    loaded = ddimm.load(result.path)
    assert loaded.summary() == result.summary() and loaded.to_dict() == result.to_dict()
    assert "still differ" in result.warnings[0] and len(loaded.plot_balance().axes[0].get_yticklabels()) == 2
    result.report(tmp_path / "report.html")
    assert all(words in (tmp_path / "report.html").read_text() for words in ("Balance", "odds of being treated"))


def test_the_treated_are_those_who_are_not_the_reference():
    words = DATA.assign(drug=np.where(DATA.drug, "active", "placebo"))
    numbers = fit(DATA, "y ~ drug", estimand="att", **TREATMENT)
    assert_same(fit(words, "y ~ relevel(drug, ref='placebo')", estimand="att", **TREATMENT), numbers)
    assert "with drug = placebo" in fit(words, "y ~ drug", **TREATMENT).summary().split("Untreated")[0]


def test_responses_after_a_gap_are_left_out_and_counted():
    is_gap = (DATA.t == 1) & (DATA.id % 3 == 0)
    after = (DATA.t > 1) & (DATA.id % 3 == 0)
    result = fit(DATA.assign(y=DATA.y.mask(is_gap)), "y ~ drug", dropout=DROPOUT)
    assert_same(result, fit(DATA[~is_gap & ~after], "y ~ drug", dropout=DROPOUT))
    assert result.dropped.responses.tolist() == [is_gap.sum(), after.sum()]
    assert "follow a missed time" in result.warnings[0]


def test_visits_that_are_dates_or_ordered_words():
    numbers = fit(DATA, "y ~ drug", dropout=DROPOUT)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(DATA.t**2, unit="D")
    words = pd.Categorical.from_codes(DATA.t, ["start", "early", "middle", "late", "end"], ordered=True)
    for times in (days, words, DATA.t / 10):
        assert_same(fit(DATA.assign(t=times), "y ~ drug", dropout=DROPOUT), numbers, 1e-6)


def test_poor_overlap_is_warned_of():
    data = DATA.assign(marker=DATA.drug * 3.5 + DATA.own)
    assert "Poor overlap" in " ".join(fit(data, "y ~ drug", propensity="drug ~ marker").warnings)


@pytest.mark.parametrize(
    "change, options, words",
    [
        ({"drug": lambda d: d.drug.mask(d.index == 1, 1 - d.drug)}, TREATMENT, ["changes within subject 0"]),
        ({"drug": lambda d: d.id % 3}, TREATMENT, ["0, 1, 2", "takes two"]),
        ({"sex": lambda d: d.sex.mask((d.id < 40) & (d.drug == 1), "x")}, TREATMENT, ["in --propensity", "sex[T.x]"]),
        ({}, {"propensity": "drug ~ I(drug + frailty / 100)"}, ["separation in --propensity"]),
        ({"x": lambda d: d.id.eq(d.id.shift(-1)) & (d.x > 1)}, {"dropout": "x"}, ["separation in --dropout"]),
        ({}, {"dropout": "y", "subset": "t == 0"}, ["planned visits"]),
        ({}, {"dropout": "y", "correlation": "exchangeable"}, ["vary", "--correlation independence"]),
        ({}, {"dropout": "y", "time": None}, ["--time"]),
        ({"t": lambda d: d.t // 2}, {"dropout": "y"}, ["two responses at one time"]),
        ({}, {"propensity": "drug ~ x", "time": None}, ["x from a subject's first row", "--time"]),
        ({}, {"propensity": "frailty"}, ["one treatment"]),
        ({}, {"propensity": "drug ~ frialty"}, ["frailty"]),
        ({}, {"propensity": "factor(drug):sex ~ frailty"}, ["one treatment"]),
        ({}, {"propensity": "drug ~ ."}, ["dot", "Name the terms"]),
        ({}, {"estimand": "att"}, ["--propensity"]),
        ({}, {"max_weight": 5}, ["--propensity or --dropout"]),
        ({}, BOTH | {"model": "huber"}, ["--model gee"]),
        ({}, BOTH | {"blocks": 2}, ["--blocks"]),
        ({}, BOTH | {"aggregates": "site.json"}, ["--aggregates", "weight model"]),
        ({}, BOTH | {"replicate_weights": "r.*"}, ["--replicate-weights", "--psu"]),
    ],
)
def test_refused(change, options, words):
    with refusal(*words):
        fit(DATA.assign(**change), "y ~ drug", **options)


def test_nobody_drops_out():
    with refusal("leave out --dropout"):
        fit(DATA[DATA.groupby("id").t.transform("size") == 5], "y ~ drug", dropout="y")


def test_runs_with_weights_are_not_combined(tmp_path):
    runs = [fit(DATA[DATA.id % 2 == k], "y ~ drug", out=tmp_path / str(k), **TREATMENT) for k in (0, 1)]
    with refusal("cannot be combined", "together"):
        ddimm.combine(runs)


def test_a_treatment_that_is_true_or_false_keeps_those_names():
    data = DATA.assign(given=DATA.drug == DATA.drug.max())
    result = fit(data, "y ~ given + x", propensity="given ~ frailty")
    assert result.margins("given").params.index.tolist() == ["given: True - False"]
    assert "with given = True" in result.summary()


def test_other_data_have_the_visits_of_the_fit_and_another_fit_has_its_own(tmp_path):
    stored = tmp_path / "run"
    result = fit(DATA, "y ~ C(drug) + t", dropout="y", out=stored)
    baseline = DATA[DATA.t == 0]
    expected = [result.predict(baseline.assign(drug=drug))["mean"].mean() for drug in (0, 1)]
    skipping = DATA[DATA.t.isin([0, 2])]
    for data in (baseline, skipping):  # all that follows a missed visit is left out
        np.testing.assert_allclose(ddimm.load(stored).means("drug", data=data).params, expected)
    assert_same(fit(skipping, None, like=stored), fit(skipping, "y ~ C(drug) + t", dropout="y"), 1e-6)
