"""The first question about a table: which columns could be its settings, and of what kind of measurement."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, permutations, product

import numpy as np

from labctl.records.routinecounts import KINDS
from labctl.tables import contents
from labctl.tables.contents import MOST_COLUMNS
from labctl.tables.grid import FEWEST_SETTINGS
from labctl.tables.grids import PHOTONS, could_be_a_side, letters_in
from labctl.tables.headings import ANGLES, LABELS, LINEAR_DEG, SETTINGS, meaning, photon_in, setting
from labctl.tables.hints import HEADINGS, Hints
from labctl.tables.layouts import angle_columns, bare_columns, has_settings, laid_out
from labctl.tables.questions import Answer, called, label_answers, naming
from labctl.tables.roles import name_for
from labctl.tables.table import Column, Table

_TURNED = {"polariser": "polariser", "hwp": "half-wave"}
_OF_AN_ANGLE = re.compile(
    r"deg(?! ?[ck]\b)|°(?! ?[ck]\b)|\brad|angle|winkel|ang\b|theta|alpha|beta|phi|[θαβφ]|pol|hwp|half|λ|plate|analy"
)
_OF_A_DELAY = re.compile(r"delay|path|dist|displ|length|\b([mµun]m|[nfp]s)\b")
_OF_A_STAGE = re.compile("pos|stage|motor")  # which may turn as well as slide
_OF_SOMETHING_ELSE = re.compile(r"qwp|quarter|pump|prep|crystal|bbo|compens|temp|power|(deg|°) ?[ck]\b")
_MOST_CANDIDATES = 5  # columns that could be settings
# The orders in which programs most often save a tomography, by its number of counts.
_ORDERS = {
    36: ("HVDARL", "HVRLDA", "DARLHV", "HV,DA,RL", "HV,RL,DA", "DA,RL,HV"),
    16: ("HH,HV,VV,VH,RH,RV,DV,DH,DR,DD,RD,HD,VD,VL,HL,RL", "HVDR"),
    6: ("HVDARL", "HVRLDA"),
}


def possible_settings(sheet: Table, hints: Hints) -> list[Answer]:
    """The first is a tomography's, if the table has projectors or plates at all."""
    if hints.labels or hints.bench:
        return [Answer()]
    found, table = [], laid_out(sheet, replace(hints, kind=hints.kind or "state"))
    named = hints.column.keys() & set(SETTINGS)
    if hints.kind in (None, "state"):
        found = [Answer()] if has_settings(table) else label_answers(sheet, table)
        if found and (hints.kind or _may_be_complete(table) or not has_settings(table)):
            return found
    kinds = [hints.kind] if hints.kind else ["dip"] if "position" in named else ["chsh", "fringes"]
    if named:
        return found + [Answer(Hints(kind=None if hints.kind else kind), KINDS[kind]) for kind in kinds]
    free = _free_columns(sheet, table, hints)
    if not found and (plates := _four_plates(sheet, free, hints)):
        return plates
    if not hints.kind and any("qwp" in each.heading.lower() and contents.turns(each) for each in free):
        return found  # With a quarter-wave plate that turns, the analysers are not linear.
    angles = _angle_columns(sheet, free)
    routines = [*_pairs_of_angles(sheet, angles)]
    # With two crossed settings, one alone would add up counts that were taken at different ones.
    if not any(contents.are_crossed(*pair) for pair in combinations(filter(contents.turns, angles), 2)):
        routines += [*_lone_angles(sheet, angles), *_positions(sheet, free, hints)]
    routines = [each for each in routines if hints.kind in (None, each.flags.kind)]
    # Counts that follow a setting step along with it, so a heading's word on the settings is taken.
    headed = [each for each in routines if each.is_headed]
    return found + (headed or routines)


def _may_be_complete(table: Table) -> bool:
    """Linear polarizations alone never determine a state."""
    for role, column in table.roles.items():
        if role.startswith("qwp") and contents.turns(column):
            return True
        if role in LABELS and len(cells := contents.different(column)) > 2:
            return any(setting(cell) not in LINEAR_DEG for cell in cells)
    return False


def _free_columns(sheet: Table, table: Table, hints: Hints) -> list[Column]:
    named = {column.number for column in table.roles.values() if column.is_named}

    def may_be_a_setting(column: Column) -> bool:
        role = meaning(column.heading).role
        if role in ("singles_a", "singles_b"):  # A heading such as ch1 says little, and no counts step evenly.
            return contents.steps_evenly(column) or (contents.has_few_values(column) and contents.turns(column))
        return role in (None, "processed", *LABELS, *SETTINGS) or _is_a_delay_in_time(column)

    free = [each for each in sheet.others[:MOST_COLUMNS] if each.number not in named]
    return [each for each in free if not hints.splits_by(each.heading, each.number) and may_be_a_setting(each)]


def _four_plates(sheet: Table, free: list[Column], hints: Hints) -> list[Answer]:
    """Four columns of a few multiples of 22.5° are a tomography's plates. Photon A's is the first."""
    plates = list(filter(contents.could_be_plate, free))
    are_different = len({tuple(each.cells) for each in plates}) == len(plates)
    if hints.kind not in (None, "state") or len(plates) != 4 or not are_different:
        return []
    found = []
    for order in permutations(plates):
        if plates[0] in order[:2]:
            flags = naming(sheet, **dict(zip(("qwp_a", "hwp_a", "qwp_b", "hwp_b"), order, strict=True)))
            quarter, half = (" and ".join(called(each, sheet) for each in order[n::2]) for n in (0, 1))
            found.append(Answer(flags, f"quarter-wave plates in {quarter}, and half-wave plates in {half}", False))
    return found


def _is_a_delay_in_time(column: Column) -> bool:
    """No dwell is picoseconds long, and no coincidence window is scanned through zero."""
    is_signed = contents.varies(column) and np.nanmin(column.values) < 0
    return meaning(column.heading).role in ("seconds", "window") and (column.unit in ("ps", "fs") or is_signed)


def _says(pattern: re.Pattern[str], column: Column) -> bool:
    return bool(pattern.search(f"{column.heading[:200]} {column.unit}".lower().replace("_", " ").replace("μ", "µ")))


def _is_angle(column: Column) -> bool:
    if _says(_OF_SOMETHING_ELSE, column):
        return False
    if contents.has_letters(column):
        return all(setting(cell) in LINEAR_DEG for cell in contents.different(column))
    if not contents.turns(column):  # It may still say where the other photon's analyser stood.
        return contents.has_numbers(column) and meaning(column.heading).role in ("photon1", "photon2", *ANGLES)
    is_headed = _says(_OF_AN_ANGLE, column)
    is_something_else = contents.is_row_number(column) or _says(_OF_A_DELAY, column)
    return contents.could_be_angles(column, is_headed) and (is_headed or not is_something_else)


def _element(column: Column) -> str | None:
    """Return what a column's heading says that it turns."""
    heading = column.heading.lower()
    return "hwp" if re.search(r"hwp|half|λ|\bl.?2|lambda|plate", heading) else "polariser" if "pol" in heading else None


def _plates(column: Column) -> tuple[str, ...]:
    """Both are tried whatever the heading says, since labs write down the plate's angle or twice that."""
    if contents.has_letters(column):
        return ("polariser",)
    return ("hwp", "polariser") if _element(column) == "hwp" else ("polariser", "hwp")


def _pairs_of_plates(a: Column, b: Column, kind: str) -> list[tuple[str, str]]:
    """Put first the pair that the headings name, and then those whose arms are alike."""
    named, pairs = (_element(a), _element(b)), list(product(_plates(a), _plates(b)))
    alike = [pair for pair in pairs if pair[0] == pair[1]]
    # A fringe cannot show what its fixed angle is of, so like headings are taken to mean like arms.
    if kind == "fringes" and named in alike and not (contents.has_letters(a) or contents.has_letters(b)):
        pairs = alike
    return sorted(pairs, key=lambda pair: (pair != named, pair not in alike))


def _angle_columns(sheet: Table, free: list[Column]) -> list[Column]:
    in_headings = angle_columns(sheet)
    columns = [each for each in free if _is_angle(each) and each not in in_headings]
    columns = sorted(columns, key=lambda each: not _says(_OF_AN_ANGLE, each))[:_MOST_CANDIDATES]
    return sorted(columns, key=lambda each: each.number)


def _pairs_of_angles(sheet: Table, columns: list[Column]) -> Iterator[Answer]:
    in_headings = angle_columns(sheet)
    turning = [each for each in columns if contents.turns(each) or contents.has_letters(each)]
    for first, second in combinations(columns, 2):
        is_one_arm = (arm := photon_in(first.heading)) and arm == photon_in(second.heading)
        if (first in turning or second in turning) and not is_one_arm:
            yield from _two_arms(sheet, *contents.by_photon(first, second))
    for column in turning if in_headings else ():
        # Unless its heading names the photon, a fringe's angles are B's, and a square grid's rows are A's.
        in_rows = photon_in(column.heading) or ("a" if len(column.cells) <= len(in_headings) else "b")
        across = Column("the headings", ["0"], number=0)
        yield from _two_arms(sheet, *((column, across) if in_rows == "a" else (across, column)))


def _lone_angles(sheet: Table, columns: list[Column]) -> Iterator[Answer]:
    for column in filter(contents.turns, columns):
        for plate in _plates(column):
            flags = naming(sheet, **{f"{plate}_{photon_in(column.heading) or 'b'}": column})
            words = f"a fringe against the {_TURNED[plate]} angle in {called(column, sheet)}"
            yield Answer(
                flags.plus(Hints(kind="fringes")),
                words,
                _says(_OF_AN_ANGLE, column) or _says(_OF_A_STAGE, column),
                column,
            )


def _two_arms(sheet: Table, a: Column, b: Column) -> Iterator[Answer]:
    names = [name_for(each, sheet) if each.number else HEADINGS for each in (a, b)]
    said = [called(each, sheet) if each.number else each.heading for each in (a, b)]
    readings = [(kind, *plates) for kind in ("chsh", "fringes") for plates in _pairs_of_plates(a, b, kind)]
    for kind, plate_a, plate_b in readings:
        flags = Hints(kind=kind, column={f"{plate_a}_a": names[0], f"{plate_b}_b": names[1]})
        other = "" if plate_b == plate_a else f"the {_TURNED[plate_b]} angles in "
        words = f"{KINDS[kind]} by the {_TURNED[plate_a]} angles in {said[0]} and {other}{said[1]}"
        is_headed = any(_says(_OF_AN_ANGLE, each) and contents.turns(each) for each in (a, b))
        yield Answer(flags, words, is_headed)


def _positions(sheet: Table, free: list[Column], hints: Hints) -> Iterator[Answer]:
    def is_headed(column: Column) -> bool:
        return _says(_OF_A_DELAY, column) or _says(_OF_A_STAGE, column)

    columns = [each for each in free if contents.varies(each) and (hints.kind or not _says(_OF_AN_ANGLE, each))]
    scanned = [each for each in columns if contents.steps_along(each) or _says(_OF_A_DELAY, each)]
    scanned = [each for each in scanned if np.nanmin(each.values) < 1e9]  # Seconds since 1970 are a clock.
    has_clock = any(
        meaning(each.heading).role in ("taken_at", "seconds") and contents.only_rises(each)
        for each in sheet.others[:MOST_COLUMNS]
    )
    unnumbered = [each for each in scanned if not contents.is_row_number(each)]
    chosen = list(filter(is_headed, scanned)) or unnumbered or ([] if has_clock else scanned)
    for column in chosen[:_MOST_CANDIDATES]:
        flags = naming(sheet, position=column).plus(Hints(kind="dip"))
        yield Answer(flags, f"a dip against {called(column, sheet)}", is_headed(column), column)


def possible_orders(sheet: Table, hints: Hints) -> list[Answer]:
    """List the usual orders for a table without labels. They are only ever suggested, since others may fit as well."""
    if hints.labels or hints.kind not in (None, "state"):
        return []
    sizes = dict.fromkeys((len(sheet.lines) * len(bare_columns(sheet)), len(sheet.lines)))
    orders = [order for size in sizes for order in _ORDERS.get(size, ())]
    return [Answer(Hints(labels=order), f"the order {order}") for order in orders]


def possible_grids(sheet: Table) -> list[Answer]:
    """Rows under H, V, D, A, R and L may be states of one photon, or a grid whose side is lost or not first."""
    columns = sheet.others[:MOST_COLUMNS]
    letters = "".join(filter(None, letters_in([each.heading for each in columns])[0]))
    if len(letters) < FEWEST_SETTINGS:
        return []
    if side := next(filter(could_be_a_side, columns), None):
        return [
            Answer(Hints(column={role: name_for(side, sheet)}), f"photon {photon} in the rows")
            for role, photon in zip(PHOTONS, "AB", strict=True)
        ]
    if len(letters) == len(bare_columns(sheet)) == len(sheet.lines):
        return [Answer(Hints(labels=letters), "the other photon's settings in the rows, in the headings' order")]
    return []
