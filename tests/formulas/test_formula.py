"""Formulas give formulaic's own columns, the same in every cell."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from support import assert_same, fit, panel, refusal

import ddimm_spark as ddimm

DATA = panel(300, 8).assign(flag=lambda d: d.w > 1, dose=lambda d: d.id % 4 * 2.5)


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * arm",
        "0 + arm + x1",
        "arm:x1 + C(cohort):C(period)",
        "arm * C(cohort) * x1",
        "C(arm, contr.sum) + C(period, contr.poly) + C(dose)",
        "C(arm, Treatment('low')) + C(period, levels=[3, 1, 2])",
        "C(x1 > 0) + I(arm == 'low') + flag",
        "bs(x1, df=5) + cr(x2, df=3, constraints='center')",
        "poly(x1, 3):arm + poly(t, 2, raw=True)",
        "center(x1) + scale(log(w)) + {x2 ** 2} + np.maximum(x2, 0)",
        "(x1 + x2 + w)**2 - x1:w",
    ],
)
def test_columns_are_those_of_formulaic(terms, tmp_path):
    design = formulaic.model_matrix(terms, DATA)
    orthogonal = [name for name in design.columns if name.startswith("poly(x1, 3)")]
    design[orthogonal] *= np.sqrt(len(DATA))  # ours have a mean square of 1, and not a sum of squares
    expected = np.linalg.lstsq(design.to_numpy(float), DATA.y)[0]
    result = fit(DATA, f"y ~ {terms}", blocks=2, groups=2, combine="average", out=tmp_path / "run")
    assert list(result.params.index) == list(design.columns)
    np.testing.assert_allclose(result.params, expected, atol=1e-9)
    np.testing.assert_allclose(
        ddimm.load(result.path).predict(DATA.head(9))["mean"], design.head(9) @ expected, atol=1e-9
    )


@pytest.mark.parametrize(
    "formula",
    [
        "`blood pressure` ~ log(`dose.mg`) + âge",
        "blood pressure ~ log(dose.mg) + âge",
        "Q('blood pressure') ~ log(Q('dose.mg')) + `âge`",
    ],
)
def test_names_with_spaces_dots_and_accents(formula):
    renamed = DATA.rename(
        columns={"y": "blood pressure", "w": "dose.mg", "x2": "a\u0302ge", "id": "subject no.", "t": "día"}
    )
    assert_same(
        fit(renamed, formula, subject="subject no.", time="día", blocks=2), fit(DATA, "y ~ log(w) + x2", blocks=2)
    )


def test_columns_may_share_a_name_with_a_transform():
    renamed = DATA.rename(columns={"w": "scale", "x1": "center", "arm": "C"})
    assert_same(fit(renamed, "y ~ log(scale) + center + C(C)"), fit(DATA, "y ~ log(w) + x1 + arm"))


def test_ordered_categories_keep_their_order(tmp_path):
    data = DATA.assign(arm=pd.Categorical(DATA.arm, ["none", "unused", "low", "high"], ordered=True))
    data.to_parquet(tmp_path / "a.parquet")
    for source in (data, tmp_path / "a.parquet"):
        result = fit(source, "y ~ arm")
        assert list(result.params.index) == ["Intercept", "arm[T.low]", "arm[T.high]"]
        assert "arm = none" in result.summary()


def test_numbers_stored_as_a_category_are_one(tmp_path):
    data = DATA.assign(g=pd.Categorical(DATA.id % 3, [2, 10, 1, 0]), band=pd.cut(DATA.w, [0, 1, 2]))
    assert list(fit(data, "y ~ g + band").params.index[1:]) == ["g[T.1]", "g[T.0]", "band[T.(1, 2]]"]
    data.drop(columns="band").to_parquet(tmp_path / "a.parquet")
    assert len(fit(tmp_path / "a.parquet", "y ~ g").params) == 3


def test_an_ordered_category_serves_as_time_term_and_block():
    visits = [f"V{t}" for t in range(5, 13)]
    data = DATA.assign(visit=pd.Categorical.from_codes(DATA.t - 1, visits, ordered=True))
    result = fit(data, "y ~ x1 + visit", time="visit", blocks=2, correlation="ar1")
    assert_same(result, fit(DATA, "y ~ x1 + C(t)", blocks=2, correlation="ar1"))
    assert (result.blocks, result.params.index[2]) == (["V5 to V8", "V9 to V12"], "visit[T.V6]")
    assert fit(data, blocks="visit").blocks == visits
    own = fit(data, time="visit", blocks=2, per_block="1")
    np.testing.assert_allclose(own.predict(data.astype({"visit": str}))["mean"], own.predict(data)["mean"])


def test_dates_as_eight_digits_and_as_codes():
    dated = DATA.assign(t=pd.Timestamp("2020-01-27") + pd.to_timedelta(DATA.t, "D"))
    digits = dated.assign(t=dated.t.dt.strftime("%Y%m%d").astype(int))
    assert_same(fit(digits, correlation="ar1", date_format="%Y%m%d"), fit(DATA, correlation="ar1"))
    assert_same(fit(dated, missing="t=2020-01-28"), fit(DATA[DATA.t > 1]))


def test_a_level_seen_only_in_dropped_rows_is_not_a_level():
    data = DATA.assign(arm=DATA.arm.where(DATA.id > 9, "aaa"), y=DATA.y.where(DATA.id > 9))
    assert_same(fit(data, "y ~ arm + bs(x1, df=4)"), fit(data.dropna(), "y ~ arm + bs(x1, df=4)"))


def test_an_offset_may_be_a_transform():
    data = panel(family="poisson")
    assert_same(
        fit(data, family="poisson", offset="log(w)"), fit(data.assign(o=np.log(data.w)), family="poisson", offset="o")
    )


def test_per_block_terms_need_not_be_in_the_formula():
    assert_same(fit(DATA, "y ~ x1 - 1", per_block="1 + x2", blocks=2), fit(DATA, per_block=["x2", "1"], blocks=2))


@pytest.mark.parametrize(
    "formula, words",
    [
        ("y ~ x1 + xx2", ["'xx2'", "'x2'"]),
        ("y ~ x1 +", ["formula"]),
        ("x1 + x2", ["outcome ~ terms"]),
        ("y + x1 ~ x2", ["one outcome"]),
        ("y ~ x1 + (1 | id)", ["random effect", "--subject"]),
        ("y ~ 0", ["no terms"]),
        ("y ~ y + x1", ["both sides"]),
        ("y ~ log(x1)", ["log(x1)", "nan", "x1 = -"]),
        ("y ~ I(x1 != 'a')", ["numbers with text"]),
        ("y ~ cr(x1, df=4)", ["collinear", "constraints='center'"]),
        ("y ~ log(arm)", ["arm holds text"]),
        ("y ~ I(x1 - x1.mean())", ["x1.mean", "documented"]),
        ("y ~ np.cumsum(x1)", ["np.cumsum"]),
        ("y ~ lag(x1)", ["'lag'"]),
        ("y ~ I(__import__('os').getpid())", ["not a valid expression"]),
        ("y ~ C(arm, np.load('x'))", ["np.load"]),
        ("y ~ C(id)", ["| id"]),
        ("y ~ C(x1)", ["C(x1)", "1,000", "id"]),
        ("y ~ C(x2)", ["300 levels", "300 subjects"]),
        ("y ~ C(id // 2):C(t)", ["subject id"]),
        ("y ~ C(np.round(x1, 1)):C(np.round(x2, 1))", ["1,000 coefficients"]),
        ("y ~ C(t > 0)", ["single level"]),
        ("y ~ C(arm, levels=['low', 'high'])", ["'none'", "does not know"]),
        ("y ~ C(arm, Treatment('medium'))", ["medium", "'high'"]),
        ("arm ~ x1", ["arm holds text", "I(arm =="]),
    ],
)
def test_faulty_formulas(formula, words):
    with refusal(*words):
        fit(DATA, formula)
