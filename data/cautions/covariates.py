"""Covariates from which the model can learn nothing, or too much."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.loans import Loans
from recoverycycle.data.table import alike


def covariates(loans: Loans) -> Iterator[Finding]:
    if loans.covariates:
        yield from near_target(loans)
        yield from _collinear(loans)
    else:
        text = "There are no covariates, so only the mix of components can change with the regime."
        yield caution("no_covariates", text)
    for name, values in loans.determinants.items():
        if values.dtype == object and (pair := alike(list(filter(None, pd.unique(values))))):
            text = (
                f"In {name!r}, {pair} count as two categories. If they are one, write them alike."
            )
            yield caution("categories_alike", text)


def near_target(loans: Loans) -> Iterator[Finding]:
    """A warning for each covariate that is almost a straight-line function of the recovery."""
    target = (loans.recovery - loans.recovery.mean()) / (loans.recovery.std(ddof=1) or 1)
    for name, correlation in zip(loans.covariates, target @ loans.x / (len(loans) - 1)):
        if abs(correlation) > 0.95 and name not in loans.design.later_names:
            yield caution(
                "covariate_is_outcome",
                f"{name!r} all but equals the target (correlation {correlation:.3f}). "
                "If it is worked out from the recovery, leave it out.",
            )


def _collinear(loans: Loans) -> Iterator[Finding]:
    values, vectors = np.linalg.eigh(loans.x.T @ loans.x / (len(loans) - 1))
    weights = np.abs(vectors[:, values < 1e-10]).sum(axis=1)
    tied = [name for name, weight in zip(loans.covariates, weights) if weight > 1e-4]
    if tied:
        yield caution(
            "collinear",
            f"These covariates are exactly collinear: {', '.join(tied)}. Only the prior separates "
            "their slopes; leave one out.",
        )
