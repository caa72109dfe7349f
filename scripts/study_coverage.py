"""Coverage and width of the default intervals, the size of the fit test, and the paper's rule beside the default."""

from collections.abc import Callable
from functools import partial

import numpy as np
from designs import Design, clusters, growing_variance, nested, one_large_cluster
from replicates import QUIET, Record, Setting, column, monte_carlo, percent_range, print_table, record, run

import ddimm_spark as ddimm

ROWS: dict[str, Callable[[int], Design]] = {
    "10 clusters, p = 3": partial(clusters, n=10, p=3),
    "20 clusters, p = 7": partial(clusters, n=20, p=7),
    "50 clusters, p = 10": partial(clusters, n=50, p=10),
    "30 clusters of 1 to 60, p = 4": partial(clusters, n=30, p=4, sizes=(1, 60)),
    "N = 500, 6 in a category": partial(nested, n=500, blocks=1, category=6),
    "N = 300, J = 4, p = 12": partial(nested, n=300, blocks=4, p=12),
    "N = 1,000, J = 10, 16 in a category": partial(nested, n=1000, category=16),
    "N = 150, J = 20": partial(nested, n=150, blocks=20),
    "exchangeable, one cluster of 200 among 60": one_large_cluster,
    "unstructured, variance grows 20-fold": growing_variance,
    "K = 20, binary": partial(nested, outcome="binary", groups=20),
    "K = 20, counts": partial(nested, outcome="counts", groups=20),
    "K = 20, linear with skewed errors": partial(nested, outcome="skewed", groups=20),
    "K = 20, binary with 0.8% events": partial(nested, outcome="rare", groups=20),
    "K = 20, Gaussian, `--combine paper`": partial(nested, groups=20, combine="paper"),
    "the same growing variance, independence": partial(growing_variance, correlation="independence"),
}
# A width is uncertain by 1 / sqrt(2 replicates), so the quick rows get more. The paper's rule is only for comparison.
REPLICATES = {name: 4000 for name in ROWS if "J =" not in name and "K =" not in name}
REPLICATES["K = 20, Gaussian, `--combine paper`"] = 300


def replicate(name: str, seed: int) -> Record:
    design = ROWS[name](seed)
    result = ddimm.fit(design.formula, design.data, **QUIET | design.options)
    return record(result, design.truth)


def main() -> None:
    settings = {name: Setting(partial(replicate, name), REPLICATES.get(name, 1000)) for name in ROWS}
    rows = []
    for name, found in run("coverage", settings, __doc__).items():
        errors = column(found, "error")
        spread = errors.std(axis=0, ddof=1)
        width = column(found, "half_width").mean(axis=0) / (1.96 * spread)
        rejects = "" if found[0]["rejects"] is None else f"{100 * np.nanmean(column(found, 'rejects')):.1f}"
        bias = np.abs(errors.mean(axis=0) / spread).max()
        covers = percent_range(column(found, "covers"))
        rows.append([name, monte_carlo(len(found)), covers, f"{width.max():.2f}", f"{bias:.2f}", rejects])
        if "grow" in name:
            print(f"{name}: true standard deviations {spread.round(3)}\n")
    print_table(["design", "replicates", "coverage, %", "width", "bias", "fit test rejects, %"], rows)


if __name__ == "__main__":
    main()
