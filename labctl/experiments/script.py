"""Journalling what a user's function asks of the bench, so that to resume it is simply to call it again.

Call number n leaves two decisions. ``call n`` is what was asked, and ``answer n`` is what came of it. The second time,
a call that has its answer touches no device.
"""

import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from labctl.bench import Reading
from labctl.bench.rigs import derived_seed
from labctl.errors import DeviceError, InputError, StorageError, quoted
from labctl.experiments.base import Acquisition, Draft, Experiment, Measurement, R
from labctl.experiments.moves import Move
from labctl.experiments.runner import Runner
from labctl.files.durable import write_file
from labctl.records.entries import Ledger, Step
from labctl.records.keyed import plain
from labctl.records.runfolder import RunFolder

MOST_CHARACTERS = 100_000  # of the values in one record


class Diverged(InputError):
    """The function does not ask what it asked before."""


class Script:
    def __init__(
        self, acquisition: Acquisition, defaults: Measurement[Any], beside: Path, edited_code: str | None
    ) -> None:
        """The runs and counts that give no dwell or target take those of ``defaults``.

        ``edited_code`` is the function's file, if that is no longer as the run began with it.
        """
        self._runner: Runner = acquisition.runner
        self._engine, self._run, self._defaults = acquisition.engine, acquisition.run, defaults
        self._beside, self._edited_code = beside, edited_code
        self._outer = self._runner.commands
        self._calls, self._runs = 0, 0
        self._left_at: dict[str, float] = {}  # where the calls so far have left the axes that they moved
        self._waited_s = 0.0  # since the last move
        self._unlike: set[str] = set()  # recorded values that came out differently the second time
        self._failure: BaseException | None = None

    @contextmanager
    def following(self) -> Iterator[None]:
        """Journal all that is asked of the bench within the block, which must ask all that it asked before."""
        alignment = self._runner.alignment  # What it does depends on what was set by hand before it first began.
        alignment.by_name = dict(self._engine.decide("set by hand", lambda: dict(alignment.by_name)))
        self._runner.commands = self
        try:
            yield
        finally:
            self._runner.commands = self._outer
            if self._failure:  # even if the function caught it
                raise self._failure
        if asked := self._engine.ledger.decisions.get(f"call {self._calls + 1}"):
            raise self._diverged("ended", asked)
        self._record_differences()

    def move(self, move: Move) -> dict[str, float]:
        def act() -> dict[str, float]:
            targets, runner = move.targets(self._runner.setup, {}), self._runner
            named = {role: x for role, x in move.axes.items() if role not in self._engine.ledger.moved}
            runner.alignment.announce_undoing([named])
            self.will_move(set(targets))
            return runner.move(move)

        read_back: dict[str, float] = self._call("move", asdict(move), act)
        self._runner.alignment.by_name |= move.axes
        self._runner.set_up_for(move.state)
        return dict(read_back)

    def home(self, axes: Sequence[str]) -> dict[str, float]:
        def act() -> dict[str, float]:
            self.will_move(set(axes))
            return self._runner.home(axes)

        return dict(self._call("home", {"axes": list(axes)}, act))

    def positions(self) -> dict[str, float | None]:
        return dict(self._call("positions", {}, self._runner.positions))

    def count(self, dwell_s: float | None) -> Reading:
        seconds = dwell_s or self._defaults.dwell or 1.0

        def act() -> str:
            self._runner.counter()
            # The step names where the axes already stand, so that the point has their read-backs.
            step = Step(f"count{self._calls}", "", "local", seconds, self._left_at, purpose="count", label="as set")
            if step.id not in self._engine.ledger.points:
                self._engine.measure(step)
            return step.id

        return self._engine.ledger.points[self._call("count", {"dwell": seconds}, act)].reading

    def wait(self, seconds: float) -> None:
        self._call("wait", {"seconds": seconds}, lambda: self._runner.wait(seconds))

    def record(self, values: Mapping[str, Any]) -> None:
        if not values:
            raise InputError("record needs values by name, as in bench.record(pump=10, rate=512).")
        # Only the names must be the same again, so a value may well be the time of day.
        row = {name: as_stored(name, value) for name, value in values.items()}
        is_new = f"answer {self._calls + 1}" not in self._engine.ledger.decisions
        self._call("record", {"names": list(row)}, lambda: row)
        if is_new:
            self._runner.attendant.say("Recorded " + ", ".join(f"{name}={_brief(x)}" for name, x in row.items()))

    def perform(self, experiment: Experiment[R]) -> R:
        runner, self._runs = self._runner, self._runs + 1
        asked, experiment = experiment.stored_options(), self._with_defaults(experiment)

        def choose_place() -> str:
            if own := experiment.own_folder:
                RunFolder(own).check_free()
            return str(own.resolve()) if own else f"runs/{self._runs:04d}"

        def act() -> dict[str, Any]:
            place = self._engine.decide(f"folder {self._calls}", choose_place)
            folder = RunFolder(self._run.folder.path / place)
            if folder.exists:
                runner.go_on(folder, self._draft(experiment).experiment)
                runner.station.move(folder.ledger().left_at)  # It may have had no point left to take.
            else:
                runner.start(self._draft(experiment), folder.path)
            return {"folder": place, "report": bool(experiment.report)}

        folder = RunFolder(self._run.folder.path / self._call(experiment.kind(), asked, act)["folder"])
        if rehearsal := folder.manifest.rehearsal:
            runner.set_up_for(rehearsal.set_up_for)
        with self._minding():
            result: R = runner.finish(folder, report=False)  # Its page can wait until the bench is free.
        return result

    def will_move(self, axes: set[str]) -> None:
        if new := axes - self._engine.ledger.moved:
            self._engine.record("moved", axes=sorted(new))
        self._outer.will_move(axes)

    def _draft(self, experiment: Experiment[Any]) -> Draft:
        """Look for the files that it names in the current folder, and then beside the function's own file."""
        with suppress(InputError):
            return self._runner.draft(experiment, Path())
        return self._runner.draft(experiment, self._beside)

    def _with_defaults(self, experiment: Experiment[R]) -> Experiment[R]:
        rehearsal, defaults = self._run.manifest.rehearsal, self._defaults
        if experiment.seed is None and rehearsal:
            experiment = replace(experiment, seed=derived_seed(rehearsal.seed, self._runs))
        if isinstance(experiment, Measurement):
            target = experiment.target or (None if experiment.state else defaults.target)
            experiment = replace(experiment, dwell=experiment.dwell or defaults.dwell, target=target)
        return experiment

    def _call(self, verb: str, arguments: Mapping[str, Any], act: Callable[[], Any]) -> Any:
        engine, asked = self._engine, json.loads(json.dumps([verb, arguments], default=str))
        with self._minding():
            self._calls += 1
            call, answer = f"call {self._calls}", f"answer {self._calls}"
            if not _is_same(before := engine.decide(call, lambda: asked), asked):
                raise self._diverged(f"asked for {_spelt(asked)}", before)
            is_repeat = answer in engine.ledger.decisions
            if not is_repeat:
                self._record_differences()
            if not is_repeat and verb != "record":
                engine.checkpoint()
            stored = engine.decide(answer, lambda: {"value": act(), "left_at": self._positions_after(verb)})
            self._left_at = stored["left_at"] or self._left_at
            if verb in ("move", "wait"):
                self._waited_s = self._waited_s + arguments["seconds"] if verb == "wait" else 0.0
            if verb == "record" and is_repeat:
                self._unlike |= {name for name, x in act().items() if not _is_same(stored["value"][name], x)}
            if is_repeat and f"answer {self._calls + 1}" not in engine.ledger.decisions:
                self._catch_up()
            return stored["value"]

    def _positions_after(self, verb: str) -> dict[str, float] | None:
        if verb in ("record", "positions", "count", "wait"):
            return None
        sent, moved = self._runner.station.sent, self._engine.ledger.moved
        return self._left_at | {role: x for role, x in sent.items() if role in moved}

    def _catch_up(self) -> None:
        """The journal has no more answers, so put the axes where the calls so far would have left them."""
        station, readings = self._runner.station, self._runner.positions()
        self._runner.alignment.announce_undoing([self._left_at])
        station.move(self._left_at)
        motions = station.bench.motions
        if any((x := readings[role]) is None or not motions[role].is_at(x, to) for role, to in self._left_at.items()):
            self._runner.wait(self._waited_s)  # They need as long to settle as they were given before.

    def _record_differences(self) -> None:
        """Before anything new joins the old rows, put on record what may set them apart."""
        if self._edited_code:
            write_file(self._run.folder.path / "code-edited.txt", self._edited_code)
            self._event_once("edited", "Its file was edited before it was resumed. code-edited.txt has the new text.")
        if self._unlike:
            self._event_once(
                "disturbed",
                f"When it was resumed, it worked out other values of {', '.join(sorted(self._unlike))} than it had "
                "recorded. The first were kept. Unless that is a clock, later rows may not be comparable with them.",
            )
        self._edited_code, self._unlike = None, set()

    def _event_once(self, kind: str, text: str) -> None:
        if not any(event["text"] == text for event in self._engine.ledger.events):
            self._engine.event(kind, text)

    @contextmanager
    def _minding(self) -> Iterator[None]:
        """After a stop or a failure of the bench nothing more is done, or the journal would have a hole in it."""
        if self._failure:
            raise self._failure
        try:
            yield
        except BaseException as failure:
            if isinstance(failure, DeviceError | StorageError | Diverged) or not isinstance(failure, Exception):
                self._failure = failure
            raise

    def _diverged(self, now: str, before: list[Any]) -> Diverged:
        return Diverged(
            f"{self._run.manifest.name} cannot go on: this time it {now}, where before it asked for {_spelt(before)}. "
            "To be resumed, a function must ask the same again, so seed its random numbers and let no choice depend on "
            f"the time. What it measured before is unchanged, in {self._run.folder.path}."
        )


def answers(ledger: Ledger) -> Iterator[tuple[str, Any]]:
    """Yield what kind of call each was that has its answer, with that answer."""
    for key, answer in ledger.decisions.items():
        if key.startswith("answer "):
            yield ledger.decisions[key.replace("answer", "call")][0], answer["value"]


def inner_runs(folder: Path, ledger: Ledger) -> list[RunFolder]:
    """List the runs that a function has begun."""
    places = [place for key, place in ledger.decisions.items() if key.startswith("folder ")]
    return [run for place in places if (run := RunFolder(folder / place)).exists]


def as_stored(name: str, value: Any) -> Any:
    """Return a value as the journal gives it back. A number that is not finite becomes None."""
    try:
        text = json.dumps(plain(value), default=_complex_parts)
    except (TypeError, ValueError, RecursionError):
        raise InputError(
            f"{name} cannot be recorded: {quoted(value)} is not a number, a text, or a list or mapping of those."
        ) from None
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"{name} is larger than the limit of {MOST_CHARACTERS} characters for one value.")
    return json.loads(text, parse_constant=lambda _: None)


def _brief(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)[:40]


def _complex_parts(value: object) -> dict[str, float]:
    if isinstance(value, complex):
        return {"real": value.real, "imag": value.imag}
    raise TypeError


def _is_same(before: Any, now: Any) -> bool:
    """Compare two requests, allowing for the rounding in which two PCs can differ."""
    if isinstance(before, dict) and isinstance(now, dict):
        return before.keys() == now.keys() and all(_is_same(before[key], now[key]) for key in now)
    if isinstance(before, list) and isinstance(now, list):
        return len(before) == len(now) and all(map(_is_same, before, now))
    if isinstance(before, float | int) and isinstance(now, float | int):
        return math.isclose(before, now, rel_tol=1e-7, abs_tol=1e-7)
    return bool(before == now)


def _spelt(asked: list[Any]) -> str:
    verb, arguments = asked
    if verb == "move":
        arguments = arguments["axes"] | {"to": arguments["setting"], "state": arguments["state"]}
    given = ", ".join(f"{name}={value}" for name, value in arguments.items() if value is not None)
    return f"{verb}({given[:200]})"
