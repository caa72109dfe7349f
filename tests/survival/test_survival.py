"""Surv(...), against intervals that are written out."""

import io
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import stacked
from formulaic import model_matrix
from scipy import special
from support import assert_same, command, refusal, write

import ddimm_spark as ddimm

PEOPLE = stacked.cohort()
WEIGHTS = {"propensity": "drug ~ age + sex", "dropout": "drug + age"}


def fit(formula, data=PEOPLE, **options):
    return ddimm.fit(formula, data, subject="id", progress=False, **options)


@pytest.mark.parametrize(
    "terms, width, options",
    [
        ("drug * ns(t, df=3) + age + sex", 1, {}),
        ("C(t) + drug", 6, {"link": "cloglog"}),
        ("sex * bs(t, df=4) + I(age + t / 12) + I(age**2)", 0.3, {"cluster": "clinic"}),
        ("drug", 2, {"subset": "age > 55", "offset": "log(age)"}),
        ("drug:I(t > 10) + sex:C(t >= 4) + t", 2, {"sampling_weights": "age", "psu": "clinic"}),
    ],
)
def test_intervals_need_not_be_written_out(terms, width, options):
    result = fit(f"Surv(t, y) ~ {terms}", interval=width, **options)
    by_hand = fit(f"y ~ {terms}", stacked.written_out(PEOPLE, width), family="binomial", **options)
    assert_same(result, by_hand, 1e-6)
    np.testing.assert_allclose(result.df, by_hand.df, rtol=1e-5)


def spells():
    """Some enter late, and a marker changes at times that are off the grid."""
    rng = np.random.default_rng(1)
    rows = []
    for person in PEOPLE.itertuples():
        ends = np.sort([*rng.uniform(0, person.t, rng.integers(1, 5)), person.t])
        ends[0] *= rng.random() < 0.3
        rows += [(person.id, a, b, person.y * (b == person.t), person.drug, rng.normal()) for a, b in pairwise(ends)]
    return pd.DataFrame(rows, columns=["id", "start", "t", "y", "drug", "marker"])


def test_an_interval_takes_the_row_that_holds_at_its_start():
    data = spells()
    rows = data.merge(pd.Series(range(0, 24, 2), name="k"), "cross").query("start <= k < t")
    person = PEOPLE.set_index("id").loc[rows.id]
    rows = rows.assign(t=rows.k, y=person.y.to_numpy() * (person.t.to_numpy() <= rows.k + 2))
    result = fit("Surv(start, t, y) ~ drug + marker * ns(t, df=2)", data.sample(frac=1, random_state=0), interval=2)
    assert_same(result, fit("y ~ drug + marker * ns(t, df=2)", rows, family="binomial"), 1e-6)
    follow_up, lost = result.to_dict()["follow_up"], result.dropped.set_index("reason")
    assert follow_up["events"] == rows.y.sum() == PEOPLE.y.sum() - lost.responses.sum()
    assert result.n_subjects + lost.subjects.sum() == len(PEOPLE)
    with refusal("marker changes"):
        result.means("drug")


@pytest.mark.parametrize("link, options", [("logit", {}), ("cloglog", {}), ("logit", WEIGHTS | {"estimand": "att"})])
def test_risks_and_their_errors(link, options):
    terms, ends = "drug * t + I(age / 10)", [3, 12]
    rows = stacked.written_out(PEOPLE, 2)
    weights, spec = stacked.Weights(rows, ends=True, **options), model_matrix(terms, rows).model_spec
    X, grid = stacked.columns(spec, rows), stacked.written_out(PEOPLE.assign(t=24), 2)
    arms = [stacked.columns(spec, grid.assign(drug=arm)).reshape(len(PEOPLE), 12, 5) for arm in (0, 1)]
    hazard = special.expit if link == "logit" else lambda eta: -np.expm1(-np.exp(eta))

    def scores(at):
        theta, w, h = at[4:9], weights(at[9:]), hazard(X @ at[4:9])
        risks = np.column_stack([1 - np.prod(1 - hazard(arm[:, :end] @ theta), 1) for end in ends for arm in arms])
        errors = (rows.y.to_numpy() - h) * (1 if link == "logit" else np.exp(X @ theta) / h)
        of_risks = w[weights.is_first, None] * (risks - at[:4])
        return np.hstack([of_risks, weights.totals(X * (w * errors)[:, None]), weights.scores(at[9:])])

    result = fit(f"Surv(t, y) ~ {terms}", interval=2, link=link, small_sample=False, **options)
    models = filter(None, [result, result.propensity_model, result.dropout_model])
    start = np.concatenate([np.full(4, 0.3), *(model.params.round(2) for model in models)])
    root, plain, _ = stacked.solved(scores, len(start), start)
    risks = result.means("drug", at={"t": [5, 24]})
    np.testing.assert_allclose([*risks.params, *result.params], root[:9], rtol=1e-6)
    within = 1e-5 if link == "logit" else 0.02  # the cloglog's sensitivity is the expected one
    np.testing.assert_allclose([*risks.bse, *result.bse], plain[:9], rtol=within)
    np.testing.assert_allclose(result.margins("drug", at={"t": 24}, scale="ratio").params, root[3] / root[2], rtol=1e-6)


def test_a_level_for_each_interval_gives_the_life_table():
    people = PEOPLE.assign(t=np.ceil(PEOPLE.t / 4))
    risks = fit("Surv(t, y) ~ C(t)", people, interval=1).means("t")
    hazards = stacked.written_out(people).groupby("t").y.mean()
    np.testing.assert_allclose(risks.params, 1 - (1 - hazards).cumprod(), rtol=1e-7)


def test_the_whole_analysis_on_any_engine(engine, tmp_path):
    options = {"interval": 1, "margins": "drug", "at": "t=6,24", **WEIGHTS}
    formula = "Surv(t, y) ~ drug * ns(t, df=2)"
    (tmp_path / "data").mkdir()
    files = write(PEOPLE, tmp_path / "data", files=3)
    whole = fit(formula, **options)
    assert_same(fit(formula, files, engine=engine, memory="4MB", out=tmp_path / "run", **options), whole, 1e-5)
    loaded = ddimm.load(tmp_path / "run")
    for at in ([6, 24], [12]):  # stored, and not
        tables = (one.margins("drug", at={"t": at}).table() for one in (loaded, whole))
        pd.testing.assert_frame_equal(*tables, rtol=1e-5)
    assert f"{PEOPLE.y.sum()} events in a person-time of {PEOPLE.t.sum():,.0f}" in loaded.summary()
    loaded.report(tmp_path / "report.html")


def test_the_command(tmp_path):
    PEOPLE.assign(status=PEOPLE.y + 1).to_csv(tmp_path / "people.csv", index=False)
    words = ["--subject", "id", "--interval", "2", "--margins", "drug", "--at", "t=12,24", "--propensity", "drug~age"]
    done = command("fit", tmp_path / "people.csv", "--formula", "Surv(t, status == 2) ~ drug + t", *words)
    assert done.returncode == 0 and "drug: 1 - 0 | t = 24" in done.stdout and "Risks in the population" in done.stdout


def test_durations_count_in_the_intervals_unit():
    days = PEOPLE.assign(t=(PEOPLE.t * 30).round() + 1)
    plain = fit("Surv(t, y) ~ drug + t", days, interval=90)
    for interval in ("90d", pd.Timedelta(days=90)):
        result = fit("Surv(t, y) ~ drug + t", days.assign(t=pd.to_timedelta(days.t, unit="D")), interval=interval)
        assert_same(result, plain)
    risks = result.means("drug", at={"t": ["360d", pd.Timedelta(weeks=90), 720]})
    pd.testing.assert_frame_equal(risks.table(), plain.means("drug", at={"t": [360, 630, 720]}).table())
    assert "days, cut into intervals" in result.summary()


def test_a_32_bit_time_on_the_edge_of_an_interval():
    people = PEOPLE.assign(t=np.ceil(PEOPLE.t) / 10)
    single = fit("Surv(t, y) ~ drug + t", people.astype({"t": "float32"}), interval=0.1)
    assert single.n_observations == np.ceil(PEOPLE.t).sum()


def test_runs_of_further_subjects_combine(tmp_path):
    runs = [fit("Surv(t, y) ~ drug + t", PEOPLE[PEOPLE.id % 2 == k], interval=2, out=tmp_path / str(k)) for k in (0, 1)]
    combined, whole = ddimm.combine(runs), fit("Surv(t, y) ~ drug + t", interval=2)
    assert_same(combined, whole, 0.2)
    assert combined.to_dict()["follow_up"]["events"] == PEOPLE.y.sum()
    np.testing.assert_allclose(combined.means("drug", data=PEOPLE).bse, whole.means("drug").bse, rtol=0.05)


def test_predictions_are_the_intervals_hazards():
    result = fit("Surv(t, y) ~ drug + t", interval=6)
    rows = stacked.written_out(PEOPLE, 6)
    predicted = result.predict()
    np.testing.assert_allclose(predicted.t, rows.t)
    np.testing.assert_allclose(predicted["mean"], special.expit(stacked.columns("drug + t", rows) @ result.params))
    standard = result.means("drug", at={"t": 12}, data=pd.DataFrame({"drug": [0]}), population=False)
    np.testing.assert_allclose(standard.params, result.means("drug", at={"t": 12}).params)


def test_the_plot_has_each_arms_cumulative_risk():
    ax = fit("Surv(t, y) ~ drug + t", interval=1).means("drug").plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "risk of y") and len(ax.collections) == 2
    assert [(np.diff(line.get_ydata()) > 0).all() for line in ax.lines] == [True, True]


def with_spell(**changes):
    return pd.concat([PEOPLE.assign(start=0.0), PEOPLE[PEOPLE.id == 7].assign(**changes)])


@pytest.mark.parametrize(
    "outcome, data, options, words",
    [
        ("Surv(t, y)", PEOPLE.assign(t=PEOPLE.t.mask(PEOPLE.id == 7, 0)), {}, ["subject 7", "positive"]),
        ("Surv(t, y)", PEOPLE.assign(y=PEOPLE.y.mask(PEOPLE.id == 7, 2)), {}, ["subject 7", "0 or 1", "y == 2"]),
        ("Surv(t, y)", PEOPLE.assign(y=PEOPLE.y.astype(float).mask(PEOPLE.id == 7, 0.5)), {}, ["subject 7", "0 or 1"]),
        ("Surv(t, y)", with_spell(t=30), {}, ["subject 7", "overlap"]),
        ("Surv(start, t, y)", with_spell(start=0.01, t=30), {}, ["subject 7", "overlap"]),
        ("Surv(start, t, y)", with_spell(start=25, t=30).assign(y=1), {}, ["subject 7", "after its event"]),
        ("Surv(start, t, y)", with_spell(start=30, t=30), {}, ["subject 7", "after start"]),
        ("Surv(t, y)", PEOPLE.assign(t=PEOPLE.t.mask(PEOPLE.id == 7, 1e9)), {}, ["intervals", "--missing"]),
        ("Surv(t, y)", PEOPLE.assign(t=pd.Timestamp("2020-01-01")), {}, ["time since entry"]),
        ("Surv(t, y)", PEOPLE.assign(t=pd.to_timedelta(PEOPLE.t, unit="D")), {}, ["durations", "unit"]),
        ("Surv(t, y)", PEOPLE, {"interval": "30d"}, ["plain number"]),
        ("Surv(t, y)", PEOPLE, {"interval": None}, ["--interval"]),
        ("y", PEOPLE, {}, ["--interval", "Surv"]),
        ("Surv(t)", PEOPLE, {}, ["Surv(time, event)"]),
        ("Surv(t / 12, y)", PEOPLE, {}, ["must be a column"]),
        ("Surv(t, y)", PEOPLE, {"family": "poisson"}, ["binomial"]),
        ("Surv(t, y)", PEOPLE, {"correlation": "ar1"}, ["--correlation"]),
        ("Surv(t, y)", PEOPLE, {"dropout": "y"}, ["event y"]),
        ("Surv(t, y)", PEOPLE, {"offset": "log(t)"}, ["offset"]),
        ("Surv(t, y)", PEOPLE, {"margins": "drug", "at": "t=36"}, ["runs from 0 to 24"]),
    ],
)
def test_refused(outcome, data, options, words):
    with refusal(*words):
        fit(f"{outcome} ~ drug + t", data, **{"interval": 1} | options)


def test_a_constant_hazard_has_risks_and_wide_intervals_get_a_warning():
    rng = np.random.default_rng(0)
    death, end = rng.exponential(20, 4000), rng.uniform(0, 12, 4000)
    data = pd.DataFrame(
        {"id": range(4000), "drug": np.arange(4000) % 2 == 1, "t": np.minimum(death, end), "y": death < end}
    )
    wide, narrow = (fit("Surv(t, y) ~ drug", data, interval=width, margins="drug", at="t=10") for width in (1, 0.05))
    totals = data.groupby("drug")[["y", "t"]].sum()
    risks = narrow.means("drug", {"t": 10})
    np.testing.assert_allclose(risks.params, -np.expm1(-10 * totals.y / totals.t), rtol=0.005)
    assert risks.params.index[1] == "drug: True | t = 10" and not narrow.warnings
    assert "7% too low" in wide.warnings[0]


def test_the_reference_that_the_propensity_names_is_untreated():
    data = PEOPLE.assign(arm=np.where(PEOPLE.drug, "drug", "placebo"))
    options = {"interval": 2, "estimand": "att"}
    named = fit("Surv(t, y) ~ arm", data, propensity="relevel(arm, ref='placebo') ~ age", **options)
    coded = fit("Surv(t, y) ~ drug", data, propensity="drug ~ age", **options)
    np.testing.assert_allclose(named.params.iloc[1], -coded.params.iloc[1], rtol=1e-5)


def test_a_reference_time_and_a_standard_population_are_checked():
    result = fit("Surv(t, y) ~ drug", interval=2)
    for time in (0, 5000):
        with refusal(f"no risk by t = {time}"):
            result.margins("t", at={"t": [6, 12]}, reference=time)
    with refusal("id", "population=False"):
        result.means("drug", data=PEOPLE[["drug"]])


def test_a_table_counts_the_people_and_the_events():
    result = fit("Surv(t, y) ~ C(drug) + t", interval=2, **WEIGHTS)
    table = pd.read_csv(io.StringIO(ddimm.compare(result, show="counts", format="csv", criteria=False)), index_col=0)
    treated = PEOPLE[PEOPLE.drug == 1]
    assert table.filter(like="drug", axis=0)[["(1) subjects", "(1) events"]].iloc[-1].tolist() == pytest.approx(
        [len(treated), treated.y.sum()]
    )
