"""What each row of a long table was counted at: a projector, two angles, or a position."""

import numpy as np

from labctl.errors import InputError, quoted
from labctl.records.calibrationfile import Calibration
from labctl.tables import contents, headings, series
from labctl.tables.angles import at_ports, operators_of
from labctl.tables.headings import ANGLES, LINEAR_DEG, projector, setting
from labctl.tables.hints import Hints
from labctl.tables.table import Table, Unrecognised
from labctl.tomography import states
from labctl.tomography.effects import CALIBRATION, Effect, Use
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, to_coordinates, to_matrix

_PLATE_STEP_DEG = 11.25


def projectors_in(table: Table, hints: Hints, calibration: Calibration | None) -> tuple[Measurements, list[str]]:
    """Return a tomography's rows, without their counts, and notes."""
    if table.roles.keys() & set(ANGLES):
        return _from_plates(table, hints, calibration)
    written = _written(table)
    if "outcome" in table.roles:
        cells = zip(written, table.roles["outcome"].cells, strict=True)
        written = [_outcome_label(table, row, basis, outcome) for row, (basis, outcome) in enumerate(cells)]
    names_of = dict.fromkeys(written, "")
    photons = 1 if 2 * sum(bool(setting(cell)) for cell in names_of) > len(names_of) else 2
    for cell in names_of:
        if not (name := projector(cell, hints.dash) if photons == 2 else setting(cell)):
            try:
                states.parse(cell.lstrip("'") if photons == 2 else "")
            except InputError as problem:
                cause = problem if photons == 2 else f"{quoted(cell)} is not one of H, V, D, A, R and L."
                raise InputError(f"{table.grid.path}:{table.lines[written.index(cell)]}: projector: {cause}") from None
        names_of[cell] = str(name)
    labels = [names_of[cell] for cell in written]
    return Measurements.of(labels, np.zeros(len(labels)), hints.handedness, photons), []


def _written(table: Table) -> list[str]:
    roles = table.roles
    if "projector" in roles:
        return series.filled(roles["projector"].cells) if "outcome" in roles else roles["projector"].cells
    if "photon2" not in roles:
        return roles["photon1"].cells
    if "photon1" not in roles:
        raise Unrecognised(f"{table.grid.path} has labels for photon B alone, and none for photon A.")
    columns = roles["photon1"].cells, roles["photon2"].cells
    # A merged cell leaves blanks below it. A Bell state, though, fills one cell and leaves the other empty.
    pairs = zip(*columns, *map(series.filled, columns), strict=True)
    return [a + b if not (a and b) and projector(a + b) else f"{last_a},{last_b}" for a, b, last_a, last_b in pairs]


def _outcome_label(table: Table, row: int, basis: str, outcome: str) -> str:
    if not (taken := _ports(outcome)) or not (label := headings.outcome_of(basis, taken)):
        raise InputError(
            f"{table.grid.path}:{table.lines[row]}: "
            f"{quoted(basis)} with {quoted(outcome)} is not a basis such as ZX or HD with an outcome such as 01."
        )
    return label


def _ports(outcome: str) -> tuple[int, ...]:
    lone = headings.port(outcome)
    return headings.ports(outcome) or (() if lone is None else (lone,))


def _ports_in(table: Table, photons: int) -> Array:
    """Return (rows, photons), with a 1 where a photon was counted at its reflected port."""
    if "outcome" not in table.roles:
        return np.zeros((len(table.lines), photons), int)
    cells = table.roles["outcome"].cells
    taken = {cell: _ports(cell) for cell in dict.fromkeys(cells)}
    for cell in taken:
        if len(taken[cell]) > photons:
            raise Unrecognised(
                f"{table.grid.path} has the outcomes of two photons, but the angles of one. Add a column with the "
                "other photon's angle, headed polariser_a or polariser_b."
            )
        if len(taken[cell]) != photons:
            line = table.lines[cells.index(cell)]
            raise Unrecognised(f"{table.grid.path}:{line}: {quoted(cell)} is not an outcome of these analysers.")
    return np.array([taken[cell] for cell in cells])


def _from_plates(table: Table, hints: Hints, calibration: Calibration | None) -> tuple[Measurements, list[str]]:
    if (arms := {role[-1] for role in table.roles.keys() & set(ANGLES)}) == {"b"}:
        raise Unrecognised(f"{table.grid.path} has the angles of photon B alone, and none of photon A.")
    (made, shifts, note), taken = operators_of(table, hints, calibration), _ports_in(table, len(arms))

    def as_read(operators: Array) -> Array:
        operators = at_ports(operators, taken) if taken.any() else operators
        return to_coordinates(to_matrix(operators).conj()) if hints.handedness == "H+iV" else operators

    made, nothing = as_read(made), np.zeros(len(table.lines))
    distinct, where = np.unique(made.round(9), axis=0, return_inverse=True)
    names = [states.describe(ket, 0.002) for ket in np.linalg.eigh(to_matrix(distinct))[1][:, :, -1]]
    rows = Measurements.of([names[n] for n in where], nothing, photons=len(arms), bell=nothing > 0)
    if shifts is not None:
        rows = rows.plus(Effect.numbered(CALIBRATION, as_read(shifts), Use.DOUBT))
    table.layout = "plate angles"
    return rows.measuring(made), [note]


def polarizations_in(table: Table) -> tuple[dict[str, Array], list[str]]:
    """Return the angle in degrees of the linear polarization that passes, for each arm that gives one, and notes."""
    found, notes = {}, []
    for role in ("polariser_a", "hwp_a", "polariser_b", "hwp_b"):
        if role not in table.roles or role[-1] in found:
            continue
        column = table.roles[role]
        if contents.has_letters(column):
            found[role[-1]] = _from_letters(table, role)
            continue
        angles = np.array(table.grid.numbers(role, series.filled(column.cells), table.lines, signed=True))
        if column.unit == "rad" or (not column.unit and contents.are_radians(angles)):
            angles = np.degrees(angles)
            notes.append(f"{quoted(column.heading)} was taken in radians.")
        elif role.startswith("hwp") and (exact := _before_rounding(angles)) is not None:
            angles = exact
            notes.append(f"{quoted(column.heading)} was taken as multiples of {_PLATE_STEP_DEG}°, rounded.")
        # A half-wave plate turns the polarization by twice its own angle.
        found[role[-1]] = 2 * angles if role.startswith("hwp") else angles
    if not found:
        raise Unrecognised(f"{table.grid.path} has no column of a polariser's or a half-wave plate's angles.")
    if any(role.startswith("hwp") for role in table.roles):
        notes.append("The angles in the result are those of the polarization, so twice a half-wave plate's.")
    taken = _ports_in(table, len(found))
    return {arm: angles + 90 * taken[:, n] for n, (arm, angles) in enumerate(found.items())}, notes


def _before_rounding(angles_deg: Array) -> Array | None:
    """Restore a Bell test's plate angles written as 11, 34 and 56. Doubled, they would no longer be 90° apart."""
    exact_deg = _PLATE_STEP_DEG * np.round(angles_deg / _PLATE_STEP_DEG)
    are_whole = (angles_deg == angles_deg.round()).all()
    return exact_deg if are_whole and 0 < np.abs(angles_deg - exact_deg).max() <= 0.5 else None


def _from_letters(table: Table, role: str) -> Array:
    cells = series.filled(table.roles[role].cells)
    if odd := next((cell for cell in dict.fromkeys(cells) if setting(cell) not in LINEAR_DEG), None):
        line = table.lines[cells.index(odd)]
        raise Unrecognised(f"{table.grid.path}:{line}: {role}: {quoted(odd)} is not H, V, D, A or an angle.")
    return np.array([LINEAR_DEG.get(setting(cell) or "", 0.0) for cell in cells])
