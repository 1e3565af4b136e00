"""One file of snapshots, or a folder or list of extracts, as one table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import open_table
from recoverycycle.data.table import Table, fold


def open_extracts(source: Any, wanted: Sequence[str], how: dict[str, Any]) -> Table:
    """Only the `wanted` columns may be read. `Table.in_full` has the others."""
    sources = _sources(source)
    tables: list[Table] = []
    for one in sources:
        tables.append(open_table(one, wanted, each="snapshot", only_wanted=True, **how))
        limits.check_size("The set of extracts", sum(map(len, tables)), 1)
    if len(tables) == 1:
        return tables[0]
    first = tables[0]
    needed = list(dict.fromkeys(column for name in wanted for column in first.matches(name)))
    cells = [t.cells[[t.find(name, "every extract") for name in needed]] for t in tables]
    joined = pd.concat([part.set_axis(needed, axis=1) for part in cells], ignore_index=True)
    names = [table.source for table in tables]
    if len(set(names)) < len(names):
        names = [f"extract {k + 1}" for k in range(len(names))]
    extract = np.repeat(np.arange(len(tables), dtype=np.int16), list(map(len, tables)))
    row, labels = pd.factorize(np.concatenate([table.cells.index for table in tables]))
    joined.index = pd.MultiIndex([names, pd.Index(labels.tolist(), object)], [extract, row])
    starts = np.searchsorted(extract, np.arange(len(tables)))

    def whole_rows(rows: np.ndarray) -> pd.DataFrame:
        parts = [t.in_full(rows[extract[rows] == k] - starts[k]) for k, t in enumerate(tables)]
        spelling = {fold(name): name for part in parts[::-1] for name in part.names}
        frames = [
            p.cells[p.distinct_names].rename(columns=lambda n: spelling[fold(n)]) for p in parts
        ]
        found = pd.concat([frame for frame in frames if len(frame)] or frames)
        return found.set_axis([f"{row} of {name}" for name, row in joined.index[rows]])

    notes = list({note.code: note for table in tables for note in table.named_notes}.values())
    return replace(first, source="The extracts", cells=joined, notes=notes, whole_rows=whole_rows)


def _sources(source: Any) -> list[Any]:
    if isinstance(source, str | os.PathLike) and (folder := Path(source).expanduser()).is_dir():
        files = [p for p in sorted(folder.iterdir()) if p.is_file() and p.name[0] not in "._~"]
        if not files:
            raise InputError(f"The folder {folder} holds no files. Put the extracts in it.")
        return files
    is_list = isinstance(source, list | tuple) and source and not isinstance(source[0], Mapping)
    return list(source) if is_list else [source]
