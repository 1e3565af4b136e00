"""An additive score on a book's own columns, fitted to the model's LGDs.

`sql.py` writes each rule of `Characteristic.points_of` again, so a change here is a change there.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from recoverycycle.data.cautions.units import other_unit
from recoverycycle.data.cells.columns import Column, as_numbers, factorize
from recoverycycle.data.cells.numbers import MISSING
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import Determinants
from recoverycycle.data.table import Table, tidy

KNOTS = 0.005, 0.04, 0.12, 0.25, 0.42, 0.58, 0.75, 0.88, 0.96, 0.995  # quantiles
MAX_LEVELS = 200  # of a group; its others share their points
OPPOSED = 0.01  # of LGD, against a direction that was asked for
# Databases agree on the lower case of ASCII letters alone, and some turn these two into those.
TO_ASCII = {"İ": "i", "\u212a": "k"}
_FLAGS = {"0": ["false", "f", "no", "n"], "1": ["true", "t", "yes", "y"]}


@dataclass(frozen=True)
class Characteristic:
    """A number has `points` at its knots, and is flat beyond them. A label has its own."""

    name: str
    kind: str  # number, flag, category or group
    values: list  # the knots or the labels
    points: list[float]
    blank: float | None = None  # None where a loan cannot be scored
    other: float | None = None  # for any other label

    @property
    def parts(self) -> list[str]:
        """The book's columns, of which a nested group has several."""
        return self.name.split(":") if self.kind == "group" else [self.name]

    @property
    def reasons(self) -> tuple[str, str]:
        return f"{self.name} is missing", f"{self.name} has a value that the pools never saw"

    def spellings(self) -> dict[str, int]:
        """Each label's position, or -1 for a blank, by every way in which it may be written."""
        forms = [
            (_key(form), k)
            for k, label in enumerate(self.values)
            for form in (label, label.lower(), label.upper(), label.title(), label.capitalize())
        ]
        for k, label in enumerate(self.values):
            parts = label.split("/", len(self.parts) - 1)
            forms += [(_key("/".join(one)), k) for one in product(*map(_as_numbers, parts))]
            forms += [(word, k) for word in _FLAGS[label]] if self.kind == "flag" else []
        return dict.fromkeys(sorted(MISSING), -1) | dict(reversed(forms))

    def points_of(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's points, or NaN, and whether it is blank."""
        names = [table.find(name, "the scorecard") for name in self.parts]
        if self.kind == "number":
            cells = table.cells[names[0]]
            is_typed = pd.api.types.is_float_dtype(cells) and not table.na_values
            read = Column(cells.to_numpy(float)) if is_typed else as_numbers(table, names[0])
            values = read.strict(table, names[0])
            table.notes += other_unit(self.name, read, np.array(self.values))
            is_blank = ~np.isfinite(values)
            blank = np.nan if self.blank is None else self.blank
            return np.where(is_blank, blank, np.interp(values, self.values, self.points)), is_blank
        first, *others = (_texts(table, name) for name in names)
        codes, labels = pd.factorize(first.str.cat(others, sep="/") if others else first)
        known = self.spellings()
        place = np.array([known.get(_key(label), -2) for label in labels])[codes]
        if self.kind == "group" and len(self.values) < MAX_LEVELS and (place == -2).mean() > 0.5:
            text = (
                f"Most loans have a level of {self.name!r} that the pools lack. Check the labels."
            )
            table.notes.append(caution("new_levels", text))
        return np.array([*self.points, self.other, self.blank], dtype=float)[place], place == -1


def _as_numbers(label: str) -> list[str]:
    """The label, and what a column of numbers may make of it."""
    whole = re.fullmatch(r"(-?\d+)(\.0+)?", label, re.ASCII)
    return [label, *(f"{int(whole[1])}{end}" for end in ("", ".0", ".00"))] if whole else [label]


def _key(label: str) -> str:
    """In lower case if it is ASCII. Another label is matched as it is written."""
    plain = label.translate(str.maketrans(TO_ASCII))
    return plain.lower() if plain.isascii() else plain


def _texts(table: Table, name: str) -> pd.Series:
    """A column as a database would cast it to text, and trim it."""
    codes, cells = factorize(table.cells[name])
    texts = [c.strip(" ") if isinstance(c, str) else tidy(c) for c in cells.tolist()] + [""]
    texts = ["" if text in table.na_values else text for text in texts]
    return pd.Series(np.array(texts, dtype=object)[codes])


def _terms(
    name: str, kind: str, values: np.ndarray, rows: np.ndarray
) -> tuple[Characteristic, np.ndarray]:
    """A column without its points, and its terms in these rows. The last is for blanks."""
    is_blank = pd.isna(values)
    own = values[rows, None]
    if values.dtype == object:
        found = pd.Series(values).value_counts()[:MAX_LEVELS].index.tolist()
        terms = own == np.array(found, dtype=object)
    else:
        knots = np.unique(values[~is_blank]) if kind == "number" else np.array([0.0, 1.0])
        if len(knots) > len(KNOTS):
            knots = np.quantile(values[~is_blank], KNOTS, method="nearest")
        knots = np.unique([float(f"{knot:.9g}") for knot in knots] or [0.0])
        terms = np.nan_to_num(np.clip((own - knots[:-1]) / np.diff(knots), 0, 1))
        found = knots.tolist() if kind == "number" else list(_FLAGS)
    column = Characteristic(name, kind, found, [], 0.0 if is_blank.any() else None)
    return column, np.column_stack([terms, is_blank[rows]])


def fit_scorecard(
    data: Determinants,
    kinds: Mapping[str, str],
    rows: np.ndarray,
    lgd: np.ndarray,
    signs: Mapping[str, int],
) -> tuple[float, list[Characteristic], list[Finding]]:
    """The base and the columns, by least squares on the `lgd` of these `rows` of the `data`.

    A number's steps from knot to knot have its sign, if it has one.
    """
    found = [_terms(name, kind, data[name], rows) for name, kind in kinds.items()]
    design = np.hstack([np.ones((len(rows), 1)), *(terms for _, terms in found)])
    edges = np.cumsum([1, *(terms.shape[1] for _, terms in found)])
    sign = np.zeros(edges[-1])
    for (column, _), start, stop in zip(found, edges, edges[1:]):
        sign[start : stop - 1] = signs.get(column.name, 0)
    root = np.linalg.cholesky(design.T @ design + np.diag(np.r_[0, np.full(edges[-1] - 1, 0.1)])).T
    target = np.linalg.solve(root.T, lgd @ design)
    bounds = np.where(sign > 0, 0, -np.inf), np.where(sign < 0, 0, np.inf)
    slopes = lsq_linear(root, target, bounds, method="bvls").x.clip(*bounds)
    against = np.maximum(-sign * np.linalg.solve(root, target), 0)

    columns = []
    findings = []
    for (column, _), start, stop in zip(found, edges, edges[1:]):
        *points, blank = slopes[start:stop]
        points = np.cumsum([0, *points]) if column.kind in ("number", "flag") else points
        columns.append(
            replace(
                column,
                points=np.round(points, 6).tolist(),
                blank=None if column.blank is None else round(float(blank), 6),
                other=0.0 if column.kind == "group" else None,
            )
        )
        if (size := against[start:stop].sum()) > OPPOSED:
            text = (
                f"The model's LGD moves against the direction asked for {column.name!r}, by "
                f"{100 * size:.1f} points. The score is flat there. Check the direction."
            )
            findings.append(caution("direction_opposed", text))
    return round(float(slopes[0]), 6), columns, findings


def scores(
    base: float, columns: list[Characteristic], table: Table
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score, or NaN and the first reason why it has none."""
    score = np.full(len(table), base)
    reason = np.full(len(table), "", dtype=object)
    for column in columns:
        points, is_blank = column.points_of(table)
        is_first = np.isnan(points) & ~np.isnan(score)
        reason[is_first] = np.where(is_blank[is_first], *column.reasons)
        score = score + points
    return score, reason
