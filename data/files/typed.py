"""Formats whose columns have types: Parquet, Feather, Stata, SAS, SPSS and R."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.encodings import guess_encoding
from recoverycycle.data.files.formats import Request, optional
from recoverycycle.data.files.sheets import best_sheet, named_sheets
from recoverycycle.data.findings import Finding, remark
from recoverycycle.data.table import Table, tidy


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
            file = pyarrow.parquet.ParquetFile(stream)
            limits.check_size(request.name, file.metadata.num_rows, file.metadata.num_columns)
            return _numbered(file.read().to_pandas(), request.name)
        if stream.peek(6).startswith(b"ARROW1"):  # the first version cannot be counted unread
            data = pyarrow.dataset.dataset(path, format="feather")
            limits.check_size(request.name, data.count_rows(), len(data.schema))
        table = pyarrow.feather.read_table(stream)
    limits.check_size(request.name, *table.shape)
    return _numbered(table.to_pandas(), request.name)


def read_statistical(path: Path, kind: str, request: Request) -> Table:
    """Stata, SAS or SPSS."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{kind}")
    # Latin-1 accepts any byte, so the text can be decoded properly afterwards.
    about = read(str(path), metadataonly=True, encoding="ISO-8859-1")[1]
    limits.check_size(request.name, about.number_rows or 0, about.number_columns)
    notes: list[Finding] = []
    try:
        if request.encoding and kind != "dta":
            raise UnicodeError
        frame, labels = _stata(path, read) if kind == "dta" else _readstat(path, read)
    except (UnicodeError, pyreadstat.ReadstatError):
        frame, labels = _readstat(path, read, encoding="ISO-8859-1")
        frame, labels = _recoded(frame, labels, request, notes)
    limits.check_size(request.name, *frame.shape)
    table = _numbered(frame, request.name)
    table.notes += notes
    for name, meanings in labels.items():
        _apply_labels(table, name, meanings, request.na_values)
    return table


Labels = dict[str, dict[Any, str]]  # by column, what each code stands for


def _readstat(path: Path, read: Any, **options: Any) -> tuple[pd.DataFrame, Labels]:
    # A SAS transport file does not state its length.
    frame, about = read(str(path), row_limit=limits.ROWS + 1, **options)
    return frame, about.variable_value_labels


def _stata(path: Path, read: Any) -> tuple[pd.DataFrame, Labels]:
    # pandas knows Stata's quarterly and monthly dates, which pyreadstat leaves as bare counts.
    frame = pd.read_stata(path, convert_categoricals=False)
    about = read(str(path), metadataonly=True, encoding="ISO-8859-1")[1]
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
    try:
        true = {text: text.encode("latin-1").decode(encoding) for text in texts}
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{request.name} cannot be read as {encoding}: {error}. Give its encoding (--encoding)."
        ) from None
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
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP) | {
        "Date": lambda days, _: pd.to_datetime(days, unit="D").to_numpy(),
        "POSIXct": _r_times,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of classes, such as tibbles, that need no converter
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
    if len(frames) > 1:
        table.notes.append(remark("sheet_chosen", f"Read the data frame {title!r}."))
    return table


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """Local times, since midnight on 1 January may be in the year before at Greenwich."""
    zone = str(next(iter(attributes.get("tzone", ())), "")) or "UTC"
    times = pd.to_datetime(seconds, unit="s", utc=True)
    return times.tz_convert(zone).tz_localize(None).to_numpy()
