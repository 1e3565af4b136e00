"""The scorecard and its bands as one SELECT. SQLGlot writes each dialect, and quotes all text."""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from sqlglot import Dialect, exp

from recoverycycle.analysis.pools.scorecard import TO_ASCII, Characteristic
from recoverycycle.data.errors import InputError

_BOOK = "book"


def _name(name: str) -> Any:
    return exp.column(name, quoted=True)


def _of_book(name: str) -> Any:
    """Without its table, SQLite would take the name of an absent column for text."""
    return exp.column(exp.to_identifier(name, quoted=True), _BOOK)


def _case(branches: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
    ifs = [exp.If(this=test, true=exp.convert(value)) for test, value in branches]
    return exp.Case(ifs=ifs, default=exp.convert(otherwise)) if ifs else exp.convert(otherwise)


def _text(name: str) -> Any:
    return exp.Trim(this=exp.func("COALESCE", exp.cast(_of_book(name), "TEXT"), exp.convert("")))


def _cleaned(column: Characteristic) -> Any:
    """A number, which is null if blank or not finite; or a label, which is '' if blank."""
    if column.kind == "number":
        value = exp.cast(_of_book(column.name), "DOUBLE")
        return _case(
            [(_text(column.name).eq(""), None), (exp.Abs(this=value) <= 1e308, value)], None
        )
    texts = [one for name in column.parts for one in (exp.convert("/"), _text(name))][1:]
    label = reduce(lambda a, b: exp.DPipe(this=a, expression=b), texts)
    for letter, plain in TO_ASCII.items():
        label = exp.Anonymous(
            this="REPLACE", expressions=[label, *map(exp.convert, (letter, plain))]
        )
    return label


def _is_among(value: Any, forms: list[str]) -> Any:
    plain = [form for form in forms if form.isascii()]
    others = [form for form in forms if not form.isascii()]
    lists = (exp.Lower(this=value.copy()), plain), (value, others)
    return exp.or_(*(tested.isin(*own) for tested, own in lists if own))


def _points(column: Characteristic, value: Any) -> tuple[Any, Any]:
    """A column's points, and whether it is blank."""
    if column.kind != "number":
        forms = pd.Series(column.spellings())
        tests = {k: _is_among(value, sorted(own.index)) for k, own in forms.groupby(forms)}
        given = [*column.points, column.blank]
        return _case([(test, given[k]) for k, test in tests.items()], column.other), tests[-1]
    knots, points = column.values, column.points
    branches = [(value.is_(None), column.blank), (value <= knots[0], points[0])]
    for k, slope in enumerate((np.diff(points) / np.diff(knots)).tolist()):
        end = k + (knots[k] == 0)  # a tiny number less 0, times a slope, is an error in PostgreSQL
        branches.append((value < knots[k + 1], (value - knots[end]) * slope + points[end]))
    return _case(branches, points[-1]), value.is_(None)


def select(
    base: float,
    columns: list[Characteristic],
    pools: pd.DataFrame,
    limits: list[float],
    table: str,
    keep: dict[str, str],
    dialect: str,
) -> str:
    """`pools` has each pool's figures. `keep` maps the columns to copy to their names."""
    if not Dialect.get(dialect):
        raise InputError(f"There is no dialect {dialect!r}. Try postgres, duckdb, sqlite or tsql.")
    kept = [_name(f"kept_{k}") for k in range(len(keep))]
    values = [_name(f"value_{k}") for k in range(len(columns))]
    points = [_name(f"points_{k}") for k in range(len(columns))]
    found = [_points(column, value) for column, value in zip(columns, values)]
    reasons = [
        (own.is_(None), _case([(is_blank.copy(), column.reasons[0])], column.reasons[1]))
        for column, own, (_, is_blank) in zip(columns, points, found)
    ]
    total = reduce(lambda a, b: exp.Add(this=a, expression=b.copy()), points, exp.convert(base))
    score = _name("score")
    figures = {
        name: _case([(score <= limit, v) for limit, v in zip([*limits, 1e308], own.tolist())], None)
        for name, own in pools.items()
    }
    copied = {one.name: one for one in kept}
    layers = [
        dict(zip(copied, map(_of_book, keep)))
        | {v.name: _cleaned(c) for v, c in zip(values, columns)},
        copied | {v.name: v for v in values} | {p.name: f[0] for p, f in zip(points, found)},
        copied | {"score": exp.cast(total, "DOUBLE"), "reason": _case(reasons, "")},
        dict(zip(keep.values(), kept))
        | {"score": score}
        | {name: v if name == "pool" else exp.cast(v, "DOUBLE") for name, v in figures.items()}
        | {"reason": _name("reason")},
    ]
    path: dict[str, Any] = dict(zip(("table", "db", "catalog"), table.rsplit(".", 2)[::-1]))
    source: Any = exp.table_(**path, quoted=True, alias=_BOOK)
    for layer, alias in zip(layers, ("cleaned", "with_points", "scored", "")):
        named = [exp.alias_(value, name, quoted=True) for name, value in layer.items()]
        query = exp.select(*named or [exp.alias_(exp.convert(1), "one")]).from_(source)
        source = query.subquery(alias)
    return query.sql(dialect, pretty=True)
