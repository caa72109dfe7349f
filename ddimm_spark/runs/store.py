"""A run's folder: reading one, and telling it from anything else."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.errors import InputError, first_line
from ddimm_spark.runs import digests
from ddimm_spark.runs.compatibility import run_differences
from ddimm_spark.runs.format import FORMAT, WRITER, Packed, unpack
from ddimm_spark.runs.run import Run
from ddimm_spark.runs.scores import ScoreFiles
from ddimm_spark.sources.files import reading
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.join import StoredRun

REPORT = "report.html"
MAP, POOLED = "map", "pooled"  # the kinds of run that are no fit
_PARTS = re.compile(r"parts-[0-9a-f]{12}")
OUR_LEFTOVERS = re.compile(rf"{_PARTS.pattern}|\.run\.json\.\w+\.tmp")


def _description(folder: Location) -> dict[str, Any] | None:
    with suppress(OSError, ValueError):
        stored = json.loads((folder / "run.json").read())
        if isinstance(stored, dict) and stored.get("writer") == WRITER:
            return stored
    return None


def parts_named_by(folder: Location) -> set[str]:
    name = (_description(folder) or {}).get("parts")
    return {name} if isinstance(name, str) and _PARTS.fullmatch(name) else set()


def kind_of(folder: Location) -> str | None:
    return (_description(folder) or {}).get("kind")


def read(folder: Location) -> tuple[Run, ScoreFiles]:
    """A finished fit and its scores."""
    with opened_run(folder) as (stored, parts):
        if stored.get("kind") == MAP:
            raise InputError("It is a map, which cannot be combined, compared or extended. Fit all its data together.")
        if stored.get("kind") == POOLED:
            raise InputError("It is pooled from several fits, and cannot be combined or extended. Use those fits.")
        packed = Packed(stored, *(table(stored, parts, name) for name in ("cells.parquet", "matrices.parquet")))
        return unpack(packed), ScoreFiles(parts / "scores", stored.get("digests", {}))


@contextmanager
def opened_run(folder: Location) -> Iterator[tuple[dict[str, Any], Location]]:
    """A finished run's description, and the folder of its parts. Anything else is refused, with the reason."""
    if not folder.exists():
        raise InputError(f"{folder} does not exist. Name a folder that --out wrote.")
    if (stored := _description(folder)) is None:
        raise InputError(f"{folder} is not a run: its run.json is absent or damaged. Name a folder that --out wrote.")
    if not (folder / "_SUCCESS").exists():
        raise InputError(f"{folder} has no _SUCCESS file, so its job did not finish. Run it again.")
    if stored.get("format") not in range(1, FORMAT + 1):
        raise InputError(
            f"{folder} has format {stored.get('format')}, and this release reads up to {FORMAT}. Upgrade ddimm-spark."
        )
    try:
        if not _PARTS.fullmatch(stored["parts"]):
            raise ValueError(stored["parts"])
        yield stored, folder / stored["parts"]
    except InputError as error:
        raise InputError(f"The run {folder} is refused. {error}") from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, FileNotFoundError) as error:
        raise InputError(
            f"The run {folder} is damaged ({type(error).__name__}: {first_line(error)}). Restore it, or fit again."
        ) from None


def read_alike(folders: Sequence[Location]) -> tuple[list[Run], list[StoredRun]]:
    """Read runs, and refuse any whose model is not the first's. Give them also in the form that joining takes."""
    loaded, scores = zip(*map(read, folders), strict=True)
    return list(loaded), [_stored(*one, folders[0], loaded[0]) for one in zip(folders, loaded, scores, strict=True)]


def for_joining(paths: Sequence[str]) -> list[StoredRun]:
    return read_alike(list(map(Location.of, paths)))[1]


def _stored(folder: Location, run: Run, scores: ScoreFiles, first_folder: Location, first: Run) -> StoredRun:
    """Give a run as joining takes it, and refuse one that cannot be combined with the first."""
    if difference := next(run_differences(first, run), None):
        raise InputError(
            f"{first_folder} and {folder} have different models: {difference}. Fit the second again with --like "
            f"{first_folder}."
        )
    if scores.finished() != {cell.key for cell in run.combination.cells}:
        raise InputError(
            f"{folder} has lost some of its score files, which combining needs. Restore them, or fit again."
        )
    return StoredRun(
        name=str(folder),
        plan=run.plan,
        cells=run.combination.cells,
        scores=scores,
        text_ids=run.ids != "whole",
        with_alone=run.combination.alone is not None,
    )


def report_of(run: str) -> str:
    return str(Location.of(run) / REPORT)


def runs_in(folder: str) -> list[str]:
    """The names of the finished runs in a folder, sorted."""
    place = Location.of(folder)
    names = (info.base_name for info in place.children() if not info.is_file and not info.base_name.startswith("."))
    return [name for name in names if (place / name / "_SUCCESS").exists()]


def part(stored: Mapping[str, Any], parts: Location, name: str) -> bytes:
    if not (file := parts / name).exists():
        raise InputError(f"{file} is missing. Restore it, or fit again.")
    with reading(file):
        return digests.checked(file.read(), file, stored.get("digests", {}).get(name))


def table(stored: Mapping[str, Any], parts: Location, name: str) -> pa.Table:
    with reading(parts / name):
        return pq.ParquetFile(pa.BufferReader(part(stored, parts, name))).read()


def check_target(folder: Location) -> None:
    """Refuse to replace anything but an empty folder or an earlier run."""
    if not folder.is_local and "/" not in folder.path:
        raise InputError(f"--out {folder} is a whole bucket. Name a folder in it.")
    foreign = folder.info.is_file or any(not OUR_LEFTOVERS.fullmatch(info.base_name) for info in folder.children())
    if foreign and _description(folder) is None:
        raise InputError(f"{folder} exists and is not a run, so it is not overwritten. Choose another --out.")
