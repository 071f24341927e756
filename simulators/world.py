"""The simulated bench: its motors, and the counts that follow from where the optics really stand."""

import cmath
import math

import numpy as np

from labctl.bench import Reading, roles
from labctl.bench.benchfile import BenchFile
from labctl.bench.clock import Clock
from labctl.bench.rigs import Simulated
from labctl.tomography import states
from labctl.tomography.operators import Array, density

from .motor import Motor
from .photons import EMPTY, Paths, retarder
from .settings import Flaw, Simulation

_SLICES = 16  # of a gate during which something moved
_PERFECT = Flaw()


class World:
    def __init__(self, file: BenchFile, clock: Clock, simulated: Simulated, speedup: float = 1.0) -> None:
        self.bench, self.clock = file.bench, clock
        self.truth = file.simulation.validate(Simulation)
        self.noise = np.random.default_rng(simulated.seed)
        self.motors = {
            role: Motor(motion, clock, self._flaw(role).backlash, speedup)
            for role, motion in self.bench.motions.items()
        }
        if "prep_slide" in self.motors:
            self.motors["prep_slide"].place(self.bench.mount("prep_slide", roles.Slide).positions.inserted)
        self._mix = simulated.mix
        self._ket = states.parse(simulated.emits or self.bench.layout.source_state or "Phi+")

    def outage_s(self, what: str, began: float, ended: float) -> float:
        """Return how long something was out between two times."""
        spans = ((o.from_s, o.from_s + o.for_s) for o in self.truth.outages if o.what == what)
        return min(sum(max(min(ended, end) - max(began, start), 0) for start, end in spans), ended - began)

    def count(self, began: float, ended: float) -> Reading:
        """Return what the detectors saw between two times of the clock."""
        seconds = ended - began
        slices = _SLICES if any(motor.arrives_at > began for motor in self.motors.values()) else 1
        rates = np.mean([self._rates(began + seconds * (n + 0.5) / slices) for n in range(slices)], axis=0)
        pairs, first, second = rates * (seconds - self.outage_s("light", began, ended))
        first, second = first + self.truth.dark_hz * seconds, second + self.truth.dark_hz * seconds
        accidentals = first * second * (self.bench.counter.window_ns or 0) * 1e-9 / seconds
        means = np.maximum([pairs, accidentals, first - pairs, second - pairs], 0)
        true, chance, only_a, only_b = self.noise.poisson(means).tolist()
        if not self.truth.has_singles:
            return Reading(true + chance, round(seconds, 9))
        return Reading(true + chance, round(seconds, 9), true + only_a, true + only_b)

    def paths(self, time: float) -> Paths:
        """Follow the light from the analysis plates to the detectors."""
        transmitted, reflected, overlap = 1.0, 0.0, self.truth.overlap
        if "splitter" in self.motors:
            transmitted = self.truth.transmission
            if self._is_at("splitter", "bell", time):
                kept = math.sqrt(1 - self.truth.bell_loss)
                transmitted, reflected = kept * transmitted, kept * (1 - transmitted)
            elif not self._is_at("splitter", "local", time):
                transmitted = 0.0  # Its holder is in the beam.
        if "delay" in self.motors:
            delay = self.bench.mount("delay", roles.Delay)
            centre = delay.dip_mm + self.truth.dip_error_mm + self.truth.dip_drift_mm * self._swing(time)
            widths = (self._stands("delay", time) - centre) / (self.truth.dip_fwhm_mm or delay.dip_fwhm_mm)
            overlap *= 0.5 ** min((2 * widths) ** 2, 500)
        a, b = (self._arm("", arm, self.bench.layout.analysis_order, time) for arm in "ab")
        return Paths.through(a, b, self._output_plate(time), transmitted, reflected, overlap)

    def state(self, time: float) -> Array:
        """Return the density matrix that reaches the analysis plates."""
        rho = (1 - self._mix) * self._emitted(time) + self._mix * np.eye(4) / 4
        if "prep_hwp_a" not in self.motors or self._is_at("prep_slide", "removed", time):
            return rho
        a, b = (self._arm("prep_", arm, self.bench.layout.preparation_order, time) for arm in "ab")
        both = (a[:, None, :, None] * b[None, :, None, :]).reshape(4, 4)
        return np.asarray(both @ rho @ both.conj().T)

    def _rates(self, time: float) -> Array:
        truth, paths, rho = self.truth, self.paths(time), self.state(time)
        pairs = np.vdot(paths.coincidence(), rho).real * truth.efficiency_a * truth.efficiency_b
        first, second = paths.singles(rho)
        per_pair = np.array([pairs, first * truth.efficiency_a, second * truth.efficiency_b])
        return np.asarray(per_pair * truth.pair_rate_hz * (1 + truth.rate_drift * self._swing(time)))

    def _emitted(self, time: float) -> Array:
        if parts := self.truth.emits:
            return np.average([density(states.parse(p.state)) for p in parts], 0, [p.weight for p in parts])
        if "pump" not in self.motors and "compensator" not in self.motors:
            return density(self._ket)
        hh, vv = complex(self._ket[0]), complex(self._ket[3])
        theta, phi = math.atan2(abs(vv), abs(hh)), cmath.phase(vv * hh.conjugate())
        if "pump" in self.motors:
            theta = 2 * math.radians(self._axis_deg("pump", time))
        if "compensator" in self.motors:
            mount = self.bench.mount("compensator", roles.Compensator)
            phi = math.radians(mount.phase_deg_per_unit * (self._stands("compensator", time) - mount.zero))
        return density(np.array([math.cos(theta), 0, 0, cmath.rect(math.sin(theta), phi)]))

    def _arm(self, prefix: str, arm: str, order: tuple[str, ...], time: float) -> Array:
        jones = EMPTY
        for plate in order:
            role = f"{prefix}{plate}_{arm}"
            waves = self.bench.mount(role, roles.Plate).retardance_waves * (1 + self._flaw(role).retardance_error)
            jones = retarder(self._axis_deg(role, time), waves) @ jones
        return jones

    def _output_plate(self, time: float) -> Array:
        if "output_plate" not in self.motors:
            return EMPTY
        if self.bench.mount("output_plate", roles.OutputPlate).positions is None:
            return retarder(self._axis_deg("output_plate", time), 0.5)
        return retarder(45.0, 0.5) if self._is_at("output_plate", "bell", time) else EMPTY

    def _is_at(self, role: str, name: str, time: float) -> bool:
        if role not in self.motors:
            return False
        named = vars(vars(self.bench.parts[role].mount)["positions"])
        clearance = (max(named.values()) - min(named.values())) / 4
        return bool(abs(self._stands(role, time) - named[name]) < clearance)

    def _axis_deg(self, role: str, time: float) -> float:
        mount = self.bench.mount(role, roles.Turning)
        return mount.sense * (self._stands(role, time) - mount.zero_deg)

    def _stands(self, role: str, time: float) -> float:
        return self.motors[role].optic(time) - self._flaw(role).zero_error

    def _flaw(self, role: str) -> Flaw:
        return self.truth.flaws.get(role, _PERFECT)

    def _swing(self, time: float) -> float:
        return math.sin(2 * math.pi * time / self.truth.drift_period_s)
