"""What can be refused before the responses are read."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from ddimm_spark.errors import FitError, InputError
from ddimm_spark.options.fit import Options
from ddimm_spark.options.route import Route
from ddimm_spark.plan.cuts import Blocks
from ddimm_spark.plan.doubts import twins_among
from ddimm_spark.plan.limits import MOST_BLOCKS, MOST_GROUPS
from ddimm_spark.plan.scan import Scan, Scanner, is_ordered
from ddimm_spark.plan.sizing import Size
from ddimm_spark.responses.dropping import complete
from ddimm_spark.responses.frame import Frame, Labels, n_rows
from ddimm_spark.responses.labels import no_answer
from ddimm_spark.responses.layout import POSITION
from ddimm_spark.responses.reader import IN_SUBSET, Reader
from ddimm_spark.responses.text import NO_ANSWER
from ddimm_spark.sources.base import Source

_COPIES = 2  # of a cell that a task holds while it assembles it
_GIB = 2**30


def options_suit_the_data(options: Options, source: Source, reader: Reader) -> None:
    """Refuse what needs no pass to see: a missing time column, or a cut that cannot be made."""
    time = options.time or reader.layout.position
    if time is None and options.model.needs().order:
        raise InputError("This model depends on the order of a subject's responses. Name the time column with --time.")
    if options.dropout and (time is None or not is_ordered(time, reader)):
        cause = f", and {time} holds text" if time else ""
        raise InputError(
            f"--dropout needs the order of the visits{cause}. Name a column of numbers or dates with --time."
        )
    if options.curves and (time is None or not is_ordered(time, reader)):
        raise InputError("Curves run over time. Name a column of numbers, dates or times of day with --time.")
    if time is None and isinstance(options.blocks, int) and options.blocks > 1:
        raise InputError(f"--blocks {options.blocks} cuts time into ranges. Name the time column with --time.")
    if isinstance(words := reader.layout.fields.get(time or ""), Labels):
        odd = next((word for word in words.values.tolist() if not word.isdecimal()), "")
        raise InputError(
            f"The --wide field {time!r} takes the value {odd!r}, and time must be a number. Narrow the pattern."
        )
    if options.groups == "files" and source.identity is None:
        raise InputError("--groups files needs data that are read from files. Use a count or a column.")
    for cut, limit in (("blocks", MOST_BLOCKS), ("groups", MOST_GROUPS)):
        if isinstance(count := getattr(options, cut), int) and count > limit:
            raise InputError(f"--{cut} {count} is over the limit of {limit:,}. Use fewer.")


def nothing_left(reader: Reader, sample: Frame) -> str:
    """Why no response is complete, as far as a sample shows."""
    empty = [name for name, values in sample.items() if not n_rows(complete({name: values}))]
    for table in reader.covariates:
        if reader.joined(table) in empty:
            return (
                f"No subject is in both the data and {table.label}: their ids look like "
                f"{reader.subjects(sample).values[:1].tolist()} and {table.subjects[:1].tolist()}. "
                "Write them alike in both."
            )
    if IN_SUBSET in empty:
        return "No response is left: no complete row meets --subset. Check its values against the data."
    cause = f"{empty[0]} is always missing" if empty else "every row lacks some variable"
    return f"No response is left: {cause}. Check the columns and --missing."


def cuts_fit(size: Size, n_blocks: int, n_groups: int, options: Options, route: Route, memory: int) -> None:
    """Refuse cuts that make too many groups, or cells too large for the `memory` of one core."""
    route.rule.check_size(n_blocks, size.shared)
    if n_groups > max(size.subjects // 2, 1):
        units = "clusters" if options.clustered_by else "subjects"
        raise FitError(f"{n_groups:,} groups are too many for {size.subjects:,} {units}. Use fewer groups.")
    cell = size.bytes / (n_blocks * n_groups)
    if _COPIES * cell > memory and route.is_ordinary:
        raise InputError(
            f"A task would hold about {cell / _GIB:.1f} GiB, and a core has {memory / _GIB:.1f} GiB. Give a smaller "
            "--memory, or a --time column by which the longest series can be cut."
        )
    if _COPIES * cell > memory:
        raise InputError(
            f"A cell would hold about {cell / _GIB:.1f} GiB, and a core has {memory / _GIB:.1f} GiB. "
            f"Use --groups {math.ceil(n_groups * 2 * _COPIES * cell / memory)} or more, or more blocks."
        )


def doubts(scan: Scan, scanner: Scanner, sample: Frame) -> Iterator[str]:
    """Warnings of ids and levels that are likely slips. Where the scan read no ids, those of the sample serve."""
    reader = scanner.reader
    ids = scanner.reader.subjects(sample)
    twins = {reader.subject: scan.spellings.twins if scan.spellings else twins_among(ids.values.tolist())}
    labels = [(scanner.blocks, scan.blocks), (scanner.groups, scan.groups), *(scan.levels or {}).items()]
    twins |= {name: twins_among(seen) for name, seen in labels if name and seen}
    for name, pair in twins.items():
        if pair is not None:
            what = "subjects" if name == reader.subject else "levels"
            yield (
                f"{name} holds both {pair[0]!r} and {pair[1]!r}, which differ only in case or outer spaces. They "
                f"count as two {what}: write them alike if they are one."
            )
    if scan.visits is not None and (subject := scan.visits.repeater()) is not None:
        time = "position" if scanner.occasion[0] == POSITION else scanner.occasion[0]
        yield (
            f"Subject {subject} has several responses at the same time ({time}). If ids restart in each centre, name "
            f"both columns, as in --subject site,{reader.subject}. If rows are repeated, remove them."
        )
    if scanner.ordinal is not None:
        words = sorted(level for level in (scan.levels or {})[scanner.ordinal.name] if isinstance(level, str))
        yield from (no_answer(scanner.ordinal.variables[0], word, word) for word in words if NO_ANSWER.search(word))
    if scanner.ordinal and (column := reader.columns.get(scanner.ordinal.name)) and _alphabetical(column.order):
        yield (
            f"The levels of {column.name} are taken in alphabetical order. If that is not from lowest to highest, "
            f"list them before the ~: C({column.name}, levels=[...])."
        )


def doubts_of_zones(scanner: Scanner, blocks: Blocks, options: Options) -> Iterator[str]:
    columns, remedy = scanner.reader.columns, "For local time give --timezone, as in --timezone America/New_York."
    time = columns.get(scanner.time or "")
    cut_by = columns.get(blocks.column or scanner.time or "")
    if options.timezone:
        if not any(column.zoned for column in columns.values()):
            yield "No timestamp here has a time zone, so --timezone changes nothing: times stay as they are written."
    elif time is not None and time.zoned and options.curves:
        yield f"{time.name} has a time zone, and the curves {'fold' if options.period else 'run'} in UTC. {remedy}"
    elif cut_by is not None and cut_by.zoned and len(blocks) > 1:
        yield f"{cut_by.name} has a time zone. Its blocks are labelled in UTC. {remedy}"


def _alphabetical(words: Sequence[str]) -> bool:
    """Whether the words are sorted, as pandas and R order the levels of a category when nobody has."""
    return len(words) > 2 and list(words) == sorted(words) and not any(word[0].isdigit() for word in words if word)
