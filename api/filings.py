"""Joins a book's columns to the figures that a bank files: expected credit loss and capital."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.outlook import beyond_stay
from recoverycycle.analysis.risk import capital, defaulted, downturn, open_workouts
from recoverycycle.analysis.risk.credit_loss import REPAYMENTS, Contracts, credit_losses, lgds_ahead
from recoverycycle.analysis.risk.stress import check_weights
from recoverycycle.api import scoring
from recoverycycle.api.pools import Pools, load_pools
from recoverycycle.api.requests import CapitalRequest, LossTerms
from recoverycycle.data.cells.days import as_text, read_as_of
from recoverycycle.data.economy.scenario import Scenario
from recoverycycle.data.economy.series import label, per_year
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import rows_of
from recoverycycle.data.ledger.options import ledger_rate
from recoverycycle.data.outline import Outline
from recoverycycle.data.reading import terms
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.curves import read_curves
from recoverycycle.data.reading.identifiers import match_workouts
from recoverycycle.data.reading.units import CHANCE, MILLIONS, RATE, SHARE, Unit
from recoverycycle.data.table import Table, listed
from recoverycycle.data.workouts.timeline import elapsed
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash import required

_FROM_THEN = "Maturities count from the first. Give the book's date as as_of (--as-of)."
FAR_RATE = 0.02  # between the book's mean rate and the ledger's


def _start(draws: Draws, first: int, as_of: Any) -> float:
    """In months from the year 0: the end of `as_of`, or else the start of the period `first`."""
    periods = draws.outline.periods
    if as_of is None:
        return (periods.first + first) * 12 // per_year(periods.freq)
    if periods.freq == "index":
        raise InputError("as_of is a date, and this fit's periods have none. Leave it out.")
    day = read_as_of(str(as_text(as_of)), False, None, None)
    return float(elapsed(np.array(day + 1), "month"))


def _about_the_date(draws: Draws, start: float, what: str) -> list[Finding]:
    """A warning, if the fit knows the day on which its loans are seen, and `start` is another."""
    seen = None if isinstance(draws.outline, Outline) else draws.now.as_read.workouts
    if seen is None or draws.outline.periods.freq == "index":
        return []
    text = (
        f"The book is taken to be of the end of {label(round(start) - 1, 'month')}, and the fit is "
        f"as of {seen.as_of}. {what}"
    )
    is_apart = abs(start - elapsed(np.array(seen.timeline.as_of + 1), "month")) > 1
    return [caution("dates_differ", text)] if is_apart else []


def _contracts(new: NewLoans, asked: LossTerms, start: float, if_dated: list[Finding]) -> Contracts:
    new.require_all("A total without them would be too low.")
    stages = terms.choices(new, asked.stage, "stage", ("1", "2", "3")) + 1
    is_performing = stages < 3
    term = terms.years_left(new, asked.term, "term", start, is_performing, if_dated)
    if (ended := is_performing & (term <= 0)).any():
        raise InputError(
            f"{new.table.source}, row {new.index[ended.argmax()]}: the term is 0. Give the years "
            "left."
        )
    prepayment = terms.numbers(new, asked.prepayment, "prepayment", RATE, is_performing)
    return Contracts(
        exposure=new.amounts(asked.exposure, "the exposure"),
        stage=stages,
        rate=terms.numbers(new, asked.rate, "rate", RATE, is_performing),
        term=term,
        repayment=terms.choices(new, asked.repayment, "repayment", REPAYMENTS),
        prepayment=np.nan_to_num(prepayment),
    )


def _about_the_rate(draws: Draws, contracts: Contracts) -> list[Finding]:
    fitted = ledger_rate(draws.outline.account.options)
    weights = contracts.exposure * (contracts.stage < 3)
    if not (isinstance(fitted, float) and weights.any()):
        return []
    own = np.average(np.nan_to_num(contracts.rate), weights=weights)
    text = (
        f"Stages 1 and 2 take an LGD that was discounted at the ledger's rate of {fitted:.1%}, and "
        f"the book's is {own:.1%} on average. Fit with the effective rate as rate (--rate)."
    )
    return [caution("lgd_at_other_rate", text)] if abs(own - fitted) > FAR_RATE + 1e-9 else []


def credit_loss(
    draws: Draws,
    new: NewLoans,
    scenarios: Mapping[str, Scenario],
    weights: Mapping[str, float] | None,
    asked: LossTerms,
    seed: int,
) -> pd.DataFrame:
    periods = draws.outline.periods
    starts = {scenario.periods.start for scenario in scenarios.values()} or {draws.next_period}
    if len(starts) > 1:
        raise InputError(
            f"The scenarios start in {listed(map(periods.label, sorted(starts)))}. Start all in "
            "the same period."
        )
    start = _start(draws, starts.pop(), asked.as_of)
    if_dated = [] if asked.as_of else _about_the_date(draws, start, _FROM_THEN)
    contracts = _contracts(new, asked, start, if_dated)
    months = np.ceil(12 * contracts.horizon - 1e-9).astype(int)
    how = asked.curves, asked.curves_every, round(start), months, list(scenarios)
    curves = read_curves(new, asked.default_probability, *how)
    names = list(scenarios) or [name or "" for name in curves.values]
    if weights is not None:
        check_weights(names, weights)
    elif len(names) > 1:
        raise InputError(f"Several scenarios need weights (--weight): {listed(names)}.")
    paths = [scenarios[name].path if scenarios else None for name in names]
    length = 12 // per_year(periods.freq)
    period = (round(start) + np.arange(max(months.max(), 1))) // length - periods.first
    lgds = lgds_ahead(draws, Book.of(new), paths, np.unique(period), seed)
    new.findings += beyond_stay(draws, period[-1]) + _about_the_rate(draws, contracts)
    step = 1 if asked.every == "month" else length
    losses = credit_losses(lgds, contracts, curves, names, period - period[0], step)
    draws = draws.now
    place = _open_workout_of(draws, new, contracts.stage == 3)
    if (rows := place >= 0).any():
        own = place[rows], contracts.exposure[rows], contracts.rate[rows]
        losses[rows], findings = defaulted.losses(draws, *own, paths)
        stale = "Stage 3 has the fit's further cash. Roll it forward to the book's date."
        new.findings += findings + (_about_the_date(draws, start, stale) if asked.as_of else [])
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
    if known is not None:
        known = np.where(open_workouts.is_held(draws), known, np.array(None))
        if "snapshots" in draws.outline.account.options.get("ledger", {}):  # it names accounts
            known = np.array([one and re.sub(r"#\d+$", "", str(one)) for one in known], object)
    if ids is None:
        return np.full(len(is_defaulted), -1)
    return match_workouts(new.table, ids[0], known, is_defaulted, new.findings)


def capital_of_book(draws: Draws, new: NewLoans, asked: CapitalRequest) -> pd.DataFrame:
    if asked.exposure is None or asked.default_probability is None or asked.asset_class is None:
        raise InputError("A book needs exposure, default_probability (--pd) and asset_class.")
    book, exposure = scoring.whole_book(draws, new, asked.exposure)
    assert exposure is not None
    kind = terms.choices(new, asked.asset_class, "asset_class", capital.CLASSES)
    given = terms.numbers(new, asked.default_probability, "default_probability", CHANCE)
    if (given == 1).any():
        raise InputError(
            f"{new.table.source}, row {new.index[given.argmax()]}: a default probability of 1 is "
            "a defaulted loan's, which has another formula. Remove it, and ask for capital with "
            "no book for the open workouts."
        )

    def optional(option: str, unit: Unit) -> np.ndarray:
        if (value := getattr(asked, option)) is None:
            return np.full(len(book), np.nan)
        return terms.numbers(new, value, option, unit, option == "floor")

    start = _start(draws, draws.next_period, asked.as_of)
    if_dated = [] if asked.as_of else _about_the_date(draws, start, _FROM_THEN)
    claims = capital.Claims(
        exposure=exposure,
        kind=kind,
        chance=given,
        maturity=terms.years_left(new, asked.maturity, "maturity", start, kind == 0, if_dated),
        sales=optional("sales", MILLIONS),
        margin=terms.numbers(new, asked.margin, "margin", CHANCE),
        floor=capital.LGD_FLOORS[kind] if asked.floor is None else optional("floor", SHARE),
        supervisory_lgd=optional("supervisory_lgd", SHARE),
        is_financial=terms.flags(new, asked.financial, "financial"),
    )
    if ids := new.ids():
        match_workouts(new.table, ids[0], None, kind < 0, new.findings)  # for its repeats
    if asked.pools is None:
        chosen = downturn.chosen(draws, asked.periods)
        lgds = capital.own_lgds(draws, book, exposure, chosen, asked.confidence)
        new.findings += downturn.about_separate(draws, book, chosen)
    elif asked.periods is not None:
        raise InputError("Pools have their own downturn. Leave out periods, or make them again.")
    else:
        pools = asked.pools if isinstance(asked.pools, Pools) else load_pools(asked.pools)
        lgds = pools._for_capital(new)
    table, findings = capital.of_performing(lgds, claims)
    new.findings += findings
    return table


def capital_of_workouts(draws: Draws, asked: CapitalRequest) -> pd.DataFrame:
    if {asked.supervisory_lgd, asked.pools} != {None} or str(asked.financial).lower() != "false":
        raise InputError("supervisory_lgd, financial and pools are for a book of performing loans.")
    draws = draws.now
    loans, open_cash = required(draws)
    open_workouts.refuse_if_dropped(loans)
    if asked.default_probability is not None:
        raise InputError(
            "Open workouts have defaulted already. Leave out default_probability, or give a book."
        )
    found = open_workouts.by_loan(draws, (), asked.periods)
    assert loans.workouts is not None
    held = rows_of(loans.workouts.open.determinants, open_workouts.is_held(draws))
    columns = pd.DataFrame(held, index=found.index)
    own = NewLoans(Table("The open workouts", columns), {}, np.empty(0), {}, found.index, loans, {})
    floor: Any = 0.0
    if asked.floor is not None:
        floor = terms.numbers(own, asked.floor, "floor", SHARE)
    elif asked.asset_class is not None:
        kind = terms.choices(own, asked.asset_class, "asset_class", capital.CLASSES)
        floor = capital.LGD_FLOORS[kind]
    margin = terms.numbers(own, asked.margin, "margin", CHANCE)
    return capital.of_defaulted(found, open_cash, margin, floor, asked.confidence)
