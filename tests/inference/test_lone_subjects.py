"""A term that one subject carries has a score of zero, and nothing may depend on how that is rounded."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import fit

import ddimm_spark as ddimm

FORMULA = "y ~ x + arm + one"
MODELS = [
    {},
    {"correlation": "ar1", "time": "t"},
    {"model": "huber"},
    {"model": "likelihood", "correlation": "exchangeable"},
    {"blocks": 2, "time": "t", "per_block": "x"},
    {"blocks": 2, "time": "t", "groups": 2},
]


def with_a_lone_subject(seed, n=90, m=8):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), m), "t": np.tile(range(m), n), "x": rng.normal(size=n * m)})
    data = data.assign(arm=data.id % 2, site=data.id % 3, one=(data.id == 1).astype(int))
    return data.assign(y=0.5 * data.x + rng.normal(size=n)[data.id] + rng.normal(size=n * m))


def ratios(result):
    return (result.params / result.bse).to_numpy()


@pytest.mark.parametrize("options", MODELS)
@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-7, 1e7]), st.sampled_from(["x", "y"]))
def test_no_error_depends_on_the_units(options, seed, unit, column):
    data = with_a_lone_subject(seed)
    plain = fit(data, FORMULA, **options)
    scaled = fit(data.assign(**{column: data[column] * unit}), FORMULA, **options)
    assert plain.bse.isna().to_dict() == {name: name == "one" for name in plain.bse.index}
    np.testing.assert_allclose(ratios(scaled), ratios(plain), atol=1e-4)


@pytest.mark.parametrize("unit", [1e-7, 1e7])
def test_a_large_share_is_not_taken_for_a_whole_one(unit):
    data = with_a_lone_subject(0, n=3).query("id == 0 or t < 2")
    plain = fit(data, "y ~ x")
    assert plain.bse.notna().all()
    np.testing.assert_allclose(ratios(fit(data.assign(x=data.x * unit), "y ~ x")), ratios(plain), rtol=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_the_groups_compare_about_as_they_do_without_that_subject(seed):
    data = with_a_lone_subject(seed)
    test = fit(data, FORMULA, groups="site").heterogeneity().loc["between", "groups"]
    without = fit(data[data.id != 1], "y ~ x + arm", groups="site").heterogeneity().loc["between", "groups"]
    assert test.df == without.df == 6
    assert test.statistic == pytest.approx(without.statistic, abs=1)


@pytest.mark.parametrize("seed", range(4))
def test_a_set_of_groups_with_that_subject_has_its_own_estimates(seed):
    data = with_a_lone_subject(seed)
    sets = fit(data, FORMULA, groups="site").partition(groups={"a": [0], "b": [1, 2]})
    own = data[data.site > 0]
    expected = np.linalg.lstsq(own.assign(ones=1)[["ones", "x", "arm", "one"]], own.y)[0]
    np.testing.assert_allclose(sets.params[4:], expected, atol=1e-8)
    assert sets.bse[4:].isna().tolist() == [False, False, False, True]


@pytest.mark.parametrize("seed", range(4))
def test_a_subject_who_is_alone_in_one_group_leaves_the_comparison_steady(seed):
    data = with_a_lone_subject(seed)
    data["one"] = ((data.id == 1) | ((data.site != 1) & (data.id > 45))).astype(int)
    fits = [fit(data.assign(x=data.x * (1 + k * 1e-13)), FORMULA, groups="site", refine=0) for k in range(6)]
    statistics = [result.heterogeneity().statistic.iloc[0] for result in fits]
    np.testing.assert_allclose(statistics, statistics[0], rtol=1e-6)


def test_one_pass_refuses_it_also_where_its_score_is_exactly_zero():
    data = with_a_lone_subject(0)
    for shift in range(12):
        with pytest.raises(ddimm.FitError, match="in every cell it, or the reference level, rests on a single"):
            fit(data.assign(y=np.round(data.y) + shift), "y ~ 0 + one + C(arm):I(1 - one)", groups="site", refine=0)
