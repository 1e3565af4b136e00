"""What the workouts that are still open will recover, from their ledger or from their ages."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.outlook import Outlook
from recoverycycle.analysis.forecast.predict import predict
from recoverycycle.analysis.risk import cash, losses
from recoverycycle.data.errors import InputError
from recoverycycle.data.loans import Loans
from recoverycycle.data.workouts.durations import OpenLoans
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.future import future
from recoverycycle.models.parts.workouts.checks import beyond_longest
from recoverycycle.models.parts.workouts.durations import open_book, required
from recoverycycle.models.pieces import chunks


def by_loan(
    draws: Draws, quantiles: Sequence[float], periods: Sequence[int | str] | None = None
) -> pd.DataFrame:
    loans = draws.as_read
    still = required(loans).open
    if "cash" in draws.staged:
        table = cash.forecasts(draws, quantiles)
        beyond = np.full(len(still), np.nan)
    elif periods is not None:
        raise InputError(
            "periods names the downturn of lgd_in_default, which needs a ledger (--ledger)."
        )
    else:
        book = open_book(loans)
        table = predict(Outlook(draws, None, still.period), book, quantiles)
        beyond = beyond_longest(draws, book, still.period)
    table["period"] = [loans.periods.label(t) for t in still.period]
    table = table.assign(reason="", age=still.age, p_beyond_max_workout=beyond)
    for name, values in (("recovered_so_far", still.recovered), ("exposure", still.exposure)):
        if values is not None:
            table[name] = values
    if "cash" in draws.staged:
        table["further_recovery"] = table["expected_recovery"] - table["recovered_so_far"]
        table = table.join(cash.provisions(draws, periods))
    if still.ids is not None:
        name = loans.account.options["id"]
        table.insert(0, f"{name} (input)" if name in table else name, still.ids)
    return table.set_axis(pd.Index(still.rows, name="row"))[is_held(draws)]


def is_held(draws: Draws) -> np.ndarray:
    """Which open loans are still in the records."""
    if "cash" in draws.staged:
        return draws.staged["cash"].exposure > 0
    return np.ones(len(required(draws.as_read).open), dtype=bool)


def total_loss(draws: Draws, asked: losses.LossRequest) -> pd.DataFrame:
    """What they will have lost in the end."""
    still = _whole(draws.as_read, asked)
    assert still.exposure is not None
    rng = np.random.default_rng(asked.seed)
    if "cash" in draws.staged:
        return losses.tabulate(*cash.losses(draws, asked.scenarios, rng), None, asked.levels, rng)
    some = draws.informed.thinned(losses.DRAWS)
    book = open_book(draws.as_read)
    conditions = future(some, np.arange(still.period.min(), still.period.max() + 1), asked.seed)
    expected = 0.0
    totals = np.zeros((len(some), -(-asked.scenarios // len(some))))
    for rows in chunks(len(book), 10):
        law = some.law(book[rows], conditions.at(still.period[rows] - still.period.min()))
        expected += (1 - law.expected_recovery().mean(0)) @ still.exposure[rows]
        for total in totals.T:
            total += (1 - law.sample_recovery(rng)) @ still.exposure[rows]
    return losses.tabulate(expected, totals, None, asked.levels, rng)


def refuse_if_dropped(loans: Loans) -> None:
    if loans.workouts is not None and (dropped := loans.workouts.dropped):
        row, reason = dropped[0]
        raise InputError(
            f"{len(dropped):,} open workout(s) were dropped as the loans were read, and a total "
            f"without them would understate the loss. The first is row {row}: {reason}. Correct "
            "those rows, fill gaps with missing (--missing fill), or leave the rows out with "
            "where (--where)."
        )


def _whole(loans: Loans, asked: losses.LossRequest) -> OpenLoans:
    """The open loans, unless a total of them would be wrong."""
    refuse_if_dropped(loans)
    if loans.workouts is None or not len(loans.workouts.open):
        raise InputError("This fit has no open workouts to take as the book. Give a file of loans.")
    if asked.performing or asked.default_probability != 1 or asked.regime not in ("next", None):
        raise InputError(
            "Open workouts have defaulted already, each in its own period. Leave out performing, "
            "default_probability and regime, or give a file of loans."
        )
    return loans.workouts.open
