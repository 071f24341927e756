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
from labctl.bench.benchfile import load_bench, plugins
from labctl.bench.rigs import Instruments
from labctl.bench.station import Station
from labctl.experiments.kinds.scan import Scan
from labctl.experiments.runner import Runner
from labctl.experiments.setup import Setup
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

    def __post_init__(self):
        self.rng, self.time_s = np.random.default_rng(self.seed), 0.0
        self.at = dict.fromkeys([*PLATES, "delay"], 0.0) | {"splitter": 1.0, "output_plate": 1.0}
        self.emit("HH")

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

    def count(self, seconds):
        at, is_bell = self.at, self.at["splitter"] == 2
        arms = []
        for side in "ab":
            jones = np.eye(2)
            for role, waves in ((f"qwp_{side}", 0.25), (f"hwp_{side}", 0.5)):
                size, phase = self.wedge.get(role, (0, 0))
                plate = retarder(at[role] - self.zero_deg.get(role, 0), waves * self.retardance.get(role, 1))
                jones = np.sqrt(1 + size * np.sin(np.radians(at[role] + phase))) * plate @ jones
            arms.append(retarder(*self.bell_window) @ jones if self.bell_window and is_bell and side == "a" else jones)
        t = np.diag(np.sqrt(self.transmission))
        r = np.diag(np.sqrt(1 - np.array(self.transmission)) * np.exp([0, 1j * np.radians(self.phase_deg)])) * is_bell
        output, offset = np.eye(2), self.zero_deg.get("output_plate", 0)
        if self.turning_output or at["output_plate"] == 2:
            output = retarder((at["output_plate"] if self.turning_output else 45) - offset, 0.5)
        modes = block_diag(np.eye(2), output) @ np.block([[t, -r.conj()], [r, t]]) @ block_diag(*arms)
        modes = modes * (1 - self.bell_loss * is_bell) ** 0.25
        # Photon B is partly in photon A's wave packet, and partly in another.
        shared = self.overlap * 2 ** -(((at["delay"] - self.dip_mm) / 0.045) ** 2)
        a, b = np.kron([[1], [0]], modes[:, :2]), np.kron(np.sqrt([[shared], [1 - shared]]), modes[:, 2:])
        amplitudes = a @ self._kets @ b.T
        both = (np.abs(amplitudes + amplitudes.swapaxes(1, 2)) ** 2).sum(axis=0).reshape(2, 4, 2, 4).sum(axis=(0, 2))
        one = sum(
            (np.abs(m @ k) ** 2).sum(axis=(0, 2))
            for m, k in ((modes[:, :2], self._kets), (modes[:, 2:], self._kets.swapaxes(1, 2)))
        )
        seen = np.diag(self.efficiency) @ block_diag(*([[1 - e, e], [e, 1 - e]] for e in self.leak))
        emitted = (
            self.pair_hz * seconds * np.exp(self.drift_per_s * self.time_s) * (1 + self.flicker * self.rng.normal())
        )
        self.time_s += seconds + 2
        pairs = emitted * seen @ both @ seen.T
        singles = emitted * seen @ one - pairs.diagonal() / 2 + self.dark_hz * seconds
        live = np.exp(-singles / seconds * self.dead_ns * 1e-9)
        pairs, singles = np.triu(pairs * np.outer(live, live), 1), singles * live
        true = self.rng.poisson(pairs)
        clicks = self.rng.poisson(np.maximum(singles - (pairs + pairs.T).sum(axis=0), 0)) + (true + true.T).sum(axis=0)
        counts = true + true.T + self.rng.poisson(np.outer(singles, singles) * self.window_ns * 1e-9 / seconds)
        by_name = {name: int(clicks[n]) for name, n in DETECTORS.items()} if self.has_singles else {}
        if self.pairs == ("A-B",):  # as drivers that were written for one detector in each arm do
            return Reading(int(counts[0, 2]), seconds, by_name.get("A"), by_name.get("B"))
        return Reading.of(seconds, {p: int(counts[*map(DETECTORS.get, p.split("-"))]) for p in self.pairs}, by_name)


class _Mount(Axis):
    def __init__(self, role):
        self.role = role

    def start_move(self, position):
        LAB["bench"].at[self.role] = position

    def status(self):
        return AxisStatus(LAB["bench"].at[self.role], False, True)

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

    def take(self, state, mix=0.05, resamples=0):
        """Return the result, and the true state."""
        self.bench.emit(state, mix)
        with Station(self.file.bench, Instruments(self.file.bench)) as station:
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
