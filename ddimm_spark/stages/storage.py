"""What the stages ask of the place where a run is stored. These classes store nothing."""

from __future__ import annotations

from collections.abc import Callable, Collection

from ddimm_spark.cells.solved import Solved, SolvedGroup
from ddimm_spark.engines.base import Bag
from ddimm_spark.gmm.summary import Key
from ddimm_spark.stages.job import Job
from ddimm_spark.stages.roots import Starts


class Checkpoint:
    """Where executors put finished cells. Writing a cell twice is the same as writing it once."""

    def finished(self) -> Collection[Key]:
        return ()

    def save(self, solved: Solved) -> None:
        pass

    def loader(self, key: Key) -> Callable[[], Solved]:
        """Give a function that loads a finished cell. It is sent to an executor."""
        raise KeyError(key)


class Storage:
    """Where a job's scores go, and all from which it could resume."""

    def first_pass(self, job: Job) -> Checkpoint:
        """Begin the job, and give the place of the cells that it or a killed attempt has finished."""
        return Checkpoint()

    def last_point(self) -> Starts | None:
        """Where a killed attempt's passes had come to."""
        return None

    def save_point(self, starts: Starts) -> None:
        pass

    def keep(self, groups: Bag[SolvedGroup], of_first_pass: bool) -> None:
        """Store the scores on which the result rests."""
