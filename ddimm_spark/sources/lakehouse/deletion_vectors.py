"""Delta's deletion vectors, as its protocol describes them.

deltalake's own reader of them refuses tables with features that only concern writers, and needs its own credentials.
"""

from __future__ import annotations

import base64
import string
import uuid
import zlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.packages import needed

_MAGIC = (1681511377).to_bytes(4, "little")
_LETTERS_OF_A_UUID = 20
_Z85_TO_BASE85 = str.maketrans(
    f"{string.digits}{string.ascii_lowercase}{string.ascii_uppercase}.-:+=^!/*?&<>()[]{{}}@%$#",
    f"{string.digits}{string.ascii_uppercase}{string.ascii_lowercase}!#$%&()*+-;<=>?@^_`{{|}}~",
)


def deleted_rows(vector: Mapping[str, Any], locate: Callable[[str], Location]) -> Array:
    """Give the rows that a vector deletes, from its entry in the log. `locate` takes a table's path or a URI."""
    kind, text, size = vector["storageType"], vector["pathOrInlineDv"], vector["sizeInBytes"]
    if kind == "i":
        content = _decoded(text)[:size]
    else:
        content = _stored(locate(text if kind == "p" else _path(text)), vector["offset"] or 0, size)
    if not content.startswith(_MAGIC):
        raise ValueError("a deletion vector is in an unknown format")
    bitmap = needed("pyroaring", "deletion vectors", "lakehouse").BitMap64.deserialize(content[len(_MAGIC) :])
    return np.asarray(bitmap.to_array(), dtype=np.int64)


def _decoded(text: str) -> bytes:
    return base64.b85decode(text.translate(_Z85_TO_BASE85))


def _path(text: str) -> str:
    """Decode a vector's path, from a folder's name, which may be empty, and then the file's UUID."""
    folder = text[:-_LETTERS_OF_A_UUID]
    name = uuid.UUID(bytes=_decoded(text[-_LETTERS_OF_A_UUID:]))
    return f"{folder}/deletion_vector_{name}.bin".lstrip("/")


def _stored(file: Location, offset: int, size: int) -> bytes:
    """Read a vector from its file, where it stands between four bytes of its size and four of its checksum."""
    with file.system.open_input_file(file.path) as stream:
        content = stream.read_at(size + 4, offset + 4)
    if zlib.crc32(content[:size]) != int.from_bytes(content[size:], "big"):
        raise ValueError(f"{file.name} is damaged")
    return content[:size]
