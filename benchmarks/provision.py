"""Whether a ledger's provision holds steady. All books but Ally's are simulated.

`quarters` values one set of loans afresh at eight quarter-ends. `ally` does that, and forecasts
next year's cash, on a real ledger. `odd` adds one kind of odd row to a book of 700 loans. `sale`
sells 200 old loans of such a book. `scenario` sets a severe scenario's rise in the provision beside
the truth.
"""

import argparse

import cash
import common  # noqa: F401
import numpy as np
import pandas as pd

import recoverycycle as rc
from recoverycycle.analysis.backtest import cash as tested
from recoverycycle.models.parts.cash import OpenCash, Panel, sample_cash

SHORT = {"regimes": 1, "chains": 1, "draws": 500, "tune": 30}
# The month after each pool's last that is complete.
ALLY = {2017: 2021 * 12, 2019: 2023 * 12 + 6}


def with_a_tiny_loan(defaults, flows, end):
    """One closed loan of 3, with a fee of 450."""
    tiny = defaults[defaults["closed_on"] < end].tail(1).assign(loan_id="tiny", ead=3)
    tiny = tiny.assign(**dict.fromkeys(tiny.columns.intersection(cash.CURES.values())))
    fee = tiny[["loan_id"]].assign(booked_on=tiny["closed_on"], cash=-450.0)
    return pd.concat([defaults, tiny.dropna(axis=1)], ignore_index=True), pd.concat([flows, fee])


def _taken_back(defaults, flows, end, count, amount):
    day = end - pd.offsets.QuarterEnd(2)
    loans = defaults[(defaults["closed_on"] > end) & (defaults["default_date"] < day)].tail(count)
    paid = loans[["loan_id"]].assign(booked_on=day, cash=amount or loans["ead"])
    back = paid.assign(booked_on=day + pd.Timedelta(days=1), cash=-paid["cash"])
    return defaults, pd.concat([flows, paid, back])


def with_bounces(defaults, flows, end):
    """Twelve settlements that bounce across a quarter's end."""
    return _taken_back(defaults, flows, end, 12, None)


def with_a_misposting(defaults, flows, end):
    """A million on a quarter's last day, reversed on the next."""
    return _taken_back(defaults, flows, end, 1, 1e6)


ODD_ROWS = {"tiny loan": with_a_tiny_loan, "bounces": with_bounces, "misposting": with_a_misposting}


def filed(fit):
    return pd.Series(
        {
            "provision": fit.open_workouts()["provision"].sum(),
            "rwa": fit.capital()["rwa"].sum(),
            "next year": fit.collections()["expected_cash"][0],
        }
    )


def fitted(defaults, flows, seed, **options):
    options |= cash.CURES if "cured_on" in defaults else {}
    ledger = rc.read_ledger(defaults, flows, as_of=2019, **cash.NAMES, **options)
    loans = rc.read_loans(ledger, resolved="closed_on", out_of_range="keep")
    return rc.fit(loans, random_seed=seed, progressbar=False, **SHORT)


def forecast(panel, month, seed):
    then = panel.at(month)
    return OpenCash(then, sample_cash(then, {}, None, seed, 250), seed)


def quarters(kind, seed):
    panel = Panel.of(cash.read(*cash.book(kind, seed), 2015)[0])
    months = range(2013 * 12 + 9, 2015 * 12 + 7, 3)
    change = tested.steadiness(forecast(panel, month, seed) for month in months)["change"].abs()
    return {"mean step": change.mean(), "largest step": change.max()}


def odd(kind, seed):
    files = cash.book(kind, seed, 700)
    plain = filed(fitted(*files, seed))
    end = pd.Timestamp("2019-12-31")
    changed = {name: filed(fitted(*add(*files, end), seed)) for name, add in ODD_ROWS.items()}
    return {f"{n}: {k}": abs(v) for n, one in changed.items() for k, v in (one / plain - 1).items()}


def sale(kind, seed):
    defaults, flows = cash.book(kind, seed, 700)
    day = pd.Timestamp("2019-11-15")
    old = defaults[defaults["closed_on"] > "2019-12-31"].head(200)
    flows = flows[~(flows["loan_id"].isin(old["loan_id"]) & (flows["booked_on"] >= day))]
    owed = old["ead"] - old["loan_id"].map(flows.groupby("loan_id")["cash"].sum()).fillna(0)
    flows = pd.concat([flows, old[["loan_id"]].assign(booked_on=day, cash=0.1 * owed)])
    is_sold = defaults.index.isin(old.index)
    defaults = defaults.assign(how=np.where(is_sold, "sale", "other"))
    defaults.loc[is_sold, "closed_on"] = day
    fit = fitted(defaults, flows, seed, sold='how == "sale"')
    is_later = flows["loan_id"].isin(fit.loans.workouts.open.ids) & (
        flows["booked_on"].dt.year == 2020
    )
    return {"next year over the truth": filed(fit)["next year"] / flows["cash"][is_later].sum()}


def scenario(_, seed):
    found = {}
    for strength in (0.3, 0.0):
        fit, scenarios, truth = cash.driven_fit(seed, strength, **SHORT)
        base, severe = (
            fit.open_workouts(scenario=s)["provision"].sum() for s in scenarios.values()
        )
        if strength:
            found["share of the rise"] = (severe - base) / (truth["severe"] - truth["baseline"])
    return found | {"moved by noise": abs(severe / base - 1)}


def ally():
    for pool, end in ALLY.items():
        as_of = str(pd.Period(year=end // 12, month=end % 12 + 1, freq="M") - 1)
        ledger = rc.read_ledger(*cash.ally(pool), rate=0, as_of=as_of, **cash.NAMES)
        loans = rc.read_loans(
            ledger, resolved="closed_on", covariates=["size", "score", "rate", "new_car"]
        )
        panel = Panel.of(loans)
        first = int(panel.began.min() + 9) // 3 * 3 + 3
        forecasts = [forecast(panel, month, 1) for month in range(first, first + 24, 3)]
        print(pool, tested.steadiness(forecasts).round(3), sep="\n")
        book = pd.DataFrame(
            tested.scored(one, panel) for one in forecasts if one.panel.now + 12 <= end
        )
        misses = book[["expected_cash", "triangle_cash"]].div(book["realised_cash"], axis=0) - 1
        held = book["realised_cash"].between(book["expected_cash_low"], book["expected_cash_high"])
        print(f"mean miss in the next year's cash; the interval held {held.sum()} of {len(held)}")
        print(misses.abs().mean().round(3))


if __name__ == "__main__":
    studies = {"quarters": quarters, "odd": odd, "sale": sale, "scenario": scenario}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=[*studies, "ally"])
    parser.add_argument("--kinds", nargs="+", default=cash.KINDS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(1, 6))
    given = parser.parse_args()
    if given.study == "ally":
        ally()
    for kind in {"ally": (), "scenario": ["driven"]}.get(given.study, given.kinds):
        table = pd.DataFrame([studies[given.study](kind, seed) for seed in given.seeds])
        print(kind, table.agg(["min", "mean", "max"]).T.round(3), sep="\n", flush=True)
