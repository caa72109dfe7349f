"""Coefficient curves, against the same splines written out as columns and against dense calculations."""

import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, special, stats
from support import fit, panel, refusal, widen

import ddimm_spark as ddimm
from ddimm_spark.cli import main

M, D = 30, 7
CURVES = {"curves": "1 + x1 + x2", "curve_df": D}


def splines(times, first=1, last=M, count=D):
    knots = np.r_[[first] * 3, np.linspace(first, last, count - 2), [last] * 3]
    return interpolate.BSpline(knots, np.eye(count), 3)(np.asarray(times, dtype=float))


def cyclic(times, period, count):
    """One cardinal cubic B-spline, shifted and wrapped round."""
    bump = interpolate.BSpline.basis_element(np.arange(5), extrapolate=False)
    return np.nan_to_num(bump((np.asarray(times)[:, None] * count / period - np.arange(count)) % count))


def written_out(data, basis, variables=("one", "x1", "x2"), others="", **options):
    data = data.assign(one=1.0)
    columns = {f"{name}_{j}": data[name] * basis[:, j] for name in variables for j in range(basis.shape[1])}
    return fit(data.assign(**columns), f"y ~ 0 + {' + '.join(columns)}{others}", combine="average", **options)


def assert_curves_are(result, columns, times, basis, within=1e-6):
    for name, rows in result.curves(times).groupby("name"):
        stem = "one" if name == "Intercept" else name
        expected = columns.contrast({f"{stem}_{j}": basis[:, j] for j in range(basis.shape[1])}).table()
        for column in ("estimate", "std_error", "ci_low"):
            assert np.abs((rows[column].to_numpy() - expected[column]) / expected.std_error).max() < within, column


def assert_same_curves(a, b, within=1e-7):
    ours, theirs = (result.curves().set_index(["name", "time"]) for result in (a, b))
    assert ours.index.equals(theirs.index) and a.n_observations == b.n_observations
    assert (ours - theirs).abs().div(theirs.std_error, axis=0).max().max() < within


def wavy(n=150, family="gaussian", m=M, **settings):
    """The effect of x2 is a sine. That of x1 is constant, and z has none."""
    data = panel(n, m, **settings)
    data["z"] = np.random.default_rng(1).standard_normal(n)[data.id - 1]
    data["y"] += data.x2 * (0.3 + np.sin(2 * np.pi * data.t / m))
    return data.assign(y=data.y > 0.3) if family == "binomial" else data


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
@pytest.mark.parametrize(
    "model",
    [
        *({"family": name} for name in ("gaussian", "binomial", "poisson", "negative-binomial")),
        {"family": "gamma", "link": "log"},
        {"model": "huber"},
        {"model": "quantile", "tau": 0.7},
    ],
    ids=lambda model: next(iter(model.values())),
)
def test_the_fast_path_equals_the_splines_written_out(model, correlation):
    data, times = panel(70, M, model.get("family", "gaussian"), keep=0.85), [1, 4.5, 17, M]
    options = {**model, "correlation": correlation, "offset": "o", "weights": "w"}
    result = fit(data, "y ~ x1 + x2 + cohort", **CURVES, **options)
    columns = written_out(data, splines(data.t), others=" + cohort", **options)
    assert_curves_are(result, columns, times, splines(times))
    np.testing.assert_allclose(result.table(), columns.table().loc[["cohort"]], rtol=1e-5)
    np.testing.assert_allclose(result.cell_params().iloc[:, 3:6], columns.cell_params().iloc[:, 3:6], rtol=1e-5)
    np.testing.assert_allclose(result.predict()["mean"], columns.predict()["mean"], rtol=1e-5, atol=1e-6)


def test_unstructured_curves_too():
    data, options = panel(120, 8), {"correlation": "unstructured"}
    result = fit(data, curves="1 + x1 + x2", curve_df=5, **options)
    assert_curves_are(result, written_out(data, splines(data.t, 1, 8, 5), **options), [3], splines([3], 1, 8, 5))


@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_a_period_joins_the_ends_and_folds_several_days(correlation):
    data = panel(60, 72, keep=0.9).assign(t=lambda d: d.t - 1)
    result = fit(data, curves="1 + x1 + x2", curve_df=6, period=24, correlation=correlation)
    times = np.array([0, 7.5, 24, 55.5])
    assert_curves_are(
        result, written_out(data, cyclic(data.t, 24, 6), correlation=correlation), times, cyclic(times, 24, 6)
    )
    assert result.curves().time.unique().tolist() == list(range(24))


def test_uneven_times_have_knots_at_their_quantiles():
    data = panel(100, 10)
    data["t"] = (data.t + np.random.default_rng(0).random(len(data))) ** 2
    knots = np.pad(np.quantile(data.t, np.linspace(0, 1, D - 2)), 3, mode="edge")
    basis, times = interpolate.BSpline(knots, np.eye(D), 3), [5.0, 50.0]
    result = fit(data, correlation="ar1", **CURVES)
    assert_curves_are(result, written_out(data, basis(data.t), correlation="ar1"), times, basis(times))


def test_categories_and_interactions_are_curves_beside_per_block_terms():
    data = panel(120, M).assign(site=lambda d: d.t % 2)
    result = fit(data, "y ~ arm * x1", curves="arm + x1:arm", curve_df=D, blocks="site", per_block="1")
    low, none = (1.0 * (data.arm == arm) for arm in ("low", "none"))
    made = data.assign(low=low, none=none, x1_low=low * data.x1, x1_none=none * data.x1)
    columns = written_out(
        made, splines(data.t), ["low", "none", "x1_low", "x1_none"], " + x1", blocks="site", per_block="1"
    )
    found = result.curves([9]).set_index("name")
    expected = columns.contrast({f"x1_low_{j}": value for j, value in enumerate(splines([9])[0])}).table().iloc[0]
    assert found.loc["arm[T.low]:x1", ["estimate", "std_error"]].tolist() == pytest.approx(expected[:2].tolist())
    assert list(result.params.index) == ["x1"] and len(result.per_block()) == 2


def test_a_covariate_far_from_zero_keeps_its_curve_and_its_slope():
    data = wavy()
    far = fit(data.assign(x2=data.x2 + 1e6, z=data.z + 1e7), "y ~ x2 + z", curves="1 + x2")
    near = fit(data, "y ~ x2 + z", curves="1 + x2")
    np.testing.assert_allclose(*(r.curves().query("name == 'x2'").iloc[:, 2:8] for r in (far, near)), atol=1e-5)
    np.testing.assert_allclose(far.table(), near.table(), atol=1e-6)


@pytest.mark.parametrize("cut", [{"groups": 12}, {"blocks": 3, "groups": 2}, {"blocks": "period"}])
@pytest.mark.thorough_on_spark
def test_curves_do_not_depend_on_the_cut_or_the_engine(cut, engine):
    data, options = wavy(family="binomial", keep=0.9), {"family": "binomial", **CURVES}
    assert_same_curves(fit(data, engine=engine, **cut, **options), fit(data, **options), within=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("days", [1, 4])
def test_a_wide_table_gives_the_curves_of_the_long_one(family, days, engine):
    long = wavy(160, family, keep=0.9).astype({"y": float}).assign(w=lambda d: 1 + d.cohort, o=lambda d: d.x2 / 5)
    wide = widen(long, ["y"], ["x2", "z", "w", "o"])
    for table in (long, wide):
        table["id"] = (table.id - 1) // days
        table[["x2", "z", "w", "o"]] = table.groupby("id")[["x2", "z", "w", "o"]].transform("first")
    options = {"family": family, "curves": "1 + x2", "curve_df": D, "weights": "w", "offset": "o"}
    options["memory"] = "640kB"
    by_rows, expected = fit(wide, "y ~ x2 + z", engine=engine, **options), fit(long, "y ~ x2 + z", **options)
    assert_same_curves(by_rows, expected)
    np.testing.assert_allclose(by_rows.cell_params().iloc[:, 3:], expected.cell_params().iloc[:, 3:], rtol=1e-6)
    assert by_rows.dropped.responses.sum() == 160 * M - len(long)


def test_the_band_is_the_simulated_maximum_and_the_tests_agree_with_it():
    data = wavy()
    result = fit(data, "y ~ x1 + x2 + z", curves="1 + x1 + x2 + z", curve_df=D, small_sample=False)
    columns = written_out(data, splines(data.t), ["one", "x1", "x2", "z"], small_sample=False)
    names, basis = [f"z_{j}" for j in range(D)], splines(np.linspace(1, M, 200))
    covariance = columns.cov_params().loc[names, names].to_numpy()
    draws = stats.multivariate_normal(cov=covariance).rvs(100_000, random_state=1)
    for test, rows in (("zero", basis), ("constant", basis - basis.mean(axis=0))):
        errors = np.sqrt(np.diag(rows @ covariance @ rows.T))
        largest, observed = np.abs(draws @ (rows.T / errors)).max(axis=1), np.abs(rows @ columns.params[names] / errors)
        assert result.curve_tests().p_value["z", test] == pytest.approx(np.mean(largest > observed.max()), abs=0.02)
        if test == "zero":
            row = result.curves([5], level=0.9).iloc[-1]
            assert (row.band_high - row.estimate) / row.std_error == pytest.approx(np.quantile(largest, 0.9), rel=0.01)
    rejected = (result.curve_tests().p_value < 0.01).unstack()
    assert rejected.loc[["x1", "x2", "z"]].to_dict("list") == {"constant": [0, 1, 0], "zero": [1, 1, 0]}


def test_the_smoothed_line_is_nearer_the_truth_and_straight_where_that_is():
    found = fit(wavy(m=96, rho=0.2), "y ~ x1 + x2 + z", curves="1 + x1 + x2 + z").curves()
    truth = found.name.map({"Intercept": 0.3, "x1": 0.4, "z": 0}).fillna(np.sin(2 * np.pi * found.time / 96))
    errors = found[["estimate", "smooth"]].sub(truth, axis=0).pow(2).groupby(found.name).mean()
    assert (errors.smooth < 0.7 * errors.estimate).all()


def test_the_summary_speaks_of_stretches_and_never_of_splines(tmp_path, capsys):
    wavy(400, "binomial").to_csv(tmp_path / "a.csv", index=False)
    words = ["fit", str(tmp_path / "a.csv"), "--formula", "y ~ x1 + x2", "--subject", "id", "--time", "t"]
    words += ["--family", "binomial", "--curves", "1 + x2", "--curve-df", "8"]
    assert main([*words, "--exponentiate"]) == 0
    text = capsys.readouterr().out
    assert re.search(r"x2: above one at t [12] to 1[34]; below one at t 1[67] to 2[89]\.", text), text
    assert "[spline" not in text
    assert main([*words, "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [row["name"] for row in printed["coefficients"]] == ["x1"] and len(printed["curves"]) == 2 * M
    assert list(printed["curves"][0]) == [
        "name",
        "time",
        "estimate",
        "std_error",
        "ci_low",
        "ci_high",
        "band_low",
        "band_high",
        "smooth",
    ]


def test_ratios():
    result = fit(wavy(family="binomial"), family="binomial", **CURVES)
    plain, ratios = result.curves(), result.curves(exponentiate=True)
    np.testing.assert_allclose(
        ratios[["estimate", "band_low", "smooth"]], np.exp(plain[["estimate", "band_low", "smooth"]])
    )
    at = result.curves([3]).estimate.to_numpy()
    predicted = result.predict(pd.DataFrame({"t": [3], "x1": [1], "x2": [2]}))
    assert predicted["mean"].item() == pytest.approx(special.expit(at @ [1, 1, 2]))


def test_dates_and_times_of_day_are_shown_as_such():
    data = wavy(m=48, n=80)
    data = pd.concat([data, data.assign(t=data.t + 48)])
    numbered = fit(data.assign(t=data.t - 1), curves="1 + x2", period=48)
    moments = pd.Timestamp("2021-03-01") + pd.to_timedelta(30 * (data.t - 1), unit="min")
    dated = fit(data.assign(t=moments), curves="1 + x2", period="day")
    clock = fit(data.assign(t=moments.dt.strftime("%H:%M")), curves="1 + x2", period="24h")
    for result, time in ((dated, "2021-03-09 08:30"), (clock, "08:30")):
        np.testing.assert_allclose(result.curves().iloc[:, 2:], numbered.curves().iloc[:, 2:], atol=1e-7)
        np.testing.assert_allclose(result.curves(time).estimate, numbered.curves(17).estimate, atol=1e-7)
        assert "above zero at 0" in result.summary() and ":30" in result.summary()
        assert "12:00" in [label.get_text() for label in result.plot_curves().axes[0].get_xticklabels()]
    assert json.loads(dated.to_json())["curves"][1]["time"] == "2021-03-01T00:30:00"


@pytest.mark.parametrize("part", ["id <= 90", "t <= 48"])
def test_a_stored_run_keeps_its_curves_and_extends(part, tmp_path):
    data, options = wavy(m=72), {"curves": "1 + x2", "period": 24, "curve_df": 6}
    first = fit(data.query(part), out=tmp_path / "a", **options)
    assert_same_curves(ddimm.load(tmp_path / "a"), first, within=1e-12)
    fit(data.query(f"not {part}"), None, like=tmp_path / "a", out=tmp_path / "b")
    assert_same_curves(ddimm.combine(tmp_path / "a", tmp_path / "b"), fit(data, **options), within=1e-6)
    fit(data.query(f"not {part}"), out=tmp_path / "c", **options | {"curve_df": 7})
    with refusal("curves", "--like"):
        ddimm.combine(tmp_path / "a", tmp_path / "c")


def test_splines_may_outnumber_the_subjects():
    data = wavy(15, m=60)
    result = fit(data, curves="1 + x1 + x2", curve_df=12, small_sample=False)
    x = np.hstack(
        [splines(data.t, 1, 60, 12) * column[:, None] for column in (np.ones(len(data)), *data[["x1", "x2"]].T.values)]
    )
    theta = np.linalg.lstsq(x, data.y)[0]
    influences = pd.DataFrame(x * (data.y - x @ theta).to_numpy()[:, None]).groupby(data.id).sum() @ np.linalg.inv(
        x.T @ x
    )
    row, at = result.curves([20]).iloc[-1], splines([20], 1, 60, 12)[0]
    assert (row.estimate, row.std_error) == pytest.approx(
        (at @ theta[24:], np.linalg.norm(influences.iloc[:, 24:] @ at))
    )


def test_too_few_splines_for_a_narrow_peak_get_a_warning():
    data = wavy(400, m=100)
    data["y"] += 2 * np.exp(-(((data.t - 40) / 2) ** 2))
    assert "Use a larger --curve-df" in fit(data, curves="1 + x2", curve_df=8).warnings[0]
    assert fit(data, curves="1 + x2", curve_df=60).warnings == []


@pytest.mark.parametrize("who", ["id > 0", "cohort == 0", "cohort == 1"])
def test_a_stretch_with_no_events_is_named(who):
    data, options = wavy(200, "binomial", m=100), {"family": "binomial", "curves": "1 + cohort", "curve_df": 14}
    short, long = (data.assign(y=data.y & ~data.eval(f"{who} and 37 <= t <= {last}")) for last in (49, 85))
    assert any("y never varies at t 37 to 46" in text for text in fit(short, "y ~ cohort", **options).warnings)
    with refusal("separation", "the curve for", "around t", "--curve-df"):
        fit(long, "y ~ cohort", **options)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"curves": "x2", "time": None}, ["--time"]),
        ({"curves": "x2", "time": "period"}, ["period has 3 distinct", "C(period)"]),
        ({"curves": "x2", "curve_df": 31}, ["--curve-df 31", "30 distinct"]),
        ({"curves": "x2", "curve_df": 3}, ["--curve-df", "4 or more"]),
        ({"curves": "x22"}, ["'x22'", "'x2'"]),
        ({"curves": "0"}, ["names no term"]),
        ({"period": 24}, ["--period", "--curves"]),
        ({"curves": "x2", "period": "day"}, ["plain numbers"]),
        ({"curves": "x2", "period": "fortnight"}, ["--period", "week"]),
        ({"curves": "x2", "combine": "pooled"}, ["--combine pooled"]),
        ({"curves": "x2", "model": "qif"}, ["qif", "gee, huber or quantile"]),
        ({"curves": "x2", "per_block": "x2"}, ["x2", "both"]),
        ({"curves": "1", "formula": "y ~ t"}, ["the curve for Intercept", "collinear"]),
        ({"curves": "I(x1 * (t < 9))"}, ["around t", "--curve-df"]),
    ],
)
def test_refused(options, words):
    with refusal(*words):
        fit(wavy(), **options)


def test_questions_that_do_not_apply_say_why():
    result = fit(wavy(), blocks=2, **CURVES)
    for question in (result.block_estimates, result.heterogeneity, result.partition, result.plot_block_correlation):
        with refusal("curves"):
            question()
    with refusal("t reaches 99", "1 to 30"):
        result.predict(pd.DataFrame({"t": [99], "x1": [1], "x2": [2]}))
    with refusal("--curves"):
        fit(wavy()).curves()


def test_blocks_of_time_that_disagree_suggest_curves():
    assert "add --curves '1 + x1 + x2'" in fit(wavy(), blocks=3).summary()
    assert (
        "--curves" not in fit(wavy().assign(y=lambda d: d.y + d.t % 2, odd=lambda d: d.t % 2), blocks="odd").summary()
    )


def test_the_report_draws_the_curves(tmp_path):
    result = fit(wavy(), diagnostics=True, **CURVES)
    result.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert (
        "The band holds the whole curve" in page and "[spline" not in page and "p, is constant" in result._repr_html_()
    )
    assert [ax.get_title(loc="left") for ax in result.plot_curves().axes] == ["Intercept", "x1", "x2"]


def test_fewer_subjects_than_splines_get_a_warning():
    data = panel(12, 60)
    assert any("12 subjects are few for 14 splines" in line for line in fit(data, curves="1", curve_df=14).warnings)
    assert not any("are few for" in line for line in fit(data, curves="1", curve_df=6).warnings)
