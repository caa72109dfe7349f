"""Data that cannot give a right answer give an error or a warning that names the cause."""

import numpy as np
import pandas as pd
import pytest
from support import fit, panel, refusal

import ddimm_spark as ddimm

DATA, BINARY = panel(), panel(family="binomial")
CUT = {"blocks": "period", "groups": "cohort"}


def changed(data, column, where, value):
    return data.assign(**{column: data[column].mask(where, value)})


@pytest.mark.parametrize(
    "data, options, words",
    [
        (DATA, {"subject": "ID"}, ["'ID'", "'id'"]),
        (DATA, {"blokcs": 2}, ["'blokcs'", "'blocks'"]),
        (DATA, {"correlation": "ar2"}, ["--correlation", "'ar1'"]),
        (DATA, {"blocks": 0}, ["--blocks", "1 or more"]),
        (DATA, {"blocks": 13}, ["13", "12 distinct"]),
        (DATA, {"blocks": 5000}, ["limit of 2,000"]),
        (DATA, {"blocks": "x1"}, ["--blocks x1", "2,000"]),
        (DATA, {"blocks": 2, "time": None}, ["--time"]),
        (DATA, {"correlation": "ar1", "time": None}, ["--time"]),
        (DATA, {"time": "arm", "correlation": "ar1"}, ["arm holds text", "needs time in order"]),
        (DATA, {"groups": 150}, ["150 groups", "200 subjects"]),
        (DATA, {"groups": "files"}, ["--groups files"]),
        (DATA, {"groups": "period"}, ["Subject 1", "two groups", "period"]),
        (DATA, {"missing": "x1=97-99"}, ["'97-99'", "commas"]),
        (DATA, {"missing": "x1=refused"}, ["'refused'", "holds numbers"]),
        (DATA, {"missing": "id=-99"}, ["subject column"]),
        (DATA, {"missing": "z=9"}, ["--missing", "'z'"]),
        (DATA, {"per_block": "1 + x1 + x2"}, ["--per-block", "no coefficient"]),
        (DATA, {"weights": "x1"}, ["x1", "negative"]),
        (DATA, {"correlation": "exchangeable", "rho": -0.5}, ["--rho -0.5", "12"]),
        (DATA, {"engine": "local", "master": "local[2]"}, ["--master"]),
        (DATA, {"family": "poisson"}, ["y holds -", "zero or more"]),
        (BINARY, {"family": "gamma"}, ["y holds 0", "above zero"]),
        (BINARY.assign(y=BINARY.y + 1), {"family": "binomial"}, ["y holds 2", "I(y == 2)"]),
        (DATA.head(0), {}, ["no rows"]),
        ([1, 2], {}, ["list"]),
        (DATA.assign(y=np.nan), {}, ["y is always missing"]),
        (changed(DATA, "id", DATA.index == 5, np.nan), {}, ["id is missing"]),
        (DATA.assign(id=DATA.id * 1e17), {}, ["floating-point"]),
        (changed(DATA, "x1", DATA.index == 5, np.inf), {}, ["x1", "infinite"]),
        (changed(DATA, "y", DATA.index == 5, -np.inf), {}, ["y", "infinite"]),
        (changed(DATA, "t", DATA.index == 5, np.inf), {}, ["t", "infinite"]),
        (changed(DATA.astype({"x1": object}), "x1", DATA.index == 5, "low"), {}, ["x1", "'low'", "--missing"]),
        (pd.concat([DATA, DATA.iloc[[15]]]), {"correlation": "ar1"}, ["subject 2", "t = 4"]),
        (pd.concat([long := panel(9, 300), long.iloc[[315]]]), {"correlation": "ar1"}, ["subject 2", "t = 16"]),
        (pd.concat([DATA, DATA.x1], axis=1), {}, ["2 columns named 'x1'"]),
        (DATA.assign(y=3), {}, ["y is constant (3)"]),
        (DATA.assign(y=1 + DATA.x1), {}, ["exactly"]),
        (long.assign(y=1 + long.x1), {}, ["exactly"]),
        (DATA.assign(x2=3 * DATA.x1 - 1), CUT, ["Intercept, x1, x2", "collinear"]),
        (DATA.assign(x2=2020), CUT, ["x2"]),
        (DATA.assign(x2=0), CUT, ["x2", "zero"]),
        (DATA.assign(x2=DATA.period), {**CUT, "per_block": "1"}, ["x2", "per-block"]),
        (panel(16), {**CUT, "combine": "paper"}, ["Too few subjects", "group 0", "pooled"]),
        (panel(1), {"formula": "y ~ x1"}, ["Too few subjects"]),
    ],
)
def test_refused(data, options, words):
    with refusal(*words):
        fit(data, **options)


def test_in_one_pass_a_constant_outcome_names_its_cell(engine):
    data = changed(BINARY, "y", (BINARY.period == 2) & (BINARY.cohort == 1), 0)
    with pytest.raises(ddimm.FitError, match=r"^In the cell \(block 2, group 1\): the outcome y is constant[^\n]*$"):
        fit(data, family="binomial", engine=engine, refine=0, **CUT)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "binomial"},
        {"family": "binomial", "link": "probit", "correlation": "ar1"},
        {"family": "binomial", "link": "cloglog", "correlation": "exchangeable"},
        {"family": "poisson", "correlation": "ar1"},
        {"family": "negative-binomial"},
        {"family": "binomial", "model": "qif", "correlation": "ar1"},
        {"family": "binomial", "model": "pairwise", "correlation": "ar1"},
    ],
)
@pytest.mark.parametrize("level", ["high", "low"])  # the reference, and another
def test_in_one_pass_separation_names_the_cell_and_the_term(options, level):
    data = changed(BINARY, "y", (BINARY.period == 3) & (BINARY.arm == level), 0)
    with refusal("block 3", "separation", f"arm is {level}", "--refine 0"):
        fit(data, "y ~ x1 + arm", blocks="period", groups=1, refine=0, **options)


@pytest.mark.parametrize("cut", [{}, CUT, {**CUT, "correlation": "ar1"}, {**CUT, "model": "qif"}])
@pytest.mark.parametrize(
    "formula, no_events, words",
    [
        ("y ~ x1 + C(t)", "t == 1 or t == 5", "where C(t) is 1 or 5,"),
        ("y ~ x1 + arm", "arm == 'high'", "where arm is high,"),
        ("y ~ x1 + C(arm, contr.sum)", "arm == 'none'", "is none,"),
        ("y ~ arm + C(t)", "arm == 'low' or t == 1", "where arm is low; and where C(t) is 1,"),
        ("y ~ arm * C(cohort)", "arm == 'high' and cohort == 0", "where arm is high and C(cohort) is 0,"),
        ("y ~ x1 + cohort", "cohort == 0", "cohort predicts"),
    ],
)
def test_separation_in_the_whole_names_the_levels(cut, formula, no_events, words):
    with refusal("as a whole" if cut else "", "separation", words) as caught:
        fit(changed(BINARY, "y", BINARY.eval(no_events), 0), formula, family="binomial", **cut)
    assert "Intercept" not in str(caught.value)


def test_blocks_with_no_events_are_named_where_each_has_its_own_intercept(engine):
    data = changed(BINARY, "y", BINARY.t.isin([2, 7]), 0)
    result = fit(data, family="binomial", blocks="t", per_block="1", engine=engine)
    assert any("never varies in block 2, 7" in warning for warning in result.warnings)


@pytest.mark.parametrize("cut", [{}, CUT])
def test_complete_separation(cut):
    with refusal("separation", "x1"):
        fit(BINARY.assign(y=BINARY.x1 > 0.2), family="binomial", **cut)


@pytest.mark.parametrize("cut", [{}, CUT])
def test_a_risk_that_reaches_one_is_not_called_collinear(cut):
    with refusal("risk reaches 1", "--family poisson"):
        fit(BINARY, family="binomial", link="log", **cut)


@pytest.mark.parametrize("model", ["gee", "quantile", "joint"])
def test_an_exact_fit_is_refused_whatever_the_cut(model):
    with refusal("exactly"):
        fit(DATA.assign(y=1 + DATA.x1), model=model, **CUT)


def test_two_subjects_an_arm_get_a_warning():
    assert "Too few subjects carry" in fit(panel(4), "y ~ cohort").warnings[0]


@pytest.mark.parametrize("model", ["gee", "qif", "likelihood", "pairwise", "huber", "quantile"])
@pytest.mark.parametrize("rare", ["id <= 2", "id > 2", "id <= 6"])  # in the second, the reference level is rare
@pytest.mark.parametrize("rule", ["pooled", "paper"])
def test_a_category_of_a_few_subjects_is_named_and_spoils_no_other_coefficient(model, rare, rule):
    data = DATA.assign(rare=DATA.eval(rare))
    result = fit(data, "y ~ x1 + x2 + rare", model=model, correlation="ar1", blocks=6, groups=1, combine=rule)
    if rule == "paper":
        assert "Too few subjects carry rare" in result.warnings[0] and result.to_dict()["combine"] == "average"
    else:
        assert result.to_dict()["added_up"] == ["rare"] and result.fit_test.df == 15
        assert any("rare" in text for text in result.warnings) == (rare != "id <= 6")
    assert abs(result.params["x1"] - 0.4) < 3 * result.bse["x1"] < 0.15
    assert len(result.leave_out(1).params) == 4


@pytest.mark.parametrize("model", ["gee", "pairwise", "huber"])
@pytest.mark.parametrize("lone", ["id == 2", "id != 2"])
def test_a_category_of_one_subject_has_no_error(model, lone):
    result = fit(DATA.assign(lone=DATA.eval(lone)), "y ~ x1 + lone", model=model, correlation="ar1", blocks=3)
    assert np.isnan(result.bse["lone"]) and np.isfinite(result.bse["x1"])
    assert "lone: it rests on subject 2" in " ".join(result.warnings)


def test_too_few_subjects_for_the_blocks_give_the_average():
    result = fit(panel(20), blocks=12, groups=1)
    assert result.to_dict()["combine"] == "average" and "too few to weight 12 blocks" in result.warnings[0]


def test_pairwise_poisson_refuses_overdispersed_counts():
    with refusal("times as much", "negative-binomial"):
        fit(panel(family="poisson").assign(y=lambda d: 5 * d.y), model="pairwise", family="poisson")


def test_a_category_spread_thin_over_groups_is_named():
    result = fit(DATA.assign(rare=DATA.id <= 20), "y ~ x1 + rare", blocks=1, groups=8, refine=0)
    assert any("carry rare" in warning and "fewer groups" in warning for warning in result.warnings)


def test_the_papers_rule_warns_of_small_groups():
    assert "--combine pooled" in fit(DATA, combine="paper", **CUT).warnings[0]


def test_many_small_nonlinear_cells_ask_for_refinement():
    for refine in (0, "auto"):
        warnings = fit(BINARY, family="binomial", blocks=3, groups=4, refine=refine).warnings
        assert any("Leave out --refine 0" in warning for warning in warnings) == (not refine)


def test_a_sound_fit_has_no_warning():
    assert fit(panel(seed=1), "y ~ x1 + x2 + arm", **CUT).warnings == []


@pytest.mark.parametrize("value", [1e308, np.finfo(float).min, 1e160])
@pytest.mark.parametrize(
    "column, formula, options",
    [
        ("x1", "y ~ x1 + x2", {}),
        ("x1", "y ~ x1 * arm", CUT),
        ("x1", "y ~ poly(x1, 2)", {}),
        ("x1", "y ~ scale(x1)", {}),
        ("x1", "y ~ x1 | id", {}),
        ("y", "y ~ x1", {"model": "quantile"}),
        ("o", "y ~ x1", {"offset": "o"}),
        ("t", "y ~ x1", {"correlation": "ar1"}),
        ("t", "y ~ x1", {"curves": "1"}),
    ],
)
def test_a_value_too_large_to_compute_with_is_named(column, formula, options, value):
    with refusal(f"{column} holds {value:.3g}", "too large"):
        fit(changed(DATA.astype({"t": float}), column, DATA.index == 7, value), formula, **options)


def test_a_transform_that_overflows_is_named():
    with refusal("exp(days) is", "days = 300", "too large"):
        fit(DATA.assign(days=300 * (DATA.t == 3)), "y ~ exp(days)")
