"""Blocks with terms that few subjects decide, against the same model without blocks."""

import numpy as np
import pandas as pd
import pytest
from support import fit

import ddimm_spark as ddimm

BY_BLOCK = {"blocks": "b", "per_block": "1 + arm", "time": None}


def trial(n_treated, n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(n), 6), "b": list("pqr") * 2 * n, "x": rng.normal(size=6 * n)})
    data["arm"] = np.where(data.id < n_treated, "new", "control")
    return data.assign(y=data.x + rng.normal(size=n)[data.id] + rng.normal(size=6 * n))


def of_arm(result):
    return result.per_block().query("name != 'Intercept'")


@pytest.mark.parametrize(("n", "options"), [(200, {}), (200, {"groups": 3}), (2400, {"groups": 2})])
def test_a_small_arm_has_the_intervals_of_an_interaction(n, options):
    data = trial(3, n)
    expected = fit(data, "y ~ 0 + x + b + b:I(arm == 'new')", time=None).table().tail(3)
    result = fit(data, "y ~ x + arm", combine="average", **BY_BLOCK, **options)
    columns = ["estimate", "ci_low", "ci_high", "p_value"]
    np.testing.assert_allclose(of_arm(result)[columns], expected[columns], atol=0.02)
    assert any("Too few subjects carry arm[T.new] in block p, q, r" in warning for warning in result.warnings)


@pytest.mark.parametrize("population", [False, True])
def test_a_margin_counts_a_subject_once_over_its_blocks(population):
    result = fit(trial(3), "y ~ x + arm", **BY_BLOCK)
    assert result.margins("arm", population=population).df.item() == pytest.approx(2, abs=0.2)
    assert result.means("arm", population=population).df.iloc[0] > 50


@pytest.mark.parametrize("options", [{}, {"small_sample": False}, {"blocks": 1}, {"blocks": "auto"}, {"refine": 0}])
def test_one_treated_subject_gives_no_error(options):
    data = trial(1)
    result = fit(data, "y ~ x + arm", **BY_BLOCK | options)
    assert of_arm(result).estimate.notna().all() and of_arm(result).p_value.isna().all()
    assert result.per_block().query("name == 'Intercept'").std_error.notna().all()
    assert result.cell_params().query("name == 'arm[T.new]'").std_error.isna().all()
    assert result.margins("arm").bse.isna().all()
    assert (result.predict(data).std_error.isna() == (data.arm == "new")).all()
    assert any("it rests on subject 0" in warning for warning in result.warnings)


def test_an_intercept_rests_on_a_shared_terms_lone_reference():
    result = fit(trial(1), "y ~ x + relevel(arm, ref='new')", blocks="b", per_block="1", time=None)
    assert result.per_block().std_error.isna().all()


def test_a_block_whose_events_are_one_subjects_spoils_only_its_own_intercept():
    data = trial(100)
    data["y"] = np.where(data.b == "r", data.id == 7, data.y > 0)
    result = fit(data, "y ~ arm", family="binomial", blocks="b", per_block="1", time=None)
    assert result.per_block().std_error.isna().tolist() == [False, False, True]
    assert result.margins("arm").df.item() > 30
    assert any("the events of subject 7" in warning for warning in result.warnings)


def test_the_shares_are_stored_and_combine(tmp_path):
    data = trial(3)
    whole = fit(data, "y ~ x + arm", out=tmp_path / "whole", refine=0, **BY_BLOCK)
    pd.testing.assert_frame_equal(ddimm.load(tmp_path / "whole").per_block(), whole.per_block())
    pd.testing.assert_frame_equal(ddimm.combine(tmp_path / "whole").per_block(), whole.per_block())
    assert (of_arm(whole).ci_high - of_arm(whole).estimate > 4 * of_arm(whole).std_error).all()


@pytest.mark.parametrize("options", [{}, {"refine": 0}, {"groups": 2}, {"correlation": "exchangeable", "rho": 0.3}])
@pytest.mark.parametrize("term", ["arm", "relevel(arm, ref='new')"])
def test_a_lone_subject_leaves_the_blocks_unweighted(term, options):
    data = trial(1)
    result = fit(data, f"y ~ x + {term}", blocks="b", time=None, **options)
    average = fit(data, f"y ~ x + {term}", blocks="b", time=None, combine="average", **options)
    pd.testing.assert_frame_equal(result.table(), average.table(), atol=0.02)
    assert any("One subject alone carries" in warning for warning in result.warnings)


def test_another_subject_in_each_block_is_no_lone_one():
    data = trial(0)
    data["arm"] = np.where(data.id == data.b.map({"p": 1, "q": 2, "r": 3}), "new", "control")
    assert fit(data, "y ~ x + arm", blocks="b", time=None).to_dict()["combine"] == "pooled"


def test_a_set_of_blocks_with_a_lone_subject_keeps_the_other_errors():
    data = trial(40)
    data = data[(data.b == "r") | (data.id == 0) | (data.id >= 40)]
    found = fit(data, "y ~ x + arm", blocks="b", time=None).leave_out("r")
    expected = fit(data[data.b != "r"], "y ~ x + arm", time=None)
    np.testing.assert_allclose(found.bse, expected.bse, rtol=0.05)
    np.testing.assert_allclose(found.params, expected.params, atol=0.02)
