"""The checks, calibrations and tunings that a campaign makes between its runs: what each is, and when it is due."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from labctl.analysis.estimate import FitSettings, estimate
from labctl.analysis.runs import RunModel
from labctl.bench.benchfile import Bench
from labctl.calibration import series
from labctl.campaign.file import Settings, wishes
from labctl.errors import InputError, LabctlError
from labctl.experiments.kinds.calibration import RESULT, Calibrate
from labctl.experiments.kinds.check import Check
from labctl.experiments.kinds.tune import Tune
from labctl.records.calibrationfile import PARTS, load_calibration
from labctl.records.campaignfolder import UPKEEP, CampaignFolder, Logbook, Queue
from labctl.tomography import states

_CHECK_DWELLS = 48  # A check of a sound bench takes no longer than so many of its dwells.
_CLEAR_FALL = 0.02  # of fidelity
_MOST_MISSES = 3  # tunings in a row that end under the level


def opens_night(settings: Settings, queue: Queue, number: int) -> bool:
    """Tell whether a run is the first of the campaign or, in a nightly one, of its night."""
    return number % len(queue.jobs) == 0 if settings.is_daily else number == 0


def closes_night(settings: Settings, queue: Queue, number: int) -> bool:
    return number + 1 == len(queue) or opens_night(settings, queue, number + 1)


def calibrates_first(settings: Settings) -> bool:
    return bool(settings.calibrate and settings.calibrate.at_start)


def is_due(kind: str, settings: Settings, at_start: bool, since_s: Mapping[str, float]) -> bool:
    """``since_s`` has the time since the last of each kind, or else since the campaign's start."""
    calibrates = _is_time(settings.calibrate.every_min if settings.calibrate else None, since_s["calibration"])
    if kind == "calibration":
        return calibrates or (at_start and calibrates_first(settings))
    if kind == "tune":
        if not (tune := settings.tune):
            return False
        # A calibration of the plates may have dropped the tuning.
        return (at_start and (tune.at_start or calibrates_first(settings))) or _is_time(tune.every_min, since_s[kind])
    if not settings.check:
        return False
    if at_start:
        return not calibrates_first(settings)
    # A calibration takes up whatever has moved, and no later check could then tell that the runs before it were wrong.
    return calibrates or _is_time(settings.check.every_min, since_s["check"])


def has_fallen(settings: Settings, folder: CampaignFolder, logbook: Logbook, number: int) -> bool:
    """Tell whether the run before this one was a scan whose fidelity calls for a tuning."""
    if not (settings.tune and (level := settings.tune.below)):
        return False
    fidelity = _scanned_fidelity(settings, folder, logbook, number - 1) if number else None
    if fidelity is None or fidelity >= level:
        return False
    tunings = [each for each in logbook.upkeep["tune"].values() if each["status"] == "done"]
    if fidelity < level_in_force(level, tunings):
        return True
    # The last tuning may have missed the level in a bad spell. That is over if this state has reached it since.
    for run in reversed(range(tunings[-1]["before"], number - 1)):
        is_same_state = folder.queue.job(run).target == folder.queue.job(number - 1).target
        if is_same_state and (earlier := _scanned_fidelity(settings, folder, logbook, run)) is not None:
            return earlier >= level
    return False


def _scanned_fidelity(settings: Settings, folder: CampaignFolder, logbook: Logbook, number: int) -> float | None:
    """Return a run's fidelity, if it was a finished scan whose target is the state that it was meant to make."""
    job, run = folder.queue.job(number), folder.run(number)
    if logbook.status(number) != "done" or job.kind != "scan":
        return None
    wanted = job.options.get("state") or tuned_state(settings, run.bench_file.bench)
    if not (job.target and wanted and states.are_same(job.target, wanted)):
        return None
    # The run's own result is made by another process, and may not be ready.
    with suppress(LabctlError):
        return estimate(RunModel(run).dataset(run.ledger()), None, FitSettings(resamples=0)).fidelity
    return None


def level_in_force(level: float, tunings: Sequence[Mapping[str, Any]]) -> float:
    """If tunings cannot reach the level either, only a clear fall from what the last did reach calls for another.

    A tuning's fidelity has counting noise, so one that is only just under the level does not show that.
    """
    if not tunings:
        return level
    reached, error = tunings[-1]["fidelity"], tunings[-1].get("fidelity_error", 0.0)
    misses = sum(each["fidelity"] < level for each in tunings[-_MOST_MISSES:])
    is_out_of_reach = reached + 2 * error < level or misses == _MOST_MISSES
    return reached - _CLEAR_FALL if is_out_of_reach else level


def lost_tuning(folder: CampaignFolder, logbook: Logbook, run: int) -> bool:
    """Tell whether a calibration before this run has dropped the tuning, and none has been made since."""
    between = logbook.upkeep["calibration"].items()
    made = [folder.upkeep("calibration", number) for number, each in between if each.get("before") == run]
    if run and folder.queue.job(run - 1).kind == "calibration":
        made.append(folder.run(run - 1))
    began_tuned = any(each.exists and each.calibration and each.calibration.tuning for each in made)
    return began_tuned and not load_calibration(Path(latest_calibration(folder, logbook))).tuning


def lacked_tuning(folder: CampaignFolder, logbook: Logbook, run: int) -> bool:
    """Tell whether a calibration before this run has failed, and the tuning after it has found fibres."""

    def has_ended(kind: str, status: str) -> bool:
        return any((each.get("before"), each["status"]) == (run, status) for each in logbook.upkeep[kind].values())

    if not (has_ended("calibration", "failed") and has_ended("tune", "done")):
        return False
    tuning = load_calibration(Path(latest_calibration(folder, logbook))).tuning
    return bool(tuning and tuning.fibres)


def latest_calibration(folder: CampaignFolder, logbook: Logbook) -> Path | str:
    """Return the file that the last upkeep has left, or else the one that the campaign began with, or else "none"."""
    jobs = [each for number, each in logbook.runs.items() if folder.queue.job(number).kind in UPKEEP]
    between = [each for records in logbook.upkeep.values() for each in records.values()]
    done = [each for each in (*between, *jobs) if each["status"] == "done"]
    # A tuning that only maximises something makes none.
    done = [each for each in done if (folder.path / each["folder"] / RESULT).exists()]
    path = folder.path / "calibration.yaml"
    if done:
        path = folder.path / max(done, key=lambda each: datetime.fromisoformat(each["at"]))["folder"] / RESULT
    return path if path.exists() else "none"


def tuned_state(settings: Settings, bench: Bench) -> str | None:
    """Return the state that a campaign tunes for between its runs, if it does."""
    if not settings.tune:
        return None
    jobs = wishes(settings)
    named = (job.options.get("state") or job.options.get("target") for job in jobs if job.kind not in UPKEEP)
    if not (state := settings.tune.target or next(filter(None, named), None) or bench.layout.source_state):
        raise InputError("no job names a state, so say what to tune for, as in tune: {target: Phi+}.")
    return state


def _is_time(every_min: float | None, since_s: float) -> bool:
    return every_min is not None and since_s >= 60 * every_min


def closing_check_s(settings: Settings) -> float:
    """Return the time that the runs must leave before the stop time, so that the last of them is checked too."""
    return _CHECK_DWELLS * settings.check.dwell_s if settings.check else 0.0


def experiment(kind: str, settings: Settings, bench: Bench, at_start: bool) -> Calibrate | Check | Tune:
    if kind == "tune":
        assert settings.tune
        return Tune(target=tuned_state(settings, bench), frame=settings.tune.frame, dwell=settings.tune.dwell_s)
    if kind == "check":
        assert settings.check
        return Check(update=settings.check.update, dwell=settings.check.dwell_s)
    assert settings.calibrate
    return Calibrate(_parts(settings, bench, at_start and calibrates_first(settings)), dwell=settings.calibrate.dwell_s)


def _parts(settings: Settings, bench: Bench, at_start: bool) -> list[str]:
    assert settings.calibrate
    possible = series.possible_parts(bench)
    if settings.calibrate.parts and (not at_start or not settings.calibrate.every_min):
        return [part for part in PARTS if part in settings.calibrate.parts]
    # The plates need HH, which an unattended bench can make only with a pump plate.
    has_reference = "pump" in bench.axes or states.canonical(bench.layout.source_state or "Phi+") == "HH"
    return [part for part in possible if part != "plates" or (at_start and has_reference)]
