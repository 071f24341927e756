"""Benches for tuning: the other bench's analysers, behind a source, fibres, preparation plates and mirrors.

The state is kept as its 4×4 table of Stokes correlations, which fibres and plates act on as real rotations. So this
shares no algebra with labctl's Jones matrices, and its curves are not labctl's polynomials.
"""

from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from unittest.mock import patch

import firstday  # noqa: F401 (It plugs in the motors that take their time.)
import numpy as np
from helpers import Killed, pure, save
from otherbench import LAB, PLATES, OtherBench, X, Y, Z
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

import labctl
from labctl.bench.clock import SimulatedClock
from labctl.tomography import states

SOURCE, PREPARATION = ("pump", "compensator"), ("prep_hwp_a", "prep_qwp_a", "prep_hwp_b", "prep_qwp_b")
SIGMAS = np.array([[np.kron(a, b) for b in (np.eye(2), X, Y, Z)] for a in (np.eye(2), X, Y, Z)])
CASES = {
    "before": {"axes": PREPARATION, "fibres": ("before",)},
    "source": {"axes": SOURCE, "fibres": ()},
    "after": {"axes": PREPARATION, "fibres": ("after",)},
    "everything": {"axes": SOURCE + PREPARATION, "fibres": ("before", "after")},
    "frame": {"axes": (), "fibres": ("before",)},
}


def correlations(rho):
    return np.einsum("ijab,ba->ij", SIGMAS, rho).real


def plate(axis_deg, waves):
    double = np.radians(2 * axis_deg)
    return Rotation.from_rotvec(2 * np.pi * waves * np.array([np.sin(double), 0, np.cos(double)]))


@dataclass
class FibreBench(OtherBench):
    axes: tuple = ()
    fibres: dict = field(default_factory=dict)  # by place and arm
    wander_deg: float = 0.0  # the root mean square by which a fibre's random walk turns it in an hour
    pump_zero_deg: float = 0.0
    crystals: float = 1.0  # the VV crystal's amplitude over the HH crystal's
    phase_offset_deg: float = 0.0
    phase_slope: float = 1.0  # over the bench file's 4° for each degree
    tilt_deg: float = 0.0  # A tilted plate's phase goes as 1 / cos(tilt / 1.55). This is its tilt at the position 0.
    theta_deg: float = 45.0  # without a pump
    white: float = 0.0
    dephasing: float = 0.0
    admixture: float = 0.0  # of HV
    coupling: object = None  # the share of the pairs that is kept, from the positions

    def __post_init__(self):
        super().__post_init__()
        for positions in (self.at, self.optic, self._scatter, self.commanded):
            positions.update(dict.fromkeys(self.axes, 0.0))
        self._full_hz, self._walked_s, self._walk = self.pair_hz, 0.0, np.random.default_rng([self.seed, 5])

    @classmethod
    def random(cls, seed, axes, fibres, **changes):
        """Draw a source and its fibres. It detects 500 pairs/s. Its analysers are as the bench file says."""
        rng = np.random.default_rng([seed, 21])
        drawn = {
            "fibres": {f"{place}_{arm}": Rotation.random(random_state=rng) for place in fibres for arm in "ab"},
            "retardance": {role: rng.uniform(0.98, 1.02) for role in PREPARATION},
            "zero_deg": {role: rng.uniform(-2, 2) for role in PREPARATION},
            "pump_zero_deg": rng.uniform(-10, 10),
            "crystals": rng.uniform(0.85, 1.15),
            "phase_offset_deg": rng.uniform(-180, 180),
            "phase_slope": rng.uniform(0.75, 1.25),
            "tilt_deg": rng.uniform(25, 50),
            "theta_deg": rng.uniform(42, 48),
            "white": rng.uniform(0, 0.05),
            "dephasing": rng.uniform(0, 0.04),
            "admixture": rng.uniform(0, 0.01),
            "drift_per_s": rng.uniform(-1, 1) * 3e-5,
        }
        steady = {"dark_hz": 300, "window_ns": 10, "flicker": 0.015, "repeatability_deg": 0.05}
        return cls(seed, axes=axes, **drawn | steady | changes)

    def compensated_deg(self, position):
        if not self.tilt_deg:
            return self.phase_offset_deg + 4 * self.phase_slope * position
        here, zero = (np.radians((self.tilt_deg + x / 4) / 1.55) for x in (position, 0))
        per_unit = np.tan(zero) / np.cos(zero) * np.radians(1 / 4 / 1.55)
        return self.phase_offset_deg + 4 * self.phase_slope * (1 / np.cos(here) - 1 / np.cos(zero)) / per_unit

    def emitted(self, at):
        """Return the source's matrix. Its trace is the brightness."""
        angle = np.radians(2 * (at["pump"] - self.pump_zero_deg) if "pump" in self.axes else self.theta_deg)
        vv = np.sin(angle) * (self.crystals if "pump" in self.axes else 1)
        phase = np.radians(self.compensated_deg(at["compensator"]) if "compensator" in self.axes else 0)
        rho = pure(np.array([np.cos(angle), 0, 0, vv * np.exp(1j * phase)]))
        rho[[0, 3], [3, 0]] *= 1 - self.dephasing
        impurity = self.white * np.eye(4) / 4 + np.diag([0, self.admixture, 0, 0])
        return (1 - self.white - self.admixture) * rho + impurity * rho.trace().real

    def table(self, at):
        turns = []
        for arm in "ab":
            turn = self.fibres.get(f"before_{arm}", Rotation.identity())
            for role, waves in ((f"prep_hwp_{arm}", 0.5), (f"prep_qwp_{arm}", 0.25)):
                if role in self.axes:
                    turn = plate(at[role] - self.zero_deg.get(role, 0), waves * self.retardance.get(role, 1)) * turn
            turns.append(np.eye(4))
            turns[-1][1:, 1:] = (self.fibres.get(f"after_{arm}", Rotation.identity()) * turn).as_matrix()
        return turns[0] @ correlations(self.emitted(at)) @ turns[1].T

    def fidelity(self, target, at=None):
        table = self.table(at or self.optic)
        return float(np.sum(table * correlations(pure(states.parse(target)))) / 4 / table[0, 0])

    def best_fidelity(self, target, starts=6):
        """Search for the best that the axes can reach, with no noise."""
        axes, rng = [role for role in self.axes if role in SOURCE + PREPARATION], np.random.default_rng(0)
        seeds = [[self.optic[role] for role in axes], *rng.uniform(-45, 45, (starts, len(axes)))]
        return -min(
            minimize(lambda x: -self.fidelity(target, dict(zip(axes, x, strict=True))), seed, tol=1e-6).fun
            for seed in seeds
        )

    def wander(self, now_s):
        step_deg = self.wander_deg * np.sqrt((now_s - self._walked_s) / 3600 / 3)
        for name, fibre in self.fibres.items():
            self.fibres[name] = Rotation.from_rotvec(self._walk.normal(0, step_deg, 3), degrees=True) * fibre
        self._walked_s = now_s

    def count(self, seconds):
        if self.wander_deg:
            self.wander(LAB["clock"].monotonic())
        table = self.table(self.optic)
        weights, kets = np.linalg.eigh(np.einsum("ij,ijab->ab", table / table[0, 0], SIGMAS) / 4)
        self._kets = (kets * np.sqrt(np.maximum(weights, 0))).T.reshape(4, 2, 2)
        self.pair_hz = self._full_hz * table[0, 0] * (self.coupling(self.optic) if self.coupling else 1)
        return super().count(seconds)


@contextmanager
def plugged_in(bench, calibration=None, **keys):
    """Write b.yaml, which knows nothing of the fibres, with motors that take their time on a clock that jumps."""
    devices = {role: {"driver": "timed", "port": role} | keys.get(role, {}) for role in (*PLATES, *bench.axes)}
    if "compensator" in devices:
        devices["compensator"] = {"phase_deg_per_unit": 4} | devices["compensator"]
    devices["counter"] = {"driver": "timed-counter", "pairs": list(bench.pairs), "window_ns": bench.window_ns}
    LAB.update(bench=bench, clock=SimulatedClock(), moves=[], homed=set(devices), quirks={})
    with (
        patch("labctl.bench.rigs.RealClock", lambda: LAB["clock"]),
        patch("labctl.campaign.launch.RealClock", lambda: LAB["clock"]),
        patch("labctl.campaign.launch._awake", lambda *_: nullcontext()),
        patch("platformdirs.user_state_path", lambda name: Path(".state")),  # Benchmarks have several at once.
    ):
        named = {"calibration": calibration} if calibration else {}
        yield save("b.yaml", devices=devices, optics={"source_state": "Phi+"}, **named)


def tune(bench, keys=None, **flags):
    """Return the result, and the bench time."""
    with plugged_in(bench, **keys or {}) as path:
        return labctl.tune(bench=path, report=False, **flags), LAB["clock"].monotonic()


def at_count(bench, number, happens):
    """Let something happen as the counter opens a certain gate."""
    gates = count(1)

    def counting(seconds):
        if next(gates) == number:
            happens()
        return FibreBench.count(bench, seconds)

    bench.count = counting


def kill():
    raise Killed


def mirrors(seed, axes=2, share=1 / 3):
    """Return a bench whose mirrors come in coupled pairs, and stand where they pass a share of the peak."""
    rng = np.random.default_rng([seed, 22])
    names = tuple(f"mirror_{n + 1}" for n in range(axes))
    # Each pair sets the beam's place and its angle at the fibre. Both do nearly the same, so the peak is a ridge.
    pairs = [np.array([[1, rng.uniform(0.6, 1.4)], [1, -1]]) * [[1], [rng.uniform(0.1, 0.3)]] for _ in range(axes // 2)]
    steering = np.zeros((axes, axes))
    for n, pair in enumerate(pairs):
        steering[2 * n : 2 * n + 2, 2 * n : 2 * n + 2] = pair / np.exp(rng.uniform(np.log(0.5), np.log(8)))
    direction = rng.normal(size=axes)
    best = np.linalg.solve(steering, direction / np.linalg.norm(direction) * np.sqrt(-np.log(share)))

    def coupling(at):
        return float(np.exp(-np.sum((steering @ ([at[name] for name in names] - best)) ** 2)))

    return FibreBench(seed, axes=names, coupling=coupling, theta_deg=0, dark_hz=300, window_ns=10, flicker=0.015), names
