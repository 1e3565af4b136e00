"""Workbooks, and the HTML and XML tables that reporting systems save as workbooks."""

import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.delimited import HEAD
from recoverycycle.data.files.encodings import decode
from recoverycycle.data.files.formats import SIGNATURE, Request, optional
from recoverycycle.data.findings import Finding, remark
from recoverycycle.data.table import Table, find_header

Grid = list[list[Any]]
_DIMENSION = re.compile(rb'<dimension ref="\w+:([A-Z]+)(\d+)"')
_FILLED_CELL = re.compile(rb'<c [^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>\s*<(?:v|is|f)\b')
_EXCEL_XML = "{urn:schemas-microsoft-com:office:spreadsheet}"


def named_sheets(titles: Sequence[str], request: Request) -> list[str]:
    """The sheet that was asked for, by name or by number, or else all of them."""
    if request.sheet is None:
        return list(titles)
    sheet = str(request.sheet)
    by_name = [title for title in titles if title.casefold() == sheet.casefold()]
    by_number = [title for i, title in enumerate(titles, 1) if str(i) == sheet]
    if not (by_name or by_number):
        raise InputError(
            f"{request.name} has no sheet {request.sheet!r}. Give a name from {list(titles)}, or a "
            "number from 1."
        )
    return by_name or by_number


def best_sheet(grids: Mapping[str, Grid], request: Request) -> tuple[str, int]:
    """The title of the sheet with most of the wanted columns, and the row of its header."""
    headers = {t: find_header(grid[:HEAD], request.wanted) for t, grid in grids.items() if grid}
    if not headers:
        raise InputError(
            f"{request.name} is empty. It needs a row of column names, then one row for each loan."
        )
    most = max(hits for _, hits in headers.values())
    best = [title for title, (_, hits) in headers.items() if hits == most]
    if len(best) > 1:
        raise InputError(
            f"{request.name}: the loans could be on any of the sheets {best}. Choose with sheet "
            "(--sheet)."
        )
    return best[0], headers[best[0]][0]


def _table(grids: Mapping[str, Grid], request: Request, several: bool) -> Table:
    title, header = best_sheet(grids, request)
    grid = grids[title]
    width = max(map(len, grid))
    limits.check_size(request.name, len(grid), width)
    names, *rows = (row + [""] * (width - len(row)) for row in grid[header:])
    cells = pd.DataFrame(rows, index=range(header + 2, len(grid) + 1), columns=names, dtype=object)
    notes = [remark("sheet_chosen", f"Read the sheet {title!r}.")] if several else []
    return Table(f"{request.name}, sheet {title!r}", cells, notes)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))


def _filled_corner(stream: IO[bytes]) -> tuple[bytes, int]:
    """The last column and the last row of a sheet that hold a value."""
    column = b"A"
    row = 1
    tail = b""
    while row <= limits.ROWS and (block := stream.read(2**23)):
        cells = _FILLED_CELL.findall(tail + block)
        column = max({column, *(letters for letters, _ in cells)}, key=_column_number)
        row = max([row, *(int(number) for _, number in cells[-1:])])
        tail = block[-200:]
    return column, row


def _check_extent(path: Path, name: str) -> None:
    """A sheet is loaded as a full rectangle, so one far-flung value can take all memory."""
    with zipfile.ZipFile(path) as archive:
        limits.check_bytes(name, sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            with archive.open(member) as stream:
                stated = _DIMENSION.search(stream.read(SIGNATURE))
            if not stated or _column_number(stated[1]) * int(stated[2]) <= limits.CELLS:
                continue
            with archive.open(member) as stream:  # the stated extent counts mere formatting
                column, row = _filled_corner(stream)
            if _column_number(column) * row > limits.CELLS:
                raise InputError(
                    f"{name} has values as far as column {column.decode()} and row {row}, which "
                    f"makes more than {limits.CELLS:,} cells. Clear the stray ones."
                )


def read_workbook(path: Path, zipped: bool, request: Request) -> Table:
    """Excel or OpenDocument."""
    from python_calamine import CalamineWorkbook

    if zipped:
        _check_extent(path, request.name)
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    grids = {
        title: book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        for title in named_sheets(book.sheet_names, request)
    }
    return _table(grids, request, len(book.sheet_names) > 1)


def _span(cell: Any, attribute: str, most: int) -> int:
    text = cell.get(attribute, "")
    return min(max(int(text), 1), most) if text.isdecimal() else 1


def _html_rows(table: Any) -> Iterator[list[str]]:
    """A merged cell fills each row that it spans, and the first of its columns."""
    above: dict[int, tuple[str, int]] = {}  # by column: the text, and the last row that it fills
    for i, line in enumerate(table.xpath("tr | thead/tr | tbody/tr | tfoot/tr")):
        row = {k: text for k, (text, last) in above.items() if i <= last}
        k = 0
        for cell in line.iterchildren("td", "th"):
            while k in row:
                k += 1
            text = " ".join("".join(cell.itertext()).split())
            for offset in range(_span(cell, "colspan", limits.COLUMNS)):
                row[k + offset] = "" if offset else text
                if (height := _span(cell, "rowspan", limits.ROWS)) > 1:
                    above[k + offset] = row[k + offset], i + height - 1
        yield [row.get(k, "") for k in range(max(row, default=-1) + 1)]


def _xml_rows(sheet: Any) -> Iterator[list[Any]]:
    """Excel's XML leaves out empty cells, and gives the column of the next."""
    for line in sheet.iter(f"{_EXCEL_XML}Row"):
        row: list[Any] = []
        for cell in line.iter(f"{_EXCEL_XML}Cell"):
            row += [""] * (_span(cell, f"{_EXCEL_XML}Index", limits.COLUMNS) - 1 - len(row))
            data = cell.find(f"{_EXCEL_XML}Data")
            text = "" if data is None else "".join(data.itertext())
            row.append(float(text) if text and data.get(f"{_EXCEL_XML}Type") == "Number" else text)
            row += [""] * min(int(cell.get(f"{_EXCEL_XML}MergeAcross", 0)), limits.COLUMNS)
        yield row


def read_markup(path: Path, request: Request) -> Table:
    """The tables of an HTML page, or the sheets of Excel's 2003 XML."""
    etree = optional("lxml.etree", "html", request.name, "an HTML or XML table")
    raw = path.read_bytes()
    notes = list[Finding]()
    if b"<Workbook" in raw[:SIGNATURE] or b":Workbook" in raw[:SIGNATURE]:
        root = etree.fromstring(raw, etree.XMLParser(resolve_entities=False))
        sheets = root.iter(f"{_EXCEL_XML}Worksheet")
        grids = {sheet.get(f"{_EXCEL_XML}Name"): list(_xml_rows(sheet)) for sheet in sheets}
    else:
        text = decode(raw, request.name, request.wanted, request.encoding, notes)
        root = etree.fromstring(text, etree.HTMLParser(encoding="utf-8"))
        grids = {str(i): list(_html_rows(t)) for i, t in enumerate(root.iter("table"), 1)}
    if not grids:
        raise InputError(f"{request.name} is HTML or XML with no table. Save the loans as CSV.")
    chosen = {title: grids[title] for title in named_sheets(list(grids), request)}
    table = _table(chosen, request, len(grids) > 1)
    table.notes += notes
    return table
