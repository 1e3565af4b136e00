"""What the training loans lost in their worst years, to set beside the downturn LGD.

An open workout counts at its forecast, and each figure has the share of its loans that do.
"""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.findings import history
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import MISSING_LEVEL
from recoverycycle.data.loans import Loans
from recoverycycle.data.table import fold, tidy
from recoverycycle.models.fitted.draws import Draws

ALL = "(all)"
Figures = dict[str, Any]
WEIGHTINGS = "count", "exposure"
_FLAGS = {"true": "1", "yes": "1", "y": "1", "false": "0", "no": "0", "n": "0"}


@dataclass(frozen=True)
class Lost:
    worst_years_lgd: float = np.nan
    worst_years: str = ""
    reference_lgd: float = np.nan
    reference_years: str = ""
    reference_forecast_share: float = np.nan
    worst_years_forecast_share: float = np.nan


def labels(values: np.ndarray) -> np.ndarray:
    """The name of each loan's segment."""
    codes, uniques = pd.factorize(values)
    return np.array([tidy(u) for u in uniques.tolist()] + [MISSING_LEVEL], dtype=object)[codes]


def segments(loans: Loans, by: str | None) -> np.ndarray | None:
    """The training loans' segments, if `by` is one of their determinants."""
    known = {fold(name): values for name, values in loans.determinants.items()}
    return labels(known[fold(by)]) if by and fold(by) in known else None


def of_members(loans: Loans, members: np.ndarray, least: int = 1) -> dict[str, Figures]:
    """By weighting. A figure that rests on fewer than `least` loans is blank.

    The worst years are the whole book's two of lowest mean recovery. The reference value is the
    simple mean of the average LGDs of the members' two years with most loss for their exposure.
    """
    year = history.year_of_period(loans)[loans.period]
    # A thin year counts, but not on the strength of a few forecasts.
    whole = history.yearly(loans)
    filled = history.well_filled(whole)
    thin = np.intersect1d(whole.index.difference(filled.index), year[~loans.observed])
    counted = members & ~np.isin(year, thin)
    own = history.yearly(loans, counted).nlargest(2, "loss_rate").sort_index()
    own = own if own["loans"].sum() >= least else own[:0]
    worst = sorted(filled.nlargest(2, "lgd").index)
    chosen = members & np.isin(year, worst)
    is_forecast = pd.Series(~loans.observed)
    shares = is_forecast[members & np.isin(year, own.index)].mean(), is_forecast[chosen].mean()
    found = {}
    for weighting, weights in zip(WEIGHTINGS, (np.ones(len(loans)), loans.exposure)):
        lgd = np.nan
        if weights is not None and chosen.sum() >= least:
            lgd = 1 - np.average(loans.realised[chosen], weights=weights[chosen])
        years = " and ".join(map(str, worst)), ", ".join(map(str, own.index))
        found[weighting] = asdict(Lost(lgd, years[0], own["lgd"].mean(), years[1], *shares))
    return found


def by_segment(draws: Draws, by: str | None, names: list[str]) -> dict[str, dict[str, Figures]]:
    """For the whole book and each segment named, by weighting. An unknown segment's are blank."""
    kinds = {fold(name): kind for name, kind in draws.outline.design.kinds.items()}
    as_trained = {name: name for name in [ALL, *names]}
    if kinds.get(fold(by or "")) == "flag":  # the fit holds 0 and 1, however a book writes them
        as_trained |= {name: _FLAGS.get(name.casefold(), name) for name in names}
    if kept := draws.kept.get("lost"):
        found = kept.get(fold(by or ""), {}) | kept[""]
        blank = asdict(Lost(worst_years=found[ALL]["count"]["worst_years"]))
        return {
            name: {w: blank | found.get(own, {}).get(w, {}) for w in WEIGHTINGS}
            for name, own in as_trained.items()
        }
    loans = draws.completed
    past = segments(loans, by)
    members = {name: own == ALL or past == own for name, own in as_trained.items()}
    return {name: of_members(loans, np.broadcast_to(m, len(loans))) for name, m in members.items()}


def about_forecasts(table: pd.DataFrame) -> list[Finding]:
    """Says which of the table's historical figures are partly forecasts."""
    shares = table.filter(like="_forecast_share").max()
    texts = [f"{n.replace('forecast_share', 'lgd')} ({v:.0%})" for n, v in shares.items() if v > 0]
    text = (
        f"Up to these shares of the loans behind {' and '.join(texts)} are still open, and count "
        "at their forecasts. For the closed loans alone, see cycle()."
    )
    return [caution("includes_forecasts", text)] if texts else []
