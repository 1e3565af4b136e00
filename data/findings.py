"""A finding: one thing that a reader should know, under a code that programs can test."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

EVERYTHING = ("all",)
RISK_FIGURES = ("downturn", "portfolio_loss", "stress")
NOT_CONVERGED = "This fit did not converge. Do not rely on these figures."


@dataclass(frozen=True)
class Finding:
    """One thing to know about a fit, a file or a test. Every `RecoveryWarning` carries one.

    Attributes
    ----------
    code : str
        A fixed name for programs to test, such as ``"short_history"``.
    severity : {"info", "warning", "error"}
        An error means that no figure should be relied on.
    text : str
        What was found, and the remedy. Its words may change between releases.
    affects : tuple of str
        The methods of `Fit` whose results it qualifies, or ``("all",)``.

    Examples
    --------
    >>> fit.findings[0].code
    'converged'
    """

    code: str
    severity: Literal["info", "warning", "error"]
    text: str
    affects: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "affects", tuple(self.affects))  # JSON gives a list


class RecoveryWarning(UserWarning):
    """Something that changes how the results should be read.

    Attributes
    ----------
    finding : Finding
        The same as a record, with its ``code``.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=rc.RecoveryWarning):
    ...     table = static.downturn()
    """

    finding: Finding


UNCONVERGED = Finding("not_converged", "error", NOT_CONVERGED, EVERYTHING)


def caution(code: str, text: str, affects: tuple[str, ...] = ()) -> Finding:
    return Finding(code, "warning", text, affects)


def remark(code: str, text: str) -> Finding:
    return Finding(code, "info", text)


def warn(findings: Iterable[Finding]) -> None:
    """Issue each as a warning, from the user's own line of code."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("recoverycycle."):
        frame = frame.f_back
        level += 1
    for finding in findings:
        warning = RecoveryWarning(finding.text)
        warning.finding = finding
        warnings.warn(warning, stacklevel=level)


def unwarned() -> warnings.catch_warnings:
    """For work whose findings are told in another way, as in a verdict."""
    return warnings.catch_warnings(action="ignore", category=RecoveryWarning)


def with_findings(table: Any, findings: list[Finding]) -> Any:
    """Warn of each, and give the table a column of the codes of those that qualify it."""
    warn(findings)
    codes = dict.fromkeys(finding.code for finding in findings if finding.severity != "info")
    return table.assign(findings=" ".join(codes)) if codes else table
