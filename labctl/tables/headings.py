"""What a column's heading means, and what a label does."""

import re
from functools import cache, lru_cache
from typing import NamedTuple

from labctl.errors import InputError, choose
from labctl.tomography import states

_SPELLINGS = {
    "projector": "projector projectors projection projections setting settings basis state label measurement proj",
    "photon1": "photon1 photona qubit1 qubita alice a arma arm1 basis1 basisa pol1 pola signal projector1 projectora",
    "photon2": "photon2 photonb qubit2 qubitb bob b armb arm2 basis2 basisb pol2 polb idler projector2 projectorb",
    "counts": "counts count coincidences coincidence coinc coincs cc n ab coincidencecounts coincidencecount",
    "seconds": "seconds second secs sec s t time times dwell dwells dwelltime duration durations integrationtime "
    "integration gate gatetime exposure exposuretime acquisitiontime",
    "singles_a": "singlesa singles1 singlea single1 sa s1 na countsa counts1",
    "singles_b": "singlesb singles2 singleb single2 sb s2 nb countsb counts2",
    "efficiency": "efficiency eff relativeefficiency eta",
    "background": "background accidentals",
    "net": "",  # No heading says that only the accidentals were taken off.
    "rate": "rate rates cps",
    "window": "window",
    "position": "position positions pos delay",
    "outcome": "outcome outcomes result",
    "origin": "origin",
    "taken_at": "takenat",
}
_KNOWN = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
ANGLES = tuple(f"{kind}_{arm}" for arm in "ab" for kind in ("qwp", "hwp", "polariser"))
LABELS = ("projector", "photon1", "photon2")
SETTINGS = (*ANGLES, "position")  # those that are numbers
INDEX = "pandas_index"  # the heading that labctl gives to the index in pandas' JSON
ROLES = (*(role for role in _SPELLINGS if role != "taken_at"), *ANGLES)

_NAMES = {"a": "a|alice|signal", "b": "b|bob|idler"}  # of each photon
_A, _B = f"({_NAMES['a']}|1|s)", f"({_NAMES['b']}|2|i)"  # A number or an initial counts only in a fixed place.
_PHOTON_OF_ROLE = {"photon1": "a", "photon2": "b"}
_OF_ANGLES = {"a": "alpha|α", "b": "beta|β"}
_PAIRS = "(coinc[a-z]*|cc|pairs?|counts?|cts|cnts?)"
_CHANCE = "(acc|accs|accid[a-z]*|bg|bkg|bkgd|backgr[a-z]*|randoms?|chance)"
_SINGLES = "(singles?(counts?|rate)?|s|ch|channel|det|detector|apd|spad|rate)"
_LABEL = "(proj[a-z]*|label|setting|state|basis|pol[a-z]*|analy[sz]er|photon|qubit|arm|meas[a-z]*)"
_PLATES = {
    "qwp": "(qwp|q|quarter[a-z]*|l(ambda)?4)",
    "hwp": "(hwp|h|half[a-z]*|l(ambda)?2)",
    "polariser": "polari[sz]er",
}
# Tried in this order on a heading's letters and digits, where no spelling above fits.
_PATTERNS = {
    "error": ".*(err|std|sigma|uncert|dev|variance|sqrt).*|.+sem|dn",
    "taken_at": ".*(stamp|elapsed|clock|date|epoch|unix|utc|begin|start|since|timeofday).*",
    "window": ".*(window|resolving|coinc[a-z]*(time|width|gate)).*|tau[a-z]?|c[cw]?win|cw|tcoinc",
    "seconds": "(?!.*(move|wait|settl|dead|delay|(counts?|integrated)net))"
    "(.*(dwell|integrat|acqui|exposure|duration).*|"
    "(acq|int|meas[a-z]*|count[a-z]*|coll[a-z]*|accum[a-z]*|live|read|sampl[a-z]*|exp)(time|t|period|interval)|"
    "t(ime)?(acq|int|meas|count|exp|gate|per)[a-z]*|gate(length|width|period))",
    "processed": ".*(net|corr|subtr|minus|true|norm|prob|ratio|percent|fit|expectedco).*",
    "background": f"(est[a-z]*|expected|n|{_PAIRS})?{_CHANCE}{_PAIRS}?(rate)?(ab|12)?",
    "singles_a": f"{_SINGLES}{_A}(counts?|rate|singles?)?|{_A}singles?",
    "singles_b": f"{_SINGLES}{_B}(counts?|rate|singles?)?|{_B}singles?",
    "rate": f"(raw)?{_PAIRS}(rates?|persec[a-z]*|ps)|rate(ab|12|cc|coinc[a-z]*)",
    "counts": f"(raw|total|n|num|measured|mean|avg|average)?{_PAIRS}(counts?|raw|ab|12|mean|avg)?|(n|c)(c|ab|12)",
    "photon1": f"{_LABEL}{_A}|{_A}{_LABEL}",
    "photon2": f"{_LABEL}{_B}|{_B}{_LABEL}",
    "projector": f"{_LABEL}(s|name|label|basis|setting)?",
    "efficiency": "(rel[a-z]*|det[a-z]*)?efficienc(y|ies)",
}
_PATTERNS = {
    f"{kind}_{arm}": f"(theta|angle)?({plate}{side}|{side}{plate})(angle|pos[a-z]*)?"
    for kind, plate in _PLATES.items()
    for arm, side in (("a", _A), ("b", _B))
} | _PATTERNS
UNITS = "[mµunpf]?s|secs?|seconds|min|[km]?hz|k?cps|deg|degrees|°|rad|[mµun]m|steps"

_LETTERS = {letter: letter for letter in "HVDARL"} | {
    **dict.fromkeys(("+", "P", "PLUS", "DIAG", "DIAGONAL", "45", "+45", "X+", "+X"), "D"),
    **dict.fromkeys(("-", "M", "MINUS", "ANTI", "ANTIDIAGONAL", "ANTI-DIAGONAL", "135", "-45", "X-", "-X"), "A"),
    **dict.fromkeys(("HORIZONTAL", "Z+", "+Z"), "H"),
    **dict.fromkeys(("VERTICAL", "Z-", "-Z"), "V"),
    **dict.fromkeys(("RIGHT", "RIGHTCIRCULAR", "RCP", "RHC", "-I", "Y-", "-Y"), "R"),
    **dict.fromkeys(("LEFT", "LEFTCIRCULAR", "LCP", "LHC", "+I", "Y+", "+Y"), "L"),
}
_SETTINGS = _LETTERS | {"0": "H", "90": "V"}
LINEAR_DEG = {"H": 0.0, "V": 90.0, "D": 45.0, "A": 135.0}
_OPPOSITE = dict(zip("HVDARL", "VHADLR", strict=True))
_PORTS = dict.fromkeys("T0+PH", 0) | dict.fromkeys("R1-MV", 1)


class Meaning(NamedTuple):
    role: str | None
    unit: str = ""
    is_sure: bool = False  # whether it is one of the listed spellings


@lru_cache(maxsize=16_384)
def meaning(heading: str) -> Meaning:
    text = heading[:200].lower().replace("λ", "lambda").replace("μ", "µ")
    if re.fullmatch(r"a ?[\\/] ?b", text):  # It is a grid's corner, and not the pair AB.
        return Meaning(None)
    # An outcome such as N++ would otherwise lose its signs. AB is one only beside A'B and the others.
    if ports(heading) and not re.search(r"a[\s_,-]*b[\s)]*$", text):
        return Meaning(None)
    if "/" not in text and (role := _KNOWN.get(squeeze(text))):
        return Meaning(role, "", True)
    text = re.sub(r"(l|lambda)/([24])", r"\1\2", text)
    split = re.fullmatch(
        rf"(.+?)(?:\s*[(\[](.*)[)\]]|\s*(/.+)|[ _](?:in[ _])?({UNITS}|per[ _](?:s|secs?|seconds?)))", text
    )
    # The s of rate_s or of HWP_s is the signal's, and no unit.
    whole = _by_pattern(squeeze(text))
    is_of_the_signal = whole == "singles_a" or (whole in ANGLES and text.endswith(("_s", " s")))
    if split and not is_of_the_signal:
        name, unit = squeeze(split[1]), (split[2] or split[3] or split[4] or "").strip()
    else:
        name, unit = squeeze(text), ""
    if unit.startswith("accidental") and unit.isalpha():  # as in Coincidences (accidental)
        name, unit = name + unit, ""
    role = _KNOWN.get(name) or _by_pattern(name)
    if role == "seconds" and unit in ("ns", "ps") and name.startswith("gate"):
        return Meaning("window", unit)
    is_rate = "rate" in name.replace("integrated", "")
    return Meaning(role, unit or "hz" * is_rate, name in _KNOWN)


def _by_pattern(name: str) -> str | None:
    found = _any_pattern().fullmatch(name)
    return found.lastgroup if found else None


@cache
def _any_pattern() -> re.Pattern[str]:
    return re.compile("|".join(f"(?P<{role}>{pattern})" for role, pattern in _PATTERNS.items()))


def is_unnamed(heading: str) -> bool:
    """Tell a blank heading, or one that pandas writes for an index that has no name."""
    return heading.lower() in ("", "index", "unnamed: 0")


def photon_spelt(word: str) -> str | None:
    """Return the photon, as a or b, of which a word is one of the listed spellings, such as Bob or polb."""
    return _PHOTON_OF_ROLE.get(_KNOWN.get(word, ""))


def photon_in(heading: str) -> str | None:
    """Return the photon that a heading speaks of, as a or b. Its name may stand anywhere, as in thetaB or Bob's."""
    role = meaning(heading).role or ""
    if role in ANGLES:
        return role[-1]
    if numbered := re.search(r"(?:photon|qubit|arm)[ _]?([12])(?!\d)", heading[:200].lower()):
        return "a" if numbered[1] == "1" else "b"
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+|[αβ]", heading[:200])]
    found = [arm for arm in "ab" if any(re.fullmatch(f"{_NAMES[arm]}|{_OF_ANGLES[arm]}", word) for word in words)]
    return found[0] if len(found) == 1 else _PHOTON_OF_ROLE.get(role)


def role_named(word: str) -> str:
    """Return the role that a flag names, by its own name or by any heading that has it."""
    meant = meaning(word.strip()).role
    return meant if meant and meant in ROLES else choose("role of a column", word, ROLES)


def squeeze(cell: str) -> str:
    return re.sub(r"[\W_]+", "", cell.lower())


@lru_cache(maxsize=4096)
def _bare(cell: str) -> str:
    return re.sub(r"[\s|<>⟩〉⟨()\[\]°':]", "", cell[:100].upper().replace("−", "-"))


def letter(cell: str) -> str | None:
    """Return one photon's setting as one of H, V, D, A, R and L."""
    return _LETTERS.get(_bare(cell))


def setting(cell: str) -> str | None:
    """The same where a label is expected, so that 0 and 90 cannot be a count or a column's number."""
    return _SETTINGS.get(_bare(cell))


@lru_cache(maxsize=4096)
def projector(cell: str, dash: str | None = None) -> str | None:
    """Return a two-photon label in a form that `states.parse` reads, or None if it is none.

    H-45 is HA if its ``dash`` is a sign, as it is by default, and HD if it is a separator.
    """
    if len(cell) > 2 * states.MAX_LENGTH:
        return None
    # A spreadsheet keeps "-HV+VH" from being a formula with a leading apostrophe.
    try:
        states.parse(text := cell.lstrip("'"))
    except InputError:
        text = re.sub("^([HVDARL])_?1_?([HVDARL])_?2$", r"\1\2", _bare(cell))
        anywhere = [[text[:n], text[n:]] for n in range(1, len(text))]
        at_a_dash = [[first, second[1:]] for first, second in anywhere if second.startswith("-")]
        in_turn = [*at_a_dash, *anywhere] if dash == "separator" else [*anywhere, *at_a_dash]
        if len(apart := re.split("[,;/_⊗]", text)) == 2 and all(each in _SETTINGS for each in apart):
            return _SETTINGS[apart[0]] + _SETTINGS[apart[1]]
        for split in in_turn:
            if len(split) == 2 and all(each in _LETTERS for each in split):
                return _LETTERS[split[0]] + _LETTERS[split[1]]
        return None
    return text


def is_split_by_a_dash(cell: str) -> bool:
    """Tell a label such as H-V, whose dash can only be a separator."""
    return bool(re.fullmatch("[HVDARL]-[HVDARL]", _bare(cell)))


@lru_cache(maxsize=4096)
def ports(heading: str) -> tuple[int, int] | None:
    """Read an outcome such as TR, N01, +- or A'B, where 0 is the named state and 1 its opposite."""
    counts = "(?:N|C|CC|COINC[A-Z]*|COUNTS?)?"
    if primed := re.fullmatch(
        f"{counts}A(P?)B(P?)", re.sub(r"[\s_,()-]", "", re.sub("['′’]", "P", heading[:100].upper()))
    ):
        return len(primed[1]), len(primed[2])
    found = re.fullmatch(counts + "([TR]{2}|[01]{2}|[-+]{2}|[PM]{2}|[HV]{2})", re.sub("[_,]", "", _bare(heading)))
    return (_PORTS[found[1][0]], _PORTS[found[1][1]]) if found else None


def port(heading: str) -> int | None:
    """The same for one photon: T or R, N0 or N1, + or −."""
    found = re.fullmatch(
        r"(?:N|C|COUNTS?)?_?(?:([TR01+-])|(T)RANS[A-Z]*|(R)EFL[A-Z]*|(P)LUS|(M)INUS|([+-])1)", _bare(heading)
    )
    return _PORTS[found[found.lastindex or 0]] if found else None


@lru_cache(maxsize=4096)
def outcome_of(basis: str, taken: tuple[int, ...]) -> str | None:
    """Return the projector of one outcome of a basis such as ZX, HD or HV/DA or, for one photon, such as X or D."""
    text, photons = re.sub("[,;/_⊗-]|SIGMA|Σ", "", _bare(basis)), len(taken)
    if photons == 1 and len(both := [setting(each) for each in basis.split("/")]) == 2 and all(both):
        text = "".join(map(str, both))
    if len(text) == photons and re.fullmatch("[XYZ]+", text):
        text = text.translate(str.maketrans("ZXY", "HDL"))
    elif len(text) == 2 * photons and [_OPPOSITE.get(each) for each in text[::2]] == list(text[1::2]):
        text = text[::2]
    else:
        text = _bare((letter(basis) if photons == 1 else projector(basis)) or "")
    if len(text) != photons or not re.fullmatch("[HVDARL]+", text):
        return None
    return "".join(_OPPOSITE[named] if port else named for named, port in zip(text, taken, strict=True))


class HeadedAngle(NamedTuple):
    degrees: float
    wording: str  # the rest of the heading


def angle_in(heading: str) -> HeadedAngle | None:
    """Read a heading such as 45°, A=45 or counts_D as a polarization's angle."""
    text = heading[:100].replace("−", "-")
    numbers = list(re.finditer(r"(?:(?<![^\W\d_])[-+])?\d+(?:[.,]\d+)?", text))
    if len(numbers) == 1 or (numbers and re.search(r"[=:]\s*[-+]?[\d.,]+\D*$", text)):  # as in Pol1 = 45
        found, degrees = numbers[-1], float(numbers[-1][0].replace(",", "."))
    elif not numbers and len(letters := list(re.finditer(r"(?<![A-Za-z])[HVDA](?![A-Za-z])", text))) == 1:
        found, degrees = letters[0], LINEAR_DEG[letters[0][0]]
    else:
        return None
    return HeadedAngle(degrees, text[: found.start()] + text[found.end() :]) if abs(degrees) <= 360 else None
