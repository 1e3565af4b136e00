"""Products of pairs of determinants, for those pairs that the recoveries call for.

A linear regression screens every pair, so a book with no interaction pays nothing. Those that pass
become ordinary covariates, under the slopes' shrinking priors. Numbers enter by their ranks.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.linalg import orth
from scipy.special import chdtrc

from recoverycycle.data.formulas.design import Design
from recoverycycle.data.formulas.terms import quoted
from recoverycycle.data.loans import Loans
from recoverycycle.models.parts import Prepares, period_flags
from recoverycycle.models.parts.smooths import smooth_terms
from recoverycycle.models.recipe import Recipe

MAX_COLUMNS = 12
MAX_SCREENED = 30  # determinants
MAX_LOANS = 30_000
FALSE_ALARMS = 0.01  # the chance that a book with no interaction is given one
MIN_GAIN = 0.002  # of the residual variance, for each column
Pair = tuple[str, str]


class Interactions(Prepares):
    name = "interactions"
    is_optional = True

    def prepare(self, recipe: Recipe) -> None:
        loans = recipe.loans
        rows = loans.some(MAX_LOANS)
        factors = _factors(loans)
        columns = {name: _columns(loans, name, text, rows) for name, text in factors.items()}
        if len(columns) < 2:
            return
        if pairs := _screened(columns, _additive(loans, rows), loans.recovery[rows]):
            design = replace(loans.design, pairs=[list(pair) for pair in pairs])
            terms = [[factors[name] for name in pair] for pair in pairs]
            recipe.loans = replace(loans, design=design).with_terms(terms)


def _factors(loans: Loans) -> dict[str, str]:
    """The determinants that may be paired, and how each enters a product."""
    design = loans.design
    factors = {}
    for alias, name in design.aliases.items():
        values = loans.determinants[name]
        if name in design.later or "`" in alias:
            continue
        if values.dtype == object:
            if 2 <= len(design.states.get(quoted(alias), {}).get("levels", ())) <= 5:
                factors[name] = quoted(alias)
        elif np.ptp(np.nanquantile(values, [0.02, 0.98])) > 0:
            factors[name] = f"ranks({quoted(alias)})"
    return dict(list(factors.items())[:MAX_SCREENED])


def _columns(loans: Loans, name: str, factor: str, rows: np.ndarray) -> np.ndarray:
    aliases = {alias: name for alias, column in loans.design.aliases.items() if column == name}
    data = {name: loans.determinants[name][rows]}
    design = Design([[factor]], {name: loans.design.kinds[name]}, aliases)
    return design.learn({name: loans.determinants[name]}, len(loans)).matrix(data, len(rows))[0]


def _additive(loans: Loans, rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis for all that the model follows without pairs."""
    data = {name: values[rows] for name, values in loans.determinants.items()}
    design = loans.design.widened(smooth_terms(loans), loans.determinants, len(loans))
    basis = orth(np.column_stack([design.matrix(data, len(rows))[0], period_flags(loans, rows)]))
    fitted = basis @ (loans.recovery[rows] @ basis)
    # The probit link bends every effect, and that is no interaction.
    bends = np.vander((fitted - fitted.mean()) / (fitted.std() + 1e-12), 4)
    return orth(np.column_stack([basis, bends]))


def _screened(
    columns: dict[str, np.ndarray], basis: np.ndarray, recovery: np.ndarray
) -> list[Pair]:
    """Forward selection, by a score test that allows for unequal variances."""

    def unexplained(values: np.ndarray, by: np.ndarray) -> np.ndarray:
        return values - by @ (by.T @ values)

    products = {}
    for a, b in combinations(columns, 2):
        product = (columns[a][:, :, None] * columns[b][:, None]).reshape(len(basis), -1)
        products[a, b] = unexplained(product, basis)
    residual = unexplained(recovery, basis)
    bar = np.log(FALSE_ALARMS / len(products))
    chosen: list[Pair] = []
    room = MAX_COLUMNS
    while products := {pair: z for pair, z in products.items() if z.shape[1] <= room}:
        chances = {pair: _log_chance(z, residual) for pair, z in products.items()}
        best = min(chances, key=chances.__getitem__)
        if chances[best] > bar:
            break
        added = orth(products.pop(best))
        chosen.append(best)
        room -= added.shape[1]
        residual = unexplained(residual, added)
        products = {pair: unexplained(z, added) for pair, z in products.items()}
    return chosen


def _log_chance(columns: np.ndarray, residual: np.ndarray) -> float:
    """The chance of so close a fit by luck. 0 for columns that add too little."""
    variance = residual.var() + 1e-12
    score = residual @ columns
    weighted = columns * residual[:, None]
    # Both forms of the test must pass, since each fails in its own way on a rare flag.
    spreads = weighted.T @ weighted, variance * columns.T @ columns
    statistics = [score @ np.linalg.solve(s + 1e-6 * np.eye(len(score)), score) for s in spreads]
    if not len(score) or statistics[1] < MIN_GAIN * len(residual) * len(score):
        return 0.0
    statistic = min(statistics)
    return float(np.log(chdtrc(len(score), statistic)) if statistic < 1000 else -statistic / 2)
