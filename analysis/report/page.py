"""The HTML report, and the short display of a fit in a notebook. Jinja escapes every value."""

import base64
import re
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from recoverycycle.analysis.findings.diagnostics import FoundMode
from recoverycycle.analysis.report import cash_plots, parts, plots
from recoverycycle.analysis.risk import downturn
from recoverycycle.analysis.tables import pointwise, posterior
from recoverycycle.analysis.tables.effects import effects
from recoverycycle.data.findings import Finding
from recoverycycle.models.fitted.conditions import Book
from recoverycycle.models.fitted.draws import Draws


def _number(value: Any, spec: str = ".3g") -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "–"
    return format(value, spec).replace("-", "−")


def _image(figure: plots.Plot) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def render(template: str, findings: list[Finding], **values: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "n": _number,
        "image": _image,
        "rows": lambda table: table.to_dict("records"),
    }
    text = files("recoverycycle.analysis").joinpath(template).read_text(encoding="utf-8")
    return environment.from_string(text).render(findings=findings, tone=_tone(findings), **values)


def _by_regime(
    table: pd.DataFrame, keys: list[str]
) -> list[tuple[tuple[str, ...], list[dict[str, Any]]]]:
    return [(key, part.to_dict("records")) for key, part in table.groupby(keys, sort=False)]


def _bad_periods(draws: Draws) -> list[str]:
    is_bad = ((draws.state == 0).mean(0) > 0.9) & (draws.outline.counts > 0) & draws.has_cycle
    return np.array(draws.outline.periods.labels)[is_bad].astype(str).tolist()


def _tone(findings: list[Finding]) -> str:
    """Green only if nothing qualifies any figure."""
    if any(finding.severity == "error" for finding in findings):
        return "failed"
    return "qualified" if any(finding.affects for finding in findings) else "sound"


def _risk(draws: Draws) -> list[dict[str, Any]]:
    """The rows of the downturn table for the training loans, with the next period's LGD."""
    loans = draws.completed
    if not loans.has_periods:
        return []
    book = Book.of(loans)
    table = downturn.by_segment(draws, book, downturn.worst_seen(draws), exposure=loans.exposure)
    return table.assign(**downturn.next_period(draws, book, loans.exposure)).to_dict("records")


def _checks(draws: Draws, seed: int) -> pd.DataFrame:
    checks = pointwise.checks(draws, seed)
    named = checks["period"].mask(checks["period"] == "", checks["statistic"])
    if "age" in checks:
        named = named.mask(checks["age"].notna(), checks["age"].map("cash in year {:.0f}".format))
    return checks.assign(name=named, held=checks["observed"].between(checks["low"], checks["high"]))


def brief(draws: Draws, findings: list[Finding]) -> str:
    values = {"bad_periods": _bad_periods(draws), "signs": posterior.signs(draws)}
    return render("report/brief.html", findings, loans=draws.outline, **values)


def page(
    draws: Draws,
    findings: list[Finding],
    summary: dict[str, Any],
    diagnostics: pd.DataFrame,
    modes: list[FoundMode],
    annex: dict[str, Any],
) -> str:
    loans = draws.as_read
    cycle = posterior.cycle(draws)
    slopes = posterior.coefficients(draws)
    points = effects(draws)
    clear = points[points["sign"] != ""]
    strongest = clear.iloc[np.argsort(-clear["mean"].abs().to_numpy())].groupby("regime").head(3)
    least_ess = diagnostics.filter(like="ess").min(axis=1).argsort()[:8]
    of_parts, figures = parts.sections(draws, cycle)
    values: dict[str, Any] = of_parts | {
        **annex,
        "described": loans.describe().reset_index(),
        "notes": [f.text for f in draws.now.as_read.findings if f not in findings],
        "next_period": loans.periods.label(draws.next_period),
        "risk": _risk(draws),
        "summary": summary,
        "data": summary["data"],
        "loans": loans,
        "book": len(draws.completed),
        "has_cycle": draws.has_cycle,
        "regimes": list(draws.shown.values()),
        "bad_periods": _bad_periods(draws),
        "cycle": cycle,
        "slopes": _by_regime(slopes, ["equation", "covariate"]),
        "effects": _by_regime(points, ["determinant", "change"]),
        "strongest": _by_regime(strongest, ["regime"]),
        "components": posterior.components(draws),
        "checks": None,
        "diagnostics": diagnostics.iloc[least_ess].reset_index(),
        "parameters": len(diagnostics),
        "modes": modes[:5],
        "shifted": draws.structure.shifted,
        "period_effects": draws.structure.period_effects,
        "figures": {
            **figures,
            "histograms": plots.histograms(loans),
            "periods": plots.periods(loans, cycle),
            "cycle": plots.credit_cycle(loans, cycle, draws.has_cycle),
            "coefficients": plots.coefficients(slopes),
        },
    }
    if draws.later is None:  # they are slow, and the approved fit's own report has them
        values["checks"] = _checks(draws, summary["seed"])
        values["figures"]["checks"] = plots.checks(loans, values["checks"])
    if annex["since"]:
        values["figures"]["movement"] = cash_plots.waterfall(annex["movement"])
    if draws.has_cycle:
        gaps = posterior.differences(draws)
        values["differences"] = {
            (row["equation"], row["covariate"]): row for row in gaps.to_dict("records")
        }
        values["transitions"] = posterior.transitions(draws)
    return _with_contents(render("report/report.html", findings, **values))


def _with_contents(text: str) -> str:
    """Users' text is escaped, so every heading found is the template's own."""
    headings = re.findall(r'<h2 id="([^"]+)">([^<]+)</h2>', text)
    links = " · ".join(f'<a href="#{anchor}">{title}</a>' for anchor, title in headings)
    return text.replace("<!-- contents -->", links)
