"""The options of the figures that a bank files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from recoverycycle.data.errors import InputError
from recoverycycle.data.keywords import Options
from recoverycycle.data.ledger.options import Every


@dataclass(frozen=True, kw_only=True)
class LossTerms(Options):
    exposure: str
    """The column with the balance today."""
    default_probability: Any
    """The yearly chance of default (PD), given survival: a number, a column, or a table with
    ``period`` and ``default_probability``, or with a column for each period. The table may have
    ``scenario``, and a column that the book has too, such as a grade."""
    stage: int | str
    """A number or a column. 1 counts defaults in the next year, and 2 those over the term. 3 has
    defaulted: its loss is its exposure less the further cash of the fit's open workout with its
    identifier, discounted at its rate. With no such workout, it is a new default."""
    rate: float | str
    """The effective yearly interest rate: a share, text such as 5%, or a column."""
    term: float | str
    """The years left, or the date of maturity: one for all, or a column."""
    repayment: str = "bullet"
    """One of bullet, linear and annuity, or a column of those."""
    prepayment: float | str = 0.0
    """The yearly chance that a performing loan is repaid early: a number or a column."""
    every: Literal["month", "period"] = "month"
    """The steps of the sum: months, or the fit's own periods."""
    as_of: Any = None
    """The book's date, from which terms count. By default, the start of the first period ahead."""
    curves: Literal["conditional", "marginal", "cumulative"] = "conditional"
    """What a table of PDs holds."""
    curves_every: Every = "year"
    """The length of its numbered periods, to which its figures refer."""


@dataclass(frozen=True, kw_only=True)
class CapitalRequest(Options):
    exposure: str | None = None
    """The column with the exposure at default (EAD)."""
    default_probability: float | str | None = None
    """The one-year PD: a number or a column. It must be below 1."""
    asset_class: str | None = None
    """One of corporate, mortgage, revolving and retail, or a column of those."""
    maturity: float | str = 2.5
    """A corporate's effective maturity, in years or as a date: one for all, or a column."""
    sales: float | str | None = None
    """A corporate's yearly sales, in millions of euros: a number or a column."""
    periods: Sequence[int | str] | None = None
    """The downturn's periods or years. By default, the two worst years."""
    margin: float | str = 0.0
    """Your margins of conservatism for faulty data and for changes in practice (A and B)."""
    confidence: float = 0.75
    """``margin_c``, for estimation error, takes the book's downturn LGD to this quantile."""
    floor: float | str | None = None
    """The least LGD. By default, Basel's for a mortgage or an unsecured loan of the class."""
    supervisory_lgd: float | str | None = None
    """A number or a column. Where it is not blank it is the LGD, with no margin or floor."""
    financial: bool | str = False
    """The large or unregulated financial firms among the corporates, whose correlation is 1.25
    times as high: true for all, a column of yes and no, or a condition."""
    pools: Any = None
    """Pools, or their file. Each loan then has the LGDs and the ``margin_c`` of its ``pool``."""
    as_of: Any = None
    """The date from which a maturity counts. By default, the start of the first period forecast."""

    def __post_init__(self) -> None:
        if not 0.5 < self.confidence < 1:
            raise InputError(f"confidence must lie between 0.5 and 1, not {self.confidence!r}.")
