"""Turning one variable's Arrow values into numbers, dates, labels or subject ids."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError, LateTextError, listing
from ddimm_spark.responses import text
from ddimm_spark.responses.frame import Labels, Values, factorise, label, numbers, paired
from ddimm_spark.sources.base import MISSING_WORDS

Kind = Literal["number", "date", "category", "whole id", "text id"]

_FIRST_WORDS, _FEW_WORDS = 256, 32  # more than this many among the first show that most words differ
_LARGEST_EXACT = 2**53  # whole number in floating point
_LONGEST_WORD = 2000  # bytes; NumPy gives each of a column's words the room of the longest


def is_string(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.string(), pa.large_string(), pa.string_view(), pa.binary(), pa.large_binary(), pa.binary_view())


def as_strings(array: pa.Array) -> pa.Array:
    """Write values as text. Bytes that are not text are written in hexadecimal."""
    if not (pa.types.is_fixed_size_binary(array.type) or isinstance(array.type, pa.BaseExtensionType)):
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.string())
    return pa.array([v.hex() if isinstance(v, bytes) else v and str(v) for v in array.to_pylist()], pa.string())


@dataclass(frozen=True)
class Column:
    """How to read one variable. The plan settles this once, so every task reads it alike."""

    name: str
    kind: Kind
    codes: tuple[str, ...] = ()  # values that mean missing
    typed: bool = True  # false for text files, where spaces are trimmed and "NA" is missing
    decimal: str = "."
    date_format: str | None = None  # None is ISO 8601
    order: tuple[str, ...] = ()  # the declared order of the levels
    is_ordered: bool = False  # whether that order runs from low to high
    by_digits: bool = False  # a 32-bit number is read as the decimal that it prints as, as it would be from text
    trims_zeros: bool = False  # ids that files store with different numbers of decimals
    as_rank: bool = False  # words stand for their place in `order`, as for a yes/no outcome
    declared: bool = False  # numbers that were stored as a category
    modelled: str = ""  # the word that counts as 1
    advice: str = ""  # another remedy for a word among numbers
    unit: str = ""  # written beside each number, as % or kg
    as_clock: bool = False  # numbers written as 08:30, which count in seconds
    is_duration: bool = False  # which counts in seconds too
    zoned: bool = False  # timestamps with a time zone
    zone: str | None = None  # whose clocks they are read by; None is UTC
    may_be_text: bool = False  # it serves only as a category, and its first values are numbers
    may_have_more: bool = False  # its `order` is that of the words in its first rows, and others may follow
    is_label: bool = False  # its values only tell subjects or responses apart
    day: int = 0  # midnight, in microseconds, of the day on which times of day are put when they are read as dates
    parts: tuple[Column, ...] = ()  # of a subject id that several columns make up
    warning: str = ""  # about how it is read

    def read(self, table: pa.Table, stored: Sequence[str]) -> Values:
        if not self.parts:
            return self.convert(table[stored[0]])
        ids = [part.convert(table[name]) for part, name in zip(self.parts, stored, strict=True)]
        return reduce(paired, map(_escaped, ids))

    def convert(self, column: pa.Array | pa.ChunkedArray) -> Values:
        array = column
        if isinstance(column, pa.ChunkedArray):
            array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
        if pa.types.is_dictionary(array.type) and not is_string(array.type):
            array = array.dictionary_decode()
        if self.kind == "number":
            if self.as_rank and is_string(array.type):  # the codes for missing are words, and not ranks
                return self._parsed(array)
            values = self._without_codes(self._parsed(array) if is_string(array.type) else self._numbers(array))
            if self.is_label and not pa.types.is_floating(array.type):
                self._check_exact(values)
            return values
        if self.kind == "date":
            return self._on_the_day(array) if self.as_clock else self._dates(array)
        return self._category(array) if self.kind == "category" else self._ids(array)

    def _check_exact(self, values: Array) -> None:
        if values.dtype.kind == "f" and (np.abs(values) >= _LARGEST_EXACT).any():
            raise InputError(
                f"{self.name} begins with short codes and goes on with some of over 15 digits, which would be merged. "
                "Store them as text, or put a row with a long one first."
            )

    def _parsed(self, array: pa.Array) -> Array:
        """Read numbers from text. Where most words differ, Arrow's own parser is tried first."""
        if not self.as_rank and not self.as_clock and (digits := _single_digits(array)) is not None:
            return digits
        if self.decimal == "." and not self.as_rank and _all_distinct(array):
            with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
                return array.cast(pa.float64()).to_numpy(zero_copy_only=False)
        words, codes = self.words(array)
        if self.as_rank:
            parsed = self._ranks(words)
        elif self.as_clock:
            parsed = text.seconds(words, self.name)
        else:
            if self.may_be_text and len(text.matching(words, text.NUMBER_LIKE)) < len(words) - words.null_count:
                raise LateTextError(self.name)
            parsed = text.numbers(self.without_unit(words), self.decimal, self.name, self.advice)
        return Labels(words, codes).spread(parsed, np.nan)

    def as_numbers(self, words: pa.Array) -> Array:
        """Read words as this column's own are read, with dates as days."""
        return numbers(np.asarray(replace(self, codes=()).convert(words)))

    def without_unit(self, words: pa.Array) -> pa.Array:
        if not self.unit:
            return words
        unit = re.escape(self.unit)
        space = "[ \u00a0]?"
        return pc.replace_substring_regex(words, f"^([-+−]?){unit}{space}|{space}{unit}$", r"\1")

    def as_written(self, values: Values) -> Values:
        """Write times of day in words again, and leave other values as they are."""
        if not self.as_clock or isinstance(values, Labels):
            return values
        is_dated = values.dtype.kind == "M"
        seconds = (values - np.datetime64(self.day, "us")) / np.timedelta64(1, "s") if is_dated else values
        distinct, codes = np.unique(seconds, return_inverse=True)
        words = text.times_of_day(distinct[~np.isnan(distinct)])
        return Labels(words, np.where(codes < len(words), codes, -1))

    def _on_the_day(self, array: pa.Array) -> Array:
        seconds = np.asarray(replace(self, kind="number").convert(array))
        return np.datetime64(self.day, "us") + np.rint(seconds * 1e6).astype("timedelta64[us]")

    def _dates(self, array: pa.Array) -> Array:
        """Read dates or times. A missing code with no time of day stands for its whole day."""
        if pa.types.is_temporal(array.type):
            array = array.cast(pa.timestamp("us", getattr(array.type, "tz", None)), safe=False)
            dates = array.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False)
            coded = list(self.codes)
        else:
            if pa.types.is_floating(array.type):  # as in 20240131.0
                distinct = pc.dictionary_encode(array)
                written = pa.array([str(label(value)) for value in distinct.dictionary.to_pylist()], pa.string())
                array = pa.DictionaryArray.from_arrays(distinct.indices, written)
            words, codes = self.words(array)
            dates = Labels(words, codes).spread(text.dates(words, self.date_format, self.name), "NaT")
            coded = [code for code in self.codes if text.is_date(code, "%Y-%m-%d")]
        if self.zone is not None:
            dates = _local(dates, self.zone)
        for code, when in zip(coded, text.dates(pa.array(coded, pa.string()), None, "--missing"), strict=True):
            unit = "us" if ":" in code else "D"
            dates = np.where(dates.astype(f"datetime64[{unit}]") == when, np.datetime64("NaT"), dates)
        return dates

    def _category(self, array: pa.Array) -> Labels:
        words, codes = self.words(array)
        if self.as_rank:  # a time, whose codes must be in order
            ranks = np.nan_to_num(self._ranks(words), nan=-1).astype(np.int32)
            return Labels(np.array(self.order), Labels(words, codes).spread(ranks, -1))
        normal = [word and unicodedata.normalize("NFC", word) for word in words.to_pylist()]
        return _labels(pa.array(normal, pa.string()), codes)

    def words(self, array: pa.Array) -> tuple[pa.Array, Array]:
        """The distinct words, null where they mean missing, and each row's place among them."""
        if not pa.types.is_dictionary(array.type):
            array = pc.dictionary_encode(as_strings(array))
        words = as_strings(array.dictionary)
        if (longest := pc.max(pc.binary_length(words)).as_py() or 0) > _LONGEST_WORD:
            raise InputError(
                f"{self.name} holds a value of {longest:,} bytes, over the limit of {_LONGEST_WORD:,}. Check the "
                "file's quotation marks, or leave the column out."
            )
        if not self.typed or self.kind in ("number", "date"):
            words = pc.utf8_trim_whitespace(words)
        absent = ["", *self.codes, *(() if self.typed and self.kind not in ("number", "date") else MISSING_WORDS)]
        words = pc.if_else(pc.is_in(words, pa.array(absent)), None, words)
        indices = array.indices.cast(pa.int32())
        return words, (indices.fill_null(-1) if indices.null_count else indices).to_numpy()

    def _numbers(self, array: pa.Array) -> Array:
        """Read numbers from any type but text. Times of day and durations are in seconds."""
        kind = array.type
        if pa.types.is_decimal(kind) or (self.by_digits and kind == pa.float32()):
            array = array.cast(pa.string()).cast(pa.float64())  # a direct cast can be off in the last bit
        elif pa.types.is_boolean(kind):
            array = array.cast(pa.int8())
        elif pa.types.is_time(kind):
            array = pc.divide(array.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.float64()), 1e9)
        elif pa.types.is_duration(kind):
            return array.to_numpy(zero_copy_only=False) / np.timedelta64(1, "s")
        elif pa.types.is_unsigned_integer(kind):
            array = array.cast(pa.float64() if kind == pa.uint64() else pa.int64(), safe=False)
        elif not pa.types.is_integer(kind):
            array = array.cast(pa.float64())
        return array.to_numpy(zero_copy_only=False)

    def _without_codes(self, values: Array) -> Array:
        codes = [float(code) for code in self.codes if text.is_number(code)]
        if not codes:
            return values
        return np.where(np.isin(values, [*codes, *np.array(codes, dtype=np.float32)]), np.nan, values)

    def _ranks(self, words: pa.Array) -> Array:
        ranks = {word.lower(): rank for rank, word in enumerate(self.order)} or text.BINARY
        if unknown := [word for word in words.drop_null().to_pylist() if word.lower() not in ranks]:
            if self.may_have_more:
                raise LateTextError(self.name, tuple(unknown))
            raise InputError(
                f"{self.name} holds {unknown[0]!r} beside {listing(self.order) or 'yes/no or true/false'}. "
                f"Correct it, or declare it with --missing '{self.name}={unknown[0]}'."
            )
        return np.array([np.nan if word is None else ranks[word.lower()] for word in words.to_pylist()], dtype=float)

    def _ids(self, array: pa.Array) -> Labels:
        """Read subject ids. They never pass through floating point, and any that a spreadsheet spoilt is refused."""
        if pa.types.is_floating(array.type):
            array = self._whole_ids(array)
        elif pa.types.is_timestamp(array.type) and array.type.tz is None:
            array = pc.replace_substring_regex(
                array.cast(pa.timestamp("us"), safe=False).cast(pa.string()), " 00:00:00.0+$", ""
            )
        if self.kind == "whole id":
            array = array.cast(pa.int64())
            ids = factorise(array.drop_null().to_numpy())
            if array.null_count:
                codes = np.full(len(array), -1, dtype=np.int32)
                codes[array.is_valid().to_numpy(zero_copy_only=False)] = ids.codes
                ids = Labels(ids.values, codes)
            return ids
        words, codes = self.words(array)
        if self.trims_zeros and pa.types.is_decimal(array.type):
            words = pc.replace_substring_regex(words, r"\.0+$|(\.\d*[1-9])0+$", r"\1")
        if not self.typed or pa.types.is_decimal(array.type):
            if rounded := text.matching(words, r"^\d[.,]\d+[eE]\+\d\d$").to_pylist():
                raise InputError(
                    f"The subject id {rounded[0]!r} in {self.name} was rounded by a spreadsheet, which merges "
                    "subjects. Export the ids again as text."
                )
            if totals := text.matching(words, r"(?i)^((grand |sub)?totals?|sum|mean|average):?$").to_pylist():
                raise InputError(f"{self.name} holds {totals[0]!r}, which looks like a summary row. Remove that row.")
            words = pc.replace_substring_regex(words, r"^(-?\d+)[.,]0{1,2}$", r"\1")
        return _labels(words, codes)

    def _whole_ids(self, array: pa.Array) -> pa.Array:
        values = array.to_numpy(zero_copy_only=False)
        if (wrong := values[(np.abs(values) > 2.0 ** (np.finfo(values.dtype).nmant + 1)) | (values % 1 > 0)]).size:
            raise InputError(
                f"{self.name} holds the subject id {wrong[0]:g} as a floating-point number, which cannot keep ids "
                "apart. Store the ids as integers or text."
            )
        return pa.array(values, from_pandas=True).cast(pa.int64())


def _local(instants: Array, zone: str) -> Array:
    import pandas as pd  # noqa: PLC0415 - executors import it only for this

    return pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def _escaped(ids: Values) -> Labels:
    """Write ids as text in which a comma cannot be taken for the one between the parts of an id."""
    assert isinstance(ids, Labels)
    if not len(ids.values):
        return ids
    words = np.char.replace(ids.values.astype(str), "\\", "\\\\")
    return Labels(np.char.replace(words, ",", "\\,"), ids.codes)


def _single_digits(array: pa.Array) -> Array | None:
    """Flags and scores, read straight from the bytes. None unless every value is one digit or missing."""
    if array.type != pa.string() or len(array) == array.null_count:
        return None
    _, offsets, characters = array.buffers()
    ends = np.frombuffer(offsets, np.int32)[array.offset : array.offset + len(array) + 1]
    if ends[-1] - ends[0] != len(array) - array.null_count:
        return None
    digits = np.frombuffer(characters, np.uint8)[ends[0] : ends[-1]] - np.uint8(ord("0"))
    lengths = np.diff(ends)
    present = array.is_valid().to_numpy(zero_copy_only=False)
    if digits.max() > 9 or not np.array_equal(lengths, present):
        return None
    values = np.full(len(array), np.nan, dtype=np.float32)
    values[present] = digits
    return values


def _all_distinct(array: pa.Array) -> bool:
    """Whether most of the first words differ, so that parsing all is faster than parsing each distinct one once."""
    return not pa.types.is_dictionary(array.type) and len(pc.unique(array.slice(0, _FIRST_WORDS))) > _FEW_WORDS


def _labels(words: pa.Array, codes: Array) -> Labels:
    """Merge the words that cleaning has made equal."""
    encoded = pc.dictionary_encode(words)
    values = encoded.dictionary.to_numpy(zero_copy_only=False).astype(str)
    if len(values) == len(words):
        return Labels(values, codes)
    return Labels(values, Labels(values, codes).spread(encoded.indices.fill_null(-1).to_numpy(), -1))
