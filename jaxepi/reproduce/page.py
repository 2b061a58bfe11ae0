"""The report as one HTML page, which needs no other file and no network."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import NamedTuple

import jaxepi
from jaxepi.io.catalogue import bundled_specs
from jaxepi.io.own_files import GENERATOR
from jaxepi.io.spec import read_spec
from jaxepi.io.text import read_text
from jaxepi.io.user_files import is_reference
from jaxepi.reproduce.comparisons import Comparison, FormulaCheck, Verdict
from jaxepi.reproduce.items import Item, Paper

_PIXELS_PER_INCH = 96
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin: 3rem 0 0; padding-top: 1rem; border-top: 2px solid; }
h3 { margin-top: 2.5rem; }
a { color: #0072b2; }
img { display: block; max-width: 100%; }
.table, pre { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 0.92rem; }
th, td { padding: 0.2rem 0.8rem; border-bottom: 1px solid #ddd; text-align: left; }
.number { white-space: nowrap; }
mark { background: #ffe9c7; font-weight: 600; }
pre { background: #f5f5f5; padding: 0.8rem; }
summary { cursor: pointer; }
"""


class Entry(NamedTuple):
    """An item, the name of its files, and its picture."""

    item: Item
    stem: str
    png: bytes


def page(sections: Mapping[Paper, Sequence[Entry]]) -> str:
    parts = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        GENERATOR,
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>The papers, computed again</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        "<h1>The papers, computed again</h1>",
        f"<p>Every table and figure here was computed by jaxepi {jaxepi.__version__}, from the "
        "bundled specs shown below it.</p>",
        "<p>The counts are of the numbers that the papers print in tables, captions and text. None "
        "was read off a curve. A printed number agrees if it is ours rounded, or ours truncated to "
        "its printed digits. Any other is <mark>marked</mark>. Values that we evaluated from a "
        "paper's formulas stand in tables of their own, and are not counted.</p>",
        _table(
            ["Paper", "Items", "Printed numbers", *(verdict.value for verdict in Verdict)],
            map(_overview, sections.items()),
        ),
    ]
    for paper, entries in sections.items():
        parts += [f"<h2>{escape(paper.authors)}</h2>", f"<p><cite>{escape(paper.title)}</cite></p>"]
        parts += map(_entry, entries)
    return "\n".join([*parts, "</body>\n</html>\n"])


def _overview(section: tuple[Paper, Sequence[Entry]]) -> list[str]:
    paper, entries = section
    links = ", ".join(f'<a href="#{e.stem}">{escape(e.item.label)}</a>' for e in entries)
    compared = [comparison for entry in entries for comparison in entry.item.comparisons]
    counts = {verdict: str(sum(x.verdict is verdict for x in compared)) for verdict in Verdict}
    if truncated := sum(comparison.is_truncated for comparison in compared):
        counts[Verdict.AGREES] += f" ({truncated}&nbsp;truncated)"
    return [escape(paper.authors), links, str(len(compared)), *counts.values()]


def _entry(entry: Entry) -> str:
    item, stem, png = entry
    heading = escape(f"{item.label}: {item.title}")
    parts = [
        f'<h3 id="{stem}">{heading}</h3>',
        f'<img alt="{heading}" width="{item.figure.get_figwidth() * _PIXELS_PER_INCH:.0f}" '
        f'src="data:image/png;base64,{base64.b64encode(png).decode()}">',
    ]
    listed = item.comparisons
    if any(comparison.column for comparison in listed):
        parts.append(_as_in_print(listed))
        listed = [x for x in listed if x.is_truncated or x.verdict is not Verdict.AGREES]
    if listed:
        parts.append(_table(["", "Printed", "Ours", "Verdict"], map(_comparison, listed)))
    if item.checks:
        header = ["", "From the paper's formula", "Ours", "Verdict"]
        parts.append(_table(header, map(_check, item.checks)))
    parts += [f"<p>{escape(note)}</p>" for note in item.notes]
    if item.choices:
        parts.append(f"<p><b>Our choices.</b> {escape(item.choices)}</p>")
    parts.append(f'<p>Files: <a href="{stem}.png">PNG</a>, <a href="{stem}.csv">CSV</a>.</p>')
    return "\n".join([*parts, *map(_spec, item.specs)])


def _spec(name: str) -> str:
    """A spec, with any file that holds its model."""
    paths = [bundled_specs()[name]]
    if is_reference(model := read_spec(paths[0]).tables["model"]["name"]):
        paths.append(paths[0].parent / model.rpartition(":")[0])
    texts = "".join(f"<pre>{escape(read_text(path))}</pre>" for path in paths)
    return f"<details><summary><code>jaxepi run {name}</code></summary>{texts}</details>"


def _printed(comparison: Comparison) -> str:
    agrees = comparison.verdict is Verdict.AGREES
    return comparison.printed if agrees else f"<mark>{comparison.printed}</mark>"


def _ours(comparison: Comparison) -> str:
    if not comparison.decimals:
        return f"{comparison.ours:.6g}"
    return f"{comparison.ours:.{comparison.decimals + 3}f}"


def _comparison(comparison: Comparison) -> list[str]:
    name = ", ".join(filter(None, [comparison.row, comparison.column]))
    return [escape(name), _printed(comparison), _ours(comparison), escape(comparison.remark)]


def _check(check: FormulaCheck) -> list[str]:
    return [escape(check.row), f"{check.evaluated:.8g}", f"{check.ours:.8g}", escape(check.remark)]


def _as_in_print(comparisons: Sequence[Comparison]) -> str:
    columns = list(dict.fromkeys(comparison.column for comparison in comparisons))
    rows: dict[str, dict[str, str]] = {}
    for each in comparisons:
        cell = f'<span class="number">{_printed(each)} | {_ours(each)}</span>'
        rows.setdefault(each.row, {})[each.column] = cell
    body = ([escape(row), *(cells.get(c, "") for c in columns)] for row, cells in rows.items())
    return _table(["printed | ours", *columns], body)


def _table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """`header` is text, and the cells of `rows` are HTML."""
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "\n".join("<tr>" + "".join(f"<td>{cell}</td>" for cell in row) + "</tr>" for row in rows)
    return f'<div class="table"><table>\n<tr>{head}</tr>\n{body}\n</table></div>'
