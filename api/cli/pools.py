"""The commands `pools` and `assign`."""

from pathlib import Path
from typing import Annotated

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.console import deliver, say, show
from recoverycycle.api.saving.writing import check_writable, write_csv, write_figure, write_text

_FILES = "pools.json", "pools.csv", "scorecard.csv", "pools.sql", "pools.png"
_KEEP = {"keep": "Columns to copy to the output, as A,B. By default, the identifier."}
_POOLS = {
    "count": (int, 10, "The most pools."),
    "increasing": "Columns with which LGD may only rise, as A,B.",
    "decreasing": "Columns with which it may only fall.",
    "periods": o.DOWNTURN["periods"],
    "confidence": (float, 0.75, "The quantile that sets margin C."),
}
_SQL = _KEEP | {
    "table": (str, "loans", "The table that the SQL reads."),
    "dialect": (str, "postgres", "Such as postgres, duckdb, sqlite, snowflake, bigquery or tsql."),
}


@o.with_options(asked=_POOLS, sql=_SQL, reading=o.FILE)
def pools(
    fitted: "rc.Fit",
    out: o.OutFolder,
    asked: o.Given,
    sql: o.Given,
    reading: o.Given,
    file: o.Book = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Make LGD pools, and write them with their scorecard and their SQL."""
    paths = [out / name for name in _FILES]
    check_writable(paths, overwrite)
    found = fitted.pools(book=file, **asked, **reading)
    write_text(found.to_sql(**sql) + "\n", paths[3], overwrite)
    found.save(paths[0], overwrite=overwrite)
    write_csv(found.table, paths[1], overwrite)
    write_csv(found.scorecard, paths[2], overwrite)
    write_figure(found.plot(), paths[4], overwrite)
    show(found.table[["pool", "loans", "long_run_lgd", "downturn_lgd", "margin_c", "observed_lgd"]])
    say(f"Results are in {out}.")


@o.with_options(asked=_KEEP, reading=o.FILE)
def assign(
    pools: Annotated[Path, typer.Argument(help="A folder from `pools`, or a pools.json.")],
    file: o.File,
    out: o.OutFile,
    asked: o.Given,
    reading: o.Given,
    validate: Annotated[
        bool, typer.Option("--validate", help="Test the pools on these outcomes.")
    ] = False,
    overwrite: o.Overwrite = False,
) -> None:
    """Give each loan its pool, or test the pools against outcomes."""
    found = rc.load_pools(pools)
    if validate:
        return deliver(found.validate(file, **reading), out, overwrite)
    write_csv(
        found.assign(file, **asked, **reading).reset_index(allow_duplicates=True), out, overwrite
    )
    say(f"Wrote each loan's pool to {out}.")
