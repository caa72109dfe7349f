"""Contrasts, tests and confidence distributions."""

import numpy as np
import pandas as pd
import pytest
from support import fit, panel, refusal

CUT = {"blocks": "period", "groups": "cohort", "correlation": "ar1", "refine": 0}
DATA = panel(150, 12, keep=0.8)


def test_contrasts_by_name():
    result = fit(DATA, "y ~ x1 * C(arm, contr.treatment('none'))", small_sample=False, level=0.9, **CUT)
    high, low = (f"C(arm, contr.treatment('none'))[T.{arm}]" for arm in ("high", "low"))
    weights = np.array([0, 0, 1, -2, 0, 0])
    value, error = weights @ result.params - 0.05, np.sqrt(weights @ result.cov_params() @ weights)
    row = result.contrast(f"{high} - 2 * {low} = 5e-2").table().iloc[0]
    assert (row.estimate, row.std_error, row.ci_low) == pytest.approx(
        (value, error, value - 1.644854 * error), abs=1e-6
    )
    assert result.contrast({high: 1, low: -2}).bse.iloc[0] == pytest.approx(error)

    assert result.contrast(pd.Series({low: -2, high: 1})).bse.iloc[0] == pytest.approx(error)

    terms, pair = result.term_tests(), result.params[[high, low]]
    expected = pair @ np.linalg.solve(result.cov_params().loc[pair.index, pair.index], pair)
    assert terms.df.tolist() == [1, 1, 2, 2]
    assert terms.statistic.iloc[2] == pytest.approx(expected)
    assert result.wald_test([high, low, f"{high} - {low}"]).df == 2
    assert result.wald_test(f"x1:{high}").p_value == pytest.approx(result.pvalues[f"x1:{high}"])
    with refusal("'x11'", "'x1'"):
        result.contrast("x11 = 0")
    with refusal("linear"):
        result.contrast("x1 * x1")


def test_confidence_distribution_and_ratios():
    result = fit(panel(family="binomial"), family="binomial", blocks=2)
    distribution, limits = result.confidence_distribution("x1"), result.conf_int().loc["x1"]
    np.testing.assert_allclose(distribution.ppf([0.025, 0.975]), limits)
    np.testing.assert_allclose(distribution.cdf(limits), [0.025, 0.975])
    assert distribution.curve(0) == pytest.approx(result.pvalues["x1"])
    assert distribution.pdf(0.4) == pytest.approx(
        (distribution.cdf(0.40001) - distribution.cdf(0.39999)) / 2e-5, rel=1e-5
    )
    np.testing.assert_allclose(result.table(exponentiate=True).loc["x1", ["ci_low", "ci_high"]], np.exp(limits))
