"""The one model of the bench: the operator of every outcome of a setting, singles included."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.errors import InputError
from labctl.optics.elements import (
    Arm,
    Compensator,
    Cube,
    Detector,
    Dip,
    Element,
    Emission,
    Positions,
    Splitter,
    bell_curve,
    kron,
    times,
    waveplate,
    wedged,
)
from labctl.tomography import states
from labctl.tomography.operators import Array, to_coordinates, to_matrix

_ONE = np.eye(2)


@dataclass(frozen=True, kw_only=True)
class Optics:
    """The bench as labctl believes it to be: the bench file's values, or a calibration's."""

    bench: Bench
    elements: Mapping[str, Element]  # everything that turns, by role
    analysers: tuple[Arm, Arm]
    preparers: tuple[Arm, Arm]
    compensator: Compensator | None
    emission: Emission | None  # None unless it has been tuned
    splitter: Splitter
    dip: Dip | None
    detectors: tuple[Detector, ...]
    double_hits: float  # the chance that two photons which reach one detector would both be detected, over one's
    window_ns: float | None  # the full width
    background_hz: float  # of each pair of detectors, where the singles cannot give the accidentals
    cubes: tuple[Cube, Cube]
    slack: Mapping[str, float]  # by role: the play in its gears that the bench file's backlash does not take up
    noise: Mapping[str, float]  # the size of each kind, by its parameter's name
    tuned_settings: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # by the state that each makes

    @property
    def flicker(self) -> float:
        """The relative scatter of the source's rate from gate to gate, in the singles too."""
        return self.noise["flicker"]

    @property
    def pair_scatter(self) -> float:
        """The same of the pairs, with what the singles do not show."""
        return math.hypot(self.flicker, self.noise["noise.pair_flicker"])

    def period(self, role: str) -> float:
        """Return the travel after which an axis does the same to the polarization again."""
        if role == "compensator" and self.compensator:
            return 360 / abs(self.compensator.phase_deg_per_unit)
        return 90.0 if role == "pump" or self.elements[role].retardance_waves == 0.5 else 180.0

    @property
    def has_perfect_plates(self) -> bool:
        plates = (role for role in self.bench.analysers if role in roles.ANALYSIS)
        return all(self.elements[role].retardance_waves == (0.25 if "q" in role else 0.5) for role in plates)

    def operators(self, at: Positions, bell: Array) -> "Operators":
        """Return what some settings measure. Unless ``at`` has the delay, it is taken to be at the dip."""
        return self.detecting(self.amplitudes(at, bell), self.kept(at, bell), at, bell)

    def detecting(self, amplitudes: Sequence[Array], kept: Sequence[Array], at: Positions, bell: Array) -> "Operators":
        """The same from its two parts, which a fit need not work out again when it changes only the other."""
        at, is_bell, reach = self.with_slack(at), np.asarray(bell)[..., None, None], {}
        for detector, share in zip(self.detectors, kept, strict=True):
            light = amplitudes[detector.side] * np.sqrt(share)[..., None, :]
            reach[detector.name] = times(light.conj().swapaxes(-1, -2) * detector.response, light)
        overlap: Any = self.splitter.overlap
        if self.dip and "delay" in at:
            overlap = overlap * bell_curve(at["delay"] - self.dip.centre_mm, self.dip.fwhm_mm)[..., None, None]
        return Operators(self, reach, overlap * is_bell if is_bell.any() else None, is_bell)

    def with_slack(self, at: Positions) -> Positions:
        """Return where the optics stand. One that is marked ``ROLE.backward`` trails its motor by the slack."""
        trailing = {role: slack for role, slack in self.slack.items() if role in at and f"{role}.backward" in at}
        return {**at, **{role: at[role] + slack * at[f"{role}.backward"] for role, slack in trailing.items()}}

    def amplitudes(self, at: Positions, bell: Array) -> tuple[Array, Array]:
        """Return, for each arm's cube, the amplitudes of its two outputs (rows) from A's H and V and B's H and V."""
        at, is_bell = self.with_slack(at), np.asarray(bell)[..., None, None]
        splitter, (turn_a, turn_b) = self.splitter, (cube.from_splitter for cube in self.cubes)
        a, b = times(turn_a.T, self.analysers[0].jones(at)), times(turn_b.T, self.analysers[1].jones(at))
        # In local mode the reflections are lost. The gains give the pair A-B a trace of 1, or of bell_to_local.
        local_gain = math.prod(splitter.transmission[int(each.passes_v)] for each in self.detectors[:2]) ** -0.25
        bell_gain = (splitter.bell_to_local / sum(splitter.ways)) ** 0.25
        through = np.sqrt(splitter.transmission)[:, None] * np.where(is_bell, bell_gain, local_gain)
        turned_a = splitter.reflection(splitter.phase_a_deg)[:, None] * (is_bell * bell_gain)
        turned_b = splitter.reflection(splitter.phase_b_deg)[:, None] * (is_bell * bell_gain)
        arm_a = times(turn_a, np.concatenate([through * a, turned_b * b], axis=-1))
        arm_b = times(self.output_jones(at) @ turn_b, np.concatenate([turned_a * a, through * b], axis=-1))
        return self.cubes[0].resolved(arm_a), self.cubes[1].resolved(arm_b)

    def kept(self, at: Positions, bell: Array) -> list[Array]:
        """Return, for each detector, the share of A's H and V and of B's H and V that its fibre takes in."""
        at, shares = self.with_slack(at), []
        couplings = [arm.coupling(at) for arm in self.analysers]
        for detector in self.detectors:
            common = (1 + detector.bell_excess * np.asarray(bell)) * wedged(detector.sway, at)
            a, b = (
                common * arm.arriving * coupling * wedged(fibre, at)
                for arm, coupling, fibre in zip(self.analysers, couplings, detector.fibre, strict=True)
            )
            shares.append(np.asfortranarray(np.stack(np.broadcast_arrays(a, a, b, b), axis=-1)))
        return shares

    def behind_analysers(self, mode: str) -> Array:
        """Return the 4×4 operator of the pair A-B for light that has already passed the analysers."""
        bare, bell = replace(self, analysers=(Arm(), Arm())), np.array(mode == "bell")
        return to_matrix(bare.operators(self.modes_at(bell), bell).pairs[0])

    def live_share(self, singles_hz: Array) -> Array:
        """Return the share of the time that each detector (last axis) is not dead. Unknown singles count as none."""
        dead_s = 1e-9 * np.array([detector.dead_time_ns for detector in self.detectors])
        return np.asarray(np.maximum(1 - np.nan_to_num(singles_hz) * dead_s, 0.05))

    def source_ket(self, at: Positions, emitted: str | None = None) -> Array:
        """Return the source's state, with θ and φ taken from its controls where it has them."""
        ket = states.parse(emitted or self.bench.layout.source_state or "Phi+")
        if not self.bench.axes.keys() & set(roles.SOURCE_CONTROLS):
            return ket if self.emission is None else _with_other_weights(ket, self.emission)
        theta: Any = math.atan2(abs(ket[3]), abs(ket[0]))
        phi: Any = np.angle(ket[3] * ket[0].conj())
        if "pump" in self.elements:
            theta = 2 * np.radians(self.elements["pump"].angle_deg(at["pump"]))
        if self.compensator:
            phi = np.radians(self.compensator.phase_deg(at["compensator"]))
        hh, vv = (self.emission or Emission()).amplitudes(theta, phi)
        return np.stack(np.broadcast_arrays(hh, 0, 0, vv), axis=-1)

    def tuned_setting(self, state: str) -> Mapping[str, float] | None:
        """Return the positions that a tuning has found for this very state, if it has."""
        return next((at for tuned, at in self.tuned_settings.items() if states.are_same(tuned, state)), None)

    def through_preparation(self, ket: Array, at: Positions) -> Array:
        return through(self.preparers, ket, at)

    def mode_positions(self, mode: str) -> dict[str, float]:
        """Return where the splitter and the output plate stand in a mode and, in Bell mode, the delay."""
        axes, layout, found = self.bench.axes, self.bench.layout, {}
        if mode == "bell" and (absent := [role for role in roles.MODE if role not in axes]):
            raise InputError(f"the bench {self.bench.name} has no {' and no '.join(absent)}, so it has no Bell mode.")
        if "splitter" in axes:
            found["splitter"] = getattr(self.bench.mount("splitter", roles.Splitter).positions, mode)
        if "output_plate" in axes:
            # The detectors A and B must see opposite polarizations, which unlike polarisers give by themselves.
            found["output_plate"] = self.output_position(mode if layout.passes_a == layout.passes_b else "local")
        if self.dip and mode == "bell":
            found["delay"] = self.dip.centre_mm
        return found

    def modes_at(self, bell: Array) -> dict[str, Array]:
        """Return the positions of the splitter and the output plate for settings in either mode."""
        local = self.mode_positions("local")
        other = self.mode_positions("bell") if np.any(bell) else local
        return {role: np.where(bell, other[role], local[role]) for role in roles.MODE if role in local}

    def output_position(self, mode: str) -> float:
        if named := self.bench.mount("output_plate", roles.OutputPlate).positions:
            return named.bell if mode == "bell" else named.local
        motion = self.bench.motions["output_plate"]
        wanted = self.elements["output_plate"].position(45.0 if mode == "bell" else 0.0)
        turns = [wanted + 90 * turn for turn in sorted(range(-8, 9), key=abs)]
        if not (fitting := [x for x in turns if motion.limits[0] + motion.backlash <= x <= motion.limits[1]]):
            raise InputError(f"the limits of output_plate leave it no position for {mode} mode.")
        return float(fitting[0])

    def output_jones(self, at: Positions) -> Array:
        if "output_plate" not in self.elements:
            return _ONE
        plate, position = self.elements["output_plate"], np.asarray(at["output_plate"])
        if not (named := self.bench.mount("output_plate", roles.OutputPlate).positions):
            return plate.jones(position)
        is_in = np.abs(position - named.bell) < np.abs(position - named.local)
        return np.where(is_in[..., None, None], waveplate(45 - plate.zero_deg, plate.retardance_waves or 0.5), _ONE)


@dataclass(frozen=True)
class Operators:
    """The operators of some settings, as coordinates. Each is worked out when it is first asked for."""

    optics: Optics
    reach: Mapping[str, Array]  # for each detector, its operator on one photon in A's H, A's V, B's H or B's V
    overlap: Array | None  # None if no setting is in Bell mode
    is_bell: Array

    @cached_property
    def pairs(self) -> Array:
        """(settings, the bench's pairs, 16), scaled so that the local projector of the pair A-B has trace 1."""
        each = [to_coordinates(self._coincidence(*pair.split("-"))) for pair in self.optics.bench.pairs]
        return np.stack(each, axis=-2)

    @cached_property
    def singles(self) -> Array:
        """(settings, the bench's detectors, 16). Each detector's scale is its own, as pairs cannot show its losses."""
        each = []
        for name, reach in self.reach.items():
            photons = kron(reach[..., :2, :2], _ONE) + kron(_ONE, reach[..., 2:, 2:])
            if self.overlap is not None and self.optics.double_hits:
                # Two photons in one detector make one click.
                photons = photons - self.optics.double_hits * self._coincidence(name, name) / 2
            each.append(to_coordinates(photons))
        return np.asarray(np.stack(each, axis=-2) * np.where(self.is_bell, self.optics.splitter.singles_gain, 1.0))

    def _coincidence(self, one: str, other: str) -> Array:
        first, second = self.reach[one], self.reach[other]
        apart = kron(first[..., :2, :2], second[..., 2:, 2:]) + kron(second[..., :2, :2], first[..., 2:, 2:])
        if self.overlap is None:
            return np.asarray(apart)
        # Photon A to the one detector and B to the other interferes with the reverse, as far as the photons overlap.
        exchanged = kron(first[..., :2, 2:], second[..., 2:, :2]) + kron(second[..., :2, 2:], first[..., 2:, :2])
        return np.asarray(apart + self.overlap * exchanged[..., [0, 2, 1, 3]])


def _with_other_weights(ket: Array, emission: Emission) -> Array:
    """Any ket is cos θ a₁b₁ + sin θ a₂b₂ in its Schmidt bases, so those two terms stand for HH and VV."""
    weights, a, b = states.schmidt(ket)
    first, second = emission.amplitudes(math.atan2(weights[1], weights[0]), 0.0)
    return np.asarray(np.multiply.outer(first, np.kron(a[0], b[0])) + np.multiply.outer(second, np.kron(a[1], b[1])))


def through(arms: tuple[Arm, Arm], ket: Array, at: Positions, backward: bool = False) -> Array:
    """Return two-photon kets after two arms or, ``backward``, the kets that the arms would turn into them."""
    a, b = (arm.jones(at) for arm in arms)
    if backward:
        a, b = a.conj().swapaxes(-1, -2), b.conj().swapaxes(-1, -2)
    turned = times(times(a, ket.reshape(*ket.shape[:-1], 2, 2)), b.swapaxes(-1, -2))
    return np.reshape(turned, (*turned.shape[:-2], 4))
