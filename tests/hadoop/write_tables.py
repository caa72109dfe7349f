"""spark-submit write_tables.py FOLDER: tables as Spark writes them, and in FOLDER/expected what it reads back.

FOLDER/rows.parquet holds the data. This runs on a Spark of its own, for which Delta and Iceberg are built.
"""

import json
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from lakehouse_session import session

import ddimm_spark as ddimm

FOLDER = Path(sys.argv[1])
spark = session(FOLDER)
spark.read.parquet(str(FOLDER / "rows.parquet")).createTempView("rows")
CHANGES = ["DELETE FROM {} WHERE id % 7 = 0 AND t > 1", "UPDATE {} SET y = y + 3 * x1 WHERE id % 5 = 0"]
SWAP = [
    "ALTER TABLE {} RENAME COLUMN x1 TO old",
    "ALTER TABLE {} RENAME COLUMN x2 TO x1",
    "ALTER TABLE {} RENAME COLUMN old TO x2",
]


def table(name, kind, properties, statements, partitions="state"):
    named = f"delta.`{FOLDER / name}`" if kind == "delta" else f"ice.{name}"
    settings = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
    layout = f"USING {kind} PARTITIONED BY ({partitions}) TBLPROPERTIES ({settings})"
    spark.sql(f"CREATE TABLE {named} {layout} AS SELECT * FROM rows")
    for statement in statements:
        spark.sql(statement.format(named))
    keep(name, spark.table(named))


def keep(name, frame):
    frame.write.parquet(str(FOLDER / "expected" / name))


def delta_tables():
    vectors = {"delta.enableDeletionVectors": "true"}
    table("delta_vectors", "delta", vectors, CHANGES, partitions="state, day")
    renamed = [*CHANGES, *SWAP, "ALTER TABLE {} DROP COLUMN k", "ALTER TABLE {} RENAME COLUMN state TO `us.state`"]
    checkpoints = {"delta.checkpointInterval": "2", "delta.checkpointPolicy": "v2"}
    table("delta_names", "delta", vectors | checkpoints | {"delta.columnMapping.mode": "name"}, renamed)
    wider = ["ALTER TABLE {} ALTER COLUMN k TYPE double", "UPDATE {} SET k = k + 0.5 WHERE state = '01'"]
    table("delta_ids", "delta", {"delta.columnMapping.mode": "id", "delta.enableTypeWidening": "true"}, SWAP + wider)


def iceberg_tables():
    on_read = {f"write.{change}.mode": "merge-on-read" for change in ("delete", "update")}
    table("iceberg_positions", "iceberg", on_read, CHANGES + SWAP, partitions="state, days(day)")
    table("iceberg_vectors", "iceberg", on_read | {"format-version": "3"}, CHANGES)
    for name in ("iceberg_equality", "iceberg_compacted"):
        table(name, "iceberg", on_read, [], partitions="bucket(1, id)")
        delete_by_equality(name, subject=3)


def delete_by_equality(name, subject):
    """Spark's SQL never writes these. Flink does, through the same library."""
    iceberg, gateway = spark._jvm.org.apache.iceberg, spark.sparkContext._gateway
    found = iceberg.hadoop.HadoopTables(spark._jsc.hadoopConfiguration()).load((FOLDER / name).as_uri())
    path = FOLDER / name / "data" / "equality.parquet"
    schema = pa.schema([pa.field("id", pa.int64(), metadata={"PARQUET:field_id": "1"})])
    pq.write_table(pa.table({"id": [subject]}, schema), path)
    fields = gateway.new_array(gateway.jvm.int, 1)
    fields[0] = found.schema().findField("id").fieldId()
    deletes = iceberg.FileMetadata.deleteFileBuilder(found.spec()).ofEqualityDeletes(fields).withPath(path.as_uri())
    deletes = deletes.withPartitionPath("id_bucket=0").withFileSizeInBytes(path.stat().st_size).withRecordCount(1)
    found.newRowDelta().addDeletes(deletes.build()).commit()


def follow_the_advice():
    """The refusal of equality deletes says to compact the table, or to pass Spark's own DataFrame."""
    spark.sql("REFRESH TABLE ice.iceberg_compacted")
    options = "map('rewrite-all', 'true')"
    spark.sql(f"CALL ice.system.rewrite_data_files(table => 'iceberg_compacted', options => {options})")
    frame = spark.read.format("iceberg").load(str(FOLDER / "iceberg_equality"))
    result = ddimm.fit("y ~ x1 + x2", frame, subject="id", progress=False)
    (FOLDER / "advice.json").write_text(json.dumps(result.to_dict()))


def streaming_sink():
    """With a copy of a batch that was written and never committed, as a replay leaves."""
    source, sink = FOLDER / "expected" / "source", FOLDER / "sink"
    spark.table("rows").repartition(3).write.parquet(str(source))
    stream = spark.readStream.schema(spark.table("rows").schema).option("maxFilesPerTrigger", 1).parquet(str(source))
    spark.conf.set("spark.sql.streaming.fileSink.log.compactInterval", "2")
    writer = stream.writeStream.partitionBy("day").option("checkpointLocation", str(FOLDER / "checkpoint"))
    writer.trigger(availableNow=True).start(str(sink)).awaitTermination()
    committed = next(sink.glob("day=*/*.parquet"))
    committed.with_name("part-00000-replayed.c000.snappy.parquet").write_bytes(committed.read_bytes())
    keep("sink", spark.read.parquet(str(sink)))


delta_tables()
iceberg_tables()
follow_the_advice()
streaming_sink()
