"""From a table to `Loans`: the rows, then the outcomes, then the determinants."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cautions import codes, covariates, gaps, leaks, markers, repeats, target
from recoverycycle.data.cautions.evidence import Evidence, Suspect
from recoverycycle.data.cells.days import read_days
from recoverycycle.data.cells.ordinals import read_periods
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import Design, Determinants, rows_of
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


@dataclass
class Draft:
    """Loans in the making. Arrays have an entry for each row of the sieve's table."""

    sieve: Sieve
    account: Account
    ordinals: np.ndarray  # without a column of periods, all is period 1
    freq: str = "index"
    period: str | None = None  # that column
    ids: np.ndarray | None = None
    # Columns with another use, and what to say of each among those left out.
    roles: dict[str, str] = field(default_factory=dict)

    def span(self) -> Periods:
        """The periods of the rows that have not been dropped."""
        ordinals = np.where(self.sieve.reasons == "", self.ordinals, np.nan)
        return span(self.sieve.table, self.period or "", ordinals, self.freq)


def assemble(table: Table, options: ReadOptions) -> Loans:
    """The loans of a table, with an account of all that was dropped, changed or doubted."""
    draft = start(table, options)
    read_period(draft, options)
    count_defaults(draft, options)
    found = examine(draft, options)
    doubts = doubts_about(draft, found, [])
    drop_gaps(draft.sieve, options, found.selection.with_groups)
    check_enough(draft.sieve, found.outcomes.rates)
    loans = finish(draft, found)
    draft.account.findings += [*changes(loans), *doubts, *cautions_about(loans, found)]
    return loans


def start(table: Table, options: ReadOptions) -> Draft:
    """The rows that match `where`, with a new account and their identifiers."""
    account = Account(rows_read=len(table))
    sieve = Sieve(table, options.missing == "refuse")
    select_rows(sieve, options, account.findings)
    draft = Draft(sieve, account, np.ones(len(sieve.table)))
    if options.id is not None:
        key = sieve.table.find(options.id, "the identifier (id)")
        draft.ids = read_ids(sieve.table, key, account.findings)
        draft.roles[key] = IDENTIFIER
    return draft


def read_period(draft: Draft, options: ReadOptions) -> None:
    """Give each row its ordinal, and drop the rows that have none."""
    if options.period is None:
        return
    table = draft.sieve.table
    name = table.find(options.period, "the period")
    column, freq = read_periods(table, name, options.freq, options.date_order, options.day_numbers)
    draft.period = name
    draft.freq = freq
    draft.ordinals = column.strict(table, name)
    draft.sieve.drop_missing(name, draft.ordinals)


def count_defaults(draft: Draft, options: ReadOptions, as_of: int | None = None) -> None:
    """Record each period's defaults before any is dropped, and how much of it the file covers."""
    if draft.period is None:
        return
    kept = draft.sieve.kept
    label = Periods(draft.freq, 0, 1).label
    used, counts = np.unique(draft.ordinals[kept], return_counts=True)
    draft.account.defaults_read = {str(label(t)): int(n) for t, n in zip(used, counts)}
    try:
        days = read_days(draft.sieve.table, draft.period, options.date_order, options.day_numbers)
    except InputError:  # such as 01/02/2008, whose year is clear although its day is not
        return
    shares = covered_shares(replace(days, first=days.first[kept]), draft.freq, as_of)
    draft.account.covered = {str(label(t)): share for t, share in shares.items()}


def examine(draft: Draft, options: ReadOptions) -> Evidence:
    """Read the outcomes and the determinants."""
    sieve = draft.sieve
    table = sieve.table
    outcomes = read_outcomes(sieve, options, draft.account.findings)
    check_enough(sieve, outcomes.rates)
    roles = draft.roles | outcomes.roles | ({draft.period: ""} if draft.period else {})
    groups = read_groups(table, options, outcomes.name)
    roles |= dict.fromkeys(groups, "")
    if options.names_determinants:
        selection = named_determinants(table, options, outcomes.name)
    else:
        selection = default_determinants(table, roles, sieve.kept, outcomes, draft.ordinals)
    for name in groups.keys() & selection.data.keys():
        raise table.error(name, "it is both a group and a covariate. Give it as one of the two.")
    selection.groups = groups
    usable = sieve.kept.copy()
    return Evidence(table, options, outcomes, selection, draft.period, roles, usable, sieve.reasons)


def doubts_about(draft: Draft, evidence: Evidence, suspects: Iterable[Suspect]) -> list[Finding]:
    repeated = repeats.repeats(evidence)
    doubts = [caution("repeated_rows", repeated)] if repeated else []
    return [*doubts, *_screen(evidence, suspects), *gaps.gaps(evidence, draft.ordinals, draft.freq)]


def drop_gaps(sieve: Sieve, options: ReadOptions, data: Determinants) -> None:
    for name, values in data.items() if options.missing != "fill" else ():
        sieve.drop_missing(name, values)


def finish(draft: Draft, evidence: Evidence) -> Loans:
    """The rows that the sieve has kept, with a design learnt from all of them."""
    data = rows_of(evidence.selection.with_groups, draft.sieve.kept)
    design, x = learn_design(draft.sieve, plan_design(evidence, data), data)
    return kept_loans(draft, evidence, draft.span(), design, x, data)


def kept_loans(
    draft: Draft,
    evidence: Evidence,
    periods: Periods,
    design: Design,
    x: np.ndarray,
    data: Determinants,
) -> Loans:
    """The rows that the sieve has kept, with their account completed."""
    outcomes = evidence.outcomes
    account = draft.account
    rows = draft.sieve.kept
    found = replace(evidence.options, scale_found=outcomes.scale, sign_found=outcomes.sign)
    account.options = asdict(found)
    account.findings[:0] = evidence.table.notes
    account.dropped = draft.sieve.counts()
    account.left_out = evidence.selection.left_out | dict.fromkeys(design.constant, "constant")
    rates = outcomes.rates[rows]
    keep = found.out_of_range == "keep"
    recovery = clip(rates, account, keep)
    return Loans(
        recovery=recovery,
        period=(draft.ordinals[rows] - periods.first).astype(np.int64),
        x=x,
        periods=periods,
        design=design,
        determinants=data,
        account=account,
        exposure=None if outcomes.exposure is None else outcomes.exposure[rows],
        dropped=draft.sieve.dropped(),
        ids=None if draft.ids is None else draft.ids[rows],
        excess=rates - recovery if keep else None,
    )


def _screen(evidence: Evidence, suspects: Iterable[Suspect]) -> list[Finding]:
    """Warn of columns that are not what they seem, and undo the worst of the default choices."""
    suspects = [*suspects, *leaks.leaks(evidence), *markers.markers(evidence)]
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


def changes(loans: Loans) -> Iterator[Finding]:
    """What was dropped, left out and filled."""
    account = loans.account
    if account.dropped:
        reasons = "; ".join(f"{reason}: {n:,}" for reason, n in account.dropped.items())
        text = f"Dropped {len(loans.dropped):,} of {account.rows_read:,} rows ({reasons})."
        yield caution("rows_left_out", text)
    if account.left_out:
        names = "; ".join(f"{name} ({reason})" for name, reason in account.left_out.items())
        has_many = FREE_TEXT in account.left_out.values()
        advice = " A column of many categories can be a group (groups, --groups)." * has_many
        yield caution("columns_left_out", f"Not used as covariates: {names}.{advice}")
    for name, value in loans.design.fills.items():
        is_text = isinstance(value, str)
        how = "a category of their own" if is_text else f"the median, {value:g}, and an indicator"
        if count := pd.isna(loans.determinants[name]).sum():
            text = f"Filled {count:,} missing values of {name!r} with {how}."
            yield caution("values_filled", text)


def cautions_about(loans: Loans, evidence: Evidence) -> list[Finding]:
    outcomes = evidence.outcomes
    numbers = {name: loans.determinants[name] for name in loans.design.at_default}
    if loans.exposure is not None:
        numbers[str(outcomes.exposure_name)] = loans.exposure
        if evidence.options.in_amounts and outcomes.exposure is not None:
            shares = 1 - outcomes.rates if evidence.options.is_loss else outcomes.rates
            numbers[outcomes.name] = (shares * outcomes.exposure)[evidence.usable].round(2)
    placeholders = codes.placeholders(evidence.table, numbers)
    return [*target.target(loans, evidence), *covariates.covariates(loans), *placeholders]


def check_count(sieve: Sieve, still_open: int = 0) -> None:
    if (count := int(sieve.kept.sum())) < limits.MIN_LOANS:
        lost = "".join(f" Dropped for {reason}: {n:,}." for reason, n in sieve.counts().items())
        if still_open:
            lost += f" Another {still_open:,} are still open: check resolved and as_of (--as-of)."
        raise InputError(
            f"{sieve.table.source} has {count} usable loans, and a fit needs at least "
            f"{limits.MIN_LOANS}.{lost} Add loans, or keep more by leaving out or filling "
            "(--missing fill) columns with gaps."
        )


def check_enough(sieve: Sieve, rates: np.ndarray) -> None:
    check_count(sieve)
    kept = rates[sieve.kept]
    source = sieve.table.source
    partial = len(np.unique(kept[(kept > EPSILON) & (kept < 1 - EPSILON)]))
    if partial < limits.MIN_PARTIAL:
        raise InputError(
            f"{source} has {partial} distinct partial recoveries, between 0 and 1, and the "
            f"mixture needs {limits.MIN_PARTIAL}. Check the target column. For all-or-nothing "
            "outcomes, use a logistic regression."
        )
