"""The values that a variable has in the data, for a question that asks for them all."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, evenly_spaced
from ddimm_spark.formulas.expression import expression
from ddimm_spark.margins.question import levels_in_formula
from ddimm_spark.plan.limits import MOST_LEVELS, check_count
from ddimm_spark.responses.frame import Frame, Labels, factorise, in_order, label
from ddimm_spark.stages.predicting.reading import Responses

_MOST_NUMBERS = 30  # beyond which a grid stands for them
_ROUND_STEPS = np.array([1, 2, 5, 10])


def levels_in_data(responses: Responses, name: str) -> list[Any] | None:
    """Give the levels of a variable that is true or false, text, or in an interaction(). A number has none."""
    column = responses.reader.columns.get(name)
    factors = responses.plan.encoding.mean.factors
    if column is not None and column.modelled == "true":
        return [False, True]
    if not isinstance(responses.sample[name], Labels) and not any(name in expression(f.code).crossed for f in factors):
        return None
    return in_order(responses.total(partial(_distinct, name)), responses.order(name))


def all_values(responses: Responses, name: str) -> list[Any]:
    """Give a category's levels in their order, and a number's values or else a grid over their range."""
    if levels := levels_in_formula(responses.plan, name) or levels_in_data(responses, name):
        return in_order(levels, responses.order(name))
    values = np.array(sorted(responses.total(partial(_some_numbers, name))))
    return list(map(label, values if len(values) <= _MOST_NUMBERS else _grid(values[0], values[-1])))


def _distinct(name: str, frame: Frame, _weights: Array) -> set[Any]:
    values = factorise(frame[name]).used().values
    check_count(len(values), name, MOST_LEVELS)
    return set(map(label, values))


def _some_numbers(name: str, frame: Frame, _weights: Array) -> set[Any]:
    """Give all of a number's values, or else one too many, with the least and the greatest among them."""
    return set(evenly_spaced(np.unique(np.asarray(frame[name])), _MOST_NUMBERS + 1))


def _grid(least: Any, greatest: Any) -> Array:
    """Give a grid over a range: of round numbers, or of whole days where there are enough of those."""
    if isinstance(least, np.datetime64):
        moments = least + (greatest - least) * np.linspace(0, 1, _MOST_NUMBERS)
        days = moments.astype("datetime64[D]")
        return days[days >= least] if len(set(days)) == len(days) else moments
    spacing = (float(greatest) - float(least)) / (_MOST_NUMBERS - 1)
    power = int(np.floor(np.log10(spacing)))
    step = 10.0**power * _ROUND_STEPS[np.searchsorted(_ROUND_STEPS[:-1], spacing / 10.0**power)]
    return np.round(np.arange(np.ceil(least / step), np.floor(greatest / step) + 1) * step, -power)
