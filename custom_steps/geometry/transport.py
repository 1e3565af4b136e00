"""A smooth change of variables that straightens curved ridges and evens out skewed tails.

The sampler moves a `straight` vector, and a few bends carry it to the model's position. Each bend
reads one coordinate, its driver, as a standard score z. It adds a spline of z to every coordinate,
and reshapes the spread of a small block of them. The Jacobian is exact, so the posterior is too,
however well or badly the bends fit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from scipy.linalg import solve_triangular

from recoverycycle.custom_steps.compiled.posterior import log_density
from recoverycycle.models.dependencies.numba import INLINED, cached

REACH, SPACING = 6.0, 0.5
# Where the splines' coefficients sit.
GRID = np.arange(-REACH - SPACING, REACH + 2.1 * SPACING, SPACING)


class TransportMap(NamedTuple):
    """A chain of bends, which are applied from last to first.

    A table's columns are the shifts, then the block's lower triangular factor, by row.
    """

    centre: np.ndarray  # (coordinate,)
    block: np.ndarray  # (member,): coordinates
    reads: np.ndarray  # (member, coordinate): the block's standard scores, given the others
    base: np.ndarray  # (member, member): the factor at which a bend leaves the block's spread alone
    drivers: np.ndarray  # (bend,)
    scales: np.ndarray  # (bend,)
    tables: np.ndarray  # (bend, GRID, column)

    @classmethod
    def none(cls, size: int) -> "TransportMap":
        integers = np.zeros(0, dtype=np.int64)
        reads, tables = np.zeros((0, size)), np.zeros((0, len(GRID), size))
        return cls(np.zeros(size), integers, reads, np.zeros((0, 0)), integers, np.zeros(0), tables)

    def workspace(self) -> np.ndarray:
        """After `pulled_back`, its first row holds the position, then the log posterior."""
        return np.zeros((1 + 3 * len(self.drivers), self.tables.shape[2] + 1))

    def straighten(self, position: np.ndarray) -> np.ndarray:
        straight, size, members = position.copy(), position.size, len(self.block)
        value, slope = np.empty((2, self.tables.shape[2]))
        for d, scale, table in zip(self.drivers, self.scales, self.tables):
            goal = straight[d] - self.centre[d]
            z, low, high = np.interp(goal, scale * GRID + table[:, d], GRID), -np.inf, np.inf
            for _ in range(100):  # Newton's method, kept within a bracket
                spline(table, z, value, slope)
                step = (goal - scale * z - value[d]) / (scale + slope[d])
                if abs(step) < 1e-12 * (1 + abs(z)):
                    break
                low, high = (z, high) if step > 0 else (low, z)
                z = z + step if low < z + step < high else (low + high) / 2
            straight -= value[:size]
            factor = value[size:].reshape(members, members)
            if members:
                bent = self.base @ self.reads @ (straight - self.centre)
                straight[self.block] -= (factor - self.base) @ solve_triangular(
                    factor, bent, lower=True, check_finite=False
                )
        return straight


@cached(fastmath=False, error_model="numpy")
def spline(table: np.ndarray, z: float, value: np.ndarray, slope: np.ndarray) -> None:
    """Cubic B-splines, which run on straight beyond `REACH`.

    Increasing coefficients give an increasing spline.
    """
    inside = min(z, REACH) if z > -REACH else -REACH
    at = int((inside + REACH) / SPACING)
    t = (inside + REACH) / SPACING - at
    for i in range(table.shape[1]):
        a, b, c, d = table[at, i], table[at + 1, i], table[at + 2, i], table[at + 3, i]
        first, second, third = (c - a) / 2, (a + c) / 2 - b, (d - a) / 6 + (b - c) / 2
        slope[i] = (first + t * (2 * second + 3 * t * third)) / SPACING
        value[i] = (
            (a + 4 * b + c) / 6 + t * (first + t * (second + t * third)) + (z - inside) * slope[i]
        )


@cached(fastmath=False, error_model="numpy")
def pulled_back(
    target: Any,
    transport: TransportMap,
    straight: np.ndarray,
    gradient: np.ndarray,
    work: np.ndarray,
) -> float:
    """The log posterior in straight coordinates. Fills `gradient`.

    Any coordinates beyond those of the bends are the small levels'.
    """
    centre, block, reads, base, drivers, scales, tables = transport
    size = centre.size
    members = block.size
    small = target.small
    for i in range(size, straight.size):
        small[0, i - size] = straight[i]
    for i in range(size):
        work[0, i] = straight[i]
    for k in range(drivers.size - 1, -1, -1):
        value, slope, score = 1 + 3 * k, 2 + 3 * k, 3 + 3 * k
        z = (work[0, drivers[k]] - centre[drivers[k]]) / scales[k]
        spline(tables[k], z, work[value], work[slope])
        work[score, members] = _second_derivative(tables[k], drivers[k], z)
        for m in range(members):
            total = 0.0
            for i in range(size):
                total += reads[m, i] * (work[0, i] - centre[i])
            work[score, m] = total
        for i in range(size):
            work[0, i] += work[value, i]
        for m in range(members):
            for j in range(m + 1):
                widening = work[value, size + m * members + j] - base[m, j]
                work[0, block[m]] += widening * work[score, j]

    total = work[0, size] = log_density(target, work[0, :size], gradient[:size])
    for i in range(size, straight.size):
        gradient[i] = small[1, i - size]
    for k in range(drivers.size):
        value, slope, score = 1 + 3 * k, 2 + 3 * k, 3 + 3 * k
        stretch = scales[k] + work[slope, drivers[k]]
        pull, volume = work[score, members] / stretch, stretch / scales[k]
        for i in range(size):
            pull += work[slope, i] * gradient[i]
        for j in range(members):
            diagonal, back = size + j * members + j, 0.0
            volume *= work[value, diagonal] / base[j, j]
            pull += work[slope, diagonal] / work[value, diagonal]
            for m in range(j, members):
                pull += work[slope, size + m * members + j] * work[score, j] * gradient[block[m]]
                back += (work[value, size + m * members + j] - base[m, j]) * gradient[block[m]]
            work[score, j] = back
        for j in range(members):
            for i in range(size):
                gradient[i] += work[score, j] * reads[j, i]
        gradient[drivers[k]] += pull / scales[k]
        total += math.log(volume)
    return total if np.isfinite(total) else -np.inf


@njit(fastmath=False, error_model="numpy", **INLINED)
def _second_derivative(table: np.ndarray, i: int, z: float) -> float:
    if not abs(z) < REACH:
        return 0.0
    at = int((z + REACH) / SPACING)
    t = (z + REACH) / SPACING - at
    a, b, c, d = table[at, i], table[at + 1, i], table[at + 2, i], table[at + 3, i]
    return ((a - 2 * b + c) * (1 - t) + (b - 2 * c + d) * t) / SPACING**2


class PulledBack:
    """`pulled_back` for calls from Python."""

    def __init__(self, target: Any, transport: TransportMap) -> None:
        self.target, self.transport, self.work = target, transport, transport.workspace()

    def __call__(self, straight: np.ndarray) -> tuple[float, np.ndarray]:
        gradient = np.empty(straight.size)
        straight = np.ascontiguousarray(straight)
        return pulled_back(self.target, self.transport, straight, gradient, self.work), gradient
