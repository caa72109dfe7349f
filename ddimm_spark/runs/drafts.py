"""Writing a run, which appears whole or not at all.

Work goes to a hidden folder beside the target. `run.json` names the one parts folder that
belongs to it, so replacing that single file replaces the run, even on an object store.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pyarrow.parquet as pq
from pyarrow import fs

from ddimm_spark.engines.progress import say
from ddimm_spark.errors import DDIMMError, InputError, first_line
from ddimm_spark.runs.format import FORMAT, pack
from ddimm_spark.runs.plans import plan_json
from ddimm_spark.runs.run import Run
from ddimm_spark.runs.scores import ScoreFiles
from ddimm_spark.runs.store import OUR_LEFTOVERS, REPORT, check_target
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.solve import Storage
from ddimm_spark.version import __version__

_AFTER_THE_CELLS = (
    "combine",
    "small_sample",
    "refine",
    "level",
    "margins",
    "at",
    "by",
    "scale",
    "population",
)  # options that a first pass does not depend on


class Draft(Storage):
    """An unfinished run. It keeps the cells of an earlier attempt at the same job."""

    def __init__(self, target: Location) -> None:
        self.target, self.root = target, target.parent / f".{target.name}.unfinished"
        self.first, self.last = ScoreFiles(self.root / "parts/scores"), ScoreFiles(self.root / "last/scores")
        self.fingerprint = uuid.uuid4().hex

    def first_pass(self, job: Job) -> ScoreFiles:
        self.fingerprint = _fingerprint(job) or self.fingerprint
        with _writing(self.target):
            earlier, same_job = self.first.finished(), self._is_ours()
        if job.options.progress and earlier:
            changed = "the input or the options have changed since the unfinished job, so it starts afresh"
            say(f"resuming from {len(earlier):,} finished cells" if same_job else changed)
        return self.begin()

    def last_pass(self) -> ScoreFiles:
        return self.last

    def begin(self) -> ScoreFiles:
        with _writing(self.target):
            resumes = self._is_ours() and self.first.folder.parent.exists()
            _delete(self.last.folder if resumes else self.root)
            for scores in (self.first, self.last):
                self.root.system.create_dir(scores.folder.path)
            (self.root / "_JOB").write_text(self.fingerprint)
        return self.first

    def _is_ours(self) -> bool:
        marker = self.root / "_JOB"
        return marker.exists() and marker.read().decode(errors="replace") == self.fingerprint

    def abandon(self) -> None:
        """After a failure: finished cells are worth keeping, an empty draft is not."""
        with suppress(OSError, InputError):
            if self._is_ours() and not self.first.finished():
                _delete(self.root)

    def publish(self, run: Run, output: Mapping[str, Any]) -> None:
        """`output` is the run's JSON output, which heads run.json."""
        at_common_root = run.refinements > 0 and run.combination.cells[0].point != "own"
        scores, name, packed = self.last if at_common_root else self.first, f"parts-{uuid.uuid4().hex[:12]}", pack(run)
        text = json.dumps({**output, **packed.described, "parts": name}, indent=1, allow_nan=False)
        with _writing(self.target):
            if not self._is_ours() or scores.finished() != {cell.key for cell in run.combination.cells}:
                raise DDIMMError(
                    f"Another job is writing to {self.target}, or executors do not share its storage. Use an --out of "
                    "its own."
                )
            check_target(self.target)
            _delete_half_written(scores.folder)
            parts = scores.folder.parent
            (parts / "cells.parquet").write(partial(pq.write_table, packed.cells))
            (parts / "matrices.parquet").write(partial(pq.write_table, packed.matrices, use_dictionary=False))
            self._put_in_place(parts, name, text)

    def _put_in_place(self, parts: Location, name: str, text: str) -> None:
        """A new local run is finished where it is, and renamed in one step. Otherwise run.json is the switch."""
        target = self.target
        home = self.root if target.is_local and not target.exists() else target
        _move(parts, home / name)
        _delete(home / REPORT)
        (home / "run.json").write_text(text)
        (home / "_SUCCESS").write_text("")
        if home is self.root:
            for leftover in (self.first.folder.parent, self.last.folder.parent, home / "_JOB"):
                _delete(leftover)
            target.system.move(home.path, target.path)
        for info in target.children():
            if info.base_name != name and OUR_LEFTOVERS.fullmatch(info.base_name):
                _delete(target.at(info.path))
        _delete(self.root)


@contextmanager
def drafting(target: Location | None) -> Iterator[Draft | None]:
    draft = None if target is None else Draft(target)
    try:
        yield draft
    except BaseException:
        if draft is not None:
            draft.abandon()
        raise


def _fingerprint(job: Job) -> str | None:
    """What must be unchanged for finished cells to be reused. None for tables in memory and a user's code."""
    if None in job.inputs or job.options.model.user_functions():
        return None
    options = {name: value for name, value in job.options.defining().items() if name not in _AFTER_THE_CELLS}
    described = [__version__, FORMAT, job.inputs, options, plan_json(job.plan), job.plan.parameters.basis.tolist()]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def _delete_half_written(folder: Location) -> None:
    """The files of a killed or overtaken task."""
    for info in folder.children():
        if info.base_name.endswith(".tmp"):
            with suppress(FileNotFoundError):
                folder.system.delete_file(info.path)


@contextmanager
def _writing(folder: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write {folder}: {first_line(error)}. Check the place, its free space and your access."
        ) from None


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
