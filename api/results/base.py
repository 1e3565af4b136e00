"""What every method of a `Fit` starts from: the record, the draws and the findings."""

import copy
import warnings
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pandas as pd

from recoverycycle.analysis.draws import Draws
from recoverycycle.analysis.findings.verdict import findings_of
from recoverycycle.analysis.withheld import Withheld
from recoverycycle.api.saving.record import Record
from recoverycycle.data.errors import RecoveryWarning
from recoverycycle.data.findings import NOT_CONVERGED, Finding, affecting
from recoverycycle.data.loans import Loans


class Judged:
    def __init__(self, record: Record, draws: Draws | None = None) -> None:
        self._record = record
        self._draws = draws or Draws.of(record.structure, record.loans, record.groups["posterior"])

    @property
    def loans(self) -> Loans:
        """The training loans, with any terms that the preset added to their design."""
        return self._record.loans

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the divergences all passed."""
        return self._record.summary["converged"]

    @property
    def _has_loans(self) -> bool:
        return not isinstance(self.loans, Withheld)

    @cached_property
    def _findings(self) -> tuple[Finding, ...]:
        record = self._record
        if not self._has_loans:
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
            "verdict": self.verdict,
            "findings": [finding.code for finding in self._findings],
            "priors": self._record.priors,
            "data": self.loans.summary(),
            "read_options": self.loans.account.options,
        }
        return copy.deepcopy(self._record.summary | more)

    def _result(
        self, table: pd.DataFrame, method: str, own: Iterable[Finding] = ()
    ) -> pd.DataFrame:
        """The table with the findings that affect it, as warnings and in columns of their own."""
        if affected := affecting([*self._findings, *own], method):
            table = table.assign(findings=" ".join(dict.fromkeys(f.code for f in affected)))
        for finding in affected:
            warnings.warn(finding.text, RecoveryWarning, stacklevel=3)
        if not self.converged:
            table = table.assign(warning=NOT_CONVERGED)
            warnings.warn(NOT_CONVERGED, RecoveryWarning, stacklevel=3)
        return table
