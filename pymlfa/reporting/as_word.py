"""Write a report's parts as a Word document, with tables in APA style."""

import io
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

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

_FONT, _TABLE_POINTS = "Times New Roman", 10
# In inches: the width of the text, that of a table's character, and a cell's two margins.
_TEXT_WIDTH, _CHARACTER_WIDTH, _CELL_MARGINS = 6.5, 0.068, 0.2
_TALLEST_PICTURE = 7.5


def as_word(title: str, parts: list[Part]) -> bytes:
    document = docx.Document()
    _set_styles(document)
    document.core_properties.title = title
    document.core_properties.author = document.core_properties.comments = ""
    document.add_heading(title, 1)
    for part, label in numbered(parts):
        match part:
            case Heading(text):
                document.add_heading(printable(text), 2)
            case Paragraph(text):
                document.add_paragraph(printable(text))
            case Bullets(items):
                for item in items:
                    document.add_paragraph(printable(item), "List Bullet")
            case Code(text):
                run = document.add_paragraph().add_run("\n".join(map(printable, text.splitlines())))
                run.font.name, run.font.size = "Courier New", Pt(9)
            case Table() | Picture():
                _add_display(document, part, label)
    document.save(content := io.BytesIO())
    return content.getvalue()


def _set_styles(document: Any) -> None:
    for section in document.sections:
        section.left_margin = section.right_margin = Inches(1)
    for name, points in (("Normal", 11), ("Heading 1", 14), ("Heading 2", 12)):
        style = document.styles[name]
        # A heading's font comes from the theme, unless that entry is removed.
        for fonts in style.element.xpath(".//w:rFonts"):
            fonts.getparent().remove(fonts)
        style.font.name, style.font.size, style.font.color.rgb = (
            _FONT,
            Pt(points),
            RGBColor(0, 0, 0),
        )


def _add_display(document: Any, part: Table | Picture, label: str) -> None:
    """Add a table or a picture below its number and title, and above its note."""
    title = document.add_paragraph()
    title.add_run(f"{label}\n").bold = True
    title.add_run(printable(part.title)).italic = True
    title.paragraph_format.keep_with_next = True
    title.paragraph_format.space_before, title.paragraph_format.space_after = Pt(10), Pt(4)
    if isinstance(part, Table):
        _add_table(document, part)
    else:
        picture = document.add_picture(io.BytesIO(part.png), Inches(min(part.inches, _TEXT_WIDTH)))
        shrink = min(Inches(_TALLEST_PICTURE) / picture.height, 1.0)
        picture.width, picture.height = int(picture.width * shrink), int(picture.height * shrink)
    note = document.add_paragraph()
    note.paragraph_format.space_before = Pt(4)
    for text, italic in (("Note. ", True), (printable(part.note), False)) if part.note else ():
        run = note.add_run(text)
        run.italic, run.font.size = italic, Pt(_TABLE_POINTS)


def _column_widths(table: Table) -> list[float]:
    """Return inches that fit each column. Those of words share what the numbers leave."""
    rows = [row for row in [table.columns, *table.rows] if not isinstance(row, str)]
    wanted = [max(map(len, x)) * _CHARACTER_WIDTH + _CELL_MARGINS for x in zip(*rows, strict=True)]
    if sum(wanted) <= _TEXT_WIDTH:
        return wanted
    pairs = list(zip(wanted, table.alignment, strict=True))
    room = max(_TEXT_WIDTH - sum(width for width, side in pairs if side == "r"), 1.2)
    of_words = sum(width**0.5 for width, side in pairs if side == "l")
    return [room * width**0.5 / of_words if side == "l" else width for width, side in pairs]


def _add_table(document: Any, table: Table) -> None:
    widths, rows = _column_widths(table), [table.columns, *table.rows]
    grid = document.add_table(0, len(widths))
    grid.autofit = False
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = Inches(width)
    for number, row in enumerate(rows):
        added = grid.add_row()
        cells = added.cells
        if isinstance(row, str):
            _write(cells[0].merge(cells[-1]), row, "l", italic=True, keep_with_next=True)
            continue
        for cell, text, side in zip(cells, row, table.alignment, strict=True):
            _write(cell, text, side, not number and text in ITALIC_COLUMNS, not number)
            # APA style has rules only above and below the header, and below the table.
            if number in (0, len(rows) - 1):
                _add_rules(cell, ("bottom",) if number else ("top", "bottom"))
        if not number:
            added._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def _write(cell: Any, text: str, side: str, italic: bool, keep_with_next: bool) -> None:
    paragraph = cell.paragraphs[0]
    paragraph.alignment = WD_ALIGN_PARAGRAPH.LEFT if side == "l" else WD_ALIGN_PARAGRAPH.RIGHT
    paragraph.paragraph_format.space_after = Pt(1)
    paragraph.paragraph_format.keep_with_next = keep_with_next
    run = paragraph.add_run(printable(text))
    run.italic, run.font.size = italic, Pt(_TABLE_POINTS)


def _add_rules(cell: Any, edges: tuple[str, ...]) -> None:
    """Draw lines along these edges of a cell. python-docx has no call for that."""
    borders = OxmlElement("w:tcBorders")
    for edge in edges:
        attributes = {qn("w:val"): "single", qn("w:sz"): "6", qn("w:color"): "000000"}
        borders.append(OxmlElement(f"w:{edge}", attributes))
    cell._tc.get_or_add_tcPr().append(borders)
