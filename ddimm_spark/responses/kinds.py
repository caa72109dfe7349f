"""Deciding what kind of variable each column is, from its stored type and a sample of its values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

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
        types = {kind.value_type if is_list(kind) else kind for part in parts for kind in source.types(part)} - {
            pa.null()
        }
        column = Column(name, "number", options.missing_codes.get(name, ()), typed=not source.is_text(parts[0]))
        if roles[name] == "subject":
            columns[name] = replace(column, kind="whole id" if all(map(_is_whole, types)) else "text id")
            continue
        chunks = [chunk for table in head for part in parts for chunk in table[part].chunks]
        chunks = [chunk.flatten() if is_list(chunk.type) else chunk for chunk in chunks]
        kept = source.keeps_order(parts[0])
        declared = [c for c in chunks if pa.types.is_dictionary(c.type) and (c.type.ordered or kept)]
        order = dict.fromkeys(str(label(value)) for chunk in declared for value in chunk.dictionary.to_pylist())
        column = replace(column, order=tuple(word for word in order if word not in column.codes))
        if not any(map(is_string, types)):
            columns[name] = _from_type(
                replace(column, declared=kept or bool(declared)), roles[name], types, chunks[0], options
            )
        else:
            words = pa.chunked_array([chunk.cast(pa.string()) for chunk in chunks], pa.string())
            counted = pc.value_counts(words)
            cleaned = column.words(counted.field("values").dictionary_encode())
            keep = pa.array(cleaned[1] >= 0)
            seen = pa.table({"word": cleaned[0], "n": counted.field("counts").filter(keep)}).drop_null()
            mixed = not all(map(is_string, types))
            columns[name] = _from_words(column, roles[name], seen, mixed, options)
            if columns[name].kind == "number" and not columns[name].as_rank:
                samples[name] = seen["word"].combine_chunks()
    decimal = options.decimal or text.decimal_mark(samples, source.delimiter)
    return {name: replace(column, decimal=decimal) for name, column in columns.items()}


def _is_whole(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    short_decimal = pa.types.is_decimal(kind) and kind.scale == 0 and kind.precision <= 18
    return (pa.types.is_integer(kind) and kind != pa.uint64()) or pa.types.is_floating(kind) or short_decimal


def _from_type(column: Column, role: Role, types: set[pa.DataType], sample: pa.Array, options: Options) -> Column:
    name = column.name
    types = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in types}
    dates = {kind for kind in types if pa.types.is_date(kind) or pa.types.is_timestamp(kind)}
    if any(pa.types.is_nested(kind) or pa.types.is_fixed_size_binary(kind) for kind in types) or set() < dates < types:
        raise InputError(
            f"{name} is stored as {listing(types)}. Store it as numbers, text or dates, alike in all files."
        )
    if dates:
        return replace(column, kind="date")
    for word in (code for code in column.codes if not text.is_number(code)):
        raise InputError(f"--missing gives {word!r} for {name}, which holds numbers. List the codes with commas.")
    if role == "time" and all(map(pa.types.is_integer, types)) and _fits(sample.drop_null(), options.date_format):
        return replace(column, kind="date", date_format=options.date_format)
    return replace(column, modelled="true" * (pa.bool_() in types))


def _fits(values: pa.Array, date_format: str | None) -> bool:
    return date_format is not None and len(values) > 0 and text.is_date(str(values[0]), date_format)


def _from_words(column: Column, role: Role, seen: pa.Table, mixed: bool, options: Options) -> Column:
    words, name = seen["word"].combine_chunks(), column.name
    category = replace(column, kind="category")
    if not len(words):
        return category if column.typed and role in ("label", "term") else column

    def share(pattern: str) -> float:
        """Of the rows or of the distinct words, whichever is more."""
        matches = pc.match_substring_regex(words, pattern)
        rows = (pc.sum(seen["n"].filter(matches)).as_py() or 0) / pc.sum(seen["n"]).as_py()
        return max(rows, matches.true_count / len(words) * (len(words) > 20))

    numeric, dated = share(f"{text.NUMBER_LIKE}|^({'|'.join(map(_escaped, text.MISSING))})$"), share(text.DATE_LIKE)
    if role == "time" and _fits(words, options.date_format):
        dated = 1.0
    yes_no = share(r"(?i)^(yes|no|true|false|y|n|t|f)$")
    if role == "outcome" and (yes_no > 0.5 or (len(column.order) == 2 and numeric < 1)):
        if yes_no <= 0.5:
            return replace(column, as_rank=True, modelled=column.order[1])
        ones = sorted(word for word in words.to_pylist() if text.BINARY.get(word.lower()))
        return replace(column, as_rank=True, order=(), modelled=ones[-1] if ones else "yes")
    if role == "time" and column.order and numeric < 1 and dated < 1:
        return replace(category, as_rank=True)
    # Typed text is a category, unless it looks like measurements that one word has turned into text.
    measurements = role == "term" and numeric > 0.9 and (numeric < 1 or len(words) > 50)
    if role in ("label", "term") and not mixed and (column.order or (column.typed and not measurements)):
        return category
    if dated > 0.5:
        sample = text.matching(words, text.DATE_LIKE).to_pylist()
        return replace(column, kind="date", date_format=options.date_format or text.date_format(sample, name))
    if role != "time" and share(r"(?i)^(true|false)$") == 1:
        return replace(column, as_rank=True, modelled="true")
    if role == "label" and (numeric < 1 or len(text.matching(words, r"^0\d"))):
        return category
    if numeric > 0.5 or mixed:
        return replace(column, advice=f" If it is a category, write C({name})." if role == "term" else "")
    if role == "term":
        return category
    word = words.filter(pc.invert(pc.match_substring_regex(words, text.NUMBER_LIKE)))[0].as_py()
    remedy = {
        "outcome": f"To model one level, write I({name} == {word!r}) before the ~.",
        "time": "Time must be a number, an ordered category or a date (--date-format reads any form).",
    }.get(role, "It must hold numbers.")
    raise InputError(f"{name} holds text, such as {word!r}. {remedy}")


def _escaped(word: str) -> str:
    return word.replace("\\", "\\\\").replace(".", "\\.")
