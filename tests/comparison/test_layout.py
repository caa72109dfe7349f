"""What a table's rows hold beside the estimates, and which estimates share one."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from support import fit, panel

import ddimm_spark as ddimm

DATA = panel(150, 4, "binomial").assign(ward=lambda d: d.x1 > 0)


def row(table, label):
    return re.split(r"\s{2,}", next(line for line in table.splitlines() if line.strip().startswith(label)).strip())


def test_a_category_has_its_overall_p_value_and_counts(engine):
    result = fit(DATA, "y ~ arm + C(ward) + x2", family="binomial", engine=engine)
    table = ddimm.compare(result, show="intervals,p,counts", exponentiate=True, criteria=False)
    assert row(table, "arm") == ["arm", f"{result.term_tests().p_value['arm']:.3f}"]
    for label, rows in (("high", DATA[DATA.arm == "high"]), ("none", DATA[DATA.arm == "none"])):
        assert row(table, label)[1:3] == [str(rows.id.nunique()), str(rows.y.sum())]
    csv = pd.read_csv(io.StringIO(ddimm.compare(result, show="counts", format="csv", criteria=False)), index_col=0)
    assert csv.filter(like="ward", axis=0)["(1) subjects"].item() == DATA[DATA.ward].id.nunique()


def test_a_column_has_one_number_of_decimals():
    table = ddimm.compare(fit(DATA.assign(x1=DATA.x1 * 30)), show="intervals", criteria=False)
    assert len({len(decimals) for decimals in re.findall(r"\d\.(\d+)", table)}) == 1


def test_a_surveys_strata_and_psus_stand_below():
    data = DATA.assign(psu=DATA.id % 20, weight=1 + DATA.id % 3)
    table = ddimm.compare(fit(data, sampling_weights="weight", strata="cohort", psu="psu"))
    assert (row(table, "Strata"), row(table, "PSUs")) == (["Strata", "2"], ["PSUs", "20"])


@pytest.mark.parametrize("options", [{}, {"format": "csv"}, {"format": "latex"}, {"show": "p"}, {"format": "html"}])
def test_levels_against_other_references_say_so(options):
    fits = [fit(DATA, "y ~ arm * x1", subset=subset) for subset in (None, "arm != 'high'")]
    table = ddimm.compare(fits, criteria=False, **options)
    assert "vs high" in table and "vs low" in table


@pytest.mark.parametrize("options", [{}, {"format": "csv"}, {"show": "p"}])
def test_an_interaction_in_either_order_is_one_row(options):
    fits = [fit(DATA, formula) for formula in ("y ~ arm * x1", "y ~ x1 * arm")]
    both, twice = (ddimm.compare(pair, criteria=False, **options) for pair in (fits, [fits[0]] * 2))
    assert re.sub(r"(\.\d{6})\d+", r"\1", both) == re.sub(r"(\.\d{6})\d+", r"\1", twice)


def counts_of(result, level):
    table = ddimm.compare(result, show="counts", criteria=False)
    return [int(count.replace(",", "")) for count in row(table, level)[1:3]]


def test_counts_are_of_the_responses_that_the_fit_kept():
    data = DATA.assign(shift=np.where(DATA.x1 > 0, "night", "day"), y=DATA.y * (DATA.t != 2) * (DATA.id < 100))
    with_events = data[data.t != 2]
    expected = {
        "y ~ shift | id + t": with_events[with_events.groupby("id").y.transform("any")],
        "y ~ shift": with_events,
    }
    for (formula, kept), options in zip(expected.items(), [{}, {"blocks": "t", "per_block": "1"}], strict=True):
        nights = kept[kept["shift"] == "night"]
        assert counts_of(fit(data, formula, family="poisson", **options), "night") == [
            nights.id.nunique(),
            nights.y.sum(),
        ]


def test_events_of_proportions_are_their_successes_and_other_weights_do_not_count():
    data = DATA.assign(won=DATA.id % 7, n=9, share=DATA.id % 7 / 9)
    high = data[data.arm == "high"]
    for formula, weights, events in [
        ("share", "n", high.won),
        ("cbind(won, n - won)", None, high.won),
        ("y", "n", high.y),
    ]:
        result = fit(data, f"{formula} ~ arm", family="binomial", weights=weights)
        assert counts_of(result, "high") == [high.id.nunique(), events.sum()]


def test_ratios_do_not_depend_on_the_order_of_the_margins_and_thresholds_are_none():
    data = DATA.assign(y=np.exp(DATA.x1 + DATA.x2), grade=DATA.y + (DATA.t > 2))
    tables = [
        ddimm.compare(fit(data, "log(y) ~ arm + x1", margins=names), estimates="margins", exponentiate=True)
        for names in (["arm", "x1"], ["x1", "arm"])
    ]
    assert sorted(tables[0].splitlines()) == sorted(tables[1].splitlines())
    graded = fit(data, "grade ~ x1", family="ordinal")
    assert "0|1" in ddimm.compare(graded) and "0|1" not in ddimm.compare(graded, exponentiate=True)


@pytest.mark.parametrize("kind", ["text", "csv"])
def test_an_empty_label_leaves_out_a_variables_interactions_too(kind):
    table = ddimm.compare(fit(DATA, "y ~ arm * x1"), labels={"x1": "", "Intercept": ""}, format=kind)
    assert "low" in table and not re.search("x1|×|Intercept", table)
