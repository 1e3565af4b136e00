"""Reading `resolved` and `as_of`: which workouts had ended, and when."""

import datetime
from dataclasses import replace

import numpy as np

from recoverycycle.data.cells.days import PRECISIONS, Days, read_as_of, read_days, shown_order
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.periods import LONGEST_GAP, Periods
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.timeline import Timeline
from recoverycycle.data.workouts.unfinished import has_no_date

ROLE = "the date of resolution (resolved)"
_MIN_MISSING = 8  # by chance, the first resolution comes after about one is due
TOO_LATE = "defaulted after as_of"


def read_timeline(
    sieve: Sieve, options: ReadOptions, when: str, name: str, freq: str, warnings: list[Finding]
) -> tuple[Timeline, np.ndarray]:
    """The dates of every row of the table, and which rows have no date of resolution at all.

    `when` and `name` are the columns of default and of resolution. Later defaults are dropped.
    """
    table = sieve.table
    if name == when:
        raise table.error(name, "this is the period of default. Give resolved another column.")
    default = _read_days(table, when, options, freq)
    zero_counts = freq == "index" and bool((default.first <= 0).any())
    undated = has_no_date(table, name, options.day_numbers, zero_counts)
    end = default if undated.all() else _read_days(table, name, options, freq, undated, sieve.kept)
    end = replace(end, first=np.where(sieve.kept & ~undated, end.first, np.nan))
    _check(table, when, name, default, end)

    as_of = _day_of("as_of", options, freq)
    if as_of is None:
        as_of = _latest(table, name, default, end, warnings)
    sieve.drop(default.first > as_of, TOO_LATE)
    rows = table.cells.index.to_numpy()
    timeline = Timeline(default.first, end.last, rows, as_of, default.precision, end.precision)
    if (since := _day_of("resolved_since", options, freq)) is None:
        warnings += _begin_late(table, name, timeline.take(sieve.kept))
    elif (early := end.last < since).any():
        problem = (
            f"this workout ended before resolved_since, as {early.sum():,} did in all. Give "
            "an earlier one, or remove them."
        )
        raise table.error(name, problem, int(early.argmax()))
    if PRECISIONS.index(end.precision) < PRECISIONS.index(default.precision):
        text = (
            f"Some or all of {name!r} gives only the {end.precision}, so durations are known "
            f"to the nearest {end.precision}."
        )
        warnings.append(caution("coarse_dates", text))
    if unclear := (sieve.kept & (end.first <= as_of) & (as_of < end.last)).sum():
        text = (
            f"{unclear:,} workouts ended in the {end.precision} of as_of ({timeline.label}), "
            f"perhaps after it, so they count as open. To use them, give the {end.precision} "
            "as as_of (--as-of)."
        )
        warnings.append(caution("coarse_dates", text))
    return replace(timeline.at(as_of), since=since), undated


def read_closings(
    table: Table,
    options: ReadOptions,
    periods: Periods,
    as_of: str | None,
    findings: list[Finding],
) -> tuple[np.ndarray | None, Timeline | None]:
    """For new outcomes: which rows are open, and the rows' dates, as far as the file tells.

    Given `as_of`, a file with no column of resolutions holds loans that had all closed by then.
    """
    has_ends = options.resolved is not None and bool(table.matches(options.resolved))
    has_starts = options.period is not None and bool(table.matches(options.period))
    if as_of is not None and not (options.resolved and has_starts):
        raise InputError(
            "as_of (--as-of) needs a fit that was read with resolved, and outcomes that have its "
            "column of default dates. Leave it out."
        )
    if not has_ends and as_of is None:
        return None, None
    numbered = periods.freq == "index"
    begun = table.find(str(options.period), "the period") if has_starts else ""
    ended = table.find(str(options.resolved), ROLE) if has_ends else begun
    undated = has_no_date(table, ended, options.day_numbers, numbered and periods.first <= 0)
    if not has_starts or undated.all():
        return undated, None
    options = replace(options, date_order=options.date_order or shown_order(table, [begun, ended]))
    default = _read_days(table, begun, options, periods.freq, strict=np.zeros_like(undated))
    end = _read_days(table, ended, options, periods.freq, undated, ~undated & has_ends)
    _check(table, begun, ended, default, end)
    if as_of is None:
        last_seen = _latest(table, ended, default, end, findings)
    else:
        last_seen = read_as_of(as_of, numbered, options.date_order, options.day_numbers)
    rows = table.cells.index.to_numpy()
    timeline = Timeline(default.first, end.last, rows, last_seen, default.precision, end.precision)
    return (undated & has_ends) | (end.last > last_seen), timeline


def _day_of(option: str, options: ReadOptions, freq: str) -> int | None:
    """The day that `as_of` or `resolved_since` names, if it was given."""
    if (text := getattr(options, option)) is None:
        return None
    return read_as_of(text, freq == "index", options.date_order, options.day_numbers, option)


def _begin_late(table: Table, name: str, timeline: Timeline) -> list[Finding]:
    """Whether many workouts should have ended before the first that did, judging by later ones."""
    if not timeline.resolved.any():
        return []
    first = np.nanmin(timeline.end)
    is_later = timeline.default >= first
    lengths = np.sort((timeline.end - timeline.default)[is_later])  # the open ones last
    waited = first - timeline.default[~is_later]
    missing = np.searchsorted(lengths, waited).sum() / max(len(lengths), 1)
    if missing < _MIN_MISSING:
        return []
    cell = replace(timeline, as_of=int(first)).label
    text = (
        f"{table.source}, column {name!r}: no workout ends before {cell}, although about "
        f"{missing:,.0f} should have. If the records begin then, earlier years hold only their "
        "slow workouts, and look like a downturn. Give that period as resolved_since "
        "(--resolved-since)."
    )
    return [caution("records_begin_late", text)]


def _read_days(
    table: Table,
    name: str,
    options: ReadOptions,
    freq: str,
    blank: np.ndarray | None = None,
    strict: np.ndarray | None = None,
) -> Days:
    """A column without its `blank` rows. A fault is an error in the `strict` rows, or in any."""
    if blank is not None:
        table = replace(table, cells=table.cells[name].mask(blank).to_frame())
    doubtful = freq if freq in ("index", "month") else None
    return read_days(table, name, options.date_order, options.day_numbers, doubtful, strict)


def _check(table: Table, when: str, name: str, default: Days, end: Days) -> None:
    dated = ~np.isnan(end.first)
    if end.precision == "index" and default.precision != "index":
        problem = (
            f"it holds plain numbers, and {when!r} holds dates. Give the date or period in which "
            "each workout ended, not its length or a flag."
        )
        raise table.error(name, problem, int(dated.argmax()))
    if (early := end.last < default.first).any():
        first = int(early.argmax())
        ended, began = (table.cells[column].iloc[first] for column in (name, when))
        problem = (
            f"the workout ends ({ended}) before the default ({began}, in {when!r}), as in "
            f"{early.sum():,} row(s) in all. Correct the dates. If this one means still open, "
            "leave it blank or list it under na_values (--na)."
        )
        raise table.error(name, problem, first)


def _latest(table: Table, name: str, default: Days, end: Days, warnings: list[Finding]) -> int:
    """The latest date in either column. A stray one would make every open workout look old."""
    if np.isnan(end.first).all():
        raise table.error(name, "no loan has a date of resolution. Give the ledger (--ledger).")
    numbered = end.precision == "index"
    seen = np.unique(np.r_[default.first, end.first])
    seen = seen[seen >= np.nanmax(default.first)]
    longest = max(LONGEST_GAP, 2 * len(seen)) if numbered else LONGEST_GAP * 366
    if len(stray := seen[1:][np.diff(seen) > longest]):
        row = int(np.argmax(end.first == stray[0]))
        problem = (
            f"{table.cells[name].iloc[row]} is long after the other dates. Correct it, or give "
            "as_of (--as-of), after which a workout counts as open."
        )
        raise table.error(name, problem, row)
    today = np.datetime64(datetime.date.today()).astype(np.int64)
    if not numbered and np.nanmax(end.first) > today:
        text = (
            f"{name!r} runs into the future, to "
            f"{table.cells[name].iloc[np.nanargmax(end.first)]}, and the book is taken as it "
            "stands then. If such dates are plans, give as_of (--as-of)."
        )
        warnings.append(caution("future_dates", text))
    latest = np.nanmax(end.last)
    return int(latest if np.nanmax(default.first) <= latest else np.nanmax(default.last))
