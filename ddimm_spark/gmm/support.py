"""How many subjects stand behind each coefficient in a cell."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, with_zeros
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.scope import Extent
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.parameters import Parameters

FEW = 5  # subjects: fewer cannot give a moment its variance

_FIRST_SUBJECTS = 500  # among whom events are counted, before any others are
_ZERO = 1e-11  # a value this small beside its column's length is only rounding


class Support(NamedTuple):
    """Counts of subjects. Arrays have an entry for each of `Parameters.indicators`."""

    nonzero: Array  # those for whom it is not zero
    events: Array  # those among them who have the rarer outcome there; counting stops at FEW
    event_subjects: int  # those who have the rarer outcome at all


def support_of(
    equations: Equations, extent: Extent, scores: SplitMatrix, design: SplitMatrix, parameters: Parameters
) -> Support:
    """`design` has the sums of each subject's rows of the working design."""
    indicators, p = parameters.indicators, len(parameters.names)
    of_design = indicators[: design.width]
    if equations.mixes_scores:
        nonzero = count_nonzero(design, of_design)
    else:
        nonzero = count_nonzero(scores, with_zeros(indicators, below=scores.width - len(indicators)))
        # A single subject's score for a reference level is zero at the solution, so there the design counts too.
        nonzero[p:] = np.maximum(nonzero[p:], count_nonzero(design, of_design[:, p:]))
    wanted = np.minimum(nonzero, FEW)
    if not equations.can_separate:
        return Support(nonzero, events=wanted, event_subjects=len(scores))
    events = np.where(of_design.any(axis=0), _events(equations.cell, of_design, wanted), wanted)
    if (scarcest := equations.scarcest()) is not None:
        of_outcome = np.append(
            parameters.is_threshold[parameters.mask], np.zeros(len(parameters.references), dtype=bool)
        )
        events = np.where(of_outcome, np.minimum(events, scarcest), events)
    return Support(nonzero, events, min(int(extent.varied.min()), len(scores)))


def count_nonzero(rows: SplitMatrix, indicators: Array) -> Array:
    """For each indicator, the rows of working values in which it is not zero."""
    return rows.transformed(indicators).count_beyond(rounding(np.sqrt(rows.squares()), indicators))


def rounding(lengths: Array, indicators: Array) -> Array:
    """What is left of a zero in each indicator, where the working columns have these lengths."""
    return _ZERO * lengths @ np.abs(indicators)


def _events(cell: Cell, indicators: Array, wanted: Array) -> Array:
    """The lesser of the counts of subjects with an outcome other than 0, and other than 1, up to those wanted.

    The first subjects are usually enough, so the cell is taken in ever larger parts.
    """
    counts, first, last = np.zeros((2, len(wanted)), dtype=int), 0, _FIRST_SUBJECTS
    while first < cell.n_subjects and (counts < wanted).any():
        some = cell.between(first, min(last, cell.n_subjects))
        counts += [count_nonzero(some.design.subject_totals(some.differs_from(value)), indicators) for value in (0, 1)]
        first, last = last, 8 * last
    return np.minimum(counts.min(axis=0), wanted)
