"""Checking every job of a campaign without a device, and laying out its night."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from labctl.bench.benchfile import Bench, BenchFile, load_bench
from labctl.bench.clock import stamp
from labctl.bench.rigs import Simulated
from labctl.calibration import series
from labctl.campaign import schedule
from labctl.campaign.file import MAX_RUNS, Settings, Wish, load_campaign, wishes
from labctl.errors import InputError
from labctl.files.yamlfile import Section
from labctl.records.answers import Slot
from labctl.records.calibrationfile import PARTS, Calibration
from labctl.records.campaignfolder import Job, Queue
from labctl.sequencer.planner import step_s
from labctl.sequencer.sequence import load_sequence
from labctl.tomography import states
from labctl.version import VERSION
from labctl.workflows import setup
from labctl.workflows.calibrating import CalibrationRequest
from labctl.workflows.routines import RoutineRequest
from labctl.workflows.scanning import ScanRequest


@dataclass(frozen=True)
class Checked:
    """A campaign that is ready to launch. ``files`` are the copies that its folder keeps."""

    queue: Queue
    settings: Settings
    bench_file: BenchFile
    calibration: Calibration | None
    files: dict[str, str]
    calibration_s: dict[bool, float]  # by whether it is the one at the start
    warnings: list[str]


def calibration_parts(settings: Settings, bench: Bench, at_start: bool) -> list[str]:
    assert settings.calibrate
    possible = series.possible_parts(bench)
    if settings.calibrate.parts and (not at_start or not settings.calibrate.every_min):
        return [part for part in PARTS if part in settings.calibrate.parts]
    # The plates need HH, which an unattended bench can make only with a pump plate.
    has_reference = "pump" in bench.axes or states.canonical(bench.layout.source_state or "Phi+") == "HH"
    return [part for part in possible if part != "plates" or (at_start and has_reference)]


def check(
    campaign: str | Path,
    bench: str | Path | None,
    calibration: str | Path | None,
    simulated: Simulated | None,
    now: datetime,
    is_plan: bool = False,
) -> Checked:
    settings, section = load_campaign(campaign)
    if bench is None and settings.bench:
        with section.blaming("bench"):
            file = load_bench(settings.bench, section.path.parent)
    else:
        file = setup.choose_bench(bench, is_plan or simulated is not None)
    origin = setup.origin_of(file, simulated)
    if not simulated and (manual := file.bench.manual):
        raise InputError(
            f"A campaign runs unattended, but {', '.join(sorted(manual))} on {file.bench.name} need an operator."
        )
    # A campaign that calibrates first may be the one that makes the bench's first calibration.
    is_first = settings.calibrate and settings.calibrate.at_start and file.calibration and not file.calibration.exists()
    chosen = (
        None
        if is_first and not calibration
        else setup.choose_calibration(file, calibration, None if is_plan else origin)
    )
    files = {"campaign.yaml": section.text, "bench.yaml": file.file.text}
    if chosen:
        files["calibration.yaml"] = chosen.to_yaml()
    jobs, warnings = _jobs(settings, section, file, chosen, simulated, files)
    if not (chosen or settings.calibrate or simulated or is_plan):
        warnings.append("There is no calibration, so the bench is taken to be as its file says. See: labctl calibrate")
    with section.blaming():
        rounds = schedule.rounds(settings, now)
    if len(jobs) * len(rounds) > MAX_RUNS:
        raise section.error(f"this makes more than the limit of {MAX_RUNS} runs.", "repeat")
    if rounds[0].start < now - timedelta(minutes=1):
        warnings.append("The start time has passed, so the campaign starts at once.")
    with section.blaming("calibrate"):
        seconds = {first: _calibration_s(settings, file, chosen, simulated, first) for first in (True, False)}
    queue = Queue(
        name=settings.name or section.path.stem,
        software=VERSION,
        created_at=stamp(now),
        origin=origin,
        bench=file.bench.name,
        bench_path=str(file.file.path.resolve()),
        essentials=file.bench.essentials(),
        identities={},
        rehearsal=simulated,
        settings=settings.model_dump(mode="json"),
        jobs=jobs,
        rounds=rounds,
    )
    return Checked(queue, settings, file, chosen, files, seconds, warnings)


def _jobs(
    settings: Settings,
    section: Section,
    file: BenchFile,
    calibration: Calibration | None,
    simulated: Simulated | None,
    files: dict[str, str],
) -> tuple[list[Job], list[str]]:
    listed, bench = list(wishes(settings)), file.bench
    known: dict[Wish, Job] = {}
    copies: dict[str, str] = {}
    warnings: dict[str, None] = {}
    named = {states.canonical(wish.state) for wish in listed if wish.state}
    if not simulated and not bench.preparers and len(named) > 1:
        message = f"the bench {bench.name} cannot prepare states, so changing from one to the next needs an operator."
        raise section.error(message, "jobs" if settings.jobs else "states")
    for wish in dict.fromkeys(listed):
        sequence, copy = None, ""
        if wish.sequence:
            with section.blaming(*wish.sequence_keys):
                sequence = load_sequence(wish.sequence, section.path.parent, dwell_s=wish.dwell_s)
            copy = copies.setdefault(wish.sequence, f"sequences/{len(copies) + 1}/{sequence.file.path.stem}.yaml")
            files[copy] = sequence.file.text
        # After a calibration or another job, the preparation plates stand anywhere.
        state = wish.state or (bench.layout.source_state if bench.preparers else None)
        with section.blaming(*wish.state_keys):
            if wish.order:
                request = RoutineRequest(
                    wish.order, file, calibration=calibration, state=state, simulated=simulated, sequence=sequence
                )
                name, state, steps, plan = str(wish.order.routine), request.routine.state, request.steps, None
            else:
                assert sequence
                planner = ScanRequest(sequence, file, calibration, state, simulated).planner
                plan = planner.plan({})
                name, state, steps = sequence.name, planner.state, plan.steps
                warnings |= dict.fromkeys(f"{name}: {warning}" for warning in plan.warnings)
        seconds = [step_s(bench, step) for step in steps]
        known[wish] = Job(
            state=state,
            sequence=name,
            file=copy,
            dwell_s=wish.dwell_s,
            expected_s=(plan and plan.time_limit_s) or round(sum(seconds), 3),
            least_s=round(sum(seconds), 3),
            longest_step_s=round(max(seconds), 3),
            determines=bool(plan and not plan.warnings),
            routine=wish.order.model_dump(exclude_none=True) if wish.order else None,
            notes=[*settings.notes, *wish.notes],
        )
    return [known[wish] for wish in listed], list(warnings)


def _calibration_s(
    settings: Settings, file: BenchFile, earlier: Calibration | None, simulated: Simulated | None, at_start: bool
) -> float:
    wanted, bench = settings.calibrate, file.bench
    if not wanted or not (wanted.at_start if at_start else wanted.every_min):
        return 0.0
    parts = calibration_parts(settings, bench, at_start)
    source = bench.layout.source_state
    if not simulated and "pump" not in bench.axes:
        if source is None:
            raise InputError(
                "calibrating unattended needs to know the source. Give optics.source_state in the bench file."
            )
        if "plates" in parts and states.canonical(source) != "HH":
            raise InputError("calibrating the plates needs the state HH, which takes an operator on this bench.")
    return CalibrationRequest(file, earlier, parts, None, wanted.dwell_s, simulated, None).series.expected_s()


def opens_night(settings: Settings, queue: Queue, number: int) -> bool:
    """Tell whether a run is the first of the campaign or, in a nightly one, of its night."""
    return number % len(queue.jobs) == 0 if settings.is_daily else number == 0


def timeline(checked: Checked) -> Iterator[Slot]:
    """Yield each calibration and run with its expected start and length, and whether it ends in time."""
    queue, wanted = checked.queue, checked.settings.calibrate
    now = datetime.fromisoformat(queue.created_at)
    calibrated_at = max(now, queue.rounds[0].start)
    for number in range(len(queue)):
        job, window = queue.job(number), queue.round(number)
        now = max(now, window.start)
        at_start = bool(wanted and wanted.at_start and opens_night(checked.settings, queue, number))
        is_due = at_start or bool(
            wanted and wanted.every_min and now - calibrated_at >= timedelta(minutes=wanted.every_min)
        )
        if is_due and window.holds(now, job.least_s):
            seconds = round(checked.calibration_s[at_start], 1)
            fits = window.holds(now, seconds + job.least_s)
            yield Slot(kind="calibration", start=now, seconds=seconds, fits=fits)
            now = calibrated_at = now + timedelta(seconds=seconds * fits)
        fits = window.holds(now, job.least_s)
        yield Slot(kind="run", state=job.state, sequence=job.sequence, start=now, seconds=job.expected_s, fits=fits)
        now += timedelta(seconds=job.expected_s * fits)
