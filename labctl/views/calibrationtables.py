"""A calibration's values as tables, one for each section of the bench."""

from collections.abc import Sequence

from labctl.optics.quantities import file_key
from labctl.views.calibrationvalues import ANALYSERS, BELL, DETECTORS, NOISE, SECTIONS, Reading, Sort
from labctl.views.tables import Table

ASIDES = _HELD, _UNCONSTRAINED = "held fixed", "barely measurable"  # remarks that name no flaw
_EXPLANATIONS = {
    ANALYSERS: (
        "A zero is the mount's reading when the plate's axis is horizontal. A wedge steers the beam, so the light that "
        "is detected swings by this much as the plate turns. Eccentricity is a mount's error around its turn. Further "
        "backlash is beyond what the bench file states."
    ),
    BELL: (
        "The Bell-to-local ratio is how much faster Bell mode counts. The reflection phase is by how much a "
        "reflection delays V against H."
    ),
    DETECTORS: (
        "Efficiencies are relative to detector A's. A fibre's wedge and the sway are how much its light swings as a "
        "plate turns, for the worst plate. Double hits are two photons that make one click."
    ),
    NOISE: "Each is the standard deviation of what is new at each gate or move. Scans put it into their error bars.",
}


def value_tables(found: Sequence[Reading]) -> list[Table]:
    tables = []
    for section in SECTIONS:
        rows, last_part = [["Part", "Quantity", "Measured", "Bench file", "Off by"]], ""
        # A noise that the fit left at zero has no limit to give.
        for each in (each for each in found if each.section == section and (each.is_seen or each.error)):
            part, last_part = capitalised(each.part) * (each.part != last_part), each.part
            rows.append([part, each.words.name, each.measured(), _stated(each), _remark(each)])
        if rows[1:]:
            is_only_timing = all(each.key.endswith(("delay_ns", "suggested_window_ns")) for each in found)
            tables.append(Table(section, rows, "" if is_only_timing else _EXPLANATIONS.get(section, "")))
    return tables


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _stated(each: Reading) -> str:
    if each.stated is None:
        return ""
    if file_key(each.key):
        return each.rounded(each.stated, 6)
    if each.key.endswith("window_ns"):  # It is 0 where the bench file gives none.
        return each.rounded(each.stated, 6) if each.stated else ""
    return f"({each.rounded(each.stated, 6)})" if each.words.sort is Sort.SETTING else ""


def _remark(each: Reading) -> str:
    if each.harm:
        return "reversed" if each.key == "compensator.sense" else "+" * (each.offset > 0) + each.rounded(each.offset)
    if each.is_unconstrained:
        return _UNCONSTRAINED
    return _HELD if file_key(each.key) and not each.error else ""
