"""QIC, and fits side by side."""

import csv
import io

import numpy as np
import pytest
import statsmodels.api as sm
from support import fit, panel, refusal

import ddimm_spark as ddimm
from ddimm_spark.cli import main

families = sm.families


@pytest.mark.parametrize(
    "options, family",
    [
        ({"family": "gaussian"}, families.Gaussian()),
        ({"family": "binomial", "link": "probit"}, families.Binomial(families.links.Probit())),
        ({"family": "poisson"}, families.Poisson()),
        ({"family": "gamma", "link": "log"}, families.Gamma(families.links.Log())),
        ({"family": "negative-binomial", "alpha": 0.5}, families.NegativeBinomial(alpha=0.5)),
    ],
)
def test_qic_is_the_deviance_and_twice_the_trace(options, family):
    data = panel(family=options["family"], keep=0.9)
    result = fit(data, correlation="ar1", weights="w", **options)
    model = sm.GLM.from_formula("y ~ x1 + x2", data, family=family, var_weights=data.w)
    mean = model.predict(result.params)
    scale = model.estimate_scale(mean)
    cic = np.trace(-model.hessian(result.params, scale=scale, observed=False) @ result.cov_params())
    deviance, found = family.deviance(data.y, mean, data.w) / scale, result.qic()
    assert found[["qic", "qicu", "cic", "scale"]].tolist() == pytest.approx(
        [deviance + 2 * cic, deviance + 6, cic, scale]
    )


def test_cic_finds_the_correlation_and_qic_the_terms(engine):
    data = panel(300)
    cics = {name: fit(data, correlation=name).qic(engine=engine).cic for name in ("independence", "ar1")}
    assert cics["ar1"] < cics["independence"]
    table = ddimm.compare({"short": fit(data, "y ~ x1"), "right": fit(data)}, format="csv")
    rows = {row[0]: row[1:] for row in csv.reader(io.StringIO(table))}
    assert float(rows["QIC"][2]) + 100 < float(rows["QIC"][0]) and rows["x2"][0] == "" and rows["Subjects"][0] == "300"


def test_names_stay_text_in_every_format():
    data = panel().assign(
        arm=lambda d: d.arm.replace({"low": r"a|b_c*<i>\input{x}$", "none": "to 10% &\nmore", "high": "A"})
    )
    fits = {"=cmd()": fit(data, "y ~ arm"), "[b](c)": fit(data.rename(columns={"x1": "-x"}), "y ~ `-x`")}
    text, markdown, latex, table = (ddimm.compare(fits, format=name) for name in ("text", "markdown", "latex", "csv"))
    assert r"arm[T.a|b_c*<i>\input{x}$]" in text and "10% & more" in text
    assert r"a\|b\_c\*\<i\>\\input{x}\$" in markdown and r"\[b\](c)" in markdown
    assert (
        r"a\textbar{}b\_c*\ensuremath{<}i\ensuremath{>}\textbackslash{}input\{x\}\$" in latex
        and r"10\% \& more" in latex
    )
    rows = list(csv.reader(io.StringIO(table)))
    assert rows[0][1] == "'=cmd() estimate" and "'-x" in [row[0] for row in rows]
    assert float(rows[1][1]) == fits["=cmd()"].params["Intercept"]


def test_the_command_compares_stored_runs_of_any_kind(tmp_path, capsys):
    data = panel(family="poisson")
    fit(data, family="poisson", diagnostics=True, out=tmp_path / "counts")
    fit(data, family="poisson", curves="x2", out=tmp_path / "curved")
    fit(data.assign(y=data.y.clip(upper=2)), family="ordinal", out=tmp_path / "graded")
    assert main(["compare", *(str(tmp_path / name) for name in ("counts", "curved", "graded"))]) == 0
    printed = capsys.readouterr()
    rows = {line.split()[0]: line.split()[1:] for line in printed.out.splitlines()}
    assert rows["counts"] == ["curved", "graded"] and "curve" in rows["x2"] and len(rows["QIC"]) == 1 and "0|1" in rows
    assert "curved has no QIC" in printed.err and "--diagnostics" in printed.err and "Pass" not in printed.err


def test_refused():
    with refusal("'pdf'", "latex"):
        ddimm.compare(fit(panel()), format="pdf")
    with refusal("--model gee"):
        fit(panel(), model="huber").qic()


def test_negative_binomial_fits_compare_only_at_one_alpha(caplog):
    data = panel(150, 4, "poisson")
    for alpha, is_warned in ((0.5, False), (None, True)):
        ddimm.compare([fit(data, formula, family="negative-binomial", alpha=alpha) for formula in ("y ~ x1", "y ~ x2")])
        assert ("same --alpha" in caplog.text) == is_warned
