"""Telling the columns that the user has named, before the formula is parsed."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from ddimm_spark.options.fit import Options


class Sought:
    """The names that the options mention, which tell a header from the lines above it, and data from notes."""

    def __init__(self, options: Options) -> None:
        named = [options.formula, options.subject, options.time, options.offset, options.weights, options.per_block]
        named += [
            options.column("blocks"),
            options.column("groups"),
            options.curves,
            options.sampling_weights,
            *options.design_columns,
        ]
        self._text = tidy(" ".join(filter(None, named)))
        numbered = [re.escape(word) + r"_\d+" for word in re.findall(r"\w+", self._text)]
        wide = map(_as_regex, options.patterns.values())
        self._wide = re.compile("|".join([*numbered, *wide]))

    def __contains__(self, name: str) -> bool:
        name = tidy(name)
        if not re.search(r"[^\W\d]", name):
            return False
        return named_in(self._text, name) or self.is_wide(name)

    def is_wide(self, name: str) -> bool:
        """Whether a column may be one of a wide variable's."""
        return self._wide.fullmatch(tidy(name)) is not None

    def count(self, names: Iterable[str]) -> int:
        return sum(name in self for name in set(names))


def listed_in(field: str) -> list[str]:
    """Give the values that a field of a --wide pattern lists, as in marker=IL6,CRP."""
    return [tidy(word) for word in field.partition("=")[2].split(",") if word.strip()]


def _as_regex(pattern: str) -> str:
    parts = re.split(r"\{([^{}]+)\}", pattern)
    parts[::2] = map(re.escape, parts[::2])
    parts[1::2] = [f"(?:{'|'.join(map(re.escape, listed_in(field))) or '.+'})" for field in parts[1::2]]
    return "".join(parts)


def named_in(text: str, name: str) -> bool:
    """Whether the name is there whole, and is not that of a function."""
    return name in text and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", text) is not None


def tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip())
