"""Finding subjects that stand in two places, without bringing their ids to the driver."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Bag
from ddimm_spark.responses.hashing import buckets


class Presence(NamedTuple):
    """Some subjects, and where they stand. An owner is a split, or a group of this job or of a stored run."""

    owner: int
    block: int
    subjects: Array


class Overlap(NamedTuple):
    """The owners that share subjects, with some of those as examples."""

    links: dict[tuple[int, int], list[str]]  # owners that have a subject in common
    clashes: dict[tuple[int, int, int], list[str]]  # owners that have it in the same block, and the block


def overlap(present: Bag[Presence], tasks: int) -> Overlap:
    step = "matching subjects"
    return present.flat_map(partial(_scatter, tasks)).by_key(tasks, step).map(_compare).total(step)


def _scatter(tasks: int, presence: Presence) -> Iterator[tuple[int, Presence]]:
    bucket = buckets(presence.subjects, tasks, seed=1)
    return ((int(at), presence._replace(subjects=presence.subjects[bucket == at])) for at in np.unique(bucket))


def _compare(item: tuple[int, list[Presence]]) -> Overlap:
    """Find shared subjects. Sorted by subject, block and owner, each stands in neighbouring rows."""
    parts = item[1]
    ids, subject = np.unique(np.concatenate([part.subjects for part in parts]), return_inverse=True)
    sizes = [len(part.subjects) for part in parts]
    owner = np.repeat([part.owner for part in parts], sizes)
    block = np.repeat([part.block for part in parts], sizes)
    order = np.lexsort((owner, block, subject))
    subject, owner, block = subject[order], owner[order], block[order]
    meets = (subject[1:] == subject[:-1]) & (owner[1:] != owner[:-1])

    def examples(where: Array, *columns: Array) -> dict[tuple[int, ...], list[str]]:
        keys, first = np.unique(np.column_stack(columns)[where], axis=0, return_index=True)
        return {
            tuple(key): [str(example)]
            for key, example in zip(keys.tolist(), ids[subject[1:][where][first]], strict=True)
        }

    clashes = examples(meets & (block[1:] == block[:-1]), owner[:-1], owner[1:], block[1:])
    return Overlap(examples(meets, owner[:-1], owner[1:]), clashes)  # type: ignore[arg-type]
