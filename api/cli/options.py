"""Options that several commands share, and how a command receives them."""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli.arguments import listed, number_or_text
from recoverycycle.api.cli.console import finish
from recoverycycle.api.saving.writing import check_writable

_FORMATS = "CSV, Excel, Parquet, Feather, Stata, SAS, SPSS or R, zipped or not."
File = Annotated[Path, typer.Argument(help=_FORMATS, show_default=False)]
OutFolder = Annotated[Path, typer.Option(help="The folder to write in.")]
OutFile = Annotated[Path, typer.Option(help="The CSV file to write.")]
MaybeOut = Annotated[Path | None, typer.Option(help="A CSV file to write as well.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier results.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Makes the run repeatable.")]
Saved = Annotated[
    Path, typer.Argument(help="A folder from `fit`, or a fit.nc.", show_default=False)
]
Book = Annotated[Path | None, typer.Argument(help="The book. By default, the training loans.")]
Workouts = Annotated[Path | None, typer.Argument(help="The book. By default, the open workouts.")]

# A group maps each option to its help, if it is optional text; or else to its type, its default
# and its help. One whose default is `...` is required.
Group = dict[str, Any]
Given = dict[str, Any]  # a group's values, under the names of the Python call
FILE: Group = {
    "sheet": "A sheet's name or its number from 1, or a file in a zip.",
    "encoding": "The text encoding, such as cp1250.",
    "decimal": "The decimal mark: . or ,",
    "na": (
        list[str] | None,
        None,
        "Another way of writing missing, as --na=-999. May be repeated.",
    ),
    "date_order": "dmy, mdy or ymd, for dates such as 01/02/2008.",
    "day_numbers": "excel or sas, for dates stored as counts of days.",
}
DATA: Group = {
    "period": "The column with the date or period of default, for a cycle.",
    "recovery": "The column with the recovery rate.",
    "lgd": "Or the column with the loss given default.",
    "recovered": "Or the column with the amount recovered; needs --exposure.",
    "lost": "Or the column with the amount lost; needs --exposure.",
    "exposure": 'The exposure at default: a column, or such as "lent - paid".',
    "where": "The rows to read, such as 'status == \"Charged Off\"'.",
    "id": "The column that identifies a loan. Repeats are refused.",
    "freq": "year, quarter or month. Dates default to year.",
    "covariates": "Columns, as A,B,C. By default, every other usable one.",
    "formula": 'Or a formula, such as "log(size) + C(grade) + a:b".',
    "groups": "Columns whose levels get shrunk effects, as state,borrower.",
    "scale": "fraction or percent, if the target's scale is not recognised.",
    "out_of_range": (str, "clip", "For recoveries outside 0 to 1: clip, keep, drop or refuse."),
    "missing": (str, "drop", "For missing covariates: drop, fill or refuse."),
    "resolved": "The column with the date a workout ended; blank if open.",
    "as_of": "The date at which the book is seen. By default, its latest.",
    "recovered_so_far": "The column with open loans' cash so far, in the target's units.",
    "resolved_since": "The period from which the records hold resolutions.",
    "unfinished": "Or leave open workouts out, by a flag, a status, an end date or a condition.",
} | FILE


def prefixed(prefix: str) -> Group:
    """The options for reading another file."""
    group = {}
    for name, option in FILE.items():
        text = f"As --{name}, for the {prefix} file.".replace("_", "-")
        group[f"{prefix}_{name}"] = text if isinstance(option, str) else (*option[:2], text)
    return group


CONTEXT: Group = {
    "economy": (Path | None, None, "A file of economic series, for scenarios."),
    "drivers": 'A formula of its columns, such as "growth(prices) + jobless".',
    "economy_period": "Its column of dates, if more than one could be meant.",
    "economy_series": "Its column that names each row's series, if it has one.",
    "economy_value": "Its column of figures, with a row for each series and period.",
    "economy_where": "Its rows to read, such as 'country == \"NL\"'.",
    **prefixed("economy"),
    "at_risk": (Path | None, None, "A file with the columns period and at_risk, for defaults."),
    **prefixed("at_risk"),
}
SCENARIOS: Group = {
    "scenario": (
        list[str] | None,
        None,
        "A scenario, as severe=FILE, repeated; or one FILE with a column scenario.",
    ),
    "weight": (list[str] | None, None, "A scenario's weight, as severe=0.2. Repeat it for each."),
    **prefixed("scenario"),
}
SCENARIO: Group = {
    "scenario": (Path | None, None, "A file with one scenario, whose drivers move further cash."),
    **prefixed("scenario"),
}
LEDGER: Group = {
    "default_date": "The loans' column with the date of default.",
    "date": "The ledger's column with the date of each flow.",
    "amount": "The cash received. Negative amounts are costs.",
    "cost": "A column of costs, to subtract.",
    "rate": (str, "0.07", "The yearly discount rate: 0.07, 7%, or a column of the loans."),
    "debit": "The ledger's rows that are paid out, such as 'side == \"DR\"'.",
    "flow_id": "The column that identifies a flow. Repeats are refused.",
    "cured": "The loans' column with the date of a return to health.",
    "cure_balance": "The loans' column with the balance then.",
    "sold": "The loans that were sold as they closed, such as 'how == \"sale\"'.",
    "flow_columns": "In place of a ledger: the loans' columns of cash, as A,B,C.",
    "every": (str, "year", "What each of those covers: a year, quarter or month since default."),
    "running_total": (bool, False, "The amounts are each loan's totals so far."),
    "ledger_id": "The ledger's name for --id, if it has another.",
    "ledger_where": "The ledger's rows to count, such as 'type == \"Payment\"'.",
    **prefixed("ledger"),
}
SNAPSHOTS: Group = {
    "snapshots": (bool, False, "The file, or folder, has a row for each account and date."),
    "in_default": "The rows that are in default, such as 'dpd > 90'.",
    "paid": "The cash since the row before.",
    "paid_to_date": "Or its running total.",
    "written_off": "What was written off since the row before.",
    "vanished": "If a default's rows stop early: written_off, repaid or unknown.",
    "probation": (float, 3, "The months out of default after which a loan is cured."),
}
WITH_LEDGER: Group = (
    {
        "ledger": (Path | None, None, "A file of cash flows, to value open workouts from."),
        "balance": "The column with what each loan still owes.",
    }
    | LEDGER
    | SNAPSHOTS
)
MODEL: Group = {
    "preset": "forecast, for the model that predicts best. By default, the paper's model.",
    "without": "Stages of the preset to leave out, as tilt,interactions.",
    "prior": "For slopes: lasso, lasso-hierarchy, normal, student-t, horseshoe or pooled.",
    "components": (int | None, None, "Mixture components, counting those at 0 and 1."),
    "max_workout": (float | None, None, "The longest workout assumed, in periods."),
    "chains": (int, 4, "How many chains."),
    "draws": (int | None, None, "Draws for each chain. By default, as many as convergence needs."),
    "cores": (
        int | None,
        None,
        "Processes. By default, one for each chain that there is room for.",
    ),
}
DOWNTURN: Group = {
    "periods": "The downturn's periods or years, as 2008,2009. By default, the worst.",
    "by": "A column to segment by.",
    "exposure": "A column to weight by.",
}

_LISTS: tuple[str, ...] = "covariates", "groups", "flow_columns", "without", "periods", "keep"
_LISTS += "increasing", "decreasing"
_OF_THE_LEDGER = "date", "amount", "cost", "rate", "debit", "flow_id"  # these take its prefix too
Command = Callable[..., None]


def changed(given: Given, group: Group) -> Given:
    """Those of a group's options that the user gave."""
    defaults = (None if isinstance(option, str) else option[1] for option in group.values())
    usual = dict(map(_as_argument, group, defaults))
    return {name: given[name] for name, value in usual.items() if given[name] not in (value, [])}


def _parameter(name: str, option: Any, panel: str | None) -> inspect.Parameter:
    kind, default, text = (str | None, None, option) if isinstance(option, str) else option
    flags = [f"--{name}"] + [f"--ledger-{name}"] * (panel == "Flows" and name in _OF_THE_LEDGER)
    flags = [flag.replace("_", "-") for flag in flags] + ["--pd"] * (name == "default_probability")
    declared = typer.Option(default, *flags, help=text, rich_help_panel=panel)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=declared, annotation=kind
    )


def _as_argument(name: str, value: Any) -> tuple[str, Any]:
    if name == "na" or name.endswith("_na"):
        return f"{name}_values", value
    if name == "regime":
        return name, number_or_text(value)
    return name, listed(value) if name in _LISTS else value


def with_options(**groups: Group) -> Callable[[Command], Command]:
    """Give a command these groups of options. It receives each as one dict, under its keyword.

    If its first parameter is `fitted`, it is given a saved fit, and its status says whether that
    converged. Any file that it is to write is checked before the work begins.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters

        @functools.wraps(command)
        def run(**given: Any) -> None:
            for keyword, group in groups.items():
                given[keyword] = dict(_as_argument(name, given.pop(name)) for name in group)
            if "fitted" in own:
                given["fitted"] = rc.load(given.pop("saved"))
            if given.get("out") and own["out"].annotation in (OutFile, MaybeOut):
                check_writable([given["out"]], given["overwrite"])
            command(**given)
            if "fitted" in own:
                finish(given["fitted"].converged)

        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own.values() if p.name not in groups]
        if "fitted" in own:
            parameters[0] = parameters[0].replace(name="saved", annotation=Saved)
        for keyword, group in groups.items():
            panel = None if keyword == "asked" else keyword.capitalize()
            parameters += [_parameter(name, option, panel) for name, option in group.items()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate
