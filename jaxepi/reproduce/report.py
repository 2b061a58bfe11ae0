"""Run the papers' items, and write their files and the page that shows them."""

import importlib
import io
import re
import sys
import time
from pathlib import Path

from jaxepi.errors import InputError, check_choice
from jaxepi.io.tables import check_output_path, write_csv
from jaxepi.reproduce import PAPERS
from jaxepi.reproduce.items import Paper
from jaxepi.reproduce.page import GENERATOR, Entry, page


def write_report(folder: Path, only: str | None = None) -> Path:
    """Write a PNG and a CSV for each item of every paper, or of one. Returns the index page."""
    names = PAPERS if only is None else [_paper_named(only)]
    index = folder / "index.html"
    _check_ours(index)
    sections: dict[Paper, list[Entry]] = {}
    began = time.monotonic()
    for number, name in enumerate(names, 1):
        paper = importlib.import_module(f"jaxepi.reproduce.{name.replace('-', '_')}").PAPER
        print(f"Paper {number} of {len(names)}: {paper.authors}", file=sys.stderr)
        sections[paper] = []
        for item in paper.items():
            png = io.BytesIO()
            item.figure.savefig(png, format="png")
            stem = f"{name}_{item.label.lower().replace(' ', '-')}"
            sections[paper].append(Entry(item, stem, png.getvalue()))
            minutes, seconds = divmod(round(time.monotonic() - began), 60)
            print(f"  {minutes}:{seconds:02}  {item.label} done", file=sys.stderr)

    # The page goes first, because it is what marks the files beside it as ours.
    folder.mkdir(parents=True, exist_ok=True)
    index.write_text(page(sections), encoding="utf-8")
    for entries in sections.values():
        for item, stem, image in entries:
            (folder / f"{stem}.png").write_bytes(image)
            write_csv(item.table, folder / f"{stem}.csv")
    return index


def _paper_named(text: str) -> str:
    """A paper's name, with any letter case or separator, or just its start."""
    name = re.sub(r"[\s_]+", "-", text.lower())
    matches = [paper for paper in PAPERS if paper.startswith(name)]
    return matches[0] if len(matches) == 1 else check_choice("PAPER", text, PAPERS)


def _check_ours(index: Path) -> None:
    """An earlier report may be replaced, but nothing else may."""
    check_output_path(index)
    if index.exists():
        with index.open("rb") as file:
            in_the_way = [] if GENERATOR.encode() in file.read(1024) else [index]
    else:
        patterns = (f"{name}_*.{kind}" for name in PAPERS for kind in ("png", "csv"))
        in_the_way = [path for pattern in patterns for path in index.parent.glob(pattern)]
    if in_the_way:
        raise InputError(
            f"{in_the_way[0]} exists, and is not part of an earlier report. Give another -o."
        )
