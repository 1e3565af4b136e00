"""The commands that forecast from a saved fit."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli.arguments import listed, number_or_text, scenario_options
from recoverycycle.api.cli.console import deliver, finish, say
from recoverycycle.api.cli.ledger import say_provision
from recoverycycle.api.cli.options import (
    FILE,
    SCENARIO_FILES,
    File,
    MaybeOut,
    OutFile,
    OutFolder,
    Overwrite,
    Regime,
    Saved,
    Scenario,
    Seed,
    Weight,
    with_options,
)
from recoverycycle.api.saving.writing import check_writable, replacing, write_csv
from recoverycycle.data.errors import InputError

if TYPE_CHECKING:
    from pandas import DataFrame

Performing = Annotated[
    bool, typer.Option("--performing", help="Simulate defaults too. Needs a fit with --at-risk.")
]
STRESS_FILES = ("stress.csv", "stress.png")


@with_options(reading=FILE)
def predict(
    saved: Saved,
    file: File,
    out: OutFile,
    reading: dict[str, Any],
    regime: Regime = None,
    keep: Annotated[str, typer.Option(help="Columns to copy to the output, as A,B.")] = "",
    overwrite: Overwrite = False,
) -> None:
    """Forecast the recovery of each loan in a file."""
    fitted = rc.load(saved)
    check_writable([out], overwrite)
    table = fitted.predict(
        file,
        regime=number_or_text(regime),
        keep=[name for name in keep.split(",") if name],
        **reading,
    )
    if (table["reason"] != "").all():
        raise InputError(
            f"No row of {file.name} can be scored, so nothing was written. The first: "
            f"{table['reason'].iloc[0]}"
        )
    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    say(
        f"Wrote {len(table):,} rows to {out}. Mean expected recovery: "
        f"{table['expected_recovery'].mean():.1%}."
    )
    finish(fitted.converged)


@with_options(reading=FILE)
def downturn(
    saved: Saved,
    reading: dict[str, Any],
    file: Annotated[
        Path | None, typer.Argument(help="Loans to assess. By default, the training loans.")
    ] = None,
    periods: Annotated[
        str | None,
        typer.Option(help="The downturn's periods or years, as 2008,2009. By default, the worst."),
    ] = None,
    by: Annotated[str | None, typer.Option(help="A column to segment by.")] = None,
    exposure: Annotated[str | None, typer.Option(help="A column to weight by.")] = None,
    per_loan: Annotated[bool, typer.Option("--per-loan", help="One row for each loan.")] = False,
    out: MaybeOut = None,
    overwrite: Overwrite = False,
) -> None:
    """Long-run and downturn LGD."""
    fitted = rc.load(saved)
    check_writable([out] if out else [], overwrite)
    table = fitted.downturn(
        file, periods=listed(periods), by=by, exposure=exposure, per_loan=per_loan, **reading
    )
    if not per_loan:
        say(f"Downturn periods: {table['downturn_periods'][0]} ({table['downturn_basis'][0]}).")
    deliver(table, out, overwrite, fitted, hidden=("downturn_periods", "downturn_basis"))


@with_options(reading=FILE)
def loss(
    saved: Saved,
    reading: dict[str, Any],
    exposure: Annotated[str, typer.Option(help="The exposure column.")],
    file: Annotated[
        Path | None, typer.Argument(help="The book. By default, the fit's open workouts.")
    ] = None,
    performing: Performing = False,
    pd_bad: Annotated[
        str | None,
        typer.Option(help="Default probability in the bad regime: a number or a column."),
    ] = None,
    pd_good: Annotated[str | None, typer.Option(help="The same in the good regime.")] = None,
    pd: Annotated[
        str | None, typer.Option(help="Or one for both. By default, every loan has defaulted.")
    ] = None,
    regime: Regime = "next",
    scenarios: Annotated[int, typer.Option(help="How many to simulate.")] = 20_000,
    seed: Seed = 0,
    out: MaybeOut = None,
    overwrite: Overwrite = False,
) -> None:
    """A portfolio's expected loss, VaR and expected shortfall."""
    if (pd_bad is None) != (pd_good is None) or (pd and pd_bad):
        raise InputError("Give --pd, or both --pd-bad and --pd-good.")
    chance: Any = (
        {"bad": number_or_text(pd_bad), "good": number_or_text(pd_good)}
        if pd_bad
        else number_or_text(pd or "1")
    )
    fitted = rc.load(saved)
    check_writable([out] if out else [], overwrite)
    options: dict[str, Any] = {
        "regime": number_or_text(regime),
        "performing": performing,
        "scenarios": scenarios,
        "random_seed": seed,
    } | reading
    deliver(
        fitted.portfolio_loss(file, exposure=exposure, default_probability=chance, **options),
        out,
        overwrite,
        fitted,
    )


def workouts(
    saved: Saved,
    out: OutFile,
    periods: Annotated[
        str | None, typer.Option(help="The downturn of lgd_in_default, as 2008,2009.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Forecast the final recovery of each workout that was open in the training file."""
    fitted = rc.load(saved)
    check_writable([out], overwrite)
    table = fitted.open_workouts(periods=listed(periods))
    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    mean = f" Mean expected LGD: {table['expected_lgd'].mean():.1%}." if len(table) else ""
    say(f"Wrote {len(table):,} open workouts to {out}.{mean}")
    if "provision" in table:
        say_provision(fitted, table)
    finish(fitted.converged)


def drivers(saved: Saved, out: MaybeOut = None, overwrite: Overwrite = False) -> None:
    """What one sd of each economic driver adds, in points of LGD."""
    fitted = rc.load(saved)
    deliver(fitted.drivers(), out, overwrite, fitted)


def groups(saved: Saved, out: MaybeOut = None, overwrite: Overwrite = False) -> None:
    """Show what each level of a group adds to recovery."""
    fitted = rc.load(saved)
    deliver(fitted.groups(), out, overwrite, fitted)


@with_options(reading=FILE, scenarios=SCENARIO_FILES)
def stress(
    saved: Saved,
    out: OutFolder,
    reading: dict[str, Any],
    scenarios: dict[str, Any],
    scenario: Scenario = None,
    file: Annotated[
        Path | None, typer.Argument(help="The book. By default, the training loans.")
    ] = None,
    weight: Weight = None,
    exposure: Annotated[str | None, typer.Option(help="The exposure column.")] = None,
    performing: Performing = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """LGD and loss under economic scenarios."""
    fitted = rc.load(saved)
    files, weights = scenario_options(scenario, weight, scenarios)
    check_writable([out / name for name in STRESS_FILES], overwrite)
    options: dict[str, Any] = {
        "exposure": exposure,
        "performing": performing,
        "random_seed": seed,
    } | reading
    deliver_stress(fitted, fitted.stress(file, files, weights=weights, **options), out, overwrite)


def deliver_stress(fitted: "rc.Fit", table: "DataFrame", out: Path, overwrite: bool) -> None:
    with replacing(out / "stress.png", overwrite) as temporary:
        fitted.plot("stress", table).savefig(temporary, dpi=120)
    deliver(table, out / "stress.csv", overwrite, fitted)
