"""Checks on curves, from residuals and events in bins of time that are half as long as the splines' intervals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.curves.cells import CurveCell
from ddimm_spark.equations.curves.splines import Splines
from ddimm_spark.equations.working import WorkingEquations
from ddimm_spark.gmm.distributions import t_quantile
from ddimm_spark.gmm.summaries.flattening import NO_SUMS, sums_by_bin
from ddimm_spark.gmm.summaries.parameters import Parameters
from ddimm_spark.gmm.summaries.support import marks
from ddimm_spark.solver.matrices import generalised_inverse

_FALSE_ALARMS = 0.001  # the chance that splines which are enough get a warning
_ENOUGH_SUBJECTS = 20  # with an event in a bin, for its residuals to be judged
_LEAST_SHARE_LEFT = 1e-6  # of a bin's variance; with less, the splines fit that bin exactly


class TimeSums(NamedTuple):
    """Over subjects. A subject's score in a bin is its sum there of a curve's column times the residual."""

    scores: Array  # curves x bins
    squares: Array  # curves x bins x bins
    information: Array  # curves x bins
    subjects: Array  # 3 x bins x kinds of subject: those with a response, an outcome other than 0, other than 1
    flattening_sums: Array  # which go on into the cell's summary


def time_sums(equations: Equations, params: Array, parameters: Parameters) -> TimeSums | None:
    if not isinstance(equations, WorkingEquations) or not isinstance(equations.cell, CurveCell):
        return None
    kinds = _kinds_of_subject(parameters)
    parts = [_of_chunk(equations, chunk, params, kinds) for chunk in equations.cell.chunks]
    return TimeSums(*(np.sum(part, axis=0) for part in zip(*parts, strict=True)))


def _of_chunk(equations: WorkingEquations, chunk: Cell, params: Array, kinds: Array) -> TimeSums:
    assert isinstance(chunk, CurveCell)
    design, in_bins = chunk.design(), replace(chunk, splines=chunk.splines.halves).design()
    factor, e = equations.design_residuals(chunk, design, params).rows
    places, weights = in_bins.layout.curves, factor * factor
    scores = in_bins.by_subject(factor * e)[:, places].transpose(1, 0, 2)
    marked = [chunk.has_response]
    if equations.can_separate:
        marked += [chunk.differs_from(0), chunk.differs_from(1)]
    by_bin = [in_bins.by_subject(mark.astype(float))[:, places].mT for mark in marked]
    counts = [marks(rows.reshape(-1, len(places)), kinds).reshape(*rows.shape[:2], -1).sum(axis=0) for rows in by_bin]
    gram, kappa = in_bins.gram(weights), equations.kappa(chunk, design, params)
    return TimeSums(
        scores=scores.sum(axis=1),
        squares=scores.mT @ scores,
        information=gram.diagonal()[places],
        subjects=np.broadcast_to(counts, (3, *counts[0].shape)),
        flattening_sums=NO_SUMS if kappa is None else sums_by_bin(in_bins, weights, gram, kappa),
    )


def _kinds_of_subject(parameters: Parameters) -> Array:
    """Takes the curves' working columns to the user's, and to their reference levels."""
    firsts = parameters.first_splines
    of_others = np.delete(parameters.indicators, firsts, axis=0)
    return parameters.indicators[firsts][:, ~of_others.any(axis=0)]


def without_events(sums: TimeSums) -> Array:
    """Marks the bins that lie in a stretch, at least one interval long, where some kind of subject has no event."""
    lacking = (sums.subjects[0] > 0) & (sums.subjects[1:].min(axis=0) == 0)
    marked = np.zeros(len(lacking), dtype=bool)
    for kind, present in zip(lacking.T, sums.subjects[0].T > 0, strict=True):
        bins = np.flatnonzero(present)
        both = kind[bins[1:]] & kind[bins[:-1]]
        marked[bins[1:][both]] = marked[bins[:-1][both]] = True
    return marked


def missed_by_splines(sums: TimeSums, splines: Splines, n_subjects: int) -> Array:
    """Marks the bins in which the mean residual is beyond chance, and also beyond the curve's standard error."""
    basis = splines.at(splines.halves.centres).dense
    critical = t_quantile(1 - _FALSE_ALARMS / 2 / sums.scores.size, max(n_subjects - 1, 1))
    missed = np.any(list(_misses(sums, basis, float(critical))), axis=0)
    return missed & (sums.subjects.min(axis=(0, 2)) >= _ENOUGH_SUBJECTS)


def _misses(sums: TimeSums, basis: Array, critical: float) -> Iterator[Array]:
    """For each curve. Fitting leaves the scores (I − a B inv(B' a B) B') u, where a is the bins' information."""
    for scores, squares, information in zip(sums.scores, sums.squares, sums.information, strict=True):
        weighted = information[:, None] * basis
        leaves = np.eye(len(basis)) - weighted @ generalised_inverse(basis.T @ weighted) @ basis.T
        left, whole = (leaves @ scores) ** 2, squares.diagonal()
        variance = np.maximum((leaves @ squares @ leaves.T).diagonal(), _LEAST_SHARE_LEFT * whole) + TINY
        yield (left > critical**2 * variance) & (left > whole)
