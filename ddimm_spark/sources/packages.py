"""Reading through the packages of this one's extras."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from ddimm_spark.errors import ELSEWHERE, InputError, room_for
from ddimm_spark.sources import compression
from ddimm_spark.sources.files import unreadable
from ddimm_spark.sources.location import Location


def needed(module: str, what: str, extra: str) -> Any:
    """Import a package that reading something needs."""
    return installed(module, f"Reading {what}", extra)


def installed(module: str, task: str, extra: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        raise InputError(
            f"{task} needs another package: pip install {package}, or this package's {extra!r} extra."
        ) from None


@contextmanager
def any_failure(file: Location) -> Iterator[None]:
    """Turn whatever another package raises into an error about the file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise unreadable(file, error) from None


@contextmanager
def reading_with(package: str, file: Location) -> Iterator[tuple[Any, str]]:
    """A package of the `formats` extra, and an uncompressed file on this machine for it to read."""
    module = needed(package, file.name, "formats")
    name = compression.plain_name(file.name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, name)
        if name != file.name:
            with (
                compression.opened(file) as stream,
                room_for(file.info.size, folder, ELSEWHERE),
                path.open("wb") as copy,
            ):
                shutil.copyfileobj(stream, copy)
        elif file.is_local:
            path = Path(file.path)
        else:
            with room_for(file.info.size, folder, ELSEWHERE):
                path.write_bytes(file.read())
        with any_failure(file):
            yield module, str(path)
