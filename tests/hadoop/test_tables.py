"""Tables that Spark wrote with Delta's and Iceberg's own libraries, against the rows that it reads back."""

import datetime
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from minicluster import HERE, KEPT, jars
from servers import QUICK_JAVA
from support import assert_same, fit, panel, refusal

from ddimm_spark.sources.location import Location

TABLES = ["delta_vectors", "delta_names", "delta_ids", "iceberg_positions", "iceberg_vectors", "sink"]
SPARK = "4.1"  # the latest for which Iceberg is built; pom.xml names it too
NOT_IN_SPARK = ("delta-", "iceberg-", "unitycatalog-", "jackson-datatype-jdk8")


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder, home = tmp_path_factory.mktemp("tables"), KEPT / f"spark-{SPARK}"
    if not home.exists():
        words = ["pip", "install", "-q", "--no-deps", "--target", home, f"pyspark=={SPARK}.*"]
        subprocess.run([sys.executable, "-m", *words], check=True)
    data = panel(120, 4)[["id", "t", "y", "x1", "x2"]]
    data = data.assign(state=np.array(["01", "02", "1", "36"])[data.id % 4], k=(data.index % 5).astype("int32"))
    data.assign(day=[datetime.date(2024, 1, 1 + t % 2) for t in data.t]).to_parquet(folder / "rows.parquet")
    needed = [str(jar) for jar in jars("tables").iterdir() if jar.name.startswith(NOT_IN_SPARK)]
    words = [home / "pyspark/bin/spark-submit", "--master=local[1]", "--jars", ",".join(needed)]
    words += ["--conf=spark.ui.enabled=false", "--conf=spark.driver.host=127.0.0.1", HERE / "write_tables.py", folder]
    environment = os.environ | {"SPARK_HOME": str(home / "pyspark"), "JAVA_TOOL_OPTIONS": QUICK_JAVA}
    done = subprocess.run(words, env=environment, cwd=folder, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout[-5000:]
    return folder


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
