import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxepi as jx

PNG = b"\x89PNG"


def test_a_run_leaves_a_store_a_picture_and_a_summary(jaxepi, spec):
    status, out, _ = jaxepi("run", spec)
    assert status == 0
    x = xr.open_zarr("results/steps.zarr", chunks=None)["x"]
    assert x.dims == ("r", "x0", "time")
    np.testing.assert_array_equal(x.sel(r=4, x0=0.5), [0.5, 1, 0])
    assert Path("results/steps.png").read_bytes().startswith(PNG)
    assert "Three steps" in out and "6 points (3 r × 2 x0)" in out and "0 to 1" in out
    assert jaxepi("run", spec).status == 0  # Its own store and picture are not in its way.


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("[grid]", "[grids]", 'Did you mean "grid"?'),
        ("r = ", "rr = ", 'Did you mean "r"?'),
        ("num", "nun", 'Did you mean "num"?'),
        ("times", "time", 'Did you mean "times"?'),
        ('"logistic"', '"logistc"', 'Did you mean "logistic"?'),
        ('"trajectory"', '"trajectry"', 'Did you mean "trajectory"?'),
        ('name = "logistic"', 'nmae = "logistic"', 'Did you mean "name"?'),
        ('name = "logistic"', 'name = "logistic"\nr = 2', "Move it to [params]"),
        ('name = "logistic"', 'name = "logistic"\ntime_step = 2', "continuous time"),
        ("[1, 2, 4]", "[1, -2]", "must lie in"),
        ("[1, 2, 4]", "[1, nan]", "finite"),
        ("[1, 2, 4]", "[]", "empty"),
        ("[1, 2, 4]", '["a"]', "list of numbers"),
        ("[grid]", "[params]\nr = 2\n[grid]", "both [params] and [grid]"),
        ("[grid]", "[run]\nsed = 2\n[grid]", 'Did you mean "seed"?'),
        ("[grid]", '[overlay]\nname = "boundary"\n[grid]', "[[overlay]]"),
        ('"trajectory"\ntimes = [0, 1, 2]', '"final_size"', "logistic"),
        ("[1, 2, 4]", "[1, .5]", "line 7"),
        ('"logistic"', "logistic", "line 4"),
        ("num = 2", "num = 1e13", "10,000,000,000,000 points"),
    ],
)
def test_a_bad_spec_is_refused_by_name(refused, spec, old, new, expected):
    spec.write_text(spec.read_text().replace(old, new))
    message = refused("run", spec)
    assert expected in message and "steps.toml" in message


def test_a_fractional_delay_is_refused(refused):
    assert "whole number" in refused("run", "gamma0", "--set", "sigma=2.5")


def test_a_result_larger_than_the_disk_is_refused(refused, spec, monkeypatch):
    full = shutil.disk_usage(".")._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: full)
    assert "6 points" in refused("run", spec)


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["step.toml"], 'Did you mean "steps.toml"?'),
        (["poison_phase"], 'Did you mean "poisson_phase"?'),
        (["."], "folder"),
        (["steps.toml", "--ovewrite"], 'Did you mean "--overwrite"?'),
        (["steps.toml", "-o", "table.csv"], "jaxepi export"),
        (["steps.toml", "-o", "s3://bucket/x.zarr"], "path on a disk"),
        (["steps.toml", "-o", "steps.toml/x.zarr"], "steps.toml"),
        (["steps.toml", "--part", "4/3"], "4/3"),
        (["steps.toml", "--workers", "many"], "many"),
        ([], "SPEC"),
    ],
)
def test_bad_arguments_are_refused(refused, words, expected):
    assert expected in refused("run", *words)


def test_overwrite_replaces_only_a_store(jaxepi, refused, spec, store):
    change = ("run", spec, "--no-plot", "--set", "r=1,2,3")
    assert "--overwrite" in refused(*change, "-o", store)
    assert jaxepi(*change, "-o", store, "--overwrite").status == 0
    assert jx.open(store)["r"].values.tolist() == [1, 2, 3]
    Path("thesis").mkdir()
    Path("thesis/chapter.tex").write_text("years of work")
    for precious in ("thesis", "thesis/chapter.tex", spec):
        assert "not a jaxepi store" in refused(*change, "-o", precious, "--overwrite")


def test_a_picture_that_we_did_not_draw_is_kept(refused, spec):
    Path("mine.png").write_bytes(PNG + b" of a cat")
    assert "mine.png" in refused("run", spec, "-o", "mine.zarr", "--overwrite")


def test_a_picture_that_cannot_be_drawn_does_not_fail_the_run(jaxepi, spec, monkeypatch):
    def refuse(ds):
        raise jx.InputError("Nothing to plot.")

    monkeypatch.setattr(jx, "plot", refuse, raising=False)
    status, out, err = jaxepi("run", spec)
    assert status == 0 and "Nothing to plot." in err and ".png" not in out


def test_a_part_says_what_is_left_and_draws_nothing(jaxepi, spec, half_store):
    assert not Path("h.png").exists()
    status, out, _ = jaxepi("run", spec, "-o", half_store, "--part", "2/3")
    assert status == 0 and "4 of 6 points done" in out


@pytest.mark.filterwarnings("always::jaxepi.SweepWarning")
def test_failed_points_are_counted_and_the_run_succeeds(jaxepi, spec):
    status, out, err = jaxepi("run", spec, "--no-plot", "--set", "x0=0.25,0.5", "--set", "r=1,2,5")
    assert status == 0 and "Failed: 1 left_bounds" in out and "warning: " in err
