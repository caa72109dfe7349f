"""It runs on the driver's host, whose working folder holds data.parquet."""

import numpy as np
import pandas as pd
import pytest
from pyspark.sql import SparkSession

import ddimm_spark as ddimm

spark, data, formula = SparkSession.builder.getOrCreate(), pd.read_parquet("data.parquet"), "y ~ x1 + x2"
options = {"subject": "id", "time": "t", "correlation": "ar1", "blocks": "period", "groups": 4, "refine": 0}
expected = ddimm.fit(formula, data, **options)


def check(result):
    np.testing.assert_allclose(result.table(), expected.table(), rtol=1e-8)


# Runs in the store, with covariates that only the driver has.
data.groupby("id")[["x2"]].first().to_csv("people.csv")
first = ddimm.fit(formula, "s3://study/data/period=1", covariates="people.csv", out="s3://study/runs/1", **options)
later = [ddimm.fit(None, f"s3://study/data/period={k}", like=first, out=f"s3://study/runs/{k}") for k in (2, 3)]
check(whole := ddimm.combine(first, *later, out="s3://study/runs/all"))
check(ddimm.combine(whole, engine="local", out="copy"))
whole.residuals("s3://study/data", out="s3://study/residuals")
assert ddimm.fit("observed ~ fitted", "s3://study/residuals", subject="id").n_observations == len(data)

# Tables that only the driver has: one too large to go with the job, a DataFrame, and a small text file.
large = ddimm.simulate(subjects=3000, responses=500)
on_spark, here = (ddimm.fit(formula, large, subject="id", engine=engine) for engine in ("spark", "local"))
np.testing.assert_allclose(on_spark.table(), here.table(), rtol=1e-8)
check(ddimm.fit(formula, frame := spark.createDataFrame(data), **options))
data.to_csv("data.csv")
check(ddimm.fit(formula, "data.csv", **options))

# Paths that are on one disk alone.
with pytest.raises(ddimm.InputError, match="not visible to an executor"):
    ddimm.fit(formula, "data.parquet", **options)
with pytest.raises(ddimm.InputError, match="storage that all machines share"):
    ddimm.fit(formula, "s3://study/data", out="run", **options)
with pytest.raises(ddimm.InputError, match="storage that all machines share"):
    ddimm.fit(formula, frame, scratch="scratch", **options)
with pytest.raises(ddimm.InputError, match="storage that all machines share"):
    whole.predict("s3://study/data", out="predictions")
with pytest.raises(ddimm.InputError, match="not visible to an executor"):
    ddimm.combine("copy")
