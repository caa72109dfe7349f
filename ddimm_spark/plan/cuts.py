"""The blocks and the groups: which cell each response falls in."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.plan.clock import Clock, ticks
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, label
from ddimm_spark.responses.hashing import buckets, keys

_FEW_EDGES = 24  # up to this many, comparing with each is faster than a search


@dataclass(frozen=True)
class Blocks:
    """The cut of responses: by the values of a column, or by ranges of time. With neither there is one block."""

    column: str | None = None
    values: list[Any] = field(default_factory=list)
    ranges: list[list[float]] = field(default_factory=list)  # the first and last tick of each
    left_out: list[list[int]] = field(default_factory=list)  # each block whose outcome is constant, with its value

    def __len__(self) -> int:
        return max(len(self.values), len(self.ranges), 1)

    def labels(self, clock: Clock | None) -> list[str]:
        if self.column is not None or clock is None or not self.ranges:
            return [str(value) for value in self.values] or ["all"]
        ends = [(clock.show(first), clock.show(last)) for first, last in self.ranges]
        return [f"{first}" if first == last else f"{first} to {last}" for first, last in ends]

    def variable(self, clock: Clock | None) -> str | None:
        """The variable that decides a response's block."""
        return self.column or (clock.variable if clock is not None and len(self) > 1 else None)

    def of_ticks(self, time: Array) -> Array:
        edges = [first for first, _ in self.ranges[1:]]
        time = time.astype(float) if time.dtype == np.float32 else time
        if len(edges) > _FEW_EDGES:
            return np.searchsorted(edges, time, side="right").astype(np.int16)
        codes = np.zeros(len(time), dtype=np.int8)
        for edge in edges:
            codes += (time >= edge).view(np.int8)
        return codes

    def codes(self, frame: Frame, clock: Clock | None, n: int) -> Array:
        """Each response's block; -1 for a value that the plan has not seen."""
        variable = self.variable(clock)
        if variable is None:
            return np.zeros(n, dtype=np.int8)
        return self.of_ticks(ticks(frame[variable])) if self.column is None else places(frame[variable], self.values)


@dataclass(frozen=True)
class Groups:
    """The cut of subjects: by the values of a column, by file, or else by a hash of the subject or its cluster."""

    labels: list[Any]
    column: str | None = None
    by_file: bool = False
    seed: int = 0
    cluster: str | None = None  # the column that is hashed, if not the subject's

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def hashed(self) -> bool:
        return self.column is None and not self.by_file

    @property
    def variable(self) -> str | None:
        """The variable that decides a response's group, beside the subject."""
        return self.column or self.cluster

    def of_independent(self, ids: Array) -> Array:
        """The hashed group of each subject, or of each cluster's key."""
        return buckets(ids, len(self), self.seed)

    def codes(self, frame: Frame, subjects: Labels) -> Array:
        """Each row's group, where they are not the files."""
        if self.column is not None:
            return places(frame[self.column], self.labels)
        if len(self) == 1:
            return np.zeros(len(subjects), dtype=np.int8)
        if self.cluster is None:
            return self.of_independent(subjects.values).take(subjects.codes)
        clusters = factorise(frame[self.cluster])  # rows that are dropped may have none
        return clusters.spread(self.of_independent(keys(clusters.values)), -1)


def places(values: Values, known: list[Any]) -> Array:
    """Each value's place in the list, or -1."""
    labels = factorise(values)
    index = {str(value): at for at, value in enumerate(known)}
    return labels.spread(np.array([index.get(str(label(value)), -1) for value in labels.values], dtype=np.int32), -1)
