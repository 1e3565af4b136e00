"""Groups: columns whose levels each get a shrunk effect, and which are no covariates."""

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recoverycycle.data import limits
from recoverycycle.data.cells.columns import as_categories
from recoverycycle.data.errors import InputError
from recoverycycle.data.table import Table, loosely

Levels = list[list[Any]]  # the group, the label and the number of loans of each, the largest first
_NAME = r"`[^`]+`|[^()|:/*+`]+"
_IN_FORMULA = re.compile(rf"\+?\s*\(\s*1\s*\|\s*((?:{_NAME})(?:\s*[/:]\s*(?:{_NAME}))*)\s*\)")


def split_formula(formula: str) -> tuple[str, list[str]]:
    """The formula without its terms like `(1|state)`, and the groups of those.

    As in lme4, `(1|state/city)` is the groups `state` and `state:city`.
    """
    names = []
    for term in _IN_FORMULA.findall(formula):
        parts = re.findall(rf"\s*({_NAME})\s*([/:]?)", term)
        columns = [column.strip(" `") for column, _ in parts]
        names += [":".join(columns[: k + 1]) for k, (_, mark) in enumerate(parts) if mark != ":"]
    rest = _IN_FORMULA.sub("", formula).strip().lstrip("~+ ") if names else formula
    if re.search(r"(^|\+)\s*\([^()`]*\|", rest):
        raise InputError(
            "A group in a formula is written (1|column), or (1|state/city) for nested groups. "
            "Slopes do not vary by group."
        )
    return rest or "1", names


def with_nested(table: Table, name: str) -> Table:
    """With a column for a group such as `state:city`, whose labels are like `Ohio/Dayton`."""
    if table.matches(name) or ":" not in name:
        return table
    columns = [table.find(part, "a nested group") for part in name.split(":")]
    first, *others = (pd.Series(as_categories(table, c).values, dtype="string") for c in columns)
    joined = first.str.cat(others, sep="/").to_numpy(dtype=object, na_value=None)
    return replace(table, cells=table.cells.assign(**{name: joined}))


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
    """Each loan's place in `levels`. A new level has a negative number, made from its label.

    A label that no level has goes to the largest one that it matches loosely.
    """
    own = {label.casefold(): k for k, (group, label, _) in enumerate(levels) if group == name}
    near = dict(zip(loosely(list(own))[::-1], reversed(own.values())))
    codes, labels = pd.factorize(np.asarray(values, dtype=object))
    keys = [label.casefold() for label in labels] + [""]
    found = [
        own.get(key, near.get(loose or None, -1 - zlib.crc32(f"{name}:{key}".encode())))
        for key, loose in zip(keys, loosely(keys))
    ]
    return np.array(found, dtype=np.int64)[codes]
