"""From the model's numbers by name, as the calibration file and the fits have them, to its optics."""

import math
from dataclasses import replace

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.optics.elements import Arm, Compensator, Cube, Detector, Dip, Element, Emission, Splitter, Wedges
from labctl.optics.model import Optics
from labctl.optics.quantities import (
    CURVE,
    EMISSION,
    FIBRES,
    FRAME,
    NOISES,
    REACH,
    declared,
    detector_name,
    parameters_of,
    slack_name,
    turn_names,
    wedge_names,
    zero_name,
)
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Values
from labctl.tomography.rotations import rotation

_OF_BOTH_ARMS = (
    "splitter.phase_deg",
    "splitter.phase_sum_deg",
    "compensator.sense",
    "output_plate.retardance_error_waves",
)
_TAKE_UP = 3  # times the slack, so that an error in it or its growth with wear leaves some to spare


def stated_values(bench: Bench) -> dict[str, float]:
    """Return every number that a calibration can measure, as the bench file gives it or else free of flaws."""
    return {name: each.centre for name, each in parameters_of(bench).items()}


def take_up_from(bench: Bench, values: Values) -> dict[str, float]:
    """Return how much further than its file says each axis must overshoot, to take up the slack that was found."""
    slacks = {role: values.get(slack_name(role), 0.0) for role in bench.axes}
    return {role: _TAKE_UP * x for role, x in slacks.items() if x > declared(slack_name(role)).matters / 2}


def delays_from(bench: Bench, values: Values) -> dict[str, float]:
    """Return the delay, in ns, that the counter must add to each detector."""
    return {detector: values[detector_name(detector, "delay_ns")] for detector in bench.counter.stated_delays_ns()}


def physical(values: Values) -> dict[str, float]:
    """Bring back what noise has taken beyond the possible, so that every operator is positive."""
    floored = ("leak", "dead_time_ns", "double_hits")
    kept = {name: max(value, 0.0) if name.endswith(floored) else value for name, value in values.items()}
    return kept | {"dip.visibility": min(values["dip.visibility"], _splitter(values).contrast)}


def optics_for_moving(bench: Bench, values: Values) -> Optics:
    """Return the optics with a bench whose moves take up the slack, so that routes and times allow for that."""
    return optics_from(bench.with_more_backlash(take_up_from(bench, values)), values)


def optics_from(bench: Bench, values: Values) -> Optics:
    elements = {
        role: Element(
            role=role,
            zero_deg=values[zero_name(role)],
            sense=part.mount.sense,
            retardance_waves=_retardance_waves(role, values),
            wedge=(values.get(f"{role}.wedge_cos", 0.0), values.get(f"{role}.wedge_sin", 0.0)),
            skew_waves=values.get(f"{role}.skew_waves", 0.0),
            eccentric_deg=(values.get(f"{role}.eccentric_cos_deg", 0.0), values.get(f"{role}.eccentric_sin_deg", 0.0)),
        )
        for role, part in bench.axes.items()
        if isinstance(part.mount, roles.Turning)
    }

    def in_arm(kinds: tuple[str, ...], prefix: str, side: str) -> tuple[Element, ...]:
        return tuple(elements[role] for kind in kinds if (role := f"{prefix}{kind}_{side}") in elements)

    def analyser(side: str) -> Arm:
        return Arm(in_arm((*layout.analysis_order, "polariser"), "", side), before=_turn(values, FRAME, side))

    def preparer(side: str) -> Arm:
        before, after, frame = (_turn(values, owner, side) for owner in (*FIBRES.values(), FRAME))
        if frame is not None:  # States are named in the frame, so the turn that the analysers allow for is taken out.
            undone = frame.conj().swapaxes(-1, -2)
            after = undone if after is None else undone @ after
        return Arm(in_arm(layout.preparation_order, "prep_", side), before=before, after=after)

    layout, window_ns = bench.layout, bench.window_ns
    return Optics(
        bench=bench,
        elements=elements,
        analysers=(analyser("a"), analyser("b")),
        preparers=(preparer("a"), preparer("b")),
        compensator=_compensator(bench, values) if "compensator" in bench.axes else None,
        emission=Emission(*(values.get(name, 0.0) for name in EMISSION)) if values.keys() & EMISSION else None,
        splitter=_splitter(values),
        dip=Dip(values["dip.centre_mm"], values["dip.fwhm_mm"]) if "delay" in bench.axes else None,
        detectors=tuple(_detector(bench, name, values) for name in bench.detectors),
        double_hits=values["double_hits"],
        window_ns=(values["window_ns"] or None) if window_ns is None else window_ns,
        background_hz=values["background_hz"],
        cubes=(
            Cube(values["splitter.turn_deg"], values["cube_a.ellipticity_deg"]),
            Cube(values["splitter.turn_deg"] + values["cube_b.turn_deg"], values["cube_b.ellipticity_deg"]),
        ),
        slack={role: values[slack_name(role)] for role in bench.axes if values.get(slack_name(role))},
        noise={each.name: values[each.name] for each in NOISES},
    )


def _turn(values: Values, owner: str, side: str) -> Array | None:
    names = turn_names(owner, side)
    return rotation(*(values.get(name, 0.0) for name in names)) if values.keys() & names else None


def _compensator(bench: Bench, values: Values) -> Compensator:
    slope = bench.mount("compensator", roles.Compensator).phase_deg_per_unit
    return Compensator(
        zero=values["compensator.zero"],
        phase_deg_per_unit=math.copysign(1, values["compensator.sense"]) * slope,
        curve_deg=tuple(values.get(name, 0.0) for name in CURVE) if REACH in values else (),
        reach=values.get(REACH),
    )


def _retardance_waves(role: str, values: Values) -> float | None:
    if role in ("pump", "output_plate"):  # A bench file states none for these.
        return 0.5 + values.get(f"{role}.retardance_error_waves", 0.0)
    return values.get(f"{role}.retardance_waves")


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

    def wedges(quantity: str, arm: str) -> Wedges:
        names = {role: wedge_names(name, role, quantity) for role in bench.analysers if role[-1] == arm}
        return {role: (values[cos], values[sin]) for role, (cos, sin) in names.items() if values[cos] or values[sin]}

    return Detector(
        fibre=(wedges("fibre", "a"), wedges("fibre", "b")),
        sway=wedges("sway", name[0].lower()),
        bell_excess=values[detector_name(name, "bell_excess")],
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
        if "hwp" in role and key == "skew_waves":
            return -1, 0.0
    if name in [f"cube_{arm}.ellipticity_deg" for arm in arms] or (len(arms) == 2 and name in _OF_BOTH_ARMS):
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
