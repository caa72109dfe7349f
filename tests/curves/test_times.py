"""Time as people write it: clock times, zones, gaps and timestamps that are a little off."""

import datetime as dt
import re

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate
from support import fit, panel, refusal

import ddimm_spark as ddimm

DAILY = {"curves": "1", "period": "day", "curve_df": 8}
ZONE = "America/New_York"


def days(first="2024-05-01", count=2, zone=None, n=40):
    """Half-hourly, with a peak at noon by the local clock."""
    data = panel(n, 48 * count, rho=0.6)
    data["step"], data["t"] = data.t, pd.Timestamp(first, tz=zone) + pd.to_timedelta(30 * (data.t - 1), "min")
    hours = data.t.dt.hour + data.t.dt.minute / 60
    return data.assign(y=data.y - 30 * np.cos(hours * np.pi / 12), hours=hours)


@pytest.mark.parametrize("written", [lambda t: t, lambda t: t.dt.strftime("%H:%M"), lambda t: t.dt.time])
def test_clock_times_mean_what_they_say(written):
    data = days()
    result = fit(data.assign(t=written(data.t)), "y ~ 1", **DAILY)
    expected = fit(data, "y ~ 1", time="hours", **DAILY | {"period": 24}).curves([6, 18.5]).estimate
    for times in (["06:00", "18:30"], ["6:00 AM", "6:30 pm"], [dt.time(6), dt.time(18, 30)]):
        predicted, curve, mean = result.predict({"t": times}), result.curves(times), result.mean_curves(times=times)
        for values, shown in (
            (predicted["mean"], predicted.t),
            (curve.estimate, curve.time),
            (mean.estimate, mean.time),
        ):
            np.testing.assert_allclose(values, expected, atol=1e-7)
            assert shown.tolist() == ["06:00", "18:30"]
    np.testing.assert_allclose(result.means("t", at={"t": ["06:00", "18:30"]}).params, expected, atol=1e-7)


@pytest.mark.parametrize(
    "options, value, words",
    [
        (DAILY, 6, ["plain numbers", "2024-05-01"]),
        (DAILY | {"period": None}, "06:00", ["times of day", "dates"]),
        (DAILY | {"time": "hours", "period": 24}, "06:00", ["times of day", "plain numbers"]),
        (DAILY | {"time": "hours", "period": 24}, "2024-05-01", ["dates", "plain numbers"]),
    ],
)
def test_times_of_another_kind_are_refused(options, value, words):
    result = fit(days(), "y ~ 1", **options)
    for question in (result.curves, lambda times: result.predict({options.get("time", "t"): times})):
        with refusal(*words):
            question([value])


@pytest.mark.parametrize("first", ["2024-03-09", "2024-11-02"])
def test_curves_follow_the_local_clock_and_lags_the_time_that_has_passed(first, engine, tmp_path):
    data = days(first, 3, ZONE)
    in_utc = data.assign(t=data.t.dt.tz_convert("UTC"))
    result = fit(in_utc, "y ~ 1", timezone=ZONE, correlation="ar1", engine=engine, out=tmp_path / "a", **DAILY)
    bump = interpolate.BSpline.basis_element(np.arange(5), extrapolate=False)
    columns = {f"b{j}": np.nan_to_num(bump((data.hours / 3 - j) % 8)) for j in range(8)}
    expected = fit(data.assign(**columns), f"y ~ 0 + {' + '.join(columns)}", time="step", correlation="ar1")
    np.testing.assert_allclose(result.predict()["mean"], expected.predict()["mean"], atol=1e-5)
    noon = ["12:00", "2024-07-01 12:00", "2024-07-01 16:00Z", pd.Timestamp("2024-01-01 18:00", tz="Europe/Paris")]
    assert np.ptp(ddimm.load(tmp_path / "a").curves(noon).estimate) < 1e-9
    assert not result.warnings and ZONE in result.summary()


def test_zones_that_are_not_heeded_get_a_warning():
    assert "fold in UTC. For local time give --timezone" in fit(days(zone=ZONE), "y ~ 1", **DAILY).warnings[0]
    assert "--timezone changes nothing" in fit(days(), "y ~ 1", timezone=ZONE, **DAILY).warnings[0]
    with refusal("--timezone", "America/New_York"):
        fit(days(), timezone="New York")


def test_a_subset_is_in_local_time_too():
    result = fit(days(zone=ZONE), "y ~ 1", timezone=ZONE, subset="t < '2024-05-01 03:00'")
    assert result.n_observations == 40 * 6


@pytest.mark.parametrize("jitter", [0, 600])
def test_nothing_is_said_or_drawn_where_there_are_no_data(jitter):
    data = days(n=80).query("8 <= hours <= 20")
    data = data.assign(y=data.y + 100, t=data.t + pd.to_timedelta(jitter * (data.index % 997) // 997, "s"))
    result = fit(data, "y ~ 1", **DAILY)
    said = re.findall(r"\d\d:\d\d", result.summary())
    assert said and all("07:55" < time < "20:15" for time in said) and "throughout" not in result.summary()
    assert result.curves(["03:00", "08:00", "22:00"]).estimate.isna().tolist() == [True, False, True]
    assert result.curves().notna().all().all()
    for figure in (result.plot_curves(), result.plot_mean_curves()):
        x, y = figure.axes[0].lines[0].get_xydata().T
        hours = x[~np.isnan(y)] / 3600e6 % 24
        assert (hours.min(), hours.max()) == pytest.approx((8, 20 + jitter / 3600), abs=0.11)


def test_a_gap_is_filled_by_a_run_that_has_data_there(tmp_path):
    data = panel(60, 60).assign(y=lambda d: d.y + 50)
    first = fit(data.query("id <= 30 and (t < 26 or t > 34)"), "y ~ 1", curves="1", curve_df=5, out=tmp_path / "a")
    assert "at t 1 to 25, 35 to 60" in first.summary()
    second = fit(data.query("id > 30"), None, like=first, out=tmp_path / "b")
    assert all("throughout" in result.summary() for result in (second, ddimm.combine(first, second)))


def test_visits_that_grow_rarer_have_no_gaps():
    data = panel(60, 7).assign(t=lambda d: np.array([0, 1, 2, 3, 6, 12, 24])[d.t - 1])
    assert fit(data, "y ~ 1", curves="1").curves([9, 18]).notna().all().all()


@pytest.mark.parametrize("options", [{}, {"curves": "1", "period": "day"}, {"groups": 4, "refine": 5}])
def test_rho_is_given_at_the_typical_gap(options):
    data = days(n=100).assign(y=panel(100, 96, rho=0.6).y)
    jittered = data.assign(t=data.t + pd.to_timedelta(np.random.default_rng(0).integers(-9, 10, len(data)), "s"))
    result, regular = (fit(table, correlation="ar1", **options) for table in (jittered, data))
    found, expected = (one.cell_params().query("name == 'rho'")[["estimate", "std_error"]] for one in (result, regular))
    np.testing.assert_allclose(found, expected, rtol=0.01)
    assert "at the typical gap of 30 minutes" in result.summary() and not result.warnings


def test_a_per_block_covariate_named_rho_is_not_moved_to_that_gap():
    data = days(n=100).assign(y=panel(100, 96, rho=0.6).y)
    data["t"] += pd.to_timedelta(np.random.default_rng(0).integers(-9, 10, len(data)), "s")
    named_rho, named_x = (
        fit(data.assign(**{name: data.x2}), "y ~ x1", correlation="ar1", blocks=2, per_block=name).cell_params()
        for name in ("rho", "x")
    )
    np.testing.assert_allclose(named_rho[["estimate", "std_error"]], named_x[["estimate", "std_error"]])


def test_a_flat_baseline_gets_a_warning():
    assert "--curves '1 + x2'" in fit(days(), "y ~ x2", **DAILY | {"curves": "x2"}).warnings[0]
    for formula in ("y ~ 0 + arm", "y ~ arm + bs(hours, df=5)"):
        warnings = fit(days(), formula, time="hours", curves="arm", curve_df=8).warnings
        assert not any("intercept" in warning for warning in warnings)
