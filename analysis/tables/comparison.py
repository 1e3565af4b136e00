"""Comparing fits of the same loans."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtri

from recoverycycle.analysis.tables import pointwise, posterior
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.scale import MARGIN
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.pieces import chunks, spaced

# No recovery, ten bins of partial recovery, and full recovery, on the probit scale.
EDGES = np.r_[-1e3, ndtri(np.r_[MARGIN, np.arange(1, 10) / 10, 1 - MARGIN]), 1e3]
MAX_LOANS = 10_000
MIN_DRAWS = 30
HIGH_K = 0.7


@dataclass
class Comparison:
    """`loo` ranks fits by the binned score, which is blind to how boundaries are modelled."""

    loo: pd.DataFrame
    coefficients: pd.DataFrame
    cycles: pd.DataFrame
    findings: list[Finding]

    @property
    def warnings(self) -> list[str]:
        """The texts of `findings`."""
        return [finding.text for finding in self.findings]

    def __repr__(self) -> str:
        return "\n".join([self.loo.round(1).to_string(), *self.warnings])


def _smoothed_weights(loglik: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Log weights for leaving each loan out, as (loan, draw), and each loan's Pareto k."""
    import arviz as az

    if hasattr(az, "psislw"):
        weights, k = az.psislw(-loglik)
    else:  # ArviZ 1 negates its argument itself
        from arviz_stats.base import array_stats

        weights, k = array_stats.psislw(loglik, axis=-1)
    return weights - logsumexp(weights, axis=1, keepdims=True), k


def leave_one_out(draws: Draws, rows: np.ndarray) -> pd.DataFrame:
    """Given all other loans: the log density of each one's y, and the log chance of its bin.

    Both are under the declared model, since only its likelihood can reweight the draws.
    """
    parts = []
    for part in chunks(len(rows), 250):
        some = rows[part]
        loglik = np.ascontiguousarray(pointwise.log_likelihood(draws, some).T)
        with np.errstate(all="ignore"):
            weights, k = _smoothed_weights(loglik)
        mixture = draws.as_declared.fitted(some)
        place = np.searchsorted(EDGES, draws.loans.y[some])
        in_bin = np.maximum(mixture.below(EDGES[place]) - mixture.below(EDGES[place - 1]), 1e-300).T
        scores = {
            "density": logsumexp(weights + loglik, axis=1),
            "binned": logsumexp(weights, b=in_bin, axis=1),
            "fitted": logsumexp(loglik, axis=1) - np.log(len(draws)),
            "k": k,
        }
        parts.append(pd.DataFrame(scores))
    return pd.concat(parts, ignore_index=True)


def compare(fits: dict[str, Draws]) -> Comparison:
    (first, reference), *others = fits.items()
    for name, draws in others:
        a = reference.as_read
        b = draws.as_read
        if len(a) != len(b) or not np.allclose(a.y, b.y, atol=1e-6):
            raise InputError(
                f"{first!r} ({len(a):,} loans) and {name!r} ({len(b):,}) were fitted on different "
                "data, so their scores cannot be compared. Fit the same loans in the same order; "
                "gaps in a covariate can drop rows."
            )
    if min(map(len, fits.values())) < MIN_DRAWS:
        raise InputError(
            f"To leave out a loan takes {MIN_DRAWS} draws or more. Fit again with more."
        )
    if not len(a):
        raise InputError("No loan has closed, so none can be scored. Compare the fits' checks().")
    rows = spaced(len(a), MAX_LOANS)
    scale = len(a) / len(rows)
    scores = {
        name: leave_one_out(draws, np.flatnonzero(draws.loans.observed)[rows])
        for name, draws in fits.items()
    }
    ranked = sorted(scores, key=lambda name: -scores[name]["binned"].sum())
    notes = []
    if scale > 1:
        text = f"Scores are scaled up from {len(rows):,} evenly spaced loans."
        notes.append(remark("scores_sampled", text))
    if still_open := max((~draws.loans.observed).sum() for draws in fits.values()):
        text = (
            f"Only the {len(a):,} closed loans are scored, and not the {still_open:,} open ones. "
            "They may be those that paid, which favours a model that expects too much. Compare "
            "the fits' checks() too."
        )
        notes.append(caution("closed_loans_only", text))

    table = {}
    for name in ranked:
        own = scores[name]
        gap = scores[name] - scores[ranked[0]]
        if fits[name].structure.masses != fits[ranked[0]].structure.masses:
            gap["density"] = np.nan
            text = "treat the boundaries differently, so only their binned scores compare."
            notes.append(caution("boundaries_differ", f"{name} and {ranked[0]} {text}"))
        row = {}
        for label, values in (
            ("elpd_binned", own["binned"]),
            ("binned_diff", gap["binned"]),
            ("elpd_loo", own["density"]),
            ("loo_diff", gap["density"]),
        ):
            row[label] = scale * values.to_numpy().sum()
            row[f"{label}_se"] = scale * np.sqrt(len(rows) * values.var(ddof=0))
        high = int((own["k"] > HIGH_K).sum())
        p_loo = scale * (own["fitted"] - own["density"]).sum()
        table[name] = row | {"p_loo": p_loo, "high_pareto_k": high}
        if high:
            text = f"have Pareto k above {HIGH_K}, so their part of the score is unreliable."
            notes.append(caution("high_pareto_k", f"{name}: {high} loan(s) {text}"))

    keys = ["equation", "covariate", "regime"]
    slopes = {
        name: posterior.coefficients(draws).set_index(keys)["mean"] for name, draws in fits.items()
    }
    side_by_side = pd.concat(slopes, names=["fit"]).unstack(["fit", "regime"], sort=False)
    cycles = {
        name: posterior.cycle(draws).set_index("period")["p_bad"]
        for name, draws in fits.items()
        if draws.has_cycle
    }
    loo = pd.DataFrame.from_dict(table, orient="index").rename_axis("fit")
    p_bad = pd.concat(cycles, axis=1) if cycles else pd.DataFrame()
    return Comparison(loo, side_by_side, p_bad, notes)
