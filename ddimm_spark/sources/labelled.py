"""A column of codes with labels, as SPSS, Stata, SAS and R's haven keep them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

_MOST_CODES = 10_000


class Labelled:
    """A source hands out `values`. They are the codes, until the column's part in the model calls for the words."""

    def __init__(self, codes: pa.Array, labels: Mapping[Any, str]) -> None:
        of_text = pa.types.is_string(codes.type) or pa.types.is_large_string(codes.type)
        self.labels = {code: labels[code] for code in sorted(c for c in labels if isinstance(c, str) == of_text)}
        self.values = self._codes = codes
        self.words = set(labels.values())  # those that were dropped too

    def drop(self, missing: Collection[str]) -> None:
        """Make missing the values that are named, by their code or by their label."""
        named = {*missing, *(float(word) for word in missing if _is_float(word))}
        gone = {code for code, label in self.labels.items() if label in missing} | named
        self.labels = {code: label for code, label in self.labels.items() if code not in gone}
        unwanted = pa.array([code for code in self.present() if code in gone], self._codes.type)
        self.values = self._codes = pc.if_else(pc.is_in(self._codes, unwanted), None, self._codes)

    def present(self) -> list[Any]:
        return pc.unique(self._codes).drop_null().to_pylist()

    def use_words(self, keeps_gaps: bool = False) -> None:
        """An ordered category. Codes with one label become one level.

        With `keeps_gaps`, unused levels stand for the codes between, so that ranks lie as far apart as the codes.
        """
        labels = self.labels
        codes = list(self.labels)
        if keeps_gaps and all(not isinstance(code, str) and code % 1 == 0 for code in codes):
            between = range(int(codes[0]), int(codes[-1]) + 1)
            labels = (
                {code: labels.get(code, f"({code})") for code in between} if len(between) <= _MOST_CODES else labels
            )
        words = list(dict.fromkeys(labels.values()))
        present = self.present()
        places = pa.array([words.index(self.labels[code]) for code in present], pa.int32())
        indices = places.take(pc.index_in(self._codes, pa.array(present, self._codes.type)))
        self.values = pa.DictionaryArray.from_arrays(indices, pa.array(words, pa.string()), ordered=True)


def _is_float(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
