"""A fit without its loans: what is kept of them, and what is left out."""

import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.analysis.risk import downturn, observed
from recoverycycle.analysis.validation.baseline import Baseline
from recoverycycle.api.saving.record import Record
from recoverycycle.data import limits
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution, warn
from recoverycycle.data.formulas.design import Design
from recoverycycle.data.formulas.terms import Factor
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.outline import MIN_KEPT, Outline
from recoverycycle.data.table import fold, listed
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parameters import DIMS

_MAX_GROUPS = 50
_QUOTED_ROW = re.compile(r" The first is row .*")  # a row's label may be an identifier


def without_loans(
    record: Record, draws: Draws, findings: list[Finding], baseline: Baseline
) -> Record:
    if isinstance(record.loans, Outline):
        return record
    loans = draws.loans
    if len(loans) < MIN_KEPT:
        raise InputError(f"A fit of fewer than {MIN_KEPT} loans cannot be saved without them.")
    warn(_traces(loans))
    posterior = record.groups["posterior"]
    dropped = [str(name) for name in posterior if _runs_over_loans(posterior[name], len(loans))]
    if loans.design.groups:
        kept = len(_shareable(loans.design).levels)
        posterior = posterior.isel(level=slice(kept))
        dropped += [
            str(n) for n, v in posterior.items() if {"large_level", "small_level"} & {*v.dims}
        ]
    is_dropped = record.diagnostics.index.str.split("[").str[0].isin(dropped)
    posterior = posterior.drop_vars(dropped)
    unused = set(posterior.coords) - {dim for name in posterior for dim in posterior[name].dims}
    return replace(
        record,
        structure=replace(record.structure, large_levels=0),
        loans=_outline(draws, baseline),
        groups={
            "posterior": posterior.drop_vars(unused),
            "sample_stats": record.groups["sample_stats"],
        },
        diagnostics=record.diagnostics[~is_dropped],
        findings=[replace(f, text=_QUOTED_ROW.sub("", f.text)) for f in findings],
        later=None,
    )


def _runs_over_loans(variable: xr.DataArray, loans: int) -> bool:
    """A user's own variable may do so under a dimension of any name."""
    ours = {"chain", "draw", "level", "stay_period"}.union(*DIMS.values())
    return any(size == loans and dim not in ours for dim, size in variable.sizes.items())


def _shareable(design: Design) -> Design:
    """Without the levels of groups that have few loans. Those then count as new."""
    return replace(design, levels=[level for level in design.levels if level[2] >= MIN_KEPT])


def _outline(draws: Draws, baseline: Baseline) -> Outline:
    loans = draws.loans
    design = _shareable(loans.design)
    typical = {name: _typical(values) for name, values in loans.determinants.items()}
    typical |= {
        name: [label for group, label, _ in design.levels if group == name]
        for name in design.groups
    }
    ordered = np.sort(loans.x, axis=0)
    quoting_cells: dict[str, Any] = {"warnings": [], "left_out": {}}
    for_risk_figures = {
        "worst": asdict(downturn.worst_seen(draws)) if loans.has_periods else None,
        "lost": _lost(draws.completed),
        "baseline": asdict(baseline),
    }
    return Outline(
        periods=loans.periods,
        design=design,
        account=Account(loans.account.options, loans.account.rows_read),
        has_periods=loans.has_periods,
        counts=loans.counts,
        defaults=loans.defaults,
        has_none=loans.has_none,
        has_full=loans.has_full,
        mean_lgd=loans.mean_lgd,
        ranges=np.array([ordered[:MIN_KEPT].mean(0), ordered[-MIN_KEPT:].mean(0)]),
        typical_values=typical,
        described=draws.as_read.summary() | quoting_cells,
        kept={**draws.kept, **for_risk_figures},
    )


def _typical(values: np.ndarray) -> list[Any]:
    """Enough to tell an unknown category, or a number in another unit."""
    known = values[~pd.isna(values)]
    if values.dtype == object:
        return sorted(set(known))
    groups = min(len(known) // MIN_KEPT, _MAX_GROUPS)
    return [group.mean() for group in np.array_split(np.sort(known), groups)] if groups else []


def _lost(loans: Loans) -> dict[str, Any]:
    everyone = np.ones(len(loans), dtype=bool)
    lost = {"": {observed.ALL: observed.of_members(loans, everyone, MIN_KEPT)}}
    for name, values in loans.determinants.items():
        if len(pd.unique(values)) <= limits.LEVELS:
            segment = observed.labels(values)
            sizes = pd.Series(segment).value_counts()
            lost[fold(name)] = {
                label: observed.of_members(loans, segment == label, MIN_KEPT)
                for label in sizes.index[sizes >= MIN_KEPT]
            }
    return lost


def _traces(loans: Loans) -> Iterator[Finding]:
    """Forecasts need the design as it is, and some designs tell of a few loans."""
    design = loans.design
    holders = len(loans) * np.minimum(design.means, 1 - np.array(design.means))
    is_rare = np.array(design.binary, dtype=bool) & (holders.round() < MIN_KEPT)
    rare = np.array(design.names)[is_rare].tolist()
    for name, values in loans.determinants.items():
        if design.kinds[name] == "category":
            sizes = pd.Series(values).value_counts()
            unlisted = (v for v in sizes.index[sizes < MIN_KEPT] if not any(v in r for r in rare))
            rare += [f"{name}[{level}]" for level in unlisted]
    if rare:
        message = (
            f"Fewer than {MIN_KEPT} loans have {listed(rare)}. The file keeps each such name "
            "and coefficient, which forecasts need. To leave them out, merge rare categories and "
            "fit again."
        )
        yield caution("rare_categories_kept", message)
    if splines := [
        text for text in design.states if Factor(text).expansion in ("bs", "cr", "poly")
    ]:
        message = (
            f"The file keeps the knots of {listed(splines)}, and the outer two are the smallest "
            "and largest values among the loans. To leave them out, fit without those terms."
        )
        yield caution("knots_kept", message)
