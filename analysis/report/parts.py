"""The report's sections and figures for the parts that only some fits have."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import PercentFormatter

from recoverycycle.analysis.report import cash_plots, plots
from recoverycycle.analysis.report.plots import COLOURS, GREY, Plot
from recoverycycle.analysis.report.provision import provision
from recoverycycle.analysis.risk.stress import WEIGHTED
from recoverycycle.analysis.tables.groups import groups
from recoverycycle.data.errors import InputError
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.fitted.intervals import estimates
from recoverycycle.models.parts import default_counts
from recoverycycle.models.parts.drivers import driver_effects
from recoverycycle.models.parts.workouts import checks

MAX_LEVELS = 30  # shown for a group
_TITLES = {"expected_lgd": "Expected LGD", "default_rate": "Rate of default"}
_LINES = [COLOURS["good"], COLOURS["bad"], "#7a4fa3", "#2e7d32", "#b26a00"]


def durations(draws: Draws) -> Plot:
    curves = checks.resolution(draws)
    figure, (left, right) = plots.panels(2, 3.6)
    classes = checks.lgd_by_duration(draws)
    time = np.r_[0, curves["duration"]]
    freq = draws.loans.periods.freq
    left.plot(
        time, np.r_[1, curves["kaplan_meier"]], ".-", ms=3, color="black", label="Kaplan-Meier"
    )
    left.plot(time, np.r_[1, curves["model"]], color=COLOURS["good"], label="Model")
    left.set(ylabel="Workouts still open", ylim=(0, 1.02))
    observed = classes["duration"], classes["lgd"], 2 * classes["standard_error"]
    right.errorbar(*observed, fmt="o", ms=4, color="black", label="Resolved loans, ± 2 se")
    right.plot(classes["duration"], classes["model"], color=COLOURS["good"], label="Model")
    right.set(ylabel="LGD")
    for ax in (left, right):
        ax.set(xlabel=f"{'Period' if freq == 'index' else freq.title()}s since default")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(frameon=False, loc="upper right" if ax is left else "lower right")
    return figure


def default_rates(draws: Draws, cycle: pd.DataFrame) -> Plot:
    counts = default_counts.required(draws.context)
    figure, (left, right) = plots.panels(2)
    left.plot(counts.defaults / counts.trials, "o", ms=3.5, color="black", label="Observed")
    left.plot(cycle["default_rate"], color=COLOURS["good"], label="Fitted")
    left.set(ylabel="Rate of default")
    left.legend(frameon=False)
    plots.period_axis(left, draws.loans.periods.labels)
    lgd = 1 - cycle.get("final_recovery", cycle["mean_recovery"])
    right.plot(cycle["default_rate"], lgd, "o-", ms=4, lw=0.5, color=GREY, mfc="black", mec="none")
    counted = ", with open loans' forecasts" * ("final_recovery" in cycle)
    right.set(xlabel="Fitted rate of default", ylabel=f"Mean LGD{counted}")
    for axis in (left.yaxis, right.xaxis, right.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    return figure


def levels(table: pd.DataFrame) -> Plot:
    """The largest levels of each of the first groups, in the order of their effects."""
    largest = list(table.groupby("group").head(MAX_LEVELS).groupby("group"))[:3]
    rows = max(len(part) for _, part in largest) if largest else 1
    figure, axes = plots.panels(max(len(largest), 1), 1.3 + 0.2 * rows)
    for ax, (group, part) in zip(axes, largest):
        part = part.sort_values("mean")
        at = np.arange(len(part))
        ax.axvline(0, color=GREY, lw=0.8)
        ax.hlines(at, part["hdi_low"], part["hdi_high"], color=COLOURS["good"], lw=1.6)
        ax.plot(part["mean"], at, "o", ms=4, color=COLOURS["good"])
        labels = [f"{level[:24]} ({loans:,})" for level, loans in zip(part["level"], part["loans"])]
        ax.set_yticks(at, labels, parse_math=False)
        ax.set_title(f"{group} (loans)", parse_math=False)
        ax.set(xlabel="Points of recovery, with 95% HDI")
    return figure


def stress(table: pd.DataFrame | None) -> Plot:
    if table is None or "scenario" not in table:
        raise InputError('Give the result of stress, as in fit.plot("stress", fit.stress(...)).')
    shown = [name for name in (*_TITLES, "expected_loss") if name in table]
    figure, axes = plots.panels(len(shown), 3.8)
    periods = pd.Index(table["period"].unique()).sort_values()
    for ax, name in zip(axes, shown):
        for k, (scenario, part) in enumerate(table.groupby("scenario", sort=False)):
            at = periods.get_indexer(part["period"]) + 0.06 * k
            colour, style = ("black", "--") if scenario == WEIGHTED else (_LINES[k % 5], "-")
            ax.plot(at, part[name], marker="o", ms=4, ls=style, color=colour)
            ax.vlines(at, part[f"{name}_low"], part[f"{name}_high"], color=colour, alpha=0.35, lw=3)
        ticks = np.arange(0, len(periods), len(periods) // (8 // len(shown) + 2) + 1)
        ax.set_xticks(ticks, periods[ticks].astype(str))
        ax.set(ylabel=f"{_TITLES.get(name, 'Expected loss')}, with 95% HDI")
        if name in _TITLES:
            ax.yaxis.set_major_formatter(PercentFormatter(1))
    names = table["scenario"].unique()
    legend = figure.legend(axes[0].lines, names, loc="outside lower center", ncols=4, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def pools(table: pd.DataFrame) -> Plot:
    figure, (ax,) = plots.panels(1, 3.8)
    at = table["pool"]
    for name, title, colour in (("long_run", "Long run", "good"), ("downturn", "Downturn", "bad")):
        ax.plot(
            at, table[f"{name}_lgd"], "o-", color=COLOURS[colour], label=f"{title}, with 95% HDI"
        )
        ax.vlines(at, table[f"{name}_lgd_low"], table[f"{name}_lgd_high"], color=COLOURS[colour])
    ax.plot(at, table["observed_lgd"], "x", color="black", label="Observed, in closed loans")
    ax.set_xticks(at, [f"{pool}\n({loans:,})" for pool, loans in zip(at, table["loans"])], size=8)
    ax.set(xlabel="Pool (loans)", ylabel="LGD")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(frameon=False)
    return figure


def sections(draws: Draws, cycle: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values and the figures of the sections that only some fits have."""
    loans = draws.loans
    figures = {}
    values: dict[str, Any] = dict.fromkeys(("groups", "ledger", "drivers", "defaults", "excess"))
    if loans.design.groups:
        table = groups(draws)
        figures["groups"] = levels(table)
        counted = table.assign(above=table["sign"] == "+", below=table["sign"] == "-", levels=1)
        values["groups"] = counted.groupby("group", as_index=False)[
            ["levels", "above", "below"]
        ].sum()
    if loans.workouts is not None:
        figures["workouts"] = durations(draws)
    if "cash" in draws.staged and len(draws.now.staged["cash"].ages):
        figures["vintages"] = cash_plots.vintages(draws.now)
        figures["collections"] = cash_plots.collections(draws.now)
        values["ledger"] = provision(draws.now)
    if draws.context.drivers:
        values["drivers"] = driver_effects(draws)
    if draws.context.at_risk:
        figures["defaults"] = default_rates(draws, cycle)
        values["defaults"] = estimates(np.exp(0.05 * draws.named["default_loading"]))
    if "excess_share" in draws.named:
        share, mean = draws.named["excess_share"], draws.named["excess_mean"]
        values["excess"] = [
            (side, estimates(share[:, k]), estimates(mean[:, k]))
            for k, side in enumerate(("Below 0", "Above 100%"))
            if share[:, k].any()
        ]
    return values, figures
