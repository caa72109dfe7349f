"""Opening the data files of a listing as one source, and saying what was passed over."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from ddimm_spark.errors import InputError, listing
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.files import Files, Format
from ddimm_spark.sources.folders import sorting
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.folders.together import Member, Together
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.sought import Sought


def open_files(listed: Listing, files: Files) -> tuple[Source, int]:
    """Open the listed files as one source, and give the number of files that it reads."""
    formats = sorting.by_format(files.paths, named=listed.is_one_file)
    if not formats:
        raise InputError(f"{listed.location} holds no data files, only {_names(files, files.paths)}. Check the path.")
    if files.sheet is not None and not any(chosen.has_sheets for chosen in formats):
        raise InputError(f"--sheet is for workbooks and R data files, and {files.label} is neither. Remove it.")
    opened = [one for chosen, paths in formats.items() for one in _parts(chosen, replace(files, paths=paths))]
    sought = Sought(files.options)
    opened = [one for one in opened if sought.count(one[0].source.names)] or opened
    read = [file for _, paths in opened for file in paths]
    sorting.check_once_each(read)

    parts = [part for part, _ in opened]
    source = parts[0].source if len(parts) == 1 and not parts[0].constants else Together(files.label, parts)
    source.warnings = [*source.warnings, *sorting.copies(listed, read)]
    were_read = {file.path for file in read}
    if others := [file for file in files.paths if file.path not in were_read]:
        source.warnings.append(f"Passed over in {files.label}, as not data for this model: {_names(files, others)}.")
    firsts = [next((file for file in paths if file.path in were_read), None) for paths in formats.values()]
    if len(kinds := [file for file in firsts if file is not None]) > 1:
        source.warnings.append(f"Files of several formats were read as one table, such as {_names(files, kinds)}.")
    return source, len(read)


def _parts(chosen: Format, files: Files) -> Iterator[tuple[Member, list[Location]]]:
    """Make sources for the files of one format, each with the files that it reads."""
    if chosen.takes_many:
        source = chosen.open(files)
        passed_over = set(source.passed_over)
        yield Member(source, "", {}), [file for file in files.paths if file.path not in passed_over]
        return
    for file in files.paths:
        name = files.name_of(file)
        source = chosen.open(replace(files, label=name, paths=[file]))
        yield Member(source, name, files.constants(file, source.names)), [file]


def _names(files: Files, paths: Sequence[Location]) -> str:
    return listing(map(files.name_of, paths))
