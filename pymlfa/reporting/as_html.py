"""Write a report's parts as HTML: a fragment for a notebook, or a page that needs no other file."""

import base64
from html import escape

from pymlfa.reporting.document import (
    ITALIC_COLUMNS,
    Bullets,
    Code,
    Heading,
    Paragraph,
    Part,
    Picture,
    Table,
    numbered,
    printable,
)

# Every rule names the class, so that a notebook's other output keeps its looks.
_STYLE = """<style>
.pymlfa { max-width: 52em; line-height: 1.45; }
.pymlfa h2 { font-size: 1.25em; margin: 1.6em 0 0.4em; }
.pymlfa pre { padding: 0.6em 1em; background: rgba(128, 128, 128, 0.1); overflow-x: auto; }
.pymlfa .wide { overflow-x: auto; }
.pymlfa table { border-collapse: collapse; margin: 0; font-variant-numeric: tabular-nums;
  border-top: 1px solid; border-bottom: 1px solid; }
.pymlfa thead th { border-bottom: 1px solid; font-weight: normal; }
.pymlfa tbody tr:nth-child(n) { background: none; }
.pymlfa th, .pymlfa td { padding: 0.12em 0.7em; vertical-align: top; }
.pymlfa table .l { text-align: left; }
.pymlfa table .r { text-align: right; white-space: nowrap; }
.pymlfa tbody th { padding: 0.5em 0 0.1em; font-weight: normal; font-style: italic; }
.pymlfa .title { margin: 1.4em 0 0.4em; }
.pymlfa .note { margin: 0.4em 0 1.2em; font-size: 0.9em; }
.pymlfa img { max-width: 100%; }
</style>"""
_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
</head>
<body style="font-family: Georgia, 'Times New Roman', serif; margin: 2em auto; padding: 0 1em;
max-width: 52em">
{body}
</body>
</html>
"""


def as_page(title: str, parts: list[Part]) -> str:
    return _PAGE.format(title=title, body=as_fragment(title, parts, with_numbers=True))


def as_fragment(title: str, parts: list[Part], with_numbers: bool) -> str:
    """Write the parts. `with_numbers` labels the tables and figures, as a paper does."""
    # The last two classes keep MathJax from reading a name between dollar signs as mathematics.
    blocks = [_STYLE, f'<div class="pymlfa tex2jax_ignore mathjax_ignore"><h1>{title}</h1>']
    for part, label in numbered(parts):
        match part:
            case Heading(text):
                blocks.append(f"<h2>{_text(text)}</h2>")
            case Paragraph(text):
                blocks.append(f"<p>{_text(text)}</p>")
            case Bullets(items):
                blocks.append(f"<ul>{''.join(f'<li>{_text(x)}</li>' for x in items)}</ul>")
            case Code(text):
                blocks.append(f"<pre>{'\n'.join(map(_text, text.splitlines()))}</pre>")
            case Table() | Picture():
                number = f"<b>{label}</b><br>" if with_numbers else ""
                if part.title:
                    blocks.append(f'<p class="title">{number}<i>{_text(part.title)}</i></p>')
                blocks.append(_table(part) if isinstance(part, Table) else _image(part))
                if part.note:
                    blocks.append(f'<p class="note"><i>Note.</i> {_text(part.note)}</p>')
    return "\n".join([*blocks, "</div>"])


def _text(text: str) -> str:
    return escape(printable(text))


def _table(table: Table) -> str:
    def cells(tag: str, row: list[str]) -> str:
        pairs = zip(row, table.alignment, strict=True)
        return "".join(f'<{tag} class="{side}">{cell}</{tag}>' for cell, side in pairs)

    header = [f"<i>{x}</i>" if x in ITALIC_COLUMNS else _text(x) for x in table.columns]
    body = "\n".join(
        f'<tr><th class="l" colspan="{len(header)}">{_text(row)}</th></tr>'
        if isinstance(row, str)
        else f"<tr>{cells('td', list(map(_text, row)))}</tr>"
        for row in table.rows
    )
    head = f"<thead><tr>{cells('th', header)}</tr></thead>"
    return f'<div class="wide"><table>{head}\n<tbody>\n{body}\n</tbody></table></div>'


def _image(picture: Picture) -> str:
    source = "data:image/png;base64," + base64.b64encode(picture.png).decode()
    return (
        f'<img src="{source}" alt="{_text(picture.title)}" style="width: {picture.inches:.1f}in">'
    )
