"""Expressions mean what they do in R, whose answers tests/fixtures/expressions.R has stored."""

import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, assert_same, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.formulas import grammar, meaning
from ddimm_spark.formulas.design import Factor
from ddimm_spark.options.fit import build
from ddimm_spark.responses.finding import find_variables, types_of
from ddimm_spark.sources.opening import open_source

COLUMNS, *ANSWERS = map(json.loads, (ROOT / "tests/fixtures/expressions.jsonl").read_text().splitlines())
PAIN = ["none", "mild", "moderate", "severe"]
DATA = panel(60, 6).assign(
    dose=lambda d: np.array([0.1, 0.2, 0.4], dtype="float32")[d.id % 3],
    pain=lambda d: pd.Categorical(np.array(PAIN)[(d.id + d.t) % 4], PAIN, ordered=True),
    day=lambda d: pd.Timestamp("2024-03-30") + pd.to_timedelta(d.t, "D"),
)


def test_values_are_those_of_r():
    table = pd.DataFrame(COLUMNS).astype({"dose": "float32", "flag": "boolean", "day": "datetime64[us]"})
    table = table.assign(id=table.index, pain=pd.Categorical(table.pain, PAIN, ordered=True))
    options = build({"formula": "x ~ 1", "subject": "id"})
    roles = dict.fromkeys(COLUMNS, "term") | {"id": "subject"}
    reader, frame, _ = find_variables(open_source(table, options), [], roles, options, None, compared=COLUMNS)
    wrong = []
    for answer in ANSWERS:
        code = meaning.settled("it", grammar.to_python(answer["text"]), types_of(reader), None, sees_missing=True)
        expected = np.array(answer["value"], dtype=float)
        if not np.allclose(Factor(answer["text"], code).evaluate(frame), expected, rtol=1e-12, equal_nan=True):
            wrong.append(answer["text"])
    assert len(ANSWERS) > 300 and not wrong


@pytest.mark.parametrize(
    "subset, expected",
    [
        ("w * 1e5 > 10^5", DATA.w > 1),
        ("t in range(2, 4)", DATA.t.isin([2, 3])),
        ("t not in (1, 2) and 0 <= x1 < 1", ~DATA.t.isin([1, 2]) & DATA.x1.between(0, 1)),
        ("(x1 > 0) ^ (x2 > 0)", (DATA.x1 > 0) != (DATA.x2 > 0)),
        ("pain >= 'moderate'", DATA.pain >= "moderate"),
        ("dose <= 0.2", DATA.id % 3 < 2),
        ("day >= 2024-04-02", DATA.t >= 3),
        ("day - '2024-03-31' < 2 | day == '13/04/2024'", DATA.t < 3),
    ],
)
def test_subsets(subset, expected):
    assert fit(DATA, subset=subset).n_observations == expected.sum()


def test_a_date_follows_the_format_of_the_file(tmp_path):
    DATA.assign(day=DATA.day.dt.strftime("%d/%m/%Y")).to_csv(tmp_path / "diary.csv")
    result = fit(tmp_path / "diary.csv", subset="day >= '03/04/2024'", date_format="%d/%m/%Y")
    assert result.n_observations == (DATA.t >= 4).sum()


@pytest.mark.parametrize(
    "term, values",
    [
        ("I((x1 > 0) + (x2 > 0))", 1 * (DATA.x1 > 0) + 1 * (DATA.x2 > 0)),
        ("I(2*x1^2 + 1)", 2 * DATA.x1**2 + 1),
        ("I((2*x1)^2)", 4 * DATA.x1**2),
        ("I(x1 > 0 & t %in% 2:4)", (DATA.x1 > 0) & DATA.t.between(2, 4)),
        ("ifelse(pain > 'mild', x1, 0)", DATA.x1.where(DATA.pain > "mild", 0)),
        ("I(day > '2024-04-02')", DATA.t > 3),
    ],
)
def test_terms_keep_their_names_and_their_meaning_when_stored(term, values, tmp_path):
    result = fit(DATA, f"y ~ {term}", out=tmp_path / "run")
    assert list(result.params.index) == ["Intercept", term]
    assert_same(result, fit(DATA.assign(z=values), "y ~ z"))
    as_text = DATA.assign(pain=DATA.pain.astype(str))
    assert np.allclose(ddimm.load(tmp_path / "run").predict(as_text)["mean"], result.predict()["mean"])


def test_an_ordered_outcome_is_cut_in_its_own_order():
    expected = fit(DATA.assign(bad=DATA.pain >= "moderate"), "bad ~ x1", family="binomial")
    assert_same(fit(DATA, "I(pain >= 'moderate') ~ x1", family="binomial"), expected)


def test_crossed_levels_stay_apart_and_keep_plain_names_where_they_can():
    data = DATA.assign(a=np.where(DATA.t % 2, 1, 1.1), b=np.where(DATA.id % 2, 1, 1.1))
    assert len(fit(data, "y ~ interaction(a, b)").params) == 4
    assert "interaction(arm, a)[T.high.1.1]" in fit(data, "y ~ interaction(arm, a)").params


def test_a_category_of_32_bit_numbers_has_the_levels_that_it_prints():
    assert list(fit(DATA, "y ~ C(dose)").params.index[1:]) == ["C(dose)[T.0.2]", "C(dose)[T.0.4]"]


@pytest.mark.parametrize(
    "subset, words",
    [
        ("arm >= 'low'", ["arm", "no declared order", "%in%"]),
        ("pain > 'bad'", ["'bad'", "none, mild"]),
        ("day >= '03/04/2024'", ["day or its month", "year first"]),
        ("day >= 03/04/2024", ["in quotes"]),
        ("t == 1 | 2", ["2 is not true or false", "%in%"]),
        ("t == c(1, 2)", ["%in%"]),
        ("t %in% unique(x1)", ["c(1, 2)"]),
        ("t + 1 %in% c(2)", ["brackets"]),
        ("t in range(3, 1)", ["sequence"]),
        ("t = 1", ["=="]),
        ("x1 != NA", ["is.na"]),
    ],
)
def test_what_is_unsure_is_refused_with_the_spelling_that_works(subset, words):
    with refusal(*words):
        fit(DATA, subset=subset)


@pytest.mark.parametrize(
    "term, values",
    [
        ("pmin(x1, x2, t / 4)", lambda d: np.min([d.x1, d.x2, d.t / 4], axis=0)),
        ("pmax(x1)", lambda d: d.x1),
        ("np.clip(t, a_min=None, a_max=2^2)", lambda d: np.minimum(d.t, 4)),
        (
            "ifelse(x1 > 0, yes=t^2, no=(x1 < -1) + (x2 > 0))",
            lambda d: np.where(d.x1 > 0, d.t**2, 1 * (d.x1 < -1) + (d.x2 > 0)),
        ),
        ("np.digitize(t, [1^2, 2^2])", lambda d: np.digitize(d.t, [1, 4])),
    ],
)
def test_every_argument_of_a_function_counts_and_follows_r(term, values):
    by_hand = fit(DATA.assign(z=values), "y ~ z")
    np.testing.assert_allclose(fit(DATA, f"y ~ {term}").params, by_hand.params, rtol=1e-9)


@pytest.mark.parametrize(
    "term", ["sqrt(t, x1)", "np.log(t, x1)", "np.clip(t, 2, 4, x1)", "exp(t, out=x1)", "np.maximum(t, 3, where=x1 > 0)"]
)
def test_an_argument_that_numpy_would_write_into_is_refused(term):
    with refusal("argument", "Leave"):
        fit(DATA, f"y ~ {term}")


@pytest.mark.parametrize(
    "terms, is_warned",
    [("flag / x1", True), ("0 + flag", True), ("x1:I(t > 3)", True), ("flag * x1", False), ("x1:flag | id", False)],
)
def test_a_true_false_factor_that_r_would_give_two_columns_gets_a_warning(terms, is_warned):
    warnings = fit(DATA.assign(flag=DATA.x2 > 0), f"y ~ {terms}").warnings
    assert any("counts as 0 or 1" in warning for warning in warnings) == is_warned


def test_the_numbers_of_a_category_are_not_guessed():
    data = DATA.assign(level=pd.Categorical(DATA.t**2))
    with refusal("category of numbers", "I(level)"):
        fit(data, "y ~ as.numeric(level)")
    assert_same(fit(data, "y ~ I(level)"), fit(data, "y ~ I(t^2)"))
