"""The transforms that learn from the data, and R's `interaction`. Most are formulaic's."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
import scipy

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.responses.frame import Labels, Values, factorise, label, paired

MOST_COLUMNS = 1000
STATEFUL = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")

_EXPANDING = ("bs", "ns", "cr", "cs", "cc", "poly")

State = dict[str, Any]


def stateful() -> dict[str, Callable[..., Any]]:
    theirs = import_module("formulaic.transforms").TRANSFORMS
    transforms = {name: theirs.get(name) for name in STATEFUL}
    transforms.update(ns=_ns, poly=partial(_poly, theirs["poly"]))
    return transforms | {name: partial(_within_limits, name, transforms[name]) for name in _EXPANDING}


def _within_limits(name: str, transform: Callable[..., Any], x: Array, *arguments: Any, **keywords: Any) -> Any:
    check_size(name, arguments, keywords)
    return transform(x, *arguments, **keywords)


def check_size(name: str, arguments: Sequence[Any], keywords: Mapping[Any, Any]) -> None:
    """Refuse a basis that is too large before any of it is built. `arguments` are those after the variable."""
    sizes = [*arguments[:1], keywords.get("df"), keywords.get("degree")]
    if name == "bs":
        sizes += arguments[2:3]
    columns = max((size for size in sizes if isinstance(size, (int, float))), default=0)
    if name in _EXPANDING and columns > MOST_COLUMNS:
        raise InputError(f"it has over {MOST_COLUMNS:,} coefficients, the limit. Ask for fewer")


def _poly(theirs: Callable[..., Any], x: Array, *arguments: Any, _state: State, **keywords: Any) -> Any:
    """Give orthogonal polynomials with a mean square of 1. R's have a sum of squares of 1, which depends on n."""
    if not _state:
        theirs(x, *arguments, _state=_state, **keywords)
        if norms := _state.get("norms2"):
            _state["norms2"] = {degree: norm / norms[0] for degree, norm in norms.items()}
    return theirs(x, *arguments, _state=_state, **keywords)


def _ns(
    x: Array,
    df: int | None = None,
    knots: Sequence[float] | None = None,
    intercept: bool = False,
    boundary_knots: Sequence[float] | None = None,
    *,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    _state: State,
) -> dict[int, Array]:
    """A natural cubic spline in R's basis: B-splines, turned so that the second derivative is zero at both ends."""
    if not _state:
        low, high = (x.min(), x.max()) if boundary_knots is None else sorted(boundary_knots)
        low = low if lower_bound is None else lower_bound
        high = high if upper_bound is None else upper_bound
        inner: Any = knots
        if knots is None:
            count = max((df or 1) - 1 - intercept, 0)
            inner = np.quantile(x[(low <= x) & (x <= high)], np.arange(1, count + 1) / (count + 1))
        every = np.concatenate([[low], np.sort(np.atleast_1d(inner)), [high]])
        if every[0] >= every[1] or every[-2] >= every[-1]:
            raise InputError("a knot falls on the boundary or beyond it. Use a smaller df, or name the knots")
        _state["knots"] = every.astype(float).tolist()
    ends = np.array(_state["knots"])[[0, -1]]
    padded = np.pad(_state["knots"], 3, mode="edge")
    splines = scipy.interpolate.BSpline(padded, np.eye(len(padded) - 4)[:, 0 if intercept else 1 :], 3)
    nearest = np.clip(x, *ends)
    basis = splines(nearest) + splines(nearest, nu=1) * (x - nearest)[:, None]  # straight beyond the ends
    rotation = np.linalg.qr(splines(ends, nu=2).T, mode="complete").Q
    return dict(enumerate((basis @ rotation[:, 2:]).T, 1))


def interaction(*factors: Values) -> Array:
    """One category, with a level such as `drug.north` for each combination that occurs.

    A value that has a dot of its own is marked, so that 1.⟨1.1⟩ is not ⟨1.1⟩.1.
    """
    words = []
    for part in (factorise(values if isinstance(values, Labels) else np.asarray(values)) for values in factors):
        plain = [str(label(value)) for value in part.values]
        words.append(Labels(np.array([f"⟨{word}⟩" if "." in word else word for word in plain], dtype=str), part.codes))
    return reduce(partial(paired, between="."), words).decoded()


def unmarked(level: str) -> str:
    """Give such a level as R writes it."""
    return level.replace("⟨", "").replace("⟩", "")
