"""Open workouts: a censored log-normal model of duration, and forecasts that integrate over it.

Recovery depends on duration through ordinary covariates, which the reader adds. An open loan has
no recovery yet, so it informs the durations alone, and the two posteriors are independent.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, roots_sh_legendre

from recoverycycle.data.economy.context import Context
from recoverycycle.data.findings import Finding
from recoverycycle.data.loans import Loans
from recoverycycle.data.periods import PER_YEAR
from recoverycycle.data.workouts.durations import DURATION
from recoverycycle.models.fitted.conditions import Book, Conditions, Horizon, Shares
from recoverycycle.models.fitted.draws import (
    Adjusts,
    Cases,
    Completes,
    Draws,
    LaterCovariates,
    Process,
    Reports,
)
from recoverycycle.models.fitted.future import like_members
from recoverycycle.models.fitted.mixture import Mixture
from recoverycycle.models.parts import DeclaresIndependent
from recoverycycle.models.parts.drivers import standardised
from recoverycycle.models.parts.workouts import checks, pace
from recoverycycle.models.parts.workouts.durations import (
    Classes,
    bounds,
    classes_of,
    log_between,
    open_book,
    required,
)
from recoverycycle.models.pieces import chunks
from recoverycycle.models.recipe import Recipe, drawn

_NODES = 16  # of the quadrature for a recovery with a floor


class OpenWorkouts(DeclaresIndependent, Process, LaterCovariates, Adjusts, Completes, Reports):
    name = "workouts"
    variables = (
        *("duration_intercept", "duration_slopes", "duration_sd", "duration_effect"),
        "driver_duration_slopes",
    )

    def applies(self, loans: Loans, context: Context) -> bool:
        return loans.workouts is not None and loans.payments is None

    def prepare(self, recipe: Recipe) -> None:
        from recoverycycle.models import priors

        loans = recipe.loans
        typical = round(float(np.log(loans.determinants[DURATION]).mean()), 2)
        per_year = PER_YEAR.get(loans.periods.freq, 1)
        recipe.priors |= {
            "duration_intercept": priors.Normal(typical, 1.5),
            "duration_slopes": priors.Normal(0, 0.3),
            "duration_sd": priors.Gamma(3, 3),
            "duration_effect": priors.Walk(round(0.12 / per_year**0.5, 3)),
        }
        if recipe.context.drivers:
            recipe.priors["driver_duration_slopes"] = priors.StudentT(3, 0.1)

    def declare_independent(self, recipe: Recipe) -> None:
        import pymc as pm
        import pytensor.tensor as pt

        loans = recipe.loans
        prior = recipe.priors
        model = pm.modelcontext(None)
        others = ~loans.design.is_later
        model.add_coord("period", loans.periods.labels)
        model.add_coord("duration_covariate", np.array(loans.covariates)[others].tolist())
        x, period, low, high, entry = bounds(loans)

        location = drawn(prior, "duration_intercept", ())
        if others.any():
            slopes = drawn(prior, "duration_slopes", ("duration_covariate",))
            location = location + pm.math.dot(pm.Data("duration_x", x[:, others]), slopes)
        path = pt.as_tensor(prior["duration_effect"]("duration_path", ("period",)))
        if drivers := recipe.context.drivers:
            model.add_coord("driver", drivers.names)
            slopes = drawn(prior, "driver_duration_slopes", ("driver",))
            path = path + (slopes * standardised(loans, recipe.context)).sum(-1)
        centred = path - (path * loans.defaults / loans.defaults.sum()).sum()
        effect = pm.Deterministic("duration_effect", centred, dims="period")
        location = location + effect[pm.Data("duration_period", period)]
        sd = drawn(prior, "duration_sd", ())

        # log duration ~ N(location, sd²), and is seen only to lie between two bounds
        ends = pm.Data("duration_low", low), pm.Data("duration_high", high)
        pm.Potential("durations", log_between(*((b - location) / sd for b in ends)).sum())
        if required(loans).timeline.since is not None:  # given that it lasted into the records
            lasted = pt.erfc((pm.Data("duration_entry", entry) - location) / (sd * np.sqrt(2))) / 2
            pm.Potential("in_the_records", -pt.log(lasted).sum())

    def past(self, draws: Draws) -> Shares:
        return {"pace": draws.named["duration_effect"]}

    def simulate_forward(self, draws: Draws, path: Conditions, horizon: Horizon) -> Shares:
        return {"pace": pace.carried_on(draws, path, horizon)}

    def usual(self, draws: Draws, member: np.ndarray, seed: int) -> Shares:
        return {"pace": like_members(draws.named["duration_effect"], member, seed, "pace")}

    def cases(self, draws: Draws, book: Book, conditions: Conditions) -> Cases:
        classes = classes_of(draws)
        chances = classes.chances(draws, book, conditions.shares["pace"])
        return [(chance, classes.valued(book, k)) for k, chance in enumerate(chances)]

    def adjustment(self, draws: Draws, book: Book) -> "Floor | None":
        return Floor(book.facts["recovered"]) if "recovered" in book.facts else None

    def keep(self, loans: Loans) -> dict[str, Any]:
        return asdict(Classes.of(loans))

    def completed(self, draws: Draws) -> Loans:
        """For figures of the whole book. A loan's duration is not to be read from it."""
        loans = draws.loans
        still = required(loans).open
        book = open_book(loans)
        some = draws.informed.thinned(100)
        expected = np.empty(len(book))
        for rows in chunks(len(book)):
            law = some.law(book[rows], some.past.at(still.period[rows]))
            expected[rows] = law.expected_recovery().mean(0)
        return loans.with_open(expected)

    def findings(self, draws: Draws) -> Iterable[Finding]:
        return [*checks.about_open_loans(draws), *checks.about_durations(draws)]


@dataclass(frozen=True)
class Floor:
    """A recovery is at least the cash so far."""

    cash: np.ndarray  # by loan

    def expected(self, law: Mixture, recovery: np.ndarray, with_gains: bool) -> np.ndarray:
        """E[max(R, cash)] = cash + ∫ P(R > r) dr, from the cash to 1."""
        if not self.cash.any():
            return recovery
        room = 1 - np.clip(self.cash, 0, 1)
        above = sum(w * law.above(-ndtri(u * room)) for u, w in zip(*roots_sh_legendre(_NODES)))
        return np.where(self.cash > 0, self.cash + room * above, recovery)

    def sampled(self, y: np.ndarray, recovery: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return np.maximum(recovery, self.cash)

    def figures(self, found: dict[str, np.ndarray], levels: np.ndarray) -> None:
        found["quantiles"] = np.maximum(found["quantiles"], self.cash[:, None])
        found["none"] = found["none"] * (self.cash <= 0)
        found["full"] = np.where(self.cash >= 1, 1, found["full"])
