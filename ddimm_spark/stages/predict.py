"""Fitted means, their intervals and residuals, for every response of some data."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ddimm_spark.arrays import Array
from ddimm_spark.engines.choice import is_spark_frame
from ddimm_spark.equations.families import Family
from ddimm_spark.equations.model import Model
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.formulas.request import roles
from ddimm_spark.gmm.combination import Combination
from ddimm_spark.gmm.distributions import t_quantile
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses import dropping
from ddimm_spark.responses.finding import Found, find_variables, other_tables
from ddimm_spark.responses.frame import Frame, Labels, Values, n_rows, select
from ddimm_spark.responses.layout import POSITION
from ddimm_spark.responses.reader import Reader
from ddimm_spark.sources.base import Source, Split
from ddimm_spark.sources.location import Location
from ddimm_spark.stages.job import opened

_VALUES_AT_ONCE = 4_000_000  # of the design matrix


@dataclass(frozen=True)
class MeanModel:
    """The fitted mean: each block's coefficients for the formula's columns, and their covariance."""

    family: Family
    alpha: float
    beta: Array
    covariance: Array
    df: float
    assumed: list[str]  # per-block coefficients that their block does not identify, which stand at zero

    @classmethod
    def of(cls, plan: Plan, model: Model, combination: Combination) -> MeanModel:
        """Each block's coefficients and their covariance; one set serves all where no term is per block."""
        if not model.needs().linear:
            raise InputError("A method of your own does not say what its mean is. Compute it from result.params.")
        mask, q, per_block = plan.parameters.mask, plan.n_mean, combination.per_block
        n_blocks = 1 if mask[:q].all() else len(plan.blocks)
        beta, covariance = np.zeros((n_blocks, len(mask))), np.zeros((n_blocks, len(mask), len(mask)))
        shared, varying = np.flatnonzero(mask), np.flatnonzero(~mask)
        beta[:, shared] = combination.estimate.theta
        covariance[:, shared[:, None], shared] = combination.estimate.covariance
        assumed = []
        if per_block is not None and not mask[:q].all():
            beta[:, varying] = np.nan_to_num(per_block.value)
            covariance[:, varying[:, None], varying] = per_block.covariance
            covariance[:, varying[:, None], shared] = per_block.with_theta
            covariance[:, shared[:, None], varying] = per_block.with_theta.mT
            blocks, names = plan.block_labels, plan.parameters.per_block
            assumed = [f"{names[at]} in block {blocks[j]}" for j, at in np.argwhere(np.isnan(per_block.value))]
        return cls(
            family=model.outcome_family(),
            alpha=_alpha(model, combination),
            beta=beta[:, :q],
            covariance=covariance[:, :q, :q],
            df=float(combination.estimate.df.min()),
            assumed=assumed,
        )

    def where_evaluated(self, plan: Plan, combination: Combination) -> MeanModel:
        """Residuals need a mean. What the data do not determine is taken from where the cells were evaluated."""
        if np.isfinite(combination.estimate.theta).all():
            return self
        points = {
            cell.block: plan.parameters.basis @ cell.working[: len(plan.parameters.mask)] for cell in combination.cells
        }
        q, some = self.beta.shape[1], next(iter(points.values()))
        return replace(self, beta=np.array([points.get(block, some)[:q] for block in range(len(plan.blocks))]))

    def pearson(self, y: Array, mean: Array, weights: Array | None) -> Array:
        return (y - mean) * np.sqrt((1.0 if weights is None else weights) / self.family.variance(mean, self.alpha)[0])


def _alpha(model: Model, combination: Combination) -> float:
    """The negative binomial's: the cells' average estimate, or the fixed value."""
    estimated = [
        cell.nuisance[cell.nuisance_names.index("alpha")]
        for cell in combination.cells
        if "alpha" in cell.nuisance_names
    ]
    return float(np.mean(estimated)) if estimated else model.outcome_family().alpha or 0.0


@dataclass(frozen=True)
class _Predictor:
    """It is sent to the executors. `keys` are passed through beside the figures."""

    reader: Reader
    plan: Plan
    mean: MeanModel
    needed: list[str]
    keys: list[str]
    level: float | None  # None asks for residuals

    def __call__(self, frame: Frame) -> pa.Table:
        """A row for each response. One that lacks a variable gets nulls."""
        n = n_rows(frame)
        steps = dropping.first_missing(frame, self.needed)
        rows = np.arange(n) if steps is None else np.flatnonzero(steps == dropping.KEPT)
        columns = {"position" if name == POSITION else name: _arrow(frame[name]) for name in self.keys}
        for name, values in self._figures(select(frame, rows), len(rows)).items():
            filled = np.full(n, np.nan)
            filled[rows] = values
            columns[f"{name}_" if name in columns else name] = pa.array(filled, from_pandas=True)
        return pa.table(columns)

    def _linear_predictor(self, frame: Frame, n: int) -> tuple[Array, Array]:
        """With its standard error."""
        plan, model = self.plan, self.mean
        blocks = plan.blocks.codes(frame, plan.clock, n) if len(model.beta) > 1 else np.zeros(n, dtype=int)
        if blocks.min(initial=0) < 0:
            raise InputError(
                f"{plan.blocks.column} has a value that is not among the fit's blocks, so its per-block terms are "
                "unknown."
            )
        eta, error = np.zeros(n), np.zeros(n)
        step = max(_VALUES_AT_ONCE // plan.n_mean, 1)
        for block in np.unique(blocks):
            in_block = np.flatnonzero(blocks == block)
            for here in np.split(in_block, range(step, len(in_block), step)):
                x = plan.design_matrix(select(frame, here), len(here))
                eta[here] = x @ model.beta[block]
                error[here] = np.sqrt(np.sum(x @ model.covariance[block] * x, axis=1))
        if plan.encoding.offset is not None:
            eta += single_column(plan.encoding.offset, frame)
        return eta, error

    @np.errstate(all="ignore")
    def _figures(self, frame: Frame, n: int) -> dict[str, Array]:
        plan, model, (eta, error) = self.plan, self.mean, self._linear_predictor(frame, n)
        inverse = model.family.link.inverse
        mean, slope = inverse(eta)
        if self.level is None:
            y = plan.encoding.y(frame, model.family)
            pearson = model.pearson(y, mean, plan.encoding.prior_weights(frame))
            return {"observed": y, "fitted": mean, "residual": y - mean, "pearson": pearson}
        reach = t_quantile((1 + self.level) / 2, model.df) * error
        low, high = np.sort([inverse(eta - reach)[0], inverse(eta + reach)[0]], axis=0)
        return {"mean": mean, "std_error": np.abs(slope) * error, "ci_low": low, "ci_high": high}

    def tables(self, split: Split) -> Iterator[pa.Table]:
        return map(self, self.reader.frames(split, self.reader.variables))


def _arrow(values: Values) -> pa.Array:
    if isinstance(values, Labels):
        return pa.array(values.values).take(pa.array(values.codes, mask=values.codes < 0))
    return pa.array(values.astype(float) if values.dtype.kind == "f" else values, from_pandas=True)


def _needed(plan: Plan, mean: MeanModel, with_outcome: bool) -> list[str]:
    encoding = plan.encoding
    factors = [*encoding.mean.factors, encoding.offset]
    if with_outcome:
        factors += [encoding.outcome, encoding.weights]
    needed = [name for factor in factors if factor for name in factor.variables]
    if len(mean.beta) > 1 and (variable := plan.blocks.variable(plan.clock)):
        needed.append(variable)
    if plan.curves and plan.clock:
        needed.append(plan.clock.variable)
    return needed


def _find(source: Source, plan: Plan, options: Options, needed: list[str]) -> Found:
    """The fit's variables in these data. Those that are not needed are passed on if they are there."""
    encoding = plan.encoding
    wanted = roles(options, encoding.outcome, {"mean": encoding.mean.factors}, (encoding.offset, encoding.weights))
    optional = wanted.keys() - set(needed)
    wanted |= dict.fromkeys(optional - {options.subject, options.time}, "label")  # whatever they hold will do
    wanted |= {f.variables[0]: "number" for f in encoding.mean.factors if f.levels is None and f.code == f"`{f.name}`"}
    if plan.clock is not None and plan.clock.levels and options.time:
        wanted[options.time] = "label"  # the plan knows their order
    try:
        return find_variables(source, [], wanted, options, optional)
    except InputError:
        if not options.covariates:
            raise
    return find_variables(source, other_tables(options), wanted, options, optional)


def predict(data: Any, plan: Plan, mean: MeanModel, options: Options, level: float | None) -> Any:
    """A pandas table; a Spark DataFrame for one; or, with `options.out`, None once executors have written Parquet."""
    with opened(data, options) as inputs:
        needed = _needed(plan, mean, with_outcome=level is None)
        found = _find(inputs.source, plan, options, needed)
        reader = plan.pinned(found.reader)
        keys = [
            options.subject,
            options.column("blocks"),
            *reader.layout.fields,
            options.time or reader.layout.position,
        ]
        present = [key for key in dict.fromkeys(keys) if key in found.sample]
        predictor = _Predictor(reader, plan, mean, needed=needed, keys=present, level=level)
        columns = reader.stored(reader.variables)
        if is_spark_frame(data) and options.out is None:
            source: Any = inputs.source
            schema = predictor(select(found.sample, np.arange(0))).schema
            return source.transformed(lambda table: predictor(reader.frame(table, reader.variables)), columns, schema)
        splits = inputs.engine().splits(inputs.source, columns, reader.width)
        if options.out is None:
            return _in_order(splits.map(partial(_as_pandas, predictor)).total("predicting"))
        folder = Location.of(options.out)
        if folder.info.is_file or folder.children():
            raise InputError(f"{folder} is not empty. Name a new folder for the predictions.")
        folder.system.create_dir(folder.path)
        splits.map(partial(_write, predictor, folder)).total("predicting")
        (folder / "_SUCCESS").write_text("")
        return None


def _as_pandas(predictor: _Predictor, item: tuple[int, Split]) -> list[tuple[int, Any]]:
    index, split = item
    return [(index, table.to_pandas()) for table in predictor.tables(split)]


def _in_order(parts: list[tuple[int, Any]]) -> Any:
    return pd.concat([table for _, table in sorted(parts, key=lambda part: part[0])], ignore_index=True)


def _write(predictor: _Predictor, folder: Location, item: tuple[int, Split]) -> None:
    index, split = item
    for at, table in enumerate(predictor.tables(split)):
        (folder / f"part-{index:012d}-{at:05d}.parquet").write(partial(pq.write_table, table))
