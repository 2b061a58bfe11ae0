"""The manual's examples run, page by page, in an empty folder, and its links lead somewhere.

A block that starts with `# file: NAME` is saved under that name. `python` blocks share one
namespace. In `console` blocks, each `$ jaxepi` line runs. `sh` blocks are for reading only.
"""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from jaxepi.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    namespace = {"__name__": "example"}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if named := re.match(r"# file: (\S+)\n", text):
            Path(named[1]).write_text(text[named.end() :], encoding="utf-8")
        elif language == "python":
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "console":
            for command in re.findall(r"^\$ jaxepi (.*)", text.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command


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
