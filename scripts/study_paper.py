"""The simulation section of Hector and Song (2020), with the paper's own rule of combination."""

from functools import partial
from typing import Any

import numpy as np
from replicates import FORMULA, QUIET, Record, Setting, column, monte_carlo, print_table, record, run

import ddimm_spark as ddimm
from ddimm_spark.simulation import THETA, between_blocks

RESPONSES, GROUPS, MODELS = (200, 500, 1000), (1, 2, 5), ("gee", "pairwise")
LARGE = {"Setting I": (5000, 4500, 6, 1), "Setting II": (10_000, 9000, 12, 2)}  # N, M, J, K
PUBLISHED = {  # bias, RMSE, ESE and ASE of each coefficient, times 1,000
    "Setting I": [(-0.177, 3.89, 3.89, 3.78), (0.009, 0.64, 0.64, 0.59), (-0.040, 0.60, 0.60, 0.59)],
    "Setting II": [(-0.099, 1.86, 1.86, 1.70), (-0.003, 0.28, 0.28, 0.27), (-0.017, 0.28, 0.28, 0.27)],
}
NAMES = ("intercept", "x1", "x2")


def fitted(data: Any, **options: Any) -> Record:
    return record(ddimm.fit(FORMULA, data, correlation="ar1", combine="paper", **options, **QUIET), THETA)


def first_study(responses: int, seed: int) -> Record:
    data = ddimm.simulate(design="nested", subjects=5000, responses=responses, blocks=5, seed=seed)
    return {f"{model} {k}": fitted(data, model=model, blocks=5, groups=k) for model in MODELS for k in GROUPS}


def second_study(name: str, seed: int) -> Record:
    subjects, responses, blocks, groups = LARGE[name]
    return fitted(
        ddimm.simulate(subjects=subjects, responses=responses, layout="array", seed=seed), blocks=blocks, groups=groups
    )


def bound(subjects: int, length: int, sigma: float, between: Any, rho: float = 0.8) -> Any:
    """The standard errors of least squares weighted by the true covariance, between (x) AR(1)."""
    inverse = np.linalg.inv(between)
    total = (length * (1 - rho) + 2 * rho) / (1 + rho) * inverse.sum()
    trace = (length + (length - 2) * rho**2) / (1 - rho**2) * inverse.trace()
    return sigma / np.sqrt(subjects * np.array([total, trace, trace]))


def measures(records: list[Record]) -> Any:
    """Rows of bias, RMSE, ESE and ASE (times 1,000) and coverage; a column a coefficient."""
    errors = 1000 * column(records, "error")
    spread = [errors.mean(axis=0), np.sqrt(np.mean(errors**2, axis=0)), errors.std(axis=0, ddof=1)]
    return np.array(
        [*spread, 1000 * column(records, "std_error").mean(axis=0), 100 * column(records, "covers").mean(axis=0)]
    )


def main() -> None:
    settings = {f"M = {m}": Setting(partial(first_study, m), 1000) for m in RESPONSES}
    done = run("paper", settings | {name: Setting(partial(second_study, name), 500) for name in LARGE}, __doc__)
    rows = []
    for m in (m for m in RESPONSES if len(done.get(f"M = {m}", ())) > 1):
        found, best = done[f"M = {m}"], 1000 * bound(5000, m // 5, 4, between_blocks(5))
        for model, k in ((model, k) for model in MODELS for k in GROUPS):
            figures = [*measures([r[f"{model} {k}"] for r in found]), best]
            shown = [" / ".join(f"{value:.{0 if at == 4 else 2}f}" for value in row) for at, row in enumerate(figures)]
            rows.append([m, model, k, monte_carlo(len(found)), *shown])
    print_table(["M", "method", "K", "replicates", "bias", "RMSE", "ESE", "ASE", "coverage, %", "bound"], rows)
    rows = []
    for name in (name for name in LARGE if len(done.get(name, ())) > 1):
        best = 1000 * bound(LARGE[name][0], LARGE[name][1], 6, np.eye(1))
        for term, ours, theirs, least in zip(NAMES, measures(done[name]).T, PUBLISHED[name], best, strict=True):
            pairs = [f"{a:.3f} ({b:g})" for a, b in zip(ours, theirs, strict=False)]
            rows.append([name, term, monte_carlo(len(done[name])), *pairs, f"{ours[4]:.0f}", f"{least:.3f}"])
    print_table(["setting", "coefficient", "replicates", "bias", "RMSE", "ESE", "ASE", "coverage, %", "bound"], rows)


if __name__ == "__main__":
    main()
