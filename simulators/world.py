"""The simulated bench: its motors, and the counts that follow from where the optics really stand."""

import cmath
import math
import zlib
from typing import Any

import numpy as np

from labctl.bench import Reading, roles
from labctl.bench.benchfile import BenchFile
from labctl.bench.clock import Clock
from labctl.bench.rigs import Simulated
from labctl.tomography import states
from labctl.tomography.operators import Array, density

from .motor import Motor
from .photons import EMPTY, Paths, retarder, turned, twisted
from .settings import Flaw, Simulation

_SLICES = 16  # of a gate during which something moved
_PERFECT = Flaw()
# How fast a fibre swings about each axis, over the drift's rate. No two agree, so that it never quite comes back.
_PACES = {
    "before_a": (1.0, 0.63, -0.79),
    "before_b": (-0.71, 0.93, 0.57),
    "after_a": (0.83, -0.53, 0.67),
    "after_b": (-0.59, -0.87, 0.97),
}
_EITHER_ORDER = ("abacus", "swabian", "picoquant", "ttag")  # They take a pulse up to the window before or after.


class World:
    def __init__(self, file: BenchFile, clock: Clock, simulated: Simulated, speedup: float = 1.0) -> None:
        self.bench, self.clock = file.bench, clock
        self.truth = file.simulation.validate(Simulation)
        for role, flaw in self.truth.flaws.items():
            if flaw.moved_by and flaw.moved_by not in self.bench.axes:
                raise file.simulation.error(f"this bench has no {flaw.moved_by}.", "flaws", role, "moved_by")
        for number, peak in enumerate(self.truth.peaks):
            for role in peak.best.keys() - self.bench.axes.keys():
                raise file.simulation.error(f"this bench has no {role}.", "peaks", number, "best")
        self._seed = simulated.seed
        self.noise = np.random.default_rng(simulated.seed)
        self.motors = {
            role: Motor(motion.for_controller, clock, self._flaw(role).backlash, speedup)
            for role, motion in self.bench.motions.items()
        }
        if "prep_slide" in self.motors:
            self.motors["prep_slide"].place(self.bench.mount("prep_slide", roles.Slide).positions.inserted)
        # The counter's settings, which its twin or emulator may change.
        self.delays_ns = self.bench.counter.stated_delays_ns()
        self.width_ns = self.bench.counter.full_window_ns() or 0.0
        if self.bench.counter_name in _EITHER_ORDER:
            self.width_ns = 2 * (self.bench.counter.window_ns or 0)
        self._response = self._detector_response()
        self._pairs = np.array([[*map(self.bench.detectors.index, pair.split("-"))] for pair in self.bench.pairs]).T
        self.set_source(simulated)

    def set_source(self, simulated: Simulated) -> None:
        self._mix = simulated.mix + (1 - simulated.mix) * self.truth.white_noise
        self._ket = states.parse(simulated.emits or self.bench.layout.source_state or "Phi+")

    def outage_s(self, what: str, began: float, ended: float) -> float:
        """Return how long something was out between two times."""
        spans = ((o.from_s, o.from_s + o.for_s) for o in self.truth.outages if o.what == what)
        return min(sum(max(min(ended, end) - max(began, start), 0) for start, end in spans), ended - began)

    def _means(self, began: float, ended: float) -> tuple[Array, Array, Array]:
        """Return the expected true pairs, the singles, and the accidentals in each ns of a window."""
        truth, seconds, (first, second) = self.truth, ended - began, self._pairs
        slices = _SLICES if any(motor.arrives_at > began for motor in self.motors.values()) else 1
        rates = sum(self._rates(began + seconds * (n + 0.5) / slices) for n in range(slices)) / slices
        lit_s = (seconds - self.outage_s("light", began, ended)) * self._flickered(truth.flicker)
        expected = np.asarray(rates * lit_s)
        pairs, singles = expected[: len(first)], expected[len(first) :]
        pairs = pairs * self._flickered(truth.pair_flicker)
        singles = singles + (truth.dark_hz + truth.room_light_hz * self._flickered(truth.room_light_flicker)) * seconds
        awake = 1 / (1 + singles / seconds * truth.dead_time_ns * 1e-9)
        pairs, singles = pairs * awake[first] * awake[second], singles * awake
        return pairs, singles, singles[first] * singles[second] * 1e-9 / seconds

    def _flickered(self, scatter: float) -> float:
        return max(self.noise.normal(1, scatter), 0) if scatter else 1.0

    def _since_move(self, role: str, scatter: float) -> float:
        """Return a random error that stays the same until an axis moves again."""
        if not scatter:
            return 0.0
        key = zlib.crc32(f"{role} {self.motors[role].arrives_at:.6f}".encode())
        return float(np.random.default_rng([self._seed, key]).normal(0, scatter))

    def _changed(self, what: str, time: float) -> float:
        return sum(each.by for each in self.truth.changes if each.what == what and time >= each.from_s)

    def _share_between(self, edges_ns: Array, pair: str) -> Array:
        """Return the share of a pair's true coincidences whose time difference falls in each bin."""
        first, second = (self.truth.cables_ns.get(name, 0) + self.delays_ns[name] for name in pair.split("-"))
        sigmas = (edges_ns - (second - first)) / self.truth.jitter_ns
        return np.diff([math.erf(each / math.sqrt(2)) / 2 for each in sigmas])

    def histogram(self, began: float, ended: float, pair: str, edges_ns: Array) -> Array:
        pairs, _, chance_per_ns = self._means(began, ended)
        n = self.bench.pairs.index(pair)
        means = pairs[n] * self._share_between(edges_ns, pair) + chance_per_ns[n] * np.diff(edges_ns)
        return np.asarray(self.noise.poisson(means))

    def count(self, began: float, ended: float) -> Reading:
        """Return what the detectors saw between two times of the clock."""
        truth, seconds, (first, second) = self.truth, ended - began, self._pairs
        pairs, singles, chance_per_ns = self._means(began, ended)
        accidentals = chance_per_ns * self.width_ns
        if self.delays_ns:
            window_ns = np.array([-0.5, 0.5]) * self.width_ns
            pairs = pairs * [self._share_between(window_ns, pair)[0] for pair in self.bench.pairs]

        def in_pairs(counts: Array) -> Array:
            return np.bincount(np.concatenate([first, second]), np.concatenate([counts, counts]))

        drawn = self.noise.poisson(np.maximum(np.concatenate([pairs, accidentals, singles - in_pairs(pairs)]), 0))
        true, chance, alone = drawn[: len(first)], drawn[len(first) : 2 * len(first)], drawn[2 * len(first) :]
        clicks = dict(zip(self.bench.detectors, (alone + in_pairs(true)).astype(int).tolist(), strict=True))
        counts = dict(zip(self.bench.pairs, (true + chance).tolist(), strict=True))
        return Reading.of(round(seconds, 9), counts, clicks if truth.has_singles else None)

    def projector(self, time: float) -> Array:
        """Return the state that the detectors A and B together favour."""
        paths, (a, b) = self.paths(time), self._response[:2].argmax(axis=1)
        ways = paths.ways()[[a, b], [b, a]]
        return np.linalg.eigh(ways.conj().T @ np.array([[1, paths.overlap], [paths.overlap, 1]]) @ ways)[1][:, -1]

    def paths(self, time: float) -> Paths:
        """Follow the light from the analysis plates to the detectors."""
        truth, overlap = self.truth, self.truth.overlap
        transmitted, reflected = np.ones(2), np.zeros(2)
        if "splitter" in self.motors:
            transmitted = np.array([truth.transmission, truth.transmission_v or truth.transmission])
            if self._is_at("splitter", "bell", time):
                kept = math.sqrt(
                    (1 - truth.bell_loss) * math.exp(self._since_move("splitter", truth.bell_coupling_scatter))
                )
                transmitted, reflected = kept * transmitted, kept * (1 - transmitted)
            elif not self._is_at("splitter", "local", time):
                transmitted = np.zeros(2)  # Its holder is in the beam.
        if "delay" in self.motors:
            delay = self.bench.mount("delay", roles.Delay)
            centre = delay.dip_mm + self.truth.dip_error_mm + self.truth.dip_drift_mm * self._swing(time)
            widths = (self._stands("delay", time) - centre) / (self.truth.dip_fwhm_mm or delay.dip_fwhm_mm)
            overlap *= 0.5 ** min((2 * widths) ** 2, 500)
        order = (*self.bench.layout.analysis_order, "polariser")
        return Paths.through(
            [self._arm("", arm, order, time) * math.sqrt(self._coupling("", arm, time)) for arm in "ab"],
            self._output_plate(time),
            transmitted=transmitted,
            reflected=reflected,
            phase_deg=truth.splitter_phase_deg,
            overlap=overlap,
        ).behind((truth.cube_a_deg, truth.cube_b_deg))

    def state(self, time: float) -> Array:
        """Return the density matrix that reaches the analysis plates."""
        rho = (1 - self._mix) * self._emitted(time) + self._mix * np.eye(4) / 4
        has_plates = "prep_hwp_a" in self.motors and not self._is_at("prep_slide", "removed", time)
        if not (has_plates or self.truth.fibres):
            return rho
        order = self.bench.layout.preparation_order if has_plates else ()
        a, b = (
            self._fibre(f"after_{arm}", time)
            @ self._arm("prep_", arm, order, time)
            @ self._fibre(f"before_{arm}", time)
            for arm in "ab"
        )
        both = (a[:, None, :, None] * b[None, :, None, :]).reshape(4, 4)
        return np.asarray(both @ rho @ both.conj().T)

    def _rates(self, time: float) -> Array:
        """Return the rate of each of the bench's pairs, and then of each detector."""
        truth, paths, rho = self.truth, self.paths(time), self.state(time)
        kept_a, kept_b = (self._into_fibres(arm, time) for arm in "ab")
        if "prep_hwp_a" in self.motors and not self._is_at("prep_slide", "removed", time):
            kept_a, kept_b = kept_a * self._coupling("prep_", "a", time), kept_b * self._coupling("prep_", "b", time)
        paths = Paths(paths.photon_a * kept_a**0.5, paths.photon_b * kept_b**0.5, paths.overlap)
        response = self._response
        if truth.changes:
            response = response * [[max(1 + self._changed(name, time), 0)] for name in self.bench.detectors]
        pairs = response @ paths.pairs(rho) @ response.T
        singles = response @ paths.singles(rho) - truth.merges_photons * pairs.diagonal() / 2
        per_pair = np.maximum(np.concatenate([pairs[*self._pairs], singles]), 0)
        return np.asarray(
            per_pair * truth.pair_rate_hz * (1 + truth.rate_drift * self._swing(time)) * self.coupled(time)
        )

    def coupled(self, time: float) -> float:
        """Return the share of the light that the mirrors, or any other axes with a peak, let through."""
        misses = [
            sum((self._stands(role, time) - best) / peak.width[role] for role, best in peak.best.items())
            for peak in self.truth.peaks
        ]
        return math.exp(-sum(x**2 for x in misses) / 2)

    def _fibre(self, name: str, time: float) -> Array:
        if not (fibre := self.truth.fibres.get(name)):
            return EMPTY
        swings = np.array([self._swing(pace * time) for pace in _PACES[name]])
        return np.asarray(twisted(fibre.wander_deg * swings) @ twisted(np.array(fibre.turn_deg)))

    def _detector_response(self) -> Array:
        """Return each detector's chance of clicking for a photon in each of the four modes."""
        truth, layout, rows = self.truth, self.bench.layout, []
        for name in self.bench.detectors:
            arm, is_second = name[0].lower(), name.endswith("2")
            efficiency = getattr(truth, f"efficiency_{name.lower()}")
            efficiency = getattr(truth, f"efficiency_{arm}") if efficiency is None else efficiency
            leak = getattr(truth, f"leak_{arm}")
            wants_h = (getattr(layout, f"passes_{arm}") == "H") != is_second
            own = [1 - leak, leak] if wants_h else [leak, 1 - leak]
            rows.append(efficiency * np.array([*own, 0, 0] if arm == "a" else [0, 0, *own]))
        return np.array(rows)

    def _coupling(self, prefix: str, arm: str, time: float) -> float:
        kept = 1.0
        for kind in ("qwp", "hwp", "polariser"):
            flaw = self._flaw(role := f"{prefix}{kind}_{arm}")
            if flaw.wedge and role in self.motors:
                kept *= 1 + flaw.wedge * math.cos(math.radians(self._optic(role, time) - flaw.wedge_deg))
        return kept

    def _into_fibres(self, arm: str, time: float) -> Any:
        """Return, as a column, what each mode's own fibre makes of the wedges that one photon has passed."""
        kept: Any = 1.0
        for role in self.bench.analysers:
            if role.endswith(arm) and (flaw := self._flaw(role)).fibre_wedge:
                best_deg = np.zeros((4, 1))
                best_deg[self._response.argmax(axis=1), 0] = [
                    flaw.fibre_deg.get(name, 0) for name in self.bench.detectors
                ]
                kept = kept * (1 + flaw.fibre_wedge * np.cos(np.radians(self._optic(role, time) - best_deg)))
        return kept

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
            straight_deg = mount.phase_deg_per_unit * (self._stands("compensator", time) - mount.zero)
            flaw = self._flaw("compensator")
            phi = math.radians(straight_deg * (1 + flaw.slope_error) + flaw.bend_deg * (straight_deg / 180) ** 2)
        return density(np.array([math.cos(theta), 0, 0, cmath.rect(math.sin(theta), phi)]))

    def _arm(self, prefix: str, arm: str, order: tuple[str, ...], time: float) -> Array:
        jones = EMPTY
        for kind in order:
            if (role := f"{prefix}{kind}_{arm}") not in self.motors:
                continue
            if kind == "polariser":
                jones = turned(self._axis_deg(role, time)) @ jones
            else:
                waves = self.bench.mount(role, roles.Plate).retardance_waves * (1 + self._flaw(role).retardance_error)
                jones = retarder(self._axis_deg(role, time), waves) @ jones
        return jones

    def _output_plate(self, time: float) -> Array:
        if "output_plate" not in self.motors:
            return EMPTY
        if self.bench.mount("output_plate", roles.OutputPlate).positions is None:
            return retarder(self._axis_deg("output_plate", time), 0.5)
        return (
            retarder(45.0 - self._flaw("output_plate").zero_error - self._changed("output_plate", time), 0.5)
            if self._is_at("output_plate", "bell", time)
            else EMPTY
        )

    def _is_at(self, role: str, name: str, time: float) -> bool:
        if role not in self.motors:
            return False
        named = vars(vars(self.bench.axes[role].mount)["positions"])
        clearance = (max(named.values()) - min(named.values())) / 4
        stands = self._optic(role, time) if role == "output_plate" else self._stands(role, time)
        return bool(abs(stands - named[name]) < clearance)

    def _axis_deg(self, role: str, time: float) -> float:
        mount = self.bench.mount(role, roles.Turning)
        sense = mount.sense if self._flaw(role).gearing is None else 1  # A gearing's sign is not the file's to change.
        return sense * (self._stands(role, time) - mount.zero_deg)

    def _stands(self, role: str, time: float) -> float:
        flaw, optic = self._flaw(role), self._optic(role, time)
        optic += flaw.eccentricity * math.cos(math.radians(optic - flaw.eccentricity_deg))
        return optic + self._since_move(role, flaw.repeatability) - flaw.zero_error - self._changed(role, time)

    def _optic(self, role: str, time: float) -> float:
        """Return where a part stands, whichever motor is cabled to it."""
        flaw = self._flaw(role)
        gearing = self.bench.motions[role].true_scale if flaw.gearing is None else flaw.gearing
        return gearing * self.motors[flaw.moved_by or role].optic(time)

    def _flaw(self, role: str) -> Flaw:
        return self.truth.flaws.get(role, _PERFECT)

    def _swing(self, time: float) -> float:
        return math.sin(2 * math.pi * time / self.truth.drift_period_s)
