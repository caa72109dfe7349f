"""The compiled products with a design, and the compiled evaluation of GEE."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.arguments import Arguments, require, run
from ddimm_spark.equations.parts import Part, Parts
from ddimm_spark.equations.split_matrix import SplitMatrix

_FEW_LEVELS = 16  # up to which a profile for each costs less than a run for each row
_N_NUISANCE = 3  # alpha, the scale and rho


class CheckedDesign:
    """A design as `design.h` wants it: the distinct profiles along the rows, and the parts that use each."""

    def __init__(self, design: Parts) -> None:
        self.n_rows = design.n_rows
        self.n_subjects = len(design.sizes)
        self.n_columns = design.n_columns
        self.has_time = design.time is not None
        self.common_columns = tuple(design.common_columns.tolist())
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
        reach = design.splines.count if design.splines and part.is_curve else 1
        require(0 <= part.columns.min() <= part.columns.max() <= self.n_columns - reach, "columns within the design")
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
        most += entries * (design.splines.count if design.splines and part.is_curve else 1)
    return min(most, n_subjects * design.n_columns)


@lru_cache(maxsize=64)
def _places(common: tuple[int, ...], n_columns: int, further: tuple[bool, ...]) -> tuple[Array, Array]:
    """The dense columns among those that are kept; and each column's place among the dense ones, or -1."""
    dense = [*common, *(n_columns + at for at, is_kept in enumerate(further) if is_kept)]
    place_of = np.full(n_columns + len(further), -1, dtype=np.int32)
    place_of[dense] = range(len(dense))
    return np.array([*common, *range(n_columns, n_columns + sum(further))], dtype=int), place_of


class _SubjectSums:
    """Arrays that the kernel fills with each subject's X'v, and with the further columns that are marked."""

    def __init__(self, design: CheckedDesign, further: tuple[bool, ...], held: Arguments) -> None:
        self.width = design.n_columns + sum(further)
        self.places, place_of = _places(design.common_columns, design.n_columns, further)
        self.dense = np.zeros((design.n_subjects, len(self.places)))
        self.ends = np.zeros(design.n_subjects + 1, np.int64)
        self.values = np.empty(design.most_entries)
        self.columns = np.empty(design.most_entries, dtype=np.int32)
        arrays = (array.ctypes.data for array in (self.dense, self.values, self.columns, self.ends))
        places = held.array(place_of, np.int32, len(place_of))
        room = structs.BySubject(places, len(self.places), len(self.values), *arrays)
        self.address = held.structs(structs.BySubject, [room])

    def matrix(self) -> SplitMatrix:
        count = self.ends[-1]
        require(count <= len(self.values), "room for every entry of the subjects' sums")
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
    sums = _SubjectSums(design, (), held)
    run(structs.Products(design.address, values=held.vector(values, design.n_rows), by_subject=sums.address))
    return sums.matrix()


class GeePoint(NamedTuple):
    """A model, and where to evaluate it."""

    family: Family
    correlation: str
    unit: float  # of the lags
    theta: Array
    alpha: float
    scale: float
    rho: float


def gee(
    design: CheckedDesign, responses: Mapping[str, Array | None], point: GeePoint, inverse: Array | None = None
) -> Evaluation:
    """Compute `working.evaluate_chunk` for GEE. `responses` has the outcome, offset, weights, counts and the like.

    With an `inverse` C, the evaluation also has each subject's trace(C Aᵢ).
    """
    require(responses["outcome"] is not None and (design.has_time or point.correlation != "ar1"), "outcomes and times")
    held = Arguments()
    p = design.n_columns
    family = point.family
    (total, squares), half = np.zeros((2, p + _N_NUISANCE)), np.zeros((p, p))
    sensitivity, sum_of_squares = np.zeros((len(total), len(total))), np.zeros(1)
    further = family.estimates_alpha, True, point.correlation != "independence"
    scores = _SubjectSums(design, further, held)
    used = np.array((True,) * p + further)
    outputs = {"total": total, "squares": squares, "half": half, "slopes": sensitivity[p:]}
    shares = None if inverse is None else np.zeros(design.n_subjects)
    job = structs.Gee(
        design=design.address,
        **{name: held.vector(values, design.n_rows) for name, values in responses.items() if values is not None},
        theta=held.array(point.theta, float, p),
        inverse=held.array(inverse, float, p * p),
        link=structs.LINKS.index(family.link.name),
        estimates_alpha=family.estimates_alpha,
        correlation=structs.CORRELATIONS.index(point.correlation),
        least_eta=family.link.limits[0],
        most_eta=family.link.limits[1],
        variance=family.polynomial(point.alpha),
        scale=point.scale,
        rho=point.rho,
        log_rho=math.log(abs(point.rho)) if point.rho else -math.inf,
        unit=point.unit,
        **{name: array.ctypes.data for name, array in outputs.items()},
        sum_of_squares=sum_of_squares.ctypes.data,
        shares=None if shares is None else shares.ctypes.data,
        scores=scores.address,
    )
    run(job)
    sensitivity[:p, :p] = half + half.T
    return Evaluation(
        total=total[used],
        squares=squares[used],
        sensitivity=sensitivity[used][:, used],
        scores=scores.matrix(),
        shares=shares,
        squared_residuals=float(sum_of_squares[0]),
    )
