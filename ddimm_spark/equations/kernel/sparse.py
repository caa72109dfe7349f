"""Products of sparse rows S with themselves and with dense rows D: compiled in `sparse.h`, and defined here."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from ddimm_spark.arrays import Array
from ddimm_spark.equations.kernel import structs
from ddimm_spark.equations.kernel.arguments import Arguments, require, run
from ddimm_spark.equations.kernel.loading import library


def cross_products(sparse: csr_array, dense: Array) -> tuple[Array, Array]:
    """S'S and S'D."""
    if not library():
        return (sparse.T @ sparse).toarray(), sparse.T @ dense
    held = Arguments()
    width = sparse.shape[1]
    half, with_dense = np.zeros((width, width)), np.zeros((width, dense.shape[1]))
    job = _job(sparse, dense, held)
    job.half, job.with_dense = half.ctypes.data, with_dense.ctypes.data
    run(job)
    return half + half.T, with_dense


def quadratic_forms(sparse: csr_array, dense: Array, matrix: Array, with_dense: Array) -> Array:
    """Each row's s'Ms + 2 s'Nd, for a symmetric `matrix` M, where N is `with_dense`."""
    if not library():
        return sparse.multiply(sparse @ csr_array(matrix)).sum(axis=1) + 2 * np.vecdot(sparse @ with_dense, dense)
    held = Arguments()
    width = sparse.shape[1]
    forms = np.zeros(len(dense))
    job = _job(sparse, dense, held)
    job.matrix = held.array(matrix, float, width * width)
    job.matrix_with_dense = held.array(with_dense, float, width * dense.shape[1])
    job.quadratic = forms.ctypes.data
    run(job)
    return forms


def _job(sparse: csr_array, dense: Array, held: Arguments) -> structs.SparseProducts:
    (n_rows, width), starts, columns = sparse.shape, sparse.indptr, sparse.indices
    require(starts.min() >= 0 and starts.max() <= len(columns), "rows within the entries")
    require(not len(columns) or 0 <= columns.min() <= columns.max() < width, "columns within the matrix")
    return structs.SparseProducts(
        n_rows=n_rows,
        width=width,
        n_dense=dense.shape[1],
        dense=held.array(dense, float, n_rows * dense.shape[1]),
        values=held.array(sparse.data, float, len(columns)),
        columns=held.array(columns, np.int32, len(columns)),
        starts=held.array(starts, np.int64, n_rows + 1),
    )
