"""Posterior draws with the loans behind them: what every table, forecast and plot starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from recoverycycle.analysis.withheld import Withheld
from recoverycycle.data.context import DriverPath
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.models.chain import minority_loans, uses_both
from recoverycycle.models.forecast import FROM_THE_LOANS, PARTS
from recoverycycle.models.kernel.blocks import Blocks, arrange
from recoverycycle.models.parameters import DIMS, Structure
from recoverycycle.models.parts import drivers
from recoverycycle.models.parts.period_effects.paths import (
    LEARNT,
    learnt_effects,
    paired_normals,
    stationary_effects,
)
from recoverycycle.models.parts.workouts import Classes, Unresolved
from recoverycycle.models.predictive import Covariates, Mixture, mixture, regime_recoveries, spaced

MASS = 0.95
NO_SECOND_REGIME = "These data show no second regime"


def hdi(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shortest interval that holds 95% of the draws, which run along the first axis."""
    ordered = np.sort(np.ascontiguousarray(draws.T)).T
    inside = min(int(MASS * len(ordered)), len(ordered) - 1)
    start = (ordered[inside:] - ordered[: len(ordered) - inside]).argmin(0)[None]
    low, high = (np.take_along_axis(ordered, at, 0)[0] for at in (start, start + inside))
    return low, high


def estimates(draws: np.ndarray) -> dict[str, np.ndarray]:
    low, high = hdi(draws)
    return {"mean": draws.mean(0), "sd": draws.std(0, ddof=1), "hdi_low": low, "hdi_high": high}


@dataclass(frozen=True, eq=False)
class Draws:
    """Chains are joined, so each array's first axis runs over all draws.

    A static model's `state` is all 0.
    """

    structure: Structure
    loans: Loans
    named: dict[str, np.ndarray]
    state: np.ndarray
    # P(one regime holds every loan), and P(the other holds too few)
    single: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def of(cls, structure: Structure, loans: Loans, draws: Mapping[Any, Any]) -> "Draws":
        """From arrays of shape (chain, draw, ...)."""
        posterior = {name: np.asarray(values) for name, values in draws.items()}
        count = int(np.prod(posterior["mu"].shape[:2]))
        named = {
            name: posterior[name].reshape(count, *shape) for name, shape in structure.shapes.items()
        }
        if posterior.get("period_effect_sd", np.empty(0)).size == 2 * count:
            named["period_effect_sd"] = posterior["period_effect_sd"].reshape(count, 2)
        of_parts = [name for part in PARTS + FROM_THE_LOANS for name in part.variables(loans)]
        for name in [*(LEARNT if structure.period_shock_nu else ()), *of_parts]:
            named[name] = posterior[name].reshape(count, *posterior[name].shape[2:])
        if structure.regimes == 1:
            return cls(
                structure, loans, named, np.zeros((count, structure.periods), dtype=np.int64)
            )
        state = posterior["state"].reshape(count, -1).astype(np.int64)
        single = (
            (minority_loans(state, loans.counts) == 0).mean(),
            1 - uses_both(state, loans.counts).mean(),
        )
        return cls(structure, loans, named, state, (float(single[0]), float(single[1])))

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

    @property
    def shown(self) -> dict[int, str]:
        """The regimes to report, with their names."""
        return {0: "bad", 1: "good"} if self.has_cycle else {0: "all"}

    @property
    def keeps_both_regimes(self) -> bool:
        """Whether forecasts follow the chain, in the draws that use both regimes.

        A learnt path of effects leaves it to the regimes to explain some of the jumps, so they
        count even where the cycle is in doubt.
        """
        return self.has_cycle or (
            self.structure.regimes == 2 and self.structure.period_shock_nu > 0
        )

    @cached_property
    def informed(self) -> "Draws":
        """For forecasts. An unused regime is only its prior, so the other stands in for it."""
        return self._with_stand_ins(self.keeps_both_regimes)

    @cached_property
    def by_regime(self) -> "Draws":
        """For figures about a regime: the draws that use both, or else the main regime of each."""
        if self.has_cycle:
            return self.take(uses_both(self.state, self.loans.counts))
        return self._with_stand_ins(keep_both=False)

    def _with_stand_ins(self, keep_both: bool) -> "Draws":
        if self.structure.regimes == 1:
            return self
        counts = self.loans.counts
        each_draw = np.arange(len(self))[:, None]
        main = (2 * self.state @ counts > counts.sum())[:, None].astype(int)
        source = np.where((uses_both(self.state, counts) & keep_both)[:, None], [0, 1], main)
        moved = {
            name: values[each_draw, source]
            for name, values in self.named.items()
            if name != "stay" and DIMS.get(name, ("",))[0] == "regime"
        }
        if self.structure.period_effects and not keep_both:
            moved |= self._offsets_as_effects(main)
        return replace(self, named=self.named | moved)

    def _offsets_as_effects(self, main: np.ndarray) -> dict[str, np.ndarray]:
        """The periods of a regime that is dropped keep its intercept and shift, as an effect."""
        intercept = self.named["intercept"]
        offsets = np.stack([intercept, self.named.get("shift", 0 * intercept)], axis=1)
        own, kept = (np.take_along_axis(offsets, which[:, None], 2) for which in (self.state, main))
        extra = (own - kept) * uses_both(self.state, self.loans.counts)[:, None, None]
        found = {"period_effect": self.named["period_effect"] + extra}
        if "period_effect_sd" in self.named:
            variance = self.named["period_effect_sd"] ** 2 + (extra**2).mean(-1)
            found["period_effect_sd"] = np.sqrt(variance)
        return found

    def require_cycle(self, what: str) -> None:
        if self.structure.regimes == 1:
            raise InputError(
                f"There is no {what}: the static model has no second regime. Fit the dynamic model."
            )
        if not self.has_cycle:
            raise InputError(
                f"There is no {what}. {NO_SECOND_REGIME}, so it would rest on the prior alone. "
                "Use the static model."
            )

    @cached_property
    def flat(self) -> np.ndarray:
        return self.structure.pack(self.named)

    @cached_property
    def recoveries(self) -> np.ndarray:
        """Mean expected recovery of the training loans in each regime, as (draw, regime), for up to
        1,000 draws.
        """
        some = self.by_regime.thinned(1000)
        return regime_recoveries(
            self.structure, some.named, self.loans.x, some.state, self.loans.counts
        )

    def blocks(self, rows: np.ndarray | slice) -> Blocks:
        return arrange(
            self.structure, self.loans.x[rows], self.loans.y[rows], self.loans.period[rows]
        )

    @cached_property
    def classes(self) -> Classes:
        if isinstance(self.loans, Withheld):
            saved = self.loans.summaries.classes or {}
            return Classes(**{name: np.array(values) for name, values in saved.items()})
        return Classes.of(self.loans)

    def as_new_defaults(self, x: np.ndarray) -> Covariates:
        """Where the model has durations, a forecast must not know them."""
        return x if self.loans.workouts is None else Unresolved(x, self.classes)

    @cached_property
    def open(self) -> Unresolved:
        """The open workouts, with what is known of each."""
        assert self.loans.workouts is not None
        still = self.loans.workouts.open
        x = self.loans.matrix(still.determinants, len(still))[0]
        return Unresolved(x, self.classes, still.age, still.period, still.recovered)

    @cached_property
    def completed(self) -> Loans:
        """Every default as one book: the resolved loans, then the open ones at their forecasts.

        For figures of the whole book. A loan's duration is not to be read from it.
        """
        loans = self.loans
        if loans.workouts is None or not len(still := loans.workouts.open):
            return loans
        some = self.informed.thinned(100)
        laws = (some.in_their_periods(self.open[r], still.period[r]) for r in chunks(len(still)))
        expected = np.concatenate([law.expected_recovery().mean(0) for law in laws])

        def joined(resolved: np.ndarray | None, opened: np.ndarray | None) -> Any:
            return (
                None if resolved is None or opened is None else np.concatenate([resolved, opened])
            )

        return replace(
            loans,
            recovery=joined(loans.recovery, expected.clip(0, 1)),
            excess=joined(loans.excess, expected - expected.clip(0, 1)),
            period=joined(loans.period, still.period),
            x=joined(loans.x, self.open.x),
            determinants={
                n: joined(loans.determinants[n], v) for n, v in still.determinants.items()
            },
            exposure=joined(loans.exposure, still.exposure),
            ids=joined(loans.ids, still.ids),
            workouts=None,
        )

    @cached_property
    def path(self) -> np.ndarray:
        """The sample's effects as (draw, equation, period), with any of duration as a third."""
        return self._with_pace(self.named["period_effect"], np.arange(self.structure.periods))

    def _with_pace(self, effect: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Outside the sample, workouts go at the pace of its nearest period."""
        if "duration_effect" not in self.named:
            return effect
        pace = self.named["duration_effect"].take(position, axis=1, mode="clip")
        return np.concatenate([effect, pace[:, None]], axis=1)

    def effects(
        self, position: np.ndarray, seed: int = 0, scenario: DriverPath | None = None
    ) -> np.ndarray | None:
        """Period effects as (draw, equation, loan), if the model has them."""
        if not self.structure.period_effects:
            return None
        wanted, back = np.unique(position, return_inverse=True)
        if nu := self.structure.period_shock_nu:
            effect = learnt_effects(self.named, nu, wanted, seed)
        else:
            effect = stationary_effects(self.named, self.structure.period_memory, wanted, seed)
        if self.loans.drivers is not None:
            effect += drivers.movement(self.named, self.loans, wanted, seed, scenario)
        return self._with_pace(effect, wanted)[..., back]

    def usual_effects(self, regime: int, seed: int = 0) -> np.ndarray | None:
        """An effect with the mean and spread of the sample's periods in `regime`."""
        if not self.structure.period_effects:
            return None
        known = self.named["period_effect"]
        used = self.loans.counts > 0
        member = (self.state == regime) & used
        member = np.where(member.any(1, keepdims=True) & self.has_cycle, member, used)[:, None]
        mean = known.mean(-1, where=member)
        normals = paired_normals(len(self), np.random.default_rng([seed]))
        sd = known.std(-1, where=member)
        if self.structure.period_shock_nu:  # its two equations move together
            product = (known - mean[..., None]).prod(1).mean(-1, where=member[:, 0])
            r = np.clip(product / np.maximum(sd.prod(1), 1e-12), -1, 1)
            normals[:, 1] = r * normals[:, 0] + np.sqrt(1 - r**2) * normals[:, 1]
        pace = self.path[:, 2:].mean(-1, where=member)
        return np.concatenate([mean + sd * normals, pace], axis=1)[..., None]

    def expected_recovery(self, x: np.ndarray, regime: int) -> np.ndarray:
        """As (draw, loan), in a usual period of the regime. Small pieces stay in cache."""
        effect = self.usual_effects(regime)
        size = 8000 // len(self) + 1
        pieces = [
            mixture(self.structure, self.named, x[rows], regime, effect).expected_recovery()
            for rows in chunks(len(x), size)
        ]
        return np.concatenate(pieces, axis=1)

    def in_their_periods(self, x: Covariates, period: np.ndarray) -> Mixture:
        """The mixture of loans that defaulted in these periods of the sample."""
        effect = self.path[..., period] if self.structure.period_effects else None
        return mixture(self.structure, self.named, x, self.state[:, period], effect)

    def fitted(self, rows: np.ndarray | slice) -> Mixture:
        """That of training loans, as the likelihood sees them: within 0 and 1."""
        law = self.in_their_periods(self.loans.x[rows], self.loans.period[rows])
        return replace(law, excess=None)


def chunks(count: int, size: int = 200) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]
