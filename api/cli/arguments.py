"""From the text of options to the arguments of the Python calls."""

from pathlib import Path
from typing import Any

import recoverycycle as rc
from recoverycycle.data.errors import InputError


def read(file: Path, data: dict[str, Any]) -> "rc.Loans":
    if data["covariates"] is not None:
        data["covariates"] = [
            name.strip() for name in data["covariates"].split(",") if name.strip()
        ]
    data["na_values"] = data["na_values"] or ()
    return rc.read_loans(file, **data)


def model_options(model: dict[str, Any]) -> dict[str, Any]:
    file, period, drivers = (model.pop(name) for name in ("economy", "economy_period", "drivers"))
    if file or period or drivers:
        if not (file and period and drivers):
            raise InputError("--economy, --economy-period and --drivers go together.")
        model["economy"] = rc.read_economy(file, period=period, drivers=drivers)
    if (name := model.pop("prior")) is None:
        return model
    from recoverycycle.models.priors import SLOPE_PRIORS

    if (prior := SLOPE_PRIORS.get(name.lower().replace("_", "-"))) is None:
        raise InputError(f"There is no prior {name!r}. Choose from {', '.join(SLOPE_PRIORS)}.")
    return model | {"priors": rc.Priors(beta=prior)}


def number_or_text(text: str | None) -> str | float | None:
    return float(text) if text and text.replace(".", "", 1).isdecimal() else text


def listed(text: str | None) -> list[str] | None:
    return [item.strip() for item in text.split(",")] if text else None


def scenario_options(
    scenarios: list[str] | None, weights: list[str] | None
) -> tuple[dict[str, str], dict[str, float] | None]:
    files = _named(scenarios, "--scenario", "FILE")
    shares = _named(weights, "--weight", "0.2")
    try:
        return files, {name: float(share) for name, share in shares.items()} or None
    except ValueError:
        raise InputError(
            f"A weight is a number, as in --weight severe=0.2, not {weights}."
        ) from None


def _named(items: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in items or ()]
    named = {name.strip(): value for name, _, value in pairs if name.strip() and value}
    if len(named) < len(pairs):
        raise InputError(f"Give each {option} a name of its own, as in {option} severe={example}.")
    return named
