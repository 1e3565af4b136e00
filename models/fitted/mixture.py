"""The distribution of a loan's recovery given parameter draws, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from recoverycycle.data.scale import Y_FULL
from recoverycycle.models.forecast import PARTS
from recoverycycle.models.kernel.special import cdf, label_chances
from recoverycycle.models.parameters import Structure, linear
from recoverycycle.models.parts import Additions, Adjustment
from recoverycycle.models.pieces import chunks, spaced

# A point mass is a Gaussian this far out and this narrow: no formula can tell the difference.
_MASS_MEAN = 9.0
_MASS_SD = 1e-6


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
        mean, sd = (
            np.take_along_axis(np.broadcast_to(a, self.weight.shape), label, 0)[0]
            for a in (self.mean, self.sd)
        )
        return np.where(
            sd == _MASS_SD, np.sign(mean) * Y_FULL, mean + sd * rng.standard_normal(u.shape)
        )


def mixture(
    structure: Structure,
    draws: dict[str, np.ndarray],
    x: np.ndarray,
    regime: int | np.ndarray,
    effect: np.ndarray | None = None,
    added: Sequence[Additions] = (),
    tilt: np.ndarray | None = None,
) -> Mixture:
    """The mixture for loans whose covariates are all known. `Draws.law` is that of any book.

    `regime` is one regime or an array that broadcasts to (draw, loan). `effect` holds each loan's
    period effects, and broadcasts to (draw, equation, loan). `added` are further terms of the two
    equations, and `tilt` moves the widest partial component, and the others by less.
    """
    score = linear(draws["intercept"], draws["beta"], x, regime)
    shift = np.zeros((len(score), 1))
    own = [p.in_forecast(draws, x, regime, effect) for p in PARTS if p.is_in(structure.shapes)]
    for to_score, to_mean in (*own, *added):
        score = score + to_score
        shift = shift + to_mean

    weight = label_chances(*map(np.ascontiguousarray, (draws["cutpoints"], score)))
    mean = np.full((structure.labels, *shift.shape), _MASS_MEAN)
    mean[0] = -_MASS_MEAN
    mean[structure.gaussian] = draws["mu"].T[:, :, None]
    mean[structure.interior] += shift
    if tilt is not None:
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
                effect = (
                    some["period_effect"] @ member / np.maximum(member.sum(1, keepdims=True), 1)
                )
            out[rows, s] = mixture(structure, some, x, s, effect).expected_recovery().mean(1)
    return out
