"""Errors for a population's average, against each subject's influence written out."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import command, fit, panel, refusal

import ddimm_spark as ddimm

DATA = panel(150, 4, "binomial", keep=0.9).assign(
    stratum=lambda d: d.id % 3, psu=lambda d: d.id // 3 % 4, sw=lambda d: 1.0 + d.id % 5
)
MODEL = {"formula": "y ~ C(cohort) * x2", "family": "binomial"}
DESIGN = {"sampling_weights": "sw", "strata": "stratum", "psu": "psu"}


def columns(data, cohort):
    return np.column_stack([np.ones(len(data)), cohort * np.ones(len(data)), data.x2, cohort * data.x2])


def influences(result, weights, over=DATA):
    """Of each row on the two adjusted risks, which come second."""
    beta, x = result.params.to_numpy(), columns(DATA, DATA.cohort)
    mean, w = special.expit(x @ beta), weights[DATA.index].to_numpy()
    on_beta = x * (w * (DATA.y.to_numpy() - mean))[:, None] @ np.linalg.inv(x.T * w * mean * (1 - mean) @ x)
    each, risks, w = {}, [], weights[over.index].to_numpy()
    for cohort in (0, 1):
        risk = special.expit(columns(over, cohort) @ beta)
        risks.append(w @ risk / w.sum())
        through_fit = pd.Series(on_beta @ (w * risk * (1 - risk) @ columns(over, cohort)) / w.sum(), DATA.index)
        each[cohort] = through_fit.add(pd.Series(w * (risk - risks[-1]) / w.sum(), over.index), fill_value=0)
    return pd.DataFrame(each), risks


def assert_agree(found, risks, covariance):
    np.testing.assert_allclose(found.params, risks, rtol=1e-6)
    np.testing.assert_allclose(found.cov_params(), covariance, rtol=1e-5)


def test_independent_subjects(engine):
    result = fit(DATA, small_sample=False, groups=3, refine=10, **MODEL)
    each, risks = influences(result, pd.Series(1.0, DATA.index))
    totals = each.groupby(DATA.id).sum()
    assert_agree(result.means("cohort", population=True, engine=engine), risks, totals.T @ totals)
    assert result.margins("cohort", population=True).bse.item() == pytest.approx(np.linalg.norm(totals[1] - totals[0]))


@pytest.mark.parametrize("psu", ["psu", "id"])
def test_it_is_the_default_in_a_survey_from_data_or_from_files(psu, tmp_path):
    result = fit(DATA, groups=2, out=tmp_path / "run", **DESIGN | MODEL | {"psu": psu})
    each, risks = influences(result, DATA.sw)
    totals = each.groupby([DATA.stratum, DATA[psu]]).sum()
    covariance = sum(len(rows) * rows.cov() for _, rows in totals.groupby(level=0))
    in_memory = fit(DATA, **DESIGN | MODEL | {"psu": psu})
    for one in (result, ddimm.load(tmp_path / "run"), ddimm.combine(result), pickle.loads(pickle.dumps(in_memory))):
        assert_agree(one.means("cohort", data=DATA), risks, covariance)
    assert_agree(result.means("cohort"), risks, covariance)
    fixed = result.means("cohort", population=False)
    assert_agree(result.means("cohort", data=DATA[["cohort", "x2", "sw"]]), fixed.params, fixed.cov_params())


def test_over_some_subjects_or_by_a_column():
    result, some = fit(DATA, small_sample=False, **MODEL), DATA[DATA.arm == "low"]
    each, risks = influences(result, pd.Series(1.0, DATA.index), over=some)
    totals = each.groupby(DATA.id).sum()
    assert_agree(result.means("cohort", population=True, data=some), risks, totals.T @ totals)
    assert_agree(result.means("cohort", by="arm", population=True).contrast(np.eye(6)[2:4]), risks, totals.T @ totals)


@pytest.mark.parametrize("n", [30, 2500])
def test_a_slope_that_is_the_same_for_all_gains_nothing(n):
    result = fit(panel(n, 6, "gamma"), blocks=2, groups=2, correlation="ar1")
    found = result.margins("x1", population=True)
    np.testing.assert_allclose([*found.bse, *found.df], [result.bse["x1"], result.df["x1"]], rtol=1e-6)


def test_per_block_terms_have_the_errors_of_the_same_terms_written_out():
    options = {"family": "binomial", "small_sample": False}
    by_block = fit(DATA, "y ~ x2 + arm", blocks="period", per_block="1", combine="average", groups=3, **options)
    expected = fit(DATA, "y ~ x2 + arm + C(period)", **options).means("arm", population=True)
    assert_agree(by_block.means("arm", population=True), expected.params, expected.cov_params())


def test_replicates_weight_the_rows_anew(engine):
    rng = np.random.default_rng(0)
    weights = {f"r{k}": DATA.sw * (1 + 1e-4 * rng.choice([-1, 1], 151)[DATA.id]) for k in range(6)}
    options = {"sampling_weights": "sw", "replicate_weights": r"r\d", "replicate_scale": 0.3}
    result = fit(DATA.assign(**weights), **options, **MODEL)
    each, risks = influences(result, DATA.sw)
    moves = np.array([(one / DATA.sw - 1) @ each for one in weights.values()])
    found = result.means("cohort", engine=engine)
    np.testing.assert_allclose(found.cov_params(), 0.3 * moves.T @ moves, rtol=2e-3)
    np.testing.assert_allclose(found.params, risks)


def test_other_data_cannot_stand_for_those_that_were_fitted():
    result = pickle.loads(pickle.dumps(fit(DATA, **MODEL)))
    with refusal("subjects that were fitted", "population=False"):
        result.means("cohort", population=True, data=DATA[DATA.id > 5])
    with refusal("who was sampled, from id", "population=False"):
        result.means("cohort", population=True, data=DATA.drop(columns="id"))


def test_the_command_line_stores_what_it_was_asked(tmp_path):
    DATA.to_csv(tmp_path / "data.csv", index=False)
    flags = ["--margins", "cohort", "--at", "x2=-1,0.5", "--by", "arm", "--scale", "ratio", "--population"]
    model = ["--formula", "y ~ C(cohort) * x2 + x1", "--family", "binomial", "--subject", "id"]
    done = command("fit", tmp_path / "data.csv", *model, *flags, "--json", "--out", tmp_path / "run")
    printed, loaded = json.loads(done.stdout), ddimm.load(tmp_path / "run")
    question = {"at": {"x2": [-1, 0.5]}, "by": "arm", "scale": "ratio", "population": True}
    expected = fit(DATA, "y ~ C(cohort) * x2 + x1", family="binomial").margins("cohort", **question).table()
    pd.testing.assert_frame_equal(
        pd.DataFrame(printed["margins"]).set_index("name")[list(expected)], expected, check_names=False
    )
    assert json.loads(loaded.to_json()) == printed and "Average effects in the population" in loaded.summary()
    (tmp_path / "data.csv").unlink()
    pd.testing.assert_frame_equal(loaded.margins("cohort", **question).table(), expected)
    assert " ".join(flags) in loaded._run.command


@pytest.mark.parametrize(
    "options, words",
    [
        ({"at": "x2=1"}, ["--at goes with --margins"]),
        ({"population": True}, ["--population goes with --margins"]),
        ({"margins": "x1", "at": "age=1"}, ["--at", "'age'"]),
        ({"margins": "x1", "at": "x2=many"}, ["'many'", "x2"]),
        ({"margins": "x1", "by": "site"}, ["--by", "'site'"]),
        ({"margins": "x1", "scale": "ratio"}, ["slope"]),
    ],
)
def test_refused(options, words):
    with refusal(*words):
        fit(DATA, **options)
