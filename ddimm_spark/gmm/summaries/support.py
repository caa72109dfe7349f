"""How many subjects stand behind each coefficient in a cell, and which of them matter one by one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.scope import subjects_with_events
from ddimm_spark.gmm.summaries.parameters import Parameters
from ddimm_spark.solver.matrices import generalised_inverse

FEW = 5  # subjects: fewer cannot give a moment its variance

# In a small sample every subject's own part of the sensitivity is used. In a large one it matters only for a subject
# with a visible share of some coefficient.
SMALL_SAMPLE = 2000
VISIBLE_SHARE = 1 / 75.5  # not 1/75: where 75 subjects share a term equally, rounding would choose among them
_SHARE_OF_A_CELL = 1 / 32  # where this many carry a term in one random group of many, over 75 do in all
MOST_VALUES = 4_000_000  # in the subjects' sensitivities of one cell, or of those that reach the driver

_ZERO = 1e-9  # a value this small beside its column's largest is only rounding
_SUBJECTS_AT_ONCE = 4096  # whose rows stay in cache


class Support(NamedTuple):
    """Counts of subjects. Arrays have an entry for each of `Parameters.indicators`."""

    nonzero: Array  # those for whom it is not zero
    events: Array  # those among them who have the rarer outcome there; counting stops at FEW
    event_subjects: int  # those who have the rarer outcome at all


def support_of(equations: Equations, scores: Array, design: Array, parameters: Parameters) -> Support:
    """`design` has the sums of each subject's rows of the working design."""
    indicators, p = parameters.indicators, len(parameters.names)
    of_design = indicators[: design.shape[1]]
    if equations.mixes_scores:
        marked = marks(design, of_design)
    else:
        marked = marks(scores[:, : len(indicators)], indicators)
        # A single subject's score for a reference level is zero at the solution, so there the design counts too.
        marked[:, p:] |= marks(design, of_design[:, p:])
    nonzero = np.array([np.count_nonzero(column) for column in marked.T])
    if not equations.can_separate:
        return Support(nonzero, events=np.minimum(nonzero, FEW), event_subjects=len(scores))
    cell = equations.cell
    wanted = np.minimum(nonzero, FEW)
    events = np.where(of_design.any(axis=0), _events(cell, of_design, wanted), wanted)
    if (scarcest := equations.scarcest()) is not None:
        of_outcome = np.append(
            parameters.is_threshold[parameters.mask], np.zeros(len(parameters.references), dtype=bool)
        )
        events = np.where(of_outcome, np.minimum(events, scarcest), events)
    return Support(nonzero, events, int(subjects_with_events(cell).min()))


def marks(rows: Array, indicators: Array) -> Array:
    """Which rows of working values are not zero for each indicator."""
    least = _ZERO * (np.maximum(rows.max(axis=0), -rows.min(axis=0)) @ np.abs(indicators))
    return np.hstack([np.abs(indicators.T @ some.T) > least[:, None] for some in _in_batches(rows)]).T


def _events(cell: Cell, indicators: Array, wanted: Array) -> Array:
    """The lesser of the counts of subjects with an outcome other than 0, and other than 1, up to those wanted."""
    counts = np.zeros((2, len(wanted)), dtype=int)
    for chunk in cell.chunks:
        design = chunk.design()
        for value in (0, 1):
            counts[value] += marks(design.by_subject(chunk.differs_from(value).astype(float)), indicators).sum(axis=0)
        if (counts >= wanted).all():
            break
    return np.minimum(counts.min(axis=0), wanted)


class Prominence(NamedTuple):
    """What a cell must know of the whole job to choose its prominent subjects."""

    small_sample: bool  # whether the job may be one
    fair_share: float = 1.0  # of the job's subjects that the cell holds, if they are a random sample of them


def prominent(scores: Array, products: Array, design: Array, parameters: Parameters, job: Prominence) -> Array:
    """The subjects of a cell who may have a visible share of some coefficient, by their leverage.

    `products` are those of the scores' columns. With curves it is the leverage in the formula's columns, since a
    subject's splines hardly share their information.
    """
    n, most = len(scores), MOST_VALUES // scores.shape[1] ** 2
    if job.small_sample and n <= min(SMALL_SAMPLE, most):
        return np.arange(n)
    if parameters.curves:
        of_curves = [design[:, places].sum(axis=1) for places in parameters.curves.values()]
        columns = np.column_stack([design[:, ~parameters.is_spline], *of_curves])
        return largest(job.fair_share * _leverage(columns, columns.T @ columns), above=VISIBLE_SHARE / 2, most=most)
    leverage = np.maximum(_leverage(scores, products), _leverage(design, design.T @ design))
    visible_in_the_cell = VISIBLE_SHARE / job.fair_share
    return largest(leverage, above=min(visible_in_the_cell / 2, _SHARE_OF_A_CELL), most=most)


def _leverage(rows: Array, products: Array) -> Array:
    inverse = generalised_inverse(products)
    return np.concatenate([np.einsum("ij,ij->j", inverse @ some.T, some.T) for some in _in_batches(rows)])


def _in_batches(rows: Array) -> list[Array]:
    return np.split(rows, range(_SUBJECTS_AT_ONCE, len(rows), _SUBJECTS_AT_ONCE))


def largest(shares: Array, above: float, most: int) -> Array:
    """The places of the largest shares, in order. Rounding lets position settle ties, so engines agree."""
    found = np.flatnonzero(shares > above)
    return np.sort(found[np.argsort(-shares[found].round(6), kind="stable")[:most]])
