"""The data of one cell: one group of subjects in one block of responses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.equations.designs.base import Design, WrittenOut
from ddimm_spark.equations.designs.columns import Column, in_full, is_once_each, stacked
from ddimm_spark.equations.designs.two_level import TwoLevel

# A chunk should stay in cache. But threads pass the interpreter lock at every NumPy call, so it must be long.
CHUNK_VALUES = 320_000  # numbers in its design matrix
_WIDEST_CHUNK = 5  # columns; a wider design leaves the cache rather than have its chunks too short
_MOST_CHUNK_VALUES = 5_000_000
_WORTH_A_PRODUCT = 2000  # multiplications for one subject, from which a matrix product each beats a sweep over all


@dataclass(frozen=True, eq=False)
class Cell:
    """Responses sorted by subject and then by time. Subject i holds `starts[i]:starts[i + 1]`.

    A method of your own needs `y`, `X`, `sum_by_subject` and perhaps `time`, `subject`, `sizes`, `offset` and
    `weights`. Times are in steps of the time column. The other members serve the built-in methods, and may change.
    """

    starts: Array
    outcome: Array  # this and the design's columns keep their narrowest exact type
    columns: tuple[Column, ...]  # each has a value for each response, or else for each subject
    time: Array | None = None
    offset: Array | None = None
    weights: Array | None = None
    further_variables: Mapping[str, Array] = field(default_factory=dict)  # of a model's further formulas
    encode_further: Callable[[str, Mapping[str, Array], int], Array] | None = None  # such a formula's columns, as rows
    # For GEE under independence, one entry may stand for several responses with the same row of the design.
    # Its outcome is then their mean, and its weight their sum.
    counts: Array | None = None
    spread: Array | None = None  # their variance about that mean
    sampling: Array | None = None  # a survey's weights, which multiply all that a response adds to the equations

    @property
    def n_subjects(self) -> int:
        return len(self.starts) - 1

    @property
    def n_observations(self) -> int:
        return len(self.outcome)

    @property
    def y(self) -> Array:
        return np.asarray(self.outcome, dtype=float)

    @cached_property
    def X(self) -> Array:  # noqa: N802
        """The design matrix, a row a response."""
        return self.design_rows().T

    @cached_property
    def sizes(self) -> Array:
        """Each subject's number of responses."""
        return np.diff(self.starts)

    @property
    def subject(self) -> Array:
        """Each response's subject, counted from zero."""
        return np.repeat(np.arange(self.n_subjects), self.sizes)

    def sum_by_subject(self, values: Array) -> Array:
        """Add up values that have a row a response into a row a subject."""
        return np.add.reduceat(np.asarray(values, dtype=float), self.starts[:-1], axis=0)

    # For the built-in methods. Their arrays have a column a response, which keeps each variable contiguous.

    @property
    def n_columns(self) -> int:
        return len(self.columns)

    @property
    def n_bytes(self) -> int:
        optional = (self.time, self.offset, self.weights, self.counts, self.spread, self.sampling)
        arrays = (self.outcome, *self.columns, *optional, *self.further_variables.values())
        return sum(array.nbytes for array in arrays if array is not None)

    @cached_property
    def responses_of_subjects(self) -> Array:
        return self.sizes if self.counts is None else np.add.reduceat(self.counts, self.starts[:-1], dtype=np.int64)

    @property
    def n_responses(self) -> int:
        """`n_observations` counts the entries, and this the responses that they stand for."""
        return self.n_observations if self.counts is None else int(self.responses_of_subjects.sum())

    @property
    def each_count(self) -> Array:
        return np.ones(self.n_observations) if self.counts is None else self.counts.astype(float)

    @property
    def has_response(self) -> Array:
        return np.ones(self.n_observations, dtype=bool) if self.counts is None else self.counts > 0

    @property
    def squares_within(self) -> Array | None:
        """Each entry's weighted sum of squares about its mean."""
        if self.spread is None or self.weights is None:
            return None
        return np.multiply(self.spread, self.weights, dtype=float)

    def differs_from(self, value: float) -> Array:
        """Marks the entries with some outcome other than this."""
        differs = self.outcome != value
        return differs if self.spread is None else (differs | (self.spread > 0)) & self.has_response

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached: the chunks are views, which a pickle would copy."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    @property
    def is_subject_level(self) -> Array:
        """Marks the columns that are held once a subject."""
        return np.array([is_once_each(column, self.starts) for column in self.columns])

    @property
    def full_columns(self) -> list[Column]:
        return [in_full(column, self.starts) for column in self.columns]

    def design(self) -> Design:
        if self.is_subject_level.any():
            return TwoLevel(self.columns, self.starts)
        return WrittenOut(self.design_rows(), self.starts)

    @cached_property
    def gram(self) -> Array:
        """X'X, with each entry counted once. A linear model needs it at every step."""
        return self.design().gram(np.ones(self.n_observations))

    def with_predictor(self, eta: Array) -> Cell:
        """The same responses with an intercept alone, and `eta` added to their offset.

        With that intercept at zero, any method's residuals for this cell are those for the whole design.
        """
        return Cell(
            starts=self.starts,
            outcome=self.outcome,
            columns=(np.ones(self.n_observations, dtype=np.int8),),
            offset=eta if self.offset is None else eta + self.offset,
            weights=self.weights,
            counts=self.counts,
            spread=self.spread,
        )

    def design_rows(self, spare: int = 0) -> Array:
        """A fresh transposed design matrix, with `spare` unfilled rows below it."""
        return stacked(self.full_columns, self.n_observations, spare)

    def linear_predictor(self, beta: Array, rows: Array) -> Array:
        eta = beta @ rows[: len(beta)]
        return eta if self.offset is None else eta + self.offset

    def predictor(self, beta: Array) -> Array:
        """The linear predictor of a whole cell, made a chunk at a time."""
        eta = np.concatenate([chunk.design().times(beta) for chunk in self.chunks])
        return eta if self.offset is None else eta + self.offset

    def residual_rows(self, beta: Array) -> Array:
        """The design's rows with y − Xβ below them, all times the root of the weights."""
        rows = self.design_rows(spare=1)
        np.subtract(self.outcome, self.linear_predictor(beta, rows), out=rows[-1])
        if self.weights is not None:
            rows *= np.sqrt(self.weights, dtype=float)
        return rows

    def subject_totals(self, rows: Array) -> Array:
        """Each subject's sum of each row, with a row a subject."""
        return np.add.reduceat(rows, self.starts[:-1], axis=1).T

    def products_by_subject(self, left: Array, right: Array) -> Array:
        """Each subject's left @ right.T."""
        if len(left) * right.size > _WORTH_A_PRODUCT * self.n_subjects:
            return np.array([left[:, a:b] @ right[:, a:b].T for a, b in pairwise(self.starts)])
        return np.stack([self.subject_totals(row * right) for row in left], axis=1)

    @cached_property
    def lags(self) -> Array:
        """Time since the subject's previous response; zero at a subject's first."""
        assert self.time is not None
        lags = np.zeros(self.n_observations, dtype=self.time.dtype)
        np.subtract(self.time[1:], self.time[:-1], out=lags[1:])
        lags[self.starts[:-1]] = 0
        return lags

    @cached_property
    def gapless(self) -> bool:
        """Whether every lag is exactly one step."""
        return int(np.count_nonzero(self.lags == 1)) == self.n_observations - self.n_subjects

    @cached_property
    def chunks(self) -> list[Cell]:
        """Views of consecutive whole subjects, each small enough to stay in cache."""
        width = len(self.columns) + 1
        return self.chunks_of(min(CHUNK_VALUES // min(width, _WIDEST_CHUNK), _MOST_CHUNK_VALUES // width))

    def chunks_of(self, responses: int) -> list[Cell]:
        firsts = np.searchsorted(self.starts, np.arange(0, self.n_observations, responses))
        return [
            self.part(self.starts[a : b + 1] - self.starts[a], slice(self.starts[a], self.starts[b]), slice(a, b))
            for a, b in pairwise(np.unique(np.append(firsts, self.n_subjects)))
        ]

    def of_subjects(self, chosen: Array) -> Cell:
        """The chosen subjects only, given by their places in rising order."""
        if len(chosen) == self.n_subjects:
            return self
        sizes = self.sizes[chosen]
        starts = np.append(0, np.cumsum(sizes))
        return self.part(starts, ranges(self.starts[chosen], sizes), chosen)

    def every(self, stride: int) -> Cell:
        """A sample of whole subjects."""
        return self.of_subjects(np.arange(0, self.n_subjects, stride))

    def part(self, starts: Array, rows: Array | slice, subjects: Array | slice) -> Cell:
        """`rows` are the responses of these `subjects`."""

        def pick(values: Array | None) -> Array | None:
            return None if values is None else values[rows]

        return replace(
            self,
            starts=starts,
            outcome=self.outcome[rows],
            columns=tuple(column[subjects if is_once_each(column, self.starts) else rows] for column in self.columns),
            time=pick(self.time),
            offset=pick(self.offset),
            weights=pick(self.weights),
            counts=pick(self.counts),
            spread=pick(self.spread),
            sampling=pick(self.sampling),
            further_variables={name: values[rows] for name, values in self.further_variables.items()},
        )


class Grid:
    """A cell's responses as a subjects-by-times table, with zeros where there is none.

    Without times, a subject's responses fill its row from the left.
    """

    def __init__(self, cell: Cell, times: Array | None) -> None:
        subject = cell.subject
        if times is None:
            width, column = int(cell.sizes.max()), np.arange(cell.n_observations) - cell.starts[subject]
        else:
            assert cell.time is not None
            width, column = len(times), np.searchsorted(times, cell.time)
        self.shape = (cell.n_subjects, width)
        self.full = cell.n_observations == cell.n_subjects * width
        self.slots = subject * width + column

    def pad(self, values: Array) -> Array:
        if not self.full:
            padded = np.zeros((*values.shape[:-1], self.shape[0] * self.shape[1]))
            padded[..., self.slots] = values
            values = padded
        return values.reshape(*values.shape[:-1], *self.shape)

    def unpad(self, table: Array) -> Array:
        flat = table.reshape(*table.shape[:-2], -1)
        return flat if self.full else flat[..., self.slots]

    @cached_property
    def present(self) -> Array:
        return self.pad(np.ones(len(self.slots)))

    @cached_property
    def patterns(self) -> tuple[Array, Array]:
        """The distinct rows of `present`, and which one each subject has. At most 62 times."""
        keys = self.present.astype(np.int64) @ (1 << np.arange(self.shape[1]))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        return self.present[first], which

    def factors(self, covariance: Array) -> Array:
        """The Cholesky factor for each pattern, with the identity in place of absent times."""
        seen = self.patterns[0]
        padded = covariance * seen[:, :, None] * seen[:, None, :] + np.eye(self.shape[1]) * (1 - seen)[:, None, :]
        return np.linalg.cholesky(padded)
