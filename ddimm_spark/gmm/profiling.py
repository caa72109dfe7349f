"""From a cell's equations to its summary: profiling out the parameters that are not shared.

With scores (ψ, g) for (θ, ζ), their sensitivity S, and B = S_ψζ inv(S_gζ):

    uᵢ = ψᵢ − B gᵢ        A = S_ψθ − B S_gθ        b = A θ + Σuᵢ

Where ζ is shared by a block's groups, B comes from the block's summed S, and the cells' A add up to the block's.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array, with_zeros
from ddimm_spark.equations.base import UNREPORTED, Equations
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.kernel.loading import KERNELS
from ddimm_spark.equations.matrices import (
    ABSORBED,
    generalised_inverse,
    independent,
    solve_subset,
    units_of,
    without_own_share,
)
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.gmm.cell_output import CellOutput, CellTotals, SubjectRows
from ddimm_spark.gmm.summary import EvaluatedAt, Key, Scores, Summary

_RHO_STEP = 1e-4  # of the way to one
_NEGLIGIBLE = 1e-6  # of a standard error
_RHO_AT_LIMIT = (
    "The correlation is held at the limit of its range. Compare the result with that of another --correlation."
)


class Profile(NamedTuple):
    """The point at which a block's cells were evaluated, and how ζ is taken out there."""

    point: EvaluatedAt
    params: Array  # the working ones
    pinned: Array  # marks those that are fixed, or at a bound
    reported: Array  # the parameters as users see them
    jacobian: Array  # of those
    names: Array  # of ζ
    lag: float  # at which the last working parameter is a correlation
    notes: list[str]
    # Each matrix has all the parameters on its long side.
    to_moments: Array  # [I, −B]
    to_nuisance: Array  # [0, inv(S_gζ)]
    along: Array  # how all the parameters move with θ: [I; −inv(S_gζ) S_gθ]
    along_deletions: Array  # the same for the coefficients alone, in a subject's Aᵢ
    nuisance: Array  # marks ζ
    last_step: Array  # of ζ towards its root, at this θ
    information: Array  # S in the coefficients alone
    n_subjects: int  # over whom S was summed

    @classmethod
    def of(
        cls,
        equations: Equations,
        params: Array,
        totals: CellTotals,
        parameters: Parameters,
        point: EvaluatedAt,
        is_root: bool = True,
    ) -> Profile:
        """With s for shared and n for nuisance, the moments are ψₛ − Sₛₙ inv(Sₙₙ) ψₙ.

        `totals` are those of all the cells that share this ζ. Unless it `is_root`, ζ stays where it is.
        """
        count = len(parameters.mask)
        low, high = equations.limits(len(params))
        pinned = (params <= low) | (params >= high)
        identity = np.eye(len(params))
        basis = identity.copy()
        basis[:count, :count] = parameters.basis
        reported, jacobian = equations.report(basis @ params)

        nuisance = np.ones(len(params), dtype=bool)
        nuisance[:count] = ~parameters.mask
        shared = ~nuisance
        sensitivity = totals.sensitivity
        inner = sensitivity[nuisance][:, nuisance]
        to_nuisance = np.zeros((len(inner), len(params)))
        to_nuisance[:, nuisance] = generalised_inverse(inner, among=~pinned[nuisance])
        along = identity[:, shared]
        along[nuisance] = -to_nuisance @ sensitivity[:, shared]
        to_moments = identity[shared] - sensitivity[shared][:, nuisance] @ to_nuisance
        return cls(
            point=point,
            params=params,
            pinned=pinned,
            reported=reported,
            jacobian=jacobian @ basis,
            names=np.array([*parameters.per_block, *equations.extra], dtype=object),
            lag=equations.lag_of_rho,
            notes=[_RHO_AT_LIMIT] if equations.estimates_rho and pinned[-1] else [],
            to_moments=to_moments,
            to_nuisance=to_nuisance,
            along=along,
            along_deletions=_along_deletions(sensitivity, to_moments, along, count),
            nuisance=nuisance,
            last_step=to_nuisance @ totals.total if is_root else np.zeros(len(inner)),
            information=sensitivity[:count, :count],
            n_subjects=totals.n_subjects,
        )

    @property
    def identified(self) -> Array:
        """Marks the parameters within ζ that the equations identify. The inverse has rows of zeros for the others."""
        return np.asarray(self.to_nuisance.any(axis=1))

    @property
    def shown(self) -> Array:
        """The places, among all the parameters, of those in ζ that users are shown."""
        return np.flatnonzero(self.nuisance)[self.names != UNREPORTED]


def _along_deletions(sensitivity: Array, to_moments: Array, along: Array, count: int) -> Array:
    """The subjects' Aᵢ leave out the scale and the correlation, so they add up to some Ã that may not quite be A.

    Each is multiplied by inv(Ã) A. Then a subject who carries some direction alone has a share of exactly one in it.
    """
    if not to_moments[:, count:].any():
        return along[:count]
    added = to_moments[:, :count] @ sensitivity[:count, :count] @ along[:count]
    rest = to_moments @ sensitivity @ along - added
    return along[:count] + along[:count] @ solve_subset(added, rest, independent(added))


@np.errstate(all="ignore")
def summarise(
    totals: CellTotals, profile: Profile, parameters: Parameters, key: Key, with_own_errors: bool = True
) -> Summary:
    """Make the small part of a cell's output. `with_own_errors` adds what the cell alone says about ζ."""
    a, informative = _line(totals, profile)
    to_moments = profile.to_moments * informative[:, None]
    counted = np.append(informative, np.ones(len(parameters.references), dtype=bool))
    shared = ~profile.nuisance
    shown = profile.shown
    jacobian = profile.jacobian[shown]
    is_known = profile.pinned.copy()
    is_known[profile.nuisance] |= profile.identified
    nuisance = profile.reported[shown] + jacobian[:, profile.nuisance] @ profile.last_step
    return Summary(
        group=key[0],
        block=key[1],
        part=key[2],
        n_subjects=totals.n_subjects,
        n_clusters=totals.n_clusters,
        n_observations=totals.n_observations,
        iterations=0,
        point=profile.point,
        theta=profile.reported[shared],
        A=a @ parameters.to_working,
        b=a @ profile.params[shared] + to_moments @ totals.total,
        V=to_moments @ totals.products @ to_moments.T,
        curvature=profile.to_moments[:, : len(totals.curvature)] @ totals.curvature,
        leverage=totals.largest_share,
        by_rho=np.zeros((0, len(a) + 1)),
        lag=profile.lag,
        replicates=_replicates(totals, profile, parameters),
        nonzero=np.where(counted, totals.support.nonzero, 0.0),
        events=np.where(counted, totals.support.events, 0.0),
        with_events=totals.with_events,
        nuisance_names=profile.names[profile.names != UNREPORTED].tolist(),
        nuisance=np.where(is_known[shown], nuisance, np.nan),
        nuisance_slope=-jacobian @ profile.along @ parameters.to_working,
        nuisance_alone=_alone(totals, profile)[shown] if with_own_errors else np.full((len(shown), 2), np.nan),
        working=profile.params,
        facts=totals.facts,
        notes=[*profile.notes, *totals.notes],
        kernel=max(totals.kernels, key=KERNELS.index),
    )


@np.errstate(all="ignore")
def profiled(
    output: CellOutput, profile: Profile, parameters: Parameters, key: Key, with_own_errors: bool = True
) -> Scores:
    """Make a cell's whole output.

    The influences on ζ are scaled as if the cell had estimated it alone. So a block's cells are always averaged,
    whether or not they share ζ.
    """
    totals, rows = output
    summary = summarise(totals, profile, parameters, key, with_own_errors)
    informative = np.asarray(summary.A.any(axis=1))
    u = rows.scores.transformed(profile.to_moments.T * informative)
    if profile.point == "own" and (of_one := u.count_beyond(np.zeros(u.width)) == 1).any():
        u = u.transformed(np.diag(1.0 - of_one))  # at the root, a single subject's score is zero
        summary = replace(summary, V=summary.V * np.outer(~of_one, ~of_one))
    as_if_alone = profile.n_subjects / totals.n_subjects
    to_user = profile.jacobian[profile.shown][:, profile.nuisance] @ profile.to_nuisance * as_if_alone
    deletions = _deletions(rows, profile, parameters, informative, as_if_alone)
    w = rows.scores @ to_user.T
    return Scores(summary, rows.subjects, u, w, deletions, rows.has_events, units=rows.units, members=rows.members)


def _line(totals: CellTotals, profile: Profile) -> tuple[Array, Array]:
    """A, and the coefficients that the per-block terms leave any information on.

    What is only rounding must be exactly zero, or scaling would later make a moment of it.
    """
    a = profile.to_moments @ totals.sensitivity @ profile.along
    informative = np.abs(a.diagonal()) > ABSORBED * np.abs(totals.sensitivity.diagonal()[~profile.nuisance])
    return a * np.outer(informative, informative), informative


def _replicates(totals: CellTotals, profile: Profile, parameters: Parameters) -> Array:
    """Profile [A, b] under each of the further weights."""
    moments = profile.to_moments @ totals.replicates
    a = moments[..., :-1] @ profile.along
    b = a @ profile.params[~profile.nuisance] + moments[..., -1]
    return np.concatenate([a @ parameters.to_working, b[..., None]], axis=-1)


def _alone(totals: CellTotals, profile: Profile) -> Array:
    """Rows of each parameter and its standard error from this cell alone: one Newton step, if it is not at its root.

    An error is not a number where it hangs on something that the cell does not identify. The columns of I − inv(S) S
    are the directions in which the parameters can move and leave the equations as they are.
    """
    sensitivity = totals.sensitivity
    free = ~profile.pinned
    inverse = generalised_inverse(sensitivity, among=free)
    usable = inverse.any(axis=1)  # the inverse has rows of zeros for the others
    to_influence = profile.jacobian @ inverse
    centred = totals.products - np.outer(totals.total, totals.total) / totals.n_clusters
    errors = np.sqrt(np.abs(np.vecdot(to_influence @ centred, to_influence)))
    estimates = profile.reported + to_influence @ totals.total

    unknown = ~usable & free
    directions = profile.jacobian @ (np.eye(len(free))[:, unknown] - inverse @ sensitivity[:, unknown])
    of_unknown = np.sqrt(totals.products.diagonal()[unknown]) / (np.abs(sensitivity.diagonal()[unknown]) + TINY)
    has_error = usable & (np.abs(directions) @ of_unknown <= _NEGLIGIBLE * errors)
    return np.column_stack([np.where(unknown, np.nan, estimates), np.where(has_error, errors, np.nan)])


def _deletions(
    cell: SubjectRows, profile: Profile, parameters: Parameters, informative: Array, as_if_alone: float
) -> Deletions:
    """Without subject i, θ moves by d and the per-block coefficients by a further c, where

        (A − Aᵢ) d − Pᵢ c = uᵢ        (I − Hᵢ) c − Qᵢ d = wᵢ

    and [Aᵢ, Pᵢ; Qᵢ, Hᵢ] is the subject's part of the profiled sensitivity. This eliminates c.
    """
    count, s = len(parameters.mask), len(parameters.per_block)
    if not len(cell.deletions):
        return Deletions.none(count, count - s + 1)
    to_moments = with_zeros(profile.to_moments[:, :count] * informative[:, None], below=s)
    along = with_zeros(profile.along_deletions * informative, right=1)
    direct = cell.deletions.transformed(to_moments, along)  # [Aᵢ, 0]
    if not s:
        return direct
    own = cell.deletions.own
    chosen, places = np.unique(own.subjects, return_inverse=True)
    parts = replace(own, subjects=places)
    per_block = np.flatnonzero(~parameters.mask)
    n = len(chosen)
    to_nuisance = profile.to_nuisance[:s]
    by_per_block = np.stack([parts.times(column, n).toarray() for column in np.eye(count)[per_block]], axis=1)
    q = np.stack([parts.transposed().times(row, n) @ along for row in to_nuisance[:, :count]], axis=1)
    q[..., -1] = w = cell.scores[chosen] @ to_nuisance.T
    shares = (by_per_block @ to_nuisance[:, :count].T).mT
    units = units_of(to_nuisance[:, per_block].diagonal())[:, None]
    c = without_own_share(shares / units * units.T, q / units) * units  # c = this @ [d, 1]
    to_user = parameters.basis[np.ix_(per_block, per_block)] * as_if_alone
    effects = by_per_block @ to_moments.T  # Pᵢ', and then what c does to the influence on the per-block coefficients
    effects[..., -s:] = to_user.T
    less_w = np.pad(-w @ to_user.T, ((0, 0), (count - s, 0))), np.tile(np.eye(c.shape[-1])[-1], (n, 1))
    through_c = Deletions.of(np.repeat(chosen, s), effects.reshape(n * s, -1), c.reshape(n * s, -1))
    return Deletions.joined([direct, through_c, Deletions.of(chosen, *less_w)]).without_zeros()


def slope_in_rho(equations: Equations, totals: CellTotals, profile: Profile, parameters: Parameters) -> Array:
    """The derivative of [A, b] in the cell's last working parameter. Not a number where that is held at a limit."""
    if profile.pinned[-1]:
        return np.full((len(parameters.names), len(parameters.names) + 1), np.nan)
    moved = profile.params.copy()
    step = -_RHO_STEP * (1 - moved[-1]) * np.sign(moved[-1] or 1)
    moved[-1] += step
    after = equations.evaluate(moved)
    a = profile.to_moments @ (after.sensitivity - totals.sensitivity) @ profile.along
    b = profile.to_moments @ (after.total - totals.total) + a @ profile.params[~profile.nuisance]
    return np.column_stack([a @ parameters.to_working, b]) / step
