"""One report of all five papers, checked through its files against independent numbers."""

import copy
import dataclasses
import html
import re

import numpy as np
import pandas as pd
import pytest

import jaxepi as jx
from jaxepi.cli.main import main
from jaxepi.io.catalogue import bundled_specs
from jaxepi.io.spec import read_spec
from jaxepi.reproduce.comparisons import NO_REASON

ITEMS = {
    "lefevre-malice": "table-1 table-2 figure-1 figure-2 theorem-4",
    "lara-sagahon": "table-1 figure-1 figure-2 figure-3 figure-4 "
    "histories perturbation importation",
    "jacob-viet": "figure-2 figure-3 figure-4 remark-6 migration",
    "el-maroufy-taib": "figure-1 figure-2 figure-3 conclusion",
    "jacquez-oneill": "figure-2 figure-3 figure-4 figure-5 figure-6 figure-7 "
    "equation-29 sis-model sir-model sirs-model",
}
STEMS = [f"{paper}_{item}" for paper, items in ITEMS.items() for item in items.split()]
REPLICATES = 500


def shrunk(name):
    spec = read_spec(name)
    tables = copy.deepcopy(spec.tables)
    if name.startswith("lefevre_malice_figure"):
        tables["grid"]["g"]["step"] = 0.05
    if name == "jacquez_oneill_figures":
        tables["grid"]["x0"] = [10, 20, 30, 40]
    if tables["analysis"].get("replicates", 0) > REPLICATES:
        tables["analysis"]["replicates"] = REPLICATES
    return dataclasses.replace(spec, tables=tables)


class Report:
    def __init__(self, folder):
        self.folder, self.specs = folder, set()

        def run(name, **options):
            self.specs.add(name)
            return shrunk(name).run(**options)

        with pytest.MonkeyPatch.context() as patch:
            patch.setitem(vars(jx), "run", run)
            assert main(["reproduce", "-o", str(folder)]) == 0
        self.page = html.unescape((folder / "index.html").read_text(encoding="utf-8"))

    def table(self, stem):
        return pd.read_csv(self.folder / f"{stem}.csv")

    def marked(self, stem):
        section = self.page.partition(f'<h3 id="{stem}">')[2].partition("<h3")[0]
        return set(re.findall("<mark>(.*?)</mark>", section))


@pytest.fixture(scope="module")
def report(tmp_path_factory, stop_optimising):
    with pytest.MonkeyPatch.context() as patch:
        stop_optimising(patch)
        return Report(tmp_path_factory.mktemp("papers"))


def test_every_item_has_a_picture_a_table_and_a_section(report):
    files = {f"{stem}.{kind}" for stem in STEMS for kind in ("png", "csv")}
    assert {path.name for path in report.folder.glob("[!.]*")} == {"index.html", *files}
    assert re.findall('<h3 id="(.*?)"', report.page) == STEMS
    assert re.findall('src="(.{15})', report.page) == ["data:image/png;"] * len(STEMS)
    assert set(re.findall('href="(.*?)"', report.page)) == files | {f"#{stem}" for stem in STEMS}


def test_every_spec_of_the_papers_is_run_and_shown(report):
    specs = {name for name, path in bundled_specs().items() if path.parent.name == "papers"}
    assert report.specs == specs == set(re.findall(r"<code>jaxepi run (\w+)", report.page))


def test_only_the_known_differences_are_marked_and_all_are_explained(report):
    assert NO_REASON not in report.page
    assert {stem: marks for stem in STEMS if (marks := report.marked(stem))} == {
        "lara-sagahon_table-1": {"0.04"},
        "jacob-viet_figure-4": {"0.67"},
        "el-maroufy-taib_figure-1": {"1000"},
        "el-maroufy-taib_figure-2": {"1000"},
        "el-maroufy-taib_figure-3": {"1000", "5.54"},
        "jacquez-oneill_figure-2": {"0.16"},
    }


def test_migrants_seed_the_healthy_herd_as_one_step_by_hand_says(report):
    rows = report.table("jacob-viet_migration").query("time == 1 and herd == 'healthy at first'")
    np.testing.assert_allclose(rows["map"], 20 * rows.migration)
    assert (abs(rows.y_mean - rows["map"]) < 4 * np.sqrt(rows["map"] / 400)).all()


def test_geometric_levels_have_their_closed_form(report):
    rows = report.table("lefevre-malice_table-2")
    m1 = (1 - rows.p0) / rows.p0
    expected = np.maximum(m1 - rows.g, 0) / (m1 * (1 + rows.g))
    np.testing.assert_allclose(rows.y_star, expected, rtol=1e-10)
    assert (rows.printed_y_star.isna() == (expected == 0)).all()


def test_mass_action_leaves_from_the_second_start_only(report):
    rows = report.table("lara-sagahon_figure-1")
    outside = rows[(rows.mass_action < 0) | (rows.mass_action > 1)]
    assert set(outside.y0) == {5.9e-7} and outside.day.min() == 134
    assert rows.exponential.between(0, 1).all()


def test_the_incidence_curve_is_the_papers(report):
    rows = report.table("lara-sagahon_figure-3")
    np.testing.assert_allclose(rows.new_cases, (rows.y - 1) * np.expm1(-rows.gamma * rows.y))


def test_the_oscillating_vertical_path_ends_at_its_fixed_point(report):
    assert report.table("jacob-viet_figure-4").y.iloc[-1] == pytest.approx(0.657716, abs=1e-6)


@pytest.mark.parametrize(("figure", "rho"), [(1, 5), (2, 1), (3, 0.5)])
def test_final_size_laws_start_with_the_chance_that_removal_comes_first(report, figure, rho):
    rows = report.table(f"el-maroufy-taib_figure-{figure}")
    np.testing.assert_allclose(rows.groupby(["a", "alpha"]).pmf.sum(), 1, rtol=1e-12)
    none = rows.query("a == 1 and final_size == 0")
    np.testing.assert_allclose(none.pmf, rho / (rho + (120 / 121) ** none.alpha), rtol=1e-12)


def test_the_open_si_model_matches_a_separate_master_equation(report):
    late = report.table("jacquez-oneill_figure-7").query("R0 == 2 and time == 200")
    extinct = late.set_index("x0").extinct
    np.testing.assert_allclose(extinct.loc[[10, 30]], [0.978908090538, 0.704777208367], atol=1e-7)
    assert "19.631 against 20.200 for n = 100" in report.page


@pytest.mark.parametrize("model", ["sis", "sir", "sirs"])
def test_early_extinction_in_the_further_models_is_one_over_r0(report, model):
    (extinct,) = report.table(f"jacquez-oneill_{model}-model").query("R0 == 8 & time == 8").extinct
    assert extinct == pytest.approx(1 / 8, abs=4 * np.sqrt(1 / 8 * 7 / 8 / REPLICATES))
