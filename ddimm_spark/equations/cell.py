"""The data of one cell: one group of subjects in one block of responses."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, ranges
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.kernel.gee import CheckedCell

# Methods in NumPy take a cell a chunk at a time. It should stay in cache; but threads pass the interpreter lock at
# every call, so it must be long.
_CHUNK_RESPONSES = 64_000
_MOST_CHUNK_VALUES = 5_000_000  # if its design were written out
_OF_RESPONSES = ("outcome", "offset", "weights", "counts", "spread", "sampling")


@dataclass(frozen=True, eq=False)
class Cell:
    """Responses sorted by subject and then by time. Subject i holds `starts[i]:starts[i + 1]`.

    A method of your own needs `y`, `X`, `sum_by_subject` and perhaps `time`, `subject`, `sizes`, `offset` and
    `weights`. `time` counts steps from the earliest, so the years 2010, 2012 and 2014 are 0, 1 and 2; fractional times
    stay as they are. The other members serve the built-in methods, and may change.
    """

    design: DesignMatrix
    outcome: Array  # in its narrowest exact type
    offset: Array | None = None
    weights: Array | None = None
    further_variables: Mapping[str, Array] = field(default_factory=dict)  # of a model's further formulas
    encode_further: Callable[[str, Mapping[str, Array], int], Array] | None = None  # such a formula's columns, as rows
    # For GEE, a row may count as any number of responses: as the mean of those with its row of the design, or as one
    # of the stand-ins for a Gaussian series.
    counts: Array | None = None
    spread: Array | None = None  # their variance about that mean; only under independence
    sampling: Array | None = None  # a survey's weights, which multiply all that a response adds to the equations

    @property
    def starts(self) -> Array:
        return self.design.starts

    @property
    def time(self) -> Array | None:
        return self.design.time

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
        return self.design.written_out().T

    @property
    def sizes(self) -> Array:
        """Each subject's number of rows."""
        return self.design.sizes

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
        return self.design.n_columns

    @property
    def responses(self) -> dict[str, Array | None]:
        return {name: getattr(self, name) for name in _OF_RESPONSES}

    @cached_property
    def for_kernel(self) -> CheckedCell:
        return CheckedCell(self.design.for_kernel, self.responses)

    @property
    def n_bytes(self) -> int:
        arrays = (self.time, *self.responses.values(), *self.further_variables.values())
        return self.design.n_bytes + sum(array.nbytes for array in arrays if array is not None)

    @cached_property
    def responses_of_subjects(self) -> Array:
        return self.sizes if self.counts is None else np.add.reduceat(self.counts, self.starts[:-1], dtype=np.int64)

    @property
    def n_responses(self) -> int:
        """The number of responses that the rows stand for. `n_observations` counts the rows."""
        return self.n_observations if self.counts is None else int(self.responses_of_subjects.sum())

    @property
    def each_count(self) -> Array:
        return np.ones(self.n_observations) if self.counts is None else self.counts.astype(float)

    @property
    def mass(self) -> Array:
        """How many times each row counts in the equations."""
        return self.each_count if self.sampling is None else self.each_count * self.sampling

    @property
    def root_weights(self) -> Array:
        return np.ones(self.n_observations) if self.weights is None else np.sqrt(self.weights, dtype=float)

    def differs_from(self, value: int) -> Array:
        """Marks the rows with some outcome other than this."""
        return self.outcome != value if self.spread is None else (self.outcome != value) | (self.spread > 0)

    @cached_property
    def subjects_varied(self) -> Array:
        """Mark, in a row for each subject, whether it has an outcome other than 0, and one other than 1."""
        return np.column_stack([np.logical_or.reduceat(self.differs_from(value), self.starts[:-1]) for value in (0, 1)])

    def __getstate__(self) -> dict[str, Any]:
        """Leave what is cached out of a pickle: the chunks are views, and `for_kernel` has addresses."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def predictor(self, beta: Array) -> Array:
        eta = self.design.times(beta)
        return eta if self.offset is None else eta + self.offset

    def residual_rows(self, beta: Array) -> Array:
        """The design's rows with y − Xβ below them, all times the root of the weights."""
        rows = self.design.written_out(more=1)
        np.subtract(self.outcome, self.predictor(beta), out=rows[-1])
        if self.weights is not None:
            rows *= np.sqrt(self.weights, dtype=float)
        return rows

    def subject_totals(self, rows: Array) -> Array:
        """Each subject's sum of each row, with a row a subject."""
        return np.add.reduceat(rows, self.starts[:-1], axis=1).T

    @cached_property
    def lags(self) -> Array:
        """Time since the subject's previous response; zero at a subject's first."""
        assert self.time is not None
        lags = np.zeros(self.n_observations, dtype=self.time.dtype)
        np.subtract(self.time[1:], self.time[:-1], out=lags[1:])
        lags[self.starts[:-1]] = 0
        return lags

    @property
    def chunks(self) -> list[Cell]:
        """Views of consecutive whole subjects."""
        return [self] if self.n_observations <= self._chunk_responses else self._several_chunks

    @property
    def _chunk_responses(self) -> int:
        return min(_CHUNK_RESPONSES, _MOST_CHUNK_VALUES // (self.n_columns + 1))

    @cached_property
    def _several_chunks(self) -> list[Cell]:
        return self.chunks_of(self._chunk_responses)

    def chunks_of(self, responses: int) -> list[Cell]:
        firsts = np.searchsorted(self.starts, np.arange(0, self.n_observations, responses))
        return [self.between(*ends) for ends in pairwise(np.unique(np.append(firsts, self.n_subjects)))]

    def between(self, first: int, end: int) -> Cell:
        """A view of the subjects from the first up to the end."""
        if end - first == self.n_subjects:
            return self
        starts = self.starts[first : end + 1]
        return self.subset(starts - starts[0], slice(starts[0], starts[-1]), slice(first, end))

    def first_row(self) -> Cell:
        """Copy one response. Equations that are bound to it say what their parameters are, and need no more data."""
        first = np.zeros(1, dtype=int)
        return self.subset(np.arange(2), first, first)

    def of_subjects(self, chosen: Array) -> Cell:
        """The chosen subjects only, given by their places in rising order."""
        if len(chosen) == self.n_subjects:
            return self
        sizes = self.sizes[chosen]
        starts = np.append(0, np.cumsum(sizes))
        return self.subset(starts, ranges(self.starts[chosen], sizes), chosen)

    def subset(self, starts: Array, rows: Array | slice, subjects: Array | slice) -> Cell:
        """Make a cell of some `subjects`, whose responses are at `rows`."""
        responses: dict[str, Any] = {name: None if v is None else v[rows] for name, v in self.responses.items()}
        further = {name: values[rows] for name, values in self.further_variables.items()}
        return replace(self, design=self.design.subset(starts, rows, subjects), further_variables=further, **responses)


class Grid:
    """A cell's responses as a subjects-by-times table, with zeros where there is none.

    Without times, a subject's responses fill its row from the left.
    """

    def __init__(self, cell: Cell, times: Array | None) -> None:
        subject = cell.subject
        if times is None:
            width = int(cell.sizes.max())
            column = np.arange(cell.n_observations) - cell.starts[subject]
        else:
            assert cell.time is not None
            width = len(times)
            column = np.searchsorted(times, cell.time)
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
