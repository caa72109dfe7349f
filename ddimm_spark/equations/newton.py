"""The one iteration loop: damped Newton steps within bounds, for one cell or for all of them together.

The loop never sees data. It yields the parameters that it wants tried, and is sent the summed equations
there. So one pass over the data can serve several loops at once.

Each iteration works out a Newton step, stops if the step shows separation or convergence, and otherwise tries
it at full length, half length and so on until the equations are defined there and `_acceptable`.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.matrices import Matrix

# The stopping rule: no summed score is further from zero than this many of its standard deviations.
TOLERANCE = 1e-8
MOST_ITERATIONS = 200
_MOST_HALVINGS = 40
_SLOW = 9  # from this iteration on, steps use the safer matrix; two later they are accelerated too
_NEAR = 3  # within this many standard deviations of zero, the scores' true derivative is safe to step by
_NEAR_IN_LARGE_DATA = 0.02  # times √n standard deviations, which is still a small step
_STRICT_TRIALS = 3
_REMEMBERED_STEPS = 5
_ROUNDING = 1e-13  # of a sum, relative to the size of its terms
_PATIENCE = 8  # iterations without progress, after which rounding is taken to be the limit ...
_AT_ROUNDING = 1e-4  # ... provided that the scores are this near zero, in standard deviations
_SMALL_STEP = 0.02  # standard errors ...
_SMALL_CHANGE = 1e-3  # ... or this share of the parameter
_STEP_OVER_SCORES = 1000  # a last step may be this many times the scores' tolerance, if that is less
_SAFE_STEP = 0.1  # standard errors; a step this short is never refused
_FAR = 10  # standard errors; a step that leaves no more than this to go is never refused
_WILD = 20  # times the plain step; an accelerated one that is longer is not tried
_LEAP = 1e-2  # a bound further away than this is approached by stages
_STAGE = 0.8  # the share of the way to it that one step may go

Status = Literal["converged", "separated", "undefined", "stalled"]


class Totals(NamedTuple):
    """Equations at one value of the parameters, summed over subjects."""

    scores: Array
    squares: Array  # of the subjects' scores
    sensitivity: Matrix
    stepping: Matrix  # the sensitivity less the parts that mislead far from the root, as scoring leaves them out
    objective: float | None
    source: Any = None  # what they were summed from; the loop only hands it back


@dataclass(frozen=True)
class Problem:
    """`tolerance` is in standard deviations of the summed scores, so the units of the data do not matter."""

    start: Array
    low: Array
    high: Array
    of_mean: Array  # which parameters are coefficients of the mean
    tolerance: float
    collapse: float  # the fall in curvature that means separation; zero where there can be none
    n_responses: int = 0
    movable: Array | None = None
    most_iterations: int = MOST_ITERATIONS


@dataclass(frozen=True)
class Solution:
    params: Array
    totals: Totals | None
    status: Status
    iterations: int
    step: Array  # the Newton step that was not taken; under separation, the direction of escape
    blame: Array  # that step, in units that make the parameters comparable

    @property
    def culprit(self) -> int:
        """The last of the parameters that move most: a term rather than the intercept."""
        return int(np.flatnonzero(~(self.blame < 0.5 * self.blame.max()))[-1])


class _Step(NamedTuple):
    change: Array
    matrix: Matrix
    free: Array  # the parameters that are identified, and not held at a bound
    distance: float  # the largest free score, in its standard deviations
    per_error: Array  # turns a change in the parameters into standard errors


Loop = Generator[Array, Totals | None, Solution]


def iterate(problem: Problem) -> Loop:
    """Find a root. Send None where the equations are not defined. Unidentified parameters keep their start."""
    params, change = problem.start, np.zeros(len(problem.start))
    current = yield params
    if current is None:
        return Solution(params, None, "undefined", iterations=0, step=change, blame=change)
    first = current.stepping
    status: Status = "stalled"
    movable = problem.low < problem.high
    usable = first.identified(movable if problem.movable is None else movable & problem.movable)
    curvature, progress = np.abs(first.diagonal()), _Progress()
    history: list[tuple[Array, Array]] = []

    for iteration in range(1, problem.most_iterations + 1):
        try:
            step = _newton_step(problem, params, current, usable, cautious=iteration >= _SLOW)
        except np.linalg.LinAlgError:
            break
        change = step.change
        if _separated(problem, step, first):
            status, change = "separated", change * problem.of_mean
            break
        if progress.arrived(step.distance, problem.tolerance) and _small(problem, step, params, current, curvature):
            status = "converged"
            break
        history = [*history, (params, change)][-_REMEMBERED_STEPS:]
        trials = _trials(step, history, accelerate=iteration >= _SLOW + 2)
        accepted = yield from _first_acceptable(problem, step, params, current, trials)
        if accepted is None:
            break
        params, current = accepted
    blame = np.abs(change) * np.sqrt(curvature)
    return Solution(params, current, status, iteration, step=change, blame=blame)


def _first_acceptable(
    problem: Problem, step: _Step, params: Array, current: Totals, trials: Iterator[Array]
) -> Generator[Array, Totals | None, tuple[Array, Totals] | None]:
    """Have each trial evaluated in turn. The parameters and the equations at the first that will do, or None."""
    for tried, trial in enumerate(trials):
        moved = move(params, trial, problem.low, problem.high)
        after = yield moved
        if after is not None and _acceptable(problem, step, current, after, strict=tried < _STRICT_TRIALS):
            return moved, after
    return None


def _newton_step(problem: Problem, params: Array, totals: Totals, usable: Array, cautious: bool) -> _Step:
    """Solve S step = Σ scores, holding the parameters that the step would push through their bounds."""
    reach = max(_NEAR, _NEAR_IN_LARGE_DATA * np.sqrt(problem.n_responses))
    near = (totals.scores**2 < reach**2 * totals.squares)[usable].all()
    matrix = totals.sensitivity if near and not cautious else totals.stepping
    change = matrix.solve(totals.scores, usable)
    free = usable & ((params > problem.low) | (change >= 0)) & ((params < problem.high) | (change <= 0))
    if (free != usable).any():
        change = matrix.solve(totals.scores, free)
    rounding = _ROUNDING * matrix.absolute().times(np.abs(params)) + TINY
    per_deviation = free / (np.sqrt(totals.squares) + rounding / problem.tolerance)
    return _Step(
        change=change,
        matrix=matrix,
        free=free,
        distance=(np.abs(totals.scores) * per_deviation).max(),
        per_error=np.abs(matrix.diagonal()) * per_deviation,
    )


def _separated(problem: Problem, step: _Step, first: Matrix) -> bool:
    """Under separation the scores vanish while the steps do not, and the curvature along them collapses."""
    along = step.change * problem.of_mean
    return bool(abs(along @ step.matrix.times(along)) < problem.collapse * abs(along @ first.times(along)))


class _Progress:
    """Whether the scores are near enough to zero, or as near as rounding lets them come."""

    def __init__(self) -> None:
        self.best, self.since_best = np.inf, 0

    def arrived(self, distance: float, tolerance: float) -> bool:
        if distance < self.best / 2:
            self.best, self.since_best = distance, 0
        else:
            self.since_best += 1
        return distance <= tolerance or (self.since_best >= _PATIENCE and distance < _AT_ROUNDING)


def _small(problem: Problem, step: _Step, params: Array, totals: Totals, curvature: Array) -> bool:
    """Small scores do not prove a root where the equations flatten out. The step must be small too."""
    errors = np.sqrt(totals.squares) / curvature
    in_errors = max(min(_STEP_OVER_SCORES * problem.tolerance, _SMALL_STEP), problem.tolerance)
    allowed = in_errors * errors + _SMALL_CHANGE * np.abs(params)
    return bool((np.abs(step.change) <= allowed)[step.free].all())


def _trials(step: _Step, history: list[tuple[Array, Array]], accelerate: bool) -> Iterator[Array]:
    if accelerate:
        yield _extrapolate(history, step.per_error) * step.free
    for halvings in range(_MOST_HALVINGS):
        yield step.change * 0.5**halvings


def _acceptable(problem: Problem, step: _Step, before: Totals, after: Totals, strict: bool) -> bool:
    """The objective must not fall. With none, the step must leave less far to go, or not much further."""
    if after.objective is not None and before.objective is not None:
        return not after.objective < before.objective - 100 * _ROUNDING * abs(before.objective)
    per_error = step.per_error * problem.of_mean
    size = np.linalg.norm(step.change * per_error)
    if size <= _SAFE_STEP:
        return True
    remaining = step.matrix.solve(after.scores, step.free)
    return bool(np.linalg.norm(remaining * per_error) <= max(size if strict else 2 * size, _FAR))


def move(params: Array, step: Array, low: Array, high: Array) -> Array:
    """Take the step, but approach a bound by stages: the equations are extreme there."""
    wanted = params + step
    if ((low <= wanted) & (wanted <= high)).all():
        return wanted
    target = np.clip(wanted, low, high)
    leaps = (target != wanted) & (np.abs(target - params) > _LEAP)
    return np.where(leaps, params + _STAGE * (target - params), target)


def _extrapolate(history: list[tuple[Array, Array]], scale: Array) -> Array:
    """Anderson's acceleration, for when the stepping matrix is far from the true derivative."""
    points, steps = (np.array(part) for part in zip(*history, strict=True))
    changes, latest = np.diff(steps, axis=0), steps[-1]
    if not np.isfinite(changes * scale).all():
        return latest
    mix = np.linalg.lstsq((changes * scale).T, latest * scale, rcond=1e-6)[0]
    proposal = latest - mix @ (np.diff(points, axis=0) + changes)
    sensible = np.linalg.norm(proposal * scale) <= _WILD * np.linalg.norm(latest * scale)
    return proposal if sensible else latest
