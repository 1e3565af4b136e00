"""Figures. Each is returned, and none touches pyplot's state."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import NOT_CONVERGED
from recoverycycle.data.loans import Loans
from recoverycycle.models.pieces import spaced

RED = "#c4451c"
BLUE = "#1f6fb2"
GREY = "#8a8f98"
COLOURS = {"bad": RED, "good": BLUE, "all": "#333333"}


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()


def panels(columns: int = 1, height: float = 3.3, **options: Any) -> tuple[Plot, list[Axes]]:
    figure = Plot(figsize=(9, height), layout="constrained")
    axes = list(figure.subplots(1, columns, squeeze=False, **options)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def period_axis(ax: Axes, labels: Sequence[Any], title: str = "Period of default") -> None:
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.xaxis.set_major_formatter(
        FuncFormatter(lambda t, _: str(labels[int(t)]) if 0 <= t < len(labels) else "")
    )
    ax.set(xlim=(-0.7, len(labels) - 0.3), xlabel=title)


def rows_axis(ax: Axes, labels: Iterable[Any], width: int) -> None:
    """Name the rows from the top down, in at most `width` characters."""
    short = [text if len(text) <= width else text[: width - 1] + "…" for text in map(str, labels)]
    ax.set_yticks(range(len(short)), short, parse_math=False)
    ax.set_ylim(max(len(short), 1) - 0.4, -0.6)


def legend_below(ax: Axes) -> None:
    """One legend for the whole figure, from the labels of this panel."""
    entries = ax.get_legend_handles_labels()
    ax.figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)


def draw(kind: str, makers: Mapping[str, Callable[[], Plot]], converged: bool) -> Plot:
    """The figure of this kind, under a warning if the fit has not converged."""
    if kind not in makers:
        raise InputError(f"There is no plot {kind!r}. Choose from {', '.join(makers)}.")
    figure = makers[kind]()
    if not converged:
        figure.suptitle(NOT_CONVERGED, color="#b00020")
    return figure


def _recoveries(ax: Axes, loans: Loans, cycle: pd.DataFrame) -> None:
    rows = spaced(len(loans), 4000)
    at = loans.period[rows] + np.random.default_rng(0).uniform(-0.3, 0.3, len(rows))
    label = "Closed loans" if loans.workouts else "Loans"
    ax.plot(at, loans.recovery[rows], ".", ms=2.5, color=GREY, alpha=0.45, label=label)
    means = cycle["mean_recovery"].to_numpy()
    ax.plot(means, "o-", color="black", ms=3, lw=1.3, label="Mean recovery")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    period_axis(ax, loans.periods.labels)


def histograms(loans: Loans) -> Plot:
    figure, (left, right) = panels(2)
    left.hist(loans.recovery, 40, range=(0, 1), color=BLUE)
    left.set(xlabel="Recovery", ylabel="Closed loans" if loans.workouts else "Loans")
    left.xaxis.set_major_formatter(PercentFormatter(1))
    right.hist(loans.y, 46, range=(-5.75, 5.75), color=BLUE)
    right.set(xlabel="y, recovery on the probit scale")
    return figure


def periods(loans: Loans, cycle: pd.DataFrame) -> Plot:
    figure, (left, right) = panels(2)
    left.bar(np.arange(len(cycle)), loans.defaults, color=BLUE)
    left.set(ylabel="Defaults")
    period_axis(left, loans.periods.labels)
    _recoveries(right, loans, cycle)
    right.set(ylabel="Recovery")
    return figure


def credit_cycle(loans: Loans, cycle: pd.DataFrame, has_cycle: bool) -> Plot:
    figure, (ax,) = panels(height=3.8)
    if has_cycle:
        label = "Probability of the bad regime"
        ax.bar(np.arange(len(cycle)), cycle["p_bad"], 1.0, color=RED, alpha=0.3, label=label)
    else:
        ax.set_title("No second regime", loc="left")
    _recoveries(ax, loans, cycle)
    share_full = cycle["share_full"].to_numpy()
    ax.plot(share_full, "--", color=BLUE, lw=1.2, label="Share recovered in full")
    legend_below(ax)
    return figure


def coefficients(table: pd.DataFrame) -> Plot:
    table = table[table["covariate"] != "(intercept)"]
    names = list(table["covariate"].unique())
    equations = list(table["equation"].unique()) or ["score"]
    figure, axes = panels(len(equations), min(1.3 + 0.28 * len(names), 60), sharey=True)
    for ax, equation in zip(axes, equations):
        ax.axvline(0, color=GREY, lw=0.8)
        for regime, part in table[table["equation"] == equation].groupby("regime", sort=False):
            at = np.arange(len(names)) + {"bad": -0.16, "good": 0.16, "all": 0}[regime]
            ax.hlines(at, part["hdi_low"], part["hdi_high"], color=COLOURS[regime], lw=1.6)
            marker = "s" if regime == "bad" else "o"
            ax.plot(part["mean"], at, marker, color=COLOURS[regime], ms=4, label=regime)
        ax.set(xlabel=f"Change in the {equation} for one sd, with 95% HDI")
    rows_axis(axes[0], names, 40)
    if table["regime"].nunique() > 1:
        axes[-1].legend(title="Regime", frameon=False)
    return figure


def checks(loans: Loans, table: pd.DataFrame) -> Plot:
    figure, (left, right) = panels(2, width_ratios=[1, 2.2])
    means = table[table["period"] != ""]
    if "age" in table:
        first = table.dropna(subset="age")
        labels = means["period"].tolist()
        period_axis(left, first["age"].astype(int).tolist(), "Year in default")
        period_axis(right, labels, "Period of payment")
        left.set(ylabel="Mean cash, as a share of exposure")
    else:
        first = table[:2]
        labels = [str(label) for label in loans.periods.labels]
        left.set_xticks([0, 1], ["No recovery", "Full recovery"])
        left.set(xlim=(-0.6, 1.6), ylabel="Share of loans")
        period_axis(right, labels)
        right.set(ylabel="Mean recovery")
    where = pd.Index(labels).get_indexer(means["period"])
    for ax, at, part in ((left, np.arange(len(first)), first), (right, where, means)):
        band = part["low"], part["high"]
        ax.vlines(at, *band, color=BLUE, alpha=0.45, lw=5, label="95% of replications")
        ax.plot(at, part["observed"], "o", color="black", ms=3.5, label="Observed")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    legend_below(right)
    return figure


def calibration(forecasts: pd.DataFrame) -> Plot:
    figure, (left, right) = panels(2, 4.2)
    for name, part in forecasts.groupby("model", sort=False):
        tenth = pd.qcut(part["expected_recovery"].rank(method="first"), min(10, len(part)))
        means = part.groupby(tenth, observed=True)[["expected_recovery", "recovery"]].mean()
        left.plot(means["expected_recovery"], means["recovery"], "o-", ms=3, lw=1, label=name)
        levels = np.linspace(0, 1, 41)
        right.plot(levels, (part["pit"].to_numpy()[:, None] <= levels).mean(0) - levels, lw=1.2)
    left.axline((forecasts["recovery"].mean(),) * 2, slope=1, color=GREY, lw=0.8, ls="--")
    left.set(xlabel="Forecast recovery, by tenth", ylabel="Observed recovery")
    right.axhline(0, color=GREY, lw=0.8, ls="--")
    right.set(xlabel="Forecast quantile", ylabel="Share of outcomes below it, less the quantile")
    legend_below(left)
    return figure


def book(table: pd.DataFrame) -> Plot:
    """Each model's forecast of the book's average LGD, beside what it came to."""
    figure, axes = panels(table["model"].nunique(), 3.8, sharey=True)
    for ax, (name, part) in zip(axes, table.groupby("model", sort=False)):
        at = np.arange(len(part))
        breached = (part["realised_lgd"] > part["var_95"]).to_numpy()
        realised = part["realised_lgd"].to_numpy()
        band = part["lgd_q05"], part["lgd_q95"]
        ax.vlines(at, *band, color=BLUE, alpha=0.4, lw=9, label="90% interval")
        ax.plot(at, part["var_99"], "_", color=BLUE, ms=11, label="99% VaR")
        ax.plot(at[~breached], realised[~breached], "o", color="black", ms=4, label="Realised")
        ax.plot(at[breached], realised[breached], "X", color=RED, label="Above the 95% VaR")
        ax.set_xticks(at, part["period"].astype(str), rotation=90 if len(part) > 4 else 0)
        ax.set(title=name, xlabel="Test period", xlim=(-0.6, len(part) - 0.4))
    axes[0].set(ylabel="Average LGD of the book")
    axes[0].yaxis.set_major_formatter(PercentFormatter(1))
    legend_below(axes[0])
    return figure
