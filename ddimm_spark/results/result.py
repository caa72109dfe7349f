"""What `fit`, `combine` and `load` return."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ddimm_spark.arrays import Array, evenly_spaced
from ddimm_spark.curves.fitted import Axis, FittedCurves
from ddimm_spark.curves.means import mean_curves
from ddimm_spark.errors import check_known, listing
from ddimm_spark.gmm.distributions import Test
from ddimm_spark.margins.question import Question
from ddimm_spark.results import criteria as information
from ddimm_spark.results import curves, describing, histories, margins, tables
from ddimm_spark.results.estimates import Estimates, counted, positive, probability, with_warning
from ddimm_spark.results.hypotheses import Constraints, Hypothesis
from ddimm_spark.results.origin import Origin
from ddimm_spark.results.pages import page_at
from ddimm_spark.results.partition import Partition, Sets, place
from ddimm_spark.runs.run import Run
from ddimm_spark.stages.predicting.responses import predict
from ddimm_spark.views import summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_TIMES_OF_A_MEAN = 200  # at most, by default; each is an average over the data

Names = str | Sequence[str] | None
At = Mapping[str, Any] | Names


class Result(Estimates):
    """The combined estimates, and what can be asked of them. `path` is where the run is stored, if it is."""

    def __init__(self, origin: Origin, path: str | None = None) -> None:
        super().__init__(*tables.constants(origin.run, origin.run.combination.estimate))
        self._origin = origin
        self._run = origin.run
        self.path = path

    # What was fitted

    @property
    def n_subjects(self) -> int:
        return self._run.combination.n_subjects

    @property
    def n_observations(self) -> int:
        return self._run.n_observations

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
        return tables.average(self._run)

    @property
    def log_likelihood(self) -> float | None:
        """The sum of the cells' maximised log-likelihoods, for `likelihood` and `joint`."""
        return self._run.log_likelihood

    @property
    def thresholds(self) -> Estimates | None:
        """An ordinal outcome's thresholds, the τ in link(P(Y ≤ k)) = τ − xβ."""
        return tables.thresholds(self._run)

    @property
    def proportional_odds(self) -> Test | None:
        """For an ordinal outcome, whether each term moves all the thresholds alike."""
        return self._run.proportional_odds

    @property
    def propensity_model(self) -> Estimates | None:
        """The coefficients of --propensity, which are log odds of being treated."""
        return histories.weight_model(self._run, "propensity")

    @property
    def dropout_model(self) -> Estimates | None:
        """The coefficients of --dropout, which are log odds of staying."""
        return histories.weight_model(self._run, "dropout")

    def balance(self) -> pd.DataFrame:
        """For each column of --propensity, the arms' standardised difference: `unweighted` and `weighted`."""
        return histories.balance(self._run)

    def cells(self) -> pd.DataFrame:
        """A row for each cell: its size, its iterations, and figures such as its bandwidth."""
        return tables.cells(self._run)

    def cell_params(self) -> pd.DataFrame:
        """The cells' own parameters: from each cell alone, and as the combined fit has them."""
        return tables.cell_params(self._run)

    def per_block(self, level: float | None = None) -> pd.DataFrame:
        """The coefficients of per-block terms in each block, at the combined estimate, with intervals and p-values."""
        return tables.per_block(self._run, self._level_or(level))

    # Questions that the summaries answer

    def term_tests(self) -> pd.DataFrame:
        """A Wald test for each term of the formula, given all the others, and averaged over the levels of any
        category with which it interacts. A term that has curves is tested at all times at once.
        """
        of_constants = super().term_tests()
        if self._run.plan.curves is None:
            return of_constants
        return pd.concat([curves.term_tests(self._fitted), *([of_constants] if len(of_constants) else [])])

    def heterogeneity(self) -> pd.DataFrame:
        """The fit test split up: between blocks, between groups, by coefficient and by block."""
        return tables.heterogeneity(self._run)

    def block_estimates(self) -> Estimates:
        """Each block's own estimates, named "block: coefficient", with their joint covariance."""
        return tables.block_estimates(self._run)

    def partition(
        self,
        blocks: Sets | Literal["auto"] | None = None,
        *,
        groups: Sets | None = None,
        without: str | Sequence[str] = (),
    ) -> Partition:
        """Share the coefficients only within named sets, leaving out the rest. `without` sets terms to zero.

        With "auto", the sets of blocks are chosen by BIC.
        """
        return with_warning(Partition(self._run, blocks, groups, without))

    def leave_out(self, *blocks: Any) -> Partition:
        """The estimates from all the blocks but these."""
        gone = {place(block, self.blocks, bool(self._run.plan.blocks.ranges)) for block in blocks}
        return self.partition({"the rest": [name for at, name in enumerate(self.blocks) if at not in gone]})

    def moment_covariance(self) -> pd.DataFrame:
        """V, the covariance of the blocks' stacked moments, summed over groups."""
        return tables.moment_covariance(self._run)

    def reweight(self, weight: Any) -> Estimates:
        """GMM with your own weight matrix, ordered as `moment_covariance`, and its sandwich covariance."""
        return tables.reweighted(self._run, weight)

    def curves(
        self,
        times: Any = None,
        *,
        contrast: Hypothesis | None = None,
        level: float | None = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """A row for each curve and time: its estimate, pointwise interval, simultaneous band and smoothed line.

        With a `contrast`, such as "arm[T.c] - arm[T.b]", the rows are of that curve.
        """
        return self._fitted.table(curves.mixes(self._fitted, contrast), times, self._level_or(level), exponentiate)

    def curve_tests(self, contrast: Hypothesis | None = None) -> pd.DataFrame:
        """For each curve, or for a contrast, tests that it is zero at all times, and that it is constant.

        A category with several curves also has those tests for all of them at once, under the term's name.
        """
        return curves.tests(self._fitted, contrast)

    @property
    def _fitted(self) -> FittedCurves:
        return FittedCurves.of(self._run)

    def _constraints(self, hypothesis: Hypothesis) -> Constraints:
        if self._run.plan.curves is not None:
            curves.check_names_no_curve(self._fitted, hypothesis)
        return super()._constraints(hypothesis)

    # Questions that need data

    def means(
        self,
        variable: str,
        at: At = None,
        by: Names = None,
        *,
        population: bool | None = None,
        data: Any = None,
        **options: Any,
    ) -> Estimates:
        """The mean of all responses if the variable were at each of its levels.

        `at` sets variables to one or more values. One that it names without values takes each of its levels. `by`
        averages within the values of some columns. With `population` the errors allow for who was sampled, as they do
        by default in a survey. After Surv these are risks by a time, and also a population's.
        """
        question = Question.of(self._origin.mean(), variable, at, by, population).for_means()
        return with_warning(margins.means(self._run, self._origin.answer(question, None, data, options)))

    def margins(
        self,
        variable: str,
        at: At = None,
        by: Names = None,
        scale: str = "difference",
        *,
        reference: Any = None,
        population: bool | None = None,
        data: Any = None,
        **options: Any,
    ) -> Estimates:
        """Average effects: for a category, the difference or ratio of each level's mean and the reference's;
        for a number, the slope. With a `reference`, a number's values in `at` are compared with that one.
        """
        question = Question.of(self._origin.mean(), variable, at, by, population, reference)
        return with_warning(margins.effects(self._run, self._origin.answer(question, scale, data, options), scale))

    def mean_curves(
        self,
        variable: str | None = None,
        times: Any = None,
        at: Mapping[str, Any] | None = None,
        *,
        level: float | None = None,
        population: bool | None = None,
        data: Any = None,
        **options: Any,
    ) -> pd.DataFrame:
        """At each time, the mean outcome if everyone were at each level of the variable, with intervals and bands.

        Without a variable, that of everyone as they are. The rest is as in `means`.
        """
        axis = Axis(self._run)
        ticks, shown = axis.asked(times, evenly_spaced(np.array(axis.curves.times), _TIMES_OF_A_MEAN))
        of_levels = self._mean_curves(variable, ticks, at, level, population, data, options)
        return pd.concat([table.assign(time=shown) for table in of_levels], ignore_index=True)

    def _mean_curves(
        self, variable: Any, ticks: Array, at: Any, level: Any, population: Any, data: Any, options: dict[str, Any]
    ) -> list[pd.DataFrame]:
        question = Question.of(self._origin.mean(), variable or Axis(self._run).clock.variable, at, None, population)
        question = question.for_means() if variable else question
        ask = partial(self._origin.answer, scale=None, data=data, options=options)
        return mean_curves(self._run, question, ticks, self._level_or(level), ask)

    def influence(self, n: int = 20, data: Any = None, **options: Any) -> pd.DataFrame:
        """The n subjects, or clusters, that matter most, by Cook's distance.

        Under each coefficient is the estimate less that without them, in standard errors.
        """
        return self._origin.influence(counted(n, "n"), data, options)

    def icc(self, data: Any = None, **options: Any) -> Estimates:
        """The residuals' correlation within a subject and, with clusters, between the subjects of one."""
        return with_warning(self._origin.icc(data, options))

    def qic(self, data: Any = None, *, scale: float | None = None, **options: Any) -> pd.Series:
        """QIC, QICu and CIC of a GEE fit. Fits that are compared must share a `scale`, as in `compare`."""
        sums = self._origin.criteria(data, options)
        scale = information.own_scale(self._run, sums) if scale is None else positive(scale, "scale")
        return information.table(self._run, sums, scale)

    def predict(self, data: Any = None, *, level: float | None = None, out: Any = None, **options: Any) -> Any:
        """The mean of each response with its confidence interval, by default for the fitted data.

        Gives a pandas table, or a Spark DataFrame for one. With `out`, executors write Parquet there instead.
        """
        return self._by_response(data, self._level_or(level), out, options)

    def residuals(self, data: Any = None, *, out: Any = None, **options: Any) -> Any:
        """Each response's fitted value, residual and Pearson residual, in the same forms as `predict`."""
        return self._by_response(data, None, out, options)

    def residual_summary(self, data: Any = None, **options: Any) -> dict[str, pd.DataFrame]:
        """Pearson residuals by "block", "time" and "fitted" value, and their autocorrelation by "lag"."""
        return {kind: pd.DataFrame(table) for kind, table in self._origin.residuals(data, options).items()}

    def _by_response(self, data: Any, level: float | None, out: Any, options: dict[str, Any]) -> Any:
        mean = self._origin.mean_for_residuals() if level is None else self._origin.mean()
        if data is not None and mean.assumed:
            logging.getLogger("ddimm_spark").warning(
                "ddimm: The fit does not identify %s. Predictions take that as zero, so they hold only for the "
                "combinations of values that the block had.",
                listing(mean.assumed),
            )
        chosen = replace(
            self._origin.options(options), out=out, subset=self._run.options.subset if data is None else None
        )
        data = self._origin.data(data)
        table = predict(data, self._run.plan, mean, chosen, level)
        aligned = isinstance(data, pd.DataFrame) and table is not None and len(table) == len(data)
        return table.set_axis(data.index) if aligned else table

    def _level_or(self, given: float | None) -> float:
        return self._level if given is None else probability(given, "level")

    # Showing it

    def summary(self, level: float | None = None, exponentiate: bool = False) -> summary.Text:
        """What was fitted, the tables and any warnings, as text."""
        return summary.text(describing.overview(self._run, level, exponentiate))

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return describing.as_json(self._run)

    def plot_curves(
        self,
        names: Names = None,
        *,
        contrast: Hypothesis | None = None,
        level: float | None = None,
        exponentiate: bool = False,
        smooth: bool = False,
        ax: Any = None,
    ) -> Figure:
        """A panel for each curve or contrast, with its band and pointwise intervals; with `smooth`, that line too."""
        fitted = self._fitted
        chosen = [names] if isinstance(names, str) else list(names or ())
        check_known(chosen, self._run.plan.parameters.curves, "There is no curve {name}.")
        mixes = [mix for name in chosen for mix in fitted.each if mix.name == name]
        mixes += [] if contrast is None else curves.mixes(fitted, contrast)
        return _showing().curves(fitted, mixes, self._level_or(level), exponentiate, smooth, ax)

    def plot_mean_curves(
        self,
        variable: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        level: float | None = None,
        population: bool | None = None,
        data: Any = None,
        ax: Any = None,
        **options: Any,
    ) -> Figure:
        """The `mean_curves` together, each with its band."""
        ticks = Axis(self._run).to_draw(_TIMES_OF_A_MEAN)
        of_levels = self._mean_curves(variable, ticks, at, level, population, data, options)
        return _showing().mean_curves(self._run, of_levels, self._level_or(level), ax)

    def plot_margins(self, *margins: Estimates, levels: Sequence[Any] | None = None, ax: Any = None) -> Figure:
        """The effects that --margins computed, or these results of `margins` and `means`, in a panel each."""
        return _showing().margins(self._run, margins, levels, ax)

    def plot_balance(self, *, ax: Any = None) -> Figure:
        """A plot of each confounder's standardised difference between the arms, before and after weighting."""
        return _showing().balance(self._run, ax)

    def plot_blocks(self, coefficients: str | Sequence[str] | None = None, *, ax: Any = None) -> Figure:
        """A forest plot of each block's estimates against the combined and the average ones."""
        return _showing().forest(self._run, [coefficients] if isinstance(coefficients, str) else coefficients, ax)

    def plot_block_correlation(self, coefficient: str | None = None, *, ax: Any = None) -> Figure:
        """A heat map of the correlation between the blocks' moments for one coefficient."""
        return _showing().block_correlation(self._run, coefficient, ax)

    def plot_cell_params(self, *, ax: Any = None) -> Figure:
        """A plot of the cells' own parameters, such as the scale and the correlation, by block."""
        return _showing().cell_params(self._run, ax)

    def plot_residuals(self, data: Any = None, *, ax: Any = None, **options: Any) -> Figure:
        """Plots of the `residual_summary`."""
        return _showing().residuals(self._run, self.residual_summary(data, **options), ax)

    def report(self, path: str | os.PathLike[str], data: Any = None, *, residuals: bool = True, **options: Any) -> None:
        """Write one self-contained HTML page. Residual plots read the data, unless the run stored their summaries."""
        self._origin.options(options)  # so that a mistyped one is an error, and not a note in the page
        write = page_at(path)
        residual_plot = None
        if residuals:  # where the data were named, a fault in them is an error and not a note in the page
            draw = partial(self.plot_residuals, data, **options)
            residual_plot = _showing().figure_or_reason(draw) if data is None else draw()
        write(_showing().page(self._run, self.term_tests(), residual_plot))

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return import_module("ddimm_spark.views.report").notebook(describing.overview(self._run))


def _showing() -> Any:
    return import_module("ddimm_spark.results.showing")


def run_of(result: Result) -> Run:
    """Give a result's run, for the package's own use."""
    return result._run


def origin_of(result: Result) -> Origin:
    """Give the owner of a result's data and scores, for the package's own use."""
    return result._origin
