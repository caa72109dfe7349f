"""Values and ids as people write them are read as they were meant, or the doubt is named."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import orc
from support import assert_same, fit, panel, refusal, widen

DATA = panel(60, 4).round(3)[["id", "t", "y", "x1", "x2", "arm", "cohort"]]
WHOLE = DATA.assign(x1=(DATA.x1 * 10).round().astype(int))


@pytest.fixture(params=["csv", "parquet"])
def save(request, tmp_path):
    def saved(data):
        getattr(data, f"to_{request.param}")(tmp_path / f"a.{request.param}", index=False)
        return tmp_path / f"a.{request.param}"

    return saved


@pytest.mark.parametrize("form", ["{}%", "{} %", "${}", "{} €", "{} kg", "{}mg/dl", "{}°C"])
def test_numbers_with_a_unit(save, form):
    result = fit(save(WHOLE.assign(x1=WHOLE.x1.map(form.format))))
    assert_same(result, fit(WHOLE))
    assert "read as numbers" in result.warnings[0]


def test_a_few_doses_and_mixed_units_stay_categories_with_a_warning(save):
    for doses in (["10 mg", "20 mg"], [f"{n} {unit}" for n in range(5) for unit in ("kg", "lb")]):
        result = fit(save(DATA.assign(x1=np.resize(doses, len(DATA)))))
        assert len(result.params) == len(doses) + 1 and "C(x1)" in result.warnings[0]


def test_a_point_that_may_group_thousands(tmp_path):
    data = WHOLE.assign(x1=WHOLE.x1 * 71 + 3000, x2=DATA.cohort, y=(DATA.y * 10).round().astype(int))
    for least, path in ((900, tmp_path / "a.tsv"), (1900, tmp_path / "b.tsv")):
        data["x1"] = data.x1.clip(least).mask(data.index == 0, least)
        data.assign(x1=data.x1.map("{:,}".format).str.replace(",", ".")).to_csv(path, sep="\t", index=False)
        assert_same(fit(path, decimal=","), fit(data))
    with refusal("--decimal"):
        fit(tmp_path / "a.tsv")
    assert "--decimal" in fit(tmp_path / "b.tsv").warnings[0]


@pytest.mark.parametrize("form", ["%H:%M", "%H:%M:%S", "%I:%M %p", "%Y-%m-%d %H:%M:%S UTC", "%d.%m.%Y %H:%M GMT"])
def test_times_as_text(save, form):
    when = pd.Timestamp("2021-11-27 10:30") + pd.to_timedelta(DATA.t**2 * 30, "min")
    result = fit(save(DATA.assign(t=when.dt.strftime(form))), correlation="ar1")
    assert_same(result, fit(DATA.assign(t=DATA.t**2), correlation="ar1"))


def test_blocks_of_zoned_times_say_that_they_are_in_utc(save):
    zoned = DATA.assign(t=pd.Timestamp("2021-03-01", tz="Asia/Tokyo") + pd.to_timedelta(DATA.t, "D"))
    assert "labelled in UTC" in fit(save(zoned), blocks=2).warnings[0]


def test_far_dates(tmp_path):
    days = WHOLE.x1.to_numpy().astype("timedelta64[D]") + np.datetime64("2020-01-01", "us")
    table = pa.table(DATA).set_column(
        3, "x1", pa.array(np.where(DATA.id < 9, np.datetime64("9999-12-31T23:59:59"), days))
    )
    pq.write_table(table, tmp_path / "a.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    expected = fit(WHOLE.assign(x1=WHOLE.x1 + 18262)[DATA.id >= 9])
    assert_same(fit(tmp_path / "a.parquet", missing="x1=9999-12-31"), expected, within=1e-6)
    orc.write_table(table, tmp_path / "a.orc")
    with refusal("a.orc", "timestamp"):
        fit(tmp_path / "a.orc")


@pytest.mark.parametrize("encoding", ["DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_delta_encoded_text(tmp_path, encoding):
    pq.write_table(pa.table(DATA), tmp_path / "a.parquet", use_dictionary=False, column_encoding={"arm": encoding})
    assert_same(fit(tmp_path / "a.parquet", "y ~ arm"), fit(DATA, "y ~ arm"))


@pytest.mark.parametrize("correlation", ["independence", "exchangeable", "unstructured"])
def test_visits_as_text_where_no_order_is_needed(save, correlation):
    path = save(DATA.assign(t=DATA.t.map({1: "screening", 2: "baseline", 3: "week 2", 4: "week 10"})))
    result = fit(path, correlation=correlation)
    assert_same(result, fit(DATA, correlation=correlation), within=1e-6)
    assert len(result.residuals()) == len(DATA) and len(result.residual_summary()["block"]) == 1
    for needs_order in ({"correlation": "ar1"}, {"blocks": 2}):
        with refusal("'screening'", "order"):
            fit(path, **needs_order)


def test_ids_and_levels_that_differ_in_case(save, engine):
    data = DATA.assign(id="S" + DATA.id.astype(str))
    data.loc[5, "id"], data.loc[data.index[100:], "arm"] = "s2", data.arm.str.upper()
    warnings = " ".join(fit(save(data), "y ~ arm", engine=engine).warnings)
    assert "'S2' and 's2'" in warnings and "differ only in case" in warnings.partition("arm holds both")[2]


def test_ids_that_differ_in_outer_spaces_in_different_files(tmp_path):
    data = DATA.assign(id="S" + DATA.id.astype(str))
    data[data.t < 3].to_parquet(tmp_path / "a.parquet")
    data[data.t >= 3].replace({"S7": "S7 "}).to_parquet(tmp_path / "b.parquet")
    assert "'S7' and 'S7 '" in fit(tmp_path).warnings[0]


RESTARTING = DATA.assign(site=np.where(DATA.id > 30, "north", "south"), id=(DATA.id - 1) % 30)


def test_ids_that_restart_in_each_centre(save, engine):
    path, options = save(RESTARTING), {"correlation": "exchangeable", "engine": engine}
    assert "--subject site,id" in fit(path, **options).warnings[0]
    assert not any("same time" in warning for warning in fit(path, blocks="site", **options).warnings)
    result = fit(path, subject="site,id", groups="site", **options)
    assert_same(result, fit(DATA, correlation="exchangeable"), within=1e-5)
    assert not result.warnings


def test_a_subject_of_two_columns_in_every_table():
    people = RESTARTING.groupby(["site", "id"])[["x2"]].first().reset_index()
    result = fit(RESTARTING.drop(columns="x2"), "y ~ x1 + x2 + site", subject=["site", "id"], covariates=people)
    assert_same(result, fit(RESTARTING.assign(id=DATA.id), "y ~ x1 + x2 + site"))
    wide = widen(DATA).assign(site=lambda wide: wide.id > 30, id=lambda wide: wide.id % 30)
    assert_same(fit(wide, subject="site, id"), fit(DATA))
    with refusal("'centre'"):
        fit(RESTARTING, subject="centre,id")


def test_commas_within_the_parts_of_an_id_do_not_merge_subjects():
    ids = DATA.id.astype(str)
    data = DATA.assign(
        a=np.where(DATA.id % 2, "x,y", "x"), b=np.where(DATA.id % 2, "", "y,") + (DATA.id // 2).astype(str)
    )
    assert fit(data, subject="a,b").n_subjects == ids.nunique()


def test_a_huge_value_gives_a_short_message(save):
    with refusal("arm", "1,000,000 bytes") as caught:
        fit(save(DATA.assign(arm=DATA.arm.mask(DATA.index == 9, "x" * 10**6))), "y ~ arm")
    assert len(str(caught.value)) < 200
    assert_same(fit(save(DATA.assign(arm=DATA.arm.mask(DATA.index == 0, "x" * 10**6)))), fit(DATA))
