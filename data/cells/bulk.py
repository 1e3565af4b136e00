"""Converting a whole column of text to numbers at once, where no cell needs a closer look."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_HEAD = 200  # cells that rule out most columns at no cost
_NOTHING = pa.scalar("", pa.large_string())
# The numbers under each decimal mark.
_NUMBERS = {
    ".": r"-?([0-9]+|[1-9][0-9]{0,2}(,[0-9]{3})+)(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?",
    ",": r"-?([0-9]+|[1-9][0-9]{0,2}(\.[0-9]{3})+)(,[0-9]+)?([eE][-+]?[0-9]{1,2})?",
}


def _every(text: Any, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(text, f"^{pattern}$"), min_count=0).as_py()


def _symbols(text: Any) -> set[str]:
    """The characters other than digits that occur anywhere."""
    filled = text.drop_null()
    joined = pc.binary_join(pa.LargeListArray.from_arrays([0, len(filled)], filled), _NOTHING)
    rest = joined[0].as_buffer().to_pybytes().translate(None, b"0123456789")
    return {chr(code) for code in np.flatnonzero(np.bincount(np.frombuffer(rest, np.uint8)))}


def _without_currency(text: Any) -> Any:
    for sign in "$€£":
        amount = f"(-?[{sign}][0-9.,]+|-?[0-9.,]+ ?[{sign}])"
        if _every(text[:_HEAD], amount) and _every(text, amount):
            return pc.utf8_rtrim(pc.replace_substring(text, sign, ""), " ")
    return text


def _mark(text: Any, symbols: set[str], decimal: str | None) -> str | None:
    """The one decimal mark under which every cell is a number."""
    marks = [mark for mark in decimal or ".," if _every(text[:_HEAD], _NUMBERS[mark])]
    if marks and symbols <= {"-"}:
        return marks[0]
    if len(marks) == 1 and symbols <= {marks[0], *"-+eE"}:
        return marks[0]  # the conversion itself refuses any other arrangement of these
    marks = [mark for mark in marks if _every(text, _NUMBERS[mark])]
    return marks[0] if len(marks) == 1 else None  # "1.234" alone could be a thousand and more


def convert(
    series: pd.Series, missing: Iterable[str], decimal: str | None
) -> tuple[np.ndarray, bool] | None:
    """The numbers, and whether they had per cent signs. None if any cell is doubtful."""
    text = pa.array(series).cast(pa.large_string())
    if isinstance(text, pa.ChunkedArray):
        text = text.combine_chunks()
    spellings = [spell(word) for word in missing for spell in (str, str.upper, str.title)]
    gaps = pc.is_in(text, pa.array([*spellings, "NaN"], pa.large_string()))
    if pc.any(gaps).as_py():
        text = pc.if_else(gaps, None, text)
    text = _without_currency(text)
    symbols = _symbols(text)
    if percent := "%" in symbols and _every(text, "[^eE%]*%"):
        text = pc.utf8_slice_codeunits(text, 0, -1)
        symbols = symbols - {"%"}
    if (mark := _mark(text, symbols, decimal)) is None:
        return None
    if (group := "," if mark == "." else ".") in symbols:
        text = pc.replace_substring(text, group, "")
    if mark == ",":
        text = pc.replace_substring(text, ",", ".")
    if percent:  # as an exponent, so that 7% is exactly the number 0.07
        text = pc.binary_join_element_wise(text, pa.scalar("e-2", pa.large_string()), _NOTHING)
    try:
        return text.cast(pa.float64()).to_numpy(zero_copy_only=False), percent
    except pa.ArrowInvalid:
        return None
