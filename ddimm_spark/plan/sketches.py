"""Bounded summaries of a column that do not depend on the order or the splitting of its rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ddimm_spark.arrays import Array, union
from ddimm_spark.responses.frame import Frame, Labels, concatenate
from ddimm_spark.responses.hashing import hashes, mix

_MOST_DISTINCT = 1 << 15
_MARGIN = 1.1  # on the share of the hashes that should hold that many
_FIRST_FEW = 64  # times, which show cheaply that most real ones are not whole
SAMPLE_ROWS = 200_000


def _distinct(values: Array) -> Array:
    """Give the distinct values in order. Whole numbers in a short range are ticked off, and not sorted."""
    if values.dtype.kind != "i" or not len(values):
        return union([values])
    low = values.min()
    span = int(values.max()) - int(low)
    if span >= len(values):
        return union([values])
    seen = np.zeros(span + 1, dtype=bool)
    for part in np.split(values, [2 * len(seen)]):  # a grid's first subjects usually show all of it
        if not seen.all():
            seen[np.subtract(part, low, dtype=np.int64)] = True
    return np.flatnonzero(seen) + int(low)


def _bits(values: Array) -> Array:
    return values if values.dtype == np.uint64 else mix(np.add(values, 0.0, dtype=float).view(np.uint64))


@dataclass(frozen=True)
class Distinct:
    """The distinct values, sorted; past 32,768 of them, those with the smallest hashes."""

    values: Array
    is_whole: bool = False  # whether all are kept, however many

    @classmethod
    def of(cls, distinct: Array) -> Distinct:
        if len(distinct) > _MOST_DISTINCT:
            bits = _bits(distinct)
            distinct = distinct[bits <= np.partition(bits, _MOST_DISTINCT - 1)[_MOST_DISTINCT - 1]]
        return cls(distinct)

    @classmethod
    def of_many(cls, values: Array) -> Distinct:
        """Sketch values that are mostly distinct, with no full sort: a low share of the hashes holds the sample."""
        if len(values) > 4 * _MOST_DISTINCT:
            limit = np.uint64(2**64 * _MARGIN * _MOST_DISTINCT / len(values))
            in_cache = np.split(values, range(_MOST_DISTINCT, len(values), _MOST_DISTINCT))
            low = _distinct(np.concatenate([some[_bits(some) < limit] for some in in_cache]))
            if len(low) >= _MOST_DISTINCT:
                return cls.of(low)
        return cls.of(_distinct(values))

    def __add__(self, other: Distinct) -> Distinct:
        both = union([self.values, other.values])
        return Distinct(both, is_whole=True) if self.is_whole else Distinct.of(both)

    @property
    def count(self) -> int:
        """The number of distinct values: exact for few, and otherwise from how densely the smallest hashes lie."""
        if self.is_whole or len(self.values) < _MOST_DISTINCT:
            return len(self.values)
        return round((len(self.values) - 1) * 2.0**64 / float(_bits(self.values).max()))


def distinct_subjects(subjects: Labels, exactly: bool = False) -> Distinct:
    hashed = np.sort(hashes(subjects.used().values))
    return Distinct(hashed, is_whole=True) if exactly else Distinct.of(hashed)


@dataclass(frozen=True)
class Times:
    distinct: Distinct
    first: float
    last: float
    step: int | None  # the greatest common step; None unless all are whole numbers

    @classmethod
    def of(cls, time: Array) -> Times:
        if time.dtype.kind == "f" and ((time[:_FIRST_FEW] % 1).any() or (time % 1).any() or abs(time).max() > 2**53):
            return cls(Distinct.of_many(time.astype(float, copy=False)), float(time.min()), float(time.max()), None)
        values = _distinct(time).astype(np.int64)
        return cls(Distinct.of(values), int(values[0]), int(values[-1]), int(np.gcd.reduce(np.diff(values), initial=0)))

    def __add__(self, other: Times) -> Times:
        step = None
        if self.step is not None and other.step is not None:
            step = math.gcd(self.step, other.step, int(self.first - other.first))
        return Times(self.distinct + other.distinct, min(self.first, other.first), max(self.last, other.last), step)

    @property
    def values(self) -> Array:
        """All the distinct times, or a fair sample of them with both ends."""
        return _distinct(np.append(self.distinct.values, [self.first, self.last]))


@dataclass(frozen=True)
class Sample:
    """The rows with the smallest hashes, and those that hold each variable's extremes, in hash order."""

    keys: Array
    frame: Frame

    @classmethod
    def of(cls, frame: Frame, subjects: Labels) -> Sample:
        keys = hashes(subjects.values).take(subjects.codes)
        for values in frame.values():
            if isinstance(values, Labels):
                keys = mix(keys ^ hashes(values.values).take(values.codes))
            else:
                keys = mix(keys ^ _bits(values.view(np.int64) if values.dtype.kind == "M" else values))
        return cls(keys, frame)._trimmed()

    def _trimmed(self) -> Sample:
        rows = np.arange(len(self.keys))
        if len(rows) > SAMPLE_ROWS:
            keep = self.keys <= np.partition(self.keys, SAMPLE_ROWS)[SAMPLE_ROWS]
            for values in (values for values in self.frame.values() if not isinstance(values, Labels)):
                for extreme in (values.min(), values.max()):
                    tied = np.flatnonzero(values == extreme)
                    keep[tied[np.argmin(self.keys[tied])]] = True
            rows = rows[keep]
        rows = rows[np.argsort(self.keys[rows])]
        return Sample(self.keys[rows], {name: values[rows] for name, values in self.frame.items()})

    def __add__(self, other: Sample) -> Sample:
        frame = {name: concatenate([values, other.frame[name]]) for name, values in self.frame.items()}
        return Sample(np.concatenate([self.keys, other.keys]), frame)._trimmed()
