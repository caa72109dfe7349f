"""Fixed effects, against a dummy for every subject."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from support import assert_same, fit, panel, refusal

import ddimm_spark as ddimm

FORMULA = "y ~ x + treated | id + year"


def years(family="gaussian", n=60, seed=0):
    """Uneven and skewed, and sorted by year. A subject's level is bound up with its x."""
    rng = np.random.default_rng(seed)
    who, year = np.nonzero(rng.random((n, 8)) < rng.uniform(0.15, 1, (n, 1)))
    level, size = rng.standard_normal(n)[who], len(who)
    data = pd.DataFrame({"id": who, "year": 2001 + year, "x": level + rng.standard_normal(size), "state": who // 4})
    data = data.assign(treated=1.0 * ((who % 2 == 0) & (year > 3)), w=rng.uniform(1, 3, size), o=rng.random(size))
    eta = level + 0.3 * data.x + 0.2 * np.sin(year) + 0.5 * data.treated
    y = rng.poisson(np.exp(eta - 1)) if family == "poisson" else eta + rng.exponential(size=size)
    return data.assign(y=y, female=who % 3 == 0).sort_values("year", kind="stable")


def informative(data, family):
    by_subject = data.groupby("id").y
    return data[(by_subject.transform("size") > 1) & ((by_subject.transform("sum") > 0) | (family == "gaussian"))]


def with_dummies(data, family="gaussian", cluster="id", terms="x + treated + C(year)", weighted=False):
    more = {"var_weights": data.w, "offset": data.o} if weighted else {}
    model = smf.glm(f"y ~ {terms} + C(id)", data, family=getattr(sm.families, family.title())(), **more)
    return model.fit(tol=1e-13, cov_type="cluster", cov_kwds={"groups": data[cluster], "use_correction": False})


@pytest.mark.filterwarnings("ignore:cov_type not fully")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("options", [{}, {"groups": 5, "cluster": "state", "weights": "w", "offset": "o"}])
def test_it_is_the_fit_with_dummies(family, options, engine):
    data = years(family)
    found = fit(data, FORMULA, time=None, family=family, small_sample=False, engine=engine, **options)
    used = informative(data, family)
    expected = with_dummies(used, family, options.get("cluster", "id"), weighted=bool(options))
    assert list(found.params.index) == ["x", "treated"] and found.n_observations == len(used)
    np.testing.assert_allclose(found.params, expected.params[["x", "treated"]], atol=1e-8)
    np.testing.assert_allclose(found.bse, expected.bse[["x", "treated"]], rtol=1e-6)
    lost = len(data) - len(used), data.id.nunique() - used.id.nunique()
    assert tuple(found.dropped[["responses", "subjects"]].sum()) == lost and len(found.dropped) == 1 + (
        family == "poisson"
    )


def test_the_errors_are_those_of_leaving_out_each_subject():
    data = informative(years(n=25), "gaussian")
    found, n = fit(data, FORMULA, time=None), data.id.nunique()
    refits = [smf.ols("y ~ x + treated + C(year) + C(id)", data[data.id != i]).fit().params for i in data.id.unique()]
    moves = pd.DataFrame(refits)[["x", "treated"]] - found.params
    np.testing.assert_allclose(found.bse, np.sqrt((n - 1) / n * (moves**2).sum()))


@pytest.mark.parametrize("effects", ["year + id", "C(year) + `id`", "id + year + state"])
def test_ways_to_write_the_effects(effects):
    assert_same(fit(years(), f"y ~ x + treated | {effects}", time=None), fit(years(), FORMULA, time=None))


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_crossed_effects_and_a_bar_in_a_call():
    data = informative(years(), "gaussian")
    found = fit(data, "y ~ x + I((x > 1) | (x < -1)) | id + female^year", time=None)
    expected = with_dummies(data.assign(far=1 * (data.x.abs() > 1)), terms="x + far + C(year) + female:C(year)")
    np.testing.assert_allclose(found.params, expected.params[["x", "far"]], atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("groups", [1, 4])
def test_absorbed_terms_are_dropped_by_name(family, groups, tmp_path):
    data = years(family).assign(age=lambda d: d.year - 1950 + d.id % 7 / 3, height=lambda d: 1.7 + d.id / 777)
    options = {"time": None, "family": family, "groups": groups}
    found = fit(data, "y ~ age + height + x + C(female) + treated | id + year", out=tmp_path / "a", **options)
    assert_same(ddimm.load(tmp_path / "a"), fit(data, FORMULA, **options))
    assert_same(ddimm.combine(tmp_path / "a"), found)
    assert "height, C(female)[T.1], which never changes" in found.warnings[0] and "age, which" in found.warnings[1]
    with refusal("No term is left", "age"):
        fit(data, "y ~ age | id + year", **options)


def test_a_number_far_from_zero_loses_no_digits():
    data = years()
    assert_same(fit(data.assign(x=data.x + 1e6 * data.id), FORMULA, time=None), fit(data, FORMULA, time=None), 1e-5)


def test_more_years_than_subjects_and_a_year_that_only_one_has():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(12), 30), "year": np.tile(range(30), 12), "x": rng.normal(size=360)})
    data = data.assign(y=data.x + rng.exponential(size=360)).query("year < 29 or id == 3")
    found, expected = (
        fit(data, "y ~ x | id + year", time=None, small_sample=False),
        with_dummies(data, terms="x + C(year)"),
    )
    assert (found.params.x, found.bse.x) == pytest.approx((expected.params.x, expected.bse.x))
    assert not fit(data, "y ~ x | id + year", time=None).warnings


@pytest.mark.parametrize("year", [2001, 2004])
@pytest.mark.parametrize("subset", [None, "state != 2"])
def test_a_year_with_no_event_is_left_out(year, subset, engine):
    data = years("poisson").assign(y=lambda d: d.y * (d.year != year))
    data.loc[data.index[-1], "year"] = np.nan
    found = fit(data, FORMULA, time=None, family="poisson", subset=subset, engine=engine, groups=2)
    assert_same(found, fit(data[data.year != year], FORMULA, time=None, family="poisson", subset=subset))
    assert f"no event at C(year) = {year}" in found.summary()


def test_a_run_without_such_a_year_extends_and_a_single_year_may_be_left(tmp_path):
    data, options = years("poisson", n=300).assign(y=lambda d: d.y * (d.year != 2001)), {"time": None}
    fit(data[data.id < 150], FORMULA, family="poisson", out=tmp_path / "a", **options)
    ddimm.fit(None, data[data.id >= 150], like=tmp_path / "a", out=tmp_path / "b")
    both, whole = ddimm.combine(tmp_path / "a", tmp_path / "b"), fit(data, FORMULA, family="poisson", **options)
    assert both.n_observations == whole.n_observations and ((both.params - whole.params).abs() < 0.1 * whole.bse).all()
    early = fit(data.assign(first=data.year == 2001), "y ~ x | id + first", family="poisson", **options)
    assert_same(early, fit(data[data.year > 2001], "y ~ x | id", family="poisson", **options))


@pytest.mark.parametrize("groups", [2, 3])
@pytest.mark.parametrize("slope", [0, 2])
def test_an_exact_fit_that_converges_is_refused_too(slope, groups):
    with pytest.raises(ddimm.FitError, match=r"exactly|never changes"):
        fit(years().assign(y=lambda d: d.id % 7 + 1 + slope * d.x), "y ~ x | id", time=None, groups=groups)


def test_a_term_that_is_also_an_effect_is_named():
    assert fit(years(), "y ~ x + C(year) | id + year", time=None).warnings == [
        "Dropped C(year), which is also a fixed effect."
    ]


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("slope, words", [(0, "never changes within a subject"), (2, "fits every response exactly")])
def test_an_outcome_with_nothing_left_to_explain_is_refused(slope, words, groups):
    with refusal(words):
        fit(years().assign(y=lambda d: 1.1 * d.id + slope * d.x), FORMULA, time=None, groups=groups)


def test_a_run_extends_with_new_subjects_only(tmp_path):
    data = years(n=120)
    first = fit(data[data.id < 70], FORMULA, time="year", out=tmp_path / "a")
    second = fit(data[data.id >= 70], None, time="year", like=first, out=tmp_path / "b")
    assert_same(ddimm.combine(first, second), fit(data, FORMULA, time=None))
    with refusal("rows in both", "fixed effect"):
        ddimm.combine(first, fit(data[data.id >= 60], None, time="year", like=first, out=tmp_path / "c"))


def test_what_a_result_answers(tmp_path):
    found = fit(years(), FORMULA, time=None)
    assert found.wald_test("x = treated").df == 1 and list(found.term_tests().index) == ["x", "treated"]
    assert found.to_dict()["fixed_effects"] == ["id", "year"] and "C(year)" not in found.summary()
    for form in ("text", "csv"):
        assert "id, year" in ddimm.compare(fit(years(), "y ~ x", time=None), found, format=form)
    found.report(tmp_path / "a.html")
    for question in (found.predict, found.residuals, found.qic, lambda: found.margins("x")):
        with refusal("own levels"):
            question()


@pytest.mark.parametrize(
    "formula, options, words",
    [
        ("female ~ x | id", {"family": "binomial"}, ["logit", "poisson"]),
        ("y ~ x + C(id)", {}, ["| id"]),
        ("y ~ x + factor(id)", {}, ["| id"]),
        ("y ~ x | year", {}, ["subject", "| id + year"]),
        ("y ~ 1 | id + year", {}, ["only fixed effects"]),
        ("y ~ x | id + w", {}, ["fixed effect C(w)", "4,000"]),
        ("y ~ x | id + yaer", {}, ["'yaer'"]),
        ("y ~ x | id[year]", {}, ["name columns"]),
        ("y ~ x | id | w ~ o", {}, ["instruments"]),
        ("y ~ x + (1 | id)", {}, ["random effect"]),
        (FORMULA, {"blocks": 2}, ["--blocks"]),
        (FORMULA, {"correlation": "exchangeable"}, ["--correlation"]),
        (FORMULA, {"model": "huber"}, ["huber"]),
    ],
)
def test_refused(formula, options, words):
    with refusal(*words):
        fit(years(n=1500), formula, time=None, **options)


def test_a_slope_for_each_level_is_found_however_large_the_number():
    data = years().assign(kind=lambda d: np.array(list("abc"))[d.id % 3])
    near, far = (fit(data.assign(day=data.year + at), "y ~ x + kind:day | id", time=None) for at in (-2000, 1.7e9))
    assert len(far.params) == 4
    np.testing.assert_allclose(far.table().iloc[:, :2], near.table().iloc[:, :2], rtol=1e-6)


def event_study():
    rng = np.random.default_rng(11)
    data = pd.DataFrame({"id": np.repeat(range(120), 8), "t": np.tile(range(2010, 2018), 120)})
    data = data.assign(treat=data.id % 2, state=data.id % 12, x=rng.normal(size=960), w=rng.gamma(3, size=120)[data.id])
    return data.assign(y=0.5 * data.treat * np.clip(data.t - 2013, 0, None) + data.x + rng.normal(size=960))


@pytest.mark.parametrize("coding", ["C(t, Treatment(2013))", "relevel(factor(t), ref='2013')"])
def test_a_named_reference_is_the_column_that_goes(coding):
    data = event_study()
    gaps = data.groupby(["t", "treat"]).y.mean().unstack().diff(axis=1)[1]
    result = fit(data, f"y ~ treat:{coding} | id + t")
    np.testing.assert_allclose(result.params, gaps.drop(2013) - gaps[2013])
    assert not result.warnings


def test_estimates_that_depend_on_a_dropped_column_are_named():
    data = event_study().eval("since = t - 2012 - id % 4")
    (told,) = [w for w in fit(data, "y ~ x + C(since, Treatment(-1)) | id + t").warnings if "do not identify" in w]
    assert "[T.-4]" in told and "never-treated" in told and "x" not in told.partition("Those")[0].split()


@pytest.mark.parametrize("unit, cluster", [("state", "state"), ("id", None)])
def test_trends_equal_their_dummies(unit, cluster):
    data = event_study()
    dummies = np.hstack([pd.get_dummies(data[name]) for name in ("id", "t", unit)]).astype(float)
    dummies[:, 128:] *= data.t.to_numpy()[:, None] - 2010
    x, y = (data[name] - dummies @ np.linalg.lstsq(dummies, data[name])[0] for name in ("x", "y"))
    slope = x @ y / (x @ x)
    error = np.linalg.norm(np.bincount(data[unit], x * (y - slope * x))) / (x @ x)
    result = fit(data, f"y ~ x + C({unit}):t | id + t", cluster=cluster, small_sample=False)
    np.testing.assert_allclose([result.params["x"], result.bse["x"]], [slope, error], rtol=1e-6)
    assert 1 < fit(data, f"y ~ x + C({unit}):t | id + t", cluster=cluster).bse["x"] / error < 1.2


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("design", [{"psu": "state", "strata": "treat"}, {"replicate_weights": "r[0-9]+"}])
def test_a_survey_equals_its_dummies(family, design):
    data = event_study().query("id < 48").assign(y=lambda rows: np.exp(rows.y / 3), unit=lambda rows: rows.id // 2)
    data = data.assign(**{f"r{k}": data.w * (data.state != k) * 12 / 11 for k in range(12)}, person=data.id)
    options = {"family": family, "sampling_weights": "w", **design, "replicate_scale": None if "psu" in design else 0.9}
    within = fit(data, "y ~ x | id + t", **options)
    dummies = fit(data.assign(id=data.index), "y ~ x + C(t) + C(person)", **options)
    np.testing.assert_allclose(within.table().loc["x"], dummies.table().loc["x"], rtol=1e-5)


def test_advice_for_periods_and_two_way_clusters():
    with refusal("C(t)", "| id + t"):
        fit(panel(10, 30), "y ~ x1 + C(t)")
    with refusal("two-way clustering"):
        fit(event_study(), "y ~ x | id", cluster="state,t")
