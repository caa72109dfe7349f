"""A matrix of dense and sparse columns behaves as the same matrix written out."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

from ddimm_spark.equations.split_matrix import SplitMatrix


def some_matrix(rng, n, width=7):
    places = np.flatnonzero(rng.random(width) < rng.random())
    whole = rng.normal(size=(n, width)) * (rng.random((n, width)) < 0.4)
    rest = whole * rng.choice([0, 1])
    dense = rng.normal(size=(n, len(places)))
    expected = rest.copy()
    expected[:, places] += dense
    return SplitMatrix.added(dense, places, csr_array(rest)), expected


@given(st.integers(0, 10**6))
def test_products(seed):
    rng = np.random.default_rng(seed)
    (a, x), (b, y), w = some_matrix(rng, 9), some_matrix(rng, 9, 4), rng.normal(size=9)
    change, square = rng.normal(size=(7, 5)) * (rng.random((7, 5)) < 0.3), x.T @ x
    assert_allclose(a @ change, x @ change, atol=1e-12)
    assert_allclose(a.transformed(change).toarray(), x @ change, atol=1e-12)
    assert_allclose(a.scaled(w).cross(b), x.T * w @ y, atol=1e-12)
    assert_allclose(a.gram(), square, atol=1e-12)
    assert_allclose(a.total(w), w @ x, atol=1e-12)
    assert_allclose(a.squares(), square.diagonal(), atol=1e-12)
    assert_allclose(a.quadratic(square), np.diag(x @ square @ x.T), atol=1e-10)
    assert_allclose(a.sums(np.array([0, 4, 9])).toarray(), [x[:4].sum(axis=0), x[4:].sum(axis=0)], atol=1e-12)
    assert a.count_beyond(np.full(7, 0.5)).tolist() == (np.abs(x) > 0.5).sum(axis=0).tolist()


@given(st.integers(0, 10**6))
def test_joining(seed):
    rng = np.random.default_rng(seed)
    (a, x), (b, y), rows = some_matrix(rng, 9), some_matrix(rng, 3), np.array([1, 4, 5])
    expected = np.pad(x, ((0, 0), (0, 2)))
    expected[rows, 2:] += y
    assert_allclose(SplitMatrix.assembled((9, 9), [(a, np.arange(9), 0), (b, rows, 2)]).toarray(), expected)
    assert_allclose(SplitMatrix.stacked([a[rows], a]).toarray(), np.vstack([x[rows], x]))
    assert_allclose(a.beside(x[:, :2]).toarray(), np.hstack([x, x[:, :2]]))
