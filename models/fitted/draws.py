"""Posterior draws with the loans behind them: what every table, forecast and plot starts from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline, with_rows
from recoverycycle.models.chain import minority_loans, uses_both
from recoverycycle.models.fitted.conditions import Book, Conditions
from recoverycycle.models.fitted.mixture import Mixture, mixture, regime_recoveries
from recoverycycle.models.forecast import FROM_THE_LOANS, PARTS
from recoverycycle.models.kernel.blocks import Blocks, arrange
from recoverycycle.models.parameters import DIMS, Structure
from recoverycycle.models.parts import Cases, Part
from recoverycycle.models.parts.cash.paths import OpenCash
from recoverycycle.models.parts.level import BY_PERIOD, SLOPES
from recoverycycle.models.pieces import spaced

NO_SECOND_REGIME = "These data show no second regime"
_EVERY_PART = PARTS + FROM_THE_LOANS


@dataclass(frozen=True, eq=False)
class Draws:
    """Chains are joined, so each array's first axis runs over all draws.

    A static model's `state` is all 0.
    """

    structure: Structure
    outline: Loans | Outline
    named: dict[str, np.ndarray]
    state: np.ndarray
    # P(one regime holds every loan), and P(the other holds too few)
    single: tuple[float, float] = (1.0, 1.0)
    context: Context = NO_CONTEXT
    # By name, what each part needs of the loans. A fit saved without them has other summaries too.
    kept: Mapping[str, Any] = field(default_factory=dict)
    # With a ledger: the loans as they were read, and their cash. `outline` completes them.
    ledger: tuple[Loans, OpenCash] | None = None

    @classmethod
    def of(
        cls,
        structure: Structure,
        outline: Loans | Outline,
        draws: Mapping[Any, Any],
        context: Context = NO_CONTEXT,
    ) -> "Draws":
        """From arrays of shape (chain, draw, ...)."""
        count = int(np.prod(draws["mu"].shape[:2]))
        if isinstance(outline, Outline):
            kept = outline.kept
        else:
            optional = (
                part for part in _EVERY_PART if part.variables and part.name and not part.parameters
            )
            kept = {p.name: p.keep(outline) for p in optional if p.applies(outline, context)}
        state = np.zeros((count, structure.periods), dtype=np.int64)
        single = 1.0, 1.0
        if structure.regimes == 2:
            state = np.asarray(draws["state"]).reshape(count, -1).astype(np.int64)
            holds_all = minority_loans(state, outline.counts) == 0
            single = float(holds_all.mean()), float(1 - uses_both(state, outline.counts).mean())

        found = cls(structure, outline, {}, state, single, context, kept)
        present = [
            p for p in _EVERY_PART if p.name in kept or p.is_in({**structure.shapes, BY_PERIOD: 0})
        ]
        names = [name for part in present for name in part.variables if name in draws]
        shapes = {name: draws[name].shape[2:] for name in names} | structure.shapes
        found.named.update(
            {n: np.reshape(np.asarray(draws[n]), (count, *s)) for n, s in shapes.items()}
        )
        if np.shape(found.named.get("period_effect_sd", ()))[1:] != (
            2,
        ):  # a user's own, of another meaning
            found.named.pop("period_effect_sd", None)
        return found

    @property
    def loans(self) -> Loans:
        """The training loans themselves, which a fit saved without them lacks."""
        return with_rows(self.outline)

    @property
    def as_read(self) -> Loans:
        """The same with their open workouts apart, even where those were completed for the fit."""
        return self.ledger[0] if self.ledger else self.loans

    @cached_property
    def parts(self) -> list[Part]:
        return [part for part in _EVERY_PART if part.name in self.kept or part.is_in(self.named)]

    def __len__(self) -> int:
        return len(self.state)

    def take(self, which: np.ndarray | slice) -> "Draws":
        named = {name: values[which] for name, values in self.named.items()}
        return replace(self, named=named, state=self.state[which])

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
            return self.take(uses_both(self.state, self.outline.counts))
        return self._with_stand_ins(keep_both=False)

    def _with_stand_ins(self, keep_both: bool) -> "Draws":
        if self.structure.regimes == 1:
            return self
        counts = self.outline.counts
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
        extra = (own - kept) * uses_both(self.state, self.outline.counts)[:, None, None]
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
        return self.for_kernel.pack(
            self.named | {"large_effect": self.named.get("group_effect", np.empty(0))}
        )

    @cached_property
    def for_kernel(self) -> Structure:
        """The structure of `flat`, in which every level's effects are parameters."""
        return replace(self.structure, large_levels=len(self.outline.design.levels))

    @cached_property
    def recoveries(self) -> np.ndarray:
        """The training loans' mean expected recovery, as (draw, regime), for some draws."""
        some = self.by_regime.thinned(1000)
        return regime_recoveries(
            self.structure, some.named, self.loans.x, some.state, self.outline.counts
        )

    def blocks(self, rows: np.ndarray | slice) -> Blocks:
        loans = self.loans
        book = Book.of(loans)[rows]
        return arrange(self.for_kernel, book.x, loans.y[rows], loans.period[rows], book.level)

    @cached_property
    def past(self) -> Conditions:
        """The conditions of the sample's periods."""
        shares = {name: v for part in self.parts for name, v in part.past(self).items()}
        return Conditions(self.state, shares)

    def law(self, book: Book, conditions: Conditions) -> Mixture:
        """The law of each loan's recovery, under conditions that broadcast to (draw, loan)."""
        cases: Cases = [(None, book.x)]
        for part in () if book.resolved else self.parts:
            cases = part.cases(self, book, conditions) or cases
        laws = self._mixtures(book, conditions, [x for _, x in cases])
        adjustments = tuple(filter(None, (part.adjustment(self, book) for part in self.parts)))
        if len(laws) == 1:
            return replace(laws[0], adjustments=adjustments)
        return Mixture(
            weight=np.concatenate([law.weight * chance for law, (chance, _) in zip(laws, cases)]),
            mean=np.concatenate([law.mean for law in laws]),
            sd=np.concatenate([law.sd for law in laws]),
            adjustments=adjustments,
        )

    def _mixtures(self, book: Book, conditions: Conditions, xs: list[np.ndarray]) -> list[Mixture]:
        added = [part.in_book(self, book, conditions) for part in self.parts]
        shares = conditions.shares
        shared = conditions.regime, shares.get("effect"), added
        tilts = (
            shares["tilt"] + self.named[SLOPES] @ x.T if "tilt" in shares else None for x in xs
        )
        return [mixture(self.structure, self.named, x, *shared, tilt) for x, tilt in zip(xs, tilts)]

    @cached_property
    def effort(self) -> int:
        """How many times dearer a new default is to forecast than a resolved one."""
        one = self.take(slice(1))
        law = one.law(Book(np.zeros((1, self.structure.covariates))), one.past.at([0]))
        return len(law.weight) // self.structure.labels

    def average_lgd(self, regime: int | np.ndarray, effect: np.ndarray | None) -> np.ndarray:
        """That of a loan with average covariates, as (draw, period). It measures a period."""
        average = np.zeros((1, self.structure.covariates))
        return 1 - mixture(self.structure, self.named, average, regime, effect).expected_recovery()

    def fitted(self, rows: np.ndarray | slice) -> Mixture:
        """The law of training loans, with all their covariates known, and within 0 and 1."""
        own = self.past.at(self.loans.period[rows])
        book = Book.of(self.loans)[rows]
        own.shares.pop("lift", None)
        return self._mixtures(book, own, [book.x])[0]

    @cached_property
    def completed(self) -> Loans:
        """Every default, in the file's order. One with no outcome yet stands at its forecast."""
        found = (part.completed(self) for part in self.parts)
        return next(filter(None, found), self.loans)
