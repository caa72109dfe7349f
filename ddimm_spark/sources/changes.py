"""Whether a table is still as it was when it was fitted."""

from __future__ import annotations

import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.sources.sought import tidy
from ddimm_spark.sources.tables import TableSource

_WORDS_A_ROW = 1021  # a prime, so that the columns do not line up with a panel's visits


def checksums(table: Any, names: Collection[str]) -> dict[str, int]:
    """Give a checksum for each of these columns that a table in memory has."""
    source = TableSource(table)
    return {name: _checksum(source.column(name)) for name in source.names if tidy(name) in names or name in names}


def _checksum(column: pa.Array | pa.ChunkedArray, so_far: int = 0) -> int:
    for array in column.chunks if isinstance(column, pa.ChunkedArray) else [column]:
        kind = array.type
        if hasattr(kind, "value_field"):  # a list
            so_far = _checksum(pc.list_flatten(array), _checksum(pc.list_value_length(array), so_far))
        elif pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_timestamp(kind):
            so_far = _of_numbers(array.to_numpy(zero_copy_only=False), so_far)
        else:
            coded = array if pa.types.is_dictionary(kind) else pc.dictionary_encode(array)
            so_far = _checksum(coded.indices, zlib.crc32(repr(coded.dictionary.to_pylist()).encode(), so_far))
    return so_far


def _of_numbers(values: Array, so_far: int) -> int:
    """Lay the bits out in a table, and take the CRC of its sums both ways. That of every value is too slow."""
    words = values.view(f"u{values.itemsize}")
    n_whole = len(words) - len(words) % _WORDS_A_ROW
    table = words[:n_whole].reshape(-1, _WORDS_A_ROW)
    for part in (table.sum(axis=0, dtype=np.uint64), table.sum(axis=1, dtype=np.uint64), words[n_whole:]):
        so_far = zlib.crc32(part.tobytes(), so_far)
    return so_far
