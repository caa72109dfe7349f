"""Writing a report or a table where the user asks."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial

from ddimm_spark.errors import InputError
from ddimm_spark.sources.location import Location


def page_at(path: str | os.PathLike[str]) -> Callable[[str], None]:
    """The function that writes it. The name is checked first, since a page may take long to make."""
    target = Location.of(path)
    if not target.name.lower().endswith((".html", ".htm")):
        raise InputError(f"A report is an HTML page, and {target.name} might be something else. End the name in .html.")
    return partial(write, target)


def write(target: Location, content: str | bytes) -> None:
    try:
        target.parent.make_folder()
        target.write(lambda stream: stream.write(content.encode() if isinstance(content, str) else content))
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}. Choose another place.") from None
