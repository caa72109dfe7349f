"""Categories are held as codes, and give the fit that their columns written out give."""

import formulaic
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import assert_same, fit, panel

import ddimm_spark as ddimm

DATA = panel(150, 9, "poisson", keep=0.9).assign(
    shift=lambda d: np.array(list("abc"))[d.index % 3], year=lambda d: 2000 + d.t, stamp=lambda d: 1.7e9 + 60 * d.t
)


@pytest.mark.parametrize("correlation", ["exchangeable", "ar1"])
@pytest.mark.parametrize(
    "terms",
    [
        "arm * shift",
        "x1 * shift + x2 * arm",
        "0 + arm + year",
        "arm * year",
        "arm + arm:year",
        "C(arm, Sum) * year",
        "C(shift, Helmert) * C(arm, Diff) + x1:x2",
    ],
)
def test_codes_give_what_columns_give(terms, correlation):
    x = formulaic.model_matrix(terms, DATA)
    columns = pd.DataFrame(x.to_numpy(dtype=float)).add_prefix("z")
    options = {"family": "poisson", "correlation": correlation}
    found, expected = (
        fit(DATA, f"y ~ {terms}", **options),
        fit(DATA.join(columns), "y ~ 0 + " + " + ".join(columns), **options),
    )
    order = np.argsort(found.bse.to_numpy()), np.argsort(expected.bse.to_numpy())
    np.testing.assert_allclose(found.bse.iloc[order[0]], expected.bse.iloc[order[1]], rtol=1e-6)
    np.testing.assert_allclose(found.tvalues.iloc[order[0]], expected.tvalues.iloc[order[1]], atol=1e-6)


@pytest.mark.parametrize("terms", ["arm * {}", "arm + arm:{}", "0 + arm + {}"])
def test_timestamps_beside_a_category_lose_no_digits(terms):
    far, near = (fit(DATA, "y ~ " + terms.format(time), family="poisson", blocks=2) for time in ("stamp", "t"))
    np.testing.assert_allclose(far.tvalues.iloc[-1], near.tvalues.iloc[-1], rtol=1e-6)


@pytest.mark.parametrize(
    "far, near",
    [
        ("arm * (year + I(year**2) + I(year**3))", "arm * (t + I(t**2) + I(t**3))"),
        ("C(arm, Sum) * (year + I(year**2))", "C(arm, Sum) * (t + I(t**2))"),
        ("C(site) + I(10 * site + x1 / 1e4)", "C(site) + x1"),
        ("0 + C(site) + I(10 * site + x1 / 1e4)", "C(site) + x1"),
    ],
)
def test_numbers_that_are_nearly_mixes_beside_a_category(far, near):
    data = DATA.assign(site=DATA.id % 6)
    found, expected = (fit(data, f"y ~ {terms}", family="poisson").tvalues.iloc[-1] for terms in (far, near))
    assert found == pytest.approx(expected, abs=1e-4)


def test_stored_scores_do_not_grow_with_the_levels(tmp_path):
    data = panel(3000, 4).assign(site=lambda d: d.id % 300, ward=lambda d: (d.id + d.t) % 100)
    result = fit(data, "y ~ x1 + C(site) + C(ward)", out=tmp_path / "run")
    scores = pq.read_table(next((tmp_path / "run").glob("parts-*/scores")))
    assert scores.nbytes < 3000 * 8 * len(result.params) / 3
    assert_same(ddimm.combine(tmp_path / "run"), result)


@pytest.mark.parametrize("name", ["rho", "alpha"])
def test_a_per_block_covariate_may_have_the_name_of_a_parameter(name):
    data = panel(300, 8, "negative-binomial")
    options = {"family": "negative-binomial", "correlation": "ar1", "blocks": 2}
    plain, named = (fit(data.rename(columns={"x2": x}), f"y ~ x1 + {x}", per_block=x, **options) for x in ("x2", name))
    lines = [[line for line in result.summary().splitlines() if line.startswith("Time")] for result in (plain, named)]
    assert lines[0] == lines[1]
    pd.testing.assert_series_equal(plain.qic(data), named.qic(data.rename(columns={"x2": name})))
