"""The inside of an open bench. It owns the devices, the calibration in use, the simulated world and Stop.

Commands, scripts, the console and campaigns all move, count and take runs through this one class.
"""

import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, contextmanager, nullcontext, suppress
from dataclasses import replace
from io import StringIO
from pathlib import Path
from typing import Any, Protocol, Self

from labctl.analysis.runs import RunModel
from labctl.bench import Reading, roles
from labctl.bench.benchfile import differences
from labctl.bench.clock import Clock
from labctl.bench.rigs import Instruments, derived_seed
from labctl.bench.station import Station
from labctl.errors import InputError, Interrupted, LabctlError
from labctl.experiments.alignment import Alignment
from labctl.experiments.attendant import Attendant, AtTerminal, Lender
from labctl.experiments.base import Acquisition, Draft, Experiment, R
from labctl.experiments.conditions import Conditions
from labctl.experiments.edits import check_file_is_as_read, check_same_settings, keep_edited_drivers
from labctl.experiments.finishing import doubt_on_resuming
from labctl.experiments.moves import Move
from labctl.experiments.registry import experiment_of
from labctl.experiments.setup import Setup, starting_positions
from labctl.files.durable import json_text
from labctl.optics.parameters import delays_from, take_up_from
from labctl.records.calibrationfile import Calibration, values_of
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


class Runner:
    """Use as a context manager. Each device is connected when it is first needed."""

    def __init__(
        self, setup: Setup, trace: str | Path | None = None, clock: Clock | None = None, lender: Lender | None = None
    ) -> None:
        if setup.simulated and trace:
            raise InputError("--trace records the bytes of instruments, and a simulation has none.")
        self._setup, self._lender, file = setup, lender, setup.file
        if lender:
            self.rig = lender.rig
        else:
            self.rig = setup.simulated.rig(file, clock) if setup.simulated else Instruments(file.bench, trace)
        self.station = Station(file.bench, self.rig, roles=())
        self.alignment = Alignment(self.station, self._announce)
        self.attendant: Attendant = AtTerminal()
        self.commands: Commands = self
        self._held: ExitStack | None = None
        self._lock, self._tasks = threading.Lock(), 0  # Stop counts only while something is being done.
        self._runs, self._open_runs, self._is_untouched = 0, 0, not lender
        if not setup.simulated:
            self.station.say = self._announce
        elif not lender:
            self.place(starting_positions(self.setup))

    def __enter__(self) -> Self:
        self.hold()
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def hold(self) -> None:
        """Keep other programs off the bench."""
        if not self._held:
            lender, station = self._lender, self.station
            with ExitStack() as stack:
                stack.enter_context(lender.lending(station) if lender else self.rig.reserve(station.bench))
                stack.enter_context(station)
                self._held = stack.pop_all()

    def release(self) -> bool:
        """Stop every motor that was started, and let the bench go. Tell whether it was held."""
        held, self._held = self._held, None
        if held:
            held.close()
        return held is not None

    @property
    def is_held(self) -> bool:
        return self._held is not None

    @property
    def setup(self) -> Setup:
        """The bench as it is now. Its calibration is read afresh, as the file may have been made again."""
        return replace(self._setup)

    def change(self, **fields: Any) -> None:
        """Change fields of the `Setup`, such as the calibration that is named."""
        self._setup = replace(self._setup, **fields)
        self.station.bench = self._setup.bench
        if self._setup.simulated:
            self.rig.rehearse(self._setup.simulated)

    def set_up_for(self, state: str | None) -> None:
        """Tell a simulated world that a state has been asked of it."""
        if self._setup.simulated and state:
            self.change(simulated=self._setup.simulated.making(state, self.station.bench))

    def stop(self, axes: Iterable[str] | None = None) -> None:
        """From any thread, end the move, the count or the run that is under way. Named ``axes`` halt in any case."""
        with self._lock:
            if is_news := self._tasks and not self.rig.halt.is_set():
                self.rig.halt.set()
            if is_news or axes:
                self.station.stop_at_once(axes)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Do something that `stop` can end."""
        if not self._held:
            raise InputError("This bench is no longer open. Use it inside its with block.")
        with self._lock:
            self._tasks += 1
        try:
            yield
        finally:
            with self._lock:
                self._tasks -= 1
                if not self._tasks:
                    self.rig.halt.clear()

    # Moving and counting by hand.

    def move(self, move: Move) -> dict[str, float]:
        setup = self.setup
        with self.working():
            # The first solution finds any fault in the request, and says which axes are needed.
            self.station.connect(targets := move.targets(setup, {}))
            if move.setting or move.state:
                targets = move.targets(setup, self.station.positions())
                if "delay" not in move.axes and self.alignment.was_set("delay", self.station.readings().get("delay")):
                    targets.pop("delay", None)  # Whoever set it was looking for the dip.
                asked_for = (*move.axes, *roles.PROJECTING)
                self.alignment.announce_undoing([{role: x for role, x in targets.items() if role not in asked_for}])
            self.set_up_for(move.state)
            with suppress(InputError):  # An axis can be moved by name even if the calibration is refused.
                self._set_take_up(setup.calibration)
            self._is_untouched = False
            self.alignment.by_name |= move.axes
            return self.station.move(targets)

    def home(self, axes: Sequence[str]) -> dict[str, float]:
        with self.working():
            self._is_untouched = False
            self.station.connect(axes)
            self.station.home(axes)
            return {role: position for role, position in self.station.positions().items() if role in axes}

    def positions(self) -> dict[str, float | None]:
        with self.working():
            self.station.connect(self.station.bench.axes)
            return self.station.readings()

    def count(self, dwell_s: float | None) -> Reading:
        with self.working():
            return self.counter().count(dwell_s or 1.0)

    def wait(self, seconds: float) -> None:
        with self.working():
            self.rig.sleep_unless_stopped(seconds)

    def counter(self) -> Station:
        """Return the station with its counter open and, if that is a time tagger, its delays set."""
        self.station.connect(["counter"])
        if self.station.bench.counter.stated_delays_ns():
            self._set_delays(self.setup.calibration)
        return self.station

    def record(self, values: Mapping[str, Any]) -> None:
        raise InputError("record works only inside a function that is marked @labctl.experiment.")

    def will_move(self, axes: set[str]) -> None:
        pass

    # Experiments.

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

    def _announce(self, text: str) -> None:
        self.attendant.announce(text)

    def _set_delays(self, calibration: Calibration | None) -> None:
        bench = self.station.bench
        self.station.set_delays(delays_from(bench, values_of(bench, calibration)))

    def _set_take_up(self, calibration: Calibration | None) -> None:
        self.station.set_take_up(take_up_from(self.station.bench, calibration.values if calibration else {}))

    def place(self, positions: Mapping[str, float]) -> None:
        """Have twins stand homed at some positions, as if someone had left them there."""
        self.rig.place(positions)
        self.station.sent |= positions
