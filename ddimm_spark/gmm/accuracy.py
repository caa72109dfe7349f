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
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.summary import Summary
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.moments import Minimum, Whitener
from ddimm_spark.solver.matrices import generalised_inverse

# One pass stands where it is within 0.1 standard errors of the settled answer, and its errors within 2%.
# These limits share that allowance; scripts/study_passes.py measures what they let through.
_MOST_ERROR = 0.09  # in standard errors, from all causes
_MOST_VARIANCE_LOST = 0.015  # as a share
_WEIGHTS_BEND = 1.6  # times the bound on the bend of the blocks' means
_REWEIGHTING, _RHO_MARGIN, _NUISANCE_NOISE = 1.3, 1.15, 2  # times the first-order size of each
_MOST_NUISANCE_BIAS = 0.25  # in standard errors, for errors with a skewness of one

_CLEARLY = 4  # standard deviations of a chi-squared

GROUPS_TOO_SMALL = "the groups are too small for one pass"
_CELLS_TOO_SMALL = "the cells are too small for one pass"
WARNING_MARGIN = 1.5  # from the likely error to one that it may reach
OFF_THE_LINES = 0.25  # standard errors, beyond which a result that could not be settled says so


def bend_error(cells: Sequence[Summary], average: Minimum, parameters: Parameters, weighted: bool) -> float:
    """About how far the bending of the equations has put the estimate off, in standard errors.

    Where blocks are `weighted`, their variances bend along with their means, which matters more.
    """
    steps = [average.theta - cell.theta for cell in cells]
    error = _bend_bound(cells, steps, average, parameters) / np.sqrt(min(len(average.theta), 3))  # it is that loose
    if not weighted:
        return error
    moved: dict[int, Array] = {}
    for cell, step in zip(cells, steps, strict=True):
        moved[cell.block] = moved.get(cell.block, 0) + np.column_stack(
            [cell.A @ parameters.shared_basis, cell.A @ step]
        )
    of_block = {
        j: parameters.shared_basis @ generalised_inverse(rows[:, :-1]) @ rows[:, -1] for j, rows in moved.items()
    }
    between_blocks = _bend_bound(cells, [of_block[cell.block] for cell in cells], average, parameters)
    return float(np.hypot(error, _WEIGHTS_BEND * between_blocks))


def _bend_bound(cells: Sequence[Summary], steps: Sequence[Array], average: Minimum, parameters: Parameters) -> float:
    """For a method whose bend is unknown, each response is taken to bend about as much as a count's does."""
    fourth_powers, unknown, basis = 0.0, 0.0, parameters.shared_basis
    for cell, step in zip(cells, steps, strict=True):
        if np.isnan(cell.bend).any():
            unknown += _disagreement(cell, step)
        else:
            fourth_powers += abs(parameters.to_working @ step @ cell.A @ step) * abs(step @ cell.bend @ step)
    variances = np.abs((basis @ generalised_inverse(sum(cell.A for cell in cells) @ basis) @ basis.T).diagonal())
    known = np.sqrt(fourth_powers * variances) / average.errors
    return float(known[average.estimable].max(initial=0) + unknown / np.sqrt(sum(c.n_observations for c in cells))) / 2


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
    errors = [
        bend_error(cells, average, parameters, weighted=estimators[-1].spare > 0),
        _REWEIGHTING
        * lost
        * np.sqrt(estimators[-1].minimum.objective + estimators[-1].spare),  # V's change moves the weights
        _RHO_MARGIN * max(_rho_error(cells, estimator) for estimator in estimators),
        _NUISANCE_NOISE * np.sqrt(_repeated(cells) / _subjects_in_a_block(cells)),
    ]
    if max(lost, _lost_by_a_term(cells, average) / 2) <= _MOST_VARIANCE_LOST and np.linalg.norm(errors) <= _MOST_ERROR:
        return None
    expected = len(cells) * len(average.theta)
    if disagreement > expected + _CLEARLY * np.sqrt(2 * expected):
        return "the cells disagree too much for one pass"
    return _CELLS_TOO_SMALL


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


def surely_too_small(subjects_a_group: float, p: int) -> bool:
    """Cells that agree still lose p subjects' worth of variance each."""
    return p / subjects_a_group > 1.5 * _MOST_VARIANCE_LOST


def _groups_too_small(cells: Sequence[Summary], parameters: Parameters) -> bool:
    """Each further group spends a subject on every coefficient, and estimates the nuisance parameters again."""
    n_blocks = 1 + max(cell.block for cell in cells)
    support = BlockSupport.of(cells, n_blocks)
    nonzero = fewest_subjects(support.nonzero, parameters).sum(axis=0)
    cells_with_it = sum(cell.nonzero[: len(nonzero)] > 0 for cell in cells)
    lost = ((cells_with_it - 1) / np.maximum(nonzero, 1)).max()
    return lost > _MOST_VARIANCE_LOST or _repeated(cells) / np.sqrt(_subjects_in_a_block(cells)) > _MOST_NUISANCE_BIAS
