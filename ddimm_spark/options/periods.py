"""The length of a cycle: a number, or for dates and times of day a length such as 24h or `week`."""

import re
from typing import Any

from ddimm_spark.declare import between

_DAY = 86_400
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": _DAY, "week": 7 * _DAY, "year": 365.2425 * _DAY}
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
    """Zero for anything but a length with a unit."""
    if not (found := re.fullmatch(r"(\d+(?:\.\d+)?)? ?([a-z]+)", length.strip().lower())):
        return 0
    unit = _SHORT.get(found[2], found[2].removesuffix("s"))
    return float(found[1] or 1) * _SECONDS.get(unit, 0)
