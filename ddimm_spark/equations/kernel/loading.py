"""Finding and loading the compiled kernel, which may lie in a folder or in a zip file."""

from __future__ import annotations

import ctypes
import os
from functools import cache
from importlib import resources

from ddimm_spark.equations.kernel.build import library_name

KERNELS = COMPILED, NUMPY = "compiled", "numpy"  # work counts as done on the last of these that had any part in it


def library() -> ctypes.CDLL | None:
    """Give the compiled kernel, or None if this platform has none. DDIMM_KERNEL may name another, or `numpy`."""
    return _load(os.environ.get("DDIMM_KERNEL", ""))


def kernel_here() -> str:
    return COMPILED if library() else NUMPY


@cache
def _load(choice: str) -> ctypes.CDLL | None:
    if choice == NUMPY:
        return None
    if choice:
        return ctypes.CDLL(choice)
    folder = resources.files("ddimm_spark.equations.kernel")
    try:
        with resources.as_file(folder / library_name(folder)) as path:  # a copy, if it is in a zip file
            return ctypes.CDLL(str(path))
    except OSError:
        return None
