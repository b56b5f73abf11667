"""Self-contained HTML pages: no scripts, and nothing to fetch. Every piece escapes its text."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

from rexjax.io.formats import cells, words
from rexjax.io.table import Table
from rexjax.reports import plots

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
      content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<link rel="icon" href="data:,">"""
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 75rem; margin: 2rem auto; padding: 0 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere; }
p, li { max-width: 55rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .7rem; border-bottom: 1px solid #ddd; white-space: nowrap;
         text-align: right; }
thead th { border-bottom: 2px solid #333; }
tbody th { font-weight: normal; position: sticky; left: 0; background: #fff; }
td[style] { white-space: normal; overflow-wrap: normal; }
.text { text-align: left; }
.tuned { background: #fff4e0; }
img { max-width: 100%; }
"""
# Okabe and Ito's blue and vermilion.
_BELOW, _ABOVE = "0 114 178", "213 94 0"


def document(title: str, parts: Iterable[str], style: str = "") -> str:
    """A whole page, from the pieces below and perhaps further CSS."""
    head = [_HEAD, f"<title>{escape(words(title))}</title>", f"<style>{_STYLE}{style}</style>"]
    return "\n".join([*head, heading(title, 1), *parts, "</html>"])


def heading(text: str, level: int = 2) -> str:
    """A section's heading."""
    return f"<h{level}>{escape(words(text))}</h{level}>"


def paragraph(text: str) -> str:
    """A paragraph."""
    return f"<p>{escape(words(text))}</p>"


def bullets(texts: Iterable[str]) -> str:
    """A list."""
    return f"<ul>{''.join(f'<li>{escape(words(text))}</li>' for text in texts)}</ul>"


def image(figure: Figure, description: str) -> str:
    """A plot, inside the page."""
    data = base64.b64encode(plots.png(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _scrolled(head: str, lines: Iterable[str]) -> str:
    opening = f'<div class="scroll"><table><thead>{head}</thead><tbody>'
    return "\n".join([opening, *lines, "</tbody></table></div>"])


def table_html(table: Table) -> str:
    """A table and its notes, without its title."""

    def line(tag: str, texts: Sequence[str], tuned: bool = False) -> str:
        pairs = zip(table.columns, texts, strict=True)
        inner = "".join(f'<{tag} class="{column.style}">{text}</{tag}>' for column, text in pairs)
        return f'<tr class="{"tuned" if tuned else ""}">{inner}</tr>'

    head, *body = cells(table, escape)
    tuned = [bool(row.get("tuned_on_test")) for row in table.rows]
    notes = table.notes + ["Shaded rows were tuned on the test domain."] * any(tuned)
    lines = (line("td", texts, mark) for texts, mark in zip(body, tuned, strict=True))
    return "\n".join([_scrolled(line("th", head), lines), *map(paragraph, notes)])


def heat_table(
    headings: Sequence[str], rows: Iterable[tuple[str, Sequence[str], Iterable[float]]]
) -> str:
    """Each row is a label, its cells' texts, and their shades from -1 (blue) to 1 (red)."""

    def cell(text: str, shade: float) -> str:
        depth = 0.0 if math.isnan(shade) else 0.65 * min(abs(shade), 1)
        colour = f"rgb({_BELOW if shade < 0 else _ABOVE} / {depth:.2f})"
        return f'<td style="background: {colour}">{escape(words(text))}</td>'

    def label(text: str, first: bool = True) -> str:
        return f'<th class="{"text" if first else "number"}">{escape(words(text))}</th>'

    head = "".join(label(text, not index) for index, text in enumerate(headings))
    lines = (f"<tr>{label(name)}{''.join(map(cell, *own))}</tr>" for name, *own in rows)
    return _scrolled(f"<tr>{head}</tr>", lines)


def to_html(tables: Sequence[Table], unplotted: Sequence[Table] = ()) -> str:
    """Each table with its plot, and then the `unplotted` ones."""

    def section(table: Table) -> str:
        plot = image((table.plot or plots.bars)(table), "The table above, plotted")
        return "\n".join([heading(table.title), table_html(table), plot])

    rest = (part for table in unplotted for part in (heading(table.title), table_html(table)))
    return document("rexjax report", [*map(section, tables), *rest])
