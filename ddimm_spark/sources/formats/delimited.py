"""CSV and TSV as people and spreadsheets save them. Every value is read as text; a large file is streamed."""

from __future__ import annotations

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.csv as arrow_csv

from ddimm_spark.errors import InputError, listing
from ddimm_spark.sources import compression
from ddimm_spark.sources.base import Source, Split, slices
from ddimm_spark.sources.files import Constants, Files, Format, lacks, with_constants
from ddimm_spark.sources.header import GUESSED_ENCODING, Header, decode, find_header, single_spaced
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.sought import Sought

SMALL_BYTES = 32 << 20  # of text; up to this the data are parsed once and kept
_SNIFF_BYTES = 4 << 20
_BLOCK_BYTES = 8 << 20
_BLOCKS_AHEAD = 2
_LIKELY_COMPRESSION = 6  # times smaller than the text
_LOOKED_AT_FOR_PADDING = 10_000  # characters
_LONGEST_VALUE = 1000  # lines


@dataclass(frozen=True)
class TextSplit:
    content: Location | bytes
    file: str
    label: str
    encoding: str
    delimiter: str
    skip: int  # lines up to and including the header
    names: list[str]
    constants: Constants
    padded: bool  # spaces come between a delimiter and an opening quote
    aligned: bool  # any number of spaces is one delimiter
    n_rows: None = None

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        stored = [name for name in columns if name not in self.constants]
        for parsed in _ahead(partial(self._parse_block, names=stored), self._blocks()):
            table = pa.table(parsed.columns[: len(stored)], names=stored)
            table = with_constants(table, self.constants, columns, parsed.num_rows)
            yield from (table.slice(start, rows) for start in range(0, table.num_rows, rows))

    def _parse_block(self, before: int, block: str, names: Sequence[str]) -> pa.Table:
        """Arrow parses it as it is, unless its lines turn out not to be one row each."""
        block = single_spaced(block) if self.aligned else block
        unpadded = re.sub(f'(?<={re.escape(self.delimiter)}) +"(?=[^"]*")', '"', block) if self.padded else block
        with suppress(pa.ArrowInvalid):
            parsed = self._parse(unpadded, names)
            if '"' not in block or parsed.num_rows > block.rstrip("\n").count("\n"):
                return parsed
        return self._parse(self._evened(block, before), names)

    def _parse(self, lines: str, names: Sequence[str]) -> pa.Table:
        """These columns as text; with none, the first, for the number of rows. Names may repeat, so places stand in."""
        places = {name: str(at) for at, name in enumerate(self.names)}
        wanted, every = [places[name] for name in names] or ["0"], [str(at) for at in range(len(self.names))]
        return arrow_csv.read_csv(
            pa.BufferReader(_owned(lines + "\n")),
            arrow_csv.ReadOptions(column_names=every, use_threads=False, block_size=1 << 30),
            arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=["", "NA"],
                strings_can_be_null=True,
            ),
        )

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Whole lines after the header, several megabytes at a time, with the number of lines before them."""
        with compression.opened(self.content) as stream:
            text, before = io.TextIOWrapper(stream, self.encoding), self.skip
            try:
                for _ in range(self.skip):
                    text.readline()
                while block := text.read(_BLOCK_BYTES) + text.readline():
                    if block.count('"') % 2:  # a quoted value goes on over the line's end
                        for line in islice(text, _LONGEST_VALUE):
                            block += line
                            if line.count('"') % 2:
                                break
                    yield before, block
                    before += block.count("\n")
            except UnicodeError:
                raise InputError(f"{self.label} is not {self.encoding} throughout. Name its --encoding.") from None

    def _evened(self, block: str, before: int) -> str:
        """The slow way, for lines that are not one row each: empty ones and comments go; faulty ones are refused."""
        width, evened = len(self.names), io.StringIO()
        reader = csv.reader(io.StringIO(block), delimiter=self.delimiter, skipinitialspace=self.delimiter != " ")
        try:
            for row in reader:
                for value in (value for value in row if "\n" in value):
                    if value.split("\n")[1].count(self.delimiter) >= width - 1 > 0:  # it has swallowed a whole row
                        raise csv.Error
                if not "".join(row).strip(" \t\x1a") or (row[0].startswith("#") and len(row) != width):
                    continue
                if len(row) < width or "".join(row[width:]).strip():
                    raise InputError(
                        f"Line {before + reader.line_num:,} of {self.label}, {self.delimiter.join(row)[:50]!r}, has "
                        f"{len(row)} values where the header has {width}. The file is truncated, or that line needs "
                        "mending or removing."
                    )
                csv.writer(evened, delimiter=self.delimiter).writerow(row[:width])
        except csv.Error:
            raise InputError(
                f"{self.label} has an unclosed quotation mark before line {before + reader.line_num:,}. Mend it."
            ) from None
        return evened.getvalue()


def _ahead(parse: Callable[[int, str], pa.Table], blocks: Iterator[tuple[int, str]]) -> Iterator[pa.Table]:
    """Parse the next few blocks while the caller works on this one. Arrow releases the interpreter lock."""
    with ThreadPoolExecutor(_BLOCKS_AHEAD) as pool:
        waiting: deque[Future[pa.Table]] = deque()
        for block in blocks:
            waiting.append(pool.submit(parse, *block))
            if len(waiting) > _BLOCKS_AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _owned(text: str) -> pa.Buffer:
    """A copy in Arrow's memory. Its threads may outlive the call, and must not need Python to free it."""
    sink = pa.BufferOutputStream()
    sink.write(text.encode())
    return sink.getvalue()


class _Sniffed(NamedTuple):
    """What the start of one file shows."""

    split: TextSplit
    n_bytes: int
    n_rows: int
    warnings: list[str]


def _sniff(files: Files, file: Location | bytes, sought: Sought) -> _Sniffed:
    options, alone = files.options, len(files.paths) == 1
    with compression.opened(file) as stream:
        start = stream.read(SMALL_BYTES if alone else _SNIFF_BYTES)
        whole = not stream.read(1)
    name = files.label if isinstance(file, bytes) or not files.among_others else str(file)
    encoding, text = decode(start, options.encoding, name, whole)
    header = find_header(text[:_SNIFF_BYTES], options.delimiter, name, sought, options.header if files.main else None)
    constants = {} if isinstance(file, bytes) else files.constants(file)
    split = TextSplit(
        content=file,
        file=files.label if isinstance(file, bytes) else files.name_of(file),
        label=name,
        encoding=encoding,
        delimiter=header.delimiter,
        skip=header.lines,
        names=header.names,
        constants={key: value for key, value in constants.items() if key not in header.names},
        padded=header.delimiter != " " and f'{header.delimiter} "' in text[:_LOOKED_AT_FOR_PADDING],
        aligned=header.aligned,
    )
    n_bytes = len(start) if whole else max(2 * SMALL_BYTES, _likely_size(file))
    n_rows = int(max(text.count("\n"), text.count("\r"), 1) * n_bytes / len(start))
    return _Sniffed(split, n_bytes, n_rows, list(_guesses(name, header, encoding, options.encoding)))


def _guesses(name: str, header: Header, encoding: str, named: str | None) -> Iterator[str]:
    if encoding == GUESSED_ENCODING and not named:
        yield f"{name} is not UTF-8 and was read as {encoding}. If names look wrong, give its --encoding."
    if header.further:
        yield f"In {name}, lines below the names were passed over as further headings: {listing(header.further)}."


def _without_notes(files: Files, contents: Sequence[Location | bytes]) -> list[_Sniffed]:
    """In a folder, a file with none of the model's columns is a note. So is one of no known kind that is not text."""
    sought, sniffed = Sought(files.options), []
    for file in contents:
        try:
            sniffed.append(_sniff(files, file, sought))
        except InputError:
            if not files.among_others or (isinstance(file, Location) and _says_table(file.name)):
                raise
    return [one for one in sniffed if sought.count(one.split.names)] or sniffed


def _says_table(name: str) -> bool:
    return compression.plain_name(name).lower().endswith((".csv", ".tsv", ".tab"))


class TextSource(Source):
    columnar = False

    def __init__(self, files: Files, contents: Sequence[Location | bytes]) -> None:
        sniffed = _without_notes(files, contents)
        self._files, self._cache = [one.split for one in sniffed], list[pa.Table]()
        self._small = sum(one.n_bytes for one in sniffed) <= SMALL_BYTES
        self._present = [{*file.names, *file.constants} for file in self._files]
        self.label, self.n_rows, self.names = files.label, sum(one.n_rows for one in sniffed), []
        self.warnings = next((one.warnings for one in sniffed if one.warnings), [])
        read = {file.content.path for file in self._files if isinstance(file.content, Location)}
        self.passed_over = [file.path for file in contents if isinstance(file, Location) and file.path not in read]
        if self._files:
            self.names, self.delimiter = [*self._files[0].names, *self._files[0].constants], self._files[0].delimiter

    def is_text(self, column: str) -> bool:
        return True

    def in_paths(self, column: str) -> set[str | None]:
        return {file.constants[column] for file in self._files if column in file.constants}

    def types(self, column: str) -> set[pa.DataType]:
        for file, present in zip(self._files, self._present, strict=True):
            if column not in present:
                raise lacks(file.label, column)
        return {pa.string()}

    def _whole(self, columns: Sequence[str]) -> list[pa.Table]:
        if not self._cache or not set(columns) <= set(self._cache[0].column_names):
            empty = pa.table({name: pa.array([], pa.string()) for name in columns})
            batches = (list(file.read(columns, 1 << 30)) for file in self._files)
            self._cache = [pa.concat_tables(tables or [empty]) for tables in batches]
        return [table.select(list(columns)) for table in self._cache]

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        """All of a small file, so that no late value can overturn a column's type."""
        if self._small:
            return self._whole(columns)
        return list(islice(self._files[0].read(columns, rows), 2))

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        if not self._small:
            return self._files
        tables = zip(self._files, self._whole(columns), strict=True)
        return [split for file, table in tables for split in slices(table, width, file.file)]


def _likely_size(file: Location | bytes) -> int:
    """Of its text."""
    if isinstance(file, bytes):
        return len(file)
    return file.info.size * (_LIKELY_COMPRESSION if file.name.lower().endswith(compression.SUFFIXES) else 1)


def _open(files: Files) -> Source:
    return TextSource(files, files.paths)


FORMAT = Format((".csv", ".tsv", ".txt", ".tab"), _open, takes_many=True)
