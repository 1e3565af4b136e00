"""From determinants to standardised covariates.

All that is learnt from the training loans is plain data.
"""

import ast
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.groups import Levels, learn_levels, level_codes
from recoverycycle.data.formulas.terms import Factor
from recoverycycle.data.table import listed, tidy

MISSING_LEVEL = "(missing)"
Determinants = dict[str, np.ndarray]


@dataclass
class Design:
    """The terms of the regression, and what was learnt of them from the training loans."""

    terms: list[list[str]]
    kinds: dict[str, str]  # each determinant: number, flag, category or group
    aliases: dict[str, str]  # the determinant behind each name in the terms
    fill: bool = False
    fills: dict[str, Any] = field(default_factory=dict)  # what stands in for a missing value
    states: dict[str, dict[str, Any]] = field(default_factory=dict)  # each factor's levels or knots
    names: list[str] = field(default_factory=list)
    means: list[float] = field(default_factory=list)
    sds: list[float] = field(default_factory=list)
    binary: list[bool] = field(default_factory=list)
    constant: list[str] = field(default_factory=list)  # columns left out because they do not vary
    # Determinants to fill although no resolved loan lacks them, since unresolved ones do.
    also_filled: list[str] = field(default_factory=list)
    # Determinants known only once a loan is resolved, and the covariates that are made from them.
    later: list[str] = field(default_factory=list)
    later_names: list[str] = field(default_factory=list)
    levels: Levels = field(default_factory=list)  # of the groups
    pairs: list[list[str]] = field(default_factory=list)  # determinants found to interact

    def __post_init__(self) -> None:
        self._factors = {text: Factor(text) for term in self.terms for text in term}

    @property
    def at_default(self) -> dict[str, str]:
        """The kind of each determinant that a new loan has."""
        return {name: kind for name, kind in self.kinds.items() if name not in self.later}

    @property
    def groups(self) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind == "group"]

    @property
    def coded_categories(self) -> set[str]:
        """The determinants that are numbers, and that the formula takes as categories."""
        coded = (f.tree for f in self._factors.values() if f.expansion == "C")
        named = {self.aliases[tree.id] for tree in coded if isinstance(tree, ast.Name)}
        return {name for name in named if self.kinds.get(name) == "number"}

    def _filled(self, data: Determinants) -> Determinants:
        return {
            name: np.where(pd.isna(v), self.fills[name], v) if name in self.fills else v
            for name, v in data.items()
        }

    def level_of(self, data: Determinants) -> np.ndarray | None:
        """As (loan, group): places in `levels`, or negative numbers for new ones."""
        groups = self._filled({name: data[name] for name in self.groups})
        codes = [level_codes(self.levels, name, values) for name, values in groups.items()]
        return np.column_stack(codes) if codes else None

    @property
    def is_later(self) -> np.ndarray:
        """Which covariates a new loan lacks."""
        return np.array([name in self.later_names for name in self.names], dtype=bool)

    def _values(self, data: Determinants, rows: int) -> Determinants:
        """Each factor before it is expanded."""
        filled = self._filled(data)
        scope = {alias: filled[name] for alias, name in self.aliases.items()}
        values = {text: factor.evaluate(scope, rows) for text, factor in self._factors.items()}
        for text, factor in self._factors.items():
            if factor.expansion == "C" and values[text].dtype != object:
                codes, uniques = pd.factorize(values[text])
                labels = np.array([tidy(float(u)) for u in uniques] + [None], dtype=object)
                values[text] = labels[codes]
            elif factor.expansion not in ("", "C") and values[text].dtype == object:
                raise InputError(
                    f"The formula's {factor.name!r} needs numbers, and that column holds text."
                )
        return values

    def _name(self, text: str) -> str:
        name = self._factors[text].name
        return self.aliases.get(name, name)

    def _expand(
        self, text: str, values: np.ndarray, every_level: bool
    ) -> list[tuple[str, np.ndarray]]:
        name = self._name(text)
        state = self.states.get(text, {})
        if "levels" in state:
            codes = _codes(values, state["levels"])
            mark = "" if every_level else "T."
            return [
                (f"{name}[{mark}{v}]", codes == i)
                for i, v in enumerate(state["levels"])
                if i or every_level
            ]
        if "knots" in state:
            knots = np.array(state["knots"])
            if self._factors[text].expansion == "ranks":
                return [(name, np.interp(values, knots, np.linspace(-1, 1, len(knots))))]
            basis = _basis(self._factors[text], knots, values)
            return [(f"{name}[{i}]", column) for i, column in enumerate(basis.T, 1)]
        return [(name, values)]

    def _columns(
        self, data: Determinants, values: Determinants
    ) -> Iterator[tuple[str, np.ndarray, bool]]:
        """Each covariate's name and values, and whether it is known only later."""
        present = {frozenset(term) for term in [*self.terms, []]}
        for term in self.terms:
            # A category keeps a reference level only if the term without it is there to absorb that
            # level.
            parts = [
                self._expand(text, values[text], frozenset(term) - {text} not in present)
                for text in term
            ]
            made_from = {self.aliases[c] for text in term for c in self._factors[text].columns}
            for combination in itertools.product(*parts):
                names, columns = zip(*combination)
                with np.errstate(all="ignore"):
                    product = np.prod(columns, axis=0, dtype=float)
                yield ":".join(names), product, not made_from.isdisjoint(self.later)
        for name in self.fills:
            if self.kinds[name] in ("number", "flag") and name not in self.also_filled:
                yield f"{name}[missing]", pd.isna(data[name]).astype(float), False

    def learn(self, data: Determinants, rows: int) -> "Design":
        """The same terms, with fills, levels, knots, means and sds taken from these loans alone."""
        new = Design(self.terms, self.kinds, self.aliases, self.fill, later=self.later)
        for name, column in data.items() if self.fill else ():
            if pd.isna(column).any():
                is_text = column.dtype == object
                new.fills[name] = MISSING_LEVEL if is_text else _upper_median(column)
            elif name in self.also_filled:
                new.fills[name] = _typical(column)
                new.also_filled.append(name)
        new.levels = learn_levels(new._filled({name: data[name] for name in new.groups}))
        values = new._values(data, rows)
        for text, factor in new._factors.items():
            if values[text].dtype == object:
                new.states[text] = {"levels": _levels(factor, values[text])}
            elif factor.expansion:
                new.states[text] = {"knots": _knots(factor, values[text])}
        width = sum(
            np.prod([len(new.states.get(t, {}).get("levels", "x")) for t in term], dtype=float)
            for term in self.terms
        )
        if width > 2 * limits.COVARIATES or width * rows > limits.CELLS:
            raise _too_wide(int(width))
        for name, column, is_later in new._columns(data, values):
            column = column[np.isfinite(column)]
            if len(column) < 2 or np.ptp(column) <= 1e-12 * np.abs(column).max():
                new.constant.append(name)
                continue
            if name in new.names or np.abs(column).max() > 1e150:
                problem = "appears twice" if name in new.names else "is too large to standardise"
                raise InputError(f"The covariate {name!r} {problem}. Remove, rename or rescale it.")
            new.names.append(name)
            new.later_names += [name] * is_later
            new.means.append(float(column.mean()))
            new.sds.append(float(column.std(ddof=1)))
            new.binary.append(bool(((column == 0) | (column == 1)).all()))
            if len(new.names) > limits.COVARIATES:
                raise _too_wide(max(int(width), len(new.names)))
        return new

    def widened(self, terms: list[list[str]], data: Determinants, rows: int) -> "Design":
        """With more terms, whose covariates come after all that it has."""
        new = replace(self, terms=self.terms + terms).learn(data, rows)
        order = np.argsort([name not in self.names for name in new.names], kind="stable")
        by_covariate: dict[str, Any] = {
            key: [getattr(new, key)[k] for k in order]
            for key in ("names", "means", "sds", "binary")
        }
        return replace(new, pairs=self.pairs, **by_covariate)

    def matrix(self, data: Determinants, rows: int) -> tuple[np.ndarray, dict[int, str]]:
        """Standardised covariates, and the reason for each row that has none.

        Those rows hold zeros. Determinants known only later take a stand-in, if they are not given.
        """
        data = dict.fromkeys(self.later, np.ones(rows)) | data
        problems: dict[int, str] = {}

        def note(rows: np.ndarray, reason: str, cells: np.ndarray | None = None) -> None:
            for i in np.flatnonzero(rows):
                problems.setdefault(int(i), reason if cells is None else f"{cells[i]!r} {reason}")

        for name, column in data.items():
            if name not in self.fills:
                note(pd.isna(column), f"{name} is missing")
        values = self._values(data, rows)
        for text, state in self.states.items():
            if "levels" in state:
                seen = listed(state["levels"])
                reason = (
                    f"is a category of {self._name(text)} that the fit never saw (it saw {seen})"
                )
                note(_codes(values[text], state["levels"]) < 0, reason, values[text])
        x = np.zeros((rows, len(self.names)), order="F")  # it is filled a column at a time
        place = {name: k for k, name in enumerate(self.names)}
        for name, column, _ in self._columns(data, values):
            note(~np.isfinite(column), f"{name} is not a finite number")
            if name in place:
                x[:, place[name]] = (column - self.means[place[name]]) / self.sds[place[name]]
        x[list(problems)] = 0
        return np.ascontiguousarray(x), problems


def _upper_median(column: np.ndarray) -> float:
    """A median that is one of the values, so that a flag stays a flag."""
    known = np.sort(column[~np.isnan(column)])
    return float(known[len(known) // 2]) if len(known) else 0.0


def _typical(column: np.ndarray) -> Any:
    """The commonest category, or the median."""
    return pd.Series(column).mode()[0] if column.dtype == object else _upper_median(column)


def rows_of(columns: Mapping[str, np.ndarray | None], rows: np.ndarray) -> Determinants:
    """The entries that a mask or a list of positions picks, from each column that is not None."""
    picked = slice(None) if rows.dtype == bool and rows.all() else rows
    return {name: values[picked] for name, values in columns.items() if values is not None}


def with_gaps(data: Determinants) -> list[str]:
    """The determinants that some of these loans lack."""
    return [name for name, column in data.items() if pd.isna(column).any()]


def _too_wide(width: int) -> InputError:
    return InputError(
        f"The design has about {width:,} covariates; the limits are {limits.COVARIATES} "
        f"covariates and {limits.CELLS:,} cells. Choose fewer with covariates (--covariates), or "
        "merge rare categories."
    )


def _codes(values: np.ndarray, levels: list[str]) -> np.ndarray:
    position = {level.casefold(): i for i, level in enumerate(levels)}
    codes, uniques = pd.factorize(values)
    return np.array([position.get(u.casefold(), -1) for u in uniques] + [-1])[codes]


def _levels(factor: Factor, values: np.ndarray) -> list[str]:
    levels = [level for level in pd.unique(values) if isinstance(level, str)]
    if len(levels) > limits.LEVELS:
        raise InputError(
            f"{factor.name!r} has {len(levels):,} categories; the limit is {limits.LEVELS}. Give "
            "it as a group instead (groups, --groups), merge them, or leave it out."
        )
    return sorted(
        levels, key=lambda v: (v == MISSING_LEVEL, v.zfill(20) if v.isdigit() else v.casefold())
    )


def _knots(factor: Factor, values: np.ndarray) -> list[float]:
    finite = values[np.isfinite(values)]
    count = {"bs": factor.size - 1, "poly": 2}.get(factor.expansion, factor.size + 1)
    margin = 0.01 if factor.expansion in ("ramps", "ranks") else 0.0
    shares = np.linspace(margin, 1 - margin, count)
    knots = np.unique(np.quantile(finite, shares)) if len(finite) else finite
    if len(knots) < 2:
        raise InputError(f"The formula's {factor.name!r} needs a column that varies. Leave it out.")
    return [float(knot) for knot in knots]


def _basis(factor: Factor, knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Columns for a polynomial or a spline.

    Splines go on in a straight line beyond the training range.
    """
    from scipy.interpolate import BSpline, CubicSpline

    if factor.expansion == "ramps":
        # Each rises from 0 to 1 between two quantiles, so outliers have no leverage.
        return np.clip((values[:, None] - knots[:-1]) / np.diff(knots), 0, 1)
    if factor.expansion == "poly":
        centred = (2 * values - knots.sum()) / np.ptp(knots)
        return np.polynomial.legendre.legvander(centred, factor.size)[:, 1:]
    if factor.expansion == "bs":
        spline = BSpline(np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], np.eye(len(knots) + 2), 3)
    else:
        spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = np.clip(values, knots[0], knots[-1])
    with np.errstate(all="ignore"):
        return (spline(inside) + spline(inside, 1) * (values - inside)[:, None])[:, 1:]
