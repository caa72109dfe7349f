"""What a cell emits: a linear moment condition b - A theta, and each subject's scores."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ddimm_spark.errors import FitError
from ddimm_spark.models.base import Equations
from ddimm_spark.models.cell import Array
from ddimm_spark.models.solver import Solution, independent, limits, solve, solve_subset

Key = tuple[int, int, int]


class Parameters(NamedTuple):
    """The parameters that every cell has: which are shared, and the basis in which cells solve for them.

    The user's coefficients are `basis @ working`. Moments and scores stay in the working basis,
    where their variance is well conditioned; coefficients never leave a cell in it.
    """

    shared: Mapping[str, bool]
    basis: Array
    terms: Sequence[str]  # of the mean's columns

    @property
    def mask(self) -> Array:
        return np.array(list(self.shared.values()))

    @property
    def names(self) -> list[str]:
        return [name for name, shared in self.shared.items() if shared]

    @property
    def per_block(self) -> list[str]:
        return [name for name, shared in self.shared.items() if not shared]

    @property
    def shared_basis(self) -> Array:
        return self.basis[np.ix_(self.mask, self.mask)]


@dataclass(frozen=True)
class Summary:
    """The small part of a cell's output, which reaches the driver."""

    group: int
    block: int
    n_subjects: int
    n_observations: int
    iterations: int
    theta: Array
    A: Array
    b: Array
    carriers: Array  # how many subjects inform each shared coefficient
    own_names: list[str]
    own: Array  # not a number where the cell cannot identify it
    own_slope: Array  # minus the derivative of `own` in theta
    working: Array  # the solver's own parameters, from which a refinement starts
    facts: dict[str, float]
    notes: list[str]
    part: int = 0  # combined runs can bring several cells, of different subjects, to one group and block

    @property
    def key(self) -> Key:
        return self.group, self.block, self.part


@dataclass(frozen=True)
class Scores:
    """A cell's whole output. It has a row a subject, and stays on the executors."""

    summary: Summary
    subjects: Array
    u: Array  # scores for theta, with the cell's own parameters profiled out
    w: Array  # influence on the cell's own parameters, at a fixed theta

    def rebased(self, change: Array) -> Scores:
        """The same cell with its moments multiplied by `change`."""
        summary = replace(self.summary, A=change @ self.summary.A, b=change @ self.summary.b)
        return replace(self, summary=summary, u=self.u @ change.T)


def solve_cell(equations: Equations, parameters: Parameters, subjects: Array, group: int, block: int) -> Scores:
    return _summarise(equations, solve(equations), parameters, subjects, group, block)


def relinearise(equations: Equations, parameters: Parameters, subjects: Array, old: Summary, theta: Array) -> Summary:
    """A cell's A and b at the common theta. Per-block terms are solved again; scale and correlation are held."""
    start, movable = old.working.copy(), np.zeros(len(old.working), dtype=bool)
    shared = np.flatnonzero(parameters.mask)
    start[shared] = np.linalg.solve(parameters.shared_basis, theta)
    movable[: len(parameters.shared)] = ~parameters.mask
    new = _summarise(equations, solve(equations, start, movable), parameters, subjects, old.group, old.block).summary
    return replace(old, A=new.A, b=new.b)


@np.errstate(all="ignore")
def _summarise(
    equations: Equations, solution: Solution, parameters: Parameters, subjects: Array, group: int, block: int
) -> Scores:
    names = [*parameters.shared, *equations.extra]
    if solution.status != "converged":
        raise FitError(_failure(solution, names[solution.culprit]))
    params = solution.params
    scores, sensitivity, *_ = last = equations.finish(params, solution.evaluation)
    if not np.isfinite(sensitivity).all():
        raise FitError("the solution lies at the edge of what the model allows. Try another link or correlation.")
    s = np.append(parameters.mask, np.zeros(len(equations.extra), dtype=bool))
    o = ~s
    low, high = limits(equations, len(params))
    fixed, pinned = low == high, (params <= low) | (params >= high)

    own_own, shared_own = sensitivity[np.ix_(o, o)], sensitivity[np.ix_(s, o)]
    live = independent(own_own * np.outer(~pinned[o], ~pinned[o]))
    slope = solve_subset(own_own, sensitivity[np.ix_(o, s)], live)
    w = solve_subset(own_own, scores[:, o].T, live).T
    u = scores[:, s] - w @ shared_own.T
    a = sensitivity[np.ix_(s, s)] - shared_own @ slope

    # What is only rounding must be exactly zero, or scaling would later make a moment of it.
    absorbed = np.abs(np.diag(a)) <= 1e-9 * np.abs(np.diag(sensitivity)[s])
    a[absorbed], a[:, absorbed], u[:, absorbed] = 0, 0, 0
    b = a @ params[s] + u.sum(axis=0)
    carriers = _carriers(scores, equations, parameters) * ~absorbed
    u[:, np.count_nonzero(u, axis=0) == 1] = 0

    basis = np.eye(len(params))
    basis[: len(parameters.basis), : len(parameters.basis)] = parameters.basis
    to_working, own_basis = np.linalg.inv(parameters.shared_basis), basis[np.ix_(o, o)]
    values, gradient = equations.report(basis @ params)
    notes = [
        f"{name} is at the limit of its range, so the correlation structure fits poorly. "
        "Intervals still hold; another structure may be more precise."
        for name in np.array(names)[pinned & ~fixed]
        if name == "rho"
    ]
    summary = Summary(
        group=group,
        block=block,
        n_subjects=len(subjects),
        n_observations=equations.n_observations,
        iterations=solution.iterations,
        theta=values[s],
        A=a @ to_working,
        b=b,
        carriers=carriers,
        own_names=[name for name, own in zip(names, o, strict=True) if own],
        own=np.where(live | pinned[o], values[o], np.nan),
        own_slope=gradient[o, None] * (own_basis @ slope - basis[np.ix_(o, s)]) @ to_working,
        working=params,
        facts=equations.facts(params, last),
        notes=notes + equations.notes(params),
    )
    return Scores(summary, subjects, u, w @ own_basis.T * gradient[o])


def _carriers(scores: Array, equations: Equations, parameters: Parameters) -> Array:
    """How many subjects have a score for each shared coefficient, or for its term's reference level if fewer do."""
    inverse, terms = np.linalg.inv(parameters.basis), np.array(parameters.terms)
    design = equations.design_sums() @ inverse[: len(terms), : len(terms)]
    scores = design if equations.mixes_scores else scores[:, : len(inverse)] @ inverse

    def nonzero(values: Array, beside: Array) -> Array:
        return np.abs(values) > 1e-9 * np.abs(beside).max(axis=0)

    counts = np.count_nonzero(nonzero(scores, scores), axis=0)
    for term in set(parameters.terms[1:]) if terms[0] == "Intercept" else ():
        # A lone subject's score is zero at the solution, so the design is asked too.
        columns = np.flatnonzero(terms == term)
        rest = np.any([nonzero(m[:, 0] - m[:, columns].sum(axis=1), m[:, 0]) for m in (scores, design)], axis=0)
        counts[columns] = np.minimum(counts[columns], rest.sum() or len(scores))
    return counts[parameters.mask]


def _failure(solution: Solution, name: str) -> str:
    if solution.status == "separated":
        return (
            f"separation: {name} predicts the outcome perfectly for some responses, so its estimate is infinite. "
            "Merge rare levels, drop the term, or use fewer groups or blocks."
        )
    if solution.status == "undefined":
        return "the equations are not defined at the start values: some mean is impossible. Try another link."
    return (
        f"no convergence after {solution.iterations} iterations; {name} was still moving. "
        "Use fewer groups or blocks, a simpler correlation, or the family's default link."
    )
