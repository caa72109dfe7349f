"""The one owner of a fit's data and scores, which answers every question that its summaries cannot."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ddimm_spark.cells.solved import SolvedGroup
from ddimm_spark.engines import choice as engines
from ddimm_spark.engines.choice import is_spark_frame
from ddimm_spark.errors import InputError, check_known
from ddimm_spark.margins.answer import Answer, answer
from ddimm_spark.margins.question import Question
from ddimm_spark.options.fit import ENGINE_OPTIONS, READING_OPTIONS, Options, build
from ddimm_spark.results import criteria as information
from ddimm_spark.results import histories, margins
from ddimm_spark.results.estimates import Estimates
from ddimm_spark.results.legends import Legend, facts_of, model_of
from ddimm_spark.runs import store
from ddimm_spark.runs.run import Run
from ddimm_spark.sources.changes import checksums
from ddimm_spark.sources.opening import is_path, open_source
from ddimm_spark.stages import join, rescoring
from ddimm_spark.stages.combine import Fit, ScoredGroups
from ddimm_spark.stages.job import Earlier, Opened, opened
from ddimm_spark.stages.predicting.correlations import correlations
from ddimm_spark.stages.predicting.counts import LevelCount, level_counts
from ddimm_spark.stages.predicting.criteria import Criteria, criteria
from ddimm_spark.stages.predicting.influence import labels_of, most_influential
from ddimm_spark.stages.predicting.mean import MeanModel
from ddimm_spark.stages.predicting.reading import Responses
from ddimm_spark.stages.predicting.residuals import Tables, summarise_residuals

_DATA_OPTIONS = ("scratch", *ENGINE_OPTIONS, *READING_OPTIONS)


@dataclass(frozen=True)
class Held:
    """The tables that were fitted from memory, which their owner may go on to edit."""

    data: Any = None  # None where it has a path
    tables: list[tuple[Any, dict[str, int]]] = field(default_factory=list)  # with the checksums of their columns

    @classmethod
    def of(cls, data: Any, options: Options, columns: Collection[str]) -> Held:
        tables = [
            one for one in (data, *options.covariates) if not (one is None or is_path(one) or is_spark_frame(one))
        ]
        return cls(data, [(table, checksums(table, columns)) for table in tables])

    def check_unchanged(self) -> None:
        for table, before in self.tables:
            now = checksums(table, before)
            if changed := [name for name in before if now.get(name) != before[name]]:
                raise InputError(
                    f"The column {changed[0]} of the fitted table has changed since the fit. Fit again, or pass the "
                    "table as the data to use it all the same."
                )


class Origin:
    """The owner of a fit's data and scores. They are live while its job lasts, and then read or made again.

    It keeps what passes over the fitted data have found, and in process also the scores.
    """

    def __init__(self, run: Run, held: Held | None = None, scores_in: Sequence[str] = ()) -> None:
        """`scores_in` are the folders of the runs that hold its scores."""
        self.run = run
        self._held = held or Held()
        self._scores_in = scores_in
        self._live: ScoredGroups | None = None
        self._kept: tuple[ScoredGroups, list[SolvedGroup]] | None = None
        self._residuals = run.residuals
        self._criteria = run.criteria

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_held": Held(), "_live": None, "_kept": None}

    @classmethod
    def of_fit(cls, run: Run, done: Fit, inputs: Opened, folder: str | None) -> Origin:
        """Make the passes that --margins and --diagnostics ask for, while the job's scores and DataFrame are live."""
        reader = done.job.reader
        options = run.options
        keys = (options.covariates_key or options.subject).split(",")
        columns = {*reader.variables, *reader.stored(reader.variables), *keys}
        held = Held.of(None if inputs.source.identity else inputs.data, options, columns)
        live = cls(run, held if inputs.source.frame is None else replace(held, data=inputs.source))
        live._live = done.scores
        where = {"engine": done.job.engine.name, "master": options.master, "workers": options.workers}
        answers = {}
        for name in options.margins:
            answers[name] = live.answer(Question.of_options(live.mean(), name, options), options.scale, None, where)
            margins.effects(run, answers[name], options.scale)  # so that a refusal comes before the run is stored
        run = replace(run, margins=answers)
        if options.diagnostics:
            run = replace(run, residuals=live.residuals(None, where))
            if information.why_none(run) is None:
                run = replace(run, criteria=live.criteria(None, where))
        origin = cls(run, held, [folder] if folder else [])
        if (run.plan.survey and not run.plan.encoding.replicates) or options.spells:  # each of its margins needs them
            origin._keep(done.scores, inputs)
        return origin

    def mean(self) -> MeanModel:
        return MeanModel.of(self.run.plan, self.run.options.model, self.run.combination)

    def mean_for_residuals(self) -> MeanModel:
        if self.run.options.ordinal:
            raise InputError("Ordered categories have no residuals. Compare predict() with their shares instead.")
        if self.run.options.spells:
            raise InputError("A time to an event has no residuals here. Compare means() with a Kaplan–Meier curve.")
        return self.mean()

    def options(self, given: Mapping[str, Any]) -> Options:
        """Give the fit's options, with those for reading and for the engine changed."""
        check_known(given, _DATA_OPTIONS, "There is no option {name} here.")
        options = self.run.options
        if given.keys() & {"engine", "master"}:
            options = replace(options, engine="auto", master=None, workers=None)
        return build(given, options)

    # The data

    def data(self, given: Any = None) -> Any:
        """Give the data that were `given`, or else those that were fitted, which must not have changed."""
        if given is not None:
            return given
        held = self._held
        held.check_unchanged()
        main, *covariates = self.run.inputs or [None]
        if held.data is None and main is None:
            raise InputError(
                "This run does not name its data: it was combined, or fitted from a table in memory. Pass the data."
            )
        for identity in filter(None, [main if held.data is None else None, *covariates]):
            now = open_source(identity["path"], self.run.options, main=identity is main).identity
            if now is None or now["digest"] != identity["digest"]:
                raise InputError(
                    f"{identity['path']} has changed since the fit. Fit again, or pass the data to use it all the same."
                )
        return main["path"] if held.data is None and main else held.data

    def residuals(self, data: Any, options: Mapping[str, Any]) -> Tables:
        if data is None and self._residuals is not None:
            return self._residuals
        run = self.run
        mean = self.mean_for_residuals().where_evaluated(run.combination)
        tables = summarise_residuals(self.data(data), Earlier(run.plan, run.combination), mean, self.options(options))
        if data is None:
            self._residuals = tables
        return tables

    def criteria(self, data: Any, options: Mapping[str, Any]) -> Criteria:
        if reason := information.why_none(self.run):
            raise InputError(reason)
        if data is None and self._criteria is not None:
            return self._criteria
        sums = criteria(self.data(data), self.mean(), self.options(options))
        if data is None:
            self._criteria = sums
        return sums

    def answer(self, question: Question, scale: str | None, data: Any, options: Mapping[str, Any]) -> Answer:
        """Answer a question over `data`, or else over those that were fitted. A `scale` of None asks for means."""
        run = self.run
        question = histories.completed(run, question)
        if data is None:
            if question.population is None:
                question = replace(question, population=run.plan.survey is not None)
            known = run.margins.get(question.variable)
            if known and question.is_answered_by(known.question, question.variable in run.options.values_at):
                known.question.check(scale)
                return known
        with self._opened(self.data(data), options) as asked:
            averager = histories.averager(run)
            return answer(question, scale, asked, data is None, self.mean(), run.combination, self.scores, averager)

    def level_counts(self) -> dict[tuple[str, str], LevelCount]:
        with self._opened(self.data(), {}) as inputs:
            return level_counts(inputs, Earlier(self.run.plan, self.run.combination))

    def icc(self, data: Any, options: Mapping[str, Any]) -> Estimates:
        run = self.run
        if run.options.has_histories or run.options.sampling_weights or run.plan.survey:
            raise InputError("icc() is for a fit with no survey, estimated weights or Surv. Fit again without them.")
        fitted = Earlier(run.plan, run.combination)
        inference = correlations(self.data(data), fitted, self.mean_for_residuals(), self.options(options))
        if np.isnan(inference.theta).all():
            raise InputError("No subject has two responses, so they have no correlation. Check --subject.")
        subject, cluster = run.options.subject, run.plan.cluster
        names = [f"within {subject}", *([f"between {subject}, within {cluster}"] if cluster else [])]
        legend = replace(Legend.of_names(names), measure="Correlation", exponentiated=None, axis="correlation")
        legend = replace(legend, facts=facts_of(run), model=model_of(run.options))
        return Estimates(names, inference.part(np.arange(len(names))), run.options.level, legend)

    @contextmanager
    def _opened(self, rows: Any, options: Mapping[str, Any]) -> Iterator[Opened]:
        first = self._held.data if is_spark_frame(self._held.data) else rows  # a DataFrame decides the engine
        with opened(first, self.options(options)) as inputs:
            yield inputs if first is rows else inputs.beside(rows)

    # The scores

    def influence(self, most: int, data: Any, options: Mapping[str, Any]) -> pd.DataFrame:
        """Find who matters most. A stored run has its scores, and needs its data only to name clusters."""
        run = self.run
        parameters, estimate, cluster = run.plan.parameters, run.combination.estimate, run.plan.cluster
        shown = np.flatnonzero(~parameters.is_hidden[parameters.mask])
        if self._scores_in and self._held.data is None and not cluster:
            with engines.start(chosen := self.options(options)) as engine:
                _, scores = join.added_up(engine, store.for_joining(self._scores_in), chosen)
                rescoring.check_same(scores.moments, run.combination)
                top = most_influential(scores, estimate, shown, most)
        else:
            with self._opened(self.data(data), options) as inputs:
                top = most_influential(self.scores(inputs), estimate, shown, most)
                if cluster:
                    find = partial(labels_of, cluster, set(top.subjects.tolist()))
                    labels = dict(Responses(inputs, run.plan, [cluster], as_fitted=False).total(find))
                    top = replace(top, subjects=np.array([labels.get(key) for key in top.subjects.tolist()]))
        listed = parameters.listed
        errors = np.sqrt(estimate.covariance.diagonal()[listed])
        changes = pd.DataFrame(top.changes[:, listed] / errors, columns=np.array(parameters.names)[listed])
        changes = changes.rename(columns={"subject": "subject_", "distance": "distance_"})
        return pd.concat([pd.DataFrame({"subject": top.subjects, "distance": top.distances}), changes], axis=1)

    def scores(self, inputs: Opened) -> ScoredGroups:
        """Give the scores on these inputs' engine. A fit with neither stored scores nor data takes theirs."""
        if self._live is not None:
            return self._live
        if self._kept is not None and inputs.engine().shares_memory:
            return replace(self._kept[0], groups=inputs.engine().spread(self._kept[1]))
        run = self.run
        if self._scores_in and self._held.data is None:
            _, scores = join.added_up(inputs.engine(), store.for_joining(self._scores_in), inputs.options)
        else:
            has_data = self._held.data is not None or (run.inputs and run.inputs[0])
            own = self.data() if has_data else inputs.data
            fitted = inputs if own is inputs.data else inputs.beside(own)
            scores = rescoring.scores_again(Earlier(run.plan, run.combination), fitted)
        rescoring.check_same(scores.moments, run.combination)
        self._keep(scores, inputs)
        return scores

    def _keep(self, scores: ScoredGroups, inputs: Opened) -> None:
        """Keep the scores for later questions, in process, where they are no larger than the workers' cells."""
        engine = inputs.engine()
        if engine.shares_memory and scores.n_bytes <= engine.workers * engine.cell_bytes:
            self._kept = replace(scores, groups=engine.spread([])), scores.groups.collect("keeping scores")
