"""Settling what an expression means, once the types of its columns are known.

The answer is another expression, in which a date is its days since 1970, an ordered level is its rank, and ^ is a power
or an exclusive or. That is what executors run and a run stores. Whatever could be meant in two ways is refused.
"""

from __future__ import annotations

import ast
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ddimm_spark.errors import InputError, listing
from ddimm_spark.formulas.expression import called, parsed
from ddimm_spark.responses import text
from ddimm_spark.responses.columns import Column
from ddimm_spark.responses.frame import MICROSECONDS_A_DAY

_ValueType = Literal["number", "logical", "text", "date"]
_LOGICAL_FUNCTIONS = ("logical_and", "logical_or", "logical_xor", "logical_not")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d\d")
_MONTHS = 12
_MOST_ARGUMENTS = {"clip": 3, "round": 2}


class _Typed(NamedTuple):
    node: ast.expr
    kind: _ValueType
    column: Column | None = None  # whose way of writing values applies

    @property
    def words(self) -> str | None:
        """Its text, if it is a constant in quotes."""
        value = getattr(self.node, "value", None) if isinstance(self.node, ast.Constant) else None
        return unicodedata.normalize("NFC", value) if isinstance(value, str) else None

    def __str__(self) -> str:
        return ast.unparse(self.node)


def settled(name: str, code: str, columns: Mapping[str, Column], date_format: str | None, sees_missing: bool) -> str:
    """Give the code as it is to be run. Only if it `sees_missing` values may it ask for them."""
    tree = parsed(code)
    before = ast.unparse(tree)
    try:
        after = str(_Meaning(columns, date_format, sees_missing).of(tree))
    except InputError as error:
        raise InputError(f"Cannot compute {name}: {error}.") from None
    return code if after == before else after


def is_logical(code: str, columns: Mapping[str, Column], date_format: str | None) -> bool:
    """Whether code that is not yet settled gives true or false."""
    return _Meaning(columns, date_format, sees_missing=False).of(parsed(code)).kind == "logical"


@dataclass(frozen=True)
class _Meaning:
    columns: Mapping[str, Column]
    date_format: str | None
    sees_missing: bool

    def of(self, node: ast.expr) -> _Typed:
        if isinstance(node, ast.Name):
            return self._variable(node, node.id.strip("`"))
        if isinstance(node, ast.Constant):
            kind: _ValueType = "text" if isinstance(node.value, str) else "number"
            return _Typed(node, "logical" if isinstance(node.value, bool) else kind)
        if isinstance(node, ast.UnaryOp):
            is_not = isinstance(node.op, ast.Invert)
            operand = self._logical(node.operand) if is_not else self._number(self.of(node.operand))
            return _Typed(ast.UnaryOp(node.op, operand), "logical" if is_not else "number")
        if isinstance(node, ast.BinOp):
            return self._binary(node)
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            is_ordering = not isinstance(node.ops[0], (ast.Eq, ast.NotEq))
            left, right = self._alike(self.of(node.left), self.of(node.comparators[0]), is_ordering)
            return _Typed(ast.Compare(left, node.ops, [right]), "logical")
        if isinstance(node, (ast.List, ast.Tuple)):
            return _Typed(type(node)([self.of(item).node for item in node.elts]), "number")
        return self._call(node) if isinstance(node, ast.Call) else _Typed(node, "number")

    def _variable(self, node: ast.expr, name: str) -> _Typed:
        """Give a variable its type. One that no column gives, such as a lag or a place in a list, is a number."""
        if (column := self.columns.get(name)) is None:
            return _Typed(node, "number")
        kinds: dict[str, _ValueType] = {"date": "date", "category": "text", "text id": "text"}
        return _Typed(node, "logical" if column.modelled == "true" else kinds.get(column.kind, "number"), column)

    def _number(self, operand: _Typed) -> ast.expr:
        if operand.column and operand.column.kind == "text id" and not operand.column.typed:
            return ast.Call(ast.Name("as_numeric"), [operand.node], [])
        if operand.kind == "text":
            raise InputError(f"{operand} holds text, not numbers")
        return operand.node

    def _logical(self, node: ast.expr) -> ast.expr:
        operand = self.of(node)
        if operand.kind in ("text", "date") or (isinstance(node, ast.Constant) and operand.kind != "logical"):
            raise InputError(f"{operand} is not true or false. To compare with several values, write x %in% c(1, 2)")
        return operand.node

    def _binary(self, node: ast.BinOp) -> _Typed:
        if isinstance(node.op, (ast.BitAnd, ast.BitOr)):
            return _Typed(ast.BinOp(self._logical(node.left), node.op, self._logical(node.right)), "logical")
        left, right = self.of(node.left), self.of(node.right)
        if isinstance(node.op, ast.BitXor) and left.kind == right.kind == "logical":
            return _Typed(ast.BinOp(left.node, node.op, right.node), "logical")
        if isinstance(node.op, ast.Add) and left.kind == right.kind == "text":
            return _Typed(ast.BinOp(left.node, node.op, right.node), "text")
        if isinstance(node.op, (ast.Add, ast.Sub)):
            left, right = (self._as_date(one, other.column) for one, other in ((left, right), (right, left)))
        operator = ast.Pow() if isinstance(node.op, ast.BitXor) else node.op
        result = ast.BinOp(self._number(left), operator, self._number(right))
        if isinstance(operator, (ast.Add, ast.Sub)) and (left.kind == "date") != (right.kind == "date"):
            return _Typed(result, "date", left.column or right.column)
        return _Typed(result, "number")

    def _call(self, node: ast.Call) -> _Typed:
        function = called(node)
        _check_arguments(node)
        named = [self.of(keyword.value) for keyword in node.keywords]
        keywords = [ast.keyword(keyword.arg, value.node) for keyword, value in zip(node.keywords, named, strict=True)]
        node = ast.Call(node.func, node.args, keywords)
        if not node.args:
            return _Typed(node, "number")
        if function == "Q":
            return self._variable(node, str(getattr(node.args[0], "value", "")))
        if function in _LOGICAL_FUNCTIONS:
            return _Typed(_with(node, list(map(self._logical, node.args))), "logical")
        if function == "is_na" and not self.sees_missing:
            raise InputError("rows with a missing value are dropped first. Make such a column beforehand")
        if function == "isin" and len(node.args) == 2:
            return self._among(node)
        arguments = list(map(self.of, node.args))
        first = arguments[0]
        if function == "as_numeric" and first.column and first.column.declared and first.kind == "number":
            raise InputError(f"{first} is a category of numbers, of which R would give the places. Write I({first})")
        if function == "as_numeric" and first.column and first.column.order and first.kind == "text":
            return _Typed(_rank(first.node, first.column), "number")
        call = _with(node, [argument.node for argument in arguments])
        if function == "where":
            branch = [*arguments, *named][-1]
            return _Typed(call, branch.kind, branch.column)
        if function in ("I", "minimum", "maximum"):
            return _Typed(call, first.kind, first.column)
        return _Typed(call, "logical" if function == "is_na" else "number")

    def _among(self, node: ast.Call) -> _Typed:
        subject = self.of(node.args[0])
        listed = node.args[1]
        items = listed.args if isinstance(listed, ast.Call) else getattr(listed, "elts", None)
        if not items:
            return _Typed(_with(node, [subject.node, listed]), "logical")
        values = list(map(self.of, items))
        if len({value.kind == "text" for value in values}) > 1:
            raise InputError("it lists both text and numbers. Put them all in quotes, or none")
        pairs = [self._alike(subject, value, is_ordering=False) for value in values]
        if all(ast.unparse(right) == ast.unparse(item) for (_, right), item in zip(pairs, items, strict=True)):
            return _Typed(_with(node, [pairs[0][0], listed]), "logical")
        return _Typed(_with(node, [pairs[0][0], ast.List([right for _, right in pairs])]), "logical")

    def _alike(self, left: _Typed, right: _Typed, is_ordering: bool) -> tuple[ast.expr, ast.expr]:
        """Give the two sides of a comparison in one type."""
        for side in (left, right):
            if isinstance(side.node, (ast.List, ast.Tuple)) or called(side.node) == "c":
                raise InputError("to compare with several values, write x %in% c(1, 2)")
        left, right = self._as_written(left, right), self._as_written(right, left)
        if left.kind == right.kind == "text":
            return _in_order(left, right) if is_ordering else (left.node, right.node)
        for words, other in ((left, right), (right, left)):
            if words.words is not None:
                remedy = "Write TRUE or FALSE" if other.kind == "logical" else "Leave out the quotes"
                raise InputError(f"it compares numbers with text. {remedy}, if that is what {words} means")
        return _as_number(left, right), _as_number(right, left)

    def _as_written(self, side: _Typed, other: _Typed) -> _Typed:
        """Read a constant in quotes as the other side's column is read."""
        column = other.column
        if side.words is None or column is None:
            return side
        if other.kind == "date" and not column.as_clock:
            return self._as_date(side, column)
        if other.kind in ("number", "date") and (column.as_clock or column.as_rank):
            (value,) = column.as_numbers(pa.array([side.words]))
            return _Typed(ast.Constant(float(value)), other.kind)
        return side._replace(node=ast.Constant(side.words))

    def _as_date(self, side: _Typed, column: Column | None) -> _Typed:
        if (words := side.words) is None or not (_ISO_DATE.match(words) or (column and column.kind == "date")):
            return side
        if self.date_format and not _ISO_DATE.match(words) and text.is_date(words, self.date_format):
            moment = pd.Timestamp(text.dates(pa.array([words]), self.date_format, words)[0])
        else:
            moment = _unambiguous(words)
        if moment.tzinfo is not None:
            moment = moment.tz_convert(column.zone if column and column.zone else "UTC").tz_localize(None)
        return _Typed(ast.Constant(moment.as_unit("us").asm8.astype("int64").item() / MICROSECONDS_A_DAY), "date")


def _check_arguments(call: ast.Call) -> None:
    """Refuse an argument that NumPy would take as the place for its result, or as the rows to compute."""
    name = called(call)
    function = getattr(np, name, None)
    is_ufunc = isinstance(function, np.ufunc)
    most = function.nin if isinstance(function, np.ufunc) else _MOST_ARGUMENTS.get(name)
    if most is None:
        return
    if len(call.args) > most:
        raise InputError(f"{name} takes {most} argument(s), and has {len(call.args)}. Leave out the others")
    for keyword in call.keywords:
        if is_ufunc or keyword.arg in ("out", "where"):
            raise InputError(f"it has no argument {keyword.arg}. Leave it out")


def _unambiguous(words: str) -> pd.Timestamp:
    first, second = map(int, match.groups()) if (match := _YEAR_LAST.match(words)) else (0, 0)
    if first != second and max(first, second) <= _MONTHS:
        raise InputError(f"{words!r} may have its day or its month first. Write the year first, as '2024-03-01'")
    try:
        moment = pd.Timestamp(words) if re.search(r"\d{4}", words) else pd.NaT
    except ValueError:
        moment = pd.NaT
    if not isinstance(moment, pd.Timestamp):
        raise InputError(f"{words!r} is not a date such as '2024-03-01'")
    return moment


def _in_order(left: _Typed, right: _Typed) -> tuple[ast.expr, ast.expr]:
    """Give two texts in a form that can be ordered. Only an ordered category has one, and dates stored as text."""
    ordered = [side.column for side in (left, right) if side.column and side.column.is_ordered]
    if not ordered and any(_ISO_DATE.match(side.words or "") for side in (left, right)):
        return left.node, right.node
    if not ordered or any(side.column and side.column.order != ordered[0].order for side in (left, right)):
        name = right if left.words is not None else left
        raise InputError(f"{name} holds words in no declared order. List those that you mean: {name} %in% c('a', 'b')")
    levels = ordered[0].order

    def ranked(side: _Typed) -> ast.expr:
        if side.words is None:
            return _rank(side.node, ordered[0])
        if side.words not in levels:
            raise InputError(f"{side} is not among the levels of {ordered[0].name}: {listing(levels, 12)}")
        return ast.Constant(levels.index(side.words) + 1)

    return ranked(left), ranked(right)


def _as_number(side: _Typed, other: _Typed) -> ast.expr:
    is_needed = side.kind == "text" and side.words is None and other.kind != "text"
    return ast.Call(ast.Name("as_numeric"), [side.node], []) if is_needed else side.node


def _rank(node: ast.expr, column: Column) -> ast.expr:
    return ast.Call(ast.Name("rank"), [node, ast.List([ast.Constant(level) for level in column.order])], [])


def _with(call: ast.Call, arguments: list[ast.expr]) -> ast.Call:
    return ast.Call(call.func, arguments, call.keywords)
