"""Dates that Spark and Hive stored by Java's old calendar, which is Julian before 15 October 1582."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError

_FIRST_GREGORIAN_DAY = -141_427  # since 1970
_FIRST_DAY_OF_1900 = -25_567  # before it, Java's old zones and its new ones differ
_JULIAN_MARCH_OF_YEAR_0 = -719_470
_DAYS_IN_FOUR_YEARS = 1461
_MICROSECONDS_A_DAY = 86_400_000_000
_UTC = ("UTC", "GMT", "Etc/UTC", "Etc/GMT", "Z", "+00:00")


class OldCalendar(NamedTuple):
    """Which of a file's values are in the old calendar, and the zone of the writer's clock if that is known."""

    dates: bool = False  # and timestamps of 64 bits
    int96: bool = False
    zone: str = ""

    @classmethod
    def of_parquet(cls, footer: Mapping[bytes, bytes]) -> OldCalendar:
        """Read a footer. Spark used the old calendar before 3.0, for INT96 before 3.1, and in its LEGACY mode."""
        if (version := footer.get(b"org.apache.spark.version")) is None:
            return cls()
        release = tuple(int(part) for part in version.split(b".")[:2] if part.isdigit())
        return cls(
            dates=release < (3, 0) or b"org.apache.spark.legacyDateTime" in footer,
            int96=release < (3, 1) or b"org.apache.spark.legacyINT96" in footer,
            zone=footer.get(b"org.apache.spark.timeZone", b"").decode(errors="replace"),
        )


def has_julian_dates(values: pa.Array) -> bool:
    values = values.flatten() if pa.types.is_list(values.type) else values
    return pa.types.is_date32(values.type) and (pc.min(values.cast(pa.int32())).as_py() or 0) < _FIRST_GREGORIAN_DAY


def rebased(values: pa.Array, zone: str, name: str) -> pa.Array:
    """Give the dates or instants that have the same year, month and day in today's calendar."""
    if pa.types.is_list(values.type):
        inner = rebased(values.values, zone, name)
        offsets = pc.subtract(values.offsets, pa.scalar(0, pa.int32()))  # a mask needs offsets that are no slice
        return pa.ListArray.from_arrays(offsets, inner, mask=values.is_null())
    if not (is_date := pa.types.is_date32(values.type)) and not pa.types.is_timestamp(values.type):
        return values
    kind = values.type if is_date else pa.timestamp("us", values.type.tz)
    whole, a_day = (pa.int32(), 1) if is_date else (pa.int64(), _MICROSECONDS_A_DAY)
    ticks = values.cast(kind, safe=False).cast(whole)
    days = ticks.fill_null(0).to_numpy().astype(np.int64) // a_day
    if not is_date and zone not in _UTC and days.min(initial=0) < _FIRST_DAY_OF_1900:
        raise InputError(
            f"{name} has timestamps before 1900 that Spark stored by its old calendar and by the clock of "
            f"{zone or 'an unknown zone'}. Their instants cannot be told here, so pass Spark's DataFrame of it."
        )
    return pc.subtract(ticks, pa.array(_days_ahead(days) * a_day, whole)).cast(kind)


def _days_ahead(days: Array) -> Array:
    """Count the leap days by which the Julian calendar is ahead, in years that begin in March."""
    year = (4 * (days - _JULIAN_MARCH_OF_YEAR_0) + 3) // _DAYS_IN_FOUR_YEARS
    return np.where(days < _FIRST_GREGORIAN_DAY, year // 100 - year // 400 - 2, 0)
