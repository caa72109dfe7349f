"""Reading a delimited file, or a part of one, a block at a time. Every value is read as text."""

from __future__ import annotations

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice, pairwise, starmap

import pyarrow as pa
import pyarrow.csv as arrow_csv

from ddimm_spark.errors import InputError
from ddimm_spark.sources import compression
from ddimm_spark.sources.files import Constants, reading, with_constants
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.text.header import single_spaced
from ddimm_spark.sources.text.rows import WholeRows

_BLOCK_BYTES = 8 << 20
_PART_BYTES = 16 << 20  # for one task
_START_BYTES = 4 << 20  # that show whether a file can be read in parts
_BLOCKS_AHEAD = 2
_LONGEST_LINE = 50_000_000
_LONGEST_VALUE = 1000  # lines
_NUMBER = re.compile(r" *-?[\d.,]*\d *")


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
    span: tuple[int, int] | None = None  # of bytes, where this is a part of the file
    n_rows: None = None

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        stored = [name for name in columns if name not in self.constants]
        for parsed in _ahead(partial(self._parse_block, names=stored), self._blocks()):
            table = pa.table(parsed.columns[: len(stored)], names=stored)
            table = with_constants(table, self.constants, columns, parsed.num_rows)
            yield from (table.slice(start, rows) for start in range(0, table.num_rows, rows))

    def _parse_block(self, before: int, block: str, names: Sequence[str]) -> pa.Table:
        """Parse a block with Arrow as it is, unless its lines turn out not to be one row each."""
        block = single_spaced(block) if self.aligned else block
        unpadded = re.sub(f'(?<={re.escape(self.delimiter)}) +"(?=[^"]*")', '"', block) if self.padded else block
        with suppress(pa.ArrowInvalid):
            parsed = self._parse(unpadded, names)
            if '"' not in block or parsed.num_rows > block.rstrip("\n").count("\n"):
                return parsed
        return self._parse(self._evened(block, before), names)

    def _parse(self, lines: str, names: Sequence[str]) -> pa.Table:
        """Parse these columns as text, or else the first, to count the rows. Names may repeat, so places stand in."""
        places = {name: str(at) for at, name in enumerate(self.names)}
        wanted = [places[name] for name in names] or ["0"]
        every = [str(at) for at in range(len(self.names))]
        content = _owned(lines + "\n")
        return arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(column_names=every, use_threads=False, block_size=content.size + 1),
            arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True),
            arrow_csv.ConvertOptions(
                include_columns=wanted,
                column_types=dict.fromkeys(wanted, pa.string()),
                null_values=["", "NA"],
                strings_can_be_null=True,
            ),
        )

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Yield whole lines after the header, several megabytes at a time, with the number of lines before them."""
        with compression.opened(self.content) as stream:
            if self.span is None:
                text = io.TextIOWrapper(stream, self.encoding)
            else:
                text = io.TextIOWrapper(io.BytesIO(self._rows.within(stream, *self.span)), self.encoding)
            before = self.skip
            try:
                for _ in range(self.skip):
                    text.readline()
                while block := text.read(_BLOCK_BYTES) + text.readline(_LONGEST_LINE):
                    if len(block) == _BLOCK_BYTES + _LONGEST_LINE:
                        number = self._line(before + block.count("\n") + 1)
                        raise InputError(
                            f"Line {number:,} of {self.label} has over {_LONGEST_LINE:,} characters, the limit. "
                            "Remove its huge value, or save the table as Parquet."
                        )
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
        """Mend lines that are not one row each, slowly: empty ones and comments go, and faulty ones are refused."""
        width = len(self.names)
        evened = io.StringIO()
        reader = csv.reader(io.StringIO(block), delimiter=self.delimiter, skipinitialspace=self.delimiter != " ")
        try:
            for row in reader:
                for value in (value for value in row if "\n" in value):
                    if self._is_a_row(value.split("\n")[1]):  # which a stray quotation mark has swallowed
                        raise csv.Error
                if not "".join(row).strip(" \t\x1a") or (row[0].startswith("#") and len(row) != width):
                    continue
                if len(row) < width or "".join(row[width:]).strip():
                    raise InputError(
                        f"Line {self._line(before + reader.line_num):,} of {self.label}, "
                        f"{self.delimiter.join(row)[:50]!r}, has {len(row)} values where the header has {width}. The "
                        "file is truncated, or that line needs mending or removing."
                    )
                csv.writer(evened, delimiter=self.delimiter).writerow(row[:width])
        except csv.Error:
            line = self._line(before + reader.line_num)
            raise InputError(f"{self.label} has an unclosed quotation mark before line {line:,}. Mend it.") from None
        return evened.getvalue()

    def _is_a_row(self, line: str) -> bool:
        """Tell a row from prose, which has a space after each comma, and seldom a bare number between two."""
        values = line.split(self.delimiter)
        is_prose = all(value.startswith(" ") for value in values[1:]) and not any(map(_NUMBER.fullmatch, values))
        return len(values) >= len(self.names) > 1 and not is_prose

    def _line(self, in_this_part: int) -> int:
        if self.span is None:
            return in_this_part
        with compression.opened(self.content) as stream:
            return in_this_part + self._rows.lines_before(stream, self.span[0])

    @property
    def _rows(self) -> WholeRows:
        return WholeRows(self.delimiter.encode(), len(self.names))

    def parts(self) -> list[TextSplit]:
        """Cut the split for several tasks, if the file is large and a row can be found from any place in it."""
        if isinstance(self.content, bytes) or (size := self.content.info.size) < 2 * _PART_BYTES:
            return [self]
        with reading(self.content), self.content.system.open_input_file(self.content.path) as stream:
            start = stream.read(_START_BYTES)
        header = start.split(b"\n", self.skip)[: self.skip]
        lines_are_plain = "\n".encode(self.encoding).endswith(b"\n") and not any(b"\r" in line[:-1] for line in header)
        if compression.is_compressed(start) or not lines_are_plain or not self._rows.are_common_in(start):
            return [self]
        edges = [*range(0, size - _PART_BYTES // 2, _PART_BYTES), size]
        return [replace(self, span=span, skip=0 if span[0] else self.skip) for span in pairwise(edges)]


@dataclass(frozen=True)
class Bundle:
    """Some files as one split. If there are several, they are small."""

    files: list[TextSplit]
    n_rows: None = None

    @property
    def file(self) -> str:
        return self.files[0].file

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        if len(self.files) == 1:
            return self.files[0].read(columns, rows)
        tables = [table.select(list(columns)) for file in self.files for table in file.read(columns, 1 << 30)]
        if not tables:
            return iter(())
        are_alike = len({frozenset(file.constants) for file in self.files}) == 1  # a path's values are dictionaries
        as_text = pa.schema(dict.fromkeys(columns, pa.string()))
        whole = pa.concat_tables(tables if are_alike else [table.cast(as_text) for table in tables]).combine_chunks()
        return (whole.slice(start, rows) for start in range(0, whole.num_rows, rows))


def _ahead(parse: Callable[[int, str], pa.Table], blocks: Iterator[tuple[int, str]]) -> Iterator[pa.Table]:
    """Parse the next few blocks while the caller works on this one. Arrow releases the interpreter lock."""
    first = list(islice(blocks, 2))
    if len(first) < 2:
        yield from starmap(parse, first)
        return
    with ThreadPoolExecutor(_BLOCKS_AHEAD) as pool:
        waiting: deque[Future[pa.Table]] = deque()
        for block in chain(first, blocks):
            waiting.append(pool.submit(parse, *block))
            if len(waiting) > _BLOCKS_AHEAD:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()


def _owned(text: str) -> pa.Buffer:
    """Copy text into Arrow's memory. Its threads may outlive the call, and must not need Python to free it."""
    sink = pa.BufferOutputStream()
    sink.write(text.encode())
    return sink.getvalue()
