"""Taking away what surrounds the data: empty rows and columns, headings and footnotes."""

import re

import numpy as np
import pandas as pd

from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.findings import remark
from recoverycycle.data.table import Table, tidy

_FOOTER = re.compile(
    r"(grand |sub-?)?totals?:?|sum|average|(source|notes?):.*|confidential|\*.+", re.IGNORECASE
)


def _blank(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, pd.StringDtype):
        return (column.str.strip() == "").to_numpy(dtype=bool, na_value=True)
    if column.dtype == object:
        spaces = np.array([isinstance(c, str) and not c.strip() for c in column], dtype=bool)
        return column.isna().to_numpy() | spaces
    return column.isna().to_numpy()


def _repeated_headings(cells: pd.DataFrame, names: list[str]) -> list[int]:
    named = [k for k, name in enumerate(names) if name][:3]
    repeats = np.full(len(cells), len(named) > 1)
    for k in named:
        repeats &= cells.iloc[:, k].isin([cells.columns[k]]).to_numpy(dtype=bool)
    return np.flatnonzero(repeats).tolist()


def _footers(cells: pd.DataFrame, blank: np.ndarray) -> list[int]:
    """The totals and remarks among the last rows."""
    found = []
    for i in np.flatnonzero(~blank.all(1))[::-1][:10].tolist() if cells.shape[1] > 1 else ():
        cell = cells.iloc[i, np.argmin(blank[i])]
        text = cell.strip() if isinstance(cell, str) else ""
        total = _FOOTER.fullmatch(text) and blank[i].any()
        sentence = (~blank[i]).sum() == 1 and " " in text and not parse(text)
        if not (total or sentence):
            break
        found.append(i)
    return found


def trim(table: Table, from_file: bool, keep_rows: bool) -> None:
    """Leave only the data in the table, and note the rows that went."""
    cells = table.cells
    names = [re.sub(r"^Unnamed: \d+$", "", tidy(name)) for name in cells.columns]
    blank = np.ones(cells.shape, dtype=bool, order="F")
    for k in range(len(names)):
        blank[:, k] = _blank(cells.iloc[:, k])
    keep = np.ones(len(cells), dtype=bool) if keep_rows else ~blank.all(1)
    remarks = _repeated_headings(cells, names) if from_file else []
    remarks += [] if keep_rows else _footers(cells, blank)
    if remarks:
        keep[remarks] = False
        text = (
            f"Skipped {len(remarks)} repeated heading(s), total(s) or footnote(s), from row "
            f"{cells.index[min(remarks)]}."
        )
        table.notes.append(remark("lines_skipped", text))
    columns = [k for k, name in enumerate(names) if name or not blank[:, k].all()]
    if not keep.all() or len(columns) < len(names):
        cells = cells.iloc[keep, columns]
    table.cells = cells.set_axis([names[k] or f"(unnamed {k + 1})" for k in columns], axis=1)
