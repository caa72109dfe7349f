"""The Gaussian shortcut: cross-products of Z = [X, y] stand in for the data.

A span is a stretch of one subject's responses in one block, and a run is a part of it with no gap
in time. Each span's cross-products at lags 0 and 1 and its sums, with each run's two ends, are all
that independence, exchangeable and AR(1) equations need. They are formed where the data are read,
so only they are shuffled, and the solver never returns to the responses.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ddimm_spark.equations.cell import CHUNK_VALUES, Array, Cell
from ddimm_spark.equations.least_squares import regress
from ddimm_spark.equations.scope import Extent


def worthwhile(n_responses: int, n_spans: int, n_runs: int, n_columns: int) -> bool:
    """Whether the cross-products are much smaller than the data."""
    return n_responses >= max(n_spans * max(48, 4 * (n_columns + 1)), 6 * n_runs)


class Spans(NamedTuple):
    subject: Array
    length: Array
    lag0: Array
    lag1: Array  # within runs, plus its transpose
    total: Array
    extremes: Array  # the least and the greatest outcome


class Ends(NamedTuple):
    """Of each run."""

    subject: Array
    begin: Array  # times
    end: Array
    first: Array  # rows of Z
    last: Array


class Runs(NamedTuple):
    spans: Spans
    ends: Ends  # empty where order does not matter
    pilot: Array  # y is held as y - X @ pilot, or its square would drown the residuals

    @classmethod
    def of(cls, data: Cell, subject: Array, run_starts: Array | None) -> Runs:
        """Condense data in which each "subject" of the cell is a span. `run_starts` includes the spans' starts."""
        k = len(data._columns) + 1
        rows = data._select(data.starts, slice(None, None, 1 + data.n_observations // 2000))._linear(np.zeros(k - 1))
        pilot, n, lagged = regress(rows @ rows.T), data.n_subjects, k * (run_starts is not None)
        lag0, lag1, total = np.empty((n, k, k)), np.zeros((n, lagged, lagged)), np.empty((n, k))
        for batch, z in _equal_lengths(data, pilot):
            total[batch], lag0[batch] = z @ np.ones(z.shape[-1]), z @ z.mT
            if lagged:
                lag1[batch] = z[..., 1:] @ z[..., :-1].mT
        ends = Ends(*np.zeros((3, 0), dtype=np.int64), *np.zeros((2, 0, k)))
        if run_starts is not None and data.time is not None:
            edges = run_starts[:-1], run_starts[1:] - 1
            span = np.searchsorted(data.starts, edges[0], side="right") - 1
            first, last = (data._select(data.starts, at)._linear(pilot).T for at in edges)
            ends = Ends(subject[span], data.time[edges[0]], data.time[edges[1]], first, last)
            if len(span) > n:  # take out the products across gaps
                before = np.roll(last, 1, axis=0) * (np.diff(span, prepend=-1) == 0)[:, None]
                heads = np.searchsorted(span, np.arange(n))
                for row in range(k):
                    lag1[:, row] -= np.add.reduceat(first[:, row] * before.T, heads, axis=1).T
        extremes = np.column_stack([f.reduceat(data._y, data.starts[:-1]) for f in (np.minimum, np.maximum)])
        return cls(Spans(subject, data.sizes, lag0, lag1 + lag1.mT, total, extremes.astype(float)), ends, pilot)

    def take(self, spans: Array, runs: Array) -> Runs:
        return Runs(Spans(*(part[spans] for part in self.spans)), Ends(*(part[runs] for part in self.ends)), self.pilot)

    def renumbered(self, numbers: Array) -> Runs:
        """With subject i now called numbers[i]."""
        spans, ends = self.spans, self.ends
        return Runs(
            spans._replace(subject=numbers[spans.subject]), ends._replace(subject=numbers[ends.subject]), self.pilot
        )

    @classmethod
    def join(cls, parts: Sequence[Runs]) -> Runs:
        """One span for each subject, and its runs in order, all about one pilot."""
        pilot = max(parts, key=lambda part: int(part.spans.length.sum())).pilot
        parts = [part._about(pilot) for part in sorted(parts, key=lambda part: part.spans.subject[0])]
        spans, ends = (_concatenated([part[field] for part in parts]) for field in (0, 1))
        joined = cls(spans, ends, pilot).take(
            np.argsort(spans.subject, kind="stable"), np.lexsort((ends.begin, ends.subject))
        )
        heads = np.flatnonzero(np.diff(joined.spans.subject, prepend=-1))
        if len(heads) == len(spans.subject):
            return joined
        sums = (np.add.reduceat(part, heads) for part in joined.spans[1:-1])
        return joined._replace(spans=Spans(joined.spans.subject[heads], *sums, spans.extremes))  # type: ignore[call-arg]

    def _about(self, pilot: Array) -> Runs:
        change, spans, ends = np.eye(len(pilot) + 1), self.spans, self.ends
        change[:-1, -1] = self.pilot - pilot
        lag0, lag1 = (
            change.T @ products @ change if products.size else products for products in (spans.lag0, spans.lag1)
        )
        spans = spans._replace(lag0=lag0, lag1=lag1, total=spans.total @ change)
        return Runs(spans, ends._replace(first=ends.first @ change, last=ends.last @ change), pilot)

    @property
    def _n_bytes(self) -> int:
        return sum(array.nbytes for array in (*self.spans, *self.ends))

    def extent(self) -> Extent:
        """The outcome's sum is left at zero: linear equations need no start value from it."""
        spans, none = self.spans, np.zeros(0, dtype=np.int8)
        return Extent(
            subjects=len(spans.subject),
            responses=int(spans.length.sum()),
            longest=int(spans.length.max()),
            least_outcome=float(spans.extremes.min()),
            greatest_outcome=float(spans.extremes.max()),
            outcome_sum=0.0,
            varied=np.full(2, len(spans.subject)),
            lags=none,
            times=none,
            condensed=True,
        )

    def follows(self) -> tuple[Array, Array]:
        """Whether each run follows another of its subject, and if so the lag between them; otherwise zero."""
        follows = np.diff(self.ends.subject, prepend=-1) == 0
        return follows, (self.ends.begin.astype(np.int64) - np.roll(self.ends.end, 1)) * follows


def _concatenated(tables: Sequence[Any]) -> Any:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def _equal_lengths(data: Cell, pilot: Array) -> Iterator[tuple[Array, Array]]:
    """Spans of one length, a cacheful at a time, as an array of spans x columns of Z x responses."""
    k, order = len(pilot) + 1, np.argsort(data.sizes, kind="stable")
    for alike in np.split(order, np.flatnonzero(np.diff(data.sizes[order])) + 1):
        m = int(data.sizes[alike[0]])
        windows = [
            v if v is None else sliding_window_view(v, m) for v in (*data._columns, data._y, data.offset, data.weights)
        ]
        step = max(CHUNK_VALUES // (m * k), 1)
        for batch in (alike[at : at + step] for at in range(0, len(alike), step)):
            at = data.starts[batch]
            rows = slice(at[0], at[-1] + 1, m) if at[-1] - at[0] == m * (len(at) - 1) else at  # a slice spares a copy
            *columns, offset, weights = (v if v is None else v[rows] for v in windows)
            z = np.array(columns, dtype=float)
            z[-1] -= (pilot @ z[:-1].reshape(k - 1, -1)).reshape(-1, m)
            if offset is not None:
                z[-1] -= offset
            if weights is not None:
                z *= np.sqrt(weights, dtype=float)
            yield batch, z.transpose(1, 0, 2)
