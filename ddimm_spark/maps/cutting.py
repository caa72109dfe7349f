"""What the two kinds of input have in common: ranges of locations, and the slabs of a matrix."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Bag, Engine
from ddimm_spark.maps.slabs import Entries, Occasions, Slab
from ddimm_spark.plan.sizing import BYTES_A_VALUE

Lost = dict[str, int]  # responses, by the reason for dropping them
Keyed = tuple[int, Slab | Entries | Lost]  # by range of locations


class CutMap(NamedTuple):
    pieces: Bag[Keyed]
    locations: list[Any]  # their labels
    width: int  # of a range


def width_of_ranges(n_locations: int, n_rows: float, engine: Engine) -> int:
    """Count the locations of a range, so that its outcomes are a cell and every worker gets as many ranges."""
    rounds = math.ceil(n_locations * n_rows * BYTES_A_VALUE / engine.cell_bytes / engine.workers)
    return math.ceil(n_locations / (max(rounds, 1) * engine.workers))


def slabs(occasions: Occasions, y: Array, first: int, width: int, name: str) -> Iterator[Keyed]:
    """Cut y into slabs. Its columns are the locations from `first` on, which begins a range."""
    for start in range(0, y.shape[1], width):
        part = y[:, start : start + width].copy()
        yield (first + start) // width, Slab(occasions, first + start + np.arange(part.shape[1]), part)
    if absent := int(np.count_nonzero(np.isnan(y))):
        yield 0, {f"{name} is missing": absent}
