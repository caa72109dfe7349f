"""Fixed effects: each subject has a level of its own, which is solved for in closed form and never stored.

With w for the prior weights times any sampling weights, and η = xβ + offset, and with sums over a subject's responses:

    Gaussian    μ = η + Σ w (y − η) / Σ w            W = w
    Poisson     μ = exp(η) Σ w y / Σ w exp(η)        W = w μ

    z = x − Σ W x / Σ W        A = Σ W z z'        u = Σ w z (y − μ) = Σ w x (y − μ)
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from ddimm_spark.arrays import Array, against_previous
from ddimm_spark.equations.base import Equations, RowwiseEquations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.matrices import ABSORBED
from ddimm_spark.equations.model import Needs, Variation
from ddimm_spark.equations.scope import Scope
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.errors import InputError
from ddimm_spark.methods.gee import GEE

ONLY_ROW, NO_EVENT = "the subject's only row", "the subject has no event"
_linear_sensitivities: WeakKeyDictionary[Cell, Array] = WeakKeyDictionary()


@dataclass(frozen=True)
class Within(GEE):
    """What GEE becomes where the formula has a `|`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.family == "binomial":
            raise InputError(
                "A logit with fixed effects is biased, by a factor of two with two rows a subject. Use --family "
                "gaussian for differences in risk, or poisson for their ratios."
            )
        if (self.family, self.link) not in (("gaussian", "identity"), ("poisson", "log")):
            raise InputError(
                "Fixed effects are for --family gaussian or poisson, with its usual link. Use one of them."
            )
        if self.correlation != "independence":
            raise InputError(
                "With fixed effects, the errors allow for any correlation as it is. Leave out --correlation."
            )

    def needs(self) -> Needs:
        return Needs(absorbs=True, sampling_weights=True)

    def variation(self, cell: Cell) -> Variation:
        changing = [values for values in (cell.outcome, cell.offset) if values is not None]
        n_changes = sum(np.count_nonzero(against_previous(np.not_equal, values, cell.starts)) for values in changing)
        return Variation(_with_prior_weights(cell), int(n_changes))

    @property
    def reasons_to_drop(self) -> tuple[str, ...]:
        return ONLY_ROW, NO_EVENT

    def prepared(self, sifted: Sifted) -> Sifted:
        sifted = sifted.without_subjects(sifted.cell.sizes == 1, ONLY_ROW)
        if self.family == "poisson":
            has_events = np.logical_or.reduceat(sifted.cell.differs_from(0), sifted.cell.starts[:-1])
            sifted = sifted.without_subjects(~has_events, NO_EVENT)
        return sifted.with_cell(replace(sifted.cell, design=_from_first_rows(sifted.cell.design)))

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return _WithinEquations(cell, is_linear=self.family == "gaussian")


class _WithinEquations(RowwiseEquations):
    def __init__(self, cell: Cell, is_linear: bool) -> None:
        self.cell, self.n_observations, self.n_mean = cell, cell.n_responses, cell.n_columns
        self.is_linear = is_linear
        self.can_separate = not is_linear

    def guess(self, beta: Array) -> Array:
        return beta

    def _fitted(self, cell: Cell, params: Array) -> tuple[Array, Array]:
        """Give the working weights W, and y − μ."""
        eta = cell.predictor(params)
        w = _prior(cell)
        if self.is_linear:
            return w, _less_its_mean(cell, np.subtract(cell.outcome, eta, out=eta), w)
        rate = np.exp(eta - np.repeat(np.maximum.reduceat(eta, cell.starts[:-1]), cell.sizes))
        mean = rate * np.repeat(cell.sum_by_subject(w * cell.outcome) * _per_total(cell, w * rate), cell.sizes)
        return w * mean, cell.outcome - mean

    def evaluate(self, params: Array) -> Evaluation:
        cell = self.cell
        weights, errors = self._fitted(cell, params)
        weighted = _prior(cell) * errors if _is_weighted(cell) else errors
        scores = cell.design.subject_totals(weighted)
        if self.is_linear:
            return Evaluation.of(scores, _with_prior_weights(cell), squared_residuals=float(weighted @ errors))
        squares = np.divide(weighted * weighted, weights, out=np.zeros(len(weights)), where=weights > 0)
        return Evaluation.of(scores, _sensitivity(cell, weights), squared_residuals=float(squares.sum()))

    def terms(self, params: Array, chunk: Cell, weightings: Sequence[Array]) -> Iterator[Deletions]:
        """With m for a subject's weighted mean of x and v for W times the weights, Σ v zz' has the sparse terms

        Σ v xx' − (Σ v x) m' − m (Σ v x − m Σ v)'.
        """
        working = self._fitted(chunk, params)[0]
        x = chunk.design.rows()
        means = chunk.design.subject_totals(working).scaled(_per_total(chunk, working))
        less_means = means.scaled(-np.ones(len(means)))
        everyone = np.arange(chunk.n_subjects)
        for weights in weightings:
            weighted = x.scaled(weights * working)
            totals = weighted.sums(chunk.starts)
            parts = [Deletions.of(chunk.subject, weighted, x), Deletions.of(everyone, totals, less_means)]
            if (weights != 1).any():  # otherwise the last two terms cancel
                parts.append(Deletions.of(everyone, less_means, totals))
                parts.append(Deletions.of(everyone, means.scaled(chunk.sum_by_subject(weights * working)), means))
            yield Deletions.joined(parts)

    def event_ratios(self, params: Array, chunk: Cell) -> list[Array]:
        if self.is_linear:
            return []
        mean = chunk.outcome - self._fitted(chunk, params)[1]
        return [np.divide(chunk.outcome, mean, out=np.zeros(len(mean)), where=mean > 0)]

    def shares(self, params: Array, last: Evaluation, inverse: Array) -> Array:
        cell = self.cell
        weights = _prior(cell) if self.is_linear else self._fitted(cell, params)[0]
        between = cell.design.subject_totals(weights).quadratic(inverse) * _per_total(cell, weights)
        return cell.design.traces(weights, inverse) - between


def _is_weighted(cell: Cell) -> bool:
    return cell.weights is not None or cell.sampling is not None


def _prior(cell: Cell) -> Array:
    return cell.mass if cell.weights is None else cell.mass * cell.weights


def _per_total(cell: Cell, weights: Array) -> Array:
    """One over each subject's total weight. It is zero for a subject to whom a survey's replicate gives none."""
    totals = cell.sum_by_subject(weights)
    return np.divide(1, totals, out=np.zeros(len(totals)), where=totals != 0)


def _less_its_mean(cell: Cell, values: Array, weights: Array) -> Array:
    """Take off each subject's own weighted mean, in place."""
    if _is_weighted(cell):
        means = cell.sum_by_subject(values * weights) * _per_total(cell, weights)
    else:
        means = cell.sum_by_subject(values) / cell.sizes
    values -= np.repeat(means, cell.sizes)
    return values


def _with_prior_weights(cell: Cell) -> Array:
    """The linear model's sensitivity, which is the same in every pass."""
    if cell not in _linear_sensitivities:
        _linear_sensitivities[cell] = _sensitivity(cell, _prior(cell))
    return _linear_sensitivities[cell]


def _sensitivity(cell: Cell, weights: Array) -> Array:
    """X'WX less its part between subjects. Of a category that changes within nobody, only rounding is left."""
    whole = cell.design.gram(weights)
    totals = cell.design.subject_totals(weights)
    per_total = _per_total(cell, weights)
    within = whole - totals.scaled(np.sqrt(np.maximum(per_total, 0))).gram()
    if per_total.min() < 0:  # as some replicate weights are
        within += totals.scaled(np.sqrt(np.maximum(-per_total, 0))).gram()
    varies = np.abs(within.diagonal()) > ABSORBED * np.abs(whole.diagonal())
    return within * np.outer(varies, varies)


def _from_first_rows(design: DesignMatrix) -> DesignMatrix:
    """Take off each number its value in the subject's first row, which the subject's level takes up.

    So a number loses no digits to its size, and one that never changes is exactly zero. That does not hold for one
    that is multiplied by a category that changes, which is left as it is.
    """
    parts, changes = [], {}
    for part in design.parts:
        if part.values is not None and (part.codes is None or not _change_in(design, part.codes).any()):
            name = f"change in {part.values}"
            changes[name] = _change_in(design, part.values)
            parts.append(part._replace(values=name))
        else:
            parts.append(part)
    used = {name for part in parts for name in (part.values, part.codes)}
    by_response = {name: values for name, values in design.by_response.items() if name in used} | changes
    return replace(design, parts=tuple(parts), by_response=by_response)


def _change_in(design: DesignMatrix, name: str) -> Array:
    values = design.variable(name)
    firsts = np.repeat(values[design.starts[:-1]].astype(float), design.sizes)
    return np.subtract(values, firsts, out=firsts)
