"""Formats whose columns have types: Parquet, Feather, Stata, SAS, SPSS and R."""

import functools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cells.days import as_dates
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.encodings import decode_as, guess_encoding
from recoverycycle.data.files.formats import Request, optional
from recoverycycle.data.files.frames import from_arrow
from recoverycycle.data.files.sheets import best_sheet, named_sheets
from recoverycycle.data.findings import Finding, remark
from recoverycycle.data.table import Table, fold, tidy

_FEW_CELLS = 1_000_000
_STATA_PERIODS = {"m": "month", "q": "quarter", "y": "year"}
_SPSS_PERIODS = {"MOYR": "month", "QYR": "quarter"}
_SPSS_DATES = "MOYR|QYR|WKYR"
_SAS_SECONDS = "DT[A-Z]|DATETIME|DATEAMPM|MDYAMPM|[BE]8601D[NTXZ]|NLDATM|EURDFDT"
_SAS_DATES = (
    _SAS_SECONDS
    + "|DATE|MONYY|YY(MON|Q|MM)|(DD)?MM(DD)?YY|YEAR|WORDDAT|WEEKDAT|JULIAN|NLDATE|EURDF|[BE]8601DA"
)


def _numbered(frame: pd.DataFrame, name: str) -> Table:
    frame = frame.reset_index(drop=all(level is None for level in frame.index.names))
    return Table(name, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


def read_arrow(path: Path, kind: str, request: Request) -> Table:
    """Parquet or Feather."""
    import pyarrow.dataset
    import pyarrow.feather
    import pyarrow.parquet

    with path.open("rb") as stream:
        if kind == "parquet":
            file = pyarrow.parquet.ParquetFile(stream, coerce_int96_timestamp_unit="us")
            names = file.schema_arrow.names
            wanted = [name for name in names if fold(name) in map(fold, request.wanted)]
            is_large = file.metadata.num_rows * len(names) > _FEW_CELLS
            names = wanted if request.only_wanted and is_large and len(wanted) > 3 else None
            count = len(names) if names else file.metadata.num_columns
            limits.check_size(request.name, file.metadata.num_rows, count)
            found = _numbered(from_arrow(file.read(names)), request.name)
            pyarrow.default_memory_pool().release_unused()
            found.whole_rows = functools.partial(_parquet_rows, path) if names else None
            return found
        if stream.peek(6).startswith(b"ARROW1"):  # the first version cannot be counted unread
            data = pyarrow.dataset.dataset(path, format="feather")
            limits.check_size(request.name, data.count_rows(), len(data.schema))
        table = pyarrow.feather.read_table(stream)
    limits.check_size(request.name, *table.shape)
    return _numbered(from_arrow(table), request.name)


def _parquet_rows(path: Path, rows: np.ndarray) -> pd.DataFrame:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(path, coerce_int96_timestamp_unit="us")
    start = 0
    batches = []
    for batch in file.iter_batches(250_000):
        low, high = np.searchsorted(rows, [start, start + len(batch)])
        batches.append(batch.take(rows[low:high] - start))
        start += len(batch)
    frame = _numbered(from_arrow(pyarrow.Table.from_batches(batches)), path.name).cells
    return frame.rename(columns=tidy).set_axis(rows + 1)


def read_statistical(path: Path, kind: str, request: Request) -> Table:
    """Stata, SAS or SPSS."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    # Latin-1 accepts any byte, so the text can be decoded properly afterwards.
    about = read(str(path), metadataonly=True, encoding="ISO-8859-1")[1]
    limits.check_size(request.name, about.number_rows or 0, about.number_columns)
    formats = [about.original_variable_types.get(name) or "" for name in about.column_names]
    if any(re.match("DT[A-Z]", written) for written in formats):
        read = functools.partial(read, disable_datetime_conversion=True)  # it takes them for days
    notes: list[Finding] = []
    try:
        if request.encoding and kind != "dta":
            raise UnicodeError
        frame, labels = _stata(path, about) if kind == "dta" else _readstat(path, read)
        with path.open("rb") as stream:  # pandas takes Latin-1 for the versions before Unicode
            if request.encoding and not re.search(rb"<release>1(18|19|2\d)", stream.read(50)):
                frame, labels = _recoded(frame, labels, request, notes)
    except (UnicodeError, pyreadstat.ReadstatError):
        frame, labels = _readstat(path, read, encoding="ISO-8859-1")
        frame, labels = _recoded(frame, labels, request, notes)
    limits.check_size(request.name, *frame.shape)
    table = _numbered(frame, request.name)
    table.notes += notes
    for name, written in zip(frame.columns, formats):
        _apply_date_format(table, name, kind, written)
    for name, meanings in labels.items():
        _apply_labels(table, name, meanings, request.na_values)
    return table


def _apply_date_format(table: Table, name: str, kind: str, written: str) -> None:
    """Make dates of the counts that pyreadstat leaves, and note those that give only a period."""
    if kind == "dta":
        if "t" in written and (unit := _STATA_PERIODS.get(written.lstrip("%-t")[:1])):
            table.stored[tidy(name)] = unit
        return
    column = table.cells[name]
    pattern = _SPSS_DATES if kind == "sav" else _SAS_DATES
    if not (pd.api.types.is_numeric_dtype(column) and re.match(pattern, written, re.IGNORECASE)):
        return
    in_seconds = kind == "sav" or re.match(_SAS_SECONDS, written, re.IGNORECASE)
    zero = np.datetime64("1582-10-14" if kind == "sav" else "1960-01-01").astype(int)
    table.cells[name] = as_dates(column.to_numpy(float) // (86_400 if in_seconds else 1) + zero)
    if kind == "sav" and (unit := _SPSS_PERIODS.get(written.rstrip("0123456789."))):
        table.stored[tidy(name)] = unit


Labels = dict[str, dict[Any, str]]  # by column, what each code stands for


def _readstat(path: Path, read: Any, **options: Any) -> tuple[pd.DataFrame, Labels]:
    # A SAS transport file does not state its length.
    frame, about = read(str(path), row_limit=limits.most_rows.get() + 1, **options)
    return frame, about.variable_value_labels


def _stata(path: Path, about: Any) -> tuple[pd.DataFrame, Labels]:
    # pandas knows Stata's quarterly and monthly dates, which pyreadstat leaves as bare counts.
    frame = pd.read_stata(path, convert_categoricals=False)
    with pd.read_stata(path, iterator=True) as reader:
        sets = reader.value_labels()
    named = zip(frame.columns, map(about.variable_to_label.get, about.column_names))
    by_bytes = {name.encode().decode("latin-1"): codes for name, codes in sets.items()} | sets
    return frame, {column: by_bytes[name] for column, name in named if name in by_bytes}


def _recoded(
    frame: pd.DataFrame, labels: Labels, request: Request, notes: list[Finding]
) -> tuple[pd.DataFrame, Labels]:
    """Text that was read as Latin-1, in its true encoding."""
    columns = [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "string"]
    texts = {*frame.columns, *(text for name in columns for text in frame[name].dropna().unique())}
    texts |= {text for meanings in labels.values() for text in meanings.values()}
    raw = "\n".join(sorted(texts)).encode("latin-1")
    encoding = request.encoding or guess_encoding(raw, request.name, request.wanted, notes)
    true = {text: decode_as(text.encode("latin-1"), encoding, request.name) for text in texts}
    for name in columns:
        frame[name] = frame[name].map(true)
    return frame.rename(columns=true), {
        true[name]: {true.get(code, code): true[text] for code, text in meanings.items()}
        for name, meanings in labels.items()
    }


def _apply_labels(
    table: Table, name: str, meanings: Mapping[Any, str], na_values: tuple[str, ...]
) -> None:
    """Labelled codes are categories. A quantity with a label on the odd value stays a number."""
    column = table.cells[name]
    codes = column.dropna().unique().tolist()
    labelled = {code: meanings[code] for code in codes if code in meanings}
    if not labelled:
        return
    unlabelled = len(codes) - len(labelled)
    if unlabelled >= len(labelled) and pd.api.types.is_numeric_dtype(column):
        table.labels[name] = {float(code): text for code, text in sorted(labelled.items())}
        return
    texts = {code: labelled.get(code, tidy(code)) for code in codes if tidy(code) not in na_values}
    table.cells[name] = column.map(texts).astype("category")


def read_r(path: Path, kind: str, request: Request) -> Table:
    """A data frame saved by R. Of several, `sheet` names one."""
    rdata = optional("rdata", "r", request.name, "R data")
    zoneless: list[np.ndarray] = []
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: as_dates(
            np.floor(np.ma.filled(np.ma.asarray(days, float), np.nan))
        ),
        "POSIXct": functools.partial(_r_times, zoneless),
        "integer64": _r_long,
    }
    with warnings.catch_warnings(action="ignore"):  # of classes like tibbles that need no converter
        parsed = rdata.parser.parse_file(path, extension=f".{kind}")
        saved = rdata.conversion.convert(
            parsed, classes, default_encoding=request.encoding or "utf-8"
        )
    objects = saved if isinstance(saved, dict) else {"1": saved}
    frames = {str(name): o for name, o in objects.items() if isinstance(o, pd.DataFrame)}
    if not frames:
        raise InputError(f"{request.name} holds no data frame. Save the loans as one.")
    headings = {title: [list(frames[title])] for title in named_sheets(list(frames), request)}
    title, _ = best_sheet(headings, request)
    limits.check_size(request.name, *frames[title].shape)
    table = _numbered(frames[title], request.name)
    for name, column in table.cells.items():
        matches = (np.array_equal(column, times, equal_nan=True) for times in zoneless)
        if column.dtype.kind == "M" and any(matches):
            table.stored[tidy(name)] = "zone"
    if len(frames) > 1:
        table.notes.append(remark("sheet_chosen", f"Read the data frame {title!r}."))
    return table


def _r_times(zoneless: list[np.ndarray], seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """Local times, since midnight on 1 January may be in the year before at Greenwich."""
    zone = str(next(iter(attributes.get("tzone", ())), ""))
    times = pd.to_datetime(seconds, unit="s", utc=True)
    local = times.tz_convert(zone or "UTC").tz_localize(None).to_numpy()
    zoneless += [local] * (not zone)
    return local


def _r_long(doubles: Any, _: Any) -> Any:
    """R keeps each in the bits of a double, with the lowest for a blank."""
    whole = np.ascontiguousarray(np.ma.getdata(doubles), dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
