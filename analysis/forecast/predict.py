"""Predictions for new loans, and the regime to make them under."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from recoverycycle.analysis.draws import Draws, chunks, hdi
from recoverycycle.analysis.forecast import conditions
from recoverycycle.analysis.forecast.conditions import Condition
from recoverycycle.analysis.forecast.quantiles import mixture_quantiles
from recoverycycle.analysis.threads import in_threads
from recoverycycle.data.errors import InputError
from recoverycycle.data.scale import Y_FULL, Y_MARGIN, to_probit, to_recovery
from recoverycycle.models.chain import advance, long_run_bad
from recoverycycle.models.kernel.blocks import arrange
from recoverycycle.models.kernel.summed import log_likelihood
from recoverycycle.models.predictive import Covariates, Mixture, effort, spaced

DRAWS = 500
QUANTILE_DRAWS = 250
_FAR = 9  # sds, beyond which a normal has no mass that a double can show
Regime = str | float | Mapping[str, float] | None


def chance_of_bad(draws: Draws, position: np.ndarray) -> np.ndarray:
    """P(bad) as (draw, period): the state inside the sample, and the chain run on outside it."""
    wanted, back = np.unique(position, return_inverse=True)
    nearest = np.clip(wanted, 0, draws.structure.periods - 1)
    stay = draws.named["stay"][:, None]
    return advance(draws.state[:, nearest] == 0, stay, wanted - nearest).take(back, axis=1)


def _chosen_chance(regime: Regime) -> float | None:
    """The probability of the bad regime, if `regime` fixes one."""
    if isinstance(regime, Mapping):
        if regime.keys() - {"bad", "good"} or not np.isclose(sum(regime.values()), 1):
            raise InputError(
                f"Regime weights are for 'bad' and 'good' and must sum to 1, not {dict(regime)}."
            )
        regime = regime.get("bad", 0.0)
    if isinstance(regime, numbers.Real) and 0 <= regime <= 1:
        return float(regime)
    if regime not in (None, "next", "long-run", "bad", "good"):
        raise InputError(
            f"regime must be bad, good, next, long-run or a probability of bad, not {regime!r}."
        )
    return {"bad": 1.0, "good": 0.0}.get(str(regime))


class Outlook:
    """The conditions to forecast under: those of a regime, of the long run, or of given periods."""

    def __init__(
        self, draws: Draws, regime: Regime, position: np.ndarray | None, count: int = DRAWS
    ) -> None:
        if (chance := _chosen_chance(regime)) is not None:
            draws.require_cycle("forecast for a chosen regime")
            draws = draws.by_regime
        self.every = draws
        self.draws = draws.informed.thinned(count)
        self.position = position
        self.dated = regime in (None, "next") or position is not None
        self.over_the_sample = regime == "long-run" and draws.structure.period_shock_nu > 0

        self.fixed: np.ndarray | None = None  # P(bad), where it does not depend on the period
        if chance is not None:
            self.fixed = np.full((1, 1), chance)
        elif self.over_the_sample:
            self.fixed = (self.draws.state[:, draws.loans.defaults > 0] == 0).mean(1, keepdims=True)
        elif not draws.keeps_both_regimes:
            self.fixed = np.ones((1, 1))
        elif regime == "long-run":
            self.fixed = long_run_bad(self.draws.named["stay"])[:, None]

    def periods(self, rows: slice | np.ndarray) -> np.ndarray:
        if self.position is None:
            return np.array([self.draws.structure.periods])
        return self.position[rows]

    def weights(self, rows: slice) -> np.ndarray:
        """The weight on the bad regime, by draw and loan."""
        return chance_of_bad(self.draws, self.periods(rows)) if self.fixed is None else self.fixed

    def p_bad(self, count: int) -> np.ndarray:
        """From all draws, so that it agrees with the table of the cycle."""
        if not self.every.has_cycle:
            return np.full(count, np.nan)
        if self.fixed is not None:
            return np.full(count, self.fixed.mean())
        wanted, back = np.unique(self.periods(slice(None)), return_inverse=True)
        return np.broadcast_to(chance_of_bad(self.every, wanted).mean(0)[back], (count,))

    @cached_property
    def _undated(self) -> list[Condition]:
        if self.over_the_sample:
            return conditions.long_run(self.draws)
        return conditions.in_regimes(self.draws, self.weights(slice(None)))

    @cached_property
    def _by_period(self) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The periods that occur, with the weight on the bad regime and the effects of each."""
        wanted = np.unique(self.periods(slice(None)))
        bad = chance_of_bad(self.draws, wanted) if self.fixed is None else self.fixed
        return wanted, bad, self.draws.effects(wanted)

    def conditions(self, rows: slice | np.ndarray) -> list[Condition]:
        if not self.dated:
            return self._undated
        wanted, bad, effect = self._by_period
        own = np.searchsorted(wanted, self.periods(rows))
        own = own[:1] if np.ptp(own) == 0 else own
        bad = bad.take(own, axis=1, mode="clip")
        effect = None if effect is None else effect.take(own, axis=2)
        return [Condition(w, s, effect) for s, w in enumerate((bad, 1 - bad)) if w.any()]


def _quantiles(
    parts: list[tuple[np.ndarray, Mixture]], levels: np.ndarray, most: int
) -> np.ndarray:
    """`parts` are weighted mixtures. Beyond two of them, each takes fewer draws, and other ones."""
    draws = parts[0][1].weight.shape[1]
    some = spaced(draws, max(2 * most // max(len(parts), 2), 8))
    turn = int(len(parts) > 2)

    weights, means, sds = (list[np.ndarray]() for _ in range(3))
    under = 0.0
    for k, (share, law) in enumerate(parts):
        taken = (some + turn * k) % draws
        weight = law.weight.take(taken, axis=1) * (share.take(taken, 0, mode="clip") / len(some))
        # A component that lies wholly beyond a boundary adds the same at every recovery between.
        is_under = (law.mean + _FAR * law.sd).max((1, 2)) < -Y_MARGIN
        between = ~is_under & ((law.mean - _FAR * law.sd).min((1, 2)) <= Y_MARGIN)
        under = under + weight[is_under].sum((0, 1))
        for found, values in zip(
            (weights, means, sds), (weight, law.mean[:, taken], law.sd[:, taken])
        ):
            found.append(values[between].reshape(-1, values.shape[-1]))
    weight, mean, sd = (np.ascontiguousarray(np.concatenate(a).T) for a in (weights, means, sds))
    above_those = np.ascontiguousarray(levels - np.reshape(under, (-1, 1)))
    return to_recovery(mixture_quantiles(weight, mean, 1 / sd[0], above_those, Y_MARGIN))


def _figures(parts: list[tuple[np.ndarray, Mixture]], levels: np.ndarray, most: int) -> np.ndarray:
    """The columns of `predict`. Quantiles come from at most `most` draws."""
    expected = sum((w * m.expected_recovery() for w, m in parts), np.zeros(()))
    none = sum((w * m.below(-Y_MARGIN) for w, m in parts), np.zeros(())).mean(0)
    full = sum((w * m.above(Y_MARGIN) for w, m in parts), np.zeros(())).mean(0)
    mean = expected.mean(0)
    quantiles = _quantiles(parts, levels, most)
    law = parts[0][1]
    if law.floor is not None:
        quantiles = np.maximum(quantiles, law.floor[:, None])
    if law.excess is not None:
        quantiles += law.excess.quantiles(0, none, levels) + law.excess.quantiles(1, full, levels)
    if law.floor is not None:
        none = none * (law.floor <= 0)
        full = np.where(law.floor >= 1, 1, full)
    return np.column_stack([mean, 1 - mean, *hdi(expected), none, full, quantiles])


def predict(outlook: Outlook, x: Covariates, quantiles: Sequence[float]) -> pd.DataFrame:
    levels = np.array(quantiles, dtype=float).reshape(-1)
    if not ((levels > 0) & (levels < 1)).all():
        raise InputError(f"quantiles must lie strictly between 0 and 1, not {list(quantiles)}.")
    names = ["expected_recovery", "expected_lgd", "expected_recovery_low", "expected_recovery_high"]
    names += [
        "p_no_recovery",
        "p_full_recovery",
        *(f"recovery_q{100 * level:02g}" for level in levels),
    ]
    # Loans of one period share their conditions, which saves work where a piece holds no other.
    order = np.arange(len(x)) if outlook.position is None else outlook.position.argsort()

    def figures(piece: slice) -> np.ndarray:
        rows = order[piece]
        parts = [(c.weight, c.mixture(outlook.draws, x[rows])) for c in outlook.conditions(rows)]
        return _figures(parts, levels, QUANTILE_DRAWS // min(effort(x), 3))

    out = np.empty((len(x), len(names)))
    pieces = chunks(len(x), 100 // min(effort(x), 4))
    for piece, found in zip(pieces, in_threads(figures, pieces)):
        out[order[piece]] = found
    return pd.DataFrame(out, columns=names).assign(p_bad=outlook.p_bad(len(x)))


def updated_cycle(
    draws: Draws, x: np.ndarray, recovery: np.ndarray, position: np.ndarray
) -> tuple[pd.DataFrame, float]:
    """P(bad) by period given newly resolved loans too, and the effective number of draws behind it.

    Each draw's chain is smoothed again over old and new loans, and weighted by its likelihood of
    the new ones.
    """
    draws.require_cycle("probability of a bad regime to update")
    if draws.loans.workouts is not None:
        raise InputError(
            "A fit with open workouts cannot be updated, since its new resolutions change the "
            "durations too. Read the loans with a later as_of, and fit again."
        )
    loans = draws.loans
    some = draws.thinned(2000)
    y = to_probit(recovery)
    if draws.structure.masses and (
        (y.min() <= -Y_FULL and not loans.has_none) or (y.max() >= Y_FULL and not loans.has_full)
    ):
        raise InputError(
            "The new loans reach a boundary, 0 or 1, that no training loan did. Fit again with "
            "them."
        )
    first = min(int(position.min()), 0)
    last = max(int(position.max()), loans.periods.count - 1) + 1
    every = np.arange(first, last + 1)
    structure = replace(draws.structure, periods=len(every))
    named: dict[str, Any] = some.named | {"period_effect": some.effects(every)}
    if structure.evidence:  # of which the new periods have none
        padding = (0, 0), (-first, last + 1 - loans.periods.count), (0, 0)
        named["period_loglik"] = np.pad(named["period_loglik"], padding)
    old = arrange(structure, loans.x, loans.y, loans.period - first)
    new = arrange(replace(structure, evidence=False), x, y, position - first)
    smoothed = np.empty((len(some), len(every)))
    gain = np.empty(len(some))
    nothing = np.empty(0)
    for d, flat in enumerate(structure.pack(named)):
        before = log_likelihood(flat, old, nothing)
        new.clamp[:] = old.loglik
        gain[d] = log_likelihood(flat[: new.offsets[-1]], new, nothing) - before
        smoothed[d] = new.smoothed[:, 0]
    weight = softmax(gain)
    table = {
        "period": [loans.periods.label(t) for t in every],
        "new_loans": np.bincount(position - first, minlength=len(every)),
        "p_bad_before": chance_of_bad(draws, every).mean(0),
        "p_bad": weight @ smoothed,
    }
    return pd.DataFrame(table), float(1 / (weight @ weight))
