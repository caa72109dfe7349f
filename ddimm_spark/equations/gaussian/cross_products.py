"""The Gaussian shortcut: each subject's cross-products of Z = [X, y] stand in for its responses.

Those at lags 0 and 1, the sums, and the two ends of every stretch of time without a gap are all that independence,
exchangeable and AR(1) equations need. They are formed where the data are read, so only they are shuffled, and the
solver never returns to the responses.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import CHUNK_VALUES, Cell
from ddimm_spark.equations.scope import Extent
from ddimm_spark.solver.matrices import regress

# Below these average lengths, forming the cross-products costs more time than it saves.
_SHORTEST_SUBJECT = 48
_RESPONSES_A_COLUMN = 4
_SHORTEST_STRETCH = 6

_ROWS_FOR_PILOT = 2000


def worthwhile(n_responses: int, n_subjects: int, n_stretches: int, n_columns: int) -> bool:
    """Whether the cross-products are much smaller than the data."""
    shortest = max(_SHORTEST_SUBJECT, _RESPONSES_A_COLUMN * (n_columns + 1))
    return n_responses >= max(n_subjects * shortest, n_stretches * _SHORTEST_STRETCH)


class SubjectSums(NamedTuple):
    """Over each subject's responses. Until pieces are joined, a subject may have several entries."""

    subject: Array
    length: Array
    lag0: Array  # Σ zₜzₜ'
    lag1: Array  # Σ zₜzₜ₋₁' within stretches, plus its transpose
    total: Array  # Σ zₜ
    extremes: Array  # the least and the greatest outcome


class Stretches(NamedTuple):
    """Of responses at consecutive times."""

    subject: Array
    begin: Array  # times
    end: Array
    first: Array  # rows of Z
    last: Array


class CrossProducts(NamedTuple):
    sums: SubjectSums
    stretches: Stretches  # empty where order does not matter
    pilot: Array  # y is held as y - X @ pilot, or its square would drown the residuals

    @classmethod
    def of(cls, data: Cell, stretch_starts: Array | None) -> CrossProducts:
        """Subjects are numbered as in the cell. `stretch_starts` includes their starts, where order matters."""
        data = replace(data, columns=tuple(map(np.asarray, data.full_columns)))
        n, width, pilot = data.n_subjects, data.n_columns + 1, _pilot(data)
        lagged = 0 if stretch_starts is None else width
        lag0, lag1, total = np.empty((n, width, width)), np.zeros((n, lagged, lagged)), np.empty((n, width))
        for batch, z in _equal_lengths(data, pilot):
            total[batch], lag0[batch] = z @ np.ones(z.shape[-1]), _with_itself(z)
            if lagged:
                lag1[batch] = z[..., 1:] @ z[..., :-1].mT
        stretches = Stretches(*np.zeros((3, 0), dtype=np.int64), *np.zeros((2, 0, width)))
        if stretch_starts is not None:
            stretches = _stretches(data, stretch_starts, pilot)
            _take_out_gaps(lag1, stretches)
        extremes = [extreme.reduceat(data.outcome, data.starts[:-1]) for extreme in (np.minimum, np.maximum)]
        subject = np.arange(n)
        sums = SubjectSums(subject, data.sizes, lag0, lag1 + lag1.mT, total, np.column_stack(extremes).astype(float))
        return cls(sums, stretches, pilot)

    @classmethod
    def join(cls, parts: Sequence[CrossProducts]) -> CrossProducts:
        """One entry for each subject, and its stretches in order, all about one pilot."""
        pilot = max(parts, key=lambda part: int(part.sums.length.sum())).pilot
        parts = [part._about(pilot) for part in sorted(parts, key=lambda part: part.sums.subject[0])]
        sums, stretches = _concatenated([p.sums for p in parts]), _concatenated([p.stretches for p in parts])
        joined = cls(sums, stretches, pilot).take(
            np.argsort(sums.subject, kind="stable"), np.lexsort((stretches.begin, stretches.subject))
        )
        sums, firsts = joined.sums, np.flatnonzero(np.diff(joined.sums.subject, prepend=-1))
        if len(firsts) == len(sums.subject):
            return joined
        added = {name: np.add.reduceat(getattr(sums, name), firsts) for name in ("length", "lag0", "lag1", "total")}
        return joined._replace(sums=sums._replace(subject=sums.subject[firsts], **added))

    def take(self, sums: Array, stretches: Array) -> CrossProducts:
        return self._replace(
            sums=SubjectSums(*(part[sums] for part in self.sums)),
            stretches=Stretches(*(part[stretches] for part in self.stretches)),
        )

    def renumbered(self, numbers: Array) -> CrossProducts:
        """With subject i now called numbers[i]."""
        return self._replace(
            sums=self.sums._replace(subject=numbers[self.sums.subject]),
            stretches=self.stretches._replace(subject=numbers[self.stretches.subject]),
        )

    def _about(self, pilot: Array) -> CrossProducts:
        """The same with y held as y - X @ pilot, which is Z @ change."""
        change, sums, stretches = np.eye(len(pilot) + 1), self.sums, self.stretches
        change[:-1, -1] = self.pilot - pilot
        lag1 = change.T @ sums.lag1 @ change if sums.lag1.size else sums.lag1
        return CrossProducts(
            sums=sums._replace(lag0=change.T @ sums.lag0 @ change, lag1=lag1, total=sums.total @ change),
            stretches=stretches._replace(first=stretches.first @ change, last=stretches.last @ change),
            pilot=pilot,
        )

    @property
    def n_columns(self) -> int:
        return len(self.pilot)

    @property
    def n_bytes(self) -> int:
        return sum(array.nbytes for array in (*self.sums, *self.stretches))

    def extent(self) -> Extent:
        """The outcome's sum is left at zero: linear equations need no start value from it."""
        sums, none = self.sums, np.zeros(0, dtype=np.int8)
        return Extent(
            subjects=len(sums.subject),
            responses=int(sums.length.sum()),
            longest=int(sums.length.max()),
            least_outcome=float(sums.extremes.min()),
            greatest_outcome=float(sums.extremes.max()),
            outcome_sum=0.0,
            varied=np.full(2, len(sums.subject)),
            lags=none,
            times=none,
            condensed=True,
        )

    def gaps(self) -> tuple[Array, Array]:
        """Whether each stretch follows another of its subject, and if so the lag between them; otherwise zero."""
        stretches = self.stretches
        follows = np.diff(stretches.subject, prepend=-1) == 0
        return follows, np.where(follows, stretches.begin.astype(np.int64) - np.roll(stretches.end, 1), 0)


def _with_itself(z: Array) -> Array:
    """z @ z.mT. With the last row set apart, NumPy does not choose BLAS's routine for that, which is slow here."""
    products = np.empty((*z.shape[:-1], z.shape[1]))
    products[:, :-1] = z[:, :-1] @ z.mT
    products[:, -1, :-1], products[:, -1, -1] = products[:, :-1, -1], np.vecdot(z[:, -1], z[:, -1])
    return products


def _pilot(data: Cell) -> Array:
    sample = np.arange(0, data.n_observations, 1 + data.n_observations // _ROWS_FOR_PILOT)
    z = _some_rows(data, sample, np.zeros(data.n_columns))
    return regress(z.T @ z)


def _some_rows(data: Cell, rows: Array, pilot: Array) -> Array:
    """Of Z. Each is taken for a subject of its own."""
    return data.part(np.arange(len(rows) + 1), rows, rows).residual_rows(pilot).T


def _stretches(data: Cell, starts: Array, pilot: Array) -> Stretches:
    """With each one's subject given by its place in the cell."""
    assert data.time is not None
    first, last = starts[:-1], starts[1:] - 1
    return Stretches(
        subject=np.searchsorted(data.starts, first, side="right") - 1,
        begin=data.time[first],
        end=data.time[last],
        first=_some_rows(data, first, pilot),
        last=_some_rows(data, last, pilot),
    )


def _take_out_gaps(lag1: Array, stretches: Stretches) -> None:
    """Products of neighbouring rows were taken across gaps too. Subtract those, in place."""
    if len(stretches.subject) == len(lag1):
        return
    follows = np.diff(stretches.subject, prepend=-1) == 0
    before = np.where(follows[:, None], np.roll(stretches.last, 1, axis=0), 0)
    for row in range(lag1.shape[1]):
        lag1[:, row] -= np.add.reduceat(stretches.first[:, row] * before.T, np.flatnonzero(~follows), axis=1).T


def _concatenated(tables: Sequence[Any]) -> Any:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def _equal_lengths(data: Cell, pilot: Array) -> Iterator[tuple[Array, Array]]:
    """Subjects of one length, a cacheful at a time: their places, and Z as subjects x columns x responses."""
    width, order = len(pilot) + 1, np.argsort(data.sizes, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(data.sizes[order])) + 1):
        m = int(data.sizes[alike[0]])
        variables = (*data.columns, data.outcome, data.offset, data.weights)
        windows = [None if values is None else sliding_window_view(values, m) for values in variables]
        step = max(CHUNK_VALUES // (m * width), 1)
        for batch in (alike[at : at + step] for at in range(0, len(alike), step)):
            starts = data.starts[batch]
            adjacent = starts[-1] - starts[0] == m * (len(starts) - 1)
            rows = slice(starts[0], starts[-1] + 1, m) if adjacent else starts  # a slice spares a copy
            *columns, offset, weights = (None if window is None else window[rows] for window in windows)
            z = np.array(columns, dtype=float)
            z[-1] -= (pilot @ z[:-1].reshape(width - 1, -1)).reshape(-1, m)
            if offset is not None:
                z[-1] -= offset
            if weights is not None:
                z *= np.sqrt(weights, dtype=float)
            yield batch, z.transpose(1, 0, 2)
