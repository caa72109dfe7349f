"""The time zone and the calendar in which an ORC file was written, which Arrow does not tell.

A file ends with its footer, a postscript and the postscript's length. All footers are Protocol Buffers.
"""

from __future__ import annotations

import zlib
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

_STRIPES, _CALENDAR = 3, 11  # fields of the file's footer
_WRITER_ZONE = 3  # of a stripe's
_PROLEPTIC = 2  # the calendar that is Gregorian at all dates
_LARGEST_CHUNK = 1 << 23  # bytes, as its length has 23 bits
_FIXED_BYTES = {1: 8, 5: 4}  # by the kind of field


def writer_zone(orc: Any, stream: pa.NativeFile, stripe: int) -> str:
    """Give the time zone in which a stripe was written. `orc` is Arrow's ORCFile of the stream."""
    with _parsing():
        about = _fields(_footer(orc, stream)[_STRIPES][stripe])
        offset, of_index, of_data, of_footer = (sum(about[at]) for at in (1, 2, 3, 4))
        own = _fields(_section(orc, stream, offset + of_index + of_data, of_footer))
        return (own[_WRITER_ZONE] or [b"UTC"])[0].decode()


def has_old_calendar(orc: Any, stream: pa.NativeFile) -> bool:
    """Whether the file's dates are in the old calendar, as Java's writer has them unless the file says otherwise."""
    with _parsing():
        return orc.writer == "ORC_JAVA" and _footer(orc, stream)[_CALENDAR] != [_PROLEPTIC]


@contextmanager
def _parsing() -> Iterator[None]:
    try:
        yield
    except (IndexError, TypeError, AttributeError, ValueError, OverflowError, zlib.error) as error:
        raise pa.ArrowInvalid("its footer is damaged") from error


def _footer(orc: Any, stream: pa.NativeFile) -> dict[int, list[Any]]:
    start = stream.size() - 1 - orc.file_postscript_length - orc.file_footer_length
    return _fields(_section(orc, stream, start, orc.file_footer_length))


def _section(orc: Any, stream: pa.NativeFile, start: int, length: int) -> bytes:
    if not 0 <= start <= start + length <= stream.size():
        raise IndexError(start)
    return _decompressed(stream.read_at(length, start), orc.compression)


def _decompressed(content: bytes, compression: str) -> bytes:
    """Decompress a section. A chunk begins with three bytes: twice its length, plus one if it is not compressed."""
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
        return pa.decompress(chunk, min(_number(chunk, 0)[0], _LARGEST_CHUNK), "snappy", asbytes=True)
    if compression == "ZSTD":
        return pa.CompressedInputStream(pa.BufferReader(chunk), "zstd").read()
    raise pa.ArrowNotImplementedError(f"the zone of its timestamps is compressed with {compression}")


def _fields(message: bytes) -> dict[int, list[Any]]:
    """The values of each field, by its number: whole numbers, or bytes."""
    values: dict[int, list[Any]] = defaultdict(list)
    at = 0
    while at < len(message):
        key, at = _number(message, at)
        field, kind = divmod(key, 8)
        size, at = (_FIXED_BYTES[kind], at) if kind in _FIXED_BYTES else _number(message, at)
        values[field].append(size if kind == 0 else message[at : at + size])
        at += 0 if kind == 0 else size
    return values


def _number(message: bytes, at: int) -> tuple[int, int]:
    """Read a varint, and give the place after it. Each byte holds seven bits, and says whether more follow."""
    value = shift = 0
    while message[at] & 0x80:
        value, shift, at = value | (message[at] & 0x7F) << shift, shift + 7, at + 1
    return value | message[at] << shift, at + 1
