"""The formula of drivers: the loans' formula language, with `growth`, `change` and `lag`."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from recoverycycle.data import limits
from recoverycycle.data.economy.series import LEVEL
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.terms import (
    FUNCTIONS,
    NOT_ALLOWED,
    called,
    columns_of,
    evaluate,
    parse_expression,
    parse_terms,
)

Read = tuple[str, int]  # a column, and how many periods back
Means = Mapping[Read, np.ndarray]


def _growth(now: np.ndarray, before: np.ndarray) -> np.ndarray:
    # From a negative base, a rise would come out as a fall.
    return 100 * (now / np.where(before > 0, before, np.nan) - 1)


_OVER_TIME: dict[str, Callable[..., np.ndarray]] = {
    "growth": _growth,
    "change": np.subtract,
    "lag": lambda before: before,
}
_DEEPEST = 8  # each level of nesting doubles the work


class _Expression(ast.NodeTransformer):
    """Plain arithmetic, in which a name stands for each outermost growth, change or lag."""

    def __init__(self, tree: ast.expr, depth: int = 0) -> None:
        self.depth = depth
        self.calls: dict[str, tuple[str, _Expression, list[int]]] = {}
        self.tree = self.visit(tree)
        self.columns = [name for name in columns_of(self.tree) if name not in self.calls]
        self.reads: list[Read] = [(name, 0) for name in self.columns]
        for _, inner, lags in self.calls.values():
            self.reads += [(name, back + lag) for lag in lags for name, back in inner.reads]
        if not self.reads or depth > _DEEPEST:
            raise ValueError

    def visit_Call(self, call: ast.Call) -> ast.AST:
        function = called(call)
        if function == "level":
            (column,) = call.args
            if call.keywords or not isinstance(column, ast.Name):
                raise ValueError
            return ast.Name(LEVEL + column.id)
        if function not in _OVER_TIME:
            return self.generic_visit(call)
        argument, *rest = call.args
        steps = getattr(rest[0], "value", None) if rest else 1
        if call.keywords or len(rest) > 1:
            raise ValueError
        if not isinstance(steps, int) or not 1 <= steps <= limits.PERIODS:
            raise ValueError
        name = f"`{len(self.calls)}"  # no column's name holds a backtick
        lags = [steps] if function == "lag" else [0, steps]
        self.calls[name] = function, _Expression(argument, self.depth + 1), lags
        return ast.Name(name)

    def value(self, means: Means, context: str, back: int = 0) -> np.ndarray:
        data = {name: means[name, back] for name in self.columns}
        for name, (function, inner, lags) in self.calls.items():
            operands = [inner.value(means, context, back + lag) for lag in lags]
            data[name] = _OVER_TIME[function](*operands)
        return evaluate(self.tree, data, context)


@dataclass(frozen=True)
class Driver:
    """One term of the formula: the product of its factors."""

    name: str
    factors: list[_Expression]

    @property
    def reads(self) -> list[Read]:
        return list(dict.fromkeys(read for factor in self.factors for read in factor.reads))

    def value(self, means: Means) -> np.ndarray:
        """The driver in each period, from the mean of each of its `reads`."""
        context = f"The driver {self.name!r}"
        with np.errstate(all="ignore"):
            return np.prod([factor.value(means, context) for factor in self.factors], axis=0)


def parse_drivers(formula: str) -> list[Driver]:
    """The drivers, in the formula's order."""
    terms = []
    if isinstance(formula, str) and formula.strip():
        _refuse_subtraction(formula)
        terms = parse_terms(formula)
    if not terms:
        raise InputError(
            "drivers (--drivers) must be a formula that names at least one column, such as "
            f"'growth(prices) + unemployment', not {formula!r}."
        )
    return [Driver(":".join(term).replace("`", ""), list(map(_factor, term))) for term in terms]


def columns_read(formula: str) -> list[str]:
    reads = (name for driver in parse_drivers(formula) for name, _ in driver.reads)
    return list(dict.fromkeys(name.removeprefix(LEVEL) for name in reads))


def _refuse_subtraction(formula: str) -> None:
    """A formula's minus removes a term, so a spread would silently become its first rate."""
    bare = re.sub(r"`[^`]*`|\{[^}]*\}", "x", formula)
    in_call: list[bool] = []
    for token in re.findall(r"\w?\(|\)|-(?!\s*1\b)", bare):
        if token == ")":
            del in_call[-1:]
        elif token != "-":
            in_call.append(token != "(")
        elif not any(in_call):
            raise InputError(
                "In a formula, a - b is no difference. Write I(a - b), or put `backticks` round "
                "a name that has a hyphen."
            )


def _factor(text: str) -> _Expression:
    try:
        return _Expression(parse_expression(text))
    except NOT_ALLOWED:
        raise InputError(
            f"The driver {text[:80]!r} is not allowed. Use columns, numbers, arithmetic, "
            f"comparisons and the functions {', '.join([*_OVER_TIME, 'level', *FUNCTIONS])}. The "
            "first three may take a whole number of periods, 1 or more, as in lag(growth(x), 2)."
        ) from None
