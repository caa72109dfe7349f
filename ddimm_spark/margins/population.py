"""Errors for a population's average, which also varies with who was sampled.

With mᵢ the weighted sum of subject i's predictions, nᵢ its total weight and m̄ the average, the subject's influence is

    g'eᵢ + (mᵢ − nᵢ m̄) / Σn        g is the average's gradient, and eᵢ the influence on the coefficients

The first part comes from the fit's scores and the second from the data. They meet by the key of the subject or cluster.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.solved import side_by_side
from ddimm_spark.equations.split_matrix import SplitMatrix
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.encoding import single_column
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.inference import nuisance, replicates
from ddimm_spark.inference.combination import influence_tasks
from ddimm_spark.inference.designs import InfluenceSums, SamplingDesign, Subjects
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.influence import Influences, InfluenceTask
from ddimm_spark.margins.averages import Averager, Averages, ByLabels
from ddimm_spark.plan.plan import Plan
from ddimm_spark.plan.sizing import BYTES_A_VALUE
from ddimm_spark.plan.sketches import Distinct
from ddimm_spark.responses.dropping import COUNT
from ddimm_spark.responses.frame import Frame, select
from ddimm_spark.responses.hashing import buckets, keys
from ddimm_spark.stages.combine import ScoredGroups
from ddimm_spark.stages.predicting.reading import Responses


class Gradients(NamedTuple):
    """The gradients of some functions, with a row for each."""

    shared: Array
    per_block: Array  # by block and term

    @classmethod
    def of(cls, averages: Averages, mask: Array) -> Gradients:
        rows = np.nan_to_num(averages.gradients).reshape(averages.values.size, *averages.gradients.shape[-2:])
        rows = np.pad(rows, [(0, 0), (0, 0), (0, len(mask) - rows.shape[-1])])
        return cls(rows[..., mask].sum(axis=1), rows[..., ~mask])


class _Parts(NamedTuple):
    """Parts of some subjects' influences. A subject may have several rows."""

    keys: Array
    units: Array  # zero outside a survey
    values: Array

    def added(self) -> _Parts:
        distinct, first, places = np.unique(self.keys, return_index=True, return_inverse=True)
        return _Parts(distinct, self.units[first], SplitMatrix.of(self.values).added_into(places, len(distinct)).dense)

    def dealt(self, tasks: int) -> Iterator[tuple[int, _Parts]]:
        task = buckets(self.keys, tasks)
        return ((int(at), _Parts(*(part[task == at] for part in self))) for at in np.unique(task))


@dataclass(frozen=True)
class Deviations:
    """Each row's mean or slope, less the average in which it has a part. It is sent to the executors."""

    averager: Averager
    averages: Averages
    weights: Array  # behind each of the labels

    def __call__(self, frame: Frame, n: int) -> Iterator[tuple[int, Array, Array]]:
        """For each of the labels that these rows have: its place, those rows, and their deviations."""
        for key, rows in self.averager.split(frame, n):
            if key not in self.averages.labels:  # its rows have weight only in some replicate
                continue
            at = self.averages.labels.index(key)
            values = np.vstack(
                [each for each, _ in self.averager.at_scenarios(select(frame, rows), np.ones(len(rows)))]
            )
            yield at, rows, values.T - self.averages.values[at].ravel()


def of_subjects(responses: Responses, deviations: Deviations, sums: ScoredGroups, subject: str) -> Inference:
    """Give a population's errors where subjects or PSUs were sampled. `sums` reach the fit's scores."""
    plan = responses.plan
    values = deviations.averages.values.ravel()
    n = sums.moments.n_clusters
    task = influence_tasks(sums.moments, sums.total, sums.setting.choose(sums.moments), sums.setting, plan.design)[0]
    tasks = responses.engine.tasks(None, n * len(values) * BYTES_A_VALUE)
    of_group = partial(_through_fit, plan, task, Gradients.of(deviations.averages, plan.parameters.mask), sums.cells)
    through_fit = sums.groups.flat_map(partial(side_by_side, len(plan.blocks), sums.replaced)).map(of_group)
    parts = through_fit.union(responses.map(partial(_through_sample, deviations, plan.cluster or subject)))
    gathered = parts.flat_map(lambda some: some.dealt(tasks)).by_key(tasks, "averaging")
    step = "averaging"

    design = task.design
    if isinstance(design, Subjects) and design.is_corrected:  # who is visible depends on the errors
        plain = gathered.map(partial(_summed, replace(design, is_corrected=False))).total(step)
        errors = np.sqrt(plain.squares.diagonal())
        design = replace(design, rough_errors=np.where(errors > 0, errors, 1))
    inference = design.inference(values, gathered.map(partial(_summed, design)).total(step))
    if not deviations.averager.by:
        return inference
    behind = responses.total(partial(_behind_labels, deviations, plan.cluster or subject), step)
    counts = np.array([behind[label].count for label in deviations.averages.labels])
    return replace(inference, most_df=np.minimum(inference.most_df, np.repeat(counts - 1, len(values) // len(counts))))


def _through_fit(
    plan: Plan, task: InfluenceTask, gradients: Gradients, cells: Sequence[Summary], group: Group
) -> _Parts:
    influences = Influences(group, task)
    shared = gradients.shared
    direct = np.zeros(())
    if gradients.per_block.any():
        direct, through_theta = nuisance.on_per_block(influences, gradients.per_block, cells)
        shared = shared + through_theta
    values = direct + np.vstack([some @ shared.T for _, some in influences.each()])
    units = group.units()
    of_subjects = group.subjects if plan.cluster else keys(group.subjects)
    return _Parts(of_subjects, np.zeros(len(values), dtype=int) if units is None else units, values)


def _through_sample(deviations: Deviations, column: str, frame: Frame, weights: Array) -> _Parts:
    survey, (n_labels, *shape) = deviations.averager.mean.plan.survey, deviations.averages.values.shape
    units = np.zeros(len(weights), dtype=int) if survey is None else survey.codes(frame)
    if units.min() < 0:
        raise InputError("These data have a stratum or a PSU that the fit's design lacks. Give population=False.")
    distinct, first, places = np.unique(keys(frame[column]), return_index=True, return_inverse=True)
    values = np.zeros((len(distinct), n_labels, np.prod(shape)))
    for at, rows, each in deviations(frame, len(weights)):
        shares = SplitMatrix.of(each).scaled(weights[rows] / deviations.weights[at])
        values[:, at] = shares.added_into(places[rows], len(distinct)).dense
    return _Parts(distinct, units[first], values.reshape(len(distinct), -1))


def _behind_labels(deviations: Deviations, column: str, frame: Frame, weights: Array) -> dict[ByLabels, Distinct]:
    """Note which subjects, clusters or PSUs each of the labels has. An average over one of them has no error."""
    survey = deviations.averager.mean.plan.survey
    sampled = survey.codes(frame) if survey is not None and survey.psu_column else keys(frame[column])
    return {key: Distinct.of(np.unique(sampled[rows])) for key, rows in deviations.averager.split(frame, len(weights))}


def _summed(design: SamplingDesign, item: tuple[int, Sequence[_Parts]]) -> InfluenceSums:
    whole = _Parts(*map(np.concatenate, zip(*item[1], strict=True))).added()
    return design.sums(whole.values, whole.units, source=item[0])


def of_replicates(responses: Responses, deviations: Deviations, cells: Sequence[Summary], theta: Array) -> Inference:
    """Give a population's errors by replicates. Each moves the coefficients, and weights the rows anew."""
    averages, design = deviations.averages, responses.plan.design
    assert design is not None
    sums, weights = responses.total(partial(_under_replicates, deviations))
    gradients = Gradients.of(averages, responses.plan.parameters.mask).shared
    steps = replicates.steps(cells, theta)
    through_fit = np.where(np.isnan(steps) @ (gradients != 0).T, np.nan, np.nan_to_num(steps) @ gradients.T)
    with np.errstate(invalid="ignore"):  # a replicate may give some label no weight
        through_sample = (sums / weights[..., None]).reshape(len(steps), -1)
    return design.inference(averages.values.ravel(), design.sums(through_fit + through_sample))


def _under_replicates(deviations: Deviations, frame: Frame, weights: Array) -> tuple[Array, Array]:
    """The sums of the deviations and of the weights, by replicate and label."""
    encoding, (n_labels, *shape) = deviations.averager.mean.plan.encoding, deviations.averages.values.shape
    replicated = np.array([single_column(factor, frame) for factor in encoding.replicates], dtype=float)
    replicated *= np.asarray(frame.get(COUNT, 1))
    if (prior := encoding.prior_weights(frame)) is not None:
        replicated *= prior
    sums = np.zeros((len(replicated), n_labels, np.prod(shape)))
    totals = np.zeros((len(replicated), n_labels))
    for at, rows, each in deviations(frame, len(weights)):
        sums[:, at], totals[:, at] = replicated[:, rows] @ each, replicated[:, rows].sum(axis=1)
    return sums, totals
