"""The answer does not depend on the engine, the workers, the layout, the row order, the files or the units."""

import importlib

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import assert_same, fit, listify, panel, widen, write

from ddimm_spark.engines.base import Bag
from ddimm_spark.plan import sketches
from ddimm_spark.responses import reader
from ddimm_spark.responses.hashing import buckets
from ddimm_spark.sources import base as source

DATA = panel(150, 12, keep=0.9)
FORMULA = "y ~ bs(x1, df=4) + x2 * arm"
OPTIONS = {"blocks": 3, "groups": 2, "correlation": "ar1"}
LAYOUTS = {"long": lambda data: data, "wide": widen, "array": listify}


@pytest.fixture(scope="module")
def expected():
    return fit(DATA, FORMULA, **OPTIONS)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_row_orders_and_file_splits(engine, layout, tmp_path, expected):
    table = LAYOUTS[layout](DATA).sample(frac=1, random_state=0)
    assert_same(fit(write(table, tmp_path, 5, row_group_size=17), FORMULA, engine=engine, **OPTIONS), expected)


@pytest.mark.parametrize("workers", [1, 3])
def test_worker_counts_and_batch_sizes(monkeypatch, workers, expected):
    monkeypatch.setattr(source, "SPLIT_RESPONSES", 401)
    monkeypatch.setattr(reader, "_BATCH_VALUES", 979)
    assert_same(fit(DATA, FORMULA, workers=workers, **OPTIONS), expected)


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.table, lambda table: pl.from_pandas(table).lazy()])
def test_tables_in_memory(layout, convert, expected):
    assert_same(fit(convert(LAYOUTS[layout](DATA)), FORMULA, **OPTIONS), expected)


def test_a_pandas_index_holds_columns_too(expected):
    assert_same(fit(DATA.set_index(["id", "t"]), FORMULA, **OPTIONS), expected)


@pytest.mark.parametrize(
    "layout, engine_name", [("long", "auto"), ("wide", "auto"), ("array", "auto"), ("long", "local")]
)
def test_a_spark_dataframe(session, tmp_path, layout, engine_name, expected):
    frame = session.read.parquet(str(write(LAYOUTS[layout](DATA), tmp_path))).repartition(3)
    assert_same(fit(frame, FORMULA, engine=engine_name, **OPTIONS), expected)


def test_a_file_system_that_only_spark_reaches(spark, tmp_path, expected):
    settings = spark.sparkContext._jsc.hadoopConfiguration()
    settings.set("fs.viewfs.mounttable.store.link./data", write(DATA, tmp_path).as_uri())
    settings.set("fs.vault.impl", "org.apache.hadoop.fs.viewfs.ViewFileSystemOverloadScheme")
    settings.set("fs.viewfs.overload.scheme.target.vault.impl", "org.apache.hadoop.fs.LocalFileSystem")
    assert_same(fit("vault://store/data", FORMULA, engine="spark", **OPTIONS), expected)


def test_a_callers_session_is_left_as_it_was(spark):
    before = sorted(spark.sparkContext.getConf().getAll()), dict(spark.sql("SET").collect())
    fit(DATA, engine="spark", **OPTIONS)
    assert (sorted(spark.sparkContext.getConf().getAll()), dict(spark.sql("SET").collect())) == before
    assert spark.range(3).count() == 3


def test_long_series_split_and_partly_shuffled(engine, tmp_path):
    """Some pieces arrive as stand-ins and some as responses, with subjects cut between files."""
    data = panel(40, 400).drop(index=[7, 450, 451])
    mixed = pd.concat([data.iloc[:9000], data.iloc[9000:].sample(frac=1, random_state=0)])
    options = {"blocks": 2, "groups": 2, "correlation": "ar1"}
    assert_same(fit(write(mixed, tmp_path, 7), engine=engine, **options), fit(data, **options))


@pytest.fixture
def shuffles(engine, monkeypatch):
    """The steps at which any engine's bag was shuffled."""
    steps = []

    def spying(by_key):
        return lambda bag, tasks, step: steps.append(step) or by_key(bag, tasks, step)

    for module in ("local", "spark.remote"):
        importlib.import_module(f"ddimm_spark.engines.{module}")
    for kind in Bag.__subclasses__():
        monkeypatch.setattr(kind, "by_key", spying(kind.by_key))
    return steps


def test_no_shuffle_where_a_task_can_read_its_own_cells(engine, tmp_path, shuffles):
    options = {"blocks": "period", "groups": "cohort", "combine": "paper"}
    expected, by_range = fit(DATA, **options), fit(DATA, **{**options, "blocks": 3})
    shuffles.clear()
    (tmp_path / "mixed").mkdir()
    fit(write(DATA, tmp_path / "mixed", 2), engine=engine, **options)
    assert "reading" in shuffles
    shuffles.clear()

    ds.write_dataset(
        pa.table(DATA),
        tmp_path / "hive",
        format="parquet",
        partitioning=["cohort", "period"],
        partitioning_flavor="hive",
    )
    assert_same(fit(tmp_path / "hive", engine=engine, **options), expected)
    (tmp_path / "files").mkdir()
    for cohort, rows in DATA.groupby("cohort"):
        rows.to_parquet(tmp_path / "files" / f"{cohort}.parquet")
    assert_same(fit(tmp_path / "files", engine=engine, **{**options, "groups": "files"}), expected)
    widen(DATA).to_parquet(tmp_path / "wide.parquet")
    assert_same(fit(tmp_path / "wide.parquet", engine=engine, **{**options, "blocks": 3}), by_range)
    assert "reading" not in shuffles


def test_sampled_knots_depend_on_the_data_alone(monkeypatch):
    monkeypatch.setattr(sketches, "SAMPLE_ROWS", 500)
    monkeypatch.setattr(source, "SPLIT_RESPONSES", 20_000)
    data = panel(5200, 16, keep=0.9)
    a, b = (fit(one, "y ~ bs(x1, df=4)", memory="16MB") for one in (data, widen(data).sample(frac=1, random_state=0)))
    assert_same(a, b)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda i: i + 2**62,
        lambda i: i.astype("uint64") + np.uint64(2**63),
        lambda i: "s-é" + i.astype(str),
        lambda i: i * 1.0,
    ],
)
def test_ids_never_pass_through_floats(relabel):
    options = {"blocks": 2, "groups": "cohort"}
    assert_same(fit(DATA.assign(id=relabel(DATA.id)), **options), fit(DATA, **options))


def test_the_hash_of_subjects_is_fixed():
    """Stored runs are extended by the same hash."""
    assert buckets(np.array([1, 2, -3, 2**62]), 1000).tolist() == [820, 38, 55, 759]
    assert buckets(np.array(["1", "2", "-3", str(2**62)]), 1000).tolist() == [820, 38, 55, 759]
    assert buckets(np.array(["01", "a", "é b"]), 1000, seed=5).tolist() == [153, 573, 95]


MODELS = [
    ("gaussian", {"correlation": "ar1"}),
    ("binomial", {"family": "binomial", "correlation": "exchangeable"}),
    ("gaussian", {"model": "huber"}),
    ("gaussian", {"model": "quantile"}),
    ("gaussian", {"model": "pairwise", "correlation": "ar1"}),
    ("gaussian", {"model": "likelihood", "correlation": "ar1"}),
    ("gaussian", {"model": "qif", "correlation": "ar1"}),
]


@pytest.mark.parametrize(
    "family, model", [*MODELS[:2], *(pytest.param(*one, marks=pytest.mark.thorough) for one in MODELS[2:])]
)
@given(st.integers(-8, 8), st.integers(-8, 8), st.sampled_from([0, 3, -2000, 1e6]), st.integers(0, 99))
def test_units_shifts_and_labels_change_the_answer_only_as_they_should(family, model, x_power, y_power, shift, seed):
    data, options = panel(100, 6, family, keep=0.9), {"blocks": 2, "groups": "cohort", **model}
    x_unit, y_unit = 10.0**x_power, 10.0**y_power if family == "gaussian" else 1
    labels = np.random.default_rng(seed).permutation(1000)
    changed = data.assign(x1=(data.x1 + shift) * x_unit, y=data.y * y_unit, id=labels[data.id], t=data.t * 60 + seed)
    before, after = fit(data, **options), fit(changed, **options)
    back = np.array([[1, shift * x_unit, 0], [0, x_unit, 0], [0, 0, 1]]) / y_unit
    assert np.abs((back @ after.params - before.params) / before.bse).max() < 1e-5
    np.testing.assert_allclose(after.bse[1:] * np.diag(back)[1:], before.bse[1:], rtol=1e-5)
    assert (after.fit_test.df, after.fit_test.statistic) == (3, pytest.approx(before.fit_test.statistic, rel=1e-4))


@pytest.mark.parametrize("unit", [1e-3, 0.37, 1e5 + 0.1])
def test_an_estimated_rho_does_not_depend_on_the_unit_of_real_time(unit):
    data = DATA.assign(t=DATA.t + np.random.default_rng(0).uniform(0, 0.9, len(DATA)))
    assert_same(fit(data.assign(t=data.t * unit), **OPTIONS), fit(data, **OPTIONS))


def test_raw_powers_of_a_year_fit_as_well_as_orthogonal_ones():
    data = DATA.assign(year=DATA.t + 2000)
    raw, orthogonal = (fit(data, f"y ~ x1 + {terms}", blocks=2) for terms in ("year + I(year**2)", "poly(year, 2)"))
    assert raw.fit_test.df == orthogonal.fit_test.df == 4
    assert raw.params["x1"] == pytest.approx(orthogonal.params["x1"], abs=1e-8)
