"""Finding the modes before sampling, since R-hat cannot see one that no chain visits."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.compiled.posterior import Posterior
from recoverycycle.custom_steps.geometry.surrogate import nearby
from recoverycycle.custom_steps.modes.climber import Climber
from recoverycycle.custom_steps.modes.curvature import axis_scales, climb, covariance_factor
from recoverycycle.custom_steps.modes.declared import (
    TETHER,
    Runaway,
    Tethered,
    Variations,
    scales_of,
)
from recoverycycle.custom_steps.modes.survey import Mode, Survey
from recoverycycle.models.fitted.mixture import regime_recoveries
from recoverycycle.models.pieces import chunks

RIVAL = 10.0  # log units of mass within which a mode gets chains of its own
MIN_STARTS, MAX_STARTS = 20, 300
PATIENCE = 7  # starts without a new best, for each mode within NEAR log units of it
NEAR = 100.0
CONFIRMATIONS = 4
SUBSAMPLE = 12_000
MAX_MEASURED = 6
MAX_SAMPLED = 6
MAX_LONE = 12
BATCH = 4  # starts that are climbed side by side, before any is learnt from


def search(
    graph: Graph,
    posterior: Posterior,
    rng: np.random.Generator,
    progress: Callable[[], None],
    own_priors: bool,
    settle: Callable[[np.ndarray, np.ndarray], np.ndarray],
    cores: int,
) -> Survey:
    """The posterior's modes. With `own_priors`, those that the priors bring are sought too.

    They are given one likely draw of the groups' small levels, which `settle(position, factor)`
    makes, starting from a mode of the model without them.
    """
    loans, held = graph.likelihood.loans, np.zeros(graph.start.size, dtype=bool)
    large = len(loans) > 1.5 * SUBSAMPLE
    rows = _subsample(loans.period, rng) if large else np.arange(len(loans))
    rough = posterior.of_some(loans, rows, small=posterior.blocks.small) if large else posterior

    def searcher_of(density: Posterior, earlier: _Searcher | None = None) -> _Searcher:
        climbed = Tethered(density, graph.start, held) if held.any() else density
        watched = scales_of(graph) & ~held & own_priors
        return _Searcher(graph, climbed, rng, watched, earlier, cores)

    while True:
        try:
            if posterior.small.size:
                without = searcher_of(posterior.of_some(loans, np.arange(len(loans))))
                without.base = settle(without.base, without.factor)
                without.factor = covariance_factor(
                    rough, without.base, np.diag(without.factor), rng
                )
            searcher = searcher_of(rough, without if posterior.small.size else None)
            modes, starts = searcher.explore(progress)
            starts += searcher.try_lone_periods(modes)
            if own_priors:
                starts += searcher.vary(modes, Variations(graph, rng))
            if large:
                searcher = searcher_of(posterior, searcher)
                modes = searcher.polish(modes)
            modes = searcher.weigh(modes)
            break
        except Runaway as runaway:
            held |= runaway.coordinates
    for mode in modes:
        if mode.factor is not None:  # without its tether, a scale has a wider spread
            mode.factor = mode.factor * np.where(held, 0.2 / TETHER, 1)[:, None]
    return Survey(modes, starts, searcher.exchangeable, held)


def _subsample(period: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A random share of the loans, with at least some from every period that has any."""
    counts = np.bincount(period)
    chance = np.maximum(
        SUBSAMPLE / len(period), min(30, SUBSAMPLE / len(counts)) / np.maximum(counts, 1)
    )
    return np.flatnonzero(rng.random(len(period)) < chance[period])


class _Searcher(Climber):
    """Chooses the starts, and weighs the modes."""

    def _next_start(self, start: int, modes: list[Mode]) -> tuple[np.ndarray, np.ndarray]:
        """A fresh start, or a good mode with its mixture, its slopes or its split changed."""
        guesses, rng = self.guesses, self.rng
        if start < 8 or start % 3 == 0 or not modes:
            split = guesses.split(start)
            if not self.exchangeable and rng.random() < 0.5:
                split = 1 - split
            return self._reach(self.base, guesses.mixture()), split
        parent = modes[min(rng.geometric(0.6), len(modes)) - 1]
        split, change = (parent.p_first < 0.5).astype(int), rng.random()
        if change < 0.3 and self.dynamic:
            return parent.position, guesses.nearby(split) if change < 0.15 else guesses.split(start)
        present = self.structure.unpack(self.posterior.parameters(parent.position))
        wanted = guesses.mixture() if change < 0.55 else guesses.turned(present)
        return self._reach(parent.position, wanted), split

    def explore(self, progress: Callable[[], None]) -> tuple[list[Mode], int]:
        """Climb from varied starts until the best mode is confirmed, and has stood a while."""
        modes: list[Mode] = []
        record, since = -np.inf, 0
        for piece in chunks(MAX_STARTS, BATCH):
            batch = range(MAX_STARTS)[piece]
            start = batch[-1]
            for mode in self.each(lambda own, k: own._climb(*own._next_start(k, modes)), batch):
                self._file(mode, modes)
            progress()
            if modes and modes[0].log_density > record + 2:
                record, since = modes[0].log_density, start
            # The more modes lie near the top, the likelier that one more is still hidden.
            patience = PATIENCE * min(sum(m.log_density > record - NEAR for m in modes), 16)
            confirmed = sum(m.found for m in modes if m.log_density > record - 2) >= CONFIRMATIONS
            if start + 1 >= MIN_STARTS and start - since >= patience and confirmed:
                break
        if not modes:
            self._file(self._mode(self.base), modes)
        if self.dynamic and not self.exchangeable:
            best = modes[0]
            swapped = self.structure.swapped(self.posterior.parameters(best.position))
            mirrored = self._reach(best.position, self.structure.unpack(swapped))
            self._file(self._climb(mirrored, (best.p_first > 0.5).astype(int)), modes)
        return modes, start + 1

    def try_lone_periods(self, modes: list[Mode]) -> int:
        """The count of starts that give one period a regime, as period effects leave it free to."""
        if not self.dynamic or "period_effect" not in self.structure.shapes:
            return 0
        best, splits = modes[0], self.guesses.lone(MAX_LONE)
        main = best.main_regime(self.counts)
        for mode in self.each(lambda own, split: own._climb(best.position, split ^ main), splits):
            self._file(mode, modes)
        return len(splits)

    def vary(self, modes: list[Mode], variations: Variations) -> int:
        """The count of starts that move one variable of the best mode, or of a new rival."""
        parents, count = [modes[0]], 0
        for parent in parents:
            starts = variations.of_lumps(self.posterior, parent.position)
            for start in [*starts, *variations.of_variables(parent.position)]:
                known, count = len(modes), count + 1
                try:
                    mode = self._climb(start, None)
                except Runaway:  # as from a start far out in a prior's tail
                    continue
                self._file(mode, modes)
                is_rival = len(modes) > known and mode.log_density > modes[0].log_density - RIVAL
                if is_rival and len(parents) < MAX_SAMPLED:
                    parents.append(mode)
        return count

    def polish(self, rough: list[Mode]) -> list[Mode]:
        """A subsample's best modes on all the loans, which may show a cycle that it missed."""
        best = rough[0].position
        scales = np.diag(self.factor) * np.sqrt(SUBSAMPLE / len(self.loans))
        self.factor = covariance_factor(self._near(best), best, scales, self.rng)
        modes: list[Mode] = []
        near = [m for m in rough[:4] if m.log_density > rough[0].log_density - 30]
        climbed = self.each(lambda own, mode: own._climb(mode.position, None), near)
        for mode, polished in zip(near, climbed):
            polished.found = mode.found
            self._file(polished, modes)
        if self.dynamic:
            self._file(self._climb(modes[0].position, self.guesses.split(0)), modes)
        return modes

    def _near(self, position: np.ndarray) -> Any:
        """The density to measure the curvature of. For a large book, that is its surrogate."""
        is_whole = len(self.loans) > 1.5 * SUBSAMPLE and isinstance(self.posterior, Posterior)
        return nearby(self.posterior, self.loans, position) if is_whole else self.posterior

    def _measure(self, mode: Mode) -> None:
        mode.factor = covariance_factor(
            self._near(mode.position), mode.position, np.diag(self.factor), self.rng
        )
        mode.log_mass = mode.log_density + np.log(np.diag(mode.factor) * np.sqrt(2 * np.pi)).sum()

    def _is_misnamed(self, mode: Mode) -> bool:
        named = self.structure.unpack(self.posterior.parameters(mode.position)[None])
        first, second = regime_recoveries(
            self.structure, named, self.loans.x, mode.p_first[None] < 0.5, self.counts
        )[0]
        return bool(first > second)

    def weigh(self, modes: list[Mode]) -> list[Mode]:
        """Rank by mass, not height: an unused regime is low but as wide as its prior."""
        if self.exchangeable:
            modes[0] = self._mirrored(modes[0]) if self._is_misnamed(modes[0]) else modes[0]
            modes = [self._facing(mode, modes[0]) for mode in modes]
        near = [
            m for m in modes if m.log_density > modes[0].log_density - 2 * RIVAL - self.base.size
        ]
        mixtures = self._unlike_mixtures(near)
        measured = list(dict.fromkeys(near[:MAX_MEASURED] + mixtures))
        self.each(_Searcher._measure, measured)
        for mode in measured:
            mode.misnamed = self.dynamic and not self.exchangeable and self._is_misnamed(mode)
        best, main = modes[0], modes[0].main_regime(self.counts)
        for parent in mixtures if self.dynamic else ():
            for regime in (main,) if self.exchangeable else (0, 1):
                single = self._single(parent, regime, best)
                same = [
                    m for m in modes if not np.isnan(single.log_mass) and self._joined(m, single)
                ]
                single.found = sum(m.found for m in same)
                modes = [m for m in modes if m not in same] + [single]
            if np.isnan(single.log_mass):  # far behind, and so it will be with the other mixtures
                break
        modes.sort(key=lambda m: (np.isnan(m.log_mass), -np.nan_to_num(m.log_mass), -m.log_density))

        for mode in modes:
            mode.rival = bool(mode.log_mass > modes[0].log_mass - RIVAL)
        rivals = [m for m in modes if m.rival]
        # Under priors that tell the regimes apart, draws from both namings would average the two.
        for mode in ([m for m in rivals if not m.misnamed] or rivals)[:MAX_SAMPLED]:
            mode.sampled = True
        return modes

    def _unlike_mixtures(self, modes: list[Mode]) -> list[Mode]:
        """The highest mode of each of a few mixtures, which one split's variants could hide."""
        chosen: dict[Mode, np.ndarray] = {}
        for mode in modes:
            mu = self.structure.unpack(self.posterior.parameters(mode.position))["mu"]
            if len(chosen) < 4 and all(np.abs(mu - other).max() > 0.2 for other in chosen.values()):
                chosen[mode] = mu
        return list(chosen)

    def _single(self, parent: Mode, regime: int, best: Mode) -> Mode:
        """The plateau on which `regime` holds every period. No climb would stop on it."""
        with self._held(np.full(self.structure.periods, regime)):
            position = parent.position
            for _ in range(2):
                scales = np.minimum(
                    axis_scales(self._near(position), position, np.diag(self.factor), passes=4), 3.0
                )
                position = climb(self.posterior, position, np.diag(scales), steps=100)
            mode = self._mode(position)
            mode.single, mode.found = True, 0
            if mode.log_density > best.log_density - 2 * RIVAL - 5 * self.base.size:
                self._measure(mode)
        return mode
