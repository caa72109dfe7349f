"""The last look at a cell's data: everything that its summary will need of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.kernel.loading import KERNELS, kernel_here
from ddimm_spark.equations.matrices import generalised_inverse, independent, solve_subset
from ddimm_spark.equations.scope import Extent
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.by_time import TimeSums, time_sums
from ddimm_spark.gmm.leverage import Population, candidates, leverage
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.support import Support, support_of

_NEGLIGIBLE = 1e-6  # of a standard error
_RHO_AT_LIMIT = "rho is held at the limit of its range. Compare the result with that of another --correlation."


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

    def deletions(self, chosen: Array, of_subjects: Callable[[Array], Deletions]) -> Deletions:
        """For some places among `independent`."""
        if self.clusters is None:
            return of_subjects(chosen)
        places = self._distinct[1]
        return of_subjects(np.flatnonzero(np.isin(places, chosen))).renumbered(places).shortened()


@dataclass(frozen=True)
class Evaluated:
    """A cell's equations at one value of the working parameters, in the form that inference needs."""

    params: Array
    pinned: Array  # the parameters that are fixed, or at a bound
    reported: Array  # the parameters as users see them
    jacobian: Array  # of `reported`
    scores: SplitMatrix
    total: Array  # of the scores
    sensitivity: Array
    deletions: Deletions  # in the coefficients, for the subjects who may be influential
    n_subjects: int
    replicates: Array  # the sensitivity under each replicate's weights, with the total as a further column


@dataclass(frozen=True)
class Description:
    """The rest of what a summary needs from a cell's data. One serves for nearby values of the parameters too."""

    place: Place
    n_observations: int
    extra: list[str]
    lag: float  # at which the last working parameter is a correlation
    candidates: Array
    leverage: float  # the largest share of the cell that one of those has
    curvature: Array
    support: Support
    alone: Array
    facts: dict[str, float]
    notes: list[str]
    by_time: TimeSums | None
    kernel: str


def evaluate_fully(
    equations: Equations, params: Array, last: Evaluation, place: Place, parameters: Parameters, job: Population
) -> tuple[Description, Evaluated]:
    last, cell, count = _finished(equations, params, last), equations.cell, len(parameters.mask)
    scores, design = place.by_cluster(last.scores), place.by_cluster(cell.design.subject_totals(cell.counts))
    products = scores.gram()
    of_coefficients = np.arange(len(params)) < count
    of_scores = leverage(scores, products * np.outer(of_coefficients, of_coefficients))
    chosen = candidates(of_scores, design, parameters, job)
    evaluated = _evaluated(equations, params, last._replace(scores=scores), place, chosen, parameters)
    shares = evaluated.deletions.traces(generalised_inverse(last.sensitivity[:count, :count]), len(scores))
    description = Description(
        place=place,
        n_observations=equations.n_observations,
        extra=list(equations.extra),
        lag=equations.lag_of_rho,
        candidates=chosen,
        leverage=float(shares.max()),
        curvature=_curvature(equations, scores, of_scores, parameters)[:count],
        support=support_of(equations, place.extent, scores, design, parameters),
        alone=_alone(evaluated, products),
        facts=equations.facts(params, last),
        notes=_notes(equations, evaluated),
        by_time=time_sums(equations, params, parameters),
        kernel=max({kernel_here(), *place.kernels}, key=KERNELS.index),
    )
    return description, evaluated


def evaluate_again(
    equations: Equations, params: Array, last: Evaluation, known: Description, parameters: Parameters
) -> Evaluated:
    last, place = _finished(equations, params, last), known.place
    last = last._replace(scores=place.by_cluster(last.scores))
    return _evaluated(equations, params, last, place, known.candidates, parameters)


def _finished(equations: Equations, params: Array, last: Evaluation) -> Evaluation:
    last = equations.finish(params, last)
    if not np.isfinite(last.sensitivity).all():
        raise NoRootError("the solution lies at the edge of what the model allows. Try another link or correlation.")
    return last


def _curvature(equations: Equations, scores: SplitMatrix, leverages: Array, parameters: Parameters) -> Array:
    """How far the equations leave their line, on average over steps as long as the error of the cell's root.

    In a likelihood their second derivative is the scores' third moment, which makes that Σ uᵢ (uᵢ' inv(V) uᵢ) / 2.
    Per-block terms follow the step, and move the weights in a way that this leaves out.
    """
    if equations.is_curved_as_skewed and not parameters.per_block:
        return scores.total(leverages) / 2
    return np.full(scores.width, 0.0 if equations.is_linear else np.nan)


def _notes(equations: Equations, evaluated: Evaluated) -> list[str]:
    at_limit = [_RHO_AT_LIMIT] if equations.estimates_rho and evaluated.pinned[-1] else []
    return [*at_limit, *equations.notes(evaluated.params)]


def _evaluated(
    equations: Equations, params: Array, last: Evaluation, place: Place, chosen: Array, parameters: Parameters
) -> Evaluated:
    """Add the parameters as they are reported, and the `chosen` subjects' own sensitivities."""
    (low, high), count, basis = equations.limits(len(params)), len(parameters.mask), np.eye(len(params))
    basis[:count, :count] = parameters.basis
    reported, jacobian = equations.report(basis @ params)
    of_subjects = partial(equations.deletions, params, last, count=count)
    return Evaluated(
        params=params,
        pinned=(params <= low) | (params >= high),
        reported=reported,
        jacobian=jacobian @ basis,
        scores=last.scores,
        total=last.total,
        sensitivity=last.sensitivity,
        deletions=place.deletions(chosen, of_subjects) if len(chosen) else Deletions.none(count, count),
        n_subjects=len(place.subjects),
        replicates=_under_replicates(equations, params, place),
    )


def _under_replicates(equations: Equations, params: Array, place: Place) -> Array:
    cell = equations.cell
    other = copy(equations)
    found = np.empty((len(place.replicates), len(params), len(params) + 1))
    for sums, weights in zip(found, place.replicates, strict=True):
        other.cell = replace(
            cell, sampling=np.repeat(weights, cell.sizes) if len(weights) < len(cell.outcome) else weights
        )
        evaluation = other.finish(params, other.evaluate(params))
        sums[:] = np.nan_to_num(np.column_stack([evaluation.sensitivity, evaluation.total]))
    return found


def _alone(cell: Evaluated, products: Array) -> Array:
    """Rows of each parameter and its standard error from this cell alone: one Newton step, if it is not at its root.

    `products` are those of the scores' columns. An error is not a number where it hangs on something that the cell
    does not identify.
    """
    usable = independent(cell.sensitivity * np.outer(~cell.pinned, ~cell.pinned))
    inverse = solve_subset(cell.sensitivity, np.eye(len(usable)), usable)
    to_influence, centred = cell.jacobian @ inverse, products - np.outer(cell.total, cell.total) / len(cell.scores)
    step, errors = to_influence @ cell.total, np.sqrt(np.abs(np.vecdot(to_influence @ centred, to_influence)))
    unknown = ~usable & ~cell.pinned
    has_error = usable & (_moves_with(unknown, cell, inverse, products) <= _NEGLIGIBLE * errors)
    return np.column_stack([np.where(unknown, np.nan, cell.reported + step), np.where(has_error, errors, np.nan)])


def _moves_with(unknown: Array, cell: Evaluated, inverse: Array, products: Array) -> Array:
    """How far each reported parameter would move if the unknown ones moved by what would be their standard errors.

    The columns of I − inv(S) S are the directions in which the parameters can move and leave the equations as they are.
    """
    directions = cell.jacobian @ (np.eye(len(unknown)) - inverse @ cell.sensitivity)[:, unknown]
    errors = np.sqrt(products.diagonal()[unknown]) / (np.abs(cell.sensitivity.diagonal()[unknown]) + TINY)
    return np.abs(directions) @ errors
