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

from ddimm_spark.gmm.adding import BlockSupport, fewest_carriers
from ddimm_spark.gmm.moments import Minimum, Whitener
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.models.matrices import generalised_inverse

# One pass stands where it is within 0.1 standard errors of the settled answer, and its errors within 2%.
# These limits share that allowance; scripts/study_passes.py measures what they let through.
_MOST_BEND = 0.08  # in standard errors
_MOST_VARIANCE_LOST = 0.01  # as a share
_MOST_REWEIGHTING = 0.04  # in standard errors
_MOST_NUISANCE_NOISE = 0.04  # likewise
_MOST_NUISANCE_BIAS = 0.25  # likewise, for errors with a skewness of one

GROUPS_TOO_SMALL = "the groups are too small for one pass"
OFF_THE_LINES = 0.25  # standard errors, beyond which a result that could not be settled says so


def bend_error(cells: Sequence[Summary], average: Minimum, parameters: Parameters) -> float:
    """How far the bending of the equations may have put the estimate off, in standard errors.

    For a method whose bend is unknown, each response is taken to bend about as much as a count's does.
    """
    fourth_powers, unknown = 0.0, 0.0
    for cell in cells:
        step = average.theta - cell.theta
        if np.isnan(cell.bend).any():
            unknown += _disagreement(cell, average)
        else:
            fourth_powers += abs(parameters.to_working @ step @ cell.A @ step) * abs(step @ cell.bend @ step)
    basis = parameters.shared_basis
    variances = np.abs((basis @ generalised_inverse(sum(cell.A for cell in cells) @ basis) @ basis.T).diagonal())
    known = np.sqrt(fourth_powers * variances) / average.errors
    return float(known[average.estimable].max(initial=0) + unknown / np.sqrt(sum(c.n_observations for c in cells))) / 2


def _disagreement(cell: Summary, average: Minimum) -> float:
    """How far the cell's moments move from its point to the estimate, as a chi-squared."""
    moved = Whitener(cell.V)(cell.A @ (average.theta - cell.theta))
    return float(moved @ moved)


def reason_to_settle(cells: Sequence[Summary], average: Minimum, parameters: Parameters, weighted: bool) -> str | None:
    """Why one pass is not shown to be enough, for cells at their own roots; None if it is."""
    if any(np.isnan(cell.bend).any() for cell in cells):
        return "this method's cells do not show how near one pass comes"
    if not average.estimable.all() or _groups_too_small(cells, parameters):
        return GROUPS_TOO_SMALL
    subjects, disagreement = sum(cell.n_subjects for cell in cells), sum(_disagreement(cell, average) for cell in cells)
    lost, n_groups = disagreement / subjects, len({cell.group for cell in cells})
    reweighting = lost * np.sqrt(disagreement / n_groups) if weighted else 0.0
    if (
        lost > _MOST_VARIANCE_LOST
        or reweighting > _MOST_REWEIGHTING
        or bend_error(cells, average, parameters) > _MOST_BEND
    ):
        expected = len(cells) * len(average.theta)
        if disagreement > expected + 4 * np.sqrt(2 * expected):
            return "the cells disagree too much for one pass"
        return "the cells are too small for one pass"
    return None


def surely_too_small(subjects_a_group: float, p: int) -> bool:
    """Cells that agree still lose p subjects' worth of variance each."""
    return p / subjects_a_group > 2 * _MOST_VARIANCE_LOST


def _groups_too_small(cells: Sequence[Summary], parameters: Parameters) -> bool:
    """Each further group spends a subject on every coefficient, and estimates the nuisance parameters again."""
    n_blocks = 1 + max(cell.block for cell in cells)
    support = BlockSupport.of(cells, n_blocks)
    carriers = fewest_carriers(support.carriers, parameters).sum(axis=0)
    carrying_cells = sum(cell.carriers[: len(carriers)] > 0 for cell in cells)
    if (carrying_cells - 1 > 2 * _MOST_VARIANCE_LOST * carriers).any():
        return True
    further = len(cells) / np.count_nonzero(support.subjects) - 1
    repeated = further * max(len(cell.working) - len(cell.theta) - 1 for cell in cells)  # the scale does not matter
    n = support.subjects.max()
    return bool(np.sqrt(repeated / n) > _MOST_NUISANCE_NOISE or repeated / np.sqrt(n) > _MOST_NUISANCE_BIAS)
