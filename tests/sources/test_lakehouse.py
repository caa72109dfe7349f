"""A table's log, and not its folder, says which rows count."""

import json
import shutil
import sys

import deltalake
import pyarrow as pa
import pytest
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.types import DoubleType
from support import assert_same, fit, panel, refusal

import ddimm_spark as ddimm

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


def protocol(feature):
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    return {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}}


def test_deletion_vectors_are_refused_only_where_there_are_some(delta):
    commit(delta, protocol("deletionVectors"))
    assert_same(fit(delta), fit(DATA))
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 4, "sizeInBytes": 40}
    added = last(delta, "add")
    removed = {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}
    marked = {**added, "deletionVector": {**vector, "cardinality": 6}}
    commit(delta, protocol("deletionVectors"), {"remove": removed}, {"add": marked})
    with refusal("deletion vectors", "PURGE", "spark.read"):
        fit(delta)


def test_column_mapping_is_refused(delta):
    about = last(delta, "metaData")
    schema = json.loads(about["schemaString"])
    for at, field in enumerate(schema["fields"], 1):
        field["metadata"] = {"delta.columnMapping.id": at, "delta.columnMapping.physicalName": field["name"]}
    about |= {"schemaString": json.dumps(schema), "configuration": {"delta.columnMapping.mode": "name"}}
    commit(delta, protocol("columnMapping"), {"metaData": about})
    with refusal("column mapping", "spark.read"):
        fit(delta)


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
