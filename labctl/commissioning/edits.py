"""The keys of the bench file that mend a fault, by their whole names, such as hwp_a.sense."""

import math
import re
from typing import Any

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.bench.readings import DETECTORS
from labctl.commissioning.wiring import Fault, Wiring


def edits_for(bench: Bench, wiring: Wiring, fault: Fault) -> dict[str, Any]:
    name = fault.names[0]
    match fault.kind:
        case "order":
            return {f"optics.{name}": list(getattr(bench.layout, name)[::-1])}
        case "polariser":
            return {f"optics.{name}": "V" if getattr(bench.layout, name) == "H" else "H"}
        case "inputs":
            return {f"counter.{key}": value for key, value in _exchanged_inputs(bench, wiring).items()}
        case "reversed" | "scale":
            factor = fault.size if fault.kind == "scale" else -1
            return {
                f"{role}.{key}": value
                for role in fault.names
                for key, value in _regeared(
                    bench.axes[role].mount, bench.axes[wiring.motor_of(role)].mount, factor
                ).items()
            }
    return {}


def _regeared(mount: roles.Mount, of_motor: roles.Mount, factor: float) -> dict[str, Any]:
    """Describe a part that goes ``factor`` times as far as its file says."""
    if positions := getattr(mount, "positions", None):
        (first, here), (second, there) = positions.model_dump().items()
        return {"positions": {first: _short(there), second: _short(here)}}
    if isinstance(mount, roles.Compensator):
        return {"phase_deg_per_unit": _short(mount.phase_deg_per_unit * factor)}
    assert isinstance(mount, roles.Turning)
    keys: dict[str, Any] = {"sense": -mount.sense} if factor < 0 else {}
    if (size := abs(factor)) == 1:
        return keys
    # What the file says in the old degrees must be said in the new. Bounds are rounded inward, to stay allowed.
    keys["true_scale"] = _short((of_motor.true_scale or 1) * size)
    if mount.zero_deg:
        keys["zero_deg"] = _short(mount.zero_deg * size % 180)
    if of_motor.limits and size < 1:  # They are never widened, as they may have been meant in real degrees.
        low, high = (0.9999 * size * each for each in of_motor.limits)
        keys["limits"] = [math.ceil(10 * low) / 10, math.floor(10 * high) / 10]
    for key in ("speed_per_s", "acceleration_per_s2"):
        if size < 1 and (stated := getattr(of_motor, key)):
            keys[key] = _short(0.999 * size * stated)
    return keys


def _short(number: float) -> float:
    return int(number) if number == int(number) else float(f"{number:.5g}")


def _exchanged_inputs(bench: Bench, wiring: Wiring) -> dict[str, Any]:
    """Give each detector the input that it is plugged into, if the driver's keys name the inputs so."""
    keys = bench.counter.model_dump()
    if not (channels := keys.get("channels")) or bench.counter_name == "tdc1":  # That pairs only certain inputs.
        return {}
    first_two = re.findall(r"\w", channels) if isinstance(channels, str) else list(channels)
    stated = dict(zip(DETECTORS, [*first_two, keys.get("second_a"), keys.get("second_b")], strict=True))
    real: dict[str, Any] = stated | {wiring.detector_on(name): stated[name] for name in bench.detectors}
    edits = {"channels": real["A"] + real["B"] if isinstance(channels, str) else [real["A"], real["B"]]}
    edits |= {key: real[name] for key, name in (("second_a", "A2"), ("second_b", "B2")) if real[name] != stated[name]}
    # Levels and delays were set for what is on each input.
    place = {wiring.detector_on(name): n for n, name in enumerate(bench.detectors)}
    if len(levels := keys.get("thresholds_v", ())) > 1:
        edits["thresholds_v"] = [levels[place[name]] for name in bench.detectors]
    if delays := keys.get("delays_ns"):
        edits["delays_ns"] = {wiring.detector_on(name): delay for name, delay in delays.items()}
    return edits
