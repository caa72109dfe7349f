"""The part of a formula after a `|`, as fixest writes it."""

from __future__ import annotations

import re

from ddimm_spark.errors import InputError

_TOKENS = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", re.DOTALL)


def at_top_level(text: str, mark: str) -> list[str]:
    """Split the text at the marks that stand outside all quotes and brackets."""
    parts = [""]
    depth = 0
    for token in _TOKENS.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if token == mark and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def split(formula: str) -> tuple[str, list[tuple[str, ...]]]:
    """The formula without its fixed effects, and the columns of each: `state^year` has two."""
    rest, *after = at_top_level(formula, "|")
    if not after or "~" not in rest:
        return formula, []
    if len(after) > 1 or "~" in after[0]:
        raise InputError(f"The formula {formula!r} has a part for instruments, which are not offered. Leave it out.")
    effects = [tuple(_column(name) for name in at_top_level(effect, "^")) for effect in at_top_level(after[0], "+")]
    return rest, list(dict.fromkeys(effects))


def _column(written: str) -> str:
    name = re.sub(r"^(?:C|factor|as\.factor)\((.*)\)$", r"\1", written).strip()
    if not re.fullmatch(r"`[^`]+`|[^][(){}:*/~,`]+", name):
        raise InputError(
            f"{written!r} cannot be a fixed effect. After the |, name columns, as in 'y ~ x | id + year'. For trends, "
            "write C(state):year before the |."
        )
    return name.strip("`")
