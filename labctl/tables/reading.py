"""From a long table to measurements, saying what was understood and what looks wrong."""

import re
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from labctl.errors import InputError, quoted
from labctl.records.calibrationfile import Calibration
from labctl.records.dataset import Dataset
from labctl.records.modelcolumns import PREFIX, with_model
from labctl.tables import headings, series
from labctl.tables.angles import operators_of
from labctl.tables.grid import Grid, is_numeric
from labctl.tables.headings import ANGLES, letter, meaning, projector
from labctl.tables.layouts import outcome_label, table_of
from labctl.tables.table import Hints, Table
from labctl.tomography import states
from labctl.tomography.accidentals import accidentals
from labctl.tomography.effects import CALIBRATION, Effect, Use
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, to_coordinates, to_matrix

NEEDS_POSITIONS = (
    "A bench or its calibration applies only to a run folder or a table of angles, which say where the "
    "plates stood. For other count files, make one with: labctl self-calibrate"
)
_SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_SECONDS |= {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0}
_TYPICAL_WINDOW_NS, _MATTERS = 10, 0.003  # Accidentals matter from this share of the counts.
# What an unused column's heading may hold, by the role that it would have.
_LOOKS_LIKE = {
    "background": (
        "accidentals, or counts without them",
        r"acc|bg|bkg|back|dark|noise|rand|chance|false|spurious|\bnet|corrected|subtr",
    ),
    "window": ("a coincidence window", r"win|tau|width|\b[np]s\b"),
    "seconds": ("a dwell", r"time|dwell|gate|dur|period|interval|zeit|\b(m?s|secs?|dt)\b"),
    "efficiency": ("an efficiency", r"effic|intensity"),
}


def datasets_of(grid: Grid, hints: Hints, right_circular: str, calibration: Calibration | None = None) -> list[Dataset]:
    """Return the one source in a grid or, with ``by``, one for each group. The calibration is a bench's."""
    table = table_of(grid, hints)
    if (calibration or hints.bench) and not table.roles.keys() & set(ANGLES):
        raise InputError(NEEDS_POSITIONS)
    if hints.by and hints.by.lower() != "none":
        labels = _projectors(table, hints, right_circular, calibration)[0].labels
        found = []
        for value, part in series.split(table, hints.by, list(labels)).items():
            dataset = _dataset(part, hints, right_circular, calibration)
            found.append(replace(dataset, name=f"{dataset.name} ({hints.by} {value})", group=value))
        return found
    dataset = _dataset(table, hints, right_circular, calibration)
    if not hints.by:
        dataset = replace(dataset, warnings=(*dataset.warnings, *series.check_one_state(table, dataset.rows)))
    return [dataset]


def _dataset(table: Table, hints: Hints, right_circular: str, calibration: Calibration | None) -> Dataset:
    roles, warnings = table.roles, _suspicious(table, hints)
    rows, notes = _projectors(table, hints, right_circular, calibration)
    seconds = np.ones(len(table.lines))
    if "seconds" in roles:
        seconds = np.array(table.numbers("seconds", positive=True)) * _time_unit(table, "seconds", "s")
    gates = hints.averaged or 1.0

    def counted(role: str, blank: float | None = None) -> Array:
        per_second = _rate_unit(table, role)
        if per_second and "seconds" not in roles and not hints.averaged and role in ("counts", "rate"):
            warnings.append(
                f"{quoted(roles[role].heading)} is a rate, and there is no dwell, so the error bars are those of 1 s. "
                "Give the seconds as --averaged N."
            )
        elif per_second and "seconds" not in roles and not hints.averaged and not _rate_unit(table, main):
            raise InputError(
                f"{table.grid.path}: {quoted(roles[role].heading)} is a rate, so the table needs a column of seconds."
            )
        return np.multiply(table.numbers(role, blank=blank), gates * (per_second * seconds if per_second else 1))

    main = "counts" if "counts" in roles else "rate"
    counts = counted(main)
    are_means = re.search("mean|avg|aver", roles[main].heading.lower()) or np.abs(counts - counts.round()).max() > 1e-6
    if are_means and not (_rate_unit(table, main) or hints.averaged):
        warnings.append(
            "The counts look like means or rates, which give wrong error bars and a "
            "wrong fit test. If each is the mean of N gates, or a rate over N seconds, give --averaged N."
        )
    singles = None
    if {"singles_a", "singles_b"} <= roles.keys():
        singles = np.column_stack([counted(role, np.nan) for role in ("singles_a", "singles_b")])
    background = counted("background", 0.0) if "background" in roles else 0 * counts
    efficiency = np.array(table.numbers("efficiency", positive=True)) if "efficiency" in roles else 1.0
    # The shifts are of efficiency · operator.
    effects = tuple(replace(each, slopes=each.slopes * np.reshape(efficiency, (-1, 1, 1))) for each in rows.effects)
    rows = replace(
        rows,
        effects=effects,
        counts=counts,
        seconds=seconds * gates,
        efficiency=rows.efficiency * efficiency,
        background=background,
    )
    rows = _with_accidentals(rows, singles, table, hints, notes, warnings)
    origins = {cell.lower() for cell in set(roles["origin"].cells)} if "origin" in roles else set()
    columns = {role: column.heading for role, column in roles.items() if not role.startswith(PREFIX)}
    understood = "; ".join(f"{role} from {heading or 'the first column'}" for role, heading in columns.items())
    unused = [quoted(each.heading) for each in table.others[:40] if each.heading and each.heading != hints.by]
    dataset = Dataset(
        name=str(table.grid.path),
        rows=rows,
        origin=next((o for o in ("simulated", "emulated", "replayed", "measured") if o in origins), "imported"),
        notes=(
            f"Layout: {table.layout}. It took {understood}.",
            *table.notes,
            *notes,
            *[f"These columns were not used: {', '.join(unused)}."] * bool(unused),
        ),
        warnings=tuple(warnings),
        right_circular=right_circular
        if roles.keys() & set(ANGLES) or any(map(states.uses_circular, set(rows.labels)))
        else None,
        singles=singles,
        layout=table.layout,
        columns=columns,
    )
    if not (model := {role: column.cells for role, column in roles.items() if role not in columns}):
        return dataset
    if right_circular != "H-iV" or hints.labels:
        warning = f"The rows were read by their labels, so any calibration in the {PREFIX} columns was not used."
        return replace(dataset, warnings=(*dataset.warnings, warning))
    return with_model(dataset, model)


def _projectors(
    table: Table, hints: Hints, right_circular: str, calibration: Calibration | None
) -> tuple[Measurements, list[str]]:
    """Return rows without counts, and notes."""
    roles, nothing = table.roles, np.zeros(len(table.lines))
    if angles := roles.keys() & set(ANGLES):
        if (arms := {role[-1] for role in angles}) == {"b"}:
            raise InputError(f"{table.grid.path} has the angles of photon B alone. Name photon A's with --column.")
        made, shifts, note = operators_of(table, hints.bench, calibration)
        if right_circular == "H+iV":
            made, shifts = _conjugate(made), None if shifts is None else _conjugate(shifts)
        distinct, where = np.unique(made.round(9), axis=0, return_inverse=True)
        names = [states.describe(ket, 0.002) for ket in np.linalg.eigh(to_matrix(distinct))[1][:, :, -1]]
        rows = Measurements.of([names[n] for n in where], nothing, photons=len(arms), bell=nothing > 0)
        if shifts is not None:
            rows = rows.plus(Effect.numbered(CALIBRATION, shifts, Use.DOUBT))
        table.layout = "plate angles"
        return rows.measuring(made), [note]
    if "projector" in roles:
        written = roles["projector"].cells
    elif "photon2" not in roles:
        written = roles["photon1"].cells
    elif "photon1" not in roles:
        raise InputError(
            f"{table.grid.path} has labels for photon B alone. Name photon A's with --column photon1=NAME."
        )
    else:
        columns = roles["photon1"].cells, roles["photon2"].cells
        # A merged cell leaves blanks below it. A Bell state, though, fills one cell and leaves the other empty.
        pairs = zip(*columns, *map(series.filled, columns), strict=True)
        written = [
            a + b if not (a and b) and projector(a + b) else f"{last_a},{last_b}" for a, b, last_a, last_b in pairs
        ]
    if "outcome" in roles:
        written = [
            outcome_label(table, n, *each) for n, each in enumerate(zip(written, roles["outcome"].cells, strict=True))
        ]
    names_of = dict.fromkeys(written, "")
    photons = 1 if 2 * sum(bool(letter(cell)) for cell in names_of) > len(names_of) else 2
    for cell in names_of:
        if not (name := projector(cell) if photons == 2 else letter(cell)):
            try:
                states.parse(cell.lstrip("'") if photons == 2 else "")
            except InputError as problem:
                cause = problem if photons == 2 else f"{quoted(cell)} is not one of H, V, D, A, R and L."
                raise InputError(f"{table.grid.path}:{table.lines[written.index(cell)]}: projector: {cause}") from None
        names_of[cell] = str(name)
    return Measurements.of([names_of[cell] for cell in written], nothing, right_circular, photons), []


def _conjugate(operators: Array) -> Array:
    return to_coordinates(to_matrix(operators).conj())


def _with_accidentals(
    rows: Measurements, singles: Array | None, table: Table, hints: Hints, notes: list[str], warnings: list[str]
) -> Measurements:
    window_ns: Array | float | None = hints.window_ns
    if window_ns is None and "window" in table.roles:
        stated = np.array(table.numbers("window"))
        window_ns = 1e9 * stated * _time_unit(table, "window", "s" if 0 < stated.max() < 1e-4 else "ns")
    if rows.background.any():
        if hints.window_ns is not None:
            warnings.append("The table gives its accidentals, so --window-ns was not used.")
        return rows
    if singles is None or np.isnan(singles).all():
        if window_ns is not None:
            warnings.append(
                "A window is given, but no singles, so accidentals are not in the model. "
                "Name them with --column singles_a=NAME and singles_b=NAME."
            )
        return rows
    singles_a, singles_b = np.nan_to_num(singles).T
    if window_ns is None:
        typical = accidentals(singles_a, singles_b, rows.seconds, _TYPICAL_WINDOW_NS)
        if (share := typical.sum() / max(rows.counts.sum(), 1)) > _MATTERS:
            warnings.append(
                f"With these singles, a window of 10 ns would make {share:.1%} of the counts accidentals. None are in "
                "the model, which lowers the purity. Give the window's full width with --window-ns."
            )
        return rows
    notes.append(
        f"Accidentals are in the model, from the singles and a window of {np.mean(window_ns):.4g} ns in full width."
    )
    if "seconds" not in table.roles and not _rate_unit(table, "singles_a"):
        warnings.append("The table has no dwell, so the accidentals were worked out for 1 s. Add a column of seconds.")
    background = accidentals(singles_a, singles_b, rows.seconds, window_ns)
    if background.sum() > rows.counts.sum():
        raise InputError(
            f"{table.grid.path}: its singles and window give more accidentals than counts. "
            "Check the units of the window and the dwell."
        )
    return replace(rows, background=background)


def _time_unit(table: Table, role: str, default: str) -> float:
    column = table.roles[role]
    if (unit := column.unit.lstrip("/ ") or default) not in _SECONDS:
        raise InputError(
            f"{table.grid.path}: the unit of {quoted(column.heading)} is not known. Use s, ms, us, ns or min."
        )
    return _SECONDS[unit]


def _rate_unit(table: Table, role: str) -> float:
    """Return a column's unit in counts per second, or 0 if it holds counts."""
    heading, unit = table.roles[role].heading, table.roles[role].unit
    if found := re.fullmatch(r"(k|m)?(hz|cps|(1|c|cts|counts?)? ?(/|per)[ _]?(s|secs?|seconds?)|s\W*1)", unit):
        return {"k": 1e3, "m": 1e6}.get(found[1], 1.0)
    if re.search("hz|/|per", unit):
        raise InputError(
            f"{table.grid.path}: the unit of {quoted(heading)} is not known. Give counts, or a rate in Hz."
        )
    return float(role == "rate")


def _suspicious(table: Table, hints: Hints) -> list[str]:
    warnings = []
    for column in table.others:
        words, role_meant = re.sub(r"[\W_]+", " ", column.heading.lower()), meaning(column.heading).role
        near = get_close_matches(
            headings.squeeze(column.heading)[:100], ["seconds", "efficiency", "background"], n=1, cutoff=0.8
        )
        if near and not role_meant and near[0] not in table.roles:
            raise InputError(
                f"{table.grid.path}: the column {quoted(column.heading)} is not known. Did you mean '{near[0]}'?"
            )
        if role_meant in ("error", "taken_at", "seconds") or not any(map(is_numeric, column.cells[:20])):
            continue
        if role_meant == "rate" and "seconds" not in table.roles:
            warnings.append(f"{quoted(column.heading)} was not used. If the dwells differ, add a column of seconds.")
        for role, (what, pattern) in _LOOKS_LIKE.items():
            if re.search(pattern, words) and role not in table.roles and not (role == "window" and hints.window_ns):
                warnings.append(
                    f"The column {quoted(column.heading)} looks like {what}, but was not used. If it is, "
                    f"give --column {role}=NAME."
                )
                break
    return warnings
