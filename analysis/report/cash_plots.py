"""The figures of a fit with a ledger."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from recoverycycle.analysis.report import plots
from recoverycycle.analysis.report.plots import Plot
from recoverycycle.analysis.risk import cash
from recoverycycle.data.errors import InputError
from recoverycycle.models.fitted.draws import Draws

MAX_YEARS = 12  # shown; the tables have all


def vintages(draws: Draws) -> Plot:
    table = cash.vintages(draws, "year", "quarter")
    figure, (ax,) = plots.panels(1, 4.4)
    by_year = table[table["age"] <= 4 * MAX_YEARS].groupby("period")
    for colour, (year, part) in zip(
        colormaps["viridis"](np.linspace(0, 0.9, len(by_year))), by_year
    ):
        age = np.r_[0, part["age"] / 4]
        recovered = np.r_[0, part["recovered"]]
        seen = (~part["forecast"]).sum()
        ax.plot(age[: seen + 1], recovered[: seen + 1], color=colour, lw=2, label=year)
        ax.plot(age[seen:], recovered[seen:], color=colour, lw=1, ls="--")
    ax.set(
        xlabel="Years since default (solid: observed; dashed: forecast)",
        ylabel="Share of exposure recovered",
    )
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(
        title="Defaulted in", loc="outside right upper", frameon=False, ncols=1 + len(by_year) // 16
    )
    return figure


def collections(draws: Draws) -> Plot:
    return cash_bars(cash.collections(draws, "year", None)[:MAX_YEARS])


def waterfall(movement: pd.DataFrame | None) -> Plot:
    """The whole book's lines. The axis is cut, so that small moves show beside large totals."""
    if movement is None or "line" not in movement:
        raise InputError('Give the result of movement, as in fit.plot("movement", table).')
    amounts = movement.drop_duplicates("line").set_index("line")["provision"]
    running = amounts[:-1].cumsum().to_numpy()
    figure, (ax,) = plots.panels(1, 3.8)
    colours = [plots.COLOURS["bad" if amount > 0 else "good"] for amount in amounts[1:-1]]
    ax.bar(
        amounts.index.str.replace("_", "\n").str.capitalize(),
        amounts,
        bottom=np.r_[0, running[:-1], 0],
        color=[plots.GREY, *colours, plots.GREY],
    )
    tops = np.maximum(np.r_[running, 0], np.r_[0, running])
    for k, (amount, top) in enumerate(zip(amounts, tops)):
        ax.text(k, top, f"{round(amount):,}", ha="center", va="bottom", fontsize=9)
    room = 0.15 * np.ptp(running) + 0.002 * running.max() + 1
    lowest = running.min() - room
    ax.set(
        ylabel="Provision",
        ylim=(lowest if running.min() < 0 else max(lowest, 0), tops.max() + room),
    )
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    return figure


def cash_bars(table: pd.DataFrame) -> Plot:
    """Each period's forecasts, and in a back-test what was collected."""
    figure, (ax,) = plots.panels(1, 3.6)
    at = table["period"].astype(str)
    ax.bar(at, table["expected_cash"], color=plots.COLOURS["good"], alpha=0.45, label="Expected")
    ax.vlines(
        at,
        table["expected_cash_low"],
        table["expected_cash_high"],
        color=plots.COLOURS["good"],
        label="95% interval",
    )
    ax.plot(at, table["triangle_cash"], "^", color=plots.COLOURS["bad"], label="Run-off triangle")
    if "realised_cash" in table:
        ax.plot(at, table["realised_cash"], "o", color="black", label="Collected")
    ax.set(ylabel="Open loans' cash, net of costs")
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    plots.legend_below(ax)
    return figure
