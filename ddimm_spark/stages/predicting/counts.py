"""The subjects and the events at each level of a fit's categories, for a table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.encoding import Encoding, single_column
from ddimm_spark.formulas.expression import expression
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import Frame, label
from ddimm_spark.responses.hashing import buckets, keys
from ddimm_spark.stages.job import Opened
from ddimm_spark.stages.predicting.reading import Responses

_WITH_EVENTS = ("binomial", "poisson", "negative-binomial")


class LevelCount(NamedTuple):
    subjects: int  # who have the level in some row
    events: float | None


class _Seen(NamedTuple):
    """A row for each subject and level of one factor."""

    factor: int
    subjects: Array  # their keys
    levels: Array
    events: Array


def level_counts(inputs: Opened, plan: Plan) -> dict[tuple[str, str], LevelCount]:
    """Count the subjects and the events, without weights, by variable and level."""
    encoding, options = plan.encoding, inputs.options
    factors = encoding.mean.factors
    places = [at for at, one in enumerate(factors) if one.levels and one.name not in plan.parameters.effects]
    places = [at for at in places if not (options.spells and options.time in factors[at].variables)]
    if not places:
        return {}
    needed = [options.subject, *encoding.outcome.variables, *encoding.mean.variables]
    has_events = options.model.outcome_family().name in _WITH_EVENTS
    responses = Responses(inputs, plan, needed, as_fitted=True)
    tasks = responses.engine.tasks(None)
    seen = responses.map(partial(_seen, encoding, options.subject, places, has_events, tasks)).flat_map(iter)
    sums = seen.by_key(tasks, "counting").map(partial(_counted, encoding)).total("counting")
    counts = {}
    for at in places:
        factor = factors[at]
        name = factor.variables[0] if expression(factor.code).is_variable else factor.name
        for level, subjects, events in zip(factor.levels or (), *sums[at], strict=True):
            counts[name, str(label(level))] = LevelCount(int(subjects), float(events) if has_events else None)
    return counts


def _seen(
    encoding: Encoding, subject: str, places: Sequence[int], has_events: bool, tasks: int, frame: Frame, weights: Array
) -> list[tuple[int, _Seen]]:
    """Send each subject's levels to one task, which can then count the subject once."""
    subjects, codes = np.unique(keys(frame[subject]), return_inverse=True)
    events = single_column(encoding.outcome, frame).astype(float) if has_events else np.zeros(len(weights))
    if encoding.outcome.name.startswith("cbind(") and (trials := encoding.prior_weights(frame)) is not None:
        events *= trials
    return [one for at in places for one in _dealt(encoding, at, frame, subjects, codes, events, tasks)]


def _dealt(
    encoding: Encoding, at: int, frame: Frame, subjects: Array, codes: Array, events: Array, tasks: int
) -> Iterator[tuple[int, _Seen]]:
    factor = encoding.mean.factors[at]
    n_levels = len(factor.levels or ())
    pairs, which = np.unique(codes * n_levels + factor.codes(frame), return_inverse=True)
    whose = subjects[pairs // n_levels]
    levels = pairs % n_levels
    totals = np.bincount(which, events)
    task = buckets(whose, tasks)
    return ((int(k), _Seen(at, whose[task == k], levels[task == k], totals[task == k])) for k in np.unique(task))


def _counted(encoding: Encoding, item: tuple[int, list[_Seen]]) -> dict[int, Array]:
    sums = {}
    for at in {part.factor for part in item[1]}:
        subjects, levels, events = map(
            np.concatenate, zip(*(one[1:] for one in item[1] if one.factor == at), strict=True)
        )
        n_levels = len(encoding.mean.factors[at].levels or ())
        distinct = np.unique(np.unique(subjects, return_inverse=True)[1] * n_levels + levels) % n_levels
        sums[at] = np.array([np.bincount(distinct, minlength=n_levels), np.bincount(levels, events, n_levels)])
    return sums
