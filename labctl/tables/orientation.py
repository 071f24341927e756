"""Which photon is in a grid's rows. No count can show it, and the wrong one exchanges HV and VH in the matrix.

So a file's wording is trusted only if every word of it is understood. Any other wording gets a warning.
"""

import re
from typing import NamedTuple

from labctl.errors import quoted
from labctl.tables.headings import UNITS, photon_spelt
from labctl.tables.table import Table

_AMOUNT = rf"\d[\d.]*[ -]?(?i:{UNITS}|fold|photons?|qubits?)\b"  # such as 2 s or 2-photon
# A word is that, a number, letters up to the next capital as in polB, any other letter, or an arrow.
_WORD = re.compile(rf"{_AMOUNT}|\d+(?:\.\d+)?|[A-Z]?[a-z]+|[A-Z]+|[^\W_]|[←-⇿]")
_SENSES = {
    "a": "1",  # `photon_spelt` knows the other names.
    "b": "2",
    "rows": "rows?|↓",
    "columns": "columns?|cols?|→",
    "filler": "photons?|qubits?|arm|basis|bases|settings?|pol|polari[sz](er|ation)s?|analy[sz]ers?|"
    "proj(ect(or|ion)s?)?|det(ector)?|vs|and|in|the|is|are",
    "contents": rf"counts?|coinc(idences?)?|cc|n|raw|rate|cps|hz|states?|labels?|{_AMOUNT}",
}
_OTHER_PHOTON = {"a": "b", "b": "a"}
_FULL_NAME = re.compile(r"alice|bob|signal|idler|(photon|qubit|arm)[ _]?[ab12]\b", re.IGNORECASE)
_LONGEST = 200  # characters of a wording that are looked at


class Orientation(NamedTuple):
    is_b_in_rows: bool
    warnings: tuple[str, ...] = ()


def orientation(table: Table, side: int, corner: str, down: str, across: str) -> Orientation:
    """``side`` is the number of the labels' column. ``down`` and ``across`` are any wording that the labels share."""
    texts = _with_initials_spelt_out(corner, down, across)
    usual_places = (["rows", "columns"], ["rows"], ["columns"])  # A corner is written as rows\columns.
    said = [
        (text, _in_rows(_senses(spelt), places))
        for text, spelt, places in zip((corner, down, across), texts, usual_places, strict=True)
    ]
    said += [(line.strip('#%,;" \t\r'), _in_rows_by_a_line(line)) for line in table.grid.first_lines]
    stated = {photon: text for text, photons in said for photon in photons or ()}
    unclear = [text for text, photons in said if photons is None]
    if len(stated) == 1 or not (stated or unclear):
        return Orientation("b" in stated)
    is_b = _starts_with_b(corner) or _starts_with_b(down)
    doubtful = " and ".join(map(quoted, dict.fromkeys(stated.values()) or unclear[:1]))
    warning = (
        f"From {doubtful} it is not clear which photon is in the rows. Photon {'B' if is_b else 'A'} was taken, so "
        f"this may be wrong. Give --column photon1={side} for photon A, or --column photon2={side} for photon B."
    )
    return Orientation(is_b, (warning,))


def _in_rows(senses: list[str | None], usual_places: list[str]) -> set[str] | None:
    """Return the photons that a wording puts in the rows, which may be none, or None if it is unclear.

    Its photons are paired, in order, with the places that it names, or else with the usual ones.
    """
    photons = [each for each in senses if each in ("a", "b")]
    places = [each for each in senses if each in ("rows", "columns")] or usual_places[: len(photons)]
    may_number_a_run = "contents" in senses and len(photons) == 1  # as in "counts 2"
    if None in senses or len(places) != len(photons) or may_number_a_run:
        return None
    return {photon if place == "rows" else _OTHER_PHOTON[photon] for photon, place in zip(photons, places, strict=True)}


def _in_rows_by_a_line(line: str) -> set[str] | None:
    """The same for a title or a comment, which may be about anything, and has no usual place."""
    senses = _senses(line)
    if _FULL_NAME.search(line) or {"rows", "columns"} <= set(senses):
        return _in_rows(senses, [])
    has_a_place = "rows" in senses or "columns" in senses  # "Column 1: basis" is not about photon 1.
    is_only_a_name = set(senses) - {"filler"} in ({"a"}, {"b"}, {"a", "b"})
    return None if has_a_place or is_only_a_name else set()


def _starts_with_b(text: str) -> bool:
    return next((each for each in _senses(text) if each != "filler"), None) == "b"


def _senses(text: str) -> list[str | None]:
    words = _WORD.findall(re.sub(r"['’]s\b", "", text[:_LONGEST]))
    return [_sense(word.lower()) for word in words]


def _sense(word: str) -> str | None:
    return photon_spelt(word) or next((sense for sense, words in _SENSES.items() if re.fullmatch(words, word)), None)


def _with_initials_spelt_out(*texts: str) -> list[str]:
    """Alone, s may be seconds and i an index. Together they are the signal and the idler."""
    initial = re.compile(r"(?<![^\W_])[is](?![^\W_])")
    if set(initial.findall(" ".join(texts))) != {"i", "s"}:
        return list(texts)
    return [initial.sub(lambda found: {"i": "idler", "s": "signal"}[found[0]], text) for text in texts]
