"""A file's cells under their headings, with what is needed to point a user at one of them."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.numbers import decimal_marks
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding

_SEPARATORS = re.compile(r"[\s_.\-]")
_DATED = re.compile(r"(19|20)\d\d([-QM ].*)?")
SAMPLE = 10_000  # rows that are enough to tell what a column is


def tidy(name: Any) -> str:
    """A heading or label without stray or invisible spaces."""
    if isinstance(name, float) and name.is_integer():
        name = int(name)
    text = str(name)
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text))
    return " ".join(text.split())


def fold(name: Any) -> str:
    """A name reduced to what survives retyping: no case, accents, spaces or separators."""
    text = tidy(name)
    if not text.isascii():
        parts = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in parts if not unicodedata.combining(c))
    return _SEPARATORS.sub("", text.casefold())


def loosely(labels: Iterable[str]) -> pd.Index:
    """Labels without what a spreadsheet or a typist may change, such as case and leading zeros."""
    text = pd.Index(labels, dtype="string[pyarrow]").str.normalize("NFKC").str.lower()
    text = text.str.strip(" .,;:").str.replace(r"\.0+(/|$)", r"\1", regex=True)
    return text.str.replace(r"(^|/)0+([^/])", r"\1\2", regex=True)


def alike(labels: Iterable[str]) -> str:
    """Two of these distinct labels that differ only as `loosely` allows, if there are any."""
    loose = loosely(labels)
    if not (again := loose.duplicated()).any():
        return ""
    return " and ".join(map(repr, pd.Index(labels)[loose == loose[again.argmax()]][:2]))


def words(name: str) -> list[str]:
    """The lower-case words of a heading, split at separators and at changes of case."""
    return re.findall("[a-z]+|#", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()) or [""]


def listed(values: Iterable[Any], most: int = 12) -> str:
    """The first few values, for a message."""
    shown = [str(value) for value in values]
    return ", ".join(shown[:most]) + (", ..." if len(shown) > most else "")


def some_rows(rows: np.ndarray, most: int = SAMPLE) -> np.ndarray:
    """These positions, or a sample of them that is the same on every run."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


def find_header(rows: Sequence[Sequence[Any]], wanted: Iterable[str]) -> tuple[int, int]:
    """The row that holds most of the wanted names, and how many.

    Failing that, the first well-filled row.
    """
    names = {fold(name) for name in wanted}
    filled = [sum(tidy(cell) != "" for cell in row) for row in rows]
    hits = [len(names & {fold(cell) for cell in row if isinstance(cell, str)}) for row in rows]
    well_filled = [2 * count > max(filled) for count in filled]
    # Beneath a row of dates, a name labels a series and is no heading.
    dates = [sum(bool(_DATED.fullmatch(tidy(cell))) for cell in row) for row in rows]
    top = next((i for i, is_full in enumerate(well_filled) if is_full), 0)
    hits = [
        hit * (i <= top or dates[top] < 3 + dates[i] or filled[top] < filled[i])
        for i, hit in enumerate(hits)
    ]
    best = max(range(len(rows)), key=lambda i: (hits[i], well_filled[i], -i))
    return best, hits[best]


@dataclass
class Table:
    """Cells, indexed by the row numbers that the user sees: lines of text, or rows of a sheet."""

    source: str
    cells: pd.DataFrame
    notes: list[Finding] = field(default_factory=list)  # how the file was decoded
    delimiter: str | None = None
    decimal: str | None = None
    na_values: tuple[str, ...] = ()
    # For numbers of which only some have a label, as Stata and SPSS allow.
    labels: dict[str, dict[float, str]] = field(default_factory=dict)
    whole: "Table | None" = None  # the table from which these rows were taken
    date_order: str | None = None
    day_numbers: str | None = None
    # For dates whose type says more: that they give only the "month", say, or have no time "zone".
    stored: dict[str, str] = field(default_factory=dict)
    # If only some columns were read: all of them, for the rows at some rising positions.
    whole_rows: Callable[[np.ndarray], pd.DataFrame] | None = None
    # What has been worked out about each column, so that it is worked out once.
    plain: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    kinds: dict[str, str] = field(default_factory=dict, init=False, repr=False)

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def names(self) -> list[str]:
        return list(self.cells.columns)

    @property
    def distinct_names(self) -> list[str]:
        """The headings that appear only once."""
        return list(self.cells.columns[~self.cells.columns.duplicated(keep=False)])

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, cells=self.cells.iloc[rows], whole=self, whole_rows=None)

    def in_full(self, rows: np.ndarray) -> "Table":
        """These rows with every column, where only some were read."""
        some = self.take(rows)
        return replace(some, cells=self.whole_rows(rows)) if self.whole_rows else some

    @cached_property
    def sample(self) -> "Table":
        """A few thousand rows of a large table, and all of a small one."""
        return self if len(self) <= SAMPLE else self.take(some_rows(np.arange(len(self))))

    def matches(self, name: str) -> list[str]:
        """The columns of this name, or failing that, of this name loosely retyped."""
        return [c for c in self.names if c == tidy(name)] or [
            c for c in self.names if fold(c) == fold(name)
        ]

    def find(self, name: str, role: str) -> str:
        """The one column of this name. `role` says what it is needed for."""
        found = self.matches(name)
        if len(found) > 1:
            raise InputError(
                f"{self.source}: {name!r} could be any of the columns {found}. Give them distinct "
                "names."
            )
        if not found:
            close = difflib.get_close_matches(fold(name), [fold(c) for c in self.names], 1)
            hint = "".join(f" Did you mean {c!r}?" for c in self.names if fold(c) in close)
            names = listed((repr(c[:40]) for c in self.names), 30)
            advice = "" if names.isascii() else " If they look garbled, give encoding (--encoding)."
            raise InputError(
                f"{self.source} has no column {name!r} for {role}.{hint} Its columns are "
                f"{names}.{advice}"
            )
        return found[0]

    @property
    def named_notes(self) -> list[Finding]:
        """The notes, each with the file's name, for where several files are read."""
        return [replace(note, text=f"{self.source}: {note.text}") for note in self.notes]

    def error(self, column: str, problem: str, position: int | None = None) -> InputError:
        """An error that names the file, the column and the row at this position."""
        row = "" if position is None else f", row {self.cells.index[position]}"
        return InputError(f"{self.source}, column {column!r}{row}: {problem}")

    def refuse(self, column: str, is_faulty: np.ndarray, problem: str) -> None:
        """Raise the `error` for the first faulty row, if there is one."""
        if is_faulty.any():
            raise self.error(column, problem, int(is_faulty.argmax()))

    def refuse_repeats(
        self, column: str, codes: np.ndarray, label: Callable[[int], Any], remedy: str
    ) -> None:
        """Refuse a row with an earlier one's code, which `label(row)` names. A blank's is -1."""
        if (repeats := pd.Index(codes).duplicated() & (codes >= 0)).any():
            again = int(repeats.argmax())
            first = self.cells.index[np.argmax(codes == codes[again])]
            problem = f"{label(again)} is in row {first} too ({repeats.sum():,} row(s) repeat one)."
            raise self.error(column, f"{problem} {remedy}", again)

    @cached_property
    def usual_decimal(self) -> str | None:
        """The decimal mark of the file as a whole, for a column that could be read either way."""
        if self.whole is not None:
            return self.whole.usual_decimal
        marks: set[str] = set()
        for _, column in self.cells.head(2000).items():
            if not pd.api.types.is_numeric_dtype(column):
                marks |= decimal_marks(
                    [cell for cell in column.unique() if isinstance(cell, str)]
                ).keys()
        return marks.pop() if len(marks) == 1 else None
