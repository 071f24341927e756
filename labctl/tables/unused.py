"""Columns that were not used, though their headings or their sizes suggest that they should have been."""

import re
from collections.abc import Iterator
from difflib import get_close_matches

import numpy as np

from labctl.errors import InputError, quoted
from labctl.tables import contents, headings
from labctl.tables.contents import MOST_COLUMNS
from labctl.tables.grid import is_numeric
from labctl.tables.headings import meaning
from labctl.tables.hints import Hints
from labctl.tables.roles import name_for
from labctl.tables.table import Column, Table

# What a heading may hold, by the role that its column would have.
_LOOKS_LIKE = {
    "net": ("the counts without accidentals", r"\bnet|corrected|subtr|clean"),
    "background": ("accidentals", r"acc|\b[ad]c\b|zuf|bg|bkg|back|dark|noise|\brand|chance|false|spurious|uncorrel"),
    "window": ("a coincidence window", r"win|tau|width|\b[np]s\b"),
    "seconds": ("a dwell", r"time|dwell|gate|dur|period|interval|zeit|\b(m?s|secs?|dt)\b"),
    "efficiency": ("an efficiency", r"effic|intensity"),
}
_OF_A_SHARE = r"norm|prob|ratio|percent"  # headings of counts that were divided by something


def unused_columns(sheet: Table, table: Table, hints: Hints) -> Iterator[tuple[str, Hints | None]]:
    """Yield each warning, with the flag that would use its column."""
    settled = {*table.roles, *hints.column, *["window"] * bool(hints.window_ns)}
    settled |= {"net", "background"} if settled & {"net", "background"} else set()
    yield from _further_counts(sheet, table)
    for column in table.others[:MOST_COLUMNS]:
        if hints.splits_by(column.heading, column.number):
            continue
        words, role_meant = re.sub(r"[\W_]+", " ", column.heading[:200].lower()), meaning(column.heading).role
        name = headings.squeeze(column.heading)[:100]
        near = get_close_matches(name, ["seconds", "efficiency", "background"], n=1, cutoff=0.8)
        if near and not role_meant and near[0] not in settled:
            raise InputError(
                f"{table.grid.path}: the column {quoted(column.heading)} is not known. Did you mean '{near[0]}'?"
            )
        if role_meant in ("error", "taken_at", "seconds") or not any(map(is_numeric, column.cells[:20])):
            continue
        if "counts" in table.roles and contents.is_error_of(column, table.roles["counts"]):
            continue
        if role_meant == "rate" and "seconds" not in table.roles:
            yield f"{quoted(column.heading)} was not used. If the dwells differ, add a column of seconds.", None
        roles = [role for role, (_, pattern) in _LOOKS_LIKE.items() if re.search(pattern, words)]
        roles = [role for role in roles if "/" not in column.unit[1:] or role in ("net", "background")]  # It is a rate.
        # Accidentals may be headed "Coinc (delayed)" or "expected coincidences", but not "percent".
        may_be_counts = role_meant in (None, "counts", "processed") and not re.search(_OF_A_SHARE, words)
        roles += ["background"] if may_be_counts and _could_be_accidentals(column, table) else []
        if role := next((each for each in roles if each not in settled), None):
            flag = Hints(column={role: name_for(column, sheet)})
            yield f"The column {quoted(column.heading)} looks like {_LOOKS_LIKE[role][0]}, but was not used.", flag


def _further_counts(sheet: Table, table: Table) -> Iterator[tuple[str, Hints]]:
    """pandas saves a second column headed counts as counts.1, which would pass for singles."""
    if not (counts := table.roles.get("counts")) or counts.is_named:
        return
    for column in table.columns[:MOST_COLUMNS]:
        if column.heading == f"{counts.heading}.1":
            warning = f"The column {quoted(column.heading)} looks like another measurement, but was not analysed."
            yield warning, Hints(column={"counts": name_for(column, sheet)})


def _could_be_accidentals(column: Column, table: Table) -> bool:
    """They are enough to matter, no more than the lowest count allows, and either steady or the singles' product."""
    if not (counts := table.roles.get("counts")) or not contents.varies(column):
        return False
    mean, lowest = np.nanmean(column.values), np.nanmin(counts.values)
    if not 0.003 * np.nanmean(counts.values) < mean < 2 * lowest + 10 or mean > 0.7 * np.nanmean(counts.values):
        return False
    return contents.is_steady_count(column) or contents.is_product_of_singles(column, table.columns[:MOST_COLUMNS])
