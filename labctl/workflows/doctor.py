"""Checking each device of a bench."""

from dataclasses import replace
from pathlib import Path

from labctl.bench.station import Station
from labctl.errors import DeviceError
from labctl.flags.bench import OpenOptions
from labctl.options import public
from labctl.records.answers import Checkup, DeviceCheck, SerialPort
from labctl.workflows.opening import runner_for


@public
def doctor(
    bench: str | Path | None = None, *, ports: bool = False, simulate: bool = False, trace: str | Path | None = None
) -> Checkup:
    """Check each device of a bench, and change nothing. ``ports`` lists this PC's serial ports, and opens none."""
    listed = []
    if ports:
        from serial.tools import list_ports

        listed = [
            SerialPort(port=port.device, usb_serial=port.serial_number, description=port.description)
            for port in list_ports.comports()
        ]
        if not (bench or simulate):
            return Checkup(ports=listed, bench=None, origin=None, devices=[])
    with runner_for(OpenOptions(bench, simulate=simulate, trace=trace)) as runner:
        station = runner.station
        station.rig.only_looks = True
        devices = []
        for role in station.bench.drivers:
            devices.append(examine(station, role))
            station.disconnect([role])
    return Checkup(ports=listed, bench=station.bench.name, origin=station.rig.origin, devices=devices)


def examine(station: Station, role: str) -> DeviceCheck:
    bench = station.bench
    found = DeviceCheck(role=role, port=bench.drivers[role].where)
    is_spared = station.rig.only_looks and station.rig.origin != "simulated"
    try:
        station.connect([role])
        found = replace(found, identity=station.identities[role])
        if role == "counter" and bench.counter.needs_settings() and is_spared:
            return replace(found, text="answers. Counting changes its settings, so that is left to labctl count")
        if role == "counter":
            reading = station.count(0.4)
            rate_hz = reading.coincidences / reading.seconds
            hint = "" if rate_hz else ". If the light is on, check the channels, and try: labctl count"
            return replace(found, rate_hz=rate_hz, text=f"{rate_hz:.0f} coincidences/s{hint}")
        if role in bench.manual:
            return replace(found, text="set by the operator")
        status = station.status(role)
        where = "in transit" if status.position is None else f"at {bench.motions[role].show(status.position)}"
        text = f"homed, {where}" if status.homed else f"not homed (a run that moves it homes it), {where}"
        return replace(found, homed=status.homed, position=status.position, text=text)
    except DeviceError as error:
        return replace(found, ok=False, text=error.cause)
