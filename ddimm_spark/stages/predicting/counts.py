"""The subjects and the events at each level of a fit's categories, for a table.

They are counted in cells, so that they are of the responses that the fit kept.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.formulas.design import Factor
from ddimm_spark.formulas.expression import expression
from ddimm_spark.responses.frame import label
from ddimm_spark.responses.hashing import buckets, keys
from ddimm_spark.responses.reader import Reader
from ddimm_spark.stages.job import Earlier, Opened
from ddimm_spark.stages.layers import carried_frame
from ddimm_spark.stages.rescoring import planned_again, raw_cells

_WITH_EVENTS = ("binomial", "poisson", "negative-binomial")


class LevelCount(NamedTuple):
    subjects: int  # who have the level in some row
    events: float | None


class _Pairs(NamedTuple):
    """A row for each subject and level of one factor."""

    factor: int
    subjects: Array  # their keys
    levels: Array


class _Events(NamedTuple):
    """The events at each level of each factor. The prior weights of proportions are their numbers of trials."""

    unweighted: dict[int, Array]
    weighted: dict[int, Array]
    n_proportions: int  # outcomes that are not whole numbers


def level_counts(inputs: Opened, fitted: Earlier) -> dict[tuple[str, str], LevelCount]:
    """Count the subjects and the events by variable and level, without weights but for the trials of proportions."""
    plan, options = fitted.plan, inputs.options
    factors = [one for one in plan.encoding.mean.factors if one.levels and one.name not in plan.parameters.effects]
    factors = [one for one in factors if not (options.spells and options.time in one.variables)]
    if not factors:
        return {}
    job = planned_again(fitted, inputs)
    carried = dict.fromkeys(name for one in factors for name in one.variables if name != job.reader.subject)
    tasks = job.engine.tasks(None)
    seen = job.keep(raw_cells(job, carried).flat_map(partial(_of_cell, factors, job.reader)), _n_bytes)
    dealt = seen.flat_map(partial(_dealt, tasks)).by_key(tasks, "counting")
    subjects = dealt.map(partial(_count_subjects, factors)).total("counting")
    summed: _Events = seen.map(itemgetter(1)).total("counting")

    family = options.model.outcome_family().name
    are_proportions = summed.n_proportions or plan.encoding.outcome.name.startswith("cbind(")
    events = summed.weighted if family == "binomial" and are_proportions else summed.unweighted
    counts = {}
    for at, factor in enumerate(factors):
        name = factor.variables[0] if expression(factor.code).is_variable else factor.name
        for level, n, n_events in zip(factor.levels or (), subjects[at], events[at], strict=True):
            counts[name, str(label(level))] = LevelCount(int(n), float(n_events) if family in _WITH_EVENTS else None)
    return counts


def _of_cell(factors: Sequence[Factor], reader: Reader, item: Assembled) -> Iterator[tuple[list[_Pairs], _Events]]:
    if item.cell is None:
        return
    cell = item.cell.data
    frame = carried_frame(cell, item.cell.place.subjects, reader)
    subjects = keys(item.cell.place.subjects)
    events = cell.y * cell.each_count
    weighted_events = events if cell.weights is None else events * cell.weights
    pairs, unweighted, weighted = [], {}, {}
    for at, factor in enumerate(factors):
        n_levels = len(factor.levels or ())
        levels = factor.codes(frame)
        distinct = np.unique(cell.subject.astype(np.int64) * n_levels + levels)
        pairs.append(_Pairs(at, subjects[distinct // n_levels], distinct % n_levels))
        unweighted[at] = np.bincount(levels, events, n_levels)
        weighted[at] = np.bincount(levels, weighted_events, n_levels)
    yield pairs, _Events(unweighted, weighted, int(np.count_nonzero(~np.isclose(events, events.round()))))


def _n_bytes(seen: tuple[list[_Pairs], _Events]) -> int:
    return sum(pairs.subjects.nbytes + pairs.levels.nbytes for pairs in seen[0])


def _dealt(tasks: int, seen: tuple[list[_Pairs], _Events]) -> Iterator[tuple[int, _Pairs]]:
    """Send each subject's levels to one task, which can then count the subject once."""
    for factor, subjects, levels in seen[0]:
        task = buckets(subjects, tasks)
        yield from ((int(k), _Pairs(factor, subjects[task == k], levels[task == k])) for k in np.unique(task))


def _count_subjects(factors: Sequence[Factor], item: tuple[int, list[_Pairs]]) -> dict[int, Array]:
    counts = {}
    for at in {part.factor for part in item[1]}:
        subjects = np.concatenate([part.subjects for part in item[1] if part.factor == at])
        levels = np.concatenate([part.levels for part in item[1] if part.factor == at])
        n_levels = len(factors[at].levels or ())
        distinct = np.unique(np.unique(subjects, return_inverse=True)[1] * n_levels + levels)
        counts[at] = np.bincount(distinct % n_levels, minlength=n_levels)
    return counts
