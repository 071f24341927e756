"""Which photon is in a grid's rows. No count can show it, and the wrong one exchanges HV and VH in the matrix.

So a file's wording is trusted only if every word and symbol of it is understood. Any other gets a warning.
"""

from typing import NamedTuple

from labctl.errors import quoted
from labctl.tables.headings import INDEX, OUTER_KEYS, photon_in
from labctl.tables.hints import Hints
from labctl.tables.table import Table
from labctl.tables.words import Word, names_a_photon_in_full, with_initials_spelt_out, words_in

_PHOTONS, _PLACES = (Word.A, Word.B), (Word.ROWS, Word.COLUMNS)
_OTHER_PHOTON = {Word.A: Word.B, Word.B: Word.A}
_BLANK_CORNERS = (INDEX, "Unnamed: 0")  # pandas writes these where there was nothing.


class Orientation(NamedTuple):
    is_b_in_rows: bool
    warnings: tuple[str, ...] = ()


class _Statement(NamedTuple):
    text: str
    is_clear: bool
    in_rows: Word | None = None  # the photon that it puts there, if it is clear and names one


def orientation(
    table: Table, hints: Hints, side: int = 1, corner: str = "", down: str = "", across: str = ""
) -> Orientation:
    """``side`` is the number of the labels' column. ``down`` and ``across`` are any wording that the labels share."""
    corner, down, across = with_initials_spelt_out("" if corner in _BLANK_CORNERS else corner, down, across)
    statements = [
        _statement(corner, Word.ROWS, Word.COLUMNS),  # as in Alice\Bob
        _statement(down, Word.ROWS),
        _statement(across, Word.COLUMNS),
        *map(_statement_of_a_line, table.other_lines),
    ]
    stated = {each.in_rows: each.text for each in statements if each.in_rows}
    doubtful = list(stated.values()) if len(stated) > 1 else [each.text for each in statements if not each.is_clear]
    if hints.column.keys() & {"photon1", "photon2"}:
        return _by_a_flag(Word.B if "photon2" in hints.column else Word.A, {} if doubtful else stated)
    is_b = Word.B in stated if len(stated) == 1 else _suggests_b(corner, down, across)
    if not doubtful:
        return Orientation(is_b)
    doubt = f"From {' and '.join(map(quoted, doubtful[:2]))} it is not clear which photon is in the rows."
    if corner == OUTER_KEYS:
        doubt = "Nothing says which photon the outer keys belong to. If pandas wrote them, they were the columns."
    warning = (
        f"{doubt} Photon {'B' if is_b else 'A'} was taken, so this may be wrong. "
        f"Give --column photon1={side} for photon A, or --column photon2={side} for photon B."
    )
    return Orientation(is_b, (warning,))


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
    """Pair a text's photons, in order, with the places that it names, or else with the usual ones."""
    words = words_in(text)
    photons = [each for each in words if each in _PHOTONS]
    places = [each for each in words if each in _PLACES] or usual_places[: len(photons)]
    may_number_a_run = Word.CONTENTS in words and len(photons) == 1  # as in "counts 2"
    if Word.UNKNOWN in words or len(places) != len(photons) or may_number_a_run:
        return _Statement(text, is_clear=False)
    pairs = zip(photons, places, strict=True)
    in_rows = {photon if place is Word.ROWS else _OTHER_PHOTON[photon] for photon, place in pairs}
    if len(in_rows) > 1:
        return _Statement(text, is_clear=False)
    return _Statement(text, is_clear=True, in_rows=next(iter(in_rows), None))


def _statement_of_a_line(line: str) -> _Statement:
    """A title or a comment may be about anything, so it matters only if it speaks of the photons or of a place."""
    text = line.strip('#%/,;" \t\r')
    words = set(words_in(text))
    is_only_a_name = words - {Word.FILLER} in ({Word.A}, {Word.B})
    if is_only_a_name and line.startswith((",", ";", "\t")):  # After a blank cell, it stands over the columns.
        return _statement(text, Word.COLUMNS)
    if names_a_photon_in_full(text) or words.issuperset(_PLACES):
        return _statement(text)
    # Any other is never followed, since "Column 1: basis" is not about photon 1.
    may_matter = is_only_a_name or words.issuperset(_PHOTONS) or not words.isdisjoint(_PLACES)
    return _Statement(text, is_clear=not may_matter)


def _suggests_b(corner: str, down: str, across: str) -> bool:
    """Guess whether photon B is in the rows, where nothing says so clearly."""
    first = next((each for each in words_in(corner) if each is not Word.FILLER), None)
    return first is Word.B or photon_in(down) == "b" or photon_in(across) == "a"
