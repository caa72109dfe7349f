"""The paper's map step: one cell in, its summary and scores out. On Spark this runs within one mapPartitions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import SINGULAR, Assembled, naming
from ddimm_spark.cells.solved import Solved
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import NoRootError, StalledError
from ddimm_spark.gmm.cell_output import CellRequest, Filled, cell_output
from ddimm_spark.gmm.profiling import Profile, slope_in_rho
from ddimm_spark.gmm.summary import Key, Summary
from ddimm_spark.inference.per_block import scores_with_parts
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.stages import failures
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.roots import TOGETHER, FailedSearchError, InMemory, Root, RootFinder, Start
from ddimm_spark.stages.storage import Checkpoint

_EVALUATIONS_BEFORE_SHARING = 60  # a cell that needs more is better served by the root of the whole


@dataclass(frozen=True)
class CellSolver:
    """Solves one cell by itself. It is sent to the executors."""

    plan: Plan
    model: Model
    wanted: CellRequest
    needs_root: bool  # whether no further pass could make up for a cell without one
    is_judged: bool  # whether `gmm.one_pass` will ask what the groups' separate estimates of rho have cost
    checkpoint: Checkpoint

    @classmethod
    def of(cls, job: Job, checkpoint: Checkpoint) -> CellSolver:
        return cls(
            plan=job.plan,
            model=job.options.model,
            wanted=job.cell_request,
            needs_root=job.needs_every_root,
            is_judged=job.route.further_passes == "if needed" and len(job.plan.groups) > 1,
            checkpoint=checkpoint,
        )

    def __call__(self, item: Assembled) -> tuple[int, Solved]:
        """Solve a cell, and give its output with the group by which it is gathered."""
        if (cell := item.cell) is None:
            return item.group, Solved(None, item.dropped)
        block = cell.place.block
        with naming(self.plan, item.group, block):
            try:
                solved = self._at_own_root(cell, item.dropped)
            except (NoRootError, np.linalg.LinAlgError) as error:
                why = {(item.group, block): self._explained(error)}
                return item.group, Solved(None, item.dropped, rootless={block: cell.extent}, failures=why)
        self.checkpoint.save(solved)
        return item.group, solved

    def _at_own_root(self, cell: Filled, dropped: Dropped) -> Solved:
        if cell.extent.too_few_values:
            raise NoRootError(failures.too_few_values(self.plan, cell.extent, everywhere=self.plan.n_cells == 1))
        finder = self._finder(cell)
        if not self.needs_root and self.plan.n_cells > 1:
            finder.most_evaluations = _EVALUATIONS_BEFORE_SHARING
        root = finder.find(self.model)
        return self._summarised(cell, finder, root)._replace(dropped=dropped)

    def _finder(self, cell: Filled) -> RootFinder:
        block = cell.place.block
        alone = InMemory({block: cell.data}, {block: cell.extent})
        return RootFinder(alone, self.plan.parameters.mask, falls_back=self.needs_root)

    def _explained(self, error: Exception) -> NoRootError:
        if isinstance(error, FailedSearchError):
            return failures.explained(self.plan, error.search)
        return error.with_traceback(None) if isinstance(error, NoRootError) else StalledError(SINGULAR)

    def _summarised(self, cell: Filled, finder: RootFinder, root: Root) -> Solved:
        """Make a cell's summary from the search's last evaluation, since the line allows for the step left."""
        parameters = self.plan.parameters
        place = cell.place
        equations = finder.cells.equations(root.model, place.block, root.whole.scopes[place.block])
        solution = root.whole.solution
        assert solution is not None
        params, (evaluation,) = solution.params, solution.evaluations
        output = cell_output(cell, equations, params, evaluation, self.wanted)
        profile = Profile.of(equations, params, output.totals, parameters, "own")
        scores = scores_with_parts(output, profile, parameters, (place.group, place.block, 0))
        summary = replace(scores.summary, iterations=solution.iterations)
        if root.note:
            summary = replace(summary, notes=[*summary.notes, root.note])
        has_only_rho = list(equations.extra) == ["scale", "rho"] and equations.estimates_rho
        if self.is_judged and has_only_rho and np.isfinite(summary.curvature).all():
            summary = replace(summary, by_rho=slope_in_rho(equations, output.totals, profile, parameters))
        return Solved(replace(scores, summary=summary), Dropped({}, []), seen=output.totals.seen)

    def relinearised(self, known: Mapping[Key, Summary], theta: Array, item: Assembled) -> dict[Key, Summary]:
        """The paper's iteration: A and b at the common theta. Per-block terms are solved again; the rest is held."""
        if (cell := item.cell) is None:
            return {}
        parameters = self.plan.parameters
        old = known[item.group, cell.place.block, 0]
        count = len(parameters.mask)
        coefficients = old.working[:count].copy()
        coefficients[parameters.mask] = parameters.to_working @ theta
        start = {(TOGETHER, old.block): Start(coefficients, old.working[count:], old.lag)}
        with naming(self.plan, item.group, old.block):
            finder = self._finder(cell)
            root = finder.solve_per_block(self.model, start)
            if root.whole.failed:
                raise failures.explained(self.plan, root.whole)
            new = self._summarised(cell, finder, root).scores
        assert new is not None
        return {old.key: replace(old, A=new.summary.A, b=new.summary.b)}
