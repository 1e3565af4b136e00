"""Joins a book's columns to the figures that a bank files: expected credit loss and capital."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.outlook import beyond_stay
from recoverycycle.analysis.risk import capital, defaulted, downturn, open_workouts
from recoverycycle.analysis.risk.credit_loss import REPAYMENTS, Contracts, Lgds, credit_losses
from recoverycycle.analysis.risk.stress import check_weights
from recoverycycle.api import scoring
from recoverycycle.data.economy.scenario import Scenario
from recoverycycle.data.economy.series import per_year
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import caution
from recoverycycle.data.options import Options
from recoverycycle.data.outline import Outline
from recoverycycle.data.reading import terms
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.curves import read_curves
from recoverycycle.data.reading.identifiers import match_workouts
from recoverycycle.data.table import Table, listed
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash import required

LONGEST_TERM = 100  # years
SHARE = 0.0, 1.0
ANY_SIZE = 0.0, np.inf


def read_contracts(
    new: NewLoans, exposure: str, stage: Any, rate: Any, term: Any, repayment: Any
) -> Contracts:
    new.require_all("A total without them would be too low.")
    stages = terms.choices(new, stage, "stage", ("1", "2", "3")) + 1
    is_performing = stages < 3
    return Contracts(
        exposure=new.amounts(exposure, "the exposure"),
        stage=stages,
        rate=terms.numbers(new, rate, "rate", (-0.1, 0.999), is_performing),
        term=terms.numbers(new, term, "term, in years,", (0, LONGEST_TERM), is_performing),
        repayment=terms.choices(new, repayment, "repayment", REPAYMENTS),
    )


def credit_loss(
    draws: Draws,
    new: NewLoans,
    contracts: Contracts,
    scenarios: Mapping[str, Scenario],
    weights: Mapping[str, float] | None,
    default_probability: Any,
    seed: int,
) -> pd.DataFrame:
    periods = draws.outline.periods
    starts = {scenario.periods.start for scenario in scenarios.values()} or {periods.count}
    if len(starts) > 1:
        raise InputError(
            f"The scenarios start in {listed(map(periods.label, sorted(starts)))}. Start all in "
            "the same period."
        )
    if (ended := (contracts.stage < 3) & (contracts.term <= 0)).any():
        raise InputError(
            f"{new.table.source}, row {new.index[ended.argmax()]}: the term is 0. Give the years "
            "left."
        )
    length = 1 / per_year(periods.freq)
    steps = np.ceil(contracts.horizon / length - 1e-9).astype(int)
    first = starts.pop()
    curves = read_curves(new, default_probability, first, steps, list(scenarios))
    names = list(scenarios) or [name or "" for name in curves.values]
    if weights is not None:
        check_weights(names, weights)
    elif len(names) > 1:
        raise InputError(f"Several scenarios need weights (--weight): {listed(names)}.")
    paths = [scenarios[name].path if scenarios else None for name in names]
    lgds = Lgds(draws, Book.of(new), paths, first + np.arange(max(steps.max(), 1)), seed)
    new.findings += beyond_stay(draws, first + max(steps.max(), 1) - 1)
    losses = credit_losses(lgds, contracts, curves, names, length)
    place = _open_workout_of(draws, new, contracts.stage == 3)
    if (rows := place >= 0).any():
        own = place[rows], contracts.exposure[rows], contracts.rate[rows]
        losses[rows], findings = defaulted.losses(draws, *own, paths)
        new.findings += findings
    shares = [weights[name] for name in names] if weights else [1.0]
    by_scenario = {f"ecl_{name}": column for name, column in zip(names, losses.T) if name}
    return pd.DataFrame(
        {
            "stage": contracts.stage,
            "exposure": contracts.exposure,
            "ecl": losses @ shares,
            **by_scenario,
        }
    )


def _open_workout_of(draws: Draws, new: NewLoans, is_defaulted: np.ndarray) -> np.ndarray:
    """For each stage 3 loan its place among the fit's open workouts, and for any other row -1."""
    ids = new.ids()
    is_wanted = is_defaulted.any() and draws.outline.account.options.get("resolved")
    known = None
    if is_wanted and (isinstance(draws.outline, Outline) or ids is None):
        why = "the fit was saved without its loans" if ids else "they share no identifier (id)"
        text = (
            f"Stage 3 loans cannot be matched to the open workouts, since {why}. Each is valued "
            "as a new default."
        )
        new.findings.append(caution("workouts_unmatched", text))
    elif is_wanted and draws.as_read.workouts:
        known = draws.as_read.workouts.open.ids
    if ids is None:
        return np.full(len(is_defaulted), -1)
    return match_workouts(new.table, ids[0], known, is_defaulted, new.findings)


@dataclass(frozen=True)
class CapitalRequest(Options):
    """The arguments of `Fit.capital`."""

    exposure: str | None
    default_probability: float | str | None
    asset_class: str | None
    maturity: float | str
    sales: float | str | None
    periods: Sequence[int | str] | None
    margin: float | str
    confidence: float
    floor: float | str | None

    def __post_init__(self) -> None:
        if not 0.5 < self.confidence < 1:
            raise InputError(f"confidence must lie between 0.5 and 1, not {self.confidence!r}.")


def capital_of_book(draws: Draws, new: NewLoans, asked: CapitalRequest) -> pd.DataFrame:
    if asked.exposure is None or asked.default_probability is None or asked.asset_class is None:
        raise InputError("A book needs exposure, default_probability (--pd) and asset_class.")
    book, exposure = scoring.whole_book(draws, new, asked.exposure)
    assert exposure is not None
    kind = terms.choices(new, asked.asset_class, "asset_class", capital.CLASSES)
    given = terms.numbers(new, asked.default_probability, "default_probability", SHARE)
    if (given == 1).any():
        raise InputError(
            f"{new.table.source}, row {new.index[given.argmax()]}: a default probability of 1 is "
            "a defaulted loan's, which has another formula. Remove it, and ask for capital with "
            "no book for the open workouts."
        )
    maturity = terms.numbers(
        new, asked.maturity, "maturity, in years,", (0, LONGEST_TERM), kind == 0
    )
    sales = (
        np.full(len(book), np.nan)
        if asked.sales is None
        else terms.numbers(new, asked.sales, "sales", ANY_SIZE, False)
    )
    floor = (
        capital.LGD_FLOORS[kind]
        if asked.floor is None
        else terms.numbers(new, asked.floor, "floor", SHARE)
    )
    margin = terms.numbers(new, asked.margin, "margin", SHARE)
    claims = capital.Claims(exposure, kind, given, maturity, sales, margin, floor)
    chosen = downturn.chosen(draws, asked.periods)
    table, findings = capital.of_performing(draws, book, claims, chosen, asked.confidence)
    new.findings += findings
    return table


def capital_of_workouts(draws: Draws, asked: CapitalRequest) -> pd.DataFrame:
    loans, open_cash = required(draws)
    open_workouts.refuse_if_dropped(loans)
    if asked.default_probability is not None:
        raise InputError(
            "Open workouts have defaulted already. Leave out default_probability, or give a book."
        )
    found = open_workouts.by_loan(draws, (), asked.periods)
    columns = pd.DataFrame(
        loans.workouts.open.determinants if loans.workouts else {}, index=found.index
    )
    own = NewLoans(Table("The open workouts", columns), {}, np.empty(0), {}, found.index, loans, {})
    floor: Any = 0.0
    if asked.floor is not None:
        floor = terms.numbers(own, asked.floor, "floor", SHARE)
    elif asked.asset_class is not None:
        floor = capital.LGD_FLOORS[
            terms.choices(own, asked.asset_class, "asset_class", capital.CLASSES)
        ]
    margin = terms.numbers(own, asked.margin, "margin", SHARE)
    return capital.of_defaulted(found, open_cash, margin, floor, asked.confidence)
