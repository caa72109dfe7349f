"""Choosing the curves' splines, from the times that the scan found."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.splines import DEGREE
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Design
from ddimm_spark.formulas.transforms import MOST_COLUMNS
from ddimm_spark.options.fit import Options
from ddimm_spark.options.periods import seconds_in
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.curves import Curves, folded
from ddimm_spark.plan.scan import Scan
from ddimm_spark.responses.frame import MICROSECONDS_A_DAY

_FEWEST_SPLINES = DEGREE + 1
_MOST_BY_DEFAULT = 24
_TIMES_A_SPLINE, _RESPONSES_A_SPLINE = 2, 25  # that the default leaves, the latter for each curve
_WEEK = 7 * MICROSECONDS_A_DAY
_A_MONDAY = 4 * MICROSECONDS_A_DAY  # 5 January 1970


def choose(terms: Collection[str], mean: Design, scan: Scan, clock: Clock, options: Options) -> Curves:
    """Choose the splines. Knots have equally many distinct times between them, so an even grid has even ones."""
    assert scan.times is not None
    varies = [term in terms for term in mean.terms]
    times = scan.times.values.astype(float)
    period = _period(options.period, clock)
    start = float(times[0])
    if period:
        start = _start_of_cycle(times, period, clock.dated)
        times = folded(times, start, period)
    count = _count(options, len(times), scan.responses, varies, clock)
    ends = np.append(times, times[0] + period) if period else times
    n_intervals = count if period else count - DEGREE
    edges = np.interp(np.linspace(0, len(ends) - 1, n_intervals + 1), np.arange(len(ends)), ends)
    return Curves(varies, edges.tolist(), period, start, times=[]).with_data_at(times)


def _count(options: Options, n_times: int, n_responses: int, varies: list[bool], clock: Clock) -> int:
    within = f" within a --period of {options.period}" if options.period else ""
    if n_times < _FEWEST_SPLINES:
        raise InputError(
            f"{clock.name} has {n_times} distinct value(s){within}, and a curve needs {_FEWEST_SPLINES}. For an "
            f"effect at each of them, leave out --curves and write C({clock.name}) * (...) in the formula."
        )
    suited = min(n_times // _TIMES_A_SPLINE, n_responses // (_RESPONSES_A_SPLINE * sum(varies)), _MOST_BY_DEFAULT)
    count = options.curve_df or max(suited, _FEWEST_SPLINES)
    if count > n_times:
        raise InputError(
            f"--curve-df {count} is more than the {n_times:,} distinct values of {clock.name}{within}. Use fewer."
        )
    if count * sum(varies) > MOST_COLUMNS:
        raise InputError(
            f"{sum(varies)} curves of {count} splines are over the limit of {MOST_COLUMNS:,} coefficients. Name fewer "
            "terms in --curves, or use a smaller --curve-df."
        )
    return count


def _period(given: float | str | None, clock: Clock) -> float | None:
    """Give the period in ticks. A bare number is in the time column's units, or in days for dates."""
    if given is None:
        return None
    if not isinstance(given, str):
        return given * MICROSECONDS_A_DAY if clock.dated else given
    if not (clock.dated or clock.as_clock):
        raise InputError(f"--period {given} has a unit, but {clock.name} holds plain numbers. Give it in their units.")
    return round(seconds_in(given) * 1e6) if clock.dated else seconds_in(given)


def _start_of_cycle(times: Array, period: float, dated: bool) -> float:
    """Start at a multiple of the period: midnight, a Monday or New Year. One cycle, as 1 to 24, stays as it is."""
    first, last = float(times[0]), float(times[-1])
    if dated and 365 <= period / MICROSECONDS_A_DAY <= 366:
        return float(np.datetime64(int(first), "us").astype("datetime64[Y]").astype("datetime64[us]").astype(np.int64))
    origin = _A_MONDAY if dated and period % _WEEK == 0 else 0
    start = origin + math.floor((first - origin) / period) * period
    return first if not dated and last - first < period <= last - start else start
