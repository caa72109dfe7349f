"""What a table's rows hold beside the estimates, and which estimates share one."""

import io
import re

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
