"""The C structures of the kernel, field for field."""

from __future__ import annotations

from ctypes import Structure, c_double, c_int64, c_void_p
from typing import Any


def _fields(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Vector(Structure):
    _fields_ = (("data", c_void_p), ("type", c_int64))


class CProfile(Structure):
    _fields_ = (*_fields(Vector, "values codes"), *_fields(c_int64, "level spline first end"))


class Entry(Structure):
    _fields_ = (*_fields(Vector, "values codes"), ("codes_by_subject", c_int64), *_fields(c_void_p, "columns weights"))


class CSplines(Structure):
    _fields_ = (*_fields(c_int64, "n_intervals count"), ("period", c_double), *_fields(c_void_p, "edges polynomials"))


class CDesign(Structure):
    _fields_ = (
        *_fields(c_int64, "n_subjects n_columns"),
        ("starts", c_void_p),
        *_fields(Vector, "time clock_time"),
        ("splines", CSplines),
        *_fields(c_int64, "n_profiles n_plain"),
        ("profiles", c_void_p),
        ("n_entries", c_int64),
        ("entries", c_void_p),
    )


class BySubject(Structure):
    _fields_ = (
        ("places", c_void_p),
        *_fields(c_int64, "width capacity"),
        *_fields(c_void_p, "dense values columns ends"),
        ("n_entries", c_int64),
    )


class Products(Structure):
    _fields_ = (
        *_fields(c_void_p, "design theta weights inverse"),
        ("values", Vector),
        *_fields(c_void_p, "eta half shares by_subject"),
    )


class CColumns(Structure):
    _fields_ = tuple(_fields(Vector, "outcome offset weights counts spread sampling"))


class CModel(Structure):
    _fields_ = (*_fields(c_int64, "link estimates_alpha correlation"), *_fields(c_double, "least_eta most_eta"))


class Gee(Structure):
    _fields_ = (
        ("design", c_void_p),
        ("columns", CColumns),
        ("model", CModel),
        ("n_parameters", c_int64),
        *_fields(c_void_p, "params inverse"),
        ("variance", c_double * 3),
        *_fields(c_double, "log_rho unit"),
        *_fields(c_void_p, "sums sum_of_squares shares scores"),
    )


class Copy(Structure):
    _fields_ = (
        *_fields(c_void_p, "source target"),
        *_fields(c_int64, "item_size n_ranges"),
        *_fields(c_void_p, "from_ to lengths"),
    )


class Lags(Structure):
    _fields_ = (
        *_fields(Vector, "time counts"),
        *_fields(c_int64, "n_subjects dropped_bits n_bins"),
        *_fields(c_void_p, "starts histogram"),
    )


class Triangles(Structure):
    _fields_ = (
        *_fields(c_int64, "n_variables n_ranges"),
        *_fields(c_void_p, "variables shifts starts lengths triangles"),
    )


class SparseProducts(Structure):
    _fields_ = (
        *_fields(c_int64, "n_rows width n_dense"),
        *_fields(c_void_p, "dense values columns starts matrix matrix_with_dense quadratic half with_dense"),
    )


TASKS = (Products, Gee, Copy, Lags, Triangles, SparseProducts)
TYPES = ("int8", "int16", "int32", "int64", "float32", "float64")
LINKS = ("identity", "log", "logit", "probit", "cloglog", "inverse", "sqrt")
CORRELATIONS = ("independence", "exchangeable", "ar1")
NO_SPLINE = -1
