"""Declaring an option once, for the Python keyword, the flag and the TOML key alike."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

from ddimm_spark.errors import InputError, suggestion

Parser = Callable[[Any], Any]


@dataclasses.dataclass(frozen=True)
class Option:
    help: str
    parse: Parser
    default: Any
    metavar: str
    repeatable: bool


def option(default: Any, parse: Parser, metavar: str, help: str, *, repeatable: bool = False) -> Any:  # noqa: A002
    """A dataclass field that is also a flag. `parse` takes text or a Python value."""
    declared = Option(help, parse, default, metavar, repeatable)
    return dataclasses.field(default=default, metadata={"option": declared})


def options_of(owner: Any) -> dict[str, Option]:
    return {f.name: f.metadata["option"] for f in dataclasses.fields(owner) if "option" in f.metadata}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_fields(instance: Any) -> None:
    """Check and normalise every declared field of a frozen dataclass, in place."""
    for name, declared in options_of(instance).items():
        value = getattr(instance, name)
        try:
            parsed = declared.default if value is None else declared.parse(value)
        except (TypeError, ValueError) as error:
            raise InputError(f"{flag(name)} {value!r}: {error}") from None
        object.__setattr__(instance, name, parsed)


def several(value: Any) -> tuple[Any, ...]:
    """Make a tuple of one value, or of a list of them."""
    return tuple(value) if isinstance(value, (list, tuple)) else (value,)


def text(value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("expected some text.")
    return value


def switch(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("expected true or false.")
    return value


def one_of(*choices: str) -> Parser:
    def parse(value: Any) -> str:
        word = str(value).lower().replace("_", "-")
        if word not in choices:
            raise ValueError(f"not a choice. {suggestion(word, choices)}")
        return word

    return parse


def whole(least: int) -> Parser:
    def parse(value: Any) -> int:
        digits = isinstance(value, str) and value.lstrip("-").isdecimal()
        if isinstance(value, bool) or not (digits or isinstance(value, Integral)) or int(value) < least:
            raise ValueError(f"expected a whole number, {least} or more.")
        return int(value)

    return parse


def between(low: float, high: float = math.inf) -> Parser:
    def parse(value: Any) -> float:
        try:
            number = float(value) if isinstance(value, (str, Real)) and not isinstance(value, bool) else math.nan
        except ValueError:
            number = math.nan
        if not low < number < high:
            limits = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}, exclusive"
            raise ValueError(f"expected a number {limits}.")
        return number

    return parse


def assignments(value: Any) -> tuple[str, ...]:
    """`NAME=...` settings from one string, several, or a mapping."""
    if isinstance(value, Mapping):
        value = [
            f"{name}={','.join(map(str, v)) if isinstance(v, (list, tuple, set)) else v}" for name, v in value.items()
        ]
    items = tuple(value) if isinstance(value, Sequence) and not isinstance(value, str) else (value,)
    for item in items:
        if not isinstance(item, str) or not all(part.strip() for part in item.partition("=")):
            raise ValueError("expected NAME=VALUE.")
    return items
