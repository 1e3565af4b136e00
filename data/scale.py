"""The probit scale on which recoveries are modelled."""

from statistics import NormalDist

import numpy as np

EPSILON = 1e-8
Y_FULL = -NormalDist().inv_cdf(EPSILON)

# Forecasts and checks count a recovery within this of 0 or 1 as none or full. A Gaussian component
# gives an exact 0 no probability, and this margin holds a boundary component whatever EPSILON and
# its variance are.
MARGIN = 1e-4
Y_MARGIN = -NormalDist().inv_cdf(MARGIN)


def to_probit(recovery: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri  # `check` has no use for SciPy, which is slow to import

    return np.where(
        recovery <= EPSILON, -Y_FULL, np.where(recovery >= 1 - EPSILON, Y_FULL, ndtri(recovery))
    )


def to_recovery(y: np.ndarray) -> np.ndarray:
    """Φ(y), with values within `MARGIN` of a boundary set on it."""
    from scipy.special import ndtr

    return np.where(y <= -Y_MARGIN, 0.0, np.where(y >= Y_MARGIN, 1.0, ndtr(y)))
