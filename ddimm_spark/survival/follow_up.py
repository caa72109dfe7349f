"""One more pass over the spells: the events and the person-time, and what decides which risks can be given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.cells.pieces import is_steady
from ddimm_spark.responses.frame import label
from ddimm_spark.stages.combine import Fit
from ddimm_spark.survival.model import Survival
from ddimm_spark.survival.spells import FIRST, PERSON_TIME, STOP

_NEGLIGIBLE_SHARE, _NEGLIGIBLE_ERRORS = 0.01, 0.5  # rules of thumb, which decide only a warning


class _FollowUp(NamedTuple):
    """What some subjects' spells add up to. Times are in widths of an interval."""

    events: int
    person_time: float
    unobserved: float  # the rest of the intervals in which follow-up ended without an event
    ends: set[float]  # only the extremes matter
    changing: set[str]  # the mean's variables that change within some subject
    values: dict[str, set[Any]]  # of each that is a number: enough to show whether it has more than two


def findings(done: Fit) -> dict[str, Any]:
    """Give the JSON that the reference describes."""
    model, plan = done.job.options.model, done.job.plan
    assert isinstance(model, Survival) and done.cells is not None
    intervals = model.intervals(plan)
    names = [name for name in plan.encoding.mean.variables if name != intervals.spells.stop]
    sums: _FollowUp = done.cells.flat_map(partial(_of_cell, names)).total("counting events")
    pairs = {name: sorted(values) for name, values in sums.values.items() if len(values) == 2}
    truths = [name for name, column in done.job.reader.columns.items() if column.modelled == "true" and name in pairs]
    first, last = map(label, intervals.start_of(np.array([min(sums.ends), max(sums.ends)])))
    return {
        "events": sums.events,
        "person_time": sums.person_time * intervals.width,
        "unobserved": sums.unobserved * intervals.width,
        "interval": label(intervals.width),
        "unit": intervals.unit or None,
        "first": first,
        "last": last,
        "changing": sorted(sums.changing),
        "two_valued": pairs | {name: [False, True] for name in truths},
    }


def _of_cell(names: Sequence[str], item: Assembled) -> Iterator[_FollowUp]:
    if item.cell is None:
        return
    cell = item.cell.data
    variables = cell.further_variables
    changing = {name for name in names if not is_steady(variables[name], cell.starts)}
    if cell.offset is not None and not is_steady(cell.offset, cell.starts):
        changing.add("the offset")
    numbers = [name for name in names if variables[name].dtype.kind in "if"]
    lasts = cell.starts[1:] - 1
    yield _FollowUp(
        events=int(np.count_nonzero(cell.outcome)),
        person_time=float(variables[PERSON_TIME].sum()),
        unobserved=float(np.sum(-variables[STOP][lasts] % 1, where=cell.outcome[lasts] == 0)),
        ends={float(variables[FIRST].min()), float(variables[STOP].max())},
        changing=changing,
        values={name: set(map(label, np.unique(variables[name])[:3])) for name in numbers},
    )


def doubts(follow_up: Mapping[str, Any]) -> Iterator[str]:
    """Warn if the intervals are too wide.

    A subject who leaves within an interval counts as having survived it, which lowers hazards by that time's share.
    A hazard's relative standard error is about one over the root of the events.
    """
    share = follow_up["unobserved"] / (follow_up["person_time"] + follow_up["unobserved"])
    if share > max(_NEGLIGIBLE_SHARE, _NEGLIGIBLE_ERRORS / np.sqrt(max(follow_up["events"], 1))):
        yield (
            f"Those who left within an interval count as having survived it, so hazards and risks are up to "
            f"{share:.0%} too low. Give a narrower --interval than {follow_up['interval']:g}."
        )


def of_several(runs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Add up the findings of runs with different subjects."""
    pairs = runs[0]["two_valued"].items()
    return {
        **runs[0],
        "events": sum(run["events"] for run in runs),
        "person_time": sum(run["person_time"] for run in runs),
        "unobserved": sum(run["unobserved"] for run in runs),
        "first": min(run["first"] for run in runs),
        "last": max(run["last"] for run in runs),
        "changing": sorted({name for run in runs for name in run["changing"]}),
        "two_valued": {name: two for name, two in pairs if all(run["two_valued"].get(name) == two for run in runs)},
    }
