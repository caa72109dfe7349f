"""Fitted means averaged over the data, with some variables set to chosen values, and their gradients."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array
from ddimm_spark.equations.families import Ordinal
from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.limits import MOST_LEVELS, check_count
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, in_order, label, numbers, select
from ddimm_spark.stages.predicting import reading
from ddimm_spark.stages.predicting.mean import MeanModel, Predicted

_STEP = 1e-5  # of a variable's standard deviation
_SLOPE = np.array([-1.5, 2, -0.5])  # from the values after 0, 1 and 2 steps, to second order
_CURVATURE = np.array([1, -2, 1])
_JUMP = 1e-3  # a second difference that is this share of a first one shows a step in the mean

Scenario = Mapping[str, Any]  # the values to which variables are set


class Averages(NamedTuple):
    """Arrays are by labels of `by`, scenario, and category of an ordinal outcome or else one."""

    labels: list[tuple[Any, ...]]
    values: Array
    gradients: Array  # in each block's coefficients, on two further axes


def averages(
    data: Any, mean: MeanModel, options: Options, scenarios: Sequence[Scenario], by: Sequence[str], slope_in: str | None
) -> Averages:
    """With `slope_in`, of the means' derivatives in that variable."""
    orders: dict[str, Sequence[str]] = {
        f.variables[0]: list(map(str, f.levels or ())) for f in mean.plan.encoding.mean.factors if f.variables
    }

    def summing(sample: Frame) -> _Averager:
        settings = [{name: _like(sample[name], name, value, mean) for name, value in one.items()} for one in scenarios]
        return _Averager(mean, settings, list(by), _Stepping.of(slope_in, sample[slope_in]) if slope_in else None)

    sums: dict[tuple[Any, ...], _Sums] = reading.total(data, mean.plan, options, [*mean.variables, *by], summing)
    ranks = [in_order({key[at] for key in sums}, orders.get(name, ())) for at, name in enumerate(by)]
    labels = sorted(sums, key=lambda key: [rank.index(value) for rank, value in zip(ranks, key, strict=True)])
    found = np.array([sums[key].sums / sums[key].weight for key in labels])
    if slope_in:
        _check_smooth(slope_in, found[..., 0])
    found = np.tensordot(_SLOPE, found, axes=(0, 2)) if slope_in else found[:, :, 0]
    return Averages(labels, found[..., 0], found[..., 1:].reshape(*found.shape[:-1], *mean.beta.shape))


def _check_smooth(name: str, values: Array) -> None:
    slopes, curvatures = (np.tensordot(weights, values, axes=(0, 2)) for weights in (_SLOPE, _CURVATURE))
    rounding = 1e-9 * np.abs(values).max()
    if np.abs(curvatures).max() > _JUMP * np.abs(slopes).max() + rounding or (values == values[:, :, :1]).all():
        raise InputError(
            f"The mean moves in steps with {name}, so it has no slope. Compare chosen values instead: "
            f"means({name!r}, at={{{name!r}: [...]}})."
        )


def _like(sample: Values, name: str, value: Any, mean: MeanModel) -> Values:
    """One value, in the form in which these data hold the variable."""
    clock = mean.plan.clock
    try:
        if clock is not None and clock.levels and name == clock.variable:
            return Labels(np.array(clock.levels), np.array([clock.levels.index(str(value))]))
        if isinstance(sample, Labels):
            return Labels(np.array([str(label(value))]), np.zeros(1, dtype=int))
        if sample.dtype.kind == "M":
            return pd.to_datetime([str(value)], utc=True, format="ISO8601").tz_localize(None).as_unit("us").to_numpy()
        return np.array([value], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"at= gives {value!r} for {name}, which is not a value that it can have.") from None


class _Stepping(NamedTuple):
    """Each row steps toward the centre, so that none leaves the range of a spline or a logarithm."""

    name: str
    step: float  # a power of two, which is added exactly
    centre: float

    @classmethod
    def of(cls, name: str, sample: Values) -> _Stepping:
        if isinstance(sample, Labels):
            raise InputError(f"{name} holds text, so it has no slope. Name its values: at={{{name!r}: [...]}}.")
        known = np.asarray(numbers(sample), dtype=float)
        known = known[np.isfinite(known)] if np.isfinite(known).any() else np.ones(1)
        size = known.std() or np.abs(known).max() or 1
        return cls(name, step=2.0 ** round(np.log2(_STEP * size)), centre=known.mean())

    def frames(self, frame: Frame, weights: Array) -> Iterator[tuple[Frame, Array]]:
        """After 0, 1 and 2 steps, with the weights divided by the step."""
        values = np.asarray(numbers(np.asarray(frame[self.name])), dtype=float)
        step = np.where(values <= self.centre, self.step, -self.step)
        for count in range(len(_SLOPE)):
            yield frame | {self.name: values + count * step}, weights / step


class _Sums(NamedTuple):
    weight: float
    sums: Array  # by scenario, step and category: the mean, and then its gradient


@dataclass(frozen=True)
class _Averager:
    """It is sent to the executors."""

    mean: MeanModel
    scenarios: list[Frame]  # each with one row
    by: list[str]
    stepping: _Stepping | None

    def __call__(self, frame: Frame, weights: Array) -> dict[tuple[Any, ...], _Sums]:
        needed = {name: frame[name] for name in self.mean.variables}
        return {
            key: _Sums(
                weights[rows].sum(),
                np.array([self._of(select(needed, rows), weights[rows], one) for one in self.scenarios]),
            )
            for key, rows in _split(frame, self.by, np.arange(len(weights)))
        }

    def _of(self, frame: Frame, weights: Array, scenario: Frame) -> list[Array]:
        frame = frame | select(scenario, np.zeros(len(weights), dtype=int))
        steps = self.stepping.frames(frame, weights) if self.stepping else [(frame, weights)]
        return [self._summed(*one) for one in steps]

    @np.errstate(all="ignore")
    def _summed(self, frame: Frame, weights: Array) -> Array:
        """A row for each category, or else one: the sum of the means, and then its gradient."""
        (n_blocks, q), levels = self.mean.beta.shape, self.mean.plan.encoding.outcome.levels
        total = np.zeros((len(levels) if levels else 1, 1 + n_blocks * q))
        for rows in self.mean.rows(frame, len(weights)):
            sums, gradients = (_of_categories if levels else _of_mean)(self.mean, rows, weights[rows.places])
            total[:, 0] += sums
            total[:, 1 + rows.block * q : 1 + (rows.block + 1) * q] += gradients
        return total


def _of_mean(model: MeanModel, rows: Predicted, weights: Array) -> tuple[Array, Array]:
    mean, slope = model.family.link.inverse(rows.eta)
    return np.sum(weights * mean), rows.design.total(weights * slope)


def _of_categories(model: MeanModel, rows: Predicted, weights: Array) -> tuple[Array, Array]:
    """Differences of the sums for P(Y ≤ k) = F(cₖ − η)."""
    assert isinstance(model.family, Ordinal)
    below, density = model.family.link.inverse(model.cuts(rows.block)[:, None] - rows.eta)
    by_beta = np.array([-rows.design.total(weights * at_cut) for at_cut in density])
    gradients = np.hstack([by_beta, np.diag(density @ weights)[:, 1:]])
    return np.diff(below @ weights, prepend=0, append=weights.sum()), np.diff(gradients, axis=0, prepend=0, append=0)


def _split(frame: Frame, by: Sequence[str], rows: Array) -> Iterator[tuple[tuple[Any, ...], Array]]:
    """Each combination of these variables' values that some of the rows have, with those rows."""
    if not by:
        yield (), rows
        return
    found = factorise(frame[by[0]][rows]).used()
    check_count(len(found.values), f"by={by[0]!r}", MOST_LEVELS)
    for at, value in enumerate(found.values):
        for key, some in _split(frame, by[1:], rows[found.codes == at]):
            yield (label(value), *key), some
