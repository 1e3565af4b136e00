"""The HTML report, and the short display of a fit in a notebook. Jinja escapes every value."""

import base64
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from recoverycycle.analysis.draws import Draws, estimates
from recoverycycle.analysis.findings.diagnostics import FoundMode
from recoverycycle.analysis.report import part_plots, plots
from recoverycycle.analysis.risk import downturn
from recoverycycle.analysis.risk import stress as scenarios
from recoverycycle.analysis.tables import pointwise
from recoverycycle.analysis.tables import posterior as tables
from recoverycycle.data.findings import Finding, affecting
from recoverycycle.models.predictive import effort, spaced

MOST_LOANS = 20_000  # for the risk figures


def _number(value: Any, spec: str = ".3g") -> str:
    return (
        "–"
        if value is None or (isinstance(value, float) and np.isnan(value))
        else format(value, spec).replace("-", "−")
    )


def _image(figure: plots.Plot) -> str:
    return "data:image/png;base64," + base64.b64encode(figure._repr_png_()).decode()


def render(template: str, **values: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {
        "n": _number,
        "image": _image,
        "rows": lambda table: table.to_dict("records"),
    }
    text = files("recoverycycle.analysis").joinpath(template).read_text(encoding="utf-8")
    return environment.from_string(text).render(**values)


def _by_regime(
    table: pd.DataFrame, keys: list[str]
) -> list[tuple[tuple[str, ...], list[dict[str, Any]]]]:
    return [(key, part.to_dict("records")) for key, part in table.groupby(keys, sort=False)]


def _bad_periods(draws: Draws) -> list[str]:
    is_bad = ((draws.state == 0).mean(0) > 0.9) & (draws.loans.counts > 0) & draws.has_cycle
    return np.array(draws.loans.periods.labels)[is_bad].astype(str).tolist()


def tone_of(findings: list[Finding]) -> str:
    """Green only if nothing qualifies any figure."""
    if any(finding.severity == "error" for finding in findings):
        return "failed"
    return "qualified" if any(finding.affects for finding in findings) else "sound"


def _risk(draws: Draws) -> list[dict[str, Any]]:
    """The rows of the downturn table for the training loans, with the next period's LGD."""
    loans = draws.completed
    if not loans.has_periods:
        return []
    x = draws.as_new_defaults(loans.x)
    rows = spaced(len(loans), MOST_LOANS // effort(x))
    exposure = None if loans.exposure is None else loans.exposure[rows]
    table = downturn.by_segment(draws, x[rows], downturn.worst_seen(draws), exposure=exposure)
    return table.assign(**downturn.next_period(draws, x[rows], exposure)).to_dict("records")


def _of_the_parts(draws: Draws, cycle: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values and the figures of the sections that only some fits have."""
    loans = draws.loans
    figures = {}
    values: dict[str, Any] = {"drivers": None, "defaults": None, "excess": None}
    if loans.workouts is not None:
        figures["workouts"] = part_plots.durations(draws)
    if loans.drivers is not None:
        values["drivers"] = scenarios.driver_effects(draws)
    if loans.at_risk is not None:
        figures["defaults"] = part_plots.default_rates(loans, cycle)
        values["defaults"] = estimates(np.exp(0.05 * draws.named["default_loading"]))
    if "excess_share" in draws.named:
        values["excess"] = [
            (
                side,
                *(estimates(draws.named[name][:, k]) for name in ("excess_share", "excess_mean")),
            )
            for k, side in enumerate(("Below 0", "Above 100%"))
            if draws.named["excess_share"][:, k].any()
        ]
    return values, figures


def brief(draws: Draws, findings: list[Finding]) -> str:
    return render(
        "report/brief.html",
        findings=findings,
        tone=tone_of(findings),
        loans=draws.loans,
        bad_periods=_bad_periods(draws),
        regimes=draws.shown.values(),
        signs=tables.signs(draws),
    )


def page(
    draws: Draws,
    findings: list[Finding],
    summary: dict[str, Any],
    diagnostics: pd.DataFrame,
    modes: list[FoundMode],
) -> str:
    loans = draws.loans
    cycle = tables.cycle(draws)
    slopes = tables.coefficients(draws)
    effects = tables.effects(draws)
    checks = pointwise.checks(draws, summary["seed"])
    clear = effects[effects["sign"] != ""]
    of_parts, figures = _of_the_parts(draws, cycle)
    values: dict[str, Any] = of_parts | {
        "findings": findings,
        "tone": tone_of(findings),
        "on_risk": affecting(findings, "downturn"),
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
        "effects": _by_regime(effects, ["determinant", "change"]),
        "strongest": _by_regime(
            clear.iloc[np.argsort(-clear["mean"].abs().to_numpy())].groupby("regime").head(3),
            ["regime"],
        ),
        "components": tables.components(draws),
        "checks": checks[checks["period"] == ""],
        "periods_checked": int((checks["period"] != "").sum()),
        "misses": checks[~checks["observed"].between(checks["low"], checks["high"])],
        "diagnostics": diagnostics.sort_values("ess_bulk").head(8).reset_index(),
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
            "checks": plots.checks(loans, checks),
        },
    }
    if draws.has_cycle:
        gaps = tables.differences(draws)
        values["differences"] = {
            (row["equation"], row["covariate"]): row for row in gaps.to_dict("records")
        }
        values["transitions"] = tables.transitions(draws)
    return render("report/report.html", **values)
