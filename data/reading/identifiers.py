"""Matching loans between files by their identifiers."""

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import factorize
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.table import Table, loosely, tidy


def keys(table: Table, name: str) -> tuple[np.ndarray, pd.Index]:
    """Each row's position among the identifiers, or -1 for a blank, and those as text."""
    codes, cells = factorize(table.cells[name])
    if not isinstance(cells.dtype, pd.StringDtype):
        cells = [tidy(cell) for cell in cells.tolist()]
    # A program that holds identifiers as floats writes 1001 as 1001.0.
    text = pd.Series(cells, dtype="string[pyarrow]").str.strip()
    text = text.str.replace(r"^(\d+)[.,]0$", r"\1", regex=True)
    merged, distinct = pd.factorize(text.mask(text == ""))
    return np.r_[merged, -1][codes], distinct


def as_keys(identifiers: np.ndarray | None) -> pd.Index:
    """Identifiers as `keys` gives them, in their order."""
    codes, names = keys(Table("", pd.DataFrame({"id": identifiers})), "id")
    return names[codes]


def match_workouts(
    book: Table, name: str, known: np.ndarray | None, wanted: np.ndarray, findings: list[Finding]
) -> np.ndarray:
    """Each `wanted` row's place among the `known` identifiers of open workouts, or else -1."""
    codes, names = keys(book, name)
    is_repeat = pd.Series(codes).duplicated().to_numpy() & (codes >= 0)
    place = np.full(len(codes), -1)
    if known is not None:
        of_workout, theirs = keys(Table("", pd.DataFrame({name: known})), name)
        position = np.r_[np.flatnonzero(of_workout >= 0), -1][theirs.get_indexer(names)]
        place = np.where(wanted, np.r_[position, -1][codes], -1)
        if (twice := is_repeat & np.isin(codes, codes[place >= 0])).any():
            problem = (
                f"the open workout {names[codes[twice.argmax()]]!r} is on an earlier row too, so "
                "its further cash would count twice. Add its rows up into one."
            )
            raise book.error(name, problem, int(twice.argmax()))
        lacking = names[codes[wanted & (place < 0) & (codes >= 0)]]
        findings += _about_unmatched(book, name, lacking, theirs)
        if unmatched := (wanted & (place < 0)).sum():
            text = (
                f"{unmatched:,} of {wanted.sum():,} stage 3 loans are not among the fit's open "
                "workouts, and are valued as new defaults."
            )
            findings.append(remark("workouts_unmatched", text))
    if is_repeat.any():
        first = is_repeat.argmax()
        text = (
            f"{book.source}, column {name!r}: {is_repeat.sum():,} row(s) repeat an identifier, the "
            f"first {names[codes[first]]!r} in row {book.cells.index[first]}. Each counts, as a "
            "tranche would. If they are copies or other dates, remove them."
        )
        findings.append(caution("repeated_identifiers", text))
    return place


def _about_unmatched(book: Table, name: str, lacking: pd.Index, known: pd.Index) -> list[Finding]:
    near = lacking[loosely(lacking).isin(loosely(known))]
    if not len(near):
        return []
    meant = known[np.argmax(loosely(known) == loosely(near[:1])[0])]
    text = (
        f"{book.source}, column {name!r}: {len(near):,} stage 3 loan(s) match an open workout but "
        f"for case or leading zeros, as {near[0]!r} does {meant!r}. They are valued as new "
        "defaults. Write them as the fit's loans were written."
    )
    return [caution("identifiers_almost_match", text)]
