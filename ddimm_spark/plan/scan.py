"""The planning pass: what the key columns and categories of one split say about the whole."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Factor
from ddimm_spark.merging import merge
from ddimm_spark.plan.cuts import ticks
from ddimm_spark.plan.sizing import MOST_BLOCKS, MOST_GROUPS, MOST_LEVELS
from ddimm_spark.plan.sketches import Distinct, Sample, Times, distinct_subjects
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, label
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Split


class Reach(NamedTuple):
    """The labels and times in one split, incomplete rows included."""

    groups: set[Any]
    blocks: set[Any]
    times: set[float]  # only the extremes matter


class Survey(NamedTuple):
    """Of the rows that are complete in the variables read."""

    responses: int = 0
    subjects: Distinct | None = None
    times: Times | None = None
    levels: dict[str, set[Any]] | None = None
    blocks: set[Any] | None = None
    groups: set[Any] | None = None
    sample: Sample | None = None
    reach: dict[int, Reach] | None = None


@dataclass(frozen=True)
class Surveyor:
    reader: Reader
    variables: list[str]
    time: str | None
    blocks: str | None
    groups: str | None
    by_file: bool
    categories: list[Factor]
    sampled: list[str]  # variables from which knots and centres are learned

    def __call__(self, item: tuple[int, Split]) -> Survey:
        index, split = item
        frames = self.reader.frames(split, self.variables)
        return reduce(merge, (self._batch(frame, index, split.file) for frame in frames), Survey())

    def _batch(self, whole: Frame, index: int, file: str) -> Survey:
        frame = complete(whole)
        n = len(next(iter(frame.values())))

        def keys(rows: Frame) -> tuple[set[Any], set[Any], Times | None]:
            def present(name: str) -> Values:
                return complete({name: rows[name]})[name]

            groups = _labels(present(self.groups), f"--groups {self.groups}", MOST_GROUPS) if self.groups else set()
            blocks = _labels(present(self.blocks), f"--blocks {self.blocks}", MOST_BLOCKS) if self.blocks else set()
            time = ticks(present(self.time)) if self.time else np.zeros(0)
            if time.dtype.kind == "f" and np.isinf(time).any():
                raise InputError(f"{self.time} holds an infinite value. Correct it, or make it missing.")
            return {file} if self.by_file else groups, blocks, Times.of(time) if len(time) else None

        groups, blocks, times = keys(whole)
        reach = {index: Reach(groups, blocks, {times.first, times.last} if times else set())}
        if not n:
            return Survey(reach=reach)
        if frame is not whole:
            groups, blocks, times = keys(frame)
        ids, sample = frame.get(self.reader.subject), None
        if self.sampled and isinstance(ids, Labels):
            sample = Sample.of({name: frame[name] for name in self.sampled}, ids)
        levels = {factor.name: _labels(factor.labels(frame), factor.name, MOST_LEVELS) for factor in self.categories}
        return Survey(
            n, distinct_subjects(ids) if isinstance(ids, Labels) else None, times, levels, blocks, groups, sample, reach
        )


def _labels(values: Values, name: str, limit: int) -> set[Any]:
    distinct = factorise(values).used().values
    check_count(len(distinct), name, limit)
    if distinct.dtype.kind == "f" and not np.isfinite(distinct).all():
        raise InputError(f"{name} holds {distinct[~np.isfinite(distinct)][0]}. Correct it, or make it missing.")
    return {label(value) for value in distinct}


def check_count(count: int, name: str, limit: int) -> None:
    if count > limit:
        remedy = "Use a coarser column, or a count." if name.startswith("--") else "Drop the term, or merge its levels."
        raise InputError(
            f"{name} has over {limit:,} distinct values, the limit. Is it an id or a measurement? {remedy}"
        )
