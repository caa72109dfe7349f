"""Words for equations that have no root."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.scope import Extent
from ddimm_spark.errors import NoRootError, StalledError, listing
from ddimm_spark.formulas.design import Design, DesignColumn
from ddimm_spark.plan.plan import Plan
from ddimm_spark.responses.frame import label
from ddimm_spark.stages.search import Search

_MOVES = 0.05  # of the largest move, along the direction in which the coefficients escape
_MOST_COMBINATIONS = 1_000_000


def too_few_values(plan: Plan, extent: Extent, everywhere: bool) -> str:
    remedy = "Check the column and --missing." if everywhere else "Use fewer groups or blocks."
    levels = plan.encoding.outcome.levels
    value = levels[int(extent.least_outcome)] if levels else label(extent.least_outcome)
    if extent.categories is not None and not extent.constant_outcome:
        absent = np.array(levels)[extent.categories == 0]
        return f"the outcome {plan.encoding.outcome.variables[0]} is never {listing(absent, between=' or ')}. {remedy}"
    return f"the outcome {plan.encoding.outcome.name} is constant ({value}). {remedy}"


def explained(plan: Plan, search: Search) -> NoRootError:
    """Say why a search has ended anywhere but at a root."""
    solution = search.solution
    assert solution is not None
    if search.edge:
        return NoRootError(search.edge)
    if solution.status == "separated":
        places = [at[: search.equations[block].n_mean] for block, at in search.places.items()]
        steps = [solution.step[at] for at in places]
        blames = [solution.blame[at] for at in places]
        blame = np.max(blames, axis=0)
        names = np.array(list(plan.parameters.is_shared))[np.flatnonzero(blame > _MOVES * blame.max())].tolist()
        own_words = search.equations[search.blocks[0]].separation(names)
        return NoRootError(own_words or _separation(plan, steps, blames, search.blocks))
    if solution.status == "undefined":
        return StalledError(
            "the equations are not defined at the start values: some mean is impossible. Try another link."
        )
    block, at = next((block, at) for block, at in search.places.items() if solution.culprit in at)
    extra = search.equations[block].extra
    name = [*list(plan.parameters.is_shared)[: len(at) - len(extra)], *extra][list(at).index(solution.culprit)]
    moving = plan.parameters.words([name]) or name or "the correlation"
    remedy = plan.parameters.remedy([name], "Use a simpler correlation, or the family's default link.")
    return StalledError(f"no convergence after {solution.iterations} iterations; {moving} was still moving. {remedy}")


def _separated_by(plan: Plan, names: Sequence[str]) -> str:
    if remedy := plan.parameters.remedy(names, usual=""):
        return (
            f"separation: {plan.parameters.words(names)} is infinite, as {plan.encoding.outcome.name} never varies "
            f"there, for all subjects or for some kind of them. {remedy}"
        )
    return (
        f"separation: {plan.parameters.words(names) or listing(names)} predicts the outcome perfectly for some "
        "responses, so its estimate is infinite. Merge rare levels, or drop the term."
    )


def _separation(plan: Plan, steps: Sequence[Array], blames: Sequence[Array], blocks: Sequence[int]) -> str:
    """Name the levels in which the linear predictor runs off, from each block's step in the working coefficients."""
    design = plan.encoding.mean
    count = len(steps[0])
    moves = np.array(steps) @ plan.parameters.basis[:count, :count].T
    blame = np.max(blames, axis=0)
    blamed = np.flatnonzero(blame > _MOVES * blame.max())
    names = [name for name in np.array(list(plan.parameters.is_shared))[blamed] if name != "Intercept"]
    if plan.curves is not None:
        return _separated_by(plan, names or ["Intercept"])
    of_levels = [at for at, column in enumerate(design.columns) if all(part.levels for part in column.parts)]
    if not set(blamed) <= set(of_levels):
        return _separated_by(plan, names)
    sizes = np.abs(moves[:, of_levels]).max(axis=0)
    columns = {at: design.columns[at] for at, size in zip(of_levels, sizes, strict=True) if size > _MOVES * sizes.max()}
    factors = sorted({part.factor for column in columns.values() for part in column.parts})
    axes = [(design.factors[at].name, [str(level) for level in design.factors[at].levels or ()]) for at in factors]
    axes.append((plan.blocks.column or "the block", [plan.block_labels[block] for block in blocks]))
    if np.prod([len(levels) for _, levels in axes], dtype=float) > _MOST_COMBINATIONS:
        return _separated_by(plan, names)
    change = np.abs(sum(_table(design, column, factors)[..., None] * moves[:, at] for at, column in columns.items()))
    places = _places(change > _MOVES * change.max(), axes)
    if not places:
        return _separated_by(plan, names or ["Intercept"])
    return (
        f"separation: {plan.encoding.outcome.name} is perfectly predicted where {listing(places, 4, '; and where ')}, "
        "so the estimate there is infinite. Merge those levels with others, leave them out, or drop the term."
    )


def _table(design: Design, column: DesignColumn, factors: Sequence[int]) -> Array:
    """A column's value at every combination of these factors' levels."""
    table = np.ones([len(design.factors[at].levels or ()) for at in factors])
    for part in column.parts:
        axis = factors.index(part.factor)
        values = np.zeros(table.shape[axis])
        values[part.levels] = part.weights
        np.moveaxis(table, axis, -1)[...] *= values
    return table


def _places(marked: Array, axes: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Whole levels that are marked, and then the combinations that those leave over."""
    places = []
    left = marked.copy()
    for axis, (name, levels) in enumerate(axes):
        whole = np.moveaxis(marked, axis, 0).reshape(len(levels), -1).all(axis=1)
        np.moveaxis(left, axis, 0)[whole] = False
        if whole.any() and not whole.all():
            places.append(f"{name} is {listing(np.array(levels)[whole], 12, ' or ')}")
    varied = [axis for axis in range(len(axes)) if np.diff(marked, axis=axis).any()]
    for combination in np.unique(np.argwhere(left)[:, varied], axis=0):
        words = [f"{axes[axis][0]} is {axes[axis][1][at]}" for axis, at in zip(varied, combination, strict=True)]
        places.append(" and ".join(words))
    return places
