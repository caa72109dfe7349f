"""Whether the cells together identify the coefficients, in words that name the remedy."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.matrices import is_regular
from ddimm_spark.equations.parameters import Parameters
from ddimm_spark.errors import FitError
from ddimm_spark.gmm.moments import Minimum
from ddimm_spark.gmm.summary import Summary
from ddimm_spark.gmm.sums import MomentSums
from ddimm_spark.gmm.support import FEW, BlockSupport, fewest_subjects

_SINGULAR = 1e-10  # a singular value this small, with the diagonal scaled to one
_INVOLVED = 1e-4  # a coefficient's least part in a null vector
_CANCELLED = 1e-6  # of the blocks' variances, that their sum has where it is zero but for convergence
_SUBJECTS_A_CELL = 10  # who have a term, below which its cells lose a visible share of its variance


def _singular(matrix: Array, names: Sequence[str]) -> tuple[Array, int]:
    """The coefficients that take part in the matrix's null space, and that space's dimension."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size[size == 0] = 1
    if is_regular(matrix, np.sqrt(_SINGULAR)):
        return np.array([], dtype=str), 0
    _, values, right = np.linalg.svd(matrix / np.outer(size, size))
    null = right[values <= _SINGULAR * max(values[0], 1)]
    return np.array(names)[np.abs(null).max(axis=0, initial=0) > _INVOLVED], len(null)


def estimable(sums: MomentSums, parameters: Parameters) -> None:
    """Refuse a coefficient that has no estimate, or whose variance the cut has taken away."""
    if sums.n_clusters == 1:
        raise FitError(f"Too few {parameters.unit}s: all the responses are those of one. Check --{parameters.unit}.")
    identified(sums.added.moments.A, parameters)
    if len({cell.group for cell in sums.cells if cell.point == "own"}) > 1:
        nonzero = fewest_subjects(np.array([cell.nonzero for cell in sums.cells]), parameters)
        if (single := (nonzero.max(axis=0) == 1) & ~parameters.is_fixed_effect[parameters.mask]).any():
            raise FitError(
                f"No standard error can be had for {parameters.words(np.array(parameters.names)[single])}: in every "
                f"cell it, or the reference level, rests on a single {parameters.unit}. Use fewer groups."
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


def without_variance(sums: MomentSums, parameters: Parameters, n_blocks: int) -> list[str]:
    """Name the coefficients that one subject carries alone, so that their moments cannot be weighted.

    That subject's scores add up to zero at the root. If a different subject carries the coefficient in each block,
    their scores at a common root are not zero, and it is not named.
    """
    assert sums.stacked is not None
    p = len(parameters.names)
    nonzero = BlockSupport.of(sums.cells, n_blocks).nonzero
    counts = np.maximum(nonzero.max(axis=0), 1)
    if all(cell.point != "own" for cell in sums.cells):
        indicators = parameters.indicators[parameters.mask]
        by_block = sums.stacked.moments.V.reshape(n_blocks, p, n_blocks, p)
        added = np.einsum("jakb,ai,bi->i", by_block, indicators, indicators, optimize=True)
        apart = np.einsum("jajb,ai,bi->i", by_block, indicators, indicators, optimize=True)
        counts = np.where(added > _CANCELLED * apart, nonzero.sum(axis=0).clip(1), counts)
    is_absent = np.append(np.zeros(p, dtype=bool), ~nonzero[:, p:].any(axis=0))
    is_lone = fewest_subjects(np.where(is_absent, 0, counts), parameters) == 1
    return np.array(parameters.names)[is_lone & sums.added.moments.A.any(axis=0)].tolist()


def sparse_in_a_group(cells: Sequence[Summary], parameters: Parameters) -> set[int]:
    """Coefficients whose subjects are too few, in some group, for `paper` to give each of their moments a variance."""
    groups: dict[int, list[Array]] = {}
    for cell in cells:
        groups.setdefault(cell.group, []).append(fewest_subjects(cell.nonzero, parameters))
    sparse = np.zeros(len(parameters.names), dtype=bool)
    moments = 0
    for nonzero in map(np.array, groups.values()):
        present = np.count_nonzero(nonzero, axis=0)
        sparse |= ((nonzero > 0) & ((nonzero < FEW) | (nonzero.max(axis=0) <= present))).any(axis=0)
        moments += present
    return set(np.flatnonzero(sparse & (moments > 1)).tolist())


def scattered_terms(cells: Sequence[Summary], parameters: Parameters, n_blocks: int) -> Iterator[str]:
    """Warn of terms that few subjects have in each cell that was solved alone."""
    at_own_roots = [cell for cell in cells if cell.point == "own"]
    if len({cell.group for cell in at_own_roots}) > 1:
        names = np.array(parameters.names)
        nonzero = fewest_subjects(BlockSupport.of(cells, n_blocks).nonzero, parameters)
        cells_with_it = sum(cell.nonzero[: len(names)] > 0 for cell in at_own_roots)
        if (scattered := nonzero.sum(axis=0) < _SUBJECTS_A_CELL * cells_with_it).any():
            yield (
                f"Under ten {parameters.unit}s a cell carry {parameters.words(names[scattered])}, so the standard "
                "errors are too small. Use fewer groups."
            )
