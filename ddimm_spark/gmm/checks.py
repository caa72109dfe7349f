"""Whether the subjects can support the combination, in words that name the remedy."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.errors import FitError, listing
from ddimm_spark.gmm.adding import BlockSupport, fewest_subjects
from ddimm_spark.gmm.moments import Minimum, Moments
from ddimm_spark.gmm.parameters import Parameters
from ddimm_spark.gmm.rule import Rule
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.support import FEW

_SINGULAR = 1e-10  # a singular value this small, with the diagonal scaled to one
_INVOLVED = 1e-4  # a coefficient's least part in a null vector

# Subjects for each moment, below which a rule gets a warning; and those that a suggested number of blocks leaves.
_FOR_PAPER, _UNCORRECTED, _CORRECTED, _SUGGESTED = 30, 10, 2, 3
_SUBJECTS_A_CELL = 10  # who have a term, below which its cells lose a visible share of its variance


def _singular(matrix: Array, names: Sequence[str]) -> tuple[Array, int]:
    """The coefficients that take part in the matrix's null space, and that space's dimension."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1
    _, values, right = np.linalg.svd(matrix / np.outer(size, size))
    null = right[values <= _SINGULAR * max(values[0], 1)]
    return np.array(names)[np.abs(null).max(axis=0, initial=0) > _INVOLVED], len(null)


def estimable(added: Moments, cells: Sequence[Summary], average: Minimum, parameters: Parameters) -> None:
    """Refuse a coefficient that has no estimate, or no standard error."""
    identified(added.A, parameters)
    apart = any(cell.point == "own" for cell in cells) and len({cell.group for cell in cells}) > 1
    nonzero = np.array([cell.nonzero for cell in cells])
    if not apart:
        nonzero = BlockSupport.of(cells, 1 + max(cell.block for cell in cells)).nonzero
    single = (fewest_subjects(nonzero, parameters).max(axis=0) == 1) & ~parameters.is_fixed_effect[parameters.mask]
    if not single.any() and average.estimable.all():
        return
    involved = np.array(parameters.names)[single] if single.any() else _singular(added.V, parameters.names)[0]
    involved = involved if len(involved) else np.array(parameters.names)
    cause = "it" if len(involved) == 1 else "one of them"
    where, fewer_groups = ("in every cell ", ", or use fewer groups") if apart else ("", "")
    remedy = parameters.remedy(involved, f"Merge or correct rare levels, or drop the term{fewer_groups}.")
    raise FitError(
        f"No standard error can be had for {parameters.words(involved)}: {where}{cause}, or the reference level, "
        f"rests on a single {parameters.unit}. {remedy}"
    )


def unidentified(minimum: Minimum, parameters: Parameters) -> Iterator[str]:
    if not minimum.estimable.all():
        unknown = parameters.words(np.array(parameters.names)[~minimum.estimable])
        yield f"These data alone do not identify {unknown}. Combine this run with others to estimate it."


def identified(a: Array, parameters: Parameters) -> None:
    """Refuse a formula that all the cells together do not identify."""
    involved, lost = _singular(a @ parameters.shared_basis, parameters.names)
    if not lost:
        return
    crossed = max((re.findall(r"(?:^|:)([^:]+?)\[T\.[^]]*\]", name) for name in involved), key=len, default=[])
    if for_splines := parameters.remedy(involved, usual=""):
        cause, remedy = "too few distinct times have responses there", for_splines
    elif len(crossed) > 1:
        cause = "some combination of their levels has no response, or the terms are collinear"
        remedy = f"Write interaction({', '.join(crossed)}) for them all: it has a level for each that occurs."
    elif len(involved) > lost:
        cause, remedy = "these terms are collinear", "Drop one of them, or centre a covariate that is far from zero."
        if any(name.startswith(("cr(", "cs(", "cc(")) for name in involved):
            remedy = "Such a spline spans the intercept: give it constraints='center'."
        elif spanning := re.search(r"(include_)?intercept=(True|TRUE|T)", " ".join(involved)):
            remedy = f"Such a spline spans the intercept: leave out {spanning[0]}, or begin the terms with '0 +'."
    elif parameters.per_block:
        cause, remedy = "the per-block terms leave no variation in it", "Drop it, or change --per-block."
    else:
        cause, remedy = "it is zero in every row used", "Drop it."
    raise FitError(f"Cannot estimate {parameters.words(involved)}: {cause}. {remedy}")


def too_many_moments(n_blocks: int, p: int, limit: int) -> str:
    return (
        f"{n_blocks:,} blocks of {p:,} coefficients make {n_blocks * p:,} moments, over the limit of {limit:,}. "
        f"Use at most {max(limit // p, 1):,} blocks, or --combine average."
    )


def enough_subjects(
    n: int, n_groups: int, kept: int, shape: tuple[int, int], unit: str, group: str | None = None
) -> None:
    """V must have a rank that the moments limit, not the subjects. `shape` is the blocks by the coefficients."""
    if kept < n - n_groups:
        return
    n_blocks, p = shape
    who = f"{n:,} {unit}s" + (f" in {n_groups:,} groups" if n_groups > 1 else "")
    what = f"{p} coefficients" if n_blocks == 1 else f"{n_blocks:,} blocks of {p} coefficients"
    if group is not None:
        who, remedy = f"group {group} has {who}", "Use fewer groups or blocks, or --combine pooled."
    elif n_blocks > 1 and n - n_groups > p:
        most = max((n - n_groups) // (_SUGGESTED * p), 1)
        who, remedy = f"there are {who}", f"Use --blocks {most} or fewer, or --combine average."
    else:
        who, remedy = f"there are {who}", f"Use fewer terms{' or groups' * (n_groups > 1)}, and check --{unit}."
    raise FitError(f"Too few {unit}s for {what}: {who}. {remedy}")


def sample_size(
    rule: Rule, corrected: bool, sizes: Mapping[int, int], overidentifying: int, n_blocks: int, parameters: Parameters
) -> Iterator[str]:
    p, units = parameters.n_effects, f"{parameters.unit}s"
    n, smallest, kept, stacked = sum(sizes.values()), min(sizes.values()), overidentifying + p, n_blocks * p
    if rule.weights_each_group:
        if smallest < _FOR_PAPER * stacked:
            yield (
                f"The smallest group has {smallest:,} {units} for {stacked:,} moments. With under 30 a moment, the "
                "paper's intervals are too narrow and its fit test rejects too often. Use --combine pooled."
            )
    elif not corrected and n < _UNCORRECTED * kept:
        what = f"{kept:,} {'moments' if overidentifying else 'coefficients'}"
        yield f"With {n:,} {units} for {what}, intervals are too narrow without the small-sample correction."
    elif not rule.adds_blocks and overidentifying and n < _CORRECTED * kept:
        yield f"With {n:,} {units} for {kept:,} moments, the weights are noisy. Use fewer blocks or --combine average."


def sparse_in_a_group(cells: Sequence[Summary], parameters: Parameters) -> set[int]:
    """Coefficients whose subjects are too few, in some group, for `paper` to give each of their moments a variance."""
    groups: dict[int, list[Array]] = {}
    for cell in cells:
        groups.setdefault(cell.group, []).append(fewest_subjects(cell.nonzero, parameters))
    sparse, moments = np.zeros(len(parameters.names), dtype=bool), 0
    for nonzero in map(np.array, groups.values()):
        present = np.count_nonzero(nonzero, axis=0)
        sparse |= ((nonzero > 0) & ((nonzero < FEW) | (nonzero.max(axis=0) <= present))).any(axis=0)
        moments += present
    return set(np.flatnonzero(sparse & (moments > 1)).tolist())


def averaged_instead(names: Sequence[str], sparse: set[int]) -> str:
    return (
        f"Too few subjects carry {listing(names[at] for at in sorted(sparse))} in some cells for them to be weighted, "
        "so this is the average estimate and not the paper one. Merge rare levels, or use --combine pooled."
    )


def too_many_blocks(n_blocks: int, n: int, unit: str) -> str:
    return (
        f"{n:,} {unit}s are too few to weight {n_blocks:,} blocks, so this is the average estimate and not the pooled "
        "one. Use fewer blocks, or --combine average."
    )


def sparse_terms(cells: Sequence[Summary], parameters: Parameters, n_blocks: int) -> Iterator[str]:
    """Warnings of terms that few subjects have, in all or in each cell that was solved alone."""
    names = np.array(parameters.names)
    nonzero = fewest_subjects(BlockSupport.of(cells, n_blocks).nonzero, parameters)
    most = nonzero.max(axis=0) * ~parameters.is_fixed_effect[parameters.mask]
    if (sparse := (most > 0) & (most < FEW)).any():
        remedy = parameters.remedy(names[sparse], "Merge rare levels.")
        yield (
            f"Too few {parameters.unit}s carry {parameters.words(names[sparse])}, so the intervals may be wrong. "
            f"{remedy}"
        )
    at_own_roots = [cell for cell in cells if cell.point == "own"]
    if len({cell.group for cell in at_own_roots}) > 1:
        cells_with_it = sum(cell.nonzero[: len(names)] > 0 for cell in at_own_roots)
        scattered = nonzero.sum(axis=0) < _SUBJECTS_A_CELL * cells_with_it
        if scattered.any():
            yield (
                f"Under ten {parameters.unit}s a cell carry {parameters.words(names[scattered])}, so the standard "
                "errors are too small. Use fewer groups."
            )


def off_the_lines(error: float, whose: str) -> str:
    return (
        f"The estimate rests on straight lines through {whose} equations, drawn far enough from it that it may "
        f"be off by about {error:.2g} standard errors."
    )
