"""The commands `pools` and `assign`."""

from pathlib import Path
from typing import Annotated

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.console import Output, deliver, say, show, with_rows

_FILES = "pools.sql", "pools.csv", "scorecard.csv", "pools.png"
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
_ASSIGN = _KEEP | {"validate": (bool, False, "Test the pools on these outcomes.")}
SavedPools = Annotated[Path, typer.Argument(help="A folder from `pools`, or a pools.json.")]


@o.with_options(out=o.TO_FOLDER, asked=_POOLS, sql=_SQL, reading=o.FILE)
def pools(
    fitted: "rc.Fit",
    out: Output,
    asked: o.Given,
    sql: o.Given,
    reading: o.Given,
    file: o.Book = None,
) -> None:
    """Make LGD pools, and write them with their scorecard and their SQL."""
    out.claim(["pools.json", *_FILES])
    found = fitted.pools(book=file, **asked, **reading)
    contents = found.to_sql(**sql) + "\n", found.table, found.scorecard, found.plot()
    found.save(out.path / "pools.json", overwrite=out.overwrite)
    out.write_each(dict(zip(_FILES, contents)))
    show(found.table[["pool", "loans", "long_run_lgd", "downturn_lgd", "margin_c", "observed_lgd"]])
    say(f"Results are in {out.path}.")


@o.with_options(out=o.TO_FILE, asked=_ASSIGN, reading=o.FILE)
def assign(pools: SavedPools, file: o.File, out: Output, asked: o.Given, reading: o.Given) -> None:
    """Give each loan its pool, or test the pools against outcomes."""
    found = rc.load_pools(pools)
    if asked.pop("validate"):
        return deliver(found.validate(file, **reading), out)
    out.write(with_rows(found.assign(file, **asked, **reading)))
    say(f"Wrote each loan's pool to {out.path}.")
