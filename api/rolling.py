"""A fit at a later date: the same parameters, with later loans or a longer economy."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from recoverycycle.analysis.risk import movement
from recoverycycle.api.saving.record import ROLLED, Record
from recoverycycle.data.cautions.units import other_unit
from recoverycycle.data.cells.columns import Column
from recoverycycle.data.cells.days import ordinal_of
from recoverycycle.data.economy.context import Context
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import RISK_FIGURES, Finding, caution, remark
from recoverycycle.data.ledger.options import ledger_rate
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline, date_of
from recoverycycle.data.periods import PER_YEAR
from recoverycycle.data.table import listed
from recoverycycle.data.workouts.durations import Workouts
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts import drivers
from recoverycycle.models.parts.workouts.checks import about_dropped

_OF_A_CLOSE = "open_workouts", "collections", "vintages", "movement"
# Findings about the loans that were open at an earlier date, and about an earlier roll.
_STALE = (
    "open_workouts",
    "open_workouts_dropped",
    "far_from_triangle",
    "other_unit",
    "rates_differ",
    "rolled_forward",
    "refit_due",
)


def rolled(
    record: Record,
    draws: Draws,
    findings: list[Finding],
    loans: Loans | None,
    economy: Economy | None,
) -> tuple[Record, Draws]:
    """The record at the later date, with its findings and results, and its draws."""
    if loans is None and economy is None:
        raise InputError("Give later loans, a longer economy (--economy), or both.")
    outline = draws.outline
    count = outline.periods.count
    context, notes = _extended(draws, economy)
    later = record.later if loans is None else _as_fitted(loans, draws)
    summary: dict[str, Any] = {"as_of": date_of(outline), "periods_rolled": 0} | record.summary
    if loans is not None:
        summary |= {"as_of": date_of(loans), "periods_rolled": _periods_since(outline, loans)}
    elif (
        later is None
        and (stop := drivers.required(context).stop) > drivers.required(draws.context).stop
    ):
        summary |= {"as_of": str(outline.periods.label(stop - 1)), "periods_rolled": stop - count}
    if later is None and "cash" in draws.staged:
        later = draws.as_read  # the longer economy moves their cash
    groups = {name: group for name, group in record.groups.items() if name != ROLLED}
    earlier = record.later.findings if record.later is not None and loans is not None else []
    record = replace(record, groups=groups, summary=summary, context=context, later=later)
    draws = record.as_draws() if economy else record.rolled(draws)
    if cash := draws.now.staged.get("cash"):
        groups[ROLLED] = xr.Dataset({"further": ("open_loan", cash.further)})
        cash.draws["further"] = groups[ROLLED]["further"]
    stale = _STALE if later is not None else _STALE[-2:]
    kept = [f for f in findings if f.code not in stale and f not in earlier]
    record.findings = list(
        dict.fromkeys([*kept, *notes, *_about_the_roll(draws, summary["as_of"])])
    )
    return record, draws


def _periods_since(fitted: Loans | Outline, later: Loans) -> int:
    assert later.workouts is not None
    periods = fitted.periods
    seen = int(ordinal_of(later.workouts.timeline.as_of, periods.freq)) - periods.first
    return max(seen + 1 - periods.count, 0) if date_of(later) != date_of(fitted) else 0


def _extended(draws: Draws, economy: Economy | None) -> tuple[Context, list[Finding]]:
    """The sample's own periods keep the drivers that they were fitted to."""
    context = draws.context
    if economy is None:
        return context, []
    old = drivers.required(context)
    if not isinstance(economy, Economy) or economy.names != old.names:
        raise InputError(
            f"economy takes rc.read_economy with the fit's drivers: {listed(old.names)}."
        )
    periods = draws.outline.periods
    new = economy.path(periods)
    shared = min(old.stop, new.stop)
    gaps = np.abs(new.rows(0, shared) - old.rows(0, shared)) / old.rows(0, periods.count).std(0)
    gaps[[t for t in old.partial if 0 <= t < shared]] = 0
    values = np.vstack([old.rows(old.first, periods.count), new.rows(periods.count, new.stop)])
    context = replace(
        context, economy=economy, drivers=replace(new, first=old.first, values=values)
    )
    revised = [periods.label(t) for t in np.flatnonzero((gaps > 1e-6).any(1))]
    text = (
        f"{economy.history.source} revises the drivers of {listed(revised)}, by up to "
        f"{gaps.max():.2g} sd. The fit's periods keep those that it was fitted to. If an index has "
        "a new base, rescale it, or fit again."
    )
    return context, [caution("economy_revised", text, ("stress", *_OF_A_CLOSE))] * bool(revised)


def _as_fitted(later: Loans, draws: Draws) -> Loans:
    """The later loans, under the fit's design and counted from its first period."""
    fitted = draws.as_read
    if fitted.workouts is None:
        raise InputError("This fit has no open workouts to replace. Give only a longer economy.")
    if not isinstance(later, Loans) or later.workouts is None:
        raise InputError("loans takes the result of rc.read_loans, read as the fit's loans were.")
    ours, theirs = (_reading_of(one) for one in (fitted, later))
    if differing := [name for name in ours if theirs.get(name) != ours[name]]:
        name = differing[0]
        raise InputError(
            f"Read the later loans as the fit's were. Its {name} is {ours[name]!r}, and theirs is "
            f"{theirs.get(name, 'absent')!r}."
        )
    workouts = later.workouts
    if workouts.timeline.as_of < fitted.workouts.timeline.as_of:
        raise InputError(
            f"These loans are as of {workouts.as_of}, before the fit's {fitted.workouts.as_of}. "
            "Give a later as_of (--as-of)."
        )
    design = fitted.design
    still = workouts.open
    own = {name: still.determinants[name] for name in design.at_default}
    if problems := design.matrix(own, len(still))[1]:
        raise InputError(
            f"Row {still.rows[min(problems)]}: {problems[min(problems)]} ({len(problems):,} open "
            "workouts cannot be valued). Correct them, leave them out (--where), or fit again."
        )
    shift = later.periods.first - fitted.periods.first
    periods = replace(fitted.periods, count=later.periods.count + shift)
    columns = {name: getattr(still, name) for name in ("exposure", "ids", "recovered")}
    moved = Workouts.from_timeline(workouts.timeline, periods, still.period + shift, own, **columns)
    data = {name: later.determinants[name] for name in fitted.determinants}
    return replace(
        later,
        period=later.period + shift,
        x=design.matrix(data, len(later))[0],
        periods=periods,
        design=design,
        determinants=data,
        workouts=replace(workouts, open=moved.open, start=moved.start),
    )


def _reading_of(loans: Loans) -> dict[str, object]:
    """What later loans must share with the fit's."""
    options = loans.account.options
    found = {
        "length of period (freq)": loans.periods.freq,
        "step of the ledger, in months,": loans.payments and loans.payments.step,
        "treatment of out_of_range": options["out_of_range"],
    }
    kinds = {n: "text" if v.dtype == object else "numbers" for n, v in loans.determinants.items()}
    return found | {f"column {name!r}": kind for name, kind in kinds.items()}


def _other_units(fitted: Loans, later: Loans) -> Iterator[Finding]:
    assert later.workouts is not None
    still = later.workouts.open
    pairs = {name: (v, fitted.determinants[name]) for name, v in still.determinants.items()}
    if still.exposure is not None and fitted.exposure is not None:
        pairs["exposure"] = still.exposure, fitted.exposure
    for name, (now, then) in pairs.items():
        found = [] if now.dtype == object else other_unit(name, Column(now), then)
        yield from (replace(finding, affects=_OF_A_CLOSE) for finding in found)


def _about_the_roll(draws: Draws, as_of: str) -> Iterator[Finding]:
    periods = draws.outline.periods
    text = f"The fit of {date_of(draws.outline)} is rolled forward to {as_of}, with its parameters."
    yield remark("rolled_forward", text)
    years = draws.periods_on / PER_YEAR.get(periods.freq, 1)
    then, now = (
        (draws.as_read.workouts, draws.now.as_read.workouts) if draws.later else (None, None)
    )
    reasons: list[str] = []
    if then and now:
        yield from about_dropped(now)
        yield from (finding for finding in draws.now.as_read.findings if finding.affects)
        yield from _other_units(draws.loans, draws.now.as_read)
        days = now.timeline.as_of - then.timeline.as_of
        years = days / (1 if periods.freq == "index" else 366)
        rates = [ledger_rate(one.as_read.account.options) for one in (draws, draws.now)]
        if rates[0] != rates[1]:
            text = (
                f"The fit's cash was discounted at {rates[0]}, and the later cash is at {rates[1]}."
            )
            yield caution("rates_differ", text, _OF_A_CLOSE)
        since = movement.cash_since(draws, draws.now) if "cash" in draws.staged and days else {}
        for name, (came, low, high) in since.items():
            if not (reasons or low - 0.01 <= came <= high + 0.01):
                reasons.append(
                    f"its open loans have since brought {came:,.0f} in {name}, outside the 95% "
                    f"interval of {low:,.0f} to {high:,.0f}"
                )
    if reasons := reasons + ["it is over a year old"] * (years > 1):
        text = f"Fit the model again: {', and '.join(reasons)}."
        yield caution("refit_due", text, (*_OF_A_CLOSE, "predict", *RISK_FIGURES))
