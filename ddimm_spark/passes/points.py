"""What the driver sends to the cells for a pass."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ddimm_spark.arrays import Array
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Scope
from ddimm_spark.gmm.summaries import summary

# A cell evaluates at the point for all the blocks together, at that for its block alone, or at both.
TOGETHER, ALONE = "together", "alone"


class Point(NamedTuple):
    """Where a block's cells are to evaluate. To begin with there may be only the first parameters, or none."""

    params: Array
    scope: Scope


Points = Mapping[tuple[str, int], Point]  # by TOGETHER or ALONE, and block


class Root(NamedTuple):
    """Where the cells are to give their scores."""

    model: Model
    points: Points
    kind: summary.EvaluatedAt
    rootless: set[int]  # blocks that have no root alone
    notes: dict[int, str]  # by block
