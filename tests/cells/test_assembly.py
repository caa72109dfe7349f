"""However a table's rows are ordered and split, its cells come out the same."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, refusal, write

FORMULA = "y ~ x1 + x2 + arm + late"
ORDERS = {
    "sorted": lambda data: data,
    "subjects shuffled": lambda data: data.sort_values(["x2", "t"]),
    "time backwards": lambda data: data.sort_values(["id", "t"], ascending=[True, False]),
    "later half first": lambda data: pd.concat([data[data.t > 6], data[data.t <= 6]]),
    "odd times first": lambda data: pd.concat([data[data.t % 2 == 1], data[data.t % 2 == 0]]),
    "partly shuffled": lambda data: pd.concat([data[:900], data[900:].sample(frac=1, random_state=0)]),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_series_give_what_rows_give(tmp_path, order, correlation):
    data = panel(150, family="binomial", keep=0.9)
    data["late"] = 1.0 * ((data.t > 6) & (data.id > 60))  # constant in every series of some files, and some orders
    options = {"family": "binomial", "correlation": correlation, "groups": 2, "weights": "w"}
    expected = fit(data.sample(frac=1, random_state=0), FORMULA, **options)
    found = fit(write(ORDERS[order](data), tmp_path, 8), FORMULA, **options)
    assert_same(found, expected)
    pd.testing.assert_series_equal(found.qic(data), expected.qic(data))


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize("keep, signal", [(1.0, 1.0), (0.995, 1.0), (1.0, 1e6)])
def test_stand_ins_give_what_the_responses_give(tmp_path, correlation, keep, signal):
    """Shuffled rows are in no series, so they travel as they are. Cross-products would lose twelve digits here."""
    data = panel(60, 300, keep=keep).assign(y=lambda d: np.exp(d.y / 2) + signal * (d.x1 + d.x2 + 5))
    options = {"blocks": 2, "groups": 2, "correlation": correlation, "offset": "o", "per_block": "x2"}
    found, expected = (
        fit(source, "y ~ x1 + x2 * arm", **options)
        for source in (write(data, tmp_path, 7), data.sample(frac=1, random_state=0))
    )
    assert_same(found, expected, within=max(1e-8, 1e-12 * signal))  # the data themselves lose six
    np.testing.assert_allclose(*(result.cell_params().iloc[:, 3:] for result in (found, expected)), rtol=1e-7)


def test_files_sorted_by_a_spline_of_the_subject(tmp_path):
    data = panel(600, 60).assign(age=lambda d: 20 + d.id / 10).eval("y = y + sin(age / 10)")
    options = {"formula": "y ~ x1 + bs(age, df=8)", "correlation": "exchangeable"}
    assert_same(fit(write(data, tmp_path, 6), **options), fit(data.sample(frac=1, random_state=0), **options))


def test_dense_series_beside_sparse_ones(tmp_path):
    dense, sparse = panel(20, 200, rho=-0.5), panel(1200, 6, seed=1).eval("t = 30 * t").eval("id = id + 20")
    dense.to_parquet(tmp_path / "a.parquet")
    sparse.to_parquet(tmp_path / "b.parquet")
    together = pd.concat([dense, sparse]).sample(frac=1, random_state=0)
    assert_same(fit(tmp_path, correlation="ar1"), fit(together, correlation="ar1"))


@pytest.mark.parametrize("times", [[3], [150], [299], range(120, 260)], ids=str)
def test_a_time_repeated_within_a_condensed_series_is_refused(tmp_path, times):
    data = panel(10, 300)
    data.to_parquet(tmp_path / "a.parquet")
    data[(data.id == 4) & data.t.isin(times)].to_parquet(tmp_path / "b.parquet")
    with refusal("subject 4 has two responses at t = "):
        fit(tmp_path, correlation="ar1")
