"""Numbers of a book that are in another unit than the one asked for, by their heading or size."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recoverycycle.data.findings import Finding, caution

_MONTHS = "months?|mths?|mos|mo|monate?n?|mois|mes(es|i)?|maand(en)?|mnd|månader|mies\\w*"
_YEARS = "years?|yrs?|jahren?|ans|années|años|anos|anni|jaar|jaren"
_NOT_YEARLY = (
    "lifetime|cum|cumulative|monthly|monatlich\\w*|mensuel\\w*|mensual|mensal|mensile|smm|quarterly"
)


@dataclass(frozen=True)
class Unit:
    """What an option is measured in."""

    name: str
    others: dict[str, tuple[str, float]]  # the words that name each, and how many make one of ours
    is_odd: Callable[[np.ndarray], bool]  # whether only the first of those explains some values


def _share(most: float) -> Unit:
    others = {
        "per cent": ("%|pct|perc|percent\\w*|cent|pro[zc]ent\\w*|po[u]?rcent\\w*|百分比", 100.0),
        "basis points": ("bps?|basis\\w*", 10_000.0),
    }
    return Unit("a share", others, lambda values: bool(np.median(values) > most))


def _look_like_months(terms: np.ndarray) -> bool:
    in_half_years = (terms % 6 == 0).all() and (terms % 5).any() and terms.max() >= 24
    return bool(np.quantile(terms, 0.9) > 42 or in_half_years)


CHANCE = _share(0.3)
RATE = _share(0.5)
SHARE = _share(1.0)
YEARS = Unit(
    "years",
    {
        "months": (_MONTHS, 12.0),
        "quarters": ("quarters|qtrs|quartale|trimestres", 4.0),
        "days": ("days|tagen?|jours|d[ií]as|giorni|dagen", 365.25),
    },
    _look_like_months,
)
MILLIONS = Unit(
    "millions of euros",
    {"thousands": ("k|thousands?|tsd|teur|keur|000s?", 1000.0), "billions": ("bn|billions?", 1e-3)},
    lambda sales: bool(np.median(sales) > 2000),
)


def _has_word(heading: str, pattern: str) -> bool:
    """A word may end a longer one, as in German, if it is long enough to be no accident."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).casefold()
    words = re.findall(r"[^\W\d_]+|[%％]|\d+s?", spaced.replace("％", "%"))
    ends = {word[k:] for word in words for k in range(max(len(word) - 5, 1))}
    return any(re.fullmatch(pattern, end) for end in ends)


def by_heading(where: str, heading: str, unit: Unit) -> tuple[float, list[Finding]]:
    """What to divide a column by, if its heading names another unit. `where` opens a message."""
    found = []
    is_short = re.search(r"(?<!\d)[136] ?m(?![a-z])", heading.lower()) and unit is CHANCE
    if unit in (CHANCE, RATE) and (is_short or _has_word(heading, _NOT_YEARLY)):
        text = f"{where}: it is read as a yearly figure, whatever its heading says. Give that."
        found.append(caution("other_unit", text))
    if unit is YEARS and _has_word(heading, _YEARS):
        return 1.0, found
    for name, (pattern, count) in unit.others.items():
        if _has_word(heading, pattern):
            text = (
                f"{where}: it was read as {name}, as its heading says. If it is {unit.name} "
                f"already, rename it, or give it as `{heading}` * 1."
            )
            return count, [*found, caution("unit_from_heading", text)]
    return 1.0, found


def by_size(where: str, written: str, values: np.ndarray, unit: Unit) -> list[Finding]:
    """A warning, if only another unit explains the `values`."""
    known = values[values > 0]
    if not (len(known) and unit.is_odd(known)):
        return []
    other, (_, count) = next(iter(unit.others.items()))
    if unit is MILLIONS and np.median(known) > 200_000:
        other, count = "euros", 1e6
    text = (
        f"{where}: it is read as {unit.name}, and values of about {np.median(known):,.6g} look "
        f"like {other}. If so, give it as {written} / {count:.0f}."
    )
    return [caution("other_unit", text)]
