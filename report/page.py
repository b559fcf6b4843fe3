"""Self-contained HTML pages. All text that goes in is escaped."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Self

from matplotlib.figure import Figure

from ..wfs.files.storage import FORMAT_VERSION, StrPath, write_text
from .drawing import as_png

_STYLE = (
    "body{font:15px/1.5 system-ui,sans-serif;max-width:1100px;margin:2em auto;padding:0 1em;color:#1c2330}"
    "img{max-width:100%}table{border-collapse:collapse;font-variant-numeric:tabular-nums}"
    "th,td{padding:3px 14px;border-bottom:1px solid #dde2ea;text-align:left}"
    ".note{background:#fff6e0;border-left:4px solid #d9822b;padding:6px 12px}"
)


def number(value: object) -> str:
    """A value as a table's cell."""
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)


class Page:
    """Built part by part; each method returns the page."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = escape(title), list[str]()

    def text(self, lines: Iterable[str]) -> Self:
        """Add a paragraph of short lines."""
        self._parts.append(f"<p>{'<br>'.join(map(escape, lines))}</p>")
        return self

    def section(self, heading: str, text: str = "") -> Self:
        """Add a heading and a paragraph."""
        self._parts.append(f"<h2>{escape(heading)}</h2><p>{escape(text)}</p>")
        return self

    def notes(self, notes: Iterable[str]) -> Self:
        """Add highlighted paragraphs."""
        self._parts += [f'<p class="note">{escape(note)}</p>' for note in notes]
        return self

    def table(self, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Self:
        """Add a table."""
        lines = ["".join(f"<th>{escape(head)}</th>" for head in heads)]
        lines += ["".join(f"<td>{escape(number(cell))}</td>" for cell in row) for row in rows]
        self._parts.append("<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>")
        return self

    def picture(self, picture: Figure, description: str) -> Self:
        """Embed a picture."""
        source = base64.b64encode(as_png(picture)).decode()
        self._parts.append(f'<img alt="{escape(description)}" src="data:image/png;base64,{source}">')
        return self

    def fragment(self) -> str:
        """Without a head or a style, to go inside a notebook's page."""
        return "\n".join(["<div>", *self._parts, "</div>"])

    def save(self, path: StrPath) -> None:
        """Write it as a page of its own."""
        head = (
            f'<meta charset="utf-8"><meta name="lecao-format" content="{FORMAT_VERSION}"><title>{self._title}</title>'
        )
        top = f'<!doctype html><html lang="en">{head}<style>{_STYLE}</style><h1>{self._title}</h1>'
        write_text(path, "\n".join([top, *self._parts, "</html>\n"]))
