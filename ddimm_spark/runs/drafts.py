"""Writing a run, which appears whole or not at all.

Work goes to a hidden folder beside the target. `run.json` names the one parts folder that
belongs to it, so replacing that single file replaces the run, even on an object store.
"""

from __future__ import annotations

import hashlib
import json
import uuid
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from operator import methodcaller
from typing import Any

import pyarrow.parquet as pq

from ddimm_spark.cells.solved import SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.engines.progress import say
from ddimm_spark.errors import DDIMMError, InputError, first_line
from ddimm_spark.runs.format import FORMAT, WRITER, pack
from ddimm_spark.runs.plans import plan_json
from ddimm_spark.runs.run import Run
from ddimm_spark.runs.scores import ScoreFiles
from ddimm_spark.runs.store import OUR_LEFTOVERS, REPORT, check_target
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.solve import Checkpoint, Storage
from ddimm_spark.version import __version__

# The options on which a first pass does not depend.
_AFTER_THE_CELLS = ("combine", "small_sample", "refine", "level", "margins", "at", "by", "scale", "population")
_COPIES_AT_ONCE = 16


class Draft(Storage):
    """An unfinished run. It keeps the cells of an earlier attempt at the same job."""

    def __init__(self, target: Location) -> None:
        self.target, self.root = target, target.parent / f".{target.name}.unfinished"
        self.first, self.last = ScoreFiles(self.root / "parts/scores"), ScoreFiles(self.root / "last/scores")
        self.final, self.fingerprint = self.first, uuid.uuid4().hex

    def first_pass(self, job: Job) -> Checkpoint:
        """A job may begin again with a simpler model."""
        with _writing(self.target):
            is_again, self.final = self._is_ours(), self.first
        self.fingerprint = _fingerprint(job) or uuid.uuid4().hex
        with _writing(self.target):
            earlier, same_job = self.first.finished(), self._is_ours()
        if job.options.progress and earlier and not is_again:
            changed = "the input or the options have changed since the unfinished job, so it starts afresh"
            say(f"resuming from {len(earlier):,} finished cells" if same_job else changed)
        self.begin()
        return Checkpoint() if self.root.only_on_driver else self.first

    def keep(self, groups: Bag[SolvedGroup], of_first_pass: bool) -> None:
        """Later scores are kept apart from the first pass's, from which a killed job resumes."""
        if not of_first_pass or self.root.only_on_driver:
            self.final = self.last
            cells = groups.flat_map(lambda group: [cell for cell in group[1] if cell.scores is not None])
            with _writing(self.target):
                cells.for_each(self.last.save, "storing scores", on_driver=self.root.only_on_driver)

    def begin(self) -> None:
        with _writing(self.target):
            resumes = self._is_ours() and self.first.folder.parent.exists()
            (self.last.folder if resumes else self.root).delete()
            for scores in (self.first, self.last):
                scores.folder.make_folder()
            (self.root / "_JOB").write_text(self.fingerprint)

    def _is_ours(self) -> bool:
        marker = self.root / "_JOB"
        return marker.exists() and marker.read().decode(errors="replace") == self.fingerprint

    def abandon(self) -> None:
        """After a failure: finished cells are worth keeping, an empty draft is not."""
        with suppress(OSError, InputError):
            if self._is_ours() and not self.first.finished():
                self.root.delete()

    def publish(self, run: Run, output: Mapping[str, Any]) -> None:
        """`output` is the run's JSON output, which heads run.json."""
        scores, name, packed = self.final, f"parts-{uuid.uuid4().hex[:12]}", pack(run)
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

    def publish_files(self, described: Mapping[str, Any], files: Iterable[tuple[str, bytes]]) -> None:
        """A run that has no cells. The files are given by their paths among its parts."""
        parts, name = self.root / "files", f"parts-{uuid.uuid4().hex[:12]}"
        heading = {"format": FORMAT, "writer": WRITER, "version": __version__, "parts": name}
        self.begin()
        with _writing(self.target):
            for path, content in files:
                (parts / path).parent.make_folder()
                (parts / path).write(methodcaller("write", content))
            check_target(self.target)
            self._put_in_place(parts, name, json.dumps(heading | dict(described), indent=1, allow_nan=False))

    def _put_in_place(self, parts: Location, name: str, text: str) -> None:
        """A new local run is finished where it is, and renamed in one step. Otherwise run.json is the switch."""
        target = self.target
        home = self.root if target.is_local and not target.exists() else target
        _move(parts, home / name)
        (home / REPORT).delete()
        (home / "run.json").write_text(text)
        (home / "_SUCCESS").write_text("")
        if home is self.root:
            for leftover in (self.first.folder.parent, self.last.folder.parent, home / "_JOB"):
                leftover.delete()
            target.system.move(home.path, target.path)
        for info in target.children():
            if info.base_name != name and OUR_LEFTOVERS.fullmatch(info.base_name):
                target.at(info.path).delete()
        self.root.delete()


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
    """An object store cannot rename a folder, nor can a disk across devices. Its files are then copied."""
    if not source.in_object_store:
        target.parent.make_folder()
        try:
            return source.system.move(source.path, target.path)
        except OSError:
            if not source.is_local:
                raise

    def copy(path: str) -> None:
        file = target / path.removeprefix(f"{source.path}/")
        file.parent.make_folder()
        source.system.copy_file(path, file.path)

    with ThreadPoolExecutor(_COPIES_AT_ONCE) as pool:
        list(pool.map(copy, [info.path for info in source.children(recursive=True) if info.is_file]))
    return None
