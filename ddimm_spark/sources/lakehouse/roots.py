"""Where the table that a path lies in may begin."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

from ddimm_spark.errors import InputError
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.patterns import WILDCARD

T = TypeVar("T")


def is_within_a_table(path: str) -> bool:
    """Say whether a path may lie in a table: it is a partition, the `data` of an Iceberg table, or a pattern."""
    name = path.rpartition("/")[2]
    return "/" in path and ("=" in name or name == "data" or WILDCARD.search(path) is not None)


def folders_above(place: Location) -> Iterator[Location]:
    """Give the folders above a place, the nearest first."""
    while is_within_a_table(place.path):
        place = place.parent
        yield place


def unless_denied(look: Callable[[], T]) -> T | None:
    """Look into a folder, and take it not to be a table if credentials are limited to the path that was named."""
    try:
        return look()
    except (InputError, OSError):
        return None
