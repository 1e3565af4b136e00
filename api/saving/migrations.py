"""From each earlier format to the next. Each function changes what was read, in place."""

from dataclasses import asdict

import numpy as np

from recoverycycle.api.saving.loans import About, Groups, from_saved
from recoverycycle.data.economy.context import Context
from recoverycycle.data.findings import caution, remark
from recoverycycle.data.table import listed
from recoverycycle.data.workouts.durations import DURATION
from recoverycycle.data.workouts.resolution import TOO_LATE
from recoverycycle.models.parts.drivers import standardised


def _from_format_1(about: About, groups: Groups) -> None:
    """Format 1 had no identifiers, and its notes were plain text. Other fields have defaults."""
    about["ids"] = None
    about["findings"] = [
        asdict(caution("sampling_note", text)) for text in about["summary"]["notes"]
    ]


def _from_format_2(about: About, groups: Groups) -> None:
    """The reader's warnings had no codes, and no period was known to be incomplete."""
    account = about["account"]
    notes = [remark("reading_note", text) for text in account.pop("file_notes", [])]
    notes += [caution("reading_note", text) for text in account.pop("warnings", [])]
    account["findings"] = [asdict(note) for note in notes]
    if about.get("at_risk"):
        about["at_risk"]["covered"] = [1.0] * len(about["at_risk"]["loans"])
    if withheld := about.pop("withheld", None):
        about["outline"] = _outline(about, withheld)
    if "workouts" in about or (withheld and withheld["classes"]):
        _workouts_from_format_2(about, groups)


def _outline(about: About, withheld: About) -> About:
    kept = {name: withheld[name] for name in ("worst", "lost", "baseline")}
    if withheld["classes"]:
        kept["workouts"] = withheld["classes"]
    same = "counts", "defaults", "has_none", "has_full", "mean_lgd", "ranges"
    return {name: withheld[name] for name in same} | {
        "has_periods": about["account"]["options"].get("period", "") is not None,
        "typical_values": withheld["typical"],
        "described": withheld["summary"],
        "kept": kept,
    }


def _workouts_from_format_2(about: About, groups: Groups) -> None:
    design = about["design"]
    design["later"] = [DURATION]
    design["later_names"] = [name for name in design["names"] if f"({DURATION})" in name]
    if "workouts" in about:
        about["workouts"]["dropped"] = []
        if lost := [why for why in about["account"]["dropped"] if why != TOO_LATE]:
            text = (
                f"Rows were dropped as the loans were read ({listed(lost)}), and this fit does not "
                "record which were open workouts. Those are in no figure. Fit again to find out."
            )
            about["findings"].append(
                asdict(caution("open_workouts_dropped", text, ("open_workouts",)))
            )
    if about["drivers"]:  # the pace had no slopes on them, so each draw's are fitted to its path
        outline = from_saved(about, groups)
        drivers = standardised(outline, Context.from_saved(about))
        posterior = groups["posterior"]
        slopes = posterior["duration_effect"].values @ np.linalg.pinv(drivers - drivers.mean(0)).T
        posterior["driver_duration_slopes"] = ("chain", "draw", "driver"), slopes


def _from_format_3(about: About, groups: Groups) -> None:
    """Format 3 listed no parts. Those that only set priors have left no trace, and need none."""
    structure = about["structure"]
    options = about["account"]["options"]
    posterior = groups["posterior"]
    has = {
        "shifted_means": structure["shifted"],
        "masses": structure["masses"],
        "interactions": about["design"].get("pairs"),
        "drivers": about.get("drivers"),
        "period_effects": structure["period_effects"],
        "default_counts": about.get("at_risk"),
        "tilt": about["summary"]["model"] == "forecast" and "tilt_by_period" in posterior,
        "groups": structure.get("groups"),
        "workouts": options.get("resolved") and "ledger" not in options,
        "cash": "ledger" in options,
        "cash_lift": "ledger" in options,
        "excess": "excess_share_if_any" in posterior,
    }
    about["summary"]["parts"] = [name for name, present in has.items() if present]


MIGRATIONS = _from_format_1, _from_format_2, _from_format_3
