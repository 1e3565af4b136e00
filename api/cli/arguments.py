"""From the text of options to the arguments of the Python calls."""

from pathlib import Path
from typing import Any

import recoverycycle as rc
from recoverycycle.data.errors import InputError


def _of_file(prefix: str, options: dict[str, Any]) -> dict[str, Any]:
    own = {name: value for name, value in options.items() if name.startswith(f"{prefix}_")}
    return {name.removeprefix(f"{prefix}_"): v for name, v in own.items() if v is not None}


def _file(path: str | Path, prefix: str, options: dict[str, Any]) -> Any:
    from recoverycycle.data.files.frames import File

    return File(Path(path), _of_file(prefix, options))


def context_options(given: dict[str, Any]) -> dict[str, Any]:
    """The arguments `economy` and `at_risk` of `fit`."""
    found: dict[str, Any] = {}
    of_economy = _of_file("economy", given)
    if given["economy"] or given["drivers"] or of_economy:
        if not (given["economy"] and given["drivers"]):
            raise InputError("--economy and --drivers go together, and --economy-... needs both.")
        found["economy"] = rc.read_economy(given["economy"], drivers=given["drivers"], **of_economy)
    if given["at_risk"]:
        found["at_risk"] = _file(given["at_risk"], "at_risk", given)
    return found


def model_options(model: dict[str, Any]) -> dict[str, Any]:
    if (name := model.pop("prior")) is None:
        return model
    from recoverycycle.models.priors import SLOPE_PRIORS

    if (prior := SLOPE_PRIORS.get(name.lower().replace("_", "-"))) is None:
        raise InputError(f"There is no prior {name!r}. Choose from {', '.join(SLOPE_PRIORS)}.")
    return model | {"priors": rc.Priors(beta=prior)}


def number_or_text(text: str | None) -> str | float | None:
    digits = (text or "").removesuffix("%")
    if not digits.replace(".", "", 1).isdecimal():
        return text
    return float(digits) / (1 if digits == text else 100)


def listed(text: str | None) -> list[str] | None:
    return None if text is None else [item.strip() for item in text.split(",") if item.strip()]


def scenario_options(given: dict[str, Any]) -> tuple[Any, dict[str, float] | None]:
    """The arguments `scenarios` and `weights` of `stress`."""
    scenarios = given["scenario"]
    weights = given["weight"]
    if scenarios and len(scenarios) == 1 and "=" not in scenarios[0]:
        files = _file(scenarios[0], "scenario", given)
    else:
        paths = _named(scenarios, "--scenario", "FILE")
        files = {name: _file(path, "scenario", given) for name, path in paths.items()}
    shares = _named(weights, "--weight", "0.2")
    try:
        return files, {name: float(share) for name, share in shares.items()} or None
    except ValueError:
        raise InputError(
            f"A weight is a number, as in --weight severe=0.2, not {weights}."
        ) from None


def one_scenario(given: dict[str, Any]) -> Any:
    """The argument `scenario` of `open_workouts` and `collections`."""
    return given["scenario"] and _file(given["scenario"], "scenario", given)


def _named(items: list[str] | None, option: str, example: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in items or ()]
    named = {name.strip(): value for name, _, value in pairs if name.strip() and value}
    if len(named) < len(pairs):
        raise InputError(f"Give each {option} a name of its own, as in {option} severe={example}.")
    return named
