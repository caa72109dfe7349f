"""Tables with labels, intervals and p-values, in every format."""

import io
import re
import zipfile

import docx
import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.cli import main
from ddimm_spark.views.numbers import in_a_paper

HOSTILE = "<b>&\\ =cmd|x_1\x07"


@pytest.fixture(scope="module")
def data():
    rows = panel(200, 4, "binomial")
    return rows.assign(sex=np.where(rows.id % 5 < 2, "F", "M"), cost=np.exp(rows.x2))


@pytest.fixture(scope="module")
def adjusted(data):
    return fit(data, "y ~ C(arm, Treatment('low')) + x1 + log(cost) + sex * x1", family="binomial")


def cells(table):
    """The rows of a table in Markdown."""
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines()]


def in_word(path):
    (table,) = docx.Document(path).tables
    return [[cell.text for cell in row.cells] for row in table.rows]


def test_a_word_table_has_the_figures_under_their_labels(adjusted, tmp_path):
    labels = {"arm": "Treatment", "arm[low]": "Low dose", "cost": "Cost", "sex[T.M]": "Men", "unused": "Nothing"}
    path = ddimm.compare(adjusted, exponentiate=True, labels=labels, criteria=False, out=tmp_path / "t.docx")
    heading, *rows = in_word(path)
    assert heading == ["", "Odds ratio (95% CI)", "p-value"]
    assert [row[0] for row in rows] == [
        *("Intercept", "Treatment", "high", "Low dose", "none", "x1", "log(Cost)", "sex", "F", "Men"),
        *("sex × x1", "M (vs F)", "Subjects", "Responses"),
    ]
    assert rows[3][1:] == ["1 (reference)", ""]
    expected = adjusted.table(exponentiate=True).loc["C(arm, Treatment('low'))[T.high]"]
    assert rows[2][1] == f"{expected.estimate:.2f} ({expected.ci_low:.2f} to {expected.ci_high:.2f})"
    assert float(rows[2][2]) == pytest.approx(expected.p_value, abs=5e-4)


@pytest.mark.parametrize(
    "show, titles, pattern",
    [
        ("errors", ["Estimate (SE)"], r"\S+ \(\S+\)"),
        ("intervals", ["Estimate (95% CI)"], r"\S+ \(\S+ to \S+\)"),
        ("p", ["Estimate", "p-value"], r"\S+"),
        (["p", "errors,intervals"], ["Estimate (95% CI)", "SE", "p-value"], r"\S+ \(\S+ to \S+\)"),
    ],
)
def test_what_is_shown(show, titles, pattern, adjusted):
    heading, _, intercept, *_ = cells(ddimm.compare(adjusted, show=show, format="markdown"))
    assert heading[1:] == titles and re.fullmatch(pattern, intercept[1])


def test_each_fit_has_its_own_reference_and_a_coding_without_one_keeps_its_names(data, adjusted):
    fits = {"a": adjusted, "b": fit(data, "y ~ arm + C(sex, Sum)", family="binomial")}
    rows = {row[0]: row[1:] for row in cells(ddimm.compare(fits, show="errors", format="markdown"))}
    assert [rows[f"&emsp;{level}"].count("0 (reference)") for level in ("high", "low", "none")] == [1, 1, 0]
    assert rows[r"C(sex, Sum)\[S.F\]"][0] == ""


@pytest.mark.parametrize("ending, write", [("dta", pyreadstat.write_dta), ("sav", pyreadstat.write_sav)])
def test_a_files_own_labels_last_through_a_stored_run(ending, write, data, tmp_path, capsys):
    rows = data[["id", "t", "y", "x1"]].assign(arm=1.0 * (data.id % 2))
    described = {"column_labels": {"x1": "Age (years)", "arm": "Treatment"}}
    write(rows, tmp_path / f"d.{ending}", variable_value_labels={"arm": {0: "placebo", 1: "drug"}}, **described)
    fit(tmp_path / f"d.{ending}", "y ~ arm + x1", out=tmp_path / "run")
    ddimm.combine(tmp_path / "run", out=tmp_path / "again")
    assert main(["compare", str(tmp_path / "again"), "--show=intervals", "--labels=arm=Group (1=drug)"]) == 0
    labels = [line.split("   ")[0] for line in capsys.readouterr().out.splitlines()[2:7]]
    assert [one.rstrip() for one in labels] == ["Intercept", "Group (1=drug)", "  placebo", "  drug", "Age (years)"]


def test_margins_means_and_imputations_stand_beside_a_fit(data):
    fits = [fit(data.assign(x1=data.x1 + k * data.x2 / 9), "y ~ arm + x1", family="binomial") for k in range(3)]
    found = {"odds": fits[0], "risk": fits[0].means("arm"), "gap": fits[0].margins("arm"), "all": ddimm.pool(fits)}
    table = cells(ddimm.compare(found, show="p", exponentiate=True, format="markdown"))
    assert table[0][1:] == [
        *(r"odds\: Odds ratio", "p-value", r"risk\: Adjusted mean", r"gap\: Difference", "p-value"),
        *(r"all\: Odds ratio", "p-value"),
    ]
    rows = {row[0]: row[1:] for row in table}
    assert rows["&emsp;high"][::3] == ["1 (reference)", "0 (reference)", ""] and rows["Imputations"][5] == "3"
    shown = [float(rows["&emsp;low"][at]) for at in (0, 2, 3, 5)]
    expected = [np.exp(fits[0].params.iloc[1]), found["risk"].params.iloc[1], found["gap"].params.iloc[0]]
    np.testing.assert_allclose(shown, [*expected, np.exp(found["all"].params.iloc[1])], atol=0.006)
    assert "arm: low - high" in ddimm.compare(found["gap"])


def test_the_margins_that_runs_have_stored(data, tmp_path, capsys):
    run = fit(data, "y ~ arm * sex + x1", family="binomial", margins=["arm", "x1"], by="sex", out=tmp_path / "run").path
    assert main(["compare", run, "--estimates=margins", "--show=intervals", "--labels=sex[F]=women"]) == 0
    table = capsys.readouterr().out
    assert "arm (sex = women)" in table and "x1 (sex = M)" in table and "Average effect" in table
    both = ddimm.compare(run, estimates="means,margins", show="p", format="csv").splitlines()[0]
    assert both.endswith("run Adjusted mean estimate,run Average effect estimate,run Average effect p_value")
    with refusal("no means stored", "--margins"):
        ddimm.compare(fit(data, "y ~ x1", margins="x1"), estimates="means")


def test_curves_thresholds_and_terms_of_a_block(data):
    graded = data.assign(y=pd.qcut(data.x2, 3, labels=False))
    fits = {
        "curve": fit(panel(60, 12), "y ~ x1 + arm", curves="1 + arm"),
        "ordered": fit(graded, "y ~ x1", family="ordinal"),
        "blocks": fit(data, "y ~ x1 + sex", blocks=2, per_block="sex"),
    }
    rows = {row[0]: row[1:] for row in cells(ddimm.compare(fits, show="errors", format="markdown", criteria=False))}
    assert rows["&emsp;low"] == ["curve", "", ""] and "Thresholds" in rows and "sex" not in rows


@pytest.mark.parametrize(
    "formula, options, title",
    [
        ("cost ~ arm", {"family": "gamma"}, "exp(estimate)"),
        ("log10(cost) ~ arm", {}, "exp(estimate)"),
        ("log(cost) ~ arm", {}, "Ratio"),
        ("y ~ arm", {"family": "poisson"}, "Ratio of means"),
        ("y ~ arm", {"family": "binomial", "link": "log"}, "Risk ratio"),
    ],
)
def test_only_a_ratio_is_called_one(formula, options, title, data, caplog):
    result = fit(data, formula, **options)
    for found in (result, result.contrast("arm[T.low] - arm[T.none]")):
        assert cells(ddimm.compare(found, exponentiate=True, show="p", format="markdown"))[0][1] == title
    assert ("is a ratio only" in caplog.text) == (title == "exp(estimate)")


def test_means_of_a_logarithm_say_so_and_a_contrast_of_risks_is_no_logarithm(data, adjusted):
    means = fit(data, "log(cost) ~ arm").means("arm")
    assert "Adjusted mean of log(cost)" in ddimm.compare(means, show="errors")
    table = cells(ddimm.compare(means, show="p", exponentiate=True, decimals=4, format="markdown"))
    assert [table[0][1], table[3][1]] == ["Geometric mean", f"{np.exp(data.x2[data.arm == 'high'].mean()):.4f}"]
    gap = adjusted.means("arm").contrast("arm: high - arm: low")
    assert f"{gap.params.item():.4f}" in ddimm.compare(gap, exponentiate=True, decimals=4)


def test_slopes_and_their_differences_have_lines_of_their_own(data):
    fits = [fit(data, formula) for formula in ("y ~ sex * x1", "y ~ sex + sex:x1", "y ~ relevel(sex, ref='M') * x1")]
    rows = cells(ddimm.compare(fits, show="errors", format="markdown", criteria=False))
    found = {row[0].removeprefix("&emsp;"): [bool(cell) for cell in row[1:]] for row in rows[8:12]}
    assert found == {"M (vs F)": [1, 0, 0], "F": [0, 1, 0], "M": [0, 1, 0], "F (vs M)": [0, 0, 1]}


def test_titles_can_be_changed_and_lines_left_out(data, caplog):
    fits = {"a": fit(data.assign(ward=data.id % 9), "y ~ sex", cluster="ward"), "b": fit(data[8:], "y ~ sex")}
    labels = {"a": "All", "Intercept": "", "Subjects": "Patients", "Responses": "", "sex": {"F": "women"}}
    heading, _, *rows = cells(ddimm.compare(fits, labels=labels, format="markdown"))
    assert heading[1].startswith("All") and "QICs cannot be compared" in caplog.text
    assert [row[0] for row in rows] == ["sex", "&emsp;women", "&emsp;M", "Clusters", "Patients"]
    ddimm.pool(fit(data, "y ~ sex"), fits["b"])
    assert "different numbers of responses" in caplog.text


def test_sites_have_labels_and_say_if_they_are_not_done(data, tmp_path):
    found = ddimm.combine(fit(data, "y ~ arm", family="binomial", aggregates=tmp_path / "a.json").path)
    table = ddimm.compare(found, labels={"arm": "Treatment"}, exponentiate=True)
    assert "Treatment" in table and "Odds ratio" in table and table.split()[-2:] == ["Converged", "NO"]


def test_csv_has_the_figures_unrounded(adjusted):
    table = pd.read_csv(
        io.StringIO(ddimm.compare({"a": adjusted}, show="intervals,p", labels={"x1": "Age"}, format="csv")),
        index_col="name",
    )
    assert list(table.columns) == ["term", "level", "a estimate", "a ci_low", "a ci_high", "a p_value"]
    assert table.loc["sex[T.M]", ["term", "level"]].tolist() == ["sex", "M"] and pd.isna(table.level["x1"])
    np.testing.assert_allclose(table["a ci_low"].dropna(), adjusted.conf_int()[0])


def test_a_users_words_stay_words(data, tmp_path):
    fits, labels = {HOSTILE: fit(data.assign(sex=data.sex.replace("M", HOSTILE)), "y ~ sex + x1")}, {"x1": "=1+1"}
    page = ddimm.compare(fits, labels=labels, format="html")
    assert "<b>" not in page and page.count("&lt;b&gt;&amp;") == 2 and page._repr_html_().startswith("<table")
    assert "'=1+1" in ddimm.compare(fits, labels=labels, format="csv")
    assert r"\quad \ensuremath{<}b" in ddimm.compare(fits, labels=labels, format="latex")
    path = ddimm.compare(fits, format="docx", out=tmp_path / "t.docx")
    assert in_word(path)[0][1] == HOSTILE.replace("\x07", " ") and zipfile.ZipFile(path).testzip() is None


@pytest.mark.parametrize(
    "options, words",
    [
        ({"format": "docx"}, ["--out"]),
        ({"format": "html", "out": "table.docx"}, ["table.docx", ".html"]),
        ({"out": "data.parquet"}, ["data.parquet", ".docx"]),
        ({"show": "interval"}, ["--show", "intervals"]),
        ({"labels": "age"}, ["NAME=LABEL"]),
        ({"labels": "arm=Arm,age=Age (years)"}, ["once for each"]),
        ({"decimals": -1}, ["--decimals"]),
        ({"estimates": "margin"}, ["margins"]),
    ],
)
def test_refused(options, words, adjusted):
    with refusal(*words):
        ddimm.compare(adjusted, **options)


@pytest.mark.parametrize(
    "value, error, is_ratio, shown",
    [
        (1.3124, 0.24, True, "1.31"),
        (1.04, 15.0, True, "1.04"),
        (141.2, 15.0, True, "141"),
        (0.00312, 0.2, True, "0.0031"),
        (-0.001, 0.3, False, "0.00"),
        (-1234.56, 45.0, False, "-1235"),
    ],
)
def test_rounding(value, error, is_ratio, shown):
    assert in_a_paper(value, error, is_ratio) == shown


def test_the_tables_of_margins_say_what_each_row_is_of(data):
    rows = data.rename(columns={"sex": "level"})
    result = fit(rows, "y ~ arm * level + x1", family="binomial")
    table = result.margins("arm", at={"x1": [0, 1]}, by="level").table()
    assert list(table.columns[5:]) == ["variable", "level", "reference", "x1", "level_"]
    (name,) = table.query("level == 'none' and x1 == 1 and level_ == 'F'").index
    assert name == "arm: none - high | x1 = 1, level = F"
    assert result.means("arm").table().level.tolist() == ["high", "low", "none"]
    assert result.margins("x1").table()[["variable", "level"]].to_numpy().tolist() == [["x1", None]]


def test_the_summary_has_few_degrees_of_freedom_rho_and_alpha():
    result = fit(panel(30, 5, "negative-binomial"), "y ~ x1", family="negative-binomial", correlation="exchangeable")
    lines, own = result.summary().splitlines(), result.cell_params().set_index("name").estimate
    assert next(line for line in lines if line.startswith("x1 ")).split()[-1] == f"{result.df['x1']:.0f}"
    for name in ("rho", "alpha"):
        assert any(line.startswith(f"{name.title():11}{own[name]:.3g}") for line in lines)
    assert " df\n" not in fit(panel(2000, 2), "y ~ x1").summary()
