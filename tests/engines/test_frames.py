"""Every Spark type that a model can use, in sessions whose zone is not UTC."""

import random

import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, refusal

from ddimm_spark.engines.spark import reading, scratch

DATA = panel(60, 6).assign(k=lambda d: d.index % 5)

# By name: the column in Spark, and the same in pandas.
NUMBERS = {
    **{kind: (f"CAST(k * {at} % 7 AS {kind})", DATA.k * at % 7) for at, kind in enumerate(["tinyint", "smallint"], 1)},
    "int": ("CAST(t * t AS int)", DATA.t**2),
    "float": ("CAST(w AS float)", DATA.w.astype("float32")),
    "decimal": ("CAST(o AS decimal(9, 2))", DATA.o.round(2)),
    "boolean": ("x1 > 0", DATA.x1 > 0),
    "text": ("CAST(arm AS varchar(9))", DATA.arm),
    "interval": ("make_dt_interval(id % 3, k)", 86400 * (DATA.id % 3) + 3600 * DATA.k),
    "date": ("date_add(DATE '1970-01-01', CAST(id % 11 AS int))", DATA.id % 11),
}
START = pd.Timestamp("2024-03-01")
HOURS = START + pd.to_timedelta(5 * DATA.t, "h")
INSTANT = f"timestamp_seconds({START.timestamp():.0f} + 18000 * t)"
WALL_CLOCK = "TIMESTAMP_NTZ '2024-03-01 00:00:00' + make_dt_interval(0, 5 * t)"


def in_spark(session, tmp_path, **columns):
    DATA.to_parquet(tmp_path / "data.parquet")
    frame = session.read.parquet(str(tmp_path / "data.parquet"))
    return frame.selectExpr("*", *(f"{code} AS `{name}`" for name, code in columns.items()))


def test_covariates_of_every_type(session, tmp_path):
    frame = in_spark(session, tmp_path, **{f"a_{name}": code for name, (code, _) in NUMBERS.items()})
    table = DATA.assign(**{f"a_{name}": values for name, (_, values) in NUMBERS.items()})
    formula = "y ~ " + " + ".join(f"a_{name}" for name in NUMBERS)
    assert_same(fit(frame, formula), fit(table, formula))


def test_timestamps_are_the_same_on_the_way_in_and_out(session, tmp_path):
    frame = in_spark(session, tmp_path, instant=INSTANT, wall=WALL_CLOCK)
    for name, values in {"instant": HOURS.dt.tz_localize("UTC"), "wall": HOURS}.items():
        options = {"time": name, "blocks": 2, "correlation": "ar1", "refine": 0}
        result, expected = fit(frame, **options), fit(DATA.assign(**{name: values}), **options)
        assert_same(result, expected)
        assert result.blocks == expected.blocks
        fitted = result.residuals(frame)
        assert fitted.schema[name].dataType == frame.schema[name].dataType
        rows = fitted.join(frame, ["id", name]).select("observed", "y").collect()
        assert len(rows) == len(DATA)
        np.testing.assert_allclose(*np.transpose(rows))


def test_types_that_no_model_can_use_are_named(session, tmp_path):
    frame = in_spark(session, tmp_path, pairs="map('a', 1)", months="make_ym_interval(0, k)")
    for name in ("pairs", "months"):
        with refusal(name):
            fit(frame, f"y ~ {name}")


def test_a_table_with_a_log_is_not_read_as_parquet(session, tmp_path):
    (tmp_path / "day=1").mkdir()
    DATA.to_parquet(tmp_path / "day=1/a.parquet")
    assert "x1" in reading.parquet(session, (tmp_path / "day=1").as_uri().replace("%3D", "=")).columns
    (tmp_path / "_delta_log").mkdir()
    for uri in (tmp_path.as_uri(), f"{tmp_path.as_uri()}/day=1"):
        with refusal("_delta_log", "pass the DataFrame"):
            reading.parquet(session, uri)


def test_names_with_dots_and_spaces(session, tmp_path):
    frame = in_spark(session, tmp_path, **{"the.id": "id", "Sepal.Length": "x1", "a b": "x2"})
    result = fit(frame, "y ~ Sepal.Length + `a b`", subject="the.id")
    assert_same(result, fit(DATA))
    assert result.predict(frame).select("`the.id`").distinct().count() == 60


@pytest.mark.parametrize("route", ["temporary", "scratch", "cache"])
def test_a_random_frame_is_evaluated_once(spark, tmp_path, monkeypatch, route):
    from pyspark.sql import functions

    def drawn(_):
        with (tmp_path / "log").open("a") as log:
            log.write(f"{(value := random.SystemRandom().random())}\n")
        return value

    if route == "cache":
        monkeypatch.setattr(scratch, "is_local", lambda _: False)
    column = functions.udf(drawn, "double", useArrow=False).asNondeterministic()("id")
    frame = in_spark(spark, tmp_path).withColumn("y", column)
    named = tmp_path / "scratch" if route == "scratch" else None
    result = fit(frame, blocks=2, groups=2, margins="x1", by="arm", diagnostics=True, scratch=named)
    assert_same(result, fit(DATA.assign(y=np.loadtxt(tmp_path / "log")), blocks=2, groups=2))
    assert not list(tmp_path.glob("scratch/*"))


def test_scratch_files_go_after_a_failure_too(session, tmp_path):
    frame = in_spark(session, tmp_path)
    assert_same(fit(frame, scratch=tmp_path / "scratch"), fit(DATA))
    with refusal("binomial"):
        fit(frame, family="binomial", scratch=tmp_path / "scratch")
    with refusal("no rows"):
        fit(frame.where("id < 0"), scratch=tmp_path / "scratch")
    assert not list((tmp_path / "scratch").iterdir())


@pytest.mark.parametrize("kind", ["parquet", "orc"])
def test_files_that_spark_wrote_equal_its_frame(spark, tmp_path, kind):
    frame = in_spark(spark, tmp_path, instant=INSTANT, wall=WALL_CLOCK, interval=NUMBERS["interval"][0])
    frame.write.format(kind).save(str(tmp_path / "files"))
    for name in ("instant", "wall"):
        options = {"formula": "y ~ x1 + interval", "time": name, "blocks": 2, "correlation": "ar1", "refine": 0}
        result, expected = fit(tmp_path / "files", **options), fit(frame, **options)
        assert_same(result, expected)
        assert (result.blocks, result.warnings) == (expected.blocks, expected.warnings)


@pytest.mark.parametrize("compression", ["none", "zlib", "snappy", "zstd"])
def test_orc_instants_are_the_same_whatever_zone_the_writers_java_had(spark, tmp_path, compression):
    zones, usual = spark._jvm.java.util.TimeZone, spark._jvm.java.util.TimeZone.getDefault()
    zones.setDefault(zones.getTimeZone("America/New_York"))
    try:
        for name, start in {"spring": "2024-03-10 04:00", "autumn": "2024-11-03 02:00"}.items():
            instant = f"timestamp_seconds({pd.Timestamp(start).timestamp():.0f} + 3600 * t)"
            in_spark(spark, tmp_path, at=instant).write.orc(str(tmp_path / name), compression=compression)
    finally:
        zones.setDefault(usual)
    assert fit(tmp_path / "spring", time="at", blocks=2).blocks[1] == "2024-03-10T08:00 to 2024-03-10T10:00"
    with refusal("America/New_York", "DataFrame"):  # its clock shows one hour twice
        fit(tmp_path / "autumn", time="at")


def test_predictions_join_back_under_a_time_zone(session, tmp_path):
    frame = in_spark(session, tmp_path, instant=INSTANT)
    result = fit(frame, time="instant", timezone="America/New_York", correlation="ar1")
    assert result.predict(frame).join(frame, ["id", "instant"]).count() == len(DATA)


def test_old_dates_pass_through_the_scratch_copy(spark, tmp_path):
    frame = in_spark(spark, tmp_path, day="date_add(DATE '1000-01-01', CAST(t AS int))")
    for mode in ("EXCEPTION", "LEGACY"):
        spark.conf.set("spark.sql.parquet.datetimeRebaseModeInWrite", mode)
        try:
            assert fit(frame, subset="day <= '1000-01-03'").n_observations == (DATA.t <= 2).sum()
        finally:
            spark.conf.unset("spark.sql.parquet.datetimeRebaseModeInWrite")
