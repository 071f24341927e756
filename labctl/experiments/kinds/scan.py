"""Take a scan and reconstruct the state."""

from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Annotated

from labctl import flags
from labctl.analysis.datasets import open_dataset
from labctl.analysis.estimate import FitSettings, estimate_all, without_state
from labctl.analysis.exporting import as_fitted
from labctl.analysis.runs import RunModel
from labctl.bench.replay import Recorded, Replay
from labctl.errors import InputError, LabctlError, choose
from labctl.experiments.base import Acquisition, Draft, Light, Measurement
from labctl.experiments.setup import Setup
from labctl.files.durable import write_file, write_output
from labctl.flags import METHODS, DatasetName
from labctl.optics.model import Optics
from labctl.optics.preparing import prepare
from labctl.options import Flag
from labctl.records.countsfile import counts_table
from labctl.records.dataset import Dataset
from labctl.records.entries import Ledger, Point
from labctl.records.headline import write_result
from labctl.records.result import Result
from labctl.records.runfolder import RunFolder
from labctl.sequencer.engine import Observer, Observers
from labctl.sequencer.layout import fixed_positions
from labctl.sequencer.planner import Plan, Planner
from labctl.sequencer.scan import ScanProcedure
from labctl.sequencer.sequence import load_sequence
from labctl.sequencer.tally import Tally
from labctl.tomography import states
from labctl.tomography.measurements import projector


@dataclass(frozen=True)
class Scan(Measurement[Result]):
    """Take a scan into a folder of its own, and reconstruct the state.

    ``sequence`` is a bundled name, a file or a list of projectors. ``state`` prepares, and ``target`` only compares.
    """

    sequence: flags.Projectors
    _: KW_ONLY
    method: flags.Method = "mle"
    order: flags.Order = None
    separate: flags.Separate = False
    replay: Annotated[
        DatasetName | None, Flag("SOURCE", "Have the simulated counter play back these counts.", is_for_commands=True)
    ] = None

    def draft(self, setup: Setup) -> Draft:
        if self.replay is not None and not setup.simulated:
            raise InputError("--replay applies only to a simulation. Add --simulate.")
        sequence = load_sequence(
            self.sequence, setup.beside, dwell_s=self.dwell, order=self.order, separate=self.separate
        )
        scan, replay = self.aimed(setup), None
        if self.replay is not None:  # The counts are what they are, so nothing is prepared.
            replay, target = _recording(self.replay)
            scan = replace(self, state=None, target=self.target or self.state or target, replay=replay.source)
        planner = Planner(sequence, setup.optics, scan.state or scan.target, prepare(setup.optics, scan.state))
        if replay:
            _check_replay(planner, replay)
        settings = sequence.settings
        draft = replace(scan, sequence=sequence.name).drafted(
            setup, sequence.name, partial(planner.plan, seed=setup.seed)
        )
        return replace(
            draft,
            files={"sequence.yaml": sequence.file.text},
            notes=settings.notes,
            remarks=[f"Warning: {warning}" for warning in planner.warnings],
            gives_state=not planner.warnings,
            for_analysis={
                "method": choose("method", self.method, METHODS),
                "protocols": list(sequence.protocols),
                "observation_s": settings.dwell_s * settings.repeats if settings.share_time and not replay else None,
                "drift_degree": planner.drift_degree,
                "precision": settings.precision.model_dump() if settings.precision else None,
                "replay": replay,
            },
        )

    def acquire(self, acquisition: Acquisition) -> None:
        run, engine = acquisition.run, acquisition.engine
        engine.observer = Observers(table := _GrowingTable(run, engine.ledger), engine.observer)
        try:
            ScanProcedure(engine, run, acquisition.plan.steps).run()
        except BaseException:
            engine.station.stop()  # The motors must not wait for a fit.
            table.complete(engine.ledger)
            raise

    def analyse(self, run: RunModel, ledger: Ledger, fit: FitSettings) -> Result:
        return replace(_estimate(run.dataset(ledger), fit), folder=run.folder.path)

    @staticmethod
    def text(result: Result) -> str:
        from labctl.views.terminal import result_text  # A script does not need it.

        return result_text(result)

    def page(self, run: RunModel, ledger: Ledger, result: Result) -> str:
        from labctl.views.report import report_page  # matplotlib is slow to import

        return report_page(run.dataset(ledger), result)

    def finish(self, folder: RunFolder, report: bool, observer: Observer) -> Result:
        run, ledger = RunModel(folder), folder.ledger()
        dataset = run.dataset(ledger)
        write_output(folder.path / "counts.csv", counts_table(as_fitted(dataset)))
        result = replace(_estimate(dataset, FitSettings(folder.manifest.method)), folder=folder.path)
        write_result(folder.path, result.to_json())
        if report:
            write_output(folder.path / "report.html", self.page(run, ledger, result))
        # A list that could never give a state was announced as such. Any other run without one has failed.
        if result.rho is None and not dataset.rows.what_is_missing():
            raise LabctlError(f"{result.warnings[0]} Its counts are saved.")
        return result

    def light(self, run: RunModel, plan: Plan) -> Light:
        fixed, state = fixed_positions(plan.steps[0]), run.manifest.state
        return Light(fixed, partial(_share, run.optics, state)) if state else Light(fixed)


class _GrowingTable(Observer):
    """Lets counts.csv grow with the journal. It is only a copy, so failing to write it stops nothing."""

    def __init__(self, run: RunModel, ledger: Ledger) -> None:
        self._run, self._path, self._is_whole = run, run.folder.path / "counts.csv", False
        with suppress(OSError, LabctlError):
            write_file(self._path, counts_table(run.unfitted(ledger.measured)), patience_s=0.5)
            self._is_whole = True

    def point(self, point: Point, tally: Tally) -> None:
        if self._is_whole and point.enters_matrix:
            self._is_whole = False  # A table with a row missing from its middle would mislead.
            with suppress(OSError), self._path.open("ab", buffering=0) as table:
                table.write(counts_table(self._run.unfitted([point]), has_headings=False).encode())
                self._is_whole = True

    def complete(self, ledger: Ledger) -> None:
        """Add the model of the fit to the table of a scan that was cut short, so that it reads back as the folder."""
        with suppress(OSError, LabctlError):
            write_file(self._path, counts_table(as_fitted(self._run.dataset(ledger))), patience_s=0.5)


def _estimate(dataset: Dataset, fit: FitSettings) -> Result:
    try:
        return estimate_all(dataset, fit)
    except LabctlError as refusal:
        return without_state(dataset, fit.method, refusal)


def _share(optics: Optics, state: str, label: str) -> float:
    ratio = 1 if states.is_product(label) else optics.splitter.bell_to_local
    return ratio * float(projector(state) @ projector(label))


def _recording(name: DatasetName) -> tuple[Replay, str | None]:
    """Return a source's counts as a replay, and its target."""
    dataset = open_dataset(name)
    rows = (dataset.by_labels or dataset).rows.pooled()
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
