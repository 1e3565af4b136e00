"""The methods of `Fit` that give the figures that a bank files."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from recoverycycle.analysis.risk import downturn
from recoverycycle.analysis.risk.stress import about_the_scenarios, out_of_order
from recoverycycle.api import filings, scoring
from recoverycycle.api.pools import Pools, make_pools
from recoverycycle.api.requests import CapitalRequest, LossTerms
from recoverycycle.api.results.base import Fitted
from recoverycycle.api.results.scenarios import read_scenarios
from recoverycycle.data.errors import InputError
from recoverycycle.data.files.frames import Source
from recoverycycle.data.findings import UNCONVERGED, caution, warn
from recoverycycle.data.keywords import as_texts, with_keywords
from recoverycycle.models.seeds import Seed, as_integer

_PAPERS_MODEL = caution(
    "papers_model",
    "The paper's model has no period effects, so its downturn LGD and its margin are likely to be "
    'too low. Use preset="forecast" (--preset forecast) for capital.',
)


class Filing(Fitted):
    @with_keywords
    def expected_credit_loss(
        self,
        book: Source,
        scenarios: Mapping[str, Source] | Source | None = None,
        weights: Mapping[str, float] | None = None,
        *,
        options: LossTerms,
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
        {options}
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
        draws = self._draws
        paths = {}
        if scenarios is not None:
            paths = read_scenarios(draws.context, self.loans.periods, scenarios, weights)
        new = self._read(book, read, [options.exposure])
        if new is None:
            raise InputError(
                "Give a book of loans. The open workouts' provisions are in open_workouts."
            )
        table = filings.credit_loss(draws, new, paths, weights, options, as_integer(random_seed))
        sources = ["predict", *["stress"] * bool(paths)]
        sources += ["open_workouts"] * (3 in table["stage"].values)
        own = [f for f in self._findings if set(sources) & set(f.affects)]
        own += about_the_scenarios(draws, paths) if paths else ()
        totals = table.filter(like="ecl_").sum().rename(lambda name: name.removeprefix("ecl_"))
        own += out_of_order(totals, "ecl")
        table = scoring.by_row(new, table, keep)
        return self._result(table.drop(columns="reason"), "expected_credit_loss", new, own)

    @with_keywords
    def capital(
        self,
        book: Source | None = None,
        *,
        options: CapitalRequest,
        keep: Sequence[str] = (),
        **read: Any,
    ) -> pd.DataFrame:
        """Each loan's LGD for capital, and its risk weight under the IRB approach.

        Parameters
        ----------
        book : path or DataFrame, optional
            Performing loans. By default, the open workouts of a fit with a ledger.
        {options}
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
        draws = self._draws
        new = self._read(book, read, [options.exposure])
        sources = {"downturn"} if new else {"downturn", "open_workouts"}
        own = [finding for finding in self._findings if sources & set(finding.affects)]
        if new is None:
            return self._result(filings.capital_of_workouts(draws, options), "capital", None, own)
        table = scoring.by_row(new, filings.capital_of_book(draws, new, options), keep)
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
