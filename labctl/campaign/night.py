"""Working through a campaign's queue. Like a scan it is idempotent on its journal, so to resume is to run it again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from labctl.bench.rigs import derived_seed
from labctl.campaign.access import Access, lack_of_room
from labctl.campaign.file import Recovery, Settings
from labctl.campaign.light import LightWatch
from labctl.campaign.planning import calibration_of, opens_night
from labctl.campaign.supervisor import LONG_PAUSE_S, Again, OutOfTime, Supervisor
from labctl.errors import DeviceError, InputError, LabctlError, StorageError
from labctl.experiments.attendant import Attendant
from labctl.experiments.base import Acquisition, Experiment
from labctl.experiments.kinds.calibration import RESULT
from labctl.experiments.registry import experiment_class, experiment_of
from labctl.experiments.script import inner_runs
from labctl.records.campaignfolder import ENDED
from labctl.records.entries import Point
from labctl.records.runfolder import RunFolder
from labctl.sequencer.tally import Tally

T = TypeVar("T")
_LONGEST_WAIT_S = 600.0
_MOST_RESTARTS = 20  # of one run, for a source whose brightness keeps changing
_PARKING_S = 15.0
_NO_TIME: dict[str, Any] = {"status": "skipped", "reason": "There was no time for it before the stop time."}


class _NightWatch(Attendant):
    """Looks after the bench in place of a person."""

    starts_over = True

    def __init__(self, supervisor: Supervisor, recovery: Recovery) -> None:
        self._supervisor, self._recovery = supervisor, recovery

    def point(self, point: Point, tally: Tally) -> None:
        self._supervisor.observer.point(point, tally)

    def say(self, text: str) -> None:
        self._supervisor.observer.say(text)

    def announce(self, text: str) -> None:
        self._supervisor.event("moved", text)

    def checkpoint(self) -> None:
        self._supervisor.checkpoint()

    def guard(self, experiment: Experiment[Any], acquisition: Acquisition) -> LightWatch | None:
        light = experiment.light(acquisition.run, acquisition.plan) if self._recovery.dark_below_hz else None
        return light and LightWatch(self._supervisor, self._recovery, acquisition.run.optics, light)


class Night:
    def __init__(self, supervisor: Supervisor, access: Access, analyse: Callable[[RunFolder], None]) -> None:
        """``analyse`` is handed each folder whose journal is finished, and must return at once."""
        self._supervisor, self._access, self._analyse = supervisor, access, analyse
        self._folder, self._queue, self._logbook = supervisor.folder, supervisor.folder.queue, supervisor.logbook
        self._settings = Settings.model_validate(self._queue.settings)
        self._runner = access.runner
        self._runner.attendant = _NightWatch(supervisor, self._settings.recovery)
        self._calibrated_at: float | None = None  # by the monotonic clock
        self._failures = 0
        supervisor.release = self._runner.release

    def run(self) -> None:
        try:
            for number in range(len(self._queue)):
                if self._logbook.status(number) not in ENDED:
                    self._wait_for(self._queue.round(number).start)
                    self._take_turn(number)
        finally:
            self._park()

    def _wait_for(self, start: datetime) -> None:
        supervisor = self._supervisor
        supervisor.stop_at = None
        if supervisor.clock.now() + timedelta(seconds=1) < start:
            self._park()  # Others may use the bench by day.
            supervisor.event("wait", f"Waiting until {start.astimezone():%a %d %b %H:%M %Z}.", "waiting for its start")
            with supervisor.waiting("schedule"):
                supervisor.sleep_until(start)
            # Some runs may still fit, so this is no reason to stay idle.
            if shortage := lack_of_room(self._folder.path, len(self._queue.jobs)):
                supervisor.event("disk", shortage, notify=True)

    def _take_turn(self, number: int) -> None:
        supervisor, job, stop = self._supervisor, self._queue.job(number), self._queue.round(number).stop
        # The last point and the parking must also be over by the stop time.
        supervisor.stop_at = stop and stop - timedelta(seconds=job.longest_step_s + _PARKING_S)
        name = f"Run {number + 1} of {len(self._queue)} ({', '.join(filter(None, (job.state, job.sequence)))})"
        outcome = dict(_NO_TIME)
        if self._logbook.status(number) == "pending" and supervisor.has_time_for(job.least_s):
            self._calibrate_if_due(number, job.least_s)
        if self._logbook.status(number) == "started" or supervisor.has_time_for(job.least_s - job.longest_step_s):
            supervisor.observer.say(name)
            experiment = experiment_class(job.kind)(**job.options)
            outcome = self._attempt("run", number, self._folder.run(number), experiment)
        self._end("run", number, name, outcome)
        if outcome["status"] == "done":
            self._analyse(self._folder.run(number))

    def _calibrate_if_due(self, run: int, then_s: float) -> None:
        wanted, supervisor, earlier = self._settings.calibrate, self._supervisor, self._logbook.calibrations
        if wanted is None:
            return
        number, last = len(earlier), earlier.get(len(earlier) - 1)
        if self._calibrated_at is None:
            since = datetime.fromisoformat(last["at"] if last else self._queue.created_at)
            since = max(since, self._queue.rounds[0].start)
            self._calibrated_at = supervisor.clock.monotonic() - (supervisor.clock.now() - since).total_seconds()
        at_start = wanted.at_start and opens_night(self._settings, self._queue, run)
        is_due = at_start or supervisor.clock.monotonic() - self._calibrated_at >= 60 * (wanted.every_min or np.inf)
        if last and last["status"] == "started":
            number -= 1
        elif not is_due or (last and last["before"] == run):
            return
        folder = self._folder.calibration(number)
        experiment = calibration_of(self._settings, self._runner.station.bench, at_start)
        name, outcome = f"Calibration {number + 1} ({', '.join(experiment.what or ())})", dict(_NO_TIME)
        self._set_up(notes=())
        expected_s = self._runner.draft(experiment).plan({}).total_s if supervisor.stop_at else 0
        if folder.exists or supervisor.has_time_for(expected_s + then_s):
            supervisor.observer.say(name)
            outcome = self._attempt("calibration", number, folder, experiment, before=run)
        if outcome["status"] != "done":
            outcome["reason"] += " The runs go on with the calibration before it, if there is one."
        self._end("calibration", number, name, outcome | {"before": run})
        self._calibrated_at = supervisor.clock.monotonic()
        if folder.exists:
            self._analyse(folder)

    def _attempt(
        self, kind: str, number: int, folder: RunFolder, experiment: Experiment[Any], **more: int
    ) -> dict[str, Any]:
        """Carry a run or a calibration through every failure that may pass. Return how it ended."""
        place = folder.path.relative_to(self._folder.path).as_posix()
        outcome: dict[str, Any] = {"status": "done", "reason": ""}
        self._failures = 0
        try:
            self._persist(lambda: self._supervisor.record(kind, number=number, status="started", folder=place, **more))
            notes = self._queue.job(number).notes if kind == "run" else ()
            self._acquire(folder, replace(experiment, seed=self._seed(kind, number)), notes)
            outcome["reason"] = " ".join(each["text"] for each in folder.ledger().events if each["kind"] == "disturbed")
            if experiment.new_calibration(folder):  # The next run needs it, so it cannot wait for the analyst.
                self._persist(lambda: self._runner.finish(folder, report=False))
        except StorageError:
            raise
        except OutOfTime:
            outcome = {"status": "skipped", "reason": "The stop time came first. Its points are kept."}
        except Exception as failure:  # Nothing that goes wrong in one job may end the night.
            cause = str(failure) if isinstance(failure, LabctlError) else f"{type(failure).__name__}: {failure}"
            if "\n" in cause and isinstance(failure, LabctlError):  # A traceback is too long for the table of runs.
                self._supervisor.event("traceback", cause)
                cause = failure.cause
            outcome = {"status": "failed", "reason": cause}
        if folder.exists:
            self._put_back(folder)
        return outcome | {"folder": place} | _times(folder)

    def _put_back(self, folder: RunFolder) -> None:
        """Leave the next job the bench as this one found it, even if a user's function has moved the source."""
        try:
            if folder.ledger().moved:
                self._persist(lambda: self._access.put_back(folder))
        except (DeviceError, InputError, OutOfTime) as failure:
            self._supervisor.event(
                "moved", f"What {folder.manifest.name} moved could not be put back. {failure}", notify=True
            )

    def _acquire(self, folder: RunFolder, experiment: Experiment[Any], notes: Sequence[str]) -> None:
        supervisor, runner, most, restarts = self._supervisor, self._runner, 0, 0

        def once() -> None:
            nonlocal most, restarts
            self._access.open()
            self._set_up(notes)
            if self._failures:
                supervisor.event("recovered", "The bench is open again.", "running", notify=self._was_long())
            try:
                with runner.working(), supervisor.relaying_stop(runner.stop):
                    if folder.exists:
                        runner.go_on(folder, experiment_of(folder))
                    else:
                        runner.start(runner.draft(experiment), folder.path)
            except (DeviceError, StorageError, Again):
                if (points := _times(folder).get("points", 0)) > most:  # Retries are counted from the last progress.
                    most, restarts, self._failures = int(points), 0, 0
                raise

        while (restarts := restarts + 1) <= _MOST_RESTARTS:
            try:
                return self._persist(once)
            except Again:
                continue
        raise LabctlError("The run kept being disturbed, by pauses or by changes in the source's brightness.")

    def _persist(self, action: Callable[[], T]) -> T:
        """Do something, with back-off, through the failures of a device or of the disk."""
        supervisor, recovery = self._supervisor, self._settings.recovery
        while True:
            try:
                return action()
            except (DeviceError, StorageError) as failure:
                self._runner.release()
                if self._failures >= recovery.retries:
                    raise
                is_disk, was_long = isinstance(failure, StorageError), self._was_long()
                wait_s, self._failures = self._wait_s(self._failures), self._failures + 1
                text = f"{failure} Retry {self._failures} of {recovery.retries} in {wait_s:g} s."
                urgent = (is_disk and self._failures == 1) or self._was_long() > was_long
                supervisor.event(
                    "retry", text, "waiting for the disk" if is_disk else "waiting for a device", notify=urgent
                )
                with supervisor.waiting("disk" if is_disk else "device"):
                    supervisor.sleep(wait_s)

    def _wait_s(self, failures: int) -> float:
        return float(min(self._settings.recovery.first_wait_s * 2 ** min(failures, 30), _LONGEST_WAIT_S))

    def _was_long(self) -> bool:
        return sum(map(self._wait_s, range(self._failures))) >= LONG_PAUSE_S / 2

    def _end(self, kind: str, number: int, name: str, outcome: dict[str, Any]) -> None:
        self._supervisor.stop_at, stop_at, self._failures = None, self._supervisor.stop_at, 0
        self._persist(lambda: self._supervisor.record(kind, number=number, **outcome))
        self._supervisor.stop_at = stop_at
        if (status := outcome["status"]) != "done":
            verb = "failed" if status == "failed" else "was skipped"
            self._supervisor.event(status, f"{name} {verb}. {outcome['reason']}", notify=status == "failed")

    def _set_up(self, notes: Sequence[str]) -> None:
        """Go by the journal and not by what earlier jobs have left, so that a restart changes nothing."""
        self._runner.change(named_calibration=self._latest_calibration(), simulated=self._queue.rehearsal, notes=notes)

    def _seed(self, kind: str, number: int) -> int:
        rehearsal = self._queue.rehearsal
        return derived_seed(rehearsal.seed, int(kind == "calibration"), number) if rehearsal else number

    def _latest_calibration(self) -> Path | str:
        jobs = [each for number, each in self._logbook.runs.items() if self._queue.job(number).kind == "calibration"]
        done = [each for each in (*self._logbook.calibrations.values(), *jobs) if each["status"] == "done"]
        path = self._folder.path / "calibration.yaml"
        if done:
            path = self._folder.path / max(done, key=lambda each: datetime.fromisoformat(each["at"]))["folder"] / RESULT
        return path if path.exists() else "none"

    def _park(self) -> None:
        self._set_up(notes=())
        if self._access.park():
            self._supervisor.event("parked", "The bench is parked.")


def _times(folder: RunFolder) -> dict[str, float]:
    """Add up the points of a run, and of any runs inside it."""
    try:
        ledger = folder.ledger()
    except InputError:
        return {}
    own = {
        "points": len(ledger.taken),
        "retaken": len(ledger.voided),
        "counting_s": sum(point.seconds for point in ledger.taken),
        "moving_s": sum(point.motion_s for point in ledger.taken),
    }
    inner = [_times(run) for run in inner_runs(folder.path, ledger)]
    return {key: round(value + sum(each.get(key, 0) for each in inner), 3) for key, value in own.items()}
