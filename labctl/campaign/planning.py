"""Checking every job of a campaign without a device, and laying out its night."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from labctl.analysis.age import about_failed_check
from labctl.bench.benchfile import load_bench
from labctl.bench.clock import stamp
from labctl.bench.rigs import Simulated
from labctl.campaign import schedule, upkeep
from labctl.campaign.file import MAX_RUNS, Settings, Wish, load_campaign, wishes
from labctl.errors import InputError
from labctl.experiments.base import Draft
from labctl.experiments.kinds.check import checked_file
from labctl.experiments.registry import experiment_class
from labctl.experiments.setup import Setup, choose_bench
from labctl.files.yamlfile import Section
from labctl.flags.campaign import CampaignOptions
from labctl.records.answers import Slot
from labctl.records.campaignfolder import UPKEEP, Job, Queue
from labctl.sequencer.planner import Plan, step_s
from labctl.sequencer.sequence import load_sequence
from labctl.tomography import states
from labctl.version import VERSION


@dataclass(frozen=True)
class Checked:
    """A campaign that is ready to launch. ``files`` are the copies that its folder keeps."""

    queue: Queue
    settings: Settings
    setup: Setup
    files: dict[str, str]
    upkeep_s: dict[tuple[str, bool], float]  # by its kind, and whether it is the one at the start
    warnings: list[str]


def check(options: CampaignOptions, simulated: Simulated | None, now: datetime, is_plan: bool = False) -> Checked:
    """Check all that can be checked without a device. Unless this is only a plan, users' experiments are loaded."""
    settings, section = load_campaign(options.campaign)
    if options.bench is None and settings.bench:
        with section.blaming("bench"):
            file = load_bench(settings.bench, section.path.parent)
    else:
        file = choose_bench(options.bench, is_plan or simulated is not None)
    if not simulated and (manual := file.bench.manual):
        raise InputError(
            f"A campaign runs unattended, but {', '.join(sorted(manual))} on {file.bench.name} need an operator."
        )
    # A campaign that calibrates first may be the one that makes the bench's first calibration.
    calibrates_first = upkeep.calibrates_first(settings)
    is_first = calibrates_first and file.calibration and not file.calibration.exists()
    calibration = options.calibration or ("none" if is_first else None)
    setup = Setup(file, simulated, calibration, beside=section.path.parent, is_plan=is_plan, is_unattended=True)
    setup = replace(setup, calibrates_first=calibrates_first)
    files = {"campaign.yaml": section.text, **file.copies}
    if setup.calibration:
        files["calibration.yaml"] = setup.calibration.to_yaml()
    jobs, warnings = _jobs(settings, section, setup, files)
    if not ((setup.calibration and setup.calibration.parts) or settings.calibrate or simulated or is_plan):
        warnings.append("There is no calibration, so the bench is taken to be as its file says. See: labctl calibrate")
    if setup.calibration and not calibrates_first and (failed := about_failed_check(setup.calibration, "its runs")):
        warnings.append(failed)
    with section.blaming():
        rounds = schedule.rounds(settings, now)
    if len(jobs) * len(rounds) > MAX_RUNS:
        raise section.error(f"this makes more than the limit of {MAX_RUNS} runs.", "repeat")
    if rounds[0].start < now - timedelta(minutes=1):
        warnings.append("The start time has passed, so the campaign starts at once.")
    seconds: dict[tuple[str, bool], float] = {}
    for kind, key in (("calibration", "calibrate"), ("check", "check"), ("tune", "tune")):
        with section.blaming(key):
            seconds |= {(kind, first): _upkeep_s(kind, settings, setup, first) for first in (True, False)}
    if settings.check and not calibrates_first:
        warnings += upkeep.experiment("check", settings, file.bench, False).draft(setup).plan({}).warnings
    queue = Queue(
        name=settings.name or section.path.stem,
        software=VERSION,
        created_at=stamp(now),
        origin=setup.origin,
        bench=file.bench.name,
        bench_path=str(file.file.path.resolve()),
        essentials=file.bench.essentials(),
        identities={},
        rehearsal=simulated,
        settings=settings.model_dump(mode="json"),
        jobs=jobs,
        rounds=rounds,
        calibration_file=checked_file(setup),
    )
    return Checked(queue, settings, setup, files, seconds, warnings)


class _Planned(NamedTuple):
    draft: Draft
    plan: Plan


def _jobs(settings: Settings, section: Section, setup: Setup, files: dict[str, str]) -> tuple[list[Job], list[str]]:
    """Return one round's jobs and any warnings, and add the copies of their sequences to ``files``."""
    listed, bench = wishes(settings), setup.bench
    named = {states.canonical(wish.options["state"]) for wish in listed if "state" in wish.options}
    if not setup.simulated and not bench.preparers and len(named) > 1:
        message = f"the bench {bench.name} cannot prepare states, so changing from one to the next needs an operator."
        raise section.error(message, "jobs" if settings.jobs else "states")
    planned = {wish: _planned(wish, section, setup) for wish in dict.fromkeys(listed)}
    warnings = [f"{draft.name}: {text}" for draft, plan in planned.values() for text in plan.warnings]

    # A job with no state measures the source as it was left, unless something else in the night moves it.
    with section.blaming("tune"):
        tuned = upkeep.tuned_state(settings, bench)
    stateless = [wish for wish in planned if not planned[wish].draft.state and wish.kind != "tune"]
    moving = (plan.axes & set(bench.preparers) for wish, (_, plan) in planned.items() if wish.kind != "tune")
    if bench.preparers and (settings.calibrate or settings.tune or any(moving)):
        state = tuned or bench.layout.source_state
        for wish in list(planned):
            if wish.kind == "tune" and "maximise" not in wish.options:  # The jobs after it are to find its state.
                state = wish.options["target"]
            if wish not in stateless:
                continue
            preparing = _planned(replace(wish, options=wish.options | {"state": state}), section, setup)
            if preparing.draft.state:  # A user's function with an argument of that name keeps its own.
                planned[wish] = preparing
            warnings.append(
                f"Its calibrations, tunings or other jobs move the source, so a job with no state prepares {state}. "
                "That undoes any setting of the source made by hand."
            )
    elif settings.tune:  # Its scans need a fidelity, to tell when that has fallen.
        for wish in [wish for wish in stateless if wish.kind == "scan" and "target" not in wish.options]:
            planned[wish] = _planned(replace(wish, options=wish.options | {"target": tuned}), section, setup)
    copies: dict[str, str] = {}
    jobs: dict[Wish, Job] = {}
    for wish, (draft, plan) in planned.items():
        options = draft.experiment.stored_options()
        if name := wish.options.get("sequence"):
            options["sequence"] = copies.setdefault(name, f"sequences/{len(copies) + 1}/{Path(name).stem}.yaml")
            files[options["sequence"]] = draft.files["sequence.yaml"]
        if "code.txt" in draft.files:
            files[f"experiments/{len(jobs) + 1}-{draft.name}/code.txt"] = draft.files["code.txt"]
        jobs[wish] = Job(
            kind=wish.kind,
            options=options,
            state=draft.state or (None if "target" in wish.options else draft.target),
            target=draft.target,
            sequence=draft.name,
            expected_s=plan.time_limit_s or plan.total_s,
            least_s=plan.total_s,
            longest_step_s=round(max((step_s(bench, step) for step in plan.steps), default=0), 3),
            determines=draft.gives_state,
            notes=[*settings.notes, *wish.notes],
        )
    return [jobs[wish] for wish in listed], list(dict.fromkeys(warnings))


def _planned(wish: Wish, section: Section, setup: Setup) -> _Planned:
    if name := wish.options.get("sequence"):
        with section.blaming(*wish.sequence_keys):
            load_sequence(name, setup.beside)
    with section.blaming(*wish.keys):
        draft = experiment_class(wish.kind)(**wish.options).draft(setup)
        return _Planned(draft, draft.plan({}))


def _upkeep_s(kind: str, settings: Settings, setup: Setup, at_start: bool) -> float:
    is_ever_due = upkeep.is_due(kind, settings, at_start, dict.fromkeys(UPKEEP, math.inf))
    if not (is_ever_due or (kind == "check" and settings.check) or (kind == "tune" and settings.tune)):
        return 0.0
    return upkeep.experiment(kind, settings, setup.bench, at_start).draft(setup).plan({}).total_s


def timeline(checked: Checked) -> Iterator[Slot]:
    """Yield each run and all upkeep with its expected start and length, and whether it ends in time."""
    queue, settings = checked.queue, checked.settings
    now, reserve_s = datetime.fromisoformat(queue.created_at), upkeep.closing_check_s(settings)
    done_at = dict.fromkeys(UPKEEP, max(now, queue.rounds[0].start))
    for number in range(len(queue)):
        job, window = queue.job(number), queue.round(number)
        now, at_start = max(now, window.start), upkeep.opens_night(settings, queue, number)
        since_s = {kind: (now - then).total_seconds() for kind, then in done_at.items()}
        for kind in UPKEEP if window.holds(now, job.least_s + reserve_s) else ():
            if upkeep.is_due(kind, settings, at_start, since_s):
                seconds = round(checked.upkeep_s[kind, at_start], 1)
                fits = window.holds(now, seconds + job.least_s + reserve_s)
                yield Slot(kind=kind, start=now, seconds=seconds, fits=fits)
                now += timedelta(seconds=seconds * fits)
                done_at |= dict.fromkeys(UPKEEP if at_start else [kind], now)
        fits = window.holds(now, job.least_s + reserve_s)
        yield Slot(kind="run", state=job.state, sequence=job.sequence, start=now, seconds=job.expected_s, fits=fits)
        now += timedelta(seconds=job.expected_s * fits)
        if settings.check and upkeep.closes_night(settings, queue, number):
            seconds = round(checked.upkeep_s["check", False], 1)
            yield Slot(kind="check", start=now, seconds=seconds, fits=window.holds(now, seconds))
            now += timedelta(seconds=seconds)
