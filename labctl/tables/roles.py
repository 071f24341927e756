"""Giving each column its role, from the user's flags and from its heading."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from labctl.errors import InputError, choose, quoted
from labctl.tables import headings
from labctl.tables.grid import is_numeric
from labctl.tables.headings import ANGLES, letter, meaning, ports, projector
from labctl.tables.table import Column, Hints, Table


def find_column(columns: Sequence[Column], name: str, path: Path) -> Column:
    """Return the column with a heading, or with a number from 1."""
    bare = [
        [each.heading.lower(), headings.squeeze(each.heading), headings.squeeze(each.heading.split("(")[0])]
        for each in columns
    ]
    for n, wanted in enumerate((name.lower(), headings.squeeze(name), headings.squeeze(name))):
        if not name.isdecimal() and (
            found := [each for each, names in zip(columns, bare, strict=True) if names[n] == wanted]
        ):
            return found[0]
    if name.isdecimal() and len(name) < 9 and 1 <= int(name) <= len(columns):
        return columns[int(name) - 1]
    raise InputError(f"{path} has no column {quoted(name)}. Its columns are {listed(columns)}.")


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(f"{n} {quoted(each.heading)}" for n, each in enumerate(columns[:40], 1))


def assign(table: Table, hints: Hints, only: Sequence[str] = ()) -> None:
    path, columns = table.grid.path, list(table.others)
    for role, name in hints.columns.items():
        column = find_column(columns, name, path)
        role_meant = choose("role of a column", meaning(role).role or role, headings.ROLES)
        table.roles[role_meant] = replace(column, is_sure=True)
        table.others = [each for each in table.others if each is not column]
    wanted: dict[str, list[Column]] = {}
    for column in table.others:
        role_found = meaning(column.heading).role or ""
        if role_found == "counts" and column.unit in ("hz", "cps", "1/s", "/s"):
            role_found = "rate"
        if role_found == "seconds" and _is_clock(column):
            table.notes.append(f"{quoted(column.heading)} only rises, so it was taken for a clock and not a dwell.")
        elif (
            role_found in (only or headings.ROLES)
            and role_found not in table.roles
            and column.heading != hints.by
            and _suits(role_found, column)
        ):
            wanted.setdefault(role_found, []).append(column)
    for role, found in wanted.items():
        best = [each for each in found if meaning(each.heading).is_sure] or found
        if role == "projector" and len(best) > 1:  # Beside the projector, "state" is what was prepared.
            best = [each for each in best if headings.squeeze(each.heading) not in ("state", "label", "basis")] or best
        if len(best) > 1 and (meaning(best[0].heading).is_sure or role != "counts"):
            raise InputError(
                f"{path}: {quoted(best[0].heading)} and {quoted(best[1].heading)} both mean {role}. Rename one, "
                f"or choose with --column {role}=NAME."
            )
        if len(best) == 1:
            table.roles[role] = best[0]
            table.others = [each for each in table.others if each is not best[0]]
    _drop_rivals(table, hints)


def _drop_rivals(table: Table, hints: Hints) -> None:
    """Where two kinds of column say the same, keep the one that was asked for, or else the plainer."""
    roles, labels = table.roles, ("projector", "photon1", "photon2")
    asked = {role for role, column in roles.items() if column.is_sure}
    rivals = ["counts"] if "rate" in asked - {"counts"} else ["rate"] if "counts" in roles else []
    if hints.labels or asked & set(ANGLES) or (hints.bench and roles.keys() & set(ANGLES)):
        rivals += [*labels, *(ANGLES if hints.labels else ())]
    elif roles.keys() & set(labels):
        named = roles.get("projector")
        is_named = (
            named
            and not asked & set(labels[1:])
            and (projector(named.cells[0]) or not {"photon1", "photon2"} <= roles.keys())
        )
        rivals += [*ANGLES, *(labels[1:] if is_named else labels[:1])]
    table.others += [roles.pop(role) for role in rivals if role in roles]


def _suits(role: str, column: Column) -> bool:
    """Tell whether a column whose heading only resembles a role holds what that role needs."""
    first = next(filter(None, column.cells), "")
    if role == "outcome":
        return ports(first) is not None
    if meaning(column.heading).is_sure:
        return True
    return (
        bool(projector(first) or letter(first) or first.upper() in "XYZ")
        if role in ("projector", "photon1", "photon2")
        else is_numeric(first)
    )


def _is_clock(column: Column) -> bool:
    if not re.match("(t|times?|s|secs?|seconds?)([^a-z]|$)", column.heading.lower()):
        return False
    if all(re.search(r"\d:\d\d|\d-\d\d-\d", cell) for cell in column.cells[:5]) and len(set(column.cells)) > 3:
        return True
    try:
        values = [float(cell.replace(",", ".")) for cell in column.cells]
    except ValueError:
        return False
    rises = sum(later > earlier for earlier, later in pairwise(values))
    falls = sum(later < earlier for earlier, later in pairwise(values))
    # It may stand still within a basis, and start again with each run in the file.
    return rises >= max(len(values) / 5, 3) and falls <= rises / 12
