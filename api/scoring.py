"""Joins a file of new loans to the forecasts and risk figures.

What there is to say of the file is added to its `findings`.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from recoverycycle.analysis.forecast.outlook import Outlook, Regime, beyond_stay
from recoverycycle.analysis.forecast.predict import predict
from recoverycycle.analysis.forecast.update import updated_cycle
from recoverycycle.analysis.risk import downturn, losses, observed, open_workouts
from recoverycycle.analysis.risk.downturn import Downturn
from recoverycycle.analysis.risk.losses import LossRequest
from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import caution
from recoverycycle.data.loans import Loans
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.outcomes import TESTED, read_recoveries
from recoverycycle.data.table import fold
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws


def _note_open_loans(new: NewLoans) -> None:
    resolved = new.options.get("resolved")
    if resolved and new.table.matches(resolved):
        text = (
            f"{new.table.source} has the column {resolved!r}, which is not used: each loan is "
            "forecast as on the day of its default. For workouts that are under way, use "
            "open_workouts (recoverycycle workouts)."
        )
        new.findings.append(caution("scored_as_new", text))


def by_row(new: NewLoans, table: pd.DataFrame, keep: Sequence[str] = ()) -> pd.DataFrame:
    """Blank the rows that cannot be scored, and give the reason."""
    reasons = np.full(len(table), "", dtype=object)
    reasons[list(new.problems)] = list(new.problems.values())
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="float"), object))
    table.iloc[list(new.problems)] = np.nan
    table["reason"] = reasons
    copied = dict(filter(None, [new.ids()]))
    for name in [keep] if isinstance(keep, str) else keep:
        found = new.table.find(name, "keep")
        copied.setdefault(found, new.table.cells[found].to_numpy())
    for name, values in reversed(copied.items()):
        table.insert(0, f"{name} (input)" if name in table else name, values)
    if new.problems:
        first = min(new.problems)
        text = (
            f"{new.table.source}: {len(new.problems):,} of {len(table):,} rows could not be "
            f"scored and are left blank. The first is row {new.table.cells.index[first]}: "
            f"{new.problems[first]}"
        )
        new.findings.append(caution("rows_unscored", text))
    return table.set_axis(new.index)


def by_loan(
    draws: Draws, new: NewLoans, regime: Regime, quantiles: Sequence[float], keep: Sequence[str]
) -> pd.DataFrame:
    periods = draws.outline.periods
    timed = regime is None and (draws.has_cycle or bool(draws.past.shares))
    position = new.positions(draws.next_period) if timed else None
    _note_open_loans(new)
    if position is not None and (early := (position < 0).sum()):
        text = f"{early:,} loan(s) are dated before the fit's first period. Check the dates."
        new.findings.append(caution("before_the_sample", text))
    if regime in (None, "next"):
        new.findings += beyond_stay(
            draws, draws.next_period if position is None else position.max()
        )
    table = predict(Outlook(draws, regime, position), Book.of(new), quantiles)
    if position is not None:
        table["period"] = [periods.label(t) for t in position]
    else:
        is_next = draws.outline.has_periods and (timed or regime == "next")
        table["period"] = periods.label(draws.next_period) if is_next else None
    return by_row(new, table, keep)


def update(draws: Draws, new: NewLoans) -> pd.DataFrame:
    draws.require_cycle("probability of a bad regime to update")
    column = new.options["period"]
    if not new.table.matches(column) or (position := new.positions()) is None:
        raise InputError(f"{new.table.source} needs the column {column!r}, for each loan's period.")
    recovery, status = read_recoveries(new.table, new.options, new.findings)
    resolved = status == TESTED
    new.problems = {i: problem for i, problem in new.problems.items() if resolved[i]}
    new.require_all("Leaving them out could bias the update.")
    if not resolved.any() or np.ptp(np.r_[position, 0]) > limits.PERIODS:
        raise InputError(
            f"{new.table.source} needs resolved loans, in periods near those of the fit."
        )
    table, effective = updated_cycle(
        draws, Book.of(new)[resolved], recovery[resolved].clip(0, 1), position[resolved]
    )
    new.findings += beyond_stay(draws, position.max() + 1)
    if not effective >= 50:
        text = (
            f"The new loans move the parameters so far that only {effective:.0f} draws count. Fit "
            "again with them."
        )
        new.findings.append(caution("few_draws_count", text))
    return table


def _not_held(loans: Loans) -> InputError:
    return InputError(
        f"The fit holds only the columns {list(loans.determinants)}. For others, pass the file."
    )


def _check_own_exposure(loans: Loans, exposure: str | None) -> None:
    if exposure and fold(exposure) != fold(loans.account.options.get("exposure")):
        raise _not_held(loans)


def whole_book(
    draws: Draws, new: NewLoans | None, exposure: str | None
) -> tuple[Book, np.ndarray | None]:
    """A book that must be scored in full, or else the fit's own, with its exposures if asked."""
    if new is None:
        every = draws.completed
        _check_own_exposure(every, exposure)
        return Book.of(every), every.exposure if exposure else None
    new.require_all("A figure for the book without them could understate the loss.")
    return Book.of(new), new.amounts(exposure, "the exposure") if exposure else None


def downturn_by_loan(
    draws: Draws, new: NewLoans | None, chosen: Downturn, keep: list[str]
) -> pd.DataFrame:
    if new is not None:
        return by_row(new, downturn.by_loan(draws, Book.of(new), chosen), keep)
    every = draws.completed
    table = downturn.by_loan(draws, Book.of(every), chosen)
    if every.ids is not None:
        table.insert(0, every.account.options["id"], every.ids, allow_duplicates=True)
    return table


def downturn_of_book(
    draws: Draws, new: NewLoans | None, chosen: Downturn, by: str | None, exposure: str | None
) -> pd.DataFrame:
    book, weights = whole_book(draws, new, exposure)
    if new is None:
        weights = draws.completed.exposure
        segment = observed.segments(draws.completed, by)
        if by and segment is None:
            raise _not_held(draws.completed)
    else:
        segment = observed.labels(new.categories(by, "the segment")) if by else None
    if segment is not None and len(set(segment)) > limits.LEVELS:
        raise InputError(
            f"{by!r} has more than {limits.LEVELS} values. Group them, or ask for each loan "
            "(per_loan)."
        )
    return downturn.by_segment(draws, book, chosen, segment, weights, by)


def portfolio_loss(draws: Draws, new: NewLoans | None, asked: LossRequest) -> pd.DataFrame:
    if new is None:
        if draws.as_read.workouts:
            _check_own_exposure(draws.loans, asked.exposure)
        return open_workouts.total_loss(draws.now, asked)
    given = _by_regime(draws, asked)
    book, exposure = whole_book(draws, new, asked.exposure)
    assert exposure is not None
    _note_open_loans(new)
    if asked.regime in (None, "next"):
        new.findings += beyond_stay(draws, draws.next_period)
    chances = np.empty((2, len(book)))
    for row, value in zip(chances, given):
        if not isinstance(value, str) and not 0 <= value <= 1:
            raise InputError(f"A default probability lies between 0 and 1, not {value!r}.")
        row[:] = new.amounts(value, "a default probability", 1) if isinstance(value, str) else value
    if asked.performing:
        long_run = None if given[0] == 1 else chances[0]
        return losses.of_performing(draws, book, exposure, long_run, asked)
    return losses.at_given_chances(draws, book, exposure, chances, asked)


def _by_regime(draws: Draws, asked: LossRequest) -> list[float | str]:
    """The default probability, or its column, in the bad regime and in the good."""
    chance = asked.default_probability
    if asked.performing and (isinstance(chance, Mapping) or asked.regime not in ("next", None)):
        raise InputError(
            "A performing book is simulated for the next period, at the model's own rate of "
            "default. Leave out regime, and any default probabilities by regime."
        )
    if not isinstance(chance, Mapping):
        return [chance] * 2
    draws.require_cycle("default probability by regime")
    if set(chance) != {"bad", "good"}:
        raise InputError(
            "Default probabilities by regime need both 'bad' and 'good', and nothing else."
        )
    return [chance["bad"], chance["good"]]
