"""Posterior draws with the loans behind them: what every table, forecast and plot starts from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.blocks import Blocks, arrange
from recoverycycle.models.chain import single_regime_chances
from recoverycycle.models.parameters import Structure
from recoverycycle.models.predictive import Mixture, mixture, regime_recoveries, spaced

MASS = 0.95
NO_SECOND_REGIME = "These data show no second regime"


def hdi(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds 95% of the draws, which run along the first axis."""
    ordered = np.sort(draws, axis=0)
    inside = min(int(MASS * len(ordered)), len(ordered) - 1)
    start = (ordered[inside:] - ordered[: len(ordered) - inside]).argmin(0)[None]
    return np.take_along_axis(ordered, start, 0)[0], np.take_along_axis(ordered, start + inside, 0)[0]


def estimates(draws: np.ndarray) -> dict[str, np.ndarray]:
    low, high = hdi(draws)
    return {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), "hdi_low": low, "hdi_high": high}


@dataclass(frozen=True, eq=False)
class Draws:
    """Chains are joined, so each array's first axis runs over all draws. A static model's `state` is all 0."""

    structure: Structure
    loans: Loans
    named: dict[str, np.ndarray]
    state: np.ndarray
    single: tuple[float, float] = (1.0, 1.0)  # from `single_regime_chances`, on all the draws

    @classmethod
    def of(cls, structure: Structure, loans: Loans, posterior: dict[str, np.ndarray]) -> "Draws":
        """From arrays of shape (chain, draw, ...)."""
        count = int(np.prod(posterior["mu"].shape[:2]))
        named = {name: posterior[name].reshape(count, *shape) for name, shape in structure.shapes.items()}
        if structure.regimes == 1:
            return cls(structure, loans, named, np.zeros((count, structure.periods), dtype=np.int64))
        state = posterior["state"].reshape(count, -1).astype(np.int64)
        return cls(structure, loans, named, state, single_regime_chances(state, loans.counts, structure.covariates))

    def __len__(self) -> int:
        return len(self.state)

    def take(self, which: np.ndarray | slice) -> "Draws":
        named = {name: values[which] for name, values in self.named.items()}
        return Draws(self.structure, self.loans, named, self.state[which], self.single)

    def thinned(self, most: int) -> "Draws":
        return self.take(spaced(len(self), most))

    @property
    def has_cycle(self) -> bool:
        return self.structure.regimes == 2 and self.single[1] <= 0.5

    @cached_property
    def shown(self) -> dict[int, str]:
        """The regimes that results may be built on, with their names. An unused one is only its prior."""
        if self.has_cycle:
            return {0: "bad", 1: "good"}
        return {int(self.state.mean(0) @ self.loans.counts > len(self.loans) / 2): "all"}

    def require_cycle(self, what: str) -> None:
        if self.structure.regimes == 1:
            raise InputError(f"There is no {what}: the static model has no second regime. Fit the dynamic model.")
        if not self.has_cycle:
            raise InputError(
                f"There is no {what}. {NO_SECOND_REGIME}, so it would rest on the prior alone. Use the static model."
            )

    @cached_property
    def flat(self) -> np.ndarray:
        return self.structure.pack(self.named)

    @cached_property
    def recoveries(self) -> np.ndarray:
        """Mean expected recovery of the training loans in each regime, as (draw, regime), for up to 1,000 draws."""
        return regime_recoveries(self.structure, self.thinned(1000).named, self.loans.x)

    def blocks(self, rows: np.ndarray | slice) -> Blocks:
        return arrange(self.structure, self.loans.x[rows], self.loans.y[rows], self.loans.period[rows])

    def effects(self, position: np.ndarray | None) -> np.ndarray | None:
        """Period effects as (draw, equation, loan), if the model has them.

        A period outside the sample, or None for an unnamed one, gets what is remembered of the nearest one inside,
        and a fresh part that brings its variance up to theirs.
        """
        if not self.structure.period_effects:
            return None
        known = self.named["period_effect"]
        wanted, back = np.unique([self.structure.periods] if position is None else position, return_inverse=True)
        size, out = np.sqrt((known**2).mean(-1)), []
        for t in wanted:
            half = np.random.default_rng(int(t) % 2**32).standard_normal(((len(self) + 1) // 2, 2))
            fresh = size * np.stack([half, -half], axis=1).reshape(-1, 2)[: len(self)]  # pairs, so the mean is near 0
            nearest = min(max(t, 0), self.structure.periods - 1)
            kept = self.structure.period_memory ** abs(t - nearest)
            out.append(kept * known[..., nearest] + np.sqrt(1 - kept**2) * fresh)
        return np.stack(out, axis=-1)[..., back]

    def mixture(self, x: np.ndarray, regime: int | np.ndarray, position: np.ndarray | None = None) -> Mixture:
        return mixture(self.structure, self.named, x, regime, self.effects(position))

    def expected_recovery(self, x: np.ndarray, regime: int) -> np.ndarray:
        """As (draw, loan), in a period outside the sample. Small pieces stay in cache."""
        pieces = [self.mixture(x[rows], regime).expected_recovery() for rows in chunks(len(x), 8000 // len(self) + 1)]
        return np.concatenate(pieces, axis=1)

    def fitted(self, rows: np.ndarray | slice) -> Mixture:
        """The mixture of training loans, each in its period's state."""
        period = self.loans.period[rows]
        return self.mixture(self.loans.x[rows], self.state[:, period], period)


def chunks(count: int, size: int = 200) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]
