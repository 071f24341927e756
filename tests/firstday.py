"""Newly cabled benches for commissioning: the other bench's physics, with motors and gates that take their time."""

from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import yaml
from helpers import save
from otherbench import LAB, PLATES, OtherAxis, OtherBench, OtherCounter

import labctl
from labctl.bench import Axis, AxisStatus, Counter, Motion
from labctl.bench.clock import SimulatedClock
from labctl.bench.devicekeys import plugins

# A PRM1-Z8, a Z825 and an MFF101, at their rated speeds.
MOTIONS = {
    "deg": Motion(unit="deg", limits=(-360, 360), speed_per_s=25, acceleration_per_s2=25, backlash=1, settle_s=0.05),
    "mm": Motion(unit="mm", limits=(0, 25), speed_per_s=2.2, acceleration_per_s2=1.5, tolerance=0.002, settle_s=0.05),
    "slot": Motion(unit="slot", limits=(1, 2), speed_per_s=2, tolerance=0.01, settle_s=0.2),
}
HOMING_S = 20


class TimedMount(Axis):
    def __init__(self, role, motion):
        self.role, self.motion, self.clock = role, motion, LAB["clock"]
        self.origin = self.target = LAB["bench"].commanded[role]
        self.began = self.ends = 0.0

    def start_move(self, position, extra_s=0):
        LAB["moves"].append((self.role, position))
        self.origin, self.target, self.began = self.status().position, position, self.clock.monotonic()
        slowness = LAB["quirks"].get(f"slow {self.role}", 1)
        self.ends = self.began + slowness * self.motion.ramp_s(abs(position - self.origin)) + extra_s
        if f"jammed {self.role}" in LAB["quirks"] and abs(position) > 10:
            self.target = self.origin
        LAB["bench"].move(self.role, self.target)
        LAB["bench"].zero_deg[self.role] = LAB["bench"].zero_deg.get(self.role, 0) + LAB["quirks"].get(
            f"creep {self.role}", 0
        )

    def status(self):
        now = self.clock.monotonic()
        position = float(np.interp(now, [self.began, self.ends + 1e-9], [self.origin, self.target]))
        return AxisStatus(position, now < self.ends, self.role in LAB["homed"] or self.motion.unit == "slot")

    def start_home(self):
        self.start_move(self.motion.home, HOMING_S)
        LAB["homed"].add(self.role)

    def stop(self):
        if f"unstoppable {self.role}" not in LAB["quirks"]:
            LAB["bench"].move(self.role, position := self.status().position)
            self.origin, self.target, self.ends = position, position, self.began


class TimedCounter(Counter):
    before = None

    def gate(self, seconds):
        quirks, bench = LAB["quirks"], LAB["bench"]
        real_s = seconds * quirks.get("gate times", 1) - quirks.get("dead_s", 0)
        LAB["clock"].sleep(seconds * quirks.get("gate times", 1))
        now, old_s = dict(bench.optic), min(quirks.get("stale_s", 0), real_s)
        reading = bench.count(real_s - old_s + 1e-9)
        if old_s:
            bench.optic = self.before or now
            reading += bench.count(old_s)
            bench.optic, self.before = now, dict(now)
        return type(reading).of_outcomes(seconds, reading.outcomes)


class TimedAxisDriver(OtherAxis):
    port: str

    def motion(self):
        return MOTIONS[self.unit]

    def open(self, context, motion):
        return TimedMount(self.port, motion)


class TimedCounterDriver(OtherCounter):
    def open(self, context):
        return TimedCounter()


plugins("labctl.drivers").update(
    {
        "timed": SimpleNamespace(load=lambda: TimedAxisDriver),
        "timed-counter": SimpleNamespace(load=lambda: TimedCounterDriver),
    }
)


@contextmanager
def cabled(bench, quirks=None, without=(), **keys):
    """Write b.yaml, which knows nothing of the bench's faults, and give labctl a clock that jumps."""
    devices = yaml.safe_load(bench.plug_in("b.yaml", without).read_text())["devices"]
    for role, own in devices.items():
        own.update({"driver": "timed-counter"} if role == "counter" else {"driver": "timed", "port": role})
        own.update(keys.get(role, {}))
    LAB.update(clock=SimulatedClock(), moves=[], homed=set(), quirks=quirks or {})
    with (
        patch("labctl.bench.rigs.RealClock", lambda: LAB["clock"]),
        patch("platformdirs.user_state_path", lambda name: Path(".state")),  # Benchmarks have several at once.
    ):
        yield save("b.yaml", devices=devices)


def commission(bench, state=None, quirks=None, without=(), **keys):
    """Return the result, and the bench time."""
    with cabled(bench, quirks, without, **keys) as path:
        return labctl.commission(bench=path, state=state, yes=True, report=False), LAB["clock"].monotonic()


def worn(seed, **changes):
    """A bench in daily use at 500 pairs/s. Every second one has its plates mounted at any angle."""
    bench = OtherBench.in_daily_use(seed, any_angle=seed % 4 > 1, **changes)
    bench.emit("HH", 0.02)
    return bench


def with_fault(kind, rng):
    """Return the changes that give a bench one fault of the first day, its name, and the roles that have it."""
    role = str(rng.choice(PLATES))
    if kind.startswith("swapped"):
        arm = role[-1]
        others = [each for each in PLATES if each != role and (each[-1] == arm) == (kind == "swapped within an arm")]
        other = str(rng.choice(others))
        return {"cables": {role: other, other: role}}, "swapped", {role, other}
    gearings = {"twice or half": (2, 0.5), "2% out": (1.02, 0.98), "reversed": (-1,), "stuck": (0,)}[kind]
    return {"gearing": {role: float(rng.choice(gearings))}}, kind if len(gearings) == 1 else "scale", {role}


KINDS = ("swapped between arms", "swapped within an arm", "twice or half", "2% out", "reversed", "stuck")
