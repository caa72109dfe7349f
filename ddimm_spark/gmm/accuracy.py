"""Whether the cells' straight lines, b − Aθ, can stand for their equations at the combined estimate.

A cell's line is exact at the point where it was drawn. At a distance δ, three things can go wrong.

- The equations bend. A response's linear predictor moves by x'δ, and its score leaves the line by up to
  w c (x'δ)² / 2. A cell's `bend` is Σ w c² (x' inv(A) x) x x', so that Σ w c² (x'δ)⁴ ≤ (δ'Aδ) (δ' bend δ).
- V was formed from scores at that point, and not at the estimate.
- The cell estimated its own correlation and per-block terms, which its block would share.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.gmm.adding import BlockSupport, fewest_subjects
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import Minimum, Whitener
from ddimm_spark.gmm.summaries.parameters import Parameters
from ddimm_spark.gmm.summaries.summary import Summary
from ddimm_spark.solver.matrices import generalised_inverse

# One pass stands where it is within 0.1 standard errors of the settled answer, and its errors within 2%.
_MOST_ERROR = 0.09  # in standard errors, from all causes
_MOST_VARIANCE_LOST = 0.015  # as a share
_MOST_NUISANCE_BIAS = 0.25  # in standard errors, for errors with a skewness of one

# Each cause has a first-order size, and a margin for what that leaves out. The margins are not derived: they are set
# so that no design in scripts/study_passes.py passes the allowance above. Run it after changing one.
_WEIGHTS_BEND_MARGIN = 1.6
_REWEIGHTING_MARGIN = 1.3
_RHO_MARGIN = 1.15
_NUISANCE_MARGIN = 2

_MOST_DIRECTIONS = 3  # the bound on the bend is loose by about the root of the coefficients, up to this many
_SURELY = 1.5  # times the limit, which an expected loss must pass to be taken for certain
_CLEARLY = 4  # standard deviations of a chi-squared

_MANY_SUBJECTS = 200  # for each coefficient, and who carry each
_SMALL_LAST_STEP = 0.4  # standard errors
_MOST_WEIGHT_CHANGE = 0.01  # as a share

GROUPS_TOO_SMALL = "the groups are too small for one pass"
_CELLS_TOO_SMALL = "the cells are too small for one pass"
WARNING_MARGIN = 1.5  # from the likely error to one that it may reach
OFF_THE_LINES = 0.25  # standard errors, beyond which a result that could not be settled says so


def bend_error(cells: Sequence[Summary], average: Minimum, parameters: Parameters, weighted: bool) -> float:
    """About how far the bending of the equations has put the estimate off, in standard errors.

    Where blocks are `weighted`, their variances bend along with their means, which matters more.
    """
    steps = [average.theta - cell.theta for cell in cells]
    error = _bend_bound(cells, steps, average, parameters) / np.sqrt(min(len(average.theta), _MOST_DIRECTIONS))
    if not weighted:
        return error
    of_block = _steps_of_blocks(cells, steps, parameters)
    between_blocks = _bend_bound(cells, [of_block[cell.block] for cell in cells], average, parameters)
    return float(np.hypot(error, _WEIGHTS_BEND_MARGIN * between_blocks))


def _steps_of_blocks(cells: Sequence[Summary], steps: Sequence[Array], parameters: Parameters) -> dict[int, Array]:
    """inv(ΣA) ΣAδ over each block's cells: their steps δ, averaged by their information."""
    basis, found = parameters.shared_basis, {}
    for block in {cell.block for cell in cells}:
        members = [(cell.A, step) for cell, step in zip(cells, steps, strict=True) if cell.block == block]
        information, moved = sum(a for a, _ in members), sum(a @ step for a, step in members)
        found[block] = basis @ generalised_inverse(information @ basis) @ moved
    return found


def _bend_bound(cells: Sequence[Summary], steps: Sequence[Array], average: Minimum, parameters: Parameters) -> float:
    """The most that bending can move a coefficient, in its standard errors, when each cell takes its step δ.

    By Cauchy and Schwarz, coefficient k moves by at most √(inv(A)ₖₖ Σ w c² (x'δ)⁴) / 2.
    For a method whose bend is unknown, each response is taken to bend about as much as a count's does.
    """
    fourth_powers, of_unknown_bend = 0.0, 0.0
    for cell, step in zip(cells, steps, strict=True):
        if np.isnan(cell.bend).any():
            of_unknown_bend += _disagreement(cell, step)
        else:
            fourth_powers += abs(parameters.to_working @ step @ cell.A @ step) * abs(step @ cell.bend @ step)
    basis = parameters.shared_basis
    inverse = basis @ generalised_inverse(sum(cell.A for cell in cells) @ basis) @ basis.T
    moves = np.sqrt(fourth_powers * np.abs(inverse.diagonal())) / average.errors
    n_observations = sum(cell.n_observations for cell in cells)
    return float(moves[average.estimable].max(initial=0) + of_unknown_bend / np.sqrt(n_observations)) / 2


def _disagreement(cell: Summary, step: Array) -> float:
    """How far this step moves the cell's moments, as a chi-squared."""
    moved = Whitener(cell.V)(cell.A @ step)
    return float(moved @ moved)


def _lost_by_a_term(cells: Sequence[Summary], average: Minimum) -> float:
    """The largest share of variance that one moment loses, among the subjects who carry it."""
    squares = [(cell.A @ (average.theta - cell.theta)) ** 2 / (cell.V.diagonal() + TINY) for cell in cells]
    nonzero = sum(cell.nonzero[: len(average.theta)] for cell in cells)
    return float(np.max(np.sum(squares, axis=0) / np.maximum(nonzero, 1)))


def reason_to_settle(cells: Sequence[Summary], estimators: Sequence[Estimator], parameters: Parameters) -> str | None:
    """Why one pass is not shown to be enough, for cells at their own roots; None if it is. The average comes first."""
    average = estimators[0].minimum
    if any(np.isnan(cell.bend).any() for cell in cells):
        return "this method's cells do not show how near one pass comes"
    if not average.estimable.all() or _groups_too_small(cells, parameters):
        return GROUPS_TOO_SMALL if len({cell.group for cell in cells}) > 1 else _CELLS_TOO_SMALL
    disagreement = sum(_disagreement(cell, average.theta - cell.theta) for cell in cells)
    lost = disagreement / sum(cell.n_subjects for cell in cells)
    keeps_variance = max(lost, _lost_by_a_term(cells, average) / 2) <= _MOST_VARIANCE_LOST
    if keeps_variance and _likely_error(cells, estimators, parameters, lost) <= _MOST_ERROR:
        return None
    expected = len(cells) * len(average.theta)
    if disagreement > expected + _CLEARLY * np.sqrt(2 * expected):
        return "the cells disagree too much for one pass"
    return _CELLS_TOO_SMALL


def _likely_error(
    cells: Sequence[Summary], estimators: Sequence[Estimator], parameters: Parameters, variance_lost: float
) -> float:
    """How far one pass is from the settled estimate, in standard errors. The causes are taken as independent."""
    average, main = estimators[0], estimators[-1]
    from_bending = bend_error(cells, average.minimum, parameters, weighted=main.spare > 0)
    from_changed_weights = _REWEIGHTING_MARGIN * variance_lost * np.sqrt(main.minimum.objective + main.spare)
    from_rho = _RHO_MARGIN * max(_rho_error(cells, estimator) for estimator in estimators)
    from_other_nuisance = _NUISANCE_MARGIN * np.sqrt(_repeated(cells) / _subjects_in_a_block(cells))
    return float(np.linalg.norm([from_bending, from_changed_weights, from_rho, from_other_nuisance]))


def _rho_error(cells: Sequence[Summary], estimator: Estimator) -> float:
    """How far the estimate would move if each cell took its block's correlation, in standard errors."""
    blocks: dict[int, list[Summary]] = {}
    for cell in cells:
        if len(cell.by_rho):
            blocks.setdefault(cell.block, []).append(cell)
    at_theta, moved = np.append(-estimator.minimum.theta, 1), np.zeros(len(estimator.minimum.theta))
    for block, members in blocks.items():
        shared = np.average([cell.working[-1] for cell in members], weights=[cell.n_observations for cell in members])
        change = sum(cell.by_rho @ at_theta * (shared - cell.working[-1]) for cell in members)
        moved += estimator.adding.of_block(estimator.weights, block) @ change
    return float(np.max(np.abs(moved) / estimator.minimum.errors))


def _repeated(cells: Sequence[Summary]) -> float:
    """How many more estimates of a block's parameters there are than one of each, bar those that are allowed for."""
    further_groups = len(cells) / len({cell.block for cell in cells}) - 1
    estimated = [np.count_nonzero(cell.nuisance_alone[:, 1] != 0) - bool(len(cell.by_rho)) for cell in cells]
    return further_groups * max(int(np.max(estimated)) - 1, 0)  # the scale does not matter


def _subjects_in_a_block(cells: Sequence[Summary]) -> float:
    return np.bincount([cell.block for cell in cells], [cell.n_subjects for cell in cells]).max()


def last_step(cells: Sequence[Summary], average: Minimum) -> float:
    """From the point that the cells share to the root of their lines, in standard errors."""
    return float((np.abs(average.theta - cells[0].theta) / average.errors)[average.estimable].max(initial=0))


def is_good_start(cells: Sequence[Summary], parameters: Parameters) -> bool:
    """Whether one step from these cells' roots is likely to be near enough, and `is_near_root` can tell."""
    if not cells or any(np.isnan(cell.bend).any() for cell in cells):
        return False
    carriers = fewest_subjects(np.sum([cell.nonzero for cell in cells], axis=0), parameters)
    return min(carriers.min(), sum(cell.n_subjects for cell in cells) / len(carriers)) >= _MANY_SUBJECTS


def is_near_root(cells: Sequence[Summary], average: Minimum) -> bool:
    """Whether scores and sensitivities at the cells' common point can stand for those at the root of their lines.

    δ' bend δ is about the squared share by which the step δ changes the weights of those who carry some term.
    """
    step = average.theta - cells[0].theta
    change = np.sqrt(max(abs(step @ cell.bend @ step) for cell in cells))
    return last_step(cells, average) <= _SMALL_LAST_STEP and change <= _MOST_WEIGHT_CHANGE


def surely_too_small(subjects_a_group: float, p: int) -> bool:
    """Cells that agree still lose p subjects' worth of variance each."""
    return p / subjects_a_group > _SURELY * _MOST_VARIANCE_LOST


def surely_too_bent(n_groups: int, p: int, n_responses: int) -> bool:
    """`bend_error` for cells that agree, if each response had a weight and a bend of one."""
    return (n_groups - 1) * np.sqrt(p**3 / n_responses / _MOST_DIRECTIONS) / 2 > _SURELY * _MOST_ERROR


def _groups_too_small(cells: Sequence[Summary], parameters: Parameters) -> bool:
    """Each further group spends a subject on every coefficient, and estimates the nuisance parameters again."""
    n_blocks = 1 + max(cell.block for cell in cells)
    support = BlockSupport.of(cells, n_blocks)
    nonzero = fewest_subjects(support.nonzero, parameters).sum(axis=0)
    cells_with_it = sum(cell.nonzero[: len(nonzero)] > 0 for cell in cells)
    lost = ((cells_with_it - 1) / np.maximum(nonzero, 1)).max()
    return lost > _MOST_VARIANCE_LOST or _repeated(cells) / np.sqrt(_subjects_in_a_block(cells)) > _MOST_NUISANCE_BIAS
