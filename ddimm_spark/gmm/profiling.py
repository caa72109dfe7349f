"""From a cell's equations to its summary: profiling out the parameters that are not shared.

With scores (ψ, g) for (θ, ζ), their sensitivity S, and B = S_ψζ inv(S_gζ):

    uᵢ = ψᵢ − B gᵢ        A = S_ψθ − B S_gθ        b = A θ + Σuᵢ

Where ζ is shared by a block's groups, B comes from the block's summed S, and the cells' A add up to the block's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, with_zeros
from ddimm_spark.equations.base import UNREPORTED, Equations
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.matrices import ABSORBED, independent, solve_subset, without_own_share
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.clusters import Members
from ddimm_spark.gmm.evaluation import Description, Evaluated
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.summary import EvaluatedAt, Scores, Summary

_RHO_STEP = 1e-4  # of the way to one


class Profile(NamedTuple):
    """How ζ is taken out. Each matrix has all the parameters on its long side."""

    to_moments: Array  # [I, −B]
    to_nuisance: Array  # [0, inv(S_gζ)]
    along: Array  # how all the parameters move with θ: [I; −inv(S_gζ) S_gθ]
    nuisance: Array  # marks ζ
    identified: Array  # within ζ
    n_subjects: int  # over whom S was summed

    @classmethod
    def of(cls, sensitivity: Array, pinned: Array, parameters: Parameters, n_subjects: int) -> Profile:
        """With s for shared and n for nuisance, the moments are ψₛ − Sₛₙ inv(Sₙₙ) ψₙ."""
        nuisance = np.ones(len(pinned), dtype=bool)
        nuisance[: len(parameters.mask)] = ~parameters.mask
        shared, identity, free = ~nuisance, np.eye(len(pinned)), ~pinned[nuisance]
        inner = sensitivity[np.ix_(nuisance, nuisance)]
        identified = independent(inner * np.outer(free, free))
        to_nuisance = solve_subset(inner, identity[nuisance], identified)
        along = identity[:, shared]
        along[nuisance] = -to_nuisance @ sensitivity[:, shared]
        return cls(
            to_moments=identity[shared] - sensitivity[np.ix_(shared, nuisance)] @ to_nuisance,
            to_nuisance=to_nuisance,
            along=along,
            nuisance=nuisance,
            identified=identified,
            n_subjects=n_subjects,
        )


class _Nuisance(NamedTuple):
    """The parameters of ζ that users are shown, on their scale."""

    names: list[str]
    values: Array
    slope: Array
    alone: Array
    influence: Array


@np.errstate(all="ignore")
def summarise(
    about: Description, cell: Evaluated, profile: Profile, parameters: Parameters, point: EvaluatedAt
) -> Scores:
    """A cell's whole output, with ζ profiled out."""
    u, a, informative = _moments(cell, profile, at_own_root=point == "own")
    nuisance, shared = _nuisance(about, cell, profile, parameters, alone=point == "own"), ~profile.nuisance
    counted = np.append(informative, np.ones(len(parameters.references), dtype=bool))
    summary = Summary(
        group=about.place.group,
        block=about.place.block,
        n_subjects=cell.n_subjects,
        n_clusters=len(u),
        n_observations=about.n_observations,
        iterations=0,
        point=point,
        theta=cell.reported[shared],
        A=a @ parameters.to_working,
        b=a @ cell.params[shared] + u.total(),
        V=u.gram(),
        curvature=profile.to_moments[:, : len(about.curvature)] @ about.curvature,
        leverage=about.leverage,
        by_rho=np.zeros((0, len(a) + 1)),
        lag=about.lag,
        replicates=_replicates(cell, profile, parameters),
        nonzero=np.where(counted, about.support.nonzero, 0.0),
        events=np.where(counted, about.support.events, 0.0),
        event_subjects=about.support.event_subjects,
        nuisance_names=nuisance.names,
        nuisance=nuisance.values,
        nuisance_slope=nuisance.slope,
        nuisance_alone=nuisance.alone,
        working=cell.params,
        facts=about.facts,
        notes=about.notes,
        kernel=about.kernel,
    )
    place, deletions = about.place, _deletions(cell, profile, parameters, informative)
    members = None if place.clusters is None else Members(place.subjects, place.clusters)
    return Scores(summary, place.independent, u, nuisance.influence, deletions, units=place.units, members=members)


def _replicates(cell: Evaluated, profile: Profile, parameters: Parameters) -> Array:
    """[A, b] under each replicate's weights."""
    moments = profile.to_moments @ cell.replicates
    a = moments[..., :-1] @ profile.along
    b = a @ cell.params[~profile.nuisance] + moments[..., -1]
    return np.concatenate([a @ parameters.to_working, b[..., None]], axis=-1)


def _nuisance(about: Description, cell: Evaluated, profile: Profile, parameters: Parameters, alone: bool) -> _Nuisance:
    """Influences are scaled as if the cell had estimated ζ alone, so that a block's are averaged in any case."""
    names = np.array([*parameters.per_block, *about.extra], dtype=object)
    shown, marked = names != UNREPORTED, profile.nuisance
    jacobian, known = cell.jacobian[marked][shown], profile.identified | cell.pinned[marked]
    to_user = jacobian[:, marked] @ profile.to_nuisance * (profile.n_subjects / cell.n_subjects)
    influence = cell.scores @ to_user.T
    values = np.where(known, cell.reported[marked], np.nan)[shown]
    if alone:  # the last Newton step
        values += to_user @ cell.total
    return _Nuisance(
        names=names[shown].tolist(),
        values=values,
        slope=-jacobian @ (profile.along @ parameters.to_working),
        alone=about.alone[marked][shown],
        influence=influence,
    )


def _moments(cell: Evaluated, profile: Profile, at_own_root: bool) -> tuple[SplitMatrix, Array, Array]:
    """u, A, and the coefficients that the per-block terms leave any information on.

    What is only rounding must be exactly zero, or scaling would later make a moment of it.
    """
    a = profile.to_moments @ cell.sensitivity @ profile.along
    absorbed = np.abs(a.diagonal()) <= ABSORBED * np.abs(cell.sensitivity.diagonal()[~profile.nuisance])
    a[absorbed], a[:, absorbed] = 0, 0
    u = cell.scores.transformed(profile.to_moments.T * ~absorbed)
    if at_own_root and (of_one := u.count_beyond(np.zeros(u.width)) == 1).any():  # a single subject's score is zero
        u = u.transformed(np.diag(1.0 - of_one))
    return u, a, ~absorbed


def _deletions(cell: Evaluated, profile: Profile, parameters: Parameters, informative: Array) -> Deletions:
    """Without subject i, θ moves by d and the per-block coefficients by a further c, where

        (A − Aᵢ) d − Pᵢ c = uᵢ        (I − Hᵢ) c − Qᵢ d = wᵢ

    and [Aᵢ, Pᵢ; Qᵢ, Hᵢ] is the subject's part of the profiled sensitivity. This eliminates c.
    """
    count, s = len(parameters.mask), len(parameters.per_block)
    to_moments = with_zeros(profile.to_moments[:, :count] * informative[:, None], below=s)
    along = with_zeros(profile.along[:count] * informative, right=1)
    direct = cell.deletions.transformed(to_moments, along)  # [Aᵢ, 0]
    if not s or not len(direct):
        return direct
    chosen, places = np.unique(cell.deletions.subjects, return_inverse=True)
    parts, per_block, n = replace(cell.deletions, subjects=places), np.flatnonzero(~parameters.mask), len(chosen)
    to_nuisance = profile.to_nuisance[:s]
    by_per_block = np.stack([parts.times(column, n).toarray() for column in np.eye(count)[per_block]], axis=1)
    q = np.stack([parts.transposed().times(row, n) @ along for row in to_nuisance[:, :count]], axis=1)
    q[..., -1] = w = cell.scores[chosen] @ to_nuisance.T
    c = without_own_share((by_per_block @ to_nuisance[:, :count].T).mT, q)  # c = this @ [d, 1]
    to_user = parameters.basis[np.ix_(per_block, per_block)] * (profile.n_subjects / cell.n_subjects)
    effects = by_per_block @ to_moments.T  # Pᵢ', and then what c does to the influence on the per-block coefficients
    effects[..., -s:] = to_user.T
    less_w = np.pad(-w @ to_user.T, ((0, 0), (count - s, 0))), np.tile(np.eye(c.shape[-1])[-1], (n, 1))
    through_c = Deletions.of(np.repeat(chosen, s), effects.reshape(n * s, -1), c.reshape(n * s, -1))
    return Deletions.joined([direct, through_c, Deletions.of(chosen, *less_w)])


def slope_in_rho(equations: Equations, cell: Evaluated, profile: Profile, parameters: Parameters) -> Array:
    """The derivative of [A, b] in the cell's last working parameter. Not a number where that is held at a limit."""
    if cell.pinned[-1]:
        return np.full((len(parameters.names), len(parameters.names) + 1), np.nan)
    step, moved = -_RHO_STEP * (1 - cell.params[-1]) * np.sign(cell.params[-1] or 1), cell.params.copy()
    moved[-1] += step
    after = equations.evaluate(moved)
    a = profile.to_moments @ (after.sensitivity - cell.sensitivity) @ profile.along
    b = profile.to_moments @ (after.total - cell.total) + a @ cell.params[~profile.nuisance]
    return np.column_stack([a @ parameters.to_working, b]) / step
