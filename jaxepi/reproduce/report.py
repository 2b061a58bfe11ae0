"""Run the papers' items, and write their files and the page that shows them."""

import importlib
import io
import re
import sys
import time
from pathlib import Path

from jaxepi.errors import check_choice
from jaxepi.io.own_files import check_replaceable, write_own_csv
from jaxepi.reproduce import PAPERS
from jaxepi.reproduce.items import Paper
from jaxepi.reproduce.page import Entry, page

_ADVICE = "Move it, or choose another folder."


def write_report(folder: Path, only: str | None = None) -> Path:
    """Write a PNG and a CSV for each item of every paper, or of one. Returns the index page."""
    names = PAPERS if only is None else [_paper_named(only)]
    index = folder / "index.html"
    check_replaceable(index, _ADVICE)
    sections: dict[Paper, list[Entry]] = {}
    began = time.monotonic()
    for number, name in enumerate(names, 1):
        paper = importlib.import_module(f"jaxepi.reproduce.{name.replace('-', '_')}").PAPER
        print(f"Paper {number} of {len(names)}: {paper.authors}", file=sys.stderr)
        sections[paper] = []
        for item in paper.items():
            png = io.BytesIO()
            item.figure.savefig(png, format="png", metadata={"Software": "jaxepi"})
            stem = f"{name}_{item.label.lower().replace(' ', '-')}"
            for suffix in (".png", ".csv"):
                check_replaceable(folder / f"{stem}{suffix}", _ADVICE)
            sections[paper].append(Entry(item, stem, png.getvalue()))
            minutes, seconds = divmod(round(time.monotonic() - began), 60)
            print(f"  {minutes}:{seconds:02}  {item.label} done", file=sys.stderr)

    for entries in sections.values():
        for item, stem, image in entries:
            write_own_csv(item.table, folder / f"{stem}.csv", _ADVICE)
            _write(image, folder / f"{stem}.png")
    _write(page(sections).encode(), index)
    return index


def _write(content: bytes, path: Path) -> None:
    check_replaceable(path, _ADVICE)
    path.write_bytes(content)


def _paper_named(text: str) -> str:
    """A paper's name, with any letter case or separator, or just its start."""
    name = re.sub(r"[\s_]+", "-", text.lower())
    matches = [paper for paper in PAPERS if paper.startswith(name)]
    return matches[0] if len(matches) == 1 else check_choice("PAPER", text, PAPERS)
