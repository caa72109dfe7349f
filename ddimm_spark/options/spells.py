"""The outcome `Surv(time, event)` or `Surv(start, stop, event)`, as R's survival writes it."""

from __future__ import annotations

import re
from typing import NamedTuple

from ddimm_spark.errors import InputError
from ddimm_spark.options.fixed_effects import at_top_level

_CALL = re.compile(r"(?:survival::)?Surv\s*\((.*)\)", re.DOTALL)
_KEYWORD = re.compile(r"(time|time2|event)\s*=(?!=)\s*(.*)", re.DOTALL)
_COLUMN = re.compile(r"`[^`]+`|[^][(){}:*/~,`=<>!&|+%^'\"-]+")


class Spells(NamedTuple):
    """A row of the data is a spell of follow-up, from `start` or else from zero, to `stop`."""

    start: str | None
    stop: str
    event: str  # as the outcome of a formula

    @property
    def columns(self) -> list[str]:
        return [self.stop] if self.start is None else [self.start, self.stop]


def split(formula: str) -> tuple[str, Spells | None]:
    """Give the formula with the event as its outcome, and the spells. Any other formula comes back as it is."""
    outcome, *terms = at_top_level(formula, "~")
    if len(terms) != 1 or not (call := _CALL.fullmatch(outcome)):
        return formula, None
    *times, event = _arguments(call[1])
    if len(times) not in (1, 2) or not event or any(re.match(r"\w+\s*=(?!=)", one) for one in (*times, event)):
        raise InputError(f"Write {outcome} as Surv(time, event) or Surv(start, stop, event).")
    for time in times:
        if not _COLUMN.fullmatch(time):
            raise InputError(f"In {outcome}, {time} must be a column. Compute the time since entry beforehand.")
    event = f"`{event.strip('`')}`" if _COLUMN.fullmatch(event) else f"I({event})"
    spells = Spells(times[0].strip("`") if len(times) == 2 else None, times[-1].strip("`"), event)
    return f"{event} ~ {terms[0]}", spells


def _arguments(text: str) -> list[str]:
    """Put the arguments in R's order, whether or not they are named."""
    named, unnamed = {}, []
    for argument in at_top_level(text, ","):
        if match := _KEYWORD.fullmatch(argument):
            named[match[1]] = match[2]
        else:
            unnamed.append(argument)
    rest = iter(unnamed)
    ordered = [named[key] if key in named else next(rest, "") for key in ("time", "time2", "event")]
    return [*filter(None, ordered), *rest] or [""]
