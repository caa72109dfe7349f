"""The fitted mean, as the passes after a fit use it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.inference.combination import Combination
from ddimm_spark.plan.clock import ticks
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import Frame, select

_VALUES_AT_ONCE = 4_000_000  # of the design, if it were written out
_CERTAIN = 1e6  # stands for an infinite intercept, which the link then holds within its limits
_ROWS_A_SERIES = 512  # subjects do not matter here, and the kernel is quickest on short ones


class Predicted(NamedTuple):
    """Some rows of a frame, all of which have the same coefficients."""

    places: Array  # in the frame
    block: int  # zero where all blocks have the same coefficients
    design: DesignMatrix  # with the formula's own columns
    eta: Array


@dataclass(frozen=True)
class MeanModel:
    """Each block's coefficients and their covariance; one set serves all where no term is per block.

    They are those of the formula's columns, and for ordered categories then the cuts.
    """

    plan: Plan
    family: Family
    alpha: float
    beta: Array
    covariance: Array
    df: Array  # of each block's coefficients; not a number for those that too few subjects stand behind
    assumed: list[str]  # per-block coefficients that their block does not identify, which stand at zero
    times_at_risk: Sequence[str] = ()  # a risk depends on these, even where no term does

    @classmethod
    def of(cls, plan: Plan, model: Model, combination: Combination) -> MeanModel:
        if not model.needs().linear:
            raise InputError("A method of your own does not say what its mean is. Compute it from result.params.")
        if model.needs().absorbs:
            raise InputError(
                "A fit with fixed effects does not keep the subjects' own levels, so it has no fitted means or "
                "residuals. Use its coefficients and their contrasts."
            )
        mask, per_block, assumed = plan.parameters.mask, combination.per_block, []
        q = len(mask) - plan.parameters.n_auxiliary if plan.encoding.outcome.levels else plan.n_mean
        n_blocks = 1 if mask[:q].all() else len(plan.blocks)
        beta = np.zeros((n_blocks, len(mask)))
        covariance = np.zeros((n_blocks, len(mask), len(mask)))
        shared, varying = np.flatnonzero(mask), np.flatnonzero(~mask)
        df = np.full(beta.shape, np.inf)
        df[:, shared] = combination.estimate.df
        beta[:, shared] = combination.estimate.theta
        covariance[:, shared[:, None], shared] = np.nan_to_num(combination.estimate.sandwich)
        if per_block is not None and not mask[:q].all():
            df[:, varying] = per_block.df(combination.estimate)
            beta[:, varying] = np.nan_to_num(per_block.value)
            covariance[:, varying[:, None], varying] = per_block.covariance
            covariance[:, varying[:, None], shared] = per_block.with_theta
            covariance[:, shared[:, None], varying] = per_block.with_theta.mT
            unknown = np.isnan(per_block.value)
            unknown[[block for block, _ in plan.blocks.left_out]] = False
            blocks, names = plan.block_labels, plan.parameters.per_block
            assumed = [f"{names[at]} in block {blocks[j]}" for j, at in np.argwhere(unknown)]
            for block, outcome in plan.blocks.left_out:
                beta[block, list(plan.parameters.is_shared).index("Intercept")] = _CERTAIN * (2 * outcome - 1)
        return cls(
            plan=plan,
            family=model.outcome_family(),
            alpha=_alpha(model, combination, plan.parameters),
            beta=beta[:, :q],
            covariance=covariance[:, :q, :q],
            df=df[:, :q],
            assumed=assumed,
            times_at_risk=model.further_columns()[-1:] if model.needs().histories else (),
        )

    def where_evaluated(self, combination: Combination) -> MeanModel:
        """Make a mean for residuals. What the data do not determine is taken from where the cells were evaluated."""
        if np.isfinite(combination.estimate.theta).all():
            return self
        basis, q = self.plan.parameters.basis, self.beta.shape[1]
        points = {cell.block: basis @ cell.working[: len(basis)] for cell in combination.cells}
        some = next(iter(points.values()))
        return replace(self, beta=np.array([points.get(block, some)[:q] for block in range(len(self.plan.blocks))]))

    def working(self, block: int) -> Array:
        """Give the coefficients for a cell's working columns."""
        q = self.beta.shape[1]
        return np.linalg.solve(self.plan.parameters.basis[:q, :q], self.beta[block % len(self.beta)])

    def cuts(self, block: int) -> Array:
        """Give all the thresholds of ordered categories, the first among them."""
        return np.append(0, self.beta[block, self.plan.n_mean :])

    def pearson(self, y: Array, mean: Array, weights: Array | None) -> Array:
        return (y - mean) * np.sqrt((1.0 if weights is None else weights) / self.family.variance(mean, self.alpha)[0])

    @property
    def variables(self) -> list[str]:
        """Name the variables on which the mean depends."""
        plan, offset = self.plan, self.plan.encoding.offset
        names = [*plan.encoding.mean.variables, *(offset.variables if offset else ())]
        if len(self.beta) > 1 and (variable := plan.blocks.variable(plan.clock)):
            names.append(variable)
        if plan.curves and plan.clock:
            names.append(plan.clock.variable)
        return list(dict.fromkeys(names))

    def rows(self, frame: Frame, n: int) -> Iterator[Predicted]:
        """Predict n complete rows, a part at a time."""
        plan = self.plan
        step = max(_VALUES_AT_ONCE // self.beta.shape[1], 1)
        blocks = plan.blocks.codes(frame, plan.clock, n) if len(self.beta) > 1 else np.zeros(n, dtype=int)
        if blocks.min(initial=0) < 0:
            raise InputError(
                f"{plan.blocks.column} has a value that is not among the fit's blocks, so its per-block terms are "
                "unknown."
            )
        needed = {name: frame[name] for name in self.variables}
        for block in np.flatnonzero(np.bincount(blocks)).tolist():
            in_block = np.flatnonzero(blocks == block)
            for places in np.split(in_block, range(step, len(in_block), step)):
                part = needed if len(places) == n else select(needed, places)
                design = self._design(part, len(places))
                eta = design.times(self.beta[block, : plan.n_mean])
                if plan.encoding.offset is not None:
                    eta += single_column(plan.encoding.offset, part)
                yield Predicted(places, block, design, eta)

    def _design(self, frame: Frame, n: int) -> DesignMatrix:
        plan, recipe = self.plan, self.plan.plain_recipe
        starts = np.append(np.arange(0, n, _ROWS_A_SERIES), n)
        design = DesignMatrix(recipe.parts, plan.n_mean, starts, recipe.variables(frame, n), {})
        if plan.curves is None or plan.clock is None:
            return design
        time = ticks(frame[plan.clock.variable])
        plan.curves.check_covers(time.min(), time.max(), plan.clock)
        return replace(design, time=time, splines=plan.curves.splines)


def _alpha(model: Model, combination: Combination, parameters: Parameters) -> float:
    """Give the negative binomial's dispersion: the cells' average estimate, or the fixed value."""
    estimated = [alpha for cell in combination.cells if (alpha := cell.of_method("alpha", parameters)) is not None]
    return float(np.mean(estimated)) if estimated else model.outcome_family().alpha or 0.0
