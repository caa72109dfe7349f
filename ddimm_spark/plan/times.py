"""Times at which a fit is asked for its values, as people write them."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.plan.clock import Clock, ticks
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import text
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import MICROSECONDS_A_DAY, Labels, Values


def as_in_the_fit(column: Column, plan: Plan) -> Column:
    """How to read these times. A time of day will do for a date where the curves repeat daily."""
    clock, curves = plan.clock, plan.curves
    assert clock is not None
    is_date = column.kind == "date"
    if clock.dated and column.as_clock and curves and curves.period and MICROSECONDS_A_DAY % curves.period == 0:
        return replace(column, kind="date", day=int(curves.start // MICROSECONDS_A_DAY * MICROSECONDS_A_DAY))
    if is_date == clock.dated and not (column.as_clock and curves and not clock.as_clock):
        return column
    given = "dates" if is_date else "times of day" if column.as_clock else "plain numbers"
    wanted = "times of day, such as 06:00" if clock.as_clock else "plain numbers"
    if clock.dated:
        wanted = f"dates, such as {clock.show(clock.origin)}"
    raise InputError(f"{clock.name} is given as {given}, but in the fit it holds {wanted}. Write it so.")


def parsed(values: Any, plan: Plan) -> tuple[Array, bool]:
    """Read times as ticks, and say whether they were times of day. Dates are ISO 8601, and local if not zoned."""
    clock = plan.clock
    assert clock is not None
    listed = pd.Series(list(values) if pd.api.types.is_list_like(values) else [values], dtype=object)
    if listed.empty or listed.isna().any():
        raise InputError(f"Give one or more values of {clock.name}, and no missing one.")
    words = [str(value).strip() for value in listed]
    if clock.levels:
        check_known(words, clock.levels, "There is no time {name}.")
        return np.array([clock.levels.index(word) for word in words], dtype=float), False
    columns = [as_in_the_fit(_written_as(word, clock), plan) for word in words]
    in_ticks = np.empty(len(words))
    for column in set(columns):
        own = [at for at, other in enumerate(columns) if other == column]
        in_ticks[own] = ticks(column.convert(pa.array([words[at] for at in own])))
    return in_ticks, all(column.as_clock for column in columns)


def _written_as(word: str, clock: Clock) -> Column:
    if text.is_number(word):
        return Column(clock.name, "number")
    if re.match(text.CLOCK_LIKE, word):
        return Column(clock.name, "number", as_clock=True)
    try:
        has_zone = pd.to_datetime(word, format="ISO8601").tz is not None
    except ValueError:
        raise InputError(
            f"Cannot read {word!r} as a value of {clock.name}. Write a number, 06:30, or 2024-03-09 06:30."
        ) from None
    return Column(clock.name, "date", zoned=has_zone, zone=clock.zone if has_zone else None)


def in_a_frame(ticks: Array, clock: Clock) -> Values:
    if clock.levels:
        return Labels(np.array(clock.levels), ticks.astype(int))
    return np.rint(ticks).astype(np.int64).view("datetime64[us]") if clock.dated else ticks


def in_a_table(ticks: Array, clock: Clock, as_clock: bool) -> Array:
    """Write ticks as the data have their times, or as times of day."""
    if as_clock or clock.as_clock:
        return text.times_of_day(ticks % MICROSECONDS_A_DAY / 1e6 if clock.dated else ticks)
    values = in_a_frame(ticks, clock)
    if isinstance(values, Labels):
        return values.decoded()
    return values.astype(np.int64) if not clock.dated and (ticks % 1 == 0).all() else values
