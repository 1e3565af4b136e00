"""From a table to `Loans`: the rows, then the outcomes, then the determinants."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cautions import (
    codes,
    covariates,
    gaps,
    hindsight,
    leaks,
    markers,
    repeats,
    target,
)
from recoverycycle.data.cautions.evidence import Evidence, Suspect
from recoverycycle.data.cells.days import shown_order
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.errors import InputError
from recoverycycle.data.formulas.design import Design, Determinants, with_gaps
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.periods import Periods, span
from recoverycycle.data.reading.rows import Sieve, read_ids, select_rows
from recoverycycle.data.reading.selection import (
    IDENTIFIER,
    default_determinants,
    named_determinants,
)
from recoverycycle.data.reading.target import clip, read_outcomes
from recoverycycle.data.scale import EPSILON
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.durations import (
    DURATION,
    DURATION_COVARIATE,
    DURATION_TERM,
    Workouts,
    duration,
)
from recoverycycle.data.workouts.open_rows import OpenRows
from recoverycycle.data.workouts.resolution import ROLE, read_timeline

Roles = dict[str, str]  # columns with another use, and what to say of each among those left out


@dataclass(frozen=True)
class _When:
    """The period's column, each row's ordinal and the frequency."""

    name: str | None
    ordinals: np.ndarray
    freq: str

    def counts(self, rows: np.ndarray) -> dict[str, int]:
        """How many of these rows each period has, by its label."""
        used, counts = np.unique(self.ordinals[rows], return_counts=True)
        return {str(Periods(self.freq, 0, 1).label(t)): int(n) for t, n in zip(used, counts)}


def assemble(table: Table, options: ReadOptions) -> Loans:
    """The loans of a table, with an account of all that was dropped, changed or doubted."""
    account = Account(rows_read=len(table), file_notes=table.notes)
    sieve = Sieve(table, options.missing == "refuse")
    select_rows(sieve, options, account.warnings)
    table = sieve.table
    key = None if options.id is None else table.find(options.id, "the identifier (id)")
    ids = None if key is None else read_ids(table, key, account.warnings)
    roles = {key: IDENTIFIER} if key else {}
    if options.resolved is not None:
        return _with_workouts(sieve, options, account, ids, roles)
    when = _read_period(sieve, options, account)
    found = _examine(sieve, options, account, when, roles)
    doubts = _doubts(found, when, [])
    _drop_gaps(sieve, options, found.selection.data)
    _check_enough(sieve, found.outcomes.rates)
    data = _rows_of(found.selection.data, sieve.kept)
    design, x = _design(sieve, _unlearnt(found, data), data)
    periods = span(table, when.name or "", np.where(sieve.kept, when.ordinals, np.nan), when.freq)
    loans = _loans(sieve, found, account, when, periods, design, x, data, ids)
    account.warnings += _changes(loans) + doubts + _cautions(loans, found)
    return loans


def _with_workouts(
    sieve: Sieve, given: ReadOptions, account: Account, ids: np.ndarray | None, roles: Roles
) -> Loans:
    """The same steps, on the resolved loans alone. The open ones then follow their design."""
    table = sieve.table
    warnings = account.warnings
    if DURATION in table.names:
        problem = "with resolved, this is the name of a covariate of the model's own. Rename it."
        raise table.error(DURATION, problem)
    ended = table.find(str(given.resolved), ROLE)
    begun = table.find(str(given.period), "the period")
    options = replace(given, date_order=given.date_order or shown_order(table, [begun, ended]))
    when = _read_period(sieve, options, account)
    timeline, undated = read_timeline(sieve, options, begun, ended, when.freq, warnings)
    account.defaults_read = when.counts(sieve.kept)

    unfinished = OpenRows(sieve.only(~timeline.resolved), options, undated)
    closed = sieve.only(timeline.resolved)
    positions = np.flatnonzero(closed.kept)
    still_open = int(unfinished.sieve.kept.sum())
    _check_count(closed, still_open)
    closed.narrow()
    own = replace(when, ordinals=when.ordinals[positions])
    roles = dict.fromkeys([ended, *unfinished.cash_columns()], "") | roles
    found = _examine(closed, given, account, own, roles)

    exposure = unfinished.exposure()
    others = unfinished.determinants(found.selection.data)
    steps = timeline.take(positions).steps()
    never_resolved = _rows_of(others, unfinished.sieve.kept & undated)
    doubts = _doubts(found, own, hindsight.hindsight(found, steps, never_resolved))
    others = {name: others[name] for name in found.selection.data}
    _drop_gaps(closed, options, found.selection.data)
    _drop_gaps(unfinished.sieve, options, others)
    _check_enough(closed, found.outcomes.rates)

    data = _rows_of(found.selection.data, closed.kept)
    plan = _unlearnt(found, data)
    plan = Design(
        [*plan.terms, [DURATION_TERM]],
        plan.kinds | {DURATION: "number"},
        plan.aliases | {DURATION: DURATION},
        plan.fill,
        also_filled=with_gaps(_rows_of(others, unfinished.sieve.kept)),
    )
    data[DURATION] = duration(steps[closed.kept], timeline.step(when.freq))
    design, x = _design(closed, plan, data)
    unfinished.drop_unscorable(design, others, warnings)
    recovered = unfinished.recovered(found.outcomes, exposure, warnings)

    is_open = unfinished.sieve.kept
    used = sieve.reasons == ""
    periods = span(table, begun, np.where(used, when.ordinals, np.nan), when.freq)
    columns = {"exposure": exposure, "ids": ids, "recovered": recovered}
    workouts = Workouts.from_timeline(
        timeline.take(used),
        periods,
        (when.ordinals[is_open] - periods.first).astype(np.int64),
        {name: values[is_open] for name, values in others.items()},
        **{name: values[is_open] for name, values in columns.items() if values is not None},
    )
    own_ids = None if ids is None else ids[positions]
    loans = _loans(closed, found, account, own, periods, design, x, data, own_ids)
    loans = replace(loans, workouts=workouts)
    if account.left_out.pop(DURATION_COVARIATE, None):
        warnings.append(
            "Every resolved workout took equally long, so nothing shows how recovery depends on "
            f"duration. Check {ended!r}, or give finer dates."
        )
    warnings += _changes(loans) + unfinished.fill_notes(design, others)
    warnings += doubts + _cautions(loans, found)
    return loans


def _read_period(sieve: Sieve, options: ReadOptions, account: Account) -> _When:
    """Without a column for it, all is period 1."""
    table = sieve.table
    if options.period is None:
        return _When(None, np.ones(len(table)), "index")
    name = table.find(options.period, "the period")
    column, freq = read_periods(table, name, options.freq, options.date_order, options.day_numbers)
    sieve.drop_missing(name, column.strict(table, name))
    when = _When(name, column.values, freq)
    account.defaults_read = when.counts(sieve.kept)
    return when


def _examine(
    sieve: Sieve, options: ReadOptions, account: Account, when: _When, roles: Roles
) -> Evidence:
    """Read the outcomes and the determinants."""
    table = sieve.table
    outcomes = read_outcomes(sieve, options, account.warnings)
    _check_enough(sieve, outcomes.rates)
    roles = roles | outcomes.roles | ({when.name: ""} if when.name else {})
    if options.names_determinants:
        selection = named_determinants(table, options, outcomes.name)
    else:
        selection = default_determinants(table, roles, sieve.kept, outcomes, when.ordinals)
    usable = sieve.kept.copy()
    return Evidence(table, options, outcomes, selection, when.name, roles, usable, sieve.reasons)


def _doubts(evidence: Evidence, when: _When, suspects: list[Suspect]) -> list[str]:
    doubts = repeats.repeats(evidence) + _screen(evidence, suspects)
    return doubts + gaps.gaps(evidence, when.ordinals, when.freq)


def _drop_gaps(sieve: Sieve, options: ReadOptions, data: Determinants) -> None:
    for name, values in data.items() if options.missing != "fill" else ():
        sieve.drop_missing(name, values)


def _rows_of(data: Determinants, kept: np.ndarray) -> Determinants:
    rows = slice(None) if kept.all() else kept
    return {name: values[rows] for name, values in data.items()}


def _loans(
    sieve: Sieve,
    evidence: Evidence,
    account: Account,
    when: _When,
    periods: Periods,
    design: Design,
    x: np.ndarray,
    data: Determinants,
    ids: np.ndarray | None,
) -> Loans:
    """The rows that the sieve has kept, with their account completed."""
    outcomes = evidence.outcomes
    options = evidence.options
    rows = sieve.kept
    found = replace(options, scale_found=outcomes.scale, sign_found=outcomes.sign)
    account.options = asdict(found)
    account.dropped = sieve.counts()
    account.left_out = evidence.selection.left_out | dict.fromkeys(design.constant, "constant")
    rates = outcomes.rates[rows]
    keep = options.out_of_range == "keep"
    recovery = clip(rates, account, keep)
    return Loans(
        recovery=recovery,
        period=(when.ordinals[rows] - periods.first).astype(np.int64),
        x=x,
        periods=periods,
        design=design,
        determinants=data,
        account=account,
        exposure=None if outcomes.exposure is None else outcomes.exposure[rows],
        dropped=sieve.dropped(),
        ids=None if ids is None else ids[rows],
        excess=rates - recovery if keep else None,
    )


def _screen(evidence: Evidence, suspects: list[Suspect]) -> list[str]:
    """Warn of columns that are not what they seem, and undo the worst of the default choices."""
    suspects = suspects + leaks.leaks(evidence) + markers.markers(evidence)
    suspects += codes.identifiers(evidence)
    warnings: dict[str, str] = {}  # one for each column
    for suspect in suspects:
        name = suspect.column
        selection = evidence.selection
        warnings.setdefault(name, suspect.warning)
        if suspect.unfit and name in selection.data and not evidence.options.names_determinants:
            selection.leave_out(name, suspect.unfit)
            warnings[name] += " It was left out of the default covariates."
            if suspect.unfit == IDENTIFIER:  # the list of those left out says enough
                del warnings[name]
    return list(warnings.values())


def _kind(values: np.ndarray) -> str:
    if values.dtype == object:
        return "category"
    return "flag" if ((values == 0) | (values == 1) | np.isnan(values)).all() else "number"


def _unlearnt(evidence: Evidence, data: Determinants) -> Design:
    selection = evidence.selection
    kinds = {name: _kind(values) for name, values in data.items()}
    return Design(selection.terms, kinds, selection.aliases, evidence.options.missing == "fill")


def _design(sieve: Sieve, plan: Design, data: Determinants) -> tuple[Design, np.ndarray]:
    table = sieve.table
    count = int(sieve.kept.sum())
    try:
        design = plan.learn(data, count)
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None
    x, problems = design.matrix(data, count)
    if problems:
        first = min(problems)
        raise InputError(
            f"{table.source}, row {table.cells.index[sieve.kept][first]}: {problems[first]} "
            f"({len(problems):,} such rows). Change the formula, for example log(x) to log1p(x), "
            "or remove those rows."
        )
    return design, x


def _changes(loans: Loans) -> list[str]:
    """What was dropped, left out and filled."""
    account = loans.account
    found = []
    if account.dropped:
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in account.dropped.items())
        found.append(f"Dropped {len(loans.dropped):,} of {account.rows_read:,} rows ({reasons}).")
    if account.left_out:
        names = "; ".join(f"{name} ({reason})" for name, reason in account.left_out.items())
        found.append(f"Not used as covariates: {names}.")
    for name, value in loans.design.fills.items():
        is_text = loans.design.kinds[name] == "category"
        how = "a category of their own" if is_text else f"the median, {value:g}, and an indicator"
        if count := pd.isna(loans.determinants[name]).sum():
            found.append(f"Filled {count:,} missing values of {name!r} with {how}.")
    return found


def _cautions(loans: Loans, evidence: Evidence) -> list[str]:
    outcomes = evidence.outcomes
    numbers = dict(loans.determinants)
    if loans.workouts is not None:
        del numbers[DURATION]
    if loans.exposure is not None:
        numbers[str(outcomes.exposure_name)] = loans.exposure
        if evidence.options.in_amounts and outcomes.exposure is not None:
            shares = 1 - outcomes.rates if evidence.options.is_loss else outcomes.rates
            numbers[outcomes.name] = (shares * outcomes.exposure)[evidence.usable].round(2)
    placeholders = codes.placeholders(evidence.table, numbers)
    return target.target(loans, evidence) + covariates.covariates(loans) + placeholders


def _check_count(sieve: Sieve, still_open: int = 0) -> None:
    if (count := int(sieve.kept.sum())) < limits.LEAST_LOANS:
        lost = "".join(f" Dropped for {reason}: {n:,}." for reason, n in sieve.counts().items())
        if still_open:
            lost += f" Another {still_open:,} are still open: check resolved and as_of (--as-of)."
        raise InputError(
            f"{sieve.table.source} has {count} usable loans, and a fit needs at least "
            f"{limits.LEAST_LOANS}.{lost} Add loans, or keep more by leaving out or filling "
            "(--missing fill) columns with gaps."
        )


def _check_enough(sieve: Sieve, rates: np.ndarray) -> None:
    _check_count(sieve)
    kept = rates[sieve.kept]
    source = sieve.table.source
    partial = len(np.unique(kept[(kept > EPSILON) & (kept < 1 - EPSILON)]))
    if partial < limits.LEAST_PARTIAL:
        raise InputError(
            f"{source} has {partial} distinct partial recoveries, between 0 and 1, and the "
            f"mixture needs {limits.LEAST_PARTIAL}. Check the target column. For all-or-nothing "
            "outcomes, use a logistic regression."
        )
