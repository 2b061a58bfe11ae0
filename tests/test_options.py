"""Advice about an option is spelt so that whoever gets it can follow it."""

import re
from pathlib import Path

import pytest

import jaxepi as jx
from jaxepi.cli.main import main
from jaxepi.options import as_flag, as_keyword, as_spec_key


def test_one_error_in_three_spellings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("t.csv").write_text("g\n0.5\n--decimal\n")
    Path("t.toml").write_text(
        'model.name = "contact_sis"\nanalysis.name = "equilibrium"\npoints.file = "t.csv"'
    )
    assert main(["fit", "endemic", "t.csv", "--prevalence", "g"]) == 2
    assert "add --missing=--decimal." in capsys.readouterr().err
    assert main(["run", "t.toml"]) == 2
    assert 'add [points] missing = "--decimal".' in capsys.readouterr().err
    with pytest.raises(jx.InputError, match=r'has "--decimal".*add missing="--decimal"'):
        jx.fit.endemic("t.csv", prevalence="g")


@pytest.mark.parametrize(
    ("key", "value", "spellings"),
    [
        ("header_row", None, ["--header-row", "header_row", "header_row"]),
        ("by", ..., ["--by", "by=", "by"]),
        ("sum", True, ["--sum", "sum=True", "sum = true"]),
        ("where", "a>=5", ["--where 'a>=5'", 'where="a>=5"', 'where = "a>=5"']),
        ("fit", ["p", "q"], ["--fit p,q", 'fit=["p", "q"]']),
        ("params", {"N": ...}, ["--set N=...", 'params={"N": ...}']),
    ],
)
def test_spellings(key, value, spellings):
    found = [spelling(key, value) for spelling in (as_flag, as_keyword, as_spec_key)]
    assert found[: len(spellings)] == spellings


def test_fit_and_io_know_no_flags():
    files = [x for part in ("fit", "io") for x in (Path(jx.__file__).parent / part).rglob("*.py")]
    assert files and not [x for x in files if re.search("--[a-z]", x.read_text(encoding="utf-8"))]
