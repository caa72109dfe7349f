"""The files that a path names. It is a file, a folder, or a pattern with `*`, `?` or `{column}` in it."""

from __future__ import annotations

import fnmatch
import hashlib
import re
from dataclasses import dataclass
from urllib.parse import unquote

from pyarrow import fs

from ddimm_spark.errors import InputError
from ddimm_spark.sources.files import Constants
from ddimm_spark.sources.location import Location

_FIELD = r"\{([^{}/]+)\}"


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
        root = location
        if info.type == fs.FileType.NotFound:
            if not (wild := re.search(r"/[^/]*[*?{]", location.path)):
                raise InputError(f"{location} does not exist. Check the path.")
            root = location.at(location.path[: wild.start()])
        files, hidden = [], []
        for child in root.children(recursive=True):
            if re.search(r"/(\.|_[^/=]*(/|$))", child.path[len(root.path) :]):
                hidden.append(root.at(child.path))
            elif child.is_file and (root is location or _fits(child.path, location.path)):
                files.append(child)
        return cls(location, root, files, hidden)

    @property
    def is_one_file(self) -> bool:
        return [info.path for info in self.files] == [self.location.path]

    @property
    def digest(self) -> str:
        """It changes when a file does."""
        listed = "".join(f"{info.path[len(self.root.path) :]} {info.size} {info.mtime_ns}\n" for info in self.files)
        return hashlib.sha256(listed.encode()).hexdigest()

    def constants(self, file: Location) -> Constants:
        """The pattern's fields, the key=value folders below the root, and those that the root itself ends in."""
        inherited = re.search(r"(/[^/=]+=[^/]*)*$", self.root.path)
        folders = file.parent.path[inherited.start() if inherited else len(self.root.path) :].split("/")
        pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder)
        found: Constants = {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
        is_pattern = self.root is not self.location and not self.is_one_file
        return found | (_fields(file.path, self.location.path) or {}) if is_pattern else found


def _fits(path: str, pattern: str) -> bool:
    if re.search(_FIELD, pattern):
        return _fields(path, pattern) is not None
    return fnmatch.fnmatchcase(path, pattern) or fnmatch.fnmatchcase(path, pattern + "/*")


def _fields(path: str, pattern: str) -> Constants | None:
    """None if the path does not fit. A field takes as much as it can, within one name."""
    parts = re.split(_FIELD, pattern)
    between = [re.escape(part).replace(r"\*", ".*?").replace(r"\?", ".") for part in parts[::2]]
    match = re.fullmatch("([^/]+)".join(between) + "(?:/.*)?", path)
    return None if match is None else dict(zip(parts[1::2], match.groups(), strict=True))
