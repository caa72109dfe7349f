"""A cell's pieces, in any order, become one cell sorted by subject and time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge, union
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.cells.pieces import Piece, as_cell, as_curve_cell, condense
from ddimm_spark.cells.sorting import Sorted, in_subject_order
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.designs.columns import against_previous, in_full, once_each
from ddimm_spark.equations.gaussian.cross_products import CrossProducts
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.errors import FitError, InputError
from ddimm_spark.formulas.request import LAG
from ddimm_spark.gmm.summaries.evaluation import Place
from ddimm_spark.gmm.summaries.group import in_two_units
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped

Part = Piece | Dropped
CellParts = tuple[int, list[Part]]  # with the cell's number

SINGULAR = "the equations are singular. Use fewer terms."

_WORTH_TWO_LEVELS = 12_000  # responses in a cell, from which its subject-level columns are held once a subject


class Filled(NamedTuple):
    """A cell that has responses."""

    place: Place
    data: Cell | CrossProducts
    extent: Extent

    def equations(self, model: Model, scope: Scope) -> Equations:
        if isinstance(self.data, CrossProducts):
            return model.bind_cross_products(self.data, scope)
        return model.bind(self.data, scope)


class Assembled(NamedTuple):
    group: int
    cell: Filled | None  # None where every response was dropped
    dropped: Dropped

    @property
    def n_bytes(self) -> int:
        return 0 if self.cell is None else self.cell.data.n_bytes


@contextmanager
def naming(plan: Plan, group: int, block: int) -> Iterator[None]:
    """Put a cell's name before any error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise type(error)(f"In {plan.describe([(group, block)])}: {error}") from error.__cause__
    except np.linalg.LinAlgError:
        raise FitError(f"In {plan.describe([(group, block)])}: {SINGULAR}") from None


def assemble_cell(cutter: Cutter, item: CellParts) -> Assembled:
    number, parts = item
    group, block = divmod(number, len(cutter.plan.blocks))
    dropped = reduce(merge, (part for part in parts if isinstance(part, Dropped)), Dropped({}, []))
    pieces = [part for part in parts if isinstance(part, Piece)]
    if not pieces:
        return Assembled(group, None, dropped)
    with naming(cutter.plan, group, block):
        subjects, data, units = assemble(pieces, cutter, block)
    return Assembled(group, Filled(Place(group, block, subjects, units), data, _extent(data, cutter)), dropped)


def _extent(data: Cell | CrossProducts, cutter: Cutter) -> Extent:
    if isinstance(data, CrossProducts):
        return data.extent()
    needs = cutter.model.needs()
    return Extent.of(
        data,
        with_lags=needs.order,
        with_times=needs.times is not None,
        with_events=not cutter.model.outcome_family().is_linear,
        n_categories=len(cutter.plan.encoding.outcome.levels or ()),
    )


def assemble(pieces: Sequence[Piece], cutter: Cutter, block: int) -> tuple[Array, Cell | CrossProducts, Array | None]:
    """The cell's subject ids, sorted; its data; and the subjects' units, in a survey.

    If any piece is condensed, the rest must be too.
    """
    subjects = union([piece.subjects for piece in pieces])
    condensed, raw = [], []
    for ids, data in pieces:
        places = np.searchsorted(subjects, ids).astype(np.int32)
        if isinstance(data, CrossProducts):
            condensed.append(data.renumbered(places))
        else:
            raw.append(data | {"subject": places.take(data["subject"])})
    if raw:
        found = in_subject_order(raw, len(subjects))
        cell, late = _as_cell(found, cutter, block), None
        if cutter.condenses:
            late = condense(cell, always=bool(condensed))
        if late is None:
            _check_times(cell, subjects, cutter)
            return subjects, cell, _units(found, subjects, cutter)
        condensed.append(late.renumbered(found.subjects))
    joined = CrossProducts.join(condensed)
    follows, lags = joined.gaps()
    if len(repeats := np.flatnonzero(follows & (lags <= 0))):
        stretches = joined.stretches
        raise _repeated_time(subjects[stretches.subject[repeats[0]]], stretches.begin[repeats[0]], cutter.plan)
    return subjects, joined, None


def _subject_of(marked: Array, starts: Array, subjects: Array) -> object:
    """That of the first response that is marked. The very first of all has no mark."""
    return subjects[np.searchsorted(starts, np.argmax(marked) + 1, side="right") - 1]


def _units(found: Sorted, subjects: Array, cutter: Cutter) -> Array | None:
    """A subject lies in one unit, and with a working correlation has one weight."""
    starts, responses = found.starts, found.responses
    if "unit" not in responses:
        return None
    if (moved := against_previous(np.not_equal, responses["unit"], starts)).any():
        raise in_two_units(_subject_of(moved, starts, subjects))
    is_correlated = getattr(cutter.model, "correlation", "independence") != "independence"
    if "sampling" in responses and is_correlated:
        changed = against_previous(np.not_equal, responses["sampling"], starts)
        if changed.any():
            raise InputError(
                f"the sampling weights of subject {_subject_of(changed, starts, subjects)} vary. A working correlation "
                "would mix each response's weight into the others, and bias the estimate. Use --correlation "
                "independence."
            )
    return responses["unit"][starts[:-1]].astype(np.int32)


def _as_cell(found: Sorted, cutter: Cutter, block: int) -> Cell:
    starts, responses, plan = found.starts, found.responses, cutter.plan
    held = once_each if plan.curves is None and starts[-1] >= _WORTH_TWO_LEVELS else in_full
    columns = [held(column, starts) for column in found.columns]
    if plan.curves is None or plan.clock is None:
        cell = as_cell(responses, starts, columns)
    else:
        splines, varies = plan.curves.in_steps(plan.clock), plan.curves.layout.varies
        cell = as_curve_cell(responses, starts, columns, splines, varies, cutter.times_of(block))
    return replace(cell, encode_further=partial(_encode_further, plan))


def _check_times(cell: Cell, subjects: Array, cutter: Cutter) -> None:
    if not cutter.model.needs().order or cell.time is None:
        return
    repeats = against_previous(np.equal, cell.time, cell.starts)
    if repeats.any():
        raise _repeated_time(_subject_of(repeats, cell.starts, subjects), cell.time[np.argmax(repeats)], cutter.plan)


def _encode_further(plan: Plan, part: str, variables: Mapping[str, Array], n: int) -> Array:
    """In a formula, the lag is in the time column's own units."""
    if LAG in variables and plan.clock is not None:
        variables = {**variables, LAG: variables[LAG] * plan.clock.step_in_units}
    return plan.encoding.further(part, variables, n)


def _repeated_time(subject: object, step: float, plan: Plan) -> InputError:
    clock = plan.clock
    assert clock is not None
    when = clock.show(clock.origin + (int(step) if clock.on_grid else step) * clock.step)
    return InputError(
        f"subject {subject} has two responses at {clock.name} = {when}, and this model depends on their order. "
        "Remove the duplicate, separate the rows with --blocks COL, or use --correlation exchangeable."
    )
