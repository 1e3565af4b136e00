"""`Pools`: how they are made from a fit, used, saved and opened."""

import hashlib
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from recoverycycle.analysis.pools import bands
from recoverycycle.analysis.pools.scorecard import Characteristic, fit_scorecard, scores
from recoverycycle.analysis.pools.validation import validated
from recoverycycle.analysis.risk import observed
from recoverycycle.analysis.risk.downturn import Downturn, Figures, about_separate
from recoverycycle.api import scoring
from recoverycycle.api.saving.writing import write
from recoverycycle.data.errors import InputError
from recoverycycle.data.files import Source, open_table
from recoverycycle.data.findings import (
    NOT_CONVERGED,
    UNCONVERGED,
    Finding,
    caution,
    remark,
    warn,
    with_findings,
)
from recoverycycle.data.keywords import as_texts
from recoverycycle.data.loans import Loans
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.outline import MIN_KEPT
from recoverycycle.data.periods import Periods
from recoverycycle.data.reading.book import NewLoans, check_file_options
from recoverycycle.data.reading.outcomes import EXCLUDED, TESTED, read_recoveries
from recoverycycle.data.table import Table, fold, listed, some_rows
from recoverycycle.data.workouts.resolution import read_closings
from recoverycycle.models.fitted.draws import Draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT = 1
MAX_LOANS = 40_000  # to which the scorecard is fitted
ASSIGNED = ["pool", "long_run_lgd", "downturn_lgd", "default_weighted_lgd", "margin_c"]


@dataclass(frozen=True, eq=False, repr=False)
class Pools:
    """LGD pools, from `Fit.pools` or `load_pools`. They hold no loan.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each ``pool``, with its limits on the score, its loans and its LGDs.
    findings : list of Finding
        What to bear in mind.
    """

    table: pd.DataFrame
    findings: list[Finding]
    _base: float
    _columns: list[Characteristic]
    _options: dict[str, Any]  # with which the fit's loans were read
    _periods: Periods

    def __repr__(self) -> str:
        shown = self.table[["pool", "loans", *ASSIGNED[1:]]].round(3).to_string(index=False)
        return "\n".join([shown, *(finding.text for finding in self.findings)])

    @property
    def scorecard(self) -> pd.DataFrame:
        """The ``points`` of each ``column`` at each ``value``. They add up to a loan's score."""
        rows: list[tuple[str, Any, float | None]] = [("(base)", "", self._base)]
        for column in self._columns:
            values = *column.values, "(blank)", "(other)"
            points = *column.points, column.blank, column.other
            rows += [(column.name, v, p) for v, p in zip(values, points) if p is not None]
        table = pd.DataFrame(rows, columns=["column", "value", "points"])
        return table.assign(warning=NOT_CONVERGED) if self._errors else table

    @property
    def _errors(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.severity == "error"]

    def _open(self, book: Source, read: dict[str, Any]) -> Table:
        check_file_options(read)
        names = [name for column in self._columns for name in column.parts]
        inherited: dict[str, Any] = {
            name: self._options.get(name) for name in ("na_values", "date_order")
        }
        given = {name: value for name, value in read.items() if value is not None}
        return open_table(book, names, keep_empty_rows=True, **inherited | given)

    def _kept(self, keep: Sequence[str] | None, table: Table | None = None) -> dict[str, str]:
        key = self._options["id"]
        if keep is None and key and (table is None or table.matches(key)):
            keep = [key]
        taken = "score", *ASSIGNED, "reason"
        return {name: f"{name} (input)" if name in taken else name for name in as_texts(keep)}

    def _assigned(self, table: Table) -> pd.DataFrame:
        score, reason = scores(self._base, self._columns, table)
        place = np.searchsorted(self.table["score_high"][:-1], score)
        found = self.table[ASSIGNED].reindex(np.where(np.isnan(score), -1, place))
        found.insert(0, "score", score)
        return found.astype({"pool": "Int64"}).assign(reason=reason).reset_index(drop=True)

    def assign(
        self, book: Source, *, keep: Sequence[str] | None = None, **read: Any
    ) -> pd.DataFrame:
        """Each loan's ``score``, ``pool`` and LGDs, in order, or blanks and a ``reason``.

        `keep` names the columns to copy, by default the fit's identifier. `read` takes the reading
        options of `Fit.predict`.
        """
        table = self._open(book, read)
        found = self._assigned(table)
        for name, title in reversed(self._kept(keep, table).items()):
            found.insert(0, title, table.cells[table.find(name, "keep")].to_numpy())
        warn(self._errors + table.notes + _about_unscored(table, found))
        index = table.cells.index
        return found.set_axis(index if isinstance(book, pd.DataFrame) else index.rename("row"))

    def _for_capital(self, new: NewLoans) -> pd.DataFrame:
        found = self._assigned(replace(new.table, notes=[]))
        new.findings += [finding for finding in self.findings if finding.affects]
        new.problems |= found["reason"][found["reason"] != ""].to_dict()
        new.require_all("A total without them would be too low.")
        periods = self.table["downturn_periods"][0]
        return found[ASSIGNED].drop(columns="long_run_lgd").assign(downturn_periods=periods)

    def validate(
        self, outcomes: Source, *, estimate: str = "long_run", **read: Any
    ) -> pd.DataFrame:
        """Test each pool's "long_run" or "downturn" LGD, their order, and the shares of the book.

        `outcomes` are later loans, in the columns of the fit's own file.
        """
        if estimate not in ("long_run", "downturn"):
            raise InputError(f"estimate must be long_run or downturn, not {estimate!r}.")
        table = self._open(outcomes, read)
        found = self._assigned(table)
        findings = self._errors + table.notes + _about_unscored(table, found)
        options = replace(ReadOptions.among(self._options), as_of=None)
        is_open = read_closings(table, options, self._periods, None, findings)[0]
        recovery, status = read_recoveries(table, self._options, findings, is_open)
        if is_open is not None and is_open.any():
            text = f"{is_open.sum():,} workouts are open. The closed ones may be those that paid."
            findings.append(caution("closed_loans_only", text))
        used = found["pool"].notna().to_numpy() & (status != EXCLUDED)
        if not (status[used] == TESTED).any():
            raise InputError(f"{table.source} has no resolved loan that can be given a pool.")
        lgd = np.where(status == TESTED, 1 - recovery, np.nan)[used]
        result, own = validated(
            self.table, f"{estimate}_lgd", found["pool"][used].to_numpy(int), lgd
        )
        return with_findings(result, findings + own)

    def to_sql(
        self, table: str, dialect: str = "postgres", *, keep: Sequence[str] | None = None
    ) -> str:
        """One SELECT over `table` that gives what `assign` gives, in a dialect of SQLGlot's."""
        from recoverycycle.analysis.pools.sql import select

        limits = self.table["score_high"][:-1].tolist()
        card = self._base, self._columns, self.table[ASSIGNED], limits
        text = select(*card, table, self._kept(keep), dialect)
        return text.replace("SELECT", f"SELECT /* {NOT_CONVERGED} */", bool(self._errors))

    def plot(self) -> "Figure":
        """Draw each pool's long-run, downturn and observed LGD."""
        from recoverycycle.analysis.report import parts, plots

        return plots.draw("pools", {"pools": lambda: parts.pools(self.table)}, not self._errors)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write plain JSON, for `load_pools`."""
        content = {
            "table": json.loads(self.table.to_json(orient="records")),
            "findings": [asdict(finding) for finding in self.findings],
            "base": self._base,
            "columns": [asdict(column) for column in self._columns],
            "options": self._options,
            "periods": asdict(self._periods),
        }
        stamp = {"format_version": FORMAT, "sha256": _checksum(content)}
        write(stamp | content, path, overwrite)


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def load_pools(path: str | os.PathLike[str]) -> Pools:
    """Open pools that `Pools.save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path : path
        The JSON file, or the folder that ``recoverycycle pools`` wrote.

    Returns
    -------
    Pools

    Examples
    --------
    >>> fit.pools(3).save("kept.json")
    >>> rc.load_pools("kept.json").table["pool"].tolist()
    [1, 2, 3]
    """
    file = Path(path).expanduser()
    file = file / "pools.json" if file.is_dir() else file
    try:
        saved = json.loads(file.read_bytes())
        if (version := saved.pop("format_version")) > FORMAT:
            raise InputError(
                f"{file} has format {version}, newer than {FORMAT}. Upgrade recoverycycle."
            )
        if saved.pop("sha256") != _checksum(saved):
            raise ValueError("its checksum does not match")
    except InputError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(
            f"{file} is absent, damaged or no file of pools ({error}). Restore it from a copy, or "
            "make the pools again."
        ) from None
    table = pd.DataFrame(saved["table"])
    return Pools(
        table.astype({name: float for name in table if table[name].isna().any()}),
        [Finding(**finding) for finding in saved["findings"]],
        saved["base"],
        [Characteristic(**column) for column in saved["columns"]],
        saved["options"],
        Periods(**saved["periods"]),
    )


def _about_unscored(table: Table, found: pd.DataFrame) -> list[Finding]:
    unscored = found["reason"] != ""
    text = (
        f"{table.source}: {unscored.sum():,} of {len(found):,} rows have no pool. The first is row "
        f"{table.cells.index[unscored.argmax()]}: {found['reason'][unscored.argmax()]}."
    )
    return [caution("rows_unscored", text)] if unscored.any() else []


def _signs(kinds: dict[str, str], directions: Sequence[Sequence[str]]) -> dict[str, int]:
    ordered = {fold(name): name for name, kind in kinds.items() if kind in ("number", "flag")}
    signs: dict[str, int] = {}
    for sign, name in ((s, name) for s, names in zip((1, -1), directions) for name in names):
        if fold(name) not in ordered or signs.setdefault(ordered[fold(name)], sign) != sign:
            raise InputError(
                f"{name!r} cannot have that direction. Give one each, to any of the fit's columns "
                f"of numbers: {listed(ordered.values(), 40)}."
            )
    return signs


def _as_table(data: dict[str, np.ndarray], count: int) -> Table:
    """Determinants as the columns of a book. A nested group's label is split into its parts."""
    cells = pd.DataFrame(data, pd.RangeIndex(count))
    for name in (name for name in data if ":" in name and data[name].dtype == object):
        parts = cells[name].str.split("/", n=name.count(":"), expand=True)
        cells = cells.assign(
            **{p: parts.get(k) for k, p in enumerate(name.split(":")) if p not in data}
        )
    return Table("The loans", cells)


def make_pools(
    draws: Draws,
    new: NewLoans | None,
    count: int,
    directions: Sequence[Sequence[str]],
    chosen: Downturn,
    confidence: float,
    findings: list[Finding],
) -> Pools:
    outline = draws.outline
    options = outline.account.options
    kinds = outline.design.at_default
    signs = _signs(kinds, directions)
    book = scoring.whole_book(draws, new, None)[0]
    data = dict((new or draws.completed).determinants)
    for name in outline.design.coded_categories - signs.keys():
        kinds[name] = "category"
        data[name] = np.where(np.isnan(data[name]), np.array(None), observed.labels(data[name]))
    exposure = draws.completed.exposure if new is None else None
    if new is not None and new.table.matches(options["exposure"] or ""):
        exposure = new.amounts(options["exposure"], "the exposure")
    # Each label has a few rows, however rare it is.
    labels = [pd.Series(data[name]) for name in kinds if data[name].dtype == object]
    firsts = [v.groupby(v, dropna=False).head(3).index[:3000] for v in labels]
    rows = reduce(np.union1d, firsts, some_rows(np.arange(len(book)), MAX_LOANS))
    figures = Figures(draws, chosen, min(len(book), 5000))
    lgd = figures.by_loan(book[rows], ["long_run_lgd"])["long_run_lgd"].to_numpy()
    base, columns, opposed = fit_scorecard(data, kinds, rows, lgd, signs)
    score = scores(base, columns, _as_table(data, len(book)))[0]
    limits, table = bands.pooled(figures, book, score, bands.limits_of(score, count), confidence)

    pool = np.searchsorted(limits, score)
    shares = np.nan if exposure is None else np.bincount(pool, exposure) / exposure.sum()
    heads = {"pool": table.index + 1, "score_low": np.r_[np.nan, limits]}
    heads |= {"score_high": np.r_[limits, np.nan], "loans": np.bincount(pool)}
    table = pd.DataFrame(heads).assign(exposure_share=np.round(shares, 6)).join(table)
    table = table.assign(observed_loans=0, observed_lgd=np.nan, downturn_periods=chosen.labels)
    if isinstance(outline, Loans) and len(past := draws.as_read):
        own = scores(base, columns, _as_table(past.determinants, len(past)))[0]
        place = np.where(np.isnan(own), -1, np.searchsorted(limits, own))
        lost = pd.Series(1 - past.realised).groupby(place).agg(["size", "mean"])
        lost = lost.reindex(table.index).where(lambda found: found["size"] >= MIN_KEPT)
        table = table.assign(
            observed_loans=lost["size"].fillna(0).astype(int), observed_lgd=lost["mean"].round(6)
        )
    table = table.assign(warning=NOT_CONVERGED) if UNCONVERGED in findings else table
    missed = (lgd - table["long_run_lgd"].to_numpy()[pool[rows]]).var() / max(lgd.var(), 1e-12)
    text = (
        f"The {len(table)} pools keep {1 - missed:.0%} of the variance of the model's long-run LGD."
    )
    findings += [*(new.findings if new else ()), *about_separate(draws, book, chosen), *opposed]
    return Pools(
        table, [*findings, remark("pools_keep", text)], base, columns, options, outline.periods
    )
