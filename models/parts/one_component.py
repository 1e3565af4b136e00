"""One partial component in place of two, on a large book that one normal law describes.

The data cannot then tell two apart. Their posterior is a curved ridge that gets thinner as the book
grows, and chains take very long to cover it, for the same forecasts.
"""

import numpy as np
from scipy.special import ndtr
from scipy.stats import rankdata

from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.parts import Prepares, period_flags
from recoverycycle.models.recipe import Recipe

MIN_LOANS = 5_000  # with partial recoveries; fewer cannot show that so little is to be gained
MAX_LOANS = 60_000
MIN_GAIN = 0.002  # in log density, for each loan
_CELLS = 4, 20  # bands of the fitted value, and of the residual


class OneComponent(Prepares):
    name = "one_component"

    def prepare(self, recipe: Recipe) -> None:
        loans = recipe.loans
        partial = np.flatnonzero(np.abs(loans.y) < Y_FULL)
        boundaries = int(loans.has_none) + int(loans.has_full)
        # The lengths of a user's own priors may count on the default.
        is_given = recipe.components is not None or recipe.own & {"mu", "sigma2", "cutpoints"}
        if is_given or not boundaries or len(partial) < MIN_LOANS:
            return
        most = MAX_LOANS * len(loans) // len(partial)
        if divergence_from_normal(loans, np.intersect1d(partial, loans.some(most))) < MIN_GAIN:
            recipe.components = boundaries + 1


def divergence_from_normal(loans: Loans, rows: np.ndarray) -> float:
    """The KL divergence of these recoveries from a normal regression, by a chi-squared estimate."""
    design = np.column_stack([loans.x[rows], period_flags(loans, rows)])
    fitted = design @ np.linalg.lstsq(design, loans.y[rows], rcond=None)[0]
    residual = loans.y[rows] - fitted
    places = rankdata(fitted, "ordinal") / len(rows), ndtr(residual / (residual.std() + 1e-12))
    counts = np.histogram2d(*places, _CELLS, [(0, 1), (0, 1)])[0]
    chi_squared = ((counts - counts.mean()) ** 2).sum() / counts.mean()
    return float(chi_squared - counts.size + len(counts)) / (2 * len(rows))
