"""A working basis for designs whose columns are nearly collinear. It changes only the rounding of a fit."""

from collections.abc import Mapping, Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.design import LARGEST_VALUE, Design
from ddimm_spark.formulas.parts import ColumnSet, Numbers, column_sets, contrasts, level_codes, product
from ddimm_spark.responses.frame import Frame, n_rows

_NEARLY_A_MIX = 1e-2  # a column whose residual is below this share of it is replaced by that
_ROUNDING = 1e-12
_LARGE = 100


def working_basis(design: Design, sample: Frame, is_shared: Array, is_curve: Array) -> Array:
    """Choose a basis B for which X B is well conditioned, and has the categories of X as they are.

    Only numeric columns change, and alike in all levels of a category. No shared column is subtracted from a per-block
    one, so that no shared coefficient depends on those. No constant term is subtracted from a curve's column.
    """
    sets = column_sets(design)
    factors = design.factor_values(sample, strict=False)
    n = n_rows(sample)
    numbers = {one.numbers: product(factors, one.numbers, n).astype(float) for one in sets}
    usable = (np.abs(list(numbers.values())) <= LARGEST_VALUE).all(axis=0)
    numbers = {key: values[usable] for key, values in numbers.items()}
    basis = _among_numbers(design, sets, numbers, is_shared, is_curve)
    for target in (one for one in sets if one.numbers and usable.any()):
        first = target.columns[0]
        may_shed = (is_shared <= is_shared[first]) & (is_curve >= is_curve[first])
        sources = [one for one in sets if may_shed[one.columns[0]]]
        if target.categories:
            basis[:, target.columns] += _within_categories(design, target, sources, numbers)
            continue
        values = sum(basis[one.columns[0], first] * numbers[one.numbers] for one in sets if not one.categories)
        for category in (
            one for one in sources if one.categories and not one.numbers and not basis[one.columns, first].any()
        ):
            codes = level_codes(design, factors, category.categories)[usable]
            if (means := _means_if_nearly_all(design, category, codes, np.asarray(values))) is not None:
                basis[:, target.columns] -= _mixes(design, means, category, sources)
                break
    return basis


def _among_numbers(
    design: Design, sets: Sequence[ColumnSet], numbers: Mapping[Numbers, Array], is_shared: Array, is_curve: Array
) -> Array:
    """Condition the plain numbers. A category with no reference level adds up to ones, as an intercept does."""
    plain = [one for one in sets if not one.categories or _adds_up_to_one(design, one)]
    basis = np.eye(len(is_shared))
    firsts = [one.columns[0] for one in plain]
    order = sorted(range(len(plain)), key=lambda k: (is_shared[firsts[k]], not is_curve[firsts[k]]))
    if plain:
        sample = np.column_stack([numbers[one.numbers] for one in plain])
        for target, recipe in zip(plain, _conditioning_with_curves(sample, order, is_curve[firsts]).T, strict=True):
            for source, multiple in zip(plain, recipe, strict=True):
                if not target.categories:
                    basis[source.columns, target.columns[0]] = multiple
    return basis


def _within_categories(
    design: Design, target: ColumnSet, sources: Sequence[ColumnSet], numbers: Mapping[Numbers, Array]
) -> Array:
    """What a category's number sheds of the earlier numbers that the design has with the same contrasts."""
    own = contrasts(design, target.columns, target.categories)
    keys = sorted(numbers, key=bool)
    mixes = {
        key: _mixes(design, own, target._replace(numbers=key), sources) for key in keys[: keys.index(target.numbers)]
    }
    mixes = {key: mix for key, mix in mixes.items() if mix.any()}
    sample = np.column_stack([numbers[key] for key in (*mixes, target.numbers)])
    recipe = _conditioning(sample, range(sample.shape[1]))[:-1, -1]
    added = np.zeros((len(design.columns), len(target.columns)))
    for multiple, mix in zip(recipe, mixes.values(), strict=True):
        added += multiple * mix
    return added


def _means_if_nearly_all(design: Design, category: ColumnSet, codes: Array, values: Array) -> Array | None:
    """The values' mean in each level, as a column, if little else is left of them."""
    n_levels = int(np.prod([len(design.factors[at].levels or ()) for at in category.categories]))
    codes = np.clip(codes, 0, n_levels - 1)  # rows that will be dropped may have other levels
    means = np.bincount(codes, values, n_levels) / np.maximum(np.bincount(codes, minlength=n_levels), 1)
    left, size = np.linalg.norm(values - means[codes]), np.linalg.norm(values)
    return means[:, None] if _ROUNDING * size < left < _NEARLY_A_MIX * size else None


def changes_categories(design: Design, basis: Array) -> bool:
    columns = [at for one in column_sets(design) if one.categories for at in one.columns]
    return int(np.count_nonzero(basis[:, columns])) > len(columns)


def _adds_up_to_one(design: Design, one: ColumnSet) -> bool:
    return not one.numbers and bool((contrasts(design, one.columns, one.categories).sum(axis=1) == 1).all())


def _mixes(design: Design, wanted: Array, like: ColumnSet, sets: Sequence[ColumnSet]) -> Array:
    """The mixes of columns that give `wanted` in the levels of a set's categories, times its numbers; or else zeros."""
    within = [one for one in sets if one.numbers == like.numbers and set(one.categories) <= set(like.categories)]
    sources = [at for one in within for at in one.columns]
    mixes = np.zeros((len(design.columns), wanted.shape[1]))
    if sources:
        given = contrasts(design, sources, like.categories)
        multiples = np.linalg.lstsq(given, wanted)[0]
        multiples[np.abs(multiples) < _ROUNDING * np.abs(multiples).max()] = 0
        mixes[sources] = multiples * np.allclose(given @ multiples, wanted, atol=_ROUNDING * np.abs(wanted).max())
    return mixes


def _conditioning(sample: Array, order: Sequence[int]) -> Array:
    """A basis in which no column of the design is nearly a mix of those before it in `order`.

    Years, timestamps and raw powers are. Their moments would look redundant beside the intercept's
    and be dropped, so each is replaced by its residual in a sample. Other columns are left alone.
    """
    basis = np.eye(sample.shape[1])
    size = np.linalg.norm(sample, axis=0)
    directions, recipes = np.zeros((0, len(sample))), np.zeros((0, len(basis)))
    for at in order:
        rest, recipe = sample[:, at], np.eye(len(basis))[at]
        for _ in range(2):  # twice is enough to orthogonalise
            shares = directions @ rest
            rest, recipe = rest - shares @ directions, recipe - shares @ recipes
        norm = np.linalg.norm(rest)
        if norm > _ROUNDING * (np.abs(recipe) @ size):
            directions = np.vstack([directions, rest / norm])
            recipes = np.vstack([recipes, recipe / norm])
            if norm < _NEARLY_A_MIX * size[at]:
                basis[:, at] = recipe
        elif at != order[0] and (sample[:, order[0]] == 1).all() and _is_large_constant(sample[:, at]):
            basis[order[0], at] = -sample[0, at]  # it may vary outside the sample, so centre it
    return basis


def _conditioning_with_curves(sample: Array, order: Sequence[int], varies: Array) -> Array:
    """Condition a design in which a curve's column may shed only a part of another curve's."""
    basis = _conditioning(sample, order)
    curves = np.flatnonzero(varies)
    basis[:, curves] = 0
    basis[np.ix_(curves, curves)] = _conditioning(sample[:, curves], range(len(curves)))
    return basis


def _is_large_constant(column: Array) -> bool:
    return len(column) > 0 and np.ptp(column) == 0 and abs(column[0]) > _LARGE
