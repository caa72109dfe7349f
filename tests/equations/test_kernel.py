"""Each compiled function against its twin in NumPy, and both against the plain calculation."""

import os
from contextlib import contextmanager
from dataclasses import replace
from unittest import mock

import dense
import numpy as np
import pytest
from cells_at_random import TYPES, random_cell, random_design
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import CORRELATIONS
from ddimm_spark.equations.design import DesignMatrix
from ddimm_spark.equations.families import FAMILIES
from ddimm_spark.equations.kernel import rows, sparse
from ddimm_spark.equations.kernel.loading import kernel_here
from ddimm_spark.equations.parts import Part
from ddimm_spark.equations.pearson import PearsonEquations
from ddimm_spark.equations.scope import Extent

SEEDS, LONGEST = st.integers(0, 10**6), st.sampled_from([1, 3, 40, 1200])
LINKS = [(name, link) for name, family in FAMILIES.items() if name != "ordinal" for link in family.links]


@contextmanager
def on(kernel):
    with mock.patch.dict(os.environ, {"DDIMM_KERNEL": "numpy"} if kernel == "numpy" else {}):
        assert kernel_here() == kernel
        yield


def assert_close(found, expected, within=1e-11):
    np.testing.assert_allclose(found, expected, rtol=0, atol=within * (1 + np.abs(expected).max(initial=0)))


def design_of(columns, starts):
    parts = tuple(Part(np.array([at]), np.ones(1), f"x{at}") for at in range(len(columns)))
    return DesignMatrix(parts, len(parts), starts, {f"x{at}": column for at, column in enumerate(columns)}, {})


def equations_of(cell, family, correlation):
    extent = Extent.of(cell, with_lags=True, with_times=False, with_events=False)
    return PearsonEquations(cell, family, CORRELATIONS[correlation].of(extent, None))


@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@settings(max_examples=60)
@given(SEEDS, LONGEST)
def test_the_products_are_those_of_the_design_written_out(kernel, seed, longest):
    rng = np.random.default_rng(seed)
    design, x = random_design(rng, longest, whole_times=seed % 2)
    theta, w = rng.normal(size=x.shape[1]), rng.normal(size=len(x))
    with on(kernel):
        assert_close(design.written_out().T, x)
        assert_close(design.times(theta), x @ theta)
        assert_close(design.gram(w), x.T * w @ x)
        assert_close(design.subject_totals(w).toarray(), np.add.reduceat(x * w[:, None], design.starts[:-1]))


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("family, link", LINKS)
@settings(max_examples=12)
@given(SEEDS, LONGEST, st.sampled_from([-0.0001, 0.0, 0.3, 0.99]))
def test_gee_is_the_same_compiled_and_in_numpy(family, link, correlation, seed, longest, rho):
    rng = np.random.default_rng([seed, LINKS.index((family, link))])
    design, x = random_design(rng, longest, whole_times=rho <= 0 or seed % 2)
    cell = random_cell(rng, design, correlation)
    family = FAMILIES[family](link, 0.7 if family == "negative-binomial" and seed % 3 == 0 else None)
    cell = replace(cell, offset=family.link(np.full(len(x), 0.5)) + (0 if cell.offset is None else cell.offset))
    equations = equations_of(replace(cell, spread=None) if family.estimates_alpha else cell, family, correlation)
    if correlation == "ar1" and rho <= 0:
        equations.correlation.unit, rho = 1.0, 5000 * rho
    theta = rng.normal(size=x.shape[1]) / (1 + 20 * np.abs(x).sum(axis=1).max())
    params = np.concatenate([theta, [0.4] * family.estimates_alpha, [1.3], [rho] * (correlation != "independence")])
    inverse = np.cov(rng.normal(size=(len(theta), 3))).reshape(len(theta), -1)
    with on("compiled"):
        compiled = equations.evaluate_with_shares(params, inverse)
        shares = equations.shares(params, compiled, inverse)
    with on("numpy"):
        plain = equations.evaluate(params)
        everyone = np.arange(equations.cell.n_subjects)
        deletions = equations.deletions(params, plain, everyone, len(theta))
    assert_close(shares, deletions.traces(inverse, len(everyone))[0], 1e-9)
    assert np.isfinite(plain.sensitivity).all()
    for name in ("total", "squares", "sensitivity", "stepping"):
        assert_close(getattr(compiled, name), getattr(plain, name))
    assert_close(compiled.scores.toarray(), plain.scores.toarray())


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@given(SEEDS, st.floats(0.01, 0.95))
def test_gee_is_the_textbook_one(correlation, seed, rho):
    rng = np.random.default_rng(seed)
    design, x = random_design(rng, 12, whole_times=seed % 2)
    y, theta = rng.poisson(2, len(x)), rng.normal(0, 0.05, x.shape[1])
    equations = equations_of(Cell(design, y), FAMILIES["poisson"](), correlation)
    params = np.concatenate([theta, [1.0], [rho**equations.correlation.unit] * (correlation != "independence")])
    found, mean = equations.evaluate(params), np.exp(x @ theta)
    scores, parts = [], []
    for own in np.split(np.arange(len(x)), design.starts[1:-1]):
        d, root = x[own] * mean[own, None], np.sqrt(mean[own])
        weighted = d.T @ np.linalg.inv(dense.correlation(correlation, design.time[own], rho) * np.outer(root, root))
        scores.append(weighted @ (y - mean)[own])
        parts.append(weighted @ d)
    p, everyone = len(theta), np.arange(len(parts))
    assert_close(found.scores.toarray()[:, :p], np.array(scores), 1e-9)
    assert_close(found.sensitivity[:p, :p], sum(parts), 1e-9)
    assert_close(
        equations.deletions(params, found, everyone, p).times(theta, len(parts)).toarray(), parts @ theta, 1e-9
    )


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
@given(SEEDS)
def test_the_slopes_of_the_other_equations_are_their_derivatives(correlation, seed):
    rng = np.random.default_rng(seed)
    design, x = random_design(rng, 12)
    equations = equations_of(random_cell(rng, design, correlation), FAMILIES["negative-binomial"](), correlation)
    params, p = np.append(rng.normal(0, 0.02, x.shape[1]), [0.4, 1.3, 0.5]), x.shape[1]
    differences = [
        equations.evaluate(params - h).total - equations.evaluate(params + h).total for h in 1e-6 * np.eye(p + 3)
    ]
    assert_close(
        equations.evaluate(params).sensitivity[p + 1 :, :-1], np.array(differences).T[p + 1 :, :-1] / 2e-6, 1e-6
    )


def test_the_exponential_is_right_to_rounding_and_says_when_it_overflows():
    def means(eta):
        cell = Cell(design_of(eta[None], np.arange(len(eta) + 1)), np.zeros(len(eta)))
        found = equations_of(cell, FAMILIES["gaussian"]("log"), "independence").evaluate(np.array([1.0, 0.0]))
        return np.sqrt(found.scores.toarray()[:, 1])

    eta = np.linspace(-300, 300, 100_001)
    np.testing.assert_allclose(means(eta), np.exp(eta), rtol=7e-16)
    with np.errstate(all="ignore"):
        assert not np.isfinite(means(np.array([710, 1e300, np.inf, np.nan]))).any()


@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@pytest.mark.parametrize(
    "family, link, eta", [("binomial", "log", 0.1), ("poisson", "identity", -1), ("gamma", "inverse", -1)]
)
def test_an_impossible_mean_leaves_the_equations_undefined(kernel, family, link, eta):
    cell = Cell(design_of(np.ones((1, 3)), np.array([0, 3])), np.full(3, 0.5))
    with on(kernel), np.errstate(all="ignore"):
        assert np.isnan(
            equations_of(cell, FAMILIES[family](link), "independence").evaluate(np.array([eta, 1])).total[0]
        )


@pytest.mark.parametrize(
    "change",
    [
        {"starts": np.array([0, 2, 2, 4])},
        {"starts": np.array([0, 2, 5])},
        {"by_response": {"x0": np.ones(3)}},
        {"n_columns": 0},
        {"time": np.ones(3)},
    ],
)
def test_nothing_reaches_c_unchecked(change):
    design = replace(design_of(np.ones((1, 4)), np.array([0, 2, 4])), **change)
    with pytest.raises(ValueError, match="The kernel needs"):
        design.times(np.ones(design.n_columns))


def test_unknown_levels_and_ranges_do_not_reach_c():
    design = design_of(np.ones((1, 2)), np.array([0, 2]))
    coded = replace(design, parts=(design.parts[0]._replace(codes="c"),), by_subject={"c": np.array([1])})
    with pytest.raises(ValueError, match="known levels"):
        coded.times(np.ones(1))
    with pytest.raises(ValueError, match="ranges within"):
        rows.copy_ranges([np.ones(3)], np.array([2]), np.array([2]), [np.ones(9)], np.array([0]))


@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@given(SEEDS, LONGEST, st.sampled_from([*TYPES, "U3"]))
def test_ranges_are_copied(kernel, seed, longest, kind):
    rng = np.random.default_rng(seed)
    lengths = rng.integers(1, longest + 1, 9)
    source, starts = rng.integers(100, size=2 * longest).astype(kind), rng.integers(longest, size=9)
    target = np.empty(lengths.sum(), source.dtype)
    with on(kernel):
        rows.copy_ranges([source], starts, lengths, [target], np.cumsum(lengths) - lengths)
    assert target.tolist() == [
        value for a, n in zip(starts, lengths, strict=True) for value in source[a : a + n].tolist()
    ]


@given(SEEDS, LONGEST, st.booleans())
def test_lags_are_counted(seed, longest, whole):
    rng = np.random.default_rng(seed)
    cell = random_cell(rng, random_design(rng, longest, whole)[0], "ar1")
    with on("numpy"):
        counted = rows.count_lags(cell.time, cell.starts, cell.counts)
    assert rows.count_lags(cell.time, cell.starts, cell.counts) == counted
    assert sum(counted.values()) == cell.n_responses - cell.n_subjects
    assert sum(lag * n for lag, n in counted.items()) == pytest.approx(
        cell.lags @ cell.each_count, rel=0 if whole else 1 / 32
    )


@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@given(SEEDS, LONGEST)
def test_triangles_have_the_cross_products(kernel, seed, longest):
    rng = np.random.default_rng(seed)
    x = rng.normal(1e3, 1, 2 * longest + 1)
    variables, shifts = [x, np.full(len(x), 3, dtype=np.int8), 2 * x, x], np.array([0, 0, 0, 1])
    starts, lengths = rng.integers(longest, size=3), rng.integers(1, longest + 1, 3)
    with on(kernel):
        found = rows.triangles(variables, shifts, starts, lengths)
    for r, a, n in zip(found, starts, lengths, strict=True):
        z = np.column_stack(
            [np.ones(n), *(v[a + k : a + k + n] - v[a] for v, k in zip(variables, shifts, strict=True))]
        )
        assert_close(r.T @ r, z.T @ z)
        assert r[0, 0] > 0 and not r[:, 2].any()


@pytest.mark.parametrize("kernel", ["compiled", "numpy"])
@given(SEEDS, st.integers(0, 3))
def test_sparse_products_are_those_written_out(kernel, seed, n_dense):
    rng = np.random.default_rng(seed)
    n, width, count = rng.integers(1, 9, size=3)
    starts = np.append(0, np.sort(rng.integers(0, 4 * count, size=n)))
    columns = rng.integers(width, size=starts[-1])  # in any order, and some twice
    some = csr_array((rng.normal(size=len(columns)), columns, starts), shape=(n, width))
    s, d = some.toarray(), rng.normal(size=(n, n_dense))
    half, beside = rng.normal(size=(width, width)), rng.normal(size=(width, n_dense))
    with on(kernel):
        among, with_dense = sparse.cross_products(some, d)
        forms = sparse.quadratic_forms(some, d, half + half.T, beside)
    assert_close(among, s.T @ s)
    assert_close(with_dense, s.T @ d)
    assert_close(forms, np.diag(s @ (half + half.T) @ s.T + 2 * s @ beside @ d.T))


def test_a_column_beyond_a_sparse_matrix_does_not_reach_c():
    some = csr_array(np.eye(2))
    some.indices[1] = 2
    with pytest.raises(ValueError, match="columns within"):
        sparse.cross_products(some, np.ones((2, 1)))


WILD = st.sampled_from([np.nan, np.inf, -np.inf, 1e308, -1e308])


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@settings(max_examples=150)
@given(SEEDS, LONGEST, WILD, st.sampled_from(["parameters", "outcome", "design", "time"]))
def test_no_value_takes_the_kernel_out_of_its_buffers(correlation, seed, longest, wild, where):
    """A fault here ends the process, or under the sanitizers is reported."""
    rng = np.random.default_rng(seed)
    design, x = random_design(rng, longest, whole_times=False)
    cell = random_cell(rng, design, correlation)

    def spoilt(values):
        return np.where(rng.random(len(values)) < 0.7, wild, values.astype(float))

    equations = equations_of(cell, FAMILIES["poisson"]("identity"), correlation)
    params = np.concatenate([rng.normal(size=x.shape[1]), [1.0], [0.3] * (correlation != "independence")])
    if where == "parameters":
        params = spoilt(params)
    elif where == "outcome":
        equations.cell = replace(cell, outcome=spoilt(cell.outcome))
    elif where == "time":
        equations.cell = replace(cell, design=replace(design, time=spoilt(design.time)))
    else:
        numbers = {name: spoilt(values) for name, values in design.by_response.items() if name.startswith("x")}
        equations.cell = replace(cell, design=replace(design, by_response=design.by_response | numbers))
    with on("compiled"), np.errstate(all="ignore"):
        scores = equations.evaluate(params).scores
        totals = equations.cell.design.subject_totals(spoilt(cell.outcome))
        rows.count_lags(equations.cell.time, cell.starts, None)
    assert (scores.shape, totals.shape) == ((cell.n_subjects, len(params)), (cell.n_subjects, x.shape[1]))


def test_the_kernel_refuses_a_buffer_that_is_too_small():
    plain = design_of(np.ones((1, 4)), np.array([0, 2, 4]))
    part = Part(np.arange(2), np.ones(2), codes="c")
    design = replace(plain, parts=(part,), n_columns=2, by_response={"c": np.array([0, 1, 0, 1])})
    assert design.subject_totals(None).toarray().tolist() == [[1, 1], [1, 1]]
    design.for_kernel.most_entries = 3
    with pytest.raises(ValueError, match="room for"):
        design.subject_totals(None)
