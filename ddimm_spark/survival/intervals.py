"""The intervals: number k starts at k times their width, and a spell has those that start within it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.errors import InputError
from ddimm_spark.options import periods
from ddimm_spark.options.spells import Spells
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.finding import Located
from ddimm_spark.responses.frame import Frame, label, n_rows, repeat, select

_DECIMALS = 9  # of a time in widths, beyond which digits are rounding: 0.3 / 0.1 is 3
_MOST_INTERVALS = 100_000  # of one subject
_FEWEST_SAMPLED = 1000  # rows, from which the plan judges how its columns are conditioned


@dataclass(frozen=True)
class Intervals:
    """The intervals of a time to an event. As an `Unfolding`, it gives a frame a row for each.

    Durations count in the unit that --interval names.
    """

    spells: Spells
    width: float
    unit: str = ""  # none where times are plain numbers

    @classmethod
    def of(cls, spells: Spells, interval: float | str, as_clock: bool = False) -> Intervals:
        """Read --interval. Times that are written as 01:30 count in seconds, as they do everywhere."""
        if not isinstance(interval, str):
            return cls(spells, interval)
        if as_clock:
            return cls(spells, periods.seconds_in(interval), "second")
        return cls(spells, *periods.in_its_unit(interval))

    @property
    def variables(self) -> list[str]:
        return self.spells.columns

    def ends(self, frame: Frame) -> tuple[Array, Array]:
        """Give each spell's start and stop, in widths."""
        stored_width = self.width * periods.SECONDS.get(self.unit, 1)
        *starts, stop = (np.round(np.asarray(frame[name], float) / stored_width, _DECIMALS) for name in self.variables)
        return starts[0] if starts else np.zeros(len(stop)), stop

    def start_of(self, numbers: Array) -> Array:
        return np.round(numbers * float(self.width), _DECIMALS - int(np.floor(np.log10(self.width))))

    def before(self, times: Array) -> Array:
        """Count the intervals that start before each time."""
        return np.ceil(np.round(times / self.width, _DECIMALS)).astype(int)

    def __call__(self, frame: Frame) -> Frame:
        """Unfold spells. One with no interval keeps a row with no time, and its cell says if it is at fault."""
        first, counts = self._counted(frame)
        sizes = np.maximum(counts, 1)
        numbers = ranges(first, sizes)
        times = self.start_of(np.arange(numbers.max(initial=0) + 1)).take(numbers)
        times[(np.cumsum(sizes) - 1)[counts == 0]] = np.nan
        return {name: times if name == self.spells.stop else repeat(values, sizes) for name, values in frame.items()}

    def _counted(self, frame: Frame) -> tuple[Array, Array]:
        """Give each spell's first interval, and how many it has."""
        start, stop = self.ends(frame)
        if (stop > _MOST_INTERVALS).any():
            raise InputError(
                f"{self.spells.stop} reaches {np.nanmax(stop) * self.width:g}, which is over {_MOST_INTERVALS:,} "
                "intervals. Give a wider --interval, or declare that value with --missing."
            )
        has_some = (start >= 0) & (start < stop)
        first, end = (np.ceil(np.where(has_some, one, 0)).astype(np.int64) for one in (start, stop))
        return first, end - first

    def reading(self, data: Located) -> Located:
        """Give the reader that unfolds the rows, and a sample that is about as long as it was."""
        for name in self.variables:
            self._check(data.reader.columns.get(name, Column(name, "number")))
        a_row = int(np.ceil(np.maximum(self._counted(data.sample)[1], 1).mean()))
        reader = replace(data.reader, unfolding=self, width=data.reader.width * a_row)
        step = min(a_row, 1 + n_rows(data.sample) // _FEWEST_SAMPLED)
        return data._replace(reader=reader, sample=self(select(data.sample, slice(None, None, step))))

    def _check(self, column: Column) -> None:
        name = column.name
        if column.kind != "number" or column.as_rank:
            raise InputError(f"Surv needs the time since entry in {name}, as a number or a duration. Compute that.")
        if (column.is_duration or column.as_clock) and not self.unit:
            raise InputError(f"{name} holds durations, so --interval {label(self.width)} needs a unit, as in 30d.")
        if self.unit and not (column.is_duration or column.as_clock):
            raise InputError(f"{name} holds plain numbers. Give --interval in the same unit, as a plain number.")
