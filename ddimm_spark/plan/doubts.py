"""Signs, gathered in the scan, that the subjects or the levels are not what the user takes them for."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array
from ddimm_spark.responses.frame import Labels, Values, factorise
from ddimm_spark.responses.hashing import hashes, mix

_MOST_SPELLINGS = 1 << 15
_MOST_VISITS = 1 << 15  # responses


@dataclass(frozen=True)
class Spellings:
    """Words that may differ only in case or outer spaces. Past a limit, it keeps the same ones from every split."""

    keys: Array  # the hash of each word in lower case and without outer spaces, sorted
    words: Array
    twins: tuple[str, str] | None

    @classmethod
    def of(cls, words: Array) -> Spellings:
        folded = pc.utf8_lower(pc.utf8_trim_whitespace(pa.array(words, pa.string())))
        return cls._checked(hashes(folded.to_numpy(zero_copy_only=False).astype(str)), words, None)

    @classmethod
    def _checked(cls, keys: Array, words: Array, twins: tuple[str, str] | None) -> Spellings:
        order = np.argsort(keys)
        keys, words = keys[order], words[order]
        same = keys[1:] == keys[:-1]
        if len(differing := np.flatnonzero(same & (words[1:] != words[:-1]))) and twins is None:
            first, second = sorted(words[differing[0] :][:2].tolist())
            twins = first, second
        kept = np.flatnonzero(np.append(True, ~same)[: len(keys)])[:_MOST_SPELLINGS]
        return cls(keys[kept], words[kept], twins)

    def __add__(self, other: Spellings) -> Spellings:
        keys = np.concatenate([self.keys, other.keys])
        words = np.concatenate([self.words, other.words])
        return self._checked(keys, words, self.twins or other.twins)


def twins_among(labels: Iterable[Any]) -> tuple[str, str] | None:
    return Spellings.of(np.array([word for word in labels if isinstance(word, str)], dtype=str)).twins


@dataclass(frozen=True)
class Visits:
    """When the subjects with the smallest hashes responded. Those are the same subjects in every split."""

    subjects: Array  # a hash for each response, sorted
    occasions: Array  # a hash of its time and block
    ids: Array

    @classmethod
    def of(cls, subjects: Labels, keys: Sequence[Values]) -> Visits:
        """Sample the visits of a batch. `keys` are the time, and the column of blocks if there is one."""
        of_subject = hashes(subjects.values)
        last = min(len(of_subject) * _MOST_VISITS // len(subjects), len(of_subject) - 1)
        chosen = of_subject <= np.partition(of_subject, last)[last]
        rows = np.flatnonzero(chosen.take(subjects.codes))[: 2 * _MOST_VISITS]
        occasions = np.zeros(len(rows), dtype=np.uint64)
        for values in keys:
            occasions = mix(occasions ^ _hashed(factorise(values[rows])))
        codes = subjects.codes[rows]
        return cls(of_subject[codes], occasions, subjects.values[codes])._trimmed()

    def _trimmed(self) -> Visits:
        rows = np.argsort(self.subjects, kind="stable")[:_MOST_VISITS]
        return Visits(self.subjects[rows], self.occasions[rows], self.ids[rows])

    def __add__(self, other: Visits) -> Visits:
        return Visits(
            subjects=np.concatenate([self.subjects, other.subjects]),
            occasions=np.concatenate([self.occasions, other.occasions]),
            ids=np.concatenate([self.ids, other.ids]),
        )._trimmed()

    def repeater(self) -> Any:
        """A subject with two responses on one occasion, or None."""
        _, first, counts = np.unique(mix(self.subjects) ^ self.occasions, return_index=True, return_counts=True)
        return min(self.ids[first[counts > 1]].tolist(), default=None)


def _hashed(labels: Labels) -> Array:
    """Hash each row's label. A number has one hash, whatever type a file stored it in."""
    values = labels.values
    if values.dtype.kind != "U":
        values = values.view(np.int64) if values.dtype.kind == "M" else values.astype(float).view(np.int64)
    return hashes(values).take(labels.codes)
