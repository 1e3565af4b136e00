"""The expected credit loss of loans in stage 3 that are among the fit's open workouts."""

from collections.abc import Sequence

import numpy as np

from recoverycycle.analysis.risk import open_workouts
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts import cash as ledger
from recoverycycle.models.parts.workouts.durations import required

MUCH_APART = 0.01  # between the book's total and the ledger's


def losses(
    draws: Draws,
    place: np.ndarray,
    exposure: np.ndarray,
    rate: np.ndarray,
    paths: Sequence[DriverPath | None],
) -> tuple[np.ndarray, list[Finding]]:
    """As (loan, scenario): the book's `exposure` less the further cash of the workout at `place`.

    A blank `rate` is the ledger's. A loan that owes nothing has been repaid, and loses nothing.
    """
    findings = about_scenarios(draws) if any(paths) else []
    if "cash" in draws.staged:
        findings += _about_the_book(draws, place, exposure, rate)
        further = np.column_stack([_of_ledger(ledger.under(draws, p), place, rate) for p in paths])
    else:
        further = _without_ledger(draws, place, exposure)[:, None]
    return np.maximum(exposure[:, None] - further, 0) * (exposure[:, None] > 0), findings


def _of_ledger(draws: Draws, place: np.ndarray, rate: np.ndarray) -> np.ndarray:
    _, cash = ledger.required(draws)
    further = cash.further[place]
    if (other := np.abs(rate - cash.rates[place]) > 1e-9).any():
        coming = (cash.paths.cash + cash.paths.cured)[place[other]]
        further[other] = (coming * cash.discounts(rate[other])).sum(1)
    return further * cash.exposure[place]


def _without_ledger(draws: Draws, place: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Further cash has no dates then. An amount that is not known is a share of the book's."""
    still = required(draws.as_read).open
    recovery = open_workouts.by_loan(draws, ())["expected_recovery"].to_numpy()[place]
    if still.recovered is None or still.exposure is None:
        so_far = 0.0 if still.recovered is None else still.recovered[place].clip(max=0.999)
        return exposure * np.minimum((recovery - so_far) / (1 - so_far), 1)
    return (recovery - still.recovered[place]) * still.exposure[place]


def about_scenarios(draws: Draws) -> list[Finding]:
    if "cash" in draws.staged and draws.staged["cash"].drivers is not None:
        return []
    remedy = (
        "It was saved by an earlier release" if draws.staged else "That needs a ledger (--ledger)"
    )
    text = f"Scenarios do not move this fit's open workouts. {remedy}: fit again for it."
    return [caution("scenario_misses_workouts", text)]


def _about_the_book(
    draws: Draws, place: np.ndarray, exposure: np.ndarray, rate: np.ndarray
) -> list[Finding]:
    loans, cash = ledger.required(draws)
    found = []
    balance = cash.panel.payments.balance[cash.panel.is_open][place].sum()
    if abs(exposure.sum() - balance) > MUCH_APART * balance:
        text = (
            f"The book's stage 3 loans owe {exposure.sum():,.0f}, and by the ledger the same loans "
            f"owe {balance:,.0f}. The ECL is on the book's figure, with the ledger's further cash. "
            "Check that both are of one date, and in one unit."
        )
        found.append(caution("balances_differ", text))
    if (np.abs(cash.rates[place] - rate) > 1e-6).any():
        text = (
            f"The ledger was discounted at {loans.account.options['ledger']['rate']}. Stage 3 is "
            "discounted at the book's rate, so it differs from the provision of open_workouts."
        )
        found.append(remark("rates_differ", text))
    return found
