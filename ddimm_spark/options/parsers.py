"""Each takes an option's value, as text or as a Python object, and gives it in one form or raises ValueError."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Mapping
from typing import Any
from zoneinfo import ZoneInfo

from ddimm_spark.declare import assignments, several, text, whole

_PASSES_OF_THE_BARE_FLAG = 10
_UNITS = {"k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


def cut(value: Any) -> int | str:
    return value if isinstance(value, str) and value and not value.lstrip("-").isdecimal() else whole(1)(value)


def terms(value: Any) -> str:
    return " + ".join(map(str, value)) if isinstance(value, (list, tuple)) else text("1" if value == 1 else value)


def passes(value: Any) -> int | str:
    if isinstance(value, bool):
        return _PASSES_OF_THE_BARE_FLAG if value else 0
    try:
        return "auto" if value == "auto" else whole(0)(value)
    except ValueError:
        raise ValueError("expected auto, or a whole number, 0 or more.") from None


def names(value: Any) -> tuple[str, ...]:
    return tuple(dict.fromkeys(map(text, several(value))))


def pattern(value: Any) -> str:
    try:
        return re.compile(text(value)).pattern
    except re.error as error:
        raise ValueError(f"not a regular expression ({error}). Write it as 'repwt[0-9]+'.") from None


def settings(value: Any) -> tuple[str, ...]:
    """Parse --at, as NAME or NAME=VALUES. The values are as in CSV, so one with a comma is in double quotes."""
    if not isinstance(value, Mapping):
        return tuple(item if "=" not in text(item) else assignments(item)[0] for item in several(value))
    quoted = {name: [str(one).replace('"', '""') for one in several(values)] for name, values in value.items()}
    return assignments(
        {name: [f'"{v}"' if {",", '"'} & set(v) else v for v in listed] for name, listed in quoted.items()}
    )


def path(value: Any) -> str:
    return text(os.fspath(value))


def size(value: Any) -> int:
    """Give a size in bytes. As in Spark's settings, the units are powers of 1,024."""
    if isinstance(value, int) and value >= _UNITS["k"]:
        return value
    match = re.fullmatch(r"(\d*\.?\d+) ?([kmgt])i?b?", str(value).strip().lower())
    if not match or (n_bytes := round(float(match[1]) * _UNITS[match[2]])) < _UNITS["k"]:
        raise ValueError("expected a size with its unit, such as 1GB or 800MB.")
    return n_bytes


def codec(value: Any) -> str:
    try:
        return codecs.lookup(text(value)).name
    except LookupError:
        raise ValueError("not an encoding that Python knows. Try utf-8, cp1252 or shift_jis.") from None


def zone(value: Any) -> str:
    try:
        return ZoneInfo(text(getattr(value, "key", value))).key
    except (KeyError, ValueError, OSError):
        raise ValueError("not a known time zone. Write it as America/New_York.") from None


def character(value: Any) -> str:
    mark = "\t" if value in ("tab", "\\t") else text(value)
    if len(mark.encode()) != 1:
        raise ValueError("expected one character, or 'tab'.")
    return mark


def key(value: Any) -> Any:
    return ",".join(map(text, value)) if isinstance(value, (list, tuple)) else value


def columns(value: Any) -> str:
    return text(key(value))


def as_is(value: Any) -> Any:
    return value
