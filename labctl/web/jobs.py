"""The console's queue of runs. It is the attendant of each, and waits for the user after any that did not end well."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

from labctl.errors import InputError, Interrupted
from labctl.experiments.attendant import Attendant
from labctl.experiments.base import Experiment
from labctl.experiments.kinds.sweep import Sweep
from labctl.experiments.runner import Runner
from labctl.records.entries import Point
from labctl.records.runfolder import RunFolder
from labctl.sequencer.tally import Tally
from labctl.web.meter import Meter
from labctl.web.news import News
from labctl.web.ownfolder import address_of
from labctl.web.sourceleft import SourceLeft
from labctl.web.worker import Agreed, Task, Worker, explained

MOST_WAITING = 50
_MOST_ENDED = 8  # that are still listed
_SHOWN = (
    "number",
    "title",
    "status",
    "outcome",
    "address",
    "can_resume",
    "calls_for_action",
    "has_mended_file",
    "dip_mm",
)


@dataclass(eq=False)
class Job:
    title: str
    experiment: Experiment[Any]
    agreed: Agreed
    folder: RunFolder | None = None  # It has one from the start if it is being resumed.
    address: str | None = None  # of its folder, if the page may open that
    number: int = 0
    status: str = "waiting"  # and then running, and finished, stopped or failed
    outcome: str = ""  # why it stopped or failed
    can_resume: bool = False
    calls_for_action: bool = False
    has_mended_file: bool = False  # as commissioning may leave
    dip_mm: float | None = None  # as a sweep of the delay may find


class Jobs(Attendant):
    def __init__(
        self,
        runner: Runner,
        worker: Worker,
        news: News,
        meter: Meter,
        source_left: SourceLeft,
        after: Callable[[], None],
    ) -> None:
        """``after`` is called as each run ends, since that may have changed the calibration."""
        self.listed: list[Job] = []
        self.latest: Job | None = None  # that has a folder
        self.is_held = False
        self._runner, self._worker, self._news, self._meter, self._after = runner, worker, news, meter, after
        self._source_left = source_left
        self._numbers, self._progress = count(1), dict[str, float]()
        self._running: Job | None = None
        runner.attendant = self

    @property
    def waiting(self) -> list[Job]:
        return [job for job in self.listed if job.status == "waiting"]

    def add(self, job: Job, at_once: bool) -> None:
        """Put a job at the end of the queue or, ``at_once``, begin it ahead of any that wait."""
        with self._news.changing():
            if len(self.waiting) >= MOST_WAITING:
                raise InputError(f"The queue is at its limit of {MOST_WAITING} runs. For more, build a night.")
            if at_once:
                self._worker.check_idle()
            ended = [each for each in self.listed if each.status not in ("waiting", "running")]
            self.listed = [each for each in self.listed if each not in ended[: 1 - _MOST_ENDED]]
            if job.folder or not self.waiting:  # To resume is to go on with the queue too.
                self.is_held = False
            job.number = next(self._numbers)
            self.listed.append(job)
            if at_once:
                self._begin(job)
            else:
                self.go_on()

    def take_over(self, jobs: Sequence[Job]) -> None:
        """Keep the queue of a bench that has been opened afresh. It waits until the user lets it go on."""
        self.listed, self.is_held = list(jobs), True
        self._numbers = count(max((job.number for job in jobs), default=0) + 1)

    def remove(self, number: str) -> None:
        with self._news.changing():
            self.listed = [job for job in self.listed if job.status != "waiting" or str(job.number) != number]

    def release(self) -> None:
        with self._news.changing():
            self.is_held = False
            self.go_on()

    def go_on(self) -> None:
        """Begin the next job, if the bench is free for it."""
        with self._news.changed:
            if self.waiting and not (self.is_held or self._worker.task or self._worker.is_claimed):
                self._begin(self.waiting[0])

    def numbered(self, number: str) -> Job | None:
        return next((job for job in self.listed if str(job.number) == number), None)

    def state(self) -> dict[str, Any]:
        latest = self.latest
        return {
            "jobs": [_row(job) for job in self.listed],
            "is_held": self.is_held and bool(self.waiting),
            "progress": {"title": self._running.title, **self._progress} if self._running else None,
            "run": latest and latest.folder and latest.folder.path.as_posix(),
            "can_resume": bool(latest and latest.can_resume and not self._worker.task),
        }

    def _begin(self, job: Job) -> None:
        self._worker.begin(Task("Measuring", lambda: self._take(job), job.agreed, lambda why: self._end(job, why)))
        if folder := job.folder:  # A run that is resumed is listed only once.
            stopped = [each for each in self.listed if each.folder and each.folder.path == folder.path]
            self.listed = [each for each in self.listed if each is job or each not in stopped]
        job.status, self._running, self._progress = "running", job, {}

    def _take(self, job: Job) -> None:
        runner = self._runner
        with self._meter.paused():
            if not job.folder:  # It is checked again now, since a job before it may have made a new calibration.
                draft = runner.draft(job.experiment)
                job.experiment, job.folder = draft.experiment, runner.create(draft)
            self.latest, job.address, job.can_resume = job, address_of(job.folder.path), True
            runner.go_on(job.folder, job.experiment)
        job.can_resume = False
        try:
            result = runner.finish(job.folder, report=True)
        finally:
            self._after()
        job.calls_for_action = getattr(result, "calls_for_action", False)
        job.has_mended_file = bool(getattr(result, "corrected", None))
        job.dip_mm = _dip_mm(result)
        self.say(f"Finished. The report is in {job.folder.path}.")

    def _end(self, job: Job, failure: BaseException | None) -> None:
        job.status = "stopped" if isinstance(failure, Interrupted) else "failed" if failure else "finished"
        job.outcome, self._running = explained(failure) if failure else "", None
        if job.can_resume and job.folder:
            job.outcome = f"{job.outcome} {self._source_left.note(job.folder)}".strip()
        self.is_held |= bool(failure) or job.calls_for_action
        self.go_on()

    # What a run tells its attendant.

    def say(self, text: str) -> None:
        self._news.say(text)

    def announce(self, text: str) -> None:
        self._news.say(text, "warning")

    def confirm(self, question: str) -> None:
        if self._worker.may_ask:
            self._worker.ask(question, "Yes, go on")
        else:
            super().confirm(question)

    def way_on(self, command: str) -> str:
        return "To go on, press Resume, here or on the run's page in the view Runs."

    def point(self, point: Point, tally: Tally) -> None:
        self._progress = {"done": tally.done, "total": tally.total, "left_s": tally.left_s}
        if not point.histograms:
            self._meter.show(point.reading)


def _dip_mm(result: object) -> float | None:
    return result.fit.centre if isinstance(result, Sweep) and result.fit and result.fit.model == "dip" else None


def _row(job: Job) -> dict[str, Any]:
    return {name: getattr(job, name) for name in _SHOWN} | {"has_folder": bool(job.folder)}
