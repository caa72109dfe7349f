"""What the solver and the summaries ask of a method's equations on one cell."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.matrices import differentiate

UNREPORTED = ""  # the name of a parameter that users are not shown
UNBOUNDED = (-np.inf, np.inf)

_DIFFERENCE_STEP = 0.01  # in standard errors
_INFORMATION_STEP = 1e-5  # in the standard deviations of one response
_LEAST_STEP = 1e-7  # relative to the parameter, where it has no standard error


class Equations(ABC):
    """One model on one cell. Parameters come in the order of `Model.parameters`, then `extra`.

    A method must give `guess` and `evaluate`. The rest have defaults.
    """

    cell: Cell
    n_observations: int
    n_mean: int  # the leading parameters that are coefficients of the mean
    extra: Sequence[str] = ()  # the scale and the correlation, of which each block has its own
    free_scale: int | None = None  # the place of a scale on which the coefficients' equations do not depend
    can_separate = False  # whether a coefficient can run off to infinity
    mixes_scores = False  # whether a subject has a score even for columns in which it is zero
    is_linear = False  # whether the mean's equations are linear in its coefficients
    is_curved_as_skewed = False  # whether their curvature shows in the skewness of the scores, as in a likelihood
    is_gradient = True  # whether the scores are the objective's gradient, and not a multiple that varies by block

    @abstractmethod
    def guess(self, beta: Array) -> Array:
        """All the parameters, from the coefficients of the formula's columns, with no solving."""

    @abstractmethod
    def evaluate(self, params: Array) -> Evaluation: ...

    def evaluate_with_shares(self, params: Array, inverse: Array) -> Evaluation:
        """Evaluate, knowing that `shares` will be asked for next. Some equations can find them on the way."""
        return self.evaluate(params)

    def evaluate_anywhere(self, params: Array, inverse: Array | None = None) -> Evaluation:
        """Evaluate at a trial point, where the equations may be undefined or some mean at the edge of its range."""
        try:
            evaluation = self.evaluate(params) if inverse is None else self.evaluate_with_shares(params, inverse)
        except np.linalg.LinAlgError:
            return Evaluation.undefined(len(params))
        edge = self.edge(params)
        return evaluation if edge is None else replace(evaluation, edge=edge)

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        """The evaluation for inference, where it is dearer than the one for solving."""
        return last

    def _with_observed_information(self, params: Array, last: Evaluation) -> Evaluation:
        """Put the observed information of a likelihood in the place of the expected one."""
        information = np.diag(last.sensitivity) / self.n_observations
        low, high = self.limits(len(params))
        steps = np.divide(_INFORMATION_STEP, np.sqrt(information), out=np.zeros(len(params)), where=information > 0)
        steps = np.minimum(steps, np.minimum(params - low, high - params))
        return replace(last, sensitivity=differentiate(lambda at: self.evaluate(at).total, params, steps))

    def scores(self, params: Array) -> Array:
        return self.evaluate(params).rows.toarray()

    def bounds(self) -> Sequence[tuple[float, float]]:
        """Limits on the last few parameters. Equal limits fix one."""
        return ()

    @property
    def n_kinds_of_event(self) -> int:
        """One for a count, whose events are its responses above zero, and two where there are non-events too."""
        family = getattr(self, "family", None)
        return 2 if getattr(family, "name", "") in ("binomial", "ordinal") else int(self.can_separate)

    @property
    def estimates_rho(self) -> bool:
        """Whether the last parameter is a correlation that the user has not fixed."""
        return list(self.extra[-1:]) == ["rho"] and len(set(self.bounds()[-1])) > 1

    @property
    def lag_of_rho(self) -> float:
        """The lag at which the parameter rho is the correlation."""
        return getattr(getattr(self, "correlation", None), "unit", 1.0)

    def limits(self, count: int) -> tuple[Array, Array]:
        """The lower and upper bounds of all the parameters."""
        bounds = list(self.bounds())
        low, high = np.array([UNBOUNDED] * (count - len(bounds)) + bounds).T
        return low, high

    def statistics(self, params: Array) -> Any:
        """This cell's part of what `Model.tuning` needs. The parts of a block's cells are added up."""
        return None

    def deletions(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Deletions:
        """Each chosen subject's part of the sensitivity in the first `count` parameters, by central differences."""
        spread = np.sqrt(last.squares[:count])
        curvature = np.abs(last.sensitivity.diagonal()[:count])
        errors = np.divide(spread, curvature, out=np.zeros(count), where=curvature > 0)
        steps = np.maximum(_DIFFERENCE_STEP * errors, _LEAST_STEP * np.abs(params[:count]))
        return Deletions.of_matrices(chosen, differentiate(lambda at: self.scores(at)[chosen, :count], params, steps))

    def shares(self, params: Array, last: Evaluation, inverse: Array) -> Array:
        """Each subject's trace(C Aᵢ), for a symmetric `inverse` C of the sensitivity in the first few parameters.

        Its k-th term is the slope of the subject's k-th score along the k-th column of C.
        """
        shares = np.zeros(self.cell.n_subjects)
        scores = last.rows.toarray()
        for at, column in enumerate(inverse):
            if size := _DIFFERENCE_STEP * np.sqrt(last.squares[at]):
                moved = params.copy()
                moved[: len(column)] -= size * column
                shares += (self.scores(moved)[:, at] - scores[:, at]) / size
        return shares

    def under_weights(self, params: Array, sampling: Array) -> Evaluation:
        """Evaluate for inference with other sampling weights, of the subjects or of the responses."""
        other = copy(self)
        if len(sampling) < self.cell.n_observations:
            sampling = np.repeat(sampling, self.cell.sizes)
        other.cell = replace(self.cell, sampling=sampling)
        return other.finish(params, other.evaluate(params))

    def edge(self, params: Array) -> str | None:
        """Words for a mean that has reached the limit of what the family allows, if one has."""
        return None

    def of_the_mean(self, params: Array) -> tuple[Equations, Array]:
        """Give the mean's own equations and parameters, where others are stacked with them."""
        return self, params

    def separation(self, names: Sequence[str]) -> str | None:
        """Words for these coefficients running off to infinity, if the usual ones would mislead."""
        return None

    def report(self, params: Array) -> tuple[Array, Array]:
        """The parameters on the scale that users see, and their Jacobian."""
        return params, np.eye(len(params))

    def subjects_in_categories(self) -> Array | None:
        """For an outcome with several categories, count the subjects who are ever in each."""
        return None

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        """Numbers for the table of cells, such as a bandwidth."""
        return {}

    def notes(self, params: Array) -> list[str]:
        """Warnings about this cell."""
        return []


class CompositeEquations(Equations):
    """Equations that are made of others, whose shares `evaluate_with_shares` gathers as it evaluates each."""

    def shares(self, params: Array, last: Evaluation, inverse: Array) -> Array:
        shares = self.evaluate_with_shares(params, inverse).shares if last.shares is None else last.shares
        assert shares is not None
        return shares


class RowwiseEquations(Equations):
    """Equations in which a subject's part of the sensitivity is a sum over its responses, with no differences."""

    @abstractmethod
    def terms(self, params: Array, chunk: Cell, weightings: Sequence[Array]) -> Iterator[Deletions]:
        """Give the Aᵢ of a chunk's subjects, once for each of the `weightings`.

        A weighting has a number for each response, by which that response's equation is multiplied.
        """

    def event_ratios(self, params: Array, chunk: Cell) -> list[Array]:
        """y / μ for counts; for a binary outcome also (1 − y) / (1 − μ)."""
        return []

    def deletions(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Deletions:
        parts = []
        first = 0
        for chunk in self.cell.of_subjects(chosen).chunks:
            weightings = [np.ones(chunk.n_observations), *self.event_ratios(params, chunk)]
            for kind, terms in enumerate(self.terms(params, chunk, weightings)):
                of_kind = Deletions.of(terms.subjects, terms.left, terms.right, kind)
                if kind != OWN:
                    of_kind = of_kind.without_zeros()
                parts.append(of_kind.shortened().renumbered(chosen[first : first + chunk.n_subjects]))
            first += chunk.n_subjects
        return Deletions.joined(parts)

    def shares(self, params: Array, last: Evaluation, inverse: Array) -> Array:
        def of_chunk(chunk: Cell) -> Array:
            (terms,) = self.terms(params, chunk, [np.ones(chunk.n_observations)])
            return terms.traces(inverse, chunk.n_subjects)[OWN]

        return np.concatenate([of_chunk(chunk) for chunk in self.cell.chunks])
