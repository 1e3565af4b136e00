"""New loans, read the way that the training loans were."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.codes import placeholders
from recoverycycle.data.cautions.units import other_unit
from recoverycycle.data.cells.columns import Column, as_categories, as_numbers, factorize
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.formulas.design import Determinants
from recoverycycle.data.formulas.expressions import read_amount
from recoverycycle.data.formulas.groups import with_nested
from recoverycycle.data.keywords import refuse_unknown
from recoverycycle.data.loans import Loans
from recoverycycle.data.options import FILE_OPTIONS, ReadOptions
from recoverycycle.data.outline import MIN_KEPT, Outline
from recoverycycle.data.reading.rows import as_written
from recoverycycle.data.table import Table, listed

FAR = 3.0  # training sds beyond the training range


@dataclass
class NewLoans:
    """Every row of the input, in order. `problems` says why a row cannot be scored."""

    table: Table
    determinants: Determinants
    x: np.ndarray
    problems: dict[int, str]
    index: pd.Index  # a DataFrame's own, or the rows of a file
    training: Loans | Outline
    options: dict[str, Any]  # the training file's, but for those that describe this file
    findings: list[Finding] = field(default_factory=list)  # of the reading, and of the scoring

    @property
    def level(self) -> np.ndarray | None:
        return self.training.design.level_of(self.determinants)

    def positions(self, undated: int | None = None) -> np.ndarray | None:
        """Each row's period, counted from the first training period.

        None if the fit has no periods, or, with a warning, if the input lacks their column.
        The warning names the period `undated`, by default the one after the sample.
        """
        options = ReadOptions.among(self.options)
        periods = self.training.periods
        if options.period is None:
            return None
        if not self.table.matches(options.period):
            message = (
                f"{self.table.source} has no column {options.period!r}, so every loan is taken to "
                f"default in {periods.label(undated or periods.count)}, the next period. For "
                "other periods, give the column of dates that name."
            )
            self.findings.append(remark("book_undated", message))
            return None
        name = self.table.find(options.period, "the period")
        # A book may have plain years, although the training file counted days.
        cells = pd.Series(factorize(self.table.cells[name])[1]).astype(str)
        in_years = pd.to_numeric(cells, errors="coerce").dropna().between(1900, 2200).all()
        day_numbers = None if in_years else options.day_numbers
        column, _ = read_periods(self.table, name, periods.freq, options.date_order, day_numbers)
        for i in np.flatnonzero(np.isnan(column.values)).tolist():
            why = f"{name}: {column.problems[i]}" if i in column.problems else f"{name} is missing"
            self.problems.setdefault(i, why)
        return np.nan_to_num(column.values - periods.first, nan=periods.count).astype(np.int64)

    def ids(self) -> tuple[str, np.ndarray] | None:
        """The name and the values, as written, of the training file's `id`, if this one has it."""
        key = self.options.get("id")
        if key is None or not self.table.matches(key):
            return None
        name = self.table.find(key, "the identifier")
        return name, as_written(self.table, name)

    def categories(self, name: str, role: str) -> np.ndarray:
        """A column of labels, with None for a blank."""
        return as_categories(self.table, self.table.find(name, role)).values

    def amounts(self, name: str, role: str, most: float = np.inf) -> np.ndarray:
        """A column of weights or probabilities. A gap would misstate a total, so it is an error."""
        amount = read_amount(self.table, name, role)
        values = amount.column.strict(self.table, amount.name)
        wanted = "0 or more" if most == np.inf else f"from 0 to {most:g}"
        problem = f"{role} must be a number {wanted}. Correct or remove the row."
        self.table.refuse(amount.name, ~((values >= 0) & (values <= most)), problem)
        return values

    def require_all(self, purpose: str) -> None:
        """Refuse the input if any row cannot be scored. `purpose` says why that matters."""
        if self.problems:
            first = min(self.problems)
            raise InputError(
                f"{self.table.source}, row {self.table.cells.index[first]}: {self.problems[first]} "
                f"({len(self.problems):,} rows cannot be scored). {purpose} Correct or remove "
                "those rows."
            )


def check_file_options(read: dict[str, Any]) -> None:
    refuse_unknown(read, FILE_OPTIONS, f"For reading, there are {listed(FILE_OPTIONS)}.")


def read_new(
    source: Source, training: Loans | Outline, read: dict[str, Any], extra: Sequence[str] = ()
) -> NewLoans:
    """Read loans to score. `extra` names further columns that the caller will ask for.

    `read` holds the options that describe this file. Its dates and missing codes default to the
    training file's.
    """
    check_file_options(read)
    options = training.account.options | dict.fromkeys(("sheet", "encoding", "decimal"))
    options |= {name: value for name, value in read.items() if value is not None}
    design = training.design
    checked = ReadOptions.among(options)
    kinds = design.at_default
    wanted = [*kinds, *filter(None, [checked.period]), *extra]
    of_file = {name: getattr(checked, name) for name in FILE_OPTIONS if name != "day_numbers"}
    table = open_table(source, wanted, keep_empty_rows=True, **of_file)
    table = reduce(with_nested, design.groups, table)
    data = {}
    problems = dict[int, str]()
    for name, kind in kinds.items():
        found = table.find(name, "a determinant of this fit")
        readers = {"category": _categories, "group": _labels, "flag": _flags, "number": _numbers}
        column = readers[kind](table, found, training.typical(name))
        gaps = pd.isna(column.values).sum() - len(column.problems)
        if name in design.fills and gaps > 0:
            text = f"Filled {gaps:,} missing values of {found!r}, as in training."
            table.notes.append(caution("values_filled", text))
        data[name] = column.values
        problems = {i: f"{found}: {problem}" for i, problem in column.problems.items()} | problems
    x, unusable = design.matrix(data, len(table))
    findings = table.notes + placeholders(table, data) + _far_outside(x, training)
    findings += _new_levels(data, training)
    rows = table.cells.index
    index = rows if isinstance(source, pd.DataFrame) else rows.rename("row")
    return NewLoans(table, data, x, unusable | problems, index, training, options, findings)


def _far_outside(x: np.ndarray, training: Loans | Outline) -> list[Finding]:
    lowest, highest = training.ranges
    beyond = ((x > highest + FAR) | (x < lowest - FAR)) & ~training.design.is_later
    if not beyond.any():
        return []
    names = ", ".join(np.array(training.covariates)[beyond.any(0)])
    text = (
        f"{beyond.any(1).sum():,} loan(s) lie far outside the training range of {names}. Check the "
        "units."
    )
    return [caution("outside_training_range", text)]


def _new_levels(data: Determinants, training: Loans | Outline) -> Iterator[Finding]:
    design = training.design
    level = design.level_of(data)
    for name, codes in zip(design.groups, () if level is None else level.T):
        yield from _matched_loosely(name, data[name], codes, design.levels)
        if not (is_new := codes < 0).any():
            continue
        examples = listed(map(repr, pd.unique(data[name][is_new])[:3]))
        text = (
            f"{is_new.sum():,} of {len(is_new):,} loans have a level of {name!r} that the fit does "
            f"not hold, such as {examples}. Each such level gets the law of a new one."
        )
        if isinstance(training, Outline):
            text += f" Saved without its loans, a fit holds no level of under {MIN_KEPT}."
        # Where few levels are small, most loans should have found theirs.
        rare = sum(count for group, _, count in design.levels if group == name and count < 3)
        is_odd = is_new.sum() > max(len(is_new) / 2, 20) and rare < 0.05 * len(training)
        if is_odd:
            text += " Check that the book writes them as the training loans did."
        report = caution if is_odd or isinstance(training, Outline) else remark
        yield report("new_levels", text)


def _matched_loosely(
    name: str, labels: np.ndarray, codes: np.ndarray, levels: list[list[Any]]
) -> list[Finding]:
    pairs = pd.DataFrame({"label": labels, "code": codes})[codes >= 0].dropna().drop_duplicates()
    changed = [
        f"{label!r} as {levels[code][1]!r}"
        for label, code in pairs.itertuples(index=False)
        if label.casefold().removesuffix(".0") != levels[code][1].casefold().removesuffix(".0")
    ]
    text = f"In {name!r}, labels were taken as the fit's that they resemble: {listed(changed, 5)}."
    return [caution("levels_matched", text)] if changed else []


def _seen(past: np.ndarray) -> set[str]:
    return {level.casefold() for level in pd.unique(past) if isinstance(level, str)}


def _labels(table: Table, name: str, past: np.ndarray) -> Column:
    return as_categories(table, name, keep_na="na" in _seen(past))


def _categories(table: Table, name: str, past: np.ndarray) -> Column:
    seen = _seen(past)
    column = _labels(table, name, past)
    levels = (level for level in pd.unique(column.values) if isinstance(level, str))
    unseen = [level for level in levels if level.casefold() not in seen]
    known = listed(sorted(seen))
    for i in np.flatnonzero(pd.Series(column.values).isin(unseen)).tolist():
        column.problems[i] = (
            f"{column.values[i]!r} is a category of {name} that the fit never saw (it saw {known})"
        )
    return column


def _flags(table: Table, name: str, past: np.ndarray) -> Column:
    column = as_numbers(table, name)
    odd = np.flatnonzero(~np.isin(column.values, (0, 1)) & ~np.isnan(column.values))
    column.problems |= {int(i): f"{column.values[i]:g} is not a yes or a no." for i in odd}
    return column


def _numbers(table: Table, name: str, past: np.ndarray) -> Column:
    column = as_numbers(table, name)
    if column.percent and np.nanmedian(np.abs(past)) > 5:
        problem = "it has per cent signs, and the training values had none. Use the same unit."
        raise table.error(name, problem)
    table.notes += other_unit(name, column, past)
    return column
