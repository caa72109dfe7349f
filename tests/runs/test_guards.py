"""Runs and inputs that would otherwise mislead."""

import errno
import shutil

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same, fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.runs import drafts
from ddimm_spark.sources import location
from ddimm_spark.sources.formats import delimited

DATA = panel(200, 6)


@pytest.mark.parametrize("step", ["first_pass", "publish"])
@pytest.mark.parametrize("same_job", [False, True])
def test_of_two_jobs_with_one_out_one_wins_whole(step, same_job, tmp_path, monkeypatch):
    DATA.to_parquet(first := tmp_path / "a.parquet")
    DATA.assign(y=DATA.y**2).to_parquet(tmp_path / "b.parquet")
    second, plain = first if same_job else tmp_path / "b.parquet", getattr(drafts.Draft, step)
    options = {"groups": 2, "refine": 0}

    def with_another_job(draft, *arguments):
        monkeypatch.setattr(drafts.Draft, step, plain)
        found = plain(draft, *arguments) if step == "first_pass" else None
        fit(second, out=tmp_path / "run", **options)
        return found or plain(draft, *arguments)

    monkeypatch.setattr(drafts.Draft, step, with_another_job)
    with refusal("Another job"):
        fit(first, out=tmp_path / "run", **options)
    assert_same(ddimm.combine(tmp_path / "run"), fit(second, **options))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.parquet", "b.parquet", "run"]


@pytest.mark.parametrize("part", ["scores/cell-0-0-0.parquet", "cells.parquet", "matrices.parquet"])
def test_a_part_from_another_run_is_refused(part, tmp_path):
    for name, power in (("a", 1), ("b", 3)):
        fit(DATA.assign(y=DATA.y**power), out=tmp_path / name)
    shutil.copy(*(next((tmp_path / name).glob(f"parts-*/{part}")) for name in "ba"))
    with refusal(part, "has changed"):
        ddimm.combine(tmp_path / "a")


@pytest.mark.parametrize("column", ["x1", "arm", "age"])
def test_a_table_that_was_edited_is_refused(column):
    data, people = DATA.copy(), pd.DataFrame({"id": range(1, 201), "age": np.arange(200.0)})
    result = fit(data, "y ~ x1 + arm + age", covariates=people)
    data["new"], data["w"] = 1, 0
    result.means("arm")
    table = people if column == "age" else data
    table.loc[3, column] = table[column][150] if column != "arm" else {"low": "high"}.get(data.arm[3], "low")
    for question in (lambda: result.means("arm"), lambda: result.margins("x1"), result.residuals):
        with refusal(column, "changed"):
            question()


def test_a_file_of_covariates_that_changed_is_refused(tmp_path):
    people = DATA.groupby("id")[["x2"]].first()
    people.to_csv(tmp_path / "people.csv")
    result = fit(DATA.drop(columns="x2"), covariates=tmp_path / "people.csv")
    people.head(50).to_csv(tmp_path / "people.csv")
    with refusal("people.csv", "changed"):
        result.margins("x2")


def test_empty_files_are_named(tmp_path):
    DATA.to_csv(tmp_path / "a.csv")
    (tmp_path / "b.csv").touch()
    assert "b.csv" in fit(tmp_path).warnings[0]
    (tmp_path / "c.parquet").touch()
    with refusal("c.parquet", "zero bytes"):
        fit(tmp_path)


def test_text_that_starts_late_in_a_large_file(engine, tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "SMALL_BYTES", 100_000)
    data = panel(24_000, 6).assign(ward=lambda d: np.where(d.id > 23_000, "3A", (d.t % 3).astype(str)))
    data[["id", "t", "y", "ward"]].to_csv(tmp_path / "a.csv", index=False)
    found, expected = fit(tmp_path / "a.csv", "y ~ C(ward)", engine=engine), fit(data, "y ~ C(ward)")
    assert_same(found, expected)
    np.testing.assert_allclose(found.means("ward").params, expected.means("ward").params)


def test_many_small_files_that_differ(tmp_path):
    for subject, rows in DATA.drop(columns="arm").groupby("id"):
        saved = rows.drop(columns="id") if subject % 7 else rows.iloc[:, ::-1]
        saved.to_csv(tmp_path / f"{subject}.csv", index=False, sep=";" if subject % 5 == 0 else ",")
    assert_same(fit(tmp_path / "{id}.csv"), fit(DATA))


def test_labelled_visits_are_a_category_and_keep_their_gaps(tmp_path):
    weeks = {1: "one", 2: "two", 4: "four", 8: "eight", 9: "nine", 12: "twelve"}
    data = DATA.assign(t=np.array(list(weeks))[DATA.t - 1])[["id", "t", "y"]]
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels={"t": weeks})
    found = fit(tmp_path / "a.sav", "y ~ t", correlation="ar1")
    assert_same(found, expected := fit(data, "y ~ C(t)", correlation="ar1"))
    assert found.params.index[2] == "t[T.four]"
    np.testing.assert_allclose(found.predict()["mean"], expected.predict()["mean"])


def test_numbers_in_brackets_are_negative(tmp_path):
    data = DATA.round(2).assign(x1=lambda d: d.x1 - 1).round(2)
    written = data.assign(**{name: data[name].map(lambda v: f"({-v:.2f})" if v < 0 else v) for name in ("y", "x1")})
    written.to_csv(tmp_path / "a.csv", index=False)
    assert_same(fit(tmp_path / "a.csv"), fit(data))


@pytest.mark.parametrize("labels, advice", [({1: "poor", 2: "fair", 3: "good"}, "y=Refused"), ({1: "bad"}, "y=9")])
def test_no_answer_among_ordered_categories_gets_a_warning(labels, advice, tmp_path):
    data = DATA.assign(y=np.where(DATA.index % 20, 1 + pd.qcut(DATA.y, 3, labels=False), 9))[["id", "t", "y", "x1"]]
    pyreadstat.write_sav(data, str(tmp_path / "a.sav"), variable_value_labels={"y": labels | {9: "Refused"}})
    assert any(f"--missing {advice}" in one for one in fit(tmp_path / "a.sav", "y ~ x1", family="ordinal").warnings)
    assert not fit(tmp_path / "a.sav", "y ~ x1", family="ordinal", missing=advice).warnings


@pytest.mark.parametrize("options", [{"family": "binomial"}, {"family": "poisson", "groups": 3, "correlation": "ar1"}])
def test_a_site_with_no_events_is_left_out(options, tmp_path):
    data = DATA.assign(site=DATA.id % 3).assign(y=lambda d: 1 * ((d.y > 0) & (d.site != 1)))
    options = options | {"blocks": "site", "per_block": "1"}
    found, others = fit(data, out=tmp_path / "a", **options), fit(data.query("site != 1"), **options)
    np.testing.assert_allclose(found.table(), others.table(), rtol=1e-4)
    assert "never varies in block 1" in found.warnings[0] and found.dropped.responses.sum() == (data.site == 1).sum()
    for result in (found, ddimm.combine(tmp_path / "a")):
        assert result.predict(data)["mean"][data.site == 1].max() < 1e-9
    found.report(tmp_path / "a.html")


def test_a_full_disk_is_named(tmp_path, monkeypatch):
    class Full(location.fs.LocalFileSystem):
        def open_output_stream(self, path, compression):
            if path.endswith(".tmp") and "cell-" in path:
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().open_output_stream(path, compression=compression)

    monkeypatch.setattr(location.Location, "system", Full())
    with pytest.raises(ddimm.DDIMMError, match=r"disk of .*scores is full, and at least 0\.\d MB"):
        fit(DATA, out=tmp_path / "a")
