"""A table as CSV: unrounded, with each figure in a column of its own."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pandas as pd

from ddimm_spark.comparison.columns import ModelColumn
from ddimm_spark.comparison.layout import Wording, counted_in, counts_of, present
from ddimm_spark.views.summary import Text

_FIGURES = {"errors": ["std_error"], "intervals": ["ci_low", "ci_high"], "p": ["p_value"]}


def csv(columns: Sequence[ModelColumn], show: Collection[str], wording: Wording | None) -> Text:
    """Write the table as CSV. With a `wording`, each estimate's term and level stand beside its name."""
    above, below = dict[str, pd.Series](), dict[str, pd.Series]()
    for column in columns:
        name = (
            column.name if [one.name for one in columns].count(column.name) == 1 else f"{column.name} {column.measure}"
        )
        counts = {one.name: counts_of(column, one) for one in present(column) if one.name is not None}
        for at, title in enumerate(counted_in(column)):
            above[_as_text(f"{name} {title.lower()}")] = pd.Series({key: row[at] for key, row in counts.items()})
        kinds = [kind for kind in _FIGURES if kind in show and (kind != "p" or column.legend.with_tests)]
        for figure in ["estimate", *(figure for kind in kinds for figure in _FIGURES[kind])]:
            above[_as_text(f"{name} {figure}")] = column.table[figure]
        facts = column.below if wording is None else {"Measure": column.measure, **column.below}
        facts = {key: _as_text(value) if isinstance(value, str) else value for key, value in facts.items()}
        below[_as_text(f"{name} estimate")] = pd.Series(facts, dtype=object)
    table = pd.concat([pd.concat(part, axis=1, sort=False) for part in (above, below)])
    if wording is not None:
        captions = {caption.name: caption for column in columns for caption in present(column)}
        table = table.drop([name for name, caption in captions.items() if name and not wording.term(caption)])
        for at, (title, words) in enumerate({"term": wording.term, "level": wording.level}.items()):
            table.insert(
                at, title, [_as_text(words(captions[name])) if name in captions else "" for name in table.index]
            )
    return Text(table.rename(index=_as_text).to_csv(index_label="name", lineterminator="\n").rstrip("\n"))


def _as_text(text: str) -> str:
    """Guard text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")) else text
