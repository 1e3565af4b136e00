"""Quantiles of large Gaussian mixtures, which have no closed form."""

import numpy as np
from numba import njit

from recoverycycle.models.dependencies.numba import cached
from recoverycycle.models.kernel.special import FAST, tail_and_density

STRIDE = 7  # a first answer comes from one in this many components


@njit(fastmath=FAST, error_model="numpy")
def _cdf_and_slopes(
    y: float, weight: np.ndarray, mean: np.ndarray, precision: np.ndarray
) -> tuple[float, float, float]:
    below = density = bend = 0.0
    for m in range(weight.size):
        z = (y - mean[m]) * precision[m]
        tail, height = tail_and_density(z)
        below += weight[m] * (1 - tail if z > 0 else tail)
        own = weight[m] * height * precision[m]
        density += own
        bend -= own * z * precision[m]
    return below, density, bend


@njit(error_model="numpy")
def _solve(level: float, y: float, edge: float, reach: float, law: tuple[np.ndarray, ...]) -> float:
    """Halley's method from `y`, inside a bracket that starts at ±edge.

    The last step must be shorter than `reach`.
    """
    low, high = -edge, edge
    for _ in range(60):
        below, density, bend = _cdf_and_slopes(y, *law)
        low, high = (y, high) if below < level else (low, y)
        newton = (level - below) / density
        correction = 0.5 * newton * bend / density
        step = newton / (1 + min(max(correction, -0.5), 1))
        # The step itself then leaves an error of about 1e-4, far below that of the draws.
        if abs(step) < reach and abs(correction) < 0.05 and abs(level - below) < 0.02:
            return min(max(y + step, low), high)
        if low < y + step < high:
            y += step
            continue
        end = high if below < level else low
        if abs(end) == edge and (_cdf_and_slopes(end, *law)[0] < level) == (end > 0):
            return end
        y = (low + high) / 2
    return y


@cached(fastmath=False, error_model="numpy", nogil=True)
def mixture_quantiles(
    weight: np.ndarray, mean: np.ndarray, precision: np.ndarray, levels: np.ndarray, edge: float
) -> np.ndarray:
    """Where the mixture's mass reaches each level, held within ±edge.

    `weight` is (loan, component). `mean` is the same, or has one row for all. `precision` is 1 / sd
    by component, and `levels` is (loan, level).
    """
    out, some_precision = np.empty(levels.shape), precision[::STRIDE].copy()
    # A longer step could pass over a narrow component unseen.
    reach = 0.5 / max(precision.max(), 5.0) if precision.size else 0.0
    for i in range(weight.shape[0]):
        own_mean = mean[min(i, mean.shape[0] - 1)]
        law = weight[i], own_mean, precision
        some = weight[i, ::STRIDE].copy(), own_mean[::STRIDE].copy(), some_precision
        total, some_total = weight[i].sum(), some[0].sum()
        for k, level in enumerate(levels[i]):
            if 0 < level <= total:
                rough = _solve(level / total * some_total, 0.0, edge, reach, some)
                out[i, k] = _solve(level, rough, edge, reach, law)
            else:
                out[i, k] = -edge if level <= 0 else edge
    return out
