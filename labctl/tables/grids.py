"""Tomographies whose headings are projectors: a grid, or one row under them."""

import re
from collections.abc import Sequence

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
    flagged = [each for role, each in roled.roles.items() if role in PHOTONS and each.is_named]
    table = roled.copy()
    table.release(*(role for role in ROLES if role not in _OF_EVERY_ROW))
    filled = [each for each in sheet.others if any(each.cells)] or sheet.others
    return _grid(table, filled, flagged, hints) or _one_row(table, sheet, hints)


def could_be_a_side(column: Column) -> bool:
    """Tell whether every cell is one photon's setting, as in the column down a grid's side."""
    return all(letters_in(column.cells)[0])


def _grid(table: Table, columns: list[Column], flagged: list[Column], hints: Hints) -> Table | None:
    name_beside = ""  # A photon's name may stand by itself, to the left of its letters.
    if len(columns) > 4 and len(table.lines) > 1 and sum(map(bool, columns[0].cells)) == 1:
        name_beside, columns = columns[0].cells[0], columns[1:]
    # A grid beside its row numbers looks just like numbered states of one photon, so only a flag finds its side.
    side = flagged[0] if len(flagged) == 1 and could_be_a_side(flagged[0]) else columns[0]
    rest = [each for each in columns if each.number != side.number]
    down, wording_down = letters_in(side.cells)
    letters_across, wording_across = letters_in([each.heading for each in rest])
    across = dict(zip(rest, letters_across, strict=True))
    values = [each for each in rest if across[each]]
    if len(values) < 3 or not all(down):
        return None
    corner = f"{name_beside} {side.heading}".strip()
    is_turned, table.warnings = orientation(table, hints, side.number, corner, wording_down, wording_across)
    labels = [[f"{across[each]}{row}" if is_turned else f"{row}{across[each]}" for row in down] for each in values]
    kept = {each.number for each in rest if any(each.cells)}
    table.others = [each for each in table.others if each.number in kept]
    return table.melted(f"a grid with photon {'B' if is_turned else 'A'} in the rows", values, projector=labels)


def _one_row(table: Table, sheet: Table, hints: Hints) -> Table | None:
    labels = {each: each.heading for each in sheet.others if projector(each.heading)}
    if len(labels) < 4:
        letters = letters_in([each.heading for each in sheet.others])[0]
        labels = {each: name for each, name in zip(sheet.others, letters, strict=True) if name}
    # Four headings such as ++ and +- beside a basis are its outcomes.
    if len(labels) < 4 or (all(ports(each.heading) for each in labels) and len(sheet.others) > 4):
        return None
    if table.grid.outer_keys and all(pairs := [_joined_keys(each.heading) for each in labels]):
        # The advice --column photon2=N needs a column to name. There is no side, so it names the first of the counts.
        is_turned, table.warnings = orientation(table, hints, side=next(iter(labels)).number)
        labels = {each: pair[::-1] if is_turned else pair for each, pair in zip(labels, pairs, strict=True)}
    elif hints.column.keys() & set(PHOTONS):  # A flag must not be ignored, and this layout has no use for it.
        return None
    cells = [[label] * len(sheet.lines) for label in labels.values()]
    return table.melted("one row under the projectors", list(labels), projector=cells)


def _joined_keys(heading: str) -> str:
    """A grid of mappings in a record has headings such as "H V", from its outer and inner keys. Return HV, or ""."""
    letters = [letter(key) or "" for key in heading.split()]
    return "".join(letters) if len(letters) == 2 and all(letters) else ""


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
