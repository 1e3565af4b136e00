"""Covariates from which the model can learn nothing, or too much."""

import numpy as np

from recoverycycle.data.loans import Loans
from recoverycycle.data.workouts.durations import DURATION_COVARIATE


def covariates(loans: Loans) -> list[str]:
    """Warnings about the design matrix."""
    if not loans.covariates:
        return [
            "There are no covariates, so only the mix of components can change with the regime."
        ]
    return near_target(loans) + _collinear(loans)


def near_target(loans: Loans) -> list[str]:
    """A warning for each covariate that is almost a straight-line function of the recovery."""
    target = (loans.recovery - loans.recovery.mean()) / (loans.recovery.std(ddof=1) or 1)
    return [
        f"{name!r} all but equals the target (correlation {correlation:.3f}). "
        "If it is worked out from the recovery, leave it out."
        for name, correlation in zip(loans.covariates, target @ loans.x / (len(loans) - 1))
        if abs(correlation) > 0.95 and (loans.workouts is None or name != DURATION_COVARIATE)
    ]


def _collinear(loans: Loans) -> list[str]:
    values, vectors = np.linalg.eigh(loans.x.T @ loans.x / (len(loans) - 1))
    weights = np.abs(vectors[:, values < 1e-10]).sum(axis=1)
    tied = [name for name, weight in zip(loans.covariates, weights) if weight > 1e-4]
    if not tied:
        return []
    return [
        f"These covariates are exactly collinear: {', '.join(tied)}. Only the prior separates "
        "their slopes; leave one out."
    ]
