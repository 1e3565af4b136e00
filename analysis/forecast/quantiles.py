"""Quantiles of large Gaussian mixtures, which have no closed form."""

import numpy as np
from numba import njit

from recoverycycle.models.dependencies.numba import cached
from recoverycycle.models.kernel.special import FAST, tail_and_density

STRIDE = 7  # a first answer comes from one in this many components


@njit(fastmath=FAST, error_model="numpy")
def _series(
    y: float, weight: np.ndarray, mean: np.ndarray, precision: np.ndarray
) -> tuple[float, ...]:
    """The first coefficients of the CDF's Taylor series at `y`, by Hermite's recurrence."""
    below = s1 = s2 = s3 = s4 = s5 = s6 = 0.0
    for m in range(weight.size):
        z = (y - mean[m]) * precision[m]
        tail, height = tail_and_density(z)
        below += weight[m] * (1 - tail if z > 0 else tail)
        slope, square = -z * precision[m], precision[m] ** 2
        d1 = weight[m] * height * precision[m]
        d2 = slope * d1
        d3 = slope * d2 - square * d1
        d4 = slope * d3 - 2 * square * d2
        d5 = slope * d4 - 3 * square * d3
        d6 = slope * d5 - 4 * square * d4
        s1, s2, s3, s4, s5, s6 = s1 + d1, s2 + d2, s3 + d3, s4 + d4, s5 + d5, s6 + d6
    return below, s1, s2 / 2, s3 / 6, s4 / 24, s5 / 120, s6 / 720


@njit(error_model="numpy")
def _polished(step: float, level: float, series: tuple[float, ...]) -> float:
    """The root of the series near `step`, which saves another pass over the components."""
    for _ in range(2):
        value = slope = 0.0
        for coefficient in series[::-1]:
            value, slope = value * step + coefficient, slope * step + value
        step += (level - value) / slope
    return step


@njit(error_model="numpy")
def _solve(level: float, y: float, edge: float, reach: float, law: tuple[np.ndarray, ...]) -> float:
    """Halley's method from `y`, inside a bracket that starts at ±edge.

    The last step must be shorter than `reach`.
    """
    low, high = -edge, edge
    for _ in range(60):
        series = _series(y, *law)
        below, density, bend = series[:3]
        low, high = (y, high) if below < level else (low, y)
        newton = (level - below) / density
        correction = newton * bend / density
        step = newton / (1 + min(max(correction, -0.5), 1))
        if abs(step) < reach and abs(correction) < 0.05 and abs(level - below) < 0.02:
            return min(max(y + _polished(step, level, series), low), high)
        if low < y + step < high:
            y += step
            continue
        end = high if below < level else low
        if abs(end) == edge and (_series(end, *law)[0] < level) == (end > 0):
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
    # A longer step would outrun the series of the narrowest component.
    reach = 0.25 / max(precision.max(), 2.5) if precision.size else 0.0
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
