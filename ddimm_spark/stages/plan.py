"""Making the plan: one pass over the key columns and categories, and every check that can fail early."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ddimm_spark.engines.base import Engine
from ddimm_spark.errors import FitError, InputError
from ddimm_spark.formulas import parse as formula
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.encoding import Encoding, conditioning
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.request import LAG, Request
from ddimm_spark.gmm.cells.parameters import Parameters
from ddimm_spark.gmm.cells.support import SMALL_SAMPLE
from ddimm_spark.gmm.checks import too_many_moments
from ddimm_spark.gmm.combination import MOST_MOMENTS
from ddimm_spark.options.fit import Options
from ddimm_spark.plan import cuts
from ddimm_spark.plan.cuts import Blocks, Clock, Groups
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Reach, Survey, Surveyor, check_count
from ddimm_spark.plan.sizing import MOST_BLOCKS, MOST_GROUPS, MOST_LEVELS, Size
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Frame, Labels, concatenate, in_order
from ddimm_spark.responses.hashing import id_style
from ddimm_spark.responses.reader import Reader, make_reader, other_tables
from ddimm_spark.sources.base import Source
from ddimm_spark.stages import block_lengths as lengths
from ddimm_spark.stages.job import Starter

_SMALL_RESPONSES = 5_000_000


@dataclass(frozen=True)
class Job:
    """A plan, with the means to carry it out."""

    engine: Engine
    source: Source
    reader: Reader
    plan: Plan
    options: Options
    reach: dict[int, Reach]
    n_bytes: int
    inputs: list[dict[str, Any] | None]  # each table's identity
    ids: str  # their style
    n_subjects: int | None  # approximately, if they were counted
    warnings: list[str]

    @property
    def few_subjects(self) -> bool:
        """Whether this may be a small sample."""
        return self.n_subjects is None or self.n_subjects <= 1.1 * SMALL_SAMPLE


def prepare(source: Source, starter: Starter, options: Options, like: Plan | None) -> Job:
    tables = other_tables(options)
    request = Request.of(options, [source, *tables])
    reader, head, warnings = make_reader(source, tables, request.roles(options), options)
    sample = {name: concatenate([frame[name] for frame in head]) for name in head[0]}
    time = options.time or reader.layout.position
    _check_options(options, source, time, reader)
    if like is not None:
        reader = like.pinned(reader)

    surveyor = _surveyor(source, reader, request, options, time, sample, like is None)
    n_responses = (source.n_rows or 0) * reader.width
    engine = starter.engine(n_responses * 8 * len(reader.variables))
    splits = engine.splits(
        source,
        reader.stored(surveyor.variables if source.columnar or not source.listable else reader.variables),
        reader.width,
    )
    survey: Survey = splits.map(surveyor).total("planning") or Survey()
    if not survey.responses:
        raise InputError(_nothing_left(reader, sample))

    clock = _clock(time, survey, reader, like)
    if like is None:
        encoding = _encoding(request, surveyor, survey, reader, clock)
        parameters = _parameters(encoding, request, options, sample)
    else:
        encoding, parameters = like.encoding, like.parameters
    subjects = survey.subjects.count if survey.subjects else survey.responses
    times = survey.times.distinct.count if survey.times else 1
    size = Size(
        survey.responses,
        subjects,
        times,
        len(encoding.mean.columns),
        len(parameters.names),
        options.model._needs().memory,
        groups_only=options.uncut and (options.model._needs().one_block or bool(options.per_block)),
    )
    groups = _fixed_groups(options, survey, like)

    def cut_into(count: int) -> Blocks:
        if survey.times is None or clock is None:
            return Blocks()
        return Blocks(ranges=cuts.equal_ranges(survey.times.values, count, clock.variable))

    limits = lengths.Limits(splits, surveyor, clock, survey, options.model, engine.workers, cut_into)
    blocks = _fixed_blocks(options, survey, reader, clock, like) or (
        cut_into(options.blocks) if isinstance(options.blocks, int) else None
    )
    if blocks is None:
        blocks = cut_into(size.blocks(len(groups) if groups else None, limits.fewest_blocks()))
    limits.check(blocks)
    groups = groups or Groups(list(range(1, size.groups(len(blocks)) + 1)), seed=options.seed)
    _check_cuts(size, len(blocks), len(groups), options, engine)
    plan = Plan(encoding, parameters, clock, blocks, groups)
    ids = sample[options.subject]
    style = id_style(ids.values) if isinstance(ids, Labels) else "whole"
    inputs = [table.identity for table in (source, *tables)]
    counted = subjects if survey.subjects else None
    return Job(engine, source, reader, plan, options, survey.reach or {}, size.bytes, inputs, style, counted, warnings)


def _check_options(options: Options, source: Source, time: str | None, reader: Reader) -> None:
    if time is None and options.model._needs().order:
        raise InputError("This model depends on the order of a subject's responses. Name the time column with --time.")
    if time is None and isinstance(options.blocks, int) and options.blocks > 1:
        raise InputError(f"--blocks {options.blocks} cuts time into ranges. Name the time column with --time.")
    if isinstance(words := reader.layout.fields.get(time or ""), Labels):
        odd = next((word for word in words.values.tolist() if not word.isdecimal()), "")
        raise InputError(
            f"The --wide field {time!r} takes the value {odd!r}, and time must be a number. Narrow the pattern."
        )
    if options.groups == "files" and source.identity is None:
        raise InputError("--groups files needs data that are read from files. Use a count or a column.")
    for cut, limit in (("blocks", MOST_BLOCKS), ("groups", MOST_GROUPS)):
        if isinstance(count := getattr(options, cut), int) and count > limit:
            raise InputError(f"--{cut} {count} is over the limit of {limit:,}. Use fewer.")


def _surveyor(
    source: Source, reader: Reader, request: Request, options: Options, time: str | None, sample: Frame, learns: bool
) -> Surveyor:
    def is_category(factor: Factor) -> bool:
        parsed = expression(factor.code)
        if parsed.categorical and (parsed.n_states or not set(factor.variables) <= set(sample)):
            raise InputError(
                f"{factor.name} must be a category of columns as they are, with no lag, spline or centring."
            )
        name = factor.variables[0] if parsed.is_variable else ""
        declared = name in reader.columns and reader.columns[name].declared
        return parsed.categorical or declared or isinstance(sample.get(name), Labels)

    factors = request.factors if learns else []
    categories = [factor for factor in factors if is_category(factor)]
    sampled = [name for f in factors if expression(f.code).n_states for name in f.variables if name in sample]
    keys = [time, options.column("blocks"), options.column("groups")]
    wanted = {*filter(None, keys), *sampled, *(name for factor in categories for name in factor.variables)}
    auto = "auto" in (options.blocks, options.groups)
    needs = options.model._needs()
    small = source.n_rows is not None and source.n_rows * reader.width <= _SMALL_RESPONSES
    if small or auto or categories or sampled or needs.longest or not wanted:
        wanted.add(reader.subject)
    # Levels, knots and sizes should come from complete rows, so read whatever may be missing too.
    # A footer does not count NaN as null; in small data it costs nothing to look.
    if small or auto or categories or sampled:
        stored, thorough = reader.layout.stored(), small and bool(categories or sampled)
        wanted |= {
            name
            for name in reader.variables
            if name not in stored
            or thorough
            or name in options.missing_codes
            or any(map(source.may_be_missing, stored[name]))
        }
    variables = [name for name in reader.variables if name in wanted]
    return Surveyor(
        reader, variables, time, keys[1], keys[2], options.groups == "files", categories, list(dict.fromkeys(sampled))
    )


def _nothing_left(reader: Reader, sample: Frame) -> str:
    for table in reader.covariates:
        if not len(complete({"": sample[reader.joined(table)]})[""]):
            ids = sample[reader.subject]
            ours = ids.values[:1].tolist() if isinstance(ids, Labels) else []
            return (
                f"No subject is in both the data and {table.label}: their ids look like {ours} and "
                f"{table.subjects[:1].tolist()}. Write them alike in both."
            )
    empty = [name for name in sample if not len(complete({name: sample[name]})[name])]
    cause = f"{empty[0]} is always missing" if empty else "every row lacks some variable"
    return f"No response is left: {cause}. Check the columns and --missing."


def _clock(time: str | None, survey: Survey, reader: Reader, like: Plan | None) -> Clock | None:
    if time is None or (times := survey.times) is None:
        return None
    column = reader.columns.get(time, Column(time, "number"))
    dated, levels = column.kind == "date", list(column.order) * column.as_rank
    if like is not None and (old := like.clock) is not None:
        if old.dated != dated:
            raise InputError(
                f"{time} holds dates in only one of these data and the run that --like names. Store it alike."
            )
        fits = times.step is not None and times.step % old.step == 0 and (times.first - old.origin) % old.step == 0
        return replace(old, variable=time, on_grid=old.on_grid and fits, levels=levels)
    if times.step is None:
        return Clock(time, dated, 0, 1, on_grid=False)
    return Clock(time, dated, times.first, times.step or (86_400_000_000 if dated else 1), True, levels)


def _encoding(request: Request, surveyor: Surveyor, survey: Survey, reader: Reader, clock: Clock | None) -> Encoding:
    levels = {}
    for factor in surveyor.categories:
        seen = (survey.levels or {})[factor.name]
        check_count(len(seen), factor.name, MOST_LEVELS)
        if survey.subjects is not None and len(seen) >= max(survey.subjects.count, 10):
            raise InputError(
                f"{factor.name} has {len(seen):,} levels for {survey.subjects.count:,} subjects. Is it an id? Drop "
                "the term."
            )
        column = reader.columns.get(factor.variables[0]) if factor.variables else None
        levels[factor.name] = formula.ordered_levels(factor, seen, column.order if column else ())
    learned: Frame = dict(survey.sample.frame) if survey.sample else {}
    designs = {
        part: formula.learn(terms, levels, partial(_examples, part, learned, survey, clock))
        for part, terms in request.formulas.items()
    }
    outcome = reader.columns.get(request.outcome.variables[0])
    level = (outcome.modelled or None) if outcome and expression(request.outcome.code).is_variable else None
    return Encoding(request.outcome, designs, request.offset, request.weights, level)


def _examples(part: str, learned: Frame, survey: Survey, clock: Clock | None, factor: Factor) -> Frame:
    """Values from which a factor learns its knots. Those of `lag` are spread evenly over the span of time."""
    frame = {name: learned[name] for name in factor.variables if name in learned}
    if LAG in factor.variables and LAG not in frame and part != "mean" and survey.times and clock:
        span = (survey.times.last - survey.times.first) / clock.step * clock.step_in_units
        frame[LAG] = np.linspace(0, span, len(next(iter(frame.values()), range(101))))
    return frame


def _parameters(encoding: Encoding, request: Request, options: Options, sample: Frame) -> Parameters:
    mean = encoding.mean
    shared = options.model._parameters({part: design.names for part, design in encoding.designs.items()})
    shared |= {column.name: False for column in mean.columns if column.term in request.per_block}
    if not any(shared.values()):
        raise InputError("--per-block leaves no coefficient for the blocks to share. Keep at least one term out of it.")
    basis = np.eye(len(shared))
    rows = complete({name: sample[name] for name in (*mean.variables, options.subject)})
    if options.model._needs().linear and (n := len(rows[options.subject])):
        rows = {name: values[:: 1 + n // 4000] for name, values in rows.items()}
        try:
            design = np.array(mean.encode(rows, len(rows[options.subject]), strict=False), dtype=float).T
        except InputError:  # about rows that may yet be dropped; if they are not, the cut will say so
            return Parameters(shared, basis, mean.terms)
        order = sorted(range(len(mean.columns)), key=lambda at: shared[mean.columns[at].name])
        basis[: len(order), : len(order)] = conditioning(design[np.isfinite(design).all(axis=1)], order)
    return Parameters(shared, basis, mean.terms)


def _fixed_groups(options: Options, survey: Survey, like: Plan | None) -> Groups | None:
    if isinstance(options.groups, int):
        return Groups(list(range(1, options.groups + 1)), seed=options.seed)
    if options.groups != "auto":
        check_count(len(survey.groups or ()), f"--groups {options.groups}", MOST_GROUPS)
        return Groups(sorted(survey.groups or ()), options.column("groups"), options.groups == "files")
    return None if like is None else Groups(list(range(1, len(like.groups) + 1)), seed=options.seed)


def _fixed_blocks(
    options: Options, survey: Survey, reader: Reader, clock: Clock | None, like: Plan | None
) -> Blocks | None:
    if (column := options.column("blocks")) is not None:
        check_count(len(survey.blocks or ()), f"--blocks {column}", MOST_BLOCKS)
        return Blocks(
            column, in_order(survey.blocks or (), reader.columns[column].order if column in reader.columns else ())
        )
    if like is None or not like.blocks.ranges or survey.times is None or clock is None:
        return None
    count = options.blocks if isinstance(options.blocks, int) else None
    step = clock.step * clock.on_grid
    return Blocks(ranges=cuts.continued(like.blocks.ranges, survey.times.values, step, count, clock.variable))


def _check_cuts(size: Size, n_blocks: int, n_groups: int, options: Options, engine: Engine) -> None:
    if options.rule(n_blocks) != "average" and n_blocks * size.shared > MOST_MOMENTS:
        raise FitError(too_many_moments(n_blocks, size.shared, MOST_MOMENTS))
    if n_groups > max(size.subjects // 2, 1):
        raise FitError(f"{n_groups:,} groups are too many for {size.subjects:,} subjects. Use fewer groups.")
    cell, available = size.bytes / (n_blocks * n_groups), engine.memory_per_worker()
    if 2 * cell > available:
        raise InputError(
            f"A cell would hold about {cell / 2**30:.1f} GiB, and a core has {available / 2**30:.1f} GiB. "
            f"Use --groups {math.ceil(n_groups * 4 * cell / available)} or more, or more blocks."
        )
