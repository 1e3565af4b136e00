"""CSV and its relatives. The delimiter and the header are found from the text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.encodings import decode
from recoverycycle.data.findings import Finding, remark
from recoverycycle.data.table import Table, find_header

HEAD = 100  # lines in which the header must come
_TAIL = 20
_CHUNK = 20_000


def _layout(lines: list[str], wanted: Sequence[str]) -> tuple[str, int]:
    """The delimiter that gives a header and lines of one length, and that header's record."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)
    choices = []
    for delimiter in declared[1] if declared else "\t;|,":
        rows: list[list[str]] = []
        try:
            rows.extend(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            if not rows:
                continue
        header, hits = find_header(rows, wanted)
        agreeing = Counter(len(row) for row in rows[header:])[len(rows[header])]
        choices.append(((hits, len(rows[header]) > 1, agreeing), delimiter, header))
    return max(choices, key=lambda choice: choice[0])[1:] if choices else (",", 0)


def read_delimited(raw: bytes, source: str, wanted: Sequence[str], encoding: str | None) -> Table:
    """Every cell as text, indexed by the line on which its row starts."""
    notes: list[Finding] = []
    raw = decode(raw, source, wanted, encoding, notes)
    lines = list(itertools.islice(_lines(raw), HEAD))
    if not "".join(lines).strip():
        raise InputError(
            f"{source} is empty. It needs a row of column names, then one row for each loan."
        )
    delimiter, header = _layout(lines, wanted)
    rows = _Rows(raw, source, delimiter)
    names = next(itertools.islice(rows, header, None))[1]
    limits.check_size(source, raw.count(b"\n") - HEAD, len(names))

    # Totals and footnotes come last, so the last lines are always read with care.
    start = len("".join(lines[: rows.line]).encode())
    end = _before_last_lines(raw)
    body = _regular(raw, start, end, delimiter, len(names)) if start < end else None
    frames = []
    if body is not None:
        frames.append(body.set_axis(body.index + rows.line + 1))
        rows = _Rows(raw[end:], source, delimiter, rows.line + len(body))
    records = _records(rows, names, notes)
    while chunk := list(itertools.islice(records, _CHUNK)):
        numbers, cells = zip(*chunk)
        columns = dict(enumerate(zip(*cells)))
        frames.append(pd.DataFrame(columns, index=list(numbers), dtype="string[pyarrow]"))
        limits.check_size(source, _CHUNK * (len(frames) - 1), len(names))
    frame = pd.concat(frames) if frames else pd.DataFrame(columns=range(len(names)))
    if header:
        notes.append(remark("lines_skipped", f"Skipped {header} line(s) above the column names."))
    return Table(source, frame.set_axis(names, axis=1), notes, delimiter)


def _lines(raw: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline="")


def _before_last_lines(raw: bytes) -> int:
    end = len(raw)
    for _ in range(_TAIL):
        end = max(raw.rfind(b"\n", 0, end), 0)
    return end + 1


def _regular(raw: bytes, start: int, end: int, delimiter: str, width: int) -> pd.DataFrame | None:
    """The fast way, for a stretch with one whole row on each line. None for any other."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.csv

    # Arrow closes a quote that is left open, and cannot skip only the spaces outside quotes.
    spaced_quote = rb'[%b\n\r](?: +"|"+ )' % re.escape(delimiter.encode())
    quotes = raw.count(b'"', start, end) if b'"' in raw else 0
    if quotes % 2 or (quotes and (b' "' in raw or b'" ' in raw) and re.search(spaced_quote, raw)):
        return None
    names = [str(k) for k in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(raw)[start:end]),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**24),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quotes > 0, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.large_string())
            ),
        )
    except ValueError:
        return None
    if quotes and _has_line_breaks(table):
        return None
    spaced = b" " in raw
    columns = (pc.ascii_ltrim(column, " ") if spaced else column for column in table.columns)
    return pd.DataFrame({k: pd.arrays.ArrowStringArray(c) for k, c in enumerate(columns)})


def _has_line_breaks(table: Any) -> bool:
    texts = (chunk.buffers()[2] for column in table.columns for chunk in column.chunks)
    return any(b"\n" in text or b"\r" in text for text in map(bytes, filter(None, texts)))


class _Rows:
    """Each record with the line on which it starts. `line` counts the lines read so far."""

    def __init__(self, raw: bytes, source: str, delimiter: str, line: int = 0) -> None:
        self.source = source
        self.delimiter = delimiter
        self.line = line
        self.ran_out = False
        self._skipped = line
        lines = itertools.chain(_lines(raw), self._note_end())
        self._reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)

    def _note_end(self) -> Iterator[str]:
        """No lines. If the reader asks for more within a record, a quote is open."""
        self.ran_out = True
        yield from ()

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        try:
            for row in self._reader:
                start = self.line + 1
                self.line = self._skipped + self._reader.line_num
                yield start, row
        except csv.Error as error:
            raise InputError(
                f"{self.source}, row {self.line + 1}: {error}. Look for a quote that is not closed."
            ) from None


def _records(
    rows: _Rows, names: list[str], notes: list[Finding]
) -> Iterator[tuple[int, list[str]]]:
    """The rows, each with one cell for each name."""
    width = len(names)
    short = []
    for start, row in rows:
        # A stray quote swallows the rows after it into one cell.
        swallowed = rows.line > start and any(
            cell.count(rows.delimiter) >= width - 1 > 1 and "\n" in cell for cell in row
        )
        if rows.ran_out or swallowed:
            raise InputError(
                f"{rows.source}, row {start}: a quote opens here and is not closed. Close or "
                "remove it."
            )
        if len(row) != width:
            if "".join(row[width:]).strip():
                raise InputError(
                    f"{rows.source}, row {start}: {len(row)} cells under {width} column names. A "
                    f"value probably holds the delimiter {rows.delimiter!r}; put it in double "
                    "quotes."
                )
            if 1 < len(row) < width and names[len(row)].strip():
                short.append(start)
            row = (row + [""] * width)[:width]
        yield start, row
    if short:
        text = (
            f"{len(short)} row(s), first row {short[0]}, end early; their last cells were "
            "read as missing."
        )
        notes.append(remark("short_rows", text))
