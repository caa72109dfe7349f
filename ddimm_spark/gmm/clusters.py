"""Subjects nested in clusters. A cell's scores and deletions are added up within each, which then acts as a subject."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError


class Members(NamedTuple):
    """Some subjects' ids, and the key of each one's cluster."""

    subjects: Array
    clusters: Array

    @classmethod
    def joined(cls, parts: Sequence[Members]) -> Members:
        """Each subject once."""
        subjects, clusters = map(np.concatenate, zip(*parts, strict=True))
        distinct, first, places = np.unique(subjects, return_index=True, return_inverse=True)
        if (moved := clusters != clusters[first][places]).any():
            raise in_two_clusters(subjects[moved][0])
        return cls(distinct, clusters[first])


def in_two_clusters(subject: object) -> InputError:
    return InputError(
        f"Subject {subject} is in two clusters, and --cluster needs each subject in one. If ids restart in each "
        "cluster, name both columns, as in --subject hospital,id."
    )
