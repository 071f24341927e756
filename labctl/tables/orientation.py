"""Which photon is in a grid's rows. No count can show it, and the wrong one exchanges HV and VH in the matrix.

So a file's wording is trusted only if every word and symbol of it is understood. Any other gets a warning.
"""

import re
from typing import NamedTuple

from labctl.errors import quoted
from labctl.tables.headings import is_unnamed, photon_in
from labctl.tables.hints import Hints
from labctl.tables.table import Table
from labctl.tables.words import Word, names_a_photon_in_full, with_initials_spelt_out, words_in

_PHOTONS, _PLACES = (Word.A, Word.B), (Word.ROWS, Word.COLUMNS)
_OTHER_PHOTON = {Word.A: Word.B, Word.B: Word.A}


class Orientation(NamedTuple):
    is_b_in_rows: bool
    warnings: tuple[str, ...] = ()


class _Statement(NamedTuple):
    text: str
    is_clear: bool
    in_rows: Word | None = None  # the photon that it puts there. An unclear one can at most agree with the others.


def orientation(
    table: Table, hints: Hints, side: int = 1, corner: str = "", down: str = "", across: str = ""
) -> Orientation:
    """``side`` is the number of the labels' column. ``down`` and ``across`` are any wording that the labels share."""
    corner, down, across = with_initials_spelt_out("" if is_unnamed(corner) else corner, down, across)
    statements = [
        _statement(corner, Word.ROWS, Word.COLUMNS),  # as in Alice\Bob
        _statement(down, Word.ROWS),
        _statement(across, Word.COLUMNS),
        *(_statement_of_a_line(line, side) for line in table.other_lines),
    ]
    stated = {each.in_rows: each.text for each in statements if each.is_clear and each.in_rows}
    do_disagree = len(stated) > 1
    in_rows = next(iter(stated)) if stated and not do_disagree else _guess(corner, down, across)
    # A name over the columns is unclear by itself, but raises no doubt where it agrees with what is taken.
    unclear = [each.text for each in statements if not each.is_clear and each.in_rows is not in_rows]
    doubtful = list(stated.values()) if do_disagree else unclear
    if hints.column.keys() & {"photon1", "photon2"}:
        by_the_file = {} if doubtful else {each.in_rows: each.text for each in statements if each.in_rows}
        return _by_a_flag(Word.B if "photon2" in hints.column else Word.A, by_the_file)
    if doubtful:
        doubt = f"From {' and '.join(map(quoted, doubtful[:2]))} it is not clear which photon is in the rows."
    elif table.grid.outer_keys and not stated:
        place = table.grid.outer_keys
        doubt = f"The outer keys were read as a grid's {place}, and nothing says which photon is in its rows."
    else:
        return Orientation(in_rows is Word.B)
    warning = (
        f"{doubt} Photon {in_rows.name} was taken, so this may be wrong. "
        f"Give --column photon1={side} for photon A, or --column photon2={side} for photon B."
    )
    return Orientation(in_rows is Word.B, (warning,))


def _by_a_flag(in_rows: Word, stated: dict[Word, str]) -> Orientation:
    """The flag holds. But it may have been saved for another grid, since all have the same headings."""
    other = _OTHER_PHOTON[in_rows]
    if other not in stated:
        return Orientation(in_rows is Word.B)
    warning = (
        f"A flag puts photon {in_rows.name} in the rows, but by {quoted(stated[other])} it is photon {other.name}, "
        "so this may be wrong."
    )
    return Orientation(in_rows is Word.B, (warning,))


def _statement(text: str, *usual_places: Word) -> _Statement:
    """Pair a text's photons, in order, with the places that it names, or else with the usual ones.

    So "Bob (columns)" puts A in the rows. In a corner, "Bob" takes the first usual place and puts B there.
    """
    words = words_in(text)
    photons = [each for each in words if each in _PHOTONS]
    places = [each for each in words if each in _PLACES] or usual_places[: len(photons)]
    # One name may number a run, as in "counts 2", or be the second of two, as in "basis/Bob".
    is_half_said = len(photons) == 1 and (Word.CONTENTS in words or "/" in text or "\\" in text)
    if Word.UNKNOWN in words or len(places) != len(photons) or is_half_said:
        return _Statement(text, is_clear=False)
    pairs = zip(photons, places, strict=True)
    in_rows = {photon if place is Word.ROWS else _OTHER_PHOTON[photon] for photon, place in pairs}
    if len(in_rows) > 1:
        return _Statement(text, is_clear=False)
    return _Statement(text, is_clear=True, in_rows=next(iter(in_rows), None))


def _statement_of_a_line(line: str, side: int) -> _Statement:
    """A title or a comment may be about anything, so it matters only if it speaks of the photons or of a place."""
    text = line.strip('#%/,;" \t\r')
    words = set(words_in(text))
    is_only_a_name = words - {Word.FILLER} in ({Word.A}, {Word.B})
    column = 1 + len(line) - len(line.lstrip(",;\t"))  # of its first cell that is filled
    if is_only_a_name and column > side:  # It stands over the columns, but may be a title.
        return _statement(text, Word.COLUMNS)._replace(is_clear=False)
    if names_a_photon_in_full(text) or words.issuperset(_PLACES):
        return _statement(text)
    # Any other is never followed, since "Column 1: basis" is not about photon 1.
    may_matter = is_only_a_name or words.issuperset(_PHOTONS) or not words.isdisjoint(_PLACES)
    return _Statement(text, is_clear=not may_matter)


def _guess(corner: str, down: str, across: str) -> Word:
    """Return the photon that is likelier to be in the rows, where nothing says so clearly."""
    of_rows = words_in(re.split(r"[\\/]", corner)[0])
    first = next((each for each in of_rows if each is not Word.FILLER), None)
    return Word.B if first is Word.B or photon_in(down) == "b" or photon_in(across) == "a" else Word.A
