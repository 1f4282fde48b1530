"""A report as one HTML file that loads nothing. Every text that enters it is escaped."""

import base64
import html
import struct
from collections.abc import Iterable, Sequence
from typing import NewType

from lmor_fenicsx.runtime.files import printable

Html = NewType("Html", str)

REFRESH = 2
"""The seconds after which a live page loads itself again."""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 88rem; margin: 0 auto; padding: 1rem 1.5rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin: .5rem 0 0 }
h2 { font-size: 1.15rem; margin: 1.6rem 0 .4rem }
p { margin: .4rem 0 }
.status { color: #555 }
.warnings { background: #fff4d6; border-left: 4px solid #a86b00; padding: .6rem 1rem .6rem 2rem }
.table { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
thead th { border-bottom: 2px solid #888 }
tbody th { font-weight: 600 }
.text { text-align: left }
.beside { display: flex; flex-wrap: wrap; gap: 0 3rem }
.beside > * { min-width: 0 }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(36rem, 100%), 1fr)) }
figure { margin: 0; break-inside: avoid }
.wide > :first-child, .wide > :last-child { grid-column: 1 / -1 }
img { max-width: 100%; height: auto }
"""


def page(title: str, status: str, blocks: Iterable[Html], *, live: bool) -> bytes:
    """The whole file. A live one reloads itself, and so follows its replacements."""
    head = [
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="refresh" content="{REFRESH}">' if live else "",
        f"<title>{_escaped(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{_escaped(title)}</h1>",
        f'<p class="status">{_escaped(status)}{" This page follows each save." * live}</p>',
    ]
    return "\n".join([*head, *blocks, "</body>\n</html>\n"]).encode()


def section(heading: str, *blocks: Html) -> Html:
    """Blocks under a heading."""
    return Html("\n".join([f"<section>\n<h2>{_escaped(heading)}</h2>", *blocks, "</section>"]))


def beside(*blocks: Html) -> Html:
    """Blocks side by side, where the window is wide enough."""
    return Html("\n".join(['<div class="beside">', *blocks, "</div>"]))


def paragraph(text: str) -> Html:
    """Plain text."""
    return Html(f"<p>{_escaped(text)}</p>")


def bullets(items: Iterable[str], *, warning: bool = False) -> Html:
    """A list, which stands out if it is of warnings."""
    start = '<ul class="warnings">' if warning else "<ul>"
    return Html("\n".join([start, *(f"<li>{_escaped(item)}</li>" for item in items), "</ul>"]))


def table(header: Sequence[str], rows: Iterable[Sequence[str]], *, texts: int = 1) -> Html:
    """Rows that start with their name. The first `texts` columns are words, the others figures."""

    def line(cells: Sequence[str], tags: Sequence[str]) -> str:
        opening = [f'{tag} class="text"' if k < texts else tag for k, tag in enumerate(tags)]
        each = zip(opening, cells, tags, strict=True)
        return "".join(["<tr>", *(f"<{a}>{_escaped(text)}</{z}>" for a, text, z in each), "</tr>"])

    top = line(header, ["th"] * len(header))
    body = "\n".join(line(row, ["th", *["td"] * (len(row) - 1)]) for row in rows)
    return Html(
        f'<div class="table"><table><thead>{top}</thead><tbody>\n{body}</tbody></table></div>'
    )


def figures(pictures: Iterable[tuple[str, bytes]], *, wide: bool = False) -> Html:
    """PNG files, each with the words that stand for it, in a grid.

    If `wide`, the first and the last have a row to themselves.
    """
    lines = [f'<div class="figures{" wide" * wide}">']
    for words, png in pictures:
        # With its size known, a page that reloads keeps its place.
        width, height = struct.unpack(">II", png[16:24])
        lines.append(
            f'<figure><img alt="{_escaped(words)}" width="{width}" height="{height}" '
            f'src="data:image/png;base64,{base64.b64encode(png).decode()}"></figure>'
        )
    return Html("\n".join([*lines, "</div>"]))


def _escaped(text: str) -> str:
    return html.escape(printable(text))
