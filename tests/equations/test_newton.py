"""The loop by itself, on equations whose roots are known."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ddimm_spark.equations import newton
from ddimm_spark.equations.evaluation import Evaluation
from ddimm_spark.equations.matrices import ArrowMatrix, Stacking, generalised_inverse, independent


def solve(scores, slope, start, low=-np.inf, high=np.inf, collapse=0.0):
    """For one parameter. `scores` gives None where it is not defined."""
    yes = np.array([True])
    problem = newton.Problem(
        stacking=Stacking(yes, [1]),
        start=np.array([start]),
        low=np.array([low]),
        high=np.array([high]),
        movable=yes,
        of_mean=yes,
        free_scales=~yes,
        n_subjects=1,
        n_responses=1,
        tolerance=1e-10,
        most_iterations=100,
        collapse=collapse,
    )
    loop = newton.iterate(problem)
    (x,) = next(loop).params
    try:
        while True:
            evaluation = Evaluation.undefined(1)
            if (value := scores(x)) is not None:
                evaluation = Evaluation(np.array([value]), np.ones(1), np.array([[slope(x)]]))
            (x,) = loop.send([evaluation]).params
    except StopIteration as stop:
        return stop.value


def test_a_step_into_the_undefined_is_halved():
    found = solve(lambda x: 1 / x - 2 if x > 0 else None, lambda x: 1 / x**2, start=5.0)
    assert found.status == "converged" and abs(found.params[0] - 0.5) < 1e-9


def test_a_root_beyond_a_bound_leaves_the_parameter_there():
    found = solve(lambda x: 3 - x, lambda x: 1, start=0.0, high=1.0)
    assert found.status == "converged" and found.params[0] == 1


def test_scores_that_only_fade_are_separation():
    found = solve(lambda x: np.exp(-x), lambda x: np.exp(-x), start=0.0, collapse=1e-9)
    assert found.status == "separated" and found.step[0] > 0


def test_a_start_that_is_not_defined_says_so():
    assert solve(lambda x: None, lambda x: 1, start=0.0).status == "undefined"


@given(st.integers(0, 1000), st.integers(1, 3), st.lists(st.integers(0, 3), min_size=1, max_size=4))
def test_eliminating_each_blocks_parameters_equals_the_dense_solution(seed, p, others):
    rng, ends = np.random.default_rng(seed), p + np.cumsum(others)
    places = [np.r_[:p, end - count : end] for count, end in zip(others, ends, strict=True)]
    parts = [rng.standard_normal((len(at), len(at))) + 8 * np.eye(len(at)) for at in places]
    dense, right = np.zeros((ends[-1], ends[-1])), rng.standard_normal(ends[-1])
    for part, at in zip(parts, places, strict=True):
        dense[np.ix_(at, at)] += part
    found = ArrowMatrix(parts, places, p).solve(right, np.ones(len(right), dtype=bool))
    assert np.allclose(found, np.linalg.solve(dense, right))


@given(st.integers(0, 1000), st.sampled_from([np.nan, np.inf, 1e308]))
def test_a_matrix_that_is_not_finite_does_not_hang_the_elimination(seed, wild):
    rng = np.random.default_rng(seed)
    matrix = np.where(rng.random((5, 5)) < 0.3, wild, np.ones((5, 5)))
    with np.errstate(all="ignore"):
        assert not independent(matrix)[~np.isfinite(matrix.diagonal())].any()


@given(st.integers(0, 10**6), st.booleans())
def test_the_generalised_inverse_is_that_of_the_first_columns_that_are_marked_and_differ(seed, has_a_copy):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40, 6))
    x[:, 2] = 0
    if has_a_copy:
        x[:, 4] = x[:, 1]
    among = rng.random(6) < 0.7
    kept = among & (np.arange(6) != 2)
    kept[4] &= not (has_a_copy and kept[1])
    expected = np.zeros((6, 6))
    expected[np.ix_(kept, kept)] = np.linalg.inv(x[:, kept].T @ x[:, kept])
    of_rows, of_columns = 10.0 ** rng.uniform(-1, 1, (2, 6)) * 10.0 ** rng.uniform(-40, 40, 6)
    matrix = of_rows[:, None] * (x.T @ x) * of_columns
    assert (independent(matrix, among=among) == kept).all()
    inverse = generalised_inverse(matrix, among=among)
    np.testing.assert_allclose(of_columns[:, None] * inverse * of_rows, expected, atol=1e-12)
