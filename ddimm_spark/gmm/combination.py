"""The GMM step. Executors take two looks at each group's scores; the driver sees only sums.

The first look gives the moments, and so the estimate. The second gives what depends on the
estimate: the small-sample correction, each group's own moments, and the cells' own parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ddimm_spark.errors import FitError, listing
from ddimm_spark.gmm import checks, own
from ddimm_spark.gmm.distributions import Test, difference
from ddimm_spark.gmm.group import Group
from ddimm_spark.gmm.moments import Minimum, Moments, Quadratic, Whitener, by_block
from ddimm_spark.gmm.summary import Key, Parameters, Summary
from ddimm_spark.models.cell import Array

MOST_MOMENTS = 5000

Total = Callable[[Callable[[Group], Any]], Any]  # the merged value of a function over all groups


class Setting(NamedTuple):
    rule: str
    small_sample: bool
    parameters: Parameters
    blocks: Sequence[str]
    groups: Sequence[str]
    piece: bool = False  # part of a larger whole, so it need not identify every coefficient


class FirstLook(NamedTuple):
    sizes: dict[int, int]
    cells: list[Summary]
    added: Moments
    stacked: Moments | None
    by_block: Quadratic | None  # for `paper`, which weights each group by itself
    unweighted: set[int]


class SecondLook(NamedTuple):
    squares: Array  # of the subjects' corrected influences
    fourth_powers: Array
    leverage: list[tuple[float, int]]  # each group's largest, and the coefficient that it bears on
    groups: dict[int, Moments]
    own: own.Sums | None


class Inference(NamedTuple):
    theta: Array
    covariance: Array
    df: Array

    @classmethod
    def of(cls, minimum: Minimum, covariance: Array, df: Array) -> Inference:
        """What the moments do not identify is not a number."""
        known = np.where(minimum.estimable, 1.0, np.nan)
        return cls(minimum.theta * known, covariance * np.outer(known, known), df * known)


@dataclass(frozen=True)
class Combination:
    """Everything that later questions need, short of the data and the scores."""

    rule: str
    small_sample: bool
    estimate: Inference
    average: Inference | None
    objective: float
    df: int
    group_sizes: dict[int, int]
    group_moments: dict[int, Moments]  # each group's share of the final p equations
    stacked: Moments | None
    by_block: Quadratic | None  # the objective, with a theta for each block
    per_block: own.PerBlock | None
    cells: list[Summary]
    cell_estimates: dict[Key, Array]
    warnings: list[str]

    @property
    def n_subjects(self) -> int:
        return sum(self.group_sizes.values())

    @property
    def sample(self) -> tuple[int, int] | None:
        return (self.n_subjects, len(self.group_sizes)) if self.small_sample else None

    @property
    def fit_test(self) -> Test | None:
        return difference((self.objective, self.df), (0.0, 0), self.sample)


class Estimator(NamedTuple):
    rule: str
    minimum: Minimum
    whitener: Whitener | None  # None where each group has its own
    white: Array | None  # the whitened rows of [A, b]
    note: str = ""

    @classmethod
    def pooling(cls, rule: str, moments: Moments) -> Estimator:
        whitener = Whitener(moments.V)
        objective = Quadratic.of(moments, whitener)
        return cls(rule, objective.minimise(), whitener, objective.rows)


def first_look(group: Group, setting: Setting) -> FirstLook:
    n, objective, unweighted = len(group.subjects), None, set()
    stacked = group.moments(added=False) if group.n_blocks * group.p <= MOST_MOMENTS else None
    if setting.rule == "paper" and stacked is not None:
        whitener = Whitener(stacked.V)
        checks.enough_subjects(n, 1, len(whitener.kept), group.n_blocks, group.p, setting.groups[group.index])
        objective = Quadratic.of(Moments(by_block(stacked.A), stacked.b, stacked.V), whitener)
        unweighted = set(whitener.unweighted(stacked).tolist())
    cells = [cell.summary for cell in group.cells]
    return FirstLook({group.index: n}, cells, group.moments(added=True), stacked, objective, unweighted)


def estimate(first: FirstLook, setting: Setting) -> Estimator:
    names, n_blocks = setting.parameters.names, len(setting.blocks)
    n, p = sum(first.sizes.values()), len(names)
    if n - len(first.sizes) <= p:
        checks.enough_subjects(n, len(first.sizes), p, 1, p)
    if not setting.piece:
        checks.identified(first.added.A, setting.parameters)
    lone = np.max([cell.carriers for cell in first.cells], axis=0) == 1
    average, thin = Estimator.pooling("average", first.added), set(first.unweighted)
    if not setting.piece and (lone.any() or not average.minimum.estimable.all()):
        raise FitError(checks.no_variance(first.added.V, names, lone))
    if setting.rule == "average":
        return average
    if first.stacked is None:
        raise FitError(checks.too_many_moments(n_blocks, p, MOST_MOMENTS))
    if first.by_block is not None:
        common = np.tile(np.eye(p), (n_blocks, 1))
        weighted = Estimator("paper", first.by_block.restricted(common).minimise(), None, None)
    else:
        weighted = Estimator.pooling("pooled", first.stacked)
        checks.enough_subjects(n, len(first.sizes), weighted.minimum.df + p, n_blocks, p)
        thin = set(weighted.whitener.unweighted(first.stacked).tolist()) if weighted.whitener else thin
    if n_blocks == 1 and (setting.rule == "pooled" or len(first.sizes) == 1):
        return weighted
    thin = checks.unweighable(first.cells, setting.rule == "paper") or thin
    return average._replace(note=checks.averaged_instead(names, thin, setting.rule)) if thin else weighted


def second_look(group: Group, estimator: Estimator, setting: Setting, with_own: bool) -> SecondLook:
    added = estimator.rule == "average"
    u, root = group.scores(added), estimator.minimum.root
    errors = estimator.minimum.errors
    whitener = estimator.whitener or Whitener(u @ u.T)
    scores, mine = whitener(u), whitener(group.linear(added))
    white = mine if estimator.white is None else estimator.white
    directions = white[:, :-1] @ root
    reduced = directions.T @ scores
    influence = root @ reduced
    leverage = np.einsum("ij,ij->j", scores, scores)
    corrected = influence / np.maximum(1 - leverage, 1e-12)
    top = int(np.argmax(leverage))
    equations = directions.T @ mine
    sums = None
    if with_own:
        sums = own.sums(group, scores, white, influence, estimator.minimum, len(setting.parameters.per_block))
    return SecondLook(
        corrected @ corrected.T,
        np.sum(np.square(np.square(corrected / errors[:, None])), axis=1),
        [(float(leverage[top]), int(np.argmax(np.abs(influence[:, top]) / errors)))],
        {group.index: Moments(equations[:, :-1], equations[:, -1], reduced @ reduced.T)},
        sums,
    )


def combine(first: FirstLook, total: Total, setting: Setting) -> Combination:
    main = estimate(first, setting)
    estimators = [main]
    if main.minimum.df > 0 and (average := Estimator.pooling("average", first.added)).minimum.estimable.all():
        estimators.append(average)
    looks = total(lambda group: tuple(second_look(group, e, setting, at == 0) for at, e in enumerate(estimators)))
    n, p = sum(first.sizes.values()), len(setting.parameters.names)
    corrected = setting.small_sample and main.rule != "paper"

    def inference(minimum: Minimum, look: SecondLook) -> Inference:
        covariance, df = minimum.covariance, np.full(p, np.inf)
        if corrected:
            covariance, squares = look.squares, np.diag(look.squares) / minimum.errors**2
            df = np.minimum(3 * squares**2 / np.maximum(look.fourth_powers, 1e-300), n - minimum.df - p)
        return Inference.of(minimum, covariance, df)

    objective = None if main.note else first.by_block
    if objective is None and not main.note and (stacked := first.stacked) is not None:
        whitener = main.whitener if setting.rule == "pooled" and main.whitener else Whitener(stacked.V)
        if len(whitener.kept) < n - len(first.sizes) and not checks.unweighable(first.cells, by_group=False):
            objective = Quadratic.of(Moments(by_block(stacked.A), stacked.b, stacked.V), whitener)
    cells = sorted(first.cells, key=lambda cell: cell.key)
    warnings = [
        *filter(None, [main.note]),
        *checks.sample_size(main.rule, corrected, first.sizes, main.minimum.df + p, len(setting.blocks) * p),
        *checks.thin_terms(cells, setting.parameters.names, max(looks[0].leverage)),
    ]
    if not main.minimum.estimable.all():
        unknown = listing(np.array(setting.parameters.names)[~main.minimum.estimable])
        warnings.insert(0, f"These data alone do not identify {unknown}. Combine this run with others to estimate it.")
    return Combination(
        rule=main.rule,
        small_sample=corrected,
        estimate=inference(main.minimum, looks[0]),
        average=inference(estimators[1].minimum, looks[1]) if len(looks) > 1 else None,
        objective=main.minimum.objective,
        df=main.minimum.df,
        group_sizes=dict(sorted(first.sizes.items())),
        group_moments=dict(sorted(looks[0].groups.items())),
        stacked=first.stacked,
        by_block=objective,
        per_block=own.per_block(looks[0].own, main.minimum),
        cells=cells,
        cell_estimates=looks[0].own.cells,
        warnings=warnings,
    )
