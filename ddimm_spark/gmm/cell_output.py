"""The last look at a cell's data: the subjects' scores, and the totals from which its summary is made."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.kernel.loading import kernel_here
from ddimm_spark.equations.matrices import generalised_inverse
from ddimm_spark.equations.scope import Extent
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.by_time import TimeSums, time_sums
from ddimm_spark.gmm.clusters import Members
from ddimm_spark.gmm.leverage import Population, Yardstick, candidates
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.support import Support, support_of

_ADDITIVE_FACT = "log_likelihood"  # any other is the same in all the cells of a block


@dataclass(frozen=True)
class Place:
    """A cell, and who is in it."""

    group: int
    block: int
    subjects: Array
    extent: Extent
    kernels: set[str]  # on which it was cut
    units: Array | None = None  # the subjects', in a survey
    clusters: Array | None = None  # the key of each one's
    replicates: Sequence[Array] = ()  # a survey's further weights, each for the subjects or for the responses

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        assert self.clusters is not None
        return np.unique(self.clusters, return_inverse=True)

    @property
    def independent(self) -> Array:
        """The clusters' keys, or else the subjects' ids."""
        return self.subjects if self.clusters is None else self._distinct[0]

    def by_cluster(self, rows: SplitMatrix) -> SplitMatrix:
        """From a row for each subject to one for each of `independent`."""
        return rows if self.clusters is None else rows.added_into(self._distinct[1], len(self.independent))

    def sizes_by_cluster(self, sizes: Array) -> Array:
        """Add up the subjects' numbers of responses in the same way."""
        return sizes if self.clusters is None else np.bincount(self._distinct[1], sizes).astype(int)

    def deletions(self, chosen: Array, of_subjects: Callable[[Array], Deletions]) -> Deletions:
        """For some places among `independent`."""
        if self.clusters is None:
            return of_subjects(chosen)
        places = self._distinct[1]
        return of_subjects(np.flatnonzero(np.isin(places, chosen))).renumbered(places).shortened()


@dataclass(frozen=True)
class Filled:
    """A cell that has responses."""

    place: Place
    data: Cell

    @property
    def extent(self) -> Extent:
        return self.place.extent

    @cached_property
    def design_sums(self) -> SplitMatrix:
        """Each subject's sums of its rows of the design."""
        return self.place.by_cluster(self.data.design.subject_totals(self.data.counts))


@dataclass(frozen=True)
class CellTotals:
    """What a summary needs of a cell, in all the working parameters. Cells that were at one point add up."""

    n_subjects: int
    n_clusters: int
    n_observations: int
    total: Array  # of the scores
    products: Array  # Σ of their outer products
    sensitivity: Array
    replicates: Array  # the sensitivity under each replicate's weights, with the total as a further column
    curvature: Array
    leverage: float  # the largest share of its cell that one subject has, if that is visible
    support: Support
    n_deletions: int  # rows of them
    in_units: dict[int, int]  # the subjects in each unit of a survey
    facts: dict[str, float]
    notes: list[str]
    by_time: TimeSums | None
    kernels: set[str]

    def __add__(self, other: CellTotals) -> CellTotals:
        sums = {name: merge(value, getattr(other, name)) for name, value in vars(self).items()}
        sums["leverage"] = max(self.leverage, other.leverage)
        sums["facts"] = self.facts | {name: sums["facts"][name] for name in self.facts if name == _ADDITIVE_FACT}
        sums["notes"] = list(dict.fromkeys(sums["notes"]))
        return CellTotals(**sums)

    def share_of_facts(self, share: float) -> dict[str, float]:
        return {name: share * value if name == _ADDITIVE_FACT else value for name, value in self.facts.items()}


class SubjectRows(NamedTuple):
    """What stays on the executors, before the parameters that are not shared are profiled out."""

    subjects: Array  # their ids, or the keys of their clusters
    scores: SplitMatrix
    deletions: Deletions  # in the coefficients, for those who may be influential
    sizes: Array  # their numbers of responses
    units: Array | None
    members: Members | None

    @property
    def nbytes(self) -> int:
        deletions = self.deletions.left.data.nbytes + self.deletions.right.data.nbytes
        return self.subjects.nbytes + self.scores.nbytes + self.sizes.nbytes + 2 * deletions


class CellOutput(NamedTuple):
    totals: CellTotals
    rows: SubjectRows


def cell_output(
    cell: Filled,
    equations: Equations,
    params: Array,
    last: Evaluation,
    parameters: Parameters,
    population: Population,
    yardstick: Yardstick | None = None,
) -> CellOutput:
    """`last` is the evaluation at `params`. With no `yardstick` of the whole, subjects are set against their cell."""
    place = cell.place
    count = len(parameters.mask)
    last = equations.finish(params, last)
    if not np.isfinite(last.sensitivity).all():
        raise NoRootError("the solution lies at the edge of what the model allows. Try another link or correlation.")
    scores = place.by_cluster(last.rows)
    products = scores.gram()

    against = yardstick or Yardstick.of(
        products[:count, :count], cell.design_sums.gram(), parameters, population.fair_share
    )
    leverages = scores.leading(count).quadratic(against.of_scores)
    chosen = candidates(leverages, cell.design_sums, against, population)
    deletions = Deletions.none(count, count)
    largest_share = 0.0
    if len(chosen):
        deletions = place.deletions(chosen, partial(equations.deletions, params, last, count=count))
        largest_share = deletions.traces(generalised_inverse(last.sensitivity[:count, :count]), len(scores)).max()

    totals = CellTotals(
        n_subjects=len(place.subjects),
        n_clusters=len(scores),
        n_observations=equations.n_observations,
        total=last.total,
        products=products,
        sensitivity=last.sensitivity,
        replicates=_under_replicates(equations, params, place),
        curvature=_curvature(equations, scores, leverages, parameters)[:count],
        leverage=float(largest_share),
        support=support_of(equations, place.extent, scores, cell.design_sums, parameters),
        n_deletions=len(deletions),
        in_units=count_units(place.units),
        facts=equations.facts(params, last),
        notes=equations.notes(params),
        by_time=time_sums(equations, params, parameters),
        kernels={kernel_here(), *place.kernels},
    )
    rows = SubjectRows(
        subjects=place.independent,
        scores=scores,
        deletions=deletions,
        sizes=place.sizes_by_cluster(cell.data.responses_of_subjects),
        units=place.units,
        members=None if place.clusters is None else Members(place.subjects, place.clusters),
    )
    return CellOutput(totals, rows)


def count_units(units: Array | None) -> dict[int, int]:
    """Count the subjects in each unit of a survey."""
    counts = np.zeros(0, dtype=int) if units is None else np.bincount(units)
    return {int(unit): int(counts[unit]) for unit in np.flatnonzero(counts)}


def _curvature(equations: Equations, scores: SplitMatrix, leverages: Array, parameters: Parameters) -> Array:
    """How far the equations leave their line, on average over steps as long as the error of their root.

    In a likelihood their second derivative is the scores' third moment, which makes that Σ uᵢ (uᵢ' inv(V) uᵢ) / 2.
    Per-block terms follow the step, and move the weights in a way that this leaves out.
    """
    if equations.is_curved_as_skewed and not parameters.per_block:
        return scores.total(leverages) / 2
    return np.full(scores.width, 0.0 if equations.is_linear else np.nan)


def _under_replicates(equations: Equations, params: Array, place: Place) -> Array:
    cell = equations.cell
    sums = np.empty((len(place.replicates), len(params), len(params) + 1))
    for own, weights in zip(sums, place.replicates, strict=True):
        sampling = np.repeat(weights, cell.sizes) if len(weights) < len(cell.outcome) else weights
        other = copy(equations)
        other.cell = replace(cell, sampling=sampling)
        evaluation = other.finish(params, other.evaluate(params))
        own[:] = np.nan_to_num(np.column_stack([evaluation.sensitivity, evaluation.total]))
    return sums
