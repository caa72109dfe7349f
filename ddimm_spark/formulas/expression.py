"""The Python expressions inside a formula. Only the documented transforms can be called."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from importlib import import_module
from types import CodeType
from typing import Any

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.r_dialect import Translator
from ddimm_spark.formulas.transforms import STATEFUL, check_size, interaction, stateful

FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1"),
    *("sqrt", "abs", "sin", "cos", "tan", "floor", "ceil"),
)
NUMPY = (
    *FUNCTIONS,
    *("absolute", "square", "cbrt", "power", "sign", "round", "mod", "minimum", "maximum", "clip", "where", "isin"),
    *("digitize", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh", "pi", "e"),
    *("logical_and", "logical_or", "logical_not"),
)
_MOST_WHOLE_POWER = 64  # of one constant by another
_SHOWN_TERM, _SHOWN_PART = 80, 60  # characters, in a message
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
_PATSY_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_SYNTAX = (
    *(ast.Expression, ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.keyword),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor),
    *(ast.UAdd, ast.USub, ast.Invert, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Load),
)


class Expression:
    """A checked expression. For `C(x, ...)`, `evaluate` gives x and `coding` the rest."""

    def __init__(self, text: str) -> None:
        self.text, self.variables, self.n_states = text, list[str](), 0
        self._quoted: dict[str, str] = {}
        try:
            tree = ast.parse(re.sub(r"""'[^']*'|"[^"]*"|`([^`]*)`""", self._unquote, text).strip(), mode="eval").body
            tree = Translator().visit(tree)
        except InputError:
            raise
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise InputError(f"The formula's term {text[:_SHOWN_TERM]!r} is not a valid expression.") from None
        self.categorical = isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C" and bool(tree.args)
        self._coding = None
        if self.categorical and isinstance(tree, ast.Call):
            rest = ast.Call(ast.Name("_coding", ast.Load()), [self._checked(a, coding=True) for a in tree.args[1:]], [])
            rest.keywords = [self._checked(keyword, coding=True) for keyword in tree.keywords]
            self._coding, tree = _compile(rest), tree.args[0]
        tree = self._checked(tree)
        self.is_variable, self.tree = isinstance(tree, ast.Name), tree
        sides = [
            side for node in ast.walk(tree) if isinstance(node, ast.Compare) for side in (node.left, *node.comparators)
        ]
        self.compares_text = any(isinstance(side, ast.Constant) and isinstance(side.value, str) for side in sides)
        self.compares_number = any(isinstance(getattr(side, "value", None), (int, float)) for side in sides)
        self._code = _compile(tree)

    def _unquote(self, match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        self._quoted[alias := f"_quoted{len(self._quoted)}"] = match[1]
        return alias

    def _variable(self, name: str) -> ast.Name:
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_v{self.variables.index(name)}", ast.Load())

    def _checked(self, node: Any, coding: bool = False) -> Any:
        """The same tree with variables renamed and states passed in, or a refusal. `coding` is for C's arguments."""
        if isinstance(node, ast.Name):
            is_contrast = coding and node.id in _PATSY_CONTRASTS
            return node if is_contrast else self._variable(self._quoted.get(node.id, node.id))
        if isinstance(node, ast.Call):
            return self._checked_call(node, coding)
        if isinstance(node, ast.Attribute):
            owner, allowed = ("contr", _CONTRASTS) if coding else ("np", NUMPY)
            if getattr(node.value, "id", "") == owner and node.attr in allowed:
                return node
        if isinstance(node, ast.BinOp):
            self._keep_small(node)
        private_keyword = isinstance(node, ast.keyword) and (node.arg or "_").startswith("_")
        if not isinstance(node, _SYNTAX) or private_keyword:
            raise self._refusal(node)
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(node, field, [self._checked(item, coding) for item in value])
            elif isinstance(value, ast.AST):
                setattr(node, field, self._checked(value, coding))
        return node

    def _keep_small(self, node: ast.BinOp) -> None:
        """Python would work on 9**9**9 or [0] * 10**10 until memory ran out. Floating point overflows at once."""
        left, right = (getattr(side, "value", None) for side in (node.left, node.right))
        lists = any(isinstance(side, (ast.List, ast.Tuple)) for side in (node.left, node.right))
        if isinstance(node.op, ast.Mult) and (lists or isinstance(left, str) or isinstance(right, str)):
            raise self._refusal(node)
        plain = isinstance(left, int) and isinstance(right, int) and right <= _MOST_WHOLE_POWER
        if isinstance(node.op, ast.Pow) and not plain:
            node.right = ast.BinOp(node.right, ast.Add(), ast.Constant(0.0))

    def _checked_call(self, node: ast.Call, coding: bool) -> ast.expr:
        """Refuse any function but ours, and hand each one that learns from the data a state of its own."""
        name = getattr(node.func, "id", None)
        allowed = _PATSY_CONTRASTS if coding else ("I", "interaction", *FUNCTIONS, *STATEFUL)
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._variable(str(node.args[0].value))
        if name not in allowed and not isinstance(node.func, ast.Attribute):
            raise self._refusal(node.func)
        call = ast.Call(
            node.func if name else self._checked(node.func, coding),
            [self._checked(argument, coding) for argument in node.args],
            [self._checked(keyword, coding) for keyword in node.keywords],
        )
        if name in STATEFUL:
            self._check_size(name, call)
            call.keywords.append(ast.keyword("_state", ast.Name(f"_s{self.n_states}", ast.Load())))
            self.n_states += 1
        return call

    def _check_size(self, name: str, call: ast.Call) -> None:
        """A size that is written as a number is refused now, before any data are read or Spark is started."""
        arguments = [getattr(argument, "value", None) for argument in call.args[1:]]
        keywords = {keyword.arg: getattr(keyword.value, "value", None) for keyword in call.keywords}
        try:
            check_size(name, arguments, keywords)
        except InputError as error:
            raise InputError(f"Cannot compute {self.text[:_SHOWN_TERM]}: {error}.") from None

    def _refusal(self, node: Any) -> InputError:
        what = (ast.unparse(node) if isinstance(node, ast.AST) else "")[:_SHOWN_PART] or type(node).__name__
        return InputError(
            f"The formula's term {self.text[:_SHOWN_TERM]!r} uses {what!r}, which is not a documented transform. Use "
            f"arithmetic, comparisons, C, I, {', '.join(STATEFUL)} or functions such as log and sqrt, or compute "
            "the column beforehand."
        )

    def calls(self, *functions: str) -> list[ast.Call]:
        """Its calls of these functions, with or without np."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call) and _function(node) in functions]

    @property
    def outermost(self) -> str:
        """The function that is applied last, apart from I. Empty where that is arithmetic."""
        node = self.tree
        while isinstance(node, ast.Call) and _function(node) == "I" and node.args:
            node = node.args[0]
        return _function(node) if isinstance(node, ast.Call) else ""

    @property
    def crossed(self) -> list[str]:
        """The variables that stand as they are in an interaction()."""
        names = [getattr(argument, "id", "") for call in self.calls("interaction") for argument in call.args]
        return [self.variables[int(name.removeprefix("_v"))] for name in names if name]

    def evaluate(
        self,
        variables: Mapping[str, Any],
        states: list[dict[str, Any]],
        transforms: Callable[[], dict[str, Any]] = stateful,
    ) -> Any:
        """Empty states are filled from these values; filled ones are only read."""
        scope = {"np": np, "I": lambda value: value, "interaction": interaction}
        scope |= {name: getattr(np, name) for name in FUNCTIONS}
        if self.n_states:
            scope |= transforms() | {f"_s{at}": state for at, state in enumerate(states)}
        scope |= {f"_v{at}": variables[name] for at, name in enumerate(self.variables)}
        with np.errstate(all="ignore"):
            return eval(self._code, {"__builtins__": {}}, scope)  # noqa: S307 - checked against the lists above

    def coding(self) -> tuple[Any, list[Any] | None]:
        """The contrasts and the levels that C(...) names, if any."""
        if self._coding is None:
            return None, None
        transforms = import_module("formulaic.transforms").TRANSFORMS
        scope = {name: transforms[name] for name in ("contr", *_PATSY_CONTRASTS)}
        scope["_coding"] = lambda contrasts=None, *, levels=None: (contrasts, levels)
        return eval(self._coding, {"__builtins__": {}}, scope)  # noqa: S307 - checked against the lists above


def _function(call: ast.Call) -> str:
    return getattr(call.func, "id", getattr(call.func, "attr", ""))


def _compile(tree: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


@lru_cache(maxsize=4096)
def expression(text: str) -> Expression:
    return Expression(text)
