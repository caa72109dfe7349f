"""The equations of a cell of spells: those of its intervals, which are written out for a few subjects at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import CompositeEquations, Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.survival.spells import in_chunks


class IntervalEquations(CompositeEquations):
    can_separate = True

    def __init__(self, cell: Cell, bind: Callable[[Cell], Equations]) -> None:
        """`bind` unfolds some spells, and gives the equations of their intervals."""
        self.cell = cell
        self.bind = bind
        self.specimen = bind(cell.first_row())
        self.n_observations = cell.n_responses
        self.n_mean = self.specimen.n_mean
        self.extra = self.specimen.extra
        self.free_scale = self.specimen.free_scale

    @property
    def n_kinds_of_event(self) -> int:
        return self.specimen.n_kinds_of_event

    def _in_chunks(self) -> Iterator[Equations]:
        return map(self.bind, in_chunks(self.cell))

    def guess(self, beta: Array) -> Array:
        return next(self._in_chunks()).guess(beta)

    def separation(self, names: Sequence[str]) -> str | None:
        return self.specimen.separation(names)

    def evaluate(self, params: Array) -> Evaluation:
        return Evaluation.of_chunks([chunk.evaluate(params) for chunk in self._in_chunks()])

    def evaluate_with_shares(self, params: Array, inverse: Array) -> Evaluation:
        evaluations, shares = [], []
        for chunk in self._in_chunks():
            evaluations.append(chunk.evaluate_with_shares(params, inverse))
            shares.append(chunk.shares(params, evaluations[-1], inverse))
        return replace(Evaluation.of_chunks(evaluations), shares=np.concatenate(shares))

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        """Have each chunk add its part to the sensitivity, where other equations are stacked with the mean's."""
        if self.n_mean > self.cell.n_columns:
            for chunk in self._in_chunks():
                last = chunk.finish(params, last)
        return last

    def deletions(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Deletions:
        parts = []
        first = 0
        for chunk in in_chunks(self.cell.of_subjects(chosen)):
            part = self.bind(chunk).deletions(params, last, np.arange(chunk.n_subjects), count)
            parts.append(part.renumbered(chosen[first : first + chunk.n_subjects]))
            first += chunk.n_subjects
        return Deletions.joined(parts)
