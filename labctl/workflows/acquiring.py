"""Putting the engine to work on a run folder."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from labctl.bench.benchfile import Bench
from labctl.bench.rigs import Rig, Simulated
from labctl.bench.station import Station
from labctl.errors import Interrupted, LabctlError
from labctl.optics.parameters import delays_from
from labctl.records.calibrationfile import values_of
from labctl.records.entries import Ledger
from labctl.records.journal import Reader, Writer
from labctl.records.runfolder import RunFolder, next_folder, shell_word
from labctl.sequencer.engine import Engine, Guard, Observer, Observers
from labctl.workflows.copying import CountsCopy
from labctl.workflows.interrupts import interrupts


@dataclass(frozen=True)
class Attendant:
    """Whoever looks after an acquisition: a user at the console, or a campaign."""

    observer: Observer = field(default_factory=Observer)
    checkpoint: Callable[[], None] = lambda: None
    guard: Guard | None = None


Procedure = Callable[[RunFolder, Engine], None]


class Request(Protocol):
    """A scan, routine or calibration that has been checked, and needs only a folder and an open bench."""

    procedure: Procedure
    simulated: Simulated | None

    def create(self, folder: RunFolder, station: Station) -> None: ...


@contextmanager
def watching(progress: bool, attended: bool) -> Iterator[Observer]:
    if progress:
        from labctl.views.progress import Progress  # rich is slow to import

        with Progress(attended) as observer:
            yield observer
    else:
        yield Observer()


def start(request: Request, bench: Bench, rig: Rig, observer: Observer, out: Path, prefix: str | None) -> RunFolder:
    """Acquire into ``out`` or, given a prefix, into the next numbered folder inside it."""
    if prefix is None:
        RunFolder(out).check_free()
    with rig.reserve(bench), Station(bench, rig) as station:
        folder = RunFolder(out if prefix is None else next_folder(out, prefix))
        with folder.held():
            request.create(folder, station)
            attend(request.procedure, folder, station, observer)
    return folder


def attend(procedure: Procedure, folder: RunFolder, station: Station, observer: Observer) -> None:
    """Acquire for a user, who may press Ctrl-C and must be told how to go on after any failure."""
    manifest, engine = folder.manifest, None
    observer.say(f"{manifest.name} on {manifest.bench} ({manifest.origin}), saving to {folder.path}")
    try:
        with (
            interrupts(observer.say) as checkpoint,
            engine_on(folder, station, Attendant(observer, checkpoint)) as engine,
        ):
            procedure(folder, engine)
    except (LabctlError, KeyboardInterrupt) as failure:
        if engine and engine.ledger.finished:
            raise
        saved = (
            f"{engine.tally.done} of {engine.tally.total} points are saved. " if engine and engine.tally.total else ""
        )
        kind = type(failure) if isinstance(failure, LabctlError) else Interrupted
        advice = f"{saved}To go on, run: labctl resume {shell_word(folder.path)}"
        raise kind(f"{str(failure) or 'Stopped.'} {advice}") from failure


@contextmanager
def engine_on(folder: RunFolder, station: Station, attendant: Attendant) -> Iterator[Engine]:
    reader = Reader(folder.journal)
    ledger = Ledger(reader.new())
    with ExitStack() as stack:
        journal, observer = stack.enter_context(closing(Writer(reader))), attendant.observer
        if folder.manifest.kind == "scan" and not ledger.finished:
            observer = Observers(stack.enter_context(closing(CountsCopy(folder, ledger))), observer)
        if not folder.manifest.rehearsal:
            station.say = observer.say
        station.set_delays(delays_from(station.bench, values_of(station.bench, folder.calibration)))
        yield Engine(station, journal, ledger, observer, attendant.checkpoint, attendant.guard)
