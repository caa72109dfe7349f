"""Nested records of arrays as arrays with dotted names, and back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import OWN, Deletions
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.shares import Shares

_OF_SPARSE = ("data", "indices", "indptr", "shape")


def flattened(name: str, value: Any) -> dict[str, Array]:
    if value is None:
        return {}
    if isinstance(value, (np.ndarray, int, float)):
        return {name: np.asarray(value, dtype=float)}
    if isinstance(value, csr_array):
        return {f"{name}.{part}": np.asarray(getattr(value, part), dtype=float) for part in _OF_SPARSE}
    parts = value._fields if isinstance(value, tuple) else [field.name for field in fields(value)]  # type: ignore[attr-defined]
    return {path: array for part in parts for path, array in flattened(f"{name}.{part}", getattr(value, part)).items()}


def as_table(arrays: Mapping[str, Array]) -> pa.Table:
    flat = [array.ravel() for array in arrays.values()]
    values = pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, flat)]), np.concatenate(flat))
    return pa.table({"name": list(arrays), "shape": [list(array.shape) for array in arrays.values()], "values": values})


def from_table(table: pa.Table) -> dict[str, Array]:
    rows = zip(table["name"], table["shape"], table["values"], strict=True)
    return {name.as_py(): values.values.to_numpy().reshape(shape.as_py()) for name, shape, values in rows}


def record(kind: Any, prefix: str, arrays: Mapping[str, Array], **nested: Any) -> Any:
    """Undo `flattened`, one level at a time. Give None where there is no such record."""
    paths = {name.removeprefix(f"{prefix}."): name for name in arrays if name.startswith(f"{prefix}.")}
    if not paths:
        return None
    return kind(**{part: arrays[name] for part, name in paths.items() if "." not in part} | nested)


def sparse(name: str, arrays: Mapping[str, Array]) -> csr_array:
    data, *places = (arrays[f"{name}.{part}"] for part in _OF_SPARSE)
    indices, indptr, shape = (array.astype(int) for array in places)
    return csr_array((data.copy(), indices, indptr), shape=tuple(shape))


def _split_matrix(name: str, arrays: Mapping[str, Array]) -> SplitMatrix:
    """Read back a split matrix. Format 3 has it all as a sparse one."""
    if f"{name}.dense" not in arrays:
        return SplitMatrix.of_sparse(sparse(name, arrays))
    rest = sparse(f"{name}.sparse", arrays) if f"{name}.sparse.data" in arrays else None
    return SplitMatrix(
        arrays[f"{name}.dense"], arrays[f"{name}.places"].astype(int), int(arrays[f"{name}.width"]), rest
    )


def deletions(prefix: str, arrays: Mapping[str, Array]) -> Deletions:
    """Read back some deletions. Before format 4 their rows were all of one kind."""
    left, right = (_split_matrix(f"{prefix}.{side}", arrays) for side in ("left", "right"))
    subjects = arrays[f"{prefix}.subjects"].astype(int)
    return Deletions(subjects, left, right, arrays.get(f"{prefix}.kinds", np.full(len(subjects), OWN)).astype(np.int8))


def inference(prefix: str, arrays: Mapping[str, Array]) -> Any:
    """Give an `Inference`, or None."""
    shares = None
    if f"{prefix}.shares.whole" in arrays:
        shares = record(
            Shares,
            f"{prefix}.shares",
            arrays,
            deletions=deletions(f"{prefix}.shares.deletions", arrays),
            starts=arrays[f"{prefix}.shares.starts"].astype(int),
            n_others=int(arrays[f"{prefix}.shares.n_others"]),
        )
    stated_df = arrays.get(f"{prefix}.stated_df")
    return record(Inference, prefix, arrays, shares=shares, stated_df=None if stated_df is None else float(stated_df))
