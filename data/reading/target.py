"""The recovery rate, from whichever columns hold it."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from recoverycycle.data.findings import Finding, caution
from recoverycycle.data.formulas.expressions import Amount, read_amount
from recoverycycle.data.loans import Account
from recoverycycle.data.options import ReadOptions
from recoverycycle.data.reading.rows import Sieve
from recoverycycle.data.table import Table
from recoverycycle.data.workouts.unfinished import bias_warning, drop_unfinished

PLACEHOLDERS = (-99999, -9999, -999, -99, 999, 9999, 99999)
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Outcomes:
    """What became of the loan in each row of a table."""

    name: str  # the target's column or expression
    target_columns: list[str]
    rates: np.ndarray  # recoveries as shares, not yet clipped
    exposure_name: str | None
    exposure: np.ndarray | None
    scale: str  # fraction or percent
    sign: int  # -1 if the target is booked as negative amounts
    roles: dict[str, str]  # the columns used, and what to say of each among those left out
    is_blank: np.ndarray  # whether the target is

    @property
    def recovery(self) -> np.ndarray:
        return np.clip(self.rates, 0, 1)


def read_outcomes(sieve: Sieve, options: ReadOptions, warnings: list[Finding]) -> Outcomes:
    """Read the target and the exposure, and drop the rows that have no usable outcome."""
    table = sieve.table
    target = read_amount(table, options.target, f"the target ({options.form})")
    markers, how = drop_unfinished(sieve, options, warnings)
    roles = dict.fromkeys(markers, "marks unfinished workouts")
    held = None
    exposure = None
    if options.exposure is not None:
        held = read_amount(table, options.exposure, "the exposure")
        exposure = read_exposure(sieve, held, warnings, judged=sieve.kept)
        role = "makes up the target" if options.in_amounts else "the exposure"
        roles |= dict.fromkeys(held.sources, role)
    roles |= dict.fromkeys(target.sources, "makes up the target")
    if target.sources == [target.name]:
        roles[target.name] = ""

    values, sign = _target_values(sieve, target, options, warnings)
    if options.in_amounts:
        assert exposure is not None
        values = values / np.where(exposure > 0, exposure, np.nan)
    if options.in_amounts or target.column.percent:
        scale = "fraction"
    else:
        scale = options.scale or scale_of(table, target.name, values, warnings)
    shares = values / 100 if scale == "percent" else values
    rates = 1 - shares if options.is_loss else shares
    for edge in (0.0, 1.0):
        rates[np.abs(rates - edge) < _ROUNDING] = edge
    if options.scale is None:
        _refuse_wrong_column(table, target.name, rates, options.out_of_range == "keep")
    sieve.drop_missing(target.name, rates)
    out_of_range(sieve, target.name, rates, options.out_of_range)
    if markers:
        counted = rates if options.out_of_range == "keep" else np.clip(rates, 0, 1)
        warnings += bias_warning(sieve, counted, how)
    held_name = held.name if held else None
    is_blank = np.isnan(target.column.values)
    return Outcomes(
        target.name, target.sources, rates, held_name, exposure, scale, sign, roles, is_blank
    )


def booked_negative(values: np.ndarray) -> bool:
    """Whether a column is negative by convention, and not for the odd gain or cost."""
    values = values[~np.isnan(values) & ~np.isin(values, PLACEHOLDERS)]
    below = values[values < 0]
    above = values[values > 0]
    return len(below) > 2 * len(above) and -below.sum() > 10 * above.sum()


def negated(name: str, values: np.ndarray, warnings: list[Finding]) -> np.ndarray:
    """The values with their sign reversed, and a warning that says so."""
    text = f"{name!r} is booked as negative amounts, so its sign was reversed."
    warnings.append(caution("sign_reversed", text))
    return 0.0 - values


def read_exposure(
    sieve: Sieve, held: Amount, warnings: list[Finding], judged: np.ndarray
) -> np.ndarray:
    """Each row's exposure, with the sign that `judged` rows show. Drops the rows without one."""
    exposure = held.column.strict(sieve.table, held.name, sieve.kept)
    # A difference of columns that comes out negative is the wrong way round.
    if held.sources == [held.name] and booked_negative(exposure[judged]):
        exposure = negated(held.name, exposure, warnings)
    sieve.drop_missing(held.name, exposure)
    sieve.drop(exposure <= 0, f"{held.name} is not positive")
    return exposure


def _target_values(
    sieve: Sieve, target: Amount, options: ReadOptions, warnings: list[Finding]
) -> tuple[np.ndarray, int]:
    """The target in the rows still kept, with its usual sign, and the sign that it had."""
    table = sieve.table
    name = target.name
    values = np.where(sieve.kept, target.column.strict(table, name, sieve.kept), np.nan)
    if name in target.sources and not (values == 0).any() and _has_dashes(table.cells[name]):
        text = (
            f"{name!r} has dashes and no zeros. Dashes were read as missing; if they mean 0, "
            "write 0."
        )
        warnings.append(caution("dashes_missing", text))
    if np.unique(values[np.abs(values) > 0][:1000]).size < 5:  # too few to tell
        negative = options.sign_found < 0 and np.nansum(values) < 0
    else:
        negative = options.form != "recovery" and booked_negative(values)
    # An amount can be 999 by chance, or -999 among negative ones.
    by_chance = max(1, 0.01 * len(values) * negative) if options.in_amounts else 0
    for code in PLACEHOLDERS:
        if (code < 0 or not options.in_amounts) and (values == code).sum() > by_chance:
            problem = (
                f"{code} looks like a code for missing. List it under na_values (--na={code}), or "
                "correct it."
            )
            raise table.error(name, problem, int(np.argmax(values == code)))
    return (negated(name, values, warnings), -1) if negative else (values, 1)


def _has_dashes(cells: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(cells):
        return False
    return bool(cells.astype(str).str.strip().eq("-").any())


def scale_of(table: Table, name: str, values: np.ndarray, warnings: list[Finding]) -> str:
    """Whether a column of rates holds shares or percentages."""
    known = values[~np.isnan(values)]
    sizes = np.abs(known[known != 0])
    if not (len(sizes) and (sizes > 1.5).mean() > 0.5 and 5 < np.quantile(sizes, 0.95) <= 150):
        return "fraction"
    if (sizes <= 1).mean() > 0.15 and np.median(sizes[sizes > 1]) > 20:
        problem = (
            "it seems to mix shares with percentages. Use one, or give scale (--scale percent) if "
            "it does not."
        )
        raise table.error(name, problem, int(np.argmax((values > 0) & (values <= 1))))
    text = f"{name!r} runs up to {known.max():g}, so it was read as percentages and divided by 100."
    warnings.append(caution("read_as_percent", text))
    return "percent"


def _refuse_wrong_column(table: Table, name: str, rates: np.ndarray, keep: bool) -> None:
    known = int((~np.isnan(rates)).sum())
    outside = (rates < 0) | (rates > 1)
    far = (rates < -1) | (rates > 2)
    # Whoever asks to keep them expects many a little outside.
    if (outside.sum() > 0.3 * known and not keep) or far.sum() > max(0.02 * known, 2):
        first = int(np.argmax(far if far.any() else outside))
        problem = (
            f"it gives a recovery of {rates[first]:.4g}, and {outside.sum():,} of {known:,} "
            "lie outside 0 to 1. This is probably the wrong column, or in mixed units. If it is "
            "right, say so with scale (--scale fraction or percent). For amounts, use "
            "--recovered or --lost with --exposure."
        )
        raise table.error(name, problem, first)


def out_of_range(sieve: Sieve, name: str, rates: np.ndarray, choice: str) -> None:
    """Refuse or drop the recoveries outside 0 to 1, if the user chose that."""
    outside = ((rates < 0) | (rates > 1)) & sieve.kept
    if choice == "refuse" and outside.any():
        problem = (
            f"the recovery is {rates[outside][0]:.6g}. Correct it, or set --out-of-range to clip, "
            "keep or drop."
        )
        raise sieve.table.error(name, problem, int(outside.argmax()))
    if choice == "drop":
        sieve.drop(outside, "recovery outside 0 to 1")


def clip(rates: np.ndarray, account: Account, keep: bool) -> np.ndarray:
    """Bring recoveries within 0 to 1, and record how many were not, unless the rest is kept."""
    clipped = np.clip(rates, 0, 1)
    below, above = (0, 0) if keep else (int((rates < 0).sum()), int((rates > 1).sum()))
    account.clipped = {"below_0": below, "above_1": above}
    if below or above:
        text = (
            f"Clipped {below:,} recoveries below 0 and {above:,} above 1, which moves mean LGD "
            f"from {1 - rates.mean():.4f} to {1 - clipped.mean():.4f}. Set out_of_range "
            "(--out-of-range) to keep, to count what lies beyond, or to drop or refuse."
        )
        account.findings.append(caution("values_clipped", text))
    return clipped
