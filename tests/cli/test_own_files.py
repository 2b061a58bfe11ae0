"""No command replaces a file that the user did not name and that jaxepi did not make."""

from pathlib import Path

import pytest
import xarray as xr
from matplotlib.figure import Figure

import jaxepi as jx
from jaxepi.cli.fit import likelihood
from jaxepi.io.spec import Spec

SERIES = "fit series t.csv --model logistic --time day --observe x=ill --noise normal --fit r"
SERIES += " --set r=2 --set x0=0.1 --set noise_sd=0.01 --starts 1"
OUTBREAKS = "fit outbreaks h.csv --fit p --starts 1"
# Each command, and every file that it names by itself.
COMMANDS = {
    "run steps.toml": "results/steps.png",
    "run steps.toml -o o.zarr --overwrite": "o.png",
    "plot s.zarr": "s.png",
    "plot s.zarr -o o.pdf": "",
    "export s.zarr -o o.csv": "o_overlay1.csv",
    "fit endemic --level 0.3 -o o.csv": "o.png",
    f"{SERIES} --draws 3": "results/t_fit.png results/t_fit_draws.csv",
    f"{SERIES} --draws 3 --by town -o o.csv": "o.png o_fitted.csv o_draws.csv",
    f"{OUTBREAKS} --draws 3 --json": "results/h_fit_draws.csv",
    f"{OUTBREAKS} --draws 3 -o o.csv --plot o.pdf": "o_draws.csv",
}


@pytest.fixture(autouse=True)
def inputs(jaxepi, spec, monkeypatch):
    monkeypatch.setattr(jx, "plot", lambda *results, **options: Figure((1, 1)))
    spec.write_text(spec.read_text() + '[[overlay]]\nname = "trajectory"\ntimes = [0, 1, 2]\n')
    Path("t.csv").write_text("town,day,ill\nA,0,0.1\nA,1,0.18\nA,2,0.3\nA,3,0.41\n")
    columns = "initial_infectives,initial_susceptibles,further_cases,households"
    Path("h.csv").write_text(f"{columns}\n1,1,0,48\n1,1,1,27\n")
    assert jaxepi("run", spec, "-o", "s.zarr", "--no-plot").status == 0


def visible_files():
    return {x for x in Path().rglob("[!.]*") if x.is_file() and ".zarr" not in str(x)}


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize("command", COMMANDS)
def test_only_its_own_files_are_replaced(jaxepi, refused, command):
    words, before = command.split(), visible_files()
    for _ in range(2):
        assert jaxepi(*words).status == 0
    unnamed = visible_files() - before - set(map(Path, words))
    assert unnamed == set(map(Path, COMMANDS[command].split()))
    for path in unnamed:
        ours = path.read_bytes()
        # The user's table has the very same header.
        path.write_bytes(ours + b"1,2\n" if path.suffix == ".csv" else b"\x89PNG of mine")
        assert f"{path} exists" in refused(*words)
        path.write_bytes(ours)


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(
    ("command", "owner", "work", "file"),
    [
        ("run steps.toml -o o.zarr", Spec, "run", "o.png"),
        (f"{OUTBREAKS} -o o.csv", likelihood, "table_of", "o.png"),
        (f"{OUTBREAKS} -o o.csv --draws 3", likelihood, "table_of", "o_draws.csv"),
    ],
)
def test_a_file_saved_during_the_work_is_kept(jaxepi, monkeypatch, command, owner, work, file):
    real = getattr(owner, work)

    def meanwhile(*arguments, **options):
        Path(file).write_text("mine")
        return real(*arguments, **options)

    monkeypatch.setattr(owner, work, meanwhile)
    assert f"{file} exists" in jaxepi(*command.split()).err
    assert Path(file).read_text() == "mine"


@pytest.mark.parametrize("name", ["a.txt", "x/a.txt", "x/c/0/a.txt", "status/a/b.txt", "mine/c"])
def test_overwrite_keeps_a_file_put_anywhere_in_a_store(refused, name):
    (path := Path("s.zarr", name)).parent.mkdir(exist_ok=True)
    path.write_text("mine")
    assert name.split("/")[0] in refused("run", "steps.toml", "-o", "s.zarr", "--overwrite")


@pytest.mark.filterwarnings("ignore:Consolidated")
def test_overwrite_keeps_a_variable_added_to_a_store(refused):
    xr.Dataset({"mine": 1.0}, attrs=xr.open_zarr("s.zarr").attrs).to_zarr("s.zarr", mode="a")
    assert "holds mine" in refused("run", "steps.toml", "-o", "s.zarr", "--overwrite")
