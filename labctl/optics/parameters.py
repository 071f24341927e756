"""The model's numbers by name, which is how the calibration file and the fitter see them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.optics.elements import Arm, Compensator, Detector, Dip, Element, Splitter
from labctl.optics.model import Optics

Values = Mapping[str, float]


def zero_name(role: str) -> str:
    """Name an axis's zero. A compensator may slide, so its name has no unit."""
    return f"{role}.zero" if role == "compensator" else f"{role}.zero_deg"


def detector_name(detector: str, key: str) -> str:
    return f"detector_{detector.lower()}.{key}"


def stated_values(bench: Bench) -> dict[str, float]:
    """Return every number that a calibration can measure, as the bench file gives it or else free of flaws."""
    values = {
        "transmission": 0.5,  # the mean of H's and V's
        "splitter.transmission_h_less_v": 0.0,
        "splitter.phase_deg": 0.0,  # photon A's
        "splitter.phase_sum_deg": 0.0,  # of photon A's and photon B's
        "splitter.singles_gain": 1.0,
        "dip.visibility": 1.0,
        "bell_to_local": bench.layout.bell_to_local or 2.0,
        "double_hits": 0.0,
        "window_ns": 0.0,  # used only where the bench file has none
        "background_hz": 0.0,
        "flicker": 0.0,
    }
    for role, part in bench.axes.items():
        mount = part.mount
        if isinstance(mount, roles.Turning):
            is_fixed = isinstance(mount, roles.OutputPlate) and mount.positions
            values[zero_name(role)] = 0.0 if is_fixed else mount.zero_deg
        if isinstance(mount, roles.Plate):
            values[f"{role}.retardance_waves"] = mount.retardance_waves
        if role in (*bench.analysers, *roles.PREPARATION):
            values |= {f"{role}.wedge_cos": 0.0, f"{role}.wedge_sin": 0.0}
        if role in ("hwp_a", "hwp_b"):
            values[f"{role}.skew_waves"] = 0.0
        if isinstance(mount, roles.Compensator):
            values |= {zero_name(role): mount.zero, "compensator.sense": 1.0}
        if isinstance(mount, roles.Delay):
            values |= {"dip.centre_mm": mount.dip_mm, "dip.fwhm_mm": mount.dip_fwhm_mm}
    for detector in bench.detectors:
        flawless = {"efficiency": 1.0, "leak": 0.0, "dark_hz": 0.0, "dead_time_ns": 0.0}
        values |= {detector_name(detector, key): value for key, value in flawless.items()}
    if delays_ns := bench.counter.stated_delays_ns():
        values |= {detector_name(detector, "delay_ns"): delay for detector, delay in delays_ns.items()}
        values["suggested_window_ns"] = bench.counter.window_ns or 0.0
    return values


class FileKey(NamedTuple):
    key: str  # in the bench file
    part: str  # of a calibration, which measures it
    rounding: float  # by how much someone who copies the measured value into the file may round it


def file_key(name: str) -> FileKey | None:
    """Return where the bench file states a value, if it can."""
    owner, _, last = name.partition(".")
    if last in ("zero_deg", "zero", "retardance_waves"):
        rounding = {"zero_deg": 0.1, "zero": 0.01, "retardance_waves": 0.002}[last]
        return FileKey(name, "rates" if owner == "output_plate" else "plates", rounding)
    if last == "delay_ns":
        return FileKey(f"counter.delays_ns.{owner.removeprefix('detector_').upper()}", "timing", 0.1)
    return {
        "dip.centre_mm": FileKey("delay.dip_mm", "dip", 0.005),
        "dip.fwhm_mm": FileKey("delay.dip_fwhm_mm", "dip", 0.005),
        "bell_to_local": FileKey("optics.bell_to_local", "rates", 0.05),
    }.get(name)


def delays_from(bench: Bench, values: Values) -> dict[str, float]:
    """Return the delay, in ns, that the counter must add to each detector."""
    return {detector: values[detector_name(detector, "delay_ns")] for detector in bench.counter.stated_delays_ns()}


def physical(values: Values) -> dict[str, float]:
    """Bring back what noise has taken beyond the possible, so that every operator is positive."""
    floored = ("leak", "dead_time_ns", "double_hits")
    kept = {name: max(value, 0.0) if name.endswith(floored) else value for name, value in values.items()}
    return kept | {"dip.visibility": min(values["dip.visibility"], _splitter(values).contrast)}


def optics_from(bench: Bench, values: Values) -> Optics:
    elements = {
        role: Element(
            role=role,
            zero_deg=values[zero_name(role)],
            sense=part.mount.sense,
            retardance_waves=0.5 if role in ("pump", "output_plate") else values.get(f"{role}.retardance_waves"),
            wedge=(values.get(f"{role}.wedge_cos", 0.0), values.get(f"{role}.wedge_sin", 0.0)),
            skew_waves=values.get(f"{role}.skew_waves", 0.0),
        )
        for role, part in bench.axes.items()
        if isinstance(part.mount, roles.Turning)
    }

    def arm(kinds: tuple[str, ...], prefix: str, side: str) -> Arm:
        return Arm(tuple(elements[role] for kind in kinds if (role := f"{prefix}{kind}_{side}") in elements))

    compensator = None
    if "compensator" in bench.axes:
        slope = bench.mount("compensator", roles.Compensator).phase_deg_per_unit
        compensator = Compensator(values["compensator.zero"], math.copysign(1, values["compensator.sense"]) * slope)
    layout, window_ns = bench.layout, bench.window_ns
    analysis = (*layout.analysis_order, "polariser")
    return Optics(
        bench=bench,
        elements=elements,
        analysers=(arm(analysis, "", "a"), arm(analysis, "", "b")),
        preparers=(arm(layout.preparation_order, "prep_", "a"), arm(layout.preparation_order, "prep_", "b")),
        compensator=compensator,
        splitter=_splitter(values),
        dip=Dip(values["dip.centre_mm"], values["dip.fwhm_mm"]) if "delay" in bench.axes else None,
        detectors=tuple(_detector(bench, name, values) for name in bench.detectors),
        double_hits=values["double_hits"],
        window_ns=(values["window_ns"] or None) if window_ns is None else window_ns,
        background_hz=values["background_hz"],
        flicker=values["flicker"],
    )


def _splitter(values: Values) -> Splitter:
    mean, half_gap = values["transmission"], values["splitter.transmission_h_less_v"] / 2
    splitter = Splitter(
        transmission_h=min(max(mean + half_gap, 0.01), 0.99),
        transmission_v=min(max(mean - half_gap, 0.01), 0.99),
        phase_a_deg=values["splitter.phase_deg"],
        phase_b_deg=values["splitter.phase_sum_deg"] - values["splitter.phase_deg"],
        overlap=1.0,
        bell_to_local=values["bell_to_local"],
        singles_gain=values["splitter.singles_gain"],
    )
    return replace(splitter, overlap=values["dip.visibility"] / splitter.contrast)


def _detector(bench: Bench, name: str, values: Values) -> Detector:
    passed = bench.layout.passes_a if name.startswith("A") else bench.layout.passes_b
    return Detector(
        name=name,
        passes_v=(passed == "V") != name.endswith("2"),
        efficiency=values[detector_name(name, "efficiency")],
        leak=values[detector_name(name, "leak")],
        dark_hz=values[detector_name(name, "dark_hz")],
        dead_time_ns=values[detector_name(name, "dead_time_ns")],
    )


def mirror_image(name: str, arms: str) -> tuple[int, float]:
    """Return the factor and the offset that take a value to that of a bench with L and R swapped in some arms."""
    role, _, key = name.partition(".")
    if role.endswith(tuple(f"wp_{arm}" for arm in arms)):
        # Fast and slow axis change places. For a half-wave plate that is the same as 1 − δ about the same axis.
        if "qwp" in role and key == "zero_deg":
            return 1, 90.0
        if "hwp" in role and key == "retardance_waves":
            return -1, 1.0
        if key == "skew_waves":
            return -1, 0.0
    if len(arms) == 2 and name in ("splitter.phase_deg", "splitter.phase_sum_deg", "compensator.sense"):
        return -1, 0.0
    return 1, 0.0


def mirrored(values: Values, arms: str) -> dict[str, float]:
    found = {}
    for name, value in values.items():
        factor, offset = mirror_image(name, arms)
        # Of the two ways to turn by a right angle, this one leads back when it is taken twice.
        found[name] = value - offset if offset == 90 and value >= 45 else factor * value + offset
    return found


def turned(values: Values, arm: Arm, angle_deg: float) -> dict[str, float]:
    """Return the values with an arm's frame turned about the beam."""
    found = dict(values)
    for element in arm.elements:
        # A half-wave plate turns the light by twice its own angle, and so takes up the whole turn.
        is_half_wave = "hwp" in element.role
        found[zero_name(element.role)] += element.sense * angle_deg / (2 if is_half_wave else 1)
        if is_half_wave:
            break
    return found
