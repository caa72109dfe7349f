"""The package as a zip file, for executors that do not have it."""

from __future__ import annotations

import io
import sys
import zipfile
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable
from zipimport import zipimporter


def zipped() -> bytes:
    """Zip the package. The same code gives the same bytes, whether it lies in a folder or in a zip file."""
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


def forget_zip_importers() -> None:
    """Drop the cached zip importers. Spark's worker has each reread its file before every task, in 0.14 s.

    They are only a cache, and Python makes them again as it needs them.
    """
    for path, importer in list(sys.path_importer_cache.items()):
        if isinstance(importer, zipimporter):
            del sys.path_importer_cache[path]
