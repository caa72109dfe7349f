"""Where each variable lives in a long, wide or array table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, listing, suggestion
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.frame import Labels, Values
from ddimm_spark.responses.kinds import is_list
from ddimm_spark.responses.text import is_number
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.sought import listed_in, tidy

POSITION = "(position)"  # the time of a wide or array table, where the user has not named it
ELAPSED = "(elapsed)"  # the time in UTC, where it is read as local time too, whose clocks may be put forward or back

Match = tuple[dict[str, object], str]  # a column's field values, and its name


@dataclass(frozen=True)
class Layout:
    plain: dict[str, str]  # one value for the whole row
    arrays: dict[str, str]
    wide: dict[str, list[str | None]]  # a column for each position, where there is one
    fields: dict[str, Values]  # known from the position alone
    position: str | None  # the name under which the position serves as time
    keys: dict[str, list[str]]  # the subject, where several columns make it up

    @property
    def width(self) -> int:
        """The positions of a wide table."""
        return len(next(iter(self.wide.values()))) if self.wide else 0

    def __contains__(self, name: str) -> bool:
        parts = (self.plain, self.keys, self.arrays, self.wide, self.fields)
        return name == self.position or any(name in part for part in parts)

    def stored(self, positions: Sequence[int] | None = None) -> dict[str, list[str]]:
        """Each stored variable's columns."""
        places = range(self.width) if positions is None else positions
        wide = {name: [c for at in places if (c := columns[at]) is not None] for name, columns in self.wide.items()}
        return {name: [column] for name, column in (self.plain | self.arrays).items()} | self.keys | wide

    def with_copy(self, name: str, copy: str) -> Layout:
        """Have a variable's columns read again under another name."""

        def extended(columns: dict[str, Any]) -> dict[str, Any]:
            return columns | {copy: columns[name]} if name in columns else columns

        return replace(self, plain=extended(self.plain), arrays=extended(self.arrays), wide=extended(self.wide))

    def doubts(self, names: Sequence[str], coded: Collection[str]) -> list[str]:
        """Warn of likely slips, and refuse a code for one column of a wide variable.

        `coded` are the names that --missing gives.
        """
        for variable, columns in self.wide.items():
            if named := [name for name in coded if name in columns and name not in self]:
                raise InputError(
                    f"--missing names {named[0]}, which is one column of {variable}. Name {variable} itself."
                )
        warnings = []
        unused = set(names).difference(*self.stored().values())
        if self.position not in (None, POSITION) and (near := get_close_matches(str(self.position), unused, n=1)):
            warnings.append(
                f"--time {self.position} is not a column, so it names the position. Did you mean {near[0]!r}?"
            )
        for field, values in self.fields.items():
            if not isinstance(values, Labels):
                continue
            words = [word for word in values.values.tolist() if not is_number(word)]
            if 2 * len(words) < len(values.values):
                warnings.append(
                    f"The --wide field {field} is mostly numbers, but also {listing(words)}. If that column is no "
                    "response, rename it."
                )
        return warnings


def key_columns(subject: str, source: Source) -> list[str]:
    """The stored columns that make up the subject: one, or those of `site,id`. Empty if any is absent."""
    stored = {tidy(name): name for name in source.names}
    parts = [subject] if subject in stored else [tidy(part) for part in subject.split(",")]
    return [stored[part] for part in parts] if all(part in stored for part in parts) else []


def find_layout(source: Source, wanted: Collection[str], options: Options) -> Layout:
    """Find where each variable lies. Those that are not in this source are left for the caller to seek."""
    stored = {tidy(name): name for name in source.names}
    time = options.time
    key = key_columns(options.subject, source)
    patterns = {name: pattern for name, pattern in options.patterns.items() if name in wanted}
    taken = {*wanted, *key}
    matches = {name: _match(name, pattern, stored, taken, source.label) for name, pattern in patterns.items()}
    for name in wanted:
        if name not in stored and name not in matches and (numbered := _numbered(name, stored, wanted)):
            matches[name] = numbered
    direct = {name: stored[name] for name in wanted if name in stored and name not in matches}
    arrays = {name: column for name, column in direct.items() if any(map(is_list, source.types(column)))}
    plain = {name: column for name, column in direct.items() if name not in arrays}
    wide, fields = _align(matches) if matches else ({}, {})
    if wide and arrays:
        raise InputError(
            f"{listing(wide)} is stored as columns but {listing(arrays)} as lists. Use one layout for both."
        )
    if clash := [name for name in fields if name in plain]:
        raise InputError(
            f"The --wide field {clash[0]!r} is also a column of {source.label}. Give the field another name."
        )
    position = None
    if (wide or arrays) and not any(time in part for part in (direct, wide, fields)):
        position = time or POSITION
        if wide:
            fields[position] = _positions(fields)
    keys = {options.subject: key} if len(key) > 1 else {}
    return Layout(plain=plain, arrays=arrays, wide=wide, fields=fields, position=position, keys=keys)


def _positions(fields: Mapping[str, Values]) -> Array:
    """Give each column's time: the one field if that is a number, and otherwise the column's place."""
    first = next(iter(fields.values()))
    return first if len(fields) == 1 and not isinstance(first, Labels) else np.arange(1, len(first) + 1)


def _numbered(name: str, stored: Mapping[str, str], wanted: Collection[str]) -> list[Match]:
    """The columns name_1, name_2 and so on."""
    pattern = re.compile(re.escape(name) + r"_(\d+)")
    numbered = [
        (int(m[1]), column) for key, column in stored.items() if key not in wanted and (m := pattern.fullmatch(key))
    ]
    return [({POSITION: number}, column) for number, column in sorted(numbered)]


def likely_pattern(name: str, columns: Collection[str]) -> str | None:
    """A --wide pattern for columns such as y1, y2 and so on, or y.1 or y_week1."""
    matches = (re.fullmatch(rf"({re.escape(name)}(?:[\W_]\D*)?)\d+", column) for column in columns)
    stems = Counter(match[1] for match in matches if match)
    return next((f"{name}={stem}{{visit}}" for stem, count in stems.most_common(1) if count > 1), None)


def _match(name: str, pattern: str, stored: Mapping[str, str], wanted: Collection[str], label: str) -> list[Match]:
    """The columns that fit a --wide pattern. A field is a number if all its values are.

    A field may list the values that it takes, as in {marker=IL6,CRP}. Each must then match some column.
    """
    parts = re.split(r"\{([^{}]+)\}", pattern)
    fields = [part.partition("=")[0] for part in parts[1::2]]
    listed = list(map(listed_in, parts[1::2]))
    if not fields or len(set(fields)) < len(fields):
        raise InputError(
            f"--wide '{name}={pattern}' needs one or more different fields in braces, as in 'y=y_{{visit}}'."
        )
    # Where two fields touch, digits can only be told from letters.
    touching = "" in parts[2:-1:2]
    choices = ["|".join(map(re.escape, words)) or (r"\d+|\D+?" if touching else ".+?") for words in listed]
    between = [f"({choice}){re.escape(after)}" for choice, after in zip(choices, parts[2::2], strict=True)]
    regex = re.compile(re.escape(parts[0]) + "".join(between))
    matches = [
        (m.groups(), column) for key, column in stored.items() if key not in wanted and (m := regex.fullmatch(key))
    ]
    for at, words in enumerate(listed):
        if absent := sorted(set(words) - {groups[at] for groups, _ in matches}):
            is_taken = absent[0] in stored
            advice = (
                "It is used as another variable. Leave it out of one." if is_taken else suggestion(absent[0], stored)
            )
            raise InputError(
                f"{name} is to be read from {absent[0]!r}, which names no such column of {label}. {advice}"
            )
    if not matches:
        raise InputError(f"--wide '{name}={pattern}' matches no column of {label}. Its columns: {listing(stored, 12)}.")
    values = [list(words) for words in zip(*(words for words, _ in matches), strict=True)]
    typed = [
        [float(w) if "." in w else int(w) for w in words] if all(map(_is_plain_number, words)) else words
        for words in values
    ]
    return [
        (dict(zip(fields, row, strict=True)), column)
        for row, (_, column) in zip(zip(*typed, strict=True), matches, strict=True)
    ]


def _is_plain_number(word: str) -> bool:
    return is_number(word) and "e" not in word.lower()


def _align(matches: Mapping[str, list[Match]]) -> tuple[dict[str, list[str | None]], dict[str, Values]]:
    """Line up the wide variables by the fullest set of fields. A pattern with fewer fields repeats."""
    names = max((list(columns[0][0]) for columns in matches.values()), key=len)
    positions: dict[tuple[object, ...], None] = {}
    lookups = {}
    for variable, columns in matches.items():
        its_fields, lookup = _by_position(variable, columns, names)
        lookups[variable] = ([names.index(name) for name in its_fields], lookup)
        if len(its_fields) == len(names):
            positions |= dict.fromkeys(lookup)
    keys = list(positions)
    if not any(isinstance(value, str) for key in keys for value in key):
        keys.sort()
    wide = {v: [lookup.get(tuple(key[at] for at in places)) for key in keys] for v, (places, lookup) in lookups.items()}
    fields: dict[str, Values] = {}
    for name, words in zip(names, zip(*keys, strict=True), strict=True):
        array = np.array(words)
        fields[name] = Labels(*np.unique(array, return_inverse=True)) if array.dtype.kind == "U" else array
    return wide, fields


def _by_position(
    variable: str, matches: list[Match], names: list[str]
) -> tuple[list[str], dict[tuple[object, ...], str]]:
    """Which of the fields a variable has, and its column for each of their values."""
    if list(matches[0][0]) == [POSITION] and len(names) == 1:  # columns x_1, x_2, ... beside a pattern with one field
        matches = [({names[0]: values[POSITION]}, column) for values, column in matches]
    if not set(matches[0][0]) <= set(names):
        raise InputError(
            f"The wide variable {variable} has other fields than {listing(names)}. Give it a --wide pattern with those."
        )
    its_fields = [name for name in names if name in matches[0][0]]
    lookup: dict[tuple[object, ...], str] = {}
    for values, column in matches:
        if (other := lookup.setdefault(tuple(values[name] for name in its_fields), column)) != column:
            raise InputError(f"Columns {other} and {column} are the same position of {variable}. Rename or drop one.")
    return its_fields, lookup
