import pandas as pd
import pytest
from matplotlib.figure import Figure

from jaxepi import InputError
from jaxepi.reproduce import jacob_viet
from jaxepi.reproduce.items import UNEXPLAINED, Comparison, Item, Paper
from jaxepi.reproduce.report import write_report


@pytest.fixture(autouse=True)
def small_paper(monkeypatch):
    item = Item("Figure 2", "y < 1 & more", [], Figure((1, 1)), pd.DataFrame({"y": [0.5]}))
    monkeypatch.setattr(jacob_viet, "PAPER", Paper("A and B", "Title", lambda: [item]))


@pytest.mark.parametrize(
    ("printed", "ours", "expected"),
    [
        ("0.42", 0.4199, ""),
        ("0.41", 0.4199, "The paper cuts"),
        ("0.224", 0.224509, "Ours is very nearly halfway"),
        ("0.43", 0.4199, UNEXPLAINED),
        ("0.40", 0.4199, UNEXPLAINED),
        ("0.40", float("nan"), UNEXPLAINED),
    ],
)
def test_a_difference_is_explained_only_by_what_could_cause_it(printed, ours, expected):
    difference = Comparison("γ₀", printed, ours).difference
    assert difference.startswith(expected) and bool(difference) == bool(expected)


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


@pytest.mark.parametrize("file", ["index.html", "jacob-viet_figure-2.csv"])
def test_files_that_are_not_ours_are_kept(tmp_path, file):
    (tmp_path / file).write_text("mine")
    for folder in (tmp_path, tmp_path / file):
        with pytest.raises(InputError, match=file):
            write_report(folder, "jacob")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
