"""The planning pass: what the key columns and categories of one split say about the whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array, merge
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Factor, check_values
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.request import Request
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.clock import ticks
from ddimm_spark.plan.doubts import Spellings, Visits
from ddimm_spark.plan.limits import (
    MOST_BLOCKS,
    MOST_GROUPS,
    MOST_LEVELS_OF_AN_EFFECT,
    CategoryUse,
    check_count,
    check_levels,
)
from ddimm_spark.plan.placement import Placement, Runs
from ddimm_spark.plan.sketches import Distinct, Sample, Times, distinct_subjects
from ddimm_spark.plan.units import Counted, UnitColumns
from ddimm_spark.responses.dropping import KEPT, complete, first_missing
from ddimm_spark.responses.frame import Frame, Labels, Values, factorise, label, n_rows, select
from ddimm_spark.responses.hashing import keys
from ddimm_spark.responses.reader import Reader
from ddimm_spark.responses.rows import Rows, only_outcome_varies, read_rows
from ddimm_spark.sources.base import Source, Split

_SMALL_RESPONSES = 5_000_000  # up to this many, reading more columns costs nothing that shows


class Contents(NamedTuple):
    """The labels and times in one split, incomplete rows included."""

    groups: set[Any]
    blocks: set[Any]
    times: set[float]  # only the extremes matter

    @classmethod
    def nothing(cls) -> Contents:
        return cls(set(), set(), set())


class Scan(NamedTuple):
    """What the planning pass has seen, in the rows that are complete in the variables that it read."""

    responses: int = 0
    subjects: Distinct | None = None  # or their clusters, where there are such
    times: Times | None = None
    levels: dict[str, set[Any]] | None = None
    blocks: set[Any] | None = None
    groups: set[Any] | None = None
    sample: Sample | None = None
    contents: dict[int, Contents] | None = None  # by split
    placements: dict[int, Placement] | None = None  # by split, where it matters which hold whole subjects
    spellings: Spellings | None = None  # of the ids
    visits: Visits | None = None
    units: Counted | None = None  # of a survey, in all the rows


@dataclass(frozen=True)
class Scanner:
    """Scans one split. It is sent to the executors, and `time`, `blocks`, `groups` and `cluster` name columns."""

    reader: Reader
    variables: list[str]
    time: str | None
    occasion: list[str]  # variables in which a subject's responses should differ
    blocks: str | None
    groups: str | None
    cluster: str | None
    by_file: bool
    placed: str | None  # the subject or the cluster, if the splits may serve as they lie
    categories: list[Factor]
    effects: Sequence[str]  # the names of those that are fixed effects
    ordinal: Factor | None  # the outcome, where its levels are to be learned
    units: UnitColumns | None
    sampled: list[str]  # variables from which knots and centres are learned
    by_rows: bool  # only the outcome changes along a row of the table

    def __call__(self, item: tuple[int, Split]) -> Scan:
        index, split = item
        scan = Scan()
        runs: list[Runs] = []
        for frame, of_batch in self._batches(index, split):
            scan = merge(scan, of_batch)
            if self.placed is not None and (of_frame := Runs.of(frame[self.placed])) is not None:
                runs.append(of_frame)
        placement = Placement.of(runs)
        return scan if placement is None else scan._replace(placements={index: placement})

    def _batches(self, index: int, split: Split) -> Iterator[tuple[Frame, Scan]]:
        if self.by_rows and not self.sampled:
            for rows in read_rows(self.reader, split, self.variables, None):
                yield rows.frame, self._of_rows(rows, index, split.file)
        else:
            for frame in self.reader.frames(split, self.variables):
                yield frame, self._batch(frame, index, split.file)

    def _of_rows(self, rows: Rows, index: int, file: str) -> Scan:
        """Scan a wide table's rows. Each one's first response stands for it, in all but the times and the count."""
        assert self.time is not None
        (outcome,) = self.reader.layout.wide
        times = self.reader.layout.fields[self.time]
        first, y = rows.first_present()
        scan = self._batch(rows.frame | {outcome: y, self.time: times[first]}, index, file)
        assert scan.contents is not None
        scan.contents[index].times.update([ticks(times).min().item(), ticks(times).max().item()])
        if not scan.responses:
            return scan
        present = ~np.isnan(rows.outcome)
        if (reasons := first_missing(rows.frame, list(rows.frame))) is not None:
            present &= reasons == KEPT
        return scan._replace(
            responses=int(np.count_nonzero(present)), times=Times.of(ticks(times)[present.any(axis=1)])
        )

    def _batch(self, whole: Frame, index: int, file: str) -> Scan:
        """Scan a batch. Its contents count every row, as the cut reads them all; the rest counts complete ones."""
        groups, blocks, time = self._keys(whole, file)
        contents = {index: Contents(groups, blocks, _extremes(time, self.time))}
        units = None if self.units is None else self.units.in_rows(whole, self.reader.subject)
        frame = whole
        if (reasons := first_missing(whole, list(whole))) is not None:
            frame = select({name: whole[name] for name in self._looked_at if name in whole}, reasons == KEPT)
        if not n_rows(frame):
            return Scan(contents=contents, units=units)
        if frame is not whole:
            groups, blocks, time = self._keys(frame, file)
        ids = frame.get(self.reader.subject)
        subjects = None
        sample = None
        spellings = None
        visits = None
        if isinstance(ids, Labels):
            spellings = Spellings.of(ids.used().values) if ids.values.dtype.kind == "U" else None
            visits = Visits.of(ids, [frame[name] for name in self.occasion]) if self.occasion else None
            subjects = distinct_subjects(factorise(keys(frame[self.cluster])) if self.cluster else ids)
            sample = Sample.of({name: frame[name] for name in self.sampled}, ids) if self.sampled else None
        with_levels = [*self.categories, self.ordinal] if self.ordinal else self.categories
        return Scan(
            responses=n_rows(frame),
            subjects=subjects,
            times=Times.of(time) if len(time) else None,
            levels={f.name: self._levels(f, frame) for f in with_levels},
            blocks=blocks,
            groups=groups,
            sample=sample,
            contents=contents,
            spellings=spellings,
            visits=visits,
            units=units,
        )

    def use_of(self, category: Factor) -> CategoryUse:
        if category.name in self.effects:
            return "fixed effect"
        return "slope of each subject" if category.variables == [self.reader.subject] else "term"

    def _levels(self, category: Factor, frame: Frame) -> set[Any]:
        labels = category.labels(frame).used()
        check_levels(len(labels.values), category.name, self.use_of(category))
        return _labels(labels, category.name, MOST_LEVELS_OF_AN_EFFECT)

    @property
    def _looked_at(self) -> set[str]:
        """The variables whose values matter. Any other is read only to see where it is missing."""
        factors = [*self.categories, *filter(None, [self.ordinal])]
        names = filter(
            None, (self.variables[0], self.reader.subject, self.time, self.blocks, self.groups, self.cluster)
        )
        return {*names, *self.occasion, *self.sampled, *(name for factor in factors for name in factor.variables)}

    def _keys(self, frame: Frame, file: str) -> tuple[set[Any], set[Any], Array]:
        """The groups, the blocks and the times that these rows have."""

        def present(name: str) -> Values:
            return complete({name: frame[name]})[name]

        groups = _labels(present(self.groups), f"--groups {self.groups}", MOST_GROUPS) if self.groups else set()
        blocks = _labels(present(self.blocks), f"--blocks {self.blocks}", MOST_BLOCKS) if self.blocks else set()
        time = ticks(present(self.time)) if self.time else np.zeros(0)
        return {file} if self.by_file else groups, blocks, time


def _extremes(time: Array, name: str | None) -> set[float]:
    extremes = [time.min().item(), time.max().item()] if len(time) else []
    check_values(np.array(extremes), str(name))
    return set(extremes)


def _labels(values: Values, name: str, limit: int) -> set[Any]:
    distinct = factorise(values).used().values
    check_count(len(distinct), name, limit)
    if distinct.dtype.kind == "f" and not np.isfinite(distinct).all():
        raise InputError(f"{name} holds {distinct[~np.isfinite(distinct)][0]}. Correct it, or make it missing.")
    return {label(value) for value in distinct}


def scanner_for(
    source: Source,
    reader: Reader,
    request: Request,
    options: Options,
    sample: Frame,
    learns: bool,
    places: bool = False,
) -> Scanner:
    """Make a scanner that reads as few variables as will do. It `learns` levels and knots unless --like has them.

    With `places`, it also notes where the subjects lie.
    """
    factors = request.factors if learns else []
    categories = [factor for factor in factors if _is_category(factor, reader, sample)]
    learning = [factor for factor in factors if expression(factor.code).n_states]
    sampled = list(dict.fromkeys(name for factor in learning for name in factor.variables if name in sample))
    time = options.time or reader.layout.position
    blocks = options.column("blocks")
    groups = options.column("groups")
    ordinal = request.outcome if options.ordinal and learns else None
    learned = {*sampled, *(name for factor in (*categories, ordinal) if factor for name in factor.variables)}
    by_rows = only_outcome_varies(reader, request.outcome.variables, request.beside_the_outcome(options), time)
    return Scanner(
        reader=reader,
        variables=_to_read(source, reader, options, set(filter(None, (time, blocks, groups))), learned),
        time=time if is_ordered(time, reader) else None,
        occasion=_occasion(time, blocks, reader, options),
        blocks=blocks,
        groups=groups,
        cluster=options.clustered_by,
        by_file=options.groups == "files",
        placed=(options.clustered_by or reader.subject) if places else None,
        categories=categories,
        effects=request.effects,
        ordinal=ordinal,
        units=unit_columns(options),
        sampled=sampled,
        by_rows=by_rows and not options.ordinal,
    )


def unit_columns(options: Options) -> UnitColumns | None:
    if not options.has_design:
        return None
    return UnitColumns(options.strata, options.psu if options.psu in options.design_columns else None, options.fpc)


def _to_read(source: Source, reader: Reader, options: Options, cuts: set[str], learned: set[str]) -> list[str]:
    """List the variables that the scan reads. `learned` are those from which levels and knots come."""
    wanted = {*cuts, *learned, *options.design_columns, *filter(None, [options.fpc])}
    by_file = options.groups == "files"
    small = source.n_rows is not None and source.n_rows * reader.width <= _SMALL_RESPONSES
    needs_complete_rows = (
        small or learned or options.curves or options.subset or "auto" in (options.blocks, options.groups)
    )
    if (
        needs_complete_rows
        or options.has_design
        or options.cluster
        or options.model.needs().longest
        or not wanted
        or by_file
    ):
        wanted.add(reader.subject)
    if small and learned:  # a footer does not count NaN as null, and here it costs nothing to look
        wanted.update(reader.variables)
    elif needs_complete_rows:
        wanted.update(name for name in reader.variables if _may_be_missing(name, source, reader, options))
    return [name for name in reader.variables if name in wanted and name not in reader.optional]


def is_ordered(time: str | None, reader: Reader) -> bool:
    """Whether the time has an order, which visits that are only named have not."""
    column = reader.columns.get(time or "")
    return column is None or column.kind != "category" or column.as_rank


def _occasion(time: str | None, blocks: str | None, reader: Reader, options: Options) -> list[str]:
    """List the variables in which a subject's responses should differ, for the warning of repeats.

    There are none where a repeat is an error anyway or is meant, or where time is only one of a wide table's fields.
    """
    layout = reader.layout
    if time is None or options.model.needs().order or options.curves:
        return []
    if time != layout.position and len(layout.fields) > 1:
        return []
    return [time] if blocks is None else [time, blocks]


def _is_category(factor: Factor, reader: Reader, sample: Frame) -> bool:
    parsed = expression(factor.code)
    if parsed.categorical and (parsed.n_states or not set(factor.variables) <= set(sample)):
        raise InputError(f"{factor.name} must be a category of columns as they are, with no lag, spline or centring.")
    name = factor.variables[0] if parsed.is_variable else ""
    declared = name in reader.columns and reader.columns[name].declared
    return parsed.categorical or declared or isinstance(sample.get(name), Labels)


def _may_be_missing(name: str, source: Source, reader: Reader, options: Options) -> bool:
    stored = reader.layout.stored()
    return name not in stored or name in options.missing_codes or any(map(source.may_be_missing, stored[name]))
