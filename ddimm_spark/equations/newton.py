"""The one iteration loop: damped Newton steps within bounds, on the sum of some blocks' equations.

The loop never sees data. It yields the parameters that it wants tried, and is sent each block's evaluation there. So
one pass over the data can serve several loops at once.

Each iteration works out a Newton step, and stops if the step shows separation or is negligible. Otherwise it tries the
step at full length, half length and so on, until the equations are defined there and it has made progress.

The last step is taken and not tried. So it must be too small to matter to the scores, which were evaluated before it,
and the step that would follow it must be too small to matter to the estimate.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.matrices import Matrix, Stacking

ROUGH = 0.03  # the size of the last step towards a start value
_NEGLIGIBLE = 1e-5  # the size of a last step, and the next one's length in standard errors
_CHEAP_PASS = 1_000_000  # responses, below which further passes cost little and buy further digits
_LEAST_TOLERANCE = 1e-10

_MOST_HALVINGS = 40
_SLOW = 9  # from this iteration on, steps use the safer matrix; two later they are accelerated too
_NEAR = 3  # within this many standard deviations of zero, the scores' true derivative is safe to step by
_NEAR_IN_LARGE_DATA = 0.02  # times √n standard deviations, which is still a small step
_STRICT_TRIALS = 3
_REMEMBERED_STEPS = 5
_ROUNDING = 1e-13  # of a sum, relative to the size of its terms
_LEAST_DEVIATION = 1e8  # of a sum of scores, in multiples of its rounding
_PATIENCE = 8  # iterations without progress, after which rounding is taken to be the limit ...
_AT_ROUNDING = 1e-4  # ... provided that the scores are this near zero, in standard deviations
_SMALL_STEP = 0.02  # standard errors ...
_SMALL_CHANGE = 1e-3  # ... or this share of the parameter
_SAFE_STEP = 0.1  # standard errors; a step this short is never refused
_FAR = 10  # standard errors; a step that leaves no more than this to go is never refused
_WILD = 20  # times the plain step; an accelerated one that is longer is not tried
_LEAP = 1e-2  # a bound further away than this is approached by stages
_STAGE = 0.8  # the share of the way to it that one step may go

Status = Literal["converged", "separated", "undefined", "stalled"]
Evaluations = Sequence[Evaluation]  # one for each block


def tolerance_for(n_responses: int) -> float:
    """The size of step at which a fit of so many responses stops."""
    return max(_NEGLIGIBLE * min(n_responses / _CHEAP_PASS, 1) ** 2, _LEAST_TOLERANCE)


@dataclass(frozen=True)
class Problem:
    """Arrays have an entry for each parameter, as `stacking` orders them."""

    stacking: Stacking
    start: Array
    low: Array
    high: Array
    movable: Array
    of_mean: Array  # marks the coefficients of the mean
    free_scales: Array  # marks the scales on which their equations do not depend
    n_subjects: int
    n_responses: int
    tolerance: float  # for the size of the last step
    most_iterations: int
    collapse: float = 0.0  # the fall in curvature that means separation; zero where there can be none
    is_linear: bool = False  # whether the mean's equations are linear in its coefficients
    climbs: bool = True  # whether the sum of the blocks' objectives rises towards the root

    @cached_property
    def of_others(self) -> Array:
        """Marks the parameters that are neither coefficients of the mean nor free scales, such as a correlation."""
        return ~(self.of_mean | self.free_scales)


class Trial(NamedTuple):
    params: Array
    may_be_last: bool = False  # whether the steps so far suggest that the next will be negligible
    is_compared: bool = False  # whether its objective is set against the last, so that any tuning must stay as it was


@dataclass(frozen=True)
class Solution:
    params: Array  # where the equations were last accepted
    evaluations: Evaluations  # there
    status: Status
    iterations: int
    step: Array  # the Newton step that was not tried; under separation, the direction of escape
    blame: Array  # that step, in units that make the parameters comparable

    @property
    def culprit(self) -> int:
        """The last of the parameters that move most: a term rather than the intercept."""
        return int(np.flatnonzero(~(self.blame < 0.5 * self.blame.max()))[-1])


class _Step(NamedTuple):
    change: Array
    mean_change: Array  # δ, which is the same with zeros for all but the mean's coefficients
    mean_curvature: float  # δ'Aδ
    matrix: Matrix
    free: Array  # the parameters that are identified, and not held at a bound
    deviations: Array  # of the summed scores
    per_error: Array  # turns a change in the parameters into standard errors
    distance: float  # of the free scores from zero, in their standard deviations: about the step in standard errors
    mean_distance: float  # the same for the coefficients of the mean alone
    size: float  # about the relative error of a subject's scores before the step


Loop = Generator[Trial, Evaluations, Solution]


def iterate(problem: Problem) -> Loop:
    """Find a root. Parameters that the equations do not identify keep their start."""
    params = problem.start
    change = np.zeros(len(params))
    current = yield Trial(params)
    if not _are_defined(current):
        return Solution(params, current, "undefined", iterations=0, step=change, blame=change)

    first = problem.stacking.matrix([block.safe_sensitivity for block in current])
    curvature = np.abs(first.diagonal())
    usable = first.identified(problem.movable & (problem.low < problem.high))
    if not usable.any():
        return Solution(params, current, "converged", iterations=0, step=change, blame=change)
    is_one_step = problem.is_linear and not (usable & problem.of_others).any()
    progress = _Progress(problem.tolerance)
    history: list[tuple[Array, Array]] = []
    status: Status = "stalled"
    is_compared = False
    for iteration in range(1, problem.most_iterations + 1):
        try:
            step = _newton_step(problem, params, current, usable, cautious=iteration >= _SLOW)
        except np.linalg.LinAlgError:
            break
        change = step.change
        if _separated(problem, step, first):
            status = "separated"
            change = step.mean_change
            break
        progress.record(step)
        if progress.has_arrived and not is_compared and _small(problem, step, params, curvature):
            status = "converged"
            break

        history = [*history, (params, change)][-_REMEMBERED_STEPS:]
        has_objective = problem.climbs and current[0].objective is not None
        is_compared = has_objective and bool(np.linalg.norm(change * step.per_error) > _SAFE_STEP)
        may_be_last = not is_compared and (is_one_step or progress.is_about_to_arrive)
        for tried, trial in enumerate(_trials(step, history, accelerate=iteration >= _SLOW + 2)):
            moved = move(params, trial, problem.low, problem.high)
            after = yield Trial(moved, may_be_last and not tried, is_compared)
            if not _are_defined(after):
                continue
            if has_objective and (not is_compared or _has_risen(current, after)):
                break
            if not has_objective and _is_nearer(problem, step, after, strict=tried < _STRICT_TRIALS):
                break
        else:
            break
        params, current = moved, after
    return Solution(params, current, status, iteration, step=change, blame=np.abs(change) * np.sqrt(curvature))


def bounded_step(
    matrix: Matrix, total: Array, params: Array, low: Array, high: Array, usable: Array
) -> tuple[Array, Array]:
    """Solve S step = Σ scores, holding any parameter that would pass its bound. Give the step, and mark the free."""
    change = matrix.solve(total, usable)
    free = usable & ((params > low) | (change >= 0)) & ((params < high) | (change <= 0))
    if (free != usable).any():
        change = matrix.solve(total, free)
    return change, free


def move(params: Array, step: Array, low: Array, high: Array) -> Array:
    """Take the step, but approach a bound by stages: the equations are extreme there."""
    wanted = params + step
    if ((low <= wanted) & (wanted <= high)).all():
        return wanted
    target = np.clip(wanted, low, high)
    leaps = (target != wanted) & (np.abs(target - params) > _LEAP)
    return np.where(leaps, params + _STAGE * (target - params), target)


def _are_defined(evaluations: Evaluations) -> bool:
    return all(block.is_defined for block in evaluations)


def _newton_step(problem: Problem, params: Array, current: Evaluations, usable: Array, cautious: bool) -> _Step:
    """Work out the step, and measure it.

    Where the equations give Σe², the step δ of the coefficients moves a typical mean by √(δ'Aδ / Σe²) standard
    deviations. For any equations, it moves a typical subject's scores by its distance over √N of theirs.
    """
    stacking = problem.stacking
    total = stacking.added([block.total for block in current])
    squares = stacking.added([block.squares for block in current])
    reach = max(_NEAR, _NEAR_IN_LARGE_DATA * problem.n_responses**0.5)
    is_near = (total * total < reach**2 * squares)[usable].all()
    is_bold = is_near and not cautious
    matrix = stacking.matrix([block.sensitivity if is_bold else block.safe_sensitivity for block in current])
    change, free = bounded_step(matrix, total, params, problem.low, problem.high, usable)
    mean_change = change * problem.of_mean
    mean_curvature = abs(mean_change @ matrix.times(mean_change))

    diagonal = np.abs(matrix.diagonal())
    rounding = _ROUNDING * matrix.absolute().times(np.abs(params)) + TINY
    least_deviations = _LEAST_DEVIATION * rounding
    deviations = np.sqrt(squares)
    per_deviation = free / (deviations + least_deviations)
    per_error = diagonal * per_deviation
    root_n = problem.n_subjects**0.5
    size = np.inf
    if current[0].squared_residuals is not None:
        squared_residuals = sum(block.squared_residuals or 0 for block in current) + TINY
        size = (mean_curvature / squared_residuals) ** 0.5
        others = free & problem.of_others
        if others.any():
            spreads = np.maximum(np.abs(params[others]), root_n / per_error[others])
            size = max(size, (np.abs(change[others]) / spreads).max())
        # A column that one subject has is fitted exactly, so its scores vanish with their sum.
        by_model = np.sqrt(diagonal * (squared_residuals / problem.n_responses)) * problem.of_mean
        per_deviation = free / (np.maximum(deviations, by_model) + least_deviations)
    distances = (np.abs(total) - rounding) * per_deviation
    distance = distances.max(initial=0)
    return _Step(
        change=change,
        mean_change=mean_change,
        mean_curvature=mean_curvature,
        matrix=matrix,
        free=free,
        deviations=deviations,
        per_error=per_error,
        distance=distance,
        mean_distance=distances[problem.of_mean].max(initial=0),
        size=min(size, distance / root_n),
    )


def _separated(problem: Problem, step: _Step, first: Matrix) -> bool:
    """Under separation the scores vanish while the steps do not, and the curvature along them collapses."""
    if not problem.collapse:
        return False
    return bool(step.mean_curvature < problem.collapse * abs(step.mean_change @ first.times(step.mean_change)))


class _Progress:
    """The stopping rule, which needs the last two steps."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self.has_arrived = False
        self.is_about_to_arrive = False
        self._last_size: float | None = None
        self._best = np.inf
        self._since_best = 0

    def record(self, step: _Step) -> None:
        if step.distance < self._best / 2:
            self._best = step.distance
            self._since_best = 0
        else:
            self._since_best += 1
        if self._last_size is None:
            self.is_about_to_arrive = step.size**2 <= self.tolerance  # Newton's method squares the error
        else:
            ratio = min(step.size / (self._last_size + TINY), 0.99)
            still_to_go = step.mean_distance * ratio / (1 - ratio)
            is_negligible = step.size <= self.tolerance and (still_to_go <= _NEGLIGIBLE or self.tolerance >= ROUGH)
            is_at_rounding = self._since_best >= _PATIENCE and step.distance < _AT_ROUNDING
            self.has_arrived = is_negligible or is_at_rounding
            self.is_about_to_arrive = step.size * ratio**1.5 <= self.tolerance  # between linear and quadratic
        self._last_size = step.size


def _small(problem: Problem, step: _Step, params: Array, curvature: Array) -> bool:
    """Small scores do not prove a root where the equations flatten out. The step must be small too."""
    errors = step.deviations / curvature
    in_errors = max(_SMALL_STEP, problem.tolerance * problem.n_subjects**0.5)
    allowed = in_errors * errors + _SMALL_CHANGE * np.abs(params)
    return step.distance == 0 or bool((np.abs(step.change) <= allowed)[step.free & ~problem.free_scales].all())


def _trials(step: _Step, history: list[tuple[Array, Array]], accelerate: bool) -> Iterator[Array]:
    if accelerate:
        yield _extrapolate(history, step.per_error) * step.free
    for halvings in range(_MOST_HALVINGS):
        yield step.change * 0.5**halvings


def _has_risen(before: Evaluations, after: Evaluations) -> bool:
    """Whether the objective has not fallen by more than rounding."""
    old = sum(block.objective or 0 for block in before)
    new = sum(block.objective or 0 for block in after)
    return not new < old - 100 * _ROUNDING * abs(old)


def _is_nearer(problem: Problem, step: _Step, after: Evaluations, strict: bool) -> bool:
    """Whether the step leaves less far to go, or not much further."""
    length = np.linalg.norm(step.mean_change * step.per_error)
    if length <= _SAFE_STEP:
        return True
    remaining = step.matrix.solve(problem.stacking.added([block.total for block in after]), step.free)
    to_go = np.linalg.norm(remaining * problem.of_mean * step.per_error)
    return bool(to_go <= max(length if strict else 2 * length, _FAR))


def _extrapolate(history: list[tuple[Array, Array]], scale: Array) -> Array:
    """Anderson's acceleration, for when the stepping matrix is far from the true derivative."""
    points, steps = (np.array(part) for part in zip(*history, strict=True))
    changes = np.diff(steps, axis=0)
    latest = steps[-1]
    if not np.isfinite(changes * scale).all():
        return latest
    mix = np.linalg.lstsq((changes * scale).T, latest * scale, rcond=1e-6)[0]
    proposal = latest - mix @ (np.diff(points, axis=0) + changes)
    sensible = np.linalg.norm(proposal * scale) <= _WILD * np.linalg.norm(latest * scale)
    return proposal if sensible else latest
