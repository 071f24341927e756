"""All that one console holds. Its bench can be opened afresh after an edit, and there may be none yet."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from labctl.bench.clock import PacedClock
from labctl.errors import InputError, Interrupted, LabctlError
from labctl.experiments.edits import check_file_is_as_read
from labctl.experiments.setup import Setup
from labctl.files.text import locate
from labctl.flags.bench import ConsoleOptions
from labctl.web import benchtext, calibrated, keeping
from labctl.web.controls import Controls
from labctl.web.followed import Followed
from labctl.web.jobs import Job
from labctl.web.news import News
from labctl.web.nights import Nights
from labctl.web.offers import Offers
from labctl.web.ownfolder import is_own
from labctl.web.worker import Agreed, Task
from labctl.workflows.opening import runner_for

_NO_BENCH: dict[str, Any] = {"name": "", "caution": "", "doing": "", "axes": [], "faults": [], "rates": None}


class Lab:
    def __init__(self, options: ConsoleOptions) -> None:
        self.news, self.offers, self.followed = News(), Offers(options.experiment), Followed()
        self.problem = ""  # why no bench is open
        self.is_simulated, self.may_use_instruments = options.simulate, not options.simulate
        self._options, self._clock = options, PacedClock(options.speed or 1)  # The threads share the clock.
        # The calibration that is named in place of the bench file's. Twins must never lend theirs to instruments.
        self._calibrations: dict[str, str | Path | None] = dict.fromkeys(("instruments", "twins"), options.calibration)
        self._open: tuple[Controls, Nights] | None = None
        self._stack, self._changing, self._openings = ExitStack(), threading.RLock(), 0
        self._kept_jobs: list[Job] = []  # the queue, while the bench is closed
        self._stopped_at = 0  # the version of the news at the last Stop
        self.bench_path = benchtext.DEFAULT if benchtext.DEFAULT.exists() else None
        if options.bench or options.simulate:
            self.bench_path = locate("bench", options.bench or "ideal", "labctl.config")
            self._open_bench()
        else:
            self.reload()  # What is wrong with a file that nobody has named is shown on the page, to be mended there.

    @property
    def controls(self) -> Controls:
        return self._opened()[0]

    @property
    def nights(self) -> Nights:
        return self._opened()[1]

    @property
    def setup(self) -> Setup | None:
        return opened[0].runner.setup if (opened := self._open) else None

    @property
    def is_rehearsing(self) -> bool:
        """Whether twins stand in for the instruments for a while."""
        return self.is_simulated and self.may_use_instruments

    def state(self, after: int | None) -> dict[str, Any]:
        """Return what every view shows, first waiting a moment for something newer than the version ``after``."""
        self.news.wait_past(after)
        with self.news.changed:
            opened, messages = self._open, self.news.messages
            found = opened[0].state(after) if opened else dict(_NO_BENCH)
            found |= {"version": self.news.version, "opening": self._openings, "has_bench": bool(opened)}
        told = {"messages": [each["text"] for each in messages[-4:]], "log": messages, "problem": self.problem}
        return found | told | (opened[1].state() if opened else {})

    def stop(self) -> None:
        """Halt the motors, hold the queue, and end any night unless that is paused or waiting for its start."""
        with self.news.changing():
            self._stopped_at = self.news.version
        if opened := self._open:
            controls, nights = opened
            nights.stop_if_it_has_the_bench()  # first, or the night would park the bench as it ends
            controls.stop()
            nights.stop_unless_resting()

    @contextmanager
    def heeding_stop(self, seen: int | None) -> Iterator[None]:
        """Let Stop also end a command that was given before it, and was still on its way or being checked.

        ``seen`` is the version of the news that the page had at the click. A program gives none.
        """
        given_at = self.news.version if seen is None else seen
        if self._stopped_at > given_at:
            raise InputError("Stop was pressed meanwhile, so this has not begun.")
        yield
        if self._stopped_at > given_at:  # It has begun by now, so it must be stopped too.
            self.stop()

    def close(self) -> None:
        with self._changing:
            self._open = None
            self._stack.close()

    def reload(self, simulate: bool | None = None) -> None:
        """Open the bench afresh from its file, on its instruments or on twins."""
        if simulate is False and not self.may_use_instruments:
            raise InputError("This console was started with --simulate, so it never touches an instrument.")
        with self._holding_still():
            if simulate not in (None, self.is_simulated) and self._open and self.controls.jobs.waiting:
                raise InputError(f"The queue is meant for the {self._devices}. Remove its runs in Measure first.")
            self._reopen(self.is_simulated if simulate is None else simulate)

    def save_bench(self, text: str, based_on: str) -> str:
        """Replace the bench file, unless that is no longer the text which the edit was ``based_on``."""
        with self._holding_still():
            if benchtext.text_of(self.bench_path) != based_on:
                advice = "Copy what you have typed, press Discard the edits, and edit it again."
                raise InputError(f"{self.bench_path} was changed elsewhere meanwhile. {advice}")
            file, before = benchtext.checked(text, self.bench_path), self.setup
            backup, self.bench_path = benchtext.save(file.file.path, text), file.file.path
            is_same = before and (before.bench.name, before.file.calibration) == (file.bench.name, file.calibration)
            self._reopen(self.is_simulated, keeps_calibration=bool(is_same))
        return f"Saved {self.bench_path}." + (f" The old file is {backup}." if backup else "")

    def name_calibration(self, path: Path | None) -> str:
        """Have the bench file name a calibration, or none, so that the next day begins with that."""
        check_file_is_as_read(file := self.controls.runner.setup.file)
        if self.is_rehearsing or (self.is_simulated and calibrated.may_name_real_calibration(file)):
            raise InputError("The bench file is the instruments', so twins may not change its calibration.")
        return self.save_bench(benchtext.naming(file, path), benchtext.text_of(self.bench_path))

    def drop_calibration(self) -> str:
        """Name no calibration, and clear the place of the next one, which would build on any file there."""
        old = calibrated.in_the_way(self.controls.runner.setup)
        said = self.name_calibration(None)
        if old and is_own(old):
            said += f" {old.name} is now {benchtext.back_up(old)}."
            old.unlink()
        return said

    def keep(self, role: str, agreed: Agreed) -> None:
        """Keep an axis's position, once the user has seen what that changes."""
        controls, runner = self.controls, self.controls.runner
        if self.nights.is_active:
            raise InputError("A night keeps the bench file that it began with. End it first, or keep this afterwards.")

        def keep() -> None:
            check_file_is_as_read(runner.setup.file)
            runner.positions()
            kept = keeping.kept(runner.setup, role, controls.axes.positions)
            if controls.worker.may_ask:
                controls.worker.ask(kept.question, "Keep it")
            check_file_is_as_read(runner.setup.file)
            backup, self.bench_path = kept.save(), kept.file.file.path
            runner.change(file=kept.file)
            runner.alignment.by_name.pop(role, None)  # It is now labctl's own setting.
            self.news.say(f"Kept in {self.bench_path}." + (f" The old file is {backup}." if backup else ""), "notice")

        controls.worker.begin(Task("Keeping a position", keep, agreed))

    def _jobs(self) -> list[Job]:
        return self._open[0].jobs.listed if self._open else self._kept_jobs

    @property
    def _devices(self) -> str:
        return "twins" if self.is_simulated else "instruments"

    def _opened(self) -> tuple[Controls, Nights]:
        if not (opened := self._open):
            raise InputError(self.problem or "There is no bench yet. Make its file in the view Bench.")
        return opened

    @contextmanager
    def _holding_still(self) -> Iterator[None]:
        """Refuse while anything is under way, and let nothing begin."""
        with self._changing:
            if not (opened := self._open):
                yield
                return
            controls, nights = opened
            if nights.is_active:
                raise InputError("A night still needs the bench as it is. End that first.")
            with controls.worker.reserved("Loading its file"):
                yield

    def _reopen(self, simulate: bool, keeps_calibration: bool = True) -> None:
        old = self._open and self._open[0]
        if old:
            self._calibrations[self._devices] = old.runner.setup.named_calibration
            if self.is_simulated:  # The new twins are placed by the latest readings.
                with suppress(LabctlError, Interrupted):
                    old.runner.positions()
        if not keeps_calibration:
            self._calibrations = dict.fromkeys(self._calibrations)
        self._kept_jobs = self._jobs()
        if simulate != self.is_simulated:
            if any(job.status == "waiting" for job in self._kept_jobs):
                self.news.say(f"The queue was meant for the {self._devices}, and is now empty.", "warning")
            self._kept_jobs = []
        self.close()
        was_simulated, self.is_simulated, self.problem = self.is_simulated, simulate, ""
        try:
            if self.bench_path:
                self._open_bench(old if was_simulated == simulate else None)
        except LabctlError as refusal:
            self.problem = str(refusal)
        finally:
            with self.news.changing():
                self._openings += 1

    def _open_bench(self, old: Controls | None = None) -> None:
        simulate = self.is_simulated
        options = replace(self._options, bench=self.bench_path, calibration=self._calibrations[self._devices])
        if self.is_rehearsing:
            options = replace(options, simulate=True, trace=None)
        with ExitStack() as stack:
            runner = stack.enter_context(runner_for(options, self._clock))
            if old:  # An edit of the file moves no motor, and undoes no alignment.
                stood = {role: x for role, x in old.axes.positions.items() if role in runner.station.bench.axes}
                runner.place(stood if simulate else {})
                by_hand = old.runner.alignment.by_name
                runner.alignment.by_name = {role: by_hand[role] for role in by_hand.keys() & stood.keys()}
            controls = Controls(runner, self.news)
            controls.jobs.take_over(self._kept_jobs)
            stack.enter_context(controls.working())
            stack.callback((nights := Nights(controls, self.offers, self.news)).close)
            self._stack, self._open = stack.pop_all(), (controls, nights)
