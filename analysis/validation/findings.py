"""What to make of a validation: its findings, the conclusion first."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from recoverycycle.analysis.validation.tables import ESTIMATE, LEVEL, TIE, Tables
from recoverycycle.data.findings import Finding, caution, remark
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline
from recoverycycle.data.reading.outcomes import OPEN, UNSCORABLE, NewOutcomes
from recoverycycle.data.table import listed

MIN_LOANS = 50
MIN_IN_GROUP = 20  # for the t-test of a class, a period or a segment to raise a finding
NOTABLE_PSI = 0.1


def _found(code: str, text: str) -> Finding:
    return caution(code, text, ("validate",))


def p_text(p: float) -> str:
    if np.isnan(p):
        return "–"
    return "< 0.001" if p < 0.001 else "> 0.999" if p > 0.999 else f"{p:.3f}"


def _p(p: float) -> str:
    return f"p = {p_text(p)}" if 0.001 <= p <= 0.999 else f"p {p_text(p)}"


def findings_of(
    tables: Tables, outcomes: NewOutcomes, loans: Loans | Outline, estimate: str
) -> list[Finding]:
    return [
        _t_test(tables.book.iloc[0], estimate),
        *_predictive(tables.book),
        *_sample(outcomes, loans),
        *_groups(tables),
        _ranking(tables.discrimination.iloc[0]),
        *_masses(tables.masses),
        *_stability(tables.stability),
    ]


def _t_test(book: pd.Series, estimate: str) -> Finding:
    figures = (
        f"Realised LGD averaged {book['realised_lgd']:.1%}, against {estimate} LGD of "
        f"{book['estimated_lgd']:.1%}."
    )
    if np.isnan(book["p_value"]):
        return _found("t_test_undefined", f"{figures} A t-test needs loans whose errors differ.")
    test = f"(t = {book['t_statistic']:.2f}, {_p(book['p_value'])})"
    if book["p_value"] < LEVEL:
        text = f"{figures} The t-test finds the estimates too low {test}."
        return _found("lgd_underestimated", text)
    text = f"{figures} The t-test does not find the estimates too low {test}."
    return remark("t_test_not_rejected", text)


def _predictive(book: pd.DataFrame) -> Iterator[Finding]:
    for row in book.to_dict("records"):
        average = f"By {row['weighting']}, the realised average of {row['realised_lgd']:.1%}"
        interval = (
            f"the model's 90% predictive interval of {row['predictive_q05']:.1%} to "
            f"{row['predictive_q95']:.1%}"
        )
        p = _p(row["predictive_p_value"])
        if row["predictive_p_value"] < LEVEL:
            text = f"{average} lies above {interval} ({p}). Look for the cause, and fit again."
            yield _found("above_predictive", text)
        elif row["realised_lgd"] < row["predictive_q05"] - TIE:
            text = f"{average} lies below {interval}, so the model overstated these losses."
            yield _found("below_predictive", text)
        else:
            text = f"{average} lies within {interval} ({p})."
            if row["p_value"] < LEVEL:
                text += " Unlike the t-test, this allows for what the loans share."
            yield remark("within_predictive", text)


def _sample(outcomes: NewOutcomes, loans: Loans | Outline) -> Iterator[Finding]:
    position = outcomes.position
    if seen := int(np.isin(position, np.flatnonzero(loans.counts)).sum()):
        yield _found(
            "training_periods",
            f"{seen:,} of the {len(outcomes):,} loans defaulted in periods that the fit was "
            "trained on. It knows how those turned out, so the results flatter it. Use loans from "
            f"{loans.periods.label(loans.periods.count)} on.",
        )
    if not outcomes.dated and loans.has_periods:
        yield _found(
            "outcomes_undated",
            f"The outcomes have no column {loans.account.options['period']!r}, so all are taken to "
            f"default in {loans.periods.label(loans.periods.count)}, and nothing shows that they "
            "are new to the fit. Add that column.",
        )
    elif not outcomes.dated:
        text = "The fit has no periods, so nothing shows that these loans are new to it."
        yield remark("outcomes_undated", text)
    if len(outcomes) < MIN_LOANS:
        yield _found(
            "few_outcomes",
            f"Only {len(outcomes)} loan(s) were tested. With fewer than {MIN_LOANS} the p-values "
            "are rough, and a large error can go unseen. Pool several periods.",
        )
    if outcomes.as_of is not None:
        yield remark(
            "closed_by_as_of",
            f"The estimates are for loans known to have closed by {outcomes.as_of} (as_of). Quick "
            "workouts may lose less than slow ones, so both they and the outcomes can lie below "
            "the LGD of all defaults.",
        )
    if still_open := outcomes.count(OPEN):
        text = f"{still_open:,} workout(s) are open or have a blank outcome, and were left out."
        if outcomes.as_of is not None:
            yield remark("open_outcomes", text)
        else:
            yield _found(
                "open_outcomes",
                f"{text} Quick workouts may lose less than slow ones, so the realised LGD may be "
                "too low. Validate again when they close.",
            )
    if unscorable := outcomes.count(UNSCORABLE):
        first = outcomes.rows[outcomes.rows["status"] == UNSCORABLE].iloc[0]
        yield _found(
            "unscorable_outcomes",
            f"{unscorable:,} row(s) could not be scored and were left out, which may bias every "
            f"figure. The first is row {first['row']}: {first['reason'].rstrip('.')}. The table "
            "of loans gives each reason.",
        )


def _groups(tables: Tables) -> Iterator[Finding]:
    """An average can hide errors that cancel. Bonferroni's correction allows for the many tests."""
    for table in (tables.classes, tables.periods, tables.segments):
        key = table.columns[0]
        tested = table[table["loans"] >= MIN_IN_GROUP]
        tested = tested.dropna(subset="p_value")
        low = tested[tested["p_value"] * len(tested) < LEVEL]
        if len(low) and (table["loans"] < tables.book["loans"][0]).all():
            yield _found(
                "group_underestimated",
                f"By {key}, the t-test finds the estimates too low in: {listed(low[key])}. That "
                f"allows for making {len(tested)} test(s), but not for what the loans share.",
            )


def _ranking(row: pd.Series) -> Finding:
    if np.isnan(row["gauc"]):
        text = "Every estimate lies in one class of LGD, so there is no generalised AUC."
        return remark("gauc_undefined", text)
    now = f"The generalised AUC is {row['gauc']:.3f} (standard error {row['gauc_se']:.3f})"
    if np.isnan(p := row["gauc_two_sample_p_value"]):
        return remark("gauc_not_compared", f"{now}. It has no test against fitting.")
    figures = f"{now}, against {row['gauc_at_fitting']:.3f} at fitting"
    if p < LEVEL and (predictive := row["gauc_predictive_p_value"]) >= LEVEL:
        text = (
            f"{figures}. That is a fall ({_p(p)}), but one that the model itself allows for these "
            f"loans and periods ({_p(predictive)})."
        )
        return remark("gauc_fell_as_expected", text)
    if p < LEVEL:
        return _found("gauc_fell", f"{figures}: the model ranks these loans less well ({_p(p)}).")
    return remark("gauc_held", f"{figures}, which is no clear fall ({_p(p)}).")


def _masses(masses: pd.DataFrame) -> Iterator[Finding]:
    for row in masses[~masses["observed"].between(masses["low"], masses["high"])].itertuples():
        yield _found(
            "mass_missed",
            f"{row.observed:.1%} of the loans had {row.outcome}, outside the model's 99% "
            f"predictive interval of {row.low:.1%} to {row.high:.1%}.",
        )


def _stability(stability: pd.DataFrame) -> Iterator[Finding]:
    # A small sample has a large index by chance, and a large one makes any shift significant.
    tested = stability.dropna(subset="psi").sort_values("psi", ascending=False)
    moved = tested[(tested["psi"] > NOTABLE_PSI) & (tested["p_value"] * len(tested) < LEVEL)]
    if len(moved):
        names = moved["variable"].replace(ESTIMATE, "the estimates")
        indices = listed(f"{name} ({psi:.2f})" for name, psi in zip(names, moved["psi"]))
        yield _found(
            "population_shifted",
            f"These loans differ from the training loans. The stability index is over "
            f"{NOTABLE_PSI}, and beyond chance, for {indices}.",
        )
    elif len(tested):
        text = f"No stability index is both over {NOTABLE_PSI} and beyond chance."
        yield remark("population_stable", text)
