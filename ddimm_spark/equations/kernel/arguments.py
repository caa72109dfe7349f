"""Handing arrays to C, which trusts what it is given. So every shape and index is checked on this side."""

from __future__ import annotations

import ctypes
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.loading import library

_TYPES = {np.dtype(name): at for at, name in enumerate(structs.TYPES)}


def require(condition: Any, what: str) -> None:
    if not condition:
        raise ValueError(f"The kernel needs {what}.")


class Arguments:
    """The arrays and structs of one call, kept alive while C has their addresses."""

    def __init__(self) -> None:
        self._held: list[Any] = []

    def array(self, values: Array | None, dtype: Any, length: int) -> int | None:
        """Give an array's address. One that is contiguous and of this type is not copied, so C may write to it."""
        if values is None:
            return None
        require(values.size == length, "arrays of the lengths that it is told")
        self._held.append(held := np.ascontiguousarray(values if values.flags.aligned else values.copy(), dtype))
        return held.ctypes.data

    def vector(self, values: Array | None, length: int) -> structs.Vector:
        if values is None:
            return structs.Vector()
        values = values.view(np.int8) if values.dtype == bool else values
        dtype = values.dtype if values.dtype in _TYPES else np.dtype(float)
        return structs.Vector(self.array(values, dtype, length), _TYPES[dtype])

    def starts(self, starts: Array) -> int | None:
        require(len(starts) and starts[0] == 0 and (starts[1:] > starts[:-1]).all(), "subjects that start in order")
        return self.array(starts, np.int64, len(starts))

    def ranges(self, starts: Array, lengths: Array, n_rows: int) -> int | None:
        """Check that some ranges of rows lie within an array, and give the address of their starts."""
        starts = starts.astype(np.int64, copy=False)
        within = not len(starts) or (min(starts.min(), lengths.min()) >= 0 and (starts + lengths).max() <= n_rows)
        require(within, "ranges within the array")
        return self.array(starts, np.int64, len(lengths))

    def structs(self, kind: Any, items: list[Any]) -> int:
        self._held.append(held := (kind * len(items))(*items))
        return ctypes.addressof(held)


def run(job: ctypes.Structure) -> None:
    """Have the kernel do a job. ctypes releases the interpreter lock meanwhile."""
    kernel = library()
    assert kernel is not None
    if kernel.ddimm_run(structs.TASKS.index(type(job)), ctypes.byref(job)):
        raise MemoryError
