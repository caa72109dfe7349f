"""Whether the cells' straight lines, b − Aθ, can stand for their equations at the combined estimate.

A cell's line is exact at the cell's own root. One pass stands where all of these hold, and otherwise more follow:

1. The curvature of the equations is known, and a group estimates nothing by itself but its scale and rho.
2. No subject has over 2% of its cell's information. Its residuals, and so the errors, are too small by up to its share.
3. The cells agree: a chi-squared test does not reject that their roots differ by chance alone.
4. Curvature, and sharing rho between the groups, would together move no estimate by 0.07 standard errors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import Minimum, Whitener
from ddimm_spark.gmm.summary import Summary

_MOST_LEVERAGE = 0.02
_FALSE_ALARMS = 0.001
_VISIBLE_ERROR = 0.1  # standard errors, beyond which a result that could not be refined says so
_MOST_SHIFT = 0.07  # standard errors. One pass is meant to be within 0.1, and the shift is known only to first order.

GROUPS_TOO_SMALL = "the groups are too small for one pass"


def objection(cells: Sequence[Summary], estimators: Sequence[Estimator]) -> str | None:
    """Why one pass is not shown to be enough, for cells at their own roots; None if it is. The average comes first."""
    average = estimators[0]
    n_groups = len({cell.group for cell in cells})
    too_small = GROUPS_TOO_SMALL if n_groups > 1 else "the cells are too small for one pass"
    if any(np.isnan(cell.curvature).any() for cell in cells):
        return "this model's cells do not show how near one pass comes"
    if n_groups > 1 and any(_estimates_more(cell) for cell in cells):
        return "the groups of a block share its parameters"
    if not average.minimum.estimable.all() or max(cell.leverage for cell in cells) > _MOST_LEVERAGE:
        return too_small
    disagreement = sum(_disagreement(cell, average.minimum) for cell in cells)
    if disagreement > scipy.special.chdtri(max(_n_moments(cells) - len(average.minimum.theta), 1), _FALSE_ALARMS):
        return "the cells disagree too much for one pass"
    by_curvature = np.abs([_shift_by_curvature(cells, one) for one in estimators])
    if not (by_curvature <= _MOST_SHIFT).all():
        return too_small
    if not (by_curvature + np.abs([_shift_by_rho(cells, one) for one in estimators]) <= _MOST_SHIFT).all():
        return "the groups' correlations differ too much for one pass"
    return None


def _estimates_more(cell: Summary) -> bool:
    """Whether the cell estimates a nuisance parameter other than its scale and a rho whose effect is known."""
    return int(np.isfinite(cell.nuisance_alone[:, 1]).sum()) > 1 + bool(len(cell.by_rho))


def _n_moments(cells: Sequence[Summary]) -> int:
    return sum(int(np.count_nonzero(cell.V.diagonal())) for cell in cells)


def _disagreement(cell: Summary, estimate: Minimum) -> float:
    """How far the step from the cell's point to the estimate moves its moments, as a chi-squared."""
    moved = Whitener(cell.V)(cell.A @ (estimate.theta - cell.theta))
    return float(moved @ moved)


def _in_errors(changes: Sequence[tuple[Summary, Array]], estimator: Estimator) -> Array:
    """How far these changes in some cells' moments move the estimate, in standard errors."""
    by_block = np.zeros(estimator.adding.sums.shape)
    for cell, change in changes:
        by_block[cell.block] += change
    return estimator.weights @ estimator.adding(by_block.ravel()) / estimator.minimum.errors


def _shift_by_curvature(cells: Sequence[Summary], estimator: Estimator) -> Array:
    """A cell's `curvature` is how far its equations leave their line at a disagreement of one for each moment.

    With ΔA the change in A over the cell's step δ, that is ΔA δ / 2, which grows as D = (Aδ)' inv(V) Aδ.
    Where blocks are weighted, the estimate solves A' inv(V) g = 0 for moments g that are not zero. ΔA moves that by
    ΔA' inv(V) g, which has no half and grows as Q = g' inv(V) g. So D + 2Q takes the place of D.
    """
    steps = np.array([_disagreement(cell, estimator.minimum) for cell in cells])
    steps *= 1 + 2 * estimator.minimum.objective / (steps.sum() + TINY)
    changes = [
        (cell, cell.curvature * step / max(_n_moments([cell]), 1)) for cell, step in zip(cells, steps, strict=True)
    ]
    return _in_errors(changes, estimator)


def _shift_by_rho(cells: Sequence[Summary], estimator: Estimator) -> Array:
    """How far the estimate would move if each cell took its block's average correlation; NaN if a cell cannot tell."""
    at_theta = np.append(-estimator.minimum.theta, 1)
    changes = []
    for block in {cell.block for cell in cells if len(cell.by_rho)}:
        members = [cell for cell in cells if cell.block == block and len(cell.by_rho)]
        own, lags = np.array([(cell.working[-1], cell.lag) for cell in members]).T
        with np.errstate(invalid="ignore"):  # a negative one is known at whole lags only
            at_one_lag = own ** (lags.min() / lags)
            shared = np.average(at_one_lag, weights=[cell.n_observations for cell in members]) ** (lags / lags.min())
        changes += [(cell, cell.by_rho @ at_theta * step) for cell, step in zip(members, shared - own, strict=True)]
    return _in_errors(changes, estimator)


def curvature_error(cells: Sequence[Summary], average: Estimator, n_effective: float | None = None) -> float:
    """About how far curvature has put the estimate off, in standard errors.

    Where the curvature is unknown, the summed scores are taken to be as skewed as `n_effective` counts are, which is
    by default one for each response.
    """
    n_effective = n_effective or sum(cell.n_observations for cell in cells)
    unknown = [cell for cell in cells if np.isnan(cell.curvature).any()]
    shift = _shift_by_curvature([cell for cell in cells if np.isfinite(cell.curvature).all()], average)
    of_unknown = sum(_disagreement(cell, average.minimum) for cell in unknown) / 2
    return float(np.abs(shift)[average.minimum.estimable].max(initial=0) + of_unknown / np.sqrt(n_effective))


def off_the_lines(error: float, whose: str, remedy: str) -> Iterator[str]:
    """Warn of an estimate that is visibly far from where the straight lines were drawn."""
    if error > _VISIBLE_ERROR:
        yield (
            f"The estimate rests on straight lines through {whose} equations, drawn far enough from it that it may "
            f"be off by about {error:.2g} standard errors. {remedy}"
        )


def is_out_of_reach(subjects_a_group: float, p: int) -> bool:
    """Whether some subject is sure to have too much of its cell. The shares in a cell add up to p."""
    return p / subjects_a_group > _MOST_LEVERAGE
