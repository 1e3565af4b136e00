"""A finding: one thing that a reader of a fit should know."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

EVERYTHING = ("all",)
RISK_FIGURES = ("downturn", "portfolio_loss", "stress")
NOT_CONVERGED = "This fit did not converge. Do not rely on these figures."


@dataclass(frozen=True)
class Finding:
    """One thing to know about a fit. `Fit.findings` lists them, and the verdict is their texts.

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


def affecting(findings: Iterable[Finding], method: str) -> list[Finding]:
    """The findings that name this method of `Fit`."""
    return [finding for finding in findings if method in finding.affects]
