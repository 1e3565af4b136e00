"""The yearly rate at which a loan's flows are discounted."""

import ast
from typing import Any

import numpy as np

from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import read_amount, terms_of
from recoverycycle.data.formulas.terms import as_name, parse_expression
from recoverycycle.data.table import Table

_HIGH = 0.4  # above this, a rate is as likely a small percentage


def read_rates(table: Table, rate: float | str, notes: list[Finding]) -> np.ndarray:
    """Each loan's rate as a share, from one number or from a column."""
    if isinstance(rate, str) and (table.matches(rate) or parse(rate) is None):
        return _from_column(table, rate, notes)
    written = parse(str(rate))
    value = min(written.values.values(), key=abs) if written else np.nan
    if not (written and written.unit == "%" and value > -1):
        if not abs(value) < 1:
            raise InputError(
                f"rate (--rate) is {rate}, and must be a yearly share between -1 and 1, or a "
                "column. For 7%, write 0.07 or 7%."
            )
        notes += _if_high("rate (--rate)", value)
    return np.full(len(table), value)


def _from_column(table: Table, text: str, notes: list[Finding]) -> np.ndarray:
    found = read_amount(table, text, "the discount rate")
    name = found.name
    rates = found.column.strict(table, found.name)
    if found.sources != [name]:
        rates = _in_one_unit(table, text, rates, notes)
    sizes = np.abs(rates[np.abs(rates) > 0])
    if found.column.percent or not len(sizes):
        wrong = rates <= -1
    elif np.median(sizes) >= 1:
        message = (
            f"{name!r} runs from {np.nanmin(rates):g} to {np.nanmax(rates):g}, so it was read as "
            "percentages and divided by 100."
        )
        notes.append(caution("read_as_percent", message))
        rates = rates / 100
        wrong = np.abs(rates) > 1
    else:
        notes += _if_high(f"The typical {name!r}", float(np.median(sizes)))
        wrong = np.abs(rates) >= 1
    if wrong.any():
        problem = (
            f"this gives a rate of {rates[wrong][0]:.0%} a year. Write all the rates as shares "
            "(0.07), or all with per cent signs (7%)."
        )
        raise table.error(name, problem, int(wrong.argmax()))
    return rates


def _in_one_unit(table: Table, text: str, rates: np.ndarray, notes: list[Finding]) -> np.ndarray:
    """In a sum, a base rate that is published in per cent may stand beside a margin that is not."""
    terms = terms_of(parse_expression(text))
    columns = {
        t.id: read_amount(table, t.id, "").column.values for t in terms if isinstance(t, ast.Name)
    }
    in_per_cent = [
        name for name, v in columns.items() if np.nanmax(v) > _HIGH or np.nanmin(v) < -0.05
    ]
    margins: list[Any] = [t.value for t in terms if isinstance(t, ast.Constant)]
    margins += [
        np.nanmax(v) for name, v in columns.items() if name not in in_per_cent and np.nanmin(v) > 0
    ]
    if not (in_per_cent and margins and max(margins) <= 0.15):
        return rates
    for name in in_per_cent:
        values = columns[name]
        rates = rates - values + values / 100
        message = (
            f"{table.source}, column {name!r}: it runs from {np.nanmin(values):g} to "
            f"{np.nanmax(values):g}, so it was read as per cent and divided by 100. To say so, "
            f"write {as_name(name)} / 100 in rate (--rate)."
        )
        notes.append(caution("read_as_percent", message))
    return rates


def _if_high(what: str, rate: float) -> list[Finding]:
    text = f"{what} is {rate:g}, read as {rate:.0%} a year. If it means {rate:g}%, write that."
    return [caution("other_unit", text)] if abs(rate) > _HIGH else []
