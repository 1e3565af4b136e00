"""The law of the period effects in plain arrays, for forecasts and for the steps' proposals.

A path is an AR(1) in two equations, the score and the shift, whose shocks may be correlated and
have heavy tails. The formulas that PyMC needs too take the module to compute with.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

# Roughly the variance that one loan leaves in each equation's effect.
NOISE = np.array([[4.0], [0.5]])
# The posterior variables with which a forecast carries a learnt path on.
LEARNT = tuple(f"period_effect_{name}" for name in ("shock_sd", "memory", "correlation", "anchor"))
_SCORE, _SHIFT = np.eye(2)[:, :, None]  # each picks out one equation


@dataclass(frozen=True)
class Law:
    """`shock_sd` has the equation on its first axis. `nu` is infinite for normal shocks."""

    shock_sd: Any
    memory: Any
    correlation: Any
    nu: float
    run_in: float  # periods: the first effect varies as if the path had run this long before

    @property
    def first_precision(self) -> Any:
        """The first effect's precision, in shocks: the stationary one if `run_in` is infinite."""
        return 1 - self.memory**2 + self.memory**2 / self.run_in

    def log_kernel(self, shock: Any, xp: Any = np) -> Any:
        """The log density of shocks in sds, shape (equation, ...), less that of no shock."""
        r = self.correlation
        squares = (shock**2).sum(0)
        twice_product = shock.sum(0) ** 2 - squares
        distance = (squares - r * twice_product) / (1 - r**2)
        if np.isinf(self.nu):
            return -distance / 2
        return -(self.nu + 2) / 2 * xp.log1p(distance / (self.nu - 2))

    def log_density(self, path: Any, xp: Any = np) -> Any:
        """Of a whole path, shape (equation, period)."""
        standard = path / self.shock_sd[:, None]
        first = standard[:, :1] * xp.sqrt(self.first_precision)
        shocks = xp.concatenate([first, standard[:, 1:] - self.memory * standard[:, :-1]], axis=1)
        area = xp.log(self.shock_sd).sum() + 0.5 * xp.log1p(-(self.correlation**2))
        height = -np.log(2 * np.pi) - np.log1p(-2 / self.nu) - area
        return (self.log_kernel(shocks, xp) + height).sum() + xp.log(self.first_precision)

    def shocks(self, normals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Shocks from independent standard normals, shape (equation, ...)."""
        r = self.correlation
        standard = np.stack([normals[0], r * normals[0] + np.sqrt(1 - r**2) * normals[1]])
        if np.isfinite(self.nu):
            standard *= np.sqrt((self.nu - 2) / rng.chisquare(self.nu, standard.shape[1:]))
        return self.shock_sd * standard

    def draw(self, periods: int, rng: np.random.Generator) -> np.ndarray:
        path = np.stack([self.shocks(rng.standard_normal(2), rng) for _ in range(periods)], axis=1)
        path[:, 0] /= np.sqrt(self.first_precision)
        for t in range(1, periods):
            path[:, t] += self.memory * path[:, t - 1]
        return path


@dataclass(frozen=True, eq=False)
class Basis:
    """Shapes of path whose sizes are nearly independent under both the prior and the data.

    A path is sampled as those sizes, each in units of roughly its posterior sd. So there is no
    funnel, whether the periods have many loans or none.
    """

    shapes: np.ndarray  # (period, shape)
    information: np.ndarray  # (equation, shape): the precision that the loans give each size
    sums: np.ndarray  # (4, shape): see `Frame`
    weights: np.ndarray  # (period,): the effects are the path less its mean under these

    @classmethod
    def of(cls, counts: np.ndarray, law: Law, centred: bool) -> "Basis":
        """`law` is a typical one. The basis need only be near right."""
        size = len(counts)
        weights = centred * counts / counts.sum()
        to_shocks = np.eye(size) - law.memory * np.eye(size, k=-1)
        to_shocks[0, 0] = np.sqrt(law.first_precision)
        # The small ridge sorts the shapes that no loan informs by their smoothness.
        seen = np.diag(counts + 1e-3) - np.outer(counts, weights)
        information, shapes = eigh(seen, to_shocks.T @ to_shocks)
        now = shapes[1:]
        before = shapes[:-1]
        sums = [shapes[0] ** 2, (now**2).sum(0), (now * before).sum(0), (before**2).sum(0)]
        return cls(shapes, information / NOISE, np.array(sums), weights)


class Frame:
    """The linear map between the sampler's coordinates and the shapes' sizes, under one law.

    The shift comes first, and then the score given the shift, so that correlated shocks leave no
    funnel either. Arrays are (equation, shape).
    """

    def __init__(self, law: Law, information: Any, sums: Any) -> None:
        later = sums[1] - 2 * law.memory * sums[2] + law.memory**2 * sums[3]
        squared_shocks = law.first_precision * sums[0] + later
        unexplained = 1 - _SCORE * law.correlation**2
        prior = squared_shocks / (law.shock_sd[:, None] ** 2 * unexplained)
        self.units = (prior + information) ** -0.5  # roughly the posterior sds
        regression = law.correlation * law.shock_sd[0] / law.shock_sd[1]
        self.lean = _SCORE * regression * prior * self.units**2

    def sizes(self, coordinates: Any) -> Any:
        own = coordinates * self.units
        return own + self.lean * (_SHIFT * own).sum(0)

    def coordinates(self, sizes: Any) -> Any:
        return (sizes - self.lean * (_SHIFT * sizes).sum(0)) / self.units


@dataclass(frozen=True, eq=False)
class Layout:
    """Which variables of a model make up its period effects."""

    basis: Basis
    typical: Law  # gives whatever is not learnt; its `shock_sd` is that for an `sd` of 1
    path: str
    sd: str
    memory: str | None = None
    agreement: str | None = None  # (1 + correlation) / 2

    def law(self, free: Mapping[str, np.ndarray]) -> Law:
        """From those variables' unconstrained values."""
        typical = self.typical
        return Law(
            shock_sd=typical.shock_sd * np.exp(free[self.sd]),
            memory=(1 + np.tanh(free[self.memory][0] / 2)) / 2 if self.memory else typical.memory,
            correlation=np.tanh(free[self.agreement][0] / 2) if self.agreement else 0.0,
            nu=typical.nu,
            run_in=typical.run_in,
        )


def paired_normals(count: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normals as (draw, equation), in opposite pairs so that their mean is near 0."""
    half = rng.standard_normal(((count + 1) // 2, 2))
    return np.stack([half, -half], axis=1).reshape(-1, 2)[:count]
