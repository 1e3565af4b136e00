"""Options that several commands share."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

File = Annotated[
    Path,
    typer.Argument(
        help="CSV, Excel, Parquet, Feather, Stata, SAS, SPSS or R, zipped or not.",
        show_default=False,
    ),
]
Saved = Annotated[
    Path, typer.Argument(help="A folder written by `fit`, or a fit.nc.", show_default=False)
]
OutFolder = Annotated[Path, typer.Option(help="The folder to write in.")]
OutFile = Annotated[Path, typer.Option(help="The CSV file to write.")]
MaybeOut = Annotated[Path | None, typer.Option(help="A CSV file to write as well.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")]
Regime = Annotated[
    str | None, typer.Option(help="bad, good, next, long-run, or a probability of bad.")
]
Scenario = Annotated[
    list[str] | None,
    typer.Option(help="A scenario, as severe=FILE, repeated; or one FILE with a column scenario."),
]
Weight = Annotated[
    list[str] | None, typer.Option(help="A scenario's weight, as severe=0.2. Repeat it for each.")
]

# Each group maps an option to its type, its default and its help.
Group = dict[str, tuple[Any, Any, str]]
FILE: Group = {
    "sheet": (str | None, None, "A sheet's name or its number from 1, or a file in a zip."),
    "encoding": (str | None, None, "The text encoding, such as cp1250."),
    "decimal": (str | None, None, "The decimal mark: . or ,"),
    "na": (
        list[str] | None,
        None,
        "Another way of writing missing, such as --na=-999. May be repeated.",
    ),
    "date_order": (str | None, None, "dmy, mdy or ymd, for dates such as 01/02/2008."),
    "day_numbers": (str | None, None, "excel or sas, for dates stored as counts of days."),
}
DATA: Group = {
    "period": (str | None, None, "The column with the date or period of default, for a cycle."),
    "recovery": (str | None, None, "The column with the recovery rate."),
    "lgd": (str | None, None, "Or the column with the loss given default."),
    "recovered": (str | None, None, "Or the column with the amount recovered; needs --exposure."),
    "lost": (str | None, None, "Or the column with the amount lost; needs --exposure."),
    "exposure": (str | None, None, 'The exposure at default: a column, or such as "lent - paid".'),
    "where": (str | None, None, "The rows to read, such as 'status == \"Charged Off\"'."),
    "id": (str | None, None, "The column that identifies a loan. Repeats are refused."),
    "freq": (str | None, None, "year, quarter or month. Dates default to year."),
    "covariates": (str | None, None, "Columns, as A,B,C. By default, every other usable one."),
    "formula": (str | None, None, 'Or a formula, such as "log(size) + C(grade) + a:b".'),
    "groups": (str | None, None, "Columns whose levels get shrunk effects, as state,borrower."),
    "scale": (str | None, None, "fraction or percent, if the target's scale is not recognised."),
    "out_of_range": (str, "clip", "For recoveries outside 0 to 1: clip, keep, drop or refuse."),
    "missing": (str, "drop", "For missing covariates: drop, fill or refuse."),
    "resolved": (str | None, None, "The column with the date a workout ended; blank if open."),
    "as_of": (str | None, None, "The date at which the book is seen. By default, its latest."),
    "recovered_so_far": (
        str | None,
        None,
        "The column with the cash that open loans have recovered, in the target's units.",
    ),
    "resolved_since": (str | None, None, "The period from which the records hold resolutions."),
    "unfinished": (
        str | None,
        None,
        "Or leave open workouts out, by a flag, a status, an end date or a condition.",
    ),
} | FILE


def prefixed(prefix: str) -> Group:
    """The options for reading another file."""
    word = prefix.replace("_", "-")
    return {
        f"{prefix}_{name}": (kind, None, f"As --{name.replace('_', '-')}, for the {word} file.")
        for name, (kind, _, _) in FILE.items()
    }


CONTEXT: Group = {
    "economy": (Path | None, None, "A file of economic series, for scenarios."),
    "drivers": (str | None, None, 'A formula of its columns, such as "growth(prices) + jobless".'),
    "economy_period": (str | None, None, "Its column of dates, if more than one could be meant."),
    "economy_series": (str | None, None, "Its column that names each row's series, if it has one."),
    "economy_value": (
        str | None,
        None,
        "Its column of figures, with a row for each series and period.",
    ),
    "economy_where": (str | None, None, "Its rows to read, such as 'country == \"NL\"'."),
    **prefixed("economy"),
    "at_risk": (
        Path | None,
        None,
        "A file with the columns period and at_risk, to model defaults.",
    ),
    **prefixed("at_risk"),
}
SCENARIO_FILES = prefixed("scenario")
LEDGER: Group = {
    "default_date": (str | None, None, "The loans' column with the date of default."),
    "date": (str | None, None, "The ledger's column with the date of each flow."),
    "amount": (str | None, None, "The cash received. Negative amounts are costs."),
    "cost": (str | None, None, "A column of costs, to subtract."),
    "rate": (str, "0.07", "The yearly discount rate: 0.07, 7%, or a column of the loans."),
    "debit": (str | None, None, "The ledger's rows that are paid out, such as 'side == \"DR\"'."),
    "flow_id": (str | None, None, "The column that identifies a flow. Repeats are refused."),
    "cured": (str | None, None, "The loans' column with the date of a return to health."),
    "cure_balance": (str | None, None, "The loans' column with the balance then."),
    "flow_columns": (
        str | None,
        None,
        "In place of a ledger: the loans' columns of cash, as A,B,C.",
    ),
    "every": (str, "year", "What each of those covers: a year, quarter or month since default."),
    "ledger_id": (str | None, None, "The ledger's name for --id, if it has another."),
    "ledger_where": (
        str | None,
        None,
        "The ledger's rows to count, such as 'type == \"Payment\"'.",
    ),
    **prefixed("ledger"),
}
WITH_LEDGER: Group = {
    "ledger": (
        Path | None,
        None,
        "A file with a row for each cash flow, to value open workouts from.",
    ),
    "balance": (str | None, None, "The loans' column with what each still owes."),
} | LEDGER
MODEL: Group = {
    "preset": (
        str | None,
        None,
        "forecast, for the model that predicts best. By default, the paper's model.",
    ),
    "without": (str | None, None, "Stages of the preset to leave out, as tilt,interactions."),
    "prior": (
        str | None,
        None,
        "For slopes: lasso, lasso-hierarchy, normal, student-t, horseshoe or pooled.",
    ),
    "components": (int | None, None, "Mixture components, counting those at 0 and 1."),
    "max_workout": (float | None, None, "The longest workout assumed, in periods."),
    "chains": (int, 4, "How many chains."),
    "draws": (int | None, None, "Draws for each chain. By default, as many as convergence needs."),
    "cores": (
        int | None,
        None,
        "Processes to use. By default, one for each chain that the machine can run.",
    ),
}


_OF_THE_LEDGER = "date", "amount", "cost", "rate", "debit", "flow_id"  # these take its prefix too


def with_options(**groups: Group) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these groups of options.

    It receives each group as one dict, under the group's keyword.
    """

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(command)
        def run(**given: Any) -> None:
            packed = {
                keyword: {name: given.pop(name) for name in group}
                for keyword, group in groups.items()
            }
            for options in packed.values():
                for name in [name for name in options if name == "na" or name.endswith("_na")]:
                    options[f"{name}_values"] = options.pop(name)
            command(**given, **packed)

        only = inspect.Parameter.KEYWORD_ONLY
        parameters = [
            p.replace(kind=only)
            for p in inspect.signature(command).parameters.values()
            if p.name not in groups
        ]
        for keyword, group in groups.items():
            for name, (kind, default, text) in group.items():
                flags = [f"--{prefix}{name.replace('_', '-')}" for prefix in ("", "ledger-")] * (
                    name in _OF_THE_LEDGER
                )
                option = typer.Option(
                    default, *flags, help=text, rich_help_panel=keyword.capitalize()
                )
                parameters.append(inspect.Parameter(name, only, default=option, annotation=kind))
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate
