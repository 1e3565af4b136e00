"""From downturn LGD to a risk weight, by the Basel framework's IRB formulas (CRE31 and CRE32)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from recoverycycle.analysis.forecast.large_books import book_lgd
from recoverycycle.analysis.forecast.outlook import in_periods
from recoverycycle.analysis.risk.cash import shared_sd
from recoverycycle.analysis.risk.downturn import Downturn, Figures
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash.paths import OpenCash

CLASSES = "corporate", "mortgage", "revolving", "retail"
LGD_FLOORS = np.array([0.25, 0.05, 0.5, 0.3])  # by class; unsecured, but for the mortgages
PD_FLOORS = np.array([0.0005, 0.0005, 0.001, 0.0005])
MATURITIES = 1.0, 5.0  # years
SALES = 5.0, 50.0  # millions of euros
LARGE_SALES = 500.0  # above which a bank may not use its own LGD
MIN_MARGIN = 1e-4
LGDS = ["downturn_lgd", "default_weighted_lgd"]


def risk_weight(
    chance: np.ndarray,
    lgd: np.ndarray,
    kind: np.ndarray,
    maturity: np.ndarray,
    sales: np.ndarray,
    is_financial: np.ndarray | bool = False,
) -> np.ndarray:
    """As a share of the exposure. `kind` is a position in `CLASSES`. `sales` may be NaN."""
    corporate, retail = (np.expm1(-k * chance) / np.expm1(-k) for k in (50, 35))
    smallness = np.nan_to_num((SALES[1] - np.clip(sales, *SALES)) / (SALES[1] - SALES[0]))
    of_firms = (0.24 - 0.12 * corporate - 0.04 * smallness) * np.where(is_financial, 1.25, 1)
    by_class = [of_firms, 0.15, 0.04, 0.16 - 0.13 * retail]
    correlation = np.choose(kind, by_class)
    stressed = ndtr(
        (ndtri(chance) + np.sqrt(correlation) * ndtri(0.999)) / np.sqrt(1 - correlation)
    )
    slope = (0.11852 - 0.05478 * np.log(chance)) ** 2
    for_maturity = (1 + (np.clip(maturity, *MATURITIES) - 2.5) * slope) / (1 - 1.5 * slope)
    return 12.5 * lgd * (stressed - chance) * np.where(kind == 0, for_maturity, 1)


def estimation_margin(lgd: np.ndarray, confidence: float) -> np.ndarray:
    """What takes a downturn LGD, given by draw, from its mean to its `confidence` quantile."""
    return np.maximum(np.quantile(lgd, confidence, axis=0) - lgd.mean(0), MIN_MARGIN)


def own_lgds(
    draws: Draws, book: Book, exposure: np.ndarray, chosen: Downturn, confidence: float
) -> pd.DataFrame:
    """Each loan's LGDs, and the margin of the whole book, weighted by exposure."""
    table = Figures(draws, chosen, min(len(book), 5000)).by_loan(book, LGDS)
    some = (draws.by_regime if draws.has_cycle else draws).thinned(1000)
    lgd = book_lgd(
        some, book, in_periods(some, chosen.weights), exposure if exposure.any() else None
    )
    return table.assign(margin_c=estimation_margin(lgd, confidence), downturn_periods=chosen.labels)


@dataclass(frozen=True)
class Claims:
    """What the formulas take of each performing loan, before Basel's limits."""

    exposure: np.ndarray
    kind: np.ndarray
    chance: np.ndarray
    maturity: np.ndarray
    sales: np.ndarray
    margin: np.ndarray
    floor: np.ndarray
    supervisory_lgd: np.ndarray
    is_financial: np.ndarray


def of_performing(lgds: pd.DataFrame, claims: Claims) -> tuple[pd.DataFrame, list[Finding]]:
    """`lgds` has the columns of `own_lgds`, and any others to keep."""
    margin_c = lgds["margin_c"].to_numpy()
    is_own = np.isnan(claims.supervisory_lgd)
    unfloored = lgds[LGDS].max(axis=1).to_numpy() + claims.margin + margin_c
    lgd = np.where(is_own, np.maximum(unfloored, claims.floor), claims.supervisory_lgd)
    chance = np.maximum(claims.chance, PD_FLOORS[claims.kind])
    weight = risk_weight(
        chance, lgd, claims.kind, claims.maturity, claims.sales, claims.is_financial
    )
    table = lgds.drop(columns=["margin_c", "downturn_periods"]).assign(
        margin=claims.margin * is_own,
        margin_c=margin_c * is_own,
        floor=claims.floor * is_own,
        lgd=lgd,
        asset_class=np.array(CLASSES)[claims.kind],
        default_probability=chance,
        exposure=claims.exposure,
        risk_weight=weight,
        rwa=weight * claims.exposure,
        expected_loss=chance * lgd * claims.exposure,
        downturn_periods=lgds["downturn_periods"],
    )
    is_corporate = claims.kind == 0
    changed = {
        "the floor on PD": chance > claims.chance,
        "the floor on LGD": is_own & (lgd > unfloored),
        "maturity": is_corporate & (np.clip(claims.maturity, *MATURITIES) != claims.maturity),
        "sales": is_corporate & (claims.sales < SALES[0]),
    }
    counts = [f"{what} for {rows.sum():,}" for what, rows in changed.items() if rows.any()]
    text = f"Basel's limits changed these inputs, for so many loans: {'; '.join(counts)}."
    findings = [remark("inputs_limited", text)] if counts else []
    if free := (claims.supervisory_lgd == 0).sum():
        text = f"{free:,} loan(s) have a supervisory LGD of 0. For none, leave a blank."
        findings.append(caution("placeholder", text))
    barred = is_corporate & is_own & ((claims.sales > LARGE_SALES) | claims.is_financial)
    if barred.any():
        text = (
            f"{barred.sum():,} loan(s) are to financial firms, or to firms with sales over "
            f"{LARGE_SALES:.0f} million, for which Basel allows no LGD of a bank's own. They have "
            "the fit's. Give supervisory_lgd (--supervisory-lgd)."
        )
        findings.append(caution("needs_supervisory_lgd", text))
    return table, findings


def of_defaulted(
    found: pd.DataFrame, cash: OpenCash, margin: np.ndarray, floor: np.ndarray, confidence: float
) -> pd.DataFrame:
    """Capital for what a downturn would add to the best estimates of the open workouts `found`."""
    names = found.columns[: found.columns.get_loc("expected_recovery")]
    balance = found["balance"]
    doubt = ndtri(confidence) * shared_sd(cash, cash.exposure) / max(balance.sum(), 1e-12)
    margin_c = max(doubt, MIN_MARGIN)
    lgd = np.maximum(found["lgd_in_default"] + margin + margin_c, floor)
    weight = 12.5 * (lgd - found["elbe"]).clip(lower=0)
    return found[[*names, "elbe", "lgd_in_default"]].assign(
        margin=margin,
        margin_c=margin_c,
        floor=floor,
        lgd=lgd,
        exposure=balance,
        risk_weight=weight,
        rwa=(weight * balance).fillna(0),
        expected_loss=found["provision"],
    )
