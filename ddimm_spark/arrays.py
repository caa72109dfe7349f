"""Small things that every layer does with arrays and with the outputs of tasks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = 1e-300  # keeps a divisor off zero, and changes nothing else

# BLAS has fast routines for products of up to this many multiplications, and is slow for a few longer rows.
_SMALL_PRODUCT = 1_000_000
_BLOCK = 1024
_FEW_ROWS = 24  # up to which its routine for a matrix and itself is slower than the general one, and a copy


def products_of(left: Array, right: Array) -> Array:
    """left @ right.T for a few long rows.

    `@` holds the interpreter lock where its result is small, so here and in other inner loops np.dot stands for it.
    """
    if right is left:
        if len(left) > _FEW_ROWS:
            return np.dot(left, left.T)
        right = right.copy()
    size, n = len(left) * len(right), left.shape[1]
    is_small, has_small_blocks = size * n <= _SMALL_PRODUCT, size * _BLOCK <= _SMALL_PRODUCT
    if is_small or not has_small_blocks:
        return np.dot(left, right.T)
    end = n - n % _BLOCK
    left_blocks, right_blocks = (rows[:, :end].reshape(len(rows), -1, _BLOCK).swapaxes(0, 1) for rows in (left, right))
    return (left_blocks @ right_blocks.mT).sum(axis=0) + left[:, end:] @ right[:, end:].T


def ranges(starts: Array, lengths: Array) -> Array:
    """The whole numbers from each start, as many as its length, end to end."""
    places = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    places += np.arange(len(places))
    return places


def breaks(keys: Sequence[Array]) -> Array:
    """Marks the first row, each row in which some key differs from the row before, and the place after the last."""
    marks = np.zeros(len(keys[0]) + 1, dtype=bool)
    marks[[0, -1]] = True
    for key in keys:
        marks[1:-1] |= key[1:] != key[:-1]
    return marks


def union(parts: Sequence[Array]) -> Array:
    """The distinct values, sorted. np.unique would hash them, which is slower.

    Several parts are usually each in order, which the stable sort makes use of.
    """
    ordered = np.sort(np.concatenate(parts), kind="stable" if len(parts) > 1 else None)
    return ordered[breaks([ordered])[:-1]]


def evenly_spaced(values: Array, most: int) -> Array:
    """At most this many of the sorted values, from the least to the greatest."""
    ordered = np.sort(values)
    if len(ordered) <= most:
        return ordered
    return ordered[np.rint(np.linspace(0, len(ordered) - 1, most)).astype(int)]


def merge(a: Any, b: Any) -> Any:
    """Add up two outputs of one shape, in any order: tuples by field, dicts by key, sets by union, the rest by `+`."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, tuple):
        fields = [merge(x, y) for x, y in zip(a, b, strict=True)]
        return type(a)(*fields) if hasattr(a, "_fields") else tuple(fields)
    if isinstance(a, dict):
        return a | {key: merge(a.get(key), value) for key, value in b.items()}
    return a | b if isinstance(a, set) else a + b


def stretches(marked: Array, circular: bool = False) -> list[tuple[int, int]]:
    """The first and last place of each stretch of marks. On a circle, one may run from the end round to the start."""
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    found = list(zip(changes[::2].tolist(), (changes[1::2] - 1).tolist(), strict=True))
    if circular and len(found) > 1 and marked[0] and marked[-1]:
        return [*found[1:-1], (found[-1][0], found[0][1])]
    return found
