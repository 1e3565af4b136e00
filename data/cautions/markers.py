"""Columns that single out the loans with no recovery, or with no loss.

Such a column is either a status, in a file that also holds loans that never defaulted, or a record
of how the workout ended. The data look the same in both cases, so the warning gives both remedies.
"""

import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.data.cautions.evidence import Evidence, Suspect
from recoverycycle.data.cautions.leaks import AFTERWARDS, OUTCOME
from recoverycycle.data.cells.columns import as_categories, factorize, is_missing
from recoverycycle.data.formulas.terms import as_name
from recoverycycle.data.scale import EPSILON
from recoverycycle.data.table import Table, fold, listed, some_rows
from recoverycycle.data.workouts.unfinished import REASON as UNFINISHED

_MAX_STATUSES = 20
_PURE = 0.97  # the share of a status's rows that must agree
_CHANCE = 1e-5
_BLANK = "blank"
_ZERO = "zero"
_OTHER = "other"
# As `fold` writes them.
_PERFORMING = re.compile("current|performing|fullypaid|paidinfull|pif|paidoff|prepaid|nondefault.*")
_DEFAULTED = re.compile("charged?off|chgoff|default(ed)?|writ(e|ten)off|nonperforming|npl")


@dataclass(frozen=True)
class _Groups:
    """A column's rows, grouped by label, or by being blank or zero where it has many values."""

    codes: np.ndarray
    labels: list[str]
    by_label: bool


@dataclass(frozen=True)
class _Status:
    name: str
    labels: list[str]
    by_label: bool
    edge: int
    share_of_rows: float
    share_of_edge: float  # of all the rows at that edge or with no outcome

    @property
    def reads_as_performing(self) -> bool:
        return any(_PERFORMING.fullmatch(fold(label)) for label in self.labels)


def markers(evidence: Evidence) -> list[Suspect]:
    """A warning for each column that marks loans which may not have defaulted, or were cured."""
    rows = some_rows(np.flatnonzero(evidence.reasons != UNFINISHED))
    table = evidence.table.take(rows)
    recovery = evidence.outcomes.recovery[rows]
    usable = evidence.usable[rows]
    found = []
    worded = []
    for name in table.distinct_names:
        if name in evidence.roles or evidence.is_derived(name):
            continue
        groups = _groups(evidence, table, name, rows)
        marked = [_marker(name, groups, edge, recovery, usable) for edge in (0, 1)]
        marked = [m for m in marked if m and _worth_saying(m, evidence)]
        found += [max(filter(None, marked), key=lambda m: m.share_of_rows)] if marked else []
        worded += [] if marked else _by_words(name, groups)
    found.sort(key=lambda m: (not m.reads_as_performing, not m.by_label, -m.share_of_edge))
    # Other columns that mark the same loans are worth a word only if the model would use them.
    said = [m for i, m in enumerate(found) if not i or m.name in evidence.selection.data]
    return [_suspect(m, evidence) for m in said] + worded or _unmarked(evidence)


def _groups(evidence: Evidence, table: Table, name: str, rows: np.ndarray) -> _Groups:
    if len(factorize(table.cells[name])[1]) <= _MAX_STATUSES:
        codes, labels = pd.factorize(as_categories(table, name).values)
        return _Groups(np.where(codes < 0, len(labels), codes), [*labels, _BLANK], True)
    values = evidence.selection.data.get(name)
    zero = values[rows] == 0 if values is not None and values.dtype != object else False
    return _Groups(np.where(is_missing(table, name), 0, 2 - zero), [_BLANK, _ZERO, _OTHER], False)


def _log_choose(n: float, k: float) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def _marker(
    name: str, groups: _Groups, edge: int, recovery: np.ndarray, usable: np.ndarray
) -> _Status | None:
    """The groups whose rows are all at this edge or have no outcome, if that is no accident."""
    at_edge = usable & (np.abs(recovery - edge) <= EPSILON)
    size = len(groups.labels)
    counts = np.bincount(groups.codes, minlength=size)
    hits = np.bincount(groups.codes, at_edge | ~usable, size)
    pure = (hits >= _PURE * counts) & (counts >= 3)
    inside = int(counts[pure].sum())
    inside_hits = float(hits[pure].sum())
    outside = len(recovery) - inside
    outside_hits = float(hits[~pure].sum())
    if not inside or outside < 5 or outside_hits > 0.7 * outside:
        return None
    # The hypergeometric chance of so clean a split, allowing for the choice of groups.
    log_chance = (
        _log_choose(inside, inside_hits)
        + _log_choose(outside, outside_hits)
        - _log_choose(len(recovery), hits.sum())
        + _log_choose(int((counts > 0).sum()), int(pure.sum()))
    )
    labels = [label for label, chosen in zip(groups.labels, pure) if chosen]
    # Gaps alone are counted among the dropped rows. They suggest a status only if they are many.
    mostly_gaps = 2 * at_edge[pure[groups.codes]].sum() < inside
    mere_gaps = mostly_gaps and (labels == [_BLANK] or inside < 0.2 * len(recovery))
    if log_chance > math.log(_CHANCE) or mere_gaps:
        return None
    shares = inside / len(recovery), inside_hits / hits.sum()
    return _Status(name, labels, groups.by_label, edge, *shares)


def _worth_saying(marker: _Status, evidence: Evidence) -> bool:
    """Loans secured on cash may all recover in full, but they are a small part of those that do."""
    if marker.reads_as_performing:
        return True
    if marker.name in evidence.selection.data:
        name = re.sub("secured", "", marker.name, flags=re.IGNORECASE)
        return marker.share_of_edge >= 0.5 or bool(AFTERWARDS.search(name))
    # A record of cures does no harm outside the model. A loan that never defaulted shows no amount.
    no_amount = marker.edge == 0 or evidence.options.form == "lost"
    is_labelled = marker.labels != [_BLANK] and marker.by_label
    like_status = (is_labelled and no_amount) or "default" in fold(marker.name)
    # A date of recovery is blank for just the loans with none. A date of default is not.
    most = 0.7 if marker.edge == 1 or marker.share_of_edge == 1 else 0.5
    return marker.share_of_edge >= 0.5 and (like_status or marker.share_of_rows > most)


def _written(label: str) -> str:
    return {_BLANK: '""', _ZERO: "0"}.get(label, label if label.isdecimal() else f'"{label}"')


def _without(name: str, labels: list[str]) -> str:
    """The option that leaves out the rows with these labels."""
    values = [_written(label) for label in labels]
    test = f"!= {values[0]}" if len(values) == 1 else f"not in [{', '.join(values)}]"
    return f"--where '{as_name(name)} {test}'"


def _shown(labels: list[str]) -> str:
    return " or ".join(x if x in (_BLANK, _ZERO, _OTHER) else repr(x) for x in labels)


def _suspect(marker: _Status, evidence: Evidence) -> Suspect:
    name = marker.name
    groups = _groups(evidence, evidence.table, name, np.arange(len(evidence.table)))
    chosen = np.array([label in marker.labels for label in groups.labels])
    rows = chosen[groups.codes] & (evidence.reasons != UNFINISHED)
    at_edge = np.abs(evidence.outcomes.recovery - marker.edge) <= EPSILON
    exact = (rows & evidence.usable & at_edge).sum()
    lacking = rows & ~evidence.usable
    facts = [f"{exact:,} show a recovery of exactly {marker.edge}"] if exact else []
    if lacking.any():
        reasons = listed(pd.unique(evidence.reasons[lacking]), 3)
        facts.append(f"{lacking.sum():,} have no outcome ({reasons})")
    warning = (
        f"{name!r} is {_shown(marker.labels)} in {rows.sum():,} rows, of which "
        f"{' and '.join(facts)}. If those are loans that have not defaulted, leave them out with "
        f"where ({_without(name, marker.labels)})."
    )
    if name not in evidence.selection.data or not exact:
        return Suspect(name, warning, code="not_all_defaulted")
    warning += " If it records how the workout ended, it is an outcome and must not be a covariate."
    return Suspect(name, warning, OUTCOME if marker.share_of_edge >= 0.95 else None)


def _by_words(name: str, groups: _Groups) -> list[Suspect]:
    """A status that names performing loans beside defaulted ones, whatever their recoveries."""
    performing = [label for label in groups.labels if _PERFORMING.fullmatch(fold(label))]
    if not performing or not any(_DEFAULTED.fullmatch(fold(label)) for label in groups.labels):
        return []
    warning = (
        f"{name!r} is {_shown(performing)} in some rows. If those are loans that have not "
        f"defaulted, leave them out with where ({_without(name, performing)})."
    )
    return [Suspect(name, warning, code="not_all_defaulted")]


def _unmarked(evidence: Evidence) -> list[Suspect]:
    """So many loans at one edge that a whole book is likelier than a book of defaults."""
    recovery = evidence.outcomes.recovery[evidence.usable]
    name = evidence.outcomes.name
    for edge in (0, 1):
        share = (np.abs(recovery - edge) <= EPSILON).mean()
        if share - 2 * math.sqrt(0.8 * 0.2 / len(recovery)) > 0.8:
            warning = (
                f"{name!r} gives a recovery of exactly {edge} in {share:.0%} of rows. If the file "
                "holds loans that have not defaulted, leave them out with where (--where)."
            )
            return [Suspect(name, warning, code="not_all_defaulted")]
    return []
