"""The normal distribution for compiled loops.

Calls into libm stop a loop from vectorising, so `exp` and the normal tail are polynomials here.
The tests bound their error against SciPy.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx

from recoverycycle.models.dependencies.numba import cached

# No "nnan" or "ninf": the kernels rely on infinities.
FAST = {"contract", "arcp", "nsz", "reassoc"}
LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# exp is 0 below this, so that a product of two results is never subnormal.
FLUSH = -345.0

_PIVOT = 4.0
_FAR = 26.5


def _scaled_mills(t: np.ndarray) -> np.ndarray:
    """(a + pivot) Φ(-a) / φ(a), which is nearly flat in t = (a - pivot) / (a + pivot)."""
    a = _PIVOT * (1 + t) / (1 - t)
    return (a + _PIVOT) * math.sqrt(math.pi / 2) * erfcx(a / math.sqrt(2))


_MILLS_SERIES = Chebyshev.interpolate(
    _scaled_mills, 17, domain=[-1, (_FAR - _PIVOT) / (_FAR + _PIVOT)]
)
_MILLS = _MILLS_SERIES.convert(kind=Polynomial).coef[::-1].copy()
_EXP = np.array([1 / math.factorial(k) for k in range(11, -1, -1)])
_LOG2 = math.log(2)
_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves the biased exponent in the low bits


@cached(fastmath={"contract"}, error_model="numpy", forceinline=True)
def exp(x: float) -> float:
    """exp(x) for x < 700, to a relative 1e-13; 0 below `FLUSH`."""
    bounded = x if x > FLUSH else FLUSH
    shifted = bounded * (1 / _LOG2) + _ROUNDER
    r = bounded - (shifted - _ROUNDER) * _LOG2
    # Two short chains of multiplications overlap where one long one would wait.
    odd, even = _EXP[0], _EXP[1]
    for k in range(2, _EXP.size, 2):
        odd, even = odd * (r * r) + _EXP[k], even * (r * r) + _EXP[k + 1]
    power = np.int64(np.float64(shifted).view(np.int64) << 52).view(np.float64)
    return (odd * r + even) * power if x > FLUSH else 0.0


@cached(fastmath={"contract"}, error_model="numpy", forceinline=True)
def tail_and_density(z: float) -> tuple[float, float]:
    """Φ(-|z|) and φ(z), to a relative 1e-12; both 0 beyond |z| = 26.2."""
    a = abs(z)
    a = a if a < _FAR else _FAR
    density = exp(-0.5 * a * a - LOG_ROOT_2PI)
    inverse = 1.0 / (a + _PIVOT)
    t = (a - _PIVOT) * inverse
    odd, even = _MILLS[0], _MILLS[1]
    for k in range(2, _MILLS.size, 2):
        odd, even = odd * (t * t) + _MILLS[k], even * (t * t) + _MILLS[k + 1]
    return density * (odd * t + even) * inverse, density


@cached(fastmath=False, error_model="numpy")
def log_cdf(z: float) -> float:
    """log Φ(z), accurate at any distance into the lower tail."""
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z / math.sqrt(2)))
    if z > -30:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    u = 1 / (z * z)
    series = u * (-1 + u * (3 + u * (-15 + u * (105 + u * (-945 + u * 10395)))))
    return -0.5 * z * z - LOG_ROOT_2PI - math.log(-z) + math.log1p(series)


@cached(fastmath=False, error_model="numpy")
def log_interval(lower: float, upper: float) -> float:
    """log(Φ(upper) - Φ(lower)), reflected so that the difference is taken between small numbers."""
    if lower > -upper:
        lower, upper = -upper, -lower
    top = log_cdf(upper)
    return top + math.log(-math.expm1(log_cdf(lower) - top))


@cached(fastmath=FAST, error_model="numpy", nogil=True)
def _fill_cdf(z: np.ndarray, out: np.ndarray) -> None:
    for i in range(z.size):
        tail, _ = tail_and_density(z[i])
        out[i] = 1 - tail if z[i] > 0 else tail


def cdf(z: np.ndarray) -> np.ndarray:
    """Φ(z) for an array without NaN, several times faster than SciPy's."""
    flat = np.ascontiguousarray(z, dtype=float).ravel()
    out = np.empty_like(flat)
    _fill_cdf(flat, out)
    return out.reshape(np.shape(z))


@cached(fastmath=FAST, error_model="numpy", nogil=True)
def label_chances(cutpoints: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The ordered probit's, as (label, draw, loan), from cut-points by draw or for all."""
    if len(cutpoints) != 1 and len(cutpoints) != len(score):
        raise ValueError("The cut-points and the scores are of different draws.")
    chances = np.empty((cutpoints.shape[1] + 1, *score.shape))
    for d in range(len(score)):
        scores, so_far = score[d], chances[-1, d]
        so_far[:] = 0
        for j in range(cutpoints.shape[1]):
            cut, row = cutpoints[min(d, len(cutpoints) - 1), j], chances[j, d]
            for i in range(scores.size):
                tail, _ = tail_and_density(cut - scores[i])
                up_to = 1 - tail if cut > scores[i] else tail
                row[i] = max(up_to - so_far[i], 0.0)  # rounding can leave -1e-16
                so_far[i] = up_to
        for i in range(scores.size):
            so_far[i] = 1 - so_far[i]
    return chances
