import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import assert_same, fit, refusal

import ddimm_spark as ddimm
from ddimm_spark import simulation
from ddimm_spark.cli import main


@pytest.mark.parametrize("design", ["ar1", "nested"])
def test_the_errors_have_the_designs_covariance(design):
    data = ddimm.simulate(design=design, subjects=40_000, responses=6, blocks=2).to_pandas()
    errors = (data.y - 0.3 - 0.6 * data.x1 - 0.8 * data.x2).to_numpy().reshape(-1, 6)
    serial = 0.8 ** np.abs(np.arange(6)[:, None] - np.arange(6))
    expected = 36 * serial if design == "ar1" else 16 * np.kron(simulation.between_blocks(2), serial[:3, :3])
    np.testing.assert_allclose(np.cov(errors.T), expected, atol=0.03 * expected.max())


@pytest.mark.parametrize("family, mean", [("binomial", special.expit), ("poisson", np.exp)])
def test_discrete_outcomes_have_the_marginal_model(family, mean):
    data = ddimm.simulate(design="nested", family=family, subjects=5000, responses=20).to_pandas()
    result = fit(data, family=family, correlation="ar1", blocks=5)
    assert (np.abs(result.params - simulation.THETA) < 3 * result.bse).all()
    own = result.cell_params().groupby("name").estimate.mean()
    assert own["scale"] == pytest.approx(1, abs=0.03) and own["rho"] > 0.4


@pytest.mark.parametrize("layout", ["long", "wide", "array"])
def test_every_layout_and_filing_holds_the_same_data(tmp_path, monkeypatch, layout):
    expected = fit(ddimm.simulate(subjects=700, responses=60, seed=4), blocks=3, correlation="ar1")
    monkeypatch.setattr(simulation, "_RESPONSES_A_ROW_GROUP", 7000)
    assert (
        main(
            ["simulate", str(tmp_path), "--subjects=700", "--responses=60", "--seed=4", "--files=3", "--layout", layout]
        )
        == 0
    )
    assert len(list(tmp_path.glob("*.parquet"))) == 3
    assert_same(fit(tmp_path, blocks=3, correlation="ar1"), expected)


def test_nothing_is_overwritten(tmp_path):
    ddimm.simulate(tmp_path / "a.parquet", subjects=3, responses=2)
    with refusal("not overwritten"):
        ddimm.simulate(tmp_path / "a.parquet")
    assert len(pd.read_parquet(tmp_path / "a.parquet")) == 6
