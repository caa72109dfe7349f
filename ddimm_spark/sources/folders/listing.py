"""The files that a path names. It is a file, a folder, or a pattern."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Collection
from dataclasses import dataclass
from urllib.parse import unquote

from pyarrow import fs

from ddimm_spark.errors import InputError
from ddimm_spark.sources import patterns
from ddimm_spark.sources.files import Constants
from ddimm_spark.sources.location import Location


@dataclass(frozen=True)
class Listing:
    location: Location
    root: Location  # the deepest folder that holds them all
    files: list[fs.FileInfo]
    hidden: list[Location]  # markers, logs and checksums: their names, or their folders', start with . or _

    @classmethod
    def of(cls, location: Location) -> Listing:
        if (info := location.info).is_file:
            return cls(location, location.parent, [info], [])
        root = location.before_wildcards() if info.type == fs.FileType.NotFound else location
        if info.type == fs.FileType.NotFound and root == location:
            raise InputError(f"{location} does not exist. Check the path.")
        files, hidden = [], []
        for child in root.children(recursive=True):
            if re.search(r"/(\.|_[^/=]*(/|$))", child.path[len(root.path) :]):
                hidden.append(root.at(child.path))
            elif child.is_file and (root is location or _fields(child.path, root, location) is not None):
                files.append(child)
        # Where nothing matches, a star may go through folders too, as in `data/*.csv` for a partitioned folder.
        deeper = re.sub(r"\*+", "***", location.path)
        if not files and root is not location and deeper != location.path:
            listing = cls.of(location.at(deeper))
            if listing.files:
                return listing
        return cls(location, root, files, hidden)

    @property
    def is_one_file(self) -> bool:
        return [info.path for info in self.files] == [self.location.path]

    @property
    def digest(self) -> str:
        """Give a digest of the listing, which changes when a file does."""
        listed = "".join(f"{info.path[len(self.root.path) :]} {info.size} {info.mtime_ns}\n" for info in self.files)
        return hashlib.sha256(listed.encode()).hexdigest()

    def constants(self, file: Location, own: Collection[str] = ()) -> Constants:
        """Give the columns that a file's path holds, given the names of its `own`.

        A key=value folder below the root overrides the file, as in Spark. The pattern's fields, and the folders that
        the root itself ends in, give way to it.
        """
        inherited = re.search(r"(/[^/=]+=[^/]*)*$", self.root.path)
        is_pattern = self.root is not self.location and not self.is_one_file
        above = _partitions(inherited[0] if inherited else "")
        fields = (_fields(file.path, self.root, self.location) if is_pattern else None) or {}
        giving_way = {key: value for key, value in {**above, **fields}.items() if key not in own}
        return giving_way | _partitions(file.parent.path[len(self.root.path) :])


def _partitions(path: str) -> Constants:
    pairs = (map(unquote, folder.split("=", 1)) for folder in path.split("/") if "=" in folder)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def _fields(path: str, root: Location, pattern: Location) -> dict[str, str] | None:
    return patterns.fields(path[len(root.path) :], pattern.path[len(root.path) :])
