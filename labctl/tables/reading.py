"""One reading of a table: from its columns and some flags to its counts, saying what was understood."""

import re
from dataclasses import replace

import numpy as np

from labctl.errors import InputError, quoted
from labctl.records.calibrationfile import Calibration
from labctl.records.dataset import Dataset
from labctl.records.modelcolumns import PREFIX, with_model
from labctl.records.routinecounts import RoutineCounts
from labctl.tables import series
from labctl.tables.headings import ANGLES, SETTINGS, meaning, photon_in
from labctl.tables.hints import Hints
from labctl.tables.layouts import has_settings, laid_out, photons_in
from labctl.tables.quantities import Quantities, quantities_in
from labctl.tables.settings import polarizations_in, projectors_in
from labctl.tables.table import Table, Unrecognised
from labctl.tables.words import Word, names_a_photon_in_full, names_b_before_a, words_in
from labctl.tomography import states

Counts = Dataset | RoutineCounts  # of any kind of measurement

NEEDS_POSITIONS = (
    "A bench or its calibration applies only to a run folder or a tomography's table of angles, which say where the "
    "plates stood. For other count files, make one with: labctl self-calibrate"
)
_NO_COLUMNS = "no heading says which column holds the counts, or the settings."
_NO_PLATES = (
    "a bench or its calibration needs a tomography's counts and plates, and no headings say where those are. "
    "For a Bell test, fringes or a dip, leave out --bench and --calibration."
)


def read(sheet: Table, hints: Hints, calibration: Calibration | None = None) -> list[Counts]:
    """Return a table's counts or, with ``by``, those of each group. The calibration is a bench's."""
    table = laid_out(sheet, hints)
    if not (has_settings(table) and table.has_counts):
        raise Unrecognised(f"{table.grid.path}: {_NO_PLATES if calibration or hints.bench else _NO_COLUMNS}")
    is_state = hints.kind in (None, "state")
    if (calibration or hints.bench) and not (is_state and table.roles.keys() & set(ANGLES)):
        raise InputError(NEEDS_POSITIONS)
    table = _without_blanks(table, is_state)

    def counts_in(part: Table) -> Counts:
        return _dataset(part, hints, calibration) if is_state else _routine(part, hints)

    whole = counts_in(table)
    if hints.by and hints.splits:
        parts = {value: counts_in(part) for value, part in series.split(table, hints.by, _labels(whole)).items()}
        return [replace(each, name=f"{each.name} ({hints.by} {value})", group=value) for value, each in parts.items()]
    if hints.by:
        return [whole]
    counted = (
        (whole.rows.counts, whole.rows.exposure) if isinstance(whole, Dataset) else (whole.counts, whole.exposure_s)
    )
    return [remarked(whole, warnings=series.check_one_set(table, _labels(whole), *counted, is_state))]


def remarked(counts: Counts, notes: list[str] | None = None, warnings: list[str] | None = None) -> Counts:
    """Add to what is said of how a table was read. Its layout stays the first note."""
    all_notes = (*counts.notes[:1], *(notes or ()), *counts.notes[1:])
    return replace(counts, notes=all_notes, warnings=(*counts.warnings, *(warnings or ())))


def _labels(counts: Counts) -> list[str]:
    if isinstance(counts, Dataset):
        return list(counts.rows.labels)
    return [str(row) for row in np.column_stack(list(counts.settings.values())).tolist()]


def _without_blanks(table: Table, is_state: bool) -> Table:
    """A column may end before its neighbours do. A gap in a tomography is an error, which is named when it is read."""
    cells = table.roles["counts" if "counts" in table.roles else "rate"].cells
    kept = [n for n, cell in enumerate(cells) if cell]
    if not is_state:  # Labs also put their singles or their working into rows that have no setting.
        kept = [n for n in kept if cells[n].lower() != "nan"]
        settings = [table.roles[role].cells for role in SETTINGS if role in table.roles and table.roles[role].number]
        kept = [n for n in kept if any(column[n] for column in settings)]
    if len(kept) in (0, len(cells)) or (is_state and kept[-1] >= len(kept)):
        return table
    lines = [str(line) for line in sorted({table.lines[n] for n in set(range(len(cells))) - set(kept)})]
    table, more = table.take(kept), " and more" * (len(lines) > 10)
    table.notes.append(f"What has no count or no setting was left out, in line {', '.join(lines[:10])}{more}.")
    return table


def _dataset(table: Table, hints: Hints, calibration: Calibration | None) -> Dataset:
    roles, counted = table.roles, quantities_in(table, hints)
    rows, notes = projectors_in(table, hints, calibration)
    # The shifts are of efficiency · operator.
    effects = tuple(replace(each, slopes=each.slopes * counted.efficiency[:, None, None]) for each in rows.effects)
    has_handedness = roles.keys() & set(ANGLES) or any(map(states.uses_circular, set(rows.labels)))
    columns = {role: column.heading for role, column in roles.items() if not role.startswith(PREFIX)}
    said = _notes(table, hints, notes, counted)
    doubts = _about_photon_order(table) or _about_photons_in_titles(table)
    dataset = Dataset(
        name=str(table.grid.path),
        rows=replace(
            rows,
            effects=effects,
            counts=counted.counts,
            seconds=counted.seconds,
            efficiency=rows.efficiency * counted.efficiency,
            background=counted.background,
        ),
        origin=_origin(table),
        notes=said,
        warnings=(*table.warnings, *counted.warnings, *doubts, *_about_handedness(table, hints)),
        remedy=f" {said[0]} {' '.join(table.notes)}".rstrip(),  # Rows may be missing because it was misread.
        right_circular=hints.handedness if has_handedness else None,
        singles=counted.singles,
        layout=table.layout,
        columns=columns,
    )
    if not (model := {role: column.cells for role, column in roles.items() if role not in columns}):
        return dataset
    if hints.handedness != "H-iV" or hints.labels:
        warning = f"The rows were read by their labels, so any calibration in the {PREFIX} columns was not used."
        return replace(dataset, warnings=(*dataset.warnings, warning))
    return with_model(dataset, model)


def _about_photon_order(table: Table) -> list[str]:
    """No count can show which photon is which, and the other order exchanges HV and VH in the matrix."""
    heading = table.roles["projector"].heading if "projector" in table.roles else ""
    if _photons_named(heading) == [Word.B, Word.A]:
        return [
            f"The first letter of each label was taken as photon A's, though the heading is {quoted(heading)}, so this "
            "may be wrong. If it is B's, save the labels as two columns, photon2 and photon1."
        ]
    if not {"photon1", "photon2"} <= table.roles.keys() or not table.has_header:
        return []
    first, second = table.roles["photon1"], table.roles["photon2"]
    if (
        first.is_named
        or all(photon_in(each.heading) for each in (first, second))
        or not (first.heading or second.heading)
    ):
        return []
    return [
        f"The headings do not surely say which photon is which, so {quoted(first.heading)} was taken as photon A and "
        f"{quoted(second.heading)} as photon B. No count can show whether that is right."
    ]


def _about_photons_in_titles(table: Table) -> list[str]:
    """A line such as "first letter: Bob, second: Alice" is never followed. A grid has its own rules for such lines."""
    if table.layout.startswith("a grid") or photons_in(table) < 2 or not names_b_before_a(" ".join(table.other_lines)):
        return []
    doubt = "A title or a comment names photon B, Bob or the idler, before photon A, so this may be wrong."
    if labels := table.roles.get("projector"):
        advice = "If the first letter of each label is B's, save them as two columns, photon2 and photon1."
        is_settled = names_a_photon_in_full(labels.heading) and _photons_named(labels.heading) == [Word.A, Word.B]
        return [] if is_settled else [f"{doubt} {advice}"]
    first = table.roles.get("photon1")
    if not first or first.is_named or names_a_photon_in_full(first.heading):
        return []
    return [f"{doubt} Column {first.number} was taken as photon A. Head A's column photon1, and B's photon2."]


def _photons_named(heading: str) -> list[Word]:
    return [each for each in words_in(heading) if each in (Word.A, Word.B)]


def _about_handedness(table: Table, hints: Hints) -> list[str]:
    says_other = any(re.search(r"\bR\W*=\W*H\W*\+\s*i", line) for line in table.grid.first_lines.values())
    warning = "A line of the file says that R is H+iV, so this may be wrong. If so, give --right-circular H+iV."
    return [warning] if says_other and not hints.right_circular else []


def _routine(table: Table, hints: Hints) -> RoutineCounts:
    assert hints.kind
    axis, unit, notes = "", "", list[str]()
    if hints.kind != "dip":
        settings, notes = polarizations_in(table)
    elif "position" in table.roles:
        settings = {"position": np.array(table.numbers("position"))}
        axis, unit = table.roles["position"].heading or "position", table.roles["position"].unit.lstrip("/ ")
    else:
        raise Unrecognised(f"{table.grid.path} has no column of positions.")
    counted = quantities_in(table, hints)
    if hints.kind == "dip" and counted.background.any():
        notes.append("The visibility is without the accidentals, which the figure includes.")
    return RoutineCounts(
        name=str(table.grid.path),
        file=str(table.grid.path),
        kind=hints.kind,
        settings=settings,
        counts=counted.counts,
        background=counted.background,
        exposure_s=counted.seconds * counted.efficiency,
        has_dwell=counted.has_dwell,
        axis=axis,
        unit=unit,
        origin=_origin(table),
        notes=_notes(table, hints, notes, counted),
        warnings=(*table.warnings, *counted.warnings, *_about_quarter_wave_plates(table, hints)),
    )


def _about_quarter_wave_plates(table: Table, hints: Hints) -> list[str]:
    """Such a plate can make a setting circular, and the counts still follow a sinusoid."""
    plates = [quoted(each.heading) for each in table.columns if meaning(each.heading).role in ("qwp_a", "qwp_b")]
    warning = (
        f"The settings were taken as linear, without the quarter-wave angles in {' and '.join(plates[:2])}. If such a "
        "plate was in the beam, the polarizations named here may be wrong."
    )
    return [warning] if plates and hints.kind != "dip" else []


def _origin(table: Table) -> str:
    stated = {cell.lower() for cell in set(table.roles["origin"].cells)} if "origin" in table.roles else set()
    return next((each for each in ("simulated", "emulated", "replayed", "measured") if each in stated), "imported")


def _notes(table: Table, hints: Hints, about_settings: list[str], counted: Quantities) -> tuple[str, ...]:
    understood = "; ".join(
        f"{role} from {column.heading or f'column {column.number}'}"
        for role, column in table.roles.items()
        if not role.startswith(PREFIX)
    )
    others = sorted(table.others, key=lambda each: each.number)[:40]
    unused = [quoted(each.heading) for each in others if each.heading and each.heading != hints.by]
    return (
        f"Layout: {table.layout}. It took {understood}.",
        *table.notes,
        *about_settings,
        *counted.notes,
        *[f"These columns were not used: {', '.join(unused)}."] * bool(unused),
    )
