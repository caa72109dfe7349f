"""CSV and TSV as people and spreadsheets save them. Every value is read as text; a large file is streamed."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import islice
from typing import IO

import pyarrow as pa
import pyarrow.csv as arrow_csv

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.sources.base import Source, Split, slices
from ddimm_spark.sources.formats.parquet import partition_values, reading, with_constants
from ddimm_spark.sources.location import Location

SMALL_BYTES = 32 << 20  # of text; up to this the data are parsed once and kept
_SNIFF_BYTES = 4 << 20
_BLOCK_BYTES = 8 << 20
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
_COMPRESSION = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd", b"\x04\x22\x4d\x18": "lz4"}


@contextmanager
def opened(file: Location | bytes) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed according to how they begin."""
    if isinstance(file, bytes):
        yield io.BytesIO(file)
        return
    with reading(file), file.system.open_input_file(file.path) as raw:
        start = raw.read(6)
        raw.seek(0)
        codec = next((name for mark, name in _COMPRESSION.items() if start.startswith(mark)), None)
        try:
            if start.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(raw)
                members = [m for m in archive.namelist() if not m.endswith("/") and not m.startswith("__MACOSX")]
                if len(members) != 1:
                    raise InputError(f"{file} holds {len(members)} files. Unpack it, and name the file or the folder.")
                yield archive.open(members[0])
            elif start == b"\xfd7zXZ\x00":
                yield import_module("lzma").open(raw)
            else:
                yield pa.CompressedInputStream(raw, codec) if codec else raw
        except (zipfile.BadZipFile, EOFError) as error:
            raise OSError(first_line(error)) from None


@dataclass(frozen=True)
class TextSplit:
    content: Location | bytes
    file: str
    label: str
    encoding: str
    delimiter: str
    skip: int  # lines up to and including the header
    names: list[str]
    constants: dict[str, str | None]
    padded: bool  # spaces come between a delimiter and an opening quote

    def read(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        places = {name: at for at, name in enumerate(self.names)}
        stored = [name for name in columns if name not in self.constants]
        wanted = [str(places[name]) for name in stored] or ["0"]
        reading_options = arrow_csv.ReadOptions(
            column_names=[str(at) for at in range(len(self.names))], use_threads=False, block_size=1 << 30
        )
        parsing = arrow_csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True)
        converting = arrow_csv.ConvertOptions(
            include_columns=wanted,
            column_types=dict.fromkeys(wanted, pa.string()),
            null_values=["", "NA"],
            strings_can_be_null=True,
        )

        def parse(lines: str) -> pa.Table:
            return arrow_csv.read_csv(pa.BufferReader(_owned(lines + "\n")), reading_options, parsing, converting)

        for before, block in self._blocks():
            try:
                parsed = parse(
                    re.sub(f'(?<={re.escape(self.delimiter)}) +"(?=[^"]*")', '"', block) if self.padded else block
                )
                suspect = '"' in block and parsed.num_rows < block.rstrip("\n").count("\n") + 1
            except pa.ArrowInvalid:
                suspect = True
            if suspect:
                parsed = parse(self._evened(block, before))
            table = pa.table(parsed.columns[: len(stored)], names=stored)
            table = with_constants(table, self.constants, columns, parsed.num_rows)
            yield from (table.slice(start, rows) for start in range(0, table.num_rows, rows))

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Whole lines after the header, several megabytes at a time, with the number of lines before them."""
        with opened(self.content) as stream:
            text, before = io.TextIOWrapper(stream, self.encoding), self.skip
            try:
                for _ in range(self.skip):
                    text.readline()
                while block := text.read(_BLOCK_BYTES) + text.readline():
                    if block.count('"') % 2:  # a quoted value goes on over the line's end
                        for line in islice(text, 1000):
                            block += line
                            if line.count('"') % 2:
                                break
                    yield before, block
                    before += block.count("\n")
            except UnicodeError:
                raise InputError(f"{self.label} is not {self.encoding} throughout. Name its --encoding.") from None

    def _evened(self, block: str, before: int) -> str:
        """The slow way, for lines that are not one row each: empty ones are dropped, and faulty ones refused."""
        width, evened = len(self.names), io.StringIO()
        reader = csv.reader(io.StringIO(block), delimiter=self.delimiter, skipinitialspace=self.delimiter != " ")
        try:
            for row in reader:
                for value in (value for value in row if "\n" in value):
                    if value.split("\n")[1].count(self.delimiter) >= width - 1 > 0:  # it has swallowed a whole row
                        raise csv.Error
                if not "".join(row).strip(" \t\x1a"):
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


def _owned(text: str) -> pa.Buffer:
    """A copy in Arrow's memory. Its threads may outlive the call, and must not need Python to free it."""
    sink = pa.BufferOutputStream()
    sink.write(text.encode())
    return sink.getvalue()


class TextSource(Source):
    columnar = False

    def __init__(
        self,
        label: str,
        root: Location,
        files: Sequence[Location | bytes],
        encoding: str | None = None,
        delimiter: str | None = None,
    ) -> None:
        self.label, self.warnings, self._files = label, [], list[TextSplit]()
        self.n_rows, self._cache = 0, list[pa.Table]()
        size = 0.0
        for file in files:
            with opened(file) as stream:
                start = stream.read(SMALL_BYTES if len(files) == 1 else _SNIFF_BYTES)
                whole = not stream.read(1)
            name = label if isinstance(file, bytes) or len(files) == 1 else str(file)
            used, text = self._decode(start, encoding, name, whole)
            separator, skip, names = _find_header(text[:_SNIFF_BYTES], delimiter, name)
            padded = separator != " " and f'{separator} "' in text[:10_000]
            constants, relative, stored = {}, label, len(start)
            if isinstance(file, Location):
                constants = {key: value for key, value in partition_values(file, root).items() if key not in names}
                relative, stored = file.path[len(root.path) :].lstrip("/"), file.info.size
            self._files.append(TextSplit(file, relative, name, used, separator, skip, names, constants, padded))
            expanded = len(start) if whole else max(2 * SMALL_BYTES, stored * (1 if file_is_plain(file) else 6))
            size += expanded
            self.n_rows += int(max(text.count("\n"), text.count("\r"), 1) * expanded / len(start))
        self._small, self.delimiter = size <= SMALL_BYTES, self._files[0].delimiter
        self.names = [*self._files[0].names, *self._files[0].constants]
        self._present = [{*file.names, *file.constants} for file in self._files]

    def _decode(self, start: bytes, encoding: str | None, name: str, whole: bool) -> tuple[str, str]:
        marked = next((codec for mark, codec in _MARKS.items() if start.startswith(mark)), None)
        if marked is None and start[:200].count(0) > len(start[:200]) // 4:
            marked = "utf-16-be" if start[0] == 0 else "utf-16-le"
        for codec in [encoding] if encoding else [marked] if marked else ["utf8", "cp1252"]:
            try:
                text = codecs.getincrementaldecoder(codec)().decode(start, final=whole)
            except UnicodeError:
                continue
            if "\0" in text[:2000]:
                break
            if codec == "cp1252" and not encoding:
                self.warnings = [
                    f"{name} is not UTF-8 and was read as cp1252. If names look wrong, give its --encoding."
                ]
            return codec, text.removeprefix("\ufeff")
        raise InputError(f"{name} is not Parquet, nor text in {encoding or 'a known encoding'}. Name its --encoding.")

    def is_text(self, column: str) -> bool:
        return True

    def types(self, column: str) -> set[pa.DataType]:
        for file, present in zip(self._files, self._present, strict=True):
            if column not in present:
                raise InputError(f"{file.label} has no column {column!r}, as other files do. Add it, or move the file.")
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
        return [table for _, table in zip(range(2), self._files[0].read(columns, rows), strict=False)]

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        if not self._small:
            return self._files
        tables = zip(self._files, self._whole(columns), strict=True)
        return [split for file, table in tables for split in slices(table, width, file.file)]


def file_is_plain(file: Location | bytes) -> bool:
    return isinstance(file, bytes) or not file.name.lower().endswith((".gz", ".bz2", ".zst", ".lz4", ".xz", ".zip"))


def _find_header(text: str, delimiter: str | None, name: str) -> tuple[str, int, list[str]]:
    """The delimiter, the number of lines up to the end of the header, and the column names."""
    best: tuple[tuple[bool, bool, int], str, list[tuple[int, list[str]]]] | None = None
    for candidate in [delimiter] if delimiter else ["\t", ";", ",", "|", " "]:
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=candidate, skipinitialspace=candidate != " ")
        rows = []
        with suppress(csv.Error):  # a stray quotation mark further down is for the reader to report
            for row in islice(reader, 200):
                rows += [(reader.line_num, row)] * bool("".join(row).strip())
        if not rows and text.strip(" \t\r\n,;"):
            continue
        if not rows:
            raise InputError(f"{name} is empty. Check how it was written.")
        width, count = max(Counter(len(row) for _, row in rows).items(), key=lambda item: item[::-1])
        # A semicolon or tab in nearly every line is the delimiter, however many commas there are.
        rank = (width > 1, count >= 0.8 * len(rows), count if count < 0.8 * len(rows) else 0)
        if best is None or rank > best[0]:
            best, widest = (rank, candidate, rows), width
    if best is None:
        raise InputError(f"{name} has an unclosed quotation mark near its start. Mend it, or give the --delimiter.")
    _, separator, rows = best
    filled = [sum(bool(value.strip()) for value in row) for _, row in rows]
    enough = min(max(2, max(filled) // 2 + 1), max(filled))  # a title has one or two values
    at = next(at for at, (_, row) in enumerate(rows) if filled[at] >= enough and (len(row) >= widest - 1 or at))
    line, names = rows[at]
    names = [unicodedata.normalize("NFC", value.strip()) for value in names]
    if (
        len(names) == widest - 1
    ):  # R's write.table leaves out the row names' heading; some tools end rows with a delimiter
        trailing = not any(row[-1].strip() for _, row in rows[at + 1 :])
        names = [*names, ""] if trailing else ["", *names]
    return separator, line, [value or f"column {place + 1}" for place, value in enumerate(names)]
