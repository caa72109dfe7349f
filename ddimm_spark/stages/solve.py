"""The solve step, which is the paper's map step: one cell in, its summary and scores out.

On Spark this runs within one mapPartitions.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import SINGULAR, Assembled, Filled, naming
from ddimm_spark.cells.solved import Solved, SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations import solving
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Scope
from ddimm_spark.errors import NoRootError, StalledError
from ddimm_spark.gmm import accuracy
from ddimm_spark.gmm.summaries.by_time import TimeSums
from ddimm_spark.gmm.summaries.evaluation import Description, evaluate_fully
from ddimm_spark.gmm.summaries.profiling import Profile, slope_in_rho, summarise
from ddimm_spark.gmm.summaries.summary import Key, Scores, Summary
from ddimm_spark.gmm.summaries.support import Prominence
from ddimm_spark.methods.gee import GEE
from ddimm_spark.passes import failures
from ddimm_spark.plan.plan import Plan
from ddimm_spark.solver.newton import MOST_ITERATIONS, Solution
from ddimm_spark.stages.cut import Cells
from ddimm_spark.stages.job import Job

_ITERATIONS_BEFORE_SHARING = 40  # a cell that needs more is better served by the root of the whole

# A cell's line takes one more Newton step by itself. In a large cell, that step leaves nothing that shows.
_LARGE_CELL, _NEARLY_AT_ROOT = 400_000, 1.0  # responses; standard deviations
_SUBJECTS_FOR_RHO = 500

# Where further passes are certain and there are this many cells, a share of them is enough for a start.
_MANY_CELLS = 100
_SHARE_FOR_A_START = 0.1


class Checkpoint:
    """Where executors put finished cells. Writing a cell twice is the same as writing it once. This one keeps none."""

    def finished(self) -> Collection[Key]:
        return ()

    def save(self, solved: Solved) -> None:
        pass

    def load(self, key: Key) -> Solved:
        raise KeyError(key)


class Storage:
    """A job's checkpoints. A killed job resumes from the first pass's cells, so the last pass's are kept apart."""

    def first_pass(self, job: Job) -> Checkpoint:
        return Checkpoint()

    def last_pass(self) -> Checkpoint | None:
        return None


def solve(job: Job, cells: Cells, checkpoint: Checkpoint) -> Bag[SolvedGroup]:
    """Every cell's output, gathered by group."""
    solved = cells.bag.map(CellSolver.of(job, checkpoint))
    if not cells.complete:
        finished = job.engine.spread(sorted(checkpoint.finished()))
        solved = solved.union(finished.map(lambda key: (key[0], checkpoint.load(key))))
    return solved.by_key(job.group_tasks, "solving cells")


def groups_to_solve(job: Job) -> int:
    n_groups, p = len(job.plan.groups), len(job.plan.parameters.names)
    many_cells = n_groups * len(job.plan.blocks) >= _MANY_CELLS
    too_small = many_cells and job.n_subjects is not None and accuracy.surely_too_small(job.n_subjects / n_groups, p)
    is_curved = job.options.groups == "auto" and not job.options.model.outcome_family().is_linear
    too_bent = is_curved and accuracy.surely_too_bent(n_groups, p, job.n_responses)
    if job.options.one_pass or not (too_small or too_bent or job.plan.curves):
        return n_groups
    return math.ceil(round(n_groups * _SHARE_FOR_A_START, 6))


@dataclass(frozen=True)
class CellSolver:
    """It is sent to the executors."""

    plan: Plan
    model: Model
    prominence: Prominence
    needs_root: bool  # whether no further pass could make up for a cell without one
    n_groups: int  # the cells of later groups are not solved alone
    checkpoint: Checkpoint

    @classmethod
    def of(cls, job: Job, checkpoint: Checkpoint) -> CellSolver:
        return cls(
            plan=job.plan,
            model=job.options.model,
            prominence=job.prominence,
            needs_root=job.needs_every_root,
            n_groups=groups_to_solve(job),
            checkpoint=checkpoint,
        )

    def __call__(self, item: Assembled) -> tuple[int, Solved]:
        """With the cell's group, by which it is gathered."""
        if (cell := item.cell) is None:
            return item.group, Solved(None, item.dropped)
        solved = Solved(None, item.dropped, extents={cell.place.block: cell.extent})
        if item.group >= self.n_groups:
            return item.group, solved
        with naming(self.plan, item.group, cell.place.block):
            try:
                scores, by_time = self._at_own_root(cell)
            except (NoRootError, np.linalg.LinAlgError) as error:
                why = error.with_traceback(None) if isinstance(error, NoRootError) else StalledError(SINGULAR)
                return item.group, solved._replace(failures={(item.group, cell.place.block): why})
        solved = solved._replace(scores=scores, by_time=by_time)
        self.checkpoint.save(solved)
        return item.group, solved

    def _at_own_root(self, cell: Filled) -> tuple[Scores, TimeSums | None]:
        if cell.extent.too_few_values:
            raise NoRootError(failures.too_few_values(self.plan, cell.extent, everywhere=self.plan.n_cells == 1))
        equations = cell.equations(self.model, Scope(cell.extent))
        most = MOST_ITERATIONS if self.needs_root or self.plan.n_cells == 1 else _ITERATIONS_BEFORE_SHARING
        large = cell.extent.responses >= _LARGE_CELL and isinstance(self.model, GEE)
        within = _NEARLY_AT_ROOT if large and not self.needs_root and self.plan.n_cells > 1 else 0.0
        return self._summarised(cell, equations, solving.solve(equations, within=within, most_iterations=most))

    def _summarised(self, cell: Filled, equations: Equations, solution: Solution) -> tuple[Scores, TimeSums | None]:
        failures.check_cell(self.plan, equations, solution)
        assert solution.totals is not None
        parameters, last = self.plan.parameters, solution.totals.source
        about, evaluated = evaluate_fully(equations, solution.params, last, cell.place, parameters, self.prominence)
        profile = Profile.of(evaluated.sensitivity, evaluated.pinned, parameters, len(cell.place.subjects))
        scores = summarise(about, evaluated, profile, parameters, point="own")
        summary = replace(scores.summary, iterations=solution.iterations)
        if self._is_judged_for_one_pass(about) and about.extra == ["scale", "rho"] and not evaluated.pinned[-1]:
            by_rho = np.zeros((len(summary.b), len(summary.b) + 1))
            if not self._rho_is_settled(cell):
                by_rho = slope_in_rho(equations, evaluated, profile, parameters)
            summary = replace(summary, by_rho=by_rho)
        return replace(scores, summary=summary), about.by_time

    def _is_judged_for_one_pass(self, about: Description) -> bool:
        """Whether `gmm.accuracy` will ask what the groups' separate estimates of rho have cost."""
        is_decided = self.needs_root or self.plan.curves is not None or not np.isfinite(about.bend).all()
        return len(self.plan.groups) > 1 and not is_decided

    def _rho_is_settled(self, cell: Filled) -> bool:
        """Large random groups estimate it so nearly alike that sharing it would move nothing."""
        large = cell.extent.responses >= _LARGE_CELL and cell.extent.subjects >= _SUBJECTS_FOR_RHO
        return large and self.plan.groups.hashed

    def relinearised(self, known: Mapping[Key, Summary], theta: Array, item: Assembled) -> dict[Key, Summary]:
        """The paper's iteration: A and b at the common theta. Per-block terms are solved again; the rest is held."""
        if (cell := item.cell) is None:
            return {}
        parameters, old = self.plan.parameters, known[item.group, cell.place.block, 0]
        start, movable = old.working.copy(), np.zeros(len(old.working), dtype=bool)
        start[np.flatnonzero(parameters.mask)] = parameters.to_working @ theta
        movable[: len(parameters.mask)] = ~parameters.mask
        with naming(self.plan, item.group, cell.place.block):
            equations = cell.equations(self.model, Scope(cell.extent))
            equations.start()  # a cell tunes itself as it starts
            new, _ = self._summarised(cell, equations, solving.solve(equations, start, movable=movable))
        return {old.key: replace(old, A=new.summary.A, b=new.summary.b)}
