"""Posterior draws with the loans behind them, and the roles through which parts act on them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline, with_rows
from recoverycycle.models.chain import minority_loans, uses_both
from recoverycycle.models.fitted.conditions import Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.mixture import (
    Additions,
    Adjustment,
    Mixture,
    mixture,
    regime_recoveries,
)
from recoverycycle.models.kernel.blocks import Blocks, arrange
from recoverycycle.models.parameters import DIMS, Structure
from recoverycycle.models.pieces import spaced

NO_SECOND_REGIME = "These data show no second regime"
Cases = list[tuple[np.ndarray | None, np.ndarray]]  # each has a chance, and the covariates in it


class Part(ABC):  # noqa: B024
    """An addition to the paper's model. It acts only through its roles, each taken whole."""

    name: str  # in `summary["parts"]`, and so in saved fits
    variables: tuple[str, ...] = ()  # posterior variables that it reads, beside the likelihood's
    argument = ""  # that of `recovery_likelihood` which brings it into a user's own model
    is_optional = False  # whether `without` may name it

    def __init_subclass__(cls) -> None:
        for name, method in vars(cls).items():
            is_public = callable(method) and not name.startswith("_")
            is_known = hasattr(method, "__isabstractmethod__") or hasattr(super(cls, cls), name)
            if is_public and not is_known:
                raise TypeError(f"{cls.__name__}.{name} is in none of its roles, so never runs.")

    def applies(self, loans: Loans, context: Context) -> bool:
        """Whether these inputs call for the part."""
        return True


class Process(Part):
    """A part with a share in each period's conditions."""

    @abstractmethod
    def past(self, draws: "Draws") -> Shares:
        """The part's conditions in the sample's periods."""

    @abstractmethod
    def simulate_forward(self, draws: "Draws", path: Conditions, horizon: Horizon) -> Shares:
        """The part's future conditions. In `path`, later parts' are the nearest past period's."""

    @abstractmethod
    def usual(self, draws: "Draws", member: np.ndarray, seed: int) -> Shares:
        """The part's conditions in a period like those that `member[draw, period]` marks."""


class LoanEffect(Part):
    @abstractmethod
    def additions(self, draws: "Draws", book: Book, conditions: Conditions) -> Additions:
        """What the part adds to each loan's equations."""


class LaterCovariates(Part):
    @abstractmethod
    def cases(self, draws: "Draws", book: Book, conditions: Conditions) -> Cases:
        """The values that covariates not yet known may take, for a forecast to sum over."""

    @abstractmethod
    def keep(self, loans: Loans) -> dict[str, Any]:
        """What `cases` needs of the loans, in a form that tells of no single one."""


class Adjusts(Part):
    @abstractmethod
    def adjustment(self, draws: "Draws", book: Book) -> Adjustment | None:
        """What the part does to these loans' recoveries once the mixture has given them."""


class Completes(Part):
    @abstractmethod
    def completed(self, draws: "Draws") -> Loans:
        """Every default, with the open ones at their forecasts."""


class Reports(Part):
    @abstractmethod
    def findings(self, draws: "Draws") -> Iterable[Finding]:
        """What the verdict should say of the part."""


class StageAfter(Part):
    @abstractmethod
    def after_sampling(self, draws: "Draws", own: frozenset[str], seed: int) -> xr.Dataset:
        """The part's `variables`, over the dim `draw`. `own` are the blocks with users' priors."""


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
    parts: tuple[Part, ...] = ()
    staged: Mapping[str, Any] = field(default_factory=dict)  # by stage before sampling
    read: Loans | None = None  # the loans before those stages
    later: "Draws | None" = None  # if rolled forward: these with the open workouts of that date
    periods_on: int = 0  # and the periods that have passed since the sample's last

    @classmethod
    def of(
        cls,
        structure: Structure,
        outline: Loans | Outline,
        draws: Mapping[Any, Any],
        parts: Sequence[Part],
        context: Context = NO_CONTEXT,
    ) -> "Draws":
        """From arrays of shape (chain, draw, ...)."""
        count = int(np.prod(draws["mu"].shape[:2]))
        if isinstance(outline, Outline):
            kept = outline.kept
        else:
            kept = {p.name: p.keep(outline) for p in parts if isinstance(p, LaterCovariates)}
        state = np.zeros((count, structure.periods), dtype=np.int64)
        single = 1.0, 1.0
        if structure.regimes == 2:
            state = np.asarray(draws["state"]).reshape(count, -1).astype(np.int64)
            holds_all = minority_loans(state, outline.counts) == 0
            single = float(holds_all.mean()), float(1 - uses_both(state, outline.counts).mean())

        names = [name for part in parts for name in part.variables if name in draws]
        shapes = {name: draws[name].shape[2:] for name in names} | structure.shapes
        if shapes.get("period_effect_sd", (2,)) != (2,):  # a user's own, of another meaning
            del shapes["period_effect_sd"]
        named = {n: np.reshape(np.asarray(draws[n]), (count, *s)) for n, s in shapes.items()}
        return cls(structure, outline, named, state, single, context, kept, tuple(parts))

    @property
    def loans(self) -> Loans:
        """The training loans themselves, which a fit saved without them lacks."""
        return with_rows(self.outline)

    @property
    def as_read(self) -> Loans:
        """The loans with their open workouts apart, even if those were completed for the fit."""
        return self.loans if self.read is None else self.read

    @property
    def now(self) -> "Draws":
        """For the figures of open workouts."""
        return self if self.later is None else self.later

    @property
    def next_period(self) -> int:
        """The position of the first period to forecast."""
        return self.structure.periods + self.periods_on

    def parts_in(self, role: type) -> list[Any]:
        return [part for part in self.parts if isinstance(part, role)]

    def without(self, *names: str) -> "Draws":
        return replace(self, parts=tuple(part for part in self.parts if part.name not in names))

    @cached_property
    def as_declared(self) -> "Draws":
        """Without the stages that followed sampling: the model of which these are the posterior."""
        return self.without(*(part.name for part in self.parts_in(StageAfter)))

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
        is_learnt = self.structure.regimes == 2 and self.structure.period_shock_nu > 0
        return self.has_cycle or is_learnt

    @cached_property
    def informed(self) -> "Draws":
        """The draws for forecasts. An unused regime is only its prior, so the other replaces it."""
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

    @cached_property
    def stay(self) -> np.ndarray:
        """Each regime's chance of lasting, as (draw, regime). By period, the sample's mean."""
        stay = self.named["stay"]
        return stay[:, : self.structure.periods].mean(1) if self.structure.stay_rows else stay

    def stay_into(self, position: int) -> np.ndarray:
        """The same from the period before into this one."""
        has_row = 0 <= position < self.structure.stay_rows
        return self.named["stay"][:, position] if has_row else self.stay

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
        effects = self.named.get("group_effect", np.empty(0))
        return self.for_kernel.pack(self.named | {"large_effect": effects})

    @cached_property
    def for_kernel(self) -> Structure:
        """The structure of `flat`, in which every level's effects are parameters."""
        return replace(self.structure, large_levels=len(self.outline.design.levels))

    @cached_property
    def recoveries(self) -> np.ndarray:
        """The training loans' mean expected recovery, as (draw, regime), for some draws."""
        some = self.by_regime.thinned(1000)
        loans = self.loans
        return regime_recoveries(self.structure, some.named, loans.x, some.state, loans.counts)

    def blocks(self, rows: np.ndarray | slice) -> Blocks:
        loans = self.loans
        book = Book.of(loans)[rows]
        return arrange(self.for_kernel, book.x, loans.y[rows], loans.period[rows], book.level)

    @cached_property
    def past(self) -> Conditions:
        """The conditions of the sample's periods."""
        shares = {n: v for part in self.parts_in(Process) for n, v in part.past(self).items()}
        return Conditions(self.state, shares)

    def law(self, book: Book, conditions: Conditions) -> Mixture:
        """The law of each loan's recovery, under conditions that broadcast to (draw, loan)."""
        cases: Cases = [(None, book.x)]
        for part in () if book.resolved else self.parts_in(LaterCovariates):
            cases = part.cases(self, book, conditions)
        laws = [self._mixture(replace(book, x=x), conditions) for _, x in cases]
        offered = (part.adjustment(self, book) for part in self.parts_in(Adjusts))
        adjustments = tuple(filter(None, offered))
        if len(laws) == 1:
            return replace(laws[0], adjustments=adjustments)
        return Mixture(
            weight=np.concatenate([law.weight * chance for law, (chance, _) in zip(laws, cases)]),
            mean=np.concatenate([law.mean for law in laws]),
            sd=np.concatenate([law.sd for law in laws]),
            adjustments=adjustments,
        )

    def _mixture(self, book: Book, conditions: Conditions) -> Mixture:
        added = [part.additions(self, book, conditions) for part in self.parts_in(LoanEffect)]
        effect = conditions.shares.get("effect")
        return mixture(self.structure, self.named, book.x, conditions.regime, effect, added)

    @cached_property
    def effort(self) -> int:
        """How many times dearer a new default is to forecast than a resolved one."""
        one = self.take(slice(1))
        law = one.law(Book(np.zeros((1, self.structure.covariates))), one.past.at([0]))
        return len(law.weight) // self.structure.labels

    def average_lgd(self, regime: int | np.ndarray, effect: np.ndarray | None) -> np.ndarray:
        """The LGD of a loan with average covariates, as (draw, period). It measures a period."""
        average = np.zeros((1, self.structure.covariates))
        return 1 - mixture(self.structure, self.named, average, regime, effect).expected_recovery()

    def fitted(self, rows: np.ndarray | slice) -> Mixture:
        """The law of training loans, with all their covariates known, and within 0 and 1."""
        return self._mixture(Book.of(self.loans)[rows], self.past.at(self.loans.period[rows]))

    @cached_property
    def completed(self) -> Loans:
        """Every default, in the file's order. One with no outcome yet stands at its forecast."""
        return next((part.completed(self) for part in self.parts_in(Completes)), self.loans)
