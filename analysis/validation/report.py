"""The validation as one HTML page. Jinja escapes every value."""

from typing import Any

from recoverycycle.analysis.report.page import render, tone_of
from recoverycycle.analysis.validation import plots
from recoverycycle.analysis.validation.findings import p_text
from recoverycycle.analysis.validation.tables import Tables
from recoverycycle.data.findings import Finding


def page(tables: Tables, findings: list[Finding], summary: dict[str, Any]) -> str:
    return render(
        "validation/report.html",
        tables=tables,
        findings=findings,
        tone=tone_of(findings),
        summary=summary,
        fit=summary["fit"],
        p=p_text,
        plot=lambda kind: plots.draw(kind, tables),
    )
