import dataclasses
import re

import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxepi import InputError
from jaxepi.reproduce import jacob_viet
from jaxepi.reproduce.comparisons import NO_REASON, Comparison, FormulaCheck, Verdict
from jaxepi.reproduce.items import Item, Paper
from jaxepi.reproduce.report import write_report


@pytest.fixture(autouse=True)
def small_paper(monkeypatch):
    item = Item("Figure 2", "y < 1 & more", [], Figure((1, 1)), pd.DataFrame({"y": [0.5]}))
    printed = [("0.42", "A slip."), ("0.41", ""), ("0.52", "A slip."), ("0.9", ""), ("0.8", "")]
    item = dataclasses.replace(
        item,
        comparisons=[Comparison("y", text, 0.4199, fault) for text, fault in printed],
        checks=[FormulaCheck("z", 0.125, 0.125), FormulaCheck("z", 0.125, 0.126)],
    )
    monkeypatch.setattr(jacob_viet, "PAPER", Paper("A and B", "Title", lambda: [item]))


@pytest.mark.parametrize(
    ("printed", "ours", "expected"),
    [
        ("0.42", 0.4199, Verdict.AGREES),
        ("0.41", 0.4199, Verdict.AGREES),
        ("-0.41", -0.4199, Verdict.AGREES),
        ("-0.42", -0.4101, Verdict.UNEXPLAINED),
        ("0.225", 0.22449, Verdict.UNEXPLAINED),
        ("0.43", 0.4199, Verdict.UNEXPLAINED),
        ("0.40", 0.4199, Verdict.UNEXPLAINED),
        ("0", 0.9, Verdict.UNEXPLAINED),
        ("0.40", float("nan"), Verdict.UNEXPLAINED),
    ],
)
def test_a_printed_number_agrees_only_if_it_is_ours_rounded_or_truncated(printed, ours, expected):
    assert Comparison("γ₀", printed, ours).verdict is expected


def test_printed_numbers_are_counted_three_ways_and_formulas_are_kept_apart(tmp_path):
    page = write_report(tmp_path, "jacob").read_text(encoding="utf-8")
    overview, printed, evaluated = re.findall("<table>(.*?)</table>", page, re.DOTALL)
    assert re.findall("<td>(.*?)</td>", overview)[2:] == ["5", "2 (1&nbsp;truncated)", "1", "2"]
    assert "0.125" not in printed and "Printed" not in evaluated
    assert evaluated.count(NO_REASON) == 1


@pytest.mark.parametrize("name", ["jacob-viet", "Jacob_Viet", "jacob"])
def test_one_paper_is_written_and_may_be_written_again(tmp_path, name):
    for _ in range(2):
        index = write_report(tmp_path / "new", name)
    assert "y &lt; 1 &amp; more" in index.read_text(encoding="utf-8")
    assert (index.parent / "jacob-viet_figure-2.csv").read_text() == "y\n0.5\n"


@pytest.mark.parametrize("name", ["jac", "", "kermack"])
def test_an_unclear_paper_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="jacquez-oneill"):
        write_report(tmp_path / "new", name)
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "file", ["index.html", "jacob-viet_figure-2.csv", "jacob-viet_figure-2.png"]
)
def test_files_that_are_not_ours_are_kept(tmp_path, file):
    (tmp_path / file).write_text("mine")
    for folder in (tmp_path, tmp_path / file):
        with pytest.raises(InputError, match=file):
            write_report(folder, "jacob")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    (tmp_path / file).unlink()
    write_report(tmp_path, "jacob")
    (tmp_path / file).write_text("mine")
    with pytest.raises(InputError, match=file):
        write_report(tmp_path, "jacob")
    assert (tmp_path / file).read_text() == "mine"
