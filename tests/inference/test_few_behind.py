"""Estimates that one PSU, one heavy subject or a few responses decide. The outcome is noise throughout."""

import numpy as np
import pandas as pd
import pytest
from support import fit

import ddimm_spark as ddimm

RNG = np.random.default_rng(2)
DATA = pd.DataFrame({"id": np.repeat(range(200), 6), "t": np.tile(range(6), 200), "x": RNG.normal(size=1200), "w": 1.0})
DATA = DATA.assign(y=2 * RNG.normal(size=200)[DATA.id] + 0.2 * RNG.normal(size=1200), psu=DATA.id // 10)
FAY = {f"r{at}": RNG.choice([0.5, 1.5], 20)[DATA.psu] for at in range(20)}
DESIGNS = [{"psu": "psu"}, {"replicate_weights": "r[0-9]+", "replicate_scale": 0.2}]


def in_group(marks):
    return DATA.assign(g=np.where(marks, "b", "a"), **FAY)


def test_a_block_with_one_subject_in_a_group_leaves_the_other_set_alone():
    data = in_group(DATA.id < 50).query("t < 3 or id >= 50 or id == 6")
    result = fit(data, "y ~ g", blocks=2)
    sets = result.partition({"early": [1], "late": [2]})
    np.testing.assert_allclose(sets.params, result.block_estimates().params, atol=1e-8)
    np.testing.assert_allclose(sets.params[:2], fit(data[data.t < 3], "y ~ g").params)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("formula", ["y ~ g + x", "y ~ 0 + g + x", "y ~ C(g, Treatment('b')) + x"])
def test_a_level_within_one_psu_has_no_error_as_with_clusters(design, formula, engine):
    data = in_group(DATA.psu == 0)
    result, clustered = (
        fit(data, formula, sampling_weights="w", engine=engine, **design),
        fit(data, formula, cluster="psu"),
    )
    assert result.bse.isna().equals(clustered.bse.isna()) and "PSU" in result.warnings[0]
    assert result.means("g").bse.isna().to_dict() == {"g: a": False, "g: b": True}
    assert result.margins("g").bse.isna().all()


def test_jackknife_replicates_take_only_the_error_of_a_level_of_one_subject():
    for seed in range(4):
        data = in_group(DATA.id == 3).assign(w=np.random.default_rng(seed).uniform(1, 3, 200)[DATA.id])
        data = data.assign(**{f"r{at}": data.w * (data.psu != at) * 20 / 19 for at in range(20)})
        result = fit(data, "y ~ g + x", sampling_weights="w", replicate_weights="r[0-9]+", replicate_scale=19 / 20)
        assert result.bse.isna().tolist() == [False, True, False]


def test_a_survey_keeps_the_few_degrees_of_freedom_of_two_subjects():
    data = in_group(DATA.id.isin([70, 117]))
    survey = fit(data, "y ~ g", sampling_weights="w")
    assert survey.df["Intercept"] == 199 and survey.df["g[T.b]"] == pytest.approx(1, abs=0.1)
    assert (
        survey.margins("g").df.item() == pytest.approx(survey.df["g[T.b]"]) and survey.term_tests().p_value["g"] > 0.01
    )
    scans = ddimm.fit_map("y ~ g", data, subject="id", location="t", sampling_weights="w", draws=19, progress=False)
    assert scans.table().query("name == 'g[T.b]'").p_value.min() > 0.01


def test_a_subject_with_most_of_a_groups_weight_is_named():
    data = in_group(DATA.id < 50)
    assert not fit(data.assign(w=1 + data.id), "y ~ g", sampling_weights="w").warnings
    (warning,) = fit(data.assign(w=np.where(data.id == 4, 1000, 1)), "y ~ g", sampling_weights="w").warnings
    assert "Subject 4 has most of the weight" in warning


@pytest.mark.parametrize("design, alone", [({}, "id"), ({"sampling_weights": "w", "psu": "psu"}, "psu")])
def test_a_populations_mean_over_one_subject_or_psu_has_no_error(design, alone, engine):
    data = in_group(DATA.id % 2 == 0).assign(k=np.minimum(DATA[alone], 3).replace(2, 1))
    means = fit(data, "y ~ g + x", engine=engine, **design).means("g", by="k", population=True)
    np.testing.assert_array_equal(means.df[:4], [np.nan, np.nan, 1, 1])
    assert (means.df[4:] > 10).all()


def test_a_quantile_beyond_a_small_group_gets_a_warning():
    data = in_group(DATA.id < 15)[DATA.t == 0].assign(y=np.random.default_rng(0).lognormal(size=200))
    assert "g[T.b] lie beyond the 0.99 quantile" in fit(data, "y ~ g", model="quantile", tau=0.99).warnings[-1]
    assert not fit(data, "y ~ x", model="quantile", tau=0.9).warnings


def test_a_group_with_one_event_has_no_error_under_pairwise():
    data = in_group(DATA.id < 20).assign(y=lambda d: 1 * np.where(d.id < 20, d.index == 0, d.x > 0.5))
    for model in ("gee", "pairwise"):
        result = fit(data, "y ~ g", model=model, family="binomial", correlation="exchangeable")
        assert result.bse.isna().tolist() == [False, True]
