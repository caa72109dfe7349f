"""Whether the subjects can support the combination, in words that name the remedy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ddimm_spark.errors import FitError, listing
from ddimm_spark.gmm.summary import Parameters, Summary
from ddimm_spark.models.cell import Array

_FEW = 5  # subjects


def _singular(matrix: Array, names: Sequence[str]) -> tuple[Array, int]:
    """The coefficients that take part in the matrix's null space, and that space's dimension."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1
    _, values, right = np.linalg.svd(matrix / np.outer(size, size))
    null = right[values <= 1e-10 * max(values[0], 1)]
    return np.array(names)[np.abs(null).max(axis=0, initial=0) > 1e-4], len(null)


def no_variance(variance: Array, names: Sequence[str], lone: Array) -> str:
    involved = np.array(names)[lone] if lone.any() else _singular(variance, names)[0]
    what = listing(involved if len(involved) else names)
    cause = "it" if len(involved) == 1 else "one of them"
    return (
        f"No standard error can be had for {what}: in every cell {cause}, or the reference level, rests on a single "
        "subject. Merge or correct rare levels, drop the term, or use fewer groups."
    )


def identified(a: Array, parameters: Parameters) -> None:
    """Refuse a formula that all the cells together do not identify."""
    involved, lost = _singular(a @ parameters.shared_basis, parameters.names)
    if not lost:
        return
    if len(involved) > lost:
        cause, remedy = "these terms are collinear", "Drop one of them, or centre a covariate that is far from zero."
        if any(name.startswith(("cr(", "cs(", "cc(")) for name in involved):
            remedy = "Such a spline spans the intercept: give it constraints='center'."
    elif parameters.per_block:
        cause, remedy = "the per-block terms leave no variation in it", "Drop it, or change --per-block."
    else:
        cause, remedy = "it is zero in every row used", "Drop it."
    raise FitError(f"Cannot estimate {listing(involved)}: {cause}. {remedy}")


def too_many_moments(n_blocks: int, p: int, limit: int) -> str:
    return (
        f"{n_blocks:,} blocks of {p:,} coefficients make {n_blocks * p:,} moments, over the limit of {limit:,}. "
        f"Use at most {max(limit // p, 1):,} blocks, or --combine average."
    )


def enough_subjects(n: int, n_groups: int, kept: int, n_blocks: int, p: int, group: str | None = None) -> None:
    """V must have a rank that the moments limit, not the subjects."""
    if kept < n - n_groups:
        return
    who = f"{n:,} subjects" + (f" in {n_groups:,} groups" if n_groups > 1 else "")
    if group is not None:
        who, remedy = f"group {group} has {who}", "Use fewer groups or blocks, or --combine pooled."
    elif n_blocks > 1 and n - n_groups > p:
        most = max((n - n_groups) // (3 * p), 1)
        who, remedy = f"there are {who}", f"Use --blocks {most} or fewer, or --combine average."
    else:
        who, remedy = f"there are {who}", "Use fewer terms or groups, and check --subject."
    raise FitError(f"Too few subjects for {n_blocks:,} block(s) of {p} coefficients: {who}. {remedy}")


def sample_size(rule: str, corrected: bool, sizes: Mapping[int, int], kept: int, stacked: int) -> Iterator[str]:
    n, smallest = sum(sizes.values()), min(sizes.values())
    if rule == "paper":
        if smallest < 30 * stacked:
            yield (
                f"The smallest group has {smallest:,} subjects for {stacked:,} moments. With under 30 a moment, the "
                "paper's intervals are too narrow and its fit test rejects too often. Use --combine pooled."
            )
    elif n < (2 if corrected else 10) * kept:
        effect = "the weights are noisy" if corrected else "uncorrected intervals are too narrow"
        yield f"With {n:,} subjects for {kept:,} moments, {effect}. Use fewer blocks or terms, or --combine average."


def _carriers_by_block(cells: Sequence[Summary]) -> Array:
    carriers, blocks = np.array([cell.carriers for cell in cells]), np.array([cell.block for cell in cells])
    return np.array([carriers[blocks == block].sum(axis=0) for block in np.unique(blocks)])


def doubt_of_fit_test(cells: Sequence[Summary], names: Sequence[str]) -> Iterator[str]:
    """The F reference allows for the number of subjects, but not for a coefficient that only a few of them carry."""
    by_block = _carriers_by_block(cells)
    most = by_block.max(axis=0)
    rare = (most < 10 * np.count_nonzero(by_block, axis=0)) & (most < most.max() / 2)
    if rare.any():
        yield (
            f"Few subjects have {listing(np.array(names)[rare])}, which makes the fit test reject too often. "
            "Test again without that term, or with fewer blocks."
        )


def unweighable(cells: Sequence[Summary], by_group: bool) -> set[int]:
    """Coefficients whose subjects are too few to give each of their moments a variance.

    Such a moment can look all but exact, take all the weight, and drag every other coefficient with it.
    """
    strata: dict[int, dict[int, Array]] = {}
    for cell in cells:  # each cell spends one subject's worth of variation on each coefficient
        blocks = strata.setdefault(cell.group * by_group, {})
        blocks[cell.block] = blocks.get(cell.block, 0) + np.array([cell.carriers > 0, np.maximum(cell.carriers - 1, 0)])
    counts = [np.array(list(blocks.values())).transpose(1, 0, 2) for blocks in strata.values()]
    several = sum(np.count_nonzero(present, axis=0) for present, _ in counts) > 1
    thin = [
        ((present > 0) & ((spare < _FEW - 1) | (spare.max(axis=0) < np.count_nonzero(present, axis=0)))).any(axis=0)
        for present, spare in counts
    ]
    return set(np.flatnonzero(np.any(thin, axis=0) & several).tolist())


def averaged_instead(names: Sequence[str], thin: set[int], rule: str) -> str:
    return (
        f"Too few subjects carry {listing(names[at] for at in sorted(thin))} in some cells for them to be weighted, so "
        f"this is the average estimate and not the {rule} one. Merge rare levels, or use fewer blocks or groups."
    )


def thin_terms(cells: Sequence[Summary], names: Sequence[str], leverage: tuple[float, int]) -> Iterator[str]:
    carriers, by_block = np.array([cell.carriers for cell in cells]), _carriers_by_block(cells)
    most = by_block.max(axis=0)
    if thin := {*np.flatnonzero((most > 0) & (most < _FEW)).tolist(), *[leverage[1]] * (leverage[0] > 0.9)}:
        remedy = ", or use fewer blocks or --combine average" * (len(by_block) > 1 and leverage[0] > 0.9)
        yield (
            f"Too few subjects carry {listing(names[at] for at in sorted(thin))}, so the intervals may be wrong. "
            f"Merge rare levels{remedy}."
        )
    spread_thin = np.count_nonzero(carriers, axis=0) > 0.1 * carriers.sum(axis=0)
    if len({cell.group for cell in cells}) > 1 and spread_thin.any():
        yield (
            f"Under ten subjects a cell carry {listing(np.array(names)[spread_thin])}, so the standard errors are "
            "too small. Use fewer groups."
        )
