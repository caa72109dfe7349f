"""Subjects nested in clusters."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, figures, fit, panel, refusal, widen, write

import ddimm_spark as ddimm


def nested(family="gaussian", n=240, n_clusters=24, **settings):
    """In hospitals of very uneven size, with ids in no order."""
    data, rng = panel(n, 6, family, **settings), np.random.default_rng(1)
    share = rng.lognormal(0, 1, n_clusters)
    hospitals = np.append(np.arange(n_clusters), rng.choice(n_clusters, n - n_clusters, p=share / share.sum()))
    return data.assign(hospital=[f"h{k}" for k in rng.permutation(hospitals)[data.id - 1]])


def assert_same_errors(found, expected, within=1e-6):
    np.testing.assert_allclose(figures(found), figures(expected), rtol=within, atol=within / 100)
    np.testing.assert_allclose(found.df, expected.df, rtol=within)


@pytest.mark.parametrize(
    "family, options",
    [
        ("gaussian", {}),
        ("gaussian", {"small_sample": False, "weights": "w"}),
        ("binomial", {"blocks": "period", "combine": "average", "per_block": "1"}),
        ("poisson", {"blocks": 2, "combine": "pooled"}),
        ("gaussian", {"curves": "1", "curve_df": 4}),
        ("ordinal", {}),
    ],
    ids=str,
)
def test_under_independence_a_cluster_is_a_large_subject(family, options):
    data = nested("poisson" if family == "ordinal" else family, n_clusters=40, keep=0.9)
    data["y"] = data.y.clip(upper=2) if family == "ordinal" else data.y
    options = options | {"family": family, "formula": "y ~ x1 + arm", "refine": 20}
    found, expected = fit(data, cluster="hospital", groups=3, **options), fit(data, subject="hospital", **options)
    assert_same_errors(found, expected, 1e-5)
    assert_same_errors(found.means("arm", population=True), expected.means("arm", population=True), 1e-5)
    pd.testing.assert_frame_equal(found.per_block(), expected.per_block(), rtol=1e-5)
    if family == "ordinal":
        assert found.proportional_odds.p_value == pytest.approx(expected.proportional_odds.p_value, rel=1e-4)
    assert (found.n_subjects, found.to_dict()["n_clusters"]) == (240, 40)


def test_the_jackknife_leaves_out_whole_clusters_and_the_correlation_stays_within_subjects(engine):
    data, rho = nested(), 0.4
    found = fit(data, cluster="hospital", correlation="exchangeable", rho=rho, groups=2, engine=engine)
    x = np.column_stack([np.ones(len(data)), data.x1, data.x2]).reshape(-1, 6, 3)
    weighted = x.mT @ np.linalg.inv(rho + (1 - rho) * np.eye(6))
    a, b = weighted @ x, weighted @ data.y.to_numpy().reshape(-1, 6, 1)

    def estimate(kept):
        return np.linalg.solve(a[kept].sum(axis=0), b[kept].sum(axis=0))[:, 0]

    hospitals = data.hospital[::6].to_numpy()
    moves = np.array([estimate(hospitals != one) - estimate(slice(None)) for one in set(hospitals)])
    np.testing.assert_allclose(found.params, estimate(slice(None)), rtol=1e-7)
    np.testing.assert_allclose(found.cov_params(), 23 / 24 * moves.T @ moves, rtol=1e-6)
    assert "240 subjects in 24 clusters; each hospital is treated as independent" in found.summary()


def test_sampling_weights_keep_the_jackknife():
    data = nested()
    assert_same_errors(fit(data, cluster="hospital", sampling_weights="w"), fit(data, subject="hospital", weights="w"))


def test_many_small_clusters_and_one_large():
    data = panel(6000, 2, "binomial").assign(family=lambda d: np.where(d.id <= 300, -1, d.id // 2))
    found, expected = fit(data, family="binomial", cluster="family"), fit(data, family="binomial", subject="family")
    assert_same_errors(found, expected)


def test_the_layout_and_the_labels_type_do_not_matter(tmp_path):
    data = nested("binomial").assign(hospital=lambda d: d.hospital.str[1:].astype(int))
    options = {"formula": "y ~ x2", "family": "binomial", "cluster": "hospital", "groups": 3}
    expected = fit(data, **options)
    assert_same(fit(write(data.sample(frac=1, random_state=0), tmp_path, 3), **options), expected)
    assert_same(fit(widen(data, ["y"], ["x2", "hospital"]), **options), expected)
    assert_same(fit(data.astype({"hospital": float}), **options), expected)


def test_a_row_without_a_cluster_is_dropped():
    data = nested().assign(code=lambda d: d.hospital.str[1:].astype(float).mask(d.id <= 3))
    found = fit(data, cluster="code", groups=3)
    assert_same(found, fit(data[data.id > 3], cluster="hospital"), 1e-6)
    assert found.dropped.to_numpy().tolist() == [["code is missing", 18, 3]]


@pytest.mark.parametrize("part", ["id <= 100", "hospital < 'h3'", "t <= 3"])
def test_runs_combine_though_they_share_clusters(part, tmp_path):
    data = nested()
    fit(data.query(part), cluster="hospital", groups=2, combine="average", out=tmp_path / "a")
    later = data.query(f"not {part}").assign(id=lambda d: d.id.astype(str))
    fit(later, None, like=tmp_path / "a", out=tmp_path / "b")
    ddimm.combine(tmp_path / "a", tmp_path / "b", out=tmp_path / "c")
    combined, whole = ddimm.load(tmp_path / "c"), fit(data, cluster="hospital")
    assert combined.n_subjects == 240
    assert_same_errors(combined, whole)
    with refusal("would count twice"):
        ddimm.combine(tmp_path / "a", tmp_path / "c")


@pytest.mark.parametrize(
    "change, options, words",
    [
        ({"id": lambda d: d.groupby("hospital").id.rank("dense")}, {}, ["two clusters", "--subject hospital,id"]),
        ({"hospital": lambda d: d.hospital.mask(d.index == 0, "new")}, {"groups": 12}, ["Subject 1 ", "two clusters"]),
        ({"hospital": lambda d: d.hospital.mask(d.t > 3, d.hospital + "b")}, {"blocks": 2}, ["two clusters"]),
        ({}, {"groups": "cohort"}, ["hospital", "whole clusters"]),
        ({}, {"groups": 20}, ["24 clusters"]),
        ({"hospital": "one"}, {}, ["Too few clusters", "--cluster"]),
        ({}, {"strata": "cohort"}, ["--psu hospital"]),
    ],
)
def test_refused(change, options, words):
    with refusal(*words):
        fit(nested().assign(**change), cluster="hospital", **options)


def test_a_term_of_one_cluster_has_no_error():
    result = fit(nested().assign(x2=lambda d: 1 * (d.hospital == "h1")), cluster="hospital")
    assert np.isnan(result.bse["x2"]) and "x2: it rests on the cluster of subject" in result.warnings[0]


def test_a_level_for_each_cluster_has_estimates_and_no_errors():
    result = fit(nested(), formula="y ~ hospital", cluster="hospital")
    assert result.params.notna().all() and result.bse.isna().all()
    assert "No standard error can be had" in " ".join(result.warnings)
