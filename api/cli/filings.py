"""The commands `ecl` and `capital`."""

from pathlib import Path
from typing import TYPE_CHECKING

import recoverycycle as rc
from recoverycycle.api.cli import options as o
from recoverycycle.api.cli.arguments import listed, scenario_options
from recoverycycle.api.cli.console import say, show
from recoverycycle.api.saving.writing import write_csv

if TYPE_CHECKING:
    from pandas import DataFrame

_BY = "A column of the book to give totals by, as well."
_AS_OF = "The book's date. By default, the start of the first period forecast."
_ECL = {
    "exposure": (str, ..., "The column with the balance today."),
    "default_probability": (str, ..., "The yearly PD: a number, a column, or a file of curves."),
    "stage": (str, ..., "1, 2 or 3, or a column."),
    "rate": (str, ..., "The effective interest rate: 0.05, 5%, or a column."),
    "term": (str, ..., "The years left, or the date of maturity: one, or a column."),
    "repayment": (str, "bullet", "bullet, linear or annuity, or a column."),
    "prepayment": (str, "0", "The yearly chance of early repayment: a number or a column."),
    "every": (str, "month", "The steps of the sum: month, or period for the fit's own."),
    "as_of": _AS_OF,
    "curves": (
        str,
        "conditional",
        "What a file of PDs holds: conditional, marginal or cumulative.",
    ),
    "curves_every": (str, "year", "What each of its periods covers: a year, quarter or month."),
    "by": _BY,
}
_CAPITAL = {
    "exposure": "The column with the exposure at default.",
    "default_probability": "The one-year PD: a number or a column.",
    "asset_class": "corporate, mortgage, revolving or retail, or a column.",
    "maturity": (str, "2.5", "A corporate's, in years: a number or a column."),
    "sales": "A firm's, in millions of euros.",
    "periods": o.DOWNTURN["periods"],
    "margin": (str, "0", "Your margins of conservatism A and B, together."),
    "confidence": (float, 0.75, "The quantile that sets margin C."),
    "floor": "The least LGD. By default, Basel's for the class.",
    "supervisory_lgd": "The LGD, with no margin or floor: a number, or a column with blanks.",
    "financial": (str, "false", "Large financial firms: true, a column, or a condition."),
    "pools": "A pools.json, whose LGDs and margins to take.",
    "as_of": _AS_OF,
    "by": _BY,
}


def _deliver(
    table: "DataFrame", keys: list[str], sums: list[str], out: Path, overwrite: bool
) -> None:
    from recoverycycle.data.table import fold

    write_csv(table.reset_index(allow_duplicates=True), out, overwrite)
    sums = [name for name in table.loc[:, "exposure":] if name in sums or name.startswith("ecl_")]
    for name in (name for key in keys for name in table if fold(name) == fold(key)):
        show(table.groupby(name, dropna=False)[sums].sum().reset_index())
    totals = ", ".join(f"{name} {total:,.0f}" for name, total in table[sums].sum().items())
    say(f"Wrote {len(table):,} loans to {out}. In all: {totals}.")


@o.with_options(asked=_ECL, reading=o.FILE, scenarios=o.SCENARIOS)
def ecl(
    fitted: "rc.Fit",
    file: o.File,
    out: o.OutFile,
    asked: o.Given,
    reading: o.Given,
    scenarios: o.Given,
    seed: o.Seed = 0,
    overwrite: o.Overwrite = False,
) -> None:
    """Each loan's expected credit loss, with totals by stage."""
    files, weights = scenario_options(scenarios)
    by = listed(asked.pop("by")) or []
    asked |= {"keep": by, "random_seed": seed}
    table = fitted.expected_credit_loss(file, files or None, weights, **asked, **reading)
    _deliver(table, ["stage", *by], ["exposure", "ecl"], out, overwrite)


@o.with_options(asked=_CAPITAL, reading=o.FILE)
def capital(
    fitted: "rc.Fit",
    out: o.OutFile,
    asked: o.Given,
    reading: o.Given,
    file: o.Workouts = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Each loan's LGD for capital and its IRB risk weight, with totals by class."""
    by = listed(asked.pop("by")) or []
    table = fitted.capital(file, keep=by, **asked, **reading)
    _deliver(table, ["asset_class", *by], ["exposure", "rwa", "expected_loss"], out, overwrite)
