"""How a text file begins: its encoding, its delimiter, and the line that names its columns."""

from __future__ import annotations

import codecs
import csv
import io
import unicodedata
from collections import Counter
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from ddimm_spark.errors import InputError

GUESSED_ENCODING = "cp1252"

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference
_FIRST_BYTES, _FIRST_CHARACTERS, _FIRST_LINES = 200, 2000, 200  # that are looked at
_NEARLY_ALL = 0.8


def decode(start: bytes, encoding: str | None, name: str, whole: bool) -> tuple[str, str]:
    """The encoding and the text of a file's first bytes, which may be the `whole` of it."""
    for codec in [encoding] if encoding else _likely_encodings(start):
        try:
            text = codecs.getincrementaldecoder(codec)().decode(start, final=whole)
        except UnicodeError:
            continue
        if "\0" in text[:_FIRST_CHARACTERS]:
            break
        return codec, text.removeprefix("\ufeff")
    raise InputError(f"{name} is not Parquet, nor text in {encoding or 'a known encoding'}. Name its --encoding.")


def _likely_encodings(start: bytes) -> list[str]:
    for mark, codec in _MARKS.items():
        if start.startswith(mark):
            return [codec]
    first = start[:_FIRST_BYTES]
    if first.count(0) > len(first) // 4:  # UTF-16 with no mark
        return ["utf-16-be" if start[0] == 0 else "utf-16-le"]
    return ["utf8", GUESSED_ENCODING]


class Header(NamedTuple):
    delimiter: str
    lines: int  # up to and including it
    names: list[str]


class _Row(NamedTuple):
    line: int
    values: list[str]


class _Reading(NamedTuple):
    """The first rows that are not empty, as one delimiter splits them."""

    delimiter: str
    rows: list[_Row]
    width: int  # the commonest
    n_of_width: int  # the rows that have it

    @property
    def merit(self) -> tuple[bool, bool, int]:
        """A semicolon or a tab in nearly every line is the delimiter, however many commas there are."""
        regular = self.n_of_width >= _NEARLY_ALL * len(self.rows)
        return self.width > 1, regular, 0 if regular else self.n_of_width


def find_header(text: str, delimiter: str | None, name: str) -> Header:
    if not text.strip(" \t\r\n,;"):
        raise InputError(f"{name} is empty. Check how it was written.")
    readings = [found for one in ([delimiter] if delimiter else _DELIMITERS) if (found := _read(text, one))]
    if not readings:
        raise InputError(f"{name} has an unclosed quotation mark near its start. Mend it, or give the --delimiter.")
    best = max(readings, key=lambda reading: reading.merit)
    at = _header_row(best)
    names = [unicodedata.normalize("NFC", value.strip()) for value in best.rows[at].values]
    if len(names) == best.width - 1:  # R leaves out the row names' heading; some tools end rows with a delimiter
        trailing = not any(row.values[-1].strip() for row in best.rows[at + 1 :])
        names = [*names, ""] if trailing else ["", *names]
    return Header(best.delimiter, best.rows[at].line, [one or f"column {place}" for place, one in enumerate(names, 1)])


def _read(text: str, delimiter: str) -> _Reading | None:
    reader, rows = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " "), []
    with suppress(csv.Error):  # a stray quotation mark further down is for the reader to report
        for values in islice(reader, _FIRST_LINES):
            if "".join(values).strip():
                rows.append(_Row(reader.line_num, values))
    if not rows:
        return None
    count, width = max((count, width) for width, count in Counter(len(row.values) for row in rows).items())
    return _Reading(delimiter, rows, width, count)


def _header_row(reading: _Reading) -> int:
    """The first row that is fuller than a title, which has one or two values."""
    filled = [sum(bool(value.strip()) for value in row.values) for row in reading.rows]
    enough = min(max(2, max(filled) // 2 + 1), max(filled))
    wide_enough = [at > 0 or len(row.values) >= reading.width - 1 for at, row in enumerate(reading.rows)]
    return next(at for at in range(len(filled)) if filled[at] >= enough and wide_enough[at])
