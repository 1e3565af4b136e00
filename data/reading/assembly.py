"""From a table to `Loans`: the rows, then the outcomes, then the determinants."""

from dataclasses import asdict, dataclass, replace

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cautions import codes, covariates, gaps, leaks, markers, repeats, target
from recoverycycle.data.cautions.evidence import Evidence, Suspect
from recoverycycle.data.cells.days import read_days
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import Design, Determinants
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.periods import Periods, span
from recoverycycle.data.reading.coverage import covered_shares
from recoverycycle.data.reading.rows import Sieve, read_ids, select_rows
from recoverycycle.data.reading.selection import (
    FREE_TEXT,
    IDENTIFIER,
    default_determinants,
    named_determinants,
    read_groups,
)
from recoverycycle.data.reading.target import clip, read_outcomes
from recoverycycle.data.scale import EPSILON
from recoverycycle.data.table import Table

Roles = dict[str, str]  # columns with another use, and what to say of each among those left out


@dataclass(frozen=True)
class When:
    """The period's column, each row's ordinal and the frequency."""

    name: str | None
    ordinals: np.ndarray
    freq: str

    def span(self, table: Table, rows: np.ndarray) -> Periods:
        return span(table, self.name or "", np.where(rows, self.ordinals, np.nan), self.freq)


def start(table: Table, options: ReadOptions) -> tuple[Sieve, Account, np.ndarray | None, Roles]:
    """The rows that match `where`, a new account, and the identifiers with their column."""
    account = Account(rows_read=len(table))
    sieve = Sieve(table, options.missing == "refuse")
    select_rows(sieve, options, account.findings)
    if options.id is None:
        return sieve, account, None, {}
    key = sieve.table.find(options.id, "the identifier (id)")
    return sieve, account, read_ids(sieve.table, key, account.findings), {key: IDENTIFIER}


def assemble(table: Table, options: ReadOptions) -> Loans:
    """The loans of a table, with an account of all that was dropped, changed or doubted."""
    sieve, account, ids, roles = start(table, options)
    when = read_period(sieve, options)
    count_defaults(sieve, options, account, when)
    found = examine(sieve, options, account, when, roles)
    doubts = doubts_about(found, when, [])
    drop_gaps(sieve, options, found.selection.with_groups)
    check_enough(sieve, found.outcomes.rates)
    data = rows_of(found.selection.with_groups, sieve.kept)
    design, x = learn_design(sieve, plan_design(found, data), data)
    periods = when.span(sieve.table, sieve.kept)
    loans = kept_loans(sieve, found, account, when, periods, design, x, data, ids)
    account.findings += changes(loans) + doubts + cautions_about(loans, found)
    return loans


def read_period(sieve: Sieve, options: ReadOptions) -> When:
    """Without a column for it, all is period 1."""
    table = sieve.table
    if options.period is None:
        return When(None, np.ones(len(table)), "index")
    name = table.find(options.period, "the period")
    column, freq = read_periods(table, name, options.freq, options.date_order, options.day_numbers)
    sieve.drop_missing(name, column.strict(table, name))
    return When(name, column.values, freq)


def count_defaults(
    sieve: Sieve, options: ReadOptions, account: Account, when: When, as_of: int | None = None
) -> None:
    """Record each period's defaults before any is dropped, and how much of it the file covers."""
    if when.name is None:
        return
    labels = Periods(when.freq, 0, 1)
    used, counts = np.unique(when.ordinals[sieve.kept], return_counts=True)
    account.defaults_read = {str(labels.label(t)): int(n) for t, n in zip(used, counts)}
    try:
        days = read_days(sieve.table, when.name, options.date_order, options.day_numbers)
    except InputError:  # such as 01/02/2008, whose year is clear although its day is not
        return
    shares = covered_shares(replace(days, first=days.first[sieve.kept]), when.freq, as_of)
    account.covered = {str(labels.label(t)): share for t, share in shares.items()}


def examine(
    sieve: Sieve, options: ReadOptions, account: Account, when: When, roles: Roles
) -> Evidence:
    """Read the outcomes and the determinants."""
    table = sieve.table
    outcomes = read_outcomes(sieve, options, account.findings)
    check_enough(sieve, outcomes.rates)
    roles = roles | outcomes.roles | ({when.name: ""} if when.name else {})
    groups = read_groups(table, options, outcomes.name)
    roles |= dict.fromkeys(groups, "")
    if options.names_determinants:
        selection = named_determinants(table, options, outcomes.name)
    else:
        selection = default_determinants(table, roles, sieve.kept, outcomes, when.ordinals)
    for name in groups.keys() & selection.data.keys():
        raise table.error(name, "it is both a group and a covariate. Give it as one of the two.")
    selection.groups = groups
    usable = sieve.kept.copy()
    return Evidence(table, options, outcomes, selection, when.name, roles, usable, sieve.reasons)


def doubts_about(evidence: Evidence, when: When, suspects: list[Suspect]) -> list[Finding]:
    doubts = repeats.repeats(evidence) + _screen(evidence, suspects)
    return doubts + gaps.gaps(evidence, when.ordinals, when.freq)


def drop_gaps(sieve: Sieve, options: ReadOptions, data: Determinants) -> None:
    for name, values in data.items() if options.missing != "fill" else ():
        sieve.drop_missing(name, values)


def rows_of(data: Determinants, kept: np.ndarray) -> Determinants:
    rows = slice(None) if kept.all() else kept
    return {name: values[rows] for name, values in data.items()}


def kept_loans(
    sieve: Sieve,
    evidence: Evidence,
    account: Account,
    when: When,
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
    account.findings[:0] = evidence.table.notes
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


def _screen(evidence: Evidence, suspects: list[Suspect]) -> list[Finding]:
    """Warn of columns that are not what they seem, and undo the worst of the default choices."""
    suspects = suspects + leaks.leaks(evidence) + markers.markers(evidence)
    suspects += codes.identifiers(evidence)
    selection = evidence.selection
    by_column: dict[str, Finding] = {}
    for suspect in suspects:
        name = suspect.column
        first = by_column.setdefault(name, caution(suspect.code, suspect.warning))
        if suspect.unfit and name in selection.data and not evidence.options.names_determinants:
            selection.leave_out(name, suspect.unfit)
            text = f"{first.text} It was left out of the default covariates."
            by_column[name] = replace(first, text=text)
            if suspect.unfit == IDENTIFIER:  # the list of those left out says enough
                del by_column[name]
    return list(by_column.values())


def _kind(values: np.ndarray) -> str:
    if values.dtype == object:
        return "category"
    return "flag" if ((values == 0) | (values == 1) | np.isnan(values)).all() else "number"


def plan_design(evidence: Evidence, data: Determinants) -> Design:
    selection = evidence.selection
    kinds = {name: _kind(values) for name, values in data.items()}
    kinds |= dict.fromkeys(selection.groups, "group")
    return Design(selection.terms, kinds, selection.aliases, evidence.options.missing == "fill")


def learn_design(sieve: Sieve, plan: Design, data: Determinants) -> tuple[Design, np.ndarray]:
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


def changes(loans: Loans) -> list[Finding]:
    """What was dropped, left out and filled."""
    account = loans.account
    found = []
    if account.dropped:
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in account.dropped.items())
        text = f"Dropped {len(loans.dropped):,} of {account.rows_read:,} rows ({reasons})."
        found.append(caution("rows_left_out", text))
    if account.left_out:
        names = "; ".join(f"{name} ({reason})" for name, reason in account.left_out.items())
        has_many = FREE_TEXT in account.left_out.values()
        advice = " A column of many categories can be a group (groups, --groups)." * has_many
        found.append(caution("columns_left_out", f"Not used as covariates: {names}.{advice}"))
    for name, value in loans.design.fills.items():
        is_text = isinstance(value, str)
        how = "a category of their own" if is_text else f"the median, {value:g}, and an indicator"
        if count := pd.isna(loans.determinants[name]).sum():
            found.append(
                caution("values_filled", f"Filled {count:,} missing values of {name!r} with {how}.")
            )
    return found


def cautions_about(loans: Loans, evidence: Evidence) -> list[Finding]:
    outcomes = evidence.outcomes
    numbers = {name: loans.determinants[name] for name in loans.design.at_default}
    if loans.exposure is not None:
        numbers[str(outcomes.exposure_name)] = loans.exposure
        if evidence.options.in_amounts and outcomes.exposure is not None:
            shares = 1 - outcomes.rates if evidence.options.is_loss else outcomes.rates
            numbers[outcomes.name] = (shares * outcomes.exposure)[evidence.usable].round(2)
    placeholders = codes.placeholders(evidence.table, numbers)
    return target.target(loans, evidence) + covariates.covariates(loans) + placeholders


def check_count(sieve: Sieve, still_open: int = 0) -> None:
    if (count := int(sieve.kept.sum())) < limits.LEAST_LOANS:
        lost = "".join(f" Dropped for {reason}: {n:,}." for reason, n in sieve.counts().items())
        if still_open:
            lost += f" Another {still_open:,} are still open: check resolved and as_of (--as-of)."
        raise InputError(
            f"{sieve.table.source} has {count} usable loans, and a fit needs at least "
            f"{limits.LEAST_LOANS}.{lost} Add loans, or keep more by leaving out or filling "
            "(--missing fill) columns with gaps."
        )


def check_enough(sieve: Sieve, rates: np.ndarray) -> None:
    check_count(sieve)
    kept = rates[sieve.kept]
    source = sieve.table.source
    partial = len(np.unique(kept[(kept > EPSILON) & (kept < 1 - EPSILON)]))
    if partial < limits.LEAST_PARTIAL:
        raise InputError(
            f"{source} has {partial} distinct partial recoveries, between 0 and 1, and the "
            f"mixture needs {limits.LEAST_PARTIAL}. Check the target column. For all-or-nothing "
            "outcomes, use a logistic regression."
        )
