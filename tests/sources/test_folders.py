"""Every data file of a folder is read once, and nothing else is."""

import gzip
import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from pyarrow import orc
from support import assert_same, fit, panel, refusal, widen

DATA = panel(60, 4).round(3)[["id", "t", "y", "x1", "x2", "arm", "cohort"]]
FORMULA = "y ~ x1 + x2 + arm"
HALVES = DATA[DATA.id <= 30], DATA[DATA.id > 30]
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "dat": lambda data, path: data.to_csv(path, index=False, sep="\t"),
    "parquet": lambda data, path: data.to_parquet(path),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "sav": lambda data, path: pyreadstat.write_sav(data, str(path)),
    "orc": lambda data, path: orc.write_table(pa.table(data.reset_index(drop=True)), path),
    "jsonl": lambda data, path: data.to_json(path, orient="records", lines=True),
    "json": lambda data, path: data.to_json(path, orient="records"),
    "feather": lambda data, path: data.reset_index(drop=True).to_feather(path),
}


def check(path, **options):
    result = fit(path, FORMULA, **options)
    assert_same(result, fit(DATA, FORMULA))
    return result


@pytest.mark.parametrize("first", ["csv", "parquet"])
@pytest.mark.parametrize("second", WRITERS)
def test_files_of_any_two_formats(tmp_path, first, second):
    WRITERS[first](HALVES[0], tmp_path / f"a.{first}")
    WRITERS[second](HALVES[1], tmp_path / f"b.{second}")
    assert "2 read from" in check(tmp_path).summary()


def test_several_formats_on_both_engines(tmp_path, engine):
    for at, suffix in enumerate(("csv", "xlsx", "orc")):
        (tmp_path / f"part={at}").mkdir()
        WRITERS[suffix](DATA[DATA.id % 3 == at], tmp_path / f"part={at}" / f"a.{suffix}")
    result = fit(tmp_path, "y ~ x1 + C(part)", engine=engine, groups="files")
    assert_same(result, fit(DATA.assign(part=DATA.id % 3), "y ~ x1 + C(part)", groups="part"))
    assert "several formats" in result.warnings[0]


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_notes_and_backups_are_passed_over_and_named(tmp_path, suffix):
    for name, half in zip("ab", HALVES, strict=True):
        WRITERS[suffix](half, tmp_path / f"{name}.{suffix}")
    for name in (f"a.{suffix}.bak", f"a.{suffix}.1"):
        (tmp_path / name).write_bytes((tmp_path / f"a.{suffix}").read_bytes())
    (tmp_path / "README").write_text("id, y and x1 are described here\n")
    (tmp_path / "codebook.csv").write_text("variable,meaning\nid,the subject\ny,the outcome\n")
    (tmp_path / "about.json").write_text(json.dumps({"version": 3}, indent=1))
    (tmp_path / "scan.tiff").write_bytes(bytes(range(256)))
    (warning,) = check(tmp_path).warnings
    assert all(name in warning for name in (".bak", ".1", "README", "codebook.csv", "about.json", "scan.tiff"))


def test_one_table_saved_twice(tmp_path):
    for suffix in ("csv", "parquet"):
        WRITERS[suffix](DATA, tmp_path / f"a.{suffix}")
    with refusal("a.csv", "a.parquet", "twice"):
        fit(tmp_path)
    (tmp_path / "a.parquet").unlink()
    WRITERS["csv"](DATA, tmp_path / "a (1).csv")
    assert "a (1).csv and a.csv are identical" in fit(tmp_path).warnings[0]


def test_a_data_file_that_lacks_a_column_is_not_a_note(tmp_path):
    WRITERS["csv"](HALVES[0], tmp_path / "a.csv")
    WRITERS["xlsx"](HALVES[1].drop(columns="x2"), tmp_path / "b.xlsx")
    with refusal("b.xlsx", "'x2'"):
        fit(tmp_path)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
def test_one_file_a_subject(tmp_path, suffix):
    for (subject, arm), rows in DATA.groupby(["id", "arm"]):
        (tmp_path / arm).mkdir(exist_ok=True)
        WRITERS[suffix](rows.drop(columns=["id", "arm"]), tmp_path / arm / f"watch_{subject}_v2.{suffix}")
    result = check(tmp_path / "{arm}" / f"watch_{{id}}_v*.{suffix}")
    assert len(result.residuals()) == len(DATA)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "orc"])
def test_a_partition_named_na_is_a_level(tmp_path, suffix):
    data = DATA.assign(arm=DATA.arm.replace("none", "NA"))
    for arm, rows in data.groupby("arm"):
        (tmp_path / f"arm={arm}").mkdir()
        WRITERS[suffix](rows.drop(columns="arm"), tmp_path / f"arm={arm}" / f"part.{suffix}")
    assert_same(fit(tmp_path, FORMULA), fit(data, FORMULA))


def test_sheets_of_one_workbook_as_data_and_covariates(tmp_path):
    book = tmp_path / "a.xlsx"
    with pd.ExcelWriter(book) as sheets:
        DATA.drop(columns=["x2", "arm"]).to_excel(sheets, sheet_name="visits", index=False)
        DATA.groupby("id")[["x2", "arm"]].first().to_excel(sheets, sheet_name="people")
    check(book, sheet="visits", covariates=book)
    check(f"{book}#visits", covariates=f"{book}#people")
    with refusal("a.xlsx#visits"):
        check(f"{book}#visits", covariates=book)


@pytest.mark.parametrize("name", ["a.xpt", "a.jsonl", "a.feather"])
def test_compressed_files(tmp_path, name):
    writers = WRITERS | {"xpt": lambda data, path: pyreadstat.write_xport(data, str(path))}
    writers[name[2:]](DATA, tmp_path / name)
    (tmp_path / f"{name}.gz").write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    check(tmp_path / f"{name}.gz")


def test_json_whose_unused_field_changes_type(tmp_path):
    records = [{**row, "note": [1, "a", {}][at % 3]} for at, row in enumerate(DATA.to_dict("records"))]
    (tmp_path / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    check(tmp_path / "a.jsonl")


def test_each_row_as_a_subject(tmp_path, engine):
    wide = widen(DATA).drop(columns="id")
    with refusal("--subject rows"):
        fit(wide, FORMULA)
    check(wide, subject="rows", engine=engine)
    pq.write_table(pa.table(wide.head(25)), tmp_path / "a.parquet", row_group_size=7)
    wide.tail(35).to_csv(tmp_path / "b.csv", index=False)
    check(tmp_path, subject="rows", engine=engine)


def test_row_numbers_go_on_from_split_to_split(monkeypatch):
    monkeypatch.setattr("ddimm_spark.sources.base.SPLIT_RESPONSES", 28)
    result = check(widen(DATA).drop(columns="id"), subject="rows")
    assert result.residuals()["rows"].tolist() == DATA.id.tolist()


def test_columns_numbered_without_a_mark_suggest_a_pattern():
    wide = widen(DATA).rename(columns=lambda name: name.replace("y_", "y"))
    with refusal("--wide 'y=y{visit}'"):
        fit(wide, FORMULA)
    check(wide, wide="y=y{visit}")
