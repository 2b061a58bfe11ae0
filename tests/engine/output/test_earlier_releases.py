"""Stores that the first and a later build of 0.1.0 wrote, with the tables that each exported."""

import shutil
import tarfile
from pathlib import Path

import pandas as pd
import pytest

import jaxepi as jx
from jaxepi.cli.main import main

COMMON = ["levels", "runs", "unfinished"]
STORES = [f"first/{x}" for x in COMMON] + [f"later/{x}" for x in [*COMMON, "scenarios", "indices"]]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    with tarfile.open(Path(__file__).parents[1] / "stores-0.1.0.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    return folder


@pytest.mark.filterwarnings("ignore:.*points are pending")
@pytest.mark.parametrize("name", STORES)
def test_it_shows_plots_and_exports_whole(released, tmp_path, capsys, name):
    store = released / f"{name}.zarr"
    assert main(["show", str(store)]) == 0 and "jaxepi 0.1.0" in capsys.readouterr().out
    assert main(["plot", str(store), "-o", str(tmp_path / "picture.svg")]) == 0
    assert main(["export", str(store), "-o", str(tmp_path / f"{store.stem}.csv")]) == 0
    then, now = (
        pd.concat({file.name: pd.read_csv(file) for file in sorted(at.glob(f"{store.stem}*.csv"))})
        for at in (store.parent, tmp_path)
    )
    pd.testing.assert_frame_equal(now, then, check_exact=True)


@pytest.mark.parametrize("build", ["first", "later"])
def test_it_is_not_added_to_but_may_be_replaced(released, tmp_path, files, build):
    out = shutil.copytree(released / build / "unfinished.zarr", tmp_path / "x.zarr")
    same = jx.models.Logistic(), jx.analyses.Trajectory([0, 1, 2])
    before = files(out)
    with pytest.raises(jx.InputError, match=r"computed by jaxepi 0\.1\.0, and this .*overwrite"):
        jx.sweep(*same, grid={"r": [1, 2, 4]}, out=out)
    assert files(out) == before
    assert not jx.sweep(*same, grid={"r": [1, 2, 4]}, out=out, overwrite=True).status.any()
