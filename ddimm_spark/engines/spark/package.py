"""The package as a zip file, for executors that do not have it."""

from __future__ import annotations

import io
import zipfile
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable


def zipped() -> bytes:
    """The same code gives the same bytes, whether it is installed in a folder or is itself in a zip file."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, file in _files(resources.files("ddimm_spark"), "ddimm_spark"):
            archive.writestr(zipfile.ZipInfo(name), file.read_bytes(), zipfile.ZIP_DEFLATED)
    return content.getvalue()


def _files(folder: Traversable, prefix: str) -> Iterator[tuple[str, Traversable]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_file():
            yield f"{prefix}/{entry.name}", entry
        elif entry.name != "__pycache__":
            yield from _files(entry, f"{prefix}/{entry.name}")
