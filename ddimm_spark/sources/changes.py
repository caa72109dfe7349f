"""Whether a table is still as it was when it was fitted."""

from __future__ import annotations

import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.sources.sought import tidy
from ddimm_spark.sources.tables import TableSource


def checksums(table: Any, names: Collection[str]) -> dict[str, int]:
    """Of those of these columns that a table in memory has."""
    source = TableSource(table)
    return {name: _checksum(source.convert(name)) for name in source.names if tidy(name) in names or name in names}


def _checksum(column: pa.Array | pa.ChunkedArray, so_far: int = 0) -> int:
    for array in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        kind = array.type
        if hasattr(kind, "value_field"):  # a list
            so_far = _checksum(pc.list_flatten(array), _checksum(pc.list_value_length(array), so_far))
        elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_timestamp(kind):
            so_far = zlib.crc32(np.ascontiguousarray(array.to_numpy(zero_copy_only=False)).view(np.uint8).data, so_far)
        else:
            coded = array if pa.types.is_dictionary(kind) else pc.dictionary_encode(array)
            so_far = _checksum(coded.indices, zlib.crc32(repr(coded.dictionary.to_pylist()).encode(), so_far))
    return so_far
