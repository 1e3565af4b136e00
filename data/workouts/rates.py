"""The yearly rate at which a loan's flows are discounted."""

import numpy as np

from recoverycycle.data.cells.numbers import parse
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import read_amount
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
    sizes = np.abs(rates[np.abs(rates) > 0])
    if found.column.percent or not len(sizes):
        wrong = rates <= -1
    elif np.median(sizes) >= 1:
        notes.append(
            caution(
                "read_as_percent",
                f"{name!r} runs from {np.nanmin(rates):g} to {np.nanmax(rates):g}, so it was read "
                "as percentages and divided by 100.",
            )
        )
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


def _if_high(what: str, rate: float) -> list[Finding]:
    if abs(rate) <= _HIGH:
        return []
    return [
        caution(
            "other_unit",
            f"{what} is {rate:g}, read as {rate:.0%} a year. If it means {rate:g}%, write that.",
        )
    ]
