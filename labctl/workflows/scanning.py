"""Planning and running a scan."""

import json
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from labctl.analysis.datasets import DatasetName, open_dataset
from labctl.analysis.estimate import METHODS, FitSettings, as_fitted, estimate_all, without_state
from labctl.analysis.runs import RunModel
from labctl.arguments import public
from labctl.bench.benchfile import BenchFile
from labctl.bench.replay import Recorded, Replay
from labctl.bench.rigs import Simulated
from labctl.bench.station import Station
from labctl.errors import InputError, LabctlError, choose, within
from labctl.files.durable import write_output
from labctl.records.calibrationfile import Calibration, optics_of
from labctl.records.countsfile import counts_table
from labctl.records.result import Result
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Engine
from labctl.sequencer.planner import Plan, Planner, stored_plan
from labctl.sequencer.scan import Scan
from labctl.sequencer.sequence import Sequence, load_sequence
from labctl.tomography import states
from labctl.tomography.measurements import what_is_missing
from labctl.workflows import acquiring, setup


@public
def plan(
    sequence: str | Path,
    *,
    bench: str | Path | None = None,
    state: str | None = None,
    dwell: float | None = None,
    order: str | None = None,
    separate: bool = False,
    calibration: str | Path | None = None,
    seed: int = 0,
) -> Plan:
    """Return every step of a sequence, starting from the home positions. No device is touched."""
    within("The seed", seed, 0, 2**63)
    file = setup.choose_bench(bench, simulate=True)
    optics = optics_of(file.bench, setup.choose_calibration(file, calibration, None))
    loaded = load_sequence(sequence, dwell_s=dwell, order=order, separate=separate)
    if state is None and loaded.needs_state:
        state = file.bench.layout.source_state
    return Planner(loaded, optics, state).plan({}, seed)


@public
def run(
    sequence: str | Path,
    *,
    bench: str | Path | None = None,
    simulate: bool = False,
    state: str | None = None,
    dwell: float | None = None,
    out: str | Path | None = None,
    calibration: str | Path | None = None,
    method: str = "mle",
    seed: int | None = None,
    mix: float = 0.0,
    speed: float | None = None,
    replay: DatasetName | None = None,
    order: str | None = None,
    separate: bool = False,
    note: str | None = None,
    trace: str | Path | None = None,
    report: bool = True,
    progress: bool = False,
) -> Result:
    """Take a scan into a folder of its own, and reconstruct the state."""
    simulated = setup.simulation(simulate, seed, speed, mix)
    if replay is not None and not simulate:
        raise InputError("--replay applies only to a simulation. Add --simulate.")
    loaded = load_sequence(sequence, dwell_s=dwell, order=order, separate=separate)
    file = setup.choose_bench(bench, simulate)
    chosen = setup.choose_calibration(file, calibration, setup.origin_of(file, simulated))
    request = ScanRequest(loaded, file, chosen, state, simulated, method, replay, seed, notes=[note] if note else [])
    rig = setup.rig_for(file, request.simulated, trace, request.replay)
    with acquiring.watching(progress, attended=bool(file.bench.manual)) as observer:
        for warning in request.planner.warnings:
            observer.say(f"Warning: {warning}")
        place, prefix = (Path(out).expanduser(), None) if out else (Path("runs"), "")
        return finish(acquiring.start(request, file.bench, rig, observer, place, prefix), report)


class ScanRequest:
    """Making one checks everything that can be checked without a device."""

    def __init__(
        self,
        sequence: Sequence,
        file: BenchFile,
        calibration: Calibration | None,
        state: str | None,
        simulated: Simulated | None,
        method: str = "mle",
        replay: DatasetName | None = None,
        seed: int | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        self._notes = [*notes, *sequence.settings.notes]
        self.procedure: acquiring.Procedure = acquire
        self._file, self._calibration, self._method = file, calibration, choose("method", method, METHODS)
        self._seed = simulated.seed if simulated else seed
        self.replay, self.simulated = None, simulated
        if state is not None:
            states.parse(state)
        if replay is not None:
            self.replay, target = _recording(replay)
            state = state or target
        elif simulated:
            state = state or file.bench.layout.source_state or "Phi+"
            self.simulated = simulated if file.bench.preparers else replace(simulated, emits=state)
        self.planner = Planner(sequence, optics_of(file.bench, calibration), state, prepares=replay is None)
        if self.replay:
            _check_replay(self.planner, self.replay)

    def create(self, folder: RunFolder, station: Station) -> None:
        sequence, calibration = self.planner.sequence, self._calibration
        settings, plan = sequence.settings, self.planner.plan(station.positions(), self._seed)
        files = {
            "bench.yaml": self._file.file.text,
            "sequence.yaml": sequence.file.text,
            "plan.json": json.dumps(plan.to_json()) + "\n",
        }
        if calibration:
            calibration.check(self._file.bench, station.rig.origin, station.identities)
            files["calibration.yaml"] = calibration.to_yaml()
        manifest = setup.manifest_for(
            self._file,
            station,
            self.simulated,
            self._notes,
            kind="scan",
            name=sequence.name,
            state=self.planner.state,
            method=self._method,
            protocols=list(sequence.protocols),
            observation_s=settings.dwell_s * settings.repeats if settings.share_time and not self.replay else None,
            drift_degree=self.planner.drift_degree,
            precision=settings.precision.model_dump() if settings.precision else None,
            replay=self.replay,
        )
        folder.create(manifest, files)


def acquire(folder: RunFolder, engine: Engine) -> None:
    if not engine.ledger.finished:
        Scan(engine, RunModel(folder), stored_plan(folder).steps).run()
        engine.record("finished")


def finish(folder: RunFolder, report: bool) -> Result:
    """Write all that follows from a finished journal. The bench is not needed."""
    dataset, manifest = RunModel(folder).dataset(folder.ledger()), folder.manifest
    write_output(folder.path / "counts.csv", counts_table(as_fitted(dataset)))
    try:
        result = estimate_all(dataset, FitSettings(manifest.method))
    except LabctlError as refusal:
        result = without_state(dataset, manifest.method, refusal)
    result = replace(result, folder=folder.path)
    write_output(folder.path / "result.json", json.dumps(result.to_json(), indent=1, allow_nan=False) + "\n")
    if report:
        from labctl.views.report import report_page  # matplotlib is slow to import

        write_output(folder.path / "report.html", report_page(dataset, result))
    # A list that could never give a state was announced as such. Any other run without one has failed.
    if result.rho is None and not what_is_missing(dataset.rows.operators):
        raise LabctlError(f"{result.warnings[0]} Its counts are saved.")
    return result


def _recording(name: DatasetName) -> tuple[Replay, str | None]:
    """Return a source's counts as a replay, and its target."""
    dataset = open_dataset(name)
    rows = dataset.rows.pooled()
    numbers = (column.tolist() for column in (rows.counts, rows.seconds, rows.efficiency, rows.background))
    recorded = tuple(Recorded(*row) for row in zip(rows.labels, *numbers, strict=True))
    return Replay(dataset.name, dataset.notes, recorded), dataset.target


def _check_replay(planner: Planner, replay: Replay) -> None:
    settings, bench = planner.sequence.settings, planner.optics.bench
    if len(bench.pairs) > 1:
        raise InputError(
            f"A replay has one count for each setting, and {bench.name} counts several. Leave out --bench."
        )
    if absent := sorted(planner.projectors - {row.projector for row in replay.rows}):
        raise InputError(f"{replay.source} cannot be replayed here: it lacks {', '.join(absent)}.")
    # Recorded counts that came twice would pass for twice the data, with error bars too small.
    scanned = [wanted.projector for group in planner.sequence.wanted for wanted in group]
    revisits = settings.repeats * settings.passes > 1 or len(set(scanned)) < len(scanned)
    if revisits or settings.reference or settings.recentre or settings.precision:
        raise InputError("A replay has one count for each projector, so its sequence may take each only once.")
