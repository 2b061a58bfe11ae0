"""The manual's examples run, page by page, in an empty folder, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
run_examples = runpy.run_path(str(ROOT / "scripts" / "manual" / "pages.py"))["run_examples"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, no_fall_back):
    run_examples(page, tmp_path)
    shown = re.findall(r"pictures/([\w-]+\.png)", page.read_text(encoding="utf-8"))
    assert [name for name in shown if not (tmp_path / name).exists()] == []


def test_links_lead_to_files_and_the_readme_lists_every_page():
    reached = {
        page: {
            (page.parent / target).resolve()
            for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
        }
        for page in PAGES
    }
    assert [
        target for targets in reached.values() for target in targets if not target.exists()
    ] == []
    assert set(PAGES[1:]) <= reached[PAGES[0]]
