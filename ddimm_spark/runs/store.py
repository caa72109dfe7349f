"""A run's folder, which appears whole or not at all.

Work goes to a hidden folder beside the target. `run.json` names the one parts folder that
belongs to it, so replacing that single file replaces the run, even on an object store.
"""

from __future__ import annotations

import json
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from ddimm_spark.errors import DDIMMError, InputError, first_line
from ddimm_spark.runs import format  # noqa: A004
from ddimm_spark.runs.run import Run
from ddimm_spark.runs.scores import ScoreFiles
from ddimm_spark.sources.formats.parquet import reading
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.fit import Shelves

REPORT = "report.html"
_PARTS = re.compile(r"parts-[0-9a-f]{12}")
_OUR_LEFTOVERS = re.compile(rf"{_PARTS.pattern}|\.run\.json\.\w+\.tmp")


def _description(folder: Location) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        found = json.loads((folder / "run.json").read())
        if isinstance(found, dict) and found.get("writer") == format.WRITER:
            return found
    return None


def read(folder: Location) -> tuple[Run, ScoreFiles]:
    if not folder.exists():
        raise InputError(f"{folder} does not exist. Name a folder that --out wrote.")
    if (stored := _description(folder)) is None:
        raise InputError(f"{folder} is not a run: its run.json is absent or damaged. Name a folder that --out wrote.")
    if not (folder / "_SUCCESS").exists():
        raise InputError(f"{folder} has no _SUCCESS file, so its job did not finish. Run it again.")
    if stored.get("format") not in range(1, format.FORMAT + 1):
        raise InputError(
            f"{folder} has format {stored.get('format')}, and this release reads up to {format.FORMAT}. "
            "Upgrade ddimm-spark."
        )
    try:
        if not _PARTS.fullmatch(stored["parts"]):
            raise ValueError(stored["parts"])
        parts = folder / stored["parts"]
        return format.unpack(stored, _table(parts / "cells.parquet"), _table(parts / "matrices.parquet")), ScoreFiles(
            parts / "scores"
        )
    except InputError as error:
        raise InputError(f"The run {folder} is refused. {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(
            f"The run {folder} is damaged ({type(error).__name__}: {first_line(error)}). Restore it, or fit again."
        ) from None


def report_of(run: str) -> str:
    return str(Location.of(run) / REPORT)


def runs_in(folder: str) -> list[str]:
    """The names of the finished runs in a folder, sorted."""
    place = Location.of(folder)
    names = (info.base_name for info in place.children() if not info.is_file and not info.base_name.startswith("."))
    return [name for name in names if (place / name / "_SUCCESS").exists()]


def _table(file: Location) -> pa.Table:
    if not file.exists():
        raise InputError(f"{file} is missing. Restore it, or fit again.")
    with reading(file):
        return pq.ParquetFile(pa.BufferReader(file.read())).read()


def check_target(folder: Location) -> None:
    """Only nothing, an empty folder or an earlier run may be replaced."""
    if folder.scheme and "/" not in folder.path:
        raise InputError(f"--out {folder} is a whole bucket. Name a folder in it.")
    foreign = folder.info.is_file or any(not _OUR_LEFTOVERS.fullmatch(info.base_name) for info in folder.children())
    if foreign and _description(folder) is None:
        raise InputError(f"{folder} exists and is not a run, so it is not overwritten. Choose another --out.")


@contextmanager
def _writing(folder: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {first_line(error)}. Check the place, its free space and your access."
        ) from None


class Draft:
    """An unfinished run. It keeps the cells of an earlier attempt that had the same fingerprint."""

    def __init__(self, target: Location, fingerprint: str | None) -> None:
        self.target, self.root = target, target.parent / f".{target.name}.unfinished"
        self.parts, self.fingerprint = self.root / "parts", fingerprint or uuid.uuid4().hex
        self.shelf, self._settled = ScoreFiles(self.parts / "scores"), ScoreFiles(self.root / "settled" / "scores")
        self.shelves = Shelves(self.shelf, self._settled)
        with _writing(target):
            self.discarded = not self._is_ours() and bool(self.shelf.finished())
            if not self._is_ours() or not self.parts.exists():
                _delete(self.root)
            _delete(self._settled.folder)
            for shelf in (self.shelf, self._settled):
                self.root.system.create_dir(shelf.folder.path)
            (self.root / "_JOB").write_text(self.fingerprint)

    def _is_ours(self) -> bool:
        marker = self.root / "_JOB"
        return marker.exists() and marker.read().decode(errors="replace") == self.fingerprint

    def abandon(self) -> None:
        """After a failure: finished cells are worth keeping, an empty draft is not."""
        with suppress(OSError, InputError):
            if self._is_ours() and not self.shelf.finished():
                _delete(self.root)

    def publish(self, run: Run, headline: dict[str, Any]) -> None:
        target, system, name = self.target, self.target.system, f"parts-{uuid.uuid4().hex[:12]}"
        described, cells, matrices = format.pack(run)
        text = json.dumps(headline | described | {"parts": name}, indent=1, allow_nan=False)
        settled = run.refinements > 0 and run.options.combine != "paper"
        shelf = self._settled if settled else self.shelf
        parts = shelf.folder.parent
        with _writing(target):
            if not self._is_ours() or shelf.finished() != {cell.key for cell in run.combination.cells}:
                raise DDIMMError(
                    f"Another job is writing to {target}, or executors do not share its storage. Use an --out of "
                    "its own."
                )
            check_target(target)
            for info in shelf.folder.children():
                if info.base_name.endswith(".tmp"):  # of a killed or overtaken task
                    with suppress(FileNotFoundError):
                        system.delete_file(info.path)
            (parts / "cells.parquet").write(partial(pq.write_table, cells))
            (parts / "matrices.parquet").write(partial(pq.write_table, matrices, use_dictionary=False))
            home = self.root if target.is_local and not target.exists() else target
            _move(parts, home / name)
            if (home / REPORT).exists():
                system.delete_file((home / REPORT).path)
            (home / "run.json").write_text(text)
            (home / "_SUCCESS").write_text("")
            if home is self.root:
                for leftover in (self.parts, self._settled.folder.parent, home / "_JOB"):
                    _delete(leftover)
                system.move(home.path, target.path)
            for info in target.children():
                if info.base_name != name and _OUR_LEFTOVERS.fullmatch(info.base_name):
                    _delete(target.at(info.path))
            _delete(self.root)


def _move(source: Location, target: Location) -> None:
    system = source.system
    if source.is_local:
        with suppress(OSError):  # across devices, copy instead
            return system.move(source.path, target.path)
    system.create_dir((target / "scores").path)
    return fs.copy_files(source.path, target.path, source_filesystem=system, destination_filesystem=system)


def _delete(place: Location) -> None:
    if (info := place.info).type != fs.FileType.NotFound:
        (place.system.delete_file if info.is_file else place.system.delete_dir)(place.path)
