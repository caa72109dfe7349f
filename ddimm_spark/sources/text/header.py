"""How a text file begins: its encoding, its delimiter, and the line that names its columns."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from itertools import islice, takewhile
from typing import NamedTuple

from ddimm_spark.errors import InputError
from ddimm_spark.sources.base import MISSING_WORDS
from ddimm_spark.sources.sought import Sought, tidy

GUESSED_ENCODING = "cp1252"

_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_DELIMITERS = ("\t", ";", ",", "|", " ")  # in order of preference
_FIRST_BYTES, _FIRST_CHARACTERS, _FIRST_LINES = 200, 2000, 200  # that are looked at
_MOST_LINES = 5000  # that are looked at while they are comments
_LOOKED_AT_FOR_ALIGNMENT = 1 << 20  # characters
_NEARLY_ALL = 0.8
_FEWEST_NAMES = 2  # of the columns sought, by which a header is known
_MOST_HEADINGS = 3  # rows below the names
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[-+\d.,:/eET ]*")  # or a date or a time


def decode(start: bytes, encoding: str | None, name: str, whole: bool) -> tuple[str, str]:
    """Give the encoding and the text of a file's first bytes, which may be the `whole` of it."""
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
    aligned: bool  # any number of spaces is one delimiter
    lines: int  # before the data
    names: list[str]
    further: list[int]  # lines of headings below the names


class _Row(NamedTuple):
    line: int
    values: list[str]

    @property
    def is_comment(self) -> bool:
        return self.values[0].startswith("#")


class _Reading(NamedTuple):
    """The first rows that are not empty, as one delimiter splits them."""

    delimiter: str
    rows: list[_Row]
    width: int  # the commonest
    share: float  # of the rows that have it
    aligned: bool = False

    @property
    def merit(self) -> tuple[bool, float]:
        """Rank this reading. A semicolon or a tab in nearly every line wins, however many commas there are."""
        return self.width > 1, min(self.share, _NEARLY_ALL)


def find_header(text: str, delimiter: str | None, name: str, sought: Sought, line: int | None = None) -> Header:
    """Find the header: on the `line` given, or else the row with most of the columns sought, or the first full row."""
    if not text.strip(" \t\r\n,;"):
        raise InputError(f"{name} is empty. Check how it was written.")
    delimiters = [delimiter] if delimiter else _DELIMITERS
    readings = [split for one in delimiters if (split := _read(text, one, first_line=line or 1))]
    if not readings and line:
        raise InputError(f"{name} has nothing from line {line} on. Correct --header.")
    if not readings:
        raise InputError(f"{name} has an unclosed quotation mark near its start. Mend it, or give the --delimiter.")
    best, at = _by_names(readings, sought, only_first=line is not None) or _by_shape(readings, line is not None)
    names = _names(best.rows[at], sought)
    below = best.rows[at + 1 :]
    width = _commonest_width(below)[0] if below else len(names)
    if len(names) == width - 1:  # R leaves out the row names' heading; some tools end rows with a delimiter
        trailing = not any(row.values[-1].strip() for row in below)
        names = [*names, ""] if trailing else ["", *names]
    further = [row.line for row in below[: _count_headings(below)]]
    return Header(
        delimiter=best.delimiter,
        aligned=best.aligned,
        lines=max([best.rows[at].line, *further]),
        names=[one or f"column {place}" for place, one in enumerate(names, 1)],
        further=further,
    )


def single_spaced(text: str) -> str:
    """Put columns that were aligned with spaces one space apart. What is in quotes stays."""
    trimmed = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    return re.sub(r'("[^"]*")|( ) +', r"\1\2", trimmed)


def _read(text: str, delimiter: str, first_line: int) -> _Reading | None:
    """Split the first rows by one delimiter. A run of spaces either aligns columns or stands for empty values."""
    reading = _split(text, delimiter, first_line)
    if delimiter != " " or reading is None or all(all(row.values) for row in reading.rows):
        return reading
    aligned = _split(single_spaced(text[:_LOOKED_AT_FOR_ALIGNMENT]), delimiter, first_line)
    if aligned and (aligned.share >= reading.share or "" in reading.rows[0].values[1:]):
        return aligned._replace(aligned=True)
    return reading


def _split(text: str, delimiter: str, first_line: int) -> _Reading | None:
    lines = islice(io.StringIO(text, newline=""), first_line - 1, None)
    rows = []
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != " ")
    with suppress(csv.Error):  # a stray quotation mark further down is for the reader to report
        for values in reader:
            if "".join(values).strip():
                rows.append(_Row(first_line - 1 + reader.line_num, values))
            if len(rows) >= _FIRST_LINES and not rows[-_FIRST_LINES // 2].is_comment:
                break
            if len(rows) >= _MOST_LINES:
                break
    return _Reading(delimiter, rows, *_commonest_width(rows)) if rows else None


def _commonest_width(rows: list[_Row]) -> tuple[int, float]:
    """Give the commonest number of values in a row, and the share of the rows that have it."""
    rows = [row for row in rows if not row.is_comment] or rows
    count, width = max((count, width) for width, count in Counter(len(row.values) for row in rows).items())
    return width, count / len(rows)


def _names(row: _Row, sought: Sought) -> list[str]:
    """Give the names in a header, which NumPy writes as a comment."""
    first, *rest = map(tidy, row.values)
    return [first if first in sought else first.removeprefix("# "), *rest]


def _by_names(readings: list[_Reading], sought: Sought, only_first: bool) -> tuple[_Reading, int] | None:
    """Find the first row with most of the columns sought, and as many values as the rows below it."""
    best = None
    most = _FEWEST_NAMES - 1
    for reading in readings:
        for at, row in enumerate(reading.rows):
            if at > 0 and only_first:
                break
            if at > 0 and any(map(_NUMBER.fullmatch, row.values[:2])):  # a row of data
                continue
            count = sought.count(_names(row, sought))
            below = reading.rows[at + 1 :]
            if count > most and (not below or _commonest_width(below)[0] - len(row.values) in (0, 1)):
                best = (reading, at)
                most = count
    return best


def _by_shape(readings: list[_Reading], only_first: bool) -> tuple[_Reading, int]:
    """Find the first row that is no comment, and is fuller than a title, which has one or two values."""
    reading = max(readings, key=lambda one: one.merit)
    if only_first:
        return reading, 0
    places = [at for at, row in enumerate(reading.rows) if not row.is_comment or len(row.values) == reading.width]
    filled = {at: sum(bool(value.strip()) for value in reading.rows[at].values) for at in places}
    enough = min(max(2, max(filled.values()) // 2 + 1), max(filled.values()))
    wide_enough = [at for at in places if at > 0 or len(reading.rows[at].values) >= reading.width - 1]
    return reading, next((at for at in wide_enough if filled[at] >= enough), places[0])


def _count_headings(rows: list[_Row]) -> int:
    """Count the rows just below the names that hold questions, units or a survey tool's ids."""
    body = [row.values for row in rows[_MOST_HEADINGS:][:_FIRST_LINES]]
    columns = [{value.strip() for value in column} - {""} for column in zip(*body, strict=False)]
    of_numbers = [bool(column) and all(map(_NUMBER.fullmatch, column.difference(MISSING_WORDS))) for column in columns]

    def is_heading(row: _Row) -> bool:
        values = [value.strip() for value in row.values]
        if any(value in column for value, column in zip(values, columns, strict=False)):
            return False
        above_numbers = [value for value, numeric in zip(values, of_numbers, strict=False) if numeric and value]
        words = [value for value in above_numbers if value not in MISSING_WORDS]
        return len(words) >= 2 and not any(map(_NUMBER.fullmatch, words))

    return sum(1 for _ in takewhile(is_heading, rows[:_MOST_HEADINGS]))
