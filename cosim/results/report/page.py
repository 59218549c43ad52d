"""A document as one HTML file that needs nothing else."""

import base64
import json
import os
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from cosim.results.report.document import Cell, Chart, Document, Listing, Table

SIGNATURE = '<meta name="generator" content="feeder-cosim">'
# The browser itself then refuses any request to the network.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)
_HERE = Path(__file__).parent


def render(document: Document, folder: Path) -> bytes:
    """The page, with its links relative to the `folder` that it is saved in."""
    figures = {p.key: p.figure for p in document.parts if isinstance(p, Chart) and p.figure}
    data = json.dumps(figures, default=_array, separators=(",", ":"), allow_nan=False)
    data = data.replace("<", "\\u003c")  # or a name could end the script element
    answers = "".join(
        f"<div><dt>{escape(question)}</dt><dd>{escape(answer)}</dd></div>"
        for question, answer in document.answers
    )
    body = f"""<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">{SIGNATURE}
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,"><title>{escape(document.title)}</title>
<style>{(_HERE / "page.css").read_text("utf-8")}</style></head>
<body><header><h1>{escape(document.title)}</h1><p>{escape(document.subtitle)}</p></header>
<p id="verdict" class="{document.tone}">{escape(document.verdict)}</p><dl>{answers}</dl>
<noscript><p>The plots need JavaScript.</p></noscript>
<main>{"".join(_part(part, folder) for part in document.parts)}</main>
<script id="figures" type="application/json">{data}</script>
"""
    scripts = [*([_plotly_script()] if figures else []), _HERE / "page.js"]
    elements = [b"<script>" + path.read_bytes() + b"</script>\n" for path in scripts]
    return b"".join([body.encode(errors="replace"), *elements, b"</body></html>\n"])


def _plotly_script() -> Path:
    spec = find_spec("plotly")
    assert spec and spec.origin
    return Path(spec.origin).parent / "package_data" / "plotly.min.js"


def _array(values: Any) -> Any:
    """An array in plotly's binary form: a quarter of the size of its digits."""
    if isinstance(values, np.generic):
        return values.item()
    with np.errstate(over="ignore"):
        return {"dtype": "f4", "bdata": base64.b64encode(values.astype("<f4").tobytes()).decode()}


def _part(part: Chart | Table | Listing, folder: Path) -> str:
    title = escape(part.title)
    if isinstance(part, Listing):
        return f"<details><summary>{title}</summary><pre>{escape(part.text)}</pre></details>\n"
    caption = f"<p>{escape(part.caption)}</p>" if part.caption else ""
    if isinstance(part, Table):
        if part.folded:
            return f"<details><summary>{title}</summary>{caption}{_table(part, folder)}</details>\n"
        return f'<section class="wide"><h2>{title}</h2>{caption}{_table(part, folder)}</section>\n'
    plot = ""
    if part.figure:
        size = f"height:{part.figure['layout']['height']}px"
        named = f'id="{part.key}" role="figure" aria-label="{title}"'
        plot = f'<div class="plot" {named} style="{size}"></div>'
    kind = "empty" if not part.figure else "wide" if part.wide else "half"
    return f"<section class={kind}><h2>{title}</h2>{caption}{plot}</section>\n"


def _table(table: Table, folder: Path) -> str:
    heads = []
    for index, name in enumerate(table.columns):
        cells = (row[index] for row in table.rows)
        numeric = any(isinstance(cell, Cell) and cell.number is not None for cell in cells)
        kind = ' class="number"' if numeric else ""
        heads.append(f"<th{kind}><button>{escape(name)}</button></th>")
    rows = "\n".join(f"<tr>{''.join(_cell(c, folder) for c in row)}</tr>" for row in table.rows)
    return (
        f'<div class="scroll"><table><thead><tr>{"".join(heads)}</tr></thead>'
        f"<tbody>{rows}</tbody></table></div>"
    )


def _cell(cell: Cell | str, folder: Path) -> str:
    if isinstance(cell, str):
        return f"<td>{escape(cell)}</td>"
    text = escape(cell.text)
    if cell.link and cell.link.drive == folder.drive:
        address = quote(os.fsencode(Path(os.path.relpath(cell.link, folder)).as_posix()))
        text = f'<a href="./{address}">{text}</a>'
    number = "" if cell.number is None else f' data-number="{float(cell.number)}"'
    tone = f' class="{cell.tone}"' if cell.tone else ""
    return f"<td{number}{tone}>{text}</td>"
