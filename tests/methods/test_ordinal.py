"""Ordered categories, against statsmodels and dense calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from support import assert_same, figures, fit, panel, refusal, widen

import ddimm_spark as ddimm

WORDS = ["none", "mild", "moderate", "severe"]
ORDINAL = {"family": "ordinal", "small_sample": False}


def graded(n=200, cuts=(-0.6, 0.5, 1.5), **settings):
    data = panel(n, **settings)
    return data.assign(y=np.digitize(data.y, cuts))


def log_likelihoods(params, data, below=special.expit):
    """Slopes, three thresholds, and perhaps how far the later two move with each term."""
    x, rest = data[["x1", "x2"]].to_numpy(), np.zeros((2, 3))
    rest[:, 1:] = np.reshape(params[5:], (2, 2)) if len(params) > 5 else 0
    cumulative = below(params[2:5] + x @ rest - (x @ params[:2])[:, None])
    return np.log(np.diff(cumulative, prepend=0, append=1)[np.arange(len(data)), data.y])


def scores_and_information(params, data, **settings):
    scores = approx_fprime(params, lambda at: log_likelihoods(at, data, **settings), centered=True)
    information = -approx_hess3(params, lambda at: log_likelihoods(at, data, **settings).sum())
    return pd.DataFrame(scores).groupby(data.id.to_numpy()).sum().to_numpy(), information


@pytest.mark.parametrize("link, below", [("logit", special.expit), ("probit", special.ndtr)])
def test_estimates_agree_with_statsmodels_and_errors_with_the_sandwich(link, below):
    data = graded(keep=0.9)
    result = fit(data, link=link, **ORDINAL)
    model = OrderedModel(data.y, data[["x1", "x2"]], distr=link)
    peer = model.fit(method="newton", disp=0)
    params = np.r_[result.params, result.thresholds.params]
    np.testing.assert_allclose(
        params, [*peer.params[:2], *model.transform_threshold_params(peer.params)[1:-1]], atol=1e-5
    )
    scores, information = scores_and_information(params, data, below=below)
    errors = np.linalg.norm(scores @ np.linalg.inv(information), axis=0)
    np.testing.assert_allclose(np.r_[result.bse, result.thresholds.bse], errors, rtol=1e-4)
    assert list(result.thresholds.params.index) == ["0|1", "1|2", "2|3"]
    np.testing.assert_allclose(result.predict().filter(regex="^p_"), peer.predict(), atol=1e-5)


def test_the_test_of_proportional_odds_is_the_robust_score_test(engine):
    data = graded()
    result = fit(data, blocks=3, groups=2, combine="average", engine=engine, **ORDINAL)
    scores, information = scores_and_information(np.r_[result.params, result.thresholds.params, np.zeros(4)], data)
    efficient = scores[:, 5:] - scores[:, :5] @ np.linalg.solve(information[:5, :5], information[:5, 5:])
    hotelling = 200 * efficient.mean(axis=0) @ np.linalg.solve(np.cov(efficient.T), efficient.mean(axis=0))
    test = result.proportional_odds
    assert (test.statistic, test.df) == pytest.approx((hotelling, 4), rel=1e-3)
    assert test.p_value == pytest.approx(stats.f.sf(hotelling * 196 / 199 / 4, 4, 196), rel=1e-2)


def test_an_effect_on_one_threshold_alone_is_found():
    data = graded(400).assign(y=lambda d: d.y.mask((d.y == 2) & (d.x1 > 0.5), 3))
    assert "some effect differs between the thresholds" in fit(data, family="ordinal", link="probit").summary()


def test_the_small_sample_correction_is_near_the_jackknife():
    data = graded(25)
    refits = np.array([fit(data[data.id != left], **ORDINAL).params for left in range(1, 26)])
    np.testing.assert_allclose(fit(data, family="ordinal").bse, np.sqrt(24 * refits.var(axis=0)), rtol=0.03)


@pytest.mark.parametrize("absent", [0, 2, 3])
@pytest.mark.thorough_on_spark
def test_cells_and_blocks_may_lack_a_category(absent, engine):
    data = graded().assign(x2=lambda d: d.x2 + 2020)
    data = data[(data.y != absent) | ((data.period != 2) & (data.id % 4 == 0))]
    result = fit(data, blocks="period", groups=8, family="ordinal", engine=engine)
    assert_same(fit(data, blocks="period", groups=1, family="ordinal"), result, within=1e-5)
    np.testing.assert_allclose(result.average.table(), fit(data, family="ordinal").table(), rtol=1e-4)
    assert result.block_estimates().params.isna().tolist() == [False, False, True, True, False, False]


def test_words_take_the_order_that_is_declared_or_written(tmp_path):
    data = graded()
    expected, words = fit(data, **ORDINAL), data.assign(y=np.take(WORDS, data.y))
    words.to_csv(tmp_path / "a.csv", index=False)
    fits = [
        fit(words.astype({"y": pd.CategoricalDtype(WORDS, ordered=True)}), **ORDINAL),
        fit(tmp_path / "a.csv", f"C(y, levels={WORDS}) ~ x1 + x2", **ORDINAL),
        fit(tmp_path / "a.csv", f"ordered(y, levels=c{tuple(WORDS)}) ~ 0 + x1 + x2", **ORDINAL),
        fit(data.assign(y=(data.y + 8).astype(str)), **ORDINAL),
        fit(widen(data), **ORDINAL),
    ]
    for result in fits:
        assert_same(result, expected)
    assert "none < mild < moderate < severe" in fits[0].summary() and "mild|moderate" in fits[1].summary()
    with refusal("no declared order", "C(y, levels=['mild'"):
        fit(tmp_path / "a.csv", **ORDINAL)
    assert "alphabetical" in fit(words.astype({"y": "category"}), **ORDINAL).warnings[0]


def test_two_categories_are_logistic_regression():
    data, options = graded(cuts=[0]), {"weights": "w", "offset": "o", "blocks": 2}
    ordinal, logistic = (fit(data, family=name, combine="average", **options) for name in ("ordinal", "binomial"))
    np.testing.assert_allclose(ordinal.table(), logistic.table().iloc[1:], rtol=1e-5)
    assert ordinal.thresholds.params.item() == pytest.approx(-logistic.params["Intercept"])
    assert ordinal.proportional_odds is None


def test_probabilities_and_margins_have_the_delta_methods_errors():
    data = graded().assign(x2=lambda d: d.cohort)
    result = fit(data, "y ~ x1 + C(x2)", **ORDINAL)
    params = np.r_[result.params[["x1", "C(x2)[T.1]"]], result.thresholds.params]
    scores, information = scores_and_information(params, data)
    influences = scores @ np.linalg.inv(information)

    def shares(at, rows):
        return np.array([np.exp(log_likelihoods(at, rows.assign(y=k))).mean() for k in range(4)])

    def errors(function):
        return np.linalg.norm(influences @ approx_fprime(params, function, centered=True).T, axis=0)

    def effect(at):
        return shares(at, data.assign(x2=1)) - shares(at, data.assign(x2=0))

    found = result.margins("x2")
    np.testing.assert_allclose([found.params, found.bse], [effect(params), errors(effect)], rtol=1e-4)
    assert found.params.index[1] == "x2: 1 - 0 | y = 1" and abs(result.margins("x1").params.sum()) < 1e-9
    predicted = result.predict(data.head(1)).filter(regex="^se_").iloc[0]
    np.testing.assert_allclose(predicted, errors(lambda at: shares(at, data.head(1))), rtol=1e-4)


def test_curves_and_per_block_terms_equal_the_terms_written_out():
    data = graded()
    expected = fit(data, "y ~ x1 + x2 * poly(t, 3)", **ORDINAL)
    result = fit(data, curves="1 + x2", curve_df=4, **ORDINAL)
    np.testing.assert_allclose(
        *(figures(r.margins("x2", at={"t": 5})) for r in (result, expected)), rtol=1e-4, atol=1e-8
    )
    by_block = fit(data, blocks="period", per_block="1", combine="average", **ORDINAL)
    np.testing.assert_allclose(
        by_block.table(), fit(data, "y ~ x1 + x2 + C(period)", **ORDINAL).table().iloc[:2], rtol=1e-5
    )
    assert list(by_block.thresholds.params.index) == ["1|2", "2|3"]


def test_a_stored_run_opens_extends_and_reports(tmp_path):
    data = graded(600)
    first = fit(data[data.id <= 580], family="ordinal", margins="x1", out=tmp_path / "a")
    assert ddimm.load(tmp_path / "a").to_json() == first.to_json()
    rest = data[(data.id > 580) & (data.y != 3)]
    fit(rest, None, like=tmp_path / "a", out=tmp_path / "b")
    whole = fit(pd.concat([data[data.id <= 580], rest]), family="ordinal")
    assert_same(ddimm.combine(tmp_path / "a", tmp_path / "b"), whole, within=0.02)
    fit(data, family="ordinal", blocks=3).report(tmp_path / "a.html")
    assert "Proportional odds" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"correlation": "ar1"}, ["--correlation ar1", "--blocks"]),
        ({"link": "log"}, ["logit or probit"]),
        ({"model": "qif"}, ["--family", "ordinal"]),
        ({"formula": "x1 ~ x2"}, ["x1", "distinct values"]),
        ({"formula": "C(y, levels=[0, 1, 2, 3, 4]) ~ x1"}, ["y is never 4"]),
        ({"formula": "C(y, levels=[0, 1, 2]) ~ x1"}, ["level 3"]),
        ({"formula": "y ~ x1 + I(y == 3)"}, ["separation"]),
    ],
)
def test_refused(options, words):
    with refusal(*words):
        fit(graded(), family="ordinal", **options)
