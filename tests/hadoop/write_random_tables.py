"""spark-submit write_random_tables.py FOLDER COUNT: seeded tables with a history, and the rows that Spark reads back.

Table number k is FOLDER/tk, and FOLDER/tk.arrow has its rows.
"""

import random
import sys
from pathlib import Path

from lakehouse_session import session
from pyarrow import feather
from pyspark.ml.functions import array_to_vector

FOLDER = Path(sys.argv[1])
spark = session(FOLDER)
KINDS = ["delta", "iceberg", "parquet", "delta", "iceberg", "orc"]
WORDS = "array('New York', 'null', 'a/b', '01', '1', '50%', 'x=y', 'é+', NULL)"
DAYS = "array(DATE'0001-01-01', DATE'1000-03-01', DATE'1582-10-04', DATE'1899-12-31', DATE'2024-02-29', NULL)"
COLUMNS = {  # by type, each from the row's number
    "int": "CAST(nullif(id % 5, 4) AS int)",
    "bigint": "id * 1000000007",
    "float": "CAST(id / 10 AS float)",
    "double": "sin(id)",
    "decimal(9,2)": "CAST(id % 4 / 4 AS decimal(9,2))",
    "boolean": "id % 3 = 0",
    "string": f"get({WORDS}, CAST(id % 9 AS int))",
    "date": f"get({DAYS}, CAST(id % 6 AS int))",
    "timestamp": "timestamp_seconds(1700000000 + id % 3 * 3600)",
    "timestamp_ntz": "CAST(timestamp_seconds(id * 86400) AS timestamp_ntz)",
    "array<double>": "array(sin(id), cos(id))",
}
PARTITIONS = ["int", "string", "boolean", "date", "decimal(9,2)", "timestamp"]
WIDER = {"int": "bigint", "float": "double", "decimal(9,2)": "decimal(12,2)"}


class Table:
    def __init__(self, number):
        self.rng, self.name, self.kind = random.Random(number), f"t{number}", KINDS[number % len(KINDS)]
        self.types = {f"c{at}": kind for at, kind in enumerate(self.rng.sample(sorted(COLUMNS), 6))}
        is_plain = self.kind in ("parquet", "orc")
        allowed = [kind for kind in PARTITIONS if not (is_plain and kind == "timestamp")]
        self.partitions = {f"p{at}": kind for at, kind in enumerate(self.rng.sample(allowed, self.rng.randint(0, 2)))}
        self.sql_name = f"ice.{self.name}" if self.kind == "iceberg" else f"delta.`{FOLDER / self.name}`"
        self.unused, self.n_rows = None, 0
        frame = self.write_plain() if is_plain else self.write_with_a_history()
        feather.write_feather(frame.drop("unused").toArrow(), FOLDER / f"{self.name}.arrow")

    def rows(self):
        self.n_rows += 30
        columns = [f"{COLUMNS[kind]} AS {name}" for name, kind in (self.types | self.partitions).items()]
        frame = spark.range(self.n_rows - 30, self.n_rows, numPartitions=1).selectExpr("id", *columns)
        if self.unused == "vector":
            return frame.selectExpr("*", "array(1D) AS unused").withColumn("unused", array_to_vector("unused"))
        return frame.selectExpr("*", "parse_json('[1]') AS unused") if self.unused else frame

    def write_plain(self):
        self.unused = self.rng.choice(["vector", "variant"]) if self.kind == "parquet" else None
        for mode in ("LEGACY", "CORRECTED"):
            spark.conf.set("spark.sql.parquet.datetimeRebaseModeInWrite", mode)
            writer = self.rows().write.mode("append").partitionBy(*self.partitions)
            writer.format(self.kind).save(str(FOLDER / self.name))
        return spark.read.format(self.kind).schema(self.rows().schema).load(str(FOLDER / self.name))

    def write_with_a_history(self):
        if self.kind == "delta":
            self.unused = self.rng.choice([None, "vector", "variant"])
            properties = {
                "delta.enableDeletionVectors": self.rng.choice(["true", "false"]),
                "delta.columnMapping.mode": self.rng.choice(["none", "name", "id"]),
                "delta.checkpointInterval": self.rng.choice(["2", "10"]),
                "delta.enableTypeWidening": "true",
            }
        else:
            properties = {"format-version": self.rng.choice(["1", "1", "2", "3"])}
        self.rows().createOrReplaceTempView("rows")
        layout = f"PARTITIONED BY ({', '.join(self.partitions)})" if self.partitions else ""
        settings = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
        spark.sql(f"CREATE TABLE {self.sql_name} USING {self.kind} {layout} TBLPROPERTIES ({settings}) AS TABLE rows")
        changes = [self.delete, self.add_a_column, self.widen]
        changes += [self.rename] * (properties.get("delta.columnMapping.mode") != "none")
        changes += [self.upgrade] * (properties.get("format-version") == "1" and self.rng.random() < 0.5)
        for change in self.rng.sample(changes, len(changes)):
            change()
        if self.kind == "delta" and self.rng.random() < 0.5:
            self.name, source = f"{self.name}_clone", self.sql_name
            self.sql_name = f"delta.`{FOLDER / self.name}`"
            spark.sql(f"CREATE TABLE {self.sql_name} SHALLOW CLONE {source}")
        return spark.table(self.sql_name)

    def alter(self, words):
        spark.sql(f"ALTER TABLE {self.sql_name} {words}")

    def append(self):
        self.rows().select(spark.table(self.sql_name).columns).createOrReplaceTempView("rows")
        spark.sql(f"INSERT INTO {self.sql_name} TABLE rows")

    def delete(self):
        spark.sql(f"DELETE FROM {self.sql_name} WHERE id % 7 = {self.rng.randrange(7)}")

    def add_a_column(self):
        self.types["later"] = self.rng.choice(["array<double>", "date", "string"])
        self.alter(f"ADD COLUMN later {self.types['later']}")
        self.append()

    def widen(self):
        for name in [name for name, kind in self.types.items() if kind in WIDER][:1]:
            self.alter(f"ALTER COLUMN {name} TYPE {WIDER[self.types[name]]}")
            self.append()

    def rename(self):
        name = self.rng.choice(sorted(self.types.keys() - {"later"}))
        self.alter(f"RENAME COLUMN {name} TO renamed")
        self.types["renamed"] = self.types.pop(name)

    def upgrade(self):
        self.alter("SET TBLPROPERTIES ('format-version' = '2', 'write.delete.mode' = 'merge-on-read')")
        self.delete()


for number in range(int(sys.argv[2])):
    Table(number)
