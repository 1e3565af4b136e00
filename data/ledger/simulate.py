"""A simulated lender's defaults and ledger, whose whole future is known.

Its laws are not the model's. Each borrower has a hidden will to pay, which fades. Payments are
lumpy, and may pass the exposure by some interest. Some loans return to health, lawyers send bills,
write-offs come in one batch every other year, and a little cash follows them.
"""

from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.errors import InputError

FIRST_MONTH = np.datetime64("2010-01")
LONGEST = 150  # months for which a loan may pay


def simulate_ledger(loans: int, years: int, seed: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The defaults of so many years, and all their flows, those after the last year too."""
    if loans < 1 or years < 1:
        raise InputError("A simulated ledger needs at least one loan and one year.")
    rng = np.random.default_rng(seed)
    began = np.sort(rng.integers(12 * years, size=loans))
    cover = rng.beta(2, 2, loans).round(2)
    is_firm = rng.random(loans) < 0.3
    ead = rng.lognormal(9.5 + is_firm, 0.8).round()
    will = rng.gamma(0.6, 1 / 0.6, loans) * np.exp(1.5 * (cover - 0.5))
    fading = np.where(is_firm, 40.0, 18.0)
    owed = rng.uniform(1, 1.08, loans)
    closed = np.full(loans, -1)
    cure_balance = np.full(loans, np.nan)
    flows = []
    for age in range(1, LONGEST + 1):
        month = began + age
        climate = 0.3 * np.sin(month / 14) - 0.5 * ((month >= 54) & (month < 72))
        is_open = closed < 0
        chance = 0.13 * will * np.exp(climate - age / fading) * np.where(is_open, 1, 0.3)
        pays = (owed > 0) & (rng.random(loans) < -np.expm1(-chance))
        cash = np.minimum(owed, rng.lognormal(-2.6 + 0.5 * is_firm + 0.3 * climate, 1.0)) * pays
        bills = (is_open & (rng.random(loans) < 0.015)) * rng.gamma(2, 0.004, loans)
        for share in (cash, -bills):
            (loan,) = share.nonzero()
            flows.append((loan, month[loan], (share * ead)[loan].round(2)))
        owed = owed - cash
        cures = is_open & pays & (owed > 0) & (rng.random(loans) < 0.05 * (age < 18))
        cure_balance[cures] = (np.minimum(owed, 1) * ead)[cures].round(2)
        owed[cures] = 0
        is_batch = (month % 24 == 11) & (age > 42) & (rng.random(loans) < 0.7)
        closed = np.where(is_open & ((owed <= 0) | is_batch | (age == LONGEST)), month, closed)

    def dates(month: np.ndarray, day: Any) -> np.ndarray:
        return (FIRST_MONTH + month.astype("m8[M]")).astype("M8[D]") + np.asarray(day, "m8[D]")

    ids = np.char.mod("L%06d", np.arange(loans))
    loan, month, amount = (np.concatenate(column) for column in zip(*flows))
    defaults = {
        "loan_id": ids,
        "default_date": dates(began, rng.integers(28, size=loans)),
        "ead": ead,
        "cover": cover,
        "borrower": np.where(is_firm, "firm", "person"),
        "closed_on": dates(closed, 27),
        "cured_on": np.where(np.isnan(cure_balance), np.datetime64("NaT", "D"), dates(closed, 27)),
        "balance_at_cure": cure_balance,
    }
    booked = dates(month, rng.integers(28, size=len(loan)))
    ledger = pd.DataFrame({"loan_id": ids[loan], "booked_on": booked, "cash": amount})
    return pd.DataFrame(defaults), ledger.sort_values("booked_on", kind="stable", ignore_index=True)


def simulate_snapshots(loans: int, years: int, seed: int | None) -> pd.DataFrame:
    """Simulated defaults by month-end, each from a year before, beside as many sound loans."""
    defaults, flows = simulate_ledger(loans, years, seed)
    began, closed, booked = (
        (dates.to_numpy().astype("M8[M]") - FIRST_MONTH).astype(int)
        for dates in (defaults["default_date"], defaults["closed_on"], flows["booked_on"])
    )
    month = np.arange(-1, 12 * years)
    paid = np.zeros((loans, len(month) + LONGEST))
    np.add.at(paid, (flows["loan_id"].str[1:].astype(int), booked + 1), flows["cash"])
    paid = paid[:, : len(month)]
    is_cured = defaults[["cured_on"]].notna().to_numpy()
    has_ended = month >= closed[:, None]
    owed = np.maximum(defaults[["ead"]].to_numpy() - paid.cumsum(1), 1)
    columns = {
        "balance": np.where(has_ended & ~is_cured, 0, owed),
        "days_past_due": 120 * ((month >= began[:, None]) & ~has_ended),
        "paid": paid,
        "written_off": owed * ((month == closed[:, None]) & ~is_cured & (owed > 1)),
    }
    has_row = (month <= closed[:, None]) | is_cured | (paid != 0)
    loan, t = np.nonzero(has_row & (month >= began[:, None] - 12))
    rows = defaults.loc[loan, ["loan_id", "cover", "borrower"]].rename(
        columns={"loan_id": "account"}
    )
    following = (FIRST_MONTH + (month[t] + 1).astype("m8[M]")).astype("M8[D]")
    rows.insert(1, "month", following - np.timedelta64(1, "D"))
    rows = rows.assign(**{name: values[loan, t].round(2) for name, values in columns.items()})
    sound = rows[month[t] < began[loan] + 48].assign(days_past_due=0, paid=0.0, written_off=0.0)
    sound = sound.assign(account="S" + sound["account"], balance=defaults["ead"][sound.index])
    return pd.concat([rows, sound]).sort_values("month", kind="stable", ignore_index=True)
