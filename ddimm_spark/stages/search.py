"""One search for a root: Newton's loop on the sum of some blocks' equations, with one θ for them all."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations import newton
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.matrices import Stacking
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.gmm.support import FEW

MOVING = 0.01  # of the largest step: the parameters that take part in an escape


class Point(NamedTuple):
    """Where a block's cells are to evaluate their equations."""

    params: Array
    scope: Scope


class Limits(NamedTuple):
    """When a search ends."""

    tolerance: float  # for the size of its last step
    collapse: float  # the fall in curvature that means separation
    most_evaluations: int


class Search:
    """A search for a root. It says where to evaluate, is told the evaluations, and in the end has a `solution`."""

    def __init__(
        self,
        equations: Mapping[int, Equations],
        starts: Mapping[int, Point],
        shared: Array,
        limits: Limits,
        holds_shared: bool = False,
    ) -> None:
        """The `equations` only describe each block's parameters, among which `shared` marks θ.

        With `holds_shared`, only the coefficients that are not shared may move.
        """
        self.equations = equations
        self.blocks = list(starts)
        self.scopes = {block: start.scope for block, start in starts.items()}
        self.stacking = Stacking(shared, [len(start.params) for start in starts.values()])
        self.places = dict(zip(self.blocks, self.stacking.places, strict=True))
        self.solution: newton.Solution | None = None
        self.is_tuned = False

        size = self.stacking.size
        low, high = np.empty((2, size))
        of_mean, free_scales = np.zeros((2, size), dtype=bool)
        movable = np.ones(size, dtype=bool)
        for block, at in self.places.items():
            low[at], high[at] = equations[block].limits(len(at))
            of_mean[at[: equations[block].n_mean]] = True
            if (scale := equations[block].free_scale) is not None:
                free_scales[at[scale]] = True
            if holds_shared:
                movable[at] = of_mean[at]
                movable[at[np.flatnonzero(shared)]] = False
        self._followers = self._blocks_without_events()
        for block in self._followers:
            movable[self._extras(block)] = False

        extents = [scope.extent for scope in self.scopes.values()]
        start = self.stacking.averaged([start.params for start in starts.values()], [e.responses for e in extents])
        some = equations[self.blocks[0]]
        self.problem = newton.Problem(
            stacking=self.stacking,
            start=np.clip(start, low, high),
            low=low,
            high=high,
            movable=movable,
            of_mean=of_mean,
            free_scales=free_scales,
            n_subjects=max(extent.subjects for extent in extents),
            n_responses=sum(extent.responses for extent in extents),
            tolerance=limits.tolerance,
            most_iterations=limits.most_evaluations,
            collapse=limits.collapse if some.can_separate else 0.0,
            is_linear=some.is_linear,
            climbs=len(starts) == 1 or (some.is_gradient and not self._followers),
        )
        self._evaluations_left = limits.most_evaluations
        self._loop = newton.iterate(self.problem)
        self._trial = next(self._loop)

    def _extras(self, block: int) -> Array:
        """The places of a block's scale and correlation."""
        at = self.places[block]
        return at[len(at) - len(self.equations[block].extra) :]

    def _blocks_without_events(self) -> dict[int, list[int]]:
        """Find the blocks with next to no events, and for each the blocks whose scale and correlation it takes.

        Such a block's residuals are all alike, so its own correlation would be near one and give it all the weight.
        """
        if len(self.blocks) == 1:
            return {}
        lacking = [block for block in self.blocks if lacks_events(self.scopes[block].extent)]
        others = [block for block in self.blocks if block not in lacking]
        return {
            block: [other for other in others if self.equations[other].extra == self.equations[block].extra]
            for block in lacking
        }

    def is_solved_in(self, block: int) -> bool:
        """Whether this block's own parameters are at a root, and not held at other values."""
        return bool(self.problem.movable[self.places[block]].all())

    @property
    def may_end(self) -> bool:
        """Whether it has ended, or expects the next evaluation to be its last."""
        return self.solution is not None or self._trial.may_be_last

    def wants_tuning(self, when: str) -> bool:
        """Whether the method must look at the data before the next pass. `when` is its `Needs.tuning`."""
        if not self.is_tuned:
            return when != "never"
        return when == "always" and not self._trial.is_compared

    def points(self) -> dict[int, Point]:
        """Where it wants the next evaluation; once it has converged, one step beyond its last."""
        params = self._trial.params.copy()
        for block, others in self._followers.items():
            if others:
                at = self._extras(block)
                average = np.mean([params[self._extras(other)] for other in others], axis=0)
                params[at] = np.clip(average, self.problem.low[at], self.problem.high[at])
        return {block: Point(params[at], self.scopes[block]) for block, at in self.places.items()}

    @np.errstate(all="ignore")
    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        """Take in each block's evaluation. At the limit on evaluations, every further trial is refused."""
        self._evaluations_left -= 1
        try:
            self._trial = self._loop.send(evaluations)
            while self._evaluations_left <= 0:
                self._loop.send([Evaluation.undefined(1)])
        except StopIteration as stop:
            self.solution = solution = stop.value
            step = solution.step if solution.status == "converged" else np.zeros(self.stacking.size)
            self._trial = newton.Trial(newton.move(solution.params, step, self.problem.low, self.problem.high))

    @property
    def edge(self) -> str | None:
        """Words for a mean that had reached its limit when the loop ended."""
        if self.solution is None or self.solution.status == "undefined":
            return None
        return min((block.edge for block in self.solution.evaluations if block.edge), default=None)

    @property
    def failed(self) -> bool:
        return self.solution is not None and (self.solution.status != "converged" or self.edge is not None)

    @property
    def escaping(self) -> Array:
        """Marks the parameters that run off to infinity, if the loop ended in separation."""
        if self.solution is None or self.solution.status != "separated":
            return np.zeros(self.stacking.size, dtype=bool)
        return self.solution.blame > MOVING * self.solution.blame.max()


def lacks_events(extent: Extent) -> bool:
    return extent.constant_outcome or extent.varied.min() < FEW
