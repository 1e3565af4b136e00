"""Whether the chains have converged."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

MOST_RHAT = 1.01
LEAST_ESS = 400
MOST_DIVERGENT = 0.01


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

    @property
    def converged(self) -> bool:
        """NaN, as for a handful of draws, counts as not converged."""
        mixed = (self.table["r_hat"] <= MOST_RHAT).all()
        enough = (self.table[["ess_bulk", "ess_tail"]] >= LEAST_ESS).all(axis=None)
        return bool(mixed and enough and not self.too_divergent)

    @property
    def is_near(self) -> bool:
        """Whether chains half as long again would probably converge."""
        mixed = (self.table["r_hat"] - 1 <= 1.5 * (MOST_RHAT - 1)).all()
        return bool(
            mixed and (self.table[["ess_bulk", "ess_tail"]] >= LEAST_ESS / 1.3).all(axis=None)
        )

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
        return self.divergences > MOST_DIVERGENT * self.draws


def diagnose(posterior: xr.Dataset, names: list[str], diverging: np.ndarray) -> Convergence:
    import arviz as az

    labels = []
    columns = []
    for name in names:
        variable = posterior[name]
        axes = [posterior[dim].values for dim in variable.dims[2:]]
        for index in np.ndindex(variable.shape[2:]):
            values = variable.values[(..., *index)]
            if np.ptp(values) > 0:
                labels.append(
                    f"{name}[{', '.join(str(axis[i]) for axis, i in zip(axes, index))}]"
                    if index
                    else name
                )
                columns.append(values)
    table = pd.DataFrame(
        np.nan,
        index=pd.Index(labels or ["all"], name="parameter"),
        columns=["r_hat", "ess_bulk", "ess_tail"],
    )
    if columns and posterior.sizes["draw"] >= 8:
        stacked = np.stack(columns, axis=-1).astype(float)
        # A lone chain is compared with itself, half against half.
        split = (
            stacked
            if len(stacked) > 1
            else stacked[0, stacked.shape[1] % 2 :].reshape(2, -1, len(columns))
        )
        data, halves = (
            xr.Dataset({"all": (("chain", "draw", "element"), values)})
            for values in (stacked, split)
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            table["r_hat"] = az.rhat(halves)["all"].values
            table["ess_bulk"] = az.ess(data, method="bulk")["all"].values
            table["ess_tail"] = az.ess(data, method="tail", prob=(0.05, 0.95))["all"].values
    return Convergence(table, int(diverging.sum()), diverging.size)
