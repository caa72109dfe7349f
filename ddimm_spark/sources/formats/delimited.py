"""CSV and TSV as people and spreadsheets save them. Every value is read as text; a large file is read in parts."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import pyarrow as pa

from ddimm_spark.errors import InputError, listing
from ddimm_spark.sources import compression
from ddimm_spark.sources.base import Source, Split, slices
from ddimm_spark.sources.files import Files, Format, lacks
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.numbered import ROWS
from ddimm_spark.sources.sought import Sought
from ddimm_spark.sources.text.header import GUESSED_ENCODING, Header, decode, find_header
from ddimm_spark.sources.text.splits import Bundle, TextSplit

SMALL_BYTES = 32 << 20  # of text; up to this the data are parsed once and kept
_SNIFF_BYTES = _BUNDLE_BYTES = 4 << 20
_FIRST_BYTES = 1 << 16
_LIKELY_COMPRESSION = 6  # times smaller than the text
_LOOKED_AT_FOR_PADDING = 10_000  # characters


class _Sniffed(NamedTuple):
    """What the start of one file shows."""

    split: TextSplit
    n_bytes: int
    n_rows: int
    warnings: list[str]
    header: Header
    beginning: tuple[str, int] | None  # its first line and the next one's delimiters, where that line is its header


def _sniff(files: Files, file: Location | bytes, sought: Sought, before: _Sniffed | None) -> _Sniffed:
    """Read a file's start for its encoding and header. A file that begins like the last has the same header."""
    options = files.options
    alone = len(files.paths) == 1
    with compression.opened(file) as stream:
        start = stream.read(_FIRST_BYTES)  # a reader sets aside all the room that it is asked for
        if len(start) == _FIRST_BYTES:
            start += stream.read((SMALL_BYTES if alone else _SNIFF_BYTES) - _FIRST_BYTES)
        whole = not stream.read(1)
    name = files.label if isinstance(file, bytes) or not files.among_others else str(file)
    encoding, text = decode(start, options.encoding, name, whole)
    if before is not None and before.beginning == _beginning(text, before.header) is not None:
        header = before.header
    else:
        header = find_header(
            text[:_SNIFF_BYTES], options.delimiter, name, sought, options.header if files.main else None
        )
    split = TextSplit(
        content=file,
        file=files.label if isinstance(file, bytes) else files.name_of(file),
        label=name,
        encoding=encoding,
        delimiter=header.delimiter,
        skip=header.lines,
        names=header.names,
        constants={} if isinstance(file, bytes) else files.constants(file, header.names),
        padded=header.delimiter != " " and f'{header.delimiter} "' in text[:_LOOKED_AT_FOR_PADDING],
        aligned=header.aligned,
    )
    n_bytes = len(start) if whole else max(2 * SMALL_BYTES, _likely_size(file))
    n_rows = int(max(text.count("\n"), text.count("\r"), 1) * n_bytes / len(start))
    return _Sniffed(
        split,
        n_bytes,
        n_rows,
        list(_guesses(name, header, encoding, options.encoding)),
        header,
        _beginning(text, header),
    )


def _beginning(text: str, header: Header) -> tuple[str, int] | None:
    lines = text[:_LOOKED_AT_FOR_PADDING].split("\n", 2)
    is_plain = header.lines == 1 and header.delimiter != " " and len(lines) > 2
    return (lines[0], lines[1].count(header.delimiter)) if is_plain else None


def _guesses(name: str, header: Header, encoding: str, named: str | None) -> Iterator[str]:
    if encoding == GUESSED_ENCODING and not named:
        yield f"{name} is not UTF-8 and was read as {encoding}. If names look wrong, give its --encoding."
    if header.further:
        yield f"In {name}, lines below the names were passed over as further headings: {listing(header.further)}."


def _without_notes(files: Files, contents: Sequence[Location | bytes]) -> list[_Sniffed]:
    """Leave out a folder's notes: files with none of the model's columns, or of no known kind and not text."""
    sought = Sought(files.options)
    sniffed: list[_Sniffed] = []
    for file in contents:
        try:
            sniffed.append(_sniff(files, file, sought, sniffed[-1] if sniffed else None))
        except InputError:
            if not files.among_others or (isinstance(file, Location) and _says_table(file.name)):
                raise
    return [one for one in sniffed if sought.count(one.split.names)] or sniffed


def _says_table(name: str) -> bool:
    return compression.plain_name(name).lower().endswith((".csv", ".tsv", ".tab"))


def _bundled(sniffed: Sequence[_Sniffed]) -> list[list[TextSplit]]:
    """Bundle small files to be read together, since each batch has a fixed cost."""
    bundles: list[list[TextSplit]] = []
    size = _BUNDLE_BYTES
    for one in sniffed:
        if (size := size + one.n_bytes) > _BUNDLE_BYTES:
            bundles.append([])
            size = one.n_bytes
        bundles[-1].append(one.split)
    return bundles


class TextSource(Source):
    columnar = False

    def __init__(self, files: Files, contents: Sequence[Location | bytes]) -> None:
        sniffed = _without_notes(files, contents)
        self._files = [one.split for one in sniffed]
        self._cache: list[pa.Table] = []
        self._small = sum(one.n_bytes for one in sniffed) <= SMALL_BYTES
        self._numbers_rows = files.options.subject == ROWS  # a task would not know how many came before its part
        is_by_file = self._numbers_rows or files.options.groups == "files"
        self._bundles = [[one.split] for one in sniffed] if is_by_file else _bundled(sniffed)
        self._present = [{*file.names, *file.constants} for file in self._files]
        self.label = files.label
        self.n_rows = sum(one.n_rows for one in sniffed)
        self.names = []
        self.warnings = next((one.warnings for one in sniffed if one.warnings), [])
        read = {file.content.path for file in self._files if isinstance(file.content, Location)}
        self.passed_over = [file.path for file in contents if isinstance(file, Location) and file.path not in read]
        if self._files:
            first = self._files[0]
            later = sorted(set().union(*self._present).difference(first.names, first.constants))
            wide = filter(Sought(files.options).is_wide, later)  # so that a first file that lacks some is noticed
            self.names = [*first.names, *(name for name in first.constants if name not in first.names), *wide]
            self.delimiter = first.delimiter

    def is_text(self, column: str) -> bool:
        return True

    def in_paths(self, column: str) -> set[str | None]:
        return {file.constants[column] for file in self._files if column in file.constants}

    def types(self, column: str) -> set[pa.DataType]:
        for file, present in zip(self._files, self._present, strict=True):
            if column not in present:
                raise lacks(file.label, column)
        return {pa.string()}

    @cached_property
    def _parts(self) -> list[Split]:
        return [part for files in self._bundles for part in (files[0].parts() if len(files) == 1 else [Bundle(files)])]

    def _whole(self, columns: Sequence[str]) -> list[pa.Table]:
        if not self._cache or not set(columns) <= set(self._cache[0].column_names):
            empty = pa.table({name: pa.array([], pa.string()) for name in columns})
            batches = (list(Bundle(files).read(columns, 1 << 30)) for files in self._bundles)
            self._cache = [pa.concat_tables(tables or [empty]) for tables in batches]
        return [table.select(list(columns)) for table in self._cache]

    def head(self, columns: Sequence[str], rows: int) -> list[pa.Table]:
        """Read the first rows, or all of a small file, so that no late value can overturn a column's type."""
        if self._small:
            return self._whole(columns)
        return list(islice(Bundle(self._bundles[0]).read(columns, rows), 2))

    def splits(self, columns: Sequence[str], width: int) -> Sequence[Split]:
        if not self._small:
            return self._files if self._numbers_rows else self._parts
        tables = zip(self._bundles, self._whole(columns), strict=True)
        return [split for files, table in tables for split in slices(table, width, files[0].file)]


def _likely_size(file: Location | bytes) -> int:
    """Guess the size of a file's text, which may be compressed."""
    if isinstance(file, bytes):
        return len(file)
    return file.info.size * (_LIKELY_COMPRESSION if file.name.lower().endswith(compression.SUFFIXES) else 1)


def _open(files: Files) -> Source:
    return TextSource(files, files.paths)


FORMAT = Format((".csv", ".tsv", ".txt", ".tab"), _open, takes_many=True)
