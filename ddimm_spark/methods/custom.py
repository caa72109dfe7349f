"""A user's own method: one function from a cell and parameters to per-subject scores."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.matrices import differentiate
from ddimm_spark.equations.model import Model, Needs
from ddimm_spark.equations.scope import Scope
from ddimm_spark.errors import FitError, InputError, first_line

Function = Callable[[Cell, Array], Array]

_DIFFERENCE_STEP = 6e-6  # the cube root of the rounding error, which suits central differences
_DERIVATIVE_TOLERANCE = 0.01


@dataclass(frozen=True)
class Custom(Model):
    """Estimating equations of your own.

    `scores(cell, params)` returns a row for each subject and a column for each parameter; column j
    must depend on parameter j. The parameters are the formula's coefficients, then those named in
    `shared` (common to all cells), then those in `own` (estimated afresh in each cell).
    `derivative(cell, params)` is the derivative of the column sums, an equation a row; finite
    differences stand in for it. `start` is a vector or a function of the cell, and zeros by default.
    With `ordered`, the fit needs a time column and refuses repeated times.
    """

    scores: Function
    derivative: Function | None = None
    start: Sequence[float] | Callable[[Cell], Array] | None = None
    shared: Sequence[str] = ()
    own: Sequence[str] = ()
    ordered: bool = False

    def __post_init__(self) -> None:
        if not callable(self.scores):
            raise InputError("Custom needs a function: Custom(scores), with scores(cell, params).")
        for part in ("shared", "own"):
            names = getattr(self, part)
            object.__setattr__(self, part, (names,) if isinstance(names, str) else tuple(names or ()))

    def needs(self) -> Needs:
        return Needs(order=self.ordered, linear=False, memory=2)

    def parameters(self, columns: Mapping[str, Sequence[str]]) -> dict[str, bool]:
        names = [*columns["mean"], *self.shared, *self.own]
        if len(set(names)) < len(names):
            raise InputError(f"Custom's parameters repeat a name: {', '.join(names)}. Rename one.")
        return {name: name not in self.own for name in names}

    def user_functions(self) -> tuple[Callable[..., Any], ...]:
        return tuple(f for f in (self.scores, self.derivative, self.start) if callable(f))

    def settings(self) -> dict[str, Any]:
        function = getattr(self.scores, "__name__", type(self.scores).__name__)
        names = {"shared": [*self.shared], "own": [*self.own]}
        return {"model": "custom", "function": function, **names, "ordered": self.ordered}

    def bind(self, cell: Cell, scope: Scope) -> Equations:
        return _CustomEquations(cell, self)

    @classmethod
    def stand_in(cls, settings: Mapping[str, Any]) -> Custom:
        """The model of a stored run, which holds the function's name and never its code."""

        def absent(*_: object) -> Array:
            raise InputError("a stored run does not hold your function. Pass the same model= again.")

        absent.__name__ = str(settings["function"])
        return cls(absent, shared=settings["shared"], own=settings["own"], ordered=settings["ordered"])


def _for_the_user(cell: Cell) -> Cell:
    """Give a cell that a user's function cannot write into, and whose numbers are in no type that overflows."""

    def read_only(values: Array) -> Array:
        view = values.view()
        view.flags.writeable = False
        return view

    offset = None if cell.offset is None else read_only(np.asarray(cell.offset, dtype=float))
    weights = None if cell.weights is None else read_only(np.asarray(cell.weights, dtype=float))
    cell = replace(cell, outcome=read_only(cell.outcome), offset=offset, weights=weights)
    cell.X.flags.writeable = False
    return cell


class _CustomEquations(Equations):
    can_separate = True

    def __init__(self, cell: Cell, model: Custom) -> None:
        self.cell = cell = _for_the_user(cell)
        self.model = model
        self.n_observations = cell.n_observations
        further = len(model.shared) + len(model.own)
        self.n_mean = cell.X.shape[1] + further
        size = np.sqrt(np.mean(cell.X**2, axis=0))
        self.typical = np.append(1 / np.where(size > 0, size, 1), np.ones(further))

    @property
    def n_kinds_of_event(self) -> int:
        """Two, since the outcome may be binary."""
        return 2

    def _call(self, role: str, shape: tuple[int, ...], *arguments: Array) -> Array:
        function = getattr(self.model, role)
        try:
            raw = function(self.cell, *(a.copy() for a in arguments)) if callable(function) else function
            value = np.array(raw, dtype=float)
        except Exception as error:
            raise FitError(f"your {role} function raised {type(error).__name__}: {first_line(error)}") from error
        if value.shape != shape:
            advice = " Add up responses with cell.sum_by_subject." if len(value.shape) and role == "scores" else ""
            raise FitError(f"your {role} gave shape {value.shape}, where {shape} is needed.{advice}")
        return value

    def scores(self, params: Array) -> Array:
        return self._call("scores", (self.cell.n_subjects, self.n_mean), params)

    def _differences(self, params: Array) -> Array:
        sizes = _DIFFERENCE_STEP * np.maximum(np.abs(params), self.typical)
        return differentiate(lambda at: self.scores(at).sum(axis=0), params, sizes)

    def guess(self, beta: Array) -> Array:
        """Give the user's start values, since only the user knows what the coefficients mean."""
        params = np.zeros(self.n_mean) if self.model.start is None else self._call("start", (self.n_mean,))
        self._check_functions(params)
        return params

    def _check_functions(self, params: Array) -> None:
        if not np.isfinite(self.scores(params)).all():
            raise FitError(
                f"your scores are not finite at the start values {params.tolist()}. Pass better ones as start=."
            )
        numeric = self._differences(params)
        if not np.diag(numeric).any():
            raise FitError(
                "your scores do not change with the parameters at the start values. Smooth them, or pass start=."
            )
        if self.model.derivative is not None:
            given = self.evaluate(params).sensitivity
            size = np.sqrt(np.abs(np.outer(np.diag(numeric), np.diag(numeric))))
            wrong = ~(np.abs(given - numeric) <= _DERIVATIVE_TOLERANCE * (size + np.abs(numeric)))
            if wrong.any():
                i, j = np.argwhere(wrong)[0]
                raise FitError(
                    f"entry [{i}, {j}] of your derivative is {-given[i, j]:.6g} at the start values, but finite "
                    f"differences give {-numeric[i, j]:.6g}. Correct it, or leave derivative= out."
                )

    def evaluate(self, params: Array) -> Evaluation:
        if self.model.derivative is None:
            return Evaluation.of(self.scores(params), self._differences(params))
        return Evaluation.of(self.scores(params), -self._call("derivative", (self.n_mean, self.n_mean), params))
