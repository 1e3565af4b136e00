"""The methods of `Fit` that give the figures that a bank files."""

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from recoverycycle.analysis.risk import downturn
from recoverycycle.analysis.risk.stress import about_the_scenarios, out_of_order
from recoverycycle.api import filings, scoring
from recoverycycle.api.pools import Pools, make_pools
from recoverycycle.api.results.base import Fitted
from recoverycycle.api.results.scenarios import read_scenarios
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.frames import Source
from recoverycycle.data.findings import UNCONVERGED, caution, warn
from recoverycycle.data.options import as_texts
from recoverycycle.models.seeds import Seed, as_integer

_PAPERS_MODEL = caution(
    "papers_model",
    "The paper's model has no period effects, so its downturn LGD and its margin are likely to be "
    'too low. Use preset="forecast" (--preset forecast) for capital.',
)


class Filing(Fitted):
    def expected_credit_loss(
        self,
        book: Source,
        scenarios: Mapping[str, Source] | Source | None = None,
        weights: Mapping[str, float] | None = None,
        *,
        exposure: str,
        default_probability: float | Source,
        stage: int | str,
        rate: float | str,
        term: float | str,
        repayment: str = "bullet",
        prepayment: float | str = 0.0,
        every: str = "month",
        as_of: str | int | datetime.date | None = None,
        curves: str = "conditional",
        curves_every: str = "year",
        keep: Sequence[str] = (),
        random_seed: Seed = 0,
        **read: Any,
    ) -> pd.DataFrame:
        """Each loan's expected credit loss (ECL), as IFRS 9 and CECL ask for it.

        It holds no margin and no downturn.

        Parameters
        ----------
        book : path or DataFrame
            The loans. A row that cannot be valued is an error.
        scenarios, weights : optional
            As in `stress`. Several scenarios need weights. Without any, the loss starts in the
            period after the sample.
        exposure : str
            The column with the balance today.
        default_probability : float, str, path or DataFrame
            The yearly chance of default (PD), given survival: a number, a column, or a table with
            ``period`` and ``default_probability``, or with a column for each period. The table may
            have ``scenario``, and a column that the book has too, such as a grade.
        stage : int or str
            1 counts defaults in the next year, and 2 those over the term. 3 has defaulted: its
            loss is its exposure less the further cash of the fit's open workout with its
            identifier, discounted at its rate. With no such workout, it is a new default.
        rate, term : float or str
            The effective yearly interest rate, and the years left or the date of maturity. Numbers
            or columns.
        repayment : str
            "bullet", "linear" or "annuity", or a column of those.
        prepayment : float or str
            The yearly chance that a performing loan is repaid early: a number or a column.
        every : {"month", "period"}
            The steps of the sum: months, or the fit's own periods.
        as_of : str, int or date, optional
            The book's date, from which terms count and the sum starts. By default, the start of the
            first period forecast.
        curves : {"conditional", "marginal", "cumulative"}
            What a table of PDs holds.
        curves_every : {"year", "quarter", "month"}
            The length of its numbered periods, to which its figures refer.
        keep : sequence of str
            Columns to copy to the result.
        random_seed : int or numpy.random.Generator, optional
            As in `stress`.
        **read
            Options for reading the book, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each loan, in order, with ``ecl``, and ``ecl_<name>`` for each scenario.

        Examples
        --------
        >>> table = fit.expected_credit_loss(
        ...     "new_loans.csv", exposure="ead", default_probability=0.02, stage=1, rate=0.05,
        ...     term=5,
        ... )
        >>> bool((table["ecl"] < 0.02 * table["exposure"]).all())
        True
        """
        asked = filings.LossTerms.among(locals())
        draws = self._draws
        paths = {}
        if scenarios is not None:
            paths = read_scenarios(draws.context, self.loans.periods, scenarios, weights)
        new = self._read(book, read, [exposure])
        if new is None:
            raise InputError(
                "Give a book of loans. The open workouts' provisions are in open_workouts."
            )
        table = filings.credit_loss(draws, new, paths, asked, as_integer(random_seed))
        sources = ["predict", *["stress"] * bool(paths)]
        sources += ["open_workouts"] * (3 in table["stage"].values)
        own = [f for f in self._findings if set(sources) & set(f.affects)]
        own += about_the_scenarios(draws, paths) if paths else ()
        totals = table.filter(like="ecl_").sum().rename(lambda name: name.removeprefix("ecl_"))
        own += out_of_order(totals, "ecl")
        return self._result(
            scoring.by_row(new, table, keep).drop(columns="reason"),
            "expected_credit_loss",
            new,
            own,
        )

    def capital(
        self,
        book: Source | None = None,
        *,
        exposure: str | None = None,
        default_probability: float | str | None = None,
        asset_class: str | None = None,
        maturity: float | str = 2.5,
        sales: float | str | None = None,
        periods: Sequence[int | str] | None = None,
        margin: float | str = 0.0,
        confidence: float = 0.75,
        floor: float | str | None = None,
        supervisory_lgd: float | str | None = None,
        financial: bool | str = False,
        pools: Pools | str | os.PathLike[str] | None = None,
        as_of: str | int | datetime.date | None = None,
        keep: Sequence[str] = (),
        **read: Any,
    ) -> pd.DataFrame:
        """Each loan's LGD for capital, and its risk weight under the IRB approach.

        Parameters
        ----------
        book : path or DataFrame, optional
            Performing loans. By default, the open workouts of a fit with a ledger.
        exposure : str
            The column with the exposure at default (EAD).
        default_probability : float or str
            The one-year PD: a number or a column. It must be below 1.
        asset_class : str
            "corporate", "mortgage", "revolving" or "retail", or a column of those.
        maturity, sales : float or str
            For corporates: the effective maturity in years or as a date, and the yearly sales in
            millions of euros. Numbers or columns.
        periods : sequence of int or str, optional
            The downturn, as in `downturn`.
        margin : float or str
            Your margins of conservatism for faulty data and for changes in practice (A and B).
        confidence : float
            ``margin_c``, for estimation error, takes the book's downturn LGD to this quantile.
        floor : float or str, optional
            The least LGD. By default, Basel's for a mortgage or an unsecured loan of the class.
        supervisory_lgd : float or str, optional
            A number or a column. Where it is not blank it is the LGD, with no margin or floor.
        financial : bool or str
            The large or unregulated financial firms among the corporates, whose correlation is 1.25
            times as high: all, a column of yes and no, or a condition.
        pools : Pools or path, optional
            From `pools`. Each loan then has the LGDs and the ``margin_c`` of its ``pool``.
        as_of : str, int or date, optional
            The date from which a maturity counts, as in `expected_credit_loss`.
        keep : sequence of str
            Columns to copy to the result.
        **read
            Options for reading the book, as in `predict`.

        Returns
        -------
        pandas.DataFrame
            A row for each loan. ``lgd`` is the larger of ``downturn_lgd`` and
            ``default_weighted_lgd``, plus both margins, and at least the ``floor``. Then come
            ``risk_weight``, as a share, ``rwa`` and ``expected_loss``.

        Examples
        --------
        >>> table = fit.capital(
        ...     "new_loans.csv", exposure="ead", default_probability=0.01, asset_class="retail"
        ... )
        >>> bool((table["lgd"] > table["downturn_lgd"]).all())
        True
        """
        asked = filings.CapitalRequest.among(locals())
        draws = self._draws
        new = self._read(book, read, [exposure])
        sources = {"downturn"} if new else {"downturn", "open_workouts"}
        own = [finding for finding in self._findings if sources & set(finding.affects)]
        if new is None:
            return self._result(filings.capital_of_workouts(draws, asked), "capital", None, own)
        table = scoring.by_row(new, filings.capital_of_book(draws, new, asked), keep)
        own += [] if draws.structure.period_effects else [_PAPERS_MODEL]
        return self._result(table.drop(columns="reason"), "capital", new, own)

    def pools(
        self,
        count: int = 10,
        book: Source | None = None,
        *,
        increasing: Sequence[str] = (),
        decreasing: Sequence[str] = (),
        periods: Sequence[int | str] | None = None,
        confidence: float = 0.75,
        **read: Any,
    ) -> Pools:
        """Pools of loans alike in LGD, as bands of a scorecard that a database can run.

        Parameters
        ----------
        count : int
            The most pools. Bands that the posterior cannot tell apart are merged.
        book : path or DataFrame, optional
            The loans to make them from. By default, the training loans.
        increasing, decreasing : sequence of str
            Columns with which the LGD may only rise, or only fall.
        periods, confidence : optional
            The downturn, and the quantile that sets ``margin_c``, as in `capital`.
        **read
            Options for reading the book, as in `predict`.

        Returns
        -------
        Pools

        Examples
        --------
        >>> len(fit.pools(4).table)
        4
        """
        if not (isinstance(count, int) and 1 <= count <= 100 and 0.5 < confidence < 1):
            raise InputError("count must be from 1 to 100, and confidence between 0.5 and 1.")
        chosen = downturn.chosen(self._draws, periods)
        new = self._read(book, read)
        directions = as_texts(increasing), as_texts(decreasing)
        own = [finding for finding in self._findings if "downturn" in finding.affects]
        own += [] if self._draws.structure.period_effects else [_PAPERS_MODEL]
        own += [] if self.converged else [UNCONVERGED]
        pools = make_pools(self._draws, new, count, directions, chosen, confidence, own)
        warn(pools.findings)
        return pools
