"""--subset, against fits to the same rows chosen beforehand."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, listify, panel, refusal, widen

import ddimm_spark as ddimm

DATA = panel(120, 6).assign(
    age=lambda d: (20.0 + d.id % 60).mask(d.id % 7 == 0),
    day=lambda d: pd.Timestamp("2024-03-01") + pd.to_timedelta(d.t, "D"),
    adult=lambda d: d.id % 3 > 0,
    **{"a note": lambda d: np.where(d.id % 4 == 0, "x & y", "z")},
)


@pytest.mark.parametrize(
    "subset, rows",
    [
        ("(age > 40) & (arm != 'none')", (DATA.age > 40) & (DATA.arm != "none")),
        ("age > 40 & cohort == 1", (DATA.age > 40) & (DATA.cohort == 1)),
        ("age > 60 | arm == 'low'", (DATA.age > 60) | (DATA.arm == "low")),
        ("age != 30", DATA.age.notna() & (DATA.age != 30)),
        ("!(age > 40)", DATA.age <= 40),
        ("30 <= age < 65 and not t == 2", DATA.age.between(30, 64) & (DATA.t != 2)),
        ("arm %in% c('low', 'high')", DATA.arm != "none"),
        ("t not in [1, 2]", DATA.t > 2),
        ("np.isin(t, [1, 2, 5])", DATA.t.isin([1, 2, 5])),
        ("day >= '2024-03-04'", DATA.t >= 3),
        ("adult", DATA.adult),
        ("adult == TRUE", DATA.adult),
        ("`a note` == 'x & y'", DATA.id % 4 == 0),
        ("id <= 50 & log(w) > 0 & y < 2", (DATA.id <= 50) & (DATA.w > 1) & (DATA.y < 2)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_rows_are_those_that_r_would_choose(subset, rows, tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    expected = fit(DATA[rows])
    for data in (DATA, tmp_path / "data.csv"):
        assert_same(found := fit(data, subset=subset), expected)
    assert found.dropped.iloc[0].tolist() == ["not in --subset", (~rows).sum(), 120 - DATA.id[rows].nunique()]


def test_levels_knots_and_blocks_come_from_the_subset(engine):
    options = {"formula": "y ~ arm + bs(x1, df=4)", "blocks": 2, "correlation": "ar1"}
    subset = "arm != 'high' & x1 < 1 & t > 1"
    found, expected = fit(DATA, subset=subset, engine=engine, **options), fit(DATA.query(subset), **options)
    assert_same(found, expected)
    assert found.blocks == expected.blocks and subset in found.summary()


@pytest.mark.parametrize("subset", ["cohort == 1", "t > 2 & cohort == 1", "y > 0"])
def test_in_any_layout(subset):
    expected = fit(DATA.query(subset), "y ~ x2")
    wide = widen(DATA, ["y"])
    assert_same(fit(wide, "y ~ x2", subset=subset), expected)
    assert_same(fit(listify(DATA, ["y"]), "y ~ x2", subset=subset), expected)
    assert_same(fit(wide.drop(columns="cohort"), "y ~ x2", subset=subset, covariates=wide[["id", "cohort"]]), expected)


def test_later_questions_keep_to_it(tmp_path):
    DATA.to_parquet(tmp_path / "data.parquet")
    fit(tmp_path / "data.parquet", "y ~ arm * x1", subset="age > 40", out=tmp_path / "run")
    found, expected = ddimm.load(tmp_path / "run"), fit(DATA[DATA.age > 40], "y ~ arm * x1")
    for data in (None, DATA, DATA[DATA.age > 40].drop(columns="age")):
        pd.testing.assert_frame_equal(found.means("arm", data=data).table(), expected.means("arm").table())
    pd.testing.assert_series_equal(found.qic(), expected.qic())
    pd.testing.assert_frame_equal(found.residual_summary()["time"], expected.residual_summary()["time"])
    assert found.residuals().residual.notna().equals(DATA.age > 40)
    assert found.predict(DATA)["mean"].notna().all()


@pytest.mark.parametrize(
    "subset, words",
    [
        ("age > 200", ["No response is left", "--subset"]),
        ("age = 40", ["not a valid expression"]),
        ("agee > 40", ["'agee'", "'age'"]),
        ("arm == low", ["no column 'low'"]),
        ("age", ["not true or false"]),
        ("arm", ["not true or false"]),
        ("arm != 1", ["arm", "text", "quotes"]),
        ("age == 'old'", ["numbers with text"]),
        ("day > 'spring'", ["date such as"]),
        ("center(age) > 0", ["fixed transform"]),
        ("age > age.mean()", ["not a documented transform"]),
    ],
)
def test_refused(subset, words):
    with refusal(*words):
        fit(DATA, subset=subset)
