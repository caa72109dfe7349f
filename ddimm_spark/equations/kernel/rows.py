"""What cutting the data into cells does with every row. Each function is compiled in `rows.h`, and defined here."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.arguments import Arguments, require, run
from ddimm_spark.equations.kernel.loading import library

_DROPPED_BITS = 47  # of a lag's 52. Whole numbers up to 64 stay as they are, and others fall by at most 3%.


def copy_ranges(
    sources: Sequence[Array], starts: Array, lengths: Array, targets: Sequence[Array], places: Array
) -> None:
    """target[place : place + length] = source[start : start + length], for each range and each pair of arrays."""
    lengths = lengths.astype(np.int64, copy=False)
    held = Arguments()
    checked = None
    for source, target in zip(sources, targets, strict=True):
        if not library() or source.dtype != target.dtype:
            target[ranges(places, lengths)] = source[ranges(starts, lengths)]
            continue
        require(target.ndim == 1 and target.flags.carray and not target.dtype.hasobject, "a plain array to write to")
        checked = checked or (
            held.ranges(starts, lengths, min(map(len, sources))),
            held.ranges(places, lengths, min(map(len, targets))),
            held.array(lengths, np.int64, len(lengths)),
        )
        addresses = held.array(source, target.dtype, len(source)), target.ctypes.data
        run(structs.Copy(*addresses, target.itemsize, len(lengths), *checked))


def count_lags(time: Array, starts: Array, counts: Array | None) -> dict[float, int]:
    """How many responses follow the one before by each lag, rounded down to six binary digits."""
    if library():
        held = Arguments()
        histogram = np.zeros(1 << (63 - _DROPPED_BITS))
        job = structs.Lags(
            time=held.vector(time, starts[-1]),
            counts=held.vector(counts, starts[-1]),
            n_subjects=len(starts) - 1,
            dropped_bits=_DROPPED_BITS,
            n_bins=len(histogram),
            starts=held.starts(starts),
            histogram=histogram.ctypes.data,
        )
        run(job)
    else:
        follows = np.ones(len(time)) if counts is None else counts.astype(float)
        follows[starts[:-1]] = 0
        lags = np.abs(np.diff(time.astype(float), prepend=0))
        histogram = np.bincount(lags.view(np.int64) >> _DROPPED_BITS, follows).astype(float)
    bins = np.flatnonzero(histogram > 0)
    return dict(zip((bins << _DROPPED_BITS).view(float).tolist(), histogram[bins].astype(int).tolist(), strict=True))


def triangles(variables: Sequence[Array], shifts: Array, starts: Array, lengths: Array) -> Array:
    """For each range of rows, an upper triangle R with R'R = Z'Z and no negative entry on its diagonal.

    Z has ones, and then each variable `shift` rows further on, less its value in the range's first row.
    """
    factors = np.zeros((len(starts), len(variables) + 1, len(variables) + 1))
    if library():
        held = Arguments()
        n_rows = len(variables[0])
        require(shifts.min() >= 0, "shifts that go forward")
        job = structs.Triangles(
            n_variables=len(variables),
            n_ranges=len(starts),
            variables=held.structs(structs.Vector, [held.vector(values, n_rows) for values in variables]),
            shifts=held.array(shifts, np.int64, len(variables)),
            starts=held.ranges(starts, lengths, n_rows - shifts.max()),
            lengths=held.array(lengths, np.int64, len(lengths)),
            triangles=factors.ctypes.data,
        )
        run(job)
        return factors
    for triangle, start, length in zip(factors, starts, lengths, strict=True):
        z = [v[start + k : start + k + length].astype(float) - v[start] for v, k in zip(variables, shifts, strict=True)]
        r = np.asarray(np.linalg.qr(np.column_stack([np.ones(length), *z]), mode="r"))
        triangle[: len(r)] = r * np.where(r.diagonal() < 0, -1, 1)[:, None]
    return factors
