"""How many subjects stand behind each moment of a cell. Only the weights on blocks depend on that."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, with_zeros
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.summary import Summary

FEW = 5  # subjects: fewer cannot give a moment its variance

_FIRST_RESPONSES = 10_000  # among which events are counted, before any others are
_ZERO = 1e-11  # a value this small beside its column's length is only rounding


class Support(NamedTuple):
    """Counts of subjects, for each of `Parameters.indicators`."""

    nonzero: Array  # those for whom it is not zero
    events: Array  # those among them who have each kind of outcome there, in a row a kind; counting stops at FEW

    @classmethod
    def of_everyone(cls, n_subjects: int, parameters: Parameters) -> Support:
        """Stand in for the counts where no block will be weighted."""
        count = len(parameters.names) + len(parameters.references)
        return cls(np.full(count, n_subjects), np.full((1, count), min(n_subjects, FEW)))

    @classmethod
    def of(cls, equations: Equations, scores: SplitMatrix, design: SplitMatrix, parameters: Parameters) -> Support:
        """Count the subjects in a cell. `design` has the sums of each subject's rows of the working design."""
        indicators = parameters.indicators
        p = len(parameters.names)
        of_design = indicators[: design.width]
        nonzero = _count_nonzero(design, of_design)
        if not equations.mixes_scores:
            # A single subject's score is zero at the root, or nearly, so the design says whether anyone is there.
            nonzero[:p] = np.minimum(nonzero[:p], 1)
            by_scores = _count_nonzero(scores, with_zeros(indicators, below=scores.width - len(indicators)))
            nonzero = np.maximum(nonzero, by_scores)
        wanted = np.minimum(nonzero, FEW)
        if not equations.can_separate:
            return cls(nonzero, events=wanted[None])
        events = np.where(of_design.any(axis=0), _events(equations.cell, of_design, wanted), wanted)
        if (in_categories := equations.subjects_in_categories()) is not None:
            of_outcome = np.pad(parameters.is_threshold[parameters.mask], (0, len(parameters.references)))
            events = np.vstack([events, np.where(of_outcome, np.minimum(wanted, in_categories[:, None]), wanted)])
        return cls(nonzero, events)


class BlockSupport(NamedTuple):
    """The cells' counts, added up in each block."""

    subjects: Array
    event_subjects: Array  # who have the rarer outcome at all
    nonzero: Array
    events: Array  # of the kind that fewest subjects have

    @classmethod
    def of(cls, cells: Sequence[Summary], n_blocks: int) -> BlockSupport:
        def added(values: Sequence[Array | int]) -> Array:
            total = np.zeros((n_blocks, *np.shape(values[0])))
            np.add.at(total, [cell.block for cell in cells], np.array(values))
            return total.round()  # groups that were dealt have shares of the counts

        events = np.broadcast_arrays(*(cell.events for cell in cells))  # older runs have one row for all the kinds
        return cls(
            subjects=added([cell.n_clusters for cell in cells]),
            event_subjects=added([cell.with_events for cell in cells]).min(axis=1),
            nonzero=added([cell.nonzero for cell in cells]),
            events=added(events).min(axis=1),
        )

    def has_lone_subject(self, blocks: Sequence[int]) -> bool:
        """Say whether some indicator has a subject in these blocks, but never more than one."""
        return bool((self.nonzero[list(blocks)].max(axis=0) == 1).any())


def fewest_subjects(nonzero: Array, parameters: Parameters) -> Array:
    """For each shared coefficient, give its own count, or that of its term's reference level if that is less."""
    p = len(parameters.names)
    fewest = nonzero[..., :p].copy()
    for at, reference in enumerate(parameters.references, start=p):
        count = np.where(nonzero[..., at] > 0, nonzero[..., at], np.inf)
        fewest[..., reference.columns] = np.minimum(fewest[..., reference.columns], count[..., None])
    return fewest


def rounding(lengths: Array, indicators: Array) -> Array:
    """What is left of a zero in each indicator, where the working columns have these lengths."""
    return _ZERO * lengths @ np.abs(indicators)


def _count_nonzero(rows: SplitMatrix, indicators: Array) -> Array:
    return rows.transformed(indicators).count_beyond(rounding(np.sqrt(rows.squares()), indicators))


def _events(cell: Cell, indicators: Array, wanted: Array) -> Array:
    """Count the subjects with an outcome other than 0, and other than 1, up to those wanted.

    The first subjects are usually enough, so the cell is taken in ever larger parts.
    """
    counts = np.zeros((2, len(wanted)), dtype=int)
    first = 0
    last = max(int(np.searchsorted(cell.starts, _FIRST_RESPONSES)), 2 * FEW)
    while first < cell.n_subjects and (counts < wanted).any():
        some = cell.between(first, min(last, cell.n_subjects))
        counts += [_count_nonzero(some.design.subject_totals(some.differs_from(value)), indicators) for value in (0, 1)]
        first = last
        last = 8 * last
    return np.minimum(counts, wanted)
