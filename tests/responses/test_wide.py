"""Wide tables with patterns, tables of covariates and codes for missing values."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, refusal

LONG = panel(120, 12).assign(tooth=lambda d: 2 + (d.t - 1) // 3, site=lambda d: np.array(list("DMS"))[(d.t - 1) % 3])
LONG = LONG.assign(smoke=1 + LONG.id % 2, size=LONG.tooth * LONG.x2).round(4)
PEOPLE = LONG.groupby("id")[["x2", "smoke", "arm"]].first().reset_index()
FORMULA = "y ~ x2 + C(smoke) + site"


def spread(data, name, pattern, index=("id",)):
    columns = [pattern.format(**row) for row in data.to_dict("records")]
    return data.assign(column=columns).pivot_table(index=list(index), columns="column", values=name, sort=False)


WIDE = spread(LONG, "y", "OHX{tooth:02d}LA{site}").reset_index()
OPTIONS = {"wide": "y=OHX{tooth}LA{site}", "time": None, "blocks": "tooth", "groups": 2}


def test_patterns_covariates_and_codes(engine, tmp_path):
    wide, people = WIDE.set_index("id"), PEOPLE.copy()
    wide.loc[[1, 2]] = wide.loc[3:12, "OHX02LAD"] = 99
    people.loc[people.id.isin([2, 20, 21]), "smoke"] = [7, 7, 9]
    wide.to_csv(tmp_path / "exam.csv")
    people[["id", "x2"]].query("id != 30").to_parquet(tmp_path / "demo.parquet")
    people[["smoke", "id"]].to_csv(tmp_path / "smoke.csv")
    tables = [tmp_path / "demo.parquet", tmp_path / "smoke.csv"]
    result = fit(
        tmp_path / "exam.csv", FORMULA, covariates=tables, missing=["y=99", "smoke=7,9"], engine=engine, **OPTIONS
    )

    kept = LONG.query("id not in [1, 2, 20, 21, 30] and not (3 <= id <= 12 and t == 1)")
    assert_same(result, fit(kept, FORMULA, blocks="tooth", groups=2))
    assert result.blocks == ["2", "3", "4", "5"]
    assert result.dropped.to_numpy().tolist() == [
        ["subject not in demo.parquet", 12, 1],
        ["y is missing", 34, 2],
        ["smoke is missing", 24, 2],
    ]
    assert "34 responses, 2 subjects: y is missing" in result.summary()


def test_dropped_subjects_are_counted_once_across_files(tmp_path):
    data = LONG.assign(y=LONG.y.mask(LONG.id <= 3), w=LONG.w.mask((LONG.id == 9) | (LONG.t == 1), 0))
    for period, rows in data.groupby("period"):
        rows.to_parquet(tmp_path / f"{period}.parquet")
    dropped = fit(tmp_path, weights="w", blocks="period", groups=2).dropped
    assert dropped.to_numpy().tolist() == [["y is missing", 36, 3], ["zero weight", 12 + 116, 1]]


def test_several_rows_a_subject(engine):
    days = spread(LONG.assign(minute=(LONG.t - 1) % 4 + 1), "y", "MIN{minute}", ["id", "period"]).reset_index()
    options = {
        "blocks": "period",
        "correlation": "ar1",
        "covariates": PEOPLE,
        "wide": {"y": "MIN{minute}"},
        "time": "minute",
    }
    expected = fit(LONG.assign(minute=(LONG.t - 1) % 4 + 1), "y ~ x2 + minute", blocks="period", correlation="ar1")
    assert_same(fit(days, "y ~ x2 + minute", engine=engine, **options), expected)
    with refusal("subject 1", "minute = 1", "--subject"):
        fit(days, "y ~ x2", **{**options, "blocks": 1})


def test_two_patterns_and_one_with_fewer_fields():
    wide = WIDE.join(spread(LONG, "x1", "{site}-{tooth}"), on="id").join(spread(LONG, "size", "size{tooth}"), on="id")
    patterns = ["y=OHX{tooth}LA{site}", "x1={site}-{tooth}", "size=size{tooth}"]
    result = fit(wide, "y ~ x1 + size + tooth", wide=patterns, time=None, blocks=2, correlation="ar1")
    assert_same(result, fit(LONG, "y ~ x1 + size + tooth", blocks=2, correlation="ar1"))


def test_likely_slips_warn():
    wide = spread(LONG, "y", "y_{t}").reset_index().merge(PEOPLE)
    assert "'smoke'?" in fit(wide, "y ~ x2", time="smoek").warnings[0]
    assert "also mean" in fit(wide.assign(y_mean=1.0), "y ~ x2", wide="y=y_{v}").warnings[0]
    padded = PEOPLE.assign(id=[f"{i:02d}" for i in PEOPLE.id])
    assert "leading zeros" in fit(WIDE, FORMULA, covariates=padded, **OPTIONS).warnings[0]
    assert fit(wide, "y ~ y_1").n_observations == 120 * 11
    with refusal("y_3", "Name y itself"):
        fit(wide, "y ~ x2", missing="y_3=999")


def test_text_ids_meet_whole_number_ids():
    expected = fit(LONG, FORMULA, blocks="tooth", groups=2)
    assert_same(fit(WIDE.astype({"id": str}), FORMULA, covariates=PEOPLE, **OPTIONS), expected)
    assert_same(fit(WIDE, FORMULA, covariates=PEOPLE.astype({"id": str}), **OPTIONS), expected)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"covariates": pd.concat([PEOPLE, PEOPLE.iloc[[6]]])}, ["Subject 7", "several rows"]),
        ({"covariates": PEOPLE.rename(columns={"id": "ID"})}, ["'id'", "'ID'"]),
        ({"covariates": PEOPLE.assign(id=[f"{i:05d}" for i in PEOPLE.id])}, ["No subject is in both", "00001"]),
        ({"wide": "y=OHZ{tooth}"}, ["matches no column", "OHX02LAD"]),
        ({"wide": "y=OHX"}, ["braces"]),
        ({"wide": "OHX{tooth}"}, ["NAME=VALUE"]),
        ({"time": "site"}, ["'site'", "'D'"]),
        ({"blocks": "teeth"}, ["'teeth'", "'tooth'"]),
    ],
)
def test_faults(options, words):
    with refusal(*words):
        fit(WIDE, FORMULA, **{**OPTIONS, "covariates": PEOPLE, **options})


def test_the_key_of_the_covariates_may_have_another_name():
    renamed = PEOPLE.rename(columns={"id": "SEQN"})
    with refusal("no column 'id'", "--covariates-key"):
        fit(WIDE, FORMULA, covariates=renamed, **OPTIONS)
    tables = [renamed.drop(columns="x2"), PEOPLE[["id", "x2"]]]
    found = fit(WIDE, FORMULA, covariates=tables, covariates_key="SEQN", **OPTIONS)
    assert_same(found, fit(WIDE, FORMULA, covariates=PEOPLE, **OPTIONS))
