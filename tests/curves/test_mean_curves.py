"""Adjusted mean curves, against predictions and against `means`."""

import numpy as np
import pandas as pd
import pytest
from support import fit, panel, refusal

DATA = panel(120, 20, keep=0.8).query("id % 4 != 0 or t < 12")
OPTIONS = {"curves": "1 + arm", "curve_df": 5}


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_they_are_the_means_of_predictions(family, engine):
    data = DATA.assign(y=DATA.y > 0.5) if family == "binomial" else DATA
    result = fit(data, "y ~ arm + x2", family=family, weights="w", engine=engine, **OPTIONS)
    table = result.mean_curves("arm", [3, 17.5]).set_index(["name", "time"])
    for arm, time in (("low", 3), ("none", 17.5)):
        predicted = result.predict(data.assign(arm=arm, t=time), engine="local")["mean"]
        assert table.estimate[f"arm: {arm}", time] == pytest.approx(np.average(predicted, weights=data.w))
    assert (table.band_low < table.ci_low).all() and (table.ci_high < table.band_high).all()
    assert family == "gaussian" or table.iloc[:, 2:].stack().between(0, 1).all()


@pytest.mark.parametrize("population", [False, True])
def test_their_intervals_are_those_of_means(population):
    result = fit(DATA.assign(y=np.exp(DATA.y / 2)), "y ~ arm + x2 + cohort", family="poisson", **OPTIONS)
    found = result.mean_curves("arm", [7], at={"cohort": 1}, population=population)
    expected = result.means("arm", at={"cohort": 1, "t": 7}, population=population).table()
    np.testing.assert_allclose(found.iloc[:, 2:6], expected.iloc[:, :4], rtol=1e-3)
    assert found.name.tolist() == [f"arm: {arm} | cohort = 1" for arm in ("high", "low", "none")]


def test_with_no_covariate_the_band_is_that_of_the_coefficients():
    result = fit(DATA, "y ~ arm", **OPTIONS)
    found, expected = (
        result.mean_curves("arm").query("name == 'arm: low'"),
        result.curves(contrast="Intercept + arm[T.low]"),
    )
    np.testing.assert_allclose(found.iloc[:, 1:6], expected.iloc[:, 1:6], rtol=1e-7)
    np.testing.assert_allclose(*(t.band_high - t.band_low for t in (found, expected)), rtol=0.03)  # other directions


def test_without_a_variable_it_is_everyones_curve():
    result = fit(DATA, "y ~ arm", **OPTIONS)
    found = result.mean_curves(times=4).iloc[0]
    assert found["name"] == "mean" and found.estimate == pytest.approx(result.predict(DATA.assign(t=4))["mean"].mean())


def test_ordered_categories_have_a_curve_each():
    data = DATA.assign(y=pd.qcut(DATA.y, 3, labels=False))
    table = fit(data, "y ~ arm", family="ordinal", **OPTIONS).mean_curves("arm", [5, 6])
    assert table.name[2] == "arm: high | y = 1"
    np.testing.assert_allclose(table.groupby([table.name.str[:8], "time"]).estimate.sum(), 1)


def test_the_plot_has_all_the_arms_and_names_its_axes():
    figure = fit(DATA.assign(y=DATA.y > 0), "y ~ arm", family="binomial", **OPTIONS).plot_mean_curves("arm")
    (ax,) = figure.axes
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines), len(ax.collections)) == ("t", "risk of y", 3, 3)


def test_refused():
    result = fit(DATA, "y ~ arm + x2", **OPTIONS)
    for arguments, words in (
        (["x2"], ["x2 is a number", "at="]),
        (["arm", None, {"t": 3}], ["times="]),
        (["z"], ["'z'"]),
    ):
        with refusal(*words):
            result.mean_curves(*arguments)
    with refusal("no curves"):
        fit(DATA).mean_curves("x1")
