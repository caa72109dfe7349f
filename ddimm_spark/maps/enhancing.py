"""Threshold-free cluster enhancement (TFCE), which takes the place of |t| in the data and in every draw.

It needs a draw's whole map. So the tasks that hold ranges of locations send their statistics to tasks that hold ranges
of draws, and the `tfce` package computes the integral exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.engines.base import Bag, Engine
from ddimm_spark.maps.draws import family_wise
from ddimm_spark.maps.fitting import N_KINDS, Drawn, RangeFitted
from ddimm_spark.maps.space import Space
from ddimm_spark.sources.packages import installed

_POWER_OF_HEIGHT = 2
_BYTES_A_STATISTIC = 4
_ROUNDING = 1e-5  # of 32-bit statistics, within which a draw ties with the data


class Enhanced(NamedTuple):
    """What the driver gets of some draws, for one hypothesis and kind."""

    hypothesis: int
    largest: Array  # for each of those draws
    observed: Array | None  # the data's TFCE at each location, or None unless these draws begin with the data
    kind: int


def package() -> Any:
    return installed("tfce", "--tfce", "imaging")


@dataclass(frozen=True)
class _Enhancer:
    """Gathers the maps of some draws, and enhances them. It is sent to the executors."""

    space: Space
    n_draws: int  # with the data
    step: int  # the draws of a task

    @property
    def n_keys(self) -> int:
        return math.ceil(self.n_draws / self.step)

    def addressed(self, piece: RangeFitted | Drawn) -> Iterator[tuple[int, RangeFitted | Drawn]]:
        """Address draws to their tasks. The fits go along under the first key, so that they are made only once."""
        if isinstance(piece, RangeFitted):
            yield 0, piece
            return
        for key in range(self.n_keys):
            some = slice(key * self.step, (key + 1) * self.step)
            yield key, Drawn(piece.locations, {name: values[some].copy() for name, values in piece.statistics.items()})

    def __call__(self, item: tuple[int, Sequence[RangeFitted | Drawn]]) -> Iterator[RangeFitted | Enhanced]:
        key, pieces = item
        yield from (piece for piece in pieces if isinstance(piece, RangeFitted))
        if not (drawn := [piece for piece in pieces if isinstance(piece, Drawn)]):
            return
        everywhere = np.ones(len(self.space.inside), dtype=bool)
        patches = [(patch, patch.links(everywhere)) for patch in self.space.patches]
        for (hypothesis, kind), first in drawn[0].statistics.items():
            maps = np.zeros((len(first), len(everywhere)), dtype=np.float32)
            for piece in drawn:
                maps[:, piece.locations] = piece.statistics[hypothesis, kind]
            for one in maps:
                for patch, links in patches:
                    powers = {"E": patch.power_of_extent, "H": _POWER_OF_HEIGHT}
                    one[patch.places] = np.abs(package().tfce(one[patch.places], adjacency=links, **powers))
            yield Enhanced(hypothesis, maps.max(axis=1), maps[0].copy() if key == 0 else None, kind)


def enhanced(
    pieces: Bag[RangeFitted | Drawn], space: Space, n_hypotheses: int, n_draws: int, engine: Engine
) -> tuple[list[RangeFitted], Array]:
    """Give the fits, and the family-wise p-values by hypothesis and location. Each is the larger of the two kinds'."""
    n_bytes = n_hypotheses * N_KINDS * n_draws * len(space.inside) * _BYTES_A_STATISTIC
    rounds = math.ceil(n_bytes / engine.cell_bytes / engine.workers)
    enhancer = _Enhancer(space, n_draws, math.ceil(n_draws / (rounds * engine.workers)))
    by_draws = pieces.flat_map(enhancer.addressed).by_key(engine.tasks(enhancer.n_keys, n_bytes), "fitting locations")
    results = by_draws.flat_map(enhancer).collect("enhancing clusters")
    parts = [one for one in results if isinstance(one, Enhanced)]
    p_values = np.zeros((n_hypotheses, len(space.inside)))
    for hypothesis, _, observed, kind in parts:
        if observed is not None:
            largest = np.concatenate([one.largest for one in parts if (one.hypothesis, one.kind) == (hypothesis, kind)])
            p_values[hypothesis] = np.maximum(p_values[hypothesis], family_wise(observed, largest, _ROUNDING))
    return [one for one in results if isinstance(one, RangeFitted)], p_values
