"""R's survey 4.1 and mitools on a made-up survey. fixtures/survey/make.R wrote both the data and the answers."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import ddimm_spark as ddimm

FOLDER = ROOT / "tests" / "fixtures" / "survey"
ANSWERS = pd.read_csv(FOLDER / "answers.csv", index_col="case")
TWO_STAGE = {"strata": "stratum", "psu": "psu"}


def fit(formula="y ~ x + arm", data=FOLDER / "data.csv", **options):
    return ddimm.fit(formula, data, subject="id", sampling_weights="w", progress=False, **options)


def assert_agrees(found, case):
    expected = ANSWERS.loc[case]
    np.testing.assert_allclose(found.params, expected.estimate, rtol=1e-7)
    np.testing.assert_allclose(found.bse, expected.std_error, rtol=1e-7)
    if expected.df.notna().all():
        np.testing.assert_array_equal(found.df, expected.df)


@pytest.mark.parametrize(
    "case, options",
    [
        ("population sizes", TWO_STAGE | {"fpc": "n_psus"}),
        ("sampling fractions", {"strata": "stratum", "fpc": "fraction"}),
        ("certainty", {"strata": "merged", "psu": "psu", "lonely_psu": "certainty"}),
        ("adjust", {"strata": "merged", "psu": "psu", "lonely_psu": "adjust"}),
    ],
)
def test_designs(case, options, tmp_path):
    assert_agrees(fit(groups=3, out=tmp_path / "run", **options), case)
    assert_agrees(ddimm.combine(tmp_path / "run"), case)


def test_a_subset_keeps_the_design_and_counts_its_own_psus(engine):
    subset = "x > 0.3 & !(stratum == 1 | (stratum == 2 & psu == 1))"
    assert_agrees(fit("b ~ x + arm", family="binomial", subset=subset, engine=engine, **TWO_STAGE), "subset")


@pytest.mark.parametrize("kind", ["jackknife", "brr", "fay", "bootstrap"])
def test_replicates(kind):
    assert_agrees(fit(replicate_weights=f"{kind}[0-9]+", replicate_scale=ANSWERS.scale[kind].iloc[0]), kind)


def test_replicates_on_any_engine_and_in_combined_runs(engine, tmp_path):
    options = {"replicate_weights": "fay.*", "replicate_scale": ANSWERS.scale["fay"].iloc[0], "engine": engine}
    assert_agrees(fit(groups=3, **options), "fay")
    runs = [fit(subset=f"id % 2 == {part}", out=tmp_path / f"{part}", **options) for part in (0, 1)]
    assert_agrees(ddimm.combine(runs), "fay")


def test_imputations():
    data = pd.read_csv(FOLDER / "data.csv")
    assert_agrees(ddimm.pool([fit(data=data.assign(x=data[f"x{k}"]), **TWO_STAGE) for k in range(1, 5)]), "imputations")
