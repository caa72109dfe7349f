"""Responses in long form, as NumPy columns."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ddimm_spark.arrays import Array, breaks

_MUCH_FEWER = 4  # times, from which sorting the few beats a pass over the many
_LONGEST_WHOLE = 2.0**64  # a real number beyond every integer type keeps its exponent
_PROBED = 16  # values, which show cheaply that most real columns are not whole


@dataclass(frozen=True)
class Labels:
    """Distinct values and each row's place among them, which is -1 where it has none."""

    values: Array
    codes: Array

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Labels:
        return Labels(self.values, self.codes[rows])

    def decoded(self) -> Array:
        """Each row's value. No row may be missing."""
        return self.values[self.codes]

    def spread(self, of_value: Array, absent: Any) -> Array:
        """A figure for each row, from one for each distinct value."""
        return np.append(of_value, np.array([absent], dtype=of_value.dtype)).take(self.codes)

    def used(self) -> Labels:
        """Leave out the values that no row has. No row may be missing."""
        if _MUCH_FEWER * len(self.codes) < len(self.values):
            present, codes = np.unique(self.codes, return_inverse=True)
            return Labels(self.values[present], codes)
        seen = np.zeros(len(self.values), dtype=bool)
        changes = self.codes[1:] != self.codes[:-1]
        in_runs = _MUCH_FEWER * np.count_nonzero(changes) < len(changes)
        seen[np.append(self.codes[0], self.codes[1:][changes]) if in_runs else self.codes] = True
        if seen.all():
            return self
        return Labels(self.values[seen], (np.cumsum(seen, dtype=np.int32) - 1).take(self.codes))


Values = Array | Labels  # numbers (NaN where missing), datetime64[us] (NaT), or labels
Frame = dict[str, Values]

MICROSECONDS_A_DAY = 86_400_000_000


def n_rows(frame: Frame) -> int:
    return len(next(iter(frame.values())))


def select(frame: Frame, rows: Array | slice) -> Frame:
    if isinstance(rows, np.ndarray) and rows.dtype == bool:
        rows = np.flatnonzero(rows)  # once for all the columns
    return {name: values[rows] for name, values in frame.items()}


def missing(values: Values) -> Array | None:
    """Which rows have no value, or None if all have one."""
    if isinstance(values, Labels):
        return values.codes < 0 if values.codes.min(initial=0) < 0 else None
    if values.dtype.kind not in "fM":
        return None
    absent = np.isnan(values)
    return absent if absent.any() else None


def numbers(values: Array) -> Array:
    """Dates as days since 1970; numbers as they are."""
    if values.dtype.kind != "M":
        return values
    return np.where(np.isnat(values), np.nan, values.view(np.int64) / MICROSECONDS_A_DAY)


def repeat(values: Values, counts: Array | int) -> Values:
    if isinstance(values, Labels):
        return Labels(values.values, np.repeat(values.codes, counts))
    return np.repeat(values, counts)


def concatenate(parts: Sequence[Values]) -> Values:
    if len(parts) == 1:
        return parts[0]
    if not isinstance(parts[0], Labels):
        return np.concatenate(parts)  # type: ignore[arg-type]
    labelled = [part for part in parts if isinstance(part, Labels)]
    if all(np.array_equal(part.values, labelled[0].values) for part in labelled):  # so that ranks keep their order
        return Labels(labelled[0].values, np.concatenate([part.codes for part in labelled]))
    values = np.unique(np.concatenate([part.values for part in labelled]))
    return Labels(values, np.concatenate([part.spread(np.searchsorted(values, part.values), -1) for part in labelled]))


def factorise(values: Values) -> Labels:
    """Labels for a column with no missing value. Sorted columns skip the hash table."""
    if isinstance(values, Labels):
        return values
    starts = np.flatnonzero(breaks([values])[:-1])
    if _MUCH_FEWER * len(starts) <= len(values) or not len(values):
        distinct, codes = np.unique(values[starts], return_inverse=True)
        return Labels(distinct, np.repeat(codes.astype(np.int32), np.diff(starts, append=len(values))))
    if values.dtype.kind == "i" and int(values.max()) - int(low := values.min()) < len(values):
        places = np.subtract(values, low, dtype=np.int64)
        return Labels(np.arange(low, int(values.max()) + 1, dtype=values.dtype), places).used()
    encoded = pc.dictionary_encode(pa.array(values))
    return Labels(encoded.dictionary.to_numpy(zero_copy_only=False), encoded.indices.to_numpy())


def as_array(values: Values) -> Array:
    """Write out labels, so that they can travel in a cell. A missing word is empty."""
    return values.spread(values.values, "") if isinstance(values, Labels) else values


def as_values(array: Array) -> Values:
    """Undo `as_array`."""
    if array.dtype.kind != "U":
        return array
    starts = np.flatnonzero(breaks([array]))
    words, codes = np.unique(array[starts[:-1]], return_inverse=True)
    lacks_some = int(len(words) > 0 and words[0] == "")
    return Labels(words[lacks_some:], np.repeat(codes - lacks_some, np.diff(starts)))


def paired(first: Labels, second: Labels, between: str = ",") -> Labels:
    """A label for each pair that occurs. It is missing where either is."""
    known = (first.codes >= 0) & (second.codes >= 0)
    width = max(len(second.values), 1)
    pairs = factorise(first.codes[known].astype(np.int64) * width + second.codes[known])
    left = first.values.astype(str)[pairs.values // width]
    right = second.values.astype(str)[pairs.values % width]
    codes = np.full(len(known), -1, dtype=np.int32)
    codes[known] = pairs.codes
    return Labels(np.char.add(np.char.add(left, between), right), codes)


def label(value: Any) -> Any:
    """One spelling of a value, as JSON, whatever type a file stored it in: 2.0 is 2, a date is ISO text."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    value = value.item() if isinstance(value, np.generic) else value
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) < _LONGEST_WHOLE
    return int(value) if is_whole else value


def in_order(labels: Iterable[Any], declared: Sequence[str]) -> list[Any]:
    """Sort labels: first those with a declared order, and then the rest by value."""
    rank = {word: at for at, word in enumerate(declared)}
    return sorted(labels, key=lambda value: (rank.get(str(value), len(rank)), value))


def narrow(values: Array) -> Array:
    """The same numbers in the smallest type that holds them exactly."""
    if values.itemsize == 1 or not len(values):
        return values
    is_real = values.dtype.kind == "f"
    if is_real and ((probe := values[:: 1 + len(values) // _PROBED]) != np.trunc(probe)).any():
        return values
    low = values.min()
    high = values.max()
    for kind in (np.int8, np.int16, np.int32):
        if np.iinfo(kind).min <= low and high <= np.iinfo(kind).max:
            whole = values.astype(kind, copy=False)
            return values if is_real and (whole != values).any() else whole
    return values
