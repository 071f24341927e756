"""A bench simulated apart from labctl's own, in Fock space, and plugged in as a lab would plug in its drivers."""

from dataclasses import dataclass, field
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from helpers import distance, drafted, noisy, save, saved, taken_in_memory
from scipy.linalg import block_diag, expm
from scipy.optimize import minimize

from labctl.analysis.estimate import FitSettings, estimate_all
from labctl.analysis.targets import Target
from labctl.bench import Axis, AxisDriver, AxisStatus, Counter, CounterDriver, Motion, Reading
from labctl.bench.benchfile import load_bench
from labctl.bench.devicekeys import plugins
from labctl.bench.rigs import Instruments
from labctl.bench.station import Station
from labctl.experiments.kinds.scan import Scan
from labctl.experiments.runner import Runner
from labctl.experiments.setup import Setup
from labctl.optics.parameters import take_up_from
from labctl.tomography import states

PLATES = ("qwp_a", "hwp_a", "qwp_b", "hwp_b")
DETECTORS = {"A": 0, "B": 2, "A2": 1, "B2": 3}  # the output that each sits on
ACROSS = ("A-B", "A-B2", "A2-B", "A2-B2")
X, Y, Z = np.array([[0, 1], [1, 0]]), np.array([[0, -1j], [1j, 0]]), np.diag([1, -1])
LAB = {}  # the bench that the drivers are plugged into


def retarder(axis_deg, waves):
    """A rotation of the Poincaré sphere about the plate's axis."""
    axis = np.cos(np.radians(2 * axis_deg)) * Z + np.sin(np.radians(2 * axis_deg)) * X
    return np.cos(np.pi * waves) * np.eye(2) - 1j * np.sin(np.pi * waves) * axis


def swing(size_and_phase, angle_deg):
    size, phase_deg = size_and_phase or (0, 0)
    return size * np.sin(np.radians(angle_deg + phase_deg))


@dataclass
class OtherBench:
    seed: int = 0
    zero_deg: dict = field(default_factory=dict)
    retardance: dict = field(default_factory=dict)  # over the nominal one
    wedge: dict = field(default_factory=dict)  # size and phase
    transmission: tuple = (0.5, 0.5)
    phase_deg: float = 0.0
    overlap: float = 1.0
    bell_loss: float = 0.0
    dip_mm: float = 2.0
    leak: tuple = (0.0, 0.0)
    efficiency: tuple = (0.2, 0.2, 0.2, 0.2)  # by output
    pair_hz: float = 50_000
    dark_hz: float = 0.0
    window_ns: float = 0.0
    dead_ns: float = 0.0
    flicker: float = 0.0
    drift_per_s: float = 0.0
    bell_window: tuple | None = None  # the axis and retardance of a window that is in arm A in Bell mode only
    pairs: tuple = ("A-B",)
    has_singles: bool = True
    turning_output: bool = False
    # The flaws of daily use.
    fibre_wedge: dict = field(default_factory=dict)  # by plate: the size and the phase that each output sees
    fibre_follows_arm: bool = False  # whether an output sees its own arm's wedges even in light from the other arm
    cube_deg: tuple = (0.0, 0.0)
    eccentric: dict = field(default_factory=dict)  # size in degrees, and phase
    backlash: dict = field(default_factory=dict)
    room_hz: float = 0.0
    room_flicker: float = 0.0
    room_is_shared: bool = True  # whether it changes alike in all the detectors
    pair_flicker: float = 0.0
    insertion_scatter: float = 0.0
    # Further flaws, of which labctl's model has some and lacks others.
    repeatability_deg: float = 0.0
    twice_around: dict = field(default_factory=dict)  # the coupling's second harmonic: size and phase
    diattenuation: dict = field(default_factory=dict)
    scale_error: dict = field(default_factory=dict)
    second_leak: float = 0.0  # what a cube's reflected port leaks beyond its transmitted one
    bell_efficiency: tuple = (1.0, 1.0, 1.0, 1.0)
    fluorescence: tuple = (0.0, 0.0)  # unpaired photons in each arm, over the pairs. They are partly polarized along D.
    afterpulsing: float = 0.0
    dip_is_lorentzian: bool = False
    # The faults of the first day.
    cables: dict = field(default_factory=dict)  # by role: the part that its motor really moves
    gearing: dict = field(default_factory=dict)  # by part: how far it turns for each degree of its motor
    inputs: dict = field(default_factory=dict)  # by input: the detector that is really plugged into it

    def __post_init__(self):
        self.rng, self.time_s = np.random.default_rng(self.seed), 0.0
        self.at = dict.fromkeys([*PLATES, "delay"], 0.0) | {"splitter": 1.0, "output_plate": 1.0}
        self.optic, self._scatter, self._insertion = dict(self.at), dict.fromkeys(self.at, 0.0), 1.0
        self.commanded = dict(self.at)
        self.emit("HH")

    def move(self, role, position):
        """The optic is pushed by one side of the gap in its gears when it goes up, and by the other going down."""
        self.commanded[role], role = position, self.cables.get(role, role)
        is_flipper = role == "splitter" or (role == "output_plate" and not self.turning_output)
        gearing = self.gearing.get(role, 1)
        position = {1: position, -1: 3 - position, 0: 1}[gearing] if is_flipper else gearing * position
        if position != self.at[role] and role in PLATES and self.repeatability_deg:
            self._scatter[role] = self.rng.normal(0, self.repeatability_deg)
        if role == "splitter" and position == 2 != self.at[role] and self.insertion_scatter:
            self._insertion = self.rng.normal(1, self.insertion_scatter)
        self.at[role] = position
        self.optic[role] = np.clip(self.optic[role], position, position + self.backlash.get(role, 0))

    @classmethod
    def drawn(cls, seed, any_angle=False, **changes):
        """Draw every flaw evenly over its ordinary range."""
        uniform = np.random.default_rng([seed, 7]).uniform
        zeros = {role: uniform(-90, 90) if any_angle else uniform(-4, 4) for role in PLATES}
        flaws = {
            "zero_deg": zeros | {"output_plate": uniform(-3, 3)},
            "retardance": {role: uniform(0.97, 1.03) for role in PLATES},
            "wedge": {role: (uniform(0, 0.05), uniform(0, 360)) for role in PLATES},
            "transmission": tuple(uniform(0.4, 0.6, 2)),
            "phase_deg": uniform(-180, 180),
            "overlap": uniform(0.88, 0.98),
            "bell_loss": uniform(0, 0.2),
            "dip_mm": uniform(1.7, 2.3),
            "leak": tuple(uniform(0, 0.01, 2)),
            "efficiency": (0.2, uniform(0.14, 0.26), 0.2, uniform(0.14, 0.26)),
            "drift_per_s": uniform(-1, 1) * 3e-5,
            "turning_output": seed % 2 == 1,
        }
        return cls(seed, **flaws | {"dark_hz": 300, "window_ns": 10, "dead_ns": 50} | changes)

    @classmethod
    def in_daily_use(cls, seed, flaws=True, noise=True, further=True, **changes):
        """Draw the ordinary flaws, and then those of daily use, its noise, and further ones.

        It detects 500 pairs/s, beside 5,000 singles/s.
        """
        rng = np.random.default_rng([seed, 19])

        def swings(low, high):
            return {role: (rng.uniform(low, high), rng.uniform(0, 360)) for role in PLATES}

        daily = {
            "fibre_wedge": {role: (rng.uniform(0.015, 0.04, 4), rng.uniform(0, 360, 4)) for role in PLATES},
            "fibre_follows_arm": seed % 4 > 1,
            "cube_deg": tuple(rng.uniform(-1.5, 1.5, 2)),
            "eccentric": swings(0.1, 0.3),
            "backlash": {role: rng.uniform(0.1, 0.3) for role in PLATES} | {"delay": rng.uniform(0, 0.01)},
        }
        new_each_time = {"room_hz": 1500, "room_flicker": 0.1, "room_is_shared": seed % 3 > 0, "flicker": 0.015}
        new_each_time |= {"pair_flicker": 0.022, "insertion_scatter": 0.02, "repeatability_deg": 0.05}
        more = {
            "twice_around": swings(0, 0.01),
            "diattenuation": {role: rng.uniform(-0.005, 0.005) for role in PLATES},
            "scale_error": {role: rng.uniform(-3e-4, 3e-4) for role in PLATES},
            "second_leak": rng.uniform(0, 0.02),
            "bell_efficiency": tuple(rng.uniform(0.97, 1.03, 4)),
            "fluorescence": tuple(rng.uniform(0, 0.15, 2)),
            "afterpulsing": 0.01,
            "dip_is_lorentzian": seed % 5 == 0,
        }
        chosen = (daily if flaws else {}) | (new_each_time if noise else {}) | (more if further else {})
        bench = cls.drawn(seed, **chosen | changes) if flaws else cls(seed, **chosen | changes)
        if further:
            bench.retardance["output_plate"] = rng.uniform(0.98, 1.02)
        return bench

    def change(self, what, rng, size=1.0):
        """Let a plate slip by 1°, the dip move by 0.015 mm, or the efficiencies change by up to 8%.

        Return by how much each role or detector has changed.
        """
        sign = size * rng.choice([-1, 1])
        if what == "fibres":
            shares = np.zeros(4)
            while np.abs(shares[::2] - shares[1::2]).max() < 0.05 * size:  # What a whole arm gains does no harm.
                shares = size * rng.uniform(-0.08, 0.08, 4)
            self.efficiency = tuple(self.efficiency * (1 + shares))
            return {name: shares[output] for name, output in DETECTORS.items()}
        if what == "delay":
            self.dip_mm += 0.015 * sign
        else:
            self.zero_deg = self.zero_deg | {what: self.zero_deg.get(what, 0) + sign}
        return {what: sign}

    def emit(self, state, mix=0.0):
        self.rho = noisy(states.parse(state), mix)
        weights, kets = np.linalg.eigh(self.rho)
        self._kets = (kets * np.sqrt(np.maximum(weights, 0))).T.reshape(4, 2, 2)

    def plug_in(self, path="other.yaml", without=()):
        """Write its bench file, which knows nothing of its flaws."""
        LAB["bench"] = self
        flipper = {"driver": "other-axis", "unit": "slot", "positions": {"local": 1, "bell": 2}}
        devices = {role: {"driver": "other-axis"} for role in PLATES} | {
            "splitter": flipper,
            "output_plate": {"driver": "other-axis"} if self.turning_output else dict(flipper),
            "delay": {"driver": "other-axis", "unit": "mm", "dip_mm": 2.0},
            "counter": {"driver": "other-counter", "pairs": list(self.pairs), "window_ns": self.window_ns},
        }
        return save(path, name=Path(path).stem, devices={k: v for k, v in devices.items() if k not in without})

    def _arm(self, side):
        jones = np.eye(2)
        for role, waves in ((f"qwp_{side}", 0.25), (f"hwp_{side}", 0.5)):
            turn = self.optic[role] * (1 + self.scale_error.get(role, 0)) + self._scatter[role]
            axis_deg = turn + swing(self.eccentric.get(role), turn) - self.zero_deg.get(role, 0)
            plate = retarder(axis_deg, waves * self.retardance.get(role, 1))
            if loss := self.diattenuation.get(role):  # A retardance that is imaginary is a loss along one axis.
                plate = plate @ retarder(axis_deg, 1j * loss / (2 * np.pi))
            kept = (1 + swing(self.wedge.get(role), turn)) * (1 + swing(self.twice_around.get(role), 2 * turn))
            jones = np.sqrt(kept) * plate @ jones
        is_behind_window = self.bell_window and self.at["splitter"] == 2 and side == "a"
        return retarder(*self.bell_window) @ jones if is_behind_window else jones

    def _modes(self):
        """Return the amplitudes from each photon's H and V to the four outputs."""
        at, is_bell = self.at, self.at["splitter"] == 2
        t = np.diag(np.sqrt(self.transmission))
        r = np.diag(np.sqrt(1 - np.array(self.transmission)) * np.exp([0, 1j * np.radians(self.phase_deg)])) * is_bell
        output, offset = np.eye(2), self.zero_deg.get("output_plate", 0)
        if self.turning_output or at["output_plate"] == 2:
            axis_deg = (at["output_plate"] if self.turning_output else 45) - offset
            output = retarder(axis_deg, 0.5 * self.retardance.get("output_plate", 1))
        cubes = [np.cos(angle) * np.eye(2) + 1j * np.sin(angle) * Y for angle in np.radians(self.cube_deg)]
        modes = block_diag(cubes[0], cubes[1] @ output) @ np.block([[t, -r.conj()], [r, t]])
        modes = modes @ block_diag(self._arm("a"), self._arm("b"))
        kept = np.ones((4, 2))  # by output and photon
        for role, seen in self.fibre_wedge.items():
            side, share = "ab".index(role[-1]), 1 + swing(seen, self.optic[role])
            if self.fibre_follows_arm:
                kept[2 * side : 2 * side + 2] *= share[2 * side : 2 * side + 2, None]
            else:
                kept[:, side] *= share
        if is_bell:
            kept *= np.sqrt((1 - self.bell_loss) * self._insertion) * np.array(self.bell_efficiency)[:, None]
        return modes * np.sqrt(kept).repeat(2, axis=1)

    def count(self, seconds):
        modes, rng = self._modes(), self.rng
        # Photon B is partly in photon A's wave packet, and partly in another.
        half_widths = (self.optic["delay"] - self.dip_mm) / 0.045
        shared = self.overlap * (
            (1 + 0.19 * half_widths**2) ** -4 if self.dip_is_lorentzian else 2 ** -(half_widths**2)
        )
        a, b = np.kron([[1], [0]], modes[:, :2]), np.kron(np.sqrt([[shared], [1 - shared]]), modes[:, 2:])
        amplitudes = a @ self._kets @ b.T
        both = (np.abs(amplitudes + amplitudes.swapaxes(1, 2)) ** 2).sum(axis=0).reshape(2, 4, 2, 4).sum(axis=(0, 2))
        one = sum(
            (np.abs(m @ k) ** 2).sum(axis=(0, 2)) + stray * np.diag(m @ (np.eye(2) + 0.2 * X) @ m.conj().T).real / 2
            for m, k, stray in zip(
                (modes[:, :2], modes[:, 2:]), (self._kets, self._kets.swapaxes(1, 2)), self.fluorescence, strict=True
            )
        )
        more = self.second_leak
        seen = np.diag(self.efficiency) @ block_diag(*([[1 - e - more, e], [e + more, 1 - e]] for e in self.leak))
        emitted = self.pair_hz * seconds * np.exp(self.drift_per_s * self.time_s) * (1 + self.flicker * rng.normal())
        self.time_s += seconds + 2
        pairs = emitted * seen @ both @ seen.T
        singles = emitted * seen @ one - pairs.diagonal() / 2 + self.dark_hz * seconds
        if self.room_hz:
            singles += self.room_hz * seconds * rng.normal(1, self.room_flicker, 1 if self.room_is_shared else 4)
        if self.pair_flicker:
            pairs *= rng.normal(1, self.pair_flicker)
        live = np.exp(-singles / seconds * self.dead_ns * 1e-9)
        pairs, singles = np.triu(pairs * np.outer(live, live), 1), singles * live
        true = rng.poisson(pairs)
        clicks = rng.poisson(np.maximum(singles - (pairs + pairs.T).sum(axis=0), 0)) + (true + true.T).sum(axis=0)
        if self.afterpulsing:
            clicks += rng.binomial(clicks, self.afterpulsing)
        counts = true + true.T + rng.poisson(np.outer(singles, singles) * self.window_ns * 1e-9 / seconds)
        outputs = {name: DETECTORS[self.inputs.get(name, name)] for name in DETECTORS}
        counts = np.triu(counts) + np.triu(counts, 1).T
        by_name = {name: int(clicks[n]) for name, n in outputs.items()} if self.has_singles else {}
        if self.pairs == ("A-B",):  # as drivers that were written for one detector in each arm do
            return Reading(int(counts[outputs["A"], outputs["B"]]), seconds, by_name.get("A"), by_name.get("B"))
        return Reading.of(seconds, {p: int(counts[*map(outputs.get, p.split("-"))]) for p in self.pairs}, by_name)


class _Mount(Axis):
    def __init__(self, role):
        self.role = role

    def start_move(self, position):
        LAB["bench"].move(self.role, position)

    def status(self):
        return AxisStatus(LAB["bench"].commanded[self.role], False, True)

    def start_home(self):
        pass

    stop = start_home


class _Counter(Counter):
    def gate(self, seconds):
        return LAB["bench"].count(seconds)


class OtherAxis(AxisDriver):
    unit: str = "deg"

    def motion(self):
        limits = {"deg": (-360, 360), "mm": (0, 25), "slot": (1, 2)}[self.unit]
        return Motion(unit=self.unit, limits=limits, speed_per_s=25, tolerance=1e-4)

    def open(self, context, motion):
        return _Mount(context.role)


class OtherCounter(CounterDriver):
    pairs: tuple[str, ...]

    def detector_pairs(self):
        return self.pairs

    def open(self, context):
        return _Counter()


plugins("labctl.drivers").update(
    {"other-axis": SimpleNamespace(load=lambda: OtherAxis), "other-counter": SimpleNamespace(load=lambda: OtherCounter)}
)


class Scans:
    """A scan planned once, and then taken of any state with its journal in memory."""

    def __init__(self, bench, path, sequence="optimal", calibration=None, dwell_s=None):
        self.bench, self.file = bench, load_bench(path)
        with Runner(Setup(self.file, named_calibration=saved(calibration))) as runner:
            self.model, self.steps = drafted(runner, Scan(sequence, dwell=dwell_s))
        self.take_up = take_up_from(self.file.bench, calibration.values if calibration else {})

    def take(self, state, mix=0.05, resamples=0):
        """Return the result, and the true state."""
        self.bench.emit(state, mix)
        with Station(self.file.bench, Instruments(self.file.bench)) as station:
            station.set_take_up(self.take_up)
            dataset = taken_in_memory(station, self.model, self.steps)
        return estimate_all(dataset, FitSettings(target=Target(state), resamples=resamples)), self.bench.rho


def best_frame(pairs, turns=True, mirrors=True):
    """Return the map that no count can exclude which brings the truths of (estimate, truth) pairs nearest."""

    def frame(angles, mirror):
        turn = np.kron(*(expm(-1j * angle * Y) for angle in angles))
        return lambda rho: turn @ (rho.conj() if mirror else rho) @ turn.conj().T

    def miss(angles, mirror):
        moved = frame(angles, mirror)
        return sum(np.linalg.norm(found - moved(truth)) ** 2 for found, truth in pairs)

    tried = []
    for mirror in {False, mirrors}:
        angles = np.zeros(2)
        if turns:
            grid = [np.array([a, b]) * np.pi / 4 for a in range(4) for b in range(4)]
            angles = minimize(miss, min(grid, key=lambda x, m=mirror: miss(x, m)), args=(mirror,)).x
        tried.append((miss(angles, mirror), mirror, angles))
    _, mirror, angles = min(tried, key=lambda each: each[0])
    return frame(angles, mirror)


def mean_error(scans, states, repeats, **freedom):
    taken = [(result.rho, truth) for result, truth in (scans.take(state) for state in states * repeats)]
    frame = best_frame(taken, **{"turns": False, "mirrors": False} | freedom)
    return float(np.mean([distance(found, frame(truth)) for found, truth in taken]))
