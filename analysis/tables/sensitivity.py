"""How far each block's parameters follow its prior and the likelihood, by power-scaling."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.analysis.findings.diagnostics import varying
from recoverycycle.analysis.tables import pointwise
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.pieces import chunks

THRESHOLD = 0.05  # ArviZ's
# Before format 4 a log prior did not name its blocks, and most variables begin with theirs.
_OF_BETA = "lambda2", "tau2", "global_scale", "local_scale", "shared_slope", "regime_gap"
_BLOCK_OF = dict.fromkeys(_OF_BETA, "beta") | {"free_cutpoints": "cutpoints"}


def sensitivity(
    draws: Draws, posterior: xr.Dataset, log_prior: xr.Dataset, known: list[str]
) -> pd.DataFrame:
    """`known` names the fit's priors."""
    lead = posterior.sizes["chain"], posterior.sizes["draw"]
    rows = np.flatnonzero(draws.loans.observed)
    pieces = (pointwise.log_likelihood(draws, rows[part]) for part in chunks(len(rows), 2000))
    likelihood = sum((piece.sum(1) for piece in pieces), np.zeros(len(draws))).reshape(lead)
    priors: dict[str, Any] = {}
    for name, density in log_prior.items():
        guess = _BLOCK_OF.get(str(name)) or next((n for n in known if str(name).startswith(n)), "")
        for block in density.attrs.get("blocks", guess).split():
            priors[block] = priors.get(block, 0) + density.values.reshape(*lead, -1).sum(-1)
    tables = []
    for block, density in priors.items():
        elements = dict(varying(posterior[block]))
        values = np.reshape(list(elements.values()), (-1, *lead)).transpose(1, 2, 0)
        found = _power_scaled(values, density, likelihood)
        tables.append(pd.DataFrame({"block": block, "parameter": list(elements), **found}))
    table = pd.concat(tables, ignore_index=True)
    follows_prior = table["prior"] >= THRESHOLD
    kinds = [follows_prior & (table["likelihood"] >= THRESHOLD), follows_prior]
    words = ["potential prior-data conflict", "potential strong prior / weak likelihood"]
    return table.assign(diagnosis=np.select(kinds, words, "✓"))


def _power_scaled(values: np.ndarray, prior: np.ndarray, likelihood: np.ndarray) -> dict[str, Any]:
    import arviz as az

    lead = "chain", "draw"
    groups = {
        "posterior": xr.Dataset({"value": ((*lead, "parameter"), values)}),
        "log_prior": xr.Dataset({"block": (lead, prior)}),
        "log_likelihood": xr.Dataset({"y": (lead, likelihood)}),
    }
    sides = "prior", "likelihood"
    if hasattr(az, "psense"):
        return {s: az.psense(xr.DataTree.from_dict(groups), group=s)["value"].values for s in sides}
    return {s: az.psens(az.InferenceData(**groups), component=s)["value"].values for s in sides}
