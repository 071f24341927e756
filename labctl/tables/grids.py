"""Tomographies whose headings are projectors: a grid, or one row under them."""

import re
from collections.abc import Sequence

from labctl.tables.contents import MOST_COLUMNS
from labctl.tables.headings import ROLES, letter, ports, projector, setting
from labctl.tables.hints import Hints
from labctl.tables.orientation import orientation
from labctl.tables.table import Column, Table

PHOTONS = ("photon1", "photon2")
_OF_EVERY_ROW = ("seconds", "window", "background", "efficiency")


def labelled_by_headings(sheet: Table, roled: Table, hints: Hints) -> Table | None:
    """``roled`` is the sheet with its roles. A flag may name a grid's side, and say which photon's it is."""
    if (
        not sheet.has_header
        or len(sheet.others) < 4
        or hints.ports
        or not hints.column.keys() <= {*_OF_EVERY_ROW, *PHOTONS}
    ):
        return None
    named = [each for role, each in roled.roles.items() if role in PHOTONS and each.is_named]
    table = roled.copy()
    table.release(*(role for role in ROLES if role not in _OF_EVERY_ROW))
    filled = [each for each in sheet.others if any(each.cells)] or sheet.others
    return _grid(table, filled, named, hints) or _one_row(table, sheet, hints)


def possible_sides(sheet: Table) -> list[Column]:
    """Return the columns of one photon's settings, in a table that has the other's in its headings."""
    columns = sheet.others[:MOST_COLUMNS]
    letters = letters_in([each.heading for each in columns])[0]
    return [each for each in columns if _is_a_side(each)] if sum(map(bool, letters)) >= 4 else []


def _is_a_side(column: Column) -> bool:
    return all(letters_in(column.cells)[0])


def _grid(table: Table, filled: list[Column], named: list[Column], hints: Hints) -> Table | None:
    name_beside = ""  # A photon's name may stand by itself, to the left of its letters.
    if len(filled) > 4 and len(table.lines) > 1 and sum(map(bool, filled[0].cells)) == 1:
        name_beside, filled = filled[0].cells[0], filled[1:]
    # A grid beside its row numbers looks just like numbered states of one photon, so only a flag finds its side.
    side = named[0] if len(named) == 1 and _is_a_side(named[0]) else filled[0]
    rest = {each.number: each for each in filled if each.number != side.number}
    down, wording_down = letters_in(side.cells)
    letters_across, wording_across = letters_in([each.heading for each in rest.values()])
    across = dict(zip(rest.values(), letters_across, strict=True))
    values = [each for each in across if across[each]]
    if len(values) < 3 or not all(down):
        return None
    corner = f"{name_beside} {side.heading}".strip()
    is_turned, table.warnings = orientation(table, hints, side.number, corner, wording_down, wording_across)
    labels = [[f"{across[each]}{row}" if is_turned else f"{row}{across[each]}" for row in down] for each in values]
    table.others = [each for each in table.others if each.number in rest and any(each.cells)]
    return table.melted(f"a grid with photon {'B' if is_turned else 'A'} in the rows", values, projector=labels)


def _one_row(table: Table, sheet: Table, hints: Hints) -> Table | None:
    labels = {each: each.heading for each in sheet.others if projector(each.heading)}
    if len(labels) < 4:
        letters = letters_in([each.heading for each in sheet.others])[0]
        labels = {each: name for each, name in zip(sheet.others, letters, strict=True) if name}
    # Four headings such as ++ and +- beside a basis are its outcomes.
    if len(labels) < 4 or (all(ports(each.heading) for each in labels) and len(sheet.others) > 4):
        return None
    # A grid of mappings in a list comes as one row, with its outer and inner keys joined as in "H V".
    pairs = {each: (projector(each.heading) or "").replace(" ", "") for each in labels}
    if table.grid.outer_keys == "headings" and all(len(each) == 2 for each in pairs.values()):
        is_turned, table.warnings = orientation(table, hints, side=next(iter(labels)).number)
        labels = {each: pair[::-1] if is_turned else pair for each, pair in pairs.items()}
    elif hints.column.keys() & set(PHOTONS):
        return None
    cells = [[label] * len(sheet.lines) for label in labels.values()]
    return table.melted("one row under the projectors", list(labels), projector=cells)


def letters_in(texts: Sequence[str]) -> tuple[list[str | None], str]:
    """Read one photon's settings. Return them, and any wording that all share, as in H_B, V_B or N_H, N_V."""
    if any(letter(text) for text in texts if text.isalpha()):  # Only among letters are 0 and 90 sure to be H and V.
        is_by_angle = {"0", "90"} <= set(texts)
        return [setting(text) if is_by_angle else letter(text) for text in texts], ""
    for pattern in (r"(?P<letter>[HVDARL])(?P<wording>[12absi]|[_ ]\w+)", r"(?P<wording>\w+[_ ])(?P<letter>[HVDARL])"):
        found = [re.fullmatch(pattern, text[:100]) for text in texts]
        letters, wordings = ({each[part] for each in found if each} for part in ("letter", "wording"))
        if len(letters) > 3 and len(wordings) == 1:
            return [each["letter"] if each else None for each in found], wordings.pop().strip("_ ")
    return [letter(text) for text in texts], ""
