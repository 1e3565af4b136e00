"""The distribution of a loan's recovery given parameter draws, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtr

from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.kernel.special import cdf, label_chances
from recoverycycle.models.parameters import Structure, linear
from recoverycycle.models.pieces import chunks, spaced

# A point mass is a Gaussian this far out and this narrow: no formula can tell the difference.
_MASS_MEAN = 9.0
_MASS_SD = 1e-6


class Additions(NamedTuple):
    """What a part adds to loans. Each broadcasts to (draw, loan)."""

    score: Any = 0.0
    shift: Any = 0.0  # to the means of the partial recoveries
    tilt: Any = None  # to the widest partial component's mean, and to the others' by less


class Adjustment(Protocol):
    """What a part does to a recovery once the mixture has given it."""

    def expected(self, law: "Mixture", recovery: np.ndarray, with_gains: bool) -> np.ndarray: ...

    def sampled(
        self, y: np.ndarray, recovery: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray: ...

    def figures(self, found: dict[str, np.ndarray], levels: np.ndarray) -> None:
        """Change `quantiles`, `none` and `full`. `masses` stays as the mixture gave them."""


@dataclass
class Mixture:
    """Gaussian mixtures on the probit scale. Arrays broadcast to (label, draw, loan).

    A recovery is Φ(y), changed by each of the `adjustments` in turn.
    """

    weight: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    adjustments: tuple[Adjustment, ...] = ()

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("j...,j...->...", self.weight, values)

    def expected_recovery(self, with_gains: bool = True) -> np.ndarray:
        """As (draw, loan). E[Φ(y)] = Σ weight · Φ(mean / √(1 + sd²))."""
        expected = self._weighted(cdf(self.mean / np.sqrt(1 + self.sd**2)))
        for adjustment in self.adjustments:
            expected = adjustment.expected(self, expected, with_gains)
        return expected

    def sample_recovery(self, rng: np.random.Generator) -> np.ndarray:
        """One for each draw and loan."""
        y = self.sample(rng)
        recovery = ndtr(y)
        for adjustment in self.adjustments:
            recovery = adjustment.sampled(y, recovery, rng)
        return recovery

    def below(self, y: float | np.ndarray) -> np.ndarray:
        """P(Y ≤ y), as (draw, loan)."""
        return self._weighted(cdf((y - self.mean) / self.sd))

    def above(self, y: float | np.ndarray) -> np.ndarray:
        return self._weighted(cdf((self.mean - y) / self.sd))

    def sample(self, rng: np.random.Generator) -> np.ndarray:
        """One y for each draw and loan."""
        u = rng.random(self.weight.shape[1:])
        label = (self.weight[:-1].cumsum(0) < u).sum(0)[None]
        mean = np.take_along_axis(np.broadcast_to(self.mean, self.weight.shape), label, 0)[0]
        sd = np.take_along_axis(np.broadcast_to(self.sd, self.weight.shape), label, 0)[0]
        y = mean + sd * rng.standard_normal(u.shape)
        return np.where(sd == _MASS_SD, np.sign(mean) * Y_FULL, y)


def mixture(
    structure: Structure,
    draws: dict[str, np.ndarray],
    x: np.ndarray,
    regime: int | np.ndarray,
    effect: np.ndarray | None = None,
    added: Sequence[Additions] = (),
) -> Mixture:
    """The mixture for loans whose covariates are all known. `Draws.law` is that of any book.

    `regime` is one regime or an array that broadcasts to (draw, loan). `effect` holds each loan's
    period effects, and broadcasts to (draw, equation, loan).
    """
    score = linear(draws["intercept"], draws["beta"], x, regime)
    shift = np.zeros((len(score), 1))
    if structure.shifted:
        shift = linear(draws["shift"], draws["gamma"], x, regime)
    for one in (*([] if effect is None else [Additions(effect[:, 0], effect[:, 1])]), *added):
        score = score + one.score
        shift = shift + one.shift

    weight = label_chances(*map(np.ascontiguousarray, (draws["cutpoints"], score)))
    mean = np.full((structure.labels, *shift.shape), _MASS_MEAN)
    mean[0] = -_MASS_MEAN
    mean[structure.gaussian] = draws["mu"].T[:, :, None]
    mean[structure.interior] += shift
    for tilt in (one.tilt for one in added if one.tilt is not None):
        variance = draws["sigma2"].T[structure.inner, :, None]
        mean[structure.interior] += tilt * (variance / variance.max(0))
    sd = np.full((structure.labels, len(score), 1), _MASS_SD)
    sd[structure.gaussian] = np.sqrt(draws["sigma2"]).T[:, :, None]
    return Mixture(weight, mean, sd)


def regime_recoveries(
    structure: Structure,
    draws: dict[str, np.ndarray],
    x: np.ndarray,
    state: np.ndarray,
    counts: np.ndarray,
) -> np.ndarray:
    """Mean expected recovery of the same loans in each regime, as (draw, regime).

    Period effects can make up for a regime's offset, so each regime takes the mean effect of its
    periods with loans.
    """
    x = x[spaced(len(x), 2000)]
    out = np.empty((len(state), structure.regimes))
    for rows in chunks(len(state), 16):
        some = {name: values[rows] for name, values in draws.items()}
        effect = None
        for s in range(structure.regimes):
            if structure.period_effects:
                member = ((state[rows] == s) & (counts > 0))[..., None]
                periods = np.maximum(member.sum(1, keepdims=True), 1)
                effect = some["period_effect"] @ member / periods
            out[rows, s] = mixture(structure, some, x, s, effect).expected_recovery().mean(1)
    return out
