"""Tables that Spark wrote with Delta's and Iceberg's own libraries, against the rows that it reads back."""

import datetime
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from minicluster import HERE, KEPT, jars
from pyarrow import feather
from servers import QUICK_JAVA
from support import assert_same, fit, panel, refusal

from ddimm_spark.options.fit import Options
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.opening import open_source

TABLES = ["delta_vectors", "delta_names", "delta_ids", "iceberg_positions", "iceberg_vectors", "sink"]
N_RANDOM = 24
SPARK = "4.1"  # the latest for which Iceberg is built; pom.xml names it too
NOT_IN_SPARK = ("delta-", "iceberg-", "unitycatalog-", "jackson-datatype-jdk8")


def submit(script, folder, *arguments):
    home = KEPT / f"spark-{SPARK}"
    if not home.exists():
        words = ["pip", "install", "-q", "--no-deps", "--target", home, f"pyspark=={SPARK}.*"]
        subprocess.run([sys.executable, "-m", *words], check=True)
    needed = [str(jar) for jar in jars("tables").iterdir() if jar.name.startswith(NOT_IN_SPARK)]
    words = [home / "pyspark/bin/spark-submit", "--master=local[1]", "--jars", ",".join(needed)]
    words += ["--conf=spark.ui.enabled=false", "--conf=spark.driver.host=127.0.0.1", HERE / script, folder, *arguments]
    environment = os.environ | {"SPARK_HOME": str(home / "pyspark"), "JAVA_TOOL_OPTIONS": QUICK_JAVA}
    done = subprocess.run(words, env=environment, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-5000:]
    return folder


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder, data = tmp_path_factory.mktemp("tables"), panel(120, 4)[["id", "t", "y", "x1", "x2"]]
    data = data.assign(state=np.array(["01", "02", "1", "36"])[data.id % 4], k=(data.index % 5).astype("int32"))
    data.assign(day=[datetime.date(2024, 1, 1 + t % 2) for t in data.t]).to_parquet(folder / "rows.parquet")
    return submit("write_tables.py", folder)


@pytest.fixture(scope="module")
def random_tables(tmp_path_factory):
    return submit("write_random_tables.py", tmp_path_factory.mktemp("random"), str(N_RANDOM))


@pytest.mark.parametrize("number", range(N_RANDOM))
def test_a_random_table_has_the_rows_that_spark_reads(random_tables, number):
    (saved,) = [*random_tables.glob(f"t{number}.arrow"), *random_tables.glob(f"t{number}_clone.arrow")]
    sparks = feather.read_table(saved).sort_by("id")
    source = open_source(saved.with_suffix(""), Options(formula="id ~ 1", subject="id"))
    parts = [part for split in source.splits(sparks.column_names, 1) for part in split.read(sparks.column_names, 20)]
    ours = pa.concat_tables(
        pa.table([typed(part[one.name], one.type) for one in sparks.schema], sparks.column_names) for part in parts
    )
    assert ours.sort_by("id").to_pylist() == sparks.to_pylist()


def typed(column, kind):
    """A plain folder's partitions are text, and a missing one is empty."""
    if pa.types.is_dictionary(column.type):
        column = column.cast(pa.string())
        column = pc.if_else(pc.equal(column, ""), None, column)
    return column.cast(kind)


def expected(tables, name):
    return pd.read_parquet(tables / "expected" / name)


def formula(rows):
    return "y ~ " + " + ".join(f"`{name}`" for name in rows.columns.drop(["id", "t", "y"]))


@pytest.mark.parametrize("name", TABLES)
def test_a_table_has_the_rows_that_spark_reads(tables, name):
    rows = expected(tables, name)
    assert_same(fit(tables / name, formula(rows)), fit(rows, formula(rows)))


@pytest.mark.parametrize("name", TABLES)
def test_the_same_on_hdfs(tables, hadoop, name):
    rows, uri = expected(tables, name), f"{hadoop.uri}/tables/{name}"
    for file in (file for file in (tables / name).rglob("*") if file.is_file()):
        (copy := Location.of(uri) / str(file.relative_to(tables / name))).parent.make_folder()
        copy.write(lambda stream, file=file: stream.write(file.read_bytes()))
    assert_same(fit(uri, formula(rows)), fit(rows, formula(rows)))


@pytest.mark.parametrize(
    "path, rows",
    [
        ("delta_vectors/state=1", "state == '1'"),
        ("delta_vectors/*/day=2024-01-02", "t % 2 == 1"),
        ("delta_names/us.state=01", "`us.state` == '01'"),
        ("iceberg_positions/data/state=0*/day_day=2024-01-01", "state in ('01', '02') and t % 2 == 0"),
        ("sink/day=2024-01-01", "t % 2 == 0"),
    ],
)
def test_a_partition(tables, path, rows):
    assert_same(fit(tables / path), fit(expected(tables, path.partition("/")[0]).query(rows)))


def test_equality_deletes_are_refused_with_advice_that_works(tables):
    with refusal("equality deletes", "rewrite_data_files", "spark.read.format('iceberg').load(path)"):
        fit(tables / "iceberg_equality")
    rest = fit(pd.read_parquet(tables / "rows.parquet").query("id != 3"))
    advised = pd.DataFrame(json.loads((tables / "advice.json").read_text())["coefficients"])
    np.testing.assert_allclose(advised[["estimate", "std_error"]], rest.table()[["estimate", "std_error"]])
    assert_same(fit(tables / "iceberg_compacted"), rest)
