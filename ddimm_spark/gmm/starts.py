"""Start values for further passes, from the cells that found their own roots."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.matrices import generalised_inverse, independent
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.summary import Summary


class Start(NamedTuple):
    """By block. Coefficients are working ones; where there are none, the cells guess."""

    together: dict[int, Array]  # for the sum of all the blocks
    alone: dict[int, Array]  # for each block by itself
    extras: dict[int, list[tuple[Array, int]]]  # cells' scale and correlation, with their numbers of responses


NO_START = Start({}, {}, {})


def from_lines(cells: Sequence[Summary], blocks: Collection[int], parameters: Parameters) -> Start | None:
    """The roots of the cells' straight lines added up. None unless they identify every coefficient."""
    by_block: dict[int, list[Summary]] = {block: [] for block in blocks}
    for cell in sorted(cells, key=lambda cell: cell.key):
        by_block[cell.block].append(cell)
    if not cells or not independent(sum(cell.A for cell in cells) @ parameters.shared_basis).all():
        return None
    theta, start = _root(cells, np.zeros(len(parameters.names)), parameters), Start({}, {}, {})
    for block, members in by_block.items():
        per_block = _per_block(members, theta, parameters)
        if parameters.per_block and not members:
            return None
        alone = _root(members, theta, parameters) if members else theta
        start.together[block] = _working(theta, per_block, parameters)
        start.alone[block] = _working(alone, _per_block(members, alone, parameters), parameters)
        start.extras[block] = _extras(members, parameters)
    return start


def from_run(estimate: Array, cells: Sequence[Summary], parameters: Parameters, blocks: Collection[int]) -> Start:
    """Another run's estimate, with the average of its cells' other parameters in every block."""
    theta = np.where(np.isnan(estimate), cells[0].theta, estimate)
    rooted = [cell for cell in cells if cell.point != "borrowed"] or cells
    coefficients = _working(theta, _per_block(rooted, theta, parameters), parameters)
    return Start(dict.fromkeys(blocks, coefficients), {}, dict.fromkeys(blocks, _extras(rooted, parameters)))


def _root(cells: Sequence[Summary], near: Array, parameters: Parameters) -> Array:
    """What these cells do not identify stays as in `near`."""
    a, b, basis = sum(cell.A for cell in cells), sum(cell.b for cell in cells), parameters.shared_basis
    return near + basis @ generalised_inverse(a @ basis) @ (b - a @ near)


def _per_block(cells: Sequence[Summary], theta: Array, parameters: Parameters) -> Array:
    """The average of the cells' per-block coefficients at this theta; not a number where none has one."""
    count = len(parameters.per_block)
    total, weight = np.zeros((2, count))
    for cell in cells:
        values = cell.nuisance[:count] - cell.nuisance_slope[:count] @ (theta - cell.theta)
        total += cell.n_observations * np.nan_to_num(values)
        weight += cell.n_observations * np.isfinite(values)
    return np.divide(total, weight, out=np.full(count, np.nan), where=weight > 0)


def _working(theta: Array, per_block: Array, parameters: Parameters) -> Array:
    coefficients = np.empty(len(parameters.mask))
    coefficients[parameters.mask], coefficients[~parameters.mask] = theta, np.nan_to_num(per_block)
    return np.linalg.solve(parameters.basis, coefficients)


def _extras(cells: Sequence[Summary], parameters: Parameters) -> list[tuple[Array, int]]:
    return [(cell.working[len(parameters.mask) :], cell.n_observations) for cell in cells]
