"""Weights for dropout, where π = expit(zγ) is the chance that a row is followed by one at the study's next time.

w = 1 / Π π        ∂ log w / ∂γ = −Σ (1 − π) z        over the subject's earlier rows
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit

from ddimm_spark.arrays import Array
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Design
from ddimm_spark.plan.clock import Clock
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.scan import Scan
from ddimm_spark.plan.times import in_a_frame
from ddimm_spark.stages.layers import frame_of, with_variables
from ddimm_spark.weights.chances import WeightModel

AFTER_A_GAP = "after the subject's first missed time"


def with_visits(clock: Clock, scan: Scan) -> Clock:
    """Note the times at which anyone has a response. Data to which a fit is applied keep the fit's visits too."""
    assert scan.times is not None
    visits = sorted({*clock.visits, *scan.times.values.tolist()})
    if len(visits) < 2 or len(scan.times.values) < scan.times.distinct.count:
        raise InputError(
            f"--dropout needs planned visits that the subjects share, and {clock.name} has "
            f"{scan.times.distinct.count:,} distinct value(s). Give the visit's number as --time."
        )
    return replace(clock, visits=visits)


def without_last_time(design: Design, clock: Clock) -> Design:
    """Leave out the columns of a level that only the last time has, since nobody can drop out after it."""
    before = {clock.variable: in_a_frame(np.array(clock.visits[:-1]), clock)}
    seen = {
        at: set(factor.codes(before, strict=False).tolist())
        for at, factor in enumerate(design.factors)
        if factor.levels is not None and factor.variables == [clock.variable]
    }
    columns = [
        column
        for column in design.columns
        if all(seen[part.factor] & set(part.levels or ()) for part in column.parts if part.factor in seen)
    ]
    return replace(design, columns=columns)


@dataclass(frozen=True, eq=False)
class DropoutModel(WeightModel):
    name = "dropout"
    if_separated = (
        "separation in --dropout: {} predicts perfectly who stays, as where nobody leaves at some visit. Merge those "
        "levels, or drop the term. If nobody drops out at all, leave out --dropout."
    )

    times: Array  # the study's, in the clock's steps
    ends_at_event: bool  # whether a subject's event ends its rows, and is no dropout

    @classmethod
    def of(cls, plan: Plan, ends_at_event: bool) -> DropoutModel:
        clock = plan.clock
        assert clock is not None
        return cls(cls.recipe_in(plan), clock.steps({clock.variable: np.array(clock.visits)}), ends_at_event)

    def prepared(self, sifted: Sifted) -> Sifted:
        """Leave out what follows a missed time, and add the variables. A row with a count is so many times."""
        cell = sifted.cell
        assert cell.time is not None
        places = np.searchsorted(self.times, cell.time)
        skipped = np.append(0, np.diff(places) - cell.each_count[:-1])
        skipped[cell.starts[:-1]] = 0
        if (skipped < 0).any():
            raise InputError(
                f"subject {sifted.id_at(skipped < 0)} has two responses at one time, and --dropout needs one at each. "
                "Remove the duplicate, or name a further column in --subject and the person as --cluster."
            )
        sifted = sifted.without(_so_far(cell, skipped) + skipped > 0, AFTER_A_GAP)
        cell = sifted.cell
        frame = frame_of(cell, self.recipe.design.variables)
        design = with_variables(cell.design, self.recipe.variables(frame, cell.n_observations))
        return sifted.with_cell(replace(cell, design=design))

    def regression(self, cell: Cell) -> Cell:
        """Give the data of who stays. The rows after which nobody could drop out are there, with no weight."""
        assert cell.time is not None
        stays = np.ones(cell.n_observations, dtype=np.int8)
        stays[cell.starts[1:] - 1] = 0
        could_leave = cell.time < self.times[-1]
        if self.ends_at_event:
            could_leave &= cell.outcome == 0
        return Cell(self.design_in(cell), stays, sampling=cell.mass * could_leave)

    def log_weights(self, regression: Cell, gamma: Array) -> Array:
        return -_so_far(regression, log_expit(regression.predictor(gamma)) * regression.outcome)

    def slopes(self, regression: Cell, gamma: Array) -> SplitMatrix:
        terms = regression.design.written_out() * (expit(-regression.predictor(gamma)) * regression.outcome)
        return SplitMatrix.of(-_so_far(regression, terms).T)


def _so_far(cell: Cell, values: Array) -> Array:
    """Add up, along the last axis, the values in each row's earlier rows of its subject."""
    before = np.cumsum(values, axis=-1) - values
    return before - np.repeat(before[..., cell.starts[:-1]], cell.sizes, axis=-1)
