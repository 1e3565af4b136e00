"""The conditions under which loans default: a regime, and the period effects if there are any."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.constants import golden_ratio

from recoverycycle.analysis.draws import Draws, chunks
from recoverycycle.models.chain import long_run_bad
from recoverycycle.models.predictive import Covariates, Mixture, mixture

MOST_CONDITIONS = 30  # for one draw; beyond this many periods, it takes a stratified sample


@dataclass(frozen=True)
class Condition:
    """Arrays run over draws, and broadcast over loans."""

    weight: np.ndarray
    regime: int | np.ndarray
    effect: np.ndarray | None

    def mixture(self, draws: Draws, x: Covariates) -> Mixture:
        return mixture(draws.structure, draws.named, x, self.regime, self.effect)


def in_regimes(draws: Draws, p_bad: np.ndarray) -> list[Condition]:
    """A usual period of each regime."""
    shares = enumerate((p_bad, 1 - p_bad))
    return [Condition(w, s, draws.usual_effects(s)) for s, w in shares if w.any()]


def in_periods(draws: Draws, weights: np.ndarray) -> list[Condition]:
    """The sample's own periods, in proportion to `weights`."""
    used = np.flatnonzero(weights)
    shares = weights[used] / weights.sum()
    if not draws.structure.period_effects:
        p_good = draws.state[:, used] @ shares
        return in_regimes(draws, np.clip(1 - p_good, 0, 1)[:, None])
    if len(used) <= MOST_CONDITIONS:
        chosen = np.tile(used, (len(draws), 1))
    else:
        chosen = _stratified(draws, used, shares)
        shares = np.full(MOST_CONDITIONS, 1 / MOST_CONDITIONS)
    state = np.take_along_axis(draws.state, chosen, 1)
    effect = np.take_along_axis(draws.path, chosen[:, None], 2)
    return [
        Condition(np.full((1, 1), share), state[:, [k]], effect[..., [k]])
        for k, share in enumerate(shares)
    ]


def _stratified(draws: Draws, used: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each draw, periods at equal steps of weight from the worst to the best."""
    typical = np.zeros((len(used), draws.structure.covariates))
    effect = draws.named["period_effect"][..., used]
    law = mixture(draws.structure, draws.named, typical, draws.state[:, used], effect)
    order = law.expected_recovery().argsort(1)
    # Neighbouring steps lean opposite ways, so that their errors cancel.
    lean = (np.arange(1, len(draws) + 1)[:, None] * golden_ratio) % 1
    step = np.arange(MOST_CONDITIONS)
    aims = (step + np.where(step % 2, lean, 1 - lean)) / MOST_CONDITIONS
    rank = (shares[order].cumsum(1)[:, None, :-1] < aims[..., None]).sum(-1)
    return used[np.take_along_axis(order, rank, 1)]


def long_run(draws: Draws) -> list[Condition]:
    """Every period alike, however many loans defaulted in it."""
    if draws.has_cycle and not draws.structure.period_shock_nu:  # the model is stationary
        return in_regimes(draws, long_run_bad(draws.named["stay"])[:, None])
    return in_periods(draws, (draws.loans.defaults > 0).astype(float))


def by_defaults(draws: Draws) -> list[Condition]:
    """Each period in proportion to its defaults."""
    return in_periods(draws, draws.loans.defaults.astype(float))


def expected_lgd(
    draws: Draws, x: Covariates, conditions: Sequence[Condition], floored: bool = False
) -> np.ndarray:
    """As (draw, loan). It is worked out in small pieces, which stay in cache.

    If `floored`, a recovery above 1 counts as no loss, and not as a gain.
    """
    lgd = np.ones((len(draws), len(x)))
    for rows in chunks(len(x), 8000 // len(draws) + 1):
        for condition in conditions:
            law = condition.mixture(draws, x[rows])
            lgd[:, rows] -= condition.weight * law.expected_recovery(with_gains=not floored)
    return lgd
