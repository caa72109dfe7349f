"""Choosing the clock, the blocks and the groups, from the options, the scan and the run that --like names."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.cuts import Blocks, Groups
from ddimm_spark.plan.limits import MOST_BLOCKS, MOST_GROUPS, check_count
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Scan
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import MICROSECONDS_A_DAY, in_order
from ddimm_spark.responses.reader import Reader

Ranges = list[list[float]]


def clock(time: str | None, scan: Scan, reader: Reader, like: Plan | None, zone: str | None) -> Clock | None:
    """The origin and step in which times are counted. An earlier run's are kept, so that rho means the same."""
    if time is None or (times := scan.times) is None:
        return None
    column = reader.columns.get(time, Column(time, "number"))
    dated = column.kind == "date"
    levels = list(column.order) if column.as_rank else []
    as_clock = column.as_clock
    zone = zone if dated else None
    if like is not None and (old := like.clock) is not None:
        if old.dated != dated:
            raise InputError(
                f"{time} holds dates in only one of these data and the run that --like names. Store it alike."
            )
        fits = times.step is not None and times.step % old.step == 0 and (times.first - old.origin) % old.step == 0
        return replace(old, variable=time, on_grid=old.on_grid and fits, levels=levels, zone=zone)
    if times.step is None:
        return Clock(time, dated, origin=0, step=1, on_grid=False, as_clock=as_clock)
    step = times.step or (MICROSECONDS_A_DAY if dated else 1)
    return Clock(time, dated, origin=times.first, step=step, on_grid=True, levels=levels, as_clock=as_clock, zone=zone)


@dataclass(frozen=True)
class Cuts:
    options: Options
    scan: Scan
    reader: Reader
    clock: Clock | None
    like: Plan | None
    is_ordinary: bool

    def groups(self, automatic: int) -> Groups:
        return self._fixed_groups() or self.hashed(automatic)

    @property
    def n_fixed_groups(self) -> int | None:
        return None if (fixed := self._fixed_groups()) is None else len(fixed)

    def _fixed_groups(self) -> Groups | None:
        wanted = self.options.groups
        seen = self.scan.groups or set()
        if isinstance(wanted, int):
            return self.hashed(wanted)
        if wanted != "auto":
            check_count(len(seen), f"--groups {wanted}", MOST_GROUPS)
            return Groups(sorted(seen), self.options.column("groups"), by_file=wanted == "files")
        return None if self.like is None else self.hashed(len(self.like.groups))

    def hashed(self, count: int) -> Groups:
        return Groups(list(range(1, count + 1)), seed=self.options.seed, cluster=self.options.clustered_by)

    def blocks(self, automatic: Callable[[], int]) -> Blocks:
        """Choose the blocks. `automatic` gives the fewest that the method and memory allow, which can cost a pass."""
        options, like, times, clock = self.options, self.like, self.scan.times, self.clock
        if options.model.needs().absorbs or options.model.needs().histories:
            return Blocks()
        if (column := options.column("blocks")) is not None:
            seen = self.scan.blocks or set()
            columns = self.reader.columns
            check_count(len(seen), f"--blocks {column}", MOST_BLOCKS)
            return Blocks(column, in_order(seen, columns[column].order if column in columns else ()))
        count = options.blocks if isinstance(options.blocks, int) else None
        if like is not None and like.blocks.ranges and times is not None and clock is not None:
            step = clock.step if clock.on_grid else 0
            is_uncut = self.is_ordinary and automatic() == 1
            return Blocks(ranges=_continued(like.blocks.ranges, times.values, step, count, clock.variable, is_uncut))
        return self.time_into(count or automatic())

    def time_into(self, count: int) -> Blocks:
        if self.scan.times is None or self.clock is None:
            return Blocks()
        return Blocks(ranges=_equal_ranges(self.scan.times.values, count, self.clock.variable))


def _equal_ranges(times: Array, count: int, variable: str) -> Ranges:
    """Consecutive ranges with equal numbers of the distinct times."""
    if count > len(times):
        raise InputError(f"--blocks {count} is more than the {len(times)} distinct values of {variable}. Use fewer.")
    return [[part[0].item(), part[-1].item()] for part in np.array_split(times, count)]


def _continued(old: Ranges, times: Array, step: float, count: int | None, variable: str, is_uncut: bool) -> Ranges:
    """An earlier run's ranges, and further ones for times beyond them: of about their width, or if `is_uncut` one."""
    first, last = old[0][0], old[-1][1]
    before, within, after = np.split(times, [np.searchsorted(times, first), np.searchsorted(times, last, side="right")])
    if count is not None and not len(within):
        return _equal_ranges(times, count, variable)
    if count not in (None, len(old)):
        raise InputError(
            f"--blocks {count} differs from the {len(old)} blocks of the run that --like names. Leave it out."
        )
    width = (last - first + step) / len(old) or 1

    def further(part: Array) -> Ranges:
        """Cut times beyond the old ranges. A small overshoot gets no range, and joins the end block."""
        blocks = round((part[-1] - part[0] + step) / width) if len(part) else 0
        blocks = min(max(blocks, 0 if len(within) else 1), 1 if is_uncut else MOST_BLOCKS, len(part))
        return _equal_ranges(part, blocks, variable) if blocks else []

    reached = np.unique(Blocks(ranges=old).of_ticks(within))
    early = further(before)
    kept = [list(old[at]) for at in reached]
    late = further(after)
    if len(before) and not early:
        kept[0][0] = before[0].item()
    if len(after) and not late:
        kept[-1][1] = after[-1].item()
    return early + kept + late
