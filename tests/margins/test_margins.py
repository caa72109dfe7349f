"""Adjusted means and average effects, against statsmodels and against differences of predictions."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special
from support import figures, fit, panel, refusal, widen

import ddimm_spark as ddimm

DATA = panel(family="binomial", keep=0.9)
LOGISTIC = {"family": "binomial", "small_sample": False}


def clustered(formula, data, family, **settings):
    return sm.GEE.from_formula(formula, "id", data, family=family, **settings).fit()


def delta(function, params, covariance):
    """By central differences."""
    steps = 1e-6 * np.eye(len(params))
    gradient = np.array([(function(params + step) - function(params - step)) / 2e-6 for step in steps]).T
    return function(params), np.sqrt(np.diag(np.atleast_2d(gradient @ covariance @ gradient.T)))


def assert_agree(found, expected, within=1e-5):
    np.testing.assert_allclose(found.params, expected[0], rtol=within, atol=1e-9)
    np.testing.assert_allclose(found.bse, expected[1], rtol=within)


def mean_of(peer, data, **values):
    import patsy

    x = np.asarray(patsy.dmatrix(peer.model.formula.partition("~")[2], pd.concat([data.assign(**values), DATA])))
    return lambda beta: special.expit(x[: len(data)] @ beta).mean()


def test_slopes_agree_with_statsmodels(engine):
    peer = sm.Logit.from_formula("y ~ x1 + x2", DATA).fit(
        cov_type="cluster", cov_kwds={"groups": DATA.id, "use_correction": False}, disp=0
    )
    expected, result = peer.get_margeff(), fit(DATA, margins=["x1", "x2"], engine=engine, **LOGISTIC)
    for at, name in enumerate(("x1", "x2")):
        assert_agree(result.margins(name), (expected.margeff[at], expected.margeff_se[at]))


def test_means_differences_and_ratios_through_an_interaction(engine):
    formula = "y ~ arm * x1 + x2"
    peer, result = clustered(formula, DATA, sm.families.Binomial()), fit(DATA, formula, **LOGISTIC)
    beta, covariance = peer.params.to_numpy(), peer.cov_params().to_numpy()

    def means(beta):
        return np.array([function(beta) for function in functions])

    functions = [mean_of(peer, DATA, arm=arm) for arm in ("high", "low", "none")]
    found = result.means("arm", engine=engine)
    assert_agree(found, delta(means, beta, covariance))
    differences, ratios = result.margins("arm"), result.margins("arm", scale="ratio")
    assert_agree(differences, delta(lambda b: means(b)[1:] - means(b)[0], beta, covariance))
    assert_agree(ratios, delta(lambda b: means(b)[1:] / means(b)[0], beta, covariance))
    assert [*differences.params.index, ratios.params.index[0]] == [
        "arm: low - high",
        "arm: none - high",
        "arm: low / high",
    ]
    assert found.contrast("arm: low - arm: high").bse.item() == pytest.approx(differences.bse.iloc[0])
    row = ratios.table().iloc[0]
    assert row.ci_low * row.ci_high == pytest.approx(row.estimate**2) and row.p_value > 0.05


def test_at_fixes_and_by_splits():
    formula = "y ~ arm * x1 + x2"
    peer, result = clustered(formula, DATA, sm.families.Binomial()), fit(DATA, formula, **LOGISTIC)
    found = result.margins("arm", at={"x1": [-1, 2], "x2": 0}, by="cohort")
    low, high = (mean_of(peer, DATA[DATA.cohort == 1], arm=arm, x1=2, x2=0) for arm in ("low", "high"))
    expected = delta(lambda b: low(b) - high(b), peer.params.to_numpy(), peer.cov_params().to_numpy())
    assert len(found.params) == 8
    assert_agree(found.contrast({"arm: low - high | x1 = 2, x2 = 0, cohort = 1": 1}), expected)
    assert result.means("x1", at={"x1": [0, 1]}).params.index.tolist() == ["x1: 0", "x1: 1"]
    assert result.margins("arm", at={"arm": ["none", "low"]}).params.index.tolist() == ["arm: low - none"]


def test_the_reference_is_the_formulas():
    result = fit(DATA, "y ~ relevel(factor(arm), ref='none') + C(cohort)", margins=["arm", "cohort"], **LOGISTIC)
    names = [row["name"] for row in result.to_dict()["margins"]]
    assert names == ["arm: high - none", "arm: low - none", "cohort: 1 - 0"]


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ bs(x1, df=5) * x2 + I(x1**2):cohort", {}),
        ("y ~ x1 + x2", {"offset": "log(exp(x1) + w)", "weights": "w"}),
        ("y ~ x1 + x2", {"curves": "1 + x1"}),
        ("y ~ x1 + x2", {"blocks": "period", "per_block": "1 + x1"}),
    ],
    ids=["splines", "offset", "curves", "per block"],
)
def test_a_slope_is_that_of_the_predictions(formula, options):
    data = panel(family="poisson")
    result = fit(data, formula, family="poisson", **options)
    step = np.where(data.x1 < 0, 1e-7, -1e-7)
    slopes = (result.predict(data.assign(x1=data.x1 + step))["mean"] - result.predict(data)["mean"]) / step
    expected = np.average(slopes, weights=data.w if "weights" in options else None)
    assert result.margins("x1").params.item() == pytest.approx(expected, rel=1e-5)


def test_per_block_terms_and_curves_have_the_errors_of_the_same_terms_written_out():
    by_block = fit(DATA, "y ~ x1 + arm", blocks="period", per_block="1", combine="average", groups=3, **LOGISTIC)
    written = fit(DATA, "y ~ x1 + arm + C(period)", **LOGISTIC)
    curves = fit(DATA, "y ~ x1 + arm", curves="1 + arm", curve_df=4, **LOGISTIC)
    cubic = fit(DATA, "y ~ x1 + arm * poly(t, 3)", **LOGISTIC)
    for ours, theirs, time in ((by_block, written, "period"), (curves, cubic, "t")):
        for question in (lambda r: r.means("arm"), lambda r, time=time: r.margins("arm", at={time: [1, 3]})):
            assert_agree(question(ours), (question(theirs).params, question(theirs).bse))


def test_for_a_linear_model_an_effect_is_its_coefficient():
    result = fit(panel(20), "y ~ x1 + arm")
    np.testing.assert_allclose(figures(result.margins("x1")), result.table().loc[["x1"]], rtol=1e-6)
    np.testing.assert_allclose(result.margins("arm").df, result.df[["arm[T.low]", "arm[T.none]"]])


def test_the_average_is_over_the_responses_that_were_fitted(tmp_path):
    wide = widen(DATA, ["y"])
    wide.drop(columns="arm").to_csv(tmp_path / "wide.csv", index=False)
    wide.loc[10:, ["id", "arm"]].to_csv(tmp_path / "people.csv", index=False)
    found = fit(tmp_path / "wide.csv", "y ~ arm + x2", covariates=tmp_path / "people.csv", **LOGISTIC).means("arm")
    expected = fit(DATA[DATA.id > 10], "y ~ arm + x2", **LOGISTIC).means("arm")
    assert_agree(found, (expected.params, expected.bse))


def test_a_run_keeps_its_margins_and_shows_them(tmp_path):
    first = fit(DATA, "y ~ arm + x1", margins=["arm", "x1"], out=tmp_path / "run", **LOGISTIC)
    loaded = ddimm.load(tmp_path / "run")
    assert json.loads(loaded.to_json()) == json.loads(first.to_json())
    pd.testing.assert_frame_equal(*(result.margins("arm", scale="ratio").table() for result in (loaded, first)))
    assert "Adjusted means" in loaded.summary() and "arm: none - high" in loaded.summary(exponentiate=True)
    loaded.report(tmp_path / "a.html")
    assert "Average effects over the responses" in (tmp_path / "a.html").read_text()
    assert len(loaded.plot_margins().axes) == 2
    with refusal("Pass the data"):
        loaded.margins("arm", by="cohort")
    assert ddimm.combine(loaded).to_dict()["margins"] == []


@pytest.mark.parametrize(
    "question, words",
    [
        (lambda r: r.margins("x11"), ["'x11'", "'x1'"]),
        (lambda r: r.margins("arm", at={"w": 1}), ["does not depend on 'w'"]),
        (lambda r: r.margins("arm", at={"arm": ["low", "mid"]}), ["'mid'", "does not know"]),
        (lambda r: r.margins("arm", at={"x1": "many"}), ["'many'", "x1"]),
        (lambda r: r.margins("arm", by="site"), ["no column 'site'"]),
        (lambda r: r.margins("arm", by="w"), ["by='w'", "1,000"]),
        (lambda r: r.margins("arm", scale="odds"), ["'odds'", "ratio"]),
        (lambda r: r.margins("x1", scale="ratio"), ["slope", "reference="]),
        (lambda r: r.means("x1"), ["at={'x1'"]),
        (lambda r: r.margins("x2"), ["steps", "means("]),
        (lambda r: r.margins("t"), ["steps"]),
        (lambda r: r.plot_margins(), ["--margins"]),
        (lambda r: fit(DATA, margins="arm"), ["--margins", "'arm'"]),
    ],
)
def test_refused(question, words):
    with refusal(*words):
        question(fit(DATA, "y ~ arm + x1 + I(x2 > 0) + t + I(t > 3)", **LOGISTIC))


def test_a_reference_is_found_among_the_levels_by_its_value():
    result = fit(DATA.assign(flag=DATA.x2 > 0, k=DATA.id % 3), "y ~ flag + C(k)", **LOGISTIC)
    assert list(result.margins("flag", reference=1).params.index) == ["flag: False - True"]
    assert list(result.margins("k", reference="1.0").params.index) == ["k: 0 - 1", "k: 2 - 1"]
    with refusal("by=", "name"):
        result.means("k", by=3)


def test_margins_do_not_inherit_the_levels_that_the_fit_was_asked_for():
    data = DATA.assign(flag=DATA.x2 > 0)
    asked = fit(data, "y ~ flag", margins="flag", at={"flag": ["true", "false"]}, **LOGISTIC)
    pd.testing.assert_frame_equal(
        asked.margins("flag").table(), fit(data, "y ~ flag", **LOGISTIC).margins("flag").table()
    )


@pytest.mark.parametrize("term", ["np.clip(x1, min=0)", "np.clip(x1, 0, None)", "pmax(x1, -1, 0)"])
def test_a_clipped_number_has_a_slope_where_it_is_free(term):
    if "min=" in term and np.lib.NumpyVersion(np.__version__) < "2.1.0":
        pytest.skip("NumPy's clip takes min= from 2.1.")
    result = fit(DATA, f"y ~ {term}")
    assert result.margins("x1").params.item() == pytest.approx(result.params.iloc[1] * (DATA.x1 > 0).mean())
