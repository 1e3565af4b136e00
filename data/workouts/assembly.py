"""From a table with dates of resolution to `Loans`.

The resolved loans go through the usual steps alone. The open ones then follow their design.
"""

from dataclasses import replace

import numpy as np

from recoverycycle.data.cautions.hindsight import hindsight
from recoverycycle.data.cells.days import shown_order
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import Design, Determinants, rows_of, with_gaps
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading import assembly
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.durations import (
    DURATION,
    DURATION_COVARIATE,
    DURATION_TERM,
    Workouts,
    duration,
)
from recoverycycle.data.workouts.open_rows import OpenRows, lost_rows
from recoverycycle.data.workouts.resolution import ROLE, read_timeline


def assemble_with_open(table: Table, given: ReadOptions) -> Loans:
    """The resolved loans of a table, with the open ones as their workouts."""
    draft = assembly.start(table, given)
    sieve = draft.sieve
    account = draft.account
    if DURATION in table.names:
        problem = "with resolved, this is the name of a covariate of the model's own. Rename it."
        raise table.error(DURATION, problem)
    ended = table.find(str(given.resolved), ROLE)
    begun = table.find(str(given.period), "the period")
    date_order = given.date_order or shown_order(sieve.table, [begun, ended])
    options = replace(given, date_order=date_order)
    assembly.read_period(draft, options)
    timeline, undated = read_timeline(sieve, options, begun, ended, draft.freq, account.findings)
    assembly.count_defaults(draft, options, timeline.as_of)

    unfinished = OpenRows(sieve.only(~timeline.resolved), options, undated, account.findings)
    positions = np.flatnonzero(sieve.kept & timeline.resolved)
    closed = replace(draft, sieve=sieve.only(timeline.resolved), ordinals=draft.ordinals[positions])
    assembly.check_count(closed.sieve, int(unfinished.sieve.kept.sum()))
    closed.sieve.narrow()
    closed.ids = None if draft.ids is None else draft.ids[positions]
    closed.roles = dict.fromkeys([ended, *unfinished.cash_columns()], "") | draft.roles
    found = assembly.examine(closed, given)

    exposure = unfinished.exposure()
    others = unfinished.determinants(found.selection.with_groups)
    steps = timeline.take(positions).steps()
    never_resolved = rows_of(others, unfinished.sieve.kept & undated)
    doubts = assembly.doubts_about(closed, found, hindsight(found, steps, never_resolved))
    others = {name: others[name] for name in found.selection.with_groups}
    assembly.drop_gaps(closed.sieve, options, found.selection.with_groups)
    assembly.drop_gaps(unfinished.sieve, options, others)
    assembly.check_enough(closed.sieve, found.outcomes.rates)

    data = rows_of(found.selection.with_groups, closed.sieve.kept)
    plan = _with_duration(assembly.plan_design(found, data), rows_of(others, unfinished.sieve.kept))
    data[DURATION] = duration(steps[closed.sieve.kept], timeline.step(draft.freq))
    design, x = assembly.learn_design(closed.sieve, plan, data)
    unfinished.drop_unscorable(design, others)
    recovered = unfinished.recovered(found.outcomes, exposure)

    periods = draft.span()
    loans = assembly.kept_loans(closed, found, periods, design, x, data)
    is_open = unfinished.sieve.kept
    period = (draft.ordinals[is_open] - periods.first).astype(np.int64)
    columns = rows_of({"exposure": exposure, "ids": draft.ids, "recovered": recovered}, is_open)
    used = timeline.take(sieve.reasons == "")
    workouts = Workouts.from_timeline(used, periods, period, rows_of(others, is_open), **columns)
    was_open = np.where(np.isnan(draft.ordinals), undated, ~timeline.resolved)
    loans = replace(loans, workouts=replace(workouts, dropped=lost_rows(sieve, was_open, exposure)))
    account.findings += [*_equal_durations(account, ended), *assembly.changes(loans)]
    account.findings += unfinished.fill_notes(design, others)
    account.findings += doubts + assembly.cautions_about(loans, found)
    return loans


def _with_duration(plan: Design, of_open_loans: Determinants) -> Design:
    return replace(
        plan,
        terms=[*plan.terms, [DURATION_TERM]],
        kinds=plan.kinds | {DURATION: "number"},
        aliases=plan.aliases | {DURATION: DURATION},
        also_filled=with_gaps(of_open_loans),
        later=[DURATION],
    )


def _equal_durations(account: Account, ended: str) -> list[Finding]:
    if not account.left_out.pop(DURATION_COVARIATE, None):
        return []
    text = (
        "Every resolved workout took equally long, so nothing shows how recovery depends on "
        f"duration. Check {ended!r}, or give finer dates."
    )
    return [caution("durations_equal", text)]
