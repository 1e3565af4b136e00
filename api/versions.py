"""Where ArviZ 0 and 1 differ."""

import platform
from importlib.metadata import version
from typing import Any

import xarray as xr


def inference_data(groups: dict[str, xr.Dataset]) -> Any:
    import arviz as az

    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def add_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add the group in place, or replace it."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
        return
    if name in idata.groups():
        delattr(idata, name)
    idata.add_groups({name: group})


def installed(*packages: str) -> dict[str, str]:
    """The versions of Python, of this library and of these packages."""
    found = {name: version(name) for name in ("recoverycycle", *packages)}
    return {"python": platform.python_version()} | found
