"""Checks on curves, from residuals and events in bins of time that are half as long as the splines' intervals."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array, merge
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.splines import Splines
from ddimm_spark.equations.working import WorkingEquations
from ddimm_spark.gmm.distributions import t_quantile
from ddimm_spark.gmm.support import rounding
from ddimm_spark.plan.plan import Plan
from ddimm_spark.stages.job import Check

_FALSE_ALARMS = 0.001  # the chance that splines which are enough get a warning
_ENOUGH_SUBJECTS = 20  # with an event in a bin, for its residuals to be judged
_LEAST_SHARE_LEFT = 1e-6  # of a bin's variance; with less, the splines fit that bin exactly


class TimeSums(NamedTuple):
    """Sums over subjects. A subject's score in a bin is its sum there of a curve's column times the residual."""

    scores: Array  # curves x bins
    squares: Array  # curves x bins x bins
    information: Array  # curves x bins
    subjects: Array  # 3 x bins x kinds of subject: those with a response, an outcome other than 0, other than 1


def _look(plan: Plan, equations: Equations, params: Array) -> tuple[Array, ...]:
    equations, params = equations.of_the_mean(params)
    splines = equations.cell.design.splines
    if not isinstance(equations, WorkingEquations) or splines is None:
        return ()
    parameters = plan.parameters
    kinds = _kinds_of_subject(parameters)
    bins = splines.halves
    firsts = parameters.first_splines + (bins.count - splines.count) * np.arange(len(parameters.curves))
    places = firsts[:, None] + np.arange(bins.count)
    return reduce(merge, (_of_chunk(equations, chunk, params, kinds, bins, places) for chunk in equations.cell.chunks))


def _of_chunk(
    equations: WorkingEquations, chunk: Cell, params: Array, kinds: Array, bins: Splines, places: Array
) -> TimeSums:
    """Sum a chunk by bin. `places` has each curve's columns, in the design that has the bins for its splines."""
    in_bins, (factor, e) = chunk.design.with_splines(bins), equations.residuals(chunk, params)[:2]

    def by_bin(values: Array) -> Array:
        return in_bins.subject_totals(values).toarray()[:, places]

    def count_subjects(marked: Array) -> Array:
        sums = by_bin(marked).mT
        return np.count_nonzero(np.abs(sums @ kinds) > rounding(np.linalg.norm(sums, axis=(0, 1)), kinds), axis=0)

    marks = [chunk.each_count, *(map(chunk.differs_from, (0, 1)) if equations.can_separate else ())]
    counts = [count_subjects(marked) for marked in marks]
    weights = chunk.mass * factor * factor
    scores = by_bin(chunk.mass * factor * e).transpose(1, 0, 2)
    gram = in_bins.gram(weights)
    return TimeSums(
        scores=scores.sum(axis=1),
        squares=scores.mT @ scores,
        information=gram.diagonal()[places],
        subjects=np.broadcast_to(counts, (3, *counts[0].shape)),
    )


def _kinds_of_subject(parameters: Parameters) -> Array:
    """Give a matrix from the curves' working columns to the user's columns and their reference levels."""
    firsts = parameters.first_splines
    of_others = np.delete(parameters.indicators, firsts, axis=0)
    return parameters.indicators[firsts][:, ~of_others.any(axis=0)]


def _without_events(sums: TimeSums) -> Array:
    """Mark the bins that lie in a span, at least one interval long, where some kind of subject has no event."""
    lacking = (sums.subjects[0] > 0) & (sums.subjects[1:].min(axis=0) == 0)
    marked = np.zeros(len(lacking), dtype=bool)
    for kind, present in zip(lacking.T, sums.subjects[0].T > 0, strict=True):
        bins = np.flatnonzero(present)
        both = kind[bins[1:]] & kind[bins[:-1]]
        marked[bins[1:][both]] = marked[bins[:-1][both]] = True
    return marked


def _missed_by_splines(sums: TimeSums, splines: Splines, n_subjects: int) -> Array:
    """Mark the bins in which the mean residual is beyond chance, and also beyond the curve's standard error."""
    basis = splines.at(splines.halves.centres).dense
    critical = t_quantile(1 - _FALSE_ALARMS / 2 / sums.scores.size, max(n_subjects - 1, 1))
    missed = np.any(list(_misses(sums, basis, float(critical))), axis=0)
    return missed & (sums.subjects.min(axis=(0, 2)) >= _ENOUGH_SUBJECTS)


def _misses(sums: TimeSums, basis: Array, critical: float) -> Iterator[Array]:
    """Mark each curve's missed bins. Fitting leaves the scores (I − a B inv(B' a B) B') u, for information a."""
    for scores, squares, information in zip(sums.scores, sums.squares, sums.information, strict=True):
        weighted = information[:, None] * basis
        leaves = np.eye(len(basis)) - weighted @ generalised_inverse(basis.T @ weighted) @ basis.T
        left = (leaves @ scores) ** 2
        whole = squares.diagonal()
        variance = np.maximum((leaves @ squares @ leaves.T).diagonal(), _LEAST_SHARE_LEFT * whole) + TINY
        yield (left > critical**2 * variance) & (left > whole)


def _doubts(plan: Plan, seen: tuple[Array, ...], n_subjects: int) -> Iterator[str]:
    curves, clock = plan.curves, plan.clock
    if not seen or curves is None or clock is None:
        return
    sums = TimeSums(*seen)
    edges = curves.on_axis(curves.splines.halves.edges)
    words = partial(curves.words, begins=edges[:-1], ends=edges[1:], clock=clock)
    if n_subjects <= curves.splines.count:
        yield (
            f"{n_subjects} {plan.parameters.unit}s are few for {curves.splines.count} splines a curve, so the bands "
            "may be too narrow. Use a smaller --curve-df."
        )
    if (empty := _without_events(sums)).any():
        yield (
            f"{plan.encoding.outcome.name} never varies at {words(empty)}, for all subjects or for some "
            "kind of them. Do not trust the curves or their bands there. Use a smaller --curve-df, or leave those "
            "times out."
        )
    elif (missed := _missed_by_splines(sums, curves.splines, n_subjects)).any():
        yield (
            f"The data turn faster than {curves.splines.count} splines can follow at {words(missed)}, "
            "so the bands may miss the true curves there. Use a larger --curve-df."
        )


OF_CURVES = Check(_look, _doubts)
