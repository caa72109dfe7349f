"""The shortcuts within a cell, against the plain calculations."""

import dense
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, fit, panel

from ddimm_spark.cells import pieces
from ddimm_spark.equations import pearson
from ddimm_spark.equations.cell import Cell
from ddimm_spark.equations.correlations import AR1, Exchangeable
from ddimm_spark.equations.scope import Extent

ONE_CELL = {"blocks": 1, "groups": 1, "small_sample": False}


@given(st.lists(st.lists(st.integers(1, 4), min_size=1, max_size=6), min_size=1, max_size=4), st.floats(-0.19, 0.95))
def test_whitening_applies_the_inverse_correlation(steps, rho):
    times = [np.cumsum(subject) for subject in steps]
    starts = np.cumsum([0, *map(len, times)])
    rows = np.random.default_rng(0).standard_normal((2, starts[-1]))
    cell = Cell(starts, rows[0], (), np.concatenate(times))
    for structure in (AR1, Exchangeable):
        white = structure.of(Extent.of(cell, with_lags=True, with_times=False, with_events=False), rho).whiten(
            cell, np.array([rho]), rows
        )
        parts = zip(np.split(rows, starts[1:-1], axis=1), times, strict=True)
        expected = sum(z @ np.linalg.solve(dense.correlation(structure.name, t, rho), z.T) for z, t in parts)
        np.testing.assert_allclose(white @ white.T, expected, atol=1e-9)


@pytest.mark.parametrize("structure", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("keep", [1.0, 0.9])
def test_cross_products_equal_the_general_path(monkeypatch, structure, keep):
    data = panel(60, 30, keep=keep).assign(y=lambda d: d.y + 1e4 * d.x1)
    options = {"blocks": 2, "groups": 2, "correlation": structure, "weights": "w", "offset": "o", "per_block": "x2"}
    results = []
    for condense in (True, False):
        monkeypatch.setattr(pieces, "worthwhile", lambda *_, condense=condense: condense)
        results.append(fit(data, **options))
    assert_same(*results)
    np.testing.assert_allclose(*(result.cell_params().iloc[:, 3:] for result in results), rtol=1e-7)


def test_a_start_from_some_subjects_changes_nothing(monkeypatch):
    data, options = panel(600, family="binomial"), {"family": "binomial", "correlation": "ar1", **ONE_CELL}
    expected = fit(data, **options)
    monkeypatch.setattr(pearson, "_PILOT_RESPONSES", 1000)
    assert_same(fit(data, **options), expected)
