"""The open loans' further cash, simulated from the draws of the cash model."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, reduce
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
from recoverycycle.models.pieces import chunks
from recoverycycle.models.threads import in_threads

PATHS_PER_DRAW = 2  # futures of each loan under each draw
MIN_DRAWS = 40
_MAX_CELLS = 500_000  # draws × loans; a larger book takes fewer draws
MIN_SD = np.array([0.2, 0.1, 0.1])  # of the first calendar effects, since a history may be calm
NU = 4  # their shocks' degrees of freedom
TOGETHER = 0.5  # and their correlation


@dataclass(frozen=True)
class Paths:
    """Shares of each open loan's exposure, but for `money`. A draw's paths are together."""

    further: np.ndarray  # (path, loan): cash and any balance at cure, discounted to today
    cash: np.ndarray  # (loan, step): the mean, undiscounted
    cured: np.ndarray  # the same for balances at cure
    money: np.ndarray  # (path, group, step)
    money_cured: np.ndarray  # the same for balances at cure


@dataclass(frozen=True, eq=False)
class Origin:
    """The fit from which a later panel is rolled forward."""

    panel: Panel
    place: np.ndarray  # each later open loan's among those open then, or -1
    keys: np.ndarray  # a random number that follows from its identifier


@dataclass(frozen=True, eq=False)
class OpenCash:
    """A panel with the draws of its model, as `model.as_saved` gives them."""

    panel: Panel
    draws: xr.Dataset
    seed: int
    longest: float = np.inf  # in years: no cash is forecast at a higher age
    drivers: np.ndarray | None = None  # in the steps to come, as (draw, driver, step)
    origin: Origin | None = None
    _simulated: dict[bytes, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def fitted(self) -> Panel:
        """The panel that the model was fitted to."""
        return self.panel if self.origin is None else self.origin.panel

    @property
    def passed(self) -> int:
        """The steps since the fit."""
        return round((self.panel.now - self.fitted.now) / self.panel.payments.step)

    def _setting(self, name: str, in_format_3: Any) -> Any:
        """One that the draws were fitted under. Format 3's have the simulator that it had."""
        return self.draws[name].values if name in self.draws else np.asarray(in_format_3)

    @property
    def far_end(self) -> np.ndarray:
        """The ages at which the curve ends and the decay begins."""
        return self._setting("far_end", [self.fitted.oldest] * 2)

    @cached_property
    def ages(self) -> np.ndarray:
        panel = self.panel
        return ((panel.now - panel.began) / 12 - panel.unseen * panel.step)[panel.is_open]

    @property
    def rates(self) -> np.ndarray:
        return self.panel.payments.rate[self.panel.is_open]

    @property
    def exposure(self) -> np.ndarray:
        """The open loans' exposures; 0 for one that has left the records, and so the book."""
        return (self.panel.exposure * ~self.panel.is_lost)[self.panel.is_open]

    @property
    def end(self) -> float:
        return min(self.longest, self.fitted.oldest + h.FADED)

    @property
    def steps(self) -> int:
        return int(np.ceil(self.end / self.panel.step)) + 1

    @cached_property
    def calendar(self) -> np.ndarray:
        """The calendar effects of the steps to come, as (draw, step, equation)."""
        known = self.draws["calendar"].values
        sd = self.draws["calendar_sd"].values.copy()
        memory = self.draws["calendar_memory"].values.copy()
        is_calm = np.flatnonzero(sd[:3] < MIN_SD)
        sd[is_calm] = MIN_SD[is_calm]
        memory[is_calm] = np.maximum(memory[is_calm], 0.4**self.panel.step)
        shares_shock = np.sqrt(TOGETHER) * (np.arange(len(sd)) <= h.CURES)
        slopes = self._setting("by_driver", np.zeros((1, 1, 0)))
        last = known[..., -1] - slopes @ self._setting("last_drivers", [])
        path = np.repeat(last[:, None], self.passed + self.steps + 1, axis=1).astype(float)
        horizon = Horizon(np.arange(path.shape[1]), 0, self.seed, None, joint=True)
        for k, before, rng in horizon.outwards("cash"):
            common, *own = (paired_normals(len(known), rng)[:, 0] for _ in range(len(sd) + 1))
            shock = shares_shock * common[:, None] + np.sqrt(1 - shares_shock**2) * np.array(own).T
            shock *= np.sqrt((NU - 2) / rng.chisquare(NU, (len(known), 1)))
            path[:, k] = memory * path[:, before] + sd * np.sqrt(1 - memory**2) * shock
        driven = 0 if self.drivers is None else (slopes @ self.drivers).transpose(0, 2, 1)
        return np.ascontiguousarray(path[:, self.passed + 1 :] + driven)

    @cached_property
    def paths(self) -> Paths:
        return self.simulate(self.calendar)

    @cached_property
    def further(self) -> np.ndarray:
        """The mean of `Paths.further`. A fit saves it, so that its provision can never change."""
        saved = self.draws.get("further")
        return self.paths.further.mean(0, dtype=float) if saved is None else saved.values

    def further_under(self, lasting: np.ndarray) -> np.ndarray:
        """The same, were these calendar effects, as (draw, 1, equation), to last."""
        if (key := lasting.tobytes()) not in self._simulated:
            paths = self.simulate(np.broadcast_to(lasting, self.calendar.shape).copy())
            self._simulated[key] = paths.further.mean(0, dtype=float)
        return self._simulated[key]

    def discounts(self, rates: np.ndarray) -> np.ndarray:
        """What 1 in each coming step is worth today, as (loan, step)."""
        return (1 + rates[:, None]) ** -((np.arange(self.steps) + 0.5) * self.panel.step)

    def _keys(self, loans: int, draws: int) -> np.ndarray:
        """The luck of each loan, as (draw, luck, loan). One that was open at the fit keeps its."""
        origin = self.origin
        then = loans if origin is None else int(origin.panel.is_open.sum())
        draws = min(draws, max(_MAX_CELLS // max(then, loans // 2, 1), MIN_DRAWS))
        rng = np.random.default_rng([self.seed, STREAMS["cash"] + 2])
        keys = rng.integers(2**63, size=(draws, PATHS_PER_DRAW, then), dtype=np.uint64)
        if origin is None:
            return keys
        found = origin.keys ^ rng.integers(2**63, size=(draws, PATHS_PER_DRAW, 1), dtype=np.uint64)
        found[..., origin.place >= 0] = keys[..., origin.place[origin.place >= 0]]
        return found + np.uint64(h.USES * self.passed * h.STRIDE % 2**64)

    def _runs(
        self,
        rows: np.ndarray,
        states: np.ndarray,
        ages: np.ndarray,
        keys: np.ndarray,
        calendar: np.ndarray,
        end: float,
    ) -> Iterator[np.ndarray]:
        """For each path in turn, these loans' cash and balances at cure, as (2, loan, step)."""
        x = self.panel.x[rows]
        p = self._parameters
        times = self.panel.step, *map(float, self.far_end), end
        size = self.panel.exposure[rows, None] / np.median(self.fitted.exposure)
        scales = size ** -self._setting("powers", [0.0, 0.0])
        terms = np.empty(len(h.TERMS))
        for d, lucks in enumerate(keys):
            slopes = _own_slopes(p, d, x)
            laws = slopes, calendar[d], p["pools"], p["split"]
            decay = _decay(p, d, slopes[:, h.PAYS], self.far_end[0])
            for luck in lucks:
                found = np.zeros((2, len(x), calendar.shape[1]))
                h.run_on(
                    states.copy(), ages, *laws, times, scales, decay, luck.copy(), *found, terms
                )
                yield found

    @cached_property
    def _parameters(self) -> dict[str, np.ndarray]:
        return {str(name): values.values.astype(float) for name, values in self.draws.items()}

    def simulate(self, calendar: np.ndarray, group: np.ndarray | None = None) -> Paths:
        """`group` numbers the open loans' segments, for which `money` is added up."""
        rows = np.flatnonzero(self.panel.is_open)
        group = np.zeros(len(rows), dtype=int) if group is None else group
        shape = group.max(initial=0) + 1, len(rows)
        weights = sparse.csc_array((self.exposure, (group, np.arange(len(rows)))), shape)
        states = self.panel.replayed(self.far_end[0])[0][rows]
        keys = self._keys(len(rows), len(calendar))
        worth = self.discounts(self.rates)
        further = np.empty((len(keys) * PATHS_PER_DRAW, len(rows)), np.float32)
        totals = np.zeros((2, len(rows), self.steps))

        def money_of(own: slice) -> np.ndarray:
            loans = rows[own], states[own], self.ages[own], keys[..., own]
            weight = weights[:, own]
            money = []
            for k, found in enumerate(self._runs(*loans, calendar, self.end)):
                further[k, own] = np.einsum("ij,ij->i", found[0] + found[1], worth[own])
                totals[:, own] += found
                money.append([weight @ part for part in found])
            return np.array(money)

        money = reduce(np.add, in_threads(money_of, chunks(max(len(rows), 1), 1000)))
        cash, cured = totals / len(further)
        return Paths(further, cash, cured, money[:, 0], money[:, 1])

    def replicates(self, draws: int) -> Iterator[np.ndarray]:
        """Other pasts of every loan from its default on, under the calendar effects as fitted."""
        panel = self.panel
        rows = np.arange(len(panel.began))
        calendar = self.draws["calendar"].values[:draws].transpose(0, 2, 1).astype(float, order="C")
        loans = rows, np.zeros((len(rows), h.STATE)), panel.age[:, 0] - panel.step
        return self._runs(*loans, self._keys(len(rows), len(calendar)), calendar, np.inf)

    def within(self, months: float) -> np.ndarray:
        """The share of each coming step that falls within so many months."""
        return np.clip(months / self.panel.payments.step - np.arange(self.steps), 0, 1)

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


def _decay(p: Mapping[str, np.ndarray], d: int, slopes: np.ndarray, end: float) -> np.ndarray:
    """As (loan, 2): the fall in each loan's log odds of cash, with age and with log age.

    The second carries on a fall over the last two thirds of its curve, and a rise there offsets the
    first. Format 3 carried either on in a straight line.
    """
    knots = np.array(h.KNOTS)
    early, late = (np.clip((age - knots[:-1]) / np.diff(knots), 0, 1) for age in (end / 3, end))
    fall = slopes[:, h.FIRST_AGE :] @ (early - late)
    if "decay_share" not in p:
        return np.column_stack([np.maximum(p["decay"][d] + fall / (2 * end / 3), 0), 0 * fall])
    carried = p["decay_share"][d] * fall
    by_age = np.maximum(p["decay"][d] + np.minimum(carried, 0) / (2 * end / 3), 0)
    return np.column_stack([by_age, np.maximum(carried, 0) / np.log(3)])
