"""A term's derivative in one of its variables, by the chain rule, so that it is exact on any scale.

The variable is given a slope of 1 or −1, for the side to which it moves. At a step, the value is that just beyond it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ddimm_spark.arrays import Array
from ddimm_spark.errors import InputError
from ddimm_spark.formulas.design import Factor, for_expressions
from ddimm_spark.formulas.expression import expression
from ddimm_spark.formulas.transforms import State, stateful
from ddimm_spark.responses.frame import Frame

DIFFERENCE = np.array([-1.5, 2, -0.5])  # a slope from the values after 0, 1 and 2 steps, to second order
STEP = 2.0**-17  # of the length over which a polynomial changes, near the cube root of the rounding error

_SAME = 1e-9  # of a column's largest value
_JUMP = 0.01  # of a spline, whose values are about 1, within one step

# Each function's derivative; with two arguments, that in each of them.
_DERIVATIVES: dict[Any, Callable[..., Any]] = {
    np.add: lambda *_: (1, 1),
    np.subtract: lambda *_: (1, -1),
    np.multiply: lambda a, b: (b, a),
    np.divide: lambda a, b: (1 / b, -a / b / b),
    np.power: lambda a, b: (b * a ** (b - 1.0), a**b * np.log(a)),
    np.negative: lambda _: -1,
    np.positive: lambda _: 1,
    np.square: lambda a: 2 * a,
    np.sqrt: lambda a: 0.5 / np.sqrt(a),
    np.cbrt: lambda a: 1 / (3 * np.cbrt(a) ** 2),
    np.log: lambda a: 1 / a,
    np.log2: lambda a: 1 / a / np.log(2),
    np.log10: lambda a: 1 / a / np.log(10),
    np.log1p: lambda a: 1 / (1 + a),
    np.exp: np.exp,
    np.exp2: lambda a: np.exp2(a) * np.log(2),
    np.expm1: np.exp,
    np.sin: np.cos,
    np.cos: lambda a: -np.sin(a),
    np.tan: lambda a: 1 / np.cos(a) ** 2,
    np.arcsin: lambda a: 1 / np.sqrt(1 - a * a),
    np.arccos: lambda a: -1 / np.sqrt(1 - a * a),
    np.arctan: lambda a: 1 / (1 + a * a),
    np.sinh: np.cosh,
    np.cosh: np.sinh,
    np.tanh: lambda a: 1 / np.cosh(a) ** 2,
    np.arcsinh: lambda a: 1 / np.hypot(1, a),
    np.arctanh: lambda a: 1 / (1 - a * a),
}


def _clip(values: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    """Clip the values. NumPy takes the limits by the names `min` and `max` too."""
    low, high = limits.get("min", a_min), limits.get("max", a_max)
    return np.minimum(np.maximum(values, -np.inf if low is None else low), np.inf if high is None else high)


# Functions with corners, in terms of the others.
_IN_PIECES: dict[Any, Callable[..., Any]] = {
    np.absolute: lambda a: a * np.sign(a),
    np.maximum: lambda a, b: np.where(a > b, a, b),
    np.minimum: lambda a, b: np.where(a < b, a, b),
    np.remainder: lambda a, b: a - b * np.floor(a / b),
    np.clip: _clip,
}


@dataclass(eq=False)
class Sloped(NDArrayOperatorsMixin):
    """Values with their slopes, which NumPy's functions carry along. A function not listed above moves in steps."""

    value: Any
    slope: Any

    def __array_ufunc__(self, function: Any, method: str, *arguments: Any) -> Any:
        return self.__array_function__(function, (), arguments, {})

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        if function in _IN_PIECES:
            return _IN_PIECES[function](*arguments, **keywords)
        if function is np.where:
            condition, *choices = _just_beyond(arguments[0]), *map(_sloped, arguments[1:])
            values, slopes = zip(*((one.value, one.slope) for one in choices), strict=True)
            return Sloped(np.where(condition, *values), np.where(condition, *slopes))
        if function not in _DERIVATIVES:
            return function(*map(_just_beyond, arguments), **keywords)
        values = tuple(_sloped(argument).value for argument in arguments)
        derivatives = _DERIVATIVES[function](*values)
        pairs = zip(arguments, derivatives if len(arguments) > 1 else [derivatives], strict=True)
        parts = [np.where(one.slope == 0, 0, one.slope * by_it) for one, by_it in pairs if isinstance(one, Sloped)]
        return Sloped(function(*values), sum(parts))

    def __array__(self, *_: Any, **__: Any) -> Array:
        """Give the values without their slopes, which only a category asks for."""
        return np.asarray(_just_beyond(self))


def _sloped(values: Any) -> Sloped:
    return values if isinstance(values, Sloped) else Sloped(values, np.zeros(np.shape(values)))


def _just_beyond(values: Any) -> Any:
    if not isinstance(values, Sloped):
        return values
    return np.nextafter(values.value, np.where(values.slope == 0, values.value, np.copysign(np.inf, values.slope)))


def slopes(factor: Factor, frame: Frame, name: str) -> list[Array]:
    """Give the slope of each of a factor's columns. At a corner it is the mean of those on the two sides."""
    parsed = expression(factor.code)
    inputs: dict[str, Any] = {variable: for_expressions(frame[variable]) for variable in factor.variables}

    def moved(side: float) -> list[Sloped]:
        values = parsed.evaluate(
            inputs | {name: Sloped(inputs[name], np.full(len(inputs[name]), side))}, factor.states, _transforms
        )
        return _columns(values if factor.levels is None else np.asarray(values))

    if factor.levels is not None:
        if any((one.value != parsed.evaluate(inputs, [])).any() for side in (1, -1) for one in moved(side)):
            raise in_steps(name)
        return []
    of_columns = []
    for here, up, down in zip(factor.fields(frame).values(), moved(1), moved(-1), strict=True):
        if np.abs(np.array([up.value, down.value], dtype=float) - here).max() > _SAME * np.abs(here).max():
            raise in_steps(name)
        of_columns.append((up.slope - down.slope) / 2)
        if not (is_finite := np.isfinite(of_columns[-1])).all():
            raise InputError(
                f"{factor.name} has no finite slope where {name} is {inputs[name][~is_finite][0]:g}. {_instead(name)}"
            )
    return of_columns


def in_steps(name: str) -> InputError:
    return InputError(f"The mean moves in steps with {name}, so it has no slope. {_instead(name)}")


def _instead(name: str) -> str:
    return f"Compare chosen values instead: means({name!r}, at={{{name!r}: [...]}})."


def _columns(values: Any) -> list[Sloped]:
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        return [_sloped(column) for column in values.values()]
    sloped = _sloped(values)
    return [sloped] if np.ndim(sloped.value) == 1 else list(map(Sloped, sloped.value.T, sloped.slope.T))


def _transforms() -> dict[str, Any]:
    return {name: partial(_through, name, transform) for name, transform in stateful().items()}


def _through(name: str, transform: Callable[..., Any], x: Any, *arguments: Any, _state: State, **keywords: Any) -> Any:
    """Carry slopes through a transform: centring is linear, and polynomials' differences are all but exact."""
    apply = partial(transform, _state=_state, **keywords)
    if not isinstance(x, Sloped):
        return apply(x, *arguments)
    if name in ("center", "scale", "standardize"):
        return Sloped(apply(x.value, *arguments), x.slope / (_state.get("scale") or 1))
    step = _step(x, _state)
    after = np.array([[one.value for one in _columns(apply(x.value + k * step, *arguments))] for k in range(3)])
    has_jumped = (np.abs(after[1] - after[0]) > _JUMP) & ("knots" in _state)
    values = np.where(has_jumped, after[1], after[0])
    slope = np.tensordot(DIFFERENCE, after, 1) / step * x.slope
    return Sloped(values.T, slope.T)


def _step(x: Sloped, state: State) -> Array:
    side = np.where(x.slope < 0, -1.0, 1.0)
    if "knots" in state:
        knots = np.unique(state["knots"])
        return within(x.value, side * power_of_two(STEP * np.diff(knots).min()), knots[0], knots[-1])
    spread = np.sqrt(state["norms2"][1]) if state.get("norms2") else np.maximum(np.abs(x.value), 1e-100)
    return side * power_of_two(STEP * spread)


def power_of_two(step: Any) -> Array:
    """Give the nearest power of two, since that is added without rounding."""
    return np.exp2(np.round(np.log2(step)))


def within(values: Array, step: Array, low: float, high: float) -> Array:
    """The step, turned round where two of them would leave the range."""
    leaves = (low <= values) & (values <= high) & ((values + 2 * step < low) | (values + 2 * step > high))
    return np.where(leaves, -step, step)
