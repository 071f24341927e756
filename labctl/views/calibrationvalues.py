"""A calibration's values under plain names, in a physicist's units, and against what the bench file stated."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.optics.quantities import declared, file_key, parameters_of
from labctl.records.calibrationfile import LEARNT, Calibration
from labctl.views.formatting import with_error

_SEEN, _CLEAR = 2.5, 3.0  # standard errors. Among dozens of values, two would often be passed by chance.
_HARMONIC = re.compile(r"_(cos|sin)(?=$|_deg$)")


class Sort(Enum):
    SETTING = auto()  # Every bench has one, such as a zero.
    FLAW = auto()  # A perfect bench has none, and it may have either sign.
    AMOUNT = auto()  # A flaw that cannot be negative, though noise can make its fit so.


class Words(NamedTuple):
    name: str
    unit: str = ""  # as it follows a number
    scale: float = 1.0  # from the file's unit to that one
    sort: Sort = Sort.SETTING


def _percent(name: str, sort: Sort = Sort.AMOUNT) -> Words:
    return Words(name, "%", 100, sort)


# By the last part of a value's name. A flaw with a cosine and a sine is given as its amplitude.
_WORDS = {
    "zero_deg": Words("zero", "°"),
    "zero": Words("zero"),
    "phase_error_deg": Words("phase error", "°", 1, Sort.FLAW),
    "sense": Words("sign of the phase"),
    "retardance_waves": Words("retardance", " waves"),
    "retardance_error_waves": Words("retardance error", " waves", 1, Sort.FLAW),
    "skew_waves": Words("off-axis retardance", " waves", 1, Sort.FLAW),
    "wedge": _percent("wedge"),
    "eccentric_deg": Words("eccentricity", "°", 1, Sort.AMOUNT),
    "slack_deg": Words("further backlash", "°", 1, Sort.AMOUNT),
    "slack_mm": Words("further backlash", " µm", 1000, Sort.AMOUNT),
    "centre_mm": Words("position", " mm"),
    "fwhm_mm": Words("width (FWHM)", " µm", 1000),
    "visibility": _percent("visibility", Sort.SETTING),
    "bell_to_local": Words("Bell-to-local ratio"),
    "transmission": _percent("transmission", Sort.SETTING),
    "transmission_h_less_v": _percent("transmission of H less V", Sort.FLAW),
    "phase_deg": Words("reflection phase", "°", 1, Sort.FLAW),
    "phase_sum_deg": Words("reflection phase of both photons", "°", 1, Sort.FLAW),
    "singles_gain": _percent("singles' gain in Bell mode", Sort.SETTING),
    "turn_deg": Words("turn from polariser A", "°", 1, Sort.FLAW),
    "ellipticity_deg": Words("ellipticity", "°", 1, Sort.FLAW),
    "efficiency": _percent("relative efficiency", Sort.SETTING),
    "leak": _percent("polarization leak"),
    "dark_hz": Words("dark counts", " /s", 1, Sort.AMOUNT),
    "dead_time_ns": Words("dead time", " ns", 1, Sort.AMOUNT),
    "delay_ns": Words("delay", " ns"),
    "bell_excess": _percent("gain in Bell mode", Sort.FLAW),
    "fibre": _percent("fibre's own wedge"),
    "sway": _percent("sway of the coupling"),
    "double_hits": _percent("double hits"),
    "window_ns": Words("coincidence window", " ns", 1, Sort.AMOUNT),
    "suggested_window_ns": Words("suggested window", " ns"),
    "background_hz": Words("accidentals", " /s", 1, Sort.AMOUNT),
    "flicker": _percent("flicker of all counts"),
    "pair_flicker": _percent("flicker of the pairs alone"),
    "singles_flicker": _percent("flicker of the singles alone"),
    "room_light_hz": Words("flicker of the room light", " /s", 1, Sort.AMOUNT),
    "stray_light_hz": Words("flicker of each detector's stray light", " /s", 1, Sort.AMOUNT),
    "mount_deg": Words("scatter of a mount's angle", "°", 1, Sort.AMOUNT),
    "coupling": _percent("scatter of a fibre's coupling"),
    "singles_coupling": _percent("scatter of the singles' coupling"),
    "bell_mount_deg": Words("further scatter of a mount in Bell mode", "°", 1, Sort.AMOUNT),
    "bell_coupling": _percent("further scatter of the coupling in Bell mode"),
    "bell_pair_coupling": _percent("further scatter of the pairs in Bell mode"),
    "bell_singles_coupling": _percent("further scatter of the singles in Bell mode"),
}

SECTIONS = ANALYSERS, SOURCE, BELL, DETECTORS, NOISE = (
    "Analysers",
    "Source and preparation",
    "Beam splitter and dip",
    "Detectors and counter",
    "Noise",
)
_PLATES = {"qwp": "quarter-wave plate", "hwp": "half-wave plate", "polariser": "polariser"}
# By the first part of a value's name: its section, and its part of the bench.
_PLACES = {
    **{role: (ANALYSERS, f"{_PLATES[role[:-2]]} {role[-1].upper()}") for role in roles.ANALYSIS + roles.POLARISERS},
    **{f"cube_{arm}": (ANALYSERS, f"polariser {arm.upper()}") for arm in "ab"},
    "pump": (SOURCE, "pump plate"),
    "compensator": (SOURCE, "compensator"),
    **{role: (SOURCE, f"preparing {_PLATES[role[5:-2]]} {role[-1].upper()}") for role in roles.PREPARATION},
    **dict.fromkeys(("splitter", "transmission", "bell_to_local"), (BELL, "beam splitter")),
    "output_plate": (BELL, "output plate"),
    "dip": (BELL, "dip"),
    "delay": (BELL, "delay stage"),
    **{f"detector_{name.lower()}": (DETECTORS, f"detector {name}") for name in ("A", "B", "A2", "B2")},
    **dict.fromkeys(("double_hits", "window_ns", "suggested_window_ns", "background_hz"), (DETECTORS, "counter")),
    **dict.fromkeys(("flicker", "noise"), (NOISE, "whole bench")),
}


@dataclass(frozen=True)
class Reading:
    """One value of a calibration. Its numbers are in the file's units, and its texts in those of its ``words``."""

    key: str
    section: str
    part: str  # of the bench
    words: Words
    value: float
    error: float  # 0 for one that was held, or worked out
    stated: float | None  # by the bench file, or by its silence; None if that is not known
    matters: float  # an error that changes a scan's counts by about 1%

    @property
    def size(self) -> float:
        return max(self.value, 0) if self.words.sort is Sort.AMOUNT else abs(self.value)

    @property
    def is_seen(self) -> bool:
        return self.words.sort is Sort.SETTING or self.size > _SEEN * self.error

    @property
    def is_unconstrained(self) -> bool:
        """Whether its error is still that of its prior, so that the counts have told next to nothing."""
        return not self.is_seen and self.error > 0.9 * declared(self.key).spread

    @property
    def offset(self) -> float:
        return 0.0 if self.stated is None or not self.is_seen else self.value - self.stated

    @property
    def harm(self) -> float:
        """Return roughly by how many percent it would put a scan's counts out, or 0 if it is small or unclear."""
        harm = abs(self.offset) / self.matters
        return harm if harm >= 1 and abs(self.offset) > _CLEAR * self.error else 0.0

    def measured(self) -> str:
        if not self.is_seen:
            return f"none seen (under {self.rounded(self.size + 2 * self.error)})" if self.error else "none seen"
        if not self.error:
            return self.rounded(self.value, 3)
        return (
            with_error(self.value * self.words.scale, self.error * self.words.scale).replace("-", "−") + self.words.unit
        )

    def rounded(self, amount: float, digits: int = 2) -> str:
        """Write an amount of this quantity to some significant digits, with its unit."""
        number = float(f"{amount * self.words.scale:.{digits}g}") + 0.0
        return f"{number:.9f}".rstrip("0").rstrip(".").replace("-", "−") + self.words.unit


def readings(calibration: Calibration, bench: Bench | None = None) -> list[Reading]:
    """List the values in the order of the bench. A ``bench`` adds what the calibration does not say of its file."""
    parts = [part for name, part in calibration.parts.items() if name != LEARNT]
    values = {key: each for part in parts for key, each in part.values.items()}
    stated = {key: each.centre for key, each in parameters_of(bench).items()} if bench else {}
    stated |= {key: value for part in parts for key, value in part.stated.items()}
    found = {key: _reading(key, each.value, each.error, stated) for key, each in values.items()}
    if zero := found.get("compensator.zero"):
        found |= {each.key: each for each in _of_compensator(zero, calibration, bench)}
    places, names = list(dict.fromkeys(_PLACES.values())), [words.name for words in _WORDS.values()]

    def order(each: Reading) -> tuple[int, int]:
        place, name = (each.section, each.part), each.words.name
        return places.index(place) if place in places else len(places), names.index(name) if name in names else 0

    return sorted(_largest(_amplitudes(found)), key=order)


def _reading(key: str, value: float, error: float, stated: Mapping[str, float]) -> Reading:
    owner, quantity = key.split(".")[0], _HARMONIC.sub("", key).split(".")[-1]
    section, part = _PLACES.get(owner, (DETECTORS, owner))
    flawless = None if file_key(key) or quantity == "suggested_window_ns" else declared(key).centre
    words = _WORDS.get(quantity, Words(quantity))
    return Reading(key, section, part, words, value, error, stated.get(key, flawless), declared(key).matters)


def _of_compensator(zero: Reading, calibration: Calibration, bench: Bench | None) -> list[Reading]:
    """It may turn or slide, and only the bench says which. So its zero is judged by the phase that it puts out."""
    unit = bench.motions["compensator"].unit if bench else ""
    found = [replace(zero, words=Words("zero", "°" if unit == "deg" else f" {unit}"), matters=math.inf)]
    if zero.stated is not None and (slope := calibration.layout.get("compensator.phase_deg_per_unit")):
        phase = _reading("compensator.phase_error_deg", zero.offset * float(slope), zero.error * abs(float(slope)), {})
        found.append(replace(phase, matters=zero.matters))
    return found


def _amplitudes(found: Mapping[str, Reading]) -> list[Reading]:
    """Join each c cos θ + s sin θ into its amplitude √(c² + s²). A part that was negligible may be absent."""
    joined: dict[str, Reading] = {}
    for key, each in found.items():
        whole = _HARMONIC.sub("", key)
        other = joined.get(whole, replace(each, value=0.0))
        amplitude = replace(each, value=math.hypot(each.value, other.value), error=max(each.error, other.error))
        joined[whole] = each if whole == key else amplitude
    return list(joined.values())


def _largest(found: list[Reading]) -> list[Reading]:
    """A detector has a fibre's wedge and a sway for each plate. Keep only the worst of each."""
    ranked = sorted(found, key=lambda each: (each.harm, each.is_seen, each.size))
    return list({(each.part, each.words.name): each for each in ranked}.values())
