"""Sorting a folder's files by format, so that each data file is read once and nothing else is."""

from __future__ import annotations

import hashlib
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import PurePosixPath

from ddimm_spark.errors import InputError
from ddimm_spark.sources.compression import plain_name
from ddimm_spark.sources.files import Format, reading
from ddimm_spark.sources.folders.listing import Listing
from ddimm_spark.sources.formats import delimited, formats
from ddimm_spark.sources.location import Location

_NOT_DATA = re.compile(
    r"""(?ix) ^(readme|licen[cs]e|changelog|citation)(\.txt)?$ | ^~\$ | ~$
    | \.(bak|old|orig|backup|tmp|swp|part|md5|sha\d*|crc)$
    | \.(md|rst|html?|pdf|docx?|png|jpe?g|log|ini|db|py|r|do|sas7bcat)$"""
)
_MOST_BYTES_COMPARED = 64 << 20  # in all, to find files that are copies
_FIRST_BYTES = 1024
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")


def format_by_name(name: str, known: Sequence[Format]) -> Format | None:
    return next((one for one in known if plain_name(name).lower().endswith(one.suffixes)), None)


def _format_by_start(file: Location, known: Sequence[Format]) -> Format | None:
    with reading(file), file.system.open_input_file(file.path) as stream:
        start = stream.read(_FIRST_BYTES)
    if not _CONTROL.search(start):  # it is text, even if its first column is ORCID
        return None
    return next((one for one in known if one.start and start.startswith(one.start)), None)


def by_format(paths: Sequence[Location], named: bool) -> dict[Format, list[Location]]:
    """Sort the data files by format. A file that was `named` is always data, and an unknown one is tried as text."""
    known = list(formats().values())
    grouped: dict[Format, list[Location]] = defaultdict(list)
    every = {file.path for file in paths}
    for file in paths:
        chosen = format_by_name(file.name, known)
        is_renamed_copy = chosen is None and file.path.rpartition(".")[0] in every  # a.csv.1 beside a.csv
        if is_renamed_copy or (not named and _NOT_DATA.search(plain_name(file.name))):
            continue
        if chosen is None or (named and chosen is delimited.FORMAT):
            chosen = _format_by_start(file, known) or delimited.FORMAT
        grouped[chosen].append(file)
    return grouped


def check_once_each(paths: Sequence[Location]) -> None:
    """Refuse two data files with one name but for its suffix, which most likely hold the same rows."""
    known = list(formats().values())
    seen: dict[str, Location] = {}
    for file in paths:
        stem = plain_name(file.path)
        if format_by_name(file.name, known):
            stem = str(PurePosixPath(stem).with_suffix(""))
        if (other := seen.setdefault(stem, file)) is not file:
            raise InputError(
                f"{other.name} and {file.name} in {file.parent} look like one table saved twice. Name one kind, as in "
                f"'{file.parent.name}/*{PurePosixPath(file.name).suffix}', or rename one."
            )


def copies(listed: Listing, paths: Sequence[Location]) -> Iterator[str]:
    """Warn of files that are the same byte for byte, and in the same partition."""
    sizes = {info.path: info.size for info in listed.files}
    alike = defaultdict(list)
    for file in paths:
        alike[sizes[file.path], *listed.constants(file).items()].append(file)
    suspects = [(key, file) for key, files in alike.items() if len(files) > 1 for file in files]
    if sum(sizes[file.path] for _, file in suspects) > _MOST_BYTES_COMPARED:
        return
    seen: dict[object, Location] = {}
    for key, file in suspects:
        if (other := seen.setdefault((key, hashlib.sha256(file.read()).digest()), file)) is not file:
            yield f"{other.name} and {file.name} are identical, and both were read. Remove one if it is a copy."
            return
