from pathlib import Path
from typing import NamedTuple

import pytest

from jaxepi.cli.main import main

# Three steps of x' = r x (1 − x), which compiles quickly and can be checked by hand.
SPEC = """\
title = "Three steps"

[model]
name = "logistic"

[grid]
r = [1, 2, 4]
x0 = { start = 0.25, stop = 0.5, num = 2 }

[analysis]
name = "trajectory"
times = [0, 1, 2]
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def spec(tmp_path, monkeypatch):
    """An otherwise empty working folder, with steps.toml in it."""
    monkeypatch.chdir(tmp_path)
    path = Path("steps.toml")
    path.write_text(SPEC)
    return path


@pytest.fixture
def jaxepi(spec, capsys):
    def command(*words):
        status = main([str(word) for word in words])
        return Outcome(status, *capsys.readouterr())

    return command


@pytest.fixture
def refused(jaxepi):
    """Run a command that must fail as bad input and change no file. Returns its message."""

    def files():
        return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}

    def command(*words):
        before = files()
        status, out, err = jaxepi(*words)
        assert (status, out) == (2, ""), err
        assert files() == before
        return err

    return command


@pytest.fixture
def store(jaxepi, spec):
    assert jaxepi("run", spec, "-o", "s.zarr", "--no-plot").status == 0
    return Path("s.zarr")


@pytest.fixture
def half_store(jaxepi, spec):
    """A store in which one of three chunks, that of r = 1, is done."""
    outcome = jaxepi("run", spec, "-o", "h.zarr", "--set", "chunk_size=2", "--part", "1/3")
    assert outcome.status == 0
    return Path("h.zarr")
