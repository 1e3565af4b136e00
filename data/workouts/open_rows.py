"""The rows of open workouts. They are set aside, so that only resolved loans are judged."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.data.cells.columns import as_categories, as_numbers
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.design import Design, Determinants, rows_of
from recoverycycle.data.formulas.expressions import read_amount
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.reading.target import Outcomes, negated, out_of_range, read_exposure
from recoverycycle.data.workouts.resolution import TOO_LATE

UNSCORABLE = "open workout that cannot be scored"
_CASH = "the cash recovered so far (recovered_so_far)"


@dataclass
class OpenRows:
    """Arrays have an entry for every row of the table, so that a column is read as a whole."""

    sieve: Sieve  # keeps only the open loans
    options: ReadOptions
    undated: np.ndarray  # the rows with no date of resolution, not even one after as_of
    findings: list[Finding]

    def cash_columns(self) -> list[str]:
        """The columns behind `recovered_so_far`."""
        text = self.options.recovered_so_far
        return [] if text is None else read_amount(self.sieve.table, text, _CASH).sources

    def exposure(self) -> np.ndarray | None:
        """Each row's exposure. Open loans without one are dropped."""
        if self.options.exposure is None:
            return None
        held = read_amount(self.sieve.table, self.options.exposure, "the exposure")
        return read_exposure(self.sieve, held, [], judged=np.ones_like(self.sieve.kept))

    def determinants(self, resolved: Determinants) -> Determinants:
        """The columns that the resolved loans have, read as the same kinds."""
        table = self.sieve.table
        data = {}
        for name, values in resolved.items():
            read = as_categories if values.dtype == object else as_numbers
            data[name] = read(table, name).strict(table, name, self.sieve.kept)
        return data

    def drop_unscorable(self, design: Design, data: Determinants) -> None:
        """Drop the open loans for which the resolved loans' design has no covariates."""
        positions = np.flatnonzero(self.sieve.kept)
        own = rows_of(data, positions)
        if problems := design.matrix(own, len(positions))[1]:
            first = min(problems)
            rows = np.zeros_like(self.sieve.kept)
            rows[positions[list(problems)]] = True
            self.sieve.drop(rows, UNSCORABLE)
            text = (
                f"{len(problems):,} open workout(s) cannot be scored from the resolved loans, "
                f"and were dropped. In row {self.sieve.table.cells.index[positions[first]]}, "
                f"{problems[first]}. Merge rare categories, or leave the column out "
                "(--covariates or --formula)."
            )
            self.findings.append(caution("rows_left_out", text))

    def recovered(self, outcomes: Outcomes, exposure: np.ndarray | None) -> np.ndarray | None:
        """The share of each open loan's exposure that has been recovered so far."""
        if self.options.recovered_so_far is None:
            return None
        sieve = self.sieve
        choice = self.options.out_of_range
        name, shares = self._shares(outcomes, exposure)
        if blank := (np.isnan(shares) & sieve.kept).sum():
            text = f"{name!r} is blank for {blank:,} open workout(s), and was taken as 0."
            self.findings.append(caution("values_filled", text))
        if later := (sieve.kept & ~self.undated).sum():
            text = (
                f"{later:,} open workout(s) were resolved after as_of. Check that {name!r} "
                "holds only the cash received by as_of, or their outcomes leak into the "
                "forecasts."
            )
            self.findings.append(caution("after_as_of", text))
        shares = np.nan_to_num(shares)
        out_of_range(sieve, name, shares, choice)
        outside = (((shares < 0) | (shares > 1)) & sieve.kept).sum()
        if choice == "clip" and outside:
            text = (
                f"Clipped {name!r} to 0 to 1 of the exposure for {outside:,} open workout(s). "
                "Set out_of_range (--out-of-range) to keep, to count what lies beyond."
            )
            self.findings.append(caution("values_clipped", text))
        return shares if choice == "keep" else np.clip(shares, 0, 1)

    def _shares(self, outcomes: Outcomes, exposure: np.ndarray | None) -> tuple[str, np.ndarray]:
        table = self.sieve.table
        options = self.options
        kept = self.sieve.kept
        cash = read_amount(table, str(options.recovered_so_far), _CASH)
        name = cash.name
        if options.is_loss and name == outcomes.name:
            problem = (
                "this is a loss, and recovered_so_far (--recovered-so-far) is cash recovered. Give "
                'another column, or arithmetic such as "1 - lgd" or "exposure - lost".'
            )
            raise table.error(name, problem)
        values = np.where(kept, cash.column.strict(table, name, kept), np.nan)
        if outcomes.sign < 0 and np.nansum(values) < 0:
            values = negated(name, values, self.findings)
        if options.in_amounts and not cash.column.percent:
            assert exposure is not None
            values = values / np.where(kept, exposure, np.nan)
        elif outcomes.scale == "percent" and not cash.column.percent:
            if (values > 0).sum() >= 5 and np.nanmax(values) <= 1:
                text = (
                    f"{name!r} never exceeds 1, but was read as percentages, as the target "
                    "is. If it holds shares, multiply it by 100."
                )
                self.findings.append(caution("other_unit", text))
            values = values / 100
        far = (values < -1) | (values > 2)
        if far.sum() > max(0.1 * (np.abs(values) > 0).sum(), 2):
            problem = (
                f"it gives a recovery so far of {values[far][0]:.4g} times the exposure, and "
                f"{far.sum():,} are as far out. Write it in the units of {outcomes.name!r}."
            )
            raise table.error(name, problem, int(far.argmax()))
        return name, values

    def fill_notes(self, design: Design, data: Determinants) -> Iterator[Finding]:
        """What was filled in for open loans."""
        for name, value in design.fills.items():
            if count := pd.isna(data[name][self.sieve.kept]).sum():
                shown = repr(value) if isinstance(value, str) else f"the median, {value:g}"
                text = f"Filled {count:,} missing values of {name!r} in open workouts with {shown}."
                yield caution("values_filled", text)


def lost_rows(
    sieve: Sieve, was_open: np.ndarray, exposure: np.ndarray | None
) -> list[tuple[str, str]]:
    """The row of each open loan that was dropped although it has something to lose, and why."""
    reasons = sieve.reasons
    is_lost = was_open & (reasons != "") & (reasons != TOO_LATE)
    if exposure is not None:
        is_lost &= ~(exposure <= 0)
    return [(str(row), why) for row, why in zip(sieve.table.cells.index[is_lost], reasons[is_lost])]
