"""A table's log, and not its folder, says which rows count."""

import json
import shutil
import sys
import zlib
from urllib.parse import unquote

import deltalake
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import DoubleType
from pyroaring import BitMap64
from support import assert_same, fit, listify, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.sources.formats import parquet

DATA = panel(90, 4)[["id", "t", "y", "x1", "x2", "arm"]].replace({"arm": {"none": "NA", "low": "a b/c%20"}})
STALE = DATA.assign(y=DATA.y + 9 * DATA.x1)
FORMULA = "y ~ x1 + x2 + arm"


def arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False)


@pytest.fixture
def delta(tmp_path):
    for data in (STALE, DATA):
        deltalake.write_deltalake(tmp_path / "table", arrow(data), partition_by=["arm"], mode="overwrite")
    return tmp_path / "table"


@pytest.fixture
def catalogued(tmp_path):
    catalog = SqlCatalog("tests", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("trial")
    table = catalog.create_table("trial.table", arrow(DATA).schema, location=f"file://{tmp_path}/table")
    with table.update_spec() as spec:
        spec.add_identity("arm")
    table.append(arrow(STALE))
    table.overwrite(arrow(DATA))
    yield table
    catalog.close()


@pytest.fixture
def iceberg(catalogued, tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_the_current_snapshot_is_read_and_recorded(request, tmp_path, kind, engine):
    result = fit(request.getfixturevalue(kind), FORMULA, engine=engine, out=tmp_path / "run")
    assert_same(result, fit(DATA, FORMULA))
    assert f"({kind.capitalize()} " in ddimm.load(result.path).summary()


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_one_partition_a_pattern_and_a_copy(request, tmp_path, kind):
    table = request.getfixturevalue(kind)
    (partition,) = table.rglob("arm=high")
    assert_same(fit(partition), fit(DATA[DATA.arm == "high"]))
    assert_same(fit(partition.parent / "arm=h*"), fit(DATA[DATA.arm == "high"]))
    with refusal("Name that table alone"):
        fit(tmp_path)
    assert_same(fit(shutil.move(table, tmp_path / "moved"), FORMULA), fit(DATA, FORMULA))


def test_a_run_knows_that_its_table_has_changed(delta):
    result = fit(delta, FORMULA)
    assert len(result.residuals()) == len(DATA)
    deltalake.DeltaTable(delta).delete("id < 5")
    with refusal("has changed"):
        result.residuals()


def test_a_column_added_to_a_delta_table_is_missing_in_older_files(delta):
    later = DATA.assign(id=DATA.id + 100, z=DATA.x1**2)
    deltalake.write_deltalake(delta, arrow(later), mode="append", schema_mode="merge", partition_by=["arm"])
    assert_same(fit(delta, "y ~ x1 + z"), fit(later, "y ~ x1 + z"))


def test_iceberg_columns_go_by_their_ids(catalogued, iceberg):
    with catalogued.update_schema() as schema:
        schema.rename_column("x1", "dose")
    with catalogued.update_schema() as schema:
        schema.add_column("x1", DoubleType())
    assert_same(fit(iceberg, "y ~ dose + x2"), fit(DATA))
    with refusal("x1"):
        fit(iceberg)


def test_an_iceberg_metadata_file_names_an_earlier_snapshot(catalogued):
    (first,) = [entry.metadata_file for entry in catalogued.metadata.metadata_log if "/00002-" in entry.metadata_file]
    assert_same(fit(first), fit(STALE))


def commit(table, *actions):
    (table / "_delta_log" / f"{2:020}.json").write_text("\n".join(map(json.dumps, actions)))


def last(table, kind):
    lines = [line for log in sorted((table / "_delta_log").glob("*.json")) for line in log.read_text().splitlines()]
    return [action[kind] for action in map(json.loads, lines) if kind in action][-1]


def protocol(*names):
    features = {"readerFeatures": names, "writerFeatures": names}
    return {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}


def with_deletions(table, rows, inline, feature="deletionVectors"):
    """Delete these rows of the last file, as Delta's protocol describes it. Gives the data that are left."""
    content, added = (1681511377).to_bytes(4, "little") + BitMap64(rows).serialize(), last(table, "add")
    vector = {"sizeInBytes": len(content), "cardinality": len(rows)}
    if inline:
        digits = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
        words = np.frombuffer(content + bytes(-len(content) % 4), ">u4").tolist()
        text = "".join(digits[word // 85**power % 85] for word in words for power in range(4, -1, -1))
        vector |= {"storageType": "i", "pathOrInlineDv": text}
    else:  # the protocol's own example of a name
        (table / "ab").mkdir()
        (table / "ab/deletion_vector_d2c639aa-8816-431a-aaf6-d3fe2512ff61.bin").write_bytes(
            b"\1" + len(content).to_bytes(4, "big") + content + zlib.crc32(content).to_bytes(4, "big")
        )
        vector |= {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1}
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    commit(
        table, protocol("deletionVectors", feature), {"remove": removed}, {"add": added | {"deletionVector": vector}}
    )
    gone = pd.read_parquet(table / unquote(added["path"])).iloc[rows]
    return DATA[~DATA.y.isin(gone.y)]


@pytest.mark.parametrize("inline", [False, True])
@pytest.mark.parametrize("feature", ["timestampNtz", "typeWidening-preview", "variantType-preview"])
def test_deletion_vectors(delta, inline, feature):
    before = fit(delta, FORMULA)
    left = with_deletions(delta, [0, 5, *range(20, 61)], inline, feature)
    assert len(left) == len(DATA) - 43
    assert_same(fit(delta, FORMULA), fit(left, FORMULA))
    with refusal("has changed"):
        before.residuals()


def test_deletion_vectors_across_row_groups_and_engines(tmp_path, engine, monkeypatch):
    monkeypatch.setattr(parquet, "SPLIT_RESPONSES", 80)
    small = deltalake.WriterProperties(max_row_group_size=40)
    for data in (STALE, DATA):
        deltalake.write_deltalake(tmp_path, arrow(data), mode="overwrite", writer_properties=small)
    left = with_deletions(tmp_path, [3, *range(70, 165), 359], inline=False)
    assert_same(fit(tmp_path, FORMULA, engine=engine), fit(left, FORMULA))
    next(tmp_path.glob("ab/*.bin")).write_bytes(bytes(400))
    with refusal("damaged"):
        fit(tmp_path)


def test_an_unknown_feature_is_refused(delta):
    commit(delta, protocol("catalogOwned-preview"))
    with refusal("spark.read"):
        fit(delta)


def test_an_unused_vector_column_is_passed_over(delta):
    metadata = last(delta, "metaData")
    schema = json.loads(metadata["schemaString"])
    vector = {"type": "udt", "class": "org.apache.spark.ml.linalg.VectorUDT", "sqlType": {"type": "struct"}}
    schema["fields"].append({"name": "features", "type": vector, "nullable": True, "metadata": {}})
    commit(delta, {"metaData": metadata | {"schemaString": json.dumps(schema)}})
    assert_same(fit(delta, FORMULA), fit(DATA, FORMULA))


@pytest.mark.parametrize("text", ["", "{", '{"metaData": {}}', '{"add": {}}'])
def test_a_damaged_log_is_refused(delta, text):
    for log in (delta / "_delta_log").glob("*.json"):
        log.write_text(text)
    with refusal("has a Delta log that cannot be read"):
        fit(delta, FORMULA)


def test_column_mapping(delta):
    about, renamed = last(delta, "metaData"), {"x1": "x2", "x2": "x1", "arm": "the.arm"}
    schema = json.loads(about["schemaString"])
    for at, field in enumerate(schema["fields"], 1):
        field["metadata"] = {"delta.columnMapping.id": at, "delta.columnMapping.physicalName": field["name"]}
        field["name"] = renamed.get(field["name"], field["name"])
    about |= {"schemaString": json.dumps(schema), "configuration": {"delta.columnMapping.mode": "name"}}
    commit(delta, protocol("columnMapping"), {"metaData": about | {"partitionColumns": ["the.arm"]}})
    assert_same(fit(delta, "y ~ x2 + x1 + the.arm"), fit(DATA, FORMULA))
    assert_same(fit(delta / "the.arm=high", "y ~ x2 + x1"), fit(DATA[DATA.arm == "high"]))


def test_partitions_have_the_logs_types(tmp_path, engine):
    data = DATA.assign(state=np.array(["01", "1", "02", None])[DATA.id % 4], dose=DATA.id % 3 / 2)
    data["day"] = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(data.t // 3, "h")
    deltalake.write_deltalake(tmp_path, arrow(data), partition_by=["state", "dose", "day"])
    formula = "y ~ state + dose + C(day)"
    assert_same(fit(tmp_path, formula, engine=engine), fit(data, formula))
    assert_same(fit(tmp_path / "state=1"), fit(data[data.state == "1"]))
    assert_same(fit(tmp_path / "*/dose=1/day=2024-03-01 00%3A00%3A00"), fit(data.query("dose == 1 and t < 3")))


def test_a_partition_is_chosen_by_the_log(delta):
    added = last(delta, "add")
    shutil.copy(delta / unquote(added["path"]), delta / "elsewhere.parquet")
    removed = {"path": added["path"], "dataChange": False, "deletionTimestamp": 1}
    commit(delta, {"remove": removed}, {"add": added | {"path": "elsewhere.parquet"}})
    partition = unquote(added["path"]).partition("/")[0]
    assert_same(fit(delta / partition), fit(DATA[DATA.arm == added["partitionValues"]["arm"]]))
    with refusal("arm=other", "no part of the table"):
        fit(delta / "arm=other")


def test_iceberg_files_from_before_a_partitioning_are_not_left_out(catalogued, iceberg):
    with catalogued.update_spec() as spec:
        spec.add_identity("t")
    catalogued.append(arrow(DATA.assign(id=DATA.id + 100)))
    assert fit(iceberg / "data/arm=high").n_observations == 2 * (DATA.arm == "high").sum()
    with refusal("not partitioned by t", "--subset"):
        fit(iceberg / "data/arm=high/t=1")


def test_imported_iceberg_files_go_by_the_name_mapping(catalogued, iceberg, tmp_path):
    imported = DATA[DATA.arm == "high"].assign(id=DATA.id + 100)
    imported.to_parquet(tmp_path / "imported.parquet", index=False)
    catalogued.add_files([(tmp_path / "imported.parquet").as_uri()])
    catalogued.update_schema().rename_column("x1", "former").commit()
    assert_same(fit(iceberg, "y ~ former + x2"), fit(pd.concat([DATA, imported])))
    catalogued.update_schema().rename_column("x2", "x1").commit()  # the mapping then forgets that x1 was `former`
    assert_same(fit(iceberg, "y ~ x1"), fit(pd.concat([DATA, imported]).assign(x1=lambda d: d.x2), "y ~ x1"))
    assert fit(iceberg, "y ~ former").dropped.responses.tolist() == [len(imported)]


def test_an_iceberg_table_that_was_made_again_is_not_read_as_the_old_one(catalogued, iceberg):
    catalogued.catalog.drop_table("trial.table")
    again = catalogued.catalog.create_table("trial.table", arrow(DATA).schema, location=iceberg.as_uri())
    again.append(arrow(STALE))
    with refusal("several tables", again.metadata_location.removeprefix("file://")):
        fit(iceberg)
    assert_same(fit(again.metadata_location), fit(STALE))


def test_a_streams_files_count_once_they_are_committed(tmp_path):
    sink, lines = tmp_path / "my sink", []
    (sink / "_spark_metadata").mkdir(parents=True)
    for number, (t, rows) in enumerate(DATA.groupby("t")):
        (sink / f"t={t}").mkdir()
        for name in ("committed", "replayed"):
            rows.drop(columns="t").to_parquet(sink / f"t={t}/{name} {t}.parquet")
        lines.append(json.dumps({"path": f"hdfs://old/sink/t={t}/committed%20{t}.parquet", "action": "add"}))
        name, listed = ("2.compact", lines) if number == 2 else (str(number), lines[-1:])
        (sink / "_spark_metadata" / name).write_text("\n".join(["v1", *listed]))
    (sink / "_spark_metadata/0").unlink()
    for path, rows in {sink: DATA, tmp_path: DATA, sink / "t=2": DATA[DATA.t == 2]}.items():
        assert_same(fit(path), fit(rows))


@pytest.mark.parametrize("folder", ["base_0000002", "day=1/base_0000002_v0000031", "delta_0000003_0000003_0000"])
def test_a_transactional_hive_table_is_refused(tmp_path, folder):
    (tmp_path / folder).mkdir(parents=True)
    DATA.to_parquet(tmp_path / folder / "000000_0")
    with refusal("transactional Hive", "Export"):
        fit(tmp_path)


@pytest.mark.parametrize("kind, module", [("delta", "deltalake"), ("iceberg", "pyiceberg.serializers")])
def test_a_missing_extra_is_named(request, monkeypatch, kind, module):
    table = request.getfixturevalue(kind)
    monkeypatch.setitem(sys.modules, module, None)
    with refusal("'lakehouse' extra"):
        fit(table)


def test_hudi_is_refused(tmp_path):
    for folder in (".hoodie", "site=1"):
        (tmp_path / folder).mkdir()
    DATA.to_parquet(tmp_path / "site=1" / "a.parquet")
    for path in (tmp_path, tmp_path / "site=1"):
        with refusal("Hudi", "spark.read"):
            fit(path)


def test_uncommitted_and_superseded_files_are_refused(tmp_path):
    DATA.to_parquet(tmp_path / "part-tid-1.parquet")
    (tmp_path / "_started_1").touch()
    (tmp_path / "_committed_1").write_text('{"added": ["part-tid-1.parquet"], "removed": []}')
    (tmp_path / "_started_2").touch()
    assert_same(fit(tmp_path), fit(DATA))
    STALE.to_parquet(tmp_path / "part-tid-2.parquet")
    with refusal("part-tid-2", "uncommitted"):
        fit(tmp_path)
    (tmp_path / "_committed_2").write_text('{"added": ["part-tid-2.parquet"], "removed": ["part-tid-1.parquet"]}')
    with refusal("part-tid-1", "VACUUM"):
        fit(tmp_path)


@pytest.mark.parametrize("settings", [{"format-version": "1"}, {"write.metadata.path": "meta/table"}])
def test_iceberg_of_version_1_or_with_its_metadata_elsewhere(tmp_path, settings):
    properties = {key: value.replace("meta", f"file://{tmp_path}/meta") for key, value in settings.items()}
    with SqlCatalog("tests", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=f"file://{tmp_path}") as catalog:
        catalog.create_namespace("trial")
        table = catalog.create_table("trial.t", arrow(DATA).schema, f"file://{tmp_path}/table", properties=properties)
        table.append(arrow(STALE))
        table.overwrite(arrow(DATA))
    assert_same(fit(table.metadata_location), fit(DATA))
    by_folder = fit(tmp_path / "table")
    assert by_folder.n_observations == len(DATA) or any("log was not found" in w for w in by_folder.warnings)


def test_a_link_to_a_partition_keeps_the_log(delta, tmp_path):
    (tmp_path / "latest").symlink_to(delta / "arm=high")
    assert_same(fit(tmp_path / "latest"), fit(DATA[DATA.arm == "high"]))
    (tmp_path / "links").mkdir()
    for file in (delta / "arm=high").iterdir():
        (tmp_path / "links" / file.name).symlink_to(file)
    with refusal("links into the table"):
        fit(tmp_path / "links")


def test_files_without_their_log_are_warned_of(delta):
    shutil.rmtree(delta / "_delta_log")
    assert any("written for a Delta table" in warning for warning in fit(delta).warnings)


@pytest.mark.parametrize("pattern, sites", [("{1,3}", [1, 3]), ("[0-1]", [0, 1]), ("{2}", [2]), ("[^0]", [1, 2, 3])])
@pytest.mark.parametrize("has_a_log", [False, True])
def test_hadoops_patterns(tmp_path, pattern, sites, has_a_log):
    data = DATA.assign(site=DATA.id % 4)
    if has_a_log:
        deltalake.write_deltalake(tmp_path / "raw", arrow(data), partition_by=["site"])
        (tmp_path / "raw").rename(tmp_path / "[raw]")
    else:
        data.to_parquet(tmp_path / "[raw]", partition_cols=["site"])
    assert_same(fit(tmp_path / "[raw]" / f"site={pattern}"), fit(data[data.site.isin(sites)]))


def test_a_word_in_braces_that_is_also_a_value_is_refused(delta):
    with refusal("{high}", "leave out the braces"):
        fit(delta / "arm={high}")


def test_the_word_null_is_no_missing_value(tmp_path):
    data = DATA.assign(s=np.array(["null", None, "a"])[DATA.id % 3])
    deltalake.write_deltalake(tmp_path, arrow(data), partition_by=["s"])
    assert_same(fit(tmp_path / "s=null"), fit(data[data.s == "null"]))


@pytest.mark.parametrize("suffix", ["parquet", "csv", "feather"])
def test_a_partition_overrides_a_column_of_the_file(tmp_path, suffix):
    for site, rows in DATA.groupby(DATA.id % 3):
        (tmp_path / f"site={site}").mkdir()
        getattr(rows.assign(site=7).reset_index(), f"to_{suffix}")(tmp_path / f"site={site}" / f"rows.{suffix}")
    assert_same(fit(tmp_path, "y ~ site"), fit(DATA.assign(site=DATA.id % 3), "y ~ site"))
    assert fit(tmp_path / "site=0", "y ~ x1", subset="site == 7").n_subjects == 30


def test_a_list_column_that_was_added_later(tmp_path):
    rows = listify(panel(90, 4))[["id", "x2", "y"]]
    deltalake.write_deltalake(tmp_path, arrow(rows[["id", "x2"]][:30]))
    deltalake.write_deltalake(tmp_path, arrow(rows[30:]), mode="append", schema_mode="merge")
    assert_same(fit(tmp_path, "y ~ x2", time=None), fit(rows[30:], "y ~ x2", time=None))


def test_an_id_that_was_widened_to_a_decimal(tmp_path):
    early, late = (arrow(rows.astype({"id": "int32"})) for _, rows in DATA.groupby(DATA.t > 2))
    pq.write_table(early, tmp_path / "early.parquet")
    pq.write_table(late.set_column(0, "id", late["id"].cast(pa.decimal128(14, 4))), tmp_path / "late.parquet")
    assert_same(fit(tmp_path), fit(DATA))


def test_sparks_old_calendar(tmp_path):
    """The Julian 1 January of the year 1 is the Gregorian 30 December before it."""
    days = pa.array(np.where(DATA.t == 1, -719_164, 19_000 + DATA.t).astype("int32")).cast(pa.date32())
    table = arrow(DATA).append_column("day", days).replace_schema_metadata({"org.apache.spark.version": "2.4.8"})
    pq.write_table(table, tmp_path / "old.parquet")
    assert fit(tmp_path, subset="day == '0001-01-01'").n_observations == 90
    pq.write_table(table.set_column(6, "day", days.cast(pa.timestamp("us", "UTC"))), tmp_path / "old.parquet")
    with refusal("day in", "before 1900", "DataFrame"):
        fit(tmp_path, subset="day > '2000-01-01'")
