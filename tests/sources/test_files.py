"""Files as people and programs save them give the result of the clean table."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from support import assert_same, fit, listify, panel, refusal

from ddimm_spark.options.fit import build
from ddimm_spark.sources.formats import delimited
from ddimm_spark.sources.opening import open_source
from ddimm_spark.sources.text import splits

DATA = panel(60, 6).round(3)[["id", "t", "y", "x1", "x2", "arm", "cohort"]]
DATA.loc[[3, 50], "y"] = DATA.loc[8, "x1"] = np.nan
DATA["arm"] = DATA.arm.replace("none", "nöne").mask(DATA.id == 4)
FORMULA, OPTIONS = "y ~ x1 + x2 + arm", {"blocks": 2, "groups": "cohort", "correlation": "ar1"}
DATED = DATA.assign(t=pd.Timestamp("2020-03-08") + pd.to_timedelta(DATA.t * 2, "D"))


@pytest.fixture(scope="module")
def clean():
    return fit(DATA, FORMULA, **OPTIONS)


def check(path, clean, **options):
    result = fit(path, FORMULA, **OPTIONS, **options)
    assert_same(result, clean)
    assert list(result.params.index) == list(clean.params.index)
    return result


def text(data=DATA, **settings):
    return data.to_csv(**{"index": False, **settings})


def zipped(content):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("a.csv", content)
    return packed.getvalue()


TEXTS = {
    "plain": text(),
    "tabs": text(sep="\t"),
    "bars": text(sep="|"),
    "byte-order mark": "\ufeff" + text(),
    "utf-16": text(sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 big-endian, unmarked": text().encode("utf-16-be"),
    "old Mac line ends": text(lineterminator="\r"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "title": "Trial export, March 2020\n\n" + text(),
    "title as a spreadsheet pads it": "Trial export;;;;;;\n;;;;;;\n" + text(sep=";", decimal=","),
    "separator line": "sep=;\n" + text(sep=";"),
    "empty rows": text().replace("\n7,", "\n\n,,,,,,\n  \n7,") + ",,,,,,\n\n",
    "spaces": text().replace(",", " , "),
    "spaces before quotes": text(quoting=1).replace('","', '", "'),
    "trailing delimiters": text().replace("\n", ",\n"),
    **{f"missing as {word}": text(na_rep=word) for word in ("NA", "N/A", "NaN", ".", "#N/A")},
    "R's unnamed column": text(index=True, quoting=2, na_rep="NA"),
    "R's write.table": text(index=True, index_label=False, sep=" ", quoting=2, na_rep="NA"),
    "leading zeros": text(DATA.assign(id=[f"{(i + 1) // 2:0{3 + i % 2}d}" for i in DATA.id])),
    "ids with decimals": text(DATA.astype({"id": float, "t": float, "cohort": float})),
    "a note over two lines": text(DATA.assign(note='said "no",\nthen left')),
    "ISO dates": text(DATED),
    "day first": text(DATED, date_format="%d/%m/%Y"),
    "month first": text(DATED, date_format="%m/%d/%y %H:%M"),
    "dotted dates": text(DATED, date_format="%d.%m.%Y", sep=";", decimal=","),
    "SAS dates": text(DATED, date_format="%d%b%Y"),
    "gzip": gzip.compress(text().encode()),
    "bzip2": bz2.compress(text().encode()),
    "xz": lzma.compress(text().encode()),
    "zstd": pa.compress(text().encode(), "zstd", asbytes=True),
    "zip": zipped(text()),
}


def saved(folder, content, name="data.csv"):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / name


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("form", TEXTS)
def test_text(tmp_path, monkeypatch, clean, form, streamed):
    if streamed:
        monkeypatch.setattr(delimited, "SMALL_BYTES", 6000)
        monkeypatch.setattr(splits, "_BLOCK_BYTES", 3000)
        monkeypatch.setattr(splits, "_PART_BYTES", 2500)
    result = check(saved(tmp_path, TEXTS[form]), clean)
    assert result.dropped.equals(clean.dropped)


def test_a_streamed_file_on_both_engines(tmp_path, monkeypatch, clean, engine):
    monkeypatch.setattr(delimited, "SMALL_BYTES", 6000)
    check(saved(tmp_path, TEXTS["gzip"], "data.csv.gz"), clean, engine=engine)


@pytest.mark.parametrize(
    "note", ["plain", "two\nlines, 1, 2", "Dear A,\n" + "a cough, " * 12 + "and so on\nend", '\n"quoted"\n\n']
)
def test_tasks_share_a_large_file_and_read_each_row_once(tmp_path, monkeypatch, note, engine):
    monkeypatch.setattr(delimited, "SMALL_BYTES", 3000)
    monkeypatch.setattr(splits, "_PART_BYTES", 1001)
    data = panel(40, 6).assign(note=lambda d: np.where(d.index % 13, "", note), again=lambda d: d.note)
    data.to_csv(file := tmp_path / "data.csv", index=False)
    assert len(open_source(file, build({"formula": "y ~ x1", "subject": "id"})).splits(["y"], 1)) > 20
    assert_same(fit(file, engine=engine), fit(data))


def test_a_fault_in_a_later_part_is_named_by_its_line_in_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "SMALL_BYTES", 3000)
    monkeypatch.setattr(splits, "_PART_BYTES", 1001)
    monkeypatch.setattr(splits, "_BLOCK_BYTES", 500)
    lines = panel(40, 6).to_csv(index=False).splitlines()
    lines[199] = "1,2"
    with refusal("Line 200 ", "2 values"):
        fit(saved(tmp_path, "\n".join(lines).encode()))


def test_a_huge_line_is_refused_by_its_number(tmp_path, monkeypatch):
    monkeypatch.setattr(splits, "_BLOCK_BYTES", 500)
    monkeypatch.setattr(splits, "_LONGEST_LINE", 5000)
    data = panel(40, 6).assign(note=lambda d: np.where(d.index == 98, "z" * 9000, ""))
    with refusal("Line 100 ", "5,000 characters"):
        fit(saved(tmp_path, data.to_csv(index=False)))


def test_a_folder_of_text_files(tmp_path, clean):
    saved(tmp_path, text(DATA[:100]), "a.csv")
    saved(tmp_path, text(DATA[100:].iloc[:, ::-1]), "b.csv")
    check(tmp_path, clean)
    check(tmp_path / "*.csv", clean)


def test_code_pages(tmp_path, clean):
    assert "cp1252" in check(saved(tmp_path, text().encode("cp1252")), clean).warnings[0]
    check(saved(tmp_path, text().encode("cp850")), clean, encoding="cp850")


def test_an_ambiguous_date_needs_its_format(tmp_path, clean):
    path = saved(tmp_path, text(DATED.assign(t=DATED.t - pd.Timedelta(days=8)), date_format="%d/%m/%Y"))
    with refusal("02/03/2020", "--date-format '%d/%m/%Y'", "'%m/%d/%Y'"):
        check(path, clean)
    check(path, clean, date_format="%d/%m/%Y")


def test_thousands(tmp_path):
    data = DATA.assign(x1=(DATA.x1 * 1000).round() + 5000, x2=(DATA.x2 * 10).round(), y=(DATA.y * 10).round()).dropna()
    written = data.astype({"x2": int, "y": int}).assign(x1=[f"{value:,.0f}" for value in data.x1])
    with refusal("x1", "ambiguous", "--decimal"):
        fit(saved(tmp_path, text(written)))
    assert_same(fit(tmp_path / "data.csv", decimal="."), fit(data))
    assert_same(fit(saved(tmp_path, text(written.assign(y=data.y + 0.5)))), fit(data.assign(y=data.y + 0.5)))


@pytest.mark.parametrize(
    "words, level",
    [(["no", "yes"], "yes"), (["No", "YES"], "YES"), (["FALSE", "TRUE"], "TRUE"), ([False, True], "true")],
)
@pytest.mark.parametrize("as_file", [False, True])
def test_binary_outcomes_in_words(tmp_path, words, level, as_file):
    data = panel(60, 4, "binomial")
    written = data.assign(y=np.array(words)[data.y])
    result = fit(saved(tmp_path, text(written)) if as_file else written, family="binomial")
    assert_same(result, fit(data, family="binomial"))
    assert f"1 where y is {level}".lower() in result.summary().lower()


@pytest.mark.parametrize(
    "content, words",
    [
        (text().replace("\n9,2,", "\n9,2,abc"), ["y is a column of numbers", "'abc", "--missing"]),
        (text(DATA.astype({"x2": object}).replace({"x2": {DATA.x2[0]: "refused"}})), ["x2", "'refused'", "C(x2)"]),
        (text(DATA.assign(x2=np.inf)), ["x2", "infinite"]),
        (text()[:-20], ["Line 361", "truncated"]),
        (text().replace("\n9,2,", "\n9,2,7,"), ["Line 51", "8 values", "7"]),
        (text().replace("\n9,2,", "\n,2,"), ["id is missing"]),
        (text().replace("\n9,", "\n1.23457E+15,"), ["1.23457E+15", "spreadsheet"]),
        (text().replace("x2", "x1", 1).replace("cohort", "x2"), ["2 columns named 'x1'"]),
        (text() + "Total,21,5,5,5,,1\n", ["'Total'", "summary row"]),
        (text(DATA.assign(note="a")).replace("a\n9,2,", '"tall\n9,2,'), ["quotation mark"]),
        (
            text(DATA.assign(note="a")).replace("a\n9,2,", '"tall\n9,2,').replace("a\n12,2,", '6 ft"\n12,2,'),
            ["quotation mark"],
        ),
        (text(DATA.head(0)), ["no rows"]),
        ("", ["empty"]),
        ("\n\n", ["empty"]),
        (TEXTS["gzip"][:-200], ["truncated"]),
        (bytes(range(256)) * 9, ["--encoding"]),
    ],
    ids=lambda value: "" if not isinstance(value, list) else value[0],
)
def test_faulty_text(tmp_path, content, words):
    with refusal(*words):
        fit(saved(tmp_path, content))


def test_a_stray_word_can_be_declared_missing(tmp_path, clean):
    check(saved(tmp_path, text(na_rep="refused")), clean, missing={"y": "refused", "x1": "refused", "arm": ["refused"]})


def excel(path):
    with pd.ExcelWriter(path) as book:
        DATED.to_excel(book, index=False, startrow=2)
        book.sheets["Sheet1"]["A1"] = "Trial export"


CODED = DATA.assign(arm=DATA.arm.map({"high": 1, "low": 2, "nöne": 3}))
LABELS = {"variable_value_labels": {"arm": {1: "high", 2: "low", 3: "nöne"}}}
FOR_R = DATA.astype({"arm": "category"})
WRITERS = {
    "a.xlsx": excel,
    "a.dta": lambda path: pyreadstat.write_dta(DATED, str(path)),
    "labelled.dta": lambda path: FOR_R.to_stata(path, version=118),
    "a.sav": lambda path: pyreadstat.write_sav(CODED, str(path), **LABELS),
    "a.xpt": lambda path: pyreadstat.write_xport(DATA, str(path)),
    "a.rds": lambda path: rdata.write_rds(path, FOR_R),
    "a.RData": lambda path: rdata.write_rda(path, {"trial": FOR_R, "n": 3}),
    "polars.parquet": lambda path: (
        pl.from_pandas(DATED)
        .with_columns(pl.col("arm").cast(pl.Categorical), pl.col("t").dt.date())
        .write_parquet(path)
    ),
    "duckdb.parquet": lambda path: duckdb.sql(
        "select * replace (id::hugeint::decimal(30) as id, x1::decimal(9,3) as x1, t::utinyint as t) from DATA"
    ).write_parquet(str(path)),
    "pandas.parquet": lambda path: (
        DATED.convert_dtypes()
        .assign(t=DATED.t.dt.tz_localize("Asia/Tokyo"))
        .astype({"id": "category"})
        .to_parquet(path)
    ),
    "int96.parquet": lambda path: pq.write_table(pa.table(DATED), path, use_deprecated_int96_timestamps=True),
    "a.feather": lambda path: DATA.to_feather(path),
    "no suffix": lambda path: DATA.to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_other_programs_files(tmp_path, clean, name):
    WRITERS[name](tmp_path / name)
    check(tmp_path / name, clean)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:700])
    with refusal(name, "truncated"):
        check(tmp_path / name, clean)


def test_a_workbook_of_several_sheets(tmp_path, clean):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        DATA.head().to_excel(book, sheet_name="notes")
        DATA.to_excel(book, sheet_name="visits")
    with refusal("notes, visits", "--sheet"):
        check(tmp_path / "a.xlsx", clean)
    check(tmp_path / "a.xlsx", clean, sheet="visits")


def test_a_folder_that_spark_wrote(spark, tmp_path, clean):
    DATED.to_parquet(tmp_path / "a.parquet", coerce_timestamps="us")
    spark.read.parquet(str(tmp_path / "a.parquet")).repartition(2).write.partitionBy("cohort", "arm").parquet(
        str(tmp_path / "out")
    )
    assert list((tmp_path / "out").rglob("*.crc")) and (tmp_path / "out" / "_SUCCESS").exists()
    check(tmp_path / "out", clean, engine="spark")


def test_parquet_files_that_differ(tmp_path, clean):
    first, second = pa.table(DATA[:120]), pa.table(DATA[120:].iloc[:, ::-1].assign(more=1))
    narrow = {"id": pa.int16(), "t": pa.int8(), "arm": pa.dictionary(pa.int8(), pa.string()), "cohort": pa.int8()}
    first = pa.table({name: first[name].cast(narrow.get(name, first[name].type)) for name in DATA})
    pq.write_table(first, tmp_path / "a.parquet")
    pq.write_table(second, tmp_path / "b.parquet")
    pq.write_table(second.slice(0, 0), tmp_path / "c.parquet")
    saved(tmp_path, "", "_SUCCESS")
    saved(tmp_path, "crc", ".a.parquet.crc")
    saved(tmp_path, "About these files", "README.md")
    check(tmp_path, clean)
    pq.write_table(second.drop_columns("x2"), tmp_path / "b.parquet")
    with refusal("b.parquet", "'x2'"):
        check(tmp_path, clean)


def test_arrow_types():
    data = DATA.dropna().assign(x1=lambda d: (d.x1 * 8).round() / 8, x2=lambda d: (d.x2 > 0) * 1)
    columns = {
        "id": pa.array([datetime.date(2020, 1, 1) + datetime.timedelta(int(i)) for i in data.id]),
        "t": pa.array(data.t * 3600, pa.duration("s")),
        "y": pa.array([Decimal(f"{y:.3f}") for y in data.y]),
        "x1": pa.array(data.x1, pa.float32()),
        "x2": pa.array(data.x2 > 0),
        "arm": pa.array(data.arm.tolist(), pa.string_view()),
        "cohort": pa.array(data.cohort).dictionary_encode(),
    }
    assert_same(fit(pa.table(columns), FORMULA, **OPTIONS), fit(data, FORMULA, **OPTIONS))


@pytest.mark.parametrize("kind", [pa.list_(pa.float64()), pa.large_list(pa.float64()), pa.list_(pa.float64(), 6)])
def test_list_types(tmp_path, clean, kind):
    table = pa.table(listify(DATA))
    pq.write_table(
        pa.table({name: table[name].cast(kind) if name in ("y", "x1") else table[name] for name in table.column_names}),
        tmp_path / "a.parquet",
    )
    check(tmp_path / "a.parquet", clean)


def test_lists_of_unequal_length():
    data = panel(60, 6).query("t <= 2 + id % 5")
    lists = data.groupby(["id", "x2"]).agg({"y": list, "x1": list, "t": list}).reset_index()
    assert_same(fit(lists.drop(columns="t"), blocks=2, correlation="ar1"), fit(data, blocks=2, correlation="ar1"))
    lists.at[0, "x1"] = None
    assert_same(fit(lists, blocks=2), fit(data[data.id > 1], blocks=2))
    lists.at[1, "x1"] = [0.5]
    with refusal("subject 2", "x1", "equally long"):
        fit(lists)


@pytest.mark.parametrize("named", [True, False])
def test_an_r_list_of_data_frames_is_stacked(tmp_path, clean, named):
    parts = {f"part {key}": rows.reset_index(drop=True) for key, rows in FOR_R.groupby(FOR_R.index % 3)}
    rdata.write_rds(tmp_path / "a.rds", parts if named else list(parts.values()))
    rdata.write_rda(tmp_path / "a.RData", {"visits": parts})
    for name in ("a.rds", "a.RData"):
        check(tmp_path / name, clean)
    first = "part 0" if named else "1"
    assert fit(tmp_path / "a.rds", blocks="element").blocks[0] == first
    assert fit(tmp_path / "a.rds", sheet=first).n_observations == parts["part 0"].y.count()


def test_unlike_data_frames_in_an_r_list_are_chosen_as_sheets_are(tmp_path, clean):
    rdata.write_rda(tmp_path / "a.RData", {"study": {"visits": FOR_R, "notes": pd.DataFrame({"z": [1.0]})}})
    with refusal("study$visits", "--sheet"):
        fit(tmp_path / "a.RData")
    check(tmp_path / "a.RData", clean, sheet="study$visits")
