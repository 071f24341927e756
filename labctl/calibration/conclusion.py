"""What a check concludes from its last inspection, in the form that its journal keeps."""

import math
from typing import Any

from labctl.bench import roles
from labctl.bench.readings import DETECTORS
from labctl.calibration.explanation import Explanation, parameters_of
from labctl.calibration.inspection import Inspection
from labctl.calibration.movables import SOURCE, change_of
from labctl.calibration.source import TURNS

SETTLED = 4.0  # the logarithm of the odds at which a question is closed
_CLOSE = SETTLED / 2  # the same, under which it is still said to be open
_CLEAR_TURN_DEG = 2.0  # as much as a half-wave plate's limit turns the light
_DYING = -0.5  # of a detector's efficiency. No fibre that someone has peaked loses so much.


def conclusion(found: Inspection, has_lost_dip: bool) -> dict[str, Any]:
    explanation, quantities = found.explanation, _quantities(found.explanation)
    (rival, lead), moved = explanation.rival, explanation.moved(explanation.best)
    changed = parameters_of([explanation.movables[n] for n in explanation.best])
    turns_deg = {photon: explanation.alone(name)[0] for photon, name in TURNS.items() if name in changed}
    turns_deg = {photon: turn_deg for photon, turn_deg in turns_deg.items() if abs(turn_deg) > _CLEAR_TURN_DEG}
    if why := _beyond_amending(found, quantities, turns_deg):
        return {"problem": None, "moved": [], "offsets": {}, "unexplained": why}
    if found.has_wrong_source:
        return {"problem": "the source is far from the state that it should emit."}
    if not moved and (undecided := [each["name"] for each in quantities if _is_undecided(each)]):
        return {"problem": f"these counts cannot show whether {', '.join(undecided)} changed.", "undecided": True}
    offsets, covariance = explanation.amendment()
    blamed, otherwise = explanation.gist(explanation.best), explanation.gist(rival)
    if has_lost_dip:  # Nothing else in Bell mode can be judged without the dip.
        moved, offsets = [*(name for name in moved if name not in (*roles.MODE, "delay")), "delay"], {}
    elif lead < _CLOSE and blamed - otherwise and otherwise - blamed:
        offsets = {}  # To amend the wrong one would hide the change, and leave it in every result.
    return {
        "problem": None,
        "moved": moved,
        "rival": explanation.moved(rival) if lead < _CLOSE and not has_lost_dip else None,
        "has_lost_dip": has_lost_dip,
        "source_changed": any(name.startswith(SOURCE) for name in changed),
        "turns_deg": turns_deg,
        "quantities": quantities,
        "offsets": offsets,
        "covariance": covariance.tolist() if offsets else [],
    }


def _beyond_amending(found: Inspection, quantities: list[dict[str, Any]], turns_deg: dict[str, float]) -> str | None:
    """Say why the calibration does not hold, if that is no ordinary change."""
    if not found.is_explained:
        nearest = ", ".join(found.explanation.moved(found.explanation.best)) or "nothing"
        return f"the nearest is a change of {nearest}, with a {found.scatter}"
    for each in quantities:
        if each["of"] in DETECTORS and each["moved"] and each["change"] < _DYING * each["calibrated"]:
            return f"the detector {each['of']} has lost most of its pairs, so look at it and at its fibre"
    if turns_deg and "pump" in found.data.bench.axes:  # Here no hand has set the source.
        return f"photon {' and '.join(turns_deg)} arrives turned about the beam, as when an arm's plates slip together"
    return None


def _is_undecided(quantity: dict[str, Any]) -> bool:
    """Tell one whose limit could not show at two errors, or that seems to be beyond it and yet is not blamed."""
    return bool(max(2 * quantity["error"], abs(quantity["change"])) > quantity["limit"] and not quantity["settled"])


def _quantities(explanation: Explanation) -> list[dict[str, Any]]:
    """List what was found of everything that could spoil the calibration."""
    found = []
    for n, movable in enumerate(explanation.movables):
        has_changed = explanation.gist(frozenset([n])) <= explanation.gist(explanation.best)
        for each in movable.parameters if movable.is_harmful else ():
            offset, error = explanation.alone(each.name)
            if n in explanation.best or math.isfinite(each.matters):
                found.append(
                    {
                        "name": each.name,
                        "of": movable.name,
                        "calibrated": each.stated,
                        "change": change_of(each, offset),
                        "error": error,
                        "limit": min(each.matters, each.spread),
                        "moved": n in explanation.best,
                        "settled": has_changed or explanation.exclusion(each) >= _CLOSE,
                    }
                )
    return found
