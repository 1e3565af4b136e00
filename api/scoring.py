"""Joins a file of new loans to the forecasts and risk figures."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.draws import NO_SECOND_REGIME, Draws
from recoverycycle.analysis.forecast import predict as forecast
from recoverycycle.analysis.forecast.predict import Outlook, Regime
from recoverycycle.analysis.risk import downturn as downturns
from recoverycycle.analysis.risk import losses, performing
from recoverycycle.analysis.risk import observed as realised
from recoverycycle.data import limits
from recoverycycle.data.errors import InputError, RecoveryWarning
from recoverycycle.data.files import Source
from recoverycycle.data.loans import Loans
from recoverycycle.data.reading.book import NewLoans, read_new
from recoverycycle.data.table import fold
from recoverycycle.models.predictive import Covariates

FAR = 3.0  # training sds beyond the training range


def _warn(message: str) -> None:
    warnings.warn(message, RecoveryWarning, stacklevel=4)


def read_book(
    draws: Draws, source: Source, read: dict[str, Any], extra: Sequence[str | None] = ()
) -> NewLoans:
    new = read_new(source, draws.loans, read, [name for name in extra if name])
    if draws.structure.regimes == 2 and not draws.keeps_both_regimes:
        _warn(f"{NO_SECOND_REGIME}, so these figures use the one regime that the data show.")
    lowest, highest = draws.loans.ranges
    beyond = ((new.x > highest + FAR) | (new.x < lowest - FAR)) & ~draws.loans.is_duration
    if beyond.any():
        names = ", ".join(np.array(draws.loans.covariates)[beyond.any(0)])
        _warn(
            f"{beyond.any(1).sum():,} loan(s) lie far outside the training range of {names}. "
            "Check the units."
        )
    return new


def _note_open_loans(new: NewLoans) -> None:
    resolved = new.options.get("resolved")
    if resolved and new.table.matches(resolved):
        _warn(
            f"{new.table.source} has the column {resolved!r}, which is not used: each loan is "
            "forecast as on the day of its default. For workouts that are under way, use "
            "open_workouts (recoverycycle workouts)."
        )


def _by_row(
    new: NewLoans, table: pd.DataFrame, source: Source, keep: Sequence[str] = ()
) -> pd.DataFrame:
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
        _warn(
            f"{new.table.source}: {len(new.problems):,} of {len(table):,} rows could not be "
            f"scored and are left blank. The first is row {new.table.cells.index[first]}: "
            f"{new.problems[first]}"
        )
    index = new.table.cells.index
    return table.set_axis(index if isinstance(source, pd.DataFrame) else index.rename("row"))


def predict(
    draws: Draws,
    source: Source,
    regime: Regime,
    quantiles: Sequence[float],
    keep: Sequence[str],
    read: dict[str, Any],
) -> pd.DataFrame:
    new = read_book(draws, source, read)
    periods = draws.loans.periods
    timed = regime is None and (draws.has_cycle or draws.structure.period_effects)
    position = new.positions() if timed else None
    _note_open_loans(new)
    if position is not None and (position < 0).any():
        _warn(
            f"{(position < 0).sum():,} loan(s) are dated before the fit's first period. Check the "
            "dates."
        )
    table = forecast.predict(
        Outlook(draws, regime, position), draws.as_new_defaults(new.x), quantiles
    )
    if position is not None:
        table["period"] = [periods.label(t) for t in position]
    else:
        is_next = draws.loans.has_periods and (timed or regime == "next")
        table["period"] = periods.label(periods.count) if is_next else None
    return _by_row(new, table, source, keep)


def update(draws: Draws, source: Source, read: dict[str, Any]) -> pd.DataFrame:
    draws.require_cycle("probability of a bad regime to update")
    new = read_book(draws, source, read)
    column = new.options["period"]
    if not new.table.matches(column) or (position := new.positions()) is None:
        raise InputError(f"{new.table.source} needs the column {column!r}, for each loan's period.")
    resolved, recovery = new.outcomes()
    new.problems = {i: problem for i, problem in new.problems.items() if resolved[i]}
    new.require_all("Leaving them out could bias the update.")
    if not resolved.any() or np.ptp(np.r_[position, 0]) > limits.PERIODS:
        raise InputError(
            f"{new.table.source} needs resolved loans, in periods near those of the fit."
        )
    table, effective = forecast.updated_cycle(
        draws, new.x[resolved], recovery[resolved], position[resolved]
    )
    if not effective >= 50:
        _warn(
            f"The new loans move the parameters so far that only {effective:.0f} draws count. Fit "
            "again with them."
        )
    return table


def _not_held(loans: Loans) -> InputError:
    return InputError(
        f"The fit holds only the columns {list(loans.determinants)}. For others, pass the file."
    )


def _check_own_exposure(loans: Loans, exposure: str | None) -> None:
    if exposure and fold(exposure) != fold(loans.account.options.get("exposure")):
        raise _not_held(loans)


def whole_book(
    draws: Draws, source: Source | None, exposure: str | None, read: dict[str, Any]
) -> tuple[Covariates, np.ndarray | None]:
    """The covariates and exposures of a book that must be scored in full, or of the fit's own."""
    if source is None:
        every = draws.completed
        _check_own_exposure(every, exposure)
        return draws.as_new_defaults(every.x), every.exposure if exposure else None
    new = read_book(draws, source, read, [exposure])
    new.require_all("A total without them would understate the loss.")
    return draws.as_new_defaults(new.x), new.amounts(exposure, "the exposure") if exposure else None


def downturn(
    draws: Draws,
    source: Source | None,
    by: str | None,
    exposure: str | None,
    per_loan: bool,
    periods: Sequence[int | str] | None,
    read: dict[str, Any],
) -> pd.DataFrame:
    loans = draws.loans
    if not loans.has_periods:
        raise InputError(
            "There is no downturn LGD: these loans have no periods. Read them with period "
            "(--period), and fit again."
        )
    chosen = downturns.worst_seen(draws) if periods is None else downturns.named(loans, periods)
    if source is None:
        every = draws.completed
        segment = realised.segments(every, by)
        weights = every.exposure
        if by and segment is None:
            raise _not_held(every)
        x, _ = whole_book(draws, None, exposure, read)
        if per_loan:
            table = downturns.by_loan(draws, x, chosen)
            if every.ids is not None:
                table.insert(0, loans.account.options["id"], every.ids, allow_duplicates=True)
            return table
    else:
        new = read_book(draws, source, read, [by, exposure])
        x = draws.as_new_defaults(new.x)
        if per_loan:
            kept = [name for name in (by, exposure) if name]
            return _by_row(new, downturns.by_loan(draws, x, chosen), source, kept)
        new.require_all("An average without them could mislead.")
        weights = new.amounts(exposure, "the exposure") if exposure else None
        segment = realised.labels(new.categories(by, "the segment")) if by else None
    if segment is not None and len(set(segment)) > limits.LEVELS:
        raise InputError(
            f"{by!r} has more than {limits.LEVELS} values. Group them, or ask for each loan "
            "(per_loan)."
        )
    return downturns.by_segment(draws, x, chosen, segment, weights, by)


@dataclass(frozen=True)
class LossRequest:
    """The arguments of `Fit.portfolio_loss`."""

    exposure: str
    performing: bool
    default_probability: float | str | Mapping[str, float | str]
    regime: Regime
    levels: Sequence[float]
    scenarios: int
    seed: int

    @property
    def simulation(self) -> tuple[Sequence[float], int, int]:
        return self.levels, self.scenarios, self.seed


def portfolio_loss(
    draws: Draws, source: Source | None, asked: LossRequest, read: dict[str, Any]
) -> pd.DataFrame:
    if source is None:
        return _loss_of_open_workouts(draws, asked)
    given = _by_regime(draws, asked)
    outlook = Outlook(draws, asked.regime, None, count=losses.DRAWS)
    new = read_book(draws, source, read, [asked.exposure])
    new.require_all("A total without them would understate the loss.")
    _note_open_loans(new)
    x = draws.as_new_defaults(new.x)
    exposure = new.amounts(asked.exposure, "the exposure")
    chances = np.empty((2, len(x)))
    for row, value in zip(chances, given):
        if not isinstance(value, str) and not 0 <= value <= 1:
            raise InputError(f"A default probability lies between 0 and 1, not {value!r}.")
        row[:] = new.amounts(value, "a default probability", 1) if isinstance(value, str) else value
    if not asked.performing:
        return losses.portfolio_loss(outlook, losses.Book(x, exposure, chances), *asked.simulation)
    offset = np.zeros(1) if given[0] == 1 else performing.relative_odds(draws.loans, chances[0])
    return performing.portfolio_loss(draws, x, exposure, offset, *asked.simulation)


def _by_regime(draws: Draws, asked: LossRequest) -> list[float | str]:
    """The default probability, or its column, in the bad regime and in the good."""
    chance = asked.default_probability
    if asked.performing:
        performing.require_counts(draws.loans)
        if isinstance(chance, Mapping) or asked.regime not in ("next", None):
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


def _loss_of_open_workouts(draws: Draws, asked: LossRequest) -> pd.DataFrame:
    workouts = draws.loans.workouts
    if workouts is None or not len(workouts.open):
        raise InputError("This fit has no open workouts to take as the book. Give a file of loans.")
    if asked.performing or asked.default_probability != 1 or asked.regime not in ("next", None):
        raise InputError(
            "Open workouts have defaulted already, each in its own period. Leave out performing, "
            "default_probability and regime, or give a file of loans."
        )
    _check_own_exposure(draws.loans, asked.exposure)
    assert workouts.open.exposure is not None
    return losses.of_open_workouts(draws, workouts.open.exposure, *asked.simulation)
