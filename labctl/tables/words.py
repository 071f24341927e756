"""The words with which a lab says which photon is in a grid's rows."""

import re
from enum import Enum, auto

from labctl.tables.headings import UNITS, photon_spelt

_LONGEST = 200  # characters of a text that are looked at


class Word(Enum):
    A = auto()  # a name of photon A
    B = auto()
    ROWS = auto()
    COLUMNS = auto()
    FILLER = auto()  # It adds nothing to a photon's name, as in "qubit 2" or "Bob's basis".
    CONTENTS = auto()  # It says what the grid holds, as in "counts (10 s)".
    UNKNOWN = auto()


_AMOUNT = rf"\d[\d.]*[ -]?(?i:{UNITS}|fold|photons?|qubits?)\b"  # such as 2 s or 2-photon
_PATTERNS = {
    Word.ROWS: "rows?|↓",
    Word.COLUMNS: "columns?|cols?|→",
    Word.FILLER: "photons?|qubits?|arm|basis|bases|settings?|pol|polari[sz](er|ation)s?|analy[sz]ers?|"
    "proj(ect(or|ion)s?)?|det(ector)?|vs|and|in|the|is|are",
    Word.CONTENTS: f"counts?|coinc(idences?)?|cc|n|raw|rate|cps|hz|states?|labels?|measurements?|{_AMOUNT}",
}
# The first of these that fits is taken, so the longer come first.
_ONE_WORD = re.compile(
    "|".join(
        (
            _AMOUNT,
            r"\d+[./:-]\d+[./:-]\d+",  # a date or a time
            r"\d+(?:\.\d+)?[a-z]*",  # a number, as in 2.5 or 2nd
            "[A-Z]?[a-z]+|[A-Z]+",  # letters up to the next capital, as in polB
            r"^\W",  # Even a separator means something at the start, as in \Bob.
            r"[^ \t_,;:.=()\[\]/\\-]",  # any character that does not only separate words
        )
    )
)


def words_in(text: str) -> list[Word]:
    without_possessives = re.sub(r"['’]s\b", "", text[:_LONGEST])
    return [_word(each.lower()) for each in _ONE_WORD.findall(without_possessives)]


def _word(text: str) -> Word:
    if photon := {"1": "a", "2": "b"}.get(text) or photon_spelt(text):
        return Word.A if photon == "a" else Word.B
    return next((word for word, pattern in _PATTERNS.items() if re.fullmatch(pattern, text)), Word.UNKNOWN)


def names_a_photon_in_full(text: str) -> bool:
    """Tell Bob or photon 2 from B or 2, which may be anything."""
    return bool(re.search(r"alice|bob|signal|idler|(photon|qubit|arm)[ _]?[ab12]\b", text, re.IGNORECASE))


def names_b_before_a(text: str) -> bool:
    names = re.findall(r"\b(?:alice|bob|signal|idler)\b", text.lower())
    photons = [photon_spelt(each) for each in names]
    return photons[:1] == ["b"] and "a" in photons


def with_initials_spelt_out(*texts: str) -> list[str]:
    """Alone, s may be seconds and i an index. Together they are the signal and the idler."""
    initial = re.compile(r"(?<![^\W_])[is](?![^\W_])")
    if set(initial.findall(" ".join(texts))) != {"i", "s"}:
        return list(texts)
    return [initial.sub(lambda found: {"i": "idler", "s": "signal"}[found[0]], text) for text in texts]
