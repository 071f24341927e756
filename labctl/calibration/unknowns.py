"""What a calibration seeks: for each kind of value, how far it may be out, and how much of an error matters."""

from typing import NamedTuple

from labctl.bench import roles
from labctl.bench.readings import WITHIN
from labctl.optics.model import Optics
from labctl.optics.parameters import detector_name, zero_name
from labctl.tomography.fitting import Guess


class Kind(NamedTuple):
    spread: float  # the prior's, before any count
    matters: float  # an error that changes a scan's counts by about 1%
    low: float = -1e9
    high: float = 1e9


# By the last word of a value's name. A leak or a dead time may come out below zero: a bound would bias it.
_KINDS = {
    "zero_deg": Kind(5, 0.25),
    "retardance_waves": Kind(0.03, 0.002, 0.002, 0.998),
    "skew_waves": Kind(0.01, 0.002, -0.2, 0.2),
    "wedge_cos": Kind(0.03, 0.008, -0.5, 0.5),
    "wedge_sin": Kind(0.03, 0.008, -0.5, 0.5),
    "leak": Kind(0.008, 0.003, -0.2, 0.5),
    "efficiency": Kind(1, 0.01, 0.01, 100),
    "dark_hz": Kind(3000, 1e9, 0),
    "dead_time_ns": Kind(100, 1e9),
    "window_ns": Kind(30, 1e9, 0),
    "background_hz": Kind(1, 1e9, 0),
    "transmission": Kind(0.04, 0.004, 0.05, 0.95),
    "transmission_h_less_v": Kind(0.08, 1, -0.8, 0.8),
    "phase_deg": Kind(60, 1),
    "phase_sum_deg": Kind(60, 2),
    "visibility": Kind(0.5, 0.01, 0, 1.5),
    "bell_to_local": Kind(10, 0.02, 1e-3, 1e6),
    "singles_gain": Kind(1, 1e9, 1e-3, 1e3),
    "double_hits": Kind(0.3, 1e9),
}


def kind_of(optics: Optics, name: str) -> Kind:
    if name == "compensator.zero":  # It may slide, so its scale is that of its period.
        per_degree = optics.period("compensator") / 360
        return Kind(20 * per_degree, per_degree)
    kind = _KINDS[name.rpartition(".")[2]]
    # A preparation plate stands still in a scan, so its wedge matters only to the calibration itself.
    return kind._replace(matters=1e9) if name.startswith("prep_") and "wedge" in name else kind


def guess(optics: Optics, name: str, value: float, spread: float | None = None) -> Guess:
    kind = kind_of(optics, name)
    return Guess(value, spread or kind.spread, kind.low, kind.high)


def of_axes(axes: tuple[str, ...]) -> list[str]:
    names = []
    for role in axes:
        names.append(zero_name(role))
        if "wp_" in role:
            names.append(f"{role}.retardance_waves")
        if role not in roles.SOURCE_CONTROLS:
            names += [f"{role}.wedge_cos", f"{role}.wedge_sin"]
    return names


def of_detectors(optics: Optics, has_singles: bool, is_pure: bool) -> list[str]:
    bench = optics.bench
    keys = ("leak", "dark_hz", "dead_time_ns") if has_singles else ("leak",)
    names = [detector_name(detector, key) for detector in bench.detectors for key in keys]
    names += [detector_name(detector, "efficiency") for detector in bench.detectors[2:]]
    if has_singles:
        return names + ["window_ns"] * (bench.counter.window_ns is None)
    # An entangled source's impurity would pass for background, and then flatter every state.
    return names + ["background_hz"] * is_pure


def of_bell_mode(optics: Optics, has_singles: bool) -> list[str]:
    bench = optics.bench
    names = ["bell_to_local", "transmission", "splitter.transmission_h_less_v", "splitter.phase_deg"]
    names += ["dip.visibility", "output_plate.zero_deg"]
    names += ["splitter.phase_sum_deg"] * (len(bench.pairs) > 1)
    names += [detector_name("B", "efficiency")] * any(pair in WITHIN for pair in bench.pairs)
    return names + ["splitter.singles_gain", "double_hits"] * has_singles
