"""Coverage of every cell method, robustness to gross outliers, and the quantile's bias with many groups."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from replicates import FORMULA, QUIET, Record, Setting, column, monte_carlo, percent_range, print_table, record, run
from scipy.special import ndtri

import ddimm_spark as ddimm
from ddimm_spark.simulation import THETA


def least_squares(cell: ddimm.Cell, beta: Any) -> Any:
    return cell.sum_by_subject(cell.X * (cell.y - cell.X @ beta)[:, None])


METHODS: dict[str, tuple[Any, str]] = {
    "`gee`, unstructured": (ddimm.GEE(correlation="unstructured"), "gaussian"),
    "`gee`, binary, AR(1)": (ddimm.GEE("binomial", correlation="ar1"), "binomial"),
    "`qif`, AR(1)": (ddimm.QIF(correlation="ar1"), "gaussian"),
    "`likelihood`, AR(1)": (ddimm.Likelihood(correlation="ar1"), "gaussian"),
    "`likelihood`, unstructured": (ddimm.Likelihood(correlation="unstructured"), "gaussian"),
    "`pairwise`, Gaussian, AR(1)": (ddimm.Pairwise(correlation="ar1"), "gaussian"),
    "`pairwise`, binary, AR(1)": (ddimm.Pairwise("binomial", correlation="ar1"), "probit"),
    "`pairwise`, counts, AR(1)": (ddimm.Pairwise("poisson", correlation="ar1"), "poisson"),
    "`huber`, AR(1)": (ddimm.Huber(correlation="ar1"), "gaussian"),
    "`quantile` 0.5, AR(1)": (ddimm.Quantile(0.5, "ar1"), "gaussian"),
    "`quantile` 0.75, exchangeable": (ddimm.Quantile(0.75, "exchangeable"), "gaussian"),
    "`joint`, Cholesky": (ddimm.Joint(), "gaussian"),
    "`joint`, hyperspherical": (ddimm.Joint(decomposition="hyperspherical"), "gaussian"),
    "your own (least squares)": (ddimm.Custom(least_squares), "gaussian"),
}
ROBUST = ("gee", "huber", "quantile")


def data(outcome: str, seed: int, subjects: int = 600) -> pd.DataFrame:
    """Twelve responses a subject with AR(1) errors, rho 0.6, and a tenth of them missing."""
    family: dict[str, Any] = {"sigma": 1} if outcome in ("gaussian", "probit") else {"family": outcome}
    table: Any = ddimm.simulate(subjects=subjects, responses=12, rho=0.6, seed=seed, **family)
    rows = table.to_pandas().sample(frac=0.9, random_state=seed).sort_index()
    return rows.assign(y=rows.y > 0) if outcome == "probit" else rows


def truth(model: Any) -> Any:
    return THETA + np.array([ndtri(getattr(model, "tau", 0.5)), 0, 0])


def coverage(name: str, seed: int) -> Record:
    model, outcome = METHODS[name]
    return record(ddimm.fit(FORMULA, data(outcome, seed), model=model, blocks=3, groups=2, **QUIET), truth(model))


def outliers(seed: int) -> Record:
    rows = data("gaussian", seed)
    rows["y"] += 50 * (np.random.default_rng(seed).random(len(rows)) < 0.05)
    return {m: record(ddimm.fit(FORMULA, rows, model=m, blocks=3, groups=2, **QUIET), THETA) for m in ROBUST}


def many_groups(seed: int) -> Record:
    model = ddimm.Quantile(0.9)
    return record(
        ddimm.fit(FORMULA, data("gaussian", seed, 10_000), model=model, blocks=1, groups=40, **QUIET), truth(model)
    )


def main() -> None:
    settings = {name: Setting(partial(coverage, name), 500) for name in METHODS}
    done = run(
        "methods", settings | {"outliers": Setting(outliers, 100), "many groups": Setting(many_groups, 100)}, __doc__
    )
    rows = []
    for name in (name for name in METHODS if name in done):
        ratio = column(done[name], "std_error").mean(axis=0) / column(done[name], "error").std(axis=0, ddof=1)
        covers = percent_range(column(done[name], "covers"))
        rows.append([name, monte_carlo(len(done[name])), covers, f"{ratio.min():.2f}–{ratio.max():.2f}"])
    print_table(["method", "replicates", "coverage, %", "standard error / true spread"], rows)
    if found := done.get("outliers"):
        errors = {method: column(found, method, "error") for method in ROBUST}
        rows = [
            [f"`{m}`", f"{e[:, 0].mean():.3f}", f"{np.sqrt(np.mean(e[:, 1:] ** 2)):.3f}"] for m, e in errors.items()
        ]
        print_table([f"5% outliers, {len(found)} replicates", "intercept's bias", "slopes' RMSE"], rows)
    if found := done.get("many groups"):
        bias = (column(found, "error") / column(found, "std_error")).mean(axis=0)
        print(f"Quantile 0.9, K = 40, {len(found)} replicates: bias in standard errors {bias.round(2)}")


if __name__ == "__main__":
    main()
