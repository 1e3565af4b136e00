"""What the commands print and write, and the status with which they end."""

import sys
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import typer

from recoverycycle.api.saving.writing import check_writable, write

BAD_INPUT = 2
NOT_CONVERGED = 3


@dataclass(frozen=True)
class Output:
    """The file or folder of `--out`."""

    path: Path
    overwrite: bool

    def claim(self, names: Iterable[str]) -> None:
        """Fail now if any of these files cannot be written in the folder."""
        check_writable([self.path / name for name in names], self.overwrite)

    def write(self, content: Any) -> None:
        write(content, self.path, self.overwrite)

    def write_each(self, files: Mapping[str, Any]) -> None:
        for name, content in files.items():
            write(content, self.path / name, self.overwrite)


def with_rows(table: Any) -> Any:
    """A table of loans, with each one's row in its file as the first column."""
    return table.reset_index(allow_duplicates=True)


def say(text: str, error: bool = False) -> None:
    text = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    if sys.stdout.isatty():
        text = "\n".join(textwrap.fill(line, 110) for line in text.split("\n"))
    print(text, file=sys.stderr if error else sys.stdout)


def show(table: Any, index: bool = False) -> None:
    def cell(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    shown = table.drop(columns=["warning", "findings"], errors="ignore")
    print(f"\n{shown.to_string(index=index, float_format=cell, na_rep='')}\n")


def finish(*converged: bool) -> None:
    if not all(converged):
        raise typer.Exit(NOT_CONVERGED)


def deliver(table: Any, out: Output | None, hidden: tuple[str, ...] = ()) -> None:
    if out:
        out.write(table)
    show(table.head(60).drop(columns=list(hidden)))
    if len(table) > 60:
        say(f"These are the first 60 of {len(table):,} rows; --out writes them all.")
