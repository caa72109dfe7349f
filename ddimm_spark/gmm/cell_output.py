"""The last look at a cell's data: the subjects' scores, and the totals from which its summary is made."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.kernel.loading import kernel_here
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.equations.scope import Extent
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.summary import Members
from ddimm_spark.gmm.support import Support
from ddimm_spark.gmm.visible import SMALL_SAMPLE, InfluenceScreen, Population

# A capability's look at a cell's equations at the root. What it sees is added up over the cells.
Look = Callable[[Equations, Array], tuple[Array, ...]]
Seen = dict[str, tuple[Array, ...]]

_ADDITIVE_FACT = "log_likelihood"  # any other is the same in all the cells of a block


@dataclass(frozen=True)
class Place:
    """A cell, and who is in it."""

    group: int
    block: int
    subjects: Array
    extent: Extent
    kernels: set[str]  # on which it was cut
    units: Array | None = None  # in which the subjects were sampled
    clusters: Array | None = None  # the key of each one's
    replicates: Sequence[Array] = ()  # further sampling weights, each for the subjects or for the responses

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        assert self.clusters is not None
        return np.unique(self.clusters, return_inverse=True)

    @property
    def independent(self) -> Array:
        """The clusters' keys, or else the subjects' ids."""
        return self.subjects if self.clusters is None else self._distinct[0]

    def by_cluster(self, rows: SplitMatrix) -> SplitMatrix:
        """Add up the subjects' rows into one for each of `independent`."""
        return rows if self.clusters is None else rows.added_into(self._distinct[1], len(self.independent))

    def values_by_cluster(self, values: Array) -> Array:
        """Add up a number for each subject in the same way."""
        return values if self.clusters is None else np.bincount(self._distinct[1], values).astype(values.dtype)

    def deletions(self, chosen: Array, of_subjects: Callable[[Array], Deletions]) -> Deletions:
        """Give the Aᵢ at the chosen places among `independent`."""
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


class CellRequest(NamedTuple):
    """What a job asks of each cell beside its scores."""

    parameters: Parameters
    population: Population
    counts_support: bool  # whether its block may ever be weighted
    looks: Mapping[str, Look]


@dataclass(frozen=True)
class CellTotals:
    """What a summary needs of a cell, in all the working parameters. Cells that were at one point add up."""

    n_subjects: int
    n_clusters: int
    n_observations: int
    total: Array  # of the scores
    products: Array  # Σ of their outer products
    sensitivity: Array
    replicates: Array  # the sensitivity under each of the further weights, with the total as a further column
    curvature: Array
    largest_share: float  # of the information, that one subject has
    support: Support
    with_events: Array  # the number of subjects or clusters with an event, and of those with a non-event
    n_deletions: int  # rows of them
    facts: dict[str, float]
    notes: list[str]
    seen: Seen
    kernels: set[str]

    def __add__(self, other: CellTotals) -> CellTotals:
        sums = {name: merge(value, getattr(other, name)) for name, value in vars(self).items()}
        sums["largest_share"] = max(self.largest_share, other.largest_share)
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
    has_events: Array  # as `who_has_events` marks them
    units: Array | None
    members: Members | None

    @property
    def nbytes(self) -> int:
        return self.subjects.nbytes + self.scores.nbytes + self.sizes.nbytes + self.deletions.nbytes


class CellOutput(NamedTuple):
    totals: CellTotals
    rows: SubjectRows


def cell_output(
    cell: Filled,
    equations: Equations,
    params: Array,
    last: Evaluation,
    wanted: CellRequest,
    screen: InfluenceScreen | None = None,
) -> CellOutput:
    """Make a cell's totals and its subjects' rows from `last`, the evaluation at `params`.

    With no `screen` of the whole, subjects are set against their cell.
    """
    place = cell.place
    parameters = wanted.parameters
    count = len(parameters.mask)
    last = equations.finish(params, last)
    if not np.isfinite(last.sensitivity).all():
        raise NoRootError("the solution lies at the edge of what the model allows. Try another link or correlation.")
    scores = place.by_cluster(last.rows)
    products = scores.gram()

    if screen is None:
        of_scores = products if equations.can_separate else None
        screen = InfluenceScreen.of(last.sensitivity, of_scores, parameters, wanted.population.fair_share)
    shares = place.values_by_cluster(equations.shares(params, last, screen.inverse))
    leverages = None if screen.of_scores is None else scores.leading(count).quadratic(screen.of_scores)
    keeps_everyone = wanted.population.may_be_small and len(scores) <= SMALL_SAMPLE
    chosen = np.arange(len(scores)) if keeps_everyone else screen.candidates(shares, leverages)
    deletions = Deletions.none(count, count)
    if len(chosen):
        deletions = place.deletions(chosen, partial(equations.deletions, params, last, count=count))

    support = Support.of_everyone(len(scores), parameters)
    if wanted.counts_support:
        design_sums = place.by_cluster(cell.data.design.subject_totals(cell.data.counts))
        support = Support.of(equations, scores, design_sums, parameters)
    has_events = who_has_events(cell, equations)
    totals = CellTotals(
        n_subjects=len(place.subjects),
        n_clusters=len(scores),
        n_observations=equations.n_observations,
        total=last.total,
        products=products,
        sensitivity=last.sensitivity,
        replicates=_under_further_weights(equations, params, place.replicates),
        curvature=_curvature(equations, scores, leverages, parameters)[:count],
        largest_share=float(shares.max()),
        support=support,
        with_events=np.count_nonzero(has_events, axis=0),
        n_deletions=len(deletions),
        facts=equations.facts(params, last),
        notes=equations.notes(params),
        seen={name: look(equations, params) for name, look in wanted.looks.items()},
        kernels={kernel_here(), *place.kernels},
    )
    rows = SubjectRows(
        subjects=place.independent,
        scores=scores,
        deletions=deletions,
        sizes=place.values_by_cluster(cell.data.responses_of_subjects),
        has_events=has_events,
        units=place.units,
        members=None if place.clusters is None else Members(place.subjects, place.clusters),
    )
    return CellOutput(totals, rows)


def who_has_events(cell: Filled, equations: Equations) -> Array:
    """Mark, in a row for each subject or cluster, whether it has an event, and whether it has a non-event.

    Where the family has no such kind of response, everyone is marked.
    """
    marks = np.ones((len(cell.place.independent), 2), dtype=bool)
    for kind in range(equations.n_kinds_of_event):
        marks[:, kind] = cell.place.values_by_cluster(cell.data.subjects_varied[:, kind])
    return marks


def _curvature(equations: Equations, scores: SplitMatrix, leverages: Array | None, parameters: Parameters) -> Array:
    """How far the equations leave their line, on average over steps as long as the error of their root.

    In a likelihood their second derivative is the scores' third moment, which makes that Σ uᵢ (uᵢ' inv(V) uᵢ) / 2.
    Per-block terms follow the step, and move the weights in a way that this leaves out.
    """
    if equations.is_curved_as_skewed and leverages is not None and not parameters.per_block:
        return scores.total(leverages) / 2
    return np.full(scores.width, 0.0 if equations.is_linear else np.nan)


def _under_further_weights(equations: Equations, params: Array, weights: Sequence[Array]) -> Array:
    lines = np.empty((len(weights), len(params), len(params) + 1))
    for line, sampling in zip(lines, weights, strict=True):
        evaluation = equations.under_weights(params, sampling)
        line[:] = np.nan_to_num(np.column_stack([evaluation.sensitivity, evaluation.total]))
    return lines
