"""However a table's rows are ordered and split, its cells come out the same."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, fit, panel

from ddimm_spark.cells import assembly, pieces, sorting
from ddimm_spark.equations import cell
from ddimm_spark.equations.designs.columns import Parts, stacked
from ddimm_spark.responses import reader

FORMULA = "y ~ x1 + x2 + arm + late"
ORDERS = {
    "sorted": lambda data: data,
    "subjects shuffled": lambda data: data.sort_values(["x2", "t"]),
    "time backwards": lambda data: data.sort_values(["id", "t"], ascending=[True, False]),
    "later half first": lambda data: pd.concat([data[data.t > 6], data[data.t <= 6]]),
    "partly shuffled": lambda data: pd.concat([data[:900], data[900:].sample(frac=1, random_state=0)]),
}


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("correlation", ["independence", "ar1"])
@pytest.mark.parametrize("long_series", [1, 500])
def test_series_and_parts_give_what_rows_give(monkeypatch, order, correlation, long_series):
    data = panel(150, family="binomial", keep=0.9)
    data["late"] = 1.0 * ((data.t > 6) & (data.id > 60))  # constant in every series of some batches, and some orders
    options = {"family": "binomial", "correlation": correlation, "groups": 2, "weights": "w"}
    expected = fit(data.sample(frac=1, random_state=0), FORMULA, **options)
    monkeypatch.setattr(reader, "_BATCH_VALUES", 1990)
    monkeypatch.setattr(pieces, "_LONG_SERIES", long_series)
    monkeypatch.setattr(sorting, "_LONG_PART", 1)
    monkeypatch.setattr(assembly, "_WORTH_TWO_LEVELS", 1)
    monkeypatch.setattr(cell, "CHUNK_VALUES", 1000)
    found = fit(ORDERS[order](data), FORMULA, **options)
    assert_same(found, expected, within=1e-6)
    pd.testing.assert_series_equal(found.qic(data), expected.qic(data))


@given(st.lists(st.integers(1, 9), min_size=1), st.data())
def test_a_column_in_parts_is_read_as_the_whole_would_be(lengths, data):
    whole = np.arange(sum(lengths))
    column = Parts(np.split(whole, np.cumsum(lengths)[:-1]))
    start = data.draw(st.integers(0, len(whole) - 1))
    some = slice(start, data.draw(st.integers(start + 1, len(whole))))
    places = np.array(sorted(data.draw(st.sets(st.sampled_from(whole), min_size=1))))
    assert (np.asarray(column[some]) == whole[some]).all() and (column[places] == whole[places]).all()
    assert (stacked([column], len(whole)) == whole).all()
