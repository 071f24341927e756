"""Campaigns that the console plans, rehearses and runs. Each has a thread, so it needs no open page."""

import threading
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

from labctl.campaign.commands import plan_at, steer_campaign
from labctl.campaign.launch import launch
from labctl.errors import InputError, Interrupted, LabctlError
from labctl.experiments.edits import check_file_is_as_read, check_same_settings
from labctl.experiments.registry import experiment_class
from labctl.files.durable import write_file
from labctl.flags.campaign import CampaignOptions, NightOptions
from labctl.records.answers import CampaignPlan
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.entries import Point
from labctl.records.runfolder import next_folder
from labctl.sequencer.engine import Observer
from labctl.sequencer.tally import Tally
from labctl.views.terminal import timeline_verdict
from labctl.web.controls import Controls
from labctl.web.forecast import UNCALIBRATED, about_source, undone_by
from labctl.web.loan import Loan
from labctl.web.news import News
from labctl.web.nightfile import campaign_text, in_forms_words
from labctl.web.offers import Offers
from labctl.web.ownfolder import address_of, scratch
from labctl.web.realigned import ask_before_going_on
from labctl.web.request import Request
from labctl.web.worker import explained

_PARENT = Path("campaigns")
_WAY_ON = "by pressing Resume."
_MOST_SLOTS = 400  # that a timeline shows


@dataclass
class Launched:
    folder: CampaignFolder
    loan: Loan | None  # A rehearsal has twins of its own.
    thread: threading.Thread
    positions: dict[str, float]  # of the axes at its launch
    outcome: str = ""  # why it ended early

    def row(self) -> dict[str, Any]:
        is_active = self.thread.is_alive()
        found = {"address": address_of(self.folder.path), "is_active": is_active, "outcome": self.outcome}
        is_asked, has_bench = is_active and self.folder.request == "pause", bool(self.loan and self.loan.is_lent)
        pausing = {"is_pausing": is_asked and has_bench, "is_paused": is_asked and not has_bench}
        return found | pausing | {"has_folder": self.folder.exists}


class _OnTheMeter(Observer):
    def __init__(self, controls: Controls) -> None:
        self._meter = controls.meter

    def point(self, point: Point, tally: Tally) -> None:
        if not point.histograms:
            self._meter.show(point.reading)


class Nights:
    def __init__(self, controls: Controls, offers: Offers, news: News) -> None:
        self._controls, self._offers, self._news = controls, offers, news
        self._night: Launched | None = None
        self._rehearsal: Launched | None = None
        self._launching = threading.Lock()

    @property
    def is_active(self) -> bool:
        return bool(self._night and self._night.thread.is_alive())

    def state(self) -> dict[str, Any]:
        return {"night": self._night and self._night.row(), "rehearsal": self._rehearsal and self._rehearsal.row()}

    def plan(self, asked: Request) -> dict[str, Any]:
        plan, runner = self._planned(text := campaign_text(asked, self._offers)), self._controls.runner
        warnings = [*plan.warnings, *filter(None, [self._controls.way_out])]
        if not (runner.setup.calibration_path or any(slot.kind == "calibration" for slot in plan.timeline)):
            warnings.append(UNCALIBRATED)
        jobs = [self._offers.named(job.text("task")).experiment(job.fields) for job in asked.each("jobs")]
        if undone := undone_by(runner, self._controls.axes, jobs):
            warnings.append(runner.alignment.in_words(undone))
        if not any(slot.kind in ("calibration", "tune") for slot in plan.timeline):  # Those set the source.
            with suppress(InputError):
                warnings += about_source(runner, self._controls.axes, list(map(runner.draft, jobs)))
        return {
            "fits": plan.fits,
            "verdict": timeline_verdict(plan),
            "runs": sum(slot.kind == "run" for slot in plan.timeline),
            "stop_by": plan.stop_by and plan.stop_by.isoformat(),
            "slots": [slot.to_json() for slot in plan.timeline[:_MOST_SLOTS]],
            "warnings": warnings,
            "text": text,
        }

    def start(self, asked: Request, is_rehearsal: bool) -> None:
        self._planned(text := campaign_text(asked, self._offers))
        with self._launching:
            self._check_may_begin(asked, is_rehearsal)
            folder = CampaignFolder(next_folder(_PARENT, "rehearsal-" if is_rehearsal else ""))
            write_file(file := folder.path.with_suffix(".yaml"), text)
            self._launch(file, folder, is_rehearsal)

    def resume(self, folder: CampaignFolder, asked: Request) -> None:
        queue, setup = folder.queue, self._controls.runner.setup
        for job in queue.jobs:
            self._offers.check_allowed(experiment_class(job.kind)(**job.options))
        if folder.logbook().finished or folder.is_active:
            raise InputError(f"The campaign in {folder.path} is running or has finished.")
        # A night on the console's own twins keeps their pace, where a rehearsal jumps over every wait.
        is_on_own_twins = bool(setup.simulated and queue.rehearsal and queue.rehearsal.speed)
        is_rehearsal = queue.origin == "simulated" and not is_on_own_twins
        if not is_rehearsal and (queue.origin, queue.bench) != (setup.origin, setup.bench.name):
            raise InputError(f"{folder.path} holds {queue.origin} data of {queue.bench}, which is not the open bench.")
        if not is_rehearsal:
            check_same_settings(queue.essentials, setup.file)
            ask_before_going_on(self._controls, folder, asked, at_launch={})
        with self._launching:
            self._check_may_begin(asked, is_rehearsal)
            folder.ask("")
            self._launch(folder.path / "campaign.yaml", folder, is_rehearsal)

    def steer(self, folder: CampaignFolder, asked: Request) -> None:
        request, night = asked.text("request"), self._night
        loan = night.loan if night and self.is_active and night.folder.path == folder.path else None
        if night and loan and request == "continue" and not loan.is_lent:
            ask_before_going_on(self._controls, folder, asked, night.positions)
            asked.check_may_home(self._controls.axes.maybe_unhomed)
        if loan and request == "pause":  # The pause is for the user, and not for the next run of the queue.
            self._controls.jobs.is_held = True
        if not steer_campaign(folder.path, request):
            raise InputError(f"The campaign in {folder.path} is not running.")
        if loan and request == "stop" and not loan.is_lent:  # It may be waiting for the bench, and deaf meanwhile.
            loan.stop()

    def stop_if_it_has_the_bench(self) -> None:
        if (night := self._night) and night.loan and night.loan.is_lent:
            night.loan.stop()

    def stop_unless_resting(self) -> None:
        """A night that only waits for a device would soon move again. But in a pause, Esc must stop only a jog."""
        if (night := self._night) and night.loan and self.is_active and not _is_resting(night.folder):
            night.loan.stop()

    def close(self) -> None:
        for each in filter(None, (self._night, self._rehearsal)):
            if each.loan:
                each.loan.stop()
                self._controls.stop()
            elif each.thread.is_alive():
                with suppress(LabctlError):
                    each.folder.ask("stop")
            each.thread.join(30)

    def _planned(self, text: str) -> CampaignPlan:
        check_file_is_as_read(self._controls.runner.setup.file)
        with self._controls.adding_way_out(), scratch() as folder, in_forms_words(file := folder / "night.yaml"):
            write_file(file, text)
            return plan_at(CampaignOptions(file, **self._bench_flags()), self._now())

    def _now(self) -> datetime:
        """Twins that are sped up have a clock of their own."""
        return self._controls.runner.rig.clock.now()

    def _bench_flags(self) -> dict[str, Any]:
        setup = self._controls.runner.setup
        return {
            "bench": setup.file.file.path,
            "calibration": setup.named_calibration,
            "simulate": bool(setup.simulated),
        }

    def _check_may_begin(self, asked: Request, is_rehearsal: bool) -> None:
        if (last := self._rehearsal if is_rehearsal else self._night) and last.thread.is_alive():
            raise InputError(f"{last.folder.path} is still under way. Wait for it, or end it.")
        if not is_rehearsal:
            asked.check_may_home(self._controls.axes.maybe_unhomed)

    def _launch(self, file: Path, folder: CampaignFolder, is_rehearsal: bool) -> None:
        options = NightOptions(file, out=folder.path, **self._bench_flags())
        loan = None if is_rehearsal else Loan(self._controls, self._news, folder)

        def run() -> None:
            try:
                if loan:
                    launch(options, _OnTheMeter(self._controls), self._now(), loan, _WAY_ON)
                else:
                    self._rehearse(options)
            except (Exception, Interrupted) as failure:
                launched.outcome = explained(failure)
                self._news.say(launched.outcome, "warning" if isinstance(failure, Interrupted) else "error")
                with suppress(OSError):  # It is empty if the launch was refused.
                    folder.path.rmdir()
                    file.unlink()

        launched = Launched(folder, loan, threading.Thread(target=run, daemon=True), self._controls.axes.positions)
        launched.thread.start()
        if is_rehearsal:
            self._rehearsal = launched
        else:
            self._night = launched

    def _rehearse(self, options: NightOptions) -> None:
        """Work with a copy of the calibration, since a check leaves its verdict beside that file."""
        with scratch() as folder:
            if calibration := self._controls.runner.setup.calibration:
                write_file(copy := folder / "calibration.yaml", calibration.to_yaml())
                options = replace(options, calibration=copy)
            launch(replace(options, simulate=True), now=self._now(), way_on=_WAY_ON)


def _is_resting(folder: CampaignFolder) -> bool:
    with suppress(LabctlError):
        return folder.exists and (folder.request == "pause" or folder.logbook().doing == "waiting for its start")
    return False
