"""Patterns of paths: Hadoop's `*`, `?`, `[a-c]` and `{a,b}`, and `{column}` for a part that becomes a column.

`*` stays within one name, and `**` goes through any number of folders.
"""

from __future__ import annotations

import re
from functools import lru_cache

from ddimm_spark.errors import InputError

WILDCARD = re.compile(r"[*?{\[]")

_FIELD = r"\{([^\W\d][^{}/,*?\[]*)\}"
_CHOICE = re.compile(rf"(?!{_FIELD})\{{([^{{}}]*)\}}")
_PIECE = re.compile(rf"{_FIELD}|\[([!^]?)([^\]/]+)\]|(\*\*/?|.)", re.DOTALL)
_MOST_CHOICES = 10_000


def choices(pattern: str) -> list[str]:
    """Write out each choice in braces, so that `y={1,2}` gives `y=1` and `y=2`."""
    waiting = [pattern]
    written = []
    while waiting:
        one = waiting.pop()
        if braces := _CHOICE.search(one):
            waiting += [one[: braces.start()] + choice + one[braces.end() :] for choice in braces[2].split(",")]
        else:
            written.append(one)
        if len(waiting) + len(written) > _MOST_CHOICES:
            raise InputError(f"{pattern} has over {_MOST_CHOICES:,} choices. Use *, and choose the rows with --subset.")
    return sorted(set(written))


def fields(path: str, pattern: str) -> dict[str, str] | None:
    """Give the values of the pattern's columns, or None unless it fits the path or a folder above it.

    A column takes as much as it can, within one name.
    """
    for regex, names in _compiled(pattern):
        if match := regex.fullmatch(path):
            values = dict(zip(names, match.groups(), strict=True))
            if doubtful := [name for name, value in values.items() if name == value and f"={{{name}}}" in pattern]:
                raise InputError(
                    f"{{{doubtful[0]}}} in {pattern} would make a column of every value, and it is a value too. For "
                    "that one alone, leave out the braces."
                )
            return values
    return None


@lru_cache(maxsize=64)
def _compiled(pattern: str) -> list[tuple[re.Pattern[str], list[str]]]:
    try:
        return [
            (re.compile(_PIECE.sub(_as_regex, one) + "(?:/.*)?", re.DOTALL), re.findall(_FIELD, one))
            for one in choices(pattern)
        ]
    except re.error as error:
        raise InputError(f"{pattern} is not a valid pattern ({error.msg}). Check its square brackets.") from None


def _as_regex(piece: re.Match[str]) -> str:
    field, negation, characters, character = piece.groups()
    if field:
        return "([^/]+)"
    if characters:
        return "[" + "^" * bool(negation) + "-".join(map(re.escape, characters.split("-"))) + "]"
    return {"**/": "(?:.*/)?", "**": ".*?", "*": "[^/]*?", "?": "[^/]"}.get(character, re.escape(character))
