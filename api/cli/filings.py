"""The commands `ecl` and `capital`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli.arguments import listed, scenario_options
from recoverycycle.api.cli.console import finish, say, show
from recoverycycle.api.cli.options import (
    FILE,
    SCENARIO_FILES,
    File,
    OutFile,
    Overwrite,
    Saved,
    Scenario,
    Seed,
    Weight,
    with_options,
)
from recoverycycle.api.saving.writing import check_writable, write_csv

if TYPE_CHECKING:
    from pandas import DataFrame

By = Annotated[str | None, typer.Option(help="A column of the book to give totals by, as well.")]
_PD = "--default-probability", "--pd"


def _deliver(
    table: "DataFrame", keys: list[str | None], sums: list[str], out: Path, overwrite: bool
) -> None:
    from recoverycycle.data.table import fold

    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    sums = [name for name in table if name.startswith(tuple(sums)) and "(input)" not in name]
    for name in (name for key in filter(None, keys) for name in table if fold(name) == fold(key)):
        show(table.groupby(name, dropna=False)[sums].sum().reset_index())
    totals = ", ".join(f"{name} {total:,.0f}" for name, total in table[sums].sum().items())
    say(f"Wrote {len(table):,} loans to {out}. In all: {totals}.")


@with_options(reading=FILE, scenarios=SCENARIO_FILES)
def ecl(
    saved: Saved,
    file: File,
    out: OutFile,
    reading: dict[str, Any],
    scenarios: dict[str, Any],
    exposure: Annotated[str, typer.Option(help="The column with the balance today.")],
    default_probability: Annotated[
        str, typer.Option(*_PD, help="The yearly PD: a number, a column, or a file of curves.")
    ],
    stage: Annotated[str, typer.Option(help="1, 2 or 3, or a column.")],
    rate: Annotated[str, typer.Option(help="The effective interest rate: 0.05, 5%, or a column.")],
    term: Annotated[str, typer.Option(help="The years left: a number or a column.")],
    repayment: Annotated[
        str, typer.Option(help="bullet, linear or annuity, or a column.")
    ] = "bullet",
    scenario: Scenario = None,
    weight: Weight = None,
    by: By = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Each loan's expected credit loss, with totals by stage."""
    fitted = rc.load(saved)
    check_writable([out], overwrite)
    files, weights = scenario_options(scenario, weight, scenarios)
    table = fitted.expected_credit_loss(
        file,
        files or None,
        weights,
        exposure=exposure,
        default_probability=default_probability,
        stage=stage,
        rate=rate,
        term=term,
        repayment=repayment,
        keep=listed(by) or (),
        random_seed=seed,
        **reading,
    )
    _deliver(table, ["stage", *(listed(by) or ())], ["exposure", "ecl"], out, overwrite)
    finish(fitted.converged)


@with_options(reading=FILE)
def capital(
    saved: Saved,
    out: OutFile,
    reading: dict[str, Any],
    file: Annotated[
        Path | None, typer.Argument(help="The book. By default, the fit's open workouts.")
    ] = None,
    exposure: Annotated[
        str | None, typer.Option(help="The column with the exposure at default.")
    ] = None,
    default_probability: Annotated[
        str | None, typer.Option(*_PD, help="The one-year PD: a number or a column.")
    ] = None,
    asset_class: Annotated[
        str | None, typer.Option(help="corporate, mortgage, revolving or retail, or a column.")
    ] = None,
    maturity: Annotated[
        str, typer.Option(help="A corporate's, in years: a number or a column.")
    ] = "2.5",
    sales: Annotated[str | None, typer.Option(help="A small firm's, in millions of euros.")] = None,
    periods: Annotated[
        str | None, typer.Option(help="The downturn, as 2008,2009. By default, the worst.")
    ] = None,
    margin: Annotated[
        str, typer.Option(help="Your margins of conservatism A and B, together.")
    ] = "0",
    confidence: Annotated[float, typer.Option(help="The quantile that sets margin C.")] = 0.75,
    floor: Annotated[
        str | None, typer.Option(help="The least LGD. By default, Basel's for the class.")
    ] = None,
    by: By = None,
    overwrite: Overwrite = False,
) -> None:
    """Each loan's LGD for capital and its IRB risk weight, with totals by class."""
    fitted = rc.load(saved)
    check_writable([out], overwrite)
    table = fitted.capital(
        file,
        exposure=exposure,
        default_probability=default_probability,
        asset_class=asset_class,
        maturity=maturity,
        sales=sales,
        periods=listed(periods),
        margin=margin,
        confidence=confidence,
        floor=floor,
        keep=listed(by) or (),
        **reading,
    )
    _deliver(
        table,
        ["asset_class", *(listed(by) or ())],
        ["exposure", "rwa", "expected_loss"],
        out,
        overwrite,
    )
    finish(fitted.converged)
