"""The calibrations and checks that a campaign makes between its runs: what each is, and when it is due."""

from collections.abc import Mapping

from labctl.bench.benchfile import Bench
from labctl.calibration import series
from labctl.campaign.file import Settings
from labctl.experiments.kinds.calibration import Calibrate
from labctl.experiments.kinds.check import Check
from labctl.records.calibrationfile import PARTS
from labctl.records.campaignfolder import Queue
from labctl.tomography import states

_CHECK_DWELLS = 48  # A check of a sound bench takes no longer than so many of its dwells.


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
    if not settings.check:
        return False
    if at_start:
        return not calibrates_first(settings)
    # A calibration takes up whatever has moved, and no later check could then tell that the runs before it were wrong.
    return calibrates or _is_time(settings.check.every_min, since_s["check"])


def _is_time(every_min: float | None, since_s: float) -> bool:
    return every_min is not None and since_s >= 60 * every_min


def closing_check_s(settings: Settings) -> float:
    """Return the time that the runs must leave before the stop time, so that the last of them is checked too."""
    return _CHECK_DWELLS * settings.check.dwell_s if settings.check else 0.0


def experiment(kind: str, settings: Settings, bench: Bench, at_start: bool) -> Calibrate | Check:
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
