"""Exports that were split by size, and text that is too large to be parsed at the start."""

import pyarrow.csv
import pytest
from support import assert_same, fit, panel, refusal, widen, write

DATA = panel(200, 12, keep=0.9)


@pytest.mark.parametrize("row_group_size", [5, 10_000])
def test_a_subject_may_end_one_file_and_begin_the_next(engine, tmp_path, row_group_size):
    data = DATA.assign(y=DATA.y.mask(DATA.index % 7 == 0), file=DATA.index * 5 // len(DATA))
    for file, rows in data.groupby("file"):
        rows.to_parquet(tmp_path / f"{file}.parquet", row_group_size=row_group_size)
    began_in = data.assign(file=data.groupby("id").file.transform("first"))
    assert (began_in.file != data.file).any()
    options = {"correlation": "ar1", "combine": "paper", "blocks": 2}
    found, expected = fit(tmp_path, groups="files", engine=engine, **options), fit(began_in, groups="file", **options)
    assert_same(found, expected)
    assert found.dropped.equals(expected.dropped)


def test_a_subject_may_fill_whole_files(tmp_path):
    data = panel(60, 12).assign(id=lambda d: d.id.mask(d.id.between(20, 45), 20), t=range(720))
    assert_same(fit(write(data, tmp_path, 7), groups="files"), fit(data), within=1e-6)


@pytest.mark.parametrize("ids", [lambda d: (d.id - 1) % 50, lambda d: d.id.mask(d.id > 100, 0)])
def test_ids_that_restart_in_each_file_are_refused(tmp_path, ids):
    data = panel(200, 12).assign(id=ids)
    with refusal("is in two groups", "If ids restart"):
        fit(write(data, tmp_path, 4), groups="files")


def test_a_large_csv_file_is_parsed_once(tmp_path, monkeypatch):
    data = widen(panel(400, 12)).assign(note="x" * 100_000)
    data.to_csv(tmp_path / "wide.csv", index=False)
    parsed, read_csv = [], pyarrow.csv.read_csv
    monkeypatch.setattr(pyarrow.csv, "read_csv", lambda *given: parsed.append(read_csv(*given)) or parsed[-1])
    assert_same(fit(tmp_path / "wide.csv", "y ~ x1 + arm"), fit(data, "y ~ x1 + arm"))
    assert 400 < sum(table.num_rows for table in parsed) < 800  # and its first rows, for the types
