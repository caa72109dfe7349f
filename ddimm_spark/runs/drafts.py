"""Writing a run, which appears whole or not at all.

Work goes to a hidden folder beside the target, in which each job has a draft of its own. `run.json` names the one parts
folder that belongs to it, so replacing that single file replaces the run, even on an object store.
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

import numpy as np
import pyarrow.parquet as pq

from ddimm_spark.cells.solved import SolvedGroup
from ddimm_spark.engines.base import Bag, Engine
from ddimm_spark.engines.progress import say
from ddimm_spark.errors import DDIMMError, InputError
from ddimm_spark.runs import digests
from ddimm_spark.runs.format import FORMAT, WRITER, pack
from ddimm_spark.runs.plans import plan_json
from ddimm_spark.runs.run import Run
from ddimm_spark.runs.scores import ScoreFiles
from ddimm_spark.runs.store import OUR_LEFTOVERS, REPORT, check_target, parts_named_by
from ddimm_spark.sources.files import unwritable
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.roots import Start, Starts
from ddimm_spark.stages.storage import Checkpoint, Storage
from ddimm_spark.version import __version__

# The options on which a first pass does not depend.
_AFTER_THE_CELLS = ("small_sample", "level", "margins", "at", "by", "scale", "reference", "population")
_COPIES_AT_ONCE = 16


class Draft(Storage):
    """An unfinished run. Attempts at the same job share the cells of its first pass, which are the same in each."""

    def __init__(self, target: Location) -> None:
        self.target = target
        self.drafts = target.parent / f".{target.name}.unfinished"
        self.attempt = uuid.uuid4().hex[:12]
        self.has_begun = False
        with _writing(target):  # what this job may clear away; anything later is another job's
            self.earlier = [self.drafts.at(info.path) for info in self.drafts.children()]
            self.leftovers = {info.base_name for info in target.children() if OUR_LEFTOVERS.fullmatch(info.base_name)}
        self._can_resume = False
        self._move_to(self.attempt)

    def _move_to(self, name: str) -> None:
        self.root = self.drafts / name
        self.own = self.root / f"attempt-{self.attempt}"
        self.first, self.last = ScoreFiles(self.root / "parts/scores"), ScoreFiles(self.own / "parts/scores")
        self.final = self.first
        self._point = self.root / "point.json"

    def first_pass(self, job: Job) -> Checkpoint:
        """Begin the job, or begin it again with a simpler model, and give the place of its finished cells."""
        if self.has_begun:
            self.earlier.append(self.root)
        fingerprint = _fingerprint(job)
        self._can_resume = fingerprint is not None
        self._move_to(fingerprint or uuid.uuid4().hex[:12])
        with _writing(self.target):
            finished = self.first.finished()
            has_point = self._point.exists()
        if job.options.progress and (finished or has_point):
            say(f"resuming from {len(finished):,} finished cells" if finished else "resuming from the last pass")
        elif job.options.progress and self.earlier and not self.has_begun:
            say("the input or the options have changed since the unfinished job, so it starts afresh")
        self.begin()
        return Checkpoint() if self.root.only_on_driver else self.first

    def last_point(self) -> Starts | None:
        with _writing(self.target):
            if not self._point.exists():
                return None
            rows = json.loads(self._point.read())
        return {
            (kind, block): Start(np.array(coefficients), np.array(others), lag)
            for kind, block, coefficients, others, lag in rows
        }

    def save_point(self, starts: Starts) -> None:
        if self._can_resume:
            with _writing(self.target):
                self.check_not_overtaken()
                self._point.write_text(json.dumps([[*which, *start] for which, start in starts.items()], default=list))

    def keep(self, groups: Bag[SolvedGroup], of_first_pass: bool) -> None:
        """Store the final scores. Later ones are kept apart from the first pass's, from which a killed job resumes."""
        if not of_first_pass or self.root.only_on_driver:
            self.final = self.last
            cells = groups.flat_map(lambda group: [cell for cell in group[1] if cell.scores is not None])
            with _writing(self.target):
                cells.for_each(self.last.save, "storing scores", on_driver=self.root.only_on_driver)

    def begin(self) -> None:
        with _writing(self.target):
            for scores in (self.first, self.last):
                scores.folder.make_folder()
            (self.own / "_JOB").write_text("")
        self.has_begun = True

    def check_not_overtaken(self) -> None:
        """Refuse to go on if another job has finished, and so cleared away the drafts that were there before it."""
        if self.has_begun and not (self.own / "_JOB").exists():
            raise InputError(f"Another job has written {self.target} in the meantime. Give each job its own --out.")

    def abandon(self, is_refused: bool) -> None:
        """Clear away a failed job, but for its finished cells, and its last point unless the data were refused."""
        with suppress(OSError, InputError):
            is_worth_keeping = self.first.finished() or (not is_refused and self._point.exists())
            (self.own if is_worth_keeping else self.root).delete()
            self._tidy()

    def _tidy(self) -> None:
        if self.drafts.exists() and not self.drafts.children():
            self.drafts.delete()

    def publish(self, run: Run, output: Mapping[str, Any], engine: Engine) -> None:
        """Finish the run, and put it in place. `output` is its JSON output, which heads run.json."""
        scores = self.final
        packed = pack(run)
        with _writing(self.target):
            self.check_not_overtaken()
            if scores.finished() != {cell.key for cell in run.combination.cells}:
                raise DDIMMError(f"Executors do not share the storage of {self.target}. Use an --out that all can see.")
            _delete_half_written(scores.folder)
            parts = self.last.folder.parent
            if scores is self.first:
                self.last.folder.delete()
                _move(scores.folder, self.last.folder)
            (parts / "cells.parquet").write(partial(pq.write_table, packed.cells))
            (parts / "matrices.parquet").write(partial(pq.write_table, packed.matrices, use_dictionary=False))
            self._put_in_place({**output, **packed.described}, None if parts.only_on_driver else engine)

    def publish_files(self, described: Mapping[str, Any], files: Iterable[tuple[str, bytes]]) -> None:
        """Finish a run that has no cells. The files are given by their paths among its parts."""
        self.begin()
        with _writing(self.target):
            self.last.folder.delete()
            for path, content in files:
                (file := self.last.folder.parent / path).parent.make_folder()
                file.write(methodcaller("write", content))
            self._put_in_place({"format": FORMAT, "writer": WRITER, "version": __version__, **described}, None)

    def _put_in_place(self, described: Mapping[str, Any], engine: Engine | None) -> None:
        """Make the run appear. A new local one is renamed in one step, and otherwise run.json is the switch."""
        target = self.target
        parts = self.last.folder.parent
        name = f"parts-{self.attempt}"
        text = json.dumps({**described, "parts": name, "digests": digests.of(parts, engine)}, indent=1, allow_nan=False)
        self.check_not_overtaken()
        check_target(target)
        is_new = target.is_local and not target.exists()
        home = self.own / "run" if is_new else target
        _move(parts, home / name)
        replaced = parts_named_by(home)
        (home / REPORT).delete()
        (home / "run.json").write_text(text)
        (home / "_SUCCESS").write_text("")
        if is_new:
            target.system.move(home.path, target.path)
        self.has_begun = False
        with suppress(OSError):  # another job may be clearing away the same
            for leftover in {*self.leftovers, *replaced} - parts_named_by(target):
                (target / leftover).delete()
            for draft in (self.root, *self.earlier):
                draft.delete()
            self._tidy()


@contextmanager
def drafting(target: Location | None) -> Iterator[Draft | None]:
    draft = None if target is None else Draft(target)
    try:
        yield draft
    except BaseException as error:
        if draft is not None:
            try:
                if isinstance(error, DDIMMError):  # its scores may have gone from under it
                    draft.check_not_overtaken()
            finally:
                draft.abandon(is_refused=isinstance(error, InputError))
        raise


def _fingerprint(job: Job) -> str | None:
    """What must be unchanged for finished cells to be reused. None for tables in memory and a user's code."""
    if None in job.inputs or job.options.model.user_functions():
        return None
    options = {name: value for name, value in job.options.defining().items() if name not in _AFTER_THE_CELLS}
    plan = [plan_json(job.plan), job.plan.parameters.basis.tolist(), job.population]
    described = [__version__, FORMAT, job.inputs, options, plan]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()[:24]


def _delete_half_written(folder: Location) -> None:
    """Delete the files that a killed or overtaken task has left."""
    for info in folder.children():
        if info.base_name.endswith(".tmp"):
            with suppress(FileNotFoundError):
                folder.system.delete_file(info.path)


@contextmanager
def _writing(folder: Location) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise unwritable(folder, error) from None


def _move(source: Location, target: Location) -> None:
    """Move a folder. An object store cannot rename one, nor can a disk across devices, so there it is copied."""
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
