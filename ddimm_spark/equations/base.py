"""The interface between a method and the rest: a `Model` bound to a cell gives `Equations`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ddimm_spark.declare import options_of, parse_fields
from ddimm_spark.equations.cell import Array, Cell
from ddimm_spark.equations.families import Family, Gaussian
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.solver.matrices import differentiate

if TYPE_CHECKING:
    from ddimm_spark.equations.cross_products import Runs

UNREPORTED = ""  # the name of a parameter that users are not shown
USED_INDEPENDENCE = "No root was found with the working correlation, so independence was used."
_DIFFERENCE_STEP = 0.01  # in standard errors


class Evaluation(NamedTuple):
    """A cell's equations at one value of its parameters, one equation a parameter."""

    scores: Array  # a row a subject
    sensitivity: Array  # minus the derivative of the summed scores
    objective: float | None = None  # what the equations maximise, if anything
    stepping: Array | None = None  # a safer matrix than the sensitivity for steps far from the root
    statistics: Any = None  # as `Equations.statistics`, for a method whose tuning follows the parameters

    @property
    def total(self) -> Array:
        return np.ones(len(self.scores)) @ self.scores  # BLAS is faster than sum(axis=0)

    @property
    def squares(self) -> Array:
        return np.einsum("ij,ij->j", self.scores, self.scores)

    @property
    def safe_sensitivity(self) -> Array:
        return self.sensitivity if self.stepping is None else self.stepping


class Equations(ABC):
    """One model on one cell. Parameters come in the order of `Model._parameters`, then `extra`."""

    cell: Cell
    n_observations: int
    n_mean: int  # the leading parameters that are coefficients of the mean
    extra: Sequence[str] = ()  # scale and correlation: always the cell's own
    can_separate = False  # whether a coefficient can run off to infinity
    mixes_scores = False  # whether a subject has a score even for columns in which it is zero
    is_linear = False  # whether the mean's equations are linear in its coefficients
    is_gradient = True  # whether the scores are the objective's gradient, and not a multiple that varies by block

    @abstractmethod
    def start(self) -> Array:
        """Where to start solving this cell alone."""

    @abstractmethod
    def guess(self, beta: Array) -> Array:
        """All the parameters, from the coefficients of the formula's columns, with no solving."""

    @abstractmethod
    def evaluate(self, params: Array) -> Evaluation: ...

    def scores(self, params: Array) -> Array:
        return self.evaluate(params).scores

    def bounds(self) -> Sequence[tuple[float, float]]:
        """Limits on the last few parameters. Equal limits fix one."""
        return ()

    def limits(self, count: int) -> tuple[Array, Array]:
        """The lower and upper bounds of all the parameters."""
        bounds = list(self.bounds())
        low, high = np.array([(-np.inf, np.inf)] * (count - len(bounds)) + bounds).T
        return low, high

    def statistics(self, params: Array) -> Any:
        """This cell's part of what `Model._tuning` needs. The parts of a block's cells are added up."""
        return None

    def subject_sensitivities(self, params: Array, last: Evaluation, chosen: Array, count: int) -> Array:
        """Each chosen subject's part of the sensitivity, in the first `count` parameters."""
        spread, curvature = np.sqrt(last.squares[:count]), np.abs(last.sensitivity.diagonal()[:count])
        errors = np.divide(spread, curvature, out=np.zeros(count), where=curvature > 0)
        steps = np.maximum(_DIFFERENCE_STEP * errors, 1e-7 * np.abs(params[:count]))
        return differentiate(lambda at: self.scores(at)[chosen, :count], params, steps)

    def bend(self, params: Array, sensitivity: Array) -> Array | None:
        """How far the mean's equations are from linear, as `gmm.accuracy` defines it. None if that is unknown."""
        return np.zeros((self.n_mean, self.n_mean)) if self.is_linear else None

    def edge(self, params: Array) -> str | None:
        """Words for a mean that has reached the limit of what the family allows, if one has."""
        return None

    def finish(self, params: Array, last: Evaluation) -> Evaluation:
        """The evaluation for inference, where it is dearer than the one for solving."""
        return last

    def report(self, params: Array) -> tuple[Array, Array]:
        """The parameters on the scale that users see, and their Jacobian."""
        return params, np.eye(len(params))

    def design_sums(self) -> Array:
        """The design's columns, added up for each subject."""
        return np.hstack([np.add.reduceat(chunk._rows(), chunk.starts[:-1], axis=1) for chunk in self.cell._chunks]).T

    def facts(self, params: Array, last: Evaluation) -> dict[str, float]:
        """Numbers for the table of cells, such as a bandwidth."""
        return {}

    def notes(self, params: Array) -> list[str]:
        """Warnings about this cell."""
        return []


class Needs(NamedTuple):
    """What a model asks of the plan."""

    order: bool = False  # a time column, with no time repeated within a subject
    longest: int | None = None  # most responses of one subject in one block
    times: int | None = None  # most distinct times in one block
    memory: int = 1  # working memory, in multiples of the cell's data
    runs: bool = False  # the cross-products of [X, y] are all that it needs
    linear: bool = True  # it sees X only through X @ beta, so the columns may be re-based
    weights: bool = True  # it takes prior weights
    rooted_blocks: bool = False  # it would give all the weight to a block that has no root alone
    one_block: bool = True  # its answer depends on how a subject's responses are cut into blocks


class Formula(NamedTuple):
    """A further formula of a model."""

    terms: str
    of_pairs: bool = False  # evaluated on pairs of responses, with the variable `lag`


@dataclass(frozen=True)
class Model(ABC):
    """A method with its options. Fields made with `declare.option` become flags."""

    name: ClassVar[str] = ""

    def __post_init__(self) -> None:
        parse_fields(self)

    @abstractmethod
    def _bind(self, cell: Cell, scope: Scope) -> Equations: ...

    def _bind_runs(self, runs: Runs, scope: Scope) -> Equations:
        """Like `_bind`, for models whose needs say `runs`."""
        raise NotImplementedError

    def _tuning(self, extent: Extent, statistics: Any) -> Any:
        """What a block's cells must have in common, from the sum of their `Equations.statistics`."""
        return None

    def _fallback(self) -> tuple[Model, str] | None:
        """A simpler model of the same coefficients for when this one finds no root, and words that say so."""
        return None

    def _needs(self) -> Needs:
        return Needs()

    def _family(self) -> Family:
        return Gaussian()

    def _formulas(self) -> dict[str, Formula]:
        return {}

    def _parameters(self, columns: Mapping[str, Sequence[str]]) -> dict[str, bool]:
        """Parameter names from each formula's columns, and whether all cells share each."""
        return dict.fromkeys(columns["mean"], True)

    def _code(self) -> tuple[Callable[..., Any], ...]:
        """The user's functions, which executors must receive."""
        return ()

    def _settings(self) -> dict[str, Any]:
        """Everything that defines the model, as JSON."""
        return {"model": self.name, **{name: getattr(self, name) for name in options_of(self)}}
