"""The fast paths for large cells, each against the plain one."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, fit, panel

import ddimm_spark as ddimm
from ddimm_spark.arrays import products_of
from ddimm_spark.cells import assembly
from ddimm_spark.equations import pearson
from ddimm_spark.equations.designs.columns import once_each
from ddimm_spark.equations.designs.two_level import TwoLevel
from ddimm_spark.gmm import accuracy
from ddimm_spark.passes import settling
from ddimm_spark.stages import refine, solve


@given(st.integers(0, 999), st.sampled_from([1, 5, 90]), st.lists(st.booleans(), min_size=1, max_size=5))
def test_two_levels_give_the_products_of_the_whole_design(seed, longest, constant):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, longest + 1, 12)
    starts, subject = np.append(0, np.cumsum(sizes)), np.repeat(np.arange(12), sizes)
    columns = [rng.integers(3, size=12, dtype=np.int8)[subject] if c else rng.random(len(subject)) for c in constant]
    x, w, beta = np.array(columns, dtype=float).T, rng.random(len(subject)), rng.random(len(columns))
    design, beside = TwoLevel([once_each(c, starts) for c in columns], starts), w[1:] * (subject[1:] == subject[:-1])
    np.testing.assert_allclose(design.times(beta), x @ beta)
    np.testing.assert_allclose(design.total(w), x.T @ w)
    np.testing.assert_allclose(design.by_subject(w), [x[subject == i].T @ w[subject == i] for i in range(12)])
    np.testing.assert_allclose(design.gram(w), x.T @ np.diag(w) @ x)
    np.testing.assert_allclose(design.lagged(beside), x[1:].T @ np.diag(beside) @ x[:-1])


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "gamma", "negative-binomial", "huber", "quantile"])
def test_fits_are_the_same_with_subject_level_columns_set_apart(monkeypatch, kind, correlation):
    is_method = kind in ("huber", "quantile")
    data = panel(150, 8, "gaussian" if is_method else kind, keep=0.8)
    options = {"model": kind} if is_method else {"family": kind, "link": "log" if kind == "gamma" else None}
    options |= {"correlation": correlation, "offset": "o", "weights": "w", "groups": 2}
    plain = fit(data, "y ~ x1 + x2 + arm", **options)
    monkeypatch.setattr(assembly, "_WORTH_TWO_LEVELS", 1)
    assert_same(fit(data, "y ~ x1 + x2 + arm", **options), plain, within=1e-6)


@pytest.mark.parametrize("refine", ["auto", 10])
@pytest.mark.parametrize("family, correlation", [("binomial", "ar1"), ("poisson", "independence")])
def test_large_cells_stop_short_of_their_roots_at_no_cost(monkeypatch, family, correlation, refine):
    data = ddimm.simulate(subjects=2000, responses=100, family=family)
    options = {"family": family, "correlation": correlation, "groups": 2, "refine": refine}
    monkeypatch.setattr(pearson, "_PILOT_RESPONSES", 10_000)
    exact = fit(data, **options)
    monkeypatch.setattr(solve, "_LARGE_CELL", 1)
    monkeypatch.setattr(settling, "_LARGE_RESPONSES", 1)
    quick = fit(data, **options)
    assert quick.cells().iterations.sum() < exact.cells().iterations.sum()
    assert_same(quick, exact, within=0.005)
    ours, theirs = quick.cell_params(), exact.cell_params()
    assert ((ours.estimate - theirs.estimate).abs() < 0.05 * theirs.std_error).all()


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "negative-binomial"])
def test_the_total_alone_is_that_of_the_scores(monkeypatch, family, correlation):
    evaluate, checked = pearson.PearsonEquations.evaluate, []

    def checking(equations, params):
        found = evaluate(equations, params)
        checked.append(np.abs(equations.total(params) - found.total).max() / np.sqrt(found.squares).max())
        return found

    monkeypatch.setattr(pearson.PearsonEquations, "evaluate", checking)
    data = panel(60, 8, family, keep=0.8).assign(s=lambda data: 1 + data.id % 3)
    fit(data, family=family, correlation=correlation, weights="w", offset="o", sampling_weights="s")
    assert np.max(checked) < 1e-10


@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
@pytest.mark.parametrize("small_step, passes", [(0.4, 2), (0, 4)], ids=["enough", "not enough"])
def test_one_step_from_a_tenth_of_the_cells(monkeypatch, correlation, small_step, passes):
    data = panel(40_000, 5, "binomial")
    options = {"family": "binomial", "correlation": correlation, "groups": 12}
    monkeypatch.setattr(solve, "groups_to_solve", lambda job: 2)
    monkeypatch.setattr(refine, "groups_to_solve", lambda job: 2)
    exact = fit(data, **options)
    monkeypatch.setattr(settling, "_LARGE_RESPONSES", 1)
    monkeypatch.setattr(accuracy, "_SMALL_LAST_STEP", small_step)
    quick = fit(data, **options)
    assert quick.to_dict()["refinements"] - passes in (0, 1)
    assert_same(quick, exact, within=0.01)
    ours, theirs = quick.cell_params(), exact.cell_params()
    assert ((ours.estimate - theirs.estimate).abs() < 0.05 * theirs.std_error).all()


@pytest.mark.parametrize("carriers", [30, 1500])
def test_a_term_with_few_events_is_not_left_one_step_short(monkeypatch, carriers):
    """For such a term a small share of a standard error is a long way on the logit scale."""
    rng, ids = np.random.default_rng(4), np.repeat(np.arange(20_000), 10)
    data = {"id": ids, "t": np.tile(np.arange(10), 20_000), "rare": 1 * (ids < carriers)}
    data = pd.DataFrame(data | {"y": 1 * (rng.random(len(ids)) < np.where(ids < carriers, 3 / carriers, 0.05))})
    monkeypatch.setattr(settling, "_LARGE_RESPONSES", 1)
    whole, cut = (fit(data, "y ~ rare", family="binomial", combine="average", groups=k) for k in (1, 3))
    np.testing.assert_allclose(cut.bse, whole.bse, rtol=0.005)


@given(st.integers(1, 40), st.integers(1, 40), st.sampled_from([1, 1024, 5000, 70_000]))
def test_products_in_blocks_are_the_plain_ones(n_left, n_right, length):
    rng = np.random.default_rng(0)
    left, right = rng.random((n_left, length)), rng.random((n_right, length))
    np.testing.assert_allclose(products_of(left, right), left @ right.T)
    np.testing.assert_allclose(products_of(left, left), left @ left.T)
