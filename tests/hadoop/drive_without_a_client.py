"""spark-submit drive_without_a_client.py VISITS RUNS, where Python itself cannot reach HDFS."""

import sys

from pyspark.sql import SparkSession

import ddimm_spark as ddimm

visits, runs = sys.argv[1:]
spark = SparkSession.builder.getOrCreate()
options = {"subject": "id", "time": "t", "correlation": "ar1", "blocks": "period", "groups": 4, "refine": 0}
ddimm.fit("y ~ x1 + x2", f"{visits}/period=1", out=f"{runs}/first", **options)
ddimm.fit(None, f"{visits}/period=2", like=f"{runs}/first", out=f"{runs}/both")
ddimm.combine(f"{runs}/first", f"{runs}/both", out=f"{runs}/both")
ddimm.load(f"{runs}/both").residuals(visits, out=f"{runs}/residuals")
