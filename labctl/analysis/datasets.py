"""Opening whatever a user calls SOURCE: a run folder, a count file, the paper's data or a mapping."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labctl.analysis.runs import RunModel
from labctl.errors import InputError, quoted
from labctl.files.text import read_text
from labctl.flags import DatasetName
from labctl.optics.labelled import Labelled
from labctl.records import kwiat
from labctl.records.assignments import has_assignments
from labctl.records.calibrationfile import Calibration
from labctl.records.campaignfolder import CampaignFolder
from labctl.records.checkfile import load_checked
from labctl.records.dataset import MAX_BYTES, MAX_COUNT, Dataset
from labctl.records.runfolder import RunFolder
from labctl.tables.containers import grid_of, load
from labctl.tables.exports import exported
from labctl.tables.grid import Grid
from labctl.tables.header import is_header
from labctl.tables.headings import letter
from labctl.tables.reading import NEEDS_POSITIONS, datasets_of
from labctl.tables.table import Hints
from labctl.tables.text import text_grid
from labctl.tomography import states
from labctl.tomography.effects import CALIBRATION, Effect, Use
from labctl.tomography.measurements import Measurements

_CREDIT = "Bartkiewicz, Černoch, Lemr and Miranowicz, Priority Choice Experimental Two-qubit Tomography"
_CLOSEST = {13: "DR+iAL", 14: "psi13", 15: "psi14", 16: "psi15", 17: "0.87HV-0.50VH"}


def open_dataset(name: DatasetName, right_circular: str = "H-iV", calibration: str | Path | None = None) -> Dataset:
    return open_datasets(name, right_circular, calibration, Hints())[0]


def open_datasets(
    name: DatasetName, right_circular: str, calibration: str | Path | None, hints: Hints
) -> list[Dataset]:
    """Return the one source that is named or, with ``hints.by``, each of a file's."""
    if calibration == "none":
        raise InputError(
            "Counts are analysed with the calibration that they have, or a newer one. Leave out --calibration."
        )
    loaded = load_checked(Path(calibration).expanduser()) if calibration else None
    of_bench = loaded if loaded and loaded.bench else None
    if isinstance(name, Mapping):
        found: Dataset | Grid = (
            _mapping(name, right_circular)
            if hints == Hints() and _is_plain(name)
            else grid_of(Path("counts"), name, hints.sheet)
        )
    elif not isinstance(name, str | PathLike):
        found = grid_of(Path("counts"), name if isinstance(name, list | tuple) else np.asarray(name), None)
    elif str(name).lower().startswith("paper:"):
        found = _paper(str(name), right_circular)
    elif (path := Path(name).expanduser()).is_dir():
        found, loaded, of_bench = _run(RunFolder(path), right_circular, loaded), None, None
    else:
        found = _file(path, hints)
    if isinstance(found, Grid):
        datasets = datasets_of(found, hints, right_circular, of_bench)
    elif hints != Hints():
        raise InputError(f"{found.name} says itself what it holds, so the flags for reading tables do not apply.")
    elif of_bench:
        raise InputError(NEEDS_POSITIONS)
    else:
        datasets = [found]
    return [_corrected(dataset, loaded) for dataset in datasets] if loaded and not of_bench else datasets


def each_dataset(names: Iterable[DatasetName]) -> list[DatasetName]:
    """Spell out ``paper:all``, and a campaign's folder as its finished runs."""
    found: list[DatasetName] = []
    for name in names:
        if not isinstance(name, str | Path):
            found.append(name)
        elif str(name).lower() == "paper:all":
            found += [f"paper:{number}" for number in range(1, 18)]
        elif (campaign := CampaignFolder(Path(name).expanduser())).exists:
            done = [number for number, record in campaign.logbook().runs.items() if record["status"] == "done"]
            found += [campaign.run(number).path for number in done if campaign.queue.job(number).determines]
        else:
            found.append(name)
    return found


def _file(path: Path, hints: Hints) -> Dataset | Grid:
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a run folder, a count file, or paper:1 to paper:17.")
    content = load(path, hints.sheet)
    if dataset := exported(path, content):
        return dataset
    if isinstance(content, dict) and "measurement_states" in content:
        return kwiat.read_json_form(path, content)
    if not isinstance(content, str):
        return grid_of(path, content, hints.sheet)
    if has_assignments(content):
        return kwiat.read_text_form(path, content)
    grid = text_grid(path, content, lambda cells: is_header(cells, hints))
    return kwiat.read_columns(path, grid.rows) if hints == Hints() and kwiat.has_columns(grid.rows) else grid


def _is_plain(counts: Mapping[str, Any]) -> bool:
    """Tell a mapping of two-photon projectors from one of columns, or of one photon's."""
    is_nested = all(isinstance(value, Mapping) or np.ndim(value) for value in counts.values())
    return not counts or not (is_nested or all(letter(str(label)) for label in counts))


def _corrected(dataset: Dataset, calibration: Calibration) -> Dataset:
    """Apply what a self-calibration has learnt of each label."""
    if dataset.photons == 1 or dataset.matrix is not None:
        raise InputError("A self-calibration applies to the counts of two photons.")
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
        raise InputError(f"{folder.path} is not a scan, so it has no one density matrix. See: labctl report")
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
    (dataset,) = datasets_of(
        text_grid(path, read_text(path, MAX_BYTES), lambda cells: "counts" in cells), Hints(), right_circular
    )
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
