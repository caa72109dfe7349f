"""A working basis for designs whose columns are nearly collinear. It changes only the rounding of a fit."""

from collections.abc import Sequence

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.formulas.design import Design
from ddimm_spark.formulas.parts import ColumnSet, column_sets, contrasts, product
from ddimm_spark.responses.frame import Frame, n_rows

_NEARLY_A_MIX = 1e-2  # a column whose residual is below this share of it is replaced by that
_ROUNDING = 1e-12
_LARGE = 100


def working_basis(design: Design, sample: Frame, is_shared: Array, is_curve: Array) -> Array:
    """X @ basis has X's categories as they are: a number sheds other numbers, and within a category only its mean.

    No per-block column sheds a shared one, so that no shared coefficient depends on them; and no curve a constant.
    """
    sets, factors = column_sets(design), design.factor_values(sample, strict=False)
    numbers = np.column_stack([product(factors, one.numbers, n_rows(sample)) for one in sets]).astype(float)
    numbers, basis = numbers[np.isfinite(numbers).all(axis=1)], np.eye(len(design.columns))
    # A category without a reference level adds up to a column of ones, which stands in for an intercept.
    plain = [at for at, one in enumerate(sets) if not one.categories or _adds_up_to_one(design, one)]
    firsts = [sets[at].columns[0] for at in plain]
    order = sorted(range(len(plain)), key=lambda k: (is_shared[firsts[k]], not is_curve[firsts[k]]))
    of_plain = _conditioning_with_curves(numbers[:, plain], order, is_curve[firsts])
    for target, recipe in zip(plain, of_plain.T, strict=True):
        for source, multiple in zip(plain, recipe, strict=True):
            if not sets[target].categories:
                basis[sets[source].columns, sets[target].columns[0]] = multiple
    for one, values in zip(sets, numbers.T, strict=True):
        if one.categories and one.numbers and len(values) and values.std() < _NEARLY_A_MIX * abs(values.mean()):
            allowed = (is_shared <= is_shared[one.columns[0]]) & (is_curve >= is_curve[one.columns[0]])
            basis[:, one.columns] -= values.mean() * _without_number(design, one, sets, allowed)
    return basis


def changes_categories(design: Design, basis: Array) -> bool:
    columns = [at for one in column_sets(design) if one.categories for at in one.columns]
    return int(np.count_nonzero(basis[:, columns])) > len(columns)


def _adds_up_to_one(design: Design, one: ColumnSet) -> bool:
    return not one.numbers and bool((contrasts(design, one.columns, one.categories).sum(axis=1) == 1).all())


def _without_number(design: Design, target: ColumnSet, sets: Sequence[ColumnSet], allowed: Array) -> Array:
    """The mixes of allowed columns that give the target's contrasts alone; zeros if there are none."""
    within = [one for one in sets if not one.numbers and set(one.categories) <= set(target.categories)]
    sources = [at for one in within for at in one.columns if allowed[at]]
    mixes = np.zeros((len(design.columns), len(target.columns)))
    if sources:
        given, wanted = (contrasts(design, columns, target.categories) for columns in (sources, target.columns))
        found = np.linalg.lstsq(given, wanted)[0].round(12)
        mixes[sources] = found * np.allclose(given @ found, wanted)
    return mixes


def _conditioning(sample: Array, order: Sequence[int]) -> Array:
    """A basis in which no column of the design is nearly a mix of those before it in `order`.

    Years, timestamps and raw powers are. Their moments would look redundant beside the intercept's
    and be dropped, so each is replaced by its residual in a sample. Other columns are left alone.
    """
    basis, size = np.eye(sample.shape[1]), np.linalg.norm(sample, axis=0)
    directions, recipes = np.zeros((0, len(sample))), np.zeros((0, len(basis)))
    for at in order:
        rest, recipe = sample[:, at], np.eye(len(basis))[at]
        for _ in range(2):  # twice is enough to orthogonalise
            shares = directions @ rest
            rest, recipe = rest - shares @ directions, recipe - shares @ recipes
        norm = np.linalg.norm(rest)
        if norm > _ROUNDING * (np.abs(recipe) @ size):
            directions, recipes = np.vstack([directions, rest / norm]), np.vstack([recipes, recipe / norm])
            if norm < _NEARLY_A_MIX * size[at]:
                basis[:, at] = recipe
        elif at != order[0] and (sample[:, order[0]] == 1).all() and _is_large_constant(sample[:, at]):
            basis[order[0], at] = -sample[0, at]  # it may vary outside the sample, so centre it
    return basis


def _conditioning_with_curves(sample: Array, order: Sequence[int], varies: Array) -> Array:
    """A constant column may shed a part of any column before it, but a curve's only a part of another curve's."""
    basis, curves = _conditioning(sample, order), np.flatnonzero(varies)
    basis[:, curves] = 0
    basis[np.ix_(curves, curves)] = _conditioning(sample[:, curves], range(len(curves)))
    return basis


def _is_large_constant(column: Array) -> bool:
    return len(column) > 0 and np.ptp(column) == 0 and abs(column[0]) > _LARGE
