"""What the coordinator does in a round: it checks the sites' files, adds them up and takes a Newton step."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from ddimm_spark.arrays import TINY, Array
from ddimm_spark.equations import newton
from ddimm_spark.equations.correlations import ALMOST_ONE
from ddimm_spark.equations.matrices import DenseMatrix, generalised_inverse
from ddimm_spark.errors import FitError, InputError, listing
from ddimm_spark.gmm import checks
from ddimm_spark.gmm.distributions import difference
from ddimm_spark.gmm.moments import Moments, Quadratic
from ddimm_spark.inference import freedom
from ddimm_spark.inference.estimate import Inference
from ddimm_spark.inference.freedom import Unevenness
from ddimm_spark.runs.plain import plain
from ddimm_spark.sites import shared
from ddimm_spark.sites.files import (
    UNEVENNESS_ROWS,
    Position,
    RoundFile,
    RoundResult,
    SharedModel,
    SiteAlone,
    SiteEquations,
    SiteFile,
    UnevennessSums,
)
from ddimm_spark.sites.shared import Columns

# The last step of a round that ends them. What is left after it is some hundred times less.
_SMALL_STEP = 0.1  # standard errors
_SMALL_CHANGE = 0.01  # in rho, as a share of 1 − rho²; in alpha, of 1 + alpha; in an error, of itself
_OF_ONE_SUBJECT = 5  # times an error's small-sample correction, as an allowance for a dominant subject's own
_FIRST_ROUND = re.compile(r"([-_. ]?round[-_ ]?|[-_ ])1$", re.IGNORECASE)
_LIMITS = {"alpha": (0, np.inf), "scale": (1e-300, np.inf), "rho": (-0.999, ALMOST_ONE)}


class Site(NamedTuple):
    name: str
    file: SiteFile
    change: Array  # its coefficients are this matrix times the joint ones

    def line(self, sums: SiteEquations) -> Moments:
        """b − Aθ in the joint coefficients."""
        p = len(self.change)
        m = self.change
        a = sums.sensitivity[:p, :p]
        return Moments(m.T @ a @ m, m.T @ (a @ sums.at.values[:p] + sums.scores[:p]), m.T @ sums.variance @ m)

    @property
    def latest(self) -> SiteEquations:
        return self.file.together or self.file.alone

    def described(self) -> SiteAlone:
        file = self.file
        estimates, errors = plain(self.alone())
        return SiteAlone(self.name, file.n_subjects, file.n_observations, estimates, errors, file.dropped or [])

    def alone(self) -> tuple[Array, Array]:
        """Give the site's own estimates and their plain sandwich errors, where it identifies them."""
        line = self.line(self.file.alone)
        inverse = generalised_inverse(line.A)
        scale = np.sqrt(np.abs(line.A.diagonal())) + 1e-150
        unidentified = (np.eye(len(scale)) - inverse @ line.A) * scale[:, None] / scale
        is_known = self.file.has_root & (np.abs(unidentified).max(axis=1) < 1e-6)
        errors = np.sqrt(np.abs(np.vecdot(inverse @ line.V, inverse)))
        return np.where(is_known, inverse @ line.b, np.nan), np.where(is_known, errors, np.nan)


def coordinate(files: Mapping[str, SiteFile], small_sample: bool, level: float) -> RoundFile:
    """Give the round's file, with its result. The sites' files are given by their paths."""
    names = _check_together(files)
    model = shared.joint([file.model for file in files.values()])
    model = replace(model, options=model.options | {"small_sample": small_sample})  # for the later rounds
    first = next(iter(files.values()))
    columns = Columns.of(model)
    sites = [Site(names[file.site], file, _change(path, file, model, columns)) for path, file in files.items()]
    sites.sort(key=lambda site: site.name)
    lines = [site.line(site.latest) for site in sites]
    whole = reduce(add, lines)
    lacks_some = not all(site.change.any() for site in sites)
    if not lacks_some:
        checks.identified(whole.A, columns.parameters)
    inverse = generalised_inverse(whole.A)
    theta = inverse @ whole.b if whole.A.any() else _equal_shares(model, len(whole.b))
    estimate = _inference(sites, theta, inverse, whole.V, small_sample)
    place = _first_place(sites, theta) if first.together is None else _next_place(sites, theta)
    step, settled = _progress(sites, place, estimate)
    objective = reduce(add, map(Quadratic.of, lines)).minimise()
    agreement = difference((objective.objective, objective.df), (0.0, 0), None) if whole.A.any() else None
    result = RoundResult(
        level=level,
        converged=bool(settled and step <= _SMALL_STEP and _errors_have_settled(sites, inverse, whole.V)),
        step=plain(step),
        lag=place.lag / min(site.file.step for site in sites),
        sandwich=estimate.sandwich,
        most_df=plain(estimate.most_df),
        is_normal=estimate.stated_df is not None,
        agreement=None if agreement is None else plain(astuple(agreement)),
        sites=[site.described() for site in sites],
    )
    return RoundFile(first.round, model, names, place, whole.A, result)


def _check_together(files: Mapping[str, SiteFile]) -> dict[str, str]:
    """Refuse files that are not one round's, and give the sites' names by their checksums."""
    (first_path, first), paths = next(iter(files.items())), dict[str, str]()
    for path, file in files.items():
        if (file.round, file.answers, file.sites) != (first.round, first.answers, first.sites):
            raise InputError(
                f"{first_path} is of round {first.round} and {path} of round {file.round}"
                f"{', after another coordinator file' if file.round == first.round else ''}. Give one round's files."
            )
        if unlike := shared.difference(first.model, file.model):
            raise InputError(f"{first_path} and {path} have different models: {unlike}. Have one site fit again.")
        if file.model.options.get("rho") is not None and file.step != first.step:
            raise InputError(f"{first_path} and {path} count time in different steps. Leave out --rho.")
        if paths.setdefault(file.site, path) != path:
            raise InputError(f"{paths[file.site]} and {path} are from the same site. Give each site once.")
    if first.round > 1:
        if absent := [name for site, name in first.sites.items() if site not in paths]:
            raise InputError(f"Round {first.round} lacks {listing(absent)}. Wait for it, or begin again without it.")
        if strangers := [path for site, path in paths.items() if site not in first.sites]:
            raise InputError(f"{strangers[0]} is from no site of the first round. Leave it out, or begin again.")
        return first.sites
    stems = {site: path.rpartition("/")[2][: -len(".json")] for site, path in paths.items()}
    if all(map(_FIRST_ROUND.search, stems.values())):  # otherwise the number is a site's, as in hospital_1
        stems = {site: _FIRST_ROUND.sub("", stem) for site, stem in stems.items()}
    are_distinct = len(set(stems.values())) == len(stems) and all(stems.values())
    return dict(sorted(stems.items())) if are_distinct else {site: f"site {at}" for at, site in enumerate(paths, 1)}


def _change(path: str, file: SiteFile, model: SharedModel, joint: Columns) -> Array:
    """The matrix that makes a site's coefficients from the joint ones.

    It is zero for a site that lacks some ordered category, whose first round then only tells its levels.
    """
    own = Columns.of(file.model)
    if not _is_sound(file, own.parameters.names, joint.parameters.names, _others(model)):
        raise InputError(f"{path} is damaged: its numbers do not fit its model. Ask for it again.")
    if len(file.model.outcome_levels or ()) < len(model.outcome_levels or ()):
        return np.zeros((len(own.parameters.names), len(joint.parameters.names)))
    return joint.in_terms_of(own)


def _is_sound(file: SiteFile, own: list[str], joint: list[str], others: list[str]) -> bool:
    """Whether a file has the parts that its round calls for, in the sizes that these parameters call for."""
    p = len(own)
    q = len(own) + len(others)
    is_later = file.round > 1
    later_parts = file.together, file.jackknife, file.asked, file.asked_sensitivity
    conditions = [
        file.round > 0,
        file.coefficients == own,
        not is_later or own == joint,
        0 < file.n_clusters <= file.n_subjects <= file.n_observations < 2**62,
        all((part is not None) == is_later for part in later_parts),
        file.asked is None or file.asked.shape == (q,),
        file.asked_sensitivity is None or file.asked_sensitivity.shape == (p, p),
    ]
    if file.jackknife is not None:
        parts = zip(vars(file.jackknife).values(), [(p, p), (p,), (p,), (UNEVENNESS_ROWS, p), (2,)], strict=True)
        conditions += [part is None or part.shape == shape for part, shape in parts]
    for sums in filter(None, (file.alone, file.together)):
        shapes = [part.shape for part in (sums.at.values, sums.scores, sums.sensitivity, sums.variance)]
        conditions.append(shapes == [(q,), (q,), (q, q), (p, p)] and bool(sums.variance.diagonal().min() >= 0))
        conditions.append(sums.at.lag > 0 and sums.at.others == others)
    return all(conditions)


def _equal_shares(model: SharedModel, n_parameters: int) -> Array:
    """Where to begin if no site has all the ordered categories. The intercept is first, and the cuts are last."""
    theta = np.zeros(n_parameters)
    count = len(model.outcome_levels or ())
    if count:
        thresholds = shared.options_of_file(model).model.outcome_family().link(np.arange(1, count) / count)
        theta[0], theta[n_parameters - count + 2 :] = -thresholds[0], thresholds[1:] - thresholds[0]
    return theta


def _others(model: SharedModel) -> list[str]:
    options = shared.options_of_file(model)
    alpha = options.model.outcome_family().estimates_alpha
    rho = model.options["correlation"] != "independence"
    return [] if options.ordinal else [*["alpha"] * alpha, "scale", *["rho"] * rho]


def _inference(sites: Sequence[Site], theta: Array, inverse: Array, variance: Array, corrected: bool) -> Inference:
    """Add up the sites' errors. The jackknife needs the whole's A, so the first round has the plain sandwich."""
    sums = [site.file.jackknife for site in sites if site.file.jackknife is not None]
    if not any(one.squares.any() for one in sums):
        return Inference.with_df(theta, inverse @ variance @ inverse.T)
    n = sum(site.file.n_clusters for site in sites)
    squares = np.sum([one.squares for one in sums], axis=0)
    of_influences = np.sum([one.fourth_powers for one in sums], axis=0) / (squares**2 + TINY)
    known = [one.unevenness for one in sums if one.unevenness is not None]
    total = UnevennessSums.of_stacked(sum(known, np.zeros((UNEVENNESS_ROWS, len(theta)))))
    of_events = freedom.of_events(total.events, total.squared_events).max(axis=0)
    with_events = np.sum([np.full(2, n) if one.with_events is None else one.with_events for one in sums], axis=0)
    unevenness = Unevenness(of_influences, total.of_shares, of_events, freedom.of_shares(total.lone_shares))
    df = freedom.degrees_of_freedom(min(n, *with_events) - 1, unevenness)
    if not corrected:
        return Inference(theta, inverse @ variance @ inverse.T, np.nan_to_num(df), stated_df=np.inf)
    variance = np.sum([one.variance for one in sums], axis=0)
    return Inference.with_df(theta, (n - 1) / n * inverse @ variance @ inverse.T, df)


def _first_place(sites: Sequence[Site], theta: Array) -> Position:
    """The average of the other parameters over the sites that have a root. Rho is at the largest one's lag."""
    files = [site.file for site in sites if site.file.has_root] or [site.file for site in sites]
    places, sizes = [file.alone.at for file in files], [file.n_observations for file in files]
    lag = places[np.argmax(sizes)].lag
    others = places[0].others
    values = np.array([place.values[len(place.values) - len(others) :] for place in places])
    for own, place in zip(values, places, strict=True):
        if place.lag != lag:
            own[-1] = np.clip(own[-1], 0, 1) ** (lag / place.lag)
    return Position(np.append(theta, np.average(values, axis=0, weights=sizes)), others, lag)


def _next_place(sites: Sequence[Site], theta: Array) -> Position:
    """Take Newton's step in the other parameters, from the sites' lines at the new coefficients."""
    all_sums = [site.latest for site in sites]
    at = all_sums[0].at
    p = len(theta)
    params = np.append(theta, at.values[p:])
    total = np.sum([sums.scores + sums.sensitivity @ (sums.at.values - params) for sums in all_sums], axis=0)
    matrix = DenseMatrix(np.sum([sums.sensitivity for sums in all_sums], axis=0))
    low, high = np.array([*((value, value) for value in theta), *(_LIMITS[name] for name in at.others)]).T
    if sites[0].file.model.options["rho"] is not None:
        low[-1] = high[-1] = params[-1]
    step, _ = newton.bounded_step(matrix, total, params, low, high, matrix.identified(low < high))
    return Position(np.clip(params + step, low, high), at.others, at.lag)


def _progress(sites: Sequence[Site], place: Position, estimate: Inference) -> tuple[float, bool]:
    """The largest step of a coefficient, and whether the sites were at one point, where rho and alpha have settled."""
    if (before := sites[0].file.asked) is None:
        return np.inf, False
    p = len(estimate.theta)
    changes = np.abs(place.values - before)
    others = zip(place.others, place.values[p:], changes[p:], strict=True)
    shares = [
        change / (1 - value**2 if name == "rho" else 1 + value) for name, value, change in others if name != "scale"
    ]
    if not (estimate.sandwich.diagonal() > 0).all():
        raise FitError("Some estimate has no error, as after a perfect fit. Begin again with a simpler model.")
    steps = changes[:p] / np.sqrt(estimate.sandwich.diagonal())
    all_arrived = not any(site.file.stopped_short for site in sites)
    return float(steps.max()), all_arrived and max(shares, default=0) <= _SMALL_CHANGE


def _errors_have_settled(sites: Sequence[Site], inverse: Array, plain_variance: Array) -> bool:
    """Whether A has settled, which near the edge of a link's range even a small step can halve.

    Under Newton's method its next change is about the square of the last. And the sites' jackknife took the last
    round's A, so a subject's influence is off by that change times the subject's correction.
    """
    change = np.abs(np.linalg.eigvals(inverse @ sites[0].file.asked_sensitivity) - 1).max()
    corrected = np.sum([site.file.jackknife.variance for site in sites if site.file.jackknife is not None], axis=0)
    now, plain = (np.sqrt(np.abs(np.vecdot(inverse @ variance, inverse))) for variance in (corrected, plain_variance))
    correction = _OF_ONE_SUBJECT * np.abs(now / plain - 1).max()
    return bool(max(change**2 / 2, change * correction) <= _SMALL_CHANGE)
