"""Checking a bench and moving it by hand, outside any run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from labctl.arguments import public
from labctl.bench import Reading
from labctl.bench.benchfile import Bench, BenchFile
from labctl.bench.rigs import Rig
from labctl.bench.station import Station
from labctl.errors import DeviceError, InputError, choose, quoted, within
from labctl.optics.model import Optics
from labctl.optics.parameters import delays_from, optics_from
from labctl.optics.solve import prepare
from labctl.records.answers import Checkup, DeviceCheck, SerialPort
from labctl.records.calibrationfile import values_of
from labctl.sequencer.layout import Layout
from labctl.tomography import states
from labctl.workflows import setup


class OpenBench:
    """A bench that is held against other processes. Each device is connected when it is first needed."""

    def __init__(self, file: BenchFile, station: Station, calibration: str | Path | None) -> None:
        self.name, self.origin = file.bench.name, station.rig.origin
        self._file, self._bench, self._station, self._calibration = file, file.bench, station, calibration

    @public
    def move(self, what: str, position: float | str | None = None, *, state: str | None = None) -> dict[str, float]:
        """Move an axis to a position, or the bench to a projector, ``local`` or ``bell``. Return the read-backs."""
        # The first solution finds any fault in the request, and says which axes are needed.
        targets = self.targets(what, position, state=state)
        self._station.connect(targets)
        if position is None:
            targets = self.targets(what, state=state, start=self._station.positions())
        return self._station.move(targets)

    def targets(
        self,
        what: str,
        position: float | str | None = None,
        *,
        state: str | None = None,
        start: dict[str, float] | None = None,
    ) -> dict[str, float]:
        """Return where `move` would send the axes from ``start``, touching no device."""
        if position is not None:
            targets = self._axis_target(what, str(position))
        elif what.lower() in self._bench.axes:
            raise InputError(f"Give a position for {what}.")
        elif what.lower() in ("local", "bell"):
            targets = self.optics.mode_positions(what.lower())
        else:
            layout = Layout(self.optics, prepare(self.optics, state, start or {}) if state else {})
            targets = layout.steps([layout.visit(states.canonical(what), 0)], start or {})[0].positions
        self._bench.check(targets)
        return targets

    @cached_property
    def optics(self) -> Optics:
        """The bench as its file and its calibration describe it."""
        return optics_from(self._bench, self._values)

    def home(self, *axes: str) -> dict[str, float]:
        """Home some motors, or all of them. Return their positions."""
        named = [choose("axis of this bench", axis, self._bench.axes) for axis in axes]
        chosen = [role for role in dict.fromkeys(named or self._bench.axes) if role not in self._bench.manual]
        self._station.connect(chosen)
        self._station.home(chosen)
        return {role: position for role, position in self._station.positions().items() if role in chosen}

    @public
    def count(self, dwell: float = 1.0) -> Reading:
        """Count for ``dwell`` seconds wherever the axes stand."""
        within("The dwell", dwell, 0.001, 3600)
        self._station.connect(["counter"])
        if self._bench.counter.stated_delays_ns():
            self._station.set_delays(delays_from(self._bench, self._values))
        return self._station.count(dwell)

    def describe(self, positions: dict[str, float]) -> list[tuple[str, str]]:
        """Return each axis with its position and unit, as text."""
        return [
            (role, motion.show(positions[role])) for role, motion in self._bench.motions.items() if role in positions
        ]

    @cached_property
    def _values(self) -> dict[str, float]:
        return values_of(self._bench, setup.choose_calibration(self._file, self._calibration, self.origin))

    def _axis_target(self, axis: str, position: str) -> dict[str, float]:
        role = choose("axis of this bench", axis, self._bench.axes)
        named: dict[str, float] = self._bench.axes[role].mount.model_dump().get("positions") or {}
        try:
            return {role: named[position.lower()] if position.lower() in named else float(position)}
        except ValueError:
            names = "".join(f" or {name}" for name in named)
            raise InputError(f"{quoted(position)} is not a position. Give a number{names}.") from None


@public
@contextmanager
def open_bench(
    bench: str | Path | None = None,
    *,
    simulate: bool = False,
    calibration: str | Path | None = None,
    trace: str | Path | None = None,
) -> Iterator[OpenBench]:
    """Hold a bench, to ``move``, ``home`` and ``count``. Leaving the block stops every motor that it started."""
    file = setup.choose_bench(bench, simulate)
    rig = setup.rig_for(file, setup.simulation(simulate, None, None), trace)
    with rig.reserve(file.bench), Station(file.bench, rig, roles=()) as station:
        station.say = lambda text: print(text, file=sys.stderr, flush=True)
        yield OpenBench(file, station, calibration)


@public
def doctor(
    bench: str | Path | None = None, *, ports: bool = False, simulate: bool = False, trace: str | Path | None = None
) -> Checkup:
    """Check each device of a bench, moving nothing. ``ports`` lists this PC's serial ports without opening them."""
    listed = []
    if ports:
        from serial.tools import list_ports

        listed = [
            SerialPort(port=port.device, usb_serial=port.serial_number, description=port.description)
            for port in list_ports.comports()
        ]
        if not (bench or simulate):
            return Checkup(ports=listed, bench=None, origin=None, devices=[])
    file = setup.choose_bench(bench, simulate)
    rig = setup.rig_for(file, setup.simulation(simulate, None, None), trace)
    with rig.reserve(file.bench):
        devices = [_examine(file.bench, rig, role) for role in file.bench.drivers]
    return Checkup(ports=listed, bench=file.bench.name, origin=rig.origin, devices=devices)


def _examine(bench: Bench, rig: Rig, role: str) -> DeviceCheck:
    found = DeviceCheck(role=role, port=bench.drivers[role].where)
    try:
        with Station(bench, rig, [role]) as station:
            found = replace(found, identity=station.identities[role])
            if role == "counter":
                reading = station.count(0.4)
                rate_hz = reading.coincidences / reading.seconds
                hint = "" if rate_hz else ". If the light is on, check the channels and the window"
                return replace(found, rate_hz=rate_hz, text=f"{rate_hz:.0f} coincidences/s{hint}")
            if role in bench.manual:
                return replace(found, text="set by the operator")
            status = station.status(role)
            where = "in transit" if status.position is None else f"at {bench.motions[role].show(status.position)}"
            text = f"homed, {where}" if status.homed else f"not homed (a run homes it), {where}"
            return replace(found, homed=status.homed, position=status.position, text=text)
    except DeviceError as error:
        return replace(found, ok=False, text=error.cause)
