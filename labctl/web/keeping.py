"""Keeping a position that was found by hand, so that later runs go there: the dip, or a control of the source.

Each moves one number of the bench: the dip's centre, or the zero of the pump's plate or of the compensator.
"""

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labctl.bench.benchfile import BenchFile
from labctl.errors import InputError
from labctl.experiments.kinds.check import checked_file
from labctl.experiments.setup import Setup
from labctl.optics.model import Optics
from labctl.optics.quantities import file_key, parameters_of, zero_name
from labctl.records.calibrationfile import VERSION, Calibration, values_of
from labctl.tomography import states
from labctl.web import benchtext
from labctl.web.ownfolder import is_own

KEEPABLE = ("delay", "pump", "compensator")


@dataclass(frozen=True)
class Kept:
    """The files as they would be. Nothing is written until `save`."""

    question: str
    file: BenchFile
    calibration: tuple[Path, Calibration] | None

    def save(self) -> Path | None:
        if self.calibration:
            benchtext.save(self.calibration[0], self.calibration[1].to_yaml())
        return benchtext.save(self.file.file.path, self.file.file.text)


def kept(setup: Setup, role: str, positions: Mapping[str, float]) -> Kept:
    bench, calibration = setup.bench, setup.calibration
    if role not in positions:
        raise InputError(f"It is not known where {role} stands. Home it, and find the position again.")
    if role != "delay" and calibration and calibration.tuning:
        raise InputError(f"A tuning says where {role} goes. To change that, run labctl tune again.")
    name = "dip.centre_mm" if role == "delay" else zero_name(role)
    before, shift = values_of(bench, calibration)[name], _shift(setup.optics, role, positions)
    key, edited = file_key(name), benchtext.editable(setup.file)
    assert key
    edited.set(key.key, after := round(before + shift, 4))
    file = benchtext.checked(edited.text(), setup.file.file.path)
    meaning = "the dip" if role == "delay" else f"where the source makes {bench.layout.source_state}"
    question = (
        f"Keep {role} at {bench.motions[role].show(positions[role])} as {meaning}? "
        f"{key.key} goes from {values_of(bench, None)[name]:.4f} to {after:.4f} in {file.file.path}"
    )
    amended = _amended(setup, file, name, after - before) if calibration and name in calibration.values else None
    question += f", and in {amended[0].name}, which had measured {before:.4f}." if amended else "."
    question += " A run or a night that was stopped before this cannot then be resumed."
    if setup.simulated and bench.counter_name != "twin-counter":
        question += " This position was found on twins, and that file also describes your real bench."
    return Kept(question, file, amended)


def _shift(optics: Optics, role: str, positions: Mapping[str, float]) -> float:
    """Return how far an axis stands from the nearest place where labctl would have put it."""
    if role == "delay":
        assert optics.dip
        return positions[role] - optics.dip.centre_mm
    theta_deg, phi_deg = _source_angles_deg(optics, positions)
    if role == "pump":
        return _pump_shift_deg(optics, positions[role], theta_deg)
    if abs(math.sin(math.radians(2 * theta_deg))) < 2e-3:
        state = optics.bench.layout.source_state
        raise InputError(f"{state} has no phase, so it does not show the compensator's zero.")
    assert optics.compensator
    off_deg = math.remainder(optics.compensator.phase_deg(positions[role]) - phi_deg, 360)
    return off_deg / optics.compensator.phase_deg_per_unit


def _source_angles_deg(optics: Optics, positions: Mapping[str, float]) -> tuple[float, float]:
    """Write the source's state as cos θ HH + exp(iφ) sin θ VV, and return θ and φ.

    −θ with φ + 180° is the same state. A bench with both controls can make either, so the pump's position decides.
    """
    hh, _, _, vv = states.parse(optics.bench.layout.source_state or "Phi+")
    theta_deg, phi_deg = math.degrees(math.atan2(abs(vv), abs(hh))), math.degrees(cmath.phase(vv * hh.conjugate()))
    if not (optics.compensator and "pump" in positions):
        return theta_deg, phi_deg
    both = [(theta_deg, phi_deg), (-theta_deg, phi_deg + 180)]
    return min(both, key=lambda angles: abs(_pump_shift_deg(optics, positions["pump"], angles[0])))


def _pump_shift_deg(optics: Optics, position_deg: float, theta_deg: float) -> float:
    """A half-wave plate at θ/2 turns the pump by θ, and does the same 90° further on."""
    return math.remainder(position_deg - optics.elements["pump"].position(theta_deg / 2), 90)


def _amended(setup: Setup, file: BenchFile, name: str, shift: float) -> tuple[Path, Calibration]:
    """A hand is taken to be good to the least change that matters, which is added to the value's error."""
    calibration, path = setup.calibration, checked_file(setup)
    if not (calibration and path and is_own(Path(path))):
        raise InputError(
            f"The calibration {setup.calibration_path} has measured this, and the console may not change that file. "
            "To measure it again, run labctl calibrate."
        )
    calibration = calibration.amended({name: shift}, np.array([[parameters_of(file.bench)[name].matters ** 2]]), {})
    parts = {title: part.made_on(file.bench) for title, part in calibration.parts.items()}
    last = calibration.last_check  # A good verdict was of the old value. A bad one still stands.
    changes = {"version": VERSION, "parts": parts, "last_check": None if last and last.holds else last}
    return Path(path), calibration.model_copy(update=changes)
