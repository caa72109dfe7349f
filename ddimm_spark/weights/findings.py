"""One more pass, at the estimate, for what a reviewer asks of the weights: their spread, overlap and balance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from ddimm_spark.arrays import TINY, Array, merge
from ddimm_spark.cells.assembly import Assembled
from ddimm_spark.equations.cell import Cell
from ddimm_spark.errors import listing
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import label
from ddimm_spark.stages.combine import Fit
from ddimm_spark.stages.layers import Layer, layer_of
from ddimm_spark.weights.dropout import AFTER_A_GAP
from ddimm_spark.weights.model import Weighted
from ddimm_spark.weights.treatment import TreatmentModel
from ddimm_spark.weights.weighting import Weighting

# Rules of thumb, which decide only the warnings.
BALANCED = 0.1  # the greatest standardised difference
_NEARLY_CERTAIN = 0.01  # a chance of the other treatment
_MANY = 0.01  # of the subjects
_LEAST_EFFECTIVE_SHARE = 0.25
_MANY_AFTER_GAPS = 0.1  # of the responses that are kept


@dataclass(frozen=True)
class _Spread:
    """The sums and the range of some positive numbers. Those of different cells add up."""

    n: int
    total: float
    squares: float
    least: float
    greatest: float

    @classmethod
    def of(cls, values: Array) -> _Spread:
        return cls(len(values), values.sum(), float(values @ values), values.min(initial=np.inf), values.max(initial=0))

    def __add__(self, other: _Spread) -> _Spread:
        sums = self.n + other.n, self.total + other.total, self.squares + other.squares
        return _Spread(*sums, min(self.least, other.least), max(self.greatest, other.greatest))

    def as_json(self) -> dict[str, Any]:
        """The effective sample size is Kish's, (Σw)² / Σw²."""
        return {
            "n": self.n,
            "min": float(self.least),
            "max": float(self.greatest),
            "mean": float(self.total / self.n),
            "effective_sample_size": float(self.total**2 / self.squares),
        }


class _Arm(NamedTuple):
    """Sums over the subjects with one treatment. Those of z are in the working columns."""

    weights: _Spread
    chances: _Spread  # of being treated
    n_nearly_certain: int  # who had under a 1% chance of a treatment that the estimand needs for them
    masses: Array  # Σ 1, and Σ w
    totals: Array  # Σ z, and Σ w z
    products: Array  # Σ zz'


class _WeightTotals(NamedTuple):
    weights: _Spread  # of the responses under --dropout, and otherwise of the subjects
    n_capped: int
    arms: tuple[_Arm, _Arm] | None  # the untreated, and the treated
    n_dropped_out: int


def findings(done: Fit) -> dict[str, Any]:
    """Give the JSON that the reference describes."""
    plan = done.job.plan
    layer = layer_of(done.job.options.model)
    model = layer.innermost
    assert isinstance(model, Weighted) and done.cells is not None
    gamma = (plan.parameters.to_working @ np.nan_to_num(done.combination.estimate.theta))[model.n_coefficients :]
    of_cells = done.cells.flat_map(partial(_of_cell, layer, model.weighting, gamma))
    sums: _WeightTotals = of_cells.total("checking weights")
    treatment = model.models[0]
    return {
        "of": "responses" if model.dropout else "subjects",
        **sums.weights.as_json(),
        "n_capped": int(sums.n_capped),
        "n_dropped_out": int(sums.n_dropped_out) if model.dropout else None,
        "arms": _arms(done, treatment, sums.arms) if sums.arms and isinstance(treatment, TreatmentModel) else None,
        "balance": _balance(plan, sums.arms) if sums.arms else None,
    }


def _of_cell(layer: Layer, weighting: Weighting, gamma: Array, item: Assembled) -> Iterator[_WeightTotals]:
    if item.cell is not None:
        yield reduce(merge, (_of_chunk(weighting, gamma, chunk) for chunk in layer.responses(item.cell.data)))


def _of_chunk(weighting: Weighting, gamma: Array, chunk: Cell) -> _WeightTotals:
    regressions = weighting.regressions(chunk)
    weights = weighting.weights(chunk, regressions, gamma)
    firsts = chunk.starts[:-1]
    counted: Array | slice = firsts
    arms = None
    n_dropped_out = 0
    for model, regression, at in zip(weighting.models, regressions, weighting.places, strict=True):
        if isinstance(model, TreatmentModel):
            untreated, treated = (_of_arm(model, regression, gamma[at], weights.values[firsts], arm) for arm in (0, 1))
            arms = untreated, treated
        else:
            counted = slice(None)
            n_dropped_out = int(np.count_nonzero(regression.mass[chunk.starts[1:] - 1]))
    n_capped = int(np.count_nonzero(weights.is_capped[counted]))
    return _WeightTotals(_Spread.of(weights.values[counted]), n_capped, arms, n_dropped_out)


def _of_arm(model: TreatmentModel, regression: Cell, gamma: Array, weights: Array, arm: int) -> _Arm:
    is_in = regression.outcome == arm
    mass = regression.mass * is_in
    chances = expit(regression.predictor(gamma))[is_in]
    needed = {"ate": np.minimum(chances, 1 - chances), "att": 1 - chances, "overlap": np.ones(0)}[model.estimand]
    return _Arm(
        weights=_Spread.of(weights[is_in]),
        chances=_Spread.of(chances),
        n_nearly_certain=int(np.count_nonzero(needed < _NEARLY_CERTAIN)),
        masses=np.array([mass.sum(), mass @ weights]),
        totals=np.array([regression.design.total(mass), regression.design.total(mass * weights)]),
        products=regression.design.gram(mass),
    )


def _arms(done: Fit, model: TreatmentModel, arms: Sequence[_Arm]) -> list[dict[str, Any]]:
    """Describe the untreated and then the treated."""
    levels = list(map(label, model.treatment.levels or []))
    column = done.job.reader.columns.get(model.treatment.variables[0])
    if levels == [0, 1] and column is not None and column.modelled == "true":
        levels = [False, True]
    return [
        {
            "level": levels[model.treated if is_treated else 1 - model.treated],
            "treated": bool(is_treated),
            **arm.weights.as_json(),
            "min_propensity": float(arm.chances.least),
            "max_propensity": float(arm.chances.greatest),
            "n_nearly_certain": arm.n_nearly_certain,
        }
        for is_treated, arm in enumerate(arms)
    ]


def _balance(plan: Plan, arms: Sequence[_Arm]) -> list[dict[str, Any]]:
    """Give the treated's mean less the others', over the root of the average of the arms' unweighted variances."""
    places = plan.parameters.places_of(TreatmentModel.name)
    from_working = np.linalg.inv(plan.parameters.basis[np.ix_(places, places)])
    means = [arm.totals / arm.masses[:, None] for arm in arms]
    variances = []
    for arm, mean in zip(arms, means, strict=True):
        covariance = arm.products / arm.masses[0] - np.outer(mean[0], mean[0])
        n = arm.weights.n
        variances.append(np.diag(from_working.T @ covariance @ from_working) * n / max(n - 1, 1))
    differences = (means[1] - means[0]) @ from_working / np.sqrt(np.maximum(np.mean(variances, axis=0), TINY))
    names = plan.encoding.designs[TreatmentModel.name].names
    return [
        {"name": name, "unweighted": float(unweighted), "weighted": float(weighted)}
        for name, unweighted, weighted in zip(names, *differences, strict=True)
        if name != "Intercept"
    ]


def doubts(weights: Mapping[str, Any], dropped: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """Warn of what the `findings` show."""
    arms = weights["arms"] or []
    n_certain = sum(arm["n_nearly_certain"] for arm in arms)
    causes = [
        f"the {arm['n']:,} {'treated' if arm['treated'] else 'untreated'} count as {arm['effective_sample_size']:,.0f}"
        for arm in arms
        if _is_uneven(arm)
    ]
    if n_certain > _MANY * sum(arm["n"] for arm in arms):
        causes.append(f"{n_certain:,} subjects had under a {_NEARLY_CERTAIN:.0%} chance of one of the treatments")
    if causes:
        yield (
            f"Poor overlap: {', and '.join(causes)}. The estimate leans on a few large weights, and its interval may "
            "be too narrow. Use --estimand overlap, or narrow the population with --subset."
        )
    elif weights["of"] == "responses" and _is_uneven(weights):
        yield (
            f"The weights are so uneven that {weights['n']:,} responses count as "
            f"{weights['effective_sample_size']:,.0f}. Give --max-weight, or end the follow-up earlier."
        )
    if unbalanced := [row["name"] for row in weights["balance"] or () if abs(row["weighted"]) > BALANCED]:
        yield (
            f"After weighting, the arms still differ by over {BALANCED} standard deviations in {listing(unbalanced)}. "
            "Add squares or interactions to --propensity, or use --estimand overlap."
        )
    after_gaps = sum(step["responses"] for step in dropped if step["reason"] == AFTER_A_GAP)
    if after_gaps > _MANY_AFTER_GAPS * weights["n"]:
        yield (
            f"--dropout left out {after_gaps:,} responses that follow a missed time. If the subjects come on days of "
            "their own, give the planned visit as --time."
        )


def _is_uneven(weights: Mapping[str, Any]) -> bool:
    return weights["effective_sample_size"] < _LEAST_EFFECTIVE_SHARE * weights["n"]
