"""A cell's pieces, in any order, become one cell sorted by subject and time."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, against_previous, merge
from ddimm_spark.cells.cutter import NEVER_VARIES, Cutter
from ddimm_spark.cells.pieces import FURTHER, REPLICATE, Piece
from ddimm_spark.cells.sorting import Joined, as_it_lies, in_time_order, joined
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.scope import Extent
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.errors import FitError, InputError
from ddimm_spark.formulas.request import LAG
from ddimm_spark.gmm.cell_output import Filled, Place
from ddimm_spark.gmm.group import in_two_units
from ddimm_spark.gmm.summary import in_two_clusters
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.dropping import Dropped

Delivery = tuple[int, list[Piece | Dropped]]  # all that comes to one cell, with its number

SINGULAR = "the equations are singular. Use fewer terms."


class Assembled(NamedTuple):
    group: int
    cell: Filled | None  # None where every response was dropped
    dropped: Dropped

    @property
    def n_bytes(self) -> int:
        if self.cell is None:
            return 0
        return self.cell.data.n_bytes + sum(weights.nbytes for weights in self.cell.place.replicates)


@contextmanager
def naming(plan: Plan, group: int, block: int) -> Iterator[None]:
    """Put a cell's name before any error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError as error:
        raise type(error)(plan.located(str(error), [(group, block)])) from error.__cause__
    except np.linalg.LinAlgError:
        raise FitError(plan.located(SINGULAR, [(group, block)])) from None


def assemble_cell(cutter: Cutter, delivery: Delivery) -> Assembled:
    number, items = delivery
    group, block = divmod(number, len(cutter.plan.blocks))
    dropped = reduce(merge, (item for item in items if isinstance(item, Dropped)), Dropped({}, []))
    pieces = [item for item in items if isinstance(item, Piece)]
    if not pieces:
        return Assembled(group, None, dropped)
    with naming(cutter.plan, group, block):
        rows = _in_order(pieces, cutter)
        _check_weights(rows, cutter)
        units = _units(rows)
        sifted = _sifted(rows, block, cutter)
    for reason, n_responses, ids in sifted.losses:
        at = cutter.reasons.index(reason)
        if n_responses or len(ids):
            dropped = merge(dropped, Dropped({at: n_responses}, [(ids, np.full(len(ids), at))]))
    if not len(sifted.ids):
        return Assembled(group, None, dropped)
    variables = rows.by_subject | rows.by_response
    if sifted.losses and cutter.plan.encoding.replicates:  # only whole subjects have gone
        kept = rows.of_subjects(sifted.places)
        variables = kept.by_subject | kept.by_response
    clusters = rows.by_subject.get("cluster")
    place = Place(
        group=group,
        block=block,
        subjects=sifted.ids,
        extent=_extent(sifted.cell, cutter),
        kernels={piece.kernel for piece in pieces},
        units=None if units is None else units[sifted.places],
        clusters=None if clusters is None else clusters[sifted.places].astype(np.int64),
        replicates=[variables[REPLICATE + factor.name] for factor in cutter.plan.encoding.replicates],
    )
    return Assembled(group, Filled(place, sifted.cell), dropped)


def _sifted(rows: Joined, block: int, cutter: Cutter) -> Sifted:
    """Make the cell, and leave out what the model has no use for."""
    sifted = Sifted(_as_cell(rows, cutter.plan), rows.subjects, np.arange(len(rows.subjects)))
    if any(at == block for at, _ in cutter.plan.blocks.left_out):
        return sifted.without_subjects(np.ones(len(rows.subjects), dtype=bool), NEVER_VARIES)
    return cutter.model.prepared(sifted)


def _in_order(pieces: Sequence[Piece], cutter: Cutter) -> Joined:
    ordered = as_it_lies(pieces[0], cutter.may_be_steady, cutter.plan.is_ordinary) if len(pieces) == 1 else None
    ordered = ordered or joined(pieces, cutter.may_be_steady)
    if "cluster" in ordered.by_response:
        moved = against_previous(np.not_equal, ordered.by_response["cluster"], ordered.starts)
        raise in_two_clusters(_subject_of(np.argmax(moved), ordered))
    if not cutter.keeps_order or "time" not in ordered.by_response:
        return ordered
    ordered, repeat = in_time_order(ordered)
    if repeat is not None and cutter.model.needs().order:
        step = ordered.by_response.get("local_time", ordered.by_response["time"])[repeat]
        raise _repeated_time(_subject_of(repeat, ordered), step, cutter.plan)
    return ordered


def _as_cell(ordered: Joined, plan: Plan) -> Cell:
    rows = ordered.by_response
    design = DesignMatrix(
        parts=plan.recipe.parts,
        n_columns=plan.n_mean,
        starts=ordered.starts,
        by_response={name: values for name, values in rows.items() if name in plan.recipe.names},
        by_subject={name: values for name, values in ordered.by_subject.items() if name in plan.recipe.names},
        time=_widened(rows["time"]) if "time" in rows else None,
        local_time=rows.get("local_time"),
        splines=plan.curves.in_steps(plan.clock) if plan.curves and plan.clock else None,
    )
    return Cell(
        design=design,
        outcome=rows["outcome"],
        offset=rows.get("offset"),
        weights=rows.get("weights"),
        further_variables={name.removeprefix(FURTHER): v for name, v in rows.items() if name.startswith(FURTHER)},
        encode_further=partial(_encode_further, plan),
        counts=rows.get("counts"),
        spread=rows.get("spread"),
        sampling=rows.get("sampling"),
    )


def _widened(time: Array) -> Array:
    """Put times into a type in which their differences cannot overflow."""
    if time.dtype.kind != "i":
        return time
    return time.astype(
        np.int32 if time.itemsize < 4 or (time.itemsize == 4 and time.min() >= 0) else np.int64, copy=False
    )


def _extent(cell: Cell, cutter: Cutter) -> Extent:
    needs = cutter.model.needs()
    return Extent.of(
        cell,
        with_lags=needs.order,
        with_times=needs.times is not None,
        with_events=not cutter.model.outcome_family().is_linear,
        n_categories=len(cutter.plan.encoding.outcome.levels or ()),
    )


def _subject_of(row: int | np.integer, ordered: Joined) -> object:
    return ordered.subjects[np.searchsorted(ordered.starts, row, side="right") - 1]


def _units(ordered: Joined) -> Array | None:
    """Give each subject's unit of the survey, and refuse a subject who is in two."""
    if (units := ordered.by_response.get("unit")) is None:
        return None
    if (moved := against_previous(np.not_equal, units, ordered.starts)).any():
        raise in_two_units(_subject_of(np.argmax(moved), ordered))
    return units[ordered.starts[:-1]].astype(np.int32)


def _check_weights(ordered: Joined, cutter: Cutter) -> None:
    """Refuse sampling weights that vary within a subject, under a working correlation."""
    if getattr(cutter.model, "correlation", "independence") == "independence":
        return
    for weights in (values for name, values in ordered.by_response.items() if name.startswith(("sampling", REPLICATE))):
        if (changed := against_previous(np.not_equal, weights, ordered.starts)).any():
            raise InputError(
                f"the sampling weights of subject {_subject_of(np.argmax(changed), ordered)} vary. A working "
                "correlation would mix each response's weight into the others, and bias the estimate. Use "
                "--correlation independence."
            )


def _encode_further(plan: Plan, part: str, variables: Mapping[str, Array], n: int) -> Array:
    """Encode one of a model's further formulas, in which the lag is in the time column's own units."""
    if LAG in variables and plan.clock is not None:
        variables = {**variables, LAG: variables[LAG] * plan.clock.step_in_units}
    return plan.encoding.further(part, variables, n)


def _repeated_time(subject: object, step: float, plan: Plan) -> InputError:
    clock = plan.clock
    assert clock is not None
    when = clock.show(clock.origin + (int(step) if clock.on_grid else step) * clock.step)
    return InputError(
        f"subject {subject} has two responses at {clock.name} = {when}, and this model depends on their order. "
        "Remove the duplicate, name a further column in --subject, or use --correlation exchangeable."
    )
