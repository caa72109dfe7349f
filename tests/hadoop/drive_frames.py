"""spark-submit drive_frames.py VISITS HDFS: a DataFrame that counts how often its rows are made, by both routes."""

import sys

from pyspark.sql import SparkSession, functions

import ddimm_spark as ddimm

visits, hdfs = sys.argv[1:]
spark = SparkSession.builder.getOrCreate()
options = {"subject": "id", "time": "t", "correlation": "ar1", "blocks": "period", "groups": 4, "refine": 0}
for name, scratch in {"scratch": f"{hdfs}/scratch", "cached": None}.items():
    made = spark.sparkContext.accumulator(0)
    counted = functions.udf(lambda y, made=made: made.add(1) or y, "double", useArrow=False)
    frame = spark.read.parquet(visits).withColumn("y", counted("y"))
    result = ddimm.fit("y ~ x1 + x2", frame, scratch=scratch, margins="x1", out=f"{hdfs}/runs/{name}", **options)
    assert made.value == result.n_observations, (name, made.value)
