"""The last look at a cell's data: everything that its summary will need of them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.base import Equations, Evaluation
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.summaries.by_time import TimeSums, time_sums
from ddimm_spark.gmm.summaries.parameters import Parameters
from ddimm_spark.gmm.summaries.support import Prominence, Support, prominent, support_of
from ddimm_spark.solver.matrices import independent, solve_subset

_NEGLIGIBLE = 1e-6  # of a standard error
_RHO_AT_LIMIT = "rho is held at the limit of its range. Compare the result with that of another --correlation."


class Place(NamedTuple):
    """A cell, and who is in it."""

    group: int
    block: int
    subjects: Array
    units: Array | None  # theirs, in a survey


@dataclass(frozen=True)
class Evaluated:
    """A cell's equations at one value of the working parameters, in the form that inference needs."""

    params: Array
    pinned: Array  # the parameters that are fixed, or at a bound
    reported: Array  # the parameters as users see them
    jacobian: Array  # of `reported`
    scores: Array
    total: Array  # of the scores
    sensitivity: Array
    subject_sensitivities: Array  # the prominent subjects' parts of it, in the coefficients


@dataclass(frozen=True)
class Description:
    """The rest of what a summary needs from a cell's data. One serves for nearby values of the parameters too."""

    place: Place
    n_observations: int
    extra: list[str]
    prominent: Array
    bend: Array
    support: Support
    alone: Array
    facts: dict[str, float]
    notes: list[str]
    by_time: TimeSums | None


def evaluate_fully(
    equations: Equations, params: Array, last: Evaluation, place: Place, parameters: Parameters, job: Prominence
) -> tuple[Description, Evaluated]:
    last, count, design = _finished(equations, params, last), len(parameters.is_shared), equations.design_sums()
    products = last.scores.T @ last.scores
    chosen = prominent(last.scores[:, :count], products[:count, :count], design, parameters, job)
    evaluated, bend = _evaluated(equations, params, last, chosen, parameters), equations.bend(params, last.sensitivity)
    notes = equations.notes(params)
    if list(equations.extra[-1:]) == ["rho"] and evaluated.pinned[-1] and len(set(equations.bounds()[-1])) > 1:
        notes = [_RHO_AT_LIMIT, *notes]
    description = Description(
        place=place,
        n_observations=equations.n_observations,
        extra=list(equations.extra),
        prominent=chosen,
        bend=np.full((count, count), np.nan) if bend is None else bend,
        support=support_of(equations, last.scores, design, parameters),
        alone=_alone(evaluated, products),
        facts=equations.facts(params, last),
        notes=notes,
        by_time=time_sums(equations, params, parameters),
    )
    return description, evaluated


def evaluate_again(
    equations: Equations, params: Array, last: Evaluation, known: Description, parameters: Parameters
) -> Evaluated:
    return _evaluated(equations, params, _finished(equations, params, last), known.prominent, parameters)


def _finished(equations: Equations, params: Array, last: Evaluation) -> Evaluation:
    last = equations.finish(params, last)
    if not np.isfinite(last.sensitivity).all():
        raise NoRootError("the solution lies at the edge of what the model allows. Try another link or correlation.")
    return last


def _evaluated(
    equations: Equations, params: Array, last: Evaluation, chosen: Array, parameters: Parameters
) -> Evaluated:
    """Add the parameters as they are reported, and the `chosen` subjects' own sensitivities."""
    (low, high), count = equations.limits(len(params)), len(parameters.is_shared)
    basis, parts = np.eye(len(params)), np.zeros((0, count, count))
    basis[:count, :count] = parameters.basis
    reported, jacobian = equations.report(basis @ params)
    if len(chosen):
        parts = equations.subject_sensitivities(params, last, chosen, count)
    return Evaluated(
        params=params,
        pinned=(params <= low) | (params >= high),
        reported=reported,
        jacobian=jacobian @ basis,
        scores=last.scores,
        total=last.total,
        sensitivity=last.sensitivity,
        subject_sensitivities=np.where(np.isfinite(parts), parts, 0),
    )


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
    has_error = usable & (_moves_with(unknown, cell, inverse) <= _NEGLIGIBLE * errors)
    return np.column_stack([np.where(unknown, np.nan, cell.reported + step), np.where(has_error, errors, np.nan)])


def _moves_with(unknown: Array, cell: Evaluated, inverse: Array) -> Array:
    """How far each reported parameter would move if the unknown ones moved by what would be their standard errors.

    The columns of I − inv(S) S are the directions in which the parameters can move and leave the equations as they are.
    """
    directions = cell.jacobian @ (np.eye(len(unknown)) - inverse @ cell.sensitivity)[:, unknown]
    errors = np.linalg.norm(cell.scores[:, unknown], axis=0) / (np.abs(cell.sensitivity.diagonal()[unknown]) + TINY)
    return np.abs(directions) @ errors
