"""The one iteration loop: damped Newton steps within bounds, for every method."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import chain
from typing import Literal

import numpy as np

from ddimm_spark.models.base import Equations, Evaluation
from ddimm_spark.models.cell import Array

MOST_ITERATIONS = 200
_SLOW = 9  # from this iteration on, steps are cautious and accelerated

Status = Literal["converged", "separated", "undefined", "stalled"]


@dataclass(frozen=True)
class Solution:
    params: Array
    evaluation: Evaluation
    status: Status
    iterations: int
    culprit: int = 0  # the parameter most to blame for a failure


class SeparationError(Exception):
    """Raised by a method whose search for start values has met separation."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution


def independent(matrix: Array, tolerance: float = 1e-10) -> Array:
    """Mark a largest set of parameters that the matrix identifies, preferring earlier ones.

    Elimination on the diagonal is blind to the units of both equations and parameters.
    """
    work, diagonal = matrix.copy(), np.abs(np.diag(matrix))
    chosen, waiting = np.zeros(len(work), dtype=bool), diagonal > 0
    while waiting.any():
        left = np.where(waiting, np.abs(np.diag(work)) / np.where(waiting, diagonal, 1), 0)
        if left.max() <= tolerance:
            break
        pivot = int(np.argmax(left > max(0.01 * min(left.max(), 1), tolerance)))
        chosen[pivot], waiting[pivot] = True, False
        if (work[pivot] * waiting).any():
            work -= np.outer(work[:, pivot] / work[pivot, pivot], work[pivot])
    return chosen


def solve_subset(matrix: Array, right: Array, free: Array) -> Array:
    """Solve for the free unknowns, leaving the others at zero."""
    part = matrix if free.all() else matrix[free][:, free]
    scale = np.sqrt(np.abs(part.diagonal()))
    solution = np.zeros(right.shape)
    solution[free] = (np.linalg.solve(part / scale / scale[:, None], (right[free].T / scale).T).T / scale).T
    return solution


def differentiate(total: Callable[[Array], Array], params: Array, sizes: Array) -> Array:
    """A sensitivity by central differences. `sizes` are steps; a zero step gives a zero column."""
    columns = [
        (total(params - step) - total(params + step)) / (2 * size) if size else np.zeros(len(params))
        for size, step in zip(sizes, np.diag(sizes), strict=True)
    ]
    return np.column_stack(columns)


def observed(equations: Equations, params: Array, last: Evaluation) -> Evaluation:
    """Replace the expected information of a likelihood by the observed one."""
    information = np.diag(last.sensitivity) / equations.n_observations
    low, high = limits(equations, len(params))
    sizes = np.divide(1e-5, np.sqrt(information), out=np.zeros(len(params)), where=information > 0)
    sizes = np.minimum(sizes, np.minimum(params - low, high - params))
    matrix = differentiate(lambda at: equations.evaluate(at).scores.sum(axis=0), params, sizes)
    return last._replace(sensitivity=matrix)


@np.errstate(all="ignore")
def solve(
    equations: Equations, start: Array | None = None, movable: Array | None = None, rough: bool = False
) -> Solution:
    """Find a root. Parameters that the cell does not identify keep their start values.

    The loop stops when every summed score is negligible beside its own standard deviation,
    so the units of the data do not matter. `rough` is enough for a start value.
    """
    try:
        params = equations.start() if start is None else start
    except SeparationError as found:
        return found.solution
    low, high = limits(equations, len(params))
    current = _try(equations, params)
    if current is None:
        return Solution(params, Evaluation(np.zeros(0), np.zeros(0)), "undefined", 0)
    first = _stepping(current)
    usable = (low < high) & (True if movable is None else movable)
    usable = independent(first * np.outer(usable, usable))
    tolerance = 1e-2 if rough else 1e-9 * np.sqrt(equations.n_observations)
    mean, curvature = slice(equations.n_mean), np.abs(first.diagonal())
    history: list[tuple[Array, Array]] = []
    best, since_best, blame = np.inf, 0, np.zeros(len(params))

    for iteration in range(1, MOST_ITERATIONS + 1):
        total, squares = np.ones(len(current.scores)) @ current.scores, np.einsum("ij,ij->j", *[current.scores] * 2)
        near = iteration < _SLOW and (total * total < 9 * squares)[usable].all()
        matrix = current.sensitivity if near else _stepping(current)
        try:
            step = solve_subset(matrix, total, usable)
            free = usable & ((params > low) | (step >= 0)) & ((params < high) | (step <= 0))
            step = step if (free == usable).all() else solve_subset(matrix, total, free)
        except np.linalg.LinAlgError:
            break
        spread = np.sqrt(squares)
        yardstick = free / (spread + (1e-13 * (np.abs(matrix) @ np.abs(params)) + 1e-300) / tolerance)  # or rounding
        distance, per_error = (np.abs(total) * yardstick).max(), np.abs(matrix.diagonal()) * yardstick
        best, since_best = (distance, 0) if distance < best / 2 else (best, since_best + 1)

        # Under separation the scores vanish while the steps do not, and the curvature collapses.
        blame, along = np.abs(step) * np.sqrt(curvature), step[mean]
        collapsed = abs(along @ matrix[mean, mean] @ along) < 1e-9 * abs(along @ first[mean, mean] @ along)
        if collapsed and equations.can_separate:
            return Solution(params, current, "separated", iteration, _largest(blame[mean]))
        if distance <= tolerance or (since_best >= 8 and distance < 1e-4):
            small = np.abs(step) <= 1e-3 * np.abs(params) + min(1e3 * tolerance, 0.02) * spread / curvature
            if small[free].all():
                return Solution(params, current, "converged", iteration)

        history = [*history[-4:], (params, step)]
        accelerated = [_extrapolate(history, per_error) * free] if iteration >= _SLOW + 2 else []
        size = np.linalg.norm(along * per_error[mean])
        for trial in chain(accelerated, (step * 0.5**halvings for halvings in range(40))):
            moved = _move(params, trial, low, high)
            if (after := _try(equations, moved)) is None:
                continue
            if after.objective is not None and current.objective is not None:
                if after.objective < current.objective - 1e-11 * abs(current.objective):
                    continue
            elif size > 0.1:  # with no objective, refuse only a step that leaves much further to go
                remaining = solve_subset(matrix, after.scores.sum(axis=0), free)
                if not np.linalg.norm((remaining * per_error)[mean]) <= max(2 * size, 10):
                    continue
            params, current = moved, after
            break
        else:
            break
    return Solution(params, current, "stalled", iteration, _largest(blame))


def _stepping(evaluation: Evaluation) -> Array:
    return evaluation.sensitivity if evaluation.stepping is None else evaluation.stepping


def _largest(blame: Array) -> int:
    """The last of the parameters that move most: a term rather than the intercept."""
    return int(np.flatnonzero(~(blame < 0.5 * blame.max()))[-1])


def limits(equations: Equations, count: int) -> tuple[Array, Array]:
    """The lower and upper bounds of all the parameters."""
    bounds = list(equations.bounds())
    low, high = np.array([(-np.inf, np.inf)] * (count - len(bounds)) + bounds).T
    return low, high


def _try(equations: Equations, params: Array) -> Evaluation | None:
    """The equations at these parameters, or None where they are not defined."""
    try:
        evaluation = equations.evaluate(params)
    except np.linalg.LinAlgError:
        return None
    finite = np.isfinite(evaluation.scores.sum() + evaluation.sensitivity.sum())
    return evaluation if finite else None


def _move(params: Array, step: Array, low: Array, high: Array) -> Array:
    """Take the step, but approach a bound by stages: the equations are extreme there."""
    wanted = params + step
    if ((low <= wanted) & (wanted <= high)).all():
        return wanted
    target = np.clip(wanted, low, high)
    leaps = (target != wanted) & (np.abs(target - params) > 1e-2)
    return np.where(leaps, params + 0.8 * (target - params), target)


def _extrapolate(history: list[tuple[Array, Array]], scale: Array) -> Array:
    """Anderson's acceleration, for when the stepping matrix is far from the true derivative."""
    points, steps = (np.array(part) for part in zip(*history, strict=True))
    changes = np.diff(steps, axis=0)
    if not np.isfinite(changes * scale).all():
        return steps[-1]
    mix = np.linalg.lstsq((changes * scale).T, steps[-1] * scale, rcond=1e-6)[0]
    proposal = steps[-1] - mix @ (np.diff(points, axis=0) + changes)
    sensible = np.linalg.norm(proposal * scale) <= 20 * np.linalg.norm(steps[-1] * scale)
    return proposal if sensible else steps[-1]
