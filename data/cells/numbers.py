"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "n.a.",
        "n.a",
        "#n/a",
        "#na",
        "nan",
        "nat",
        "<na>",
        "null",
        "(null)",
        "\\n",
        "missing",
        ".",
        "?",
        "-",
        "--",
        "\u2013",
        "\u2014",
        "#div/0!",
        "#value!",
        "#num!",
        "#ref!",
        "#null!",
        "#name?",
        "(blank)",
    ]
)
# These can be real categories, such as collateral "None", but are never numbers.
NOT_A_NUMBER = frozenset(["none", "unknown", "not available", "n/d", "nd", "tbd"])

_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[€£¥₹₩₽₺]|USD|EUR|GBP|CHF|JPY|CAD|AUD|NZD|SEK|NOK|DKK|PLN|CZK|CNY|INR|ZAR"
    r"|kr\.?|zł|Kč)"
)
_SHAPE = re.compile(
    rf"(?P<lead>[-+(]?) ?(?P<before>{_CURRENCY})? ?(?P<sign>[-+(]?) ?"
    r"(?P<digits>[0-9][0-9.,' ]*?|[.,][0-9]+)(?P<power>[eE][-+]?[0-9]{1,3})?"
    rf" ?(?P<inner>\)?) ?(?P<after>%|{_CURRENCY})? ?(?P<close>[-)]?)"
)
_ACCOUNTING_ZERO = re.compile(rf"{_CURRENCY} ?-|- ?{_CURRENCY}")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    # Lakhs come in twos.
    grouped = rf"[1-9][0-9]{{0,2}}(?P<g>[{group}' ])(?:[0-9]{{2,3}}(?P=g))*[0-9]{{3}}"
    return re.compile(rf"(?:[0-9]+|{grouped})(?:[{mark}][0-9]*)?|[{mark}][0-9]+")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_SIGNS = {"": 1, "+": 1, "-": -1, "()": -1}


class Written(NamedTuple):
    """A number's value under each decimal mark that fits it, and its per cent or currency sign."""

    values: dict[str, float]
    unit: str


def parse(text: str) -> Written | None:
    """The number that the text writes, or None."""
    if len(text) > 80:
        return None
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    text = re.sub("[\u2212\u2013]", "-", text).replace("\u2019", "'")
    # How spreadsheets protect a number from conversion.
    text = re.sub(r"""^="(.*)"$|^'(.*)$""", r"\1\2", text)
    if _ACCOUNTING_ZERO.fullmatch(text):
        return Written({".": 0.0, ",": 0.0}, "")
    shape = _SHAPE.fullmatch(text)
    if not shape or (shape["before"] and shape["after"]):
        return None
    sign = _SIGNS.get(shape["lead"] + shape["sign"] + shape["inner"] + shape["close"])
    power = int((shape["power"] or "e0")[1:]) - 2 * (shape["after"] == "%")
    values = {}
    for mark, grammar in _GRAMMARS.items():
        if sign and grammar.fullmatch(shape["digits"]):
            value = sign * float(
                re.sub(rf"[^0-9{mark}]", "", shape["digits"]).replace(",", ".") + f"e{power}"
            )
            if abs(value) < float("inf"):
                values[mark] = value
    return Written(values, shape["before"] or shape["after"] or "") if values else None


def decimal_marks(texts: Iterable[str]) -> dict[str, str]:
    """Each decimal mark that some text proves, with the first text that does."""
    proof: dict[str, str] = {}
    for text in texts:
        if ("." in text or "," in text) and (written := parse(text)) and len(written.values) == 1:
            proof.setdefault(next(iter(written.values)), text)
    return proof
