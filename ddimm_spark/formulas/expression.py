"""The one evaluator of expressions, for formulas and subsets. Only the documented transforms can be called.

`grammar` reads what the user wrote, `meaning` settles it for the columns' types, and `logic` has the operators.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import lru_cache
from importlib import import_module
from types import CodeType
from typing import Any

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.formulas import logic
from ddimm_spark.formulas.r_dialect import QUOTED, Translator
from ddimm_spark.formulas.transforms import STATEFUL, check_size, interaction, stateful

FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "exp2", "expm1"),
    *("sqrt", "abs", "sin", "cos", "tan", "floor", "ceil"),
)
NUMPY = (
    *FUNCTIONS,
    *("absolute", "square", "cbrt", "power", "sign", "round", "mod", "minimum", "maximum", "clip", "where", "isin"),
    *("digitize", "arcsin", "arccos", "arctan", "sinh", "cosh", "tanh", "arcsinh", "arctanh", "pi", "e"),
    *("logical_and", "logical_or", "logical_xor", "logical_not"),
)
_OF_LOGIC = ("is_na", "as_numeric", "rank")
_IN_STEPS = ("floor", "ceil", "round", "mod", "isin", "digitize", "interaction")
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
        self.text = text
        self.variables: list[str] = []
        self.n_states = 0
        try:
            tree = Translator().visit(parsed(text))
        except RecursionError:
            raise InputError(f"The formula's term {text[:_SHOWN_TERM]!r} is not a valid expression.") from None
        self.categorical = isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "C" and bool(tree.args)
        self._coding = None
        if self.categorical and isinstance(tree, ast.Call):
            rest = ast.Call(ast.Name("_coding", ast.Load()), [self._checked(a, coding=True) for a in tree.args[1:]], [])
            rest.keywords = [self._checked(keyword, coding=True) for keyword in tree.keywords]
            self._coding = _compile(rest)
            tree = tree.args[0]
        tree = self._checked(tree)
        self.is_variable = isinstance(tree, ast.Name)
        self.tree = tree
        self._code = _compile(_WithLogic().visit(deepcopy(tree)))

    def _variable(self, name: str) -> ast.Name:
        if name not in self.variables:
            self.variables.append(name)
        return ast.Name(f"_v{self.variables.index(name)}", ast.Load())

    def _checked(self, node: Any, coding: bool = False) -> Any:
        """The same tree with variables renamed and states passed in, or a refusal. `coding` is for C's arguments."""
        if isinstance(node, ast.Name):
            is_contrast = coding and node.id in _PATSY_CONTRASTS
            return node if is_contrast else self._variable(node.id.strip("`"))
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
        allowed = _PATSY_CONTRASTS if coding else ("I", "interaction", *_OF_LOGIC, *FUNCTIONS, *STATEFUL)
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
        """List the expression's calls of these functions, with or without np."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call) and called(node) in functions]

    @property
    def outermost(self) -> str:
        """The function that is applied last, apart from I. Empty where that is arithmetic."""
        node = self.tree
        while isinstance(node, ast.Call) and called(node) == "I" and node.args:
            node = node.args[0]
        return called(node) if isinstance(node, ast.Call) else ""

    @property
    def moves_in_steps(self) -> bool:
        """Whether the last digit of a value can change it visibly."""
        steps = (ast.Compare, ast.Mod, ast.FloorDiv)
        return (
            self.categorical or bool(self.calls(*_IN_STEPS)) or any(isinstance(n, steps) for n in ast.walk(self.tree))
        )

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
        """Compute the expression. Empty states are filled from these values, and filled ones are only read."""
        scope = {"np": np, "I": lambda value: value, "interaction": interaction}
        scope |= {name: getattr(np, name) for name in FUNCTIONS}
        scope |= {"_plain": logic.plain} | {f"_{name}": function for name, function in logic.OPERATIONS.items()}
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


class _WithLogic(ast.NodeTransformer):
    """Hands comparisons and logic to `logic`, and makes plain numbers of what arithmetic and functions are given."""

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        if len(node.ops) > 1:
            raise InputError("Join two comparisons with &, as in (18 <= age) & (age < 65).")
        return self._operation(type(node.ops[0]).__name__, [node.left, *node.comparators])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        if (name := type(node.op).__name__) in logic.OPERATIONS:
            return self._operation(name, [node.left, node.right])
        return ast.BinOp(self._plain(node.left), node.op, self._plain(node.right))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        if isinstance(node.op, ast.Invert):
            return self._operation("Invert", [node.operand])
        return ast.UnaryOp(node.op, self._plain(node.operand))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if (name := called(node)) in logic.OPERATIONS:
            return self._operation(name, node.args, node.keywords)
        argument = self.visit if name in ("I", "interaction") else self._plain  # those two keep truth values
        keywords = [ast.keyword(keyword.arg, argument(keyword.value)) for keyword in node.keywords]
        return ast.Call(node.func, list(map(argument, node.args)), keywords)

    def _operation(self, name: str, operands: list[ast.expr], keywords: Sequence[ast.keyword] = ()) -> ast.expr:
        return ast.Call(
            ast.Name(f"_{name}", ast.Load()), list(map(self.visit, operands)), list(map(self.visit, keywords))
        )

    def _plain(self, node: ast.expr) -> ast.expr:
        return self._operation("plain", [node])


def parsed(code: str) -> ast.expr:
    """Give Python's tree, in which an odd name is still in its backticks."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if not match[0].startswith("`"):
            return match[0]
        quoted[name := f"_quoted{len(quoted)}"] = match[0]
        return name

    try:
        tree = ast.parse(re.sub(QUOTED, alias, code).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula's term {code[:_SHOWN_TERM]!r} is not a valid expression.") from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = quoted.get(node.id, node.id)
    return tree


def called(node: ast.AST) -> str:
    """Give the name of the function that the node calls, without any np. It is empty for anything but a call."""
    function = getattr(node, "func", None)
    return getattr(function, "id", getattr(function, "attr", ""))


def _compile(tree: ast.expr) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(tree)), "<formula>", "eval")


@lru_cache(maxsize=4096)
def expression(text: str) -> Expression:
    return Expression(text)
