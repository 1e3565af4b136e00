"""The open loans' further cash, simulated from the draws of the cash model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.scale import MARGIN
from recoverycycle.models.fitted.conditions import STREAMS, Horizon
from recoverycycle.models.parts.cash import history as h
from recoverycycle.models.parts.cash.panel import Panel
from recoverycycle.models.period_paths import paired_normals

LUCKS = 2  # futures of each loan under each draw
LEAST_DRAWS = 40
_MOST_CELLS = 500_000  # draws × loans; a larger book takes fewer draws
LEAST_SD = np.array([0.2, 0.1, 0.1])  # of the first calendar effects, since a history may be calm
NU = 4  # their shocks' degrees of freedom
TOGETHER = 0.5  # and their correlation


@dataclass(frozen=True)
class Paths:
    """Shares of each open loan's exposure, but for `money`. Path k is of draw k // LUCKS."""

    further: np.ndarray  # (path, loan): cash and any balance at cure, discounted to today
    cash: np.ndarray  # (loan, step): the mean, undiscounted
    cured: np.ndarray  # the same for balances at cure
    money: np.ndarray  # (path, group, step)


@dataclass(frozen=True, eq=False)
class OpenCash:
    """A panel with the draws of its model, as `model.as_saved` gives them."""

    panel: Panel
    draws: xr.Dataset
    seed: int
    longest: float = np.inf  # in years: no cash is forecast at a higher age

    @cached_property
    def ages(self) -> np.ndarray:
        return (self.panel.now - self.panel.began[self.panel.is_open]) / 12

    @property
    def rates(self) -> np.ndarray:
        return self.panel.payments.rate[self.panel.is_open]

    @property
    def exposure(self) -> np.ndarray:
        return self.panel.exposure[self.panel.is_open]

    @property
    def end(self) -> float:
        return min(self.longest, self.panel.oldest + h.FADED)

    @property
    def steps(self) -> int:
        return int(np.ceil(self.end / self.panel.step)) + 1

    @cached_property
    def climate(self) -> np.ndarray:
        """The calendar effects of the steps to come, as (draw, step, equation)."""
        known = self.draws["calendar"].values
        sd = self.draws["calendar_sd"].values.copy()
        memory = self.draws["calendar_memory"].values.copy()
        is_calm = np.flatnonzero(sd[:3] < LEAST_SD)
        sd[is_calm] = LEAST_SD[is_calm]
        memory[is_calm] = np.maximum(memory[is_calm], 0.4**self.panel.step)
        shares_shock = np.sqrt(TOGETHER) * (np.arange(len(sd)) <= h.CURES)
        path = np.repeat(known[:, None, :, -1], self.steps + 1, axis=1).astype(float)
        horizon = Horizon(np.arange(self.steps + 1), 0, self.seed, None, joint=True)
        for k, before, rng in horizon.outwards("cash"):
            common, *own = (paired_normals(len(known), rng)[:, 0] for _ in range(len(sd) + 1))
            shock = shares_shock * common[:, None] + np.sqrt(1 - shares_shock**2) * np.array(own).T
            shock *= np.sqrt((NU - 2) / rng.chisquare(NU, (len(known), 1)))
            path[:, k] = memory * path[:, before] + sd * np.sqrt(1 - memory**2) * shock
        return path[:, 1:]

    @cached_property
    def paths(self) -> Paths:
        return self.simulate(self.climate)

    @cached_property
    def further(self) -> np.ndarray:
        """The mean of `Paths.further`. A fit saves it, so that its provision can never change."""
        saved = self.draws.get("further")
        return self.paths.further.mean(0, dtype=float) if saved is None else saved.values

    def _runs(
        self, rows: Any, states: np.ndarray, ages: np.ndarray, climate: np.ndarray, end: float
    ) -> Iterator[np.ndarray]:
        """For each path in turn, these loans' cash and balances at cure, as (2, loan, step)."""
        panel = self.panel
        x = panel.x[rows]
        p = {str(name): values.values.astype(float) for name, values in self.draws.items()}
        times = panel.step, panel.oldest, end
        rng = np.random.default_rng([self.seed, STREAMS["cash"] + 2])
        for d in range(min(len(climate), max(_MOST_CELLS // max(len(x), 1), LEAST_DRAWS))):
            slopes = _own_slopes(p, d, x)
            laws = slopes, climate[d], p["pools"], p["split"]
            decay = np.maximum(p["decay"][d] + _decay_seen(slopes[:, h.PAYS], panel.oldest), 0)
            for _ in range(LUCKS):
                keys = rng.integers(2**63, size=len(x), dtype=np.uint64)
                found = np.zeros((2, len(x), climate.shape[1]))
                h.run_on(states, ages, *laws, times, decay, keys, *found)
                yield found

    def simulate(self, climate: np.ndarray, group: np.ndarray | None = None) -> Paths:
        """`group` numbers the open loans' segments, for which `money` is added up."""
        panel = self.panel
        loans = len(self.ages)
        group = np.zeros(loans, dtype=int) if group is None else group
        weights = sparse.csr_array(
            (self.exposure, (group, np.arange(loans))), (group.max(initial=0) + 1, loans)
        )
        states = panel.replayed()[0][panel.is_open]
        worth = (1 + self.rates[:, None]) ** -((np.arange(self.steps) + 0.5) * panel.step)
        further = []
        money = []
        totals = np.zeros((2, loans, self.steps))
        for found in self._runs(panel.is_open, states, self.ages, climate, self.end):
            further.append(np.einsum("ij,ij->i", found[0] + found[1], worth).astype(np.float32))
            money.append(weights @ found[0])
            totals += found
        cash, cured = totals / len(further)
        return Paths(np.array(further), cash, cured, np.array(money))

    def replicates(self, draws: int) -> Iterator[np.ndarray]:
        """Other pasts of every loan from its default on, under the calendar effects as fitted."""
        panel = self.panel
        climate = self.draws["calendar"].values[:draws].transpose(0, 2, 1).astype(float, order="C")
        states = np.zeros((len(panel.began), h.STATE))
        return self._runs(slice(None), states, panel.age[:, 0] - panel.step, climate, np.inf)

    def final(self, so_far: np.ndarray, keeps_excess: bool) -> np.ndarray:
        """Each open loan's recovery in the end, valued at its default, as (path, loan)."""
        recovery = so_far + self.paths.further * (1 + self.rates) ** -self.ages
        recovery[np.abs(recovery - 1) < MARGIN] = 1
        return recovery if keeps_excess else recovery.clip(0, 1)

    def by_period(self, every: str) -> tuple[np.ndarray, np.ndarray]:
        """The coming periods' ordinals, and each step's share in each, as (step, period)."""
        length = 12 // PER_YEAR[every]
        edges = self.panel.now + self.panel.payments.step * np.arange(self.steps + 1)
        ordinals = np.arange(edges[0] // length, np.ceil(edges[-1] / length)).astype(int)
        overlap = np.minimum(edges[1:, None], (ordinals + 1) * length) - np.maximum(
            edges[:-1, None], ordinals * length
        )
        return ordinals, overlap.clip(0) / self.panel.payments.step


def _own_slopes(p: Mapping[str, np.ndarray], d: int, x: np.ndarray) -> np.ndarray:
    """A draw's slopes on the terms, as (loan, equation, term), with the covariates taken in."""
    slopes = np.repeat(p["by_history"][d][None], len(x), axis=0)
    slopes[:, :, 0] += x @ p["by_covariate"][d].T
    slopes[:, : h.SIZE + 1] += np.tensordot(
        x[:, p["interacts"].astype(int)], p["by_both"][d], (1, 1)
    )
    return slopes


def _decay_seen(slopes: np.ndarray, oldest: float) -> np.ndarray:
    """How fast each loan's log odds fell over the last two thirds of the ages seen."""
    knots = np.array(h.KNOTS)
    early, late = (
        np.clip((age - knots[:-1]) / np.diff(knots), 0, 1) for age in (oldest / 3, oldest)
    )
    return slopes[:, h.FIRST_AGE :] @ (early - late) / (2 * oldest / 3)
