"""An emulator for each device of a bench, all acting on one simulated set of optics."""

import select
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import yaml

from labctl.bench.benchfile import BenchFile
from labctl.bench.clock import PacedClock
from labctl.bench.rigs import Simulated
from labctl.errors import InputError
from labctl.files.durable import storing, write_file
from labctl.files.locks import hold

from ..world import World
from . import ports
from .abacus import AbacusUnit
from .apt import AptController, AptRack
from .base import Emulator, Hand
from .counters import De2Board, KeysightUnit, ScpiUnit, Tdc1Unit
from .elliptec import ElliptecBus
from .newport import NewportChain
from .setpoint import SetpointUnit, thorlabs_console
from .xps import XpsController
from .zaber import ZaberChain

_EMULATORS: dict[str, type[Emulator]] = {
    **dict.fromkeys(("kdc101", "tdc001", "kbd101", "k10cr1", "k10cr2", "kst101", "bsc201", "mff101"), AptController),
    **dict.fromkeys(("bsc202", "bsc203"), AptRack),
    "xps": XpsController,
    "zaber": ZaberChain,
    "elliptec": ElliptecBus,
    "smc100": NewportChain,
    "abacus": AbacusUnit,
    "tdc1": Tdc1Unit,
    "de2": De2Board,
    "keysight": KeysightUnit,
    "scpi": ScpiUnit,
    "setpoint": SetpointUnit,
    "manual": Hand,
}
_HEADER = "# Written by labctl emulate. Its ports work only while that command runs.\n"


class Rack:
    def __init__(self, file: BenchFile, simulated: Simulated, speedup: float, folder: Path) -> None:
        self.world = World(file, PacedClock(), simulated, speedup)
        self.emulators: dict[str, Emulator] = {}
        self.has_pty = ports.HAS_PTY
        self._file, self._folder = file, folder
        self._wires: dict[Emulator, ports.Port] = {}
        self._lock, self._stopping = threading.Lock(), threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def start(self) -> str:
        """Open the ports, and return the bench file that points at them."""
        bench, devices, buses = self.world.bench, {}, {}
        for role, driver in bench.drivers.items():
            name = bench.counter_name if role == "counter" else bench.axes[role].driver_name
            if name not in _EMULATORS:
                message = f"there is no emulator for the driver {name}. To rehearse with it, use --simulate."
                raise self._file.file.error(message, "devices", role, "driver")
            place = driver.where or role
            if place not in buses:
                named_model = thorlabs_console(self.world, role) if name == "setpoint" else None
                buses[place] = named_model or _EMULATORS[name](self.world, role)
                self._wires[buses[place]] = self._port(name, role)
            self.emulators[role] = buses[place]
            keys = {
                key: value
                for key, value in self._file.file.data["devices"][role].items()
                if key not in ("usb_serial", "backend") and (self.has_pty or key != "baud")
            }
            key = "hand" if name == "manual" else next((key for key in ("resource", "host") if key in keys), "port")
            devices[role] = keys | {key: self._wires[buses[place]].name}
        self._thread.start()
        # A calibration of the real bench says nothing about the emulated one.
        kept = {key: value for key, value in self._file.file.data.items() if key != "calibration"}
        data = kept | {"version": 1, "name": bench.name, "emulated": True, "devices": devices}
        return _HEADER + yaml.safe_dump(data, sort_keys=False, default_flow_style=None, width=200)

    def unplug(self, role: str) -> None:
        with self._lock:
            self._wires.pop(self.emulators[role]).close()

    def close(self) -> None:
        self._stopping.set()
        if self._thread.is_alive():
            self._thread.join()
        while self._wires:
            self._wires.popitem()[1].close()

    def _port(self, driver_name: str, role: str) -> ports.Port:
        keys, pattern = self.world.bench.drivers[role].model_dump(), "{}"
        if driver_name == "xps":
            return ports.Switchboard()
        if "resource" in keys:
            is_serial = keys.get("baud") or keys["resource"].upper().startswith(("ASRL", "COM"))
            if not (is_serial and self.has_pty):
                return ports.Loopback("TCPIP0::127.0.0.1::{}::SOCKET")
            pattern = "ASRL{}::INSTR"
        return ports.Pty(self._folder / role, pattern) if self.has_pty else ports.Loopback("socket://127.0.0.1:{}")

    def _serve(self) -> None:
        while not self._stopping.is_set():
            with self._lock:
                handles = [handle for port in self._wires.values() for handle in port.handles()]
                for emulator, port in self._wires.items():
                    port.serve(emulator)
            try:
                select.select(handles, [], [], 0.006)
            except (OSError, ValueError):  # A port was unplugged just now.
                time.sleep(0.003)


@contextmanager
def emulate(file: BenchFile, simulated: Simulated, speedup: float, out: Path) -> Iterator[Rack]:
    """Serve a bench's emulators. ``out`` appears in one step, once all of them listen."""
    if simulated.emits and file.bench.preparers:
        raise InputError(f"The bench {file.bench.name} prepares its own states, so give --state to labctl run instead.")
    with storing(out):
        if out.exists() and not out.read_bytes().startswith(_HEADER[:27].encode()) and out.stat().st_size:
            raise InputError(f"{out} exists and was not written by labctl emulate. Choose another name.")
    folder = out.resolve().with_name(f".{out.name}.ports")
    rack = Rack(file, simulated, speedup, folder)
    with ExitStack() as stack:
        stack.callback(_remove, folder)
        stack.enter_context(hold(folder / "emulate.lock", f"The emulated bench {out}"))
        stack.callback(rack.close)
        with storing(folder):
            text = rack.start()
        write_file(out, text)
        yield rack


def _remove(folder: Path) -> None:
    with suppress(OSError):
        if [path.name for path in folder.iterdir()] == ["emulate.lock"]:
            (folder / "emulate.lock").unlink()
        folder.rmdir()
