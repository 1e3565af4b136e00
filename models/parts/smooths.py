"""A shrunk, piecewise-linear curve for each continuous determinant, the same in both regimes.

The pieces are ordinary covariates, so they add nothing to the equations or to a forecast.
"""

from dataclasses import dataclass

import numpy as np

from recoverycycle.data.formulas.terms import Factor, quoted
from recoverycycle.data.loans import Loans
from recoverycycle.models.parts import Prepares
from recoverycycle.models.recipe import Dims, Prior, Recipe, Tensor

MAX_SMOOTHS = 30


@dataclass(frozen=True)
class WithSmooths:
    """`slopes` for the first `linear` covariates, and `pieces` for those of the curves."""

    linear: int
    slopes: Prior
    pieces: Prior

    def __call__(self, name: str, dims: Dims) -> Tensor:
        import pymc as pm

        model = pm.modelcontext(None)
        regime, covariate = tuple(dims)
        names = model.coords[covariate]
        model.add_coord("linear_term", names[: self.linear])
        blocks = [self.slopes(f"linear_{name}", (regime, "linear_term"))]
        if len(names) > self.linear:
            model.add_coord("smooth_term", names[self.linear :])
            blocks.append(self.pieces(f"smooth_{name}", (regime, "smooth_term")))
        return pm.Deterministic(name, pm.math.concatenate(blocks, axis=1), dims=dims)


class Smooths(Prepares):
    name = "smooths"

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        linear = len(recipe.loans.covariates)
        if terms := smooth_terms(recipe.loans):
            recipe.loans = recipe.loans.with_terms(terms)
        pieces = {
            "beta": priors.Shared(0.08),
            "gamma": priors.Shared(round(0.04 * recipe.spread, 4), recipe.spread),
        }
        for name in pieces.keys() & recipe.priors.keys():
            recipe.priors[name] = WithSmooths(linear, recipe.priors[name], pieces[name])


def smooth_terms(loans: Loans) -> list[list[str]]:
    """A curve for each continuous determinant that varies within periods and has no spline yet."""
    design = loans.design
    terms = []
    factors = (Factor(text) for text in design.states)
    expanded = {design.aliases[c] for f in factors if f.expansion != "ranks" for c in f.columns}
    alias = {name: written for written, name in design.aliases.items()}
    for name, column in loans.determinants.items():
        if design.kinds[name] != "number" or name in expanded or "`" in alias[name]:
            continue
        known = column[~np.isnan(column)]
        few = 4 if name in design.later else max(15, loans.periods.count)
        has_many_values = len(np.unique(known)) > few
        if has_many_values and np.ptp(np.quantile(known, [0.1, 0.9])) > 0:
            terms.append([f"ramps({quoted(alias[name])})"])
    return terms[:MAX_SMOOTHS] if loans.covariates else []
