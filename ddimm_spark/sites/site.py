"""What a site does in a round."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.cells.assembly import Assembled, naming
from ddimm_spark.cells.cutter import Cutter
from ddimm_spark.equations.deletions import Deletions
from ddimm_spark.equations.matrices import generalised_inverse, units_of
from ddimm_spark.equations.model import Model
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.errors import FitError, InputError, NoRootError
from ddimm_spark.formulas.encoding import Encoding
from ddimm_spark.gmm.cell_output import Filled, who_has_events
from ddimm_spark.gmm.visible import matter
from ddimm_spark.inference import jackknife
from ddimm_spark.inference.shares import Shares
from ddimm_spark.options.fit import Options
from ddimm_spark.plan.learning import GivenLevels
from ddimm_spark.responses.frame import Frame
from ddimm_spark.responses.hashing import keys, mix
from ddimm_spark.runs.plain import plain
from ddimm_spark.sites import disclosure, shared
from ddimm_spark.sites.files import (
    JackknifeSums,
    Position,
    RoundFile,
    SharedModel,
    SiteEquations,
    SiteFile,
    UnevennessSums,
)
from ddimm_spark.stages.census import take_census
from ddimm_spark.stages.cut import cut
from ddimm_spark.stages.job import Job, Opened
from ddimm_spark.stages.passes import Passes
from ddimm_spark.stages.plan import plan
from ddimm_spark.stages.predicting.reading import Responses
from ddimm_spark.stages.roots import TOGETHER, RootFinder
from ddimm_spark.stages.search import Point
from ddimm_spark.stages.storage import Storage

_SHARES_OF_THE_WAY = 0.8 ** np.arange(30)


class _CellSums(NamedTuple):
    """A cell's sums, in the working basis."""

    scores: Array
    sensitivity: Array
    variance: Array
    n_clusters: int
    jackknife: tuple[Array, ...] | None


class _Whole(NamedTuple):
    """What the jackknife at a site knows of all the sites."""

    sensitivity: Array  # in the user's coefficients
    inverse: Array  # in the working ones
    basis: Array
    n_at_site: int


def aggregates(inputs: Opened, asked: RoundFile | None) -> tuple[SiteFile, list[str]]:
    """Make a site's file for a round, and give it with the warnings, which stay at the site."""
    levels = GivenLevels(asked.model.levels, asked.model.outcome_levels) if asked else GivenLevels({}, None)
    job = plan(inputs, None, levels)
    options = job.options
    encoding = job.plan.encoding
    p = len(job.plan.parameters.names)
    responses = Responses(inputs, job.plan, [options.subject, *job.reader.columns], as_fitted=True)
    checksum = f"{responses.total(partial(_checksum, encoding, options)) % 2**32:08x}"
    model = _shared_model(options, encoding, responses.complete_sample)
    if asked is not None:
        _check_asked(asked, model, checksum)
    disclosure.check_counts(responses, options.model.outcome_family(), options.small_count)

    site = _Site.of(job)
    disclosure.check_size(site.extent.subjects, p)
    root = site.root()
    own_point = root or site.start()
    together = None
    share = 1.0
    alone, sums = site.summed(own_point, None)
    if asked:
        point, share = site.towards(site.point_of(asked.estimate), own_point)
        together, sums = site.summed(point, asked.sensitivity)
    assert site.passes.census.attrition is not None
    dropped = site.passes.census.attrition.by_reason(job.cutter.reasons)
    file = SiteFile(
        round=asked.round + 1 if asked else 1,
        site=checksum,
        model=model,
        coefficients=job.plan.parameters.names,
        n_subjects=site.extent.subjects,
        n_clusters=sums.n_clusters,
        n_observations=site.extent.responses,
        step=site.step,
        has_root=root is not None,
        alone=alone,
        together=together,
        stopped_short=bool(share < 1),
        jackknife=None if sums.jackknife is None else JackknifeSums(*sums.jackknife),
        answers=asked.digest if asked else None,
        asked=asked.estimate.values if asked else None,
        asked_sensitivity=asked.sensitivity if asked else None,
        sites=asked.sites if asked else {},
        dropped=disclosure.losses(dropped, options.small_count),
    )
    return file, list(job.warnings)


def _shared_model(options: Options, encoding: Encoding, sample: Frame) -> SharedModel:
    return SharedModel(
        options=shared.described(options),
        variables=encoding.mean.variables,
        levels=plain({factor.name: factor.levels for factor in encoding.mean.factors if factor.levels is not None}),
        columns=plain(disclosure.columns_of_transforms(encoding.mean, sample)),
        outcome_levels=plain(encoding.outcome.levels),
        modelled_level=encoding.modelled_level,
    )


def _checksum(encoding: Encoding, options: Options, frame: Frame, _weights: Array) -> int:
    """Give a checksum of who has which outcomes, which is the same in any order."""
    subjects = keys(frame[options.subject])
    outcome = encoding.outcome
    if outcome.levels is None:
        y = encoding.y(frame, options.model.outcome_family()).astype(float).view(np.uint64)
    else:  # their codes change with the other sites' levels
        y = keys(outcome.labels(frame)).view(np.uint64)
    return int(mix(mix(subjects) ^ y).sum())


def _check_asked(asked: RoundFile, model: SharedModel, checksum: str) -> None:
    if difference := shared.difference(asked.model, model):
        raise InputError(f"--like gives the model of all the sites, but {difference}. Leave the option out.")
    if checksum not in asked.sites:
        raise InputError(
            "These responses are not those of any site in the first round: the data or the options for reading them "
            "have changed. Use the same, or begin the rounds again."
        )
    p = len(shared.Columns.of(asked.model).parameters.names)
    estimate = asked.estimate
    if (estimate.values.shape, asked.sensitivity.shape) != ((p + len(estimate.others),), (p, p)) or estimate.lag <= 0:
        raise InputError("The file that --like names is damaged: its numbers do not fit its model. Ask for it again.")


@dataclass(frozen=True)
class _Site:
    job: Job
    passes: Passes

    @classmethod
    def of(cls, job: Job) -> _Site:
        cells = cut(job).kept(job).bag
        return cls(job, Passes(job, cells, take_census(job, cells), Storage()))

    @property
    def extent(self) -> Extent:
        return self.passes.extents[0]

    @property
    def model(self) -> Model:
        return self.job.options.model

    @property
    def step(self) -> float:
        clock = self.job.plan.clock
        return float(clock.step) if clock and self.model.needs().order else 1.0

    def root(self) -> Point | None:
        with suppress(NoRootError, np.linalg.LinAlgError):
            if not self.extent.too_few_values:
                finder = RootFinder(self.passes, self.job.plan.parameters.mask, falls_back=False)
                return finder.find(self.model).points()[TOGETHER, 0]
        return None

    def start(self) -> Point:
        return RootFinder(self.passes, self.job.plan.parameters.mask).guess(self.model)[TOGETHER, 0]

    def point_of(self, place: Position) -> Point:
        """Put the coordinator's position into this site's parameters. Rho is held within what is possible here."""
        scope = Scope(replace(self.extent, lags={place.lag / self.step: 1}))
        equations = self.passes.equations(self.model, 0, scope)
        if list(equations.extra) != place.others:
            raise InputError("The file that --like names is damaged: it has other parameters. Ask for it again.")
        parameters = self.job.plan.parameters
        p = len(parameters.names)
        working = np.append(parameters.to_working @ place.values[:p], place.values[p:])
        return Point(np.clip(working, *equations.limits(len(working))), scope)

    def towards(self, wanted: Point, own: Point) -> tuple[Point, float]:
        """Go from the site's own coefficients to those wanted as far as every mean is possible, and say how far."""
        p = len(self.job.plan.parameters.names)
        for share in _SHARES_OF_THE_WAY:
            params = wanted.params.copy()
            params[:p] -= (1 - share) * (wanted.params[:p] - own.params[:p])
            if self._is_possible(point := Point(params, wanted.scope)):
                return point, share
        raise FitError("Some mean here is impossible near the coordinator's estimate. Begin again with another link.")

    def _is_possible(self, point: Point) -> bool:
        return self.passes.evaluate(self.model, {(TOGETHER, 0): point}, with_scores=False)[TOGETHER, 0].is_defined

    def summed(self, point: Point, of_all: Array | None) -> tuple[SiteEquations, _CellSums]:
        """Sum the equations in the user's coefficients, since the working basis would give away this site's means.

        `of_all` is the whole's A.
        """
        job = self.job
        model = self.model
        basis = np.eye(len(point.params))
        p = len(job.plan.parameters.names)
        basis[:p, :p] = job.plan.parameters.basis
        whole = None
        if of_all is not None:
            inverse = generalised_inverse(basis[:p, :p].T @ of_all @ basis[:p, :p])
            whole = _Whole(of_all, inverse, basis[:p, :p], self.passes.census.n_independent)
        of_cell = partial(_of_cell, model, point, whole, p)
        sums: _CellSums = self.passes.cells.map(partial(_if_filled, job.cutter, of_cell)).total("summing")
        back = np.linalg.inv(basis).T
        equations = self.passes.equations(model, 0, point.scope)
        place = Position(basis @ point.params, list(equations.extra), equations.lag_of_rho * self.step)
        variance = back[:p, :p] @ sums.variance @ back[:p, :p].T
        return SiteEquations(place, back @ sums.scores, back @ sums.sensitivity @ back.T, variance), sums


def _if_filled(cutter: Cutter, function: Callable[[Filled], Any], item: Assembled) -> Any:
    with naming(cutter.plan, item.group, 0):
        return None if item.cell is None else function(item.cell)


def _of_cell(model: Model, point: Point, whole: _Whole | None, p: int, cell: Filled) -> _CellSums:
    equations = model.bind(cell.data, point.scope)
    last = equations.evaluate_anywhere(point.params, whole and whole.inverse)
    if not last.is_defined:
        raise FitError("some mean is impossible at the start values. Use a log or logit link.")
    u = cell.place.by_cluster(last.rows).leading(p)
    sums = _CellSums(last.total, last.sensitivity, u.gram(), len(u), None)
    if whole is None:
        return sums
    shares = cell.place.values_by_cluster(equations.shares(point.params, last, whole.inverse))
    is_deleted = matter(shares, whole.n_at_site)
    is_visible = is_deleted
    if equations.can_separate:  # an event's leverage is about its share of the events
        is_visible = is_deleted | matter(u.quadratic(whole.inverse), whole.n_at_site)
    deletions = Deletions.none(p, p)
    if is_visible.any():
        of_subjects = partial(equations.deletions, point.params, last, count=p)
        deletions = cell.place.deletions(np.flatnonzero(is_visible), of_subjects)
    weights = whole.basis @ whole.inverse
    of_deleted = deletions.rows(is_deleted[deletions.subjects])
    e = jackknife.influences(u @ weights.T, weights, of_deleted, whole.basis, units_of(whole.inverse.diagonal()))
    if not is_deleted.all():
        e[~is_deleted] *= jackknife.factors(False, len(e), shares[~is_deleted].mean())
    of_estimates = Shares.of(deletions, weights, whole.basis, len(u))
    visible = of_estimates.of_visible()
    uneven = UnevennessSums(visible.of_shares, of_estimates.lone_shares, visible.events, visible.squared_events)
    variance = whole.sensitivity @ (e.T @ e) @ whole.sensitivity.T
    with_events = np.count_nonzero(who_has_events(cell, equations), axis=0)
    squares = np.square(e, out=e)
    fourth_powers = np.einsum("ij,ij->j", squares, squares)
    return sums._replace(jackknife=(variance, squares.sum(axis=0), fourth_powers, uneven.stacked(), with_events))
