"""Labelled columns and R's classes mean what they do in the programs that saved them."""

import datetime
import struct

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import assert_same, fit, panel, refusal, widen

DATA = panel(60, 4).round(3)[["id", "t", "y", "x1", "x2", "arm"]]
ARMS = {1: "high", 2: "low", 3: "none", 9: "refused"}
CODES = DATA.arm.map({word: code for code, word in ARMS.items()}).mask(DATA.id < 4, 9)
ANSWERED = DATA[DATA.id >= 4]
SCALE = {1: "never", 2: "-", 3: "-", 4: "often", 9: "refused"}


def r_value(value, **attributes):
    """In R's own serialisation: a list, or an array of text, integers or doubles."""

    def text(word):
        return struct.pack(">ii", 0x8009, len(word.encode())) + word.encode()

    if isinstance(value, list):
        kind, body = 19, b"".join(value)
    elif value.dtype.kind in "UO":
        kind, body = 16, b"".join(map(text, value))
    else:
        kind, body = (
            (13, value.astype(">i4").tobytes()) if value.dtype.kind == "i" else (14, value.astype(">f8").tobytes())
        )
    flags = kind | (0x100 if "class" in attributes else 0) | (0x200 if attributes else 0)
    for name, inner in attributes.items():
        body += (
            struct.pack(">ii", 0x402, 1)
            + text(name)
            + (inner if isinstance(inner, bytes) else r_value(np.array(inner)))
        )
    return struct.pack(">ii", flags, len(value)) + body + (struct.pack(">i", 254) if attributes else b"")


def classed(value, *classes, **attributes):
    return r_value(value, **attributes, **{"class": classes})


def write_rds(path, data, **special):
    columns = {name: r_value(data[name].to_numpy()) for name in data if name not in special} | special
    about = {"names": list(columns), "row.names": [-(2**31), -len(data)]}
    path.write_bytes(
        b"X\n" + struct.pack(">iii", 2, 0x40300, 0x20300) + classed(list(columns.values()), "data.frame", **about)
    )
    return path


def haven(codes, labels, **more):
    named = r_value(np.array(list(labels), dtype=float), names=list(labels.values()))
    return classed(np.asarray(codes, dtype=float), "haven_labelled", "vctrs_vctr", "double", labels=named, **more)


@pytest.fixture(params=["sav", "dta", "rds"])
def save(request, tmp_path):
    def saved(data, **labels):
        path = tmp_path / f"a.{request.param}"
        if request.param == "rds":
            return write_rds(path, data, **{name: haven(data[name], words) for name, words in labels.items()})
        getattr(pyreadstat, f"write_{request.param}")(data, str(path), variable_value_labels=labels)
        return path

    return saved


@pytest.mark.parametrize("missing", ["arm=9", "arm=refused"])
def test_a_code_is_dropped_and_the_labels_stay(save, missing):
    result = fit(save(DATA.assign(arm=CODES), arm=ARMS), "y ~ x1 + arm", missing=missing)
    assert_same(result, fit(ANSWERED, "y ~ x1 + arm"))
    assert list(result.params.index)[2:] == ["arm[T.low]", "arm[T.none]"] and not result.warnings


def test_an_unlabelled_code_may_be_dropped_too(save):
    path = save(DATA.assign(arm=CODES), arm={code: ARMS[code] for code in (1, 2, 3)})
    assert_same(fit(path, "y ~ arm", missing="arm=9"), fit(ANSWERED, "y ~ arm"))


def test_a_partly_labelled_number(save):
    whole = DATA.assign(x2=(10 * DATA.x2).round().clip(-8))
    path = save(whole.assign(x2=whole.x2.mask(whole.id < 4, -9).astype(int)), x2={-9: "refused"})
    assert "-9 = refused" in fit(path).warnings[0]
    for missing in ("x2=-9", "x2=refused"):
        assert_same(result := fit(path, missing=missing), fit(whole[whole.id >= 4]))
        assert not result.warnings


def test_a_scale_as_the_outcome_counts_by_its_codes(save):
    scored = DATA.assign(y=(DATA.y + 2).round().clip(1, 4).astype(int))
    path = save(scored, y=SCALE)
    assert_same(fit(path), fit(scored))
    assert_same(fit(path, "I(y == 'often') ~ x1"), fit(scored, "I(y == 4) ~ x1"))
    wide = save(widen(scored, plain=("x2",)), **{f"y_{t}": SCALE for t in range(1, 5)})
    assert_same(fit(wide), fit(scored))


def test_two_labels_as_the_outcome_are_binary(save):
    data = DATA.assign(y=(DATA.y > 0).astype(int))
    path = save(data.assign(y=(data.y + 1).mask(data.id < 4, 9)), y={1: "well", 2: "ill", 9: "refused"})
    result = fit(path, family="binomial", missing="y=9")
    assert_same(result, fit(data[data.id >= 4], family="binomial"))
    assert "1 where y is ill" in result.summary()


@pytest.mark.parametrize("declared", [{"na_values": [9.0]}, {"na_range": [7.0, np.inf]}])
def test_missing_values_declared_in_r(tmp_path, declared):
    path = write_rds(tmp_path / "a.rds", DATA, arm=haven(CODES, ARMS, **declared))
    assert_same(fit(path, "y ~ arm"), fit(ANSWERED, "y ~ arm"))


def test_r_dates_and_long_integers(tmp_path):
    days = 18000 + DATA.t.to_numpy() ** 2 * 20
    when = pd.DatetimeIndex(pd.to_datetime(days, unit="D"))
    fields = {"sec": 0.0 * days, "min": 0 * days, "hour": 0 * days, "mday": when.day, "mon": when.month - 1}
    fields |= {"year": when.year - 1900, "isdst": 0 * days}
    broken_down = [r_value(np.asarray(values)) for values in fields.values()]
    times = {
        "IDate": classed(days, "IDate", "Date"),
        "POSIXct": classed(days * 86400.0, "POSIXct", "POSIXt"),
        "POSIXlt": classed(broken_down, "POSIXlt", "POSIXt", names=list(fields), tzone=["UTC"]),
    }
    big = {"id": 2**60 + DATA.id.to_numpy(), "x2": (1000 * DATA.x2).round().astype(np.int64).to_numpy()}
    special = {name: classed(values.view(np.float64), "integer64") for name, values in big.items()}
    path, plain = write_rds(tmp_path / "a.rds", DATA, **times, **special), DATA.assign(t=days, x2=big["x2"])
    for name in times:
        assert_same(
            fit(path, f"y ~ x2 + {name}", time=name, correlation="ar1"), fit(plain, "y ~ x2 + t", correlation="ar1")
        )


def test_r_matrix_columns(tmp_path):
    subjects = DATA.groupby("id")[["x2"]].first().reset_index()
    matrix = DATA.pivot(index="id", columns="t", values="y").to_numpy()
    special = {
        "y": classed(matrix.ravel("F"), "AsIs", dim=matrix.shape),
        "x2": r_value(subjects.x2.to_numpy(), dim=[60, 1]),
        "words": r_value(np.array(["a"] * 120), dim=[60, 2]),
        "model": r_value([r_value([r_value(np.arange(2)), r_value(np.array(["a"]))])] * 60),
    }
    path = write_rds(tmp_path / "a.rds", subjects, **special)
    assert_same(fit(path, "y ~ x2 + t"), fit(DATA, "y ~ x2 + t"))
    with refusal("words", "matrix of text"):
        fit(path, "y ~ words")


HOURS = DATA.assign(x1=(np.abs(DATA.x1) * 40).round() * 3600)


@pytest.mark.parametrize(
    "suffix, display, unit",
    [("sav", "TIME8", 1), ("sav", "DTIME11", 1), ("xpt", "TIME8.", 1), ("dta", "%tcHH:MM:SS", 1000)],
)
def test_durations_past_a_day(tmp_path, suffix, display, unit):
    write = getattr(pyreadstat, f"write_{suffix}".replace("xpt", "xport"))
    write(HOURS.assign(x1=HOURS.x1 * unit), str(tmp_path / f"a.{suffix}"), variable_format={"x1": display})
    assert_same(fit(tmp_path / f"a.{suffix}"), fit(HOURS))


def test_durations_in_a_workbook(tmp_path):

    book = openpyxl.Workbook()
    book.active.append(list(HOURS))
    for row in HOURS.to_dict("records"):
        book.active.append(list((row | {"x1": datetime.timedelta(seconds=row["x1"])}).values()))
    book.save(tmp_path / "a.xlsx")
    assert_same(fit(tmp_path / "a.xlsx"), fit(HOURS))


def test_an_impossible_date_matters_only_if_it_is_used(tmp_path):
    pyreadstat.write_sav(DATA.assign(born=1e15), str(tmp_path / "a.sav"), variable_format={"born": "DATE11"})
    assert_same(fit(tmp_path / "a.sav"), fit(DATA))
    with refusal("a.sav"):
        fit(tmp_path / "a.sav", "y ~ born")
