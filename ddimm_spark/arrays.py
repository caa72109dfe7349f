"""Small things that every layer does with arrays and with the outputs of tasks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

TINY = 1e-300  # keeps a divisor off zero, and changes nothing else


def with_zeros(matrix: Array, below: int = 0, right: int = 0) -> Array:
    """Add rows and columns of zeros to a matrix. `np.pad` takes ten times as long."""
    padded = np.zeros((len(matrix) + below, matrix.shape[1] + right))
    padded[: len(matrix), : matrix.shape[1]] = matrix
    return padded


def ranges(starts: Array, lengths: Array) -> Array:
    """The whole numbers from each start, as many as its length, end to end."""
    places = np.repeat(starts - (np.cumsum(lengths) - lengths), lengths)
    places += np.arange(len(places))
    return places


def breaks(keys: Sequence[Array]) -> Array:
    """Marks the first row, each row in which some key differs from the row before, and the place after the last."""
    marks = np.zeros(len(keys[0]) + 1, dtype=bool)
    marks[0] = marks[-1] = True
    for key in keys:
        marks[1:-1] |= key[1:] != key[:-1]
    return marks


def against_previous(compare: np.ufunc, values: Array, starts: Array) -> Array:
    """compare(next value, value) for each row but the last; false where the next is at one of the starts."""
    marks = compare(values[1:], values[:-1])
    marks[starts[1:-1] - 1] = False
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


def spans(marked: Array, circular: bool = False) -> list[tuple[int, int]]:
    """The first and last place of each span of marks. On a circle, one may run from the end round to the start."""
    changes = np.flatnonzero(np.diff(marked, prepend=False, append=False))
    bounds = list(zip(changes[::2].tolist(), (changes[1::2] - 1).tolist(), strict=True))
    if circular and len(bounds) > 1 and marked[0] and marked[-1]:
        return [*bounds[1:-1], (bounds[-1][0], bounds[0][1])]
    return bounds
