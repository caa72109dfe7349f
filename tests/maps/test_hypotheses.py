"""Maps within subjects, surveys, contrasts, joint tests and levels with no events, against fits and plain draws."""

import numpy as np
import pandas as pd
import pytest
from support import refusal
from test_maps import FIGURES, L, fit_map, long_table, widened

import ddimm_spark as ddimm
from ddimm_spark.maps.draws import Draws
from ddimm_spark.maps.slabs import Occasions, Roster
from ddimm_spark.responses.hashing import keys


def fits(data, formula, **options):
    return {place: ddimm.fit(formula, rows, subject="id", **options) for place, rows in data.groupby("place")}


def assert_equals_the_fits(fitted, alone):
    table, tests = fitted.table().set_index(["location", "name"]), fitted.term_tests().set_index(["location", "name"])
    for place, fit in alone.items():
        np.testing.assert_allclose(table.loc[place][FIGURES].loc[fit.params.index], fit.table(), rtol=3e-4, atol=1e-7)
        own = tests.loc[place][["statistic", "df", "p_value"]]
        np.testing.assert_allclose(own, fit.term_tests().loc[own.index, own.columns], rtol=3e-4, atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "formula, test, options",
    [
        ("y ~ visit | id", "visit", {}),
        ("y ~ site * visit | id", "site:visit", {}),
        ("y ~ sick:visit + w | id + visit", "w", {"cluster": "kin", "weights": "w", "offset": "o"}),
        ("y ~ visit + site:visit | id", "site:visit", {"sampling_weights": "w"}),
    ],
)
def test_within_subjects_each_location_is_a_fit(family, formula, test, options):
    data = long_table(family, n=120, missing=0.15).query("place < 4")
    fitted, alone = (
        fit_map(data, formula, test=test, family=family, **options),
        fits(data, formula, family=family, **options),
    )
    assert_equals_the_fits(fitted, alone)
    assert fitted.table().name.unique().tolist() == alone[1].params.index.tolist()
    assert fitted.n_observations == sum(fit.n_observations for fit in alone.values())
    assert [one for one in fitted.warnings if "Dropped" in one] == [
        one for one in alone[1].warnings if "Dropped" in one
    ]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"small_sample": False},
        {"sampling_weights": "w", "subset": "id > 5"},
        {"sampling_weights": "w", "cluster": "kin"},
    ],
)
def test_joint_tests_and_contrasts_are_those_of_a_fit(family, options):
    data, formula = long_table(family, n=90, missing=0.15).query("place < 3"), "y ~ site * sick + visit"
    difference, options = "site[T.c] - site[T.b]", options | {"family": family}
    fitted = fit_map(data, formula, test=["site", "sick:site", "sick"], contrast={"c or b": difference}, **options)
    assert_equals_the_fits(fitted, alone := fits(data, formula, **options))
    expected = pd.concat([fit.contrast(difference).table() for fit in alone.values()])
    np.testing.assert_allclose(fitted.table().query("name == 'c or b'")[FIGURES], expected, rtol=3e-4)


def test_a_term_that_few_subjects_carry_has_no_joint_test():
    data = long_table(n=40).assign(site=lambda d: np.array([*"xxyyzz", *"a" * 34])[d.id]).query("place < 3")
    fitted = fit_map(data, "y ~ site")
    assert fitted.term_tests().p_fwe.isna().all() and "no joint test of site" in fitted.warnings[0]
    assert_equals_the_fits(fitted, fits(data, "y ~ site"))


@pytest.mark.parametrize("is_within", [False, True])
def test_the_joint_family_wise_p_against_refitted_draws(is_within):
    data, ids = long_table(n=45, missing=0.1).dropna(), np.arange(45)
    people = data.groupby("id").first()
    steady = np.column_stack([people.site == "b", people.site == "c", np.ones(45), people.sick])
    draws = Draws(Roster.of(Occasions(keys(ids), keys(ids), steady, ids, ids)), 199, seed=0)
    signs, shuffles = (
        draws.signs(keys(ids)),
        np.array([one.column for one in draws.shuffles(np.eye(4)[:2], [[0], [1], [2], [3]], keys(ids))]),
    )
    assert np.allclose(shuffles @ steady[:, 2:], 0)
    walds = np.zeros((2, 200, L))
    for at, (_, rows) in enumerate(data.groupby("place")):
        member, x = np.equal.outer(ids, rows.id.to_numpy()), steady[rows.id]
        x = np.column_stack([x * rows[["visit"]].to_numpy(), member.T] if is_within else [x, rows.visit])
        r = rows.y.to_numpy() - x[:, 2:] @ np.linalg.lstsq(x[:, 2:], rows.y)[0]
        projection = np.linalg.pinv(x)
        for draw in range(200):
            beta = projection @ (y := r * signs[draw, rows.id])
            influences = member @ (projection[:2] * (y - x @ beta)).T
            walds[0, draw, at] = beta[:2] @ np.linalg.solve(influences.T @ influences, beta[:2])
            scores = shuffles[:, draw] * (member @ (r * rows.visit.to_numpy() if is_within else r))
            walds[1, draw, at] = scores.sum(axis=1) @ np.linalg.solve(scores @ scores.T, scores.sum(axis=1))
    expected = np.mean(walds.max(axis=2, keepdims=True) >= walds[:, :1] * (1 - 1e-9), axis=1).max(axis=0)
    formula = "y ~ visit + site:visit + sick:visit | id" if is_within else "y ~ site + sick + visit"
    tests = fit_map(data, formula, test="site:visit" if is_within else "site").term_tests()
    np.testing.assert_allclose(tests.p_fwe, np.maximum(expected, tests.p_value))


@pytest.mark.parametrize("formula", ["y ~ t + g:t | id", "y ~ g * t", "y ~ C(g):t | id + t"])
def test_skewed_changes_in_a_small_group_are_no_finding(formula):
    """The signs alone find something in a quarter of such maps."""
    data, n_false = pd.DataFrame({"id": np.arange(120) // 2, "t": [0, 1] * 60}).eval("g = 1 * (id < 10)"), 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=(60, 200))[data.id] + rng.lognormal(size=(120, 200)) * data[["t"]].to_numpy()
        y[:, 0] += 30 * data.g * data.t
        table = fit_map(data.assign(y=list(y)), formula, test="g:t", draws=39).table().query("p_fwe <= 0.05")
        assert 1 in table.location.tolist()
        n_false += len(table) > 1
    assert n_false <= 1


def test_a_contrast_is_a_coefficient_after_a_change_of_basis():
    data = long_table(missing=0.1)
    as_coefficient = fit_map(data, "y ~ relevel(site, ref='b') + sick + visit", test="site")
    expected = as_coefficient.table().query("name.str.endswith('[T.c]')")[[*FIGURES, "p_fwe"]]
    fitted = fit_map(data, "y ~ site + sick + visit", test=["site[T.c] - site[T.b]", "site"])
    np.testing.assert_allclose(fitted.table().query("name.str.contains(' - ')")[expected.columns], expected)
    np.testing.assert_allclose(fitted.term_tests().p_fwe, as_coefficient.term_tests().p_fwe)


@pytest.mark.parametrize("family, value", [("poisson", 0), ("binomial", 0), ("binomial", 1)])
@pytest.mark.parametrize("level", ["a", "c"])
def test_a_level_with_no_events_leaves_only_its_own_coefficients_empty(family, value, level):
    data, formula = long_table(family, n=120).query("place < 3"), "y ~ sick + site + visit"
    data.loc[(data.place == 2) & (data.site == level), "y"] = value
    fitted = fit_map(data, formula, family=family, contrast="c or b=site[T.c] - site[T.b]")
    rows = fitted.table().query("location == 2").set_index("name")
    empty = ["Intercept", "site[T.b]", "site[T.c]"] if level == "a" else ["site[T.c]", "c or b"]
    assert rows.index[rows.estimate.isna()].tolist() == empty and "infinite" in fitted.warnings[0]
    rest = ddimm.fit(formula, data.query("place == 2 and site != @level"), subject="id", family=family).table()
    np.testing.assert_allclose(rows.loc[["sick", "visit"], FIGURES], rest.loc[["sick", "visit"]], rtol=3e-4)
    assert rows.p_fwe["sick"] < 0.05


def test_named_columns_are_locations_and_get_a_volcano_plot(tmp_path):
    data, names = (
        long_table(n=200),
        dict(zip(range(1, L + 1), ["IL-6", "CRP", "TNF (a)", "x", "ALT", "AST"], strict=True)),
    )
    widened(data).rename(columns={f"y_{at}": name for at, name in names.items()}).to_csv(path := tmp_path / "a.csv")
    fitted = fit_map(path, location=None, outcomes={"y": ["IL-6", "CRP", "TNF (a)"]})
    expected = fit_map(data.query("place < 4")).table().assign(location=lambda d: d.location.map(names))
    pd.testing.assert_frame_equal(fitted.table(), expected, check_dtype=False)
    (ax,) = fitted.plot().axes
    assert "log" in ax.get_ylabel() and [text.get_text() for text in ax.texts] == ["CRP"]
    with refusal("'CPR'", "'CRP'"):
        fit_map(path, location=None, outcomes="y=ALT,CPR")


def test_a_caption_claims_nothing_where_nothing_is_found(tmp_path):
    fit_map(long_table(), test="site").report(tmp_path / "a.html")
    assert "site: no location has family-wise p ≤ 0.05" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize(
    "options, words",
    [
        ({"formula": "y ~ sick * visit | id", "test": "sick"}, ["sick", "absorb"]),
        ({"formula": "y ~ visit | id", "family": "binomial"}, ["logit", "biased"]),
        ({"contrast": "sick=age - visit"}, ["another name"]),
        ({"contrast": "c=age = 1"}, ["against zero"]),
        ({"test": "site - age"}, ["no coefficient 'site'"]),
        ({"test": "0"}, ["no term"]),
        ({"formula": "Surv(age, y) ~ sick"}, ["no time to an event"]),
        ({"tfce": True}, ["--tfce", "--images"]),
        ({"family": "negative-binomial"}, ["poisson", "overdispersion"]),
    ],
)
def test_refused(options, words):
    with refusal(*words):
        fit_map(long_table(), **options)
