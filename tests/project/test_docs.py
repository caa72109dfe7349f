"""The manual's examples run, and its printed output is real.

On each page, `python` blocks and `sh` blocks of ddimm commands run in order in one folder. A `text` block is the
output of the block before it. `bash` blocks need a cluster, a network or minutes, and do not run.
"""

import re
import shlex
import shutil

import pandas as pd
import pytest
from offered import OF_A_CELL
from statsmodels.regression.linear_model import OLS
from support import ROOT

import ddimm_spark as ddimm
from ddimm_spark.cli import main, parsers
from ddimm_spark.formulas import r_dialect
from ddimm_spark.formulas.expression import FUNCTIONS, NUMPY
from ddimm_spark.formulas.transforms import STATEFUL

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path, monkeypatch, capsys):
    for folder in ("conf", "data"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    text, names, printed = page.read_text(), {}, ""
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "text":
            assert code.split() == printed.split(), printed
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
        elif language == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert (program, main(words)) == ("ddimm", 0), capsys.readouterr().err
        printed = capsys.readouterr().out
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / target if target else page
        assert linked.exists()
        assert not anchor or re.search(
            rf"^#+ {anchor.replace('-', '.')}$", linked.read_text(), re.MULTILINE | re.IGNORECASE
        )


def test_the_figure_quoted_for_ordinary_regression():
    flights = pd.read_parquet(ROOT / "data" / "flights.parquet")
    error = OLS.from_formula("delay ~ rain + fog + airport * hour", flights).fit().bse["rain"]
    assert all(f"at {error:.2f}" in (ROOT / name).read_text() for name in ("README.md", "Makefile"))


def test_the_reference_names_everything_public():
    text = (ROOT / "docs" / "reference.md").read_text()
    flags = {
        action.option_strings[0] for parser in parsers().values() for action in parser._actions if action.option_strings
    }
    classes = (ddimm.Result, ddimm.Partition, ddimm.ConfidenceDistribution, ddimm.Map, ddimm.Sites)
    members = {name for owner in classes for name in dir(owner) if not name.startswith("_")} | set(OF_A_CELL)
    keys = ddimm.fit("y ~ x1", ddimm.simulate(subjects=50, responses=4), subject="id").to_dict()
    names = {*flags, *members, *keys, *ddimm.__all__, *FUNCTIONS, *NUMPY, *STATEFUL, *r_dialect.FUNCTIONS} - {"-h"}
    assert not [name for name in names if not re.search(rf"`(ddimm )?{name}\b", text)]
