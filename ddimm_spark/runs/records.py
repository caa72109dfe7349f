"""Nested records of arrays as arrays with dotted names, and back."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import Deletions

_OF_SPARSE = ("data", "indices", "indptr", "shape")


def flattened(name: str, value: Any) -> dict[str, Array]:
    if value is None:
        return {}
    if isinstance(value, np.ndarray):
        return {name: value.astype(float)}
    if isinstance(value, csr_array):
        return {f"{name}.{part}": np.asarray(getattr(value, part), dtype=float) for part in _OF_SPARSE}
    parts = value._asdict() if hasattr(value, "_asdict") else vars(value)
    return {path: array for part, item in parts.items() for path, array in flattened(f"{name}.{part}", item).items()}


def record(kind: Any, prefix: str, arrays: Mapping[str, Array], **nested: Any) -> Any:
    """The opposite of `flattened`, one level at a time. None where there is no such record."""
    paths = {name.removeprefix(f"{prefix}."): name for name in arrays if name.startswith(f"{prefix}.")}
    if not paths:
        return None
    return kind(**{part: arrays[name] for part, name in paths.items() if "." not in part}, **nested)


def sparse(name: str, arrays: Mapping[str, Array]) -> csr_array:
    data, *places = (arrays[f"{name}.{part}"] for part in _OF_SPARSE)
    indices, indptr, shape = (array.astype(int) for array in places)
    return csr_array((data.copy(), indices, indptr), shape=tuple(shape))


def deletions(prefix: str, arrays: Mapping[str, Array]) -> Deletions:
    left, right = (sparse(f"{prefix}.{side}", arrays) for side in ("left", "right"))
    return Deletions(arrays[f"{prefix}.subjects"].astype(int), left, right)
