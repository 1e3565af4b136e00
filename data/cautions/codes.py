"""Numbers that are not quantities: identifiers, postcodes, and placeholders for missing."""

import re
from collections.abc import Iterator

import numpy as np

from recoverycycle.data.cautions.evidence import Evidence, Suspect, correlation
from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.terms import Factor
from recoverycycle.data.reading.selection import IDENTIFIER
from recoverycycle.data.table import Table, fold, listed, words

# As `fold` writes them. A heading only adds to what the digits show.
_CODE = re.compile(
    ".*(zip(code)?5?|postal(code)?|postcode|plz|cep|naics|sic|nace|iban|phone)|(acct|account"
    "|customer|cust|client|borrower|member|obligor|contract|branch)(id|no|nr|num|number|code)?"
)
_QUANTITY = re.compile(
    "amount|amnt|amt|balance|bal|income|inc|salary|value|price|assets?|size|limit|ead|exposure"
    "|principal|debt|revenue|sales|turnover|cost|collateral|upb|population"
)
_NINES = re.compile(r"-?(9[89](\.9+)?|99+[6-9](\.9+)?|9\.99+|8{3,}|7{3,})|-[1-9]")


def identifiers(evidence: Evidence) -> Iterator[Suspect]:
    """The numeric determinants that look like account numbers or postcodes."""
    selection = evidence.selection
    factors = [Factor(text) for term in selection.terms for text in term]
    as_numbers = {selection.aliases[c] for f in factors if f.expansion != "C" for c in f.columns}
    for name, values in evidence.numbers.items():
        known = values[~np.isnan(values)]
        if name not in as_numbers or len(np.unique(known)) <= 12:
            continue
        if (known != known.round()).any() or known.min() < 0:
            continue
        sure = _padded(evidence, name) or (known.max() > 999 and _CODE.fullmatch(fold(name)))
        # To name a column is to vouch for it, against all but plain evidence.
        if sure or (not evidence.options.names_determinants and _arbitrary(evidence, name)):
            warning = (
                f"{name!r} looks like an identifier or a code, such as {known[0]:.0f}, and not a "
                "quantity. If it is one, leave it out (--covariates or --formula)."
            )
            yield Suspect(name, warning, IDENTIFIER if sure else None, "covariate_is_identifier")


def _padded(evidence: Evidence, name: str) -> bool:
    """Whether the numbers have leading zeros that no other column has."""
    cells = evidence.table.cells.iloc[evidence.sample[:1000]]

    def padded(column: str) -> bool:
        text = cells[column].astype(str)
        return bool(text.str.fullmatch(r"0\d{3,}").any() and not text.str.match("000").all())

    # A mainframe pads its amounts too.
    amounts = [c for c in evidence.outcomes.roles if c in evidence.table.distinct_names]
    return padded(name) and not _named_as_quantity(name) and not any(map(padded, amounts))


def _named_as_quantity(name: str) -> bool:
    return any(map(_QUANTITY.fullmatch, words(name)))


def _arbitrary(evidence: Evidence, name: str) -> bool:
    """Whether whole numbers have one width, no round values and no bearing on the loan."""
    values = evidence.numbers[name]
    known = np.unique(values[~np.isnan(values)])
    widths = np.char.str_len(np.char.mod("%.0f", known))
    width = int(widths.max())
    # A postcode loses its leading zero in a spreadsheet.
    one_width = (widths == width).mean() >= 0.85 and (widths >= width - 1).mean() >= 0.97
    if width < 5 or not one_width or (known % 10 == 0).mean() > 0.3 or _named_as_quantity(name):
        return False
    related = [evidence.outcomes.recovery, evidence.outcomes.exposure]
    for other in (column[evidence.sample] for column in related if column is not None):
        if abs(correlation(values, other, ranks=True)) > max(0.2, 3 / np.sqrt(len(values))):
            return False
    # Amounts thin out towards their extremes. Codes are spread evenly, or in blocks.
    position = (known - known[0]) / np.ptp(known)
    unevenness = np.abs(position - np.linspace(0, 1, len(known))).max()
    even = unevenness < max(0.12, min(1.5 / np.sqrt(len(known)), 0.2))
    middle = position[len(known) // 10 : -(len(known) // 10)]
    return bool(even or np.diff(middle).max() > 0.25 or (width >= 8 and (widths == width).all()))


def placeholders(table: Table, columns: dict[str, np.ndarray]) -> list[Finding]:
    """A warning for each value that stands apart from the rest of its column, like 9999999."""
    found = []
    for name, column in columns.items():
        if column.dtype == object:
            continue
        meanings = {c: text for c, text in table.labels.get(name, {}).items() if c in column}
        if meanings:
            described = listed(f"{code:.15g} is {text!r}" for code, text in meanings.items())
            text = (
                f"{name!r} was read as a number, though some of its values have labels: "
                f"{described}. If one means missing, say so, as in --na={min(meanings):.15g}."
            )
            found.append(caution("placeholder", text))
        for code in _placeholders(column[~np.isnan(column)]):
            if code not in meanings:
                text = (
                    f"{name!r} holds {code:.15g} in {(column == code).sum():,} row(s), apart "
                    "from its other values, which looks like a placeholder. If it means "
                    f"missing, use --na={code:.15g}."
                )
                found.append(caution("placeholder", text))
    return found


def _placeholders(known: np.ndarray) -> list[float]:
    values, counts = np.unique(known, return_counts=True)
    # Up to three at either end may be codes, as 997, 998 and 999 are in surveys.
    ends = [*range(len(values))[:3], *range(len(values))[-3:]]
    shaped = [i for i in ends if _NINES.fullmatch(f"{values[i]:.15g}")]
    found = []
    for i in dict.fromkeys([*shaped, *ends[:1], *ends[-1:]]):
        others = ~np.isin(np.arange(len(values)), [*shaped, i])
        if others.any() and _stands_apart(values[i], counts[i], values[others], counts[others]):
            found.append(float(values[i]))
    return sorted(found)


def _stands_apart(code: float, count: int, rest: np.ndarray, counts: np.ndarray) -> bool:
    """Whether a value is a code, given the other distinct values in order and their counts."""
    text = f"{code:.15g}"
    largest = np.abs(rest).max()
    if rest[0] <= code <= rest[-1]:
        return False
    if not _NINES.fullmatch(text):
        flag = code == 9 and set(rest) == {0, 1}
        return flag or (count >= 2 and len(rest) > 12 and abs(code) > 20 * largest)
    if -10 < code < 0:  # -1 or -9, where nothing else is negative
        counted = len(rest) > 12 and (rest == rest.round()).all()
        # Among a few values, -1 is as likely the foot of a scale.
        apart = rest[0] - code > np.ptp(rest) and (code < -2 or len(rest) > 12)
        return rest[0] >= 0 and count >= 2 and (counted or apart)
    if 0 < code < 100 and count < 2:
        return False
    if abs(code) > 2 * largest or (code < 0 <= rest[0]) or text.count("9") >= 6:
        return True
    # A score of 999 among scores up to 850: not far, but heaped beyond a gap.
    heaped = count >= max(3, 1.5 * np.median(counts[-5:]))
    return code > 0 and len(rest) > 12 and heaped and code - rest[-1] > 0.15 * np.ptp(rest)
