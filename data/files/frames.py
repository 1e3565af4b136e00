"""Tables that are already in memory."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.table import Table

NAME = "The DataFrame"


class Convertible(Protocol):
    """A Polars frame or an Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


@dataclass(frozen=True)
class File:
    """A file with its own options for reading, where a call has no arguments for them."""

    path: Path
    options: Mapping[str, Any]


Source: TypeAlias = (
    str
    | File
    | os.PathLike[str]
    | pd.DataFrame
    | pd.Series
    | Convertible
    | Mapping[str, Any]
    | Sequence[Mapping[str, Any]]
)


def from_memory(source: Any) -> Table:
    """The table that a frame, one loan or a list of loans holds."""
    frame = _as_frame(source)
    limits.check_size(NAME, *frame.shape)
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return Table(NAME, frame.reset_index(levels).set_axis(frame.index) if levels else frame)


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame().T.infer_objects()
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if isinstance(source, list | tuple) and all(isinstance(r, Mapping | pd.Series) for r in source):
        return pd.DataFrame([dict(record) for record in source])
    if type(source).__module__.startswith("polars") and hasattr(source, "collect"):
        source = source.collect()
    if type(source).__module__.startswith(("polars", "pyarrow")) and hasattr(source, "schema"):
        return from_arrow(source.to_arrow() if hasattr(source, "to_arrow") else source)
    if hasattr(source, "to_pandas") and isinstance(frame := source.to_pandas(), pd.DataFrame):
        return frame
    raise InputError(
        "Give a file's path, a pandas or Polars DataFrame, one loan as a dict or a Series, or a "
        f"list of dicts; not this {type(source).__name__}."
    )


def from_arrow(table: Any) -> pd.DataFrame:
    """One blank would turn whole numbers into floats, and long identifiers would lose digits."""
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns):
        is_whole = str(column.type) in ("int64", "uint64") and table.column_names.count(name) == 1
        if is_whole and column.null_count and name in frame and frame[name].abs().max() >= 2**53:
            frame[name] = pd.array(
                column.to_pylist(), dtype="UInt64" if "u" in str(column.type) else "Int64"
            )
    return frame


def _from_mapping(source: Mapping[str, Any]) -> pd.DataFrame:
    if not any(pd.api.types.is_list_like(value) for value in source.values()):
        return pd.DataFrame([dict(source)])
    try:
        return pd.DataFrame(dict(source))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The dict is not a table ({error}). Give one value, or one list of the same length, "
            "for each column."
        ) from None
