"""What each determinant does to recovery, and each pair that interacts."""

from functools import lru_cache
from itertools import product

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.outlook import expected_lgd
from recoverycycle.data.formulas.design import Design, Determinants
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import usual
from recoverycycle.models.fitted.intervals import estimates, with_sign
from recoverycycle.models.pieces import spaced

Settings = dict[str, np.ndarray]  # a column's values under each change; the first is the start
Contrast = list[tuple[int, Determinants]]  # changes to the data, each with its sign in a sum


def _settings(design: Design, name: str, column: np.ndarray, rows: np.ndarray) -> Settings:
    is_category = any(text.startswith("C(") and name in text for text in design.states)
    if design.kinds[name] != "number" or is_category:
        levels = sorted(pd.unique(column[~pd.isna(column)]))[:50]
        texts = [f"{level:g}" if column.dtype != object else level for level in levels]
        values = (np.full(len(rows), level, dtype=column.dtype) for level in levels)
        return dict(zip((f"{texts[0]} to {text}" for text in texts), values))
    # A size can be so skewed that adding an sd would turn a typical loan into a freak.
    if np.nanmin(column) > 0 and np.nanstd(column) > 3 * np.nanmedian(column):
        return {"": column[rows], "up 10%": 1.1 * column[rows]}
    step = float(np.nanstd(column, ddof=1))
    label = f"up one sd ({step:{',.0f' if step >= 100 else '.3g'}})"
    return {"": column[rows], label: column[rows] + step}


def _contrasts(design: Design, settings: dict[str, Settings]) -> dict[tuple[str, str], Contrast]:
    """By determinant and change."""
    changes = {}
    for name, by_change in settings.items():
        (_, start), *others = by_change.items()
        changes[name] = {label: [(1, {name: v}), (-1, {name: start})] for label, v in others}
    found = {(name, label): one for name, own in changes.items() for label, one in own.items()}
    for a, b in design.pairs:
        for (first, of_a), (second, of_b) in product(changes[a].items(), changes[b].items()):
            both = [(s * t, one | other) for (s, one), (t, other) in product(of_a, of_b)]
            found[f"{a} × {b}", f"{first} and {second}, beyond each alone"] = both
    return found


def effects(draws: Draws) -> pd.DataFrame:
    """Each determinant is changed in the data, so that its splines and interactions move too."""
    loans = draws.loans
    design = loans.design
    some = draws.by_regime.thinned(400)
    rows = spaced(len(loans), 300)
    level = Book.of(loans)[rows].level
    data = {name: column[rows] for name, column in loans.determinants.items()}
    settings = {
        name: _settings(design, name, column, rows)
        for name, column in loans.determinants.items()
        if name not in design.groups
    }

    @lru_cache(maxsize=4)  # many contrasts start from the same loans
    def lgd(x: bytes) -> np.ndarray:
        """As (regime, draw, loan)."""
        book = Book(np.frombuffer(x).reshape(len(rows), -1).copy(), resolved=True, level=level)
        return np.array([expected_lgd(some, book, [usual(some, s)]) for s in draws.shown])

    found = []
    for (name, change), contrast in _contrasts(design, settings).items():
        matrices = [(sign, *design.matrix(data | changed, len(rows))) for sign, changed in contrast]
        unusable = [i for *_, problems in matrices for i in problems]
        usable = np.setdiff1d(np.arange(len(rows)), unusable)
        gain = -100 * np.sum([sign * lgd(x.tobytes()) for sign, x, _ in matrices], axis=0)
        for regime, by_loan in zip(draws.shown.values(), gain[..., usable]):
            if by_loan.any():  # a formula may treat two categories alike
                keys = {"determinant": name, "change": change, "regime": regime}
                found.append(keys | estimates(by_loan.mean(1)))
    columns = ["determinant", "change", "regime", "mean", "sd", "hdi_low", "hdi_high"]
    return with_sign(pd.DataFrame(found, columns=columns).astype(dict.fromkeys(columns[3:], float)))
