"""Rounds of aggregates, against one fit to all the data."""

import json

import numpy as np
import pandas as pd
import pytest
from support import fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.cli import main

FORMULA = "y ~ arm + x1 + year"


def hospitals(family="gaussian", n=1200, apart=0.0):
    """Four, of uneven size. The first lacks the reference level, and `year` is far from zero."""
    data = panel(n, 6, family if family not in ("binomial", "ordinal") else "gaussian", keep=0.8)
    data = data.assign(
        site=np.array(list("abbccddd"))[data.id % 8], year=2000 + data.id % 23, kin=data.id // 16 * 8 + data.id % 8
    )
    shifted = data.y + apart * data.site.map(dict(zip("abcd", range(4), strict=True)))
    if family == "binomial":
        data["y"] = 1 * (shifted > shifted.median())
    if family == "ordinal":
        data["y"] = pd.qcut(data.y, 4, labels=False).clip(upper=np.where(data.site == "b", 2, 3))
    return data.query("site != 'a' or arm != 'high'")


def answer(data, folder, turn, formula=FORMULA, **options):
    model = {"subject": "id", "time": "t", **options} if turn == 1 else {"like": folder / f"round{turn - 1}.json"}
    model |= {name: options[name] for name in ("engine", "groups") if name in options}
    return [
        ddimm.fit(
            formula if turn == 1 else None, rows, aggregates=folder / f"{name}-{turn}.json", progress=False, **model
        ).path
        for name, rows in data.groupby("site")
    ]


def rounds(data, folder, formula=FORMULA, most=4, **options):
    for turn in range(1, most + 1):
        found = ddimm.combine(answer(data, folder, turn, formula, **options), aggregates=folder / f"round{turn}.json")
        if found.converged:
            return found
    raise AssertionError(found.summary())


def assert_is_the_pooled_fit(found, data, formula=FORMULA, **options):
    whole = fit(data, formula, **options)
    assert list(found.params.index) == list(whole.params.index) and found.n_subjects == whole.n_subjects
    assert ((found.params - whole.params).abs() < 0.02 * whole.bse).all()
    np.testing.assert_allclose(found.bse, whole.bse, rtol=0.02)
    np.testing.assert_allclose(found.df, whole.df, rtol=0.1)


@pytest.mark.parametrize(
    "family, options",
    [
        ("gaussian", {"correlation": "ar1", "weights": "w"}),
        ("gaussian", {"correlation": "exchangeable", "cluster": "kin"}),
        ("binomial", {"correlation": "ar1", "link": "probit"}),
        ("poisson", {"correlation": "exchangeable", "rho": 0.2, "offset": "o"}),
        ("negative-binomial", {"correlation": "ar1"}),
        ("gamma", {"link": "log"}),
        ("ordinal", {}),
    ],
)
def test_four_rounds_give_the_pooled_fit(family, options, tmp_path):
    data = hospitals(family)
    assert_is_the_pooled_fit(rounds(data, tmp_path, family=family, **options), data, family=family, **options)


@pytest.mark.thorough_on_spark
def test_sites_far_apart_and_one_with_no_events(engine, tmp_path):
    data = hospitals("binomial", apart=0.3).assign(y=lambda d: d.y * (d.site != "a"))
    found = rounds(data, tmp_path, family="binomial", engine=engine, groups=2)
    assert_is_the_pooled_fit(found, data, family="binomial")
    alone = found.sites().set_index(["site", "name"])
    assert found.fit_test.p_value < 1e-6 and alone.loc["a"].estimate.isna().all()
    own = fit(data.query("site == 'c'"), FORMULA, family="binomial", small_sample=False)
    np.testing.assert_allclose(alone.loc["c", ["estimate", "std_error"]], own.table().iloc[:, :2], rtol=1e-4)


def test_a_term_of_the_site_and_uneven_clocks(tmp_path):
    data = hospitals().assign(t=lambda d: d.t * np.where(d.site == "b", 2, 1))
    formula = "y ~ site + bs(x1, knots=[0], lower_bound=-9, upper_bound=9)"
    found = rounds(data, tmp_path, formula, correlation="ar1")
    assert_is_the_pooled_fit(found, data, formula, correlation="ar1")


def test_sites_that_are_alike_agree_and_the_files_hold_no_subject(tmp_path, capsys):
    data = hospitals().assign(id=lambda d: "patient " + d.id.astype(str))
    found = rounds(data, tmp_path)
    assert found.fit_test.p_value > 0.01 and found.fit_test.df == 4 + 5 * 3 - 5
    assert found.sites().query("site == 'a'").estimate.notna().tolist() == [False, False, False, True, True]
    text = (tmp_path / "b-2.json").read_text()
    assert "patient" not in text and str(tmp_path) not in text and len(text) < 10_000
    assert main(["combine", *map(str, tmp_path.glob("?-1.json"))]) == 0
    assert "Another round is needed" in capsys.readouterr().out and "Each site alone" in found.summary()


@pytest.mark.parametrize(
    "change, formula, options, words",
    [
        (lambda d: d.assign(arm=d.arm.where(d.id > 4, "rare")), "y ~ arm", {}, ["4 subject", "arm = rare"]),
        (lambda d: d.assign(sex=np.where(d.id > 7, 2, 1)), "y ~ sex", {}, ["7 subject", "sex = 1"]),
        (lambda d: d.assign(dose=np.where(d.id > 3, 0, d.x1)), "y ~ dose", {}, ["dose other than 0"]),
        (lambda d: d.assign(b=(d.id < 9) | (d.arm != "high")), "y ~ arm * b", {}, ["arm = high", "b = 1"]),
        (
            lambda d: d.assign(y=(d.y > 0) & ((d.arm != "low") | (d.id < 9))),
            "y ~ arm",
            {"family": "binomial"},
            ["arm = low", "event"],
        ),
        (lambda d: d.query("id < 13"), "y ~ x1 + x2 + o + w", {"small_count": 0}, ["third", "12 subjects"]),
        (lambda d: d, "y ~ arm", {"small_count": 200}, ["--small-count"]),
        (lambda d: d, "y ~ bs(x1, df=4)", {}, ["bs(x1, df=4)", "knots="]),
        (lambda d: d, "y ~ bs(x1, knots=[0])", {}, ["lower_bound"]),
        (lambda d: d, "y ~ center(x1)", {}, ["center(x1)"]),
        (lambda d: d, "y ~ x1", {"model": "huber"}, ["GEE"]),
        (lambda d: d, "y ~ x1", {"blocks": 2}, ["--blocks"]),
    ],
)
def test_a_site_refuses(change, formula, options, words, tmp_path):
    with refusal(*words):
        fit(change(panel(200, 6)), formula, aggregates=tmp_path / "a.json", **options)
    assert not list(tmp_path.iterdir())


def test_the_coordinator_refuses(tmp_path):
    data = hospitals()
    first = answer(data, tmp_path, 1)
    ddimm.combine(first, aggregates=tmp_path / "round1.json")
    second = answer(data, tmp_path, 2)
    other = fit(data.query("site == 'd'"), "y ~ x1", aggregates=tmp_path / "other.json").path
    (tmp_path / "copy.json").write_bytes((tmp_path / "a-1.json").read_bytes())
    for files, words in (
        ([*first[:2], *second[2:]], ["a-1.json", "c-2.json", "round"]),
        ([first[0], other], ["other.json", "--formula"]),
        ([*first, first[0]], ["twice"]),
        ([*first, tmp_path / "copy.json"], ["copy.json", "same site"]),
        (second[1:], ["lacks a"]),
        ([tmp_path / "round1.json"], ["coordinator's round"]),
    ):
        with refusal(*words):
            ddimm.combine(files)
    with refusal("not those of any site"):
        ddimm.fit(
            None, data.query("site == 'b' and id > 9"), like=tmp_path / "round1.json", aggregates=tmp_path / "x.json"
        )


@pytest.mark.parametrize(
    "spoil",
    [
        lambda file: file["alone"].update(scores=[1.0]),
        lambda file: file["alone"].update(scores=[float("nan")] * 6),
        lambda file: file["alone"].update(variance="text"),
        lambda file: file.update(n_subjects=-1),
        lambda file: file.update(round=2),
        lambda file: file.pop("model"),
        lambda file: file["model"].update(levels={"arm": [["low"]]}),
        lambda file: file["model"]["options"].update(formula="y ~ open('x', 'w')"),
    ],
)
def test_a_damaged_file_is_refused(spoil, tmp_path):
    path = tmp_path / "a.json"
    fit(hospitals(), FORMULA, aggregates=path)
    file = json.loads(path.read_text())
    spoil(file)
    path.write_text(json.dumps(file))
    with pytest.raises(ddimm.InputError):
        ddimm.combine(path)


def test_a_file_cannot_name_what_a_site_reads_or_writes(tmp_path):
    data = hospitals()
    ddimm.combine(answer(data, tmp_path, 1), aggregates=(path := tmp_path / "round1.json"))
    file = json.loads(path.read_text())
    file["model"]["options"] |= {"out": str(tmp_path / "run"), "covariates": ["absent.csv"], "small_count": 9999}
    path.write_text(json.dumps(file))
    assert len(answer(data, tmp_path, 2)) == 4 and not (tmp_path / "run").exists()


def graded(lacking):
    """Each site lacks some of the grades, whose order is not the alphabet's."""
    data = hospitals().query("site in ['b', 'd']")
    data = data.assign(y=pd.qcut(data.y, 4, labels=["none", "mild", "bad", "awful"]))
    return data[data.y.astype(str) != data.site.map(lacking)]


def test_the_order_of_an_outcome_is_pieced_together(tmp_path):
    data = graded({"b": "none", "d": "awful"})
    found = rounds(data, tmp_path, "y ~ x1", most=7, family="ordinal")
    assert_is_the_pooled_fit(found, data, "y ~ x1", family="ordinal")


def test_the_order_of_an_outcome_is_not_guessed(tmp_path):
    files = answer(graded({"b": "mild", "d": "bad"}), tmp_path, 1, "y ~ x1", family="ordinal")
    with pytest.raises(ddimm.InputError, match="do not settle one order"):
        ddimm.combine(files)


def test_the_rounds_go_on_until_the_errors_settle(tmp_path):
    data = hospitals(n=400).assign(y=lambda d: np.exp(d.y / 2))
    found = rounds(data, tmp_path, "y ~ x1", most=8, family="poisson")
    assert_is_the_pooled_fit(found, data, "y ~ x1", family="poisson")


@pytest.mark.parametrize("times_as_large", [1, 10])
def test_rounds_near_the_edge_of_a_links_range_go_on_to_the_pooled_fit(times_as_large, tmp_path):
    """With the inverse link, the first round's estimate gives some response a negative mean."""
    data = hospitals("gamma").assign(y=lambda d: d.y * np.where(d.site == "c", times_as_large, 1))
    assert_is_the_pooled_fit(rounds(data, tmp_path, most=10, family="gamma"), data, family="gamma")


def test_rho_comes_with_its_lag(tmp_path):
    data = hospitals().query("site in ['b', 'c']").assign(t=lambda d: 30 * d.t + (d.id + d.t) % 3)
    found = rounds(data, tmp_path, "y ~ x1", correlation="ar1")
    lag, rho = found.to_dict()["lag_of_rho"], found.to_dict()["other_parameters"]["rho"]
    each_step = fit(data, "y ~ x1", correlation="ar1").cell_params().set_index("name").estimate["rho"]
    assert rho == pytest.approx(each_step**lag, abs=0.005) and f"at a lag of {lag:g} steps" in found.summary()


def test_one_sites_missing_codes_are_not_anothers(tmp_path):
    for name, rows in hospitals().query("site in ['b', 'c']").groupby("site"):
        answer(rows, tmp_path, 1, **({"missing": "year=2003"} if name == "b" else {}))
    ddimm.combine(sorted(tmp_path.glob("?-1.json")), aggregates=tmp_path / "round1.json")
    (path,) = answer(rows, tmp_path, 2)
    assert json.loads((tmp_path / path).read_text())["n_observations"] == len(rows)
