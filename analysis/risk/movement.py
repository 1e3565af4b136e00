"""Why the provision moved between two dates, loan by loan. Amounts are in money."""

import numpy as np
import pandas as pd

from recoverycycle.analysis.risk.cash import BOUNDS, best_estimates, labels_by
from recoverycycle.analysis.risk.observed import ALL
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.reading.identifiers import as_keys
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash import required

LINES = (
    *("opening", "unwinding", "cash_shortfall", "reforecast", "written_off", "balance_changes"),
    *("new_defaults", "model", "closing"),
)


def _standing(draws: Draws, by: str | None = None) -> pd.DataFrame:
    """Every default, by its identifier. `held` marks those in the provision."""
    loans, cash = required(draws)
    assert loans.workouts is not None
    panel = cash.panel
    flows = panel.payments
    table = pd.DataFrame(
        {
            "held": panel.is_open & ~panel.is_lost,
            "is_lost": panel.is_lost & panel.is_open,
            "was_sold": ~panel.is_open & (False if flows.sold is None else flows.sold),
            "cash": panel.net.sum(1) * panel.exposure,
            "cured": panel.cured * panel.exposure,
            "balance": np.where(panel.is_open, flows.balance, 0),
            "segment": labels_by(loans, by) if by else ALL,
            "worth": 0.0,
            "provision": 0.0,
        }
    )
    table.loc[panel.is_open, "worth"] = cash.further * cash.exposure
    table.loc[panel.is_open, "provision"] = best_estimates(cash)
    return table.set_axis(
        as_keys(loans.workouts.timeline.merged(loans.ids, loans.workouts.open.ids))
    )


def cash_since(opening: Draws, later: Draws) -> dict[str, tuple[float, float, float]]:
    """What the loans that were open have brought by the later date, and its 95% interval.

    Those that were sold or have left the records are out of both.
    """
    cash = required(opening)[1]
    then = _standing(opening)[cash.panel.is_open]
    now = _standing(later).reindex(then.index)
    is_followed = (now["is_lost"].eq(False) & now["was_sold"].eq(False)).to_numpy()
    paths = cash.paths if is_followed.all() else cash.simulate(cash.calendar, 1 * ~is_followed)
    between = cash.within(required(later)[1].panel.now - cash.panel.now)
    paid = (now["cash"] - then["cash"])[is_followed].sum(), paths.money[:, 0] @ between
    cured = now["cured"][is_followed].sum(), paths.money_cured[:, 0] @ between
    totals = {"cash": paid, "cash and cures": (paid[0] + cured[0], paid[1] + cured[1])}
    return {name: (came, *np.quantile(could, BOUNDS)) for name, (came, could) in totals.items()}


def by_loan(opening: Draws, rolled: Draws, closing: Draws, by: str | None) -> pd.DataFrame:
    """Each loan's share of each line, blank where it has none. `rolled` is the opening model."""
    cash = required(opening)[1]
    every = _standing(opening, by)
    middle = _standing(rolled)
    last = _standing(closing, by)
    is_held = cash.exposure > 0
    then = every[cash.panel.is_open][is_held]
    now = middle.reindex(then.index)
    is_open = now["held"].eq(True)

    years = (required(rolled)[1].panel.now - cash.panel.now) / 12
    between = cash.within(12 * years)
    coming = (cash.paths.cash + cash.paths.cured)[is_held] * cash.exposure[is_held, None]
    worth_of_between = (coming * cash.discounts(cash.rates[is_held])) @ between
    expected = coming @ between
    left = (then["worth"] - worth_of_between) * (1 + cash.rates[is_held]) ** years
    came = (now["cash"] + now["cured"] - then["cash"]).fillna(0)
    is_written_off = ~is_open & ~(now["cured"] > 0) & (then["balance"] - came > 0.005)
    lines = pd.DataFrame(
        {
            "opening": then["provision"],
            "unwinding": then["worth"] - expected - left,
            "cash_shortfall": expected - came,
            "reforecast": left - now["worth"].fillna(0),
            "written_off": (came - then["balance"]).where(is_written_off),
        }
    )
    lines.loc[~now["is_lost"].eq(False), "unwinding":] = np.nan  # nothing is known of their cash
    rest = now["provision"].fillna(0) - lines.sum(axis=1)
    lines["balance_changes"] = rest.where(rest.abs() > 1e-7)
    model = last["provision"].sub(middle["provision"], fill_value=0)
    others = {
        "new_defaults": middle["provision"][middle["held"]].drop(then.index, errors="ignore"),
        "model": model[model != 0],
        "closing": last["provision"][last["held"]],
    }
    table = pd.concat([lines, pd.DataFrame(others)], axis=1)
    return table.assign(segment=every["segment"].combine_first(last["segment"]))


def by_line(loans: pd.DataFrame, by: str | None) -> pd.DataFrame:
    """The lines of the whole book, and then those of each segment."""
    parts = [(ALL, loans), *(loans.groupby("segment") if by else ())]
    rows = [(s, line, part[line].count(), part[line].sum()) for s, part in parts for line in LINES]
    table = pd.DataFrame(rows, columns=["segment", "line", "loans", "provision"])
    return table if by else table.drop(columns="segment")


def about_absent(opening: Draws, closing: Draws) -> list[Finding]:
    then = _standing(opening).query("held")
    absent = then[~_standing(closing)["is_lost"].reindex(then.index).eq(False)]
    if not len(absent):
        return []
    text = (
        f"{len(absent):,} open workout(s) have left the records, the first {absent.index[0]!r}. "
        f"Their provision of {absent['provision'].sum():,.0f} goes out through balance_changes. If "
        "they have closed, keep them in the later files, with all their cash and their identifiers."
    )
    return [caution("workouts_absent", text)]
