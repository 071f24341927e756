"""Opening a campaign's bench, opening it again after a failure, and parking it."""

import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from labctl.bench.benchfile import BenchFile, differences, load_bench
from labctl.bench.clock import Clock
from labctl.bench.rigs import Instruments, Simulated
from labctl.bench.station import Station
from labctl.errors import DeviceError, LabctlError
from labctl.optics.model import Optics
from labctl.records.campaignfolder import CampaignFolder
from labctl.sequencer.layout import Layout

_MB_PER_RUN = 1


def lack_of_room(place: Path, runs: int) -> str | None:
    existing = next(path for path in (place.resolve(), *place.resolve().parents) if path.exists())
    free_mb, needed_mb = shutil.disk_usage(existing).free // 10**6, (runs + 5) * _MB_PER_RUN
    return f"The disk of {place} has {free_mb} MB free, and {needed_mb} MB are needed." if free_mb < needed_mb else None


class Access:
    def __init__(self, folder: CampaignFolder, clock: Clock, given: str | Path | None) -> None:
        """``given`` replaces the path of the bench file, if that has moved."""
        self._queue, self._clock = folder.queue, clock
        self._path = Path(given) if given and Path(given).is_file() else Path(folder.queue.bench_path)
        self.file: BenchFile = load_bench(folder.path / "bench.yaml", default_name=folder.queue.bench)
        self._stack = ExitStack()
        self._station: Station | None = None

    def open(self, simulated: Simulated | None) -> Station:
        """Return the open bench. Twins are made anew, since each run has its own state and seed."""
        if self._station and not simulated:
            return self._station
        self.close()
        try:
            if not simulated:
                self._reread()
            rig = simulated.rig(self.file, self._clock) if simulated else Instruments(self.file.bench)
            self._stack.enter_context(rig.reserve(self.file.bench))
            station = self._stack.enter_context(Station(self.file.bench, rig))
        except LabctlError as refusal:  # A bench that someone else holds may be free soon.
            raise DeviceError(str(refusal)) from refusal
        if changes := differences(self._queue.identities, station.identities):
            raise DeviceError(f"A device has changed since the launch: {'; '.join(changes)}. Check the ports.")
        self._station = station
        return station

    def close(self) -> bool:
        """Let the bench go, and tell whether it was open."""
        was_open, self._station = self._station is not None, None
        self._stack.close()
        return was_open

    def park(self, optics: Optics) -> bool:
        """Leave the bench measuring HH, and let it go. Tell whether it was open and got there."""
        try:
            with suppress(LabctlError):
                if self._station:
                    layout = Layout(optics, {})
                    self._station.move(layout.steps([layout.visit("HH", 0)], {})[0].positions)
                    return True
            return False
        finally:
            self.close()

    def _reread(self) -> None:
        """Take new ports from the bench file. Any other change in it is for the next campaign."""
        with suppress(LabctlError):
            if self._path.is_file():
                file = load_bench(self._path, default_name=self._queue.bench)
                if not differences(self.file.bench.essentials() | self._queue.essentials, file.bench.essentials()):
                    self.file = file
