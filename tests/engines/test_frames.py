"""Every Spark type that a model can use, in sessions whose zone is not UTC."""

import numpy as np
import pandas as pd
from support import assert_same, fit, panel, refusal

from ddimm_spark.engines import choice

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
    DATA.to_parquet(tmp_path / "a.parquet")
    assert "x1" in choice.frame_source().of_parquet(session, tmp_path.as_uri()).names
    (tmp_path / "_delta_log").mkdir()
    with refusal("_delta_log", "pass the DataFrame"):
        choice.frame_source().of_parquet(session, tmp_path.as_uri())
