"""The nuisance parameters: scale, correlation and per-block coefficients.

At a given theta a cell's estimate is nuisance - nuisance_slope (theta - its theta), with influence w.
The paper's zeta_DDIMM is that at the combined theta, less its regression on the moments that
are left over. Written this way it needs no inverse of a cell's A.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.gmm.estimator import Estimator
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.summary import Key, Scores, Summary
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.influence import Influences
from ddimm_spark.inference.per_block import NamedParts, PerBlock, of_all, of_group

_MOST_ACROSS = 1000  # per-block coefficients, over all blocks, whose joint covariance is kept


class BlockMean(NamedTuple):
    """Sums over a block's cells for some of their parameters, weighted by subjects."""

    weight: Array
    intercept: Array  # their values at a theta of zero
    slope: Array
    squares: Array  # Σ w w'
    with_theta: Array  # Σ w d'

    def at(self, estimate: Inference) -> tuple[Array, Array, Array]:
        """The parameters at this theta, their covariance, and that with theta. Not a number if no cell has one.

        ζ = intercept − slope θ, so a subject with influences w on ζ at a fixed θ, and d on θ, has w − slope d in all.
        """
        theta, of_theta = np.nan_to_num(estimate.theta), np.nan_to_num(estimate.sandwich)
        weight = np.maximum(self.weight, 1)
        slope, direct = self.slope / weight[:, None], self.with_theta / weight[:, None]
        with_theta = direct - slope @ of_theta
        covariance = self.squares / np.outer(weight, weight) - direct @ slope.T - slope @ with_theta.T
        return np.where(self.weight > 0, self.intercept / weight - slope @ theta, np.nan), covariance, with_theta


class NuisanceSums(NamedTuple):
    cells: dict[Key, Array]  # zeta_DDIMM and its standard error, for cells at their own roots
    shared: dict[tuple[int, tuple[str, ...]], BlockMean]  # for the others, by block and names
    per_block: dict[int, BlockMean]
    across: Array | None  # Σ w w' over the per-block terms of all the blocks
    parts: dict[tuple[int, int], NamedParts]  # of their variances, by `Group.source`


def sums(influences: Influences) -> NuisanceSums:
    group = influences.group
    n_terms = len(influences.task.parameters.per_block)
    total = NuisanceSums({}, {}, {}, None, {group.source: of_group(group, n_terms)} if n_terms else {})
    keeps_across = 0 < group.n_blocks * n_terms <= _MOST_ACROSS
    stacked = np.zeros((len(group.subjects), group.n_blocks, n_terms if keeps_across else 0))
    for cell, rows in zip(group.cells, group.rows, strict=True):
        summary = cell.summary
        w = _corrected(cell, rows, influences)
        if n_terms:
            average = _average(summary, w[:, :n_terms], influences)
            _add(total.per_block, summary.block, average)
            if keeps_across:
                stacked[:, summary.block] += w[:, :n_terms] * average.weight
        if summary.point == "own":
            with_moments = influences.as_weighted(influences.scores.total(_for_everyone(cell.w, rows, group)))
            total.cells[summary.key] = _improved(cell, with_moments, influences.estimator)
        else:
            _add(total.shared, (summary.block, tuple(summary.nuisance_names)), _average(summary, w, influences))
    flat = stacked.reshape(len(stacked), -1)
    return total._replace(across=flat.T @ flat) if keeps_across else total


def on_per_block(influences: Influences, gradients: Array, cells: Sequence[Summary]) -> tuple[Array, Array]:
    """Give the subjects' influences on some functions at a fixed theta, and those functions' gradients in theta.

    `gradients` are by function, block and per-block term. `cells` are all the groups'.
    """
    group, (n_functions, n_blocks, n_terms) = influences.group, gradients.shape

    def weight(cell: Summary) -> Array:
        return cell.n_subjects * np.isfinite(cell.nuisance[:n_terms])

    of_blocks = np.zeros((n_blocks, n_terms))
    np.add.at(of_blocks, [cell.block for cell in cells], list(map(weight, cells)))

    def by_cell(cell: Summary) -> Array:
        return gradients[:, cell.block] * weight(cell) / np.maximum(of_blocks[cell.block], 1)

    direct = np.zeros((len(group.subjects), n_functions))
    for cell, rows in zip(group.cells, group.rows, strict=True):
        direct += _corrected(cell, rows, influences)[:, :n_terms] @ by_cell(cell.summary).T
    return direct, -np.sum([by_cell(cell) @ cell.nuisance_slope[:n_terms] for cell in cells], axis=0)


def _for_everyone(values: Array, rows: Array, group: Group) -> Array:
    """Give the subjects of the group who are not in the cell rows of zeros."""
    if len(rows) == len(group.subjects):
        return values
    padded = np.zeros((len(group.subjects), values.shape[1]))
    padded[rows] = values
    return padded


def _corrected(cell: Scores, rows: Array, influences: Influences) -> Array:
    """The jackknife's influences on the cell's nuisance parameters, for all of the group's subjects."""
    parameters, deleted = influences.task.parameters, influences.deleted
    w = _for_everyone(cell.w, rows, influences.group) * influences.factors[:, None]
    if (n_terms := len(parameters.per_block)) and len(deleted):
        moves = np.column_stack([influences.exact @ parameters.to_working.T, influences.factors[deleted]])
        gains = cell.deletions.renumbered(np.searchsorted(deleted, rows)).times(moves, len(deleted))
        w[deleted, :n_terms] += gains.toarray()[:, -n_terms:]
    return w


def _add(averages: dict, key: object, part: BlockMean) -> None:
    averages[key] = merge(averages.get(key), part)


def _average(summary: Summary, w: Array, influences: Influences) -> BlockMean:
    """Give the cell's part, for as many of its first parameters as `w` has columns."""
    value, slope = summary.nuisance[: w.shape[1]], summary.nuisance_slope[: w.shape[1]]
    weight = summary.n_subjects * np.isfinite(value)
    weighted = w * weight
    return BlockMean(
        weight=weight,
        intercept=weight * np.nan_to_num(value + slope @ summary.theta),
        slope=weight[:, None] * slope,
        squares=weighted.T @ weighted,
        with_theta=influences.total(weighted).T,
    )


def _improved(cell: Scores, with_moments: Array, estimator: Estimator) -> Array:
    """Rows of ζ − G inv(V) (b − Aθ) and its standard error, where G = Σ wᵢuᵢ' and `with_moments` is G'.

    The variance is Σ wᵢwᵢ' − G inv(V) G' + H C H', where H = G inv(V) A − slope is how that estimate moves with θ.
    """
    summary, white, minimum = cell.summary, estimator.white, estimator.minimum
    regression = estimator.whitener(with_moments)
    left_over = white[:, -1] - white[:, :-1] @ minimum.theta
    at_theta = summary.nuisance - summary.nuisance_slope @ (minimum.theta - summary.theta)
    through_theta = (regression.T @ white[:, :-1] - summary.nuisance_slope) @ minimum.root
    variance = np.sum(cell.w**2, axis=0) - np.sum(regression**2, axis=0) + np.sum(through_theta**2, axis=1)
    errors = np.where(cell.w.any(axis=0), np.sqrt(np.abs(variance)), np.nan)
    return np.column_stack([at_theta - left_over @ regression, errors])


def per_block(total: NuisanceSums, estimate: Inference, n_blocks: int) -> tuple[PerBlock | None, list[str]]:
    """Give the per-block coefficients, if there are any, and the ids of the subjects with a visible part of one."""
    if not total.per_block:
        return None, []
    empty = BlockMean(*(np.zeros_like(part) for part in next(iter(total.per_block.values()))))
    blocks = [total.per_block.get(block, empty) for block in range(n_blocks)]
    value, covariance, with_theta = map(np.array, zip(*(block.at(estimate) for block in blocks), strict=True))
    everything = BlockMean(*map(np.concatenate, zip(*blocks, strict=True)))
    across = None if total.across is None else everything._replace(squares=total.across).at(estimate)[1]
    slope = everything.slope / np.maximum(everything.weight, 1)[:, None]
    ids, parts = of_all([total.parts[source] for source in sorted(total.parts)], everything.weight)
    return PerBlock(value, covariance, with_theta, across, slope.reshape(with_theta.shape), parts), ids


def of_cells(total: NuisanceSums, estimate: Inference, cells: Sequence[Summary]) -> dict[Key, Array]:
    """Give each cell rows of an estimate and its standard error."""
    shared = {}
    for key, average in total.shared.items():
        value, covariance, _ = average.at(estimate)
        errors = np.where(average.squares.diagonal() > 0, np.sqrt(np.abs(covariance.diagonal())), np.nan)
        shared[key] = np.column_stack([value, errors])
    return {
        cell.key: total.cells[cell.key] if cell.point == "own" else shared[cell.block, tuple(cell.nuisance_names)]
        for cell in cells
    }
