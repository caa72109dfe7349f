"""The picture that a table of estimates chooses."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import fit, panel, refusal

from ddimm_spark.views.figures import as_ratios

DATA = panel(200, 6, "binomial")
RESULT = fit(DATA, "y ~ arm * C(t) + ns(x1, df=3)", family="binomial")


def test_a_line_for_each_level_over_visits():
    means = RESULT.means("arm", at="t")
    ax = means.plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "risk of y")
    for line, (arm, rows) in zip(ax.lines, means.table().groupby("level", sort=False), strict=True):
        assert line.get_label() == f"arm: {arm}"
        np.testing.assert_allclose(line.get_xydata(), rows[["t", "estimate"]])
    assert ax.get_ylim()[0] < means.conf_int()[0].min() and means.conf_int()[1].max() < ax.get_ylim()[1]
    assert [line.get_label() for line in means.plot(levels=["none", "low"]).axes[0].lines] == ["arm: none", "arm: low"]
    with refusal("no level 'lwo'", "low"):
        means.plot(levels=["lwo"])


def test_a_ribbon_over_a_dose_with_its_reference():
    ax = RESULT.margins("x1", at="x1", reference=0, scale="ratio").plot().axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.get_yscale()) == ("x1", "risk ratio", "log")
    assert [0, 1] in ax.lines[0].get_xydata().tolist() and ax.lines[-1].get_xydata().tolist() == [[0, 1]]


def test_otherwise_a_forest_in_the_users_axes():
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert RESULT.margins("arm").plot(ax=left) is figure and RESULT.plot("arm", exponentiate=True, ax=right) is figure
    assert left.get_xlabel().startswith("risk difference") and right.get_xlabel().startswith("odds ratio")
    assert [label.get_text() for label in right.get_yticklabels()] == ["arm[T.low]", "arm[T.none]"]
    with refusal("2 panel"):
        RESULT.plot_margins(RESULT.means("arm"), RESULT.margins("arm"), ax=left)


@pytest.mark.parametrize("term", [None, "t:cohort"])
def test_an_event_study_marks_its_reference(term):
    result = fit(panel(100, 6), "y ~ cohort:C(t, Treatment(3)) + x1 | id + t")
    ax = result.plot(term).axes[0]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.insert(result.params.drop("x1").to_numpy(), 2, 0))
    assert ax.lines[-1].get_xydata().tolist() == [[3, 0]] and ax.lines[-1].get_label() == "reference"


def test_a_long_legend_stays_within_the_figure():
    data = DATA.assign(arm="a rather long name for arm number " + (DATA.id % 7).astype(str))
    figure = fit(data, "y ~ arm * t").means("arm", at="t").plot()
    figure.draw_without_rendering()
    legend, whole = figure.legends[0].get_window_extent(), figure.get_window_extent()
    assert whole.x0 <= legend.x0 and legend.x1 <= whole.x1 and legend.y1 <= figure.axes[0].get_tightbbox().y0


@pytest.mark.parametrize("ends", [(1.001, 1.003), (0.6, 1.9), (0.11, 0.9), (0.2, 40), (1e-9, 1e12)])
def test_a_logarithmic_axis_has_numbers(ends):
    ax = Figure().subplots()
    ax.plot(ends)
    as_ratios(ax.yaxis)
    assert 2 <= len(ax.get_yticks()) <= 8 and all(float(label.get_text()) for label in ax.get_yticklabels())


@pytest.mark.parametrize("reference", [None, "low"])
def test_a_reference_level_keeps_its_place_on_the_axis(reference):
    doses = ["none", "low", "medium", "high"]
    ages = ["18-29", "30-44", "45-64"]
    data = DATA.assign(
        arm=pd.Categorical.from_codes(DATA.id % 4, doses, ordered=True), age=np.array(ages)[DATA.id // 3 % 3]
    )
    result = fit(data, "y ~ arm + age")
    for figure, levels in ((result.margins("arm", reference=reference).plot(), doses), (result.plot("age"), ages)):
        assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == levels


def test_the_blocks_correlation_is_of_the_users_own_columns():
    result = fit(DATA.assign(year=2010 + DATA.x1), "y ~ year", blocks=2)
    variance = result.moment_covariance().to_numpy()[1::2, 1::2]
    (image,) = result.plot_block_correlation("year").axes[0].images
    assert image.get_array()[1, 0] == pytest.approx(variance[1, 0] / np.sqrt(variance[0, 0] * variance[1, 1]))
