"""What a tuning has found, in words."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from labctl.optics.quantities import CURVE, FRAME, turn_names
from labctl.views.formatting import listed, with_error

NEGLIGIBLE = 0.005  # of fidelity
_LIMITS = {
    "purity": "the source's purity",
    "entanglement": "the source's amount of entanglement",
    "plates": "missing plates",
}


def limits(losses: Mapping[str, float]) -> list[str]:
    """Name what costs fidelity, the dearest first."""
    return sorted((name for name, loss in losses.items() if loss >= NEGLIGIBLE), key=lambda name: -losses[name])


def about_limits(
    names: Sequence[str], losses: Mapping[str, float], axes: Sequence[str], at_limits: Sequence[str]
) -> str:
    """Say what keeps the fidelity from 1, and what would help. ``axes`` are those that prepare a state."""
    if not names:
        return "Nothing clearly limits it."
    text = f"It is limited by {listed([f'{_LIMITS[name]} (a loss of {losses[name]:.3f})' for name in names])}."
    if at_limits and set(names) != {"purity"}:
        return f"{text} But {listed(at_limits)} can go no further, so wider limits may be all that it needs."
    if "entanglement" in names and "pump" not in axes:
        text += " Only a pump plate can change that amount."
    if "plates" in names and "prep_hwp_a" not in axes:
        text += " With no preparation plates, --frame lets the analysers take up the fibres instead."
    elif "plates" in names:
        text += " Two plates in an arm, within their limits, cannot make every turn. A compensator would add one."
    return text


def about_change(what: str, before: Sequence[Any] | None, after: Sequence[Any], unit: str = "") -> str:
    was = f", and was {with_error(*before)}{unit}" if before else ""
    return f"The {what} is now {with_error(*after)}{unit}{was}."


def about_climb(measure: str, outcome: Mapping[str, Any]) -> list[str]:
    """Warn of whatever may have kept a climb from the top."""
    warnings = {
        "idle": f"The {measure} did not clearly depend on {{}}. If it should, give a longer --dwell.",
        "at_edge": "The climb has ended at the edge of what is allowed for {}, and the peak may lie beyond.",
        "outside": "Nothing in the range was better than the start, so {} went back there, outside the range.",
    }
    found = [text.format(listed(outcome[key])) for key, text in warnings.items() if outcome[key]]
    return found + ["The climb had not settled when its rounds ran out. Tune again from here."] * (
        not outcome["is_settled"]
    )


def learnt_rows(
    values: Mapping[str, float], errors: Mapping[str, float], fibres: Sequence[str], has_plates: bool
) -> list[list[str]]:
    """Describe the fibres and the source as they were fitted. A fibre could hide a turn of the pump's zero."""
    rows = []
    if fibres:
        where = f", {listed(list(fibres))} the preparation plates" if has_plates else ""
        rows.append(["Fibres", f"The polarization is turned{where}"])
    for arm in "ab":
        if values.keys() & turn_names(FRAME, arm):
            turn_deg = np.linalg.norm([values[name] for name in turn_names(FRAME, arm)]) % 360
            rows.append(
                [f"Frame of photon {arm.upper()}", f"{min(turn_deg, 360 - turn_deg):.1f}° on the Poincaré sphere"]
            )
    if "pump.zero_deg" in values and not fibres:
        rows.append(["Zero of the pump plate", with_error(values["pump.zero_deg"], errors["pump.zero_deg"]) + "°"])
    if CURVE[0] in values:
        slope = with_error(1 + values[CURVE[0]] / 180, errors[CURVE[0]] / 180)
        rows.append(["Compensator's slope, over the file's", slope])
        rows.append(["Its bend, half a cycle away", with_error(values[CURVE[1]], errors[CURVE[1]]) + "°"])
    return rows
