"""Deciding whether a labelled column counts by its words or by its codes."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence

from pyarrow.types import is_floating, is_integer

from ddimm_spark.errors import InputError, listing
from ddimm_spark.options.fit import Options
from ddimm_spark.responses.frame import label
from ddimm_spark.responses.kinds import Role
from ddimm_spark.responses.text import BINARY, NO_ANSWER
from ddimm_spark.sources.base import Source
from ddimm_spark.sources.labelled import Labelled

_MOST_LABELS_SHOWN = 12


def apply_labels(
    source: Source, stored: Mapping[str, Sequence[str]], roles: Mapping[str, Role], options: Options
) -> list[str]:
    """Drop what --missing names, turn codes into words where the role calls for it, and return the warnings."""
    warnings = []
    for name, parts in stored.items():
        columns = [column for part in parts for column in source.labelled(part)]
        if not columns or roles[name] == "subject":
            continue
        for column in columns:
            column.drop(options.missing_codes.get(name, ()))
        if options.ordinal and name == next(iter(roles)) and not _counts_by_words(columns, roles[name]):
            codes = {label(code): word for one in columns for code, word in one.labels.items() if code in one.present()}
            warnings += [no_answer(name, code, word) for code, word in codes.items() if NO_ANSWER.search(word)]
        elif _counts_by_words(columns, roles[name]):
            for column in columns:
                column.use_words(keeps_gaps=roles[name] == "visit")
            if any(is_integer(kind) or is_floating(kind) for part in parts for kind in source.types(part)):
                raise InputError(f"{name} has labels in only some files or columns. Label it in all, or in none.")
        elif roles[name] not in ("label", "time", "visit") and (met := _labels_met(columns)):
            warnings.append(
                f"{name} is used as a number, by its codes: {listing(met, _MOST_LABELS_SHOWN)}. If a code means no "
                f"answer, drop it with --missing '{name}=CODE'."
            )
    return warnings


def no_answer(name: str, level: object, word: str) -> str:
    return (
        f"{name} has the category {word!r}, which is ranked among the others. If it means no answer, drop it with "
        f"--missing {shlex.quote(f'{name}={level}')}."
    )


def _counts_by_words(columns: Sequence[Labelled], role: Role) -> bool:
    """Whether a column counts by its labels. Every value must have one, and an outcome must be binary too."""
    if role in ("time", "number") or any(code not in one.labels for one in columns for code in one.present()):
        return False
    if role != "outcome":
        return True
    declared = {word for one in columns for word in one.labels.values()}
    return len(declared) == 2 or all(one.labels[code].lower() in BINARY for one in columns for code in one.present())


def _labels_met(columns: Sequence[Labelled]) -> list[str]:
    met = {
        (code, one.labels[code])
        for one in columns
        for code in one.present()
        if code in one.labels and not isinstance(code, str)
    }
    return [f"{label(code)} = {word}" for code, word in sorted(met)]
