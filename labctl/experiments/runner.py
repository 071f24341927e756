"""Taking runs on a held bench, from an experiment's draft to its finished folder.

Commands, scripts, the console and campaigns all move, count and take runs through this one class.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any, Protocol

from labctl.analysis.runs import RunModel
from labctl.bench import Reading
from labctl.bench.benchfile import differences
from labctl.bench.clock import Clock
from labctl.bench.rigs import derived_seed
from labctl.errors import InputError, Interrupted, LabctlError
from labctl.experiments.attendant import Lender
from labctl.experiments.base import Acquisition, Draft, Experiment, R
from labctl.experiments.conditions import Conditions
from labctl.experiments.edits import check_file_is_as_read, check_same_settings, keep_edited_drivers
from labctl.experiments.finishing import doubt_on_resuming
from labctl.experiments.heldbench import HeldBench
from labctl.experiments.moves import Move
from labctl.experiments.registry import experiment_of
from labctl.experiments.setup import Setup
from labctl.files.durable import json_text
from labctl.records.entries import Ledger, Step
from labctl.records.journal import Reader, Writer
from labctl.records.runfolder import TRACE, Manifest, RunFolder, next_folder
from labctl.sequencer.engine import Engine
from labctl.sequencer.planner import stored_plan


class Commands(Protocol):
    """What a user can ask of a bench. Inside the user's own experiment, each is journalled on its way."""

    def move(self, move: Move) -> dict[str, float]: ...

    def home(self, axes: Sequence[str]) -> dict[str, float]: ...

    def positions(self) -> dict[str, float | None]: ...

    def count(self, dwell_s: float | None) -> Reading: ...

    def perform(self, experiment: Experiment[R]) -> R: ...

    def wait(self, seconds: float) -> None: ...

    def record(self, values: Mapping[str, Any]) -> None: ...

    def will_move(self, axes: set[str]) -> None:
        """Hear which axes an experiment is about to move."""


class Runner(HeldBench):
    def __init__(
        self, setup: Setup, trace: str | Path | None = None, clock: Clock | None = None, lender: Lender | None = None
    ) -> None:
        super().__init__(setup, trace, clock, lender)
        self.commands: Commands = self
        self._runs, self._open_runs = 0, 0

    def record(self, values: Mapping[str, Any]) -> None:
        raise InputError("record works only inside a function that is marked @labctl.experiment.")

    def will_move(self, axes: set[str]) -> None:
        pass

    def perform(self, experiment: Experiment[R]) -> R:
        with self.working(), self.attendant.watching(experiment.progress, bool(self.station.bench.manual)):
            result: R = self.finish(self.start(self.draft(experiment)), experiment.report)
            return result

    def resume(self, folder: RunFolder, experiment: Experiment[Any], report: bool, progress: bool) -> Any:
        with self.working(), self.attendant.watching(progress, bool(self.station.bench.manual)):
            self.go_on(folder, experiment)
            return self.finish(folder, report)

    def draft(self, experiment: Experiment[Any], beside: Path | None = None) -> Draft:
        """Check an experiment against this bench, touching no device."""
        setup, seed = self.setup, experiment.seed
        if not setup.is_unattended:
            check_file_is_as_read(setup.file)
        if seed is None and setup.seed is not None:
            # The first run has the bench's own seed, so that it is the run that the command would take.
            seed = derived_seed(setup.seed, self._runs) if self._runs else setup.seed
        if setup.simulated and seed is not None:
            setup = replace(setup, simulated=replace(setup.simulated, seed=int(seed)))
        return experiment.draft(replace(setup, seed=seed, beside=beside or setup.beside))

    def start(self, draft: Draft, place: Path | None = None) -> RunFolder:
        """Make an experiment's folder, at ``place`` if that is given, and take its points."""
        folder = self.create(draft, place)
        self.go_on(folder, draft.experiment)
        return folder

    def create(self, draft: Draft, place: Path | None = None) -> RunFolder:
        setup, station, place = self._setup, self.station, place or draft.experiment.own_folder
        if place:
            RunFolder(place).check_free()
        for remark in draft.remarks:
            self.attendant.say(remark)
        if draft.question:
            self.attendant.confirm(draft.question)
        files, traced = {**setup.file.copies, **draft.files}, StringIO()
        with self._tracing(draft.experiment, self.rig.trace.into(traced, setup.bench.name)):
            station.connect(setup.bench.drivers)
            if draft.calibration:
                if draft.needs_same_devices:
                    draft.calibration.check(setup.bench, setup.origin, station.identities)
                files["calibration.yaml"] = draft.calibration.to_yaml()
            files["plan.json"] = json_text(draft.plan(station.positions()).to_json(), indent=None)
            manifest = draft.manifest(setup, station)
            draft.check_start(manifest)
        files |= {TRACE: traced.getvalue()} if traced.tell() else {}
        # Nothing below can be stopped, so a Stop leaves either no folder or one that can be resumed.
        folder = RunFolder(place or next_folder(*draft.numbered_in))
        with folder.held():
            folder.create(manifest, setup.bench, files)
        self._runs, self._is_untouched = self._runs + 1, False
        return folder

    def go_on(self, folder: RunFolder, experiment: Experiment[Any]) -> None:
        """Take the points that a folder lacks. This is all that starting and resuming do."""
        manifest, station = folder.manifest, self.station
        tracing = self._tracing(experiment, self.rig.trace.into_file(folder.path / TRACE, manifest.bench))
        with self.working(), folder.held(), self._rehearsing(manifest), tracing:
            ledger = Ledger((reader := Reader(folder.journal)).new())
            if ledger.finished:
                return
            self._check_same_bench(folder)
            experiment.check_resumable()
            self.attendant.begin(folder)
            self.attendant.say(f"{manifest.name} on {manifest.bench} ({manifest.origin}), saving to {folder.path}")
            with closing(Writer(reader)) as journal:
                engine = Engine(station, journal, ledger, self.attendant, self.attendant.checkpoint)
                if doubt := doubt_on_resuming(folder, self._setup.file.calibration):
                    engine.record("event", kind="doubt", text=doubt)
                if not manifest.rehearsal and (edit := keep_edited_drivers(folder, self._setup.bench)):
                    engine.event("driver", edit)
                with self._attended(experiment, folder, engine):
                    self._acquire(experiment, Acquisition(RunModel(folder), stored_plan(folder), engine, self))

    def try_out(self, steps: Sequence[Step]) -> Ledger:
        """Take some steps with a journal that is only in memory."""
        with self.working():
            self.station.connect(self.station.bench.drivers)
            Engine(self.station, [], ledger := Ledger(), self.attendant, self.attendant.checkpoint).take(steps)
            return ledger

    def finish(self, folder: RunFolder, report: bool) -> Any:
        """Analyse a finished run. If it was a calibration, use that from now on."""
        experiment = experiment_of(folder)
        result = experiment.finish(folder, report, self.attendant)
        if path := experiment.new_calibration(folder):
            self.change(named_calibration=path)
        return result

    def _acquire(self, experiment: Experiment[Any], acquisition: Acquisition) -> None:
        run, plan, engine = acquisition.run, acquisition.plan, acquisition.engine
        self._set_delays(run.calibration)
        self._set_take_up(run.calibration)
        self.commands.will_move(plan.axes)
        conditions = Conditions(acquisition, self.attendant)
        conditions.take_up()
        if text := self.alignment.announce_undoing(step.positions for step in plan.steps):
            engine.record("event", kind="undone", text=text)
        engine.guard = self.attendant.guard(experiment, acquisition)
        engine.tally.begin(plan)
        experiment.acquire(acquisition)
        conditions.confirm()
        # For a script, which must find the bench as this run leaves it, even if its last point is long past.
        last = engine.ledger.taken[-1].step.positions if plan.steps and not plan.is_outline else self.station.sent
        moved = plan.axes | engine.ledger.moved
        engine.record("finished", left_at={role: x for role, x in last.items() if role in moved})

    @contextmanager
    def _attended(self, experiment: Experiment[Any], folder: RunFolder, engine: Engine) -> Iterator[None]:
        """Stop the motors after any failure, and say how to go on. A run inside another leaves that to the outer."""
        is_inner, self._open_runs = self._open_runs > 0, self._open_runs + 1
        try:
            with nullcontext() if is_inner else self.attendant.acquiring():
                yield
        except BaseException as failure:
            self.station.stop()
            way_on = self.attendant.way_on(experiment.resume_command(folder))
            if is_inner or not way_on or isinstance(failure, InputError):  # Resuming would meet bad input again.
                raise
            if not isinstance(failure, LabctlError | KeyboardInterrupt):
                failure.add_note(f"What was measured is saved in {folder.path}.")
                raise
            tally, kind = engine.tally, type(failure) if isinstance(failure, LabctlError) else Interrupted
            saved = f"{tally.done} of {tally.total} points are saved. " if tally.total else ""
            raise kind(f"{str(failure) or 'Stopped.'} {saved}{way_on}") from failure
        finally:
            self._open_runs -= 1

    @contextmanager
    def _tracing(self, experiment: Experiment[Any], trace: AbstractContextManager[None]) -> Iterator[None]:
        """Keep a trace, if the experiment does. To be played back, it must run from connecting to closing."""
        if not experiment.keeps_trace or self._setup.simulated:
            yield
            return
        self.station.disconnect(everything := list(self.station.bench.drivers))
        with trace:
            try:
                yield
            finally:
                self.station.disconnect(everything)

    @contextmanager
    def _rehearsing(self, manifest: Manifest) -> Iterator[None]:
        """Give the twins a run's own seed and source for as long as it lasts."""
        before = self._setup.simulated
        if not (before and manifest.rehearsal):
            yield
            return
        if self._is_untouched:  # The world that the run began in has gone with its program.
            known = {role: x for role, x in manifest.positions.items() if x is not None}
            self.place({role: x for role, x in known.items() if role not in manifest.unhomed})
            self._is_untouched = False
        self.change(simulated=manifest.rehearsal)
        self.rig.rehearse(manifest.rehearsal, manifest.replay)
        try:
            yield
        finally:
            assert self._setup.simulated
            self.change(simulated=before.making(self._setup.simulated.set_up_for, self.station.bench))

    def _check_same_bench(self, folder: RunFolder) -> None:
        manifest, setup = folder.manifest, self._setup
        if manifest.origin != setup.origin:
            raise InputError(f"{folder.path} holds {manifest.origin} data, and this bench would add {setup.origin}.")
        check_same_settings(manifest.essentials, setup.file)
        self.station.connect(setup.bench.drivers)
        if changes := differences(manifest.identities, self.station.identities):
            raise InputError(f"A device has changed since the run began: {'; '.join(changes)}. Check the ports.")
