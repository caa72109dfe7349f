"""What a method must provide: a `Model` holds its options, and bound to a cell it gives `Equations`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

from ddimm_spark.arrays import Array
from ddimm_spark.declare import between, one_of, option, options_of, parse_fields
from ddimm_spark.equations.base import Equations
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS
from ddimm_spark.equations.families import FAMILIES, LINKS, Family, Gaussian
from ddimm_spark.equations.scope import Extent, Scope
from ddimm_spark.equations.sifting import Sifted
from ddimm_spark.errors import InputError

SERIAL = ("independence", "exchangeable", "ar1")  # the correlations that cost one sweep over a subject's responses
USED_INDEPENDENCE = "No root was found with the working correlation, so independence was used."


class Needs(NamedTuple):
    """What a model asks of the plan and of the passes."""

    order: bool = False  # a time column, with no time repeated within a subject
    longest: int | None = None  # most responses of one subject in one block
    times: int | None = None  # most distinct times in one block
    memory: int = 1  # working memory, in multiples of the cell's data
    condenses: bool = False  # it sees a series only through its means and cross-products
    counts: bool = False  # responses with the same design row may come as their count, mean and spread
    curves: bool = False  # its coefficients may be curves
    sampling_weights: bool = False  # it takes them
    linear: bool = True  # it sees X only through X @ beta, so the columns may be re-based
    weights: bool = True  # it takes prior weights
    rooted_blocks: bool = False  # it would give all the weight to a block that has no root alone; needs a fallback
    tuning: Literal["never", "once", "always"] = "never"  # when `Model.tuning` is asked: always is at every point
    absorbs: bool = False  # each subject has a level of its own, so a cell must hold all of its responses
    histories: bool = False  # a row counts for what the subject's earlier rows make it, so a cell has them all in order


class Variation(NamedTuple):
    """What varies within subjects. It adds up over cells."""

    products: Array  # of the design's columns, each less its subject's mean
    n_changes: int  # of the outcome or the offset, from one response to the next


class Formula(NamedTuple):
    """A further formula of a model."""

    terms: str
    of_pairs: bool = False  # evaluated on pairs of responses, with the variable `lag`
    is_auxiliary: bool = False  # its coefficients come last, under the formula's name, and are not the user's question


@dataclass(frozen=True)
class Model(ABC):
    """A method with its options. Fields made with `declare.option` become flags. Only they are public."""

    name: ClassVar[str] = ""

    def __post_init__(self) -> None:
        parse_fields(self)
        correlation = getattr(self, "correlation", None)
        if getattr(self, "rho", None) is not None and correlation not in ("exchangeable", "ar1"):
            raise InputError(
                f"--rho has no meaning for {correlation}. Add --correlation exchangeable or ar1, or remove it."
            )
        family = self.outcome_family()
        if hasattr(self, "link"):
            object.__setattr__(self, "link", family.link.name)

    @abstractmethod
    def bind(self, cell: Cell, scope: Scope) -> Equations: ...

    def needs(self) -> Needs:
        return Needs(order=getattr(self, "correlation", None) == "ar1")

    def outcome_family(self) -> Family:
        return Gaussian()

    def tuning(self, extent: Extent, statistics: Any) -> Any:
        """What a block's cells must have in common, from the sum of their `Equations.statistics`."""
        return None

    def drift(self, n_coefficients: int, n_subjects: float) -> float:
        """About how many standard errors lie between one fit and two runs combined, because each tuned itself."""
        return 0.0

    def doubts(self, responses: Mapping[str, float]) -> list[str]:
        """Give the method's own warnings, from about how many responses decide each coefficient."""
        return []

    def fallback(self) -> tuple[Model, str] | None:
        """A simpler model of the same coefficients for when this one finds no root, and words that say so."""
        return None

    def starter(self) -> Model | None:
        """A simpler model whose root is this one's start. Without one, the start is a constant mean."""
        return None

    def variation(self, cell: Cell) -> Variation | None:
        """What is left to vary, where each subject has a level of its own."""
        return None

    @property
    def reasons_to_drop(self) -> tuple[str, ...]:
        """The words in which `prepared` says why it leaves out some rows."""
        return ()

    def prepared(self, sifted: Sifted) -> Sifted:
        """Give a cell as it is kept for all the passes, without the rows that say nothing about the coefficients."""
        return sifted

    def further_columns(self) -> list[str]:
        """Name the columns of numbers that the model reads beside those of its formulas."""
        return []

    def further_formulas(self) -> dict[str, Formula]:
        return {}

    def parameters(self, columns: Mapping[str, Sequence[str]]) -> dict[str, bool]:
        """Parameter names from each formula's columns, and whether all cells share each."""
        return dict.fromkeys(columns["mean"], True)

    def user_functions(self) -> tuple[Callable[..., Any], ...]:
        """The user's code, which executors must receive."""
        return ()

    def settings(self) -> dict[str, Any]:
        """Everything that defines the model, as JSON."""
        return {"model": self.name, **{name: getattr(self, name) for name in options_of(self)}}


def under_independence(model: Any) -> tuple[Model, str] | None:
    """The fallback of a method with `correlation` and `rho`."""
    if model.correlation == "independence":
        return None
    return replace(model, correlation="independence", rho=None), USED_INDEPENDENCE


# Options that several methods have in common.


def family_option(*names: str) -> Any:
    return option("gaussian", one_of(*(names or FAMILIES)), "NAME", ", ".join(names or FAMILIES))


def link_option() -> Any:
    return option(None, one_of(*LINKS), "NAME", f"{', '.join(LINKS)}; by default the family's usual link")


def alpha_option() -> Any:
    return option(None, between(0), "X", "fix alpha in the negative binomial variance, mu + alpha mu^2")


def correlation_option(*names: str) -> Any:
    return option("independence", one_of(*(names or CORRELATIONS)), "NAME", ", ".join(names or CORRELATIONS))


def rho_option() -> Any:
    return option(None, between(-1, 1), "X", "fix the exchangeable or ar1 correlation")
