"""Whether the chains have converged."""

import warnings
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

MAX_RHAT = 1.01
MIN_ESS = 400
MAX_DIVERGENT = 0.01


@dataclass
class FoundMode:
    """A row of `Fit.modes()`."""

    log_mass: float | None
    log_density: float
    found: int
    sampled: bool
    rival: bool
    bad_periods: str
    mu: str
    sigma2: str


@dataclass
class Convergence:
    table: pd.DataFrame  # one row for each scalar parameter that is not a constant
    divergences: int
    draws: int

    def __add__(self, other: "Convergence") -> "Convergence":
        """With that of a model that was sampled beside this one."""
        table = pd.concat([self.table, other.table])
        return Convergence(table, self.divergences + other.divergences, self.draws)

    def _is_within(self, rhat: float, ess: float) -> bool:
        mixed = (self.table["r_hat"] <= rhat).all()
        return bool(mixed and (self.table[["ess_bulk", "ess_tail"]] >= ess).all(axis=None))

    @property
    def converged(self) -> bool:
        """NaN, as for a handful of draws, counts as not converged."""
        return self._is_within(MAX_RHAT, MIN_ESS) and not self.too_divergent

    @property
    def is_near(self) -> bool:
        """Whether chains half as long again would probably converge."""
        return self._is_within(1 + 1.5 * (MAX_RHAT - 1), MIN_ESS / 1.3)

    @property
    def shortfall(self) -> str:
        """The worst R-hat and effective sample size, where they fail."""
        rhat = self.table["r_hat"].fillna(np.inf)
        ess = self.table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
        found = [f"R-hat {rhat.max():.3f} for {rhat.idxmax()}"] if rhat.max() > MAX_RHAT else []
        found += [f"ESS {ess.min():.0f} for {ess.idxmin()}"] if ess.min() < MIN_ESS else []
        return ", ".join(found) or f"{self.divergences:,} divergences"

    @property
    def figures(self) -> dict[str, Any]:
        """For `Fit.summary`."""
        worst = {
            "max_rhat": self.table["r_hat"].max(skipna=False),
            "min_ess_bulk": self.table["ess_bulk"].min(skipna=False),
            "min_ess_tail": self.table["ess_tail"].min(skipna=False),
        }
        numbers = {name: float(v) if np.isfinite(v) else None for name, v in worst.items()}
        return {"converged": self.converged, **numbers, "divergences": self.divergences}

    @property
    def too_divergent(self) -> bool:
        return self.divergences > MAX_DIVERGENT * self.draws


def varying(variable: xr.DataArray) -> list[tuple[str, np.ndarray]]:
    """Each element that is no constant: its label in ArviZ, and its draws as (chain, draw)."""
    keys = product(*(variable[dim].values for dim in variable.dims[2:]))
    labels = (f"{variable.name}[{', '.join(map(str, key))}]".removesuffix("[]") for key in keys)
    elements = (variable.values[(..., *index)] for index in np.ndindex(variable.shape[2:]))
    return [(label, values) for label, values in zip(labels, elements) if np.ptp(values) > 0]


def diagnose(posterior: xr.Dataset, names: list[str], diverging: np.ndarray) -> Convergence:
    import arviz as az

    elements = [element for name in names for element in varying(posterior[name])]
    index = pd.Index([label for label, _ in elements] or ["all"], name="parameter")
    table = pd.DataFrame(np.nan, index, ["r_hat", "ess_bulk", "ess_tail"])
    if elements and posterior.sizes["draw"] >= 8:
        stacked = np.stack([values for _, values in elements], axis=-1).astype(float)
        split = stacked
        if len(stacked) == 1:  # a lone chain is compared with itself, half against half
            split = stacked[0, stacked.shape[1] % 2 :].reshape(2, -1, len(elements))
        dims = "chain", "draw", "element"
        data = xr.Dataset({"all": (dims, stacked)})
        halves = xr.Dataset({"all": (dims, split)})
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            table["r_hat"] = az.rhat(halves)["all"].values
            table["ess_bulk"] = az.ess(data, method="bulk")["all"].values
            table["ess_tail"] = az.ess(data, method="tail", prob=(0.05, 0.95))["all"].values
    return Convergence(table, int(diverging.sum()), diverging.size)
