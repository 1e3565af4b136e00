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

from recoverycycle.analysis.risk import movement as moves
from recoverycycle.analysis.risk.open_workouts import refuse_if_dropped
from recoverycycle.analysis.tables import pointwise as by_loan
from recoverycycle.analysis.tables import posterior
from recoverycycle.analysis.tables.sensitivity import sensitivity
from recoverycycle.api import rolling
from recoverycycle.api.results.filings import Filing
from recoverycycle.api.results.forecasts import Forecasting
from recoverycycle.api.results.scenarios import Stressing
from recoverycycle.api.results.tables import Describing
from recoverycycle.api.results.validation import Validating
from recoverycycle.api.saving import record as records
from recoverycycle.api.saving.record import Record
from recoverycycle.api.saving.sharing import without_loans
from recoverycycle.api.saving.writing import write
from recoverycycle.api.versions import inference_data
from recoverycycle.data.economy.reading import Economy
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import warn
from recoverycycle.data.loans import Loans
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.parts.cash import required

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


def movement(opening: "Fit", closing: "Fit", by: str | None = None) -> pd.DataFrame:
    """Explain the move from one fit's provision to a later one's.

    Parameters
    ----------
    opening, closing : Fit
        Fits with a ledger. The second may be the first rolled forward, or a new one.
    by : str, optional
        A determinant to segment by, beside the whole book.

    Returns
    -------
    pandas.DataFrame
        A row for each ``line``, with its ``loans`` and ``provision``. The lines from ``opening`` on
        add up to ``closing``. ``closing.plot("movement", table)`` draws them.

    Examples
    --------
    >>> rc.movement(with_ledger, with_ledger)["provision"].round().tolist()[1:-1] == [0] * 7
    True
    """
    if not (isinstance(opening, Fit) and isinstance(closing, Fit)):
        raise InputError("movement takes two fits. Open a saved one with rc.load.")
    first, last = opening._draws.now, closing._draws.now
    (_, then), (loans, now) = required(first), required(last)
    if now.panel.now < then.panel.now:
        raise InputError("The closing fit is of an earlier date than the opening one. Swap them.")
    for one in (first, last):
        refuse_if_dropped(one.as_read)
    rolled = last
    if not then.draws["by_history"].equals(now.draws["by_history"]):
        ours, theirs = first.context.economy, last.context.economy
        economy = theirs if ours and theirs and ours.names == theirs.names else None
        rolled = rolling.rolled(opening._record, opening._draws, [], loans, economy)[1].now
    table = moves.by_line(moves.by_loan(first, rolled, last, by), by)
    own = [finding for finding in closing._findings if "open_workouts" in finding.affects]
    return closing._result(table, "movement", own=own + moves.about_absent(first, last))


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

    def roll_forward(self, loans: Loans | None = None, economy: Economy | None = None) -> "Fit":
        """The same model at a later date. No parameter is estimated again.

        Parameters
        ----------
        loans : Loans, optional
            Read as this fit's were, with a later ``as_of``. Their open workouts, cash and balances
            replace its own.
        economy : Economy, optional
            The fit's drivers, with a longer history.

        Returns
        -------
        Fit
            Its ``summary`` has ``as_of`` and ``fitted_as_of``. Forecasts start after the first.

        Examples
        --------
        >>> with_ledger.roll_forward(with_ledger.loans).summary["findings"][-1]
        'rolled_forward'
        """
        record, draws = rolling.rolled(self._record, self._draws, self.findings, loans, economy)
        warn(f for f in record.findings if f.severity != "info" and f not in self._findings)
        return Fit(record, self._model, draws)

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

    def report(
        self, path: str | os.PathLike[str], *, since: "Fit | None" = None, overwrite: bool = False
    ) -> None:
        """Write the provision, the risk figures, the verdict and an annex as one HTML page.

        Parameters
        ----------
        path : path
            The file to write.
        since : Fit, optional
            An earlier fit, from whose provision to show the `movement`.
        overwrite : bool
            Replace it if it exists.

        Examples
        --------
        >>> fit.report("report.html", overwrite=True)
        """
        from recoverycycle.analysis.report.page import page

        record = self._record
        annex: dict[str, Any] = {
            "shrinkage": posterior.shrinkage(self._draws, record.groups["posterior"])
        }
        annex["sensitivity"] = self.sensitivity() if "log_prior" in record.groups else None
        annex["since"] = since and since.summary["as_of"]
        annex["movement"] = since and movement(since, self)
        findings = self.findings
        findings += moves.about_absent(since._draws.now, self._draws.now) if since else ()
        text = page(self._draws, findings, self.summary, record.diagnostics, record.modes, annex)
        write(text, path, overwrite)
