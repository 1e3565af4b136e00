"""From a table with dates of resolution to `Loans`.

The resolved loans go through the usual steps alone. The open ones then follow their design.
"""

from dataclasses import replace

import numpy as np

from recoverycycle.data.cautions.hindsight import hindsight
from recoverycycle.data.cells.days import shown_order
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import Design, Determinants, with_gaps
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading import assembly
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.durations import (
    DURATION,
    DURATION_COVARIATE,
    DURATION_TERM,
    duration,
)
from recoverycycle.data.workouts.open_rows import OpenRows
from recoverycycle.data.workouts.resolution import ROLE, read_timeline
from recoverycycle.data.workouts.timeline import Timeline


def assemble_with_open(table: Table, given: ReadOptions) -> Loans:
    sieve, account, ids, roles = assembly.start(table, given)
    options, when, timeline, undated = _read_dates(sieve, given, account)
    unfinished = OpenRows(sieve.only(~timeline.resolved), options, undated)
    closed = sieve.only(timeline.resolved)
    positions = np.flatnonzero(closed.kept)
    assembly.check_count(closed, int(unfinished.sieve.kept.sum()))
    closed.narrow()
    closed_when = replace(when, ordinals=when.ordinals[positions])
    ended = sieve.table.find(str(given.resolved), ROLE)
    roles = dict.fromkeys([ended, *unfinished.cash_columns()], "") | roles
    found = assembly.examine(closed, given, account, closed_when, roles)

    exposure = unfinished.exposure()
    others = unfinished.determinants(found.selection.with_groups)
    steps = timeline.take(positions).steps()
    never_resolved = assembly.rows_of(others, unfinished.sieve.kept & undated)
    doubts = assembly.doubts_about(found, closed_when, hindsight(found, steps, never_resolved))
    others = {name: others[name] for name in found.selection.with_groups}
    assembly.drop_gaps(closed, options, found.selection.with_groups)
    assembly.drop_gaps(unfinished.sieve, options, others)
    assembly.check_enough(closed, found.outcomes.rates)

    data = assembly.rows_of(found.selection.with_groups, closed.kept)
    open_data = assembly.rows_of(others, unfinished.sieve.kept)
    plan = _with_duration(assembly.plan_design(found, data), open_data)
    data[DURATION] = duration(steps[closed.kept], timeline.step(when.freq))
    design, x = assembly.learn_design(closed, plan, data)
    unfinished.drop_unscorable(design, others, account.findings)
    recovered = unfinished.recovered(found.outcomes, exposure, account.findings)

    periods = when.span(sieve.table, sieve.reasons == "")
    own_ids = None if ids is None else ids[positions]
    loans = assembly.kept_loans(
        closed, found, account, closed_when, periods, design, x, data, own_ids
    )
    columns = {"exposure": exposure, "ids": ids, "recovered": recovered}
    loans = replace(
        loans, workouts=unfinished.workouts(timeline, periods, when.ordinals, others, columns)
    )
    account.findings += _equal_durations(account, ended) + assembly.changes(loans)
    account.findings += unfinished.fill_notes(design, others)
    account.findings += doubts + assembly.cautions_about(loans, found)
    return loans


def _read_dates(
    sieve: Sieve, given: ReadOptions, account: Account
) -> tuple[ReadOptions, assembly.When, Timeline, np.ndarray]:
    """The options with the order of dates settled, the periods, and what `read_timeline` gives."""
    table = sieve.table
    if DURATION in table.names:
        problem = "with resolved, this is the name of a covariate of the model's own. Rename it."
        raise table.error(DURATION, problem)
    ended = table.find(str(given.resolved), ROLE)
    begun = table.find(str(given.period), "the period")
    options = replace(given, date_order=given.date_order or shown_order(table, [begun, ended]))
    when = assembly.read_period(sieve, options)
    timeline, undated = read_timeline(sieve, options, begun, ended, when.freq, account.findings)
    assembly.count_defaults(sieve, options, account, when, timeline.as_of)
    return options, when, timeline, undated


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
