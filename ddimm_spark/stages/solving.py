"""The solve step: one cell's pieces in, its summary and scores out."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import NamedTuple, Protocol

import numpy as np

from ddimm_spark.data.assembling import assemble
from ddimm_spark.data.cutting import Cutter, Piece
from ddimm_spark.data.dropping import Dropped
from ddimm_spark.data.frame import label
from ddimm_spark.errors import FitError, InputError
from ddimm_spark.gmm.merging import merge
from ddimm_spark.gmm.summary import Key, Scores, Summary, relinearise, solve_cell
from ddimm_spark.models.base import Equations
from ddimm_spark.models.cell import Array
from ddimm_spark.models.runs import Runs
from ddimm_spark.stages.routing import CellParts


class Solved(NamedTuple):
    scores: Scores | None  # None where every response of the cell was dropped
    dropped: Dropped


class Shelf(Protocol):
    """Where executors put finished cells. Writing a cell twice is the same as writing it once."""

    def finished(self) -> Collection[Key]: ...

    def save(self, solved: Solved) -> None: ...

    def load(self, key: Key) -> Solved: ...


@contextmanager
def naming(cutter: Cutter, number: int) -> Iterator[tuple[int, int]]:
    """Gives a cell's group and block, and puts its name before any error."""
    cell = divmod(number, len(cutter.plan.blocks))
    try:
        with np.errstate(all="ignore"):
            yield cell
    except InputError as error:
        raise type(error)(f"In {cutter.plan.describe([cell])}: {error}") from error.__cause__
    except np.linalg.LinAlgError:
        raise FitError(
            f"In {cutter.plan.describe([cell])}: the equations are singular. Use fewer groups, blocks or terms."
        ) from None


def pieces_of(parts: Sequence[Piece | Dropped]) -> list[Piece]:
    return [part for part in parts if isinstance(part, Piece)]


def solve(cutter: Cutter, shelf: Shelf | None, item: CellParts) -> tuple[int, Solved]:
    number, parts = item
    dropped = reduce(merge, (part for part in parts if isinstance(part, Dropped)), Dropped({}, []))
    with naming(cutter, number) as (group, block):
        if not (pieces := pieces_of(parts)):
            return group, Solved(None, dropped)
        subjects, equations = _equations(cutter, pieces)
        solved = Solved(solve_cell(equations, cutter.plan.parameters, subjects, group, block), dropped)
    if shelf is not None:
        shelf.save(solved)
    return group, solved


def refine(cutter: Cutter, cells: Mapping[Key, Summary], theta: Array, item: CellParts) -> dict[Key, Summary]:
    if not (pieces := pieces_of(item[1])):
        return {}
    with naming(cutter, item[0]) as cell:
        subjects, equations = _equations(cutter, pieces)
        old = cells[(*cell, 0)]
        return {old.key: relinearise(equations, cutter.plan.parameters, subjects, old, theta)}


def _equations(cutter: Cutter, pieces: Sequence[Piece]) -> tuple[Array, Equations]:
    subjects, data = assemble(pieces, cutter)
    outcomes = data.spans.extremes if isinstance(data, Runs) else data._y
    if outcomes.min() == outcomes.max():
        remedy = "Use fewer groups or blocks, so that every cell has some variation."
        if len(cutter.plan.blocks) == len(cutter.plan.groups) == 1:
            remedy = "Check the column and --missing."
        raise FitError(
            f"the outcome {cutter.plan.encoding.outcome.name} is constant ({label(outcomes.min())}). {remedy}"
        )
    return subjects, cutter.model._bind_runs(data) if isinstance(data, Runs) else cutter.model._bind(data)
