"""Starting or resuming a campaign, and ending it with its summary."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

from labctl.bench.clock import Clock, RealClock, SimulatedClock
from labctl.campaign import planning, summary
from labctl.campaign.access import Access, lack_of_room
from labctl.campaign.file import Settings, load_campaign
from labctl.campaign.night import Night
from labctl.campaign.notify import Notifier
from labctl.campaign.planning import Checked
from labctl.campaign.supervisor import Supervisor
from labctl.errors import InputError, Interrupted, LabctlError, StorageError
from labctl.experiments.attendant import Lender
from labctl.experiments.base import Experiment
from labctl.experiments.finishing import write_missing
from labctl.experiments.interrupts import interrupts
from labctl.experiments.registry import experiment_class
from labctl.experiments.runner import Runner
from labctl.experiments.setup import simulation
from labctl.experiments.userfile import check_not_loading
from labctl.files.text import shell_word
from labctl.flags.campaign import NightOptions
from labctl.records.campaignfolder import ENDED, CampaignFolder
from labctl.records.runfolder import RunFolder, next_folder
from labctl.sequencer.engine import Observer
from labctl.views.formatting import caution


def launch(
    options: NightOptions,
    observer: Observer | None = None,
    now: datetime | None = None,
    lender: Lender | None = None,
    way_on: str = "",
) -> CampaignFolder:
    """Launch a campaign, or go on with the one in ``out``. ``now`` is when a simulated night begins.

    ``way_on`` tells the user how to go on after a stop, if not from a terminal.
    """
    check_not_loading()
    observer = observer or Observer()
    simulated = lender.simulated if lender else simulation(options.simulate, options.seed, options.speed)
    folder, checked = CampaignFolder(Path(options.out).expanduser()) if options.out else None, None
    if folder and folder.exists:
        if not options.service:
            _check_same(folder, options.campaign, options.simulate)
            _check_jobs_can_go_on(folder)  # At boot nobody could mend it, so then only those jobs fail.
        notifier = _notifier(folder.queue.name, folder.queue.origin)
    else:
        if folder:
            folder.check_free()
        checked = planning.check(options, simulated, now or datetime.now(UTC))
        notifier = _notifier(checked.queue.name, checked.queue.origin)
        checked = _try_bench(checked, folder.path if folder else Path("campaigns"), observer, lender)
        folder = folder or CampaignFolder(next_folder(Path("campaigns")))
    with folder.held():
        if checked and not folder.exists:
            folder.create(checked.queue, checked.files)
        if folder.logbook().finished:
            summary.write_up(folder, options.report, again=False)
        elif not (options.service and folder.request == "stop"):
            way_on = way_on or f"with the same command and --out {shell_word(folder.path)}"
            _work(folder, options, observer, notifier, lender, way_on)
    return folder


def _work(
    folder: CampaignFolder,
    options: NightOptions,
    observer: Observer,
    notifier: Notifier,
    lender: Lender | None,
    way_on: str,
) -> None:
    queue, report, clock = folder.queue, options.report, lender.rig.clock if lender else _clock(folder)
    if folder.request == "stop":
        folder.ask("")
    with (
        interrupts(observer.say, unattended=True) as interrupt,
        closing(Supervisor(folder, clock, observer, notifier, partial(_check_stops, interrupt, lender))) as supervisor,
        _awake(queue.origin, observer),
    ):
        verb = "resumed" if supervisor.logbook.last_at else "launched"
        supervisor.event(
            verb, f"The campaign {queue.name} is {verb} ({queue.origin}), saving to {folder.path}", "running"
        )
        # Analysis and drawing get a thread of their own, so that they never hold up the next move.
        analyst = ThreadPoolExecutor(1)
        try:
            access = Access(folder, clock, options.bench, lender)
            Night(supervisor, access, lambda run: _submit(analyst, run, report)).run()
            analyst.shutdown()
            summary.write_up(folder, report, again=True)
            supervisor.record("finished")
            notifier.send(
                f"Finished: {summary.tally(summary.outcomes(folder, supervisor.logbook), supervisor.logbook)}."
            )
        except (LabctlError, KeyboardInterrupt) as failure:
            cause = f"{str(failure) or 'Stopped.'} {supervisor.source_warning}".strip()
            supervisor.event("stopped", cause, "stopped", notify=isinstance(failure, LabctlError))
            analyst.shutdown(cancel_futures=True)
            with suppress(StorageError):
                summary.mark_runs(folder, report, is_over=False)
                summary.write_summary(folder)
            kind = type(failure) if isinstance(failure, LabctlError) else Interrupted
            when = "Once there is room, go" if isinstance(failure, StorageError) else "Go"
            raise kind(f"{cause} Every point is saved. {when} on {way_on}") from failure
        finally:
            analyst.shutdown(cancel_futures=True)
            notifier.wait()


def _check_stops(interrupt: Callable[[], None], lender: Lender | None) -> None:
    interrupt()
    if lender and lender.was_stopped:
        raise Interrupted("Stopped.")


def _submit(analyst: ThreadPoolExecutor, run: RunFolder, report: bool) -> None:
    # Whatever fails here is tried again, and reported, at the end.
    analyst.submit(write_missing, run.path, report)


def _check_same(folder: CampaignFolder, campaign: str | Path, simulate: bool) -> None:
    queue = folder.queue
    if simulate != (queue.origin == "simulated"):
        remedy = "Leave out" if simulate else "Add"
        raise InputError(f"{folder.path} holds {queue.origin} data. {remedy} --simulate, or choose another --out.")
    stored, given = Settings.model_validate(queue.settings), load_campaign(campaign)[0]
    if changed := [key for key in Settings.model_fields if getattr(stored, key) != getattr(given, key)]:
        raise InputError(
            f"{campaign} differs from the campaign in {folder.path} in: {', '.join(changed)}. Choose another --out, "
            f"or go on with the stored copy, {folder.path / 'campaign.yaml'}."
        )


def _check_jobs_can_go_on(folder: CampaignFolder) -> None:
    """Refuse now what would otherwise fail job after job, such as a user's experiment whose file has changed."""
    for experiment in jobs_left(folder):
        experiment.check_resumable()


def jobs_left(folder: CampaignFolder, begun_too: bool = True) -> list[Experiment[Any]]:
    """Return each job that has still to be taken at least once."""
    queue, logbook = folder.queue, folder.logbook()
    runs = [number for number in range(len(queue)) if logbook.status(number) not in ENDED]
    left = {number % len(queue.jobs) for number in runs if begun_too or not folder.run(number).exists}
    return [experiment_class(queue.jobs[index].kind)(**queue.jobs[index].options) for index in sorted(left)]


def _try_bench(checked: Checked, place: Path, observer: Observer, lender: Lender | None) -> Checked:
    """Check the disk and the devices now, while the user is still there."""
    queue, bench = checked.queue, checked.setup.bench
    if shortage := lack_of_room(place, len(queue)):
        raise StorageError(shortage)
    if late := sum(not entry.fits for entry in planning.timeline(checked)):
        observer.say(f"Warning: {late} jobs do not fit before the stop time. See: labctl campaign plan")
    for warning in checked.warnings:
        observer.say(f"Warning: {warning}")
    if queue.rehearsal:
        return checked
    with Runner(checked.setup, lender=lender) as runner:
        runner.positions()
        station = runner.counter()
        observer.say(f"All devices answer. The counter sees {station.count(0.2).coincidences * 5:.0f} coincidences/s.")
        if calibration := checked.setup.calibration:
            calibration.check(bench, queue.origin, station.identities)
        return replace(checked, queue=replace(queue, identities=station.identities))


def _notifier(name: str, origin: str) -> Notifier:
    return Notifier(f"labctl: {name}" + (f" ({origin})" if caution(origin) else ""))


def _clock(folder: CampaignFolder) -> Clock:
    if not folder.queue.rehearsal:
        return RealClock()
    logbook, began = folder.logbook(), datetime.fromisoformat(folder.queue.created_at)
    times = [logbook.last_at, logbook.current and RunFolder(folder.path / logbook.current).ledger().last_at]
    latest = max((datetime.fromisoformat(each) for each in times if each), default=began)
    return SimulatedClock(began, folder.queue.rehearsal.speed, (latest - began).total_seconds())


@contextmanager
def _awake(origin: str, observer: Observer) -> Iterator[None]:
    if origin != "measured":
        yield
        return
    from wakepy import keep  # only a real night needs it

    with keep.running(on_fail="pass") as mode:
        if not mode.active:
            observer.say("Warning: this PC cannot be kept awake from here. Turn off sleep in its power settings.")
        yield
