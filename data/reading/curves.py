"""Probabilities of default: a number, a column of the book, or curves over the periods to come."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_categories
from recoverycycle.data.cells.days import dates_of_headings, first_day, ordinal_of, read_days
from recoverycycle.data.cells.ordinals import PER_YEAR
from recoverycycle.data.economy.series import label, per_year, read_ordinals
from recoverycycle.data.files import frames
from recoverycycle.data.files.opening import open_table
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.reading import terms
from recoverycycle.data.reading.book import NewLoans
from recoverycycle.data.reading.units import CHANCE, SHARE
from recoverycycle.data.table import Table, fold, listed, words

NAME = "default_probability"
_MAX_PERIODS = 2400


@dataclass(frozen=True)
class Curves:
    """Yearly chances of default, given survival."""

    values: dict[str | None, np.ndarray]  # by scenario, or under None for all: (curve, period)
    curve: np.ndarray  # each loan's
    period: np.ndarray  # each coming month's

    def of(self, scenario: str, rows: slice, months: slice) -> np.ndarray:
        """The steady chance that gives the same survival over these months."""
        values = self.values.get(scenario, self.values.get(None))
        assert values is not None
        own = values[self.curve[rows, None], self.period[months]]
        return 1 - (1 - own).prod(1) ** (1 / own.shape[1])


def read_curves(
    new: NewLoans,
    given: Any,
    kind: str,
    every: str,
    start: int,
    months: np.ndarray,
    scenarios: Sequence[str],
) -> Curves:
    """`start` is the first month, from the year 0, and `months` how many each loan needs."""
    ahead = np.arange(max(months.max(), 1))
    is_column = isinstance(given, str) and (new.table.matches(given) or not Path(given).is_file())
    if isinstance(given, Real) or is_column:
        chances = np.nan_to_num(terms.numbers(new, given, NAME, CHANCE, months > 0))
        return Curves({None: chances[:, None]}, np.arange(len(months)), 0 * ahead)
    table, period, value = _long(given)
    chances = terms.numbers(replace(new, table=table), value, NAME, SHARE)
    new.findings += table.named_notes
    ordinals, freq = read_ordinals(table, period, "year")
    if freq == "day":
        raise table.error(period, "its dates are under a month apart. Give one row for each month.")
    if freq == "index" and (new.training.periods.freq != "index" or every != "year"):
        ahead = ahead * PER_YEAR[every] // 12 + 1
    elif kind == "conditional" or freq == "index":
        ahead = (start + ahead) * per_year(freq) // 12
    else:
        ordinals, lag = _by_anniversary(table, period, 12 // per_year(freq))
        ahead = (start + ahead - lag) * per_year(freq) // 12
    first = min(ordinals.min(), ahead[0])
    if max(ordinals.max(), ahead[-1]) - first > _MAX_PERIODS:
        raise table.error(period, "it spans too many periods. Check for a mistyped one.")

    grid = _Grid.of(table, (period, value), new, months > 0, scenarios)
    figures = grid.filled(ordinals - first, chances, max(ordinals.max(), ahead[-1]) - first + 1)
    per = PER_YEAR[every] if freq == "index" or kind == "conditional" else per_year(freq)
    yearly = _as_yearly(grid, figures, kind, per)
    needed = np.zeros(len(grid.labels), dtype=int)
    np.maximum.at(needed, grid.curve, np.r_[0, ahead - first + 1][months])
    yearly = _completed(grid, yearly, ahead[0] - first, needed, new.findings)
    new.findings += _doubts(grid, figures[:, needed > 0], kind, every, freq, ordinals)
    return Curves(dict(zip(grid.scenarios, yearly)), grid.curve, ahead - first)


def _by_anniversary(table: Table, name: str, months: int) -> tuple[np.ndarray, int]:
    """The ordinals of periods of so many `months`, and how far those lag the calendar's.

    A date ends its period, unless all are the first of a month, when each begins one.
    """
    days = read_days(table, name, None, None)
    last = ordinal_of(days.last, "month")
    if (days.last == first_day(last, "month")).all():
        last += months - 1
    lag = int(last[0] + 1) % months
    return (last - lag) // months, lag


def _long(source: Any) -> tuple[Table, str, str]:
    """A table with a row for each curve and period, and its columns of periods and of chances."""
    table = open_table(source, ["period", NAME], keep_empty_rows=True, each="period")
    table.source = "The curves' table" if table.source == frames.NAME else table.source
    periods = [c for name in ("period", *PER_YEAR) for c in table.matches(name)]
    across = [c for c in table.distinct_names if re.search(r"\d", c)]
    if periods or not across:
        named = table.matches(NAME) or [
            c for c in table.names if {"pd", "probability"} & {*words(c)}
        ]
        value = table.find(named[0] if len(named) == 1 else NAME, "the PD")
        return table, table.find((periods or ["period"])[0], "the period"), value
    if (dated := dates_of_headings(table, across)) is not None:
        freq = "month" if dated.precision == "day" else dated.precision
        labels = [label(ordinal, freq) for ordinal in ordinal_of(dated.first, freq)]
    else:
        labels = [re.findall(r"\d+", heading)[-1] for heading in across]
    value = re.sub(r"\d+", "…", across[0]) if re.search(r"[^\d\s-]", across[0]) else NAME
    cells = table.cells.drop(columns=across).iloc[np.repeat(np.arange(len(table)), len(across))]
    cells = cells.assign(period=labels * len(table), **{value: table.cells[across].values.ravel()})
    is_filled = cells[value].notna() & (cells[value].astype(str).str.strip() != "")
    return replace(table, cells=cells[is_filled.to_numpy()], whole=table), "period", value


@dataclass(frozen=True)
class _Grid:
    """Which scenario and curve each row of the table is of, and which curve each loan has."""

    table: Table
    columns: tuple[str, str]  # of the periods and of the chances
    scenarios: list[Any]
    scenario: np.ndarray  # -1 for one that was not asked for
    labels: list[str]
    key: np.ndarray
    curve: np.ndarray

    @classmethod
    def of(
        cls,
        table: Table,
        columns: tuple[str, str],
        new: NewLoans,
        needed: np.ndarray,
        asked: Sequence[str],
    ) -> "_Grid":
        scenarios: list[Any] = [None]
        scenario = np.zeros(len(table), dtype=int)
        if table.matches("scenario"):
            named = as_categories(table, table.find("scenario", "the scenario")).values
            table.refuse("scenario", pd.isna(named), "it is blank. Fill it in.")
            if absent := [name for name in asked if name not in named]:
                problem = f"there is no curve for {listed(absent)}. Add one for each scenario."
                raise table.error("scenario", problem)
            scenarios = list(asked or pd.unique(named))
            scenario = pd.Index(scenarios).get_indexer(named)
        others = [c for c in table.distinct_names if c not in columns and fold(c) != "scenario"]
        return cls(table, columns, scenarios, scenario, *_keys(table, others, new, needed))

    def title(self, scenario: int, key: int) -> str:
        names = filter(None, (self.labels[key], self.scenarios[scenario]))
        return f"the curve for {' and '.join(names) or 'the book'}"

    def filled(self, place: np.ndarray, chances: np.ndarray, width: int) -> np.ndarray:
        """As (scenario, curve, period), with NaN where no row is."""
        cells = pd.MultiIndex.from_arrays([self.scenario, self.key, place])
        if (again := cells.duplicated() & (self.scenario >= 0)).any():
            row = int(again.argmax())
            problem = (
                f"{self.title(self.scenario[row], self.key[row])} has this period twice. Keep one "
                "row, or give the book the column that tells them apart."
            )
            raise self.table.error(self.columns[0], problem, row)
        figures = np.full((len(self.scenarios) + 1, len(self.labels), width), np.nan)
        figures[self.scenario, self.key, place] = chances
        return figures[:-1]


def _keys(
    table: Table, others: list[str], new: NewLoans, needed: np.ndarray
) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The last fields of a `_Grid`, by the columns that the table and the book both have."""
    shared = [name for name in others if new.table.matches(name)]
    if not shared:
        return [""], np.zeros(len(table), dtype=int), np.zeros(len(needed), dtype=int)
    written, theirs = (
        [pd.Series(as_categories(t, t.find(c, "")).values).fillna("") for c in shared]
        for t in (table, new.table)
    )
    ours, loans = (
        pd.MultiIndex.from_arrays([v.str.casefold().str.removesuffix(".0") for v in values])
        for values in (written, theirs)
    )
    known = ours.unique()
    labels = [listed(key) for key in pd.MultiIndex.from_arrays(written)[~ours.duplicated()]]
    curve = known.get_indexer(loans)
    if (lacking := (curve < 0) & needed).any():
        row = int(lacking.argmax())
        problem = (
            f"{table.source} has no curve for {listed(v[row] or 'a blank' for v in theirs)}, but "
            f"has for {listed(labels)}. Add one."
        )
        raise new.table.error(listed(shared), problem, row)
    titles = [f"{listed(shared)} {text}" for text in labels]
    return titles, known.get_indexer(ours), curve.clip(0)


def _as_yearly(grid: _Grid, figures: np.ndarray, kind: str, per: int) -> np.ndarray:
    """From figures for periods of which a year has `per`. A cumulative curve may skip some."""
    if kind == "conditional":
        return 1 - (1 - figures) ** per
    if kind == "marginal":
        has_begun = np.cumsum(~np.isnan(figures), axis=-1) > 0
        figures = np.where(has_begun, np.where(has_begun, figures, 0).cumsum(-1), np.nan)
    surviving = np.log1p(-figures.clip(max=1 - 1e-12)).reshape(-1, figures.shape[-1])
    surviving = pd.DataFrame(np.pad(surviving, [(0, 0), (1, 0)]))
    steps = np.diff(surviving.interpolate(axis=1, limit_area="inside")).reshape(figures.shape)
    if (wrong := (steps > 1e-12) | (figures > 1 + 1e-9)).any():
        fault = "adds up to over 1" if kind == "marginal" else "falls"
        problem = f"{grid.title(*np.argwhere(wrong)[0][:2])} {fault}, so it is not {kind}."
        raise grid.table.error(grid.columns[1], f"{problem} Check curves (--curves).")
    return -np.expm1(per * steps)


def _completed(
    grid: _Grid, yearly: np.ndarray, start: int, needed: np.ndarray, findings: list[Finding]
) -> np.ndarray:
    """Each curve keeps its last value. Its loans need the periods from `start` up to `needed`."""
    period = np.arange(yearly.shape[-1])
    last = np.where(np.isnan(yearly), start, period).max(-1, keepdims=True).clip(start)
    yearly = np.take_along_axis(yearly, np.minimum(period, last), -1)
    gaps = np.isnan(yearly) & (period >= start) & (period < needed[:, None])
    rows = np.bincount(grid.key)
    strays = np.flatnonzero((needed == 0) & (2 * rows < rows.max()))
    hint = "".join(
        f" Row {grid.table.cells.index[np.argmax(grid.key == k)]} has {grid.labels[k]}, which no "
        "loan has and may be misspelt."
        for k in strays[:1]
    )
    if gaps.any():
        scenario, key, place = np.argwhere(gaps)[0]
        lack = f"{grid.title(scenario, key)} lacks the period {place - start + 1} from the start."
        raise grid.table.error(grid.columns[0], f"{lack}{hint or ' Add it.'}")
    if (short := last[..., 0] < needed - 1).any():
        text = (
            f"{grid.table.source}: {grid.title(*np.argwhere(short)[0])} ends before some loans do, "
            f"and keeps its last value.{hint}"
        )
        findings.append(Finding("curve_extended", "warning" if hint else "info", text))
    return np.nan_to_num(yearly)


def _doubts(
    grid: _Grid, figures: np.ndarray, kind: str, every: str, freq: str, ordinals: np.ndarray
) -> Iterator[Finding]:
    """What the headings or the shape of the curves in use say against the options."""
    curves = [c[~np.isnan(c)] for c in figures.reshape(-1, figures.shape[-1])[:500]]
    if not curves:
        return
    headings = [word for name in grid.columns for word in words(name)]
    where = f"{grid.table.source}, column {grid.columns[1]!r}"
    is_small = np.median([c[0] for c in curves]) < 0.005
    named = next((unit for unit in PER_YEAR if {unit, f"{unit}ly", unit[0]} & {*headings}), None)
    if freq == "index":
        first, last = ordinals.min(), ordinals.max()
        is_monthly = last > 50 or (last % 12 == 0 and (last >= 36 or is_small or first > 1))
        meant = named or ("month" if is_monthly and every == "year" else every)
    else:
        meant = freq if kind == "conditional" and (is_small or named == freq) else every
    if meant != every and (every == "year" or named):
        text = (
            f"{where}: each figure is read as the PD of a {every}, and they look like those of "
            f'{meant}s. If so, give curves_every="{meant}" (--curves-every {meant}).'
        )
        yield caution("curve_in_other_periods", text)
    never_falls = all(len(c) > 2 and (np.diff(c) > 0).all() for c in curves)
    rises = never_falls and any(
        c[2] > 2 * c[0] or (c[0] >= 0.02 and c[1] > 1.25 * c[0] and c[-1] > 1.6 * c[0])
        for c in curves
    )
    if kind != "cumulative" and (
        rises or any(word.startswith(("cum", "kum")) for word in headings)
    ):
        text = (
            f"{where}: it looks like a cumulative PD, and was read as a {kind} one. If it is "
            'cumulative, give curves="cumulative" (--curves cumulative).'
        )
        yield caution("curve_looks_cumulative", text)
    elif kind != "marginal" and "marginal" in headings:
        text = f'{where}: it was read as a {kind} PD. Give curves="marginal" (--curves marginal).'
        yield caution("curve_looks_marginal", text)
