"""Hashes that are the same on every machine and in every release. Stored runs depend on them."""

from __future__ import annotations

import numpy as np

from ddimm_spark.arrays import Array
from ddimm_spark.responses.frame import Values, factorise, label


def mix(bits: Array) -> Array:
    """The SplitMix64 finaliser, a one-to-one scramble of 64 bits."""
    z = bits.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    z ^= z >> np.uint64(30)
    z *= np.uint64(0xBF58476D1CE4E5B9)
    z ^= z >> np.uint64(27)
    z *= np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def hashes(values: Array) -> Array:
    """A hash of each id. The text "17" and the number 17 are the same subject; "017" is another."""
    if values.dtype.kind != "U":
        return mix(values)
    letters = np.ascontiguousarray(values).view(np.uint32).reshape(len(values), values.itemsize // 4)
    bits = np.zeros(len(values), dtype=np.uint64)
    for column in letters.T:
        bits = np.where(column > 0, mix(bits ^ column), bits)
    digits = np.char.lstrip(values, "-")
    candidates = np.flatnonzero(np.char.isdecimal(digits) & (np.char.str_len(values) - np.char.str_len(digits) < 2))
    parsed = np.array([int(text) for text in values[candidates].tolist()], dtype=object)
    fits = (np.abs(parsed) < 2**63).astype(bool)
    candidates = candidates[fits]
    whole = parsed[fits].astype(np.int64)
    exact = whole.astype(str) == values[candidates]
    bits[candidates[exact]] = whole[exact].astype(np.uint64)
    return mix(bits)


def keys(values: Values) -> Array:
    """A number for each row's label, the same whatever type a file stored it in. No row may be missing."""
    labels = factorise(values)
    if labels.values.dtype.kind in "iU":
        return hashes(labels.values).view(np.int64).take(labels.codes)
    return hashes(np.array([str(label(value)) for value in labels.values], dtype=str)).view(np.int64).take(labels.codes)


def id_style(ids: Array) -> str:
    """Say whether ids are "whole" numbers, "padded" with zeros, or other "text"."""
    if ids.dtype.kind != "U":
        return "whole"
    return "padded" if (np.char.isdecimal(ids) & np.char.startswith(ids, "0") & (ids != "0")).any() else "text"


def buckets(values: Array, count: int, seed: int = 0) -> Array:
    if count == 1:
        return np.zeros(len(values), dtype=np.int32)
    return (mix(hashes(values) ^ mix(np.array([seed]))) % np.uint64(count)).astype(np.int32)
