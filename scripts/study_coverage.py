"""Coverage of `paper`, `pooled` and `pooled` with refinement, and the figure of coverage against K."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from replicates import (
    FORMULA,
    QUIET,
    ROOT,
    Record,
    Setting,
    column,
    monte_carlo,
    percent_range,
    print_table,
    record,
    run,
)

import ddimm_spark as ddimm
from ddimm_spark import spec
from ddimm_spark.gmm.summary import Key
from ddimm_spark.results.plots import BLUE, GREY, ORANGE
from ddimm_spark.results.run import Run
from ddimm_spark.simulation import THETA
from ddimm_spark.stages import fitting
from ddimm_spark.stages.opening import opened
from ddimm_spark.stages.planning import prepare
from ddimm_spark.stages.solving import Solved

GROUPS = (1, 2, 5, 10, 20)
ROWS: dict[str, dict[str, Any]] = {
    **{f"Gaussian, K = {k}": {"groups": k} for k in GROUPS},
    "Poisson, K = 20": {"groups": 20, "family": "poisson"},
    "binary, K = 20": {"groups": 20, "family": "binomial"},
    "Gaussian, K = 1, a category of 40 subjects": {"rare": 40},
    "Gaussian, K = 1, a category of 16 subjects": {"rare": 16},
    "Gaussian, K = 1, N = 150, J = 20": {"subjects": 150, "blocks": 20},
}


class MemoryShelf:
    """Lets the three rules use one set of solved cells, as a resumed job does."""

    def __init__(self) -> None:
        self.cells: dict[Key, Solved] = {}

    def finished(self) -> list[Key]:
        return list(self.cells)

    def save(self, solved: Solved) -> None:
        assert solved.scores is not None
        self.cells[solved.scores.summary.key] = solved

    def load(self, key: Key) -> Solved:
        return self.cells[key]


def replicate(
    seed: int, groups: int = 1, family: str = "gaussian", rare: int = 0, subjects: int = 2000, blocks: int = 10
) -> Record:
    """The nested design with five responses a block. A rare category takes the place of x2."""
    table: Any = ddimm.simulate(
        design="nested", family=family, subjects=subjects, responses=5 * blocks, blocks=blocks, seed=seed
    )
    data = table.to_pandas()
    if rare:
        data = data.assign(y=data.y + THETA[2] * ((data.id <= rare) - data.x2), x2=data.id <= rare)
    options = spec.build(
        {"formula": FORMULA, "blocks": blocks, "groups": groups, "family": family, "correlation": "ar1", **QUIET}
    )
    rules = {"paper": replace(options, combine="paper"), "pooled": options}
    if family != "gaussian":  # linear equations need no refinement
        rules["refined"] = replace(options, refine=10)
    found, shelf = {}, MemoryShelf()
    with opened(data, options) as (source, starter):
        job = prepare(source, starter, options, None)
        for name, rule in rules.items():
            combination = fitting.fit(replace(job, options=rule), shelf).combination
            found[name] = record(ddimm.Result(Run(rule, job.plan, combination, [], job.ids, [])), THETA)
    return found


def draw(done: dict[str, list[Record]]) -> None:
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    ax = figure.subplots()
    ax.axhline(95, color=GREY, linestyle=":")
    for rule, colour, name in (("pooled", BLUE, "pooled (the default)"), ("paper", ORANGE, "paper")):
        shares = np.array([100 * column(done[f"Gaussian, K = {k}"], rule, "covers").mean(axis=0) for k in GROUPS])
        ax.plot(GROUPS, shares.mean(axis=1), "o-", color=colour, label=name)
        ax.fill_between(GROUPS, shares.min(axis=1), shares.max(axis=1), color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="K, the number of groups (N = 2,000 in all)", ylabel="coverage of 95% intervals, %", xticks=GROUPS)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower left")
    figure.savefig(ROOT / "docs" / "coverage.png", dpi=130)


def main() -> None:
    done = run("coverage", {name: Setting(partial(replicate, **row), 1000) for name, row in ROWS.items()}, __doc__)
    rows = []
    for name, found in done.items():
        covers = [
            percent_range(column(found, rule, "covers")) if rule in found[0] else ""
            for rule in ("paper", "pooled", "refined")
        ]
        rejects = [f"{100 * column(found, rule, 'rejects').mean():.1f}" for rule in ("paper", "pooled")]
        rows.append([name, monte_carlo(len(found)), *covers, *rejects])
    heading = ["setting", "replicates", "`paper`", "`pooled`", "with `--refine`", "`paper` rejects", "`pooled` rejects"]
    print_table(heading, rows)
    if len(done) == len(ROWS):
        draw(done)


if __name__ == "__main__":
    main()
