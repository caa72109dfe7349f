"""Opening a file that may be compressed."""

from __future__ import annotations

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import IO

import pyarrow as pa

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.files import reading
from ddimm_spark.sources.location import Location

SUFFIXES = (".gz", ".bz2", ".zst", ".lz4", ".xz", ".zip")

_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}
_ZIP, _XZ = b"PK\x03\x04", b"\xfd7zXZ\x00"


def plain_name(name: str) -> str:
    """Take the suffix of its compression off a file's name."""
    return name.rpartition(".")[0] if name.lower().endswith(SUFFIXES) else name


def is_compressed(start: bytes) -> bool:
    return start.startswith((*_COMPRESSION, _ZIP, _XZ))


@contextmanager
def opened(file: Location | bytes) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed according to how they begin."""
    if isinstance(file, bytes):
        yield io.BytesIO(file)
        return
    with reading(file), file.system.open_input_file(file.path) as raw:
        start = raw.read(6)
        raw.seek(0)
        codec = next((name for mark, name in _COMPRESSION.items() if start.startswith(mark)), None)
        damage: tuple[type[Exception], ...] = (zipfile.BadZipFile, zlib.error, EOFError)
        try:
            if start.startswith(_ZIP):
                archive = zipfile.ZipFile(raw)
                members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
                if len(members) != 1:
                    raise InputError(f"{file} holds {len(members)} files. Unpack it, and name the file or the folder.")
                yield _member(archive, members[0], file)
            elif start == _XZ:
                lzma = import_module("lzma")  # which some builds of Python lack
                damage += (lzma.LZMAError,)
                yield lzma.open(raw)
            else:
                yield pa.CompressedInputStream(raw, codec) if codec else raw
        except damage as error:
            raise OSError(first_line(error)) from None


def _member(archive: zipfile.ZipFile, name: str, file: Location) -> IO[bytes]:
    try:
        return archive.open(name)
    except RuntimeError:
        raise InputError(f"{file} has a password, or a kind of compression that is not read. Unpack it.") from None
