"""The training loans year by year: what was lost, and whether that can carry a risk figure."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from recoverycycle.data.findings import RISK_FIGURES, Finding, caution
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline
from recoverycycle.data.periods import PER_YEAR
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import hdi
from recoverycycle.models.parts.tilt import BY_PERIOD, alike_in_all_periods
from recoverycycle.models.pieces import chunks, spaced

MIN_IN_YEAR = 10  # a year with fewer loans is bad by chance too easily
MIN_YEARS = 8
MIN_FALL = 0.02
UNEXPLAINED = 0.025  # the predictive p-value below which periods count as unexplained
MAX_MISS = 0.01  # in the mean recovery of the training loans
_CHECK_DRAWS = 200
_CHECK_LOANS = 20_000


def year_of_period(loans: Loans | Outline) -> np.ndarray:
    """Each period's year. Periods that are plain numbers each count as one."""
    periods = loans.periods
    return (periods.first + np.arange(periods.count)) // PER_YEAR.get(periods.freq, 1)


def yearly(loans: Loans, rows: np.ndarray | slice = slice(None)) -> pd.DataFrame:
    """By year: the `loans`, their average `lgd`, and `loss_rate`, total loss over exposure."""
    exposure = np.ones(len(loans)) if loans.exposure is None else loans.exposure
    lgd = np.maximum(1 - loans.realised, 0)  # supervisors count no gains
    table = pd.DataFrame({"loans": 1, "lgd": lgd, "loss": lgd * exposure, "exposure": exposure})
    sums = table[rows].groupby(year_of_period(loans)[loans.period[rows]]).sum()
    return sums.assign(lgd=sums["lgd"] / sums["loans"], loss_rate=sums["loss"] / sums["exposure"])


def well_filled(years: pd.DataFrame) -> pd.DataFrame:
    """The years with enough loans to count among the worst, if there are two."""
    large = years[years["loans"] >= MIN_IN_YEAR]
    return large if len(large) >= 2 else years


def has_a_fall(loans: Loans) -> bool:
    """Whether some year lost more than an earlier one, and clearly more than the years around it.

    Those are all the earlier years, or all the others: a history may open with its worst.
    """
    years = yearly(loans)
    lost = years["lgd"] * years["loans"]
    filled = years["loans"] >= MIN_IN_YEAR
    best_before = years["lgd"].where(filled).cummin().ffill().shift()
    counted = filled & (years["lgd"] > best_before + MIN_FALL)
    needed = -ndtri(0.05 / max(filled.sum() - 1, 1))  # one-sided, with Bonferroni's correction
    earlier = years["loans"].cumsum().shift(), lost.cumsum().shift()
    others = years["loans"].sum() - years["loans"], lost.sum() - lost
    for count, total in (earlier, others):
        rise = years["lgd"] - total / count
        error = loans.recovery.std() * np.sqrt(1 / years["loans"] + 1 / count)
        if (counted & (rise >= MIN_FALL) & (rise > needed * error)).any():
            return True
    return False


@dataclass(frozen=True)
class Check:
    """A posterior predictive check on the periods' average recoveries."""

    p_periods: float  # how often replicated periods stray as far as the real ones, by chi-squared
    excess: float  # of the whole book's mean recovery over the model's
    excess_sd: float  # the same in replicated books


def check(draws: Draws, seed: int) -> Check:
    loans = draws.loans
    # Terms that were fitted to each period's residual would hide what this looks for.
    some = alike_in_all_periods(draws.without("cash_lift").thinned(_CHECK_DRAWS))
    rng = np.random.default_rng(seed)
    rows = spaced(len(loans), _CHECK_LOANS)
    observed, replicated, variance = np.zeros((3, len(some), loans.periods.count))
    for part in chunks(len(rows)):
        fitted = some.fitted(rows[part])
        member = loans.period[rows[part], None] == np.arange(loans.periods.count)
        expected = fitted.expected_recovery()
        noise = ndtr(fitted.sample(rng)) - expected
        observed += (loans.recovery[rows[part]] - expected) @ member
        replicated += noise @ member
        variance += noise**2 @ member
    counts = np.bincount(loans.period[rows], minlength=loans.periods.count)
    scale = np.maximum(variance.mean(0), 1e-12)

    def distance(totals: np.ndarray) -> np.ndarray:
        """An error that all periods share is no difference between them, so it is taken out."""
        shared = totals.sum(1, keepdims=True) * counts / counts.sum()
        return ((totals - shared) ** 2 / scale).sum(1)

    p = float((distance(replicated) >= distance(observed)).mean())
    return Check(p, observed.sum(1).mean() / len(rows), replicated.sum(1).std() / len(rows))


def findings(draws: Draws, seed: int) -> Iterator[Finding]:
    loans = draws.loans
    has_effects = draws.structure.period_effects
    found = check(draws, seed)
    if abs(found.excess) > max(MAX_MISS, 3 * found.excess_sd):
        yield caution(
            "mean_missed",
            f"The model's average LGD for the training loans is {abs(100 * found.excess):.1f} "
            f"points too {'high' if found.excess > 0 else 'low'}, since its mixture misses the "
            "shape of their recoveries. Its other figures are likely to lean the same way. Fit "
            f"again with components={draws.structure.labels + 1} (--components).",
            ("predict", "open_workouts", *RISK_FIGURES),
        )
    if not loans.has_periods:
        yield caution(
            "no_periods",
            "The loans have no periods, so this is the static model. It knows of no cycle, gives "
            "no downturn LGD, and understates tail losses. For those, read the loans with period "
            "(--period).",
            RISK_FIGURES,
        )
        return
    if (loans.counts > 0).sum() > 1 and (p := found.p_periods) < UNEXPLAINED:
        remedy = "So its downturn LGD and tail losses are likely to be too low. " + (
            "Look for a change in how losses were recorded, and set a margin from a back-test."
            if has_effects
            else 'Use preset="forecast" (--preset forecast) for risk figures.'
        )
        if np.ptp(draws.named.get(BY_PERIOD, np.zeros((1, 1))), axis=1).any():
            remedy = (
                "The tilt takes up the rest, and the risk figures allow for as much again in each "
                "future period. They rest on these few periods, so confirm them by a back-test."
            )
        chance = f"{p:.1%}" if p else f"under {1 / _CHECK_DRAWS:.1%}"
        yield caution(
            "periods_unexplained",
            "The periods' average recoveries differ more than the declared model allows: "
            f"{chance} of books simulated from it differ as much. {remedy}",
            RISK_FIGURES,
        )
    if reason := _why_short(draws.completed):
        yield caution(
            "short_history",
            f"The history is too short to say much about a downturn or a tail: {reason}. Add "
            "earlier or outside data that include a downturn, or use fallback_lgd.",
            RISK_FIGURES,
        )
    if not (has_effects or draws.has_cycle):
        yield caution(
            "periods_alike",
            "This model treats all periods alike, so its downturn LGD is about its long-run LGD, "
            'and its tail losses have no cycle in them. Use preset="forecast" (--preset forecast) '
            "for risk figures.",
            RISK_FIGURES,
        )


def about_the_model(draws: Draws) -> Iterator[Finding]:
    """Ways in which the cycle can lie where the risk figures do not look for it."""
    if names := _macro_covariates(draws):
        yield caution(
            "macro_determinant",
            f"{', '.join(names)} is the same for all loans of a period, and clearly moves "
            "recovery. A book keeps its own values of it, so the part of a downturn that it "
            "explains is not in the risk figures. Give the book downturn values, or fit without "
            "it.",
            RISK_FIGURES,
        )
    structure = draws.structure
    if structure.period_effects and not (structure.period_memory or structure.period_shock_nu):
        effect = draws.named["period_effect"].mean(0)
        effect = effect - effect.mean(1, keepdims=True)
        if ((effect[:, 1:] * effect[:, :-1]).sum(1) > 0.4 * (effect**2).sum(1)).any():
            yield caution(
                "memory_ignored",
                "The period effects persist from one period to the next, but forecasts start them "
                "afresh. Use rc.priors.Wandering, or give recovery_likelihood a period_memory.",
                ("predict", "portfolio_loss"),
            )


def _macro_covariates(draws: Draws) -> list[str]:
    """The covariates that do not vary within periods, and whose slope's interval leaves out 0."""
    loans = draws.loans
    named = draws.by_regime.named
    if not loans.covariates or (loans.counts > 1).sum() < 2:
        return []
    one_of_period = np.zeros(loans.periods.count, dtype=int)
    one_of_period[loans.period] = np.arange(len(loans))
    rows = spaced(len(loans), _CHECK_LOANS)
    is_macro = (loans.x[rows] == loans.x[one_of_period[loans.period[rows]]]).all(0)
    slopes = np.concatenate([named[name] for name in ("beta", "gamma") if name in named], axis=1)
    low, high = hdi(slopes)
    is_clear = ((low > 0) | (high < 0)).any(0)
    return [name for name, both in zip(loans.covariates, is_macro & is_clear) if both]


def _why_short(loans: Loans) -> str | None:
    years = int((yearly(loans)["loans"] >= MIN_IN_YEAR).sum())
    unit = "years" if loans.periods.freq in PER_YEAR else "periods"
    if years < MIN_YEARS:
        return f"{MIN_YEARS} {unit} with {MIN_IN_YEAR} loans or more are needed, and it has {years}"
    if not has_a_fall(loans):
        return f"in none of its {unit} did recoveries fall clearly below those of the others"
    return None
