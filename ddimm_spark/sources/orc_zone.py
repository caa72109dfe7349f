"""The time zone in which an ORC stripe was written, which Arrow reads and does not tell.

A file ends with its footer, a postscript and the postscript's length. All footers are Protocol Buffers.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from typing import Any

import pyarrow as pa

_STRIPES, _WRITER_ZONE = 3, 3  # the fields of the file's footer and of a stripe's
_FIXED_BYTES = {1: 8, 5: 4}  # by the kind of field


def writer_zone(orc: Any, stream: pa.NativeFile, stripe: int) -> str:
    """`orc` is Arrow's ORCFile of the stream."""
    start = stream.size() - 1 - orc.file_postscript_length - orc.file_footer_length
    footer = _fields(_decompressed(stream.read_at(orc.file_footer_length, start), orc.compression))
    offset, of_index, of_data, of_footer = (sum(_fields(footer[_STRIPES][stripe])[at]) for at in (1, 2, 3, 4))
    own = _fields(_decompressed(stream.read_at(of_footer, offset + of_index + of_data), orc.compression))
    return (own[_WRITER_ZONE] or [b"UTC"])[0].decode()


def _decompressed(content: bytes, compression: str) -> bytes:
    """Each chunk begins with three bytes: twice its length, plus one if it was left as it is."""
    if compression == "UNCOMPRESSED":
        return content
    chunks = []
    while content:
        length, is_plain = divmod(int.from_bytes(content[:3], "little"), 2)
        chunk, content = content[3 : 3 + length], content[3 + length :]
        chunks.append(chunk if is_plain else _of_chunk(chunk, compression))
    return b"".join(chunks)


def _of_chunk(chunk: bytes, compression: str) -> bytes:
    if compression == "ZLIB":
        return zlib.decompress(chunk, -zlib.MAX_WBITS)
    if compression == "SNAPPY":
        return pa.decompress(chunk, _number(chunk, 0)[0], "snappy", asbytes=True)
    if compression == "ZSTD":
        return pa.CompressedInputStream(pa.BufferReader(chunk), "zstd").read()
    raise pa.ArrowNotImplementedError(f"the zone of its timestamps is compressed with {compression}")


def _fields(message: bytes) -> dict[int, list[Any]]:
    """The values of each field, by its number: whole numbers, or bytes."""
    found: dict[int, list[Any]] = defaultdict(list)
    at = 0
    while at < len(message):
        key, at = _number(message, at)
        field, kind = divmod(key, 8)
        size, at = (_FIXED_BYTES[kind], at) if kind in _FIXED_BYTES else _number(message, at)
        found[field].append(size if kind == 0 else message[at : at + size])
        at += 0 if kind == 0 else size
    return found


def _number(message: bytes, at: int) -> tuple[int, int]:
    """With the place after it. Each byte holds seven bits, the lowest first, and says whether more follow."""
    value = shift = 0
    while message[at] & 0x80:
        value, shift, at = value | (message[at] & 0x7F) << shift, shift + 7, at + 1
    return value | message[at] << shift, at + 1
