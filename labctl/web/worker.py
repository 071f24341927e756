"""The one thread that moves the console's bench. It does one task at a time, and may put a question to the page."""

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from labctl.errors import InputError, Interrupted, LabctlError
from labctl.experiments.runner import Runner
from labctl.views.formatting import listed
from labctl.web.news import News

_IDLE_S = 0.25  # between two looks at the axes

# What the user has agreed to. An axis's bare name allows its homing. The page is asked about anything else.
# A program could answer no question, so it gives None and is asked none.
Agreed = Collection[str] | None


@dataclass(frozen=True)
class Task:
    doing: str  # as the page shows it, such as Moving
    act: Callable[[], object]
    agreed: Agreed = None
    ended: Callable[[BaseException | None], None] = lambda failure: None  # told even if it was stopped before it began


class Worker:
    def __init__(self, runner: Runner, news: News) -> None:
        self.task: Task | None = None
        self.question: dict[str, Any] | None = None
        self._runner, self._news = runner, news
        self.was_stopped = False  # since the last task was begun
        self.is_claimed = False  # whether a night is waiting for the bench
        self._has_task, self._is_answered = threading.Event(), threading.Event()
        self._reserved_for, self._has_ended, self._agrees = "", False, False
        runner.station.before_homing = self._ask_before_homing

    @property
    def doing(self) -> str:
        return task.doing if (task := self.task) else self._reserved_for

    @property
    def may_ask(self) -> bool:
        return (task := self.task) is not None and task.agreed is not None

    def check_idle(self) -> None:
        if doing := self.doing:
            raise InputError(f"The bench is busy {doing.lower()}. Wait, or press Stop.")

    def begin(self, task: Task) -> None:
        with self._news.changing():
            self.check_idle()
            self.task, self.was_stopped = task, False
            self._has_task.set()

    @contextmanager
    def reserved(self, doing: str) -> Iterator[None]:
        """Refuse every task while another thread does something that needs the bench to be idle."""
        with self._news.changing():
            self.check_idle()
            self._reserved_for = doing
        try:
            yield
        finally:
            self._reserved_for = self._reserved_for if self._has_ended else ""

    def stop(self) -> None:
        """Halt every motor, even one that another program has started."""
        with self._news.changed:
            self.was_stopped = True
            self._runner.stop(self._runner.station.bench.axes)

    def ask(self, text: str, button: str) -> None:
        """Return once the user has agreed. A refusal ends the task, as Stop does."""
        with self._news.changing():
            self._is_answered.clear()
            self.question = {"number": self._news.version, "text": text, "button": button}
        try:
            while not self._is_answered.wait(0.02):
                self._runner.rig.check_halt()
            self._runner.rig.check_halt()
            if not self._agrees:
                raise Interrupted("Cancelled.")
        finally:
            with self._news.changing():
                self.question = None

    def answer(self, number: str, agrees: bool) -> None:
        """A second click must not answer the next question."""
        with self._news.changed:
            if self.question and str(self.question["number"]) == number and not self._is_answered.is_set():
                self._agrees = agrees
                self._is_answered.set()

    def work_until(self, closing: threading.Event, idle: Callable[[], None]) -> None:
        while self.task or not closing.is_set():
            if self._has_task.wait(_IDLE_S) and (task := self.task):
                failure = self._try(task)
                with self._news.changing():
                    self._has_task.clear()
                    self.task = None
                    task.ended(failure)
            else:
                with suppress(Exception):  # Whatever is wrong will be told when a task meets it.
                    idle()
        self._has_ended = True

    def _try(self, task: Task) -> BaseException | None:
        try:
            with self._runner.working():
                if self.was_stopped:
                    raise Interrupted("Stopped.")
                task.act()
        except Interrupted as stop:
            self._news.say(str(stop), "warning")
            return stop
        except Exception as failure:  # The console must outlive whatever a task does.
            self._news.say(explained(failure), "error")
            return failure
        return None

    def _ask_before_homing(self, axes: Sequence[str]) -> None:
        agreed = self.task.agreed if self.task else None
        if agreed is not None and (others := [role for role in axes if role not in agreed]):
            self.ask(homing_question(others), "It is clear: home")


def homing_question(axes: Sequence[str]) -> str:
    return f"This homes {listed(axes)}, which may take the whole travel. Is the way clear?"


def explained(failure: BaseException) -> str:
    return str(failure) if isinstance(failure, LabctlError | Interrupted | OSError) else f"{failure!r}. This is a bug."
