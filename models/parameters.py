"""The shape of a model, and its parameters as the one flat vector that the kernel reads."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.scale import Y_FULL

MAX_COMPONENTS = 30
CANNOT_DECLARE = (
    "A model cannot have three regimes, means, variances or cut-points by regime, or weights on "
    "its loans."
)

# The kernel finds each block by its position here.
DIMS = {
    "intercept": ("regime",),
    "beta": ("regime", "covariate"),
    "cutpoints": ("cut",),
    "mu": ("component",),
    "sigma2": ("component",),
    "stay": ("regime",),
    "shift": ("regime",),
    "gamma": ("regime", "covariate"),
    "period_effect": ("equation", "period"),
    "group_scale": ("group", "equation"),
    "large_effect": ("large_level", "equation"),
    "period_loglik": ("period", "regime"),
}
NAMES = tuple(DIMS)


@dataclass(frozen=True)
class Structure:
    """Everything about a model except its priors and its data.

    `labels` counts the outcomes of the ordered probit. `low` and `high` say whether the first and
    last stand for no recovery and full recovery. With `masses` those are exact point masses, and
    have no `mu` or `sigma2`.
    """

    regimes: int
    covariates: int
    periods: int
    labels: int
    low: bool
    high: bool
    masses: bool = False
    shifted: bool = False
    period_effects: bool = False
    period_memory: float = 0.0  # the correlation of one period's effect with the next, if fixed
    period_shock_nu: float = 0.0  # the shocks' degrees of freedom, if the memory is learnt
    evidence: bool = False  # whether there is a `period_loglik`
    groups: int = 0
    large_levels: int = 0  # those whose effects are among the kernel's parameters
    stay_rows: int = 0  # if `stay` varies by period. Its rows may run on beyond the sample.

    @property
    def interior(self) -> slice:
        """The labels that stand for partial recovery."""
        return slice(int(self.low), self.labels - self.high)

    @property
    def gaussian(self) -> slice:
        """The labels that have a mean and a variance."""
        return self.interior if self.masses else slice(0, self.labels)

    @property
    def inner(self) -> slice:
        """The places in `mu` and `sigma2` that stand for partial recovery."""
        first = self.gaussian.start
        return slice(self.interior.start - first, self.interior.stop - first)

    @cached_property
    def dims(self) -> dict[str, tuple[str, ...]]:
        rows = "period" if self.stay_rows == self.periods else "stay_period"
        return {**DIMS, "stay": (rows, "regime") if self.stay_rows else ("regime",)}

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each parameter that this model has."""
        sizes = {
            "regime": self.regimes,
            "covariate": self.covariates,
            "cut": self.labels - 1,
            "component": self.gaussian.stop - self.gaussian.start,
            "equation": 2,
            "period": self.periods,
            "stay_period": self.stay_rows,
            "group": self.groups,
            "large_level": self.large_levels,
        }
        has = {
            "stay": self.regimes == 2,
            "shift": self.shifted,
            "gamma": self.shifted,
            "period_effect": self.period_effects,
            "group_scale": self.groups > 0,
            "large_effect": self.large_levels > 0,
            "period_loglik": self.evidence,
        }
        return {
            n: tuple(sizes[d] for d in dims) for n, dims in self.dims.items() if has.get(n, True)
        }

    @cached_property
    def offsets(self) -> np.ndarray:
        """Where each of `NAMES` starts in the flat vector, and then its length."""
        sizes = [prod(self.shapes.get(name, (0,))) for name in NAMES]
        return np.cumsum([0, *sizes], dtype=np.int64)

    def unpack(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Views of each parameter. Leading axes of `flat` are kept."""
        lead = flat.shape[:-1]
        return {name: flat[..., part].reshape(lead + shape) for name, part, shape in self._places}

    @cached_property
    def _places(self) -> list[tuple[str, slice, tuple[int, ...]]]:
        edges = self.offsets.tolist()
        parts = dict(zip(NAMES, map(slice, edges, edges[1:])))
        return [(name, parts[name], shape) for name, shape in self.shapes.items()]

    def pack(self, named: dict[str, np.ndarray]) -> np.ndarray:
        lead = np.shape(named["intercept"])[:-1]
        blocks = [np.reshape(named[n], (*lead, prod(shape))) for n, shape in self.shapes.items()]
        return np.concatenate(blocks, axis=-1, dtype=float)

    def swapped(self, flat: np.ndarray) -> np.ndarray:
        """The same parameters with the two regimes exchanged."""
        named = self.unpack(flat)
        for name, values in named.items():
            if "regime" in DIMS[name]:
                named[name] = np.flip(values, flat.ndim - 1 + self.dims[name].index("regime"))
        return self.pack(named)


def linear(
    intercept: np.ndarray, slopes: np.ndarray, x: np.ndarray, regime: int | np.ndarray
) -> np.ndarray:
    """intercept + x · slopes as (draw, loan), for one regime or an array of them."""

    def under(s: int) -> np.ndarray:
        return intercept[:, s, None] + slopes[:, s] @ x.T

    return under(regime) if isinstance(regime, int) else np.where(regime == 0, under(0), under(-1))


def plan(
    loans: Loans, regimes: int = 2, components: int | None = None, masses: bool = False
) -> Structure:
    """The structure of a model for these loans. A boundary that none reaches gets no component."""
    if regimes not in (1, 2):
        raise InputError(
            f"regimes must be 1 (static) or 2 (dynamic), not {regimes!r}. {CANNOT_DECLARE}"
        )
    if regimes == 2 and not loans.has_periods:
        raise InputError(
            "Two regimes need each loan's period. Read the loans with period (--period), or fit "
            "the static model (regimes=1)."
        )
    if regimes == 2 and len(np.unique(loans.period)) < 2:
        raise InputError(
            "All these loans default in one period, which cannot show a cycle. Fit the static "
            "model (regimes=1, --static), or use shorter periods (freq, --freq)."
        )
    low = loans.has_none
    high = loans.has_full
    labels = 2 + low + high if components is None else components
    least = max(2, 1 + low + high) if masses else 2
    if not isinstance(labels, int | np.integer) or not least <= labels <= MAX_COMPONENTS:
        raise InputError(
            f"components must be a whole number from {least} to {MAX_COMPONENTS}, not {labels!r}."
        )
    if labels == low + high:
        # One component must be left for partial recoveries, and it takes in the rarer boundary.
        low = bool((loans.y <= -Y_FULL).sum() > (loans.y >= Y_FULL).sum())
        high = not low
    shape = (regimes, len(loans.covariates), loans.periods.count, int(labels))
    return Structure(*shape, low, high, masses)
