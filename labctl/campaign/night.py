"""Working through a campaign's queue. Like a scan it is idempotent on its journal, so to resume is to run it again."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, TypeVar

import numpy as np

from labctl.bench.rigs import Simulated
from labctl.calibration.series import knowledge_of
from labctl.campaign.access import Access, lack_of_room
from labctl.campaign.file import Settings
from labctl.campaign.light import LightWatch
from labctl.campaign.planning import calibration_parts, opens_night
from labctl.campaign.supervisor import LONG_PAUSE_S, Again, OutOfTime, Supervisor
from labctl.errors import DeviceError, InputError, LabctlError, StorageError
from labctl.optics.model import Optics
from labctl.records.calibrationfile import Calibration, load_calibration, optics_of
from labctl.records.campaignfolder import ENDED
from labctl.records.runfolder import RunFolder
from labctl.routines.routine import Order
from labctl.sequencer.layout import fixed_positions
from labctl.sequencer.planner import stored_plan
from labctl.sequencer.sequence import load_sequence
from labctl.tomography import states
from labctl.tomography.measurements import projector
from labctl.tomography.operators import BASIS_STATES
from labctl.workflows import calibrating
from labctl.workflows.acquiring import Attendant, Request, engine_on
from labctl.workflows.calibrating import CalibrationRequest
from labctl.workflows.routines import RoutineRequest
from labctl.workflows.scanning import ScanRequest

T = TypeVar("T")
_LONGEST_WAIT_S = 600.0
_MOST_RESTARTS = 20  # of one run, for a source whose brightness keeps changing
_PARKING_S = 15.0
_NO_TIME: dict[str, Any] = {"status": "skipped", "reason": "There was no time for it before the stop time."}


class Night:
    def __init__(self, supervisor: Supervisor, access: Access, analyse: Callable[[RunFolder], None]) -> None:
        """``analyse`` is handed each folder whose journal is finished, and must return at once."""
        self._supervisor, self._access, self._analyse = supervisor, access, analyse
        self._folder, self._queue, self._logbook = supervisor.folder, supervisor.folder.queue, supervisor.logbook
        self._settings = Settings.model_validate(self._queue.settings)
        self._calibration = self._latest_calibration()
        self._calibrated_at: float | None = None  # by the monotonic clock
        self._failures = 0
        supervisor.release = access.close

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
            outcome = self._attempt("run", number, self._folder.run(number), lambda: self._scan(number))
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
        file, folder, simulated = self._access.file, self._folder.calibration(number), self._simulated(1, number)
        parts = calibration_parts(self._settings, file.bench, at_start)
        request = CalibrationRequest(file, self._calibration, parts, None, wanted.dwell_s, simulated, None)
        name, outcome = f"Calibration {number + 1} ({', '.join(parts)})", dict(_NO_TIME)
        if folder.exists or not supervisor.stop_at or supervisor.has_time_for(request.series.expected_s() + then_s):
            supervisor.observer.say(name)
            outcome = self._attempt("calibration", number, folder, lambda: request, before=run)
        if outcome["status"] != "done":
            outcome["reason"] += " The runs go on with the calibration before it, if there is one."
        self._end("calibration", number, name, outcome | {"before": run})
        self._calibrated_at = supervisor.clock.monotonic()
        if folder.exists:
            self._analyse(folder)

    def _scan(self, number: int) -> Request:
        job, file, simulated = self._queue.job(number), self._access.file, self._simulated(0, number)
        sequence = load_sequence(self._folder.path / job.file, dwell_s=job.dwell_s) if job.file else None
        if job.routine:
            order = Order.model_validate(job.routine)
            return RoutineRequest(
                order,
                file,
                calibration=self._calibration,
                state=job.state,
                simulated=simulated,
                sequence=sequence,
                notes=job.notes,
            )
        assert sequence
        return ScanRequest(sequence, file, self._calibration, job.state, simulated, seed=number, notes=job.notes)

    def _attempt(
        self,
        kind: str,
        number: int,
        folder: RunFolder,
        make: Callable[[], Request],
        **more: int,
    ) -> dict[str, Any]:
        """Carry a run or a calibration through every failure that may pass. Return how it ended."""
        place = folder.path.relative_to(self._folder.path).as_posix()
        outcome: dict[str, Any] = {"status": "done", "reason": ""}
        self._failures = 0
        try:
            self._persist(lambda: self._supervisor.record(kind, number=number, status="started", folder=place, **more))
            request = make()
            self._acquire(folder, request)
            if kind == "calibration":
                self._calibration = self._persist(lambda: calibrating.finish(folder, report=False))
        except StorageError:
            raise
        except OutOfTime:
            outcome = {"status": "skipped", "reason": "The stop time came first. Its points are kept."}
        except Exception as failure:  # Nothing that goes wrong in one job may end the night.
            cause = str(failure) if isinstance(failure, LabctlError) else f"{type(failure).__name__}: {failure}"
            outcome = {"status": "failed", "reason": cause}
        return outcome | {"folder": place} | _times(folder)

    def _acquire(self, folder: RunFolder, request: Request) -> None:
        supervisor, most = self._supervisor, 0

        def once() -> None:
            nonlocal most
            station = self._access.open(request.simulated)
            with folder.held():
                if not folder.exists:
                    request.create(folder, station)
                attendant = Attendant(supervisor.observer, supervisor.checkpoint, self._light_watch(folder))
                with engine_on(folder, station, attendant) as engine:
                    if self._failures:
                        supervisor.event("recovered", "The bench is open again.", "running", notify=self._was_long())
                    try:
                        request.procedure(folder, engine)
                    finally:
                        if engine.tally.done > most:  # Retries are counted from the last progress.
                            most, self._failures = engine.tally.done, 0

        for _ in range(_MOST_RESTARTS):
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
                self._access.close()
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

    def _light_watch(self, folder: RunFolder) -> LightWatch | None:
        recovery, state = self._settings.recovery, folder.manifest.state
        if not recovery.dark_below_hz:
            return None
        optics = optics_of(self._access.file.bench, folder.calibration)
        if folder.manifest.kind != "calibration":
            swept = (folder.manifest.routine or {}).get("axis", "delay").lower()
            if swept not in ("delay", *optics.bench.analysers):
                return None  # Such a sweep may rightly change the light, or put it out.
            fixed = fixed_positions(stored_plan(folder).steps[0])
            if folder.manifest.routine:
                return LightWatch(self._supervisor, recovery, optics, fixed, lambda label: None)
            return LightWatch(self._supervisor, recovery, optics, fixed, lambda label: _share(optics, state, label))
        assert state
        reference = knowledge_of(optics.bench, folder.calibration, state)
        shares = dict(zip(BASIS_STATES, (np.abs(reference.resting_ket()) ** 2).tolist(), strict=True))
        return LightWatch(self._supervisor, recovery, optics, reference.resting(), shares.get)

    def _simulated(self, kind: int, number: int) -> Simulated | None:
        if not (simulated := self._queue.rehearsal):
            return None
        return replace(simulated, seed=int(np.random.SeedSequence([simulated.seed, kind, number]).generate_state(1)[0]))

    def _latest_calibration(self) -> Calibration | None:
        done = [number for number, record in self._logbook.calibrations.items() if record["status"] == "done"]
        path = self._folder.path / "calibration.yaml"
        if done:
            path = self._folder.calibration(done[-1]).path / calibrating.RESULT
        return load_calibration(path) if path.exists() else None

    def _park(self) -> None:
        if self._access.park(optics_of(self._access.file.bench, self._calibration)):
            self._supervisor.event("parked", "The bench is parked.")


def _share(optics: Optics, state: str | None, label: str) -> float | None:
    if state is None:
        return None
    ratio = 1 if states.is_product(label) else optics.splitter.bell_to_local
    return ratio * float(projector(state) @ projector(label))


def _times(folder: RunFolder) -> dict[str, float]:
    try:
        ledger = folder.ledger()
    except InputError:
        return {}
    kept = [point for point in ledger.points.values() if point.step.purpose != "probe"]
    return {
        "points": len(kept),
        "retaken": len(ledger.voided),
        "counting_s": round(sum(point.seconds for point in kept), 3),
        "moving_s": round(sum(point.motion_s for point in kept), 3),
    }
