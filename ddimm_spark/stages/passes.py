"""Passes over cells that an engine holds: each evaluates where the root finder says, and the driver adds them up."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.engines.base import Bag
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Scope
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.cell_output import CellOutput, CellRequest, CellTotals, Filled, cell_output
from ddimm_spark.gmm.visible import InfluenceScreen
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.census import CellEvaluation, Census, line_at
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.roots import ALONE, TOGETHER, Evaluator, Points, Start, Starts, Which
from ddimm_spark.stages.storage import Storage

_IMPOSSIBLE = "some mean is impossible where the passes ended. Use --refine auto, or another link."


class ScoredCell(NamedTuple):
    """What a cell keeps of a pass that may be the last."""

    group: int
    outputs: dict[Which, CellOutput]
    lines: dict[Which, CellEvaluation]
    faults: dict[Which, set[str]]  # why it has no output at some point


class Passes(Evaluator):
    """The passes over a job's cells. After one with scores, `scored` has them and `totals` their sums."""

    def __init__(
        self, job: Job, cells: Bag[Assembled], census: Census, storage: Storage, start: Start | None = None
    ) -> None:
        """`start` is where the census has evaluated the cells, if it has."""
        assert census.specimen is not None
        self.job = job
        self.cells = cells
        self.census = census
        self.extents = census.extents
        self.storage = storage
        self.scored: Bag[ScoredCell] | None = None
        self.totals: dict[Which, CellTotals] = {}
        self.faults: dict[Which, set[str]] = {}
        self.count = 0  # of the passes after the census
        self._specimen = census.specimen.cell
        self._start = start
        self._kept_scores = job.resources.enter_context(ExitStack())
        self._latest: dict[int, tuple[Model, CellEvaluation]] = {}  # by block
        self._screens: dict[int, InfluenceScreen] = {}  # of the last pass with scores

    def equations(self, model: Model, block: int, scope: Scope) -> Equations:
        with np.errstate(all="ignore"):
            return model.bind(self._specimen, scope)

    def total(self, model: Model, function: Callable[[Equations, Array], Any], points: Points) -> dict[Which, Any]:
        of_cell = partial(_at_points, self.job.plan, model, partial(_of_equations, function), points)
        return self.cells.map(of_cell).total(f"preparing pass {self.count + 2}")

    def known(self, model: Model, points: Points) -> dict[Which, Evaluation] | None:
        """Give the census's evaluation for the first step, though the sample may have another lag for rho."""
        start, self._start = self._start, None
        line = self.census.line
        if start is None or line is None or not line.evaluation.is_defined or model is not self.job.options.model:
            return None
        point = points[TOGETHER, 0]
        equations = self.equations(model, 0, point.scope)
        params = start.params_of(equations)
        if params is None or not np.array_equal(params, point.params):
            return None
        by_column = np.ones(len(params))  # the chain rule, from rho at the sample's lag to rho at the whole's
        if start.lag != equations.lag_of_rho:
            if start.others is None or params[-1] <= 0:
                return None
            by_column[-1] = start.others[-1] / params[-1] * start.lag / equations.lag_of_rho
        self._remember(model, {(TOGETHER, 0): line})
        evaluation = replace(
            line.evaluation,
            sensitivity=line.evaluation.sensitivity * by_column,
            stepping=line.evaluation.safe_sensitivity * by_column,
            objective=None,  # which may depend on the scope too
        )
        return {(TOGETHER, 0): evaluation}

    def evaluate(self, model: Model, points: Points, with_scores: bool) -> dict[Which, Evaluation]:
        job = self.job
        self.count += 1
        step = f"pass {self.count + 1}"
        if with_scores:
            self._kept_scores.close()
            self._screens = {
                block: InfluenceScreen.of(line.evaluation.sensitivity, line.products, job.plan.parameters, fair_share=1)
                for block, (evaluated, line) in self._latest.items()
                if evaluated is model
            }
            score = partial(_score, job.plan, model, points, job.cell_request, self._screens)
            self.scored = self._kept_scores.enter_context(self.cells.map(score).kept(_bytes_of_scores))
            lines, self.totals, self.faults = self.scored.map(_sums).total(step)
        else:
            lines = self.cells.map(partial(_at_points, job.plan, model, partial(line_at, job.plan), points)).total(step)
        self._remember(model, lines)
        return {which: line.evaluation for which, line in lines.items()}

    def reached(self, starts: Starts) -> None:
        self.storage.save_point(starts)

    @property
    def kept_every_needed_deletion(self) -> bool:
        """Whether the screen of the pass before still held in the last, so that no subject's Aᵢ is missing."""
        return all(
            screen.holds_for(self._latest[block][1].evaluation.sensitivity) for block, screen in self._screens.items()
        )

    def _remember(self, model: Model, lines: Mapping[Which, CellEvaluation]) -> None:
        for (kind, block), line in lines.items():
            if kind == TOGETHER and line.evaluation.is_defined:
                self._latest[block] = model, line


def _at_points(
    plan: Plan, model: Model, function: Callable[[Filled, Equations, Array], Any], points: Points, item: Assembled
) -> dict[Which, Any]:
    """Apply a function to the cell's equations at each point that its block has."""
    if (cell := item.cell) is None:
        return {}
    own = {kind: points[kind, cell.place.block] for kind in (TOGETHER, ALONE) if (kind, cell.place.block) in points}
    with naming(plan, item.group, cell.place.block):
        return {
            (kind, cell.place.block): function(cell, model.bind(cell.data, point.scope), point.params)
            for kind, point in own.items()
        }


def _of_equations(
    function: Callable[[Equations, Array], Any], _cell: Filled, equations: Equations, params: Array
) -> Any:
    return function(equations, params)


def _score(
    plan: Plan,
    model: Model,
    points: Points,
    wanted: CellRequest,
    screens: Mapping[int, InfluenceScreen],
    item: Assembled,
) -> ScoredCell:
    """Evaluate a cell and keep its scores. A point may yet be refused, so a cell with no output there only says why."""
    count = len(plan.parameters.mask)

    def at_point(cell: Filled, equations: Equations, params: Array) -> tuple[CellEvaluation, CellOutput | str]:
        screen = screens.get(cell.place.block)
        evaluation = equations.evaluate_anywhere(params, screen and screen.inverse)
        line = CellEvaluation(replace(evaluation, scores=None, shares=None), None)
        if not evaluation.is_defined:
            return line, _IMPOSSIBLE
        try:
            output = cell_output(cell, equations, params, evaluation, wanted, screen)
        except NoRootError as error:
            return line, str(error)
        products = output.totals.products[:count, :count] if equations.can_separate else None
        return line._replace(products=products), output

    scored = ScoredCell(item.group, {}, {}, {})
    for which, (line, output) in _at_points(plan, model, at_point, points, item).items():
        scored.lines[which] = line
        if isinstance(output, str):
            scored.faults[which] = {output}
        else:
            scored.outputs[which] = output
    return scored


def _sums(cell: ScoredCell) -> tuple[dict[Which, CellEvaluation], dict[Which, CellTotals], dict[Which, set[str]]]:
    return cell.lines, {which: output.totals for which, output in cell.outputs.items()}, cell.faults


def _bytes_of_scores(cell: ScoredCell) -> int:
    return sum(output.rows.nbytes + output.totals.products.nbytes * 5 for output in cell.outputs.values())
