"""The cells' own parameters: scale, correlation and per-block coefficients.

At a given theta a cell's estimate is own - own_slope (theta - its theta), with influence w.
The paper's zeta_DDIMM is that at the combined theta, less its regression on the moments that
are left over. Written this way it needs no inverse of a cell's A.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Minimum
from ddimm_spark.gmm.summary import Key, Scores
from ddimm_spark.models.cell import Array


class Sums(NamedTuple):
    """`cells` holds rows of: the cell's own standard error, the combined estimate, its standard error.

    The rest are sums over groups for each block's per-block coefficients, weighted by subjects.
    """

    cells: dict[Key, Array]
    weight: Array
    value: Array
    slope: Array
    squares: Array
    with_theta: Array


class PerBlock(NamedTuple):
    """Each block's per-block coefficients, averaged over groups, at the combined theta."""

    value: Array  # blocks x terms; not a number where no cell identifies one
    covariance: Array  # blocks x terms x terms
    with_theta: Array  # blocks x terms x p


def sums(group: Group, scores: Array, white: Array, influence: Array, minimum: Minimum, n_terms: int) -> Sums:
    """`scores` and `white` ([A, b] of the stratum) are whitened; `influence` is the subjects' on theta."""
    j, s, p = group.n_blocks, n_terms, group.p
    out = Sums({}, np.zeros((j, s)), np.zeros((j, s)), np.zeros((j, s, p)), np.zeros((j, s, s)), np.zeros((j, s, p)))
    left_over = white[:, -1] - white[:, :-1] @ minimum.theta
    for cell, rows in zip(group.cells, group.rows, strict=True):
        summary, w = cell.summary, cell.w
        regression = (scores if len(rows) == scores.shape[1] else scores[:, rows]) @ w
        at_theta = summary.own - summary.own_slope @ (minimum.theta - summary.theta)
        through_theta = (regression.T @ white[:, :-1] - summary.own_slope) @ minimum.root
        variance = np.sum(w * w, axis=0) - np.sum(regression**2, axis=0) + np.sum(through_theta**2, axis=1)
        estimated = np.where(w.any(axis=0), 1.0, np.nan)
        out.cells[summary.key] = np.column_stack(
            [_own_error(cell) * estimated, at_theta - left_over @ regression, np.sqrt(np.abs(variance)) * estimated]
        )
        weight = summary.n_subjects * np.isfinite(at_theta[:s])
        weighted = w[:, :s] * weight
        out.weight[summary.block] += weight
        out.value[summary.block] += weight * np.nan_to_num(at_theta[:s])
        out.slope[summary.block] += weight[:, None] * summary.own_slope[:s]
        out.squares[summary.block] += weighted.T @ weighted
        out.with_theta[summary.block] += weighted.T @ influence[:, rows].T
    return out


def per_block(total: Sums, minimum: Minimum) -> PerBlock | None:
    if not total.weight.size:
        return None
    weight = np.maximum(total.weight, 1)[..., None]
    slope, direct = total.slope / weight, total.with_theta / weight
    with_theta = direct - slope @ minimum.covariance
    covariance = total.squares / (weight * weight.mT) - direct @ slope.mT - slope @ with_theta.mT
    return PerBlock(np.where(total.weight > 0, total.value / weight[..., 0], np.nan), covariance, with_theta)


def _own_error(cell: Scores) -> Array:
    """Standard errors from the cell alone; not a number where they hang on a theta that it cannot identify."""
    a, slope = cell.summary.A, cell.summary.own_slope
    rows = np.linalg.norm(cell.u, axis=0)
    rows[rows == 0] = 1
    columns = np.linalg.norm(a / rows[:, None], axis=0)
    columns[columns == 0] = 1
    a, slope = a / rows[:, None] / columns, slope / columns
    through = np.linalg.lstsq(a.T, slope.T, rcond=1e-11)[0]
    identified = np.linalg.norm(through.T @ a - slope, axis=1) <= 1e-6 * np.linalg.norm(slope, axis=1)
    return np.where(identified, np.linalg.norm(cell.w - cell.u @ (through / rows[:, None]), axis=0), np.nan)
