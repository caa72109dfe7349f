"""Deciding what kind of variable each column is, from its stored type and a sample of its values."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.errors import InputError, listing
from ddimm_spark.options.fit import Options
from ddimm_spark.responses import text
from ddimm_spark.responses.columns import Column, is_string
from ddimm_spark.responses.frame import label
from ddimm_spark.sources.base import Source

# "label" is a variable that serves only as a category; "term" is whatever its values say.
Role = Literal["subject", "outcome", "time", "number", "label", "term"]

_DIGITS_IN_64_BITS = 18
_MOST, _NEARLY_ALL = 0.5, 0.9  # shares of a column's words
_ENOUGH_TO_JUDGE = 20  # distinct words, from which their own share counts beside that of the rows
_TOO_MANY_FOR_CODES = 50  # distinct numbers, from which text is taken for measurements

_NUMBER_OR_MISSING = f"{text.NUMBER_LIKE}|^({'|'.join(map(re.escape, text.MISSING))})$"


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
    """`stored` gives each variable's columns in the source: one, or many in a wide table."""
    columns, samples = {}, {}
    for name, parts in stored.items():
        types = {_element(kind) for part in parts for kind in source.types(part)} - {pa.null()}
        column = Column(name, "number", options.missing_codes.get(name, ()), typed=not source.is_text(parts[0]))
        if roles[name] == "subject":
            columns[name] = replace(column, kind="whole id" if all(map(_is_whole, types)) else "text id")
            continue
        chunks = [chunk for table in head for part in parts for chunk in table[part].chunks]
        chunks = [chunk.flatten() if is_list(chunk.type) else chunk for chunk in chunks]
        keeps_order = source.keeps_order(parts[0])
        declared = [c for c in chunks if pa.types.is_dictionary(c.type) and (c.type.ordered or keeps_order)]
        order = dict.fromkeys(str(label(value)) for chunk in declared for value in chunk.dictionary.to_pylist())
        column = replace(column, order=tuple(word for word in order if word not in column.codes))
        if any(map(is_string, types)):
            seen = _Words.of(column, chunks)
            columns[name] = _from_words(column, roles[name], seen, not all(map(is_string, types)), options)
            if columns[name].kind == "number" and not columns[name].as_rank:
                samples[name] = seen.words
        else:
            column = replace(column, declared=keeps_order or bool(declared))
            columns[name] = _from_type(column, roles[name], types, chunks[0], options)
    decimal = options.decimal or text.decimal_mark(samples, source.delimiter)
    return {name: replace(column, decimal=decimal) for name, column in columns.items()}


def _element(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if is_list(kind) else kind


def _is_whole(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    short_decimal = pa.types.is_decimal(kind) and kind.scale == 0 and kind.precision <= _DIGITS_IN_64_BITS
    return (pa.types.is_integer(kind) and kind != pa.uint64()) or pa.types.is_floating(kind) or short_decimal


def _from_type(column: Column, role: Role, types: set[pa.DataType], sample: pa.Array, options: Options) -> Column:
    """For a column that is not stored as text."""
    name = column.name
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types}
    dates = {kind for kind in types if pa.types.is_date(kind) or pa.types.is_timestamp(kind)}
    if any(pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind) for kind in types) or set() < dates < types:
        raise InputError(
            f"{name} is stored as {listing(types)}. Store it as numbers, text or dates, alike in all files."
        )
    if dates:
        return replace(column, kind="date")
    if words := [code for code in column.codes if not text.is_number(code)]:
        raise InputError(f"--missing gives {words[0]!r} for {name}, which holds numbers. List the codes with commas.")
    if role == "time" and all(map(pa.types.is_integer, types)) and _fits(sample.drop_null(), options.date_format):
        return replace(column, kind="date", date_format=options.date_format)
    return replace(column, modelled="true" if pa.bool_() in types else "")


def _fits(values: pa.Array, date_format: str | None) -> bool:
    return date_format is not None and len(values) > 0 and text.is_date(str(values[0]), date_format)


class _Words(NamedTuple):
    """The distinct words of a sample that do not mean missing, and how often each came."""

    words: pa.Array
    counts: pa.Array

    @classmethod
    def of(cls, column: Column, chunks: Sequence[pa.Array]) -> _Words:
        counted = pc.value_counts(pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string()))
        words, codes = column.words(counted.field("values").dictionary_encode())
        seen = pa.table({"word": words, "n": counted.field("counts").filter(pa.array(codes >= 0))}).drop_null()
        return cls(seen["word"].combine_chunks(), seen["n"].combine_chunks())

    def share(self, pattern: str) -> float:
        """Of the rows or of the distinct words, whichever is more."""
        matches = pc.match_substring_regex(self.words, pattern)
        of_rows = (pc.sum(self.counts.filter(matches)).as_py() or 0) / pc.sum(self.counts).as_py()
        return max(of_rows, matches.true_count / len(self.words)) if len(self.words) > _ENOUGH_TO_JUDGE else of_rows


def _from_words(column: Column, role: Role, seen: _Words, mixed: bool, options: Options) -> Column:
    """`mixed` says that some files store the column as numbers. The first rule that fits decides."""
    words, name, category = seen.words, column.name, replace(column, kind="category")
    if not len(words):
        return category if column.typed and role in ("label", "term") else column
    numeric = seen.share(_NUMBER_OR_MISSING)
    dated = 1.0 if role == "time" and _fits(words, options.date_format) else seen.share(text.DATE_LIKE)
    if role == "outcome" and (binary := _binary_outcome(column, seen, numeric)):
        return binary
    if role == "time" and column.order and numeric < 1 and dated < 1:
        return replace(category, as_rank=True)
    # Typed text is a category, unless it looks like measurements that one word has turned into text.
    measurements = role == "term" and numeric > _NEARLY_ALL and (numeric < 1 or len(words) > _TOO_MANY_FOR_CODES)
    if role in ("label", "term") and not mixed and (column.order or (column.typed and not measurements)):
        return category
    if dated > _MOST:
        sample = text.matching(words, text.DATE_LIKE).to_pylist()
        return replace(column, kind="date", date_format=options.date_format or text.date_format(sample, name))
    if role != "time" and seen.share(r"(?i)^(true|false)$") == 1:
        return replace(column, as_rank=True, modelled="true")
    if role == "label" and (numeric < 1 or len(text.matching(words, r"^0\d"))):
        return category
    if numeric > _MOST or mixed:
        return replace(column, advice=f" If it is a category, write C({name})." if role == "term" else "")
    if role == "term":
        return category
    raise _holds_text(name, role, words)


def _binary_outcome(column: Column, seen: _Words, numeric: float) -> Column | None:
    """Yes or no, or two declared levels."""
    if seen.share(r"(?i)^(yes|no|true|false|y|n|t|f)$") > _MOST:
        ones = sorted(word for word in seen.words.to_pylist() if text.BINARY.get(word.lower()))
        return replace(column, as_rank=True, order=(), modelled=ones[-1] if ones else "yes")
    if len(column.order) == 2 and numeric < 1:
        return replace(column, as_rank=True, modelled=column.order[1])
    return None


def _holds_text(name: str, role: Role, words: pa.Array) -> InputError:
    word = words.filter(pc.invert(pc.match_substring_regex(words, text.NUMBER_LIKE)))[0].as_py()
    remedy = {
        "outcome": f"To model one level, write I({name} == {word!r}) before the ~.",
        "time": "Time must be a number, an ordered category or a date (--date-format reads any form).",
    }.get(role, "It must hold numbers.")
    return InputError(f"{name} holds text, such as {word!r}. {remedy}")
