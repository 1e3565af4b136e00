"""`Loans` as a saved fit holds them: arrays of numbers, and JSON for the rest."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.data.findings import Finding
from recoverycycle.data.formulas.design import Design, Determinants
from recoverycycle.data.ledger.payments import Payments
from recoverycycle.data.loans import Account, Loans
from recoverycycle.data.outline import Outline
from recoverycycle.data.periods import Periods
from recoverycycle.data.workouts.durations import Workouts
from recoverycycle.data.workouts.timeline import Timeline

About = dict[str, Any]
Groups = dict[str, xr.Dataset]
RESOLVED, OPEN, DATES, FLOWS = GROUPS = "constant_data", "open_loans", "workout_dates", "flows"


def _dataset(**columns: np.ndarray | None) -> xr.Dataset:
    return xr.Dataset({name: ("loan", v) for name, v in columns.items() if v is not None})


def _column(group: xr.Dataset, name: str) -> Any:
    return group[name].values if name in group else None


def _labels(values: list[Any] | None) -> Any:
    return None if values is None else pd.Series(values, dtype=object).to_numpy()


def _coded(data: Determinants, ids: np.ndarray | None) -> tuple[About, dict[str, np.ndarray]]:
    """Categories become numbers, and their labels go in the JSON."""
    levels = {}
    columns = {}
    for k, (name, values) in enumerate(data.items()):
        if values.dtype == object:
            values, labels = pd.factorize(values)
            levels[name] = list(labels)
        columns[f"determinant_{k}"] = values
    listed = None if ids is None else ids.tolist()
    return {"determinants": list(data), "levels": levels, "ids": listed}, columns


def _decoded(about: About, group: xr.Dataset) -> Determinants:
    data = {name: group[f"determinant_{k}"].values for k, name in enumerate(about["determinants"])}
    for name, levels in about["levels"].items():
        data[name] = np.array([*levels, None], dtype=object)[data[name]]
    return data


def to_saved(loans: Loans | Outline) -> tuple[About, Groups]:
    about: About = {
        "periods": asdict(loans.periods),
        "design": asdict(loans.design),
        "account": asdict(loans.account),
    }
    if isinstance(loans, Outline):
        rest = {name: value for name, value in vars(loans).items() if name not in about}
        return about | {"outline": rest}, {}
    described, columns = _coded(loans.determinants, loans.ids)
    about |= described | {"dropped": loans.dropped.to_dict("list")}
    groups = {
        RESOLVED: _dataset(
            recovery=loans.recovery,
            period_index=loans.period,
            exposure=loans.exposure,
            excess=loans.excess,
            **columns,
        )
    }
    if loans.workouts is not None:
        about["workouts"], more = _workouts_to_saved(loans.workouts)
        groups |= more
    return about, groups


def _workouts_to_saved(workouts: Workouts) -> tuple[About, Groups]:
    still = workouts.open
    dates = asdict(workouts.timeline)
    about, columns = _coded(still.determinants, still.ids)
    groups = {
        DATES: _dataset(default=dates.pop("default"), end=dates.pop("end")),
        OPEN: _dataset(
            period_index=still.period, exposure=still.exposure, recovered=still.recovered, **columns
        ),
    }
    if workouts.payments is not None:
        arrays = dict(vars(workouts.payments))
        about["payments_step"] = arrays.pop("step")
        of_flows = {name: ("flow", arrays.pop(name)) for name in ("owner", "month", "share")}
        groups[FLOWS] = xr.Dataset(of_flows).merge(_dataset(**arrays))
    return about | {
        "timeline": dates,
        "max_workout": workouts.max_workout,
        "dropped": workouts.dropped,
    }, groups


def from_saved(about: About, groups: Groups) -> Loans | Outline:
    periods = Periods(**about["periods"])
    design = Design(**about["design"])
    findings = [Finding(**finding) for finding in about["account"]["findings"]]
    account = Account(**about["account"] | {"findings": findings})
    if outline := about.get("outline"):
        arrays = {name: np.array(outline[name]) for name in ("counts", "defaults", "ranges")}
        return Outline(periods, design, account, **outline | arrays)
    columns = groups[RESOLVED]
    data = _decoded(about, columns)
    return Loans(
        recovery=columns["recovery"].values,
        period=columns["period_index"].values,
        x=design.matrix(data, columns.sizes["loan"])[0],
        periods=periods,
        design=design,
        determinants=data,
        account=account,
        exposure=_column(columns, "exposure"),
        dropped=pd.DataFrame(about["dropped"]),
        ids=_labels(about["ids"]),
        excess=_column(columns, "excess"),
        workouts=_workouts(about["workouts"], groups, periods) if "workouts" in about else None,
    )


def _workouts(about: About, groups: Groups, periods: Periods) -> Workouts:
    dates = groups[DATES]
    still = groups[OPEN]
    fields = about["timeline"] | {"rows": pd.Series(about["timeline"]["rows"]).to_numpy()}
    workouts = Workouts.from_timeline(
        Timeline(dates["default"].values, dates["end"].values, **fields),
        periods,
        still["period_index"].values,
        _decoded(about, still),
        exposure=_column(still, "exposure"),
        recovered=_column(still, "recovered"),
        ids=_labels(about["ids"]),
    )
    if FLOWS in groups:
        arrays = {str(name): values.values for name, values in groups[FLOWS].items()}
        workouts = replace(workouts, payments=Payments(about["payments_step"], **arrays))
    return replace(
        workouts, max_workout=about["max_workout"], dropped=list(map(tuple, about["dropped"]))
    )
