"""The report's figures on the provision for open workouts."""

from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.risk import cash, observed
from recoverycycle.data.ledger.options import ledger_rate
from recoverycycle.models.fitted.draws import Draws

AGES = {"under 1 year": 1, "1 to 2 years": 2, "2 to 3 years": 3, "3 to 5 years": 5}
AGES |= {"over 5 years": 1000}
MAX_SEGMENTS = 12


def provision(draws: Draws) -> dict[str, Any]:
    loans, open_cash = cash.required(draws)
    assert loans.workouts is not None
    still = loans.workouts.open
    table = cash.provisions(draws).assign(id=still.ids, age=open_cash.ages, loans=1)
    ways = {"Time in default": pd.cut(table["age"], [0, *AGES.values()], labels=list(AGES))}
    for name, values in still.determinants.items():
        if len(ways) < 4 and 1 < len(pd.unique(values)) <= MAX_SEGMENTS:
            ways[f"By {name}"] = pd.Series(observed.labels(values))
    table = table[open_cash.exposure > 0]
    total = table["provision"].sum()
    further = open_cash.paths.further @ open_cash.exposure
    rate = ledger_rate(loans.account.options)
    by_year = cash.collections(draws, "year", None)
    sums = ["expected_cash", "triangle_cash"]
    return {
        "loans": len(table),
        "is_short": bool(loans.workouts.dropped),
        "balance": table["balance"].sum(),
        "provision": total,
        "outcomes": total + further.mean() - np.quantile(further, [0.975, 0.025]),
        "in_downturn": (table["lgd_in_default"] * table["balance"]).sum(),
        "rate": f"{100 * rate:g}% a year" if isinstance(rate, float) else f"each loan's {rate}",
        "splits": {
            title: table.groupby(key, observed=True)[["loans", "balance", "provision"]].sum()
            for title, key in ways.items()
        },
        "largest": table.nlargest(10, "balance"),
        "cured": open_cash.exposure @ open_cash.paths.cured.sum(1),
        "collections": by_year[:6],
        "sums": {"Later": by_year[6:][sums].sum(), "In all": by_year[sums].sum()},
        "reconciliation": loans.account.reconciliation,
    }
