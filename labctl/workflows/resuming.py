"""Going on with a scan, a routine or a calibration that was cut short."""

from datetime import datetime
from pathlib import Path

from labctl.arguments import public
from labctl.bench.benchfile import BenchFile, differences, load_bench
from labctl.bench.clock import SimulatedClock
from labctl.bench.rigs import Rig
from labctl.bench.station import Station
from labctl.errors import InputError
from labctl.records.calibrationfile import Calibration
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.result import Result
from labctl.records.routines import RoutineResult
from labctl.records.runfolder import RunFolder, shell_word
from labctl.workflows import acquiring, calibrating, routines, scanning, setup


@public
def resume(
    folder: str | Path,
    *,
    bench: str | Path | None = None,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> Result | RoutineResult | Calibration:
    """Take the points that a run still lacks. It returns what the run itself would have.

    ``bench`` is needed only if the bench file has moved.
    """
    run = RunFolder(Path(folder).expanduser())
    if CampaignFolder(run.path).exists:
        raise InputError(f"This is a campaign. Go on with: labctl campaign run FILE --out {shell_word(run.path)}")
    procedure = calibrating.acquire if run.manifest.kind == "calibration" else scanning.acquire
    with run.held(), acquiring.watching(progress, attended=bool(run.bench_file.bench.manual)) as observer:
        ledger = run.ledger()
        if not ledger.finished:
            file = current_bench(run, bench)
            rig = _rig(run, file, ledger.last_at, trace)
            with rig.reserve(file.bench), Station(file.bench, rig) as station:
                check_devices(run, station)
                acquiring.attend(procedure, run, station, observer)
        return finish(run, report)


def finish(run: RunFolder, report: bool) -> Result | RoutineResult | Calibration:
    """Write all that follows from a finished journal of any kind."""
    if run.manifest.kind == "calibration":
        return calibrating.finish(run, report)
    return routines.finish(run, report) if run.manifest.routine else scanning.finish(run, report)


def current_bench(run: RunFolder, given: str | Path | None = None) -> BenchFile:
    """Return the bench as its file describes it now, since its ports may have changed, if all else is the same."""
    manifest, original = run.manifest, Path(run.manifest.bench_path)
    file = run.bench_file
    if given or original.is_file():
        file = load_bench(given or original, default_name=manifest.bench)
    for each in (run.bench_file, file):
        # The stored copy supplies the keys that were added to labctl since the run began.
        if changes := differences(run.bench_file.bench.essentials() | manifest.essentials, each.bench.essentials()):
            raise InputError(
                f"{each.file.path} has changed since the run began: {'; '.join(changes)}. "
                "Undo the change to resume, or start a new run."
            )
    # A simulation's optics are in its file, so the stored copy is the bench that the run began on.
    return run.bench_file if manifest.rehearsal and not given else file


def check_devices(run: RunFolder, station: Station) -> None:
    if changes := differences(run.manifest.identities, station.identities):
        raise InputError(f"A device has changed since the run began: {'; '.join(changes)}. Check the ports.")


def _rig(run: RunFolder, file: BenchFile, last_at: str | None, trace: str | Path | None) -> Rig:
    manifest = run.manifest
    if not manifest.rehearsal:
        return setup.rig_for(file, None, trace)
    simulated, began = manifest.rehearsal, datetime.fromisoformat(manifest.created_at)
    elapsed_s = (datetime.fromisoformat(last_at) - began).total_seconds() if last_at else 0.0
    return simulated.rig(file, SimulatedClock(began, simulated.speed, elapsed_s), manifest.replay)
