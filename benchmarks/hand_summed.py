"""The strongest peer: the default model with states and labels summed out by hand in PyTensor, for
nutpie.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from recoverycycle.data.scale import Y_MARGIN
from recoverycycle.models.transforms import InteriorGaps, SharesOfTop


def _cdf(z):
    return 0.5 * pt.erfc(-z / np.sqrt(2))


def model(loans):
    """For four components, two of them at the boundaries.

    It has our parametrisation, one Φ for each boundary loan and regime, no logs but the last, and
    no scan.
    """
    edge = np.abs(loans.y) > 5.6
    periods, sign = loans.periods.count, np.sign(loans.y[edge])
    with pm.Model() as declared:
        intercept = pm.Normal("intercept", 0, 5, shape=2)
        lambda2 = pm.Gamma("lambda2", 3, 1, shape=2)
        beta = pm.Laplace("beta", 0, lambda2[:, None] ** -0.5, shape=(2, loans.x.shape[1]))
        cut = pm.HalfNormal("free_cutpoints", 5, shape=2, default_transform=SharesOfTop(2))
        gaps = InteriorGaps(4, slice(1, 3), holds=(-Y_MARGIN, Y_MARGIN))
        mu = pm.Normal("mu", 0, 10, shape=4, default_transform=gaps)
        sigma2 = pm.InverseGamma("sigma2", 3, 1, shape=4)
        stay = pm.Beta("stay", 0.5, 0.5, shape=2)

        def log_density(y, j):
            return -0.5 * (y - mu[j]) ** 2 / sigma2[j] - 0.5 * pt.log(sigma2[j])

        score = intercept[:, None] + beta @ loans.x[edge].T
        at_edge = pt.log(_cdf(sign * (score - (sign > 0) * cut[1])))
        score, y = intercept[:, None] + beta @ loans.x[~edge].T, loans.y[~edge]
        above = [_cdf(score - c) for c in (0, cut[0], cut[1])]
        inside = pt.log(
            sum((above[j - 1] - above[j]) * pt.exp(log_density(y, j)) for j in (1, 2)) + 1e-300
        )
        member = np.eye(periods)
        loglik = (at_edge @ member[loans.period[edge]] + inside @ member[loans.period[~edge]]).T
        shared = (sign < 0).sum() * log_density(loans.y.min(), 0) + (sign > 0).sum() * log_density(
            loans.y.max(), 3
        )

        # The forward algorithm as a product of 2 × 2 matrices, multiplied in pairs.
        top = loglik.max(1, keepdims=True)
        move = pt.stack([stay[0], 1 - stay[0], 1 - stay[1], stay[1]]).reshape((2, 2))
        size = 2 ** int(np.ceil(np.log2(periods)))
        matrices = (
            move * pt.concatenate([pt.exp(loglik - top), np.ones((size - periods, 2))])[:, None, :]
        )
        while size > 1:
            size //= 2
            pairs = matrices.reshape((size, 2, 2, 2))
            matrices = (pairs[:, 0, :, :, None] * pairs[:, 1, None, :, :]).sum(2)
        first = (1 - stay[::-1]) / (2 - stay.sum())
        pm.Potential("y", pt.log((first[:, None] * matrices[0]).sum()) + top.sum() + shared)
    return declared
