"""From a cell's equations to its summary: profiling out the parameters that are not shared.

With scores (ψ, g) for (θ, ζ), their sensitivity S, and B = S_ψζ inv(S_gζ):

    uᵢ = ψᵢ − B gᵢ        A = S_ψθ − B S_gθ        b = A θ + Σuᵢ

Where ζ is shared by a block's groups, B comes from the block's summed S, and the cells' A add up to the block's.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.equations.base import UNREPORTED, Equations, Evaluation
from ddimm_spark.equations.cell import Array
from ddimm_spark.errors import NoRootError
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.summary import Deletions, Point, Scores, Summary
from ddimm_spark.gmm.cells.support import Support, prominent, support_of
from ddimm_spark.gmm.jackknife import without_own_share
from ddimm_spark.solver.matrices import ABSORBED, independent, solve_subset

_RHO_STEP = 1e-4
_RHO_AT_LIMIT = "rho is held at the limit of its range. Compare the result with that of another --correlation."


class Place(NamedTuple):
    """A cell, and who is in it."""

    group: int
    block: int
    subjects: Array


@dataclass(frozen=True)
class Evaluated:
    """A cell's equations at one value of the working parameters, in the form that inference needs."""

    params: Array
    pinned: Array  # the parameters that are fixed, or at a bound
    reported: Array  # the parameters as users see them
    jacobian: Array  # of `reported`
    scores: Array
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


def evaluate_fully(
    equations: Equations, params: Array, last: Evaluation, place: Place, parameters: Parameters, few_subjects: bool
) -> tuple[Description, Evaluated]:
    """`few_subjects` says that the whole job may be a small sample."""
    last, count, design = _finished(equations, params, last), len(parameters.shared), equations.design_sums()
    chosen = prominent(last.scores[:, :count], design, few_subjects)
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
        alone=_alone(evaluated),
        facts=equations.facts(params, last),
        notes=notes,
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
    (low, high), count = equations.limits(len(params)), len(parameters.shared)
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
        sensitivity=last.sensitivity,
        subject_sensitivities=np.where(np.isfinite(parts), parts, 0),
    )


class Profile(NamedTuple):
    """How ζ is taken out. Each matrix has all the parameters on its long side."""

    to_moments: Array  # [I, −B]
    to_own: Array  # [0, inv(S_gζ)]
    along: Array  # how all the parameters move with θ: [I; −inv(S_gζ) S_gθ]
    own: Array  # marks ζ
    identified: Array  # within ζ
    n_subjects: int  # over whom S was summed

    @classmethod
    def of(cls, sensitivity: Array, pinned: Array, parameters: Parameters, n_subjects: int) -> Profile:
        own = np.ones(len(pinned), dtype=bool)
        own[: len(parameters.mask)] = ~parameters.mask
        identity, own_own = np.eye(len(own)), sensitivity[np.ix_(own, own)]
        identified = independent(own_own * np.outer(~pinned[own], ~pinned[own]))
        to_own = solve_subset(own_own, identity[own], identified)
        along = identity[:, ~own]
        along[own] = -to_own @ sensitivity[:, ~own]
        to_moments = identity[~own] - sensitivity[np.ix_(~own, own)] @ to_own
        return cls(to_moments, to_own, along, own, identified, n_subjects)


@np.errstate(all="ignore")
def summarise(about: Description, cell: Evaluated, profile: Profile, parameters: Parameters, point: Point) -> Scores:
    u, a, informative = _moments(cell, profile, at_own_root=point == "own")
    names = np.array([*parameters.per_block, *about.extra], dtype=object)
    shown = names != UNREPORTED
    jacobian, along = cell.jacobian[profile.own][shown], profile.along @ parameters.to_working
    # Influences are scaled as if the cell had estimated ζ alone, so that a block's are averaged in any case.
    to_own = jacobian[:, profile.own] @ profile.to_own * (profile.n_subjects / len(u))
    own = np.where(profile.identified | cell.pinned[profile.own], cell.reported[profile.own], np.nan)[shown]
    w, own_slope, a_of_user = cell.scores @ to_own.T, -jacobian @ along, a @ parameters.to_working
    alone = about.alone[profile.own][shown]
    counted, count = np.append(informative, np.ones(len(parameters.references))), len(about.bend)
    summary = Summary(
        group=about.place.group,
        block=about.place.block,
        n_subjects=len(u),
        n_observations=about.n_observations,
        iterations=0,
        point=point,
        theta=cell.reported[~profile.own],
        A=a_of_user,
        b=a @ cell.params[~profile.own] + u.sum(axis=0),
        V=u.T @ u,
        by_rho=np.zeros((0, len(a) + 1)),
        bend=along[:count].T @ about.bend @ along[:count],
        carriers=about.support.carriers * counted,
        events=about.support.events * counted,
        event_subjects=about.support.event_subjects,
        own_names=names[shown].tolist(),
        own=own,
        own_slope=own_slope,
        own_alone=alone,
        working=cell.params,
        facts=about.facts,
        notes=about.notes,
    )
    return Scores(
        summary, about.place.subjects, u, w, _deletions(cell, about.prominent, profile, parameters, informative)
    )


def _moments(cell: Evaluated, profile: Profile, at_own_root: bool) -> tuple[Array, Array, Array]:
    """u, A, and the coefficients that the per-block terms leave any information on.

    What is only rounding must be exactly zero, or scaling would later make a moment of it.
    """
    u = cell.scores @ profile.to_moments.T
    a = profile.to_moments @ cell.sensitivity @ profile.along
    absorbed = np.abs(a.diagonal()) <= ABSORBED * np.abs(cell.sensitivity.diagonal()[~profile.own])
    a[absorbed], a[:, absorbed], u[:, absorbed] = 0, 0, 0
    if at_own_root:  # where a lone subject's score is zero
        u[:, np.count_nonzero(u, axis=0) == 1] = 0
    return u, a, ~absorbed


def _deletions(
    cell: Evaluated, chosen: Array, profile: Profile, parameters: Parameters, informative: Array
) -> Deletions:
    """Without subject i, θ moves by d and the per-block coefficients by a further c, where

        (A − Aᵢ) d − Pᵢ c = uᵢ        (I − Hᵢ) c − Qᵢ d = wᵢ

    and [Aᵢ, Pᵢ; Qᵢ, Hᵢ] is the subject's part of the profiled sensitivity. This eliminates c.
    """
    count, per_block = len(parameters.mask), np.flatnonzero(~parameters.mask)
    p, s = count - len(per_block), len(per_block)
    to_moments, to_own = profile.to_moments[:, :count] * informative[:, None], profile.to_own[:s]
    parts, along = cell.subject_sensitivities, profile.along[:count] * informative
    matrices = np.zeros((len(parts), p + s, p + 1))
    matrices[:, :p, :p] = to_moments @ parts @ along
    if s:
        of_own, w = to_own[:, :count] @ parts, cell.scores[chosen] @ to_own.T
        c = without_own_share(of_own[..., per_block], np.concatenate([of_own @ along, w[..., None]], axis=-1))
        matrices[:, :p] += to_moments @ parts[..., per_block] @ c
        c[..., -1] -= w
        to_user = parameters.basis[np.ix_(per_block, per_block)]
        matrices[:, p:] = to_user @ c * (profile.n_subjects / len(cell.scores))
    return Deletions(chosen, matrices)


def _alone(cell: Evaluated) -> Array:
    """Rows of each parameter and its standard error from this cell alone: one Newton step, if it is not at its root.

    An error is not a number where it hangs on something that the cell does not identify.
    """
    usable = independent(cell.sensitivity * np.outer(~cell.pinned, ~cell.pinned))
    inverse = solve_subset(cell.sensitivity, np.eye(len(usable)), usable)
    influence = cell.scores @ (cell.jacobian @ inverse).T
    step = influence.sum(axis=0)
    errors = np.linalg.norm(influence - step / len(influence), axis=0)
    unknown = ~usable & ~cell.pinned
    free_directions = cell.jacobian @ (np.eye(len(usable)) - inverse @ cell.sensitivity)[:, unknown]
    sizes = np.linalg.norm(cell.scores[:, unknown], axis=0) / (np.abs(cell.sensitivity.diagonal()[unknown]) + 1e-300)
    hangs = np.abs(free_directions) @ sizes > 1e-6 * errors
    return np.column_stack([np.where(unknown, np.nan, cell.reported + step), np.where(hangs | ~usable, np.nan, errors)])


def slope_in_rho(equations: Equations, cell: Evaluated, profile: Profile, parameters: Parameters) -> Array:
    """The derivative of [A, b] in the cell's last working parameter."""
    step, moved = -_RHO_STEP * (1 - cell.params[-1]) * np.sign(cell.params[-1] or 1), cell.params.copy()
    moved[-1] += step
    after = equations.evaluate(moved)
    a = profile.to_moments @ (after.sensitivity - cell.sensitivity) @ profile.along
    b = profile.to_moments @ (after.total - cell.scores.sum(axis=0)) + a @ cell.params[~profile.own]
    return np.column_stack([a @ parameters.to_working, b]) / step
