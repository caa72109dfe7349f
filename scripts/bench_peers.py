"""The peers on the same Parquet files. Each gives its estimates and standard errors."""

import re
import shutil
import subprocess
from typing import Any

import numpy as np
import pandas as pd


def statsmodels_gee(path: str, family: str) -> tuple[Any, Any]:
    import statsmodels.api as sm

    data = pd.read_parquet(path)
    model = sm.GEE(
        data.y.to_numpy(),
        sm.add_constant(data[["x1", "x2"]].to_numpy()),
        data.id.to_numpy(),
        family=getattr(sm.families, family.capitalize())(),
        cov_struct=sm.cov_struct.Autoregressive(grid=True),
    )
    result = model.fit()
    return result.params, result.bse


def pyfixest_clustered(path: str, formula: str = "y ~ x1 + x2") -> tuple[Any, Any]:
    import pyfixest

    result = pyfixest.feols(formula, pd.read_parquet(path), vcov={"CRV1": "id"})
    return result.coef().to_numpy(), result.se().to_numpy()


def nilearn_permuted(path: str) -> Any:
    from nilearn.mass_univariate import permuted_ols

    data = pd.read_parquet(path)
    y, others = data.filter(like="y_").to_numpy(), data[["age", "male"]].to_numpy()
    return permuted_ols(data[["sick"]].to_numpy(), y, others, n_perm=999, n_jobs=2, random_state=0, verbose=0)


def nilearn_tfce(folder: str) -> Any:
    import nibabel
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    data = pd.read_csv(f"{folder}/scans.csv")
    scans: list[Any] = [nibabel.load(f"{folder}/{name}") for name in data.path]
    masker = NiftiMasker(nibabel.Nifti1Image(np.ones(scans[0].shape, dtype=np.int8), scans[0].affine)).fit()
    tested, others = data[["sick"]].to_numpy(), data[["age", "male"]].to_numpy()
    options = {"masker": masker, "tfce": True, "n_perm": 199, "n_jobs": 2, "random_state": 0, "verbose": 0}
    return permuted_ols(tested, masker.transform(scans), others, **options)


def glum_by_months(path: str, terms: list[str]) -> tuple[Any, Any]:
    """Write out a row for each person and month, and fit the hazard with errors clustered by person."""
    import glum

    people = pd.read_parquet(path)
    rows = people.loc[people.index.repeat(np.ceil(people.months))]
    month = rows.groupby("id").cumcount()
    died = rows.died * (month + 1 >= rows.months)
    model = glum.GeneralizedLinearRegressor(family="binomial", alpha=0, gradient_tol=1e-8)
    model.fit(rows.assign(months=month)[terms], died, store_covariance_matrix=True, clusters=rows.id.to_numpy())
    return [model.intercept_, *model.coef_], model.std_errors()


def glum_clustered(path: str, formula: str, family: str) -> tuple[Any, Any]:
    """For a formula that is a plain sum. Text is read straight into categories, which glum keeps as codes."""
    import glum

    outcome, *terms = re.split(" [~+] ", formula)
    data = pd.read_parquet(path, columns=["id", outcome, *terms], read_dictionary=["sex", "site"])
    for name in data.select_dtypes("category"):
        data[name] = data[name].cat.reorder_categories(sorted(data[name].cat.categories))
    model = glum.GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True, gradient_tol=1e-8)
    model.fit(data[terms], data[outcome], store_covariance_matrix=True, clusters=pd.factorize(data.id)[0])
    return [model.intercept_, *model.coef_], model.std_errors()


def mllib_glm(data: Any, family: str = "gaussian") -> tuple[Any, Any]:
    """For a Spark DataFrame."""
    from pyspark.ml.feature import VectorAssembler
    from pyspark.ml.regression import GeneralizedLinearRegression

    data = VectorAssembler(inputCols=["x1", "x2"], outputCol="x").transform(data)
    model = GeneralizedLinearRegression(featuresCol="x", labelCol="y", family=family).fit(data)
    *slopes, intercept = model.summary.coefficientStandardErrors
    return [model.intercept, *model.coefficients.toArray()], [intercept, *slopes]


_FIXEST = """
arguments <- commandArgs(trailingOnly = TRUE)
data <- as.data.frame(arrow::open_dataset(arguments[1]))
invisible(nrow(data) + sum(sapply(data, function(column) sum(as.numeric(column)))))  # Arrow converts lazily
seconds <- system.time(fit <- fixest::feols(as.formula(arguments[2]), data, cluster = ~id, nthreads = 0))
options(digits = 15)
cat(seconds[["elapsed"]], coef(fit))
"""


def r_fixest(path: str, formula: str) -> tuple[float, list[float]] | None:
    """Give its seconds with the data in memory, and its estimates. None where R lacks fixest or arrow."""
    if shutil.which("Rscript") is None:
        return None
    done = subprocess.run(["Rscript", "-", path, formula], input=_FIXEST, capture_output=True, text=True, check=False)
    if done.returncode:
        return None
    seconds, *estimates = map(float, done.stdout.split())
    return seconds, estimates
