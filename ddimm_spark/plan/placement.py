"""Where the subjects lie in the input, as far as the scan can tell without keeping their ids.

With --cluster, what is called a subject here is a whole cluster.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, breaks, union
from ddimm_spark.responses.frame import Labels, Values, factorise, label, missing
from ddimm_spark.responses.hashing import keys

_WITNESSES = 64


class Placement(NamedTuple):
    """The subjects of one split, incomplete rows included."""

    first: Any
    last: Any
    least: Any
    greatest: Any
    is_contiguous: bool  # whether each subject's rows are neighbours
    witnesses: Array  # the smallest of their keys. Where splits share many subjects, they share some of these.
    n_rows: int

    @classmethod
    def of(cls, batches: Sequence[Runs]) -> Placement | None:
        """Join what the split's batches have, in their order. None if they have no subject."""
        if not batches:
            return None
        ids = np.concatenate([batch.ids for batch in batches])
        ids = ids[breaks([ids])[:-1]]
        distinct = union([ids])
        hashed = keys(Labels(distinct, np.arange(len(distinct))))
        return cls(
            first=batches[0].first,
            last=batches[-1].last,
            least=label(distinct[0]),
            greatest=label(distinct[-1]),
            is_contiguous=len(distinct) == len(ids) and all(batch.is_contiguous for batch in batches),
            witnesses=np.partition(hashed, _WITNESSES)[:_WITNESSES] if len(hashed) > _WITNESSES else hashed,
            n_rows=sum(batch.n_rows for batch in batches),
        )


class Runs(NamedTuple):
    """The subjects of one batch."""

    ids: Array  # each once: in the order of the rows, if it `is_contiguous`
    first: Any
    last: Any
    is_contiguous: bool
    n_rows: int

    @classmethod
    def of(cls, column: Values) -> Runs | None:
        subjects = present(column)
        if not len(subjects):
            return None
        runs = subjects[breaks([subjects.codes])[:-1]]
        distinct = runs.used().values
        is_contiguous = len(distinct) == len(runs)
        first, last = (label(runs.values[code]) for code in runs.codes[[0, -1]])
        return cls(runs.decoded() if is_contiguous else distinct, first, last, is_contiguous, len(subjects))


def present(column: Values) -> Labels:
    """The labels of the rows that have one."""
    absent = missing(column)
    return factorise(column if absent is None else column[~absent])


def rows_continuing(column: Values, subject: Any) -> int:
    """Count the leading rows that are this subject's, or nobody's."""
    absent = missing(column)
    named = np.arange(len(column)) if absent is None else np.flatnonzero(~absent)
    subjects = present(column)
    if not len(named):
        return len(column)
    if label(subjects.values[subjects.codes[0]]) != subject:
        return 0
    others = np.flatnonzero(subjects.codes != subjects.codes[0])
    return int(named[others[0]]) if len(others) else len(column)
