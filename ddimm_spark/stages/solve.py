"""The solve step, which is the paper's map step: one cell in, its summary and scores out.

On Spark this runs within one mapPartitions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import SINGULAR, Assembled, Filled, naming
from ddimm_spark.cells.solved import Solved, SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations import solving
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.newton import MOST_ITERATIONS, Solution
from ddimm_spark.equations.scope import Scope
from ddimm_spark.errors import NoRootError, StalledError
from ddimm_spark.gmm import one_pass
from ddimm_spark.gmm.by_time import TimeSums
from ddimm_spark.gmm.evaluation import Description, evaluate_fully
from ddimm_spark.gmm.leverage import Population
from ddimm_spark.gmm.profiling import Profile, slope_in_rho, summarise
from ddimm_spark.gmm.summary import Key, Scores, Summary
from ddimm_spark.methods.gee import GEE
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.hashing import buckets
from ddimm_spark.stages import failures
from ddimm_spark.stages.cut import Cells
from ddimm_spark.stages.job import Job

_ITERATIONS_BEFORE_SHARING = 40  # a cell that needs more is better served by the root of the whole

# A sample of the subjects, chosen by their hash, may say where Newton's loop starts. It is a share of a cell's, if
# that leaves it large enough; or where further passes are certain, a share of the groups.
_SAMPLED = 16  # one in so many
_LEAST_SAMPLE = 20, 10_000  # subjects, and responses
_SEED_OF_THE_SAMPLE = 2  # not that of the groups


class Checkpoint:
    """Where executors put finished cells. Writing a cell twice is the same as writing it once. This one keeps none."""

    def finished(self) -> Collection[Key]:
        return ()

    def save(self, solved: Solved) -> None:
        pass

    def loader(self, key: Key) -> Callable[[], Solved]:
        """It is sent to an executor."""
        raise KeyError(key)


class Storage:
    """Where a job's scores go. This one keeps none."""

    def first_pass(self, job: Job) -> Checkpoint:
        """A killed job resumes from it."""
        return Checkpoint()

    def keep(self, groups: Bag[SolvedGroup], of_first_pass: bool) -> None:
        """Store the scores on which the result rests."""


def solve(job: Job, cells: Cells, checkpoint: Checkpoint) -> Bag[SolvedGroup]:
    """Every cell's output, gathered by group."""
    solved = cells.bag.map(CellSolver.of(job, checkpoint))
    if not cells.complete:
        finished = job.engine.spread([(key[0], checkpoint.loader(key)) for key in sorted(checkpoint.finished())])
        solved = solved.union(finished.map(lambda item: (item[0], item[1]())))
    return solved.by_key(job.group_tasks, "solving cells")


def groups_to_solve(job: Job) -> int:
    """Where further passes are certain, a few groups are enough for a start.

    But groups that the user asked for are solved for the table of cells, unless the model has only a common root.
    """
    n_groups, p = len(job.plan.groups), len(job.plan.parameters.names)
    only_divide_work = job.options.groups == "auto" and job.plan.groups.hashed and job.n_subjects is not None
    too_small = only_divide_work and one_pass.is_out_of_reach((job.n_subjects or 1) / n_groups, p)
    return (
        math.ceil(n_groups / _SAMPLED)
        if (too_small or job.options.needs_common_root) and not job.options.one_pass
        else n_groups
    )


@dataclass(frozen=True)
class CellSolver:
    """It is sent to the executors."""

    plan: Plan
    model: Model
    population: Population
    needs_root: bool  # whether no further pass could make up for a cell without one
    n_groups: int  # the cells of later groups are not solved alone
    checkpoint: Checkpoint

    @classmethod
    def of(cls, job: Job, checkpoint: Checkpoint) -> CellSolver:
        return cls(
            plan=job.plan,
            model=job.options.model,
            population=job.population,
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
        equations = self.model.bind(cell.data, Scope(cell.extent))
        most = MOST_ITERATIONS if self.needs_root or self.plan.n_cells == 1 else _ITERATIONS_BEFORE_SHARING
        start = self._start_from_sample(cell)
        solution = solving.solve(equations, start, most_iterations=most)
        if start is not None and solution.status != "converged":
            solution = solving.solve(equations, most_iterations=most)
        return self._summarised(cell, equations, solution)

    def _start_from_sample(self, cell: Filled) -> Array | None:
        """Only for GEE. Other methods tune themselves to the cell as they start."""
        chosen = np.flatnonzero(buckets(cell.place.subjects, _SAMPLED, _SEED_OF_THE_SAMPLE) == 0)
        size = len(chosen), cell.data.responses_of_subjects[chosen].sum()
        if not isinstance(self.model, GEE) or np.less(size, _LEAST_SAMPLE).any():
            return None
        with suppress(NoRootError, np.linalg.LinAlgError):
            sample = self.model.bind(cell.data.of_subjects(chosen), Scope(cell.extent))
            solution = solving.solve(sample, within=solving.ROUGH, most_iterations=_ITERATIONS_BEFORE_SHARING)
            return solution.params if solution.status == "converged" else None
        return None

    def _summarised(self, cell: Filled, equations: Equations, solution: Solution) -> tuple[Scores, TimeSums | None]:
        failures.check_cell(self.plan, equations, solution)
        assert solution.totals is not None
        parameters, last = self.plan.parameters, solution.totals.source
        about, evaluated = evaluate_fully(equations, solution.params, last, cell.place, parameters, self.population)
        profile = Profile.of(evaluated.sensitivity, evaluated.pinned, parameters, len(cell.place.subjects))
        scores = summarise(about, evaluated, profile, parameters, point="own")
        summary = replace(scores.summary, iterations=solution.iterations)
        if self._is_judged_for_one_pass(about) and about.extra == ["scale", "rho"] and equations.estimates_rho:
            by_rho = slope_in_rho(equations, evaluated, profile, parameters)
            summary = replace(summary, by_rho=by_rho)
        return replace(scores, summary=summary), about.by_time

    def _is_judged_for_one_pass(self, about: Description) -> bool:
        """Whether `gmm.one_pass` will ask what the groups' separate estimates of rho have cost."""
        is_decided = self.needs_root or self.plan.curves is not None or np.isnan(about.curvature).any()
        return len(self.plan.groups) > 1 and not is_decided

    def relinearised(self, known: Mapping[Key, Summary], theta: Array, item: Assembled) -> dict[Key, Summary]:
        """The paper's iteration: A and b at the common theta. Per-block terms are solved again; the rest is held."""
        if (cell := item.cell) is None:
            return {}
        parameters, old = self.plan.parameters, known[item.group, cell.place.block, 0]
        start, movable = old.working.copy(), np.zeros(len(old.working), dtype=bool)
        start[np.flatnonzero(parameters.mask)] = parameters.to_working @ theta
        movable[: len(parameters.mask)] = ~parameters.mask
        with naming(self.plan, item.group, cell.place.block):
            equations = self.model.bind(cell.data, Scope(cell.extent))
            equations.start()  # a cell tunes itself as it starts
            new, _ = self._summarised(cell, equations, solving.solve(equations, start, movable=movable))
        return {old.key: replace(old, A=new.summary.A, b=new.summary.b)}
