"""What `compare` was asked for, and the table in that format."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

from ddimm_spark.comparison import layout, markup, spreadsheet
from ddimm_spark.comparison.columns import ModelColumn, with_counts, with_overall_tests
from ddimm_spark.comparison.layout import SHOWN, Wording
from ddimm_spark.declare import several
from ddimm_spark.errors import InputError, check_known, listing
from ddimm_spark.results import pages
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.opening import is_path
from ddimm_spark.views.summary import Text

_ENDINGS = {
    "text": (".txt",),
    "markdown": (".md",),
    "latex": (".tex",),
    "csv": (".csv",),
    "html": (".html", ".htm"),
    "docx": (".docx",),
}
_FOR_A_PAPER = ("html", "docx")  # these always have labels, and by default intervals and p-values
_MOST_DECIMALS = 12
_LABEL = re.compile(r"((?:[^=(\[]|\(.*?\)|\[.*?\])+)=(.*)")  # a name may have = within its brackets


@dataclass(frozen=True)
class Wanted:
    format: str
    show: Sequence[str]
    wording: Wording | None  # None for the estimates' own names
    target: Location | None

    @classmethod
    def of(cls, form: str, show: Any, labels: Any, decimals: Any, out: str | os.PathLike[str] | None) -> Wanted:
        check_known([form], _ENDINGS, "There is no format {name}.")
        if out is not None and not is_path(out):
            raise InputError(f"out={out!r}: expected the name of a file.")
        target = None if out is None else Location.of(out)
        form = form if target is None else _format_of(target, form)
        if form == "docx" and target is None:
            raise InputError("A Word table goes into a file. Name it, as in --out table.docx.")
        shown = choices(show, SHOWN, "--show")
        usual = ("intervals", "p") if form in _FOR_A_PAPER else ("errors",)
        shown = [*usual, *shown] if shown == ["counts"] else shown
        is_labelled = form in _FOR_A_PAPER or bool(shown) or labels is not None or decimals is not None
        return cls(form, shown or usual, Wording(_labels(labels), _decimals(decimals)) if is_labelled else None, target)

    def table(self, columns: Sequence[ModelColumn]) -> Text:
        """Give the table, or the name of the file that it was written to."""
        table = self._rendered(columns)
        if self.target is None:
            assert isinstance(table, Text)
            return table
        pages.write(self.target, table if isinstance(table, bytes) else f"{table}\n")
        return Text(self.target)

    def _rendered(self, columns: Sequence[ModelColumn]) -> Text | bytes:
        of_files = {name: words for column in reversed(columns) for name, words in column.legend.labels.items()}
        wording = self.wording and replace(self.wording, labels={**of_files, **self.wording.labels})
        if "counts" in self.show:
            columns = list(map(with_counts, columns))
        if "p" in self.show and self.format != "csv":
            columns = list(map(with_overall_tests, columns))
        if self.format == "csv":
            return spreadsheet.csv(columns, self.show, wording)
        sheet = layout.by_name(columns) if wording is None else layout.by_label(columns, self.show, wording)
        if not sheet.estimates and wording is not None:
            raise InputError("The table has no estimate to show. Give a fit that has one, and leave it a label.")
        if self.format == "docx":
            return import_module("ddimm_spark.comparison.word").document(sheet)
        return getattr(markup, self.format)(sheet)


def choices(given: Any, known: Sequence[str], flag: str) -> list[str]:
    """Read choices from one word or a list. A word may hold several, with commas between them."""
    words = [word for item in several(given or ()) for word in re.findall(r"[^,\s]+", str(item))]
    check_known(words, known, f"{flag} has no choice {{name}}.")
    return list(dict.fromkeys(words))


def _format_of(target: Location, form: str) -> str:
    """Choose the format, by the file's ending unless one was named. No other kind of file is written over."""
    ending = PurePosixPath(target.name).suffix.lower()
    by_ending = next((name for name, endings in _ENDINGS.items() if ending in endings), None)
    if by_ending is None or form not in ("text", by_ending):
        wanted = _ENDINGS[form] if form != "text" else [endings[0] for endings in _ENDINGS.values()]
        raise InputError(
            f"--out {target.name} names no file of that format. End it in {listing(wanted, between=' or ')}."
        )
    return by_ending


def _decimals(given: Any) -> int | None:
    if given is not None and str(given) not in map(str, range(_MOST_DECIMALS + 1)):
        raise InputError(f"--decimals {given!r}: expected a whole number from 0 to {_MOST_DECIMALS}.")
    return None if given is None else int(given)


def _labels(given: Any) -> dict[str, str]:
    """Read labels from NAME=LABEL, or from a mapping, in which a variable may have a mapping of its levels."""
    if not isinstance(given, Mapping):
        return dict(map(_name_and_label, several(given or ())))
    labels: dict[str, str] = {}
    for name, words in given.items():
        if isinstance(words, Mapping):
            labels |= {f"{name}[{level}]": str(one) for level, one in words.items()}
        else:
            labels[str(name)] = str(words or "")
    return labels


def _name_and_label(item: Any) -> tuple[str, str]:
    if not (match := _LABEL.fullmatch(str(item))):
        raise InputError(f"--labels {item!r}: expected NAME=LABEL, as in 'age=Age, years'.")
    if re.search(r",\s*[^\W\d][\w.]*=", re.sub(r"\(.*?\)", "", match[2])):
        raise InputError(f"--labels {item!r} seems to hold several labels. Give --labels once for each.")
    return match[1].strip(), match[2].strip()
