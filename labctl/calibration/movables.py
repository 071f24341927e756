"""What may change on a calibrated bench: how far it ordinarily does, and how much a check must not overlook."""

import math
from dataclasses import dataclass, replace

from labctl.bench import roles
from labctl.bench.readings import DETECTORS
from labctl.calibration.procedure import Knowledge
from labctl.calibration.source import CHANGES, DRIFTS, TURNS
from labctl.optics.quantities import declared, detector_name, zero_name
from labctl.tomography.parameters import Parameter, Values

SOURCE, SINGLES = "source", "singles"


@dataclass(frozen=True)
class Movable:
    """Of each parameter, ``stated`` is the calibration's value, ``spread`` is the size of an ordinary change, and
    ``matters`` is the check's limit.
    """

    name: str  # a role or a detector
    parameters: tuple[Parameter, ...]
    is_harmful: bool  # A harmless change spoils no calibration, but must not be taken for one that does.
    log_odds: float  # of its having changed, before any count


# The odds set the rate of false alarms: about ten things are tested several times over, and one check in a hundred
# may blame a sound bench. A half-wave plate comes first where an unknown state leaves it alike with its neighbour.
_HALF_WAVE, _OTHER, _HARMLESS, _CERTAIN = -2.7, -4.7, -2.0, 20.0
_HALF_WAVE_ZEROS = ("hwp_a.zero_deg", "hwp_b.zero_deg")


def movables(known: Knowledge, has_singles: bool, searched: Values) -> list[Movable]:
    """``searched`` holds what a search has already found to be far from the calibration."""
    bench, values, found = known.bench, known.values, []

    def add(name: str, value: str, spread: float, limit: float = math.inf) -> None:
        centre = searched.get(value, values[value])
        parameter = replace(declared(value), centre=centre, stated=values[value], spread=spread, matters=limit)
        log_odds = _CERTAIN if value in searched else _HALF_WAVE if value in _HALF_WAVE_ZEROS else _OTHER
        found.append(Movable(name, (parameter,), True, log_odds))

    for role in bench.analysers:
        limit_deg = 1.0 if "hwp" in role else 2.0  # A half-wave plate turns the light by twice its own angle.
        add(role, zero_name(role), 1.2 * limit_deg, limit_deg)
        if role in roles.ANALYSIS:  # as when a plate is tilted, or the room is warmer
            add(role, f"{role}.retardance_waves", 0.015)
    for role in (*roles.PREPARATION, "pump"):  # These bear on the state that is made, and not on its measurement.
        if role in bench.axes:
            add(role, zero_name(role), 2.0)
    if bench.has_bell_mode:
        if "delay" in bench.axes:
            add("delay", "dip.centre_mm", 0.3 * values["dip.fwhm_mm"], 0.15 * values["dip.fwhm_mm"])
        add("splitter", "dip.visibility", 0.12, 0.12)
        add("splitter", "bell_to_local", 0.12 * values["bell_to_local"], 0.12 * values["bell_to_local"])
        add("splitter", "splitter.phase_deg", 10.0)
        add("output_plate", "output_plate.zero_deg", 2.0)
    for detector in bench.detectors if len(bench.pairs) > 1 else ():  # A lone pair's efficiency is only its rate.
        name = detector_name(detector, "efficiency")
        add(detector, name, 0.06 * values[name], 0.06 * values[name])
    # The source may be a little off, as when it is set by hand, or well off. Or someone has forgotten to set it.
    for size, log_odds in ((0.012, _HARMLESS), (0.08, _HARMLESS), (0.4, _OTHER)):
        found.append(Movable(SOURCE, tuple(Parameter(name, 0, size) for name in CHANGES), False, log_odds))
    if known.emitter.is_free:
        drifts = tuple(Parameter(name, 0, size) for name, size in DRIFTS.items())
        found.append(Movable(SOURCE, drifts, False, _HARMLESS))
    # No count can tell a photon that has turned from an arm whose plates have all slipped alike. The first is likelier.
    found += [Movable(SOURCE, (Parameter(name, 0, 6.0),), False, _OTHER) for name in TURNS.values()]
    if has_singles:
        gains = tuple(Parameter(f"singles.{name}.change", 0, 0.15) for name in bench.detectors)
        found.append(Movable(SINGLES, gains, False, _HARMLESS))
    return found


def change_of(parameter: Parameter, offset: float) -> float:
    """Return how far from the calibration a value is, from its offset from the parameter's centre."""
    assert parameter.stated is not None
    return parameter.centre + offset - parameter.stated


def parts_measuring(moved: str) -> set[str]:
    """Name the parts of a calibration that measure a role or a detector again."""
    if moved in DETECTORS:
        return {"plates", "rates"}
    return {"dip"} if moved == "delay" else {"rates"} if moved in roles.MODE else {"plates"}
