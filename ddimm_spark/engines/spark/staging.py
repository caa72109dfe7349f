"""Data in the driver's memory reach the executors through a file, since Java's heap could not hold them."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from pyspark import cloudpickle

from ddimm_spark.errors import ELSEWHERE, room_for


class Span(NamedTuple):
    """A range of bytes in the file."""

    start: int
    stop: int


Reader = Callable[[Span], bytes]  # it is sent to the executors


def write(items: Iterable[Any], path: Path) -> list[Span]:
    spans = []
    with path.open("wb") as file:
        for item in items:
            start = file.tell()
            pickled = cloudpickle.dumps(item, pickle.HIGHEST_PROTOCOL)
            with room_for(len(pickled), path.parent, ELSEWHERE):
                file.write(pickled)
                file.flush()
            spans.append(Span(start, file.tell()))
    return spans


def read(path: str, span: Span) -> bytes:
    with Path(path).open("rb") as file:
        file.seek(span.start)
        return file.read(span.stop - span.start)


def item_at(reader: Reader, span: Span) -> Any:
    return pickle.loads(reader(span))
