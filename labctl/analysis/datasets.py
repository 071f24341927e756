"""Opening whatever a user calls SOURCE: a run folder, a count file, the paper's data or a mapping."""

import re
from collections.abc import Mapping
from dataclasses import replace
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.guessing.opening import open_table
from labctl.analysis.runs import RunModel
from labctl.analysis.targets import Target
from labctl.errors import InputError, quoted
from labctl.files.text import read_text, shell_word
from labctl.flags import DatasetName
from labctl.optics.labelled import Labelled
from labctl.records import kwiat
from labctl.records.assignments import has_assignments
from labctl.records.calibrationfile import Calibration
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.checkfile import load_checked
from labctl.records.dataset import MAX_BYTES, MAX_COUNT, Dataset
from labctl.records.routinecounts import KINDS
from labctl.records.runfolder import RunFolder
from labctl.tables.containers import Container, in_one_go, load
from labctl.tables.exports import exported
from labctl.tables.header import sheet_of
from labctl.tables.headings import letter, projector
from labctl.tables.hints import Hints
from labctl.tables.reading import NEEDS_POSITIONS, Counts, read
from labctl.tomography import states
from labctl.tomography.effects import CALIBRATION, Effect, Use
from labctl.tomography.measurements import Measurements

_CREDIT = "Bartkiewicz, Černoch, Lemr and Miranowicz, Priority Choice Experimental Two-qubit Tomography"
_CLOSEST = {13: "DR+iAL", 14: "psi13", 15: "psi14", 16: "psi15", 17: "0.87HV-0.50VH"}


def open_dataset(name: DatasetName) -> Dataset:
    """Open a tomography that needs no flags."""
    return as_dataset(open_counts(name, Hints())[0])


def as_dataset(counts: Counts, flags: str = "") -> Dataset:
    """Refuse counts that are not a tomography. ``flags`` are those that they were read with."""
    if isinstance(counts, Dataset):
        return counts
    command = f"labctl analyse {shell_word(counts.file)} {flags}".rstrip()
    raise InputError(f"{counts.file} holds {KINDS[counts.kind]}, and so no density matrix. Run: {command}")


@in_one_go()
def open_counts(
    name: DatasetName,
    hints: Hints,
    calibration: str | Path | None = None,
    target: Target | None = None,
    save_flags: bool = False,
) -> list[Counts]:
    """Return the counts that are named or, with ``hints.by``, each group's. ``target`` is for describing a doubt."""
    if calibration == "none":
        raise InputError(
            "Counts are analysed with the calibration that they have, or a newer one. Leave out --calibration."
        )
    loaded = load_checked(Path(calibration).expanduser()) if calibration else None
    of_bench = loaded if loaded and loaded.bench else None
    found: Dataset | Container
    if isinstance(name, Mapping) and not hints.is_about_a_table and _is_plain(name):
        found = _mapping(name, hints.handedness)
    elif not isinstance(name, str | PathLike):
        found = Container(Path("counts"), name if isinstance(name, Mapping | list | tuple) else np.asarray(name))
    elif str(name).lower().startswith("paper:"):
        found = _paper(str(name), hints.handedness)
    elif (path := Path(name).expanduser()).is_dir():
        found, loaded, of_bench = _run(RunFolder(path), hints.handedness, loaded), None, None
    else:
        found = _file(path, hints)
    counts: list[Counts]
    if isinstance(found, Container):
        counts = open_table(found, hints, of_bench, target, save_flags)
    elif hints.is_about_a_table or save_flags:
        raise InputError(f"{found.name} says itself what it holds, so the flags for reading tables do not apply.")
    elif hints.kind not in (None, "state"):
        raise InputError(f"{found.name} holds a tomography. Leave out --kind.")
    elif of_bench:
        raise InputError(NEEDS_POSITIONS)
    else:
        counts = [found]
    return [_corrected(each, loaded) for each in counts] if loaded and not of_bench else counts


def check_exists(name: str | Path) -> None:
    if not Path(name).expanduser().exists():
        raise InputError(f"{name} does not exist. Give a run folder, a count file, or paper:1 to paper:17.")


def _file(path: Path, hints: Hints) -> Dataset | Container:
    check_exists(path)
    content = load(path, hints.sheet)
    if dataset := exported(path, content):
        return dataset
    if isinstance(content, dict) and "measurement_states" in content:
        return kwiat.read_json_form(path, content)
    if isinstance(content, str) and has_assignments(content):
        return kwiat.read_text_form(path, content)
    container = Container(path, content, is_file=True)
    is_bare = isinstance(content, str) and not hints.is_about_a_table and hints.kind in (None, "state")
    if is_bare and kwiat.has_columns(rows := container.grid(hints).rows) and not any(map(_is_label, rows[0][1])):
        return kwiat.read_columns(path, rows)
    return container


def _is_label(cell: str) -> bool:
    return cell[:1].isalpha() and bool(letter(cell) or projector(cell))


def _is_plain(counts: Mapping[str, Any]) -> bool:
    """Tell a mapping of two-photon projectors from one of columns, or of one photon's."""
    is_nested = all(isinstance(value, Mapping) or np.ndim(value) for value in counts.values())
    return not counts or not (is_nested or all(letter(str(label)) for label in counts))


def _corrected(dataset: Counts, calibration: Calibration) -> Dataset:
    """Apply what a self-calibration has learnt of each label."""
    if not isinstance(dataset, Dataset) or dataset.photons == 1 or dataset.matrix is not None:
        raise InputError("A self-calibration applies to the counts of a tomography of two photons.")
    dataset = dataset.by_labels or dataset
    learnt_with = calibration.layout.get("right_circular")
    if dataset.right_circular and learnt_with and dataset.right_circular != learnt_with:
        raise InputError(f"The calibration was learnt with R = {learnt_with}. Give --right-circular {learnt_with}.")
    if not calibration.values:
        return replace(dataset, notes=(*dataset.notes, "The self-calibration found nothing to correct."))
    rows, note = dataset.rows, "The analysers are those of a self-calibration, in the nominal frame."
    model = Labelled(rows.operators, rows.bell)
    if unknown := [name for name in model.settings if f"{name}.efficiency" not in calibration.values]:
        note += (
            f" It has not seen {', '.join(unknown[:8])}{' and more' * (len(unknown) > 8)}, which are taken as named."
        )
    model.values = model.possible({name: calibration.values.get(name, value) for name, value in model.values.items()})
    changes = ({name: by for name, by in each.items() if name in model.values} for each in calibration.deviations())
    doubt = Effect.numbered(CALIBRATION, model.shifts(changes) * rows.efficiency[:, None, None], Use.REFINE)
    corrected = rows.measuring(model.operators(model.values) * rows.efficiency[:, None]).plus(doubt)
    return replace(dataset, rows=corrected, model=model, notes=(*dataset.notes, note))


def _run(folder: RunFolder, right_circular: str, calibration: Calibration | None) -> Dataset:
    if CampaignFolder(folder.path).exists:
        raise InputError(f"{folder.path} is a campaign. Give one of the folders in {folder.path / 'runs'}.")
    if folder.manifest.kind != "scan":
        command = f"labctl analyse {shell_word(folder.path)}"
        raise InputError(f"{folder.path} is not a scan, so it has no one density matrix. Run: {command}")
    if right_circular != "H-iV":
        raise InputError("A run is always recorded with R = H-iV, so --right-circular does not apply to it.")
    if calibration and not calibration.bench and folder.manifest.replay:  # Its counts came with labels alone.
        return _corrected(RunModel(folder).dataset(folder.ledger()), calibration)
    return RunModel(folder, calibration and calibration_for(folder, calibration)).dataset(folder.ledger())


def calibration_for(folder: RunFolder, calibration: Calibration) -> Calibration:
    """Refuse a calibration that is not of a run's bench."""
    calibration.check(folder.bench_file.bench, folder.manifest.origin, folder.manifest.identities)
    return calibration


def _paper(name: str, right_circular: str) -> Dataset:
    match = re.fullmatch(r"paper:(\d{1,2})", name.lower())
    if not match or not 1 <= (number := int(match[1])) <= 17:
        raise InputError(f"{quoted(name)} does not exist. The paper's data sets are paper:1 to paper:17.")
    path = Path(str(files("labctl.records.paper"))) / f"state{number:02d}.csv"
    hints = Hints(right_circular=right_circular)
    dataset = as_dataset(read(sheet_of(Container(path, read_text(path, MAX_BYTES)).grid(hints), hints), hints)[0])
    notes = [f"Counts measured by {_CREDIT}."]
    if number in _CLOSEST:
        notes.append(
            f"The paper's data columns 13 to 17 are mislabelled: this one is not its psi{number}. "
            f"The closest state is {_CLOSEST[number]}, which is the default target."
        )
    target = _CLOSEST.get(number, f"psi{number}")
    return replace(dataset, name=f"paper:{number}", origin="published", notes=tuple(notes), target=target, warnings=())


def _mapping(counts: Mapping[str, float], right_circular: str) -> Dataset:
    labels = [str(label) for label in counts]
    try:
        values = np.array(list(counts.values()), float).reshape(len(labels))
    except (TypeError, ValueError):
        raise InputError("Every count must be one number.") from None
    if not (valid := (values >= 0) & (values <= MAX_COUNT)).all():
        raise InputError(f"The count of {labels[valid.argmin()]} is {values[valid.argmin()]}, which is no count.")
    handedness = right_circular if any(map(states.uses_circular, labels)) else None
    return Dataset("counts", Measurements.of(labels, values, right_circular), right_circular=handedness)
