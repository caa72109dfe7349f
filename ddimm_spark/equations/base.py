"""What the solver and the summaries ask of a method's equations on one cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.solver.matrices import differentiate

UNREPORTED = ""  # the name of a parameter that users are not shown
UNBOUNDED = (-np.inf, np.inf)

_DIFFERENCE_STEP = 0.01  # in standard errors
_LEAST_STEP = 1e-7  # relative to the parameter, where it has no standard error


class Evaluation(NamedTuple):
    """A cell's equations at one value of its parameters, one equation a parameter."""

    scores: Array  # a row a subject
    sensitivity: Array  # minus the derivative of the summed scores
    objective: float | None = None  # what the equations maximise, if anything
    stepping: Array | None = None  # a safer matrix than the sensitivity for steps far from the root
    statistics: Any = None  # as `Equations.statistics`, for a method whose tuning follows the parameters

    @property
    def total(self) -> Array:
        return np.dot(np.ones(len(self.scores)), self.scores)  # BLAS is faster than sum(axis=0)

    @property
    def squares(self) -> Array:
        return np.einsum("ij,ij->j", self.scores, self.scores)

    @property
    def safe_sensitivity(self) -> Array:
        return self.sensitivity if self.stepping is None else self.stepping


class Equations(ABC):
    """One model on one cell. Parameters come in the order of `Model.parameters`, then `extra`.

    A method must give `start`, `guess` and `evaluate`. The rest have defaults.
    """

    cell: Cell
    n_observations: int
    n_mean: int  # the leading parameters that are coefficients of the mean
    extra: Sequence[str] = ()  # scale and correlation: always the cell's own
    can_separate = False  # whether a coefficient can run off to infinity
    mixes_scores = False  # whether a subject has a score even for columns in which it is zero
    is_linear = False  # whether the mean's equations are linear in its coefficients
    is_gradient = True  # whether the scores are the objective's gradient, and not a multiple that varies by block

    @abstractmethod
    def start(self) -> Array:
        """Where to start solving this cell alone."""

    @abstractmethod
    def guess(self, beta: Array) -> Array:
        """All the parameters, from the coefficients of the formula's columns, with no solving."""

    @abstractmethod
    def evaluate(self, params: Array) -> Evaluation: ...

    def scores(self, params: Array) -> Array:
        return self.evaluate(params).scores

    def total(self, params: Array) -> Array:
        """The summed scores alone, for a step that takes its sensitivity from a sample."""
        return self.evaluate(params).total

    def bounds(self) -> Sequence[tuple[float, float]]:
        """Limits on the last few parameters. Equal limits fix one."""
        return ()

    def limits(self, count: int) -> tuple[Array, Array]:
        """The lower and upper bounds of all the parameters."""
        bounds = list(self.bounds())
        low, high = np.array([UNBOUNDED] * (count - len(bounds)) + bounds).T
        return low, high

    def statistics(self, params: Array) -> Any:
        """This cell's part of what `Model.tuning` needs. The parts of a block's cells are added up."""
        return None

    def subject_sensitivities(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Array:
        """Each chosen subject's part of the sensitivity, in the first `count` parameters."""
        spread, curvature = np.sqrt(last.squares[:count]), np.abs(last.sensitivity.diagonal()[:count])
        errors = np.divide(spread, curvature, out=np.zeros(count), where=curvature > 0)
        steps = np.maximum(_DIFFERENCE_STEP * errors, _LEAST_STEP * np.abs(params[:count]))
        return differentiate(lambda at: self.scores(at)[chosen, :count], params, steps)

    def bend(self, params: Array, sensitivity: Array) -> Array | None:
        """How far the mean's equations are from linear, as `gmm.accuracy` defines it. None if that is unknown."""
        return np.zeros((self.n_mean, self.n_mean)) if self.is_linear else None

    def edge(self, params: Array) -> str | None:
        """Words for a mean that has reached the limit of what the family allows, if one has."""
        return None

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        """The evaluation for inference, where it is dearer than the one for solving."""
        return last

    def report(self, params: Array) -> tuple[Array, Array]:
        """The parameters on the scale that users see, and their Jacobian."""
        return params, np.eye(len(params))

    def design_sums(self) -> Array:
        """The design's columns, added up for each subject."""
        return np.hstack([chunk.design().by_subject(chunk.each_count).T for chunk in self.cell.chunks]).T

    def scarcest(self) -> int | None:
        """For an outcome with several categories, the subjects who are ever in the one that fewest are."""
        return None

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        """Numbers for the table of cells, such as a bandwidth."""
        return {}

    def notes(self, params: Array) -> list[str]:
        """Warnings about this cell."""
        return []
