"""Reading an expression by R's rules of precedence, into the Python syntax that `expression` checks and runs.

From the loosest to the tightest, the operators are those of `_BINARY`. Python's spellings are read too.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ddimm_spark.errors import InputError
from ddimm_spark.formulas.r_dialect import QUOTED

_TOKEN = re.compile(
    rf"""\s*(?:(?P<quoted>(?:{QUOTED}))
    |(?P<date>\d{{4}}-\d\d-\d\d\b|\d\d?/\d\d?/\d{{4}}\b)
    |(?P<number>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    |(?P<sign>%in%|%/%|%%|\*\*|//|&&|\|\||[=!<>]=|not\s+in\b|(?:and|or|not|in)\b(?!\.)|[-+*/%^&|!~<>=:,()\[\]{{}}])
    |(?P<name>[^\W\d][\w.]*))""",
    re.VERBOSE,
)
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_BINARY: dict[str, tuple[int, type]] = {
    **dict.fromkeys(("|", "||", "or"), (_OR, ast.BitOr)),
    **dict.fromkeys(("&", "&&", "and"), (_AND, ast.BitAnd)),
    **{"==": (_COMPARISON, ast.Eq), "!=": (_COMPARISON, ast.NotEq), "<": (_COMPARISON, ast.Lt)},
    **{"<=": (_COMPARISON, ast.LtE), ">": (_COMPARISON, ast.Gt), ">=": (_COMPARISON, ast.GtE)},
    **{"in": (_COMPARISON, ast.In), "not in": (_COMPARISON, ast.NotIn)},
    **{"+": (_SUM, ast.Add), "-": (_SUM, ast.Sub)},
    **{"*": (_PRODUCT, ast.Mult), "/": (_PRODUCT, ast.Div), "//": (_PRODUCT, ast.FloorDiv), "%": (_PRODUCT, ast.Mod)},
    **{"%%": (_SPECIAL, ast.Mod), "%/%": (_SPECIAL, ast.FloorDiv), "%in%": (_SPECIAL, ast.In)},
    ":": (_RANGE, ast.Slice),
    "**": (_POWER, ast.Pow),
    "^": (_POWER, ast.BitXor),  # only the operands' types can tell whether it is a power
}
_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "None": None}
# R's names for functions that we have under another.
RENAMED = {
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "round": "np.round",
    "sign": "np.sign",
    "ceiling": "ceil",
    "is.na": "is_na",
    "as.numeric": "as_numeric",
}
_MOST_VALUES = 100_000  # in a sequence
_ROUNDING = 1e-10  # of a step, as R's seq allows


class _Token(NamedTuple):
    kind: str
    text: str


def to_python(text: str) -> str:
    """Give the same expression in Python's syntax and precedence. Odd names stay in backticks."""
    reader = _Reader(text)
    try:
        tree = reader.expression()
        reader.expect("")
        return ast.unparse(tree)
    except RecursionError:
        raise reader.fault("it is nested too deeply") from None


class _Reader:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*self._tokens(text.strip()), _Token("sign", "")]
        self.at = 0

    def _tokens(self, text: str) -> Iterator[_Token]:
        at = 0
        while at < len(text):
            if (match := _TOKEN.match(text, at)) is None:
                raise self.fault(f"it has {text[at:].strip()[:1]!r}")
            kind = str(match.lastgroup)
            yield _Token(kind, " ".join(match[kind].split()) if kind == "sign" else match[kind])
            at = match.end()

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.text[:80]!r} is not a valid expression: {cause}.")

    def peek(self, ahead: int = 0) -> str | None:
        """Give the sign that comes next, or None for anything else."""
        token = self.tokens[min(self.at + ahead, len(self.tokens) - 1)]
        return token.text if token.kind == "sign" else None

    def take(self) -> _Token:
        self.at += 1
        return self.tokens[min(self.at, len(self.tokens)) - 1]

    def expect(self, sign: str) -> None:
        if self.peek() == "=":
            raise self.fault("write == to compare")
        if self.peek() != sign:
            raise self.fault(f"it has {self.take().text!r} where {repr(sign) if sign else 'its end'} should be")
        self.take()

    def expression(self, least: int = _OR, colon_ends: bool = False) -> ast.expr:
        """Read on for as long as the operators bind at least this tightly."""
        left = self._operand()
        while (sign := self.peek()) in _BINARY and not (colon_ends and sign == ":"):
            level, operator = _BINARY[str(sign)]
            if level < least:
                break
            if level == _COMPARISON:
                left = self._comparisons(left)
                continue
            self.take()
            right = self.expression(_SIGN if level == _POWER else level + 1)
            if operator is ast.In:
                left = self._among(left, right)
            elif operator is ast.Slice:
                left = self._sequence("seq", [left, right], [])
            else:
                left = ast.BinOp(left, operator(), right)
        return left

    def _comparisons(self, first: ast.expr) -> ast.expr:
        """A chain such as 18 <= age < 65 is true where each of its links is."""
        sides = [first]
        operators = []
        while _BINARY.get(str(self.peek()), (0,))[0] == _COMPARISON:
            operators.append(_BINARY[self.take().text][1])
            sides.append(self.expression(_SUM))
        chain: ast.expr | None = None
        for operator, (left, right) in zip(operators, pairwise(sides), strict=True):
            link: ast.expr = ast.Compare(left, [operator()], [right])
            if operator in (ast.In, ast.NotIn):
                link = self._among(left, right)
                link = ast.UnaryOp(ast.Invert(), link) if operator is ast.NotIn else link
            chain = link if chain is None else ast.BinOp(chain, ast.BitAnd(), link)
        assert chain is not None
        return chain

    def _among(self, left: ast.expr, listed: ast.expr) -> ast.expr:
        if isinstance(left, ast.Constant):
            raise self.fault("%in% binds more tightly than arithmetic, so put what is before it in brackets")
        return _call("np.isin", [left, ast.List(list(self._listed(listed)))])

    def _listed(self, node: ast.expr) -> Iterator[ast.expr]:
        if isinstance(node, (ast.List, ast.Tuple)):
            yield from (value for item in node.elts for value in self._listed(item))
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == "c":
            yield from self._listed(ast.List(node.args))
        elif any(isinstance(part, ast.Name) for part in ast.walk(node)):
            raise self.fault(f"list the values as c(1, 2), 1:5 or seq(0, 10, by=2), and not as {ast.unparse(node)}")
        else:
            yield node

    def _operand(self) -> ast.expr:
        kind, text = self.take()
        if kind == "quoted":
            return ast.Name(text) if text[0] == "`" else self._literal(text)
        if kind == "number":
            return self._literal(re.sub(r"^0+(?=\d)", "", text.removesuffix("L")))
        if kind == "date":
            if "/" in text:
                raise self.fault(f"write the date {text} in quotes, and with its year first, as '2024-03-01'")
            return ast.Constant(text)
        if kind == "name":
            return self._named(text)
        return self._after_sign(text)

    def _literal(self, text: str) -> ast.expr:
        try:
            return ast.Constant(ast.literal_eval(text))
        except (SyntaxError, ValueError):
            raise self.fault(f"it has {text}") from None

    def _after_sign(self, sign: str) -> ast.expr:
        if sign in ("-", "+"):
            return ast.UnaryOp(ast.USub() if sign == "-" else ast.UAdd(), self.expression(_SIGN))
        if sign in ("!", "not", "~"):
            is_pythons = sign == "~" and self.peek() == "("
            return ast.UnaryOp(ast.Invert(), self.expression(_SIGN if is_pythons else _NOT))
        if sign == "{":
            return self._braces()
        if sign not in ("(", "["):
            raise self.fault(f"it has {sign!r} where a value should be" if sign else "it ends too soon")
        items, keywords = self._arguments(")" if sign == "(" else "]")
        if keywords:
            raise self.fault("write == to compare")
        if sign == "[":
            return ast.List(items)
        return items[0] if len(items) == 1 and self.tokens[self.at - 2].text != "," else ast.Tuple(items)

    def _braces(self) -> ast.expr:
        """Read a dict, as contrasts are given, or a set of values."""
        keys: list[ast.expr] = []
        values = []
        while self.peek() != "}":
            keys.append(self.expression(colon_ends=True))
            if self.peek() == ":":
                self.take()
                values.append(self.expression())
            if self.peek() != "}":
                self.expect(",")
        self.take()
        return ast.Dict(list(keys), values) if len(values) == len(keys) else ast.List(keys)

    def _arguments(self, end: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        arguments, keywords = [], []
        while self.peek() != end:
            if self.tokens[self.at].kind == "name" and self.peek(1) == "=":
                name = self.take().text
                self.take()
                is_word = self.tokens[self.at].text in _CONSTANTS and self.peek(1) in (",", end)
                keywords.append(ast.keyword(name, ast.Name(self.take().text) if is_word else self.expression()))
            else:
                arguments.append(self.expression())
            if self.peek() != end:
                self.expect(",")
        self.take()
        return arguments, keywords

    def _named(self, name: str) -> ast.expr:
        if self.peek() != "(":
            if name == "NA":
                raise self.fault("a comparison with NA is never true. Write is.na(x), or declare codes with --missing")
            if name in _CONSTANTS:
                return ast.Constant(_CONSTANTS[name])
            return ast.Name(name if "." not in name or name.startswith(("np.", "contr.")) else f"`{name}`")
        self.take()
        arguments, keywords = self._arguments(")")
        if name in ("seq", "range"):
            return self._sequence(name, arguments, keywords)
        if name == "as.Date" and len(arguments) == 1 and not keywords:
            return arguments[0]
        if name == "xor" and len(arguments) == 2:
            return _call("np.logical_xor", arguments)
        bases = [*arguments[1:], *(keyword.value for keyword in keywords if keyword.arg == "base")]
        if name == "log" and len(bases) == 1:
            return ast.BinOp(_call("log", arguments[:1]), ast.Div(), _call("log", bases))
        if name in ("pmin", "pmax") and arguments and not keywords:
            return reduce(lambda left, right: _call(RENAMED[name], [left, right]), arguments)
        if name == "round":
            return _call(RENAMED[name], [*arguments, *(keyword.value for keyword in keywords)])
        return ast.Call(ast.Name(RENAMED.get(name, name)), arguments, keywords)

    def _sequence(self, name: str, arguments: list[ast.expr], keywords: list[ast.keyword]) -> ast.expr:
        """Write out R's seq(from, to, by), which has its end, or Python's range, which has not."""
        given = dict(zip(("from", "to", "by"), arguments, strict=False)) | {str(k.arg): k.value for k in keywords}
        try:
            numbers = {key: ast.literal_eval(value) + 0 for key, value in given.items()}
            if name == "range":
                values = range(*numbers.values())
                numbers = {"from": values[0], "to": values[-1], "by": values.step}
            first, last = numbers.pop("from"), numbers.pop("to")
            step = numbers.pop("by", 1 if last >= first else -1)
            count = int(np.floor((last - first) / step + _ROUNDING)) + 1
        except (LookupError, TypeError, ValueError, ZeroDivisionError, OverflowError):
            count = 0
        if not 0 < count <= _MOST_VALUES or numbers:
            raise self.fault(f"a sequence has up to {_MOST_VALUES:,} values, and is written as 1:5 or seq(0, 10, by=2)")
        return ast.List([ast.Constant(round(first + at * step, 12)) for at in range(count)])


def _call(function: str, arguments: list[ast.expr]) -> ast.expr:
    return ast.Call(ast.Name(function), arguments, [])
