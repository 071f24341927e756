"""From a table in any layout to a long one: a row for each count, and a role for each column."""

import re
from dataclasses import replace
from itertools import product

import numpy as np

from labctl.errors import InputError, quoted
from labctl.tables import contents, headings
from labctl.tables.grid import is_numeric
from labctl.tables.grids import labelled_by_headings, letters_in
from labctl.tables.headings import (
    ANGLES,
    INDEX,
    LABELS,
    SETTINGS,
    angle_in,
    is_unnamed,
    letter,
    meaning,
    ports,
    projector,
)
from labctl.tables.hints import HEADINGS, Hints
from labctl.tables.orientation import orientation
from labctl.tables.roles import find_column, with_roles
from labctl.tables.table import Column, Table, Unrecognised

_REPEAT = re.compile(r"(counts?|coinc[a-z]*|cc|n|rep[a-z]*|trial|pass|run|meas[a-z]*)(\d+)")
_BITS = ("00", "01", "10", "11")


def laid_out(sheet: Table, hints: Hints) -> Table:
    """Return the long table. It may lack its settings or its counts, if nothing says where they are."""
    table = with_roles(sheet, hints)
    if hints.labels:
        return _unlabelled(table, hints)
    if hints.kind in (None, "state"):
        if special := labelled_by_headings(sheet, table, hints):
            return special
        _add_labels(table, hints)
    if across := next((role for role, name in hints.column.items() if name.lower() == HEADINGS), None):
        return _grid_of_angles(table, across)
    # AB alone is the coincidences, but beside A'B and the others it is one of four outcomes.
    if not has_settings(table) or (table.has_counts and table.roles.get("counts") not in outcome_columns(table)):
        return table
    return _outcomes(table, hints) or _repeats(table) or _headerless(table, hints)


def _add_labels(table: Table, hints: Hints) -> None:
    """Find by their cells the labels and the outcomes that no heading gives, where there is no doubt."""
    free = [each for each in table.others[: contents.MOST_COLUMNS] if not hints.splits_by(each.heading, each.number)]
    if not free:
        return
    known = [role for role in LABELS if role in table.roles]
    if not has_settings(table) and len(choices := contents.label_choices(free)) == 1:
        for role, column in choices[0].items():
            table.give(role, column)
    elif len(known) == 1 and not hints.column.keys() & set(LABELS) and contents.has_letters(table.roles[known[0]]):
        # The other photon's may be there too, unless they are what was prepared.
        free = [each for each in free if not re.search("input|prep|sent|pump|state|sample|run", each.heading.lower())]
        pair = sorted([table.roles[known[0]], *free], key=lambda each: each.number)
        if len(choices := contents.label_choices(pair)) == 1 and _are_both_photons(list(choices[0].values())):
            table.release(*known)
            for role, column in choices[0].items():
                table.give(role, column)
    if table.has_counts and "projector" in table.roles and "outcome" not in table.roles:
        bits = [each for each in free if each.cells[0] in _BITS and set(each.cells) == set(_BITS)]
        if len(bits) == 1 and len(set(table.roles["projector"].cells)) <= 9:
            table.give("outcome", bits[0])


def _are_both_photons(columns: list[Column]) -> bool:
    """Two photons' settings come in more pairs than either has values. A basis beside its projector does not."""
    pairs = set(zip(*(each.cells for each in columns), strict=True))
    return len(columns) == 2 and len(pairs) > max(len(set(each.cells)) for each in columns)


def has_settings(table: Table) -> bool:
    return bool(table.roles.keys() & {*LABELS, *SETTINGS})


def angle_columns(table: Table) -> list[Column]:
    """Return the columns whose headings are one photon's angles, if there are several that are written alike."""
    alike: dict[str, list[Column]] = {}
    wording: str | None = None
    for column in table.columns:
        found = None if column.is_named or not any(column.cells) else angle_in(column.heading)
        found = None if found and contents.steps_evenly(column) else found  # It holds one fringe's own angles.
        # Only the first may say what it is, as in X=0, 45, 90, 135.
        is_sequel = wording and "=" in wording and is_numeric(column.heading)
        wording = None if not found else wording if is_sequel else found.wording
        if wording is not None and not column.heading.startswith("column "):
            alike.setdefault(wording, []).append(column)
    for columns in alike.values():
        angles = sorted({found.degrees for each in columns if (found := angle_in(each.heading))})
        if len(angles) > 1 and min(np.diff(angles)) >= 5:  # Channels are numbered too, but in steps of one.
            return columns
    return []


def _grid_of_angles(table: Table, role: str) -> Table:
    if role not in ANGLES or not (values := angle_columns(table)):
        raise InputError(f"{table.grid.path}: its headings do not give {role}. They can give only angles, such as 45.")
    angles = [[f"{found.degrees:.4f}"] * len(table.lines) for each in values if (found := angle_in(each.heading))]
    return table.melted("a grid of angles", values, **{role: angles})


def outcome_columns(table: Table) -> list[Column]:
    """Return the columns that are headed as the ports, in the order TT, TR, RT and RR, or T and R for one photon."""
    columns = [each for each in table.columns if not each.is_named and any(each.cells)]
    of_pairs = [each for each in columns if ports(each.heading)]
    if len(of_pairs) == len({ports(each.heading) for each in of_pairs}) == 4:
        return sorted(of_pairs, key=lambda each: ports(each.heading) or ())
    is_tomography = table.roles.keys() & {*LABELS, "qwp_a"}  # Beside a fringe's angle, c0 and c1 are channels.
    of_one = [each for each in columns if headings.port(each.heading) is not None]
    if (
        len(of_one) == len({headings.port(each.heading) for each in of_one}) == 2
        and photons_in(table) == 1
        and is_tomography
    ):
        return sorted(of_one, key=lambda each: headings.port(each.heading) or 0)
    return []


def photons_in(table: Table) -> int:
    roles = table.roles
    if "projector" in roles:
        return 1 if contents.has_letters(roles["projector"]) else 2
    return len(roles.keys() & {"photon1", "photon2"}) or len({role[-1] for role in roles if role in ANGLES})


def _outcomes(table: Table, hints: Hints) -> Table | None:
    """Read a row for each basis, with a column for each port or pair of ports."""
    if hints.ports:
        values = [find_column(table.columns, name.strip(), table.grid.path) for name in hints.ports.split(",")[:5]]
        if not len(values) == len(set(values)) == 2 ** photons_in(table):
            raise InputError(
                f"--ports {quoted(hints.ports)} should name the columns of TT, TR, RT and RR in that order, or those "
                "of T and R for one photon."
            )
    elif not (values := outcome_columns(table)):
        return None
    outcomes = ("TT", "TR", "RT", "RR") if len(values) == 4 else ("T", "R")
    layout = f"{'four' if len(values) == 4 else 'two'} outcomes for each basis"
    return table.melted(layout, values, outcome=[[each] * len(table.lines) for each in outcomes])


def _repeats(table: Table) -> Table | None:
    """Without a column of coincidences, counts1 and counts2 are repeats and not singles."""
    columns = [each for each in table.columns if each in table.others or each.heading.lower().startswith("count")]
    numbered = {each: found for each in columns if (found := _REPEAT.fullmatch(headings.squeeze(each.heading)))}
    # Among a few columns, N12 is the coincidences of detectors 1 and 2.
    values = [each for each, found in numbered.items() if found[2] != "12" or len(columns) >= 12]
    if len(values) < 2:
        return None
    first_rows = range(min(len(table.lines), 200))
    totals = [np.nansum(each.take(first_rows).values) for each in values[:20]]
    has_singles = max(totals) > 3 * min(totals) and numbered[values[0]][1].startswith(("c", "n"))
    between = [each for each in table.columns if values[0].number < each.number < values[-1].number]
    has_settings_between = any(each not in numbered and contents.steps_evenly(each) for each in between[:20])
    return None if has_singles or has_settings_between else table.melted("repeats in columns", values)


def _headerless(table: Table, hints: Hints) -> Table:
    """Take what follows the labels as the counts and then the dwell. A pandas series' heading says nothing."""
    others = table.others
    if len(others) == 1 and headings.squeeze(others[0].heading) in ("0", "value", "values"):
        table.give("counts", others[0])
        return table
    roles = ("counts", "seconds") if "projector" in table.roles else ("counts",)
    follow_labels = table.roles.keys() & set(LABELS) and table.columns[0] not in others
    if table.has_header or not follow_labels or not 0 < len(others) <= len(roles) or _starts_with_no_counts(others):
        return table
    for role, column in zip(roles, others, strict=False):
        if role not in hints.column:
            table.give(role, column)
    table.notes.append(f"The table has no header, so its columns were taken as {', '.join(table.roles)}.")
    return table


def _starts_with_no_counts(columns: list[Column]) -> bool:
    """Counts change more than their dwell does, and singles far less. A clock only rises."""
    if len(columns) < 2:
        return False
    first, second = (each.take(range(min(len(each.cells), 200))) for each in columns)
    changes = [each.values.std() / (each.values.mean() or 1) for each in (first, second)]
    are_singles = changes[0] < changes[1] / 2 and not contents.could_be_dwell(second)
    return bool(are_singles or (len(first.cells) > 6 and contents.only_rises(first)))


def bare_columns(table: Table) -> list[Column]:
    """Return the columns that hold the counts of a table without labels, unless a flag picks one."""
    return [
        each
        for each in sorted(table.others, key=lambda each: each.number)
        if any(each.cells)
        and each.heading != INDEX
        and (not is_unnamed(each.heading) or len(table.others) == 1)
        and meaning(each.heading).role not in ("error", "taken_at", "seconds")
    ]


def _unlabelled(table: Table, hints: Hints) -> Table:
    path, order = table.grid.path, hints.labels or ""
    groups = [each for each in re.split(r"[,;\s]+", order[:10_000]) if each]
    photons = [letter(each) for each in (groups[0] if len(groups) == 1 else groups)]
    choices = [[projector(each) or "" for each in groups]]
    if all(photons):
        choices = [[f"{a}{b}" for a, b in product(photons, repeat=2)], list(map(str, photons))]
    elif all(len(each) == 2 and headings.outcome_of(each[0] * 2, (0, 1)) == projector(each) for each in groups):
        choices.append([a + b for first, second in product(groups, repeat=2) for a, b in product(first, second)])
    if not groups or not all(choices[-1]):
        raise InputError(
            f"--labels {quoted(order)} is not understood. Write HVDARL, or HV,DA,RL, or list the projectors."
        )
    is_turned = False
    if not table.has_counts:
        values = bare_columns(table)
        if not values or not all(is_numeric(each.cells[0]) for each in values):
            raise Unrecognised(f"{path} has more than counts in it, and no heading says which column holds them.")
        if (len(table.lines), len(values)) == (9, 4) and order.strip().isalpha():
            raise Unrecognised(f"{path} has nine rows of four, so --labels must name its bases and not single letters.")
        is_square = len(table.lines) == len(values) == len(photons)
        # A square or nested keys make a grid, which may lie either way. A flag can turn a plain list too.
        if all(photons) and (is_square or table.grid.outer_keys or "photon2" in hints.column):
            wording = letters_in([each.heading for each in values])[1]
            is_turned, table.warnings = orientation(table, hints, across=wording)
        table = table.melted("unlabelled", values)
    if not (labels := next((each for each in choices if len(each) == len(table.lines)), None)):
        raise Unrecognised(
            f"{path} has {len(table.lines)} numbers, and --labels {order[:60]} names {max(map(len, choices))}."
        )
    if is_turned:  # The order gives photon B's letter first.
        labels = [each[::-1] for each in labels]
    table.roles["projector"] = Column("--labels", labels)
    return replace(table, layout=f"unlabelled, with photon {'B' if is_turned else 'A'} changing slowest")
