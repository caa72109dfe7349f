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
REPLICATES, FEW = {"M = 200": 200, "Setting I": 200}, 3  # a few show the mean standard error, and nothing else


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
    settings = {f"M = {m}": Setting(partial(first_study, m), REPLICATES.get(f"M = {m}", FEW)) for m in RESPONSES}
    settings |= {name: Setting(partial(second_study, name), REPLICATES.get(name, FEW)) for name in LARGE}
    done = run("paper", settings, __doc__)
    rows = [
        [f"M = 200, `{model}`, K = {k}", *_shown([found[f"{model} {k}"] for found in done["M = 200"]])]
        for model in MODELS
        for k in GROUPS
    ]
    published = [" / ".join(f"{value:.2f}" for value in row) for row in np.transpose(PUBLISHED["Setting I"])]
    rows += [["Setting I", *_shown(done["Setting I"])], ["Setting I, in the paper", "500", *published, ""]]
    print_table(["design", "replicates", "bias", "RMSE", "ESE", "ASE", "coverage, %"], rows)

    rows = []
    for m in RESPONSES:
        least = bound(5000, m // 5, 4, between_blocks(5))
        rows += [_against(f"M = {m}, `{one}`", [r[f"{one} 1"] for r in done[f"M = {m}"]], least) for one in MODELS]
    rows += [_against(name, done[name], bound(*LARGE[name][:2], 6, np.eye(1))) for name in LARGE]
    print_table(["design", "replicates", "bound", "ASE / bound"], rows)


def _shown(records: list[Record]) -> list[str]:
    *figures, coverage = measures(records)
    return [monte_carlo(len(records)), *(_joined(row, 2) for row in figures), _joined(coverage, 1)]


def _against(name: str, records: list[Record], least: Any) -> list[Any]:
    return [name, len(records), _joined(1000 * least, 2), _joined(column(records, "std_error").mean(axis=0) / least, 2)]


def _joined(values: Any, digits: int) -> str:
    return " / ".join(f"{value:.{digits}f}" for value in values)


if __name__ == "__main__":
    main()
