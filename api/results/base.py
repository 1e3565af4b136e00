"""What every method of a `Fit` starts from: the record, the draws and the findings."""

import copy
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, cast

import pandas as pd

from recoverycycle.analysis.findings.verdict import findings_of
from recoverycycle.api.saving.record import Record
from recoverycycle.data.files.frames import Source
from recoverycycle.data.findings import (
    NOT_CONVERGED,
    UNCONVERGED,
    Finding,
    remark,
    warn,
    with_findings,
)
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline, date_of
from recoverycycle.data.reading.book import NewLoans, read_new
from recoverycycle.models.fitted.draws import NO_SECOND_REGIME, Draws


class Fitted:
    def __init__(self, record: Record, draws: Draws | None = None) -> None:
        self._record = record
        self._draws = draws or record.as_draws()

    @property
    def loans(self) -> Loans:
        """The training loans, with any terms that the preset added to their design.

        A fit saved without them has only their periods, design and summary here.
        """
        return cast(Loans, self._record.loans)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the divergences all passed."""
        return self._record.summary["converged"]

    @property
    def _has_loans(self) -> bool:
        return not isinstance(self._record.loans, Outline)

    @cached_property
    def _findings(self) -> tuple[Finding, ...]:
        record = self._record
        if not self._has_loans or "periods_rolled" in record.summary:
            return tuple(record.findings)
        return (*findings_of(self._draws, record.summary, record.modes), *record.findings)

    @property
    def findings(self) -> list[Finding]:
        """All that a reader of this fit should know, as `Finding` records."""
        return list(self._findings)

    @property
    def verdict(self) -> str:
        """Whether to trust the fit, and what to do if not: the texts of `findings`."""
        return "\n".join(finding.text for finding in self._findings)

    @property
    def summary(self) -> dict[str, Any]:
        """What ``summary.json`` holds. Its ``findings`` are the codes of `findings`."""
        more = {
            "as_of": self._record.summary.get("as_of", date_of(self.loans)),
            "fitted_as_of": date_of(self.loans),
            "verdict": self.verdict,
            "findings": [finding.code for finding in self._findings],
            "priors": self._record.priors,
            "data": self.loans.summary(),
            "read_options": self.loans.account.options,
        }
        return copy.deepcopy(self._record.summary | more)

    def _read(
        self, book: Source | None, read: dict[str, Any], columns: Sequence[str | None] = ()
    ) -> NewLoans | None:
        """The book, if one is given. `columns` are those wanted beside the determinants."""
        if book is None:
            return None
        draws = self._draws
        new = read_new(book, draws.outline, read, [name for name in columns if name])
        if draws.structure.regimes == 2 and not draws.keeps_both_regimes:
            text = f"{NO_SECOND_REGIME}, so these figures use the one regime that the data show."
            new.findings.append(remark("no_second_regime", text))
        return new

    def _result(
        self,
        table: pd.DataFrame,
        method: str,
        new: NewLoans | None = None,
        own: Iterable[Finding] = (),
    ) -> pd.DataFrame:
        """The table with the findings that affect it, as warnings and in columns of their own.

        Those are the fit's that name the `method`, the table's `own`, and those of the `new` book.
        """
        of_fit = [finding for finding in self._findings if method in finding.affects]
        affected = list(dict.fromkeys([*of_fit, *own, *(new.findings if new else ())]))
        table = with_findings(table, affected)
        if not self.converged:
            table = table.assign(warning=NOT_CONVERGED)
            warn([UNCONVERGED])
        return table
