"""What `compare` was asked for, and the table in that format."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import PurePosixPath
from typing import Any

from ddimm_spark.comparison import layout, markup, spreadsheet
from ddimm_spark.comparison.columns import ModelColumn
from ddimm_spark.comparison.layout import SHOWN, Wording
from ddimm_spark.errors import InputError, check_known, listing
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
_LABEL = re.compile(r"((?:[^=(\[]|\(.*?\)|\[.*?\])+)=(.+)")  # a name may have = within its brackets


@dataclass(frozen=True)
class Wanted:
    format: str
    show: Sequence[str]
    labels: Mapping[str, str] | None  # None for the estimates' own names
    target: Location | None

    @classmethod
    def of(cls, form: str, show: Any, labels: Any, out: str | os.PathLike[str] | None) -> Wanted:
        check_known([form], _ENDINGS, "There is no format {name}.")
        if out is not None and not is_path(out):
            raise InputError(f"out={out!r}: expected the name of a file.")
        target = None if out is None else Location.of(out)
        form = form if target is None else _format_of(target, form)
        if form == "docx" and target is None:
            raise InputError("A Word table goes into a file. Name it, as in --out table.docx.")
        shown = [word for item in _listed(show) for word in re.findall(r"[^,\s]+", str(item))]
        check_known(shown, SHOWN, "--show has no choice {name}.")
        is_labelled = form in _FOR_A_PAPER or bool(shown) or labels is not None
        usual = ("intervals", "p") if form in _FOR_A_PAPER else ("errors",)
        return cls(form, shown or usual, _labels(labels) if is_labelled else None, target)

    def table(self, columns: Sequence[ModelColumn]) -> Text:
        """Or the name of the file that it was written to."""
        table = self._rendered(columns)
        if self.target is None:
            assert isinstance(table, Text)
            return table
        content = table if isinstance(table, bytes) else f"{table}\n".encode()
        try:
            self.target.parent.make_folder()
            self.target.write(lambda stream: stream.write(content))
        except OSError as error:
            raise InputError(f"Cannot write {self.target}: {error.strerror or error}. Choose another place.") from None
        return Text(self.target)

    def _rendered(self, columns: Sequence[ModelColumn]) -> Text | bytes:
        of_files = {name: words for column in reversed(columns) for name, words in column.legend.labels.items()}
        wording = None if self.labels is None else Wording({**of_files, **self.labels})
        if self.format == "csv":
            return spreadsheet.csv(columns, self.show, wording)
        sheet = layout.by_name(columns) if wording is None else layout.by_label(columns, self.show, wording)
        if self.format == "docx":
            return import_module("ddimm_spark.comparison.word").document(sheet)
        return getattr(markup, self.format)(sheet)


def _format_of(target: Location, form: str) -> str:
    """The file's ending chooses, if the format is the default. No other kind of file is written over."""
    ending = PurePosixPath(target.name).suffix.lower()
    by_ending = next((name for name, endings in _ENDINGS.items() if ending in endings), None)
    if by_ending is None or form not in ("text", by_ending):
        choices = _ENDINGS[form] if form != "text" else [endings[0] for endings in _ENDINGS.values()]
        raise InputError(
            f"--out {target.name} names no file of that format. End it in {listing(choices, between=' or ')}."
        )
    return by_ending


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, (list, tuple, set)) else [value]


def _labels(given: Any) -> dict[str, str]:
    """From a mapping, or from NAME=LABEL."""
    if isinstance(given, Mapping):
        return {str(name): str(words) for name, words in given.items()}
    labels = {}
    for item in _listed(given):
        if not (found := _LABEL.fullmatch(str(item))):
            raise InputError(f"--labels {item!r}: expected NAME=LABEL, as in 'age=Age, years'.")
        labels[found[1].strip()] = found[2].strip()
    return labels
