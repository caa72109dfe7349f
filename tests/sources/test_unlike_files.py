"""Files of one table that store a column in different ways give the answer of one clean file, or a message."""

import lzma
import pickle
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from support import assert_same, fit, panel, refusal, widen, write

from ddimm_spark.errors import LateTextError

DATA = panel(60, 4).round(2)
FIRST = DATA.id <= 30
PAIN = ["mild", "tolerable", "severe"]


def in_two_files(folder, first, second, suffix="parquet"):
    folder.mkdir(exist_ok=True)
    for name, part in {"a": first, "b": second}.items():
        getattr(part, f"to_{suffix}")(folder / f"{name}.{suffix}", index=False)
    return folder


@pytest.mark.parametrize("stored", ["csv", "covariates", "with a null"])
def test_codes_of_eighteen_digits_stay_apart(stored, tmp_path):
    data = DATA.assign(clinic=(10**17 + DATA.id // 2).astype("Int64"))
    options = {"cluster": "clinic"}
    if stored == "csv":
        data.to_csv(given := tmp_path / "a.csv", index=False)
    elif stored == "covariates":
        given, options["covariates"] = DATA, [data[["id", "clinic"]].drop_duplicates()]
    else:
        given = pd.concat([data, data.head(1).assign(t=9, clinic=pd.array([None], "Int64"))])
    assert_same(fit(given, **options), fit(DATA.assign(clinic=DATA.id // 2), cluster="clinic"))


def test_a_category_of_long_codes_predicts_and_bytes_name_clusters():
    data = DATA.assign(clinic=10**17 + DATA.id % 3)
    long, short = (fit(one, "y ~ C(clinic)").predict(one) for one in (data, DATA.assign(clinic=DATA.id % 3)))
    np.testing.assert_allclose(long["mean"], short["mean"])
    hashed = pa.table(DATA).append_column("clinic", pa.array([bytes([200, one // 2]) for one in DATA.id]))
    assert_same(fit(hashed, cluster="clinic"), fit(DATA.assign(clinic=DATA.id // 2), cluster="clinic"))


def test_declared_orders_are_merged_whichever_file_is_first(tmp_path):
    data = DATA.assign(pain=pd.cut(DATA.y, [-np.inf, *DATA.y.quantile([0.3, 0.6]), np.inf], labels=PAIN))
    data = data[~FIRST | (data.pain != "tolerable")]
    lacking = data[data.id <= 30].assign(pain=lambda d: d.pain.cat.remove_unused_categories())
    for at, parts in enumerate([(lacking, data[data.id > 30]), (data[data.id > 30], lacking)]):
        result = fit(in_two_files(tmp_path / str(at), *parts), subset="pain >= 'tolerable'")
        assert result.n_observations == (data.pain >= "tolerable").sum() and not result.warnings
    turned = lacking.assign(pain=lacking.pain.cat.reorder_categories(["severe", "mild"]))
    doubtful = fit(in_two_files(tmp_path / "turned", turned, data[data.id > 30]), "y ~ pain")
    assert "do not settle the order of pain" in doubtful.warnings[0]


def test_the_decimal_mark_of_the_text_is_not_that_of_paths_or_workbooks(tmp_path):
    data = DATA.assign(dose=np.where(FIRST, 1.125, 1.375), height=np.where(DATA.id % 2, 1.625, 1.875))
    for dose, part in data.groupby("dose"):
        (folder := tmp_path / "data" / f"dose={dose}").mkdir(parents=True)
        part[["id", "t", "y"]].to_csv(folder / "a.csv", sep=";", decimal=",", index=False)
    data[["id", "height"]].drop_duplicates().to_excel(people := tmp_path / "people.xlsx", index=False)
    formula = "y ~ dose + height"
    assert_same(fit(tmp_path / "data", formula, decimal=",", covariates=[people]), fit(data, formula))


def test_files_with_different_decimal_marks_are_refused(tmp_path):
    small = DATA.assign(y=DATA.x1 / 7)[["id", "t", "y"]]
    small[FIRST].to_csv(tmp_path / "a.csv", index=False, float_format="%.3f")
    small[~FIRST].to_csv(tmp_path / "b.csv", index=False, float_format="%.3f", sep=";", decimal=",")
    with refusal("y is a column of numbers", "--decimal"):
        fit(tmp_path, "y ~ 1")


def test_a_wide_column_that_the_first_file_lacks_is_not_passed_over(tmp_path):
    wide = widen(DATA, ["y"], ["x2"])
    with refusal("a.csv", "y_4"):
        fit(in_two_files(tmp_path, wide[:30].drop(columns="y_4"), wide[30:], "csv"), "y ~ x2", time=None)


def test_a_star_stays_within_a_name_where_something_matches(tmp_path):
    (older := tmp_path / "older").mkdir()
    write(DATA[FIRST], older)
    assert fit(f"{tmp_path}/*.parquet").n_subjects == 30
    write(DATA[~FIRST], tmp_path)
    assert fit(f"{tmp_path}/*.parquet").n_subjects == fit(f"{tmp_path}/0.parque?").n_subjects == 30
    assert fit(f"{tmp_path}/**/*.parquet").n_subjects == 60


def test_dates_as_real_numbers_and_blocks_of_32_bits(tmp_path):
    days = np.array([np.nan, 20200130, 20200131, 20200201, 20200202])
    dated = DATA.assign(t=days[DATA.t]).assign(t=lambda d: d.t.mask(d.index == 0))
    assert_same(fit(dated, correlation="ar1", date_format="%Y%m%d"), fit(DATA[1:], correlation="ar1"))
    data = DATA.assign(dose=np.where(DATA.t % 2, 0.1, 0.2))
    folder = in_two_files(tmp_path, data[FIRST], data[~FIRST].astype({"dose": "float32"}))
    assert fit(folder, blocks="dose").blocks == ["0.1", "0.2"]


def test_labels_or_zones_in_only_some_files_are_refused(tmp_path):
    data = DATA[["id", "t", "y"]].assign(sex=1 + DATA.id % 2)
    pyreadstat.write_sav(data[FIRST], tmp_path / "a.sav", variable_value_labels={"sex": {1: "male", 2: "female"}})
    pyreadstat.write_sav(data[~FIRST], tmp_path / "b.sav")
    with refusal("sex", "labels in only some"):
        fit(tmp_path, "y ~ C(sex)")
    timed = DATA.assign(t=pd.Timestamp("2024-01-01 08:00") + pd.to_timedelta(DATA.t, "h"))
    zoned = timed[~FIRST].assign(t=lambda d: d.t.dt.tz_localize("Asia/Tokyo"))
    for suffix in ("parquet", "csv"):
        with refusal("t has a time zone in only some"):
            fit(in_two_files(tmp_path / suffix, timed[FIRST], zoned, suffix), timezone="Asia/Tokyo")


def test_a_code_for_missing_is_not_taken_for_a_rank(tmp_path):
    data = DATA[["id", "t", "x1"]].assign(y=np.where(DATA.t == 1, 0, 1 + (DATA.y > DATA.y.median())))
    pyreadstat.write_sav(data, tmp_path / "a.sav", variable_value_labels={"y": {0: "not asked", 1: "no", 2: "yes"}})
    asked = data[data.y > 0].assign(y=lambda d: d.y - 1)
    assert_same(fit(tmp_path / "a.sav", "y ~ x1", missing=["y=0"]), fit(asked, "y ~ x1"))


@pytest.mark.parametrize("share", [0.3, 0.7])
def test_two_declared_levels_are_an_outcome_even_if_one_looks_like_no(share):
    is_positive = DATA.y > DATA.y.quantile(share)
    coded = fit(DATA.assign(y=pd.Categorical(np.where(is_positive, "P", "N"))), family="binomial")
    assert_same(coded, fit(DATA.assign(y=is_positive), family="binomial"))


def test_a_wide_ordered_time_keeps_its_order_if_one_column_is_text():
    visits = ["base", "week2", "week10", "end"]
    wide = widen(DATA, ["y"], ["x2"])
    wide = wide.assign(**{f"t_{at}": pd.Categorical([one] * 60, visits, True) for at, one in enumerate(visits, 1)})
    expected = fit(DATA, "y ~ x2", correlation="ar1")
    assert_same(fit(wide.assign(t_4="end"), "y ~ x2", correlation="ar1"), expected)


def test_named_visits_may_turn_up_late(tmp_path, engine):
    rng = np.random.default_rng(0)
    visits = np.repeat(["base", "mid", "late", "end"], n := 30_000)
    data = pd.DataFrame({"id": np.tile(np.arange(n), 4), "t": visits, "y": rng.normal(size=4 * n)})
    by_visit = fit(write(data, tmp_path), "y ~ 1", correlation="unstructured", engine=engine)
    assert_same(by_visit, fit(data.sort_values("id"), "y ~ 1", correlation="unstructured"), 1e-5)
    assert pickle.loads(pickle.dumps(LateTextError("t", ("end",)))).visits == ("end",)


def test_text_that_begins_as_orc_does_is_text(tmp_path):
    DATA.rename(columns={"id": "ORCID"}).to_csv(tmp_path / "a.csv", index=False)
    assert fit(tmp_path / "a.csv", subject="ORCID").n_subjects == 60


def test_damaged_archives_get_a_message(tmp_path):
    text = DATA.to_csv().encode()
    with zipfile.ZipFile(tmp_path / "a.csv.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    (tmp_path / "a.csv.xz").write_bytes(lzma.compress(text))
    for file in tmp_path.iterdir():
        whole = file.read_bytes()
        file.write_bytes(whole[:36] + b"\xff" * 14 + whole[50:])
        with refusal("Cannot read", file.name):
            fit(file)


def test_missing_codes_for_a_part_of_the_subject_are_refused():
    with refusal("subject column id"):
        fit(DATA, subject="arm,id", missing="id=3")
    assert (
        fit(DATA, "y ~ C(arm)", subject="arm,id", missing="arm=low").n_subjects == DATA[DATA.arm != "low"].id.nunique()
    )


def test_durations_and_thousands_in_paths_are_numbers(tmp_path):
    days = np.array([30, 120])[DATA.id % 2]
    data = DATA.assign(wait=pd.to_timedelta(days, "D").as_unit("ns"), mg=np.where(FIRST, 500, 2000))
    assert_same(fit(data, "y ~ C(wait)"), fit(data.assign(wait=days), "y ~ C(wait)"))
    for mg, part in data.groupby("mg"):
        (folder := tmp_path / f"mg={mg:,}").mkdir()
        write(part[["id", "t", "y"]], folder)
    assert_same(fit(tmp_path, "y ~ mg", decimal="."), fit(data, "y ~ mg"))


def test_a_column_that_only_a_later_file_has_is_no_term_for_a_dot(tmp_path):
    data = DATA[["id", "t", "y", "x1"]]
    folder = in_two_files(tmp_path, data[FIRST], data[~FIRST].assign(note="a"), "csv")
    assert_same(fit(folder, "y ~ ."), fit(data, "y ~ ."))
