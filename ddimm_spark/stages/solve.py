"""The solve step: one cell in, its summary and scores out."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from ddimm_spark.cells.assembly import assemble
from ddimm_spark.cells.cutter import Cutter, Piece
from ddimm_spark.equations.base import Equations, Model
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.cross_products import Runs
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.solving import solve
from ddimm_spark.errors import FitError, InputError, NoRootError, StalledError
from ddimm_spark.gmm.cells.profiling import Place, Profile, evaluate_fully, slope_in_rho, summarise
from ddimm_spark.gmm.cells.summary import Key, Scores, Summary
from ddimm_spark.merging import merge
from ddimm_spark.passes import failures
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped
from ddimm_spark.solver import newton
from ddimm_spark.stages.cut import CellParts

_ITERATIONS_BEFORE_SHARING = 40  # a cell that needs more is better served by the root of the whole


class Filled(NamedTuple):
    """A cell that has responses."""

    place: Place
    data: Cell | Runs
    extent: Extent

    def equations(self, model: Model, scope: Scope) -> Equations:
        return model._bind_runs(self.data, scope) if isinstance(self.data, Runs) else model._bind(self.data, scope)


class Assembled(NamedTuple):
    group: int
    cell: Filled | None  # None where every response was dropped
    dropped: Dropped

    @property
    def n_bytes(self) -> int:
        return 0 if self.cell is None else self.cell.data._n_bytes


class Solved(NamedTuple):
    scores: Scores | None  # None where the cell is empty, has no root, or was not solved
    dropped: Dropped
    extents: dict[int, Extent] | None = None  # the cell's, by its block
    failures: dict[tuple[int, int], NoRootError] | None = None  # why it has no root, by its group and block


class Shelf(Protocol):
    """Where executors put finished cells. Writing a cell twice is the same as writing it once."""

    def finished(self) -> Collection[Key]: ...

    def save(self, solved: Solved) -> None: ...

    def load(self, key: Key) -> Solved: ...


@contextmanager
def naming(plan: Plan, group: int, block: int) -> Iterator[None]:
    """Put a cell's name before any error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise type(error)(f"In {plan.describe([(group, block)])}: {error}") from error.__cause__
    except np.linalg.LinAlgError:
        raise FitError(f"In {plan.describe([(group, block)])}: {failures.SINGULAR}") from None


def assemble_cell(cutter: Cutter, item: CellParts) -> Assembled:
    (group, block), parts = divmod(item[0], len(cutter.plan.blocks)), item[1]
    dropped = reduce(merge, (part for part in parts if isinstance(part, Dropped)), Dropped({}, []))
    pieces: Sequence[Piece] = [part for part in parts if isinstance(part, Piece)]
    if not pieces:
        return Assembled(group, None, dropped)
    with naming(cutter.plan, group, block):
        subjects, data = assemble(pieces, cutter)
    needs = cutter.model._needs()
    if isinstance(data, Runs):
        extent = data.extent()
    else:
        extent = Extent.of(
            data,
            with_lags=needs.order,
            with_times=needs.times is not None,
            with_events=not cutter.model._family().is_linear,
        )
    return Assembled(group, Filled(Place(group, block, subjects), data, extent), dropped)


@dataclass(frozen=True)
class CellSolver:
    plan: Plan
    model: Model
    few_subjects: bool  # whether the whole job may be a small sample
    can_share: bool  # whether further passes may follow, so that a cell needs no root of its own
    n_groups: int  # the cells of later groups are not solved alone
    shelf: Shelf | None

    def __call__(self, item: Assembled) -> tuple[int, Solved]:
        if (cell := item.cell) is None:
            return item.group, Solved(None, item.dropped)
        solved = Solved(None, item.dropped, {cell.place.block: cell.extent})
        if item.group >= self.n_groups:
            return item.group, solved
        with naming(self.plan, item.group, cell.place.block):
            try:
                solved = solved._replace(scores=self._at_own_root(cell))
            except (NoRootError, np.linalg.LinAlgError) as error:
                why = error.with_traceback(None) if isinstance(error, NoRootError) else StalledError(failures.SINGULAR)
                return item.group, solved._replace(failures={(item.group, cell.place.block): why})
        if self.shelf is not None:
            self.shelf.save(solved)
        return item.group, solved

    @property
    def _only_cell(self) -> bool:
        return len(self.plan.blocks) == len(self.plan.groups) == 1

    def _at_own_root(self, cell: Filled) -> Scores:
        if cell.extent.constant_outcome:
            raise NoRootError(failures.constant(self.plan, cell.extent, everywhere=self._only_cell))
        equations = cell.equations(self.model, Scope(cell.extent))
        patient = self._only_cell or not self.can_share
        solution = solve(equations, most_iterations=newton.MOST_ITERATIONS if patient else _ITERATIONS_BEFORE_SHARING)
        return self._summarised(cell, equations, solution)

    def _summarised(self, cell: Filled, equations: Equations, solution: newton.Solution) -> Scores:
        parameters, count = self.plan.parameters, len(self.plan.parameters.shared)
        if (edge := equations.edge(solution.params)) and solution.status != "undefined":
            raise NoRootError(edge)
        if solution.status == "separated" and self._only_cell:
            raise NoRootError(failures.separation(self.plan, [solution.step[:count]], [solution.blame[:count]]))
        if solution.status != "converged" or solution.totals is None:
            raise failures.no_root(solution, [*parameters.shared, *equations.extra][solution.culprit])
        last = solution.totals.source
        about, evaluated = evaluate_fully(equations, solution.params, last, cell.place, parameters, self.few_subjects)
        profile = Profile.of(evaluated.sensitivity, evaluated.pinned, parameters, len(cell.place.subjects))
        scores = summarise(about, evaluated, profile, parameters, "own")
        summary = replace(scores.summary, iterations=solution.iterations)
        may_stay = self.can_share and len(self.plan.groups) > 1 and np.isfinite(about.bend).all()
        if may_stay and about.extra == ["scale", "rho"] and not evaluated.pinned[-1]:
            summary = replace(summary, by_rho=slope_in_rho(equations, evaluated, profile, parameters))
        return replace(scores, summary=summary)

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
            new = self._summarised(cell, equations, solve(equations, start, movable=movable)).summary
        return {old.key: replace(old, A=new.A, b=new.b)}
