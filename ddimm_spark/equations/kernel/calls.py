"""The compiled products with a design."""

from __future__ import annotations

import ctypes
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.arguments import Arguments, require, run
from ddimm_spark.equations.parts import Part, Parts
from ddimm_spark.equations.split_matrix import SplitMatrix

_FEW_LEVELS = 16  # up to which a profile for each costs less than a run for each row


class CheckedDesign:
    """A design as `design.h` wants it: the distinct profiles along the rows, and the parts that use each."""

    def __init__(self, design: Parts) -> None:
        self.n_rows = design.n_rows
        self.n_subjects = len(design.sizes)
        self.n_columns = design.n_columns
        self.has_time = design.time is not None
        self.common_columns = design.common_columns
        self.most_entries = _most_sparse_entries(design)
        self._held = held = Arguments()
        vectors = {name: held.vector(values, self.n_rows) for name, values in design.by_response.items()}
        vectors |= {name: held.vector(values, self.n_subjects) for name, values in design.by_subject.items()}
        _check_levels(design)
        plain, others = _profiles(design)
        profiles = []
        entries: list[structs.Entry] = []
        for key, parts in (*plain, *others):
            values, codes = (vectors.get(name, structs.Vector()) for name in (key.values, key.codes))
            profiles.append(
                structs.CProfile(values, codes, key.level, key.spline, len(entries), len(entries) + len(parts))
            )
            entries += [self._entry(design, part, vectors) for part in parts]
        described = structs.CDesign(
            n_subjects=self.n_subjects,
            n_columns=self.n_columns,
            starts=held.starts(design.starts),
            time=held.vector(design.time, self.n_rows),
            clock_time=held.vector(design.clock_time, self.n_rows),
            splines=self._splines(design),
            n_profiles=len(profiles),
            n_plain=len(plain),
            profiles=held.structs(structs.CProfile, profiles),
            n_entries=len(entries),
            entries=held.structs(structs.Entry, entries),
        )
        self.address = held.structs(structs.CDesign, [described])

    def _entry(self, design: Parts, part: Part, vectors: Mapping[str, structs.Vector]) -> structs.Entry:
        columns = part.columns.tolist()
        require(
            0 <= min(columns) <= max(columns) <= self.n_columns - design.reach_of(part), "columns within the design"
        )
        return structs.Entry(
            values=vectors[part.values] if part.values and part.values in design.by_subject else structs.Vector(),
            codes=structs.Vector() if part.codes is None else vectors[part.codes],
            codes_by_subject=part.codes in design.by_subject,
            columns=self._held.array(part.columns, np.int32, len(part.columns)),
            weights=self._held.array(part.weights, float, len(part.columns)),
        )

    def _splines(self, design: Parts) -> structs.CSplines:
        if (splines := design.splines) is None:
            require(not any(part.is_curve for part in design.parts), "splines for a curve")
            return structs.CSplines()
        n_intervals = len(splines.edges) - 1
        require(self.has_time and n_intervals > 0, "times and edges for its splines")
        edges = self._held.array(splines.edges, float, n_intervals + 1)
        polynomials = self._held.array(splines.polynomials, float, 16 * n_intervals)
        return structs.CSplines(n_intervals, splines.count, splines.period or 0, edges, polynomials)


class _Along(NamedTuple):
    """What a profile is made of. An empty name stands for none."""

    values: str
    spline: int
    codes: str = ""
    level: int = 0


_Profiles = list[tuple[_Along, list[Part]]]


def _profiles(design: Parts) -> tuple[_Profiles, _Profiles]:
    """The parts by their profiles: first those that are plain numbers, each with a column of its own; then the rest."""
    by_profile: dict[_Along, list[Part]] = {}
    for part in design.parts:
        for key, entry in _along(design, part):
            by_profile.setdefault(key, []).append(entry)
    plain: dict[int, _Along] = {}
    for key, (part, *others) in by_profile.items():
        if not (others or part.codes or part.is_curve or part.values in design.by_subject):
            plain.setdefault(part.columns[0], key)
    keys = set(plain.values())
    numbers = [(key, by_profile[key]) for key in plain.values()]
    rest = [(key, parts) for key, parts in by_profile.items() if key not in keys]
    return numbers, rest


def _along(design: Parts, part: Part) -> Iterator[tuple[_Along, Part]]:
    values = part.values if part.values and part.values in design.by_response else ""
    for spline in range(design.splines.width) if design.splines and part.is_curve else [structs.NO_SPLINE]:
        if part.codes and part.codes in design.by_response and len(part.columns) <= _FEW_LEVELS:
            for level in np.flatnonzero(part.weights).tolist():
                one = part._replace(codes=None, columns=part.columns[[level]], weights=part.weights[[level]])
                yield _Along(values, spline, part.codes, level), one
        else:
            yield _Along(values, spline), part


def _check_levels(design: Parts) -> None:
    variables = {**design.by_response, **design.by_subject}
    for name, n_levels in {(part.codes, len(part.columns)) for part in design.parts if part.codes}:
        codes = variables[name]
        require(codes.dtype.kind == "i" and 0 <= codes.min() <= codes.max() < n_levels, "known levels")


def _most_sparse_entries(design: Parts) -> int:
    """The most entries that the subjects' sums can have outside the common columns, whatever the values are.

    A level that has a profile of its own is summed in every subject. Its zeros can then become NaN, which is an entry.
    """
    n_subjects = len(design.sizes)
    most = 0
    for part in design.parts:
        if part.codes is None:
            continue
        if part.codes in design.by_subject:
            entries = n_subjects
        elif len(part.columns) <= _FEW_LEVELS:
            entries = n_subjects * len(part.columns)
        else:
            entries = min(n_subjects * len(part.columns), design.n_rows)
        most += entries * design.reach_of(part)
    return min(most, n_subjects * design.n_columns)


@lru_cache(maxsize=64)
def _places(common: tuple[int, ...], n_columns: int, width: int) -> tuple[Array, ctypes.Array[ctypes.c_int32]]:
    """Give the dense columns, which are the common and the further ones; and each column's place among them, or -1."""
    dense = np.array([*common, *range(n_columns, width)], dtype=int)
    place_of = np.full(width, -1)
    place_of[dense] = range(len(dense))
    return dense, (ctypes.c_int32 * width)(*place_of)


class SubjectSums:
    """Arrays that the kernel fills with each subject's X'v, and with further columns up to the `width`."""

    def __init__(self, design: CheckedDesign, width: int) -> None:
        self.width = width
        self.places, self._place_of = _places(design.common_columns, design.n_columns, width)
        self.dense = np.zeros((design.n_subjects, len(self.places)))
        self._room = room = structs.BySubject(ctypes.addressof(self._place_of), len(self.places))
        room.dense = self.dense.ctypes.data
        if design.most_entries:
            self.values = np.empty(design.most_entries)
            self.columns = np.empty(design.most_entries, dtype=np.int32)
            self.ends = np.zeros(design.n_subjects + 1, np.int64)
            room.capacity = design.most_entries
            room.values, room.columns, room.ends = (one.ctypes.data for one in (self.values, self.columns, self.ends))
        self.address = ctypes.addressof(room)

    def matrix(self) -> SplitMatrix:
        count = self._room.n_entries
        require(count <= self._room.capacity, "room for every entry of the subjects' sums")
        if not count:
            return SplitMatrix(self.dense, self.places, self.width)
        entries = self.values[:count], self.columns[:count], self.ends
        return SplitMatrix(self.dense, self.places, self.width, csr_array(entries, shape=(len(self.dense), self.width)))


def times(design: CheckedDesign, theta: Array) -> Array:
    held = Arguments()
    eta = np.zeros(design.n_rows)
    run(structs.Products(design.address, theta=held.array(theta, float, design.n_columns), eta=eta.ctypes.data))
    return eta


def gram(design: CheckedDesign, weights: Array) -> Array:
    held = Arguments()
    half = np.zeros((design.n_columns, design.n_columns))
    run(structs.Products(design.address, weights=held.array(weights, float, design.n_rows), half=half.ctypes.data))
    return half + half.T


def traces(design: CheckedDesign, weights: Array, matrix: Array) -> Array:
    held = Arguments()
    shares = np.zeros(design.n_subjects)
    job = structs.Products(
        design.address,
        weights=held.array(weights, float, design.n_rows),
        inverse=held.array(matrix, float, design.n_columns**2),
        shares=shares.ctypes.data,
    )
    run(job)
    return shares


def subject_totals(design: CheckedDesign, values: Array | None) -> SplitMatrix:
    held = Arguments()
    sums = SubjectSums(design, design.n_columns)
    run(structs.Products(design.address, values=held.vector(values, design.n_rows), by_subject=sums.address))
    return sums.matrix()
