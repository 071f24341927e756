"""The one engine behind scans, calibrations and campaigns, real or simulated.

Every request is idempotent on the journal: a step that is stored is not taken again, and a decision that is stored
is not made again. To resume is therefore simply to run the same procedure from its start.
"""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from labctl.bench.clock import stamp
from labctl.bench.readings import Reading
from labctl.bench.station import Station
from labctl.records.entries import Ledger, Point, Step
from labctl.records.journal import Record
from labctl.sequencer.tally import Tally


class Observer:
    """Told what happens. Its methods must return at once."""

    def point(self, point: Point, tally: Tally) -> None: ...

    def say(self, text: str) -> None: ...


class Observers(Observer):
    """Tells several observers in turn."""

    def __init__(self, *each: Observer) -> None:
        self._each = each

    def point(self, point: Point, tally: Tally) -> None:
        for observer in self._each:
            observer.point(point, tally)

    def say(self, text: str) -> None:
        for observer in self._each:
            observer.say(text)


class Journal(Protocol):
    def append(self, record: Record, /) -> None: ...


class Guard(Protocol):
    """Looks at points as they come, and may void some so that they are taken again."""

    def begin(self, engine: "Engine") -> None: ...

    def check(self, engine: "Engine", point: Point, is_last: bool) -> None: ...


class Engine:
    def __init__(
        self,
        station: Station,
        journal: Journal,
        ledger: Ledger,
        observer: Observer,
        checkpoint: Callable[[], None],
    ) -> None:
        """``checkpoint`` is called before each move; it may wait, or raise to stop the run."""
        self.station, self.ledger, self.observer, self.checkpoint = station, ledger, observer, checkpoint
        self._journal = journal
        self.guard: Guard | None = None
        self.tally = Tally(station.bench)

    def expect(self, steps: Sequence[Step]) -> None:
        """Count steps into the progress, ahead of taking them."""
        for step in steps:
            self.tally.expect(step, step.id in self.ledger.points)

    def take(self, steps: Sequence[Step]) -> list[Point]:
        """Return a point for each step, measuring those that the journal lacks."""
        self.expect(steps)
        points, at = self.ledger.points, 0
        # Until a tagger's delays are known it sees no pairs, which would pass for darkness.
        guard = None if any(step.histogram for step in steps) else self.guard
        if guard and (self.ledger.unconfirmed or any(step.id not in points for step in steps)):
            guard.begin(self)
        last = max((n for n, step in enumerate(steps) if step.id not in points), default=0)
        while at < len(steps):
            step, at = steps[at], at + 1
            if step.id not in points:
                point, voided = self.measure(step), len(self.ledger.voided)
                if guard:
                    guard.check(self, point, at > last)
                    if len(self.ledger.voided) > voided:
                        at = 0
        return [points[step.id] for step in steps]

    def measure(self, step: Step) -> Point:
        self.checkpoint()
        station, clock = self.station, self.station.clock
        station.rig.begin(step.id)
        began = clock.monotonic()
        read_back = station.move(step.positions)
        motion_s = round(clock.monotonic() - began, 4)
        histograms = station.histograms(step.dwell_s, **step.histogram) if step.histogram else {}
        sums = {pair: int(each.counts.sum()) for pair, each in histograms.items()}
        reading = Reading.of(step.dwell_s, sums) if histograms else station.count(step.dwell_s)
        point = Point(
            step=step,
            reading=reading,
            at=stamp(clock.now()),
            motion_s=motion_s,
            read_back=read_back,
            backward=tuple(role for role in read_back if role in station.came_backward),
            histograms=histograms,
        )
        self._journal.append(point.to_json())
        self.ledger.add_point(point)
        self.tally.advance(step.id, 1)
        self.observer.point(point, self.tally)
        return point

    def decide(self, key: str, choose: Callable[[], Any]) -> Any:
        """Make a choice once, and keep it. The value must suit JSON."""
        if key not in self.ledger.decisions:
            self.record("decision", key=key, value=choose())
        return self.ledger.decisions[key]

    def decide_steps(self, key: str, choose: Callable[[], Sequence[Step]]) -> list[Step]:
        chosen = self.decide(key, lambda: {"steps": [step.to_json() for step in choose()]})
        return [Step.from_json(step) for step in chosen["steps"]]

    def void(self, steps: Sequence[str], reason: str) -> None:
        """Mark points as not to be used. They stay in the journal."""
        self.record("void", steps=list(steps), reason=reason)
        for step in steps:
            self.tally.advance(step, -1)

    def event(self, kind: str, text: str) -> None:
        self.record("event", kind=kind, text=text)
        self.observer.say(text)

    def record(self, entry: str, **content: Any) -> None:
        record = {"type": entry, "at": stamp(self.station.clock.now()), **content}
        self._journal.append(record)
        self.ledger.add(record)
