"""The names are found among comments, labels and further headings."""

import pytest
from support import assert_same, fit, panel, refusal

DATA = panel(60, 4).round(3)[["id", "t", "y", "x1", "x2", "arm"]].replace({"arm": {"none": "no  drug"}})
FORMULA = "y ~ x1 + x2 + arm"
NAMES, BODY = DATA.to_csv(index=False).split("\n", 1)
QUESTIONS = "Who?,When?,How well?,How much?,How old?,Which arm?"
IMPORTS = ",".join(f'"{{""ImportId"":""QID{at}""}}"' for at in range(6))
QUOTED = DATA.assign(arm='"' + DATA.arm + '"')
TEXTS = {
    "comments": f"# a, b, c, d, e, f\n# id y x1\n{NAMES}\n{BODY}",
    "many comments": "# channel; gain; unit\n" * 900 + f"{NAMES}\n{BODY}",
    "comments among the rows": f"{NAMES}\n# resumed\n{BODY}# end, at last\n",
    "NumPy's header": f"# {NAMES}\n{BODY}",
    "a device's preamble": f"Serial;17\nRate;1\nStart;now\n{NAMES}\n{BODY}",
    "labels above": f"{QUESTIONS}\n{NAMES}\n{BODY}",
    "units below": f"{NAMES}\n,days,kg,mg,,\n{BODY}",
    "a survey tool's": f"{NAMES}\n{QUESTIONS}\n{IMPORTS}\n{BODY}",
    "aligned": QUOTED.to_string(index=False),
    "aligned, with row names": QUOTED.to_string(),
}


@pytest.mark.parametrize("form", TEXTS)
def test_headers(tmp_path, form):
    (tmp_path / "a.txt").write_text(TEXTS[form])
    assert_same(fit(tmp_path / "a.txt", FORMULA), fit(DATA, FORMULA))


def test_single_spaces_keep_their_empty_values(tmp_path):
    data = DATA.assign(x1=DATA.x1.mask(DATA.index % 7 == 0))
    data.to_csv(tmp_path / "a.txt", sep=" ", index=False)
    assert_same(fit(tmp_path / "a.txt", FORMULA), fit(data, FORMULA))


def test_a_first_row_of_faulty_data_is_not_a_heading(tmp_path):
    (tmp_path / "a.csv").write_text(f"{NAMES}\n1,0,refused,refused,0.5,low\n{BODY}")
    with refusal("'refused'"):
        fit(tmp_path / "a.csv", FORMULA)


def test_the_header_may_be_given(tmp_path):
    (tmp_path / "a.csv").write_text(f"id,t,x1,y,x2,arm\n\n{NAMES}\n{BODY}")
    assert_same(fit(tmp_path / "a.csv", FORMULA, header=3), fit(DATA, FORMULA))
    DATA.to_excel(tmp_path / "a.xlsx", startrow=4, startcol=2, index=False)
    assert_same(fit(tmp_path / "a.xlsx", FORMULA, header=5), fit(DATA, FORMULA))
    with refusal("line 999", "--header"):
        fit(tmp_path / "a.csv", header=999)
