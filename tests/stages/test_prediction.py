"""Predictions, residuals and their summaries."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import fit, panel, refusal, widen

import ddimm_spark as ddimm

DATA, FORMULA = panel(150, 9, "poisson"), "y ~ x1 + arm"
NEW = pd.DataFrame({"x1": [0.5, np.nan, -1], "arm": ["low", "low", "none"], "o": 0.1}, index=[7, 8, 9])


@pytest.fixture(scope="module")
def result():
    return fit(DATA, FORMULA, family="poisson", offset="o", blocks=1, groups=1, small_sample=False)


def test_predictions_agree_with_statsmodels(engine, result):
    theirs = sm.GEE.from_formula(FORMULA, "id", DATA, family=sm.families.Poisson(), offset=DATA.o).fit()
    expected = theirs.get_prediction(NEW.dropna(), offset=NEW.dropna().o).summary_frame(alpha=0.1)
    ours = result.predict(NEW, level=0.9, engine=engine)
    assert list(ours.index) == [7, 8, 9] and ours.loc[8].isna().all()
    np.testing.assert_allclose(ours.dropna(), expected, rtol=1e-6)
    np.testing.assert_allclose(result.residuals(engine=engine).pearson, theirs.resid_pearson, atol=1e-7)


def test_executors_write_predictions(engine, result, tmp_path):
    assert result.predict(DATA, out=tmp_path / "out", engine=engine) is None
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out"), result.predict(DATA))
    with refusal("not empty"):
        result.predict(DATA, out=tmp_path / "out")


def test_a_spark_dataframe_gives_one_back(session, result, tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet")
    rows = result.residuals(session.read.parquet(str(tmp_path / "a.parquet"))).orderBy("id", "t").collect()
    np.testing.assert_allclose(rows, result.residuals())


def test_wide_data_give_a_row_a_response():
    wide = fit(widen(DATA), FORMULA, time=None, blocks=3, per_block="1")
    np.testing.assert_allclose(wide.residuals(), fit(DATA, FORMULA, blocks=3, per_block="1").residuals())
    assert list(wide.predict().columns[:2]) == ["id", "position"]


def test_new_data_must_suit_the_fit(result):
    with refusal("'medium'", "does not know"):
        result.predict(NEW.assign(arm="medium"))
    with refusal("'o'"):
        result.predict(NEW.drop(columns="o"))
    with refusal("outside the range"):
        fit(DATA, "y ~ bs(x1, df=4)").predict(NEW.assign(x1=50))
    with refusal("period", "blocks"):
        fit(DATA, FORMULA, blocks="period", per_block="1").predict(NEW.assign(period=9))


def test_residual_summaries_equal_those_of_the_rows(engine):
    data = panel(200, 12, "binomial", keep=0.8).assign(x1=lambda d: d.x1 + 1000)
    result = fit(data, family="binomial", blocks="period", groups=2, per_block="x2")
    rows, tables = result.residuals(), result.residual_summary(engine=engine)
    for kind, key in (("block", "period"), ("time", "t")):
        grouped = rows.groupby(key).pearson
        np.testing.assert_allclose(
            tables[kind][["n", "mean", "sd"]].T, [grouped.size(), grouped.mean(), grouped.std(ddof=0)], atol=1e-9
        )
    assert tables["fitted"].n.sum() == len(data) and tables["fitted"].fitted.is_monotonic_increasing
    pairs = rows.merge(rows, on=["id", "period"]).query("t_y - t_x == 2")
    expected = 2 * (pairs.pearson_x * pairs.pearson_y).sum() / (pairs.pearson_x**2 + pairs.pearson_y**2).sum()
    assert tables["lag"].set_index("lag").loc[2].tolist() == pytest.approx([len(pairs), expected])


def test_a_stored_run_finds_its_data_unless_they_changed(tmp_path):
    DATA.to_parquet(tmp_path / "a.parquet")
    result = fit(tmp_path / "a.parquet", out=tmp_path / "run")
    assert ddimm.load(result.path).residuals().equals(result.residuals(DATA))
    DATA.head(99).to_parquet(tmp_path / "a.parquet")
    with refusal("a.parquet", "changed"):
        ddimm.load(result.path).residuals()


def test_a_level_that_a_block_never_had_is_not_predicted_in_silence(caplog):
    data = panel().query("not (period == 2 and arm == 'none')")
    result = fit(data, "y ~ x1 + arm", blocks="period", per_block="1 + arm")
    result.predict(data.assign(arm="none"))
    assert "does not identify arm[T.none] in block 2" in caplog.text
