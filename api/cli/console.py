"""What the commands print, and the status with which they end."""

import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from recoverycycle.api.saving.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd

BAD_INPUT = 2
NOT_CONVERGED = 3


def say(text: str, error: bool = False) -> None:
    printable = "".join(c if c.isprintable() or c == "\n" else " " for c in text)
    wrapped = (
        "\n".join(textwrap.fill(line, 110) for line in printable.split("\n"))
        if sys.stdout.isatty()
        else printable
    )
    print(wrapped, file=sys.stderr if error else sys.stdout)


def show(table: "pd.DataFrame", index: bool = False) -> None:
    def cell(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"

    print(
        "\n"
        + table.drop(columns=["warning", "findings"], errors="ignore").to_string(
            index=index, float_format=cell, na_rep=""
        )
        + "\n"
    )


def finish(*converged: bool) -> None:
    if not all(converged):
        raise typer.Exit(NOT_CONVERGED)


def deliver(
    table: "pd.DataFrame", out: Path | None, overwrite: bool, hidden: tuple[str, ...] = ()
) -> None:
    if out:
        write_csv(table, out, overwrite)
    show(table.head(60).drop(columns=list(hidden)))
    if len(table) > 60:
        say(f"These are the first 60 of {len(table):,} rows; --out writes them all.")
