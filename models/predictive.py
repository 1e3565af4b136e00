"""The distribution of a loan's recovery given parameter draws, in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, roots_sh_legendre

from recoverycycle.data.scale import Y_FULL, Y_MARGIN
from recoverycycle.models.forecast import PARTS
from recoverycycle.models.kernel.special import cdf, label_chances
from recoverycycle.models.parameters import Structure, linear
from recoverycycle.models.parts.excess import Excess
from recoverycycle.models.parts.workouts import Unresolved

# Point masses are treated as Gaussians this narrow, this far out: no formula can tell the
# difference.
_MASS_MEAN = 9.0
_MASS_SD = 1e-6
_NODES = 16  # of the quadrature for a recovery with a floor

Covariates = np.ndarray | Unresolved


@dataclass
class Mixture:
    """Gaussian mixtures on the probit scale. Arrays broadcast to (label, draw, loan).

    A recovery is Φ(y), raised to any `floor`, plus any `excess` where y is at a boundary.
    """

    weight: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    excess: Excess | None = None
    floor: np.ndarray | None = None  # by loan

    def _weighted(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("j...,j...->...", self.weight, values)

    def expected_recovery(self, with_gains: bool = True) -> np.ndarray:
        """As (draw, loan). E[Φ(y)] = Σ weight · Φ(mean / √(1 + sd²))."""
        expected = self._weighted(cdf(self.mean / np.sqrt(1 + self.sd**2)))
        if self.floor is not None and self.floor.any():
            expected = np.where(self.floor > 0, self._with_floor(self.floor), expected)
        if self.excess is not None:
            expected += self.below(-Y_MARGIN) * self.excess.expected(0)
            expected += with_gains * self.above(Y_MARGIN) * self.excess.expected(1)
        return expected

    def _with_floor(self, floor: np.ndarray) -> np.ndarray:
        """E[max(R, floor)] = floor + ∫ P(R > r) dr, from the floor to 1."""
        room = 1 - np.clip(floor, 0, 1)
        nodes, weights = roots_sh_legendre(_NODES)
        return floor + room * sum(w * self.above(-ndtri(u * room)) for u, w in zip(nodes, weights))

    def sample_recovery(self, rng: np.random.Generator) -> np.ndarray:
        """One for each draw and loan."""
        y = self.sample(rng)
        recovery = ndtr(y) if self.floor is None else np.maximum(ndtr(y), self.floor)
        if self.excess is not None:
            for side, reached in enumerate((y <= -Y_MARGIN, y >= Y_MARGIN)):
                recovery += reached * self.excess.sample(side, y.shape, rng)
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
    x: Covariates,
    regime: int | np.ndarray,
    effect: np.ndarray | None = None,
) -> Mixture:
    """The mixture for loans `x` under each draw.

    `regime` is one regime or an array that broadcasts to (draw, loan). `effect` holds each loan's
    period effects, and broadcasts to (draw, equation, loan). A third equation is that of duration.
    """
    if isinstance(x, Unresolved):
        return _over_durations(structure, draws, x, regime, effect)
    score = linear(draws["intercept"], draws["beta"], x, regime)
    shift = np.zeros((len(score), 1))
    for part in PARTS:
        if part.is_in(structure.shapes):
            to_score, to_mean = part.in_forecast(draws, x, regime, effect)
            score = score + to_score
            shift = shift + to_mean

    weight = label_chances(*map(np.ascontiguousarray, (draws["cutpoints"], score)))
    mean = np.full((structure.labels, *shift.shape), _MASS_MEAN)
    mean[0] = -_MASS_MEAN
    mean[structure.gaussian] = draws["mu"].T[:, :, None]
    mean[structure.interior] += shift
    sd = np.full((structure.labels, len(score), 1), _MASS_SD)
    sd[structure.gaussian] = np.sqrt(draws["sigma2"]).T[:, :, None]
    return Mixture(weight, mean, sd, Excess.of(draws))


def _over_durations(
    structure: Structure,
    draws: dict[str, np.ndarray],
    loans: Unresolved,
    regime: int | np.ndarray,
    effect: np.ndarray | None,
) -> Mixture:
    """One mixture, with the labels of every class of duration."""
    chances = loans.chances(draws, 0.0 if effect is None else effect[:, 2])
    laws = [
        mixture(structure, draws, loans.in_class(k), regime, effect) for k in range(len(chances))
    ]
    return Mixture(
        weight=np.concatenate([law.weight * chance for law, chance in zip(laws, chances)]),
        mean=np.concatenate([law.mean for law in laws]),
        sd=np.concatenate([law.sd for law in laws]),
        excess=laws[0].excess,
        floor=loans.floor,
    )


def effort(x: Covariates) -> int:
    """How many times dearer these loans are to forecast than plain ones."""
    return len(x.classes.lengths) if isinstance(x, Unresolved) else 1


def spaced(total: int, most: int) -> np.ndarray:
    """At most `most` evenly spaced positions among `total`."""
    return np.linspace(0, total - 1, min(total, most)).round().astype(int)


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
    for rows in (slice(start, start + 16) for start in range(0, len(state), 16)):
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
