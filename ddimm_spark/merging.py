"""Adding up the outputs of tasks, in any order."""

from typing import Any


def merge(a: Any, b: Any) -> Any:
    """Sum two values of one shape: tuples by field, dicts by key, sets by union, the rest by `+`."""
    if a is None or b is None:
        return b if a is None else a
    if isinstance(a, tuple):
        fields = [merge(x, y) for x, y in zip(a, b, strict=True)]
        return type(a)(*fields) if hasattr(a, "_fields") else tuple(fields)
    if isinstance(a, dict):
        return a | {key: merge(a.get(key), value) for key, value in b.items()}
    return a | b if isinstance(a, set) else a + b
