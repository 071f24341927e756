"""A twin of each device interface, acting on the simulated bench."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from labctl.bench import Axis, AxisStatus, Counter, Histogram, Reading, TimingCounter
from labctl.bench.benchfile import Bench, BenchFile
from labctl.bench.clock import Clock
from labctl.bench.replay import Replay
from labctl.bench.rigs import Rig, Simulated
from labctl.errors import DeviceError
from labctl.tomography import states

from .world import World

_SAME_PROJECTOR = 0.85  # The paper's projectors overlap by 0.5 at most, so flawed plates still find theirs.


class _Cable:
    """Fails during its device's outage, and stays dead until the device is opened again."""

    def __init__(self, world: World, role: str) -> None:
        self._world, self._role = world, role
        self._opened = world.clock.monotonic()
        self.check()

    def check(self) -> None:
        world = self._world
        if world.truth.outages and world.outage_s(self._role, self._opened, world.clock.monotonic() + 1e-6):
            if motor := world.motors.get(self._role):
                motor.stop()
                motor.lose_home()
            raise DeviceError("it does not answer. Check its cable and power.")


class TwinAxis(Axis):
    def __init__(self, world: World, role: str) -> None:
        self.identity = f"twin of {role}"
        self._cable, self._motor, self._clock = _Cable(world, role), world.motors[role], world.clock
        queues = [motion.queue for motion in world.bench.motions.values() if motion.queue]
        self._takes_turns = queues.count(world.bench.motions[role].queue or "") > 1

    def start_move(self, position: float) -> None:
        self._cable.check()
        self._motor.move(position)
        if self._takes_turns:
            self._clock.sleep(self._motor.arrives_at - self._clock.monotonic())

    def start_home(self) -> None:
        self._cable.check()
        self._motor.home()

    def status(self) -> AxisStatus:
        self._cable.check()
        return AxisStatus(self._motor.position, self._motor.moving, self._motor.homed)

    def stop(self) -> None:
        self._motor.stop()


class TwinCounter(TimingCounter):
    identity = "twin of counter"

    def __init__(self, twins: "Twins") -> None:
        self._twins, self._world, self._cable = twins, twins.world, _Cable(twins.world, "counter")

    def gate(self, seconds: float) -> Reading:
        if self._twins.replay:
            return self._replayed(self._twins.replay)
        began = self._wait(seconds)
        return replace(self._world.count(began, began + seconds), seconds=seconds)

    def set_delays(self, delays_ns: Mapping[str, float]) -> None:
        self._world.delays_ns = dict(delays_ns)

    def histograms(self, seconds: float, pairs: Sequence[str], reach_ns: float, bin_ns: float) -> list[Histogram]:
        began, edges = self._wait(seconds), np.arange(-reach_ns, reach_ns + bin_ns, bin_ns)
        counts = [self._world.histogram(began, began + seconds, pair, edges) for pair in pairs]
        return [Histogram(edges[:-1] + bin_ns / 2, each) for each in counts]

    def _replayed(self, replay: Replay) -> Reading:
        """Return the recorded count of whichever projector the optics now make."""
        made = self._world.projector(self._world.clock.monotonic())
        overlaps = np.abs(np.array([states.parse(row.projector) for row in replay.rows]).conj() @ made) ** 2
        if overlaps.max() < _SAME_PROJECTOR:
            raise DeviceError(f"the optics make {states.describe(made)}, which the replayed data does not hold.")
        row = replay.rows[int(overlaps.argmax())]
        self.sleep_unless_stopped(row.seconds)
        return Reading(row.counts, row.seconds)

    def _wait(self, seconds: float) -> float:
        """Let a gate pass, and return when it began."""
        clock = self._world.clock
        self.sleep_unless_stopped(self._world.bench.counter.overhead_s(seconds))
        began = clock.monotonic()
        self.sleep_unless_stopped(seconds)
        self._cable.check()
        return began


class Twins(Rig):
    origin = "simulated"

    def __init__(self, file: BenchFile, clock: Clock, simulated: Simulated) -> None:
        super().__init__()
        self.clock, self.world = clock, World(file, clock, simulated)
        self.rehearse(simulated)

    def open_axis(self, bench: Bench, role: str) -> Axis:
        return TwinAxis(self.world, role)

    def open_counter(self, bench: Bench) -> Counter:
        return TwinCounter(self)

    def begin(self, step_id: str) -> None:
        self.world.noise = np.random.default_rng([self._seed, zlib.crc32(step_id.encode())])

    def rehearse(self, simulated: Simulated, replay: Replay | None = None) -> None:
        self._seed, self.replay = simulated.seed, replay
        self.world.set_source(simulated)

    def place(self, positions: Mapping[str, float]) -> None:
        for role, position in positions.items():
            self.world.motors[role].place(position / self.world.bench.motions[role].true_scale, is_homed=True)
