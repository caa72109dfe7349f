"""Deciding what kind of variable each column is, from its stored type and a sample of its values."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.errors import InputError, listing
from ddimm_spark.options.fit import Options
from ddimm_spark.responses import text
from ddimm_spark.responses.columns import Column, as_strings, is_string
from ddimm_spark.responses.frame import label
from ddimm_spark.sources.base import MISSING_WORDS, Source

# "label" is a variable that serves only as a category; "term" is whatever its values say. "visit" is the time, where
# that stands in the formula as it is.
Role = Literal["subject", "outcome", "time", "visit", "number", "label", "term"]

_DIGITS_IN_64_BITS = 18
_MOST, _NEARLY_ALL = 0.5, 0.9  # shares of a column's words
_ENOUGH_TO_JUDGE = 20  # distinct words, from which their own share counts beside that of the rows
_TOO_MANY_FOR_CODES = 50  # distinct numbers, from which text is taken for measurements
_FEW_DOSES = 6  # distinct values of a term, up to which `10 mg` or `08:30` names a level
_WORDS_FOR_UNITS = 500

_NUMBER_OR_MISSING = rf"{text.NUMBER_LIKE}|^\(\d[\d,.]*[.,]\d+\)$|^({'|'.join(map(re.escape, MISSING_WORDS))})$"


def is_list(kind: pa.DataType) -> bool:
    tests = (pa.types.is_list, pa.types.is_large_list, pa.types.is_fixed_size_list, pa.types.is_list_view)
    return any(test(kind) for test in tests) or pa.types.is_large_list_view(kind)


def describe(
    source: Source,
    stored: Mapping[str, Sequence[str]],
    roles: Mapping[str, Role],
    head: Sequence[pa.Table],
    options: Options,
) -> dict[str, Column]:
    """Decide how to read each variable. `stored` gives its columns: one, or many in a wide table or an id."""
    columns, samples = {}, {}
    with_points = set()  # columns from paths, whose decimal mark need not be that of the files
    for name, parts in stored.items():
        if roles[name] == "subject":
            if coded := [part for part in parts if part in options.missing_codes and part not in roles]:
                raise InputError(
                    f"--missing cannot name the subject column {coded[0]}. Remove the rows that have no id."
                )
            columns[name] = _subject(name, parts, source)
            continue
        types = _types(source, parts)
        chunks = _sample(source, parts, head)
        column = _as_stored(name, parts, source, chunks, options)
        column = replace(column, by_digits=roles[name] == "label" and len(types) > 1)  # so that its files agree
        if roles[name] == "label" and _has_long_codes(column, chunks):
            column = replace(column, kind="category")
        elif any(map(is_string, types)):
            seen = _Words.of(column, chunks)
            column = _from_words(column, roles[name], seen, not all(map(is_string, types)), options)
            if source.in_paths(parts[0]) and not len(text.matching(seen.words, ",")):
                with_points.add(name)
            elif column.kind == "number" and not column.as_rank and not column.as_clock:
                samples[name] = column.without_unit(seen.words)
            if column.kind == "category" and source.in_paths(parts[0]):
                column = replace(column, typed=True)  # a path has its own word for missing, so NA is a level
        else:
            column = _from_type(column, roles[name], types, chunks[0], options)
        columns[name] = replace(column, zone=options.timezone) if column.zoned else column
    decimal, doubts = (options.decimal, {}) if options.decimal else text.decimal_mark(samples, source.delimiter)
    return {
        name: replace(column, decimal="." if name in with_points else decimal, warning=doubts.get(name, column.warning))
        for name, column in columns.items()
    }


def _types(source: Source, parts: Sequence[str]) -> set[pa.DataType]:
    return {_element(kind) for part in parts for kind in source.types(part)} - {pa.null()}


def _sample(source: Source, parts: Sequence[str], head: Sequence[pa.Table]) -> list[pa.Array]:
    """Values from the first rows, and all those that come from paths."""
    chunks = [chunk for table in head for part in parts for chunk in table[part].chunks]
    if in_paths := source.in_paths(parts[0]) - {None}:
        chunks.append(pa.array(sorted(map(str, in_paths))))
    return [chunk.flatten() if is_list(chunk.type) else chunk for chunk in chunks]


def _subject(name: str, parts: Sequence[str], source: Source) -> Column:
    if len(parts) > 1:
        return Column(name, "text id", parts=tuple(_subject(part, [part], source) for part in parts))
    typed = not source.is_text(parts[0]) or bool(source.in_paths(parts[0]))
    types = _types(source, parts)
    scales = {getattr(kind, "scale", 0) for kind in types}
    return Column(
        name, "whole id" if all(map(_is_whole, types)) else "text id", typed=typed, trims_zeros=len(scales) > 1
    )


def _as_stored(name: str, parts: Sequence[str], source: Source, chunks: Sequence[pa.Array], options: Options) -> Column:
    """Describe a column as a number, until its type or its words say otherwise."""
    labels = {word for part in parts for column in source.labelled(part) for word in column.words}
    codes = tuple(code for code in options.missing_codes.get(name, ()) if code not in labels)
    keeps_order = source.keeps_order(parts[0])
    declared = [c for c in chunks if pa.types.is_dictionary(c.type) and (c.type.ordered or keeps_order)]
    orders = dict.fromkeys(tuple(str(label(value)) for value in chunk.dictionary.to_pylist()) for chunk in declared)
    settled = _only_order(orders)
    order = settled or list(dict.fromkeys(word for one in orders for word in one))
    is_ordered = any(chunk.type.ordered for chunk in declared)
    doubt = (
        f"The files do not settle the order of {name}, which was taken as {listing(order)}. Declare it alike in all."
    )
    return Column(
        name=name,
        kind="number",
        codes=codes,
        typed=not source.is_text(parts[0]),
        order=tuple(word for word in order if word not in codes),
        is_ordered=is_ordered,
        warning=doubt if is_ordered and settled is None else "",
        declared=(keeps_order or bool(declared)) and not any(map(is_string, _types(source, parts))),
    )


def _only_order(orders: Iterable[Sequence[str]]) -> list[str] | None:
    """Give the one order of all the levels that agrees with each of these, or None if there are none or several."""
    sorter = TopologicalSorter[str]()
    neighbours = set[tuple[str, str]]()
    for order in orders:
        for at, word in enumerate(order):
            sorter.add(word, *order[max(at - 1, 0) : at])
        neighbours.update(pairwise(order))
    try:
        merged = list(sorter.static_order())
    except CycleError:
        return None
    return merged if neighbours.issuperset(pairwise(merged)) else None


def _has_long_codes(column: Column, chunks: Sequence[pa.Array]) -> bool:
    """Whether some whole numbers have more digits than floating point can keep apart."""
    of_codes = [chunk for chunk in chunks if _may_hold_codes(chunk.type)]
    return any(len(text.matching(column.words(chunk)[0], r"^-?\d{16,}$")) for chunk in of_codes)


def _may_hold_codes(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_integer(kind) or pa.types.is_decimal(kind) or is_string(kind)


def _element(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if is_list(kind) else kind


def _is_whole(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    short_decimal = pa.types.is_decimal(kind) and kind.scale == 0 and kind.precision <= _DIGITS_IN_64_BITS
    return (pa.types.is_integer(kind) and kind != pa.uint64()) or pa.types.is_floating(kind) or short_decimal


def _from_type(column: Column, role: Role, types: set[pa.DataType], sample: pa.Array, options: Options) -> Column:
    """Describe a column that is not stored as text, by its type."""
    name = column.name
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types}
    dates = {kind for kind in types if pa.types.is_date(kind) or pa.types.is_timestamp(kind)}
    if any(pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind) for kind in types) or set() < dates < types:
        raise InputError(
            f"{name} is stored as {listing(types)}. Store it as numbers, text or dates, alike in all files."
        )
    if dates:
        return _as_dates(column, {bool(getattr(kind, "tz", None)) for kind in dates}, options)
    if words := [code for code in column.codes if not text.is_number(code)]:
        raise InputError(f"--missing gives {words[0]!r} for {name}, which holds numbers. List the codes with commas.")
    are_numbers = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in types)
    if (
        role == "time"
        and are_numbers
        and _fits(pc.filter(sample, pc.invert(sample.is_null(nan_is_null=True))), options.date_format)
    ):
        return replace(column, kind="date", date_format=options.date_format)
    if types and all(map(pa.types.is_time, types)):
        return replace(column, as_clock=True)
    if types and all(map(pa.types.is_duration, types)):
        return replace(column, is_duration=True)
    return replace(column, modelled="true" if pa.bool_() in types else "")


def _fits(values: pa.Array, date_format: str | None) -> bool:
    return date_format is not None and len(values) > 0 and text.is_date(str(label(values[0].as_py())), date_format)


def _as_dates(column: Column, have_zones: set[bool], options: Options) -> Column:
    """Describe a column of dates. --timezone moves those that have a zone, so it cannot take a mixture."""
    if len(have_zones) > 1 and options.timezone:
        raise InputError(f"{column.name} has a time zone in only some files or rows. Store it alike in all.")
    return replace(column, kind="date", zoned=any(have_zones))


class _Words(NamedTuple):
    """The distinct words of a sample that do not mean missing, and how often each came."""

    words: pa.Array
    counts: pa.Array

    @classmethod
    def of(cls, column: Column, chunks: Sequence[pa.Array]) -> _Words:
        counted = pc.value_counts(pa.chunked_array([as_strings(chunk) for chunk in chunks], pa.string()))
        words, codes = column.words(counted.field("values").dictionary_encode())
        seen = pa.table({"word": words, "n": counted.field("counts").filter(pa.array(codes >= 0))}).drop_null()
        return cls(seen["word"].combine_chunks(), seen["n"].combine_chunks())

    def share(self, pattern: str) -> float:
        """Give the share of the rows that match, or of the distinct words if that is more."""
        matches = pc.match_substring_regex(self.words, pattern)
        of_rows = (pc.sum(self.counts.filter(matches)).as_py() or 0) / pc.sum(self.counts).as_py()
        return max(of_rows, matches.true_count / len(self.words)) if len(self.words) > _ENOUGH_TO_JUDGE else of_rows


def _from_words(column: Column, role: Role, seen: _Words, mixed: bool, options: Options) -> Column:
    """Describe a column of text by the first rule that fits. It is `mixed` if some files store it as numbers."""
    words = seen.words
    name = column.name
    category = replace(column, kind="category")
    if not len(words):
        return category if column.typed and role in ("label", "term") else column
    numeric = seen.share(_NUMBER_OR_MISSING)
    dated = 1.0 if role == "time" and _fits(words, options.date_format) else seen.share(text.DATE_LIKE)
    if role == "outcome" and (binary := _binary_outcome(column, seen, numeric)):
        return binary
    if role == "time" and column.order and numeric < 1 and dated < 1:
        return replace(category, as_rank=True, is_ordered=True)
    if not column.order and role != "label" and (written := _written_oddly(column, role, seen)):
        return written
    # Typed text is a category, unless it looks like measurements that one word has turned into text.
    measurements = role == "term" and numeric > _NEARLY_ALL and (numeric < 1 or len(words) > _TOO_MANY_FOR_CODES)
    measurements = measurements and not len(text.matching(words, r"^0\d"))  # codes are padded with zeros
    if role in ("label", "term") and not mixed and (column.order or (column.typed and not measurements)):
        return category
    if dated > _MOST:
        sample = text.matching(words, text.DATE_LIKE)
        pattern = options.date_format or text.date_format(sample.to_pylist(), name)
        have_zones = pc.match_substring_regex(sample, text.ZONED).unique().to_pylist()
        return _as_dates(replace(column, date_format=pattern), set(have_zones), options)
    if role != "time" and seen.share(r"(?i)^(true|false)$") == 1:
        return replace(column, as_rank=True, modelled="true")
    if role == "label" and (numeric < 1 or len(text.matching(words, r"^0\d"))):
        return category
    if numeric > _MOST or mixed:
        column = replace(column, may_be_text=role == "label" and not mixed)
        return replace(column, advice=f" If it is a category, write C({name})." if role == "term" else "")
    if role == "term":
        return category
    if role == "time" and not isinstance(options.blocks, int):
        return _visits(category, words, options)
    raise _holds_text(name, role, words)


def _visits(category: Column, words: pa.Array, options: Options) -> Column:
    """Describe a time that only names the visits. An unstructured covariance needs any fixed order of them."""
    needs = options.model.needs()
    if not needs.order:
        return category
    if needs.times is None:
        raise _holds_text(category.name, "time", words)
    return replace(category, as_rank=True, order=tuple(sorted(words.to_pylist())), may_have_more=True)


def _written_oddly(column: Column, role: Role, seen: _Words) -> Column | None:
    """Describe numbers written as times, or with a unit. A term with few of them is a category, as doses are."""
    name = column.name
    first = seen.words[0].as_py()
    few = role == "term" and len(seen.words) <= _FEW_DOSES
    otherwise = f" If it is a category, write C({name})." if role == "term" else ""
    if seen.share(text.CLOCK_LIKE) > _NEARLY_ALL and not few:
        warning = "" if role == "time" else f"{name} holds times such as {first!r}, which count in seconds.{otherwise}"
        return replace(column, as_clock=True, warning=warning)
    words = seen.words.slice(0, _WORDS_FOR_UNITS).to_pylist()
    of_words = [text.unit_of(word) for word in words if word not in MISSING_WORDS]
    units = sorted({unit for unit in of_words if unit})
    if not units or of_words.count(None) > (1 - _NEARLY_ALL) * len(of_words):
        return None
    example = next(word for word in words if text.unit_of(word) == units[0])
    is_symbol = not units[0].isalpha()
    stands_apart = " " in example
    mostly = sum(map(bool, of_words)) > _MOST * len(of_words)
    if len(units) == 1 and (is_symbol or (mostly and not few)):
        warning = f"{name} holds text such as {example!r}, which was read as numbers in {units[0]}.{otherwise}"
        return replace(column, unit=units[0], warning=warning, advice=otherwise)
    if role == "term" and mostly and (is_symbol or stands_apart):
        warning = (
            f"{name} holds text such as {example!r}, so it is a category. For a slope, store it as numbers in one "
            f"unit; to keep the category, write C({name})."
        )
        return replace(column, kind="category", warning=warning)
    return None


def _binary_outcome(column: Column, seen: _Words, numeric: float) -> Column | None:
    """Describe an outcome of yes and no, or of two declared levels. Give None for any other."""
    is_own_pair = len(column.order) == 2 and numeric < 1 and not all(w.lower() in text.BINARY for w in column.order)
    if is_own_pair:
        return replace(column, as_rank=True, modelled=column.order[1])
    if seen.share(r"(?i)^(yes|no|true|false|y|n|t|f)$") > _MOST:
        ones = sorted(word for word in seen.words.to_pylist() if text.BINARY.get(word.lower()))
        return replace(column, as_rank=True, order=(), modelled=ones[-1] if ones else "yes")
    return None


def _holds_text(name: str, role: Role, words: pa.Array) -> InputError:
    word = words.filter(pc.invert(pc.match_substring_regex(words, text.NUMBER_LIKE)))[0].as_py()
    remedy = {
        "outcome": f"To model one level, write I({name} == {word!r}) before the ~.",
        "time": "This model or cut needs time in order: a number, an ordered category or a date (see --date-format).",
    }.get(role, "It must hold numbers.")
    return InputError(f"{name} holds text, such as {word!r}. {remedy}")
