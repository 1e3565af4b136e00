"""All that a fit consists of, and its form on disk: NetCDF for ArviZ, and JSON for the rest."""

import hashlib
import io
import json
import os
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from recoverycycle.analysis.findings.diagnostics import FoundMode
from recoverycycle.api.saving import loans as saved_loans
from recoverycycle.api.saving.migrations import MIGRATIONS
from recoverycycle.api.saving.writing import check_writable, replacing
from recoverycycle.data.economy.context import NO_CONTEXT, Context
from recoverycycle.data.errors import InputError
from recoverycycle.data.findings import Finding
from recoverycycle.data.loans import Loans
from recoverycycle.data.outline import Outline
from recoverycycle.models.fitted.draws import Draws
from recoverycycle.models.forecast import parts_named
from recoverycycle.models.parameters import Structure
from recoverycycle.models.parts import StageBefore

FORMAT = 4
ROLLED = "rolled"  # the group with the results at a later date
_LATER = "later_"  # before the groups of that date's loans
_OURS = "recoverycycle"
_DERIVED = "log_likelihood", "observed_data"  # for ArviZ, and worked out afresh after loading


@dataclass
class Record:
    structure: Structure
    loans: Loans | Outline
    groups: dict[str, xr.Dataset]
    summary: dict[str, Any]
    priors: dict[str, str]
    modes: list[FoundMode]
    diagnostics: pd.DataFrame
    findings: list[Finding]  # those made while sampling, or all if the loans are withheld
    context: Context = NO_CONTEXT
    later: Loans | None = None  # those to which it was rolled forward

    def as_draws(self) -> Draws:
        parts = parts_named(self.summary["parts"])
        loans = self.loans
        read = loans if isinstance(loans, Loans) else None
        staged = {}
        for part in parts:
            if isinstance(part, StageBefore) and isinstance(loans, Loans):
                stage = part.restore(
                    loans, self.context, self.groups[part.name], self.summary["seed"]
                )
                loans = stage.loans
                staged[part.name] = stage.result
        draws = Draws.of(self.structure, loans, self.groups["posterior"], parts, self.context)
        return self.rolled(replace(draws, staged=staged, read=read))

    def rolled(self, draws: Draws) -> Draws:
        """The fit's `draws`, at the date to which it was rolled forward, if it was."""
        draws = replace(draws, periods_on=self.summary.get("periods_rolled", 0), later=None)
        if self.later is None:
            return draws
        saved = self.groups.get(ROLLED, xr.Dataset())
        stages = draws.parts_in(StageBefore)
        staged = {part.name: part.roll_forward(draws, self.later, saved) for part in stages}
        return replace(draws, later=replace(draws, read=self.later, staged=staged))


def _checksum(groups: dict[str, xr.Dataset]) -> str:
    """HDF5 does not notice a changed number, which would give wrong results."""
    digest = hashlib.sha256()
    for group in sorted(groups):
        for name in sorted(map(str, groups[group].data_vars)):
            digest.update(f"{group}/{name}".encode())
            digest.update(np.ascontiguousarray(groups[group][name].values, dtype="<f8").data)
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def write(record: Record, path: Path, derived: dict[str, xr.Dataset], overwrite: bool) -> None:
    about, of_loans = saved_loans.to_saved(record.loans)
    about |= {
        "structure": asdict(record.structure),
        **record.context.to_saved(),
        "summary": record.summary,
        "priors": record.priors,
        "modes": [asdict(mode) for mode in record.modes],
        "findings": [asdict(finding) for finding in record.findings],
        "diagnostics": record.diagnostics.reset_index().to_dict("list"),
    }
    if record.later is not None:
        about["later"], more = saved_loans.to_saved(record.later)
        of_loans |= {_LATER + name: group for name, group in more.items()}
    text = np.frombuffer(json.dumps(about, default=_plain).encode(), dtype=np.uint8)
    groups = record.groups | of_loans | {_OURS: xr.Dataset({"json": ("byte", text)})}
    groups[_OURS].attrs = {"format_version": FORMAT, "sha256": _checksum(groups)}
    check_writable([path], overwrite)
    whole = io.BytesIO()  # HDF5 kills the process if a disk fills up under it
    plain = {name: _with_text_labels(group) for name, group in (groups | derived).items()}
    xr.DataTree.from_dict(plain).to_netcdf(whole, engine="h5netcdf")
    with replacing(path, overwrite) as temporary:
        temporary.write_bytes(whole.getbuffer())


def _with_text_labels(group: xr.Dataset) -> xr.Dataset:
    """NetCDF has no type for labels such as intervals."""
    for name, labels in group.coords.items():
        if getattr(labels.dtype, "kind", "O") == "O" and labels.ndim == 1 and labels.size:
            texts = np.array([str(label) for label in labels.values])
            group = group.assign_coords({name: (labels.dims, texts)})
    return group


def read(path: str | os.PathLike[str]) -> Record:
    file = Path(path).expanduser()
    file = file / "fit.nc" if file.is_dir() else file
    if not file.is_file():
        raise InputError(
            f"There is no fit at {file}. Give a fit.nc file, or the folder that `recoverycycle "
            "fit` wrote."
        )
    try:
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
            if _OURS not in tree.children:
                raise InputError(
                    f"{file} was not saved by recoverycycle. Give a file from Fit.save or "
                    "`recoverycycle fit`."
                )
            stamp = dict(tree[_OURS].attrs)
            if int(stamp["format_version"]) > FORMAT:
                raise InputError(
                    f"{file} has format {stamp['format_version']}, newer than {FORMAT}. Upgrade "
                    "recoverycycle."
                )
            groups = {
                name: node.to_dataset().load()
                for name, node in tree.children.items()
                if name not in _DERIVED
            }
        if _checksum(groups) != stamp["sha256"]:
            raise ValueError("its checksum does not match")
        about = json.loads(groups.pop(_OURS)["json"].values.tobytes())
        for migrate in MIGRATIONS[int(stamp["format_version"]) - 1 :]:
            migrate(about, groups)
        return _record(about, groups)
    except InputError:
        raise
    except Exception as error:  # HDF5, JSON and missing parts each fail in their own way
        raise InputError(
            f"{file} is damaged or is not a saved fit ({error}). Restore it from a copy, or fit "
            "again."
        ) from None


def _record(about: dict[str, Any], groups: dict[str, xr.Dataset]) -> Record:
    later = {n.removeprefix(_LATER): groups.pop(n) for n in list(groups) if n.startswith(_LATER)}
    return Record(
        later=cast(Loans, saved_loans.from_saved(about["later"], later)) if later else None,
        structure=Structure(**about["structure"]),
        loans=saved_loans.from_saved(about, groups),
        groups={name: group for name, group in groups.items() if name not in saved_loans.GROUPS},
        summary=about["summary"],
        priors=about["priors"],
        modes=[FoundMode(**mode) for mode in about["modes"]],
        diagnostics=pd.DataFrame(about["diagnostics"]).set_index("parameter"),
        findings=[Finding(**f) for f in about["findings"]],
        context=Context.from_saved(about),
    )
