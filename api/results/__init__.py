"""`Fit`: a fitted model, and all that can be asked of it."""

import os
import pickle
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.analysis.tables import pointwise as by_loan
from recoverycycle.analysis.tables import posterior
from recoverycycle.analysis.tables.sensitivity import sensitivity
from recoverycycle.api.results.filings import Filing
from recoverycycle.api.results.forecasts import Forecasting
from recoverycycle.api.results.scenarios import Stressing
from recoverycycle.api.results.tables import Describing
from recoverycycle.api.results.validation import Validating
from recoverycycle.api.saving import record as records
from recoverycycle.api.saving.record import Record
from recoverycycle.api.saving.sharing import without_loans
from recoverycycle.api.saving.writing import write_text
from recoverycycle.api.versions import inference_data
from recoverycycle.data.errors import InputError
from recoverycycle.models.fitted.draws import Draws

# Up to this many draws × loans, ArviZ gets its pointwise groups unasked.
POINTWISE_CELLS = 25_000_000


def load(path: str | os.PathLike[str]) -> "Fit":
    """Open a saved fit, from this release or any earlier one. No code in the file is run.

    Parameters
    ----------
    path : path
        A file from `Fit.save`, or the folder that ``recoverycycle fit`` wrote.

    Returns
    -------
    Fit
        Whole, apart from its PyMC ``model``.

    Examples
    --------
    >>> fit.save("kept.nc")
    >>> rc.load("kept.nc").verdict == fit.verdict
    True
    """
    return Fit(records.read(path))


class Fit(Describing, Forecasting, Stressing, Filing, Validating):
    """A fitted model, from `fit` or `load`.

    Tables are DataFrames, and intervals are 95% highest-density intervals. A table gains a
    ``findings`` column if any finding qualifies it, and a ``warning`` column if the fit did not
    converge.

    Examples
    --------
    >>> fit.converged, fit.summary["findings"]
    (True, ['converged', 'two_regimes'])
    """

    def __init__(self, record: Record, model: Any = None, draws: Draws | None = None) -> None:
        super().__init__(record, draws)
        self._model: Any = model

    @property
    def model(self) -> Any:
        """The PyMC model, or None after `load`."""
        if isinstance(self._model, bytes):  # unpacked only now, so that forecasts need no PyMC
            self._model = pickle.loads(self._model)
        return self._model

    @model.setter
    def model(self, model: Any) -> None:
        self._model = model

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle

        packed = self._model if isinstance(self._model, bytes) else None
        if packed is None and self._model is not None:
            with suppress(Exception):  # then it is absent, as after `load`
                packed = cloudpickle.dumps(self._model)  # it holds closures, which pickle refuses
        return {"_record": self._record, "_draws": self._draws, "_model": packed}

    def __repr__(self) -> str:
        return f"<Fit of {len(self.loans):,} loans>\n{self.verdict}"

    def _repr_html_(self) -> str:
        from recoverycycle.analysis.report.page import brief

        return brief(self._draws, self.findings)

    def _for_arviz(self, *groups: str) -> dict[str, xr.Dataset]:
        record = self._record
        drawn = record.groups["posterior"]
        return by_loan.for_arviz(self._draws.as_declared, drawn, groups, record.summary["seed"])

    def _constant_data(self, own: xr.Dataset) -> xr.Dataset:
        """The user's `pm.Data`, and our covariates under the name that they have in the model."""
        loans = self._draws.loans
        taken = {*own, *self._record.groups["posterior"].variables}
        ours = {
            "x": (("loan", "covariate"), loans.x.copy()),
            "period_index": ("loan", loans.period.copy()),
        }
        named = {f"recovery_{name}" if name in taken else name: v for name, v in ours.items()}
        coords = {"loan": np.arange(len(loans)), "covariate": np.array(loans.covariates, dtype=str)}
        return own.assign(named).assign_coords(coords)

    @property
    def _is_small(self) -> bool:
        return self._has_loans and len(self._draws) * len(self._draws.outline) <= POINTWISE_CELLS

    @cached_property
    def idata(self) -> Any:
        """The draws for ArviZ: `to_arviz`, with its pointwise groups unless they would be huge."""
        return self.to_arviz(pointwise=self._is_small)

    def to_arviz(self, *, pointwise: bool = True) -> Any:
        """A fresh copy of the draws and the data, in ArviZ's form.

        Parameters
        ----------
        pointwise : bool
            Include ``log_likelihood`` and ``posterior_predictive``, of size draws × loans.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            Whichever the installed ArviZ uses.

        Examples
        --------
        >>> fit.to_arviz(pointwise=False).posterior["beta"].dims
        ('chain', 'draw', 'regime', 'covariate')
        """
        groups = {name: group.copy(deep=True) for name, group in self._record.groups.items()}
        if not (pointwise or self._has_loans):
            return inference_data(groups)
        groups["constant_data"] = self._constant_data(groups.pop("model_data", xr.Dataset()))
        wanted = ("log_likelihood", "posterior_predictive") if pointwise else ()
        return inference_data(groups | self._for_arviz(*wanted))

    def sensitivity(self) -> pd.DataFrame:
        """How far each parameter follows its own block's prior, and the likelihood.

        Each block's prior is raised to a power near 1, alone and with its hyperpriors. This needs
        the fit's `model`, or a fit that was made with ``log_prior=True``.

        Returns
        -------
        pandas.DataFrame
            A row for each ``block`` of `Priors` and ``parameter``, with its sensitivity to the
            ``prior`` and to the ``likelihood``, and ArviZ's ``diagnosis`` of those above 0.05.

        References
        ----------
        Kallioinen, Paananen, Bürkner and Vehtari (2024), *Detecting and diagnosing prior and
        likelihood sensitivity with power-scaling*.

        Examples
        --------
        >>> fit.sensitivity()["parameter"][0]
        'intercept[bad]'
        """
        groups = self._record.groups
        if "log_prior" in groups:
            densities = groups["log_prior"]
        elif self.model is not None:
            from recoverycycle.api.sampling.posteriors import log_prior

            densities = log_prior(self.model, groups["posterior"])
        else:
            raise InputError(
                "A saved fit has no model to give its priors. Fit with log_prior=True "
                "(--log-prior), and save it with its loans."
            )
        table = sensitivity(self._draws, groups["posterior"], densities, list(self._record.priors))
        return self._result(table, "sensitivity")

    def save(
        self, path: str | os.PathLike[str], *, loans: bool = True, overwrite: bool = False
    ) -> None:
        """Write one NetCDF file for `load`.

        Parameters
        ----------
        path : path
            The file to write.
        loans : bool
            Keep the training loans in it. Without them, `predict`, `downturn`, `stress`,
            `portfolio_loss` and `validate` still work on a book that you give.
        overwrite : bool
            Replace it if it exists.

        Examples
        --------
        >>> fit.save("shared.nc", loans=False)
        >>> len(rc.load("shared.nc").predict("new_loans.csv"))
        30
        """
        if not (loans and self._has_loans):
            record = without_loans(self._record, self._draws, self.findings, self._baseline)
            return records.write(record, Path(path).expanduser(), {}, overwrite)
        derived = self._for_arviz(*["log_likelihood"] * self._is_small)
        if self._is_small:
            derived["log_likelihood"]["y"].encoding = {"dtype": "float32"}
        records.write(self._record, Path(path).expanduser(), derived, overwrite)

    def report(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the verdict, the risk figures, the tables and the plots as one HTML page.

        Parameters
        ----------
        path : path
            The file to write.
        overwrite : bool
            Replace it if it exists.

        Examples
        --------
        >>> fit.report("report.html", overwrite=True)
        """
        from recoverycycle.analysis.report.page import page

        record = self._record
        annex = {"shrinkage": posterior.shrinkage(self._draws, record.groups["posterior"])}
        annex["sensitivity"] = self.sensitivity() if "log_prior" in record.groups else None
        text = page(
            self._draws, self.findings, self.summary, record.diagnostics, record.modes, annex
        )
        write_text(text, Path(path).expanduser(), overwrite)
