"""Climbing from a start to a mode, and telling it from those already found."""

import copy
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from typing import Any, Self, TypeVar

import numpy as np

from recoverycycle.custom_steps.compiled.graph import Graph
from recoverycycle.custom_steps.modes.curvature import axis_scales, climb, covariance_factor
from recoverycycle.custom_steps.modes.declared import RUNAWAY, Runaway
from recoverycycle.custom_steps.modes.guesses import Guesses
from recoverycycle.custom_steps.modes.survey import Mode
from recoverycycle.data.errors import InputError
from recoverycycle.models.kernel.blocks import holding

T = TypeVar("T")
R = TypeVar("R")


class Climber:
    def __init__(
        self,
        graph: Graph,
        posterior: Any,
        rng: np.random.Generator,
        watched: np.ndarray,
        earlier: "Climber | None",
        cores: int,
    ) -> None:
        """`watched` are the coordinates that raise `Runaway` if a climb takes them too far."""
        self.start, self.watched = graph.start, watched
        self.cores = cores
        self.posterior, self.rng, self.structure = posterior, rng, posterior.structure
        self.loans, self.mirror = graph.likelihood.loans, graph.mirror
        self.guesses = Guesses(self.structure, self.loans, rng)
        self.counts = self.loans.counts
        self.dynamic = self.structure.regimes == 2
        if earlier is None:
            self.base, self.factor = self._first_mode()
        else:
            self.base, self.factor = earlier.base, earlier.factor
        self.exchangeable = self.dynamic and not graph.obstacle and self._is_exchangeable()

    def each(self, work: Callable[[Self, T], R], items: Collection[T]) -> list[R]:
        """`work(climber, item)` for each item, on all the cores.

        Each has a climber and random numbers of its own, so the number of cores changes nothing.
        """

        def alone(item: T, rng: np.random.Generator) -> R:
            own = copy.copy(self)
            own.posterior = self.posterior.twin()
            own.guesses = copy.copy(self.guesses)
            own.rng = own.guesses.rng = rng
            return work(own, item)

        with ThreadPoolExecutor(self.cores) as pool:
            return list(pool.map(alone, items, self.rng.spawn(len(items))))

    def _held(self, split: np.ndarray) -> AbstractContextManager[None]:
        """Hold each period that has loans in the regime that `split` gives it."""
        used = np.flatnonzero(self.counts * self.dynamic)
        return holding(self.posterior.blocks, used, split[used])

    def _reach(self, position: np.ndarray, wanted: dict[str, np.ndarray]) -> np.ndarray:
        """A position whose parameters are near `wanted`.

        Priors can be any expression, so there is no inverse.
        """
        present = self.structure.unpack(self.posterior.parameters(position))
        aims = present | wanted
        goal = self.structure.pack(aims)
        slack = self.structure.pack(
            {k: 0.05 * np.abs(v) + (0 if k == "sigma2" else 0.02) for k, v in aims.items()}
        )
        aimed = np.ones(goal.size, dtype=bool)
        if self.structure.evidence:  # it follows from the rest, and may be infinite
            self.structure.unpack(aimed)["period_loglik"][:] = False
        slack[~aimed] = 1

        def closeness(q: np.ndarray) -> tuple[float, np.ndarray]:
            miss = np.where(aimed, self.posterior.parameters(q) - goal, 0) / slack
            prior, gradient = self.posterior.prior(q, -miss / slack)
            return prior - 0.5 * miss @ miss, gradient

        with np.errstate(all="ignore"):
            reached = climb(closeness, position, 0.05 * np.eye(position.size), steps=40)
        return self._checked(reached)

    def _checked(self, position: np.ndarray) -> np.ndarray:
        if (far := self.watched & (np.abs(position - self.start) > RUNAWAY)).any():
            raise Runaway(far)
        return position

    def _first_mode(self) -> tuple[np.ndarray, np.ndarray]:
        """A first climb, whose curvature makes the later ones short."""
        for attempt in range(20):
            jitter = 0.1 * attempt * self.rng.standard_normal(self.start.size)
            position = self._reach(self.start + jitter, self.guesses.first())
            position = self._reach(position, self.guesses.first())
            if np.isfinite(self.posterior(position)[0]):
                break
        else:
            raise InputError(
                "The model has no finite log density anywhere near the data. Check that mu and "
                "cutpoints can be increasing, sigma2 positive and stay between 0 and 1, and that "
                "each prior has a gradient."
            )
        scales = np.full(position.size, 0.05)
        with self._held(self.guesses.split(0)):
            for _ in range(2):
                scales = np.minimum(axis_scales(self.posterior, position, scales), 1.0)
                position = self._checked(climb(self.posterior, position, np.diag(scales), 60))
            return position, covariance_factor(self.posterior, position, scales, self.rng)

    def _is_exchangeable(self) -> bool:
        """Whether exchanging the regimes changes neither the prior nor anything but the names."""
        for _ in range(3):
            q = self.base + self.factor @ self.rng.standard_normal(self.base.size)
            here, there = (self.posterior.prior(z)[0] for z in (q, q[self.mirror]))
            swapped = self.structure.swapped(self.posterior.parameters(q))
            mirrored = self.posterior.parameters(q[self.mirror])
            for flat in (swapped, mirrored) if self.structure.stay_rows else ():
                # Rows beyond the sample are for the regimes as they will be named.
                self.structure.unpack(flat)["stay"][self.structure.periods :] = 0
            if not (np.isclose(here, there, rtol=1e-9) and np.allclose(swapped, mirrored)):
                return False
        return True

    def _mode(self, position: np.ndarray) -> Mode:
        height = self.posterior(self._checked(position))[0]
        return Mode(position, height, self.posterior.blocks.smoothed[:, 0].copy())

    def _climb(self, position: np.ndarray, split: np.ndarray | None) -> Mode:
        if split is not None and self.dynamic:
            with self._held(split):
                position = climb(self.posterior, position, self.factor, steps=12)
        return self._mode(climb(self.posterior, position, self.factor))

    def _mirrored(self, mode: Mode) -> Mode:
        position = mode.position[self.mirror]
        return Mode(position, mode.log_density, 1 - mode.p_first, mode.found, single=mode.single)

    def _facing(self, mode: Mode, other: Mode) -> Mode:
        """`mode` or its mirror image, whichever splits the loans more like `other`."""
        opposed = self.counts @ ((mode.p_first - 0.5) * (other.p_first - 0.5)) < 0
        return self._mirrored(mode) if self.exchangeable and opposed else mode

    def _joined(self, a: Mode, b: Mode) -> bool:
        """Whether two peaks are of one height, with no valley between."""
        between = (
            self.posterior(w * a.position + (1 - w) * b.position)[0] for w in (0.5, 0.25, 0.75)
        )
        return abs(a.log_density - b.log_density) < 4 and all(
            h > min(a.log_density, b.log_density) - 1 for h in between
        )

    def _file(self, mode: Mode, modes: list[Mode]) -> None:
        """Add to `modes`, highest first, or count it towards the same one found before."""
        if not np.isfinite(mode.log_density):
            return
        for i, known in enumerate(modes):
            if self._joined(near := self._facing(mode, known), known):
                modes[i] = max(known, near, key=lambda m: m.log_density)
                modes[i].found = known.found + near.found
                break
        else:
            modes.append(mode)
        modes.sort(key=lambda m: -m.log_density)
