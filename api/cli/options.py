"""Options that several commands share, and how a command receives them."""

import functools
import inspect
import re
from collections.abc import Callable, Container, Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import recoverycycle as rc
from recoverycycle.api.cli.arguments import listed, number_or_text
from recoverycycle.api.cli.console import Output, finish
from recoverycycle.api.saving.writing import check_writable
from recoverycycle.data.keywords import choices_of, documented
from recoverycycle.data.ledger.options import LedgerOptions
from recoverycycle.data.options import EconomyOptions, FileOptions, ReadOptions
from recoverycycle.data.snapshots.options import SnapshotOptions

_FORMATS = "CSV, Excel, Parquet, Feather, Stata, SAS, SPSS or R, zipped or not."
File = Annotated[Path, typer.Argument(help=_FORMATS, show_default=False)]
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
_LISTS: tuple[str, ...] = "covariates", "groups", "flow_columns", "without", "periods", "keep"
_LISTS += "increasing", "decreasing"


def _flag(name: str) -> str:
    return "--" + name.removesuffix("_values").removeprefix("random_").replace("_", "-")


def flags(names: Iterable[str]) -> str:
    return ", ".join(map(_flag, names))


def group_of(kind: type, *, leave: Container[str] = (), required: bool = False) -> Group:
    """The options of a Python call, with their own documentation as help."""
    group: Group = {}
    for field, text in documented(kind).items():
        text = re.sub(r"(?<!`)`(\w+)`", lambda name: _flag(name[1]), " ".join(text.split()))
        text = text.replace("``", "'") + " As A,B,C." * (field.name in _LISTS)
        if choices := choices_of(field.annotation):
            text += f" One of {' | '.join(choices)}"
        if field.name.endswith("na_values"):
            group[field.name] = list[str] | None, None, f"{text} May be repeated."
        elif field.default in (None, field.empty):
            group[field.name] = (str, ..., text) if required and field.default else text
        elif field.annotation in (bool, float):
            group[field.name] = field.annotation, field.default, text
        else:
            group[field.name] = str, str(field.default), text
    return {name: option for name, option in group.items() if name not in leave}


_OVERWRITE = {"overwrite": (bool, False, "Replace earlier results.")}
TO_FOLDER: Group = {"out": (Path, ..., "The folder to write in.")} | _OVERWRITE
TO_FILE: Group = {"out": (Path, ..., "The file to write.")} | _OVERWRITE
ALSO_TO_FILE: Group = {"out": (Path | None, None, "A CSV file to write as well.")} | _OVERWRITE
SEED: Group = {"random_seed": (int, 0, "Makes the run repeatable.")}
FILE = group_of(FileOptions)
DATA = group_of(ReadOptions)


def prefixed(prefix: str) -> Group:
    """The options for reading another file."""
    group = {}
    for name, option in FILE.items():
        text = f"As {_flag(name)}, for the {prefix.replace('_', '-')} file."
        group[f"{prefix}_{name}"] = text if isinstance(option, str) else (*option[:2], text)
    return group


_ECONOMY = group_of(EconomyOptions, leave=FILE)
CONTEXT: Group = {
    "economy": (Path | None, None, "A file of economic series, for scenarios."),
    "drivers": _ECONOMY.pop("drivers"),
    **{f"economy_{name}": option for name, option in _ECONOMY.items()},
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
LEDGER = group_of(LedgerOptions, leave=DATA) | {"ledger_where": group_of(LedgerOptions)["where"]}
SNAPSHOTS = group_of(SnapshotOptions, leave={*DATA, *LEDGER, "balance"})
WITH_LEDGER: Group = {
    "ledger": (Path | None, None, "A file of cash flows, to value open workouts from."),
    "balance": "The column with what each loan still owes.",
    **LEDGER,
    "snapshots": (bool, False, "The file, or folder, has a row for each account and date."),
    **SNAPSHOTS,
}
MODEL: Group = {
    "preset": "forecast, for the model that predicts best. By default, the paper's model.",
    "without": "Stages of the preset to leave out, as tilt,interactions.",
    "prior": "For slopes: lasso, lasso-hierarchy, normal, student-t, horseshoe or pooled.",
    "components": (int | None, None, "Mixture components, counting those at 0 and 1."),
    "max_workout": (float | None, None, "The longest workout assumed, in periods."),
    "chains": (int, 4, "How many chains."),
    "draws": (int | None, None, "Draws for each chain. By default, as many as convergence needs."),
    "cores": (int | None, None, "Processes. By default, one for each chain, if there is room."),
}
BY: Group = {"by": "A determinant to segment by."}
DOWNTURN: Group = {
    "periods": "The downturn's periods or years, as 2008,2009. By default, the worst.",
    "by": "A column to segment by.",
    "exposure": "A column to weight by.",
}

_OF_THE_LEDGER = "date", "amount", "cost", "rate", "debit", "flow_id"  # these take its prefix too
Command = Callable[..., None]


def changed(given: Given, group: Group) -> Given:
    """Those of a group's options that the user gave."""
    usual = {n: None if isinstance(option, str) else option[1] for n, option in group.items()}
    return {name: given[name] for name, value in usual.items() if given[name] not in (value, [])}


def _parameter(name: str, option: Any, panel: str | None) -> inspect.Parameter:
    kind, default, text = (str | None, None, option) if isinstance(option, str) else option
    names = [name] + [f"ledger_{name}"] * (panel == "Flows" and name in _OF_THE_LEDGER)
    names += ["pd"] * (name == "default_probability")
    declared = typer.Option(default, *map(_flag, names), help=text, rich_help_panel=panel)
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=declared, annotation=kind
    )


def _as_argument(name: str, value: Any) -> Any:
    if name == "regime":
        return number_or_text(value)
    return listed(value) if name in _LISTS and isinstance(value, str) else value


def with_options(**groups: Group) -> Callable[[Command], Command]:
    """Give a command these groups of options. It receives each as one dict, under its keyword.

    The group `out` comes as an `Output`, and a file to write is checked before the work begins. If
    the first parameter is `fitted`, it is a saved fit, and the status says whether that converged.
    """

    def decorate(command: Command) -> Command:
        own = inspect.signature(command).parameters

        @functools.wraps(command)
        def run(**given: Any) -> None:
            for keyword, group in groups.items():
                given[keyword] = {name: _as_argument(name, given.pop(name)) for name in group}
            if "fitted" in own:
                given["fitted"] = rc.load(given.pop("saved"))
            if "out" in groups:
                path, overwrite = given["out"].values()
                given["out"] = path and Output(path, overwrite)
                if path and groups["out"] in (TO_FILE, ALSO_TO_FILE):
                    check_writable([path], overwrite)
            command(**given)
            if "fitted" in own:
                finish(given["fitted"].converged)

        parameters = [p.replace(kind=p.KEYWORD_ONLY) for p in own.values() if p.name not in groups]
        if "fitted" in own:
            parameters[0] = parameters[0].replace(name="saved", annotation=Saved)
        for keyword, group in groups.items():
            panel = None if keyword in ("asked", "out") else keyword.capitalize()
            parameters += [_parameter(name, option, panel) for name, option in group.items()]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in parameters}
        return run

    return decorate
