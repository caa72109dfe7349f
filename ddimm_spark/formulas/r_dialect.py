"""R's ways of writing a term, put into ours. Coefficients keep the names that the user wrote."""

from __future__ import annotations

import ast
import re

from ddimm_spark.errors import InputError

FUNCTIONS = ("factor", "ordered", "relevel", "interaction", "offset", "cbind", "c")

QUOTED = r'''`[^`]*`|'[^']*'|"[^"]*"'''
_NOT_PYTHON = {"as.factor": "factor", "Boundary.knots": "boundary_knots", "splines::": "", "stats::": ""}
_CONSTANTS = {"TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None}


def respelled(text: str) -> str:
    """Replace the names of R's that Python cannot parse."""
    names = "|".join(map(re.escape, _NOT_PYTHON))
    return re.sub(rf"{QUOTED}|(?<![\w.])({names})", lambda match: _NOT_PYTHON.get(match[1], match[0]), text)


def arguments(code: str, function: str) -> list[str] | None:
    """Give the text of each argument, if the code is one call of that function."""
    if not (code.startswith(function + "(") and code.endswith(")")):
        return None
    inner = code[len(function) + 1 : -1]
    depth = 0
    commas = [-1]
    for match in re.finditer(rf"{QUOTED}|[(\[{{}}\]),]", inner):
        if match[0] in "([{":
            depth += 1
        elif match[0] in ")]}":
            depth -= 1
        elif match[0] == "," and depth == 0:
            commas.append(match.start())
    return [inner[start + 1 : end].strip() for start, end in zip(commas, [*commas[1:], len(inner)], strict=True)]


class Translator(ast.NodeTransformer):
    """Puts R's calls into ours. What it makes is checked afterwards, like any other expression."""

    def visit_keyword(self, node: ast.keyword) -> ast.AST:
        """Read T and F as true and false, which they are only as a function's option."""
        if isinstance(node.value, ast.Name) and node.value.id in _CONSTANTS:
            node.value = ast.Constant(_CONSTANTS[node.value.id])
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = getattr(node.func, "id", None)
        if name == "c":
            return ast.List(node.args, ast.Load())
        if name in ("factor", "ordered") and node.args:
            return _factor(node)
        if name == "relevel" and node.args:
            return _relevel(node)
        if name == "interaction":
            node.args = [_uncoded(argument) for argument in node.args]
            return _category([node], [])
        return node


def _uncoded(node: ast.expr) -> ast.expr:
    """The x of C(x)."""
    return node.args[0] if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "C" and node.args else node


def _category(positional: list[ast.expr], keywords: list[ast.keyword]) -> ast.Call:
    return ast.Call(ast.Name("C", ast.Load()), positional, keywords)


def _factor(node: ast.Call) -> ast.Call:
    levels = [ast.keyword("levels", value) for value in node.args[1:]] + node.keywords
    if len(levels) > 1 or any(keyword.arg != "levels" for keyword in levels):
        raise InputError("factor() takes a column and its levels, as in factor(arm, levels=c('a', 'b')).")
    return _category(node.args[:1], levels)


def _relevel(node: ast.Call) -> ast.Call:
    """Translate relevel(). It refuses a number, which in R is a level's place and is seldom what was meant."""
    inner, *rest = [*node.args, *(keyword.value for keyword in node.keywords if keyword.arg == "ref")]
    if len(rest) != 1 or not isinstance(getattr(rest[0], "value", None), str):
        raise InputError("relevel() takes a category and a level in quotes, as in relevel(factor(dose), ref='2').")
    coding = ast.Call(ast.Name("Treatment", ast.Load()), rest, [])
    if isinstance(inner, ast.Call) and getattr(inner.func, "id", None) == "C":
        return _category([inner.args[0], coding], inner.keywords)
    return _category([inner, coding], [])
