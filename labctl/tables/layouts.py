"""From a grid in any layout to one long table: a row for each count, and a role for each column."""

import re
from dataclasses import replace
from itertools import product

from labctl.errors import InputError, quoted
from labctl.records.modelcolumns import model_heading
from labctl.tables import headings
from labctl.tables.grid import Grid, Row, is_numeric
from labctl.tables.header import columns_of, find_header
from labctl.tables.headings import ANGLES, letter, meaning, ports, projector
from labctl.tables.roles import assign, listed
from labctl.tables.table import Column, Hints, Table

_REPEAT = re.compile(r"(counts?|coinc[a-z]*|cc|n|rep[a-z]*|trial|pass|run|meas[a-z]*)(\d+)")
_HEADERLESS = {
    (1, 2): ["projector", "counts"],
    (1, 3): ["projector", "counts", "seconds"],
    (2, 3): ["photon1", "photon2", "counts"],
}


def table_of(grid: Grid, hints: Hints) -> Table:
    header, body = find_header(grid, hints)
    table = columns_of(grid, header, body)
    table.roles |= {name: each for each in table.others if (name := model_heading(each.heading))}
    table.others = [each for each in table.others if not model_heading(each.heading)]
    if header and not hints.columns and not hints.labels and (special := _labelled_by_headings(table)):
        return special
    if not hints.columns and not hints.labels and (not header or not table.others[0].heading):
        _name_headerless(table, is_series=bool(header))
    assign(table, hints)
    has_labels = table.roles.keys() & {"projector", "photon1", "photon2", *ANGLES}
    if hints.labels:
        return _unlabelled(table, hints.labels)
    if has_labels and not table.roles.keys() & {"counts", "rate"}:
        table = _four_outcomes(table) or _repeats(table) or table
    if not (has_labels and table.roles.keys() & {"counts", "rate"}):
        raise _unrecognised(table, header)
    return table


def _labelled_by_headings(table: Table) -> Table | None:
    """Read a grid, with photon A in the rows and photon B in the columns, or one row under the projectors."""
    first, *rest = [each for each in table.others if any(each.cells)] or table.others
    photons = [each for each in rest if letter(each.heading)]
    if len(photons) >= 3 and all(map(letter, first.cells)):
        is_turned = re.match(r"(b|2|bob|idler|photon ?[b2])\b", first.heading.lower())
        values, layout = photons, f"a grid with photon {'B' if is_turned else 'A'} in the rows"
        pairs = [[f"{letter(row)}{letter(each.heading)}" for row in first.cells] for each in values]
        labels = [[pair[::-1] if is_turned else pair for pair in column] for column in pairs]
        table.others = rest
    else:
        values = [each for each in table.others if projector(each.heading)]
        values = values if len(values) >= 4 else [each for each in table.others if letter(each.heading)]
        # Four headings such as ++ and +- beside a basis are its outcomes.
        if len(values) < 4 or (all(ports(each.heading) for each in values) and len(table.others) > 4):
            return None
        layout, labels = "one row under the projectors", [[each.heading] * len(table.lines) for each in values]
    table.others = [each for each in table.others if not any(each is value for value in values)]
    assign(table, Hints(), only=("seconds", "window", "background", "efficiency"))
    return table.melted(layout, values, labels)


def _name_headerless(table: Table, is_series: bool) -> None:
    firsts = [each.cells[0] for each in table.others]
    labels = 1 if projector(firsts[0]) or letter(firsts[0]) else 0
    if is_series:  # Only its labels have no heading.
        if labels and not is_numeric(firsts[0]):
            table.roles["projector"] = table.others.pop(0)
        return
    if len(firsts) > 2 and letter(firsts[0]) and letter(firsts[1]) and not is_numeric(firsts[1]):
        labels = 2
    if names := _HEADERLESS.get((labels, len(firsts))):
        table.roles, table.others = dict(zip(names, table.others, strict=True)), []
        table.notes.append(f"The table has no header, so its columns were taken as {', '.join(names)}.")


def _four_outcomes(table: Table) -> Table | None:
    values = [each for each in table.others if ports(each.heading)]
    roles = table.roles
    if (
        len(values) != 4
        or len({ports(each.heading) for each in values}) != 4
        or not ("projector" in roles or {"photon1", "photon2"} <= roles.keys())
    ):
        return None
    bases = (
        roles["projector"].cells
        if "projector" in roles
        else [a + b for a, b in zip(roles["photon1"].cells, roles["photon2"].cells, strict=True)]
    )
    labels = [[outcome_label(table, n, basis, each.heading) for n, basis in enumerate(bases)] for each in values]
    return table.melted("four outcomes for each basis", values, labels)


def outcome_label(table: Table, row: int, basis: str, outcome: str) -> str:
    if not (taken := ports(outcome)) or not (label := headings.outcome_of(basis, taken)):
        raise InputError(
            f"{table.grid.path}:{table.lines[row]}: "
            f"{quoted(basis)} with {quoted(outcome)} is not a basis such as ZX or HD with an outcome such as 01."
        )
    return label


def _repeats(table: Table) -> Table | None:
    # Without a column of coincidences, counts1 and counts2 are repeats and not singles.
    singles = [
        role
        for role in ("singles_a", "singles_b")
        if role in table.roles and table.roles[role].heading.lower().startswith("count")
    ]
    columns = [*(table.roles[role] for role in singles), *table.others]
    values = [
        each
        for each in columns
        if (found := _REPEAT.fullmatch(headings.squeeze(each.heading))) and found[2] != "12" * (len(columns) < 12)
    ]
    if len(values) < 2:
        # A series has one column, whose heading says nothing.
        values = [
            each
            for each in table.others
            if len(table.others) == 1 and headings.squeeze(each.heading) in ("0", "value", "values")
        ]
        return table.melted("long", values) if values else None
    table.roles = {role: each for role, each in table.roles.items() if role not in singles}
    return table.melted("repeats in columns", values)


def _unlabelled(table: Table, order: str) -> Table:
    if (len(table.lines), len(table.others)) == (9, 4) and order.strip().isalpha():
        raise InputError(f"{table.grid.path} has nine rows of four, so name its bases, as in --labels HV,DA,RL.")
    if not table.roles.keys() & {"counts", "rate"}:
        values = [
            each
            for each in table.others
            if any(each.cells)
            and (each.heading or len(table.others) == 1)
            and meaning(each.heading).role not in ("error", "taken_at", "seconds")
        ]
        if not values or not all(is_numeric(each.cells[0]) for each in values):
            raise InputError(
                f"{table.grid.path}: say which of {listed(table.others)} holds the counts, with --column counts=N."
            )
        table = table.melted("unlabelled", values)
    groups, size = [each for each in re.split(r"[,;\s]+", order[:10_000]) if each], len(table.lines)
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
    if not (labels := next((each for each in choices if len(each) == size), None)):
        raise InputError(
            f"{table.grid.path} has {size} numbers, and --labels {order[:60]} names {max(map(len, choices))}. "
            "If only one column holds counts, add --column counts=N."
        )
    table.roles["projector"] = Column("--labels", labels)
    return replace(table, layout="unlabelled, with photon A changing slowest")


def _unrecognised(table: Table, header: Row | None) -> InputError:
    names = header[1] if header else [each.heading for each in table.others]
    columns = [*table.roles.values(), *table.others]
    numbers = {name: str(n) for n, name in enumerate(names, 1)}

    def flag(role: str, column: Column) -> str:
        is_plain = re.fullmatch(r"[A-Za-z]\w*", column.heading)
        return f"--column {role}={column.heading if is_plain else numbers.get(column.heading, 'N')}"

    flags = []
    if not table.roles.keys() & {"projector", "photon1", *ANGLES}:
        texts = [each for each in table.others if not is_numeric(each.cells[0])]
        flags = [flag("projector", each) for each in texts if projector(each.cells[0])][:1]
        flags = flags or [
            flag(f"photon{n}", each) for n, each in enumerate([each for each in texts if letter(each.cells[0])][:2], 1)
        ]
        flags = flags or ["--labels HV,DA,RL" if (len(table.lines), len(columns)) == (9, 4) else "--labels HVDARL"]
    if not table.roles.keys() & {"counts", "rate"}:
        whole = [each for each in table.others if all(cell.isdecimal() for cell in each.cells[:50])]
        likeliest = max(whole, key=lambda each: (len(set(each.cells)), len(max(each.cells, key=len))), default=None)
        if header or len(table.lines) > 9:
            flags.append(flag("counts", likeliest) if likeliest else "--column counts=N")
    found = (
        f"Its columns are {listed([Column(name, []) for name in names])}"
        if header
        else f"It has {len(table.lines)} rows of {len(columns)} cells"
    )
    return InputError(
        f"{table.grid.path}:{header[0] if header else table.lines[0]}: "
        f"found no header with the columns 'projector' and 'counts'. {found}. "
        f"If they are what they seem, try: {' '.join(flags)}"
    )
