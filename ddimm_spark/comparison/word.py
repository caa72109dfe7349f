"""A table as a Word document, ruled as journals have it: above and below the titles, and at the foot."""

from __future__ import annotations

import io
import math
from typing import Any

from ddimm_spark.comparison.layout import Line, Sheet
from ddimm_spark.errors import InputError

try:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt
except ImportError:
    raise InputError(
        "A Word file needs another package: pip install python-docx, or this package's 'formats' extra."
    ) from None

_LARGEST_TEXT, _SMALLEST_TEXT, _PADDING, _INDENT, _MARGIN = 10, 6, 12, 12, 54  # points
_CHARACTER = 0.5  # its width, over the size of the text
_LONGEST_LABEL = 32  # characters on a line


def document(sheet: Sheet) -> bytes:
    whole = docx.Document()
    whole.core_properties.author = whole.core_properties.comments = ""
    size, widths = _fitted_to_page(_characters(sheet), whole.sections[0])
    style: Any = whole.styles["Normal"]
    style.font.name = "Times New Roman"
    style.font.size = Pt(size)
    style.paragraph_format.space_before = style.paragraph_format.space_after = Pt(1.5)
    style.paragraph_format.line_spacing = 1

    table = whole.add_table(rows=0, cols=len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    if any(name for name, _ in sheet.models):
        _add_names(table, sheet)
    _as_heading(_add_line(table, Line("", sheet.titles)))
    _rule(table.rows[0], "top")
    _rule(table.rows[-1], "bottom")
    for lines in filter(None, (sheet.estimates, sheet.below)):
        rows = [_add_line(table, line) for line in lines]
        _rule(rows[-1], "bottom")
    whole.save(stream := io.BytesIO())
    return stream.getvalue()


def _characters(sheet: Sheet) -> list[int]:
    """Count the characters that each column needs. A figure must not wrap, but a title or a long label may."""
    lines = [*sheet.estimates, *sheet.below]
    counts = [min(max(len(line.label) + 3 * line.is_level for line in lines), _LONGEST_LABEL)]
    for at, title in enumerate(sheet.titles):
        counts.append(max(*map(len, title.split()), *(len(line.cells[at]) for line in lines)) + 1)
    return counts


def _fitted_to_page(characters: list[int], page: Any) -> tuple[float, list[float]]:
    """Choose the text's size and the columns' widths. For a wide table the page turns, and then the text shrinks."""

    def size_that_fits() -> float:
        room = page.page_width.pt - 2 * _MARGIN - _PADDING * len(characters)
        return room / (_CHARACTER * sum(characters))

    page.left_margin = page.right_margin = Pt(_MARGIN)
    if size_that_fits() < _LARGEST_TEXT:
        page.orientation, page.page_width, page.page_height = WD_ORIENT.LANDSCAPE, page.page_height, page.page_width
    size = max(min(math.floor(2 * size_that_fits()) / 2, _LARGEST_TEXT), _SMALLEST_TEXT)  # Word counts half points
    return size, [count * _CHARACTER * size + _PADDING for count in characters]


def _add_names(table: Any, sheet: Sheet) -> None:
    """Add a row with each model's name across its columns."""
    row = table.add_row()
    first = 1
    for name, titles in sheet.models:
        paragraph = row.cells[first].merge(row.cells[first + len(titles) - 1]).paragraphs[0]
        paragraph.add_run(name)
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        first += len(titles)
    _as_heading(row)


def _add_line(table: Any, line: Line) -> Any:
    row = table.add_row()
    label, *figures = (cell.paragraphs[0] for cell in row.cells)
    label.add_run(line.label)
    label.paragraph_format.left_indent = Pt(_INDENT * line.is_level)
    for paragraph, text in zip(figures, line.cells, strict=True):
        paragraph.add_run(text)
        paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
    return row


def _as_heading(row: Any) -> None:
    """Set a row in bold, and repeat it on each page."""
    row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    for run in (run for cell in row.cells for run in cell.paragraphs[0].runs):
        run.bold = True


def _rule(row: Any, side: str) -> None:
    """Draw a line on one side of a row, in Word's XML, since python-docx does not offer a cell's borders."""
    for cell in row._tr.tc_lst:
        properties = cell.get_or_add_tcPr()
        if (borders := properties.find(qn("w:tcBorders"))) is None:
            properties.append(borders := OxmlElement("w:tcBorders"))
        borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6", qn("w:color"): "000000"}))
