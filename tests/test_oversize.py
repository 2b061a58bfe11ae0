"""Input that would fill the memory or the stack is refused at once, or read at no cost."""

import openpyxl
import pytest

import jaxepi as jx
from jaxepi.cli.main import main
from jaxepi.io.tables import read_table


@pytest.mark.parametrize("name", ["Attractor", "Trajectory", "Ensemble"])
def test_a_history_that_no_memory_holds(name):
    with pytest.raises(jx.InputError, match=r"sigma reaches 1e\+09"):
        jx.sweep(jx.models.DelaySIS(), getattr(jx.analyses, name)(), grid={"sigma": [2, 1e9]})


@pytest.mark.parametrize(
    "times",
    [{"start": 0, "stop": 1e8, "step": 1}, {"start": 0, "stop": 1, "num": 10**8}, range(10**10)],
)
def test_too_many_times(times):
    with pytest.raises(jx.InputError, match="4,194,304 is the most"):
        jx.analyses.Trajectory(times=times)


@pytest.mark.parametrize("depth", [40, 400, 10_000])
def test_deep_nesting(tmp_path, capsys, depth):
    lists, path = "[" * depth + "1" + "]" * depth, tmp_path / "deep.toml"
    for text in (f"g = {lists}", "g = " + "{a=" * depth + "1" + "}" * depth, f"[{'a.' * depth}a]"):
        path.write_text(text)
        with pytest.raises(jx.InputError, match="nested more than 32 deep"):
            jx.run(path)
    assert main(["run", "poisson_phase", "--set", f"grid.g={lists}"]) == 2
    assert "nested more than 32 deep" in capsys.readouterr().err
    nested = 1
    for _ in range(depth):
        nested = [nested]
    with pytest.raises(jx.InputError, match="must be a list of numbers"):
        jx.sweep(jx.models.ContactSIS(), jx.analyses.Equilibrium(), grid={"g": nested})


def test_a_sheet_ends_at_its_last_value(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "coloured.xlsx"
    for row in ("village", "examined"), ("a", 100), (), (), ("b", "many"):
        book.active.append(row)
    for sheet in (book.active, book.create_sheet()):
        sheet["XFD1048576"].fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
    book.save(path)
    with pytest.raises(jx.InputError, match='row 5, column "examined" has "many"'):
        read_table(path).numbers("examined")
    for row in range(6, 2000):
        book.active.cell(row, 1, "c")
    book.active["XFD3"] = "x"
    book.save(path)
    with pytest.raises(jx.InputError, match="stray value in XFD3"):
        read_table(path)
