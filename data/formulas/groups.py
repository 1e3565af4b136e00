"""Groups: columns whose levels each get a shrunk effect, and which are no covariates."""

import re
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.errors import InputError

Levels = list[list[Any]]  # the group, the label and the number of loans of each, the largest first
_IN_FORMULA = re.compile(r"\+?\s*\(\s*1\s*\|\s*(?:`([^`]+)`|([^()|:/*+`]+?))\s*\)")


def split_formula(formula: str) -> tuple[str, list[str]]:
    """The formula without its terms like `(1|state)`, and the columns of those."""
    names = [quoted or plain for quoted, plain in _IN_FORMULA.findall(formula)]
    rest = _IN_FORMULA.sub("", formula).strip().lstrip("~+ ") if names else formula
    if re.search(r"(^|\+)\s*\([^()`]*\|", rest):
        raise InputError(
            "A group in a formula is written (1|column), with one column. For nested groups, give "
            "each a term, as in (1|state) + (1|city). Slopes do not vary by group."
        )
    return rest or "1", names


def learn_levels(groups: Mapping[str, np.ndarray]) -> Levels:
    levels: Levels = [
        [name, label, int(count)]
        for name, values in groups.items()
        for label, count in pd.Series(values).value_counts().items()
    ]
    if len(levels) > limits.GROUP_LEVELS:
        raise InputError(
            f"The groups {', '.join(groups)} have {len(levels):,} levels; the limit is "
            f"{limits.GROUP_LEVELS:,}. Use coarser groups (--groups)."
        )
    return sorted(levels, key=lambda level: (-level[2], level[0], level[1]))


def level_codes(levels: Levels, name: str, values: Sequence[Any] | np.ndarray) -> np.ndarray:
    """Each loan's place in `levels`. A new level has a negative number, made from its label."""
    place = {label.casefold(): k for k, (group, label, _) in enumerate(levels) if group == name}
    codes, labels = pd.factorize(np.asarray(values, dtype=object))
    keys = [label.casefold() for label in labels] + [""]
    found = [place.get(key, -1 - zlib.crc32(f"{name}:{key}".encode())) for key in keys]
    return np.array(found, dtype=np.int64)[codes]
