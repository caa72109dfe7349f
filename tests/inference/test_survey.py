"""Survey designs, against the textbook's linearised variance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import assert_same, fit, panel, refusal, widen

import ddimm_spark as ddimm

DESIGN = {"sampling_weights": "sw", "strata": "stratum", "psu": "psu"}
REPLICATES = {"replicate_weights": r"r\d+", "replicate_scale": 0.25}
NO_UNITS = {"strata": None, "psu": None}


def survey(family="gaussian", **settings):
    """Six strata, of two to four PSUs whose numbers restart in each."""
    data = panel(240, 6, family, **settings)
    data["stratum"] = data.id % 6
    data["psu"] = data.id // 6 % (2 + data.stratum % 3)
    return data.assign(sw=1000.0 * (1 + data.id % 7))


def linearised(influences, data, strata, psus):
    """`data` may have rows that have no influence."""
    keys = [data[strata] if strata else np.zeros(len(data)), data[psus]]
    totals = influences.reindex(data.index).fillna(0).groupby(keys).sum()
    return sum(len(rows) * rows.cov().to_numpy() for _, rows in totals.groupby(level=0))


def peer(data, family, weights):
    used = data.dropna(subset="y")
    model = sm.GLM.from_formula("y ~ x1 + x2", used, family=family, var_weights=used[weights] if weights else None)
    beta = model.fit(tol=1e-13).params
    influences = model.score_obs(beta, scale=1) @ np.linalg.inv(-model.hessian(beta, scale=1, observed=False))
    return beta, pd.DataFrame(influences, used.index)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("given", ["sampling_weights strata psu", "sampling_weights", "strata", "psu"])
def test_the_linearised_variance_counts_what_lost_its_rows(family, given):
    data, options = survey(family, keep=0.8), {name: DESIGN[name] for name in given.split()}
    data["y"] = data.y.mask(((data.stratum == 2) & (data.psu == 1)) | (data.stratum == 5))
    beta, influences = peer(data, getattr(sm.families, family.title())(), options.get("sampling_weights"))
    result = fit(data, family=family, blocks=2, groups=3, **options)
    np.testing.assert_allclose(result.params, beta, atol=1e-8)
    expected = linearised(influences, data, options.get("strata"), options.get("psu", "id"))
    np.testing.assert_allclose(result.cov_params(), expected, rtol=1e-6, atol=1e-12)
    if len(options) == 3:
        assert set(result.df) == {13 - 5} and "6 strata of stratum; 18 PSUs; 8 degrees" in result.summary()
        assert result.to_dict()["combine"] == "average" and result.fit_test is None


def test_the_design_may_come_with_the_covariates(engine):
    data = survey("binomial")
    data["y"] = data.y.mask((data.stratum == 2) & (data.psu == 1))
    wide = widen(data, ["y"], ["x2", "sw", "stratum", "psu"])
    responses = wide.filter(regex="^(id|y_)").dropna()
    result = fit(
        responses, "y ~ x2", covariates=wide.iloc[:, [0, -4, -3, -2, -1]], family="binomial", engine=engine, **DESIGN
    )
    assert_same(result, fit(data, "y ~ x2", family="binomial", **DESIGN), within=1e-6)


def test_weights_may_vary_within_a_subject_only_under_independence():
    data = survey().assign(sw=lambda d: d.sw * d.t)
    _, influences = peer(data, sm.families.Gaussian(), "sw")
    np.testing.assert_allclose(fit(data, **DESIGN).cov_params(), linearised(influences, data, "stratum", "psu"))
    with refusal("subject 1 vary", "--correlation independence"):
        fit(data, correlation="exchangeable", **DESIGN)


@pytest.mark.parametrize(
    "model",
    [
        {"correlation": "exchangeable"},
        {"correlation": "ar1", "family": "negative-binomial"},
        {"correlation": "unstructured"},
        {"correlation": "ar1", "curves": "1 + x2"},
        {"family": "ordinal"},
        {"model": "huber"},
        {"model": "quantile"},
    ],
    ids=str,
)
def test_a_weight_of_three_is_three_such_subjects(model):
    data = survey("negative-binomial" if "family" in model else "gaussian").assign(sw=lambda d: 1 + 2 * (d.x2 > 0))
    data["y"] = data.y.clip(upper=4) if model.get("family") == "ordinal" else data.y
    copies = pd.concat([data, *(data[data.sw == 3].assign(id=lambda d, k=k: d.id + 1000 * k) for k in (1, 2))])
    weighted, repeated = fit(data, **model, **DESIGN), fit(copies, **model, strata="stratum", psu="psu")
    within = 0.25 if "model" in model else 1e-6  # their smoothing follows the number of rows
    assert ((weighted.params - repeated.params).abs() / repeated.bse).max() < within
    np.testing.assert_allclose(weighted.bse, repeated.bse, rtol=within)
    np.testing.assert_allclose(
        weighted.margins("x2").table().iloc[:, :2], repeated.margins("x2").table().iloc[:, :2], rtol=within
    )


def test_curves_equal_the_same_polynomials_under_the_design():
    data = survey()
    row = fit(data, curves="1 + x2", curve_df=4, **DESIGN).curves([2]).iloc[-1]
    expected = fit(data, "y ~ x1 + x2 * poly(t, 3)", **DESIGN).margins("x2", at={"t": 2}).table().iloc[0]
    assert row[["estimate", "std_error", "ci_low"]].tolist() == pytest.approx(expected[:3].tolist())


@pytest.mark.parametrize("options", [DESIGN, {"sampling_weights": "sw", "strata": "stratum"}], ids=["PSUs", "subjects"])
@pytest.mark.parametrize("part", ["id <= 100", "stratum < 3", "t <= 3"])
def test_runs_combine_under_their_joint_design(options, part, tmp_path):
    data = survey()
    fit(data.query(part), out=tmp_path / "a", **options)
    fit(data.query(f"not {part}"), None, like=tmp_path / "a", out=tmp_path / "b")
    combined, whole = ddimm.combine(tmp_path / "a", tmp_path / "b", out=tmp_path / "c"), fit(data, **options)
    assert_same(combined, whole, within=0.02)
    assert ddimm.load(tmp_path / "c").to_dict()["design"] == whole.to_dict()["design"]


def test_a_level_within_one_psu_gets_a_warning():
    data = survey().assign(g=lambda d: np.where((d.stratum == 1) & (d.psu == 0), "rare", d.arm))
    assert "g[T.rare]: a single PSU carries it" in fit(data, "y ~ g", **DESIGN).warnings[0]
    assert not fit(data, "y ~ arm", **DESIGN).warnings


def test_a_stratum_that_was_taken_whole_may_have_one_psu():
    data = survey().assign(psu=lambda d: d.psu.mask(d.stratum == 4, 0), f=lambda d: np.where(d.stratum == 4, 1, 1e-12))
    assert_same(fit(data, fpc="f", **DESIGN), fit(data, lonely_psu="certainty", **DESIGN))
    assert "--sampling-weights" in fit(data, fpc="f", strata="stratum", psu="psu").warnings[0]


def test_a_sampling_fraction_counts_many_subjects_exactly():
    data = panel(40_000, 1).assign(n=40_400)
    np.testing.assert_allclose(fit(data, fpc="n").bse, fit(data, psu="id").bse * np.sqrt(400 / 40_400))


def with_replicates(data, size):
    signs = np.random.default_rng(0).choice([-1, 1], (8, data.id.max() + 1))
    return data.assign(**{f"r{k}": data.sw * (1 + size * row[data.id]) for k, row in enumerate(signs)})


@pytest.mark.parametrize(
    "model, size, within",
    [
        ({}, 1.2, 1e-6),
        ({"correlation": "ar1", "rho": 0.5, "blocks": 2, "groups": 2}, 1.2, 1e-6),
        ({"family": "poisson"}, 0.01, 0.01),
        ({"family": "ordinal"}, 0.01, 0.01),
    ],
    ids=str,
)
def test_a_replicate_moves_the_estimate_as_a_refit_does(model, size, within):
    """The linear cases have negative weights, which only a replicate may have."""
    data = with_replicates(survey("poisson" if "family" in model else "gaussian").eval("y = y.clip(upper=3)"), size)
    found = fit(data, sampling_weights="sw", **REPLICATES, **model)

    def refit(weights):
        if size < 1:
            return fit(data, sampling_weights=weights, **model).params
        x, lags = np.column_stack([np.ones(len(data)), data.x1, data.x2]), np.abs(np.arange(6)[:, None] - np.arange(6))
        correlation = model.get("rho", 0) ** lags * (np.arange(6)[:, None] // 3 == np.arange(6) // 3)
        weighted = (np.linalg.inv(correlation) @ x.reshape(-1, 6, 3)).reshape(-1, 3).T * data[weights].to_numpy()
        return np.linalg.solve(weighted @ x, weighted @ data.y)

    moves = np.array([refit(f"r{k}") - refit("sw") for k in range(8)])
    np.testing.assert_allclose(found.bse, np.sqrt(0.25 * np.sum(moves**2, axis=0)), rtol=within)
    assert set(found.df) == {7} and "8 replicates, scale 0.25" in found.summary()


def test_doubtful_replicates_get_warnings():
    data, options = with_replicates(survey(), 0.5), {"sampling_weights": "sw", **REPLICATES}
    assert (
        "multipliers" in fit(data.assign(**{f"r{k}": data[f"r{k}"] / data.sw for k in range(8)}), **options).warnings[0]
    )
    found = fit(data.assign(r0=data.r0 * (data.arm != "low")), "y ~ arm + x1", **options)
    assert found.bse.isna().tolist() == [False, True, False, False] and "arm[T.low]" in found.warnings[0]
    assert found.margins("x1").bse.notna().all() and found.to_json()


@pytest.mark.parametrize(
    "change, options, words",
    [
        ({"psu": lambda d: d.psu.mask(d.stratum == 4, 0)}, {}, ["only one PSU", "stratum is 4", "--lonely-psu"]),
        ({}, {"subset": "stratum == 1 & psu == 0"}, ["No standard error", "one PSU", "--subset"]),
        ({}, {"subset": "psu == 0"}, ["No standard error", "one PSU of each stratum"]),
        ({"n": 3}, {"fpc": "n"}, ["--fpc is 3 in stratum 2", "4 were drawn"]),
        ({"n": lambda d: 10 + d.psu}, {"fpc": "n"}, ["--fpc is both 10 and 1", "one value"]),
        ({"n": lambda d: np.where(d.stratum == 0, 0.5, 10)}, {"fpc": "n"}, ["--fpc is 0.5"]),
        ({}, {"strata": None, "lonely_psu": "adjust"}, ["--strata"]),
        ({}, REPLICATES, ["whole design", "--strata"]),
        ({}, REPLICATES | NO_UNITS | {"replicate_scale": None}, ["--replicate-scale", "4/R"]),
        ({}, REPLICATES | NO_UNITS, ["matches 0 column", "regular expression"]),
        ({}, REPLICATES | NO_UNITS | {"replicate_weights": "r("}, ["not a regular expression"]),
        ({"psu": lambda d: d.psu.mask(d.index == 8, 9)}, {}, ["Subject 2", "two strata or PSUs"]),
        ({"psu": lambda d: d.psu.mask((d.id == 2) & (d.t > 3), 9)}, {"blocks": 2}, ["Subject 2", "two strata"]),
        ({"sw": lambda d: -d.sw}, {}, ["sw", "negative"]),
        ({}, {"combine": "pooled"}, ["average"]),
        ({}, {"per_block": "1", "blocks": 2}, ["--per-block", "interactions"]),
        ({}, {"model": "qif"}, ["--sampling-weights", "gee"]),
        ({}, {"strata": "id"}, ["subject column"]),
    ],
)
def test_refused(change, options, words):
    with refusal(*words):
        fit(survey().assign(**change), **DESIGN | options)


@pytest.mark.parametrize("correlation", ["independence", "exchangeable"])
def test_a_row_with_no_weight_stays_in_its_replicates(correlation):
    rng, data = np.random.default_rng(3), panel(80, 3)
    weights = rng.uniform(50, 100, 81)[data.id]
    data = data.assign(**{f"r{k}": weights * rng.choice([0, 1, 2], 81)[data.id] for k in range(8)})
    data["w"] = weights * (data.id > 15)
    model = {"correlation": correlation, "rho": 0.4 if correlation == "exchangeable" else None}
    result = fit(data, sampling_weights="w", replicate_weights="r[0-9]", replicate_scale=0.5, **model)
    refits = [fit(data, sampling_weights=name, **model) for name in ["w", *(f"r{k}" for k in range(8))]]
    moves = np.array([one.params for one in refits[1:]]) - refits[0].params.to_numpy()
    np.testing.assert_allclose(result.params, refits[0].params)
    np.testing.assert_allclose(result.bse, np.sqrt(0.5 * np.sum(moves**2, axis=0)), rtol=1e-6)
    means = np.array([one.means("x1", at={"x1": [0]}).params.item() for one in refits])
    assert result.means("x1", at={"x1": [0]}).bse.item() == pytest.approx(
        np.linalg.norm(means - means[0]) * 0.5**0.5, rel=0.1
    )


def test_an_infinite_population_needs_no_correction():
    data = panel(80, 3).assign(everyone=np.inf)
    assert_same(fit(data, strata="cohort", fpc="everyone"), fit(data, strata="cohort"))
    mixed, large = (data.assign(n=np.where(data.cohort, 100, size)) for size in (np.inf, 1e15))
    assert_same(fit(mixed, strata="cohort", fpc="n"), fit(large, strata="cohort", fpc="n"))
