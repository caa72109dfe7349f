"""Fitted means or their slopes, averaged over the data with some variables set to chosen values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.derivatives import in_steps
from ddimm_spark.margins.question import Question, Scenario, Tick
from ddimm_spark.margins.slopes import DesignSlope
from ddimm_spark.plan import times
from ddimm_spark.plan.limits import MOST_LEVELS, check_count
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, in_order, label, select
from ddimm_spark.stages.predicting.mean import MeanModel, Predicted
from ddimm_spark.stages.predicting.reading import Responses

ByLabels = tuple[Any, ...]  # a value of each variable in `by`
SLOPES = "(slopes of the log weights)"  # where those were estimated; it has a column for each auxiliary coefficient


class Averages(NamedTuple):
    """Means or slopes, by labels of `by`, by scenario, and by category of an ordinal outcome or else one."""

    labels: list[ByLabels]
    values: Array
    gradients: Array  # in each block's coefficients, on two further axes


class WeightedSums(NamedTuple):
    weight: float
    values: Array  # by scenario and category
    gradients: Array
    weight_slopes: Array  # the weight's gradient in the auxiliary coefficients
    through_weights: Array  # and that of the values


@dataclass(frozen=True)
class Averager:
    """Adds up a frame's fitted means or slopes in each scenario. It is sent to the executors."""

    mean: MeanModel
    scenarios: list[Frame]  # each with one row
    by: list[str]
    slope_in: str | None

    @classmethod
    def of(cls, mean: MeanModel, question: Question, sample: Frame) -> Averager:
        slope_in = question.variable if question.levels is None else None
        return cls(mean, cls.as_frames(question.scenarios, mean, sample), question.by, slope_in)

    @staticmethod
    def as_frames(scenarios: Sequence[Scenario], mean: MeanModel, sample: Frame) -> list[Frame]:
        return [{name: _like(sample[name], name, value, mean) for name, value in one.items()} for one in scenarios]

    def __call__(self, frame: Frame, weights: Array) -> dict[ByLabels, WeightedSums]:
        sums = {}
        for key, rows in self.split(frame, len(weights)):
            own = weights[rows]
            slopes = own[:, None] * (np.asarray(frame[SLOPES])[rows] if SLOPES in frame else np.zeros(0))
            parts = self.at_scenarios(select(frame, rows), own)
            of_scenarios = ((each @ own, gradient, each @ slopes) for each, gradient in parts)
            values, gradients, through_weights = map(np.array, zip(*of_scenarios, strict=True))
            sums[key] = WeightedSums(own.sum(), values, gradients, slopes.sum(axis=0), through_weights)
        return sums

    def split(self, frame: Frame, n: int) -> Iterator[tuple[ByLabels, Array]]:
        return _split(frame, self.by, np.arange(n))

    def at_scenarios(self, frame: Frame, weights: Array) -> Iterator[tuple[Array, Array]]:
        """Each row's mean or slope, by category; and the gradient of their weighted sum, by category and block."""
        n, n_categories = len(weights), len(self.mean.plan.encoding.outcome.levels or [None])
        for scenario in self.scenarios:
            changed = {name: frame[name] for name in self.mean.variables} | select(scenario, np.zeros(n, dtype=int))
            values = np.empty((n_categories, n))
            gradients = np.zeros((n_categories, *self.mean.beta.shape))
            for rows in self.mean.rows(changed, n):
                values[:, rows.places], gradient = self._of_rows(rows, changed, weights[rows.places])
                gradients[:, rows.block] += gradient
            yield values, gradients

    @np.errstate(all="ignore")
    def _of_rows(self, rows: Predicted, frame: Frame, weights: Array) -> tuple[Array, Array]:
        """For a mean F(η) the gradient is F' X. For its slope F' η̇ it is F'' η̇ X + F' Ẋ.

        An ordinal outcome has such an F for each cut, P(Y ≤ k), and its categories are their differences.
        """
        model = self.mean
        link = self.mean.family.link
        is_ordinal = self.mean.plan.encoding.outcome.levels is not None
        argument, sign = (model.cuts(rows.block)[:, None] - rows.eta, -1) if is_ordinal else (rows.eta[None], 1)
        values, slope = link.inverse(argument)
        by_eta = sign * slope
        direct = np.zeros((len(values), 1))
        if self.slope_in is not None:
            change = DesignSlope(model.plan, select(frame, rows.places), rows.design, self.slope_in)
            speed = change.of_predictor(model.beta[rows.block, : model.plan.n_mean])
            direct = np.array([change.total(weights * one) for one in by_eta])
            values, by_eta = by_eta * speed, link.curvature(argument) * speed
        gradients = direct + [rows.design.total(weights * one) for one in by_eta]
        if not is_ordinal:
            return values, gradients
        gradients = np.hstack([gradients, np.diag(-by_eta @ weights)[:, 1:]])
        last = float(self.slope_in is None)
        return np.diff(values, axis=0, prepend=0, append=last), np.diff(gradients, axis=0, prepend=0, append=0)


def averages(responses: Responses, averager: Averager) -> tuple[Averages, Array]:
    """Take the averages in one pass, and give the total weight behind each of the labels."""
    sums: dict[ByLabels, WeightedSums] = responses.total(averager)
    sums = {key: of_key for key, of_key in sums.items() if of_key.weight}  # others are only in some replicate
    ranks = [in_order({key[at] for key in sums}, responses.order(name)) for at, name in enumerate(averager.by)]
    labels = sorted(sums, key=lambda key: [rank.index(value) for rank, value in zip(ranks, key, strict=True)])
    of_labels = zip(*(sums[key] for key in labels), strict=True)
    weights, values, gradients, slopes, through_weights = map(np.array, of_labels)
    if averager.slope_in is not None and not (values.any() or gradients.any()):
        raise in_steps(averager.slope_in)
    means = (values.T / weights).T
    if slopes.size:
        through_weights -= means[..., None] * slopes[:, None, None]  # Σ w (m − m̄) ∂ log w / ∂γ
        gradients = np.concatenate([gradients, through_weights[..., None, :]], axis=-1)
    return Averages(labels, means, (gradients.T / weights).T), weights


def _like(sample: Values, name: str, value: Any, mean: MeanModel) -> Values:
    """One value, in the form in which these data hold the variable."""
    clock = mean.plan.clock
    if clock is not None and name == clock.variable:
        ticks = np.array(value) if isinstance(value, Tick) else times.parsed(value, mean.plan)[0]
        return times.in_a_frame(ticks, clock)
    try:
        if isinstance(sample, Labels):
            return Labels(np.array([str(label(value))]), np.zeros(1, dtype=int))
        if sample.dtype.kind == "M":
            return pd.to_datetime([str(value)], utc=True, format="ISO8601").tz_localize(None).as_unit("us").to_numpy()
        return np.array([value], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"at= gives {value!r} for {name}, which is not a value that it can have.") from None


def _split(frame: Frame, by: Sequence[str], rows: Array) -> Iterator[tuple[ByLabels, Array]]:
    """Each combination of these variables' values that some of the rows have, with those rows."""
    if not by:
        yield (), rows
        return
    labels = factorise(frame[by[0]][rows]).used()
    check_count(len(labels.values), f"by={by[0]!r}", MOST_LEVELS)
    for at, value in enumerate(labels.values):
        for key, some in _split(frame, by[1:], rows[labels.codes == at]):
            yield (label(value), *key), some
