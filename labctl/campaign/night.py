"""Working through a campaign's queue. Like a scan it is idempotent on its journal, so to resume is to run it again."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, TypeVar

from labctl.bench.rigs import derived_seed
from labctl.calibration import series
from labctl.campaign import upkeep
from labctl.campaign.access import Access, lack_of_room
from labctl.campaign.file import Recovery, Settings
from labctl.campaign.labfile import news_from_the_lab, tell_the_lab
from labctl.campaign.leftoff import about_source_left, axes_to_put_back
from labctl.campaign.light import LightWatch
from labctl.campaign.supervisor import LONG_PAUSE_S, Again, OutOfTime, Supervisor
from labctl.errors import DeviceError, InputError, LabctlError, StorageError
from labctl.experiments.attendant import Attendant
from labctl.experiments.base import Acquisition, Experiment
from labctl.experiments.kinds.calibration import RESULT, Calibrate
from labctl.experiments.registry import experiment_class, experiment_of
from labctl.experiments.script import inner_runs
from labctl.records.calibrationfile import load_calibration
from labctl.records.campaignfolder import ENDED, UPKEEP
from labctl.records.entries import Point
from labctl.records.runfolder import RunFolder
from labctl.records.vouching import standing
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
        self._done_at: dict[str, float] = {}  # the last of each kind of upkeep, by the monotonic clock
        self._failures = 0
        self._under_way: RunFolder | None = None
        supervisor.release = self._runner.release

    def run(self) -> None:
        try:
            for number in range(len(self._queue)):
                if self._logbook.status(number) not in ENDED:
                    self._wait_for(self._queue.round(number).start)
                    self._take_turn(number)
                if self._settings.check and upkeep.closes_night(self._settings, self._queue, number):
                    self._check_last_runs(number)
            self._take_news()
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
        # The last point, any closing check and the parking must also be over by the stop time.
        reserve_s = job.longest_step_s + upkeep.closing_check_s(self._settings) + _PARKING_S
        supervisor.stop_at = stop and stop - timedelta(seconds=reserve_s)
        name = f"Run {number + 1} of {len(self._queue)} ({', '.join(filter(None, (job.state, job.sequence)))})"
        outcome = dict(_NO_TIME)
        # Any tuning that was cut short goes on first. It has left the source anywhere, and no check could work then.
        self._keep_up("tune", {"before": number}, is_due=False)
        since_s = {kind: self._time_since_s(kind) for kind in UPKEEP}
        self._take_news()
        for kind in UPKEEP:
            if self._logbook.status(number) == "pending":
                self._keep_up_if_due(kind, number, since_s, job.least_s)
        if self._logbook.status(number) == "pending" and upkeep.lacked_tuning(self._folder, self._logbook, number):
            for kind in ("calibration", "tune"):
                at_start = upkeep.opens_night(self._settings, self._queue, number)
                self._keep_up(kind, {"before": number, "again": 1}, True, at_start, job.least_s)
        is_pending = self._logbook.status(number) == "pending"
        if is_pending and self._settings.tune and upkeep.lost_tuning(self._folder, self._logbook, number):
            self._keep_up("tune", {"before": number, "again": 1}, True, then_s=job.least_s)
        if self._logbook.status(number) == "started" or supervisor.has_time_for(job.least_s - job.longest_step_s):
            supervisor.observer.say(name)
            experiment = experiment_class(job.kind)(**job.options)
            outcome = self._attempt("run", number, self._folder.run(number), experiment)
        self._end("run", number, name, outcome)
        if outcome["status"] == "done":
            self._analyse(self._folder.run(number))

    def _take_news(self) -> None:
        """Journal and announce any change that the lab has found or made."""
        calibration = upkeep.latest_calibration(self._folder, self._logbook)
        if not (record := news_from_the_lab(self._folder, self._logbook.vouching, calibration)):
            return
        self._persist(lambda: self._supervisor.record("news", **record))
        then = "will check it" if self._settings.check else "marks its runs. A new campaign would use the lab's"
        text = f"Warning: {record['news']}. This campaign keeps its own calibration, and {then}."
        self._supervisor.event("check", text, notify=True)

    def _keep_up_if_due(self, kind: str, run: int, since_s: Mapping[str, float], then_s: float) -> None:
        at_start = upkeep.opens_night(self._settings, self._queue, run)
        is_due = upkeep.is_due(kind, self._settings, at_start, since_s)
        if kind == "check" and self._settings.check and self._logbook.vouching.wants_check:
            is_due = True
        if kind == "tune" and not is_due:
            is_due = upkeep.has_fallen(self._settings, self._folder, self._logbook, run)
        # With no time for the run, none begins. But one that was cut short must still end, and give the source back.
        is_due = is_due and self._supervisor.has_time_for(then_s)
        if self._keep_up(kind, {"before": run}, is_due, at_start, then_s):
            self._done_at |= dict.fromkeys(UPKEEP if at_start else [kind], self._supervisor.clock.monotonic())

    def _check_last_runs(self, run: int) -> None:
        if self._logbook.status(run + 1) == "pending":  # Otherwise that night is long past.
            stop = self._queue.round(run).stop
            self._supervisor.stop_at = stop and stop - timedelta(seconds=_PARKING_S)
            self._keep_up("check", {"after": run}, is_due=bool(self._logbook.vouching.unchecked))

    def _time_since_s(self, kind: str) -> float:
        clock, earlier = self._supervisor.clock, self._logbook.upkeep[kind]
        if kind not in self._done_at:
            since = datetime.fromisoformat(earlier[len(earlier) - 1]["at"] if earlier else self._queue.created_at)
            since = max(since, self._queue.rounds[0].start)
            self._done_at[kind] = clock.monotonic() - (clock.now() - since).total_seconds()
        return clock.monotonic() - self._done_at[kind]

    def _keep_up(
        self, kind: str, place: dict[str, int], is_due: bool, at_start: bool = False, then_s: float = 0
    ) -> bool:
        """Go on with some upkeep, or begin one that is due, once in each ``place``. Tell whether it did."""
        supervisor, earlier = self._supervisor, self._logbook.upkeep[kind]
        number, last = len(earlier), earlier.get(len(earlier) - 1)
        if last and last["status"] == "started":
            number, place = number - 1, place | ({"again": 1} if "again" in last else {})
        elif not is_due or (last and place.items() <= last.items()):
            return False
        folder, outcome = self._folder.upkeep(kind, number), dict(_NO_TIME)
        experiment = upkeep.experiment(kind, self._settings, self._runner.station.bench, at_start)
        name = f"{UPKEEP[kind].capitalize()} {number + 1}"
        if isinstance(experiment, Calibrate):
            name += f" ({', '.join(experiment.what or ())})"
        if folder.exists or supervisor.has_time_for(self._expected_s(experiment) + then_s):
            supervisor.observer.say(name)
            outcome = self._attempt(kind, number, folder, experiment, **place)
        if outcome["status"] != "done" and kind == "calibration":
            cause = outcome["reason"].removesuffix(".")
            outcome["reason"] = f"{cause}. The runs go on with the calibration before it, if there is one."
        self._end(kind, number, name, outcome | place)
        if folder.exists:
            self._analyse(folder)
        return True

    def _expected_s(self, experiment: Experiment[Any]) -> float:
        self._set_up(notes=())
        with suppress(InputError):  # The attempt will say what is wrong.
            return self._runner.draft(experiment).plan({}).total_s if self._supervisor.stop_at else 0.0
        return 0.0

    def _attempt(
        self, kind: str, number: int, folder: RunFolder, experiment: Experiment[Any], **more: int
    ) -> dict[str, Any]:
        """Carry a run or some upkeep through every failure that may pass. Return how it ended."""
        place = folder.path.relative_to(self._folder.path).as_posix()
        outcome: dict[str, Any] = {"status": "done", "reason": ""}
        self._failures, self._under_way = 0, folder
        try:
            self._persist(lambda: self._supervisor.record(kind, number=number, status="started", folder=place, **more))
            notes = self._queue.job(number).notes if kind == "run" else ()
            self._acquire(folder, replace(experiment, seed=self._seed(kind, number)), notes)
            outcome["reason"] = " ".join(each["text"] for each in folder.ledger().events if each["kind"] == "disturbed")
            if experiment.kind() in UPKEEP:  # The next run needs its outcome, so that cannot wait for the analyst.
                outcome |= self._persist(lambda: self._conclude(folder))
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
            if experiment.kind() == "check":
                outcome["no_verdict"] = True
        if folder.exists and (experiment.kind(), outcome["status"]) != ("tune", "done"):
            self._put_back(folder)
        self._under_way = None
        return outcome | {"folder": place} | _times(folder)

    def _conclude(self, folder: RunFolder) -> dict[str, Any]:
        """Analyse some upkeep, and return what its record must say of the calibration that it leaves."""
        result, is_check = self._runner.finish(folder, report=False), folder.manifest.kind == "check"
        if folder.manifest.kind == "tune":
            if result.warnings:
                self._supervisor.event("tune", " ".join([result.finding, *result.warnings]))
            return {
                "finding": result.finding,
                "fidelity_before": result.as_prepared,
                "fidelity_before_error": result.errors.as_prepared,
                "fidelity": result.fidelity,
                "fidelity_error": result.errors.fidelity,
            }
        if is_check and (result.warnings or not result.passed):
            self._supervisor.event("check", " ".join([result.finding, *result.warnings]), notify=True)
        after, is_whole = load_calibration(folder.path / RESULT), "plates" in series.findings(folder.ledger())
        if is_check:
            tell_the_lab(self._folder, folder.calibration, after.last_check)
        finding = {"finding": result.finding} if is_check else {}
        return standing(after, is_check, is_whole) | finding

    def _put_back(self, folder: RunFolder) -> None:
        """Leave the next job the bench as this one found it, even if a user's function has moved the source."""
        try:
            if moved := axes_to_put_back(folder):
                was_paused = self._folder.request == "pause" and not self._runner.is_held
                if was_paused:  # The pause has freed the bench, and someone may be aligning it.
                    with self._supervisor.ignoring_stop_time():
                        self._supervisor.checkpoint()
                self._persist(lambda: self._access.put_back(folder, moved, was_paused))
        except (DeviceError, InputError, OutOfTime) as failure:
            self._supervisor.event(
                "moved", f"What {folder.manifest.name} moved could not be put back. {failure}", notify=True
            )

    def _acquire(self, folder: RunFolder, experiment: Experiment[Any], notes: Sequence[str]) -> None:
        supervisor, runner, most, restarts = self._supervisor, self._runner, 0, 0

        def once() -> None:
            nonlocal most, restarts
            if self._folder.request == "pause":  # It comes before the job, which should find what is aligned in it.
                supervisor.checkpoint()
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
        self._failures = 0
        with self._supervisor.ignoring_stop_time():
            self._persist(lambda: self._supervisor.record(kind, number=number, **outcome))
        if (status := outcome["status"]) != "done":
            verb = "failed" if status == "failed" else "was skipped"
            self._supervisor.event(status, f"{name} {verb}. {outcome['reason']}", notify=status == "failed")

    def _set_up(self, notes: Sequence[str]) -> None:
        """Go by the journal and not by what earlier jobs have left, so that a restart changes nothing."""
        calibration = upkeep.latest_calibration(self._folder, self._logbook)
        self._runner.change(named_calibration=calibration, simulated=self._queue.rehearsal, notes=notes)

    def _seed(self, kind: str, number: int) -> int:
        rehearsal = self._queue.rehearsal
        kinds = ("run", "calibration", "check", "tune")
        return derived_seed(rehearsal.seed, kinds.index(kind), number) if rehearsal else number

    def _park(self) -> None:
        self._set_up(notes=())
        self._supervisor.source_warning = about_source_left(self._under_way) if self._under_way else ""
        if self._access.park(self._under_way):
            self._supervisor.source_warning = ""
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
