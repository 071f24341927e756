"""Opening a campaign's bench, opening it again after a failure, and parking it."""

import shutil
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from labctl.bench import roles
from labctl.bench.benchfile import differences, load_bench
from labctl.bench.clock import Clock
from labctl.campaign.leftoff import is_maximising, is_unfinished_upkeep, own_axes
from labctl.errors import DeviceError, LabctlError
from labctl.experiments.attendant import Lender
from labctl.experiments.moves import Move
from labctl.experiments.runner import Runner
from labctl.experiments.setup import Setup
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.runfolder import RunFolder
from labctl.views.formatting import listed

_MB_PER_RUN = 1


def lack_of_room(place: Path, runs: int) -> str | None:
    existing = next(path for path in (place.resolve(), *place.resolve().parents) if path.exists())
    free_mb, needed_mb = shutil.disk_usage(existing).free // 10**6, (runs + 5) * _MB_PER_RUN
    return f"The disk of {place} has {free_mb} MB free, and {needed_mb} MB are needed." if free_mb < needed_mb else None


class Access:
    def __init__(self, folder: CampaignFolder, clock: Clock, given: str | Path | None, lender: Lender | None) -> None:
        """``given`` replaces the path of the bench file, if that has moved."""
        self._queue = queue = folder.queue
        self._lender = lender
        self._path = Path(given) if given and Path(given).is_file() else Path(queue.bench_path)
        file = load_bench(folder.path / "bench.yaml", default_name=queue.bench, copy_of=queue.bench_path)
        calibration = folder.path / "calibration.yaml"
        setup = Setup(file, queue.rehearsal, calibration if calibration.exists() else "none")
        self.runner = Runner(replace(setup, beside=folder.path, is_unattended=True), clock=clock, lender=lender)

    def open(self) -> None:
        runner = self.runner
        if runner.is_held:
            return
        try:
            if not self._queue.rehearsal:
                self._reread()
            runner.hold()
            runner.station.connect(runner.station.bench.drivers)
        except LabctlError as refusal:  # A bench that someone else holds may be free soon.
            raise DeviceError(str(refusal)) from refusal
        if changes := differences(self._queue.identities, runner.station.identities):
            raise DeviceError(f"A device has changed since the launch: {'; '.join(changes)}. Check the ports.")

    def put_back(self, folder: RunFolder, axes: set[str], was_paused: bool = False) -> None:
        """Return some axes, such as the source's, to where a run found them."""
        self.open()
        runner, manifest, motions = self.runner, folder.manifest, self.runner.station.bench.motions
        ledger = folder.ledger()
        moved = axes - set(roles.PROJECTING)
        if manifest.kind == "tune":  # It gives up if someone aligns its axes meanwhile, and that alignment stays.
            moved -= ledger.disturbed
        found = {role: x for role, x in manifest.positions.items() if role in moved and x is not None}
        # A tuning that the stop time has ended in a pause never went on, so it could not notice an alignment.
        if was_paused and is_maximising(folder) and (aligned := self._aligned_away_from(found)):
            runner.attendant.announce(
                f"The tuning's axes stay as they are, since {listed(aligned)} moved in the pause."
            )
            return
        if lost := sorted(moved - (found.keys() - manifest.unhomed)):
            runner.attendant.announce(
                f"{manifest.name} moved {', '.join(lost)}, which had not been homed, and so cannot be put back."
            )
        targets = {role: motions[role].nearest_target(x) for role, x in found.items() if role not in lost}
        with runner.working():
            runner.station.move(targets)

    def park(self, broken_off: RunFolder | None) -> bool:
        """Leave the bench measuring HH, and let it go. Tell whether it was open and got there.

        Upkeep that was ``broken_off`` gives the source back, or the next night would measure what that had left.
        """
        try:
            with suppress(LabctlError):
                if self.runner.is_held and not (self._lender and self._lender.was_stopped):
                    with self.runner.working():  # so that a Stop between the two moves is not lost
                        if broken_off and is_unfinished_upkeep(broken_off):
                            self.put_back(broken_off, own_axes(broken_off))
                        self.runner.move(Move({}, "HH"))
                    return True
            return False
        finally:
            self.runner.release()

    def _aligned_away_from(self, start: dict[str, float]) -> list[str]:
        """Return the axes that someone has moved, other than back to their ``start``."""
        station = self.runner.station
        by_hand, motions = self.runner.alignment.by_hand(station.readings()), station.bench.motions
        return [role for role, x in start.items() if role in by_hand and not motions[role].is_at(by_hand[role], x)]

    def _reread(self) -> None:
        """Take new ports from the bench file. Any other change in it is for the next campaign."""
        with suppress(LabctlError):
            if self._path.is_file():
                file, before = load_bench(self._path, default_name=self._queue.bench), self.runner.station.bench
                if not differences(before.essentials() | self._queue.essentials, file.bench.essentials()):
                    self.runner.change(file=file)
