"""What equations must know of all the data that they are summed over: one cell, or all the cells of a block."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.kernel.rows import count_lags


@dataclass(frozen=True)
class Extent:
    """The shape of some responses. Those of different subjects add up."""

    subjects: int
    responses: int
    longest: int  # the most responses of one subject
    least_outcome: float
    greatest_outcome: float
    outcome_sum: float
    varied: Array  # how many subjects have an outcome other than 0, and other than 1
    lags: dict[float, int]  # how many neighbours are so far apart, where the model depends on order
    whole_times: bool
    times: Array  # the distinct ones, where the model has parameters for each
    categories: Array | None = None  # the responses in each, where the outcome is ordinal

    @classmethod
    def of(cls, cell: Cell, with_lags: bool, with_times: bool, with_events: bool, n_categories: int = 0) -> Extent:
        """Measure a cell. Lags, times and events cost a look at the data, so only models that use them ask."""
        time = cell.time
        varied = np.count_nonzero(cell.subjects_varied, axis=0) if with_events else np.full(2, cell.n_subjects)
        least, greatest, total = _of_outcome(cell)
        return cls(
            subjects=cell.n_subjects,
            responses=cell.n_responses,
            longest=int(cell.responses_of_subjects.max()),
            least_outcome=least,
            greatest_outcome=greatest,
            outcome_sum=total,
            varied=varied,
            lags=count_lags(time, cell.starts, cell.counts) if with_lags and time is not None else {},
            whole_times=time is None or time.dtype.kind == "i",
            times=np.unique(time) if with_times and time is not None else np.zeros(0, dtype=np.int8),
            categories=np.bincount(cell.outcome, minlength=n_categories) if n_categories else None,
        )

    def __add__(self, other: Extent) -> Extent:
        return Extent(
            subjects=self.subjects + other.subjects,
            responses=self.responses + other.responses,
            longest=max(self.longest, other.longest),
            least_outcome=min(self.least_outcome, other.least_outcome),
            greatest_outcome=max(self.greatest_outcome, other.greatest_outcome),
            outcome_sum=self.outcome_sum + other.outcome_sum,
            varied=self.varied + other.varied,
            lags=merge(self.lags, other.lags),
            whole_times=self.whole_times and other.whole_times,
            times=np.union1d(self.times, other.times),
            categories=merge(self.categories, other.categories),
        )

    @property
    def constant_outcome(self) -> bool:
        return self.least_outcome == self.greatest_outcome

    @property
    def size_of_outcome(self) -> float:
        """The outcome's greatest absolute value."""
        return max(-self.least_outcome, self.greatest_outcome)

    @property
    def too_few_values(self) -> bool:
        """Whether the outcome alone shows that these responses have no root."""
        return self.constant_outcome or (self.categories is not None and not self.categories.all())


def _of_outcome(cell: Cell) -> tuple[float, float, float]:
    """Give the outcome's least and greatest value, and its sum. For merged rows the range is only rough."""
    least, greatest = float(cell.outcome.min()), float(cell.outcome.max())
    if cell.spread is not None:
        greatest = max(greatest, least + float(cell.spread.max()) ** 0.5)
    total = cell.outcome.sum(dtype=float) if cell.counts is None else np.dot(cell.y, cell.each_count)
    return least, greatest, float(total)


@dataclass(frozen=True, eq=False)
class Scope:
    """All the data whose equations are added to a cell's own: it may decide nothing alone.

    `tuning` is what `Model.tuning` made of their statistics, such as a bandwidth; None until that is known.
    """

    extent: Extent
    tuning: Any = None
