"""What `fit`, `combine` and `load` return."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ddimm_spark.errors import InputError, suggestion
from ddimm_spark.gmm.comparisons import disagreement, partitions
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.options import fit as spec
from ddimm_spark.results.estimates import Estimates, probability
from ddimm_spark.results.partition import Partition, Sets, place, terms_of
from ddimm_spark.runs.format import plain
from ddimm_spark.runs.run import Run
from ddimm_spark.sources.location import Location
from ddimm_spark.sources.opening import open_source
from ddimm_spark.stages.predict import MeanModel, predict
from ddimm_spark.stages.residuals import diagnose
from ddimm_spark.views import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_JSON_FORMAT = 1  # it only gains keys
_DATA_OPTIONS = (*spec.ENGINE_OPTIONS, *spec.READING_OPTIONS)


class Result(Estimates):
    """The combined estimates, and what can be asked of them. `path` is where the run is stored, if it is."""

    def __init__(self, run: Run, path: str | None = None, data: Any = None) -> None:
        super().__init__(run.plan.parameters.names, run.combination.estimate, run.options.level)
        self._run, self._data, self.path = run, data, path

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_data": None}

    # What was fitted

    @property
    def n_subjects(self) -> int:
        return self._run.combination.n_subjects

    @property
    def n_observations(self) -> int:
        return sum(cell.n_observations for cell in self._run.combination.cells)

    @property
    def blocks(self) -> list[str]:
        return self._run.plan.block_labels

    @property
    def groups(self) -> list[str]:
        return [self._run.plan.group_labels[at] for at in self._run.combination.group_sizes]

    @property
    def warnings(self) -> list[str]:
        return self._run.warnings

    @property
    def dropped(self) -> pd.DataFrame:
        """The responses that each step left out, and the subjects that it left with none."""
        return pd.DataFrame(self._run.dropped, columns=["reason", "responses", "subjects"])

    @property
    def fit_test(self) -> Test | None:
        """Whether all cells agree on the coefficients. None where there is nothing to compare."""
        return self._run.combination.fit_test

    @property
    def average(self) -> Estimates | None:
        """The ordinary estimate over all responses, where there are blocks."""
        inference = self._run.combination.average
        return None if inference is None else Estimates(self._names, inference, self._level)

    @property
    def log_likelihood(self) -> float | None:
        """The sum of the cells' maximised log-likelihoods, for `likelihood` and `joint`."""
        values = [
            cell.facts["log_likelihood"] for cell in self._run.combination.cells if "log_likelihood" in cell.facts
        ]
        return sum(values) if values else None

    def cells(self) -> pd.DataFrame:
        """A row for each cell: its size, its iterations, and figures such as its bandwidth."""
        blocks, groups = self.blocks, self._run.plan.group_labels
        return pd.DataFrame(
            {"group": groups[c.group], "block": blocks[c.block], "n_subjects": c.n_subjects}
            | {"n_observations": c.n_observations, "iterations": c.iterations, **c.facts}
            for c in self._run.combination.cells
        )

    def cell_params(self) -> pd.DataFrame:
        """The cells' own parameters: from each cell alone, and as the combined fit has them."""
        combination, blocks, groups = self._run.combination, self.blocks, self._run.plan.group_labels
        rows = [
            (groups[cell.group], blocks[cell.block], name, *alone, *final)
            for cell in combination.cells
            for name, alone, final in zip(
                cell.own_names, cell.own_alone, combination.cell_estimates[cell.key], strict=True
            )
        ]
        return pd.DataFrame(
            rows, columns=["group", "block", "name", "cell_estimate", "cell_std_error", "estimate", "std_error"]
        )

    def per_block(self) -> pd.DataFrame:
        """The coefficients of per-block terms in each block, averaged over groups."""
        own, names = self._run.combination.per_block, self._run.plan.parameters.per_block
        rows = [
            (block, name, own.value[j, at], np.sqrt(own.covariance[j, at, at]) or np.nan)
            for j, block in enumerate(self.blocks)
            for at, name in enumerate(names)
            if own is not None
        ]
        return pd.DataFrame(rows, columns=["block", "name", "estimate", "std_error"])

    # Questions that the summaries answer

    def term_tests(self) -> pd.DataFrame:
        """A Wald test for each term of the formula, given all the others."""
        rows = {
            term: self.wald_test(np.eye(len(self._names))[np.isin(self._names, names)])
            for term, names in terms_of(self._run).items()
            if self.params[names].notna().all()
        }
        return pd.DataFrame(map(asdict, rows.values()), list(rows))

    def heterogeneity(self) -> pd.DataFrame:
        """The fit test split up: between blocks, between groups, by coefficient and by block."""
        rows = [
            (kind, name, *asdict(test).values())
            for kind, name, test in disagreement.split(self._run.combination, self._names, self.blocks)
        ]
        return pd.DataFrame(rows, columns=["kind", "name", "statistic", "df", "p_value"]).set_index(["kind", "name"])

    def block_estimates(self) -> Estimates:
        """Each block's own estimates, named "block: coefficient", with their joint covariance."""
        everything = np.ones(len(self._names), dtype=bool)
        run, each = self._run, [[block] for block in range(len(self.blocks))]
        inference = partitions.of_sets(run.combination, run.plan.parameters, each, everything, weighted=False)
        return Estimates(self._stacked_names, inference, self._level)

    @property
    def _stacked_names(self) -> list[str]:
        return [f"{block}: {name}" for block in self.blocks for name in self._names]

    def partition(
        self, blocks: Sets | None = None, *, groups: Sets | None = None, without: str | Sequence[str] = ()
    ) -> Partition:
        """Share the coefficients only within named sets, leaving out the rest. `without` sets terms to zero."""
        return Partition(self._run, blocks, groups, without)

    def leave_out(self, *blocks: Any) -> Partition:
        gone = {place(block, self.blocks, bool(self._run.plan.blocks.ranges)) for block in blocks}
        return self.partition({"the rest": [name for at, name in enumerate(self.blocks) if at not in gone]})

    def moment_covariance(self) -> pd.DataFrame:
        """V, the covariance of the blocks' stacked moments, summed over groups."""
        change = partitions.from_working(self._run.plan.parameters.shared_basis, len(self.blocks))
        variance = change @ partitions.stacked_of(self._run.combination).moments.V @ change.T
        return pd.DataFrame(variance, self._stacked_names, self._stacked_names)

    def reweight(self, weight: Any) -> Estimates:
        """GMM with your own weight matrix, ordered as `moment_covariance`, and its sandwich covariance."""
        if isinstance(weight, pd.DataFrame) and set(weight.columns) == set(self._stacked_names):
            weight = weight.set_axis(weight.index if set(weight.index) == set(weight.columns) else weight.columns)
            weight = weight.loc[self._stacked_names, self._stacked_names]
        return Estimates(
            self._names,
            partitions.reweighted(self._run.combination, self._run.plan.parameters, np.asarray(weight, dtype=float)),
            self._level,
        )

    # Questions that need data

    def predict(self, data: Any = None, *, level: float | None = None, out: Any = None, **options: Any) -> Any:
        """The mean of each response with its confidence interval, by default for the fitted data.

        Gives a pandas table, or a Spark DataFrame for one. With `out`, executors write Parquet there instead.
        """
        return self._by_response(data, self._level if level is None else probability(level, "level"), out, options)

    def residuals(self, data: Any = None, *, out: Any = None, **options: Any) -> Any:
        """Each response's fitted value, residual and Pearson residual, in the same forms as `predict`."""
        return self._by_response(data, None, out, options)

    def residual_summary(self, data: Any = None, **options: Any) -> dict[str, pd.DataFrame]:
        """Pearson residuals by "block", "time" and "fitted" value, and their autocorrelation by "lag"."""
        tables = self._run.residuals
        if tables is None or data is not None:
            mean = self._mean().where_evaluated(self._run.plan, self._run.combination)
            tables = diagnose(self._data_or_own(data), self._run.plan, mean, self._options(options))
            self._run = replace(self._run, residuals=tables) if data is None else self._run
        return {kind: pd.DataFrame(table) for kind, table in tables.items()}

    def _by_response(self, data: Any, level: float | None, out: Any, options: dict[str, Any]) -> Any:
        data = self._data_or_own(data)
        table = predict(data, self._run.plan, self._mean(), replace(self._options(options), out=out), level)
        aligned = isinstance(data, pd.DataFrame) and table is not None and len(table) == len(data)
        return table.set_axis(data.index) if aligned else table

    def _mean(self) -> MeanModel:
        return MeanModel.of(self._run.plan, self._run.options.model, self._run.combination)

    def _options(self, given: dict[str, Any]) -> spec.Options:
        for name in given.keys() - set(_DATA_OPTIONS):
            raise InputError(f"There is no option {name!r} here. {suggestion(name, _DATA_OPTIONS)}")
        where = {"engine": "auto", "master": None, "workers": None} if given.keys() & {"engine", "master"} else {}
        return spec.build(given, replace(self._run.options, **where))  # type: ignore[arg-type]

    def _data_or_own(self, data: Any) -> Any:
        if data is not None or self._data is not None:
            return self._data if data is None else data
        identity = self._run.inputs[0] if self._run.inputs else None
        if identity is None:
            raise InputError(
                "This run does not name its data: it was combined, or fitted from a table in memory. Pass the data."
            )
        if open_source(identity["path"], self._run.options).identity != identity:
            raise InputError(
                f"{identity['path']} has changed since the fit. Pass it as the data to use it all the same."
            )
        return identity["path"]

    # Showing it

    def summary(self, level: float | None = None, exponentiate: bool = False) -> summary.Text:
        return summary.text(self, level, exponentiate)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""

        def coefficients(estimates: Estimates) -> list[dict[str, Any]]:
            return estimates.table().assign(df=estimates.df).rename_axis("name").reset_index().to_dict("records")

        run = self._run
        return plain(
            {
                "format": _JSON_FORMAT,
                "formula": run.options.formula,
                "model": run.options.model._settings(),
                "coefficients": coefficients(self),
                "covariance": run.combination.estimate.covariance,
                "level": self._level,
                "fit_test": self.fit_test and asdict(self.fit_test),
                "average": self.average and coefficients(self.average),
                "per_block": self.per_block().to_dict("records"),
                "combine": run.combination.rule,
                "small_sample": run.combination.small_sample,
                "refinements": run.refinements,
                "refined_because": run.refined_because,
                "added_up": run.combination.added_up,
                "n_subjects": self.n_subjects,
                "n_observations": self.n_observations,
                "n_blocks": len(self.blocks),
                "n_groups": len(self.groups),
                "blocks": self.blocks,
                "reference_levels": run.plan.encoding.mean.references(),
                "modelled_level": run.plan.encoding.modelled_level,
                "log_likelihood": self.log_likelihood,
                "bandwidth": summary.median_fact(run, "bandwidth"),
                "dropped": run.dropped,
                "warnings": self.warnings,
            }
        )

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def plot_blocks(self, coefficients: str | Sequence[str] | None = None) -> Figure:
        """A forest plot of each block's estimates against the combined and the average ones."""
        return _plots().forest(self, [coefficients] if isinstance(coefficients, str) else coefficients)

    def plot_block_correlation(self, coefficient: str | None = None) -> Figure:
        return _plots().block_correlation(self, coefficient)

    def plot_cell_params(self) -> Figure:
        return _plots().cell_params(self)

    def plot_residuals(self, data: Any = None, **options: Any) -> Figure:
        return _plots().residuals(self, self.residual_summary(data, **options))

    def report(self, path: str | os.PathLike[str], data: Any = None, *, residuals: bool = True, **options: Any) -> None:
        """Write one self-contained HTML page. Residual plots read the data, unless the run stored their summaries."""
        target = Location.of(path)
        if not target.name.lower().endswith((".html", ".htm")):
            raise InputError(
                f"A report is an HTML page, and {target.name} might be something else. End the name in .html."
            )
        page = import_module("ddimm_spark.views.report").page(self, data, residuals, options)
        try:
            target.system.create_dir(target.parent.path)
            target.write_text(page)
        except OSError as error:
            raise InputError(f"Cannot write {target}: {error.strerror or error}. Choose another place.") from None

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return import_module("ddimm_spark.views.report").notebook(self)


def _plots() -> Any:
    return import_module("ddimm_spark.views.plots")  # matplotlib is slow to import
