"""The conditions that a figure averages over: a regime's, some past periods', or the future's."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.constants import golden_ratio

from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.models.chain import advance, long_run_bad
from recoverycycle.models.fitted.conditions import Book, Conditions
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future, usual
from recoverycycle.models.fitted.mixture import Mixture
from recoverycycle.models.pieces import chunks
from recoverycycle.models.threads import in_threads

DRAWS = 500
Regime = str | float | Mapping[str, float] | None
Laws = list[tuple[np.ndarray, Mixture]]  # each with its weight
MAX_CONDITIONS = 30  # for one draw; beyond this many periods, it takes a stratified sample


def in_regimes(draws: Draws, p_bad: np.ndarray, seed: int = 0) -> list[Conditions]:
    """A usual period of each regime."""
    shares = enumerate((p_bad, 1 - p_bad))
    return [replace(usual(draws, s, seed), weight=w) for s, w in shares if w.any()]


def in_periods(draws: Draws, weights: np.ndarray) -> list[Conditions]:
    """The sample's own periods, in proportion to `weights`."""
    used = np.flatnonzero(weights)
    shares = weights[used] / weights.sum()
    if not draws.past.shares:  # periods differ by their regime alone
        p_good = draws.state[:, used] @ shares
        return in_regimes(draws, np.clip(1 - p_good, 0, 1)[:, None])
    if len(used) <= MAX_CONDITIONS:
        chosen = np.tile(used, (len(draws), 1))
    else:
        chosen = _stratified(draws, used, shares)
        shares = np.full(MAX_CONDITIONS, 1 / MAX_CONDITIONS)
    return [
        replace(draws.past.at_own(period), weight=np.full((1, 1), share))
        for period, share in zip(chosen.T, shares)
    ]


def _stratified(draws: Draws, used: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each draw, periods at equal steps of weight from the worst to the best."""
    average = Book(np.zeros((1, draws.structure.covariates)))
    order = draws.law(average, draws.past.at(used)).expected_recovery().argsort(1)
    # Neighbouring steps lean opposite ways, so that their errors cancel.
    lean = (np.arange(1, len(draws) + 1)[:, None] * golden_ratio) % 1
    step = np.arange(MAX_CONDITIONS)
    aims = (step + np.where(step % 2, lean, 1 - lean)) / MAX_CONDITIONS
    rank = (shares[order].cumsum(1)[:, None, :-1] < aims[..., None]).sum(-1)
    return used[np.take_along_axis(order, rank, 1)]


def long_run(draws: Draws) -> list[Conditions]:
    """Every period alike, however many loans defaulted in it."""
    if draws.has_cycle and not draws.structure.period_shock_nu:  # the model is stationary
        return in_regimes(draws, long_run_bad(draws.stay)[:, None])
    return in_periods(draws, (draws.outline.defaults > 0).astype(float))


def by_defaults(draws: Draws) -> list[Conditions]:
    """Each period in proportion to its defaults."""
    return in_periods(draws, draws.outline.defaults.astype(float))


def expected_lgd(
    draws: Draws, book: Book, averaged: Sequence[Conditions], floored: bool = False
) -> np.ndarray:
    """As (draw, loan). It is worked out in small pieces, which stay in cache.

    If `floored`, a recovery above 1 counts as no loss, and not as a gain.
    """
    lgd = np.ones((len(draws), len(book)))
    for rows in chunks(len(book), 8000 // len(draws) + 1):
        for conditions in averaged:
            law = draws.law(book[rows], conditions)
            lgd[:, rows] -= conditions.weight * law.expected_recovery(with_gains=not floored)
    return lgd


def chance_of_bad(draws: Draws, position: np.ndarray) -> np.ndarray:
    """P(bad) as (draw, period): the state inside the sample, and the chain run on outside it."""
    known = list(draws.state.T == 0)
    for row in range(draws.structure.periods, draws.structure.stay_rows):
        known.append(advance(known[-1], draws.stay_into(row), 1))
    nearest = np.clip(position, 0, len(known) - 1)
    return advance(np.array(known).T[:, nearest], draws.stay[:, None], position - nearest)


def beyond_stay(draws: Draws, last: int) -> list[Finding]:
    """For a forecast whose `last` period may have no row of a `stay` that varies."""
    if not (0 < draws.structure.stay_rows <= last and draws.keeps_both_regimes):
        return []
    end = draws.outline.periods.label(draws.structure.stay_rows - 1)
    text = (
        f"stay has rows up to {end}, so later periods take its mean over the sample. To follow a "
        "driver beyond that, give stay a row for each period to forecast."
    )
    return [caution("stay_extended", text)]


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
    """What a forecast's `regime` and periods mean. Without `position`, it is the next one."""

    def __init__(
        self, draws: Draws, regime: Regime, position: np.ndarray | None, count: int = DRAWS
    ) -> None:
        if (chance := _chosen_chance(regime)) is not None:
            draws.require_cycle("forecast for a chosen regime")
            draws = draws.by_regime
        self.every = draws
        self.draws = draws.informed.thinned(count)
        self.dated = regime in (None, "next") or position is not None
        self.over_the_sample = regime == "long-run" and draws.structure.period_shock_nu > 0
        # The distinct periods, and each loan's place among them.
        dates = [draws.next_period] if position is None else position
        self.periods, self.place = np.unique(dates, return_inverse=True)

        self.fixed: np.ndarray | None = None  # P(bad), where it does not depend on the period
        if chance is not None:
            self.fixed = np.full((1, 1), chance)
        elif self.over_the_sample:
            self.fixed = (self.draws.state[:, draws.outline.defaults > 0] == 0).mean(
                1, keepdims=True
            )
        elif not draws.keeps_both_regimes:
            self.fixed = np.ones((1, 1))
        elif regime == "long-run":
            self.fixed = long_run_bad(self.draws.stay)[:, None]

    @property
    def p_bad(self) -> np.ndarray:
        """For each loan, or for all. From every draw, to agree with the table of the cycle."""
        if not self.every.has_cycle:
            return np.full(1, np.nan)
        if self.fixed is not None:
            return self.fixed.mean(0)
        return chance_of_bad(self.every, self.periods).mean(0)[self.place]

    def conditions(self, seed: int = 0) -> list[Conditions]:
        """The conditions to average over. The last axis runs over `periods`."""
        draws = self.draws
        if self.over_the_sample:
            return long_run(draws)
        bad = chance_of_bad(draws, self.periods) if self.fixed is None else self.fixed
        if not self.dated:
            return in_regimes(draws, bad, seed)
        return [
            replace(future(draws, self.periods, seed, regime=regime), weight=weight)
            for regime, weight in enumerate((bad, 1 - bad))
            if weight.any()
        ]

    def laws(
        self, book: Book, size: int, work: Callable[[np.ndarray, Laws], np.ndarray]
    ) -> np.ndarray:
        """`work(rows, laws)` for each piece of `size` loans, joined in the book's order."""
        averaged = self.conditions()
        place = np.broadcast_to(self.place, len(book))
        order = place.argsort(kind="stable")

        def of_piece(piece: slice) -> np.ndarray:
            rows = order[piece]
            # Loans of one period share their conditions, which saves work.
            own = place[rows] if np.ptp(place[rows]) else place[rows[:1]]
            under = [conditions.at(own) for conditions in averaged]
            return work(
                rows, [(c.weight, self.draws.law(book[rows], c)) for c in under if c.weight.any()]
            )

        return np.concatenate(list(in_threads(of_piece, chunks(len(book), size))))[order.argsort()]
