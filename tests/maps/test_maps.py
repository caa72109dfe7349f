"""Maps of tables, against a fit at each location and against draws made one at a time."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import refusal

import ddimm_spark as ddimm
from ddimm_spark.cli import main
from ddimm_spark.maps.draws import Draws
from ddimm_spark.maps.slabs import Occasions, Roster
from ddimm_spark.responses.hashing import keys

L, FORMULA = 6, "y ~ sick + age + visit + site"
FIGURES = ["estimate", "std_error", "ci_low", "ci_high", "p_value"]


def long_table(family="gaussian", n=70, missing=0.0, seed=0):
    """Subjects have one to four visits and come in families. `sick` acts at location 2. Outcomes are skewed."""
    rng = np.random.default_rng(seed)
    people = pd.DataFrame({"id": range(n), "sick": rng.random(n) < 0.4, "age": rng.normal(1e4, 9, n)})
    people = people.assign(sick=1.0 * people.sick, site=rng.choice(list("abc"), n), kin=people.id // 3)
    visits = people.loc[people.index.repeat(rng.integers(1, 5, n))].reset_index(drop=True)
    visits = visits.assign(visit=visits.groupby("id").cumcount(), w=rng.uniform(1, 2, len(visits)), o=visits.id % 3 / 9)
    data = visits.merge(pd.DataFrame({"place": range(1, L + 1)}), how="cross")
    eta = 0.5 * rng.normal(size=n)[data.id] + 1.2 * data.sick * (data.place == 2)
    outcomes = {
        "gaussian": eta + rng.exponential(size=len(data)),
        "binomial": 1.0 * (rng.random(len(data)) < special.expit(eta - 0.5)),
        "poisson": 1.0 * rng.poisson(np.exp(eta)),
    }
    return data.assign(y=np.where((rng.random(len(data)) < missing) & (data.place > 1), np.nan, outcomes[family]))


def widened(data):
    index = [name for name in data if name not in ("y", "place")]
    return data.pivot(index=index, columns="place", values="y").add_prefix("y_").reset_index()


def fit_map(data, formula=FORMULA, **options):
    defaults = {"subject": "id", "location": "place", "draws": 199, "progress": False}
    return ddimm.fit_map(formula, data, **defaults | options)


def assert_each_is_a_fit(found, data, formula=FORMULA, **options):
    for place, rows in found.table().dropna(subset="estimate").groupby("location"):
        alone = ddimm.fit(formula, data[data.place == place], subject="id", refine=10, **options).table()
        np.testing.assert_allclose(rows[FIGURES], alone.loc[rows.name], rtol=2e-4, atol=1e-7)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("options", [{}, {"cluster": "kin", "weights": "w", "offset": "o"}, {"small_sample": False}])
def test_each_location_is_a_fit(family, options):
    data = long_table(family, missing=0.15)
    found = fit_map(data, family=family, **options)
    assert found.table().estimate.notna().all() and found.n_observations == data.y.count()
    assert_each_is_a_fit(found, data, family=family, **options)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_so_it_is_with_many_subjects_of_whom_few_carry_a_term(family):
    data = long_table(family, n=2100, missing=0.02).query("place < 3").assign(rare=lambda d: 1.0 * (d.id < 20))
    assert_each_is_a_fit(
        fit_map(data, "y ~ rare + age", family=family, draws=19), data, "y ~ rare + age", family=family
    )


def test_covariates_may_change_with_the_location():
    data = long_table().assign(z=lambda d: np.random.default_rng(1).normal(size=len(d)))
    assert_each_is_a_fit(fit_map(data, "log(y + 3) ~ z + sick"), data, "log(y + 3) ~ z + sick")


def test_layout_order_ids_and_engine_change_nothing(engine, tmp_path):
    data = long_table(missing=0.2).query("id != 5 or place > 9")
    data = pd.concat([data, data.query("id == 6").assign(id=5, y=np.nan)])
    expected, wide = fit_map(data.dropna(), test=["sick", "site"]).table(), widened(data)
    wide.to_parquet(tmp_path / "wide.parquet", row_group_size=40)
    wide.sample(frac=1, random_state=0).to_csv(tmp_path / "wide.csv", index=False)
    lists = wide.assign(y=list(wide.filter(like="y_").to_numpy())).drop(columns=list(wide.filter(like="y_")))
    shuffled = data.sample(frac=1, random_state=0).astype({"id": str})
    for table in (tmp_path / "wide.parquet", tmp_path / "wide.csv", lists, shuffled):
        found = fit_map(table, test="sick + site", engine=engine, memory="40kB").table()
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_a_dataframe(spark):
    data = long_table(missing=0.1)
    for table in (data, widened(data)):
        pd.testing.assert_frame_equal(fit_map(spark.createDataFrame(table)).table(), fit_map(data).table(), rtol=1e-7)


def test_the_family_wise_p_against_refitted_draws():
    data = long_table(n=30, missing=0.1).dropna()
    ids = np.arange(30)
    people, units = data.groupby("id")[["sick", "age"]].first(), keys(ids)
    roster = Roster.of(Occasions(units, units, np.column_stack([np.ones(30), people]), ids, ids))
    draws, t = Draws(roster, 199, seed=0), np.zeros((2, 200, L))
    signs, shuffles = draws.signs(units), draws.shuffles(np.eye(3)[1:2], [[0], [1], [2]], units)[0].column
    assert np.allclose(shuffles @ np.column_stack([np.ones(30), people.age - 1e4]), 0)
    for at, (_, rows) in enumerate(data.groupby("place")):
        x = np.column_stack([rows.sick, np.ones(len(rows)), rows.age - 1e4, rows.visit])
        r, member = rows.y - x[:, 1:] @ np.linalg.lstsq(x[:, 1:], rows.y)[0], np.equal.outer(ids, rows.id.to_numpy())
        for b in range(200):
            y = (r * signs[b, rows.id]).to_numpy()
            beta = np.linalg.lstsq(x, y)[0]
            t[0, b, at] = beta[0] / np.linalg.norm(member @ (np.linalg.pinv(x)[0] * (y - x @ beta)))
            t[1, b, at] = shuffles[b] @ (member @ r) / np.linalg.norm(shuffles[b] * (member @ r))
    expected = np.mean(np.abs(t).max(axis=2, keepdims=True) >= np.abs(t[:, :1]), axis=1).max(axis=0)
    found = fit_map(data, "y ~ sick + age + visit").table().query("name == 'sick'")
    np.testing.assert_allclose(found.p_fwe, np.maximum(expected, found.p_value))
    np.testing.assert_allclose(found.p_fdr, stats.false_discovery_control(found.p_value))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_an_effect_is_found_where_it_is(family):
    table = fit_map(long_table(family, n=200), family=family).table()
    assert table.query("p_fwe < 0.05")[["name", "location"]].to_numpy().tolist() == [["sick", 2]]


def test_locations_that_cannot_be_fitted_are_left_empty():
    data = long_table("binomial")
    data["y"] = np.select([data.place == at for at in (1, 3, 4)], [0, 1, data.sick], data.y)
    data = data.query("(place != 5 or id < 2) and (place != 6 or site != 'a')")
    found = fit_map(data, family="binomial")
    assert set(found.to_dict()["empty"]) == {"no events", "no variation", "no finite estimate", "too few subjects"}
    known = found.table().dropna(subset="estimate").groupby("location").name.agg(list)
    assert known.index.tolist() == [2, 6] and known[6] == ["sick", "age", "visit"]
    assert "1 with no events" in found.summary()
    assert "left empty: Intercept at 1, site[T.b] at 1, site[T.c] at 1." in found.warnings[0]


def test_a_level_that_one_subject_carries_has_no_error():
    data = long_table().assign(site=lambda d: d.site.where(d.id != 7, "z"))
    found = fit_map(data)
    assert found.table().query("std_error.isna()").name.unique().tolist() == ["site[T.z]"]
    assert "site[T.z]" in found.warnings[0]
    without = fit_map(data.query("id != 7"), "y ~ sick + site").table().query("name == 'sick'")
    with_it = fit_map(data, "y ~ sick + site").table().query("name == 'sick'")
    np.testing.assert_allclose(with_it.std_error, without.std_error * np.sqrt(69 / 70 / (68 / 69)))


@pytest.mark.parametrize("spread, warns", [(1, False), (2, True)])
def test_a_small_skewed_and_more_variable_group_gets_a_warning(spread, warns):
    sick = 1.0 * (np.arange(300) < 60)
    y = (np.random.default_rng(0).lognormal(size=(300, 80)) - np.exp(0.5)) * np.where(sick, spread, 1)[:, None]
    found = fit_map(pd.DataFrame({"id": range(300), "sick": sick, "y": list(y)}), "y ~ sick")
    assert any("skewed and more variable" in warning for warning in found.warnings) == warns


def test_the_command_stores_a_map_that_loads_and_reports(tmp_path, capsys):
    data, run = long_table().assign(place=lambda d: "<b>" + d.place.astype(str)), str(tmp_path / "run")
    data.assign(age=data.age.where(data.id > 0)).to_csv(tmp_path / "a.csv", index=False)
    words = ["map", str(tmp_path / "a.csv"), "--formula", FORMULA, "--subject=id", "--location=place", "--out", run]
    assert main([*words, "--draws=99"]) == main([*words, "--json", "--subset", "id < 60"]) == 0
    printed = capsys.readouterr().out
    loaded = ddimm.load(run)
    assert json.loads(printed[printed.index("{") :]) == loaded.to_dict() and loaded.n_subjects == 59
    assert "Peaks of sick" in printed and "age is missing" in printed
    pd.testing.assert_frame_equal(loaded.table(), fit_map(data.query("0 < id < 60"), draws=999).table(), rtol=1e-7)
    assert main(["report", run]) == 0 and "<b>" not in (tmp_path / "run/report.html").read_text()
    for question in (ddimm.combine, ddimm.compare, ddimm.pool):
        with refusal("is a map"):
            question(run, run)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"location": None}, ["--location", "--images"]),
        ({"location": "plaice"}, ["'plaice'", "'place'"]),
        ({"formula": "y ~ sick + place"}, ["place", "Leave it out"]),
        ({"formula": "y ~ sick + I(2 * sick)"}, ["collinear"]),
        ({"test": "weight"}, ["--test", "'weight'"]),
        ({"family": "gamma"}, ["--family"]),
        ({"family": "binomial"}, ["y holds", "binomial"]),
        ({"correlation": "ar1"}, ["no option"]),
        ({"mask": "m.nii"}, ["--images"]),
        ({"cluster": "visit"}, ["two clusters"]),
    ],
)
def test_refused(options, words):
    with refusal(*words):
        fit_map(long_table(), **options)


@pytest.mark.parametrize("subset", [None, "y < 99", "region != 'c'"])
def test_wide_locations_keep_their_names(subset):
    data = long_table()
    wide = widened(data).rename(columns={f"y_{at}": f"{name}_th" for at, name in enumerate("fedcba", 1)})
    found = fit_map(wide, wide="y={region}_th", location=None, subset=subset).table().query("name == 'sick'")
    expected = fit_map(data.assign(region=np.array(list("-fedcba"))[data.place]), location="region").table()
    expected = expected.query("name == 'sick'").set_index("location").estimate
    assert len(found) >= L - 1
    np.testing.assert_allclose(
        found.dropna(subset="estimate").estimate, expected[found.dropna(subset="estimate").location]
    )


def test_a_wide_outcome_may_be_words():
    data = long_table("binomial")
    words = widened(data.assign(y=np.where(data.y, "awake", "asleep")))
    found = fit_map(words, "I(y == 'awake') ~ sick", location=None, family="binomial")
    np.testing.assert_allclose(found.table()[FIGURES], fit_map(data, "y ~ sick", family="binomial").table()[FIGURES])
