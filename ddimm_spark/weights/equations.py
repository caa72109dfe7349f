"""The weighted equations of the mean, stacked with those of the weight models.

With ψ for the mean's scores and g for the weight models', the sensitivity is

    | Aψ   −G |        G = Σ over responses of (its term of ψ) (∂ log w / ∂γ)'
    | 0    Ag |

and so a subject's influence on the mean's coefficients gains G inv(Ag) gᵢ. The solver does without G: γ does not depend
on the mean, and once it has settled G moves nothing. G joins for the last step and for the errors.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import CompositeEquations, Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import Correlation
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import Binomial
from ddimm_spark.equations.least_squares import project
from ddimm_spark.equations.pearson import PearsonEquations
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import listing
from ddimm_spark.weights.weighting import Weighting


class StackedEquations(CompositeEquations):
    """The stack. Its parameters are the mean's k coefficients, then γ, then the mean's scale and correlation."""

    can_separate = True

    def __init__(
        self, cell: Cell, bind: Callable[[Cell], Equations], k: int, weighting: Weighting, unit: float, applies: bool
    ) -> None:
        """`bind` gives the mean's equations on any cell. If `applies` is false, the weights are fitted but not used.

        The weight models' equations are multiplied by `unit`. That changes no estimate, and puts them on the scale of
        the mean's, so that G is no larger than the blocks beside it.
        """
        self.cell = cell
        self.bind = bind
        self.k = k
        self.weighting = weighting
        self.unit = unit
        self.applies = applies
        self.unweighted = bind(cell)
        self.regressions = weighting.regressions(cell)
        self.logistic = [
            PearsonEquations(replace(one, sampling=unit * one.mass), Binomial(), Correlation())
            for one in self.regressions
        ]
        self.n_observations = self.unweighted.n_observations
        self.n_mean = k + weighting.n_coefficients
        self.extra = self.unweighted.extra
        self.own = np.r_[:k, self.n_mean : self.n_mean + len(self.extra)]  # the places of the mean's parameters
        if self.unweighted.free_scale is not None:
            self.free_scale = int(self.own[self.unweighted.free_scale])

    # What the mean's equations say of themselves

    def bounds(self) -> Sequence[tuple[float, float]]:
        return self.unweighted.bounds()

    @property
    def n_kinds_of_event(self) -> int:
        return self.unweighted.n_kinds_of_event

    @property
    def lag_of_rho(self) -> float:
        return self.unweighted.lag_of_rho

    def edge(self, params: Array) -> str | None:
        return self.unweighted.edge(params[self.own])

    def notes(self, params: Array) -> list[str]:
        return self.unweighted.notes(params[self.own])

    def report(self, params: Array) -> tuple[Array, Array]:
        reported = params.copy()
        jacobian = np.eye(len(params))
        reported[self.own], jacobian[np.ix_(self.own, self.own)] = self.unweighted.report(params[self.own])
        return reported, jacobian

    def separation(self, names: Sequence[str]) -> str | None:
        for model in self.weighting.models:
            if own := [name.partition(":")[2] for name in names if name.startswith(f"{model.name}:")]:
                return model.if_separated.format(listing([name for name in own if name != "Intercept"] or own))
        return None

    # The stack

    def guess(self, beta: Array) -> Array:
        """Guess the parameters. Each weight model begins at a constant chance."""
        gammas = []
        for one in self.regressions:
            chance = (one.mass @ one.y + 0.5) / (one.mass.sum() + 1)
            gammas.append(project(one, np.full(one.n_observations, np.log(chance / (1 - chance)))))
        return np.insert(self.unweighted.guess(beta), self.k, np.concatenate(gammas))

    def of_the_mean(self, params: Array) -> tuple[Equations, Array]:
        if not self.applies:
            return self.unweighted, params[self.own]
        weights = self.weighting.weights(self.cell, self.regressions, params[self.k : self.n_mean]).values
        return self.bind(replace(self.cell, sampling=self.cell.mass * weights)), params[self.own]

    def _each(self, params: Array) -> Iterator[tuple[Equations, Array, slice]]:
        """Give each set of equations, its parameters, and the places of its coefficients in the stack."""
        yield (*self.of_the_mean(params), slice(0, self.k))
        for equations, at in zip(self.logistic, self.weighting.places, strict=True):
            places = slice(self.k + at.start, self.k + at.stop)
            yield equations, np.append(params[places], 1.0), places  # a scale, which nothing uses

    def evaluate(self, params: Array) -> Evaluation:
        return self._stacked([equations.evaluate(own) for equations, own, _ in self._each(params)])

    def evaluate_with_shares(self, params: Array, inverse: Array) -> Evaluation:
        evaluations = []
        shares = np.zeros(self.cell.n_subjects)
        for equations, own, at in self._each(params):
            of_own = np.ascontiguousarray(inverse[at, at])
            evaluations.append(equations.evaluate_with_shares(own, of_own))
            shares += equations.shares(own, evaluations[-1], of_own)
        return replace(self._stacked(evaluations), shares=shares)

    def _stacked(self, evaluations: Sequence[Evaluation]) -> Evaluation:
        of_mean, *of_weights = evaluations
        size = self.n_mean + len(self.extra)
        sensitivity, stepping = np.zeros((2, size, size))
        sensitivity[np.ix_(self.own, self.own)] = of_mean.sensitivity
        stepping[np.ix_(self.own, self.own)] = of_mean.safe_sensitivity
        everyone = np.arange(self.cell.n_subjects)
        of_extras = of_mean.rows.columns(np.arange(self.k, len(self.own)))
        scores = [(of_mean.rows.leading(self.k), everyone, 0), (of_extras, everyone, self.n_mean)]
        for evaluation, at in zip(of_weights, self.weighting.places, strict=True):
            q = at.stop - at.start
            places = slice(self.k + at.start, self.k + at.stop)
            sensitivity[places, places] = stepping[places, places] = evaluation.sensitivity[:q, :q]
            scores.append((evaluation.rows.leading(q), everyone, places.start))
        return Evaluation.of(SplitMatrix.assembled((len(everyone), size), scores), sensitivity, stepping=stepping)

    # G

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        sensitivity = last.sensitivity.copy()
        for chunk in self.cell.chunks:
            for g in self._terms_of_g(chunk, params):
                sensitivity[self.own, self.k : self.n_mean] -= g.left.cross(g.right)
        return replace(last, sensitivity=sensitivity)

    def deletions(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Deletions:
        some = StackedEquations(
            self.cell.of_subjects(chosen), self.bind, self.k, self.weighting, self.unit, self.applies
        )
        parts = []
        for equations, own, at in some._each(params):
            part = equations.deletions(own, last, np.arange(len(chosen)), at.stop - at.start)
            left, right = part.left.shifted(at.start, count), part.right.shifted(at.start, count)
            parts.append(replace(part, left=left, right=right).renumbered(chosen))
        first = 0
        for chunk in some.cell.chunks:
            for g in self._terms_of_g(chunk, params):
                left = g.left.leading(self.k).shifted(0, count).scaled(-np.ones(len(g)))
                part = Deletions.of(g.subjects, left, g.right.shifted(self.k, count)).without_zeros()
                parts.append(part.shortened().renumbered(chosen[first : first + chunk.n_subjects]))
            first += chunk.n_subjects
        return Deletions.joined(parts)

    def _terms_of_g(self, chunk: Cell, params: Array) -> Iterator[Deletions]:
        """For each weight model, give the mean's scores beside the slopes of their log weights."""
        gamma = params[self.k : self.n_mean]
        regressions = self.weighting.regressions(chunk)
        weights = self.weighting.weights(chunk, regressions, gamma)
        slopes = self.weighting.slopes(regressions, gamma)
        weighted = replace(chunk, sampling=chunk.mass * weights.values)
        if all(len(one) == chunk.n_subjects for one in slopes):
            by_subject = self.bind(weighted).evaluate(params[self.own]).rows
            by_subject = by_response = by_subject.scaled(~weights.is_capped[chunk.starts[:-1]])
        else:
            by_response = self.bind(_apart(weighted)).evaluate(params[self.own]).rows.scaled(~weights.is_capped)
            by_subject = by_response.sums(chunk.starts)
        for one in slopes:
            if len(one) == chunk.n_subjects:
                yield Deletions.of(np.arange(chunk.n_subjects), by_subject, one)
            else:
                yield Deletions.of(chunk.subject, by_response, one)


def _apart(cell: Cell) -> Cell:
    """Make each response a subject of its own. Under independence its score is then its term of its subject's."""
    design = cell.design
    used = {name for part in design.parts for name in (part.values, part.codes) if name}
    by_response = {name: design.variable(name) for name in used}
    starts = np.arange(cell.n_observations + 1)
    return replace(cell, design=replace(design, starts=starts, by_response=by_response, by_subject={}))
