from pathlib import Path

import pytest

from jaxepi.io import catalogue
from jaxepi.io.spec import read_spec


def test_the_overview_names_everything(jaxepi):
    status, out, _ = jaxepi("list")
    names = {line.split()[0] for line in out.splitlines() if line.startswith("  ")}
    assert status == 0
    assert names == {*catalogue.MODELS, *catalogue.ANALYSES, *catalogue.bundled_specs()}
    assert {"delay_sis", "open_sirs", "fixed_points", "poisson_phase"} <= names


@pytest.mark.parametrize("name", [*catalogue.MODELS, *catalogue.ANALYSES])
def test_every_name_is_described(jaxepi, name):
    status, out, _ = jaxepi("list", name)
    assert status == 0 and out.startswith(f"{name}: ") and ">>>" not in out


def test_a_model_gives_defaults_ranges_and_what_its_structure_adds(jaxepi):
    rows = [" ".join(line.split()) for line in jaxepi("list", "contact_sis").out.splitlines()]
    assert "g 0.5 (0, 1] recovery probability" in rows
    assert 'k 1 (0, inf) dispersion, with contacts = "negative_binomial"' in rows


def test_a_listed_spec_is_a_copy_to_edit(jaxepi):
    Path("mine.toml").write_text(jaxepi("list", "poisson_phase").out, encoding="utf-8")
    assert read_spec("mine.toml").tables == read_spec("poisson_phase").tables


def test_a_listed_spec_names_the_model_file_that_it_needs(jaxepi):
    assert "seir.py beside it" in jaxepi("list", "seir_intervention").err


def test_an_unknown_name_gets_the_nearest(refused):
    assert 'Did you mean "delay_sis"?' in refused("list", "delay-sis")
