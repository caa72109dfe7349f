"""A length of time: a number, or for dates, durations and times of day a length such as 24h or `week`."""

import re
from datetime import timedelta
from typing import Any

from ddimm_spark.declare import between

_DAY = 86_400
SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "week": 7 * _DAY, "year": 365.2425 * _DAY}
_SHORT = {"s": "second", "min": "minute", "h": "hour", "d": "day", "w": "week", "y": "year"}


def period(value: Any) -> float | str:
    if isinstance(value, str) and seconds_in(value):
        return value
    try:
        number = between(0)(value)
    except ValueError:
        raise ValueError("expected a number above 0, or a length such as 90min, 24h, day, week or year.") from None
    return int(number) if number.is_integer() else number


def seconds_in(length: str) -> float:
    """Give the seconds in a length with a unit, such as 30d, and zero for any other text."""
    count, unit = in_its_unit(length)
    return count * SECONDS.get(unit, 0)


def in_its_unit(length: str) -> tuple[float, str]:
    """Give 30 and "day" for 30d."""
    if not (match := re.fullmatch(r"(\d+(?:\.\d+)?)? ?([a-z]+)", length.strip().lower())):
        return 0, ""
    return float(match[1] or 1), _SHORT.get(match[2], match[2].removesuffix("s"))


def width(value: Any) -> float | str:
    """The width of an interval may also be a timedelta."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
        unit = next((unit for unit in ("day", "hour", "minute") if seconds % SECONDS[unit] == 0), "second")
        value = f"{seconds / SECONDS[unit]:.15g} {unit}"
    return period(value)
