"""Keeping what a tuning has learnt with the calibration. A bench that has none gets one with nothing else in it."""

from contextlib import suppress
from pathlib import Path

from labctl.errors import InputError
from labctl.experiments.kinds.calibration import RESULT, default_file, say_where_saved
from labctl.experiments.kinds.check import checked_file
from labctl.experiments.setup import Setup
from labctl.files.durable import write_file
from labctl.records.calibrationfile import VERSION, Calibration, layout_of, load_calibration, values_of
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.runfolder import RunFolder
from labctl.records.tuning import Tuning, starting_values
from labctl.sequencer.engine import Observer
from labctl.tuning.lightpath import LightPath, lasting, places_with_fibres
from labctl.tuning.stages import Stage


def calibration_and_file(setup: Setup) -> tuple[Calibration | None, str | None]:
    """Return the calibration to tune with, and the lab's own file that is to keep the tuning, if one may.

    A file is written only if it is the calibration in use, is new, or holds no more than an earlier tuning.
    """
    if calibration := _in_use(setup):
        return calibration, None if setup.is_unattended else checked_file(setup)
    file = default_file(setup)
    return None, str(file.resolve()) if file and _is_free(file, setup) else None


def _in_use(setup: Setup) -> Calibration | None:
    """Unlike other runs, a tuning can do without a file that it is to make, or one that it would wholly replace."""
    if not (path := setup.calibration_path):
        return None
    if not path.exists() and path in (default_file(setup), setup.file.calibration):
        return None
    try:
        return setup.calibration
    except InputError:
        if path.exists() and _is_free(path, setup):
            return None
        raise


def keep(folder: RunFolder, last: Stage, is_confirmed: bool, file: Path | None, observer: Observer) -> None:
    """Write the calibration with the new tuning into the run's folder, and into the lab's file."""
    if (copy := folder.path / RESULT).exists():  # Resuming a tuning that ended long ago must not put it back.
        return
    manifest, bench, earlier = folder.manifest, folder.bench_file.bench, folder.calibration
    changes = {"version": VERSION, "origin": manifest.origin, "tuning": _tuning(folder, last, is_confirmed)}
    blank = Calibration(
        format="labctl-calibration",
        version=VERSION,
        bench=manifest.bench,
        origin=manifest.origin,
        layout=layout_of(bench),
        identities=manifest.identities,
        parts={},
    )
    if file and _is_as_at_start(file, folder):
        # The file itself is taken, since the run's copy also has the verdict that lies beside it.
        own = load_calibration(file) if earlier and earlier.parts else blank
        if file.exists() and (old := load_calibration(file).tuning) and old.target != manifest.target:
            observer.say(f"This replaces the tuning to {old.target} of {old.date}.")
        write_file(file, own.model_copy(update=changes).to_yaml())
    elif file:
        observer.say(f"{file} has changed since this tuning began, so it is left as it is.")
    write_file(copy, (earlier if earlier and earlier.parts else blank).model_copy(update=changes).to_yaml())
    if not CampaignFolder(folder.path.parent.parent).exists:
        say_where_saved(folder, kept_in(folder, file).resolve(), observer)


def kept_in(folder: RunFolder, file: Path | None) -> Path:
    """Return the lab's file if that holds this very tuning, and otherwise the copy in the run's folder."""
    copy = folder.path / RESULT
    with suppress(InputError):
        if file and load_calibration(file).tuning == load_calibration(copy).tuning:
            return file
    return copy


def _tuning(folder: RunFolder, last: Stage, is_confirmed: bool) -> Tuning:
    bench, (_, values) = folder.bench_file.bench, last.guesses[0]
    stated = values_of(bench, folder.calibration)
    return Tuning(
        date=str(folder.ledger().last_at),
        data=folder.path.name,
        target=str(folder.manifest.target),
        setting=last.positions,
        values=lasting({**LightPath(bench, stated, {}).compensators_range(last.reach), **values, **last.frame}),
        started_from=starting_values(bench, stated),
        fibres=places_with_fibres(values),
        is_doubtful=not is_confirmed or bool(last.summary and last.summary.is_poor),
    )


def _is_free(file: Path, setup: Setup) -> bool:
    """Tell whether a file is new, or holds no more than an earlier tuning of this bench."""
    with suppress(InputError):
        held = load_calibration(file) if file.exists() else None
        return held is None or (not held.parts and (held.bench, held.origin) == (setup.bench.name, setup.origin))
    return False


def _is_as_at_start(file: Path, folder: RunFolder) -> bool:
    """Tell whether nobody has calibrated into a file since the tuning began."""
    had_parts = bool(folder.calibration and folder.calibration.parts)
    if not file.exists():
        return not had_parts
    with suppress(InputError):
        now = load_calibration(file)
        return now.fingerprint == folder.calibration.fingerprint if folder.calibration and had_parts else not now.parts
    return False
