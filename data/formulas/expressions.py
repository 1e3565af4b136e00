"""Expressions in the formula language that options take: conditions on rows, and amounts."""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import Column, as_categories, as_numbers, is_missing, kind_of
from recoverycycle.data.cells.dates import readings
from recoverycycle.data.cells.ordinals import ordinal, read_periods
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.terms import (
    NOT_ALLOWED,
    called,
    columns_of,
    evaluate,
    parse_expression,
)
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.table import Table, listed, tidy

_CONNECTIVES = {"&": " and ", "|": " or ", "~": " not "}


def columns_in(text: str) -> list[str]:
    """The columns that the text reads if it is arithmetic, and otherwise none."""
    try:
        tree = parse_expression(text)
        return [] if isinstance(tree, ast.Name) and "`" not in text else columns_of(tree)
    except NOT_ALLOWED:
        return []


def columns_named(texts: Iterable[str | None]) -> list[str]:
    """The columns that these options could mean: each as it stands, and those in its arithmetic."""
    named = [str(text) for text in texts if text is not None]
    return named + [column for text in named for column in columns_in(text)]


@dataclass(frozen=True)
class Amount:
    """A column of numbers, or arithmetic on some."""

    name: str
    column: Column
    sources: list[str]


def read_amount(table: Table, text: str, role: str, blank_is_zero: bool = False) -> Amount:
    """The column of this name, or failing that, the arithmetic that the text writes.

    With `blank_is_zero`, a sum is blank only where all its terms are.
    """
    names = [] if table.matches(text) else columns_in(str(text))
    if not any(map(table.matches, names)):
        name = table.find(text, role)
        return Amount(name, as_numbers(table, name), [name])
    sources = {name: table.find(name, role) for name in names}
    columns = {name: as_numbers(table, found) for name, found in sources.items()}
    data = {name: column.values for name, column in columns.items()}
    tree = parse_expression(text)
    terms = terms_of(tree) if blank_is_zero else [tree]
    parts = np.array(
        np.broadcast_arrays(*(evaluate(t, data, f"{text!r}, for {role},") for t in terms)),
        dtype=float,
    )
    is_read = [bool(columns_of(term)) for term in terms]
    values = np.where(np.isnan(parts[is_read]).all(0), np.nan, np.nansum(parts, axis=0))
    values[np.isinf(values)] = np.nan
    problems = {i: problem for c in columns.values() for i, problem in c.problems.items()}
    return Amount(text, Column(values, problems), list(sources.values()))


def terms_of(node: ast.expr) -> list[ast.expr]:
    """The terms whose sum this is."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return terms_of(node.left) + terms_of(node.right)
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub):
        return terms_of(node.left) + terms_of(ast.UnaryOp(ast.USub(), node.right))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return [ast.UnaryOp(node.op, term) for term in terms_of(node.operand)]
    return [node]


def _with_words(text: str) -> str:
    """As words, & and | bind more loosely than comparisons, which is what their writer means."""
    return re.sub(r""""[^"]*"|'[^']*'|[&|~]""", lambda m: _CONNECTIVES.get(m[0], m[0]), text)


def _simplified(node: ast.expr) -> ast.expr:
    """The same condition, made of and, or, not and single comparisons."""
    if isinstance(node, ast.Call) and called(node) == "I" and len(node.args) == 1:
        return node if node.keywords else _simplified(node.args[0])
    if isinstance(node, ast.BoolOp):
        return ast.BoolOp(node.op, [_simplified(part) for part in node.values])
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return ast.UnaryOp(node.op, _simplified(node.operand))
    if not isinstance(node, ast.Compare):
        return node
    links = zip([node.left, *node.comparators], node.ops, node.comparators)
    return ast.BoolOp(ast.And(), [_comparison(*link) for link in links])


def _comparison(left: ast.expr, how: ast.cmpop, right: ast.expr) -> ast.expr:
    if isinstance(how, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple | ast.Set):
        if not right.elts:
            raise ValueError
        found = ast.BoolOp(ast.Or(), [ast.Compare(left, [ast.Eq()], [v]) for v in right.elts])
        return found if isinstance(how, ast.In) else ast.UnaryOp(ast.Not(), found)
    return ast.Compare(left, [how], [right])


def _columns(node: ast.expr) -> list[str]:
    if isinstance(node, ast.BoolOp):
        return [name for part in node.values for name in _columns(part)]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
        return _columns(node.operand)
    return columns_of(node)


class Condition:
    """A test of each row, as `where` and `unfinished` take it. Making one checks it."""

    def __init__(self, text: str, option: str) -> None:
        self.option = option
        self.context = f"{option} ({str(text)[:200]})"
        try:
            if not isinstance(text, str):
                raise ValueError
            self.tree = _simplified(parse_expression(" ".join(text.splitlines()), _with_words))
            self.columns = list(dict.fromkeys(_columns(self.tree)))
        except NOT_ALLOWED:
            raise InputError(
                f"{self.context} is not allowed. Compare columns with numbers or quoted text, as "
                """in status == "Charged Off" or (amount > 0) & (year >= 2005). Write == for """
                "equality, and put `backticks` round names with spaces."
            ) from None

    def test(self, table: Table, options: ReadOptions, warnings: list[Finding]) -> np.ndarray:
        """1 for each row that passes, 0 for one that fails, and NaN where a value is missing."""
        return _Test(self, table, options, warnings).truth(self.tree)


@dataclass
class _Test:
    condition: Condition
    table: Table
    options: ReadOptions
    warnings: list[Finding]

    def truth(self, node: ast.expr) -> np.ndarray:
        if isinstance(node, ast.BoolOp):
            # With undefined as a half, "and" is the least and "or" the greatest.
            parts = [np.nan_to_num(self.truth(part), nan=0.5) for part in node.values]
            joined = reduce(np.minimum if isinstance(node.op, ast.And) else np.maximum, parts)
            return np.where(joined == 0.5, np.nan, joined)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return 1 - self.truth(node.operand)
        values = self._against_constant(node) if isinstance(node, ast.Compare) else None
        if values is None:
            data = {name: self._values(name) for name in columns_of(node)}
            values = evaluate(node, data, self.condition.context)
        if values.dtype == object or not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise InputError(
                f"{self.condition.context} is not a yes or a no for each row. Compare it with a "
                """value, as in amount > 0 or status == "Charged Off"."""
            )
        return np.broadcast_to(values, (len(self.table),))

    def _find(self, name: str) -> str:
        return self.table.find(name, f"{self.condition.option} (text needs quotes)")

    def _values(self, name: str) -> np.ndarray:
        name = self._find(name)
        kind = kind_of(self.table, name)
        if kind == "date":
            return self._ordinals(name, "day")
        read = as_categories if kind == "category" else as_numbers
        return read(self.table, name).strict(self.table, name)

    def _ordinals(self, name: str, freq: str) -> np.ndarray:
        order = self.options.date_order
        day_numbers = self.options.day_numbers
        return read_periods(self.table, name, freq, order, day_numbers)[0].strict(self.table, name)

    def _against_constant(self, node: ast.Compare) -> np.ndarray | None:
        """A column compared with a date or with text. None for a comparison of anything else."""
        sides = [node.left, node.comparators[0]]
        column = next((side for side in sides if isinstance(side, ast.Name)), None)
        constant = next((side for side in sides if isinstance(side, ast.Constant)), None)
        if column is None or constant is None:
            return None
        name = self._find(column.id)
        text = tidy(constant.value)
        is_text = isinstance(constant.value, str)
        is_equality = isinstance(node.ops[0], ast.Eq | ast.NotEq)
        is_period = name in self.table.matches(self.options.period or "")
        is_year = len(text) == 4 and bool(readings(text))
        dated = kind_of(self.table, name) == "date" or (is_period and (is_text or is_year))
        if dated and len(moments := set(readings(text).values())) == 1:
            # At the constant's precision, so that date <= 2010 takes in all of 2010.
            moment = moments.pop()
            point = ast.Constant(ordinal(moment, moment.precision))
            left, right = (point if side is constant else side for side in sides)
            data = {column.id: self._ordinals(name, moment.precision)}
            return evaluate(ast.Compare(left, node.ops, [right]), data, self.condition.context)
        if dated and text:
            raise InputError(
                f"{self.condition.context}: {name!r} holds dates. Write {text!r} like "
                """"2008", "2008Q3", "2008-09" or "2008-09-15"."""
            )
        if not (is_text and is_equality):
            return None
        equal = self._equals(name, text) if text else is_missing(self.table, name)
        return (equal == isinstance(node.ops[0], ast.Eq)).astype(float)

    def _equals(self, name: str, text: str) -> np.ndarray:
        codes, labels = pd.factorize(as_categories(self.table, name).values)
        same = [label.casefold() == text.casefold() for label in labels]
        if not any(same):
            warning = (
                f"No row has {text!r} in {name!r}, which holds {listed(map(repr, labels))}. "
                f"Check the spelling in {self.condition.option}."
            )
            self.warnings.append(caution("label_absent", warning))
        return np.array([*same, False])[codes]
