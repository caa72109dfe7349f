"""The two JSON files that travel. docs/sites.md describes them. They come from others, so reading checks everything."""

from __future__ import annotations

import hashlib
import json
import re
import types
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, first_line
from ddimm_spark.runs.plain import plain
from ddimm_spark.sources.location import Location

T = TypeVar("T")

_FORMAT = 1
_MOST_BYTES = 128 << 20  # enough for the limit of 1,000 coefficients
_LARGEST = 1e150  # so that no product overflows
UNEVENNESS_ROWS = 6

Level = str | int | float | bool
Setting = str | int | float | bool | list[str] | None


@dataclass(frozen=True)
class SharedModel:
    """All that the design's columns follow from."""

    options: dict[str, Setting]
    variables: list[str]
    levels: dict[str, list[Level]]  # by factor
    columns: dict[str, list[Level]]  # of the factors that have several, such as splines
    outcome_levels: list[Level] | None
    modelled_level: str | None


@dataclass(frozen=True)
class Position:
    """Where equations are evaluated: the coefficients, and then alpha, the scale and rho, as the model has them."""

    values: Array
    others: list[str]
    lag: float  # at which rho is the correlation, in the time's units or in microseconds


@dataclass(frozen=True)
class SiteEquations:
    at: Position
    scores: Array
    sensitivity: Array
    variance: Array  # of the coefficients' scores


class UnevennessSums(NamedTuple):
    """The sums that the rule for degrees of freedom needs, with a column for each coefficient.

    A file holds them stacked, as the rows of one matrix.
    """

    of_shares: Array
    lone_shares: Array
    events: Array  # a row for the events, and one for the non-events
    squared_events: Array  # likewise

    def stacked(self) -> Array:
        return np.vstack(self)

    @classmethod
    def of_stacked(cls, rows: Array) -> UnevennessSums:
        return cls(of_shares=rows[0], lone_shares=rows[1], events=rows[2:4], squared_events=rows[4:6])


@dataclass(frozen=True)
class JackknifeSums:
    variance: Array  # of the scores, each as it would be with its subject left out
    squares: Array  # of the influences on each coefficient
    fourth_powers: Array
    # Files of release 1.2 lack the last two.
    unevenness: Array | None = None  # the `UnevennessSums`, stacked
    with_events: Array | None = None  # the subjects with an event, and those with a non-event


@dataclass(frozen=True)
class SiteLoss:
    """What was dropped for one reason. A count is None where it would be of only a few subjects."""

    reason: str
    responses: int | None
    subjects: int | None


@dataclass(frozen=True)
class SiteFile:
    round: int
    site: str  # a checksum of its responses, by which it is known again
    model: SharedModel
    coefficients: list[str]
    n_subjects: int
    n_clusters: int
    n_observations: int
    step: float  # of its times
    has_root: bool
    alone: SiteEquations  # at its own root, or else at a start value
    together: SiteEquations | None  # from the second round on, at the coordinator's estimate
    stopped_short: bool  # of that estimate, at which some mean is impossible here
    jackknife: JackknifeSums | None
    answers: str | None  # the digest of the coordinator's file
    asked: Array | None  # that file's estimate, whose rho may be impossible here
    asked_sensitivity: Array | None  # and its sensitivity, which the jackknife took for the whole's
    sites: dict[str, str]  # their names by their checksums, as that file has them
    dropped: list[SiteLoss] | None = None  # since release 1.3


@dataclass(frozen=True)
class SiteAlone:
    name: str
    n_subjects: int
    n_observations: int
    estimates: list[float | None]
    errors: list[float | None]
    dropped: list[SiteLoss]


@dataclass(frozen=True)
class RoundResult:
    """All that a round shows beside its estimate. A figure is None where there is none."""

    level: float
    converged: bool
    step: float | None  # the largest of this round, in standard errors
    lag: float  # at which rho is the correlation, in the shortest of the sites' steps of time
    sandwich: Array
    most_df: list[float | None]  # None is infinite
    is_normal: bool  # whether the reference is the normal distribution
    agreement: list[float | None] | None  # the test's statistic, degrees of freedom and p-value
    sites: list[SiteAlone]


@dataclass(frozen=True)
class RoundFile:
    round: int  # that has ended
    model: SharedModel
    sites: dict[str, str]
    estimate: Position
    sensitivity: Array  # of the coefficients, over all sites
    result: RoundResult | None = None  # only in the last round's file, which no site needs; since release 1.3

    @property
    def digest(self) -> str:
        return hashlib.sha256(_text(self).encode()).hexdigest()[:16]


_KINDS: dict[type, str] = {SiteFile: "a site's aggregates", RoundFile: "a coordinator's round"}


def as_json(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(as_json, value))
    if is_dataclass(value):
        return {one.name: as_json(getattr(value, one.name)) for one in fields(value)}
    return plain(value)


def _text(file: SiteFile | RoundFile) -> str:
    """Write a file as JSON, with a line for each row of a matrix."""
    whole = {"writer": "ddimm-spark", "kind": _KINDS[type(file)], "format": _FORMAT, **as_json(file)}
    if whole.get("result", True) is None:  # so that sites with an earlier release get the same digest
        del whole["result"]
    text = json.dumps(whole, indent=1, allow_nan=False, ensure_ascii=False)
    return re.sub(r"\[\n[-+.,\de\s]+\]", lambda row: "[" + " ".join(row[0][1:-1].split()) + "]", text) + "\n"


def check_target(target: Location) -> None:
    if not target.name.lower().endswith(".json"):
        raise InputError(f"--aggregates writes JSON, and {target.name} might be something else. End the name in .json.")


def write(file: SiteFile | RoundFile, target: Location) -> None:
    try:
        target.parent.make_folder()
        target.write_text(_text(file))
    except OSError as error:
        raise InputError(f"Cannot write {target}: {first_line(error)}. Choose another --aggregates.") from None


def read(source: Location, kind: type[T]) -> T:
    if not source.info.is_file:
        raise InputError(f"{source} does not exist. Name a file that --aggregates wrote.")
    if source.info.size > _MOST_BYTES:
        raise InputError(f"{source} has over {_MOST_BYTES >> 20} MB, so it is no file of aggregates. Ask for it again.")
    try:
        whole = json.loads(source.read().decode("utf-8-sig"))
        if whole["kind"] != _KINDS[kind] and whole["kind"] in _KINDS.values():
            raise InputError(f"{source} is {whole['kind']}, where {_KINDS[kind]} is needed. Name the other file.")
        if (whole["kind"], whole["format"]) != (_KINDS[kind], _FORMAT):
            raise ValueError("it is of another kind, or from a later release")
        return _checked(whole, kind, "the file")
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, RecursionError, OverflowError) as error:
        raise InputError(f"{source} is not {_KINDS[kind]} ({first_line(error)}). Ask for it again.") from None


def _checked(value: Any, kind: Any, name: str) -> Any:
    """The value, if it is of that type all the way down."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind == Array:
        return _numbers(value, name)
    if origin is types.UnionType or type(None) in arguments:
        choices = [
            one for one in arguments if is_dataclass(one) or one == Array or isinstance(value, get_origin(one) or one)
        ]
        return None if value is None and type(None) in arguments else _checked(value, (choices or arguments)[0], name)
    if is_dataclass(kind) and isinstance(kind, type):
        given = {one.name: None for one in fields(kind) if one.default is None} | value
        return kind(**{key: _checked(given[key], hint, key) for key, hint in get_type_hints(kind).items()})
    allowed: Any = (int, float) if kind is float else origin or kind
    if not isinstance(value, allowed):
        raise TypeError(f"{name} is of the wrong type")
    if origin is dict:
        return {key: _checked(item, arguments[1], key) for key, item in value.items()}
    if origin is list:
        return [_checked(item, arguments[0], name) for item in value]
    return _numbers(value, name).item() if kind is float and not isinstance(value, int) else value


def _numbers(value: Any, name: str) -> Array:
    array = np.array(value)
    if array.dtype.kind not in "if" or not (np.abs(array) < _LARGEST).all():
        raise ValueError(f"{name} must hold finite numbers")
    return array.astype(float)
