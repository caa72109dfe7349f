"""Dealing the subjects' scores into groups other than the cells that they came from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.gmm.cell_output import CellOutput, CellTotals, SubjectRows
from ddimm_spark.gmm.summary import Members
from ddimm_spark.gmm.support import Support


def rows_at(rows: SubjectRows, chosen: Array) -> SubjectRows:
    """Take the subjects at these places, in this order."""
    members = rows.members
    if members is not None:
        belongs = np.isin(members.clusters, rows.subjects[chosen])
        members = Members(members.subjects[belongs], members.clusters[belongs])
    return SubjectRows(
        subjects=rows.subjects[chosen],
        scores=rows.scores[chosen],
        deletions=rows.deletions.of_chosen(chosen, len(rows.subjects)),
        sizes=rows.sizes[chosen],
        has_events=rows.has_events[chosen],
        units=None if rows.units is None else rows.units[chosen],
        members=members,
    )


def gathered(parts: Sequence[SubjectRows], whole: CellTotals) -> CellOutput:
    """Make one cell of the subjects of a group, in the order of their ids.

    The sensitivity is known only for the `whole` block. A group is a random part of that, and takes its share.
    """
    firsts = np.cumsum([0, *(len(part.subjects) for part in parts)])
    deletions = [
        replace(part.deletions, subjects=first + part.deletions.subjects)
        for part, first in zip(parts, firsts, strict=False)
    ]
    units = [part.units for part in parts if part.units is not None]
    members = [part.members for part in parts if part.members is not None]
    rows = SubjectRows(
        subjects=np.concatenate([part.subjects for part in parts]),
        scores=SplitMatrix.stacked([part.scores for part in parts]),
        deletions=Deletions.joined(deletions),
        sizes=np.concatenate([part.sizes for part in parts]),
        has_events=np.concatenate([part.has_events for part in parts]),
        units=np.concatenate(units) if units else None,
        members=Members.joined(members) if members else None,
    )
    rows = rows_at(rows, np.argsort(rows.subjects, kind="stable"))

    share = len(rows.subjects) / whole.n_clusters
    support = whole.support
    totals = replace(
        whole,
        n_subjects=len(rows.subjects if rows.members is None else rows.members.subjects),
        n_clusters=len(rows.subjects),
        n_observations=int(rows.sizes.sum()),
        total=rows.scores.total(),
        products=rows.scores.gram(),
        sensitivity=share * whole.sensitivity,
        replicates=share * whole.replicates,
        support=Support(share * support.nonzero, share * support.events),
        with_events=np.count_nonzero(rows.has_events, axis=0),
        n_deletions=len(rows.deletions),
        facts=whole.share_of_facts(share),
    )
    return CellOutput(totals, rows)
