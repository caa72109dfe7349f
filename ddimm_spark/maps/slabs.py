"""What travels to the task of a range of locations, and how it becomes matrices of rows by locations."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, breaks
from ddimm_spark.errors import InputError
from ddimm_spark.responses.hashing import mix

_LEAST_FILLED = 1 / 4  # share of a matrix; with less, its locations have too few rows in common


class Occasions(NamedTuple):
    """Rows of the design, such as scans. Subjects and independent units are given by their keys."""

    subjects: Array
    units: Array
    x: Array
    weights: Array
    offset: Array

    @classmethod
    def joined(cls, parts: Sequence[Occasions]) -> Occasions:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def at(self, rows: Array | slice) -> Occasions:
        return Occasions(*(values[rows] for values in self))

    def distinct(self) -> tuple[Occasions, Array]:
        """Give the distinct occasions, and each row's place among them."""
        hashed = mix(mix(self.subjects) ^ self.units.view(np.uint64))
        for column in (*self.x.T, self.weights, self.offset):
            hashed = mix(hashed ^ np.ascontiguousarray(column).view(np.uint64))
        _, firsts, places = np.unique(hashed, return_index=True, return_inverse=True)
        return self.at(firsts), places


class Slab(NamedTuple):
    occasions: Occasions
    locations: Array  # their places in the map
    y: Array  # occasions by locations; not a number where it is missing

    def observed(self) -> Occasions:
        return self.occasions.at(np.flatnonzero(~np.isnan(self.y).all(axis=1)))

    @staticmethod
    def matrices(parts: Sequence[Slab]) -> Iterator[Slab]:
        occasions = Occasions.joined([part.occasions for part in parts])
        yield Slab(occasions, parts[0].locations, np.concatenate([part.y for part in parts]))


class Entries(NamedTuple):
    """A slab from a long table. The last three have a value a response."""

    occasions: Occasions
    rows: Array
    locations: Array
    y: Array

    def observed(self) -> Occasions:
        return self.occasions

    @staticmethod
    def matrices(parts: Sequence[Entries]) -> Iterator[Slab]:
        occasions, places = Occasions.joined([part.occasions for part in parts]).distinct()
        firsts = np.cumsum([0, *(len(part.occasions.units) for part in parts[:-1])])
        rows = np.concatenate([places[first + part.rows] for first, part in zip(firsts, parts, strict=True)])
        locations, y = (np.concatenate([getattr(part, name) for part in parts]) for name in ("locations", "y"))
        order = np.argsort(locations.astype(np.int64) * len(places) + rows, kind="stable")
        return Entries(occasions, rows[order], locations[order], y[order])._in_order_as_matrices()

    def _in_order_as_matrices(self) -> Iterator[Slab]:
        """Make matrices. A subject's second row with the same design at one location joins that at another."""
        starts = np.flatnonzero(breaks([self.locations, self.rows]))
        repeat = np.arange(len(self.y)) - np.repeat(starts[:-1], np.diff(starts))
        most = repeat.max() + 1
        distinct, rows = np.unique(self.rows * most + repeat, return_inverse=True)
        edges = np.flatnonzero(breaks([self.locations]))
        if len(self.y) < _LEAST_FILLED * len(distinct) * (len(edges) - 1):
            middle = edges[len(edges) // 2]
            for half in (slice(middle), slice(middle, None)):
                yield from Entries(self.occasions, *(values[half] for values in self[1:]))._in_order_as_matrices()
            return
        y = np.full((len(distinct), len(edges) - 1), np.nan)
        y[rows, np.repeat(np.arange(y.shape[1]), np.diff(edges))] = self.y
        yield Slab(self.occasions.at(distinct // most), self.locations[edges[:-1]], y)


@dataclass(frozen=True)
class Roster:
    """The independent units that have some response, and the range of each column of the design in each."""

    units: Array  # sorted
    low: Array
    high: Array
    members: Array  # distinct rows of a subject and its unit

    @classmethod
    def of(cls, occasions: Occasions) -> Roster:
        return cls._reduced(occasions.units, occasions.x, occasions.x, np.column_stack(occasions[:2]))

    @classmethod
    def _reduced(cls, units: Array, low: Array, high: Array, members: Array) -> Roster:
        order = np.argsort(units)
        firsts = np.flatnonzero(breaks([units[order]])[:-1])
        members = members[np.lexsort(members.T[::-1])]
        members = members[breaks(list(members.T))[:-1]]
        if (members[1:, 0] == members[:-1, 0]).any():
            raise InputError("Some subject is in two clusters. If ids restart in each, give --subject cluster,id.")
        least = np.minimum.reduceat(low[order], firsts)
        most = np.maximum.reduceat(high[order], firsts)
        return cls(units[order][firsts], least, most, members)

    def __add__(self, other: Roster) -> Roster:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return self._reduced(*map(np.concatenate, pairs))

    @property
    def is_steady(self) -> Array:
        """Marks the columns that change within no unit."""
        return (self.low == self.high).all(axis=0)
