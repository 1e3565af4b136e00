"""Joining a scenario to the history that it continues."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.data.economy.drivers import Driver
from recoverycycle.data.economy.path import DriverPath
from recoverycycle.data.economy.series import TimeSeries, label
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution

_NEARBY = 12  # rows of the history that show a column's size as the scenario starts
_OTHER_UNITS = 20  # a ratio of sizes: more than a crisis brings, and less than per cent does


@dataclass(frozen=True)
class Scenario:
    path: DriverPath  # the history, and then the scenario
    periods: range  # the scenario's own, as positions among the loans'
    findings: list[Finding]  # of its reading


def join(
    history: TimeSeries, scenario: TimeSeries, drivers: list[Driver]
) -> tuple[TimeSeries, list[Finding]]:
    """The history up to the scenario's start and then the scenario, with what to warn of."""
    compared = {name for driver in drivers for name, back in driver.reads if back}
    jumps = list(_jumps(history, scenario, compared)) if history.freq == scenario.freq else []
    history, scenario = history.as_fine_as(scenario), scenario.as_fine_as(history)
    start = label(scenario.first, scenario.freq)
    for name, column in history.frame.items():
        last = column.dropna().index[-1]
        if scenario.first > last + 1:
            raise InputError(
                f"{scenario.source} starts in {start}, but column {name!r} of {history.source} "
                f"ends in {label(last, history.freq)}. Fill the gap from "
                f"{label(last + 1, history.freq)} in one of the two."
            )
    cautions = list(_other_units(history, scenario)) or jumps
    if history.frame.loc[scenario.first :].notna().to_numpy().any():
        text = (
            f"{scenario.source} overlaps {history.source}, which runs to "
            f"{label(history.last, history.freq)}. The scenario replaces it from {start} on."
        )
        cautions.append(caution("scenario_overlaps", text))
    frame = pd.concat([history.frame.loc[: scenario.first - 1], scenario.frame])
    short = {(name, month) for name, month in history.short if month < scenario.first}
    source = f"{scenario.source}, joined to {history.source}"
    return TimeSeries(source, history.freq, frame, scenario.short | short), cautions


def _jumps(history: TimeSeries, scenario: TimeSeries, compared: set[str]) -> Iterator[Finding]:
    """An index on another base leaps at the join, and then goes on as usual."""
    for name in sorted(compared & set(history.frame)):
        past = history.frame[name].dropna()
        ahead = scenario.frame[name]
        is_joined = scenario.first - 1 in past.index
        if len(past) < 8 or not is_joined or min(past.min(), ahead.min()) <= 0:
            continue
        last = past[scenario.first - 1]
        usual, own = (np.abs(np.diff(np.log(values))).max(initial=0) for values in (past, ahead))
        is_held = len(ahead) > 1 and not own  # a shock that someone chose
        if abs(np.log(ahead.iloc[0] / last)) > max(1.5 * usual, 2 * own) and not is_held:
            text = (
                f"{scenario.source}, column {name!r}: it starts at {ahead.iloc[0]:.4g}, where "
                f"{history.source} has {last:.4g}. That is a jump beyond any in the history, "
                "and counts as growth. If the index has another base, rescale it to the "
                "history's."
            )
            yield caution("scenario_jumps", text)


def _other_units(history: TimeSeries, scenario: TimeSeries) -> Iterator[Finding]:
    for name, column in history.frame.items():
        past = column.dropna().abs()
        future = scenario.frame[name].abs()
        nearest = np.abs(past.index.to_numpy() - scenario.first).argsort(kind="stable")
        usual = past.iloc[nearest[:_NEARBY]].mean()
        smaller = 0 < future.max() < usual / _OTHER_UNITS
        # A rate that leaves zero grows many times over, but to sizes that it has had before.
        larger = future.mean() > usual * _OTHER_UNITS > 0 and future.max() > past.max()
        if smaller or larger:
            text = (
                f"{scenario.source}, column {name!r}: its values are about "
                f"{future.mean():.3g} in size, against {usual:.3g} in {history.source}. Check "
                "that both use the same units, such as 5 or 0.05 for five per cent."
            )
            yield caution("other_unit", text)
