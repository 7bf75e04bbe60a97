"""Write a report's parts as plain text, or as Markdown."""

import re
import textwrap

from pymlfa.reporting.document import (
    Bullets,
    Code,
    Heading,
    Paragraph,
    Part,
    Table,
    numbered,
    printable,
)

_WIDTH = 96
# A sign or a number at the start of a line would begin a list, a heading or a rule.
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>|~$&#!@:]|^[-+=]|(?<=^\d)[.)]|(?<=^\d\d)[.)]")


def as_text(title: str, parts: list[Part]) -> str:
    blocks = [f"{title}\n{'=' * len(title)}"]
    for part in parts:
        match part:
            case Heading(text):
                blocks.append(f"\n{printable(text)}\n{'-' * len(text)}")
            case Paragraph(text):
                blocks.append(_wrapped(text))
            case Bullets(items):
                blocks.append("\n".join(_wrapped(item, "- ", "  ") for item in items))
            case Code(text):
                blocks.append("\n".join(f"    {printable(x)}" for x in text.splitlines()))
            case Table():
                blocks.append(_text_table(part))
    # A heading sits directly on what follows it.
    return re.sub(r"(\n-{2,})\n\n", r"\1\n", "\n\n".join(blocks)).replace("\n\n\n", "\n\n")


def _wrapped(text: str, first: str = "", later: str = "") -> str:
    return textwrap.fill(
        printable(text), _WIDTH, initial_indent=first, subsequent_indent=later,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def _text_table(table: Table) -> str:
    """Align the cells. A last column of words is wrapped, so that the lines stay short."""
    rows = [table.columns, *table.rows]
    cells = [[printable(cell) for cell in row] for row in rows if not isinstance(row, str)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines, remaining = [printable(table.title)] if table.title else [], iter(cells)
    for row in rows:
        if isinstance(row, str):
            lines.append(f" {printable(row)}:")
            continue
        aligned = [
            cell.ljust(width) if side == "l" else cell.rjust(width)
            for cell, width, side in zip(next(remaining), widths, table.alignment, strict=True)
        ]
        start, last = "  " + "".join(f"{cell}  " for cell in aligned[:-1]), aligned[-1]
        wraps = table.alignment[-1] == "l" and last.strip() and len(start) < 0.7 * _WIDTH
        lines.append(_wrapped(last, start, " " * len(start)) if wraps else (start + last).rstrip())
    return "\n".join([*lines, _wrapped(table.note, "  ", "  ")] if table.note else lines)


def as_markdown(title: str, parts: list[Part]) -> str:
    blocks = [f"# {title}"]
    for part, label in numbered(parts):
        match part:
            case Heading(text):
                blocks.append(f"## {_escaped(text)}")
            case Paragraph(text):
                blocks.append(_escaped(text))
            case Bullets(items):
                blocks.append("\n".join(f"- {_escaped(item)}" for item in items))
            case Code(text):
                fence = "`" * max(3, *(len(run) + 1 for run in re.findall("`*", text)))
                blocks.append(
                    "\n".join([f"{fence}text", *map(printable, text.splitlines()), fence])
                )
            case Table():
                blocks += [f"**{label}**", f"*{_escaped(part.title)}*", _markdown_table(part)]
                blocks += [f"*Note.* {_escaped(part.note)}"] if part.note else []
    return "\n\n".join(blocks) + "\n"


def _escaped(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", printable(text).strip())


def _markdown_table(table: Table) -> str:
    blanks = [""] * (len(table.columns) - 1)
    rows = [
        [f"**{_escaped(row)}**", *blanks] if isinstance(row, str) else list(map(_escaped, row))
        for row in [table.columns, *table.rows]
    ]
    rows.insert(1, [":--" if side == "l" else "--:" for side in table.alignment])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
