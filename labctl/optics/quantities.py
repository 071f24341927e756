"""Every number of a bench that a calibration can measure, each with its unit, its bounds and its prior."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.tomography.parameters import Parameter

# A parameter is named OWNER.QUANTITY. Its centre here is that of a flawless bench, and its spread is how far out an
# ordinary bench may be. A leak or a dead time may come out below zero, since a bound there would bias it.
_QUANTITIES = (
    # Of a plate and its mount.
    Parameter("zero_deg", 0, 5, unit="deg", matters=0.25),
    Parameter("retardance_waves", 0.5, 0.03, 0.002, 0.998, unit="waves", matters=0.002),
    Parameter("retardance_error_waves", 0, 0.01, -0.2, 0.2, unit="waves", matters=0.003),
    Parameter("skew_waves", 0, 0.003, -0.2, 0.2, unit="waves", kind="skew", matters=0.002),
    *(Parameter(f"wedge_{part}", 0, 0.03, -0.5, 0.5, matters=0.008) for part in ("cos", "sin")),
    *(
        Parameter(f"{quantity}_{part}", 0, 0.015, -0.4, 0.4, kind=quantity, matters=0.016)
        for quantity in ("fibre", "sway")
        for part in ("cos", "sin")
    ),
    *(
        Parameter(f"eccentric_{part}_deg", 0, 0.25, -10, 10, unit="deg", kind="eccentricity", matters=0.35)
        for part in ("cos", "sin")
    ),
    Parameter("slack_deg", 0, 0.3, -10, 10, unit="deg", kind="slack", matters=0.25),
    Parameter("slack_mm", 0, 0.01, -1, 1, unit="mm", matters=0.004),
    # Of the source's compensator, which may turn or slide. `parameters_of` scales its zero to its period.
    Parameter("zero", 0, 20, matters=1),
    Parameter("sense", 1, 1, -1, 1),
    # Of the splitter and the dip.
    Parameter("transmission", 0.5, 0.04, 0.05, 0.95, matters=0.004),  # the mean of H's and V's
    Parameter("transmission_h_less_v", 0, 0.08, -0.8, 0.8, matters=1),
    Parameter("phase_deg", 0, 60, unit="deg", matters=1),  # photon A's
    Parameter("phase_sum_deg", 0, 60, unit="deg", matters=2),  # of photon A's and photon B's
    Parameter("singles_gain", 1, 1, 1e-3, 1e3),
    Parameter("bell_to_local", 2, 10, 1e-6, 1e6, matters=0.02),
    Parameter("visibility", 1, 0.5, 0, 1.5, matters=0.01),
    Parameter("centre_mm", 0, 0.1, unit="mm", matters=0.004),
    Parameter("fwhm_mm", 0.08, 0.1, 1e-5, 1e3, unit="mm"),
    # Of the polarising cubes. The splitter's turn is against cube A, and so is cube B's.
    Parameter("turn_deg", 0, 1.5, -45, 45, unit="deg", matters=0.5),
    Parameter("ellipticity_deg", 0, 0.5, -45, 45, unit="deg", matters=0.5),
    # Of a detector, and of the counter.
    Parameter("efficiency", 1, 1, 1e-3, 1e3, matters=0.01),
    Parameter("bell_excess", 0, 0.02, -0.9, 9, kind="Bell excess", matters=0.02),
    Parameter("leak", 0, 0.008, -0.2, 0.5, matters=0.003),
    Parameter("dark_hz", 0, 1e5, 0, unit="1/s"),
    Parameter("dead_time_ns", 0, 100, unit="ns"),
    Parameter("delay_ns", 0, 100, unit="ns"),
    Parameter("double_hits", 0, 0.3),
    Parameter("window_ns", 0, 30, 0, unit="ns"),  # used only where the bench file has none
    Parameter("suggested_window_ns", 0, 30, 0, unit="ns"),
    Parameter("background_hz", 0, 1, 0, unit="1/s"),
)

# The standard deviations of what is new at each gate, and at each move. A misfit that would need more than the upper
# bound is no longer noise.
NOISES = (
    Parameter("flicker", 0, 0.1, 0, 1),  # of the pairs and the singles together
    Parameter("noise.pair_flicker", 0, 0.1, 0, 1),
    Parameter("noise.singles_flicker", 0, 0.1, 0, 1),
    Parameter("noise.room_light_hz", 0, 1e5, 0, unit="1/s"),  # alike in every detector
    Parameter("noise.stray_light_hz", 0, 1e5, 0, unit="1/s"),  # each detector's own
    Parameter("noise.mount_deg", 0, 1, 0, 0.6, unit="deg"),
    Parameter("noise.coupling", 0, 0.1, 0, 0.03),
    Parameter("noise.singles_coupling", 0, 0.1, 0, 1),
    Parameter("noise.bell_coupling", 0, 0.1, 0, 0.08),  # each time that the splitter is slid in
    Parameter("noise.bell_pair_coupling", 0, 0.1, 0, 0.08),
    Parameter("noise.bell_mount_deg", 0, 1, 0, 0.8, unit="deg"),
    Parameter("noise.bell_singles_coupling", 0, 0.1, 0, 1),
)

# A tuning measures these too. A fibre, or the frame in which the analysers take one up, is a vector on the Poincaré
# sphere. The compensator's curve is in degrees of phase.
FIBRES, FRAME = {"before": "fibre_before", "after": "fibre_after"}, "frame"
EMISSION = ("emission.theta_deg", "emission.phi_deg", "emission.imbalance")
CURVE, REACH = tuple(f"compensator.curve_{power}_deg" for power in (1, 2, 3)), "compensator.reach"

_BY_QUANTITY = {each.name: each for each in _QUANTITIES} | {each.name: each for each in NOISES}


@cache
def declared(name: str) -> Parameter:
    """Return a parameter as a flawless bench has it. One that labctl does not know gets no bounds."""
    found = _BY_QUANTITY.get(name) or _BY_QUANTITY.get(name.rpartition(".")[2], Parameter(name))
    return replace(found, name=name, stated=found.centre)


def zero_name(role: str) -> str:
    """Name an axis's zero. A compensator may slide, so its name has no unit."""
    return f"{role}.zero" if role == "compensator" else f"{role}.zero_deg"


@cache
def turn_names(owner: str, arms: str = "ab") -> tuple[str, ...]:
    """Name the components of a fibre's or a frame's vector in some arms."""
    return tuple(f"{owner}_{arm}.s{n}_deg" for arm in arms for n in (1, 2, 3))


@cache
def slack_name(role: str) -> str:
    return f"{role}.slack_mm" if role == "delay" else f"{role}.slack_deg"


@cache
def detector_name(detector: str, quantity: str) -> str:
    return f"detector_{detector.lower()}.{quantity}"


@cache
def wedge_names(detector: str, role: str, quantity: str) -> tuple[str, str]:
    return detector_name(detector, f"{role}.{quantity}_cos"), detector_name(detector, f"{role}.{quantity}_sin")


def detectors_wedges(bench: Bench, quantity: str, of_own_arm: bool = True) -> list[str]:
    """Name each detector's ``fibre`` or ``sway`` for the analysers of its own arm, or for those of the other."""
    pairs = [(name, role) for name in bench.detectors for role in bench.analysers]
    chosen = [(name, role) for name, role in pairs if (role[-1] == name[0].lower()) == of_own_arm]
    return [name for each in chosen for name in wedge_names(*each, quantity)]


def parameters_of(bench: Bench) -> dict[str, Parameter]:
    """Return a bench's parameters, each centred on what its file states."""
    found = {name: declared(name) for name in _names(bench)}
    found |= {name: replace(declared(name), centre=value, stated=value) for name, value in _in_file(bench).items()}
    # What the splitter reflects into a detector has passed the other arm's plates, and may see them quite otherwise.
    found |= {name: replace(declared(name), kind="reflected fibre") for name in detectors_wedges(bench, "fibre", False)}
    if "compensator" in bench.axes:
        zero, per_degree = (
            found["compensator.zero"],
            abs(bench.mount("compensator", roles.Compensator).phase_deg_per_unit),
        )
        found[zero.name] = replace(zero, spread=zero.spread / per_degree, matters=zero.matters / per_degree)
    return found


def _names(bench: Bench) -> list[str]:
    """List the parameters on which a bench file is silent."""
    names = ["transmission", "dip.visibility", "double_hits", "window_ns", "background_hz", *(n.name for n in NOISES)]
    of_splitter = ("transmission_h_less_v", "phase_deg", "phase_sum_deg", "turn_deg", "singles_gain")
    names += [f"splitter.{quantity}" for quantity in of_splitter]
    names += ["cube_a.ellipticity_deg", "cube_b.ellipticity_deg", "cube_b.turn_deg"]
    for role in bench.axes:
        if role in (*bench.analysers, *roles.PREPARATION):
            names += [f"{role}.wedge_cos", f"{role}.wedge_sin"]
        if role in (*bench.analysers, *roles.PREPARATION, "pump", "delay"):
            names.append(slack_name(role))
        if role in bench.analysers:
            names += [f"{role}.eccentric_cos_deg", f"{role}.eccentric_sin_deg"]
        if role in roles.ANALYSIS:
            names.append(f"{role}.skew_waves")
    names += detectors_wedges(bench, "fibre") + detectors_wedges(bench, "sway")
    names += ["output_plate.retardance_error_waves"] * ("output_plate" in bench.axes)
    names += ["compensator.sense"] * ("compensator" in bench.axes)
    of_detector = ("efficiency", "bell_excess", "leak", "dark_hz", "dead_time_ns")
    return names + [detector_name(detector, quantity) for detector in bench.detectors for quantity in of_detector]


def _in_file(bench: Bench) -> dict[str, float]:
    values = {"bell_to_local": bench.layout.bell_to_local or 2.0}
    for role, part in bench.axes.items():
        mount = part.mount
        if isinstance(mount, roles.Turning):
            is_fixed = isinstance(mount, roles.OutputPlate) and mount.positions
            values[zero_name(role)] = 0.0 if is_fixed else mount.zero_deg
        if isinstance(mount, roles.Plate):
            values[f"{role}.retardance_waves"] = mount.retardance_waves
        if isinstance(mount, roles.Compensator):
            values[zero_name(role)] = mount.zero
        if isinstance(mount, roles.Delay):
            values |= {"dip.centre_mm": mount.dip_mm, "dip.fwhm_mm": mount.dip_fwhm_mm}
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
