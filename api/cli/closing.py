"""The commands of a close: `roll` and `movement`."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import context_options
from recoverycycle.api.cli.console import Output, deliver, finish, say, show, with_rows
from recoverycycle.api.cli.ledger import say_provision
from recoverycycle.api.cli.reading import (
    as_fitted,
    given_options,
    read,
    show_reconciliation,
    tables_of,
)
from recoverycycle.data.findings import unwarned

_ECONOMY = {name: option for name, option in o.CONTEXT.items() if "at_risk" not in name}
_FILES = "fit.nc", "summary.json", "report.html", "open_workouts.csv", "collections.csv"
Later = Annotated[Path | None, typer.Argument(help="The later loans or snapshots.")]


@o.with_options(out=o.TO_FOLDER, data=o.DATA, flows=o.WITH_LEDGER, context=_ECONOMY)
def roll(
    fitted: "rc.Fit",
    out: Output,
    data: o.Given,
    flows: o.Given,
    context: o.Given,
    file: Later = None,
) -> None:
    """Take a fit to a later date, and explain the move. Files are read as the fit's were."""
    loans, ledger = None, None
    if file is not None:
        loans, ledger = read(file, as_fitted(fitted.loans) | given_options(data, flows))
    show_reconciliation(ledger)
    tables = tables_of(ledger, loans)
    out.claim([*_FILES, "movement.csv", *tables])
    if context["economy"] and (known := fitted._draws.context.economy):
        usual = {f"economy_{name}": value for name, value in asdict(known.layout).items()}
        context |= usual | {"drivers": known.drivers} | o.changed(context, _ECONOMY)
    economy = context_options(context | {"at_risk": None}).get("economy")
    with unwarned():
        later = fitted.roll_forward(loans, economy)
        if getattr(later.loans, "workouts", None):
            tables["open_workouts.csv"] = with_rows(later.open_workouts())
        has_cash = getattr(later.loans, "payments", None) is not None
        codes = [finding.code for finding in later.findings + fitted.findings]
        is_whole = has_cash and "open_workouts_dropped" not in codes
        if has_cash:
            tables["collections.csv"] = later.collections()
        later.save(out.path / "fit.nc", overwrite=out.overwrite)
        if later._has_loans:
            since = fitted if is_whole else None
            later.report(out.path / "report.html", since=since, overwrite=out.overwrite)
    say(f"\n{later.verdict}")
    if is_whole:
        with warnings.catch_warnings(record=True, action="always") as caught:
            tables["movement.csv"] = rc.movement(fitted, later)
        say("\n".join(str(w.message) for w in caught if str(w.message) not in later.verdict))
        show(tables["movement.csv"].round())
    if has_cash:
        say_provision(later, tables["open_workouts.csv"])
    out.write_each(tables | {"summary.json": later.summary})
    say(f"Results are in {out.path}.")


@o.with_options(out=o.ALSO_TO_FILE, asked=o.BY)
def movement(opening: o.Saved, closing: o.Saved, out: Output | None, asked: o.Given) -> None:
    """Explain the move from one fit's provision to a later one's."""
    fits = rc.load(opening), rc.load(closing)
    deliver(rc.movement(*fits, **asked), out)
    finish(*(fit.converged for fit in fits))
