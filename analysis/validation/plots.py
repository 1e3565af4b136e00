"""The figures of a validation, drawn from its tables."""

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator, PercentFormatter

from recoverycycle.analysis.report import plots
from recoverycycle.analysis.report.plots import BLUE, GREY, RED, Plot, panels
from recoverycycle.analysis.validation.findings import NOTABLE_PSI
from recoverycycle.analysis.validation.tables import Tables
from recoverycycle.data.errors import InputError

MAX_ROWS = 25
LABEL_WIDTH = 36


def _averages(table: pd.DataFrame) -> Plot:
    """Each group's realised LGD, beside its estimate and the model's interval."""
    key = table.columns[0]
    table = table[table["loans"] > 0]
    if table.empty:
        remedy = "Name a column with by." if key == "segment" else "This fit has none."
        raise InputError(f"There are no {key}s to plot. {remedy}")
    groups = table[key].nunique()
    parts = [
        (weighting, part.iloc[np.sort(np.argsort(-part["loans"].to_numpy())[:MAX_ROWS])])
        for weighting, part in table.groupby("weighting", sort=False)
    ]
    height = 1.5 + 0.27 * min(groups, MAX_ROWS)
    figure, axes = panels(len(parts), height, sharex=True, sharey=True)
    for ax, (weighting, part) in zip(axes, parts):
        at = np.arange(len(part))
        band = part[["predictive_q05", "predictive_q95"]].to_numpy().T
        ax.hlines(at, *band, color=BLUE, alpha=0.3, lw=9, label="90% predictive interval")
        ax.plot(part["estimated_lgd"], at, "|", color=BLUE, ms=13, mew=2, label="Estimated")
        ax.plot(part["realised_lgd"], at, "o", color="black", ms=5, label="Realised")
        ax.set(xlabel=f"Average LGD, by {weighting}")
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    plots.rows_axis(axes[0], parts[0][1][key], LABEL_WIDTH)
    if groups > MAX_ROWS:
        axes[0].set_title(f"The {MAX_ROWS} largest of {groups}", loc="left")
    plots.legend_below(axes[0])
    return figure


def _capture(table: pd.DataFrame) -> Plot:
    figure, axes = panels(table["weighting"].nunique(), sharey=True)
    for ax, (weighting, part) in zip(axes, table.groupby("weighting", sort=False)):
        ax.plot(part["share_of_book"], part["best_possible"], ":", color="black", label="Perfect")
        ax.plot(part["share_of_book"], part["share_of_loss"], color=BLUE, label="The estimates")
        ax.plot([0, 1], [0, 1], "--", color=GREY, lw=0.8, label="Chance")
        ax.set(xlabel=f"Share of the book by {weighting}, highest LGD first")
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
    axes[0].set(ylabel="Share of the realised loss")
    axes[-1].legend(frameon=False, loc="lower right")
    return figure


def _pit(table: pd.DataFrame) -> Plot:
    figure, (ax,) = panels(height=2.6)
    ax.bar(table["from"], table["share"], 0.1, align="edge", color=BLUE, edgecolor="white")
    ax.axhline(1 / len(table), color="black", ls="--", lw=0.8)
    ax.set(xlabel="Place of the realised LGD in its forecast (PIT)", ylabel="Share of loans")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def _stability(table: pd.DataFrame) -> Plot:
    largest = table.sort_values("psi", ascending=False).head(MAX_ROWS)
    figure, (ax,) = panels(height=1.1 + 0.27 * len(largest))
    ax.barh(np.arange(len(largest)), largest["psi"], 0.6, color=BLUE)
    ax.axvline(NOTABLE_PSI, color=RED, ls="--", lw=1)
    ax.set(xlabel=f"Population stability index, with a line at {NOTABLE_PSI}", xlim=(0, None))
    plots.rows_axis(ax, largest["variable"], LABEL_WIDTH)
    return figure


def draw(kind: str, tables: Tables, converged: bool = True) -> Plot:
    makers = {
        "classes": lambda: _averages(tables.classes),
        "periods": lambda: _averages(tables.periods),
        "segments": lambda: _averages(tables.segments),
        "capture": lambda: _capture(tables.capture),
        "pit": lambda: _pit(tables.pit),
        "stability": lambda: _stability(tables.stability),
    }
    return plots.draw(kind, makers, converged)
