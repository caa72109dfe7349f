"""Further passes: one answer whatever the cut, and one pass where that is enough."""

import dense
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from support import FORMULA, assert_same, fit, panel

import ddimm_spark as ddimm
from ddimm_spark.cells import cutter
from ddimm_spark.engines import local

SETTLED = {"refine": 100}
FAMILIES = ["gaussian", "binomial", "poisson", "gamma", "negative-binomial"]
SERIAL = ["independence", "exchangeable", "ar1"]


def poisson_scores(cell, beta):
    return cell.sum_by_subject(cell.X * (cell.y - np.exp(cell.X @ beta))[:, None])


def drifting(n, m, family, seed=0):
    """The blocks disagree, since the formula leaves out what x1's last part does."""
    data = panel(n, m, family, seed, keep=0.85)
    return data.assign(x1=data.x1 + 0.7 * data.period)


def test_the_root_and_the_pooled_step_against_a_dense_calculation(engine):
    data = drifting(90, 6, "poisson")
    blocks = {j: dense.GEECell(part, ["one", "x1", "x2"], "ar1", "poisson") for j, part in data.groupby("period")}
    theta, own = dense.common_root(blocks.values(), 3)
    ids = data.id.unique()
    u, a, b = zip(
        *(cell.profiled(3, ids, np.append(theta, z)) for cell, z in zip(blocks.values(), own, strict=True)), strict=True
    )
    u = np.hstack(u)
    expected = dense.gmm(u - u.mean(axis=0), np.vstack(a), np.concatenate(b))

    options = {"family": "poisson", "correlation": "ar1", "small_sample": False, "engine": engine}
    result = fit(data, blocks="period", groups=3, **options)
    np.testing.assert_allclose(result.average.params, theta, atol=1e-7)
    np.testing.assert_allclose(result.params, expected[0], atol=1e-7)
    np.testing.assert_allclose(result.cov_params(), expected[1], atol=1e-8)
    assert result.fit_test.statistic == pytest.approx(expected[2])
    shared = result.cell_params().groupby(["block", "name"]).estimate
    assert (shared.nunique() == 1).all()


METHODS = st.one_of(
    st.builds(ddimm.GEE, st.sampled_from(FAMILIES), correlation=st.sampled_from([*SERIAL, "unstructured"])),
    st.builds(ddimm.QIF, st.sampled_from(FAMILIES[:3]), correlation=st.sampled_from(SERIAL)),
    st.builds(ddimm.Likelihood, correlation=st.sampled_from([*SERIAL, "unstructured"])),
    st.builds(ddimm.Pairwise, st.sampled_from(FAMILIES[:2]), correlation=st.sampled_from(SERIAL)),
    st.builds(ddimm.Huber, correlation=st.sampled_from(SERIAL)),
    st.builds(ddimm.Quantile, st.sampled_from([0.5, 0.75]), st.sampled_from(SERIAL)),
    st.builds(ddimm.Joint, decomposition=st.sampled_from(["cholesky", "hyperspherical"])),
    st.just(ddimm.Custom(poisson_scores)),
)


@settings(max_examples=40)
@given(METHODS, st.integers(2, 9), st.sampled_from([None, "1"]), st.integers(0, 99))
@pytest.mark.thorough
def test_a_settled_fit_does_not_depend_on_the_groups(model, groups, per_block, seed):
    data = drifting(150, 6, "poisson" if isinstance(model, ddimm.Custom) else model.outcome_family().name, seed)
    options = {"model": model, "blocks": 2, "per_block": per_block, **SETTLED}
    one, many = fit(data, groups=1, **options), fit(data, groups=groups, **options)
    within = 0.05 if isinstance(model, ddimm.Quantile) else 1e-4  # its bandwidths are set at the start values
    assert_same(many, one, within)
    assert np.abs((many.average.params - one.average.params) / one.average.bse).max() < within


@given(st.sampled_from(FAMILIES[:4]), st.integers(1, 6), st.integers(1, 12), st.booleans(), st.integers(0, 99))
def test_the_average_under_independence_is_the_uncut_fit(family, blocks, groups, small_sample, seed):
    data = drifting(80, 6, family, seed)
    options = {"family": family, "link": "log" if family == "gamma" else None, "small_sample": small_sample}
    cut = fit(data, "y ~ x1 + arm", blocks=blocks, groups=groups, combine="average", **options)
    whole = fit(data, "y ~ x1 + arm", **options)
    for name in ("params", "bse", "df"):
        np.testing.assert_allclose(getattr(cut, name), getattr(whole, name), rtol=1e-6, atol=1e-8)


def test_that_holds_in_a_large_sample_with_a_rare_category():
    data = drifting(2600, 3, "poisson").assign(rare=lambda d: d.id <= 12)
    whole = fit(data, "y ~ x1 + rare", family="poisson")
    cut = fit(data, "y ~ x1 + rare", family="poisson", blocks=3, groups=5)
    np.testing.assert_allclose(cut.average.table(), whole.table(), rtol=1e-6)


def test_the_average_beside_one_pooled_pass_is_the_uncut_fit():
    data = panel(2000, 6, keep=0.8)
    cut = fit(data, blocks=2, groups=2)
    assert cut.to_dict()["refinements"] == 0
    np.testing.assert_allclose(cut.average.table(), fit(data).table(), rtol=1e-7)


@pytest.mark.parametrize("model", [ddimm.GEE("binomial", correlation="ar1"), ddimm.QIF("binomial"), ddimm.Huber()])
def test_block_estimates_are_those_of_the_block_alone(model):
    data = drifting(300, 9, model.outcome_family().name)
    data["x1"] += 2 * data.period
    estimates = fit(data, model=model, blocks="period", groups=10).block_estimates()
    for block, rows in data.groupby("period"):
        alone, names = fit(rows, model=model), [f"{block}: {name}" for name in ("Intercept", "x1", "x2")]
        assert np.abs((estimates.params[names].to_numpy() - alone.params) / alone.bse).max() < 0.02
        np.testing.assert_allclose(estimates.bse[names], alone.bse, rtol=0.02)


def test_sets_of_blocks_that_agree_are_estimated_near_their_own_root():
    data = panel(1000, 12, "binomial")
    data["x1"] += 5 * (data.period == 3)
    options = {"family": "binomial", "blocks": "period", "groups": 2}
    left, refit = fit(data, **options).leave_out(3), fit(data[data.period != 3], **options)
    assert np.abs((left.params - refit.params) / refit.bse).max() < 0.1


@pytest.mark.parametrize("no_events", ["period == 2 and cohort == 1", "t == 5", "period == 3 and arm == 'high'"])
@pytest.mark.thorough_on_spark
def test_a_cell_or_a_block_needs_no_root(engine, no_events):
    data = panel(family="binomial")
    data["y"] = data.y.mask(data.eval(no_events), 0)
    result = fit(
        data, "y ~ x1 + arm", family="binomial", blocks="t", groups="cohort", small_sample=False, engine=engine
    )
    expected = sm.GEE.from_formula("y ~ x1 + arm", "id", data, family=sm.families.Binomial()).fit(ctol=1e-10)
    np.testing.assert_allclose(result.average.params, expected.params[result.params.index], atol=1e-7)
    np.testing.assert_allclose(result.average.bse, expected.bse[result.params.index], rtol=1e-6)
    assert (result.bse > 0.5 * result.average.bse).all() and "no root alone" in result.summary()


def test_no_cell_needs_a_root():
    data = panel(400, 6, "binomial")
    data["y"] *= np.random.default_rng(0).random(len(data)) < 0.04
    options = {"family": "binomial", "correlation": "exchangeable"}
    assert_same(fit(data, groups=150, **options), fit(data, **options), within=1e-6)


@pytest.mark.parametrize("model", ["gee", "qif", "pairwise"])
def test_a_block_with_no_events_takes_neither_all_the_weight_nor_a_correlation_of_one(model):
    data = panel(300, 12, "binomial")
    data["y"] *= data.period != 3
    result = fit(data, model=model, family="binomial", correlation="ar1", blocks="period")
    assert 4 < result.tvalues["x1"] < 15 and result.to_dict()["added_up"]
    assert result.block_estimates().params.isna().tolist() == [False] * 6 + [True] * 3


@pytest.mark.parametrize("family, n, m", [("gaussian", 2000, 40), ("binomial", 3000, 360)])
def test_large_cells_that_agree_stay_at_one_pass(family, n, m):
    data = ddimm.simulate(family=family, subjects=n, responses=m)
    options = {"family": family, "correlation": "ar1", "blocks": 3, "groups": 2}
    default, settled = fit(data, **options), fit(data, **options, **SETTLED)
    assert default.to_dict()["refinements"] == 0 and "Passes" not in default.summary()
    assert np.abs((default.params - settled.params) / settled.bse).max() < 0.1
    np.testing.assert_allclose(default.bse, settled.bse, rtol=0.02)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "ar1"])
def test_the_papers_regime_takes_one_pass(family, correlation):
    data = ddimm.simulate(family=family, subjects=5000, responses=200)
    assert fit(data, family=family, correlation=correlation, blocks=5, groups=2).to_dict()["refinements"] == 0


def test_a_group_whose_rho_is_at_its_limit_does_not_stay_at_one_pass():
    data = pd.concat([panel(1500, 6, rho=-0.2), panel(1500, 6, seed=1, rho=0.9).eval("id = id + 1500")])
    result = fit(data.assign(t=data.t / 2, g=data.id > 1500), correlation="ar1", groups="g")
    assert "correlations differ" in result.to_dict()["refined_because"]


@pytest.mark.parametrize("n", [1600, 12_000])
def test_the_unit_of_time_does_not_decide_the_passes(n):
    data = panel(n, 8, "binomial", seed=1).assign(t=lambda d: d.t + 0.25)
    options = {"family": "binomial", "correlation": "ar1", "blocks": 2, "groups": 2}
    assert_same(*(fit(data.assign(t=data.t * unit), **options) for unit in (1, 0.001)), within=1e-6)


def test_a_skewed_covariate_does_not_leave_the_groups_at_one_pass():
    rng, data = np.random.default_rng(1), panel(20_000, 5, "poisson")
    data["cost"] = np.exp(2.5 * rng.standard_normal(len(data)))
    whole, cut = (fit(data, "y ~ x1 + cost", family="poisson", groups=count) for count in (1, 2))
    assert cut.to_dict()["refinements"] > 0
    assert_same(cut, whole, within=0.01)


@pytest.mark.parametrize(
    "data, options, words",
    [
        (panel(family="binomial"), {"family": "binomial", "groups": 8}, "groups are too small"),
        (panel(family="binomial"), {"family": "binomial", "groups": 40, "blocks": 3}, "no root alone"),
        (drifting(6000, 6, "poisson"), {"family": "poisson", "blocks": 3}, "disagree"),
        (panel(), {"blocks": 2, "combine": "average"}, "ordinary estimate"),
    ],
)
def test_the_summary_says_how_many_passes_and_why(data, options, words):
    result = fit(data, **options)
    line = next(line for line in result.summary().splitlines() if line.startswith("Passes"))
    assert words in line and f" {result.to_dict()['refinements']} after the first" in line


def test_a_limit_on_passes_holds_and_warns():
    data = drifting(500, 6, "poisson")
    data["x1"] += 3 * data.period
    result = fit(data, family="poisson", blocks=3, refine=1)
    assert result.to_dict()["refinements"] == 1 and any("Raise --refine" in text for text in result.warnings)


@pytest.mark.parametrize("correlation", ["independence", "ar1"])
def test_automatic_cuts_only_divide_the_work(correlation):
    data, options = drifting(1000, 12, "binomial"), {"family": "binomial", "correlation": correlation}
    result = fit(data, memory=16 * 32 * len(data) // 6, **options)  # a sixteenth of it holds a sixth of the data
    assert_same(result, fit(data, blocks=1, groups=1, **options), within=1e-6)
    assert (len(result.blocks), len(result.groups), result.fit_test) == (1, 1, None)


def counting_reads(monkeypatch, log):
    cut = cutter.Cutter.__call__

    def counted(self, read):
        with log.open("a") as file:
            file.write("read\n")
        return cut(self, read)

    monkeypatch.setattr(cutter.Cutter, "__call__", counted)


def test_further_passes_read_again_only_what_does_not_fit(monkeypatch, tmp_path):
    panel(family="binomial").to_parquet(tmp_path / "data", partition_cols=["cohort"])
    counting_reads(monkeypatch, log := tmp_path / "log")
    options = {"family": "binomial", "blocks": 2, "groups": "cohort", "workers": 2, **SETTLED}
    kept = fit(tmp_path / "data", **options)
    assert kept.to_dict()["refinements"] > 2 and len(log.read_text().split()) == 2
    monkeypatch.setattr(local, "_KEPT_BYTES_A_WORKER", 0)
    assert_same(fit(tmp_path / "data", **options), kept)
    assert len(log.read_text().split()) > 8


@pytest.mark.parametrize("groups", ["cohort", 2], ids=["cached", "shuffled"])
def test_further_passes_on_spark_do_not_need_the_files(spark, tmp_path, groups):
    data = panel(family="poisson")
    data.to_parquet(tmp_path / "data", partition_cols=["cohort"])
    files = [str(file) for file in (tmp_path / "data").rglob("*.parquet")]

    def scores(cell, beta):
        import contextlib
        import os

        for file in files if abs(beta[0] - root) < 1e-4 else ():  # only further passes come so near the common root
            with contextlib.suppress(FileNotFoundError):
                os.remove(file)  # noqa: PTH107
        return cell.sum_by_subject(cell.X * (cell.y - np.exp(cell.X @ beta))[:, None])

    expected = fit(data, FORMULA, family="poisson")
    root = expected.params.iloc[0]
    result = fit(tmp_path / "data", model=ddimm.Custom(scores), blocks=2, groups=groups, engine="spark")
    np.testing.assert_allclose(result.average.params, expected.params, atol=1e-7)
    assert not list((tmp_path / "data").rglob("*.parquet")) and not spark.sparkContext._jsc.getPersistentRDDs().size()


def test_a_correlation_that_diverges_is_not_taken_for_separation():
    rng, ids = np.random.default_rng(1), np.repeat(np.arange(42), 1500)
    z, x, offset = rng.normal(size=42)[ids], rng.normal(size=len(ids)), rng.integers(0, 2, len(ids))
    y = rng.poisson(np.exp(1 + 0.3 * z + 0.3 * x + 0.4 * rng.normal(size=42)[ids]))
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(1500), 42), "x1": z, "x2": x, "o": offset, "y": y})
    result = fit(data, family="poisson", offset="o", correlation="exchangeable")
    assert "independence was used" in result.warnings[0]
    assert_same(result, fit(data, family="poisson", offset="o"), within=1e-3)
