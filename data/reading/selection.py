"""The determinants: those that the user names, or by default every column that can be one."""

import re
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import Column, as_categories, as_numbers, kind_of
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import remark
from recoverycycle.data.formulas.design import Determinants
from recoverycycle.data.formulas.groups import split_formula, with_nested
from recoverycycle.data.formulas.terms import Factor, parse_terms, quoted
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.target import Outcomes
from recoverycycle.data.table import SAMPLE, Table, some_rows, words

MAX_LEVELS = 50
IDENTIFIER = "an identifier"
FREE_TEXT = "an identifier or free text"
_ALWAYS_IDS = re.compile("id|uuid|guid|cusip|isin|gvkey|permno|lei|zip|postcode|cert")
_MAYBE_IDS = re.compile("key|no|nr|num|number|ref|reference|index|row|obs|code|account|#")


@dataclass
class Selection:
    """The determinants with a value for every row of the table, and the terms made of them."""

    data: Determinants
    terms: list[list[str]]
    aliases: dict[str, str]  # the column behind each name in the terms
    left_out: dict[str, str] = field(default_factory=dict)
    groups: Determinants = field(default_factory=dict)

    @property
    def with_groups(self) -> Determinants:
        return self.data | self.groups

    def leave_out(self, name: str, reason: str) -> None:
        """Remove a determinant that was chosen by default."""
        self.terms.remove([quoted(name)])
        del self.data[name], self.aliases[name]
        self.left_out[name] = reason


def _read(table: Table, name: str, kind: str) -> Column:
    return as_categories(table, name) if kind == "category" else as_numbers(table, name)


def _covariate(table: Table, name: str) -> str:
    if not table.matches(name) and re.search(r"[+~*]|\w:\w|\b(I|C|log\w*|bs|cr|poly|sqrt)\(", name):
        raise InputError(
            f"{table.source} has no column {name!r}, which looks like a formula. Give it as "
            "formula= (--formula). covariates= takes a list of columns."
        )
    return table.find(name, "a covariate")


def named_determinants(table: Table, options: ReadOptions, target: str) -> Selection:
    """The determinants in `covariates` or `formula`."""
    if options.formula is not None:
        terms = parse_terms(split_formula(options.formula)[0])
    else:
        names = dict.fromkeys(_covariate(table, name) for name in options.covariates or ())
        terms = [[quoted(name)] for name in names]
    mentioned = [name for term in terms for text in term for name in Factor(text).columns]
    aliases = {name: table.find(name, "the formula") for name in mentioned}
    data = {}
    for name in dict.fromkeys(aliases.values()):
        kind = kind_of(table, name)
        if name == target:
            problem = "this is the target, so it cannot be a covariate too. Leave it out."
        elif kind == "date":
            problem = (
                "this covariate holds dates. Derive a number from them, such as an age, or leave "
                "it out."
            )
        elif kind == "empty":
            problem = "this covariate is empty. Fill it, or leave it out."
        else:
            data[name] = _read(table, name, kind).strict(table, name)
            continue
        raise table.error(name, problem)
    return Selection(data, terms, aliases)


def read_groups(table: Table, options: ReadOptions, target: str) -> Determinants:
    """The columns in `groups` and in the formula's terms like `(1|state)`, as labels."""
    named = [*(options.groups or ()), *split_formula(options.formula or "")[1]]
    groups = {}
    table = reduce(with_nested, named, table)
    for name in dict.fromkeys(table.find(name, "a group") for name in named):
        groups[name] = as_categories(table, name).values
        if name == target or name in table.matches(options.period or ""):
            problem = "the target and the period cannot be groups. Leave it out of groups."
            raise table.error(name, problem)
        if not 2 <= pd.Series(groups[name]).nunique() < len(table):
            problem = (
                "a group needs two levels or more, and some loans that share one. Leave it out of "
                "groups."
            )
            raise table.error(name, problem)
    return groups


def _why_not(
    name: str, values: np.ndarray, recovery: np.ndarray, ordinals: np.ndarray
) -> str | None:
    gaps = pd.isna(values)
    present = ~gaps if gaps.any() else slice(None)
    known = values[present]
    parts = words(name)
    whole = values.dtype != object and (known == np.round(known)).all()
    levels = len(pd.unique(known[:SAMPLE]))
    if whole or levels <= MAX_LEVELS:  # otherwise it is enough that they are many
        levels = len(pd.unique(known))
    if 2 * len(known) < len(values):
        return "mostly missing"
    if levels < 2:
        return "constant"
    if any(map(_ALWAYS_IDS.fullmatch, (parts[0], parts[-1]))) and levels > 12:
        return IDENTIFIER
    if values.dtype == object:
        return FREE_TEXT if levels > min(MAX_LEVELS, max(len(known) / 2, 2)) else None
    if whole:
        if _numbers_the_rows(parts[-1], known, levels):
            return IDENTIFIER
        if "date" in parts and all(readings(int(value), {}) for value in np.unique(known)[:50]):
            return "a date"
        periods = ordinals[present]
        steps = [step for step in (1, 4, 12) if known[0] == periods[0] // step]
        if any(np.array_equal(known, periods // step) for step in steps):
            return "repeats the period"
    if np.ptp(recovery[present]) and abs(np.corrcoef(known, recovery[present])[0, 1]) > 0.9999:
        return "restates the target"
    return None


def _numbers_the_rows(last_word: str, known: np.ndarray, levels: int) -> bool:
    """Whether whole numbers are plainly identifiers, by their order or their heading."""
    unique = levels > 0.95 * len(known)
    ends_in_id = last_word.endswith("id") and last_word not in ("paid", "repaid", "unpaid", "bid")
    if _MAYBE_IDS.fullmatch(last_word) or ends_in_id:
        return unique or (levels > 12 and known.max() > 999)
    return unique and bool((np.diff(known) > 0).all() or np.ptp(known) < 1.1 * len(known))


def _candidate(
    table: Table, name: str, rows: np.ndarray, recovery: np.ndarray, ordinals: np.ndarray
) -> np.ndarray | str:
    """A column's values, or the reason why it is no determinant."""
    kind = kind_of(table, table.find(name, "a covariate"))
    if kind in ("date", "empty"):
        return "a date" if kind == "date" else "empty"
    if kind == "category" and rows.sum() > SAMPLE:  # so that a million names are not all tidied
        some = some_rows(np.flatnonzero(rows))
        labels = as_categories(table.take(some), name).values
        reason = _why_not(name, labels, recovery[some], ordinals[some])
        if reason in (IDENTIFIER, FREE_TEXT):
            return reason
    column = _read(table, name, kind)
    judged = slice(None) if rows.all() else rows
    reason = _why_not(name, column.values[judged], recovery[judged], ordinals[judged])
    if reason and (reason == IDENTIFIER or not column.problems):
        return reason
    return column.strict(table, name)


def default_determinants(
    table: Table, roles: dict[str, str], rows: np.ndarray, outcomes: Outcomes, ordinals: np.ndarray
) -> Selection:
    """The usable columns, and why each other one is left out.

    `roles` holds the columns that have another use. Only `rows` are judged.
    """
    data = {}
    left_out = dict[str, str]()
    recovery = outcomes.recovery
    for name in table.names:
        if name in roles:
            left_out |= {name: roles[name]} if roles[name] else {}
        elif unnamed := re.fullmatch(r"\(unnamed (\d+)\)", name):
            text = f"Left out a column with no name (column {unnamed[1]})."
            table.notes.append(remark("columns_left_out", text))
        elif isinstance(found := _candidate(table, name, rows, recovery, ordinals), str):
            left_out[name] = found
        else:
            data[name] = found
    terms = [[quoted(name)] for name in data]
    aliases = {name: name for name in data}
    selection = Selection(data, terms, aliases, left_out)
    for name in _parts_of_target(data, rows, outcomes):
        selection.leave_out(name, "makes up the target")
    return selection


def _parts_of_target(data: Determinants, rows: np.ndarray, outcomes: Outcomes) -> list[str]:
    """The amounts that, over another column, are the target, and so would predict it perfectly."""
    some = np.flatnonzero(rows & (outcomes.rates > 0) & (outcomes.rates < 1))[:200]
    recovery = outcomes.rates[some]
    numeric = {name: values[some] for name, values in data.items() if values.dtype != object}
    exposure = [] if outcomes.exposure is None else [outcomes.exposure[some]]
    bases = np.array([*numeric.values(), *exposure])
    # Among recoveries that are all tiny, any tiny ratio is within a fixed tolerance.
    tolerance = min(1e-3, 0.1 * float(np.median(np.abs(recovery - np.median(recovery)))) or 1e-3)
    found = []
    for name, top in numeric.items():
        with np.errstate(all="ignore"):
            ratio = top / bases
        close = [np.abs(ratio - rate) < tolerance for rate in (recovery, 1 - recovery)]
        if (np.mean(close, axis=2) > 0.9).any():
            found.append(name)
    return found
