"""What a table leaves open, and the possible answers. Each answer is flags, so what was tried can be suggested."""

import re
from dataclasses import dataclass, field, replace
from itertools import combinations, permutations, product

import numpy as np

from labctl.errors import quoted
from labctl.tables import contents
from labctl.tables.contents import MOST_COLUMNS
from labctl.tables.headings import ANGLES, INDEX, LABELS, is_split_by_a_dash, meaning, projector
from labctl.tables.hints import HEADINGS, NO_COLUMN, Hints
from labctl.tables.layouts import laid_out, outcome_columns, photons_in
from labctl.tables.quantities import SECONDS, holds_rates
from labctl.tables.roles import name_for, with_roles
from labctl.tables.table import Column, Table, Unrecognised

_NEVER_COUNTS = ("error", "taken_at", "background", "window", "efficiency")


@dataclass(frozen=True)
class Answer:
    flags: Hints = field(default_factory=Hints)  # none, if it is what the headings say
    words: str = ""  # as in "with 'TT' as the counts"
    is_headed: bool = True  # whether a heading suggests it
    column: Column | None = None  # that it is about, if that is just one
    spelt_out: Hints = field(default_factory=Hints)  # if it has no flags, those that would insist on it
    is_tried_despite_a_fit: bool = False  # whether it may be right though the counts fit well without it

    @property
    def is_about_the_dwell(self) -> bool:
        return "seconds" in self.spelt_out.plus(self.flags).column


@dataclass
class Questions:
    """What is still open once a table's settings are known."""

    stated_counts: list[Answer] = field(default_factory=list)  # those that a heading or a flag gives, if any
    other_counts: list[Answer] = field(default_factory=list)
    forks: list[tuple[Answer, ...]] = field(default_factory=list)  # of the dwell and the dash, all equally likely
    long_shots: list[Answer] = field(default_factory=list)  # worth a try only if the counts miss without them


def questions_in(sheet: Table, hints: Hints) -> Questions:
    """``hints`` say, or leave it to the headings, where the settings are."""
    roled = with_roles(sheet, hints)
    try:
        table = laid_out(sheet, hints)
    except Unrecognised:
        table = roled
    in_use = {column.number for role, column in table.roles.items() if not role.startswith(("singles", "seconds"))}
    still_there = {column.number for column in table.columns}
    free = [each for each in sheet.others[:MOST_COLUMNS] if each.number in still_there - in_use]
    free = [each for each in free if each.heading != hints.by and not _is_named(each, roled)]
    found = Questions()
    if table.has_counts:
        column = table.roles.get("counts") or table.roles["rate"]
        found.stated_counts = [Answer(column=column)]
    if hints.ports or HEADINGS in hints.column.values():
        pass  # These say where the counts are.
    elif "outcome" not in table.roles and not hints.column.keys() & {"counts", "rate"} and _are_bases(table, hints):
        # Headings such as N12 or counts1 then belong to ports, though they would otherwise be the counts.
        settings = {column.number for role, column in table.roles.items() if role in (*LABELS, *ANGLES)}
        unnamed = [each for each in sheet.others[:MOST_COLUMNS] if each.number not in settings]
        found.other_counts = _ports(sheet, _count_columns(unnamed, is_only_hope=True), photons_in(table))
    else:
        found.other_counts = _counts(sheet, _count_columns(free, is_only_hope=not table.has_counts))
    dwells, found.long_shots = _dwells(sheet, table, free, hints)
    found.forks = list(product(dwells, _dashes(table, hints)))
    found.long_shots += _conventions(sheet, roled, table, hints)
    return found


def _is_named(column: Column, table: Table) -> bool:
    return any(each.is_named and each.number == column.number for each in table.roles.values())


def naming(sheet: Table, **columns: Column) -> Hints:
    return Hints(column={role: name_for(column, sheet) for role, column in columns.items()})


def called(column: Column, sheet: Table) -> str:
    """Name a column in a sentence."""
    is_own = sheet.has_header and sum(each.heading == column.heading for each in sheet.others) == 1
    return quoted(column.heading) if column.heading and is_own else f"column {column.number}"


def _count_columns(free: list[Column], is_only_hope: bool) -> list[Column]:
    possible = [each for each in free if meaning(each.heading).role not in _NEVER_COUNTS]
    possible = [each for each in possible if "single" not in each.heading.lower() and each.heading != INDEX]
    possible = [each for each in possible if not _is_plainly_a_dwell(each)]
    columns = [each for each in possible if contents.could_be_counts(each) and not _is_worked_out(each, free)]
    columns = [each for each in columns if not _is_too_plain(each)] or columns
    if not columns and is_only_hope:  # Reading such a column will name what is wrong with it.
        return [each for each in possible if contents.varies(each) and not contents.only_rises(each)]
    return columns


def _is_plainly_a_dwell(column: Column) -> bool:
    """A heading such as T may be a port's. But a few chosen times, taken as counts, would fit a fully mixed state."""
    is_headed = meaning(column.heading).role == "seconds"
    return is_headed and contents.has_few_values(column) and contents.could_be_dwell(column)


def _is_too_plain(column: Column) -> bool:
    """Tell a setting, a dwell, an idle channel or a temperature: a few round values, or small ones close together."""
    if contents.has_few_values(column) and contents.steps_evenly(column) and contents.could_be_angles(column, False):
        return True
    values = np.unique(column.values[np.isfinite(column.values)])
    if (values == values.round()).all():  # A few counts may be zero or take neighbouring values, unlike a dwell.
        return bool(len(values) <= 5 and values[0] > 0 and values[-1] <= 60 and np.ptp(values) > len(values))
    are_close = values[0] > max(values[-1] / 2.5, 0.3)  # A normalised curve comes nearer to zero.
    return bool(values[-1] <= 60 and (len(values) <= 5 or are_close))


def _is_worked_out(column: Column, free: list[Column]) -> bool:
    others = [each for each in free if each is not column]
    return _is_an_error(column, others) or contents.is_product_of_singles(column, others)


def _is_an_error(column: Column, columns: list[Column]) -> bool:
    return any(contents.is_error_of(column, each) for each in columns)


def _counts(sheet: Table, columns: list[Column]) -> list[Answer]:
    return [Answer(naming(sheet, counts=each), f"{called(each, sheet)} as the counts", column=each) for each in columns]


def _are_bases(table: Table, hints: Hints) -> bool:
    """Tell whether the settings are too few unless each row holds both ports of each analyser."""
    settings = [column.cells for role, column in table.roles.items() if role in (*LABELS, *ANGLES)]
    different = len(set(zip(*settings, strict=True)))
    if hints.kind in (None, "state"):
        return different == {1: 3, 2: 9}.get(photons_in(table))
    return hints.kind == "chsh" and different == 4


def _ports(sheet: Table, columns: list[Column], photons: int) -> list[Answer]:
    """The ports are the columns whose shares of their sum all change from basis to basis. Try them in every order."""

    def least_change(chosen: tuple[Column, ...]) -> float:
        values = np.nan_to_num([each.values for each in chosen])
        shares = values / np.maximum(values.sum(axis=0), 1e-9)
        return float(shares.std(axis=1).min())

    best = max(combinations(columns[:10], 2**photons), key=least_change, default=())
    outcomes = "TT, TR, RT and RR" if photons == 2 else "T and R"
    return [
        Answer(
            Hints(ports=",".join(name_for(each, sheet) for each in order)),
            f"{', '.join(called(each, sheet) for each in order)} as the ports {outcomes}",
        )
        for order in (permutations(best) if best else ())
    ]


def _dwells(sheet: Table, table: Table, free: list[Column], hints: Hints) -> tuple[list[Answer], list[Answer]]:
    """Return the equally likely answers for the dwell, and the long shots."""
    if "seconds" in hints.column or hints.dwell:
        return [Answer()], []
    no_dwell = Hints(column={"seconds": NO_COLUMN})

    def as_dwell(column: Column) -> Answer:
        words = f"{called(column, sheet)} as the dwell"
        return Answer(naming(sheet, seconds=column), words, column=column, is_tried_despite_a_fit=True)

    def is_likely(column: Column) -> bool:
        """A tomography whose counts have a known heading would have had one for its dwell too."""
        is_open = hints.kind not in (None, "state") or not table.has_counts
        return meaning(column.heading).role == "seconds" or (
            is_open and column.values.max() >= 1.2 * column.values.min()
        )

    number = table.roles["seconds"].number if "seconds" in table.roles else None
    headed = next((each for each in sheet.others if each.number == number), None)
    others = [each for each in free if each is not headed and _may_be_dwell(each)][:4]
    others = [each for each in others if not _is_an_error(each, sheet.others[:MOST_COLUMNS])]
    if headed is None:
        likely = [as_dwell(each) for each in others if is_likely(each)]
        without = Answer(words="no dwell", spelt_out=no_dwell) if likely else Answer()
        return [without, *likely], [as_dwell(each) for each in others if not is_likely(each)]
    name, long_shots = called(headed, sheet), [as_dwell(each) for each in others]
    as_clock = Answer(no_dwell, f"{name} as a clock")
    if re.match("(t|times?|s|secs?|seconds?)([^a-z]|$)", headed.heading.lower()):
        if all(re.search(r"\d:\d\d|\d-\d\d-\d", cell) for cell in headed.cells[:5]):
            return [as_clock], long_shots
        if contents.varies(headed) and contents.only_rises(headed):
            return [as_clock, as_dwell(headed)], long_shots
    if not contents.varies(headed):
        return [Answer()], []
    # Values beside a dwell may be rates, though called counts. Known rates always keep their dwell: without it
    # each would count as 1 s, and a drifting source would seem to fit within the larger errors.
    unused = [] if holds_rates(table) else [Answer(no_dwell, f"{name} left unused")]
    return [replace(as_dwell(headed), flags=Hints(), spelt_out=as_dwell(headed).flags)], unused


def _may_be_dwell(column: Column) -> bool:
    """A column that only rises is a clock, unless its heading or its few values suggest otherwise."""
    role = meaning(column.heading).role
    may_be_anything = role in (None, *LABELS, "singles_a", "singles_b")  # as under A, B, ch1 or s2
    has_other_unit = column.unit.lstrip("/ ") not in ("", *SECONDS)
    if not (role == "seconds" or may_be_anything) or has_other_unit or not contents.could_be_dwell(column):
        return False
    return role == "seconds" or contents.has_few_values(column) or not contents.only_rises(column)


def _dashes(table: Table, hints: Hints) -> list[Answer]:
    """H-45 is open to doubt only beside a label such as H-V."""
    cells = contents.different(table.roles["projector"]) if "projector" in table.roles else []
    if hints.dash or not any(map(is_split_by_a_dash, cells)):
        return [Answer()]
    if not (example := next((cell for cell in cells if projector(cell) != projector(cell, "separator")), None)):
        return [Answer()]
    return [Answer(Hints(dash=dash), f"the dash in {quoted(example)} as a {dash}") for dash in ("separator", "sign")]


def _conventions(sheet: Table, roled: Table, table: Table, hints: Hints) -> list[Answer]:
    """List what labs do the other way round."""
    found = []
    if "outcome" in table.roles and not hints.ports and len(ports := outcome_columns(roled)) == 4:
        crossed = ",".join(name_for(ports[n], sheet) for n in (0, 2, 1, 3))
        words = f"the ports {called(ports[1], sheet)} and {called(ports[2], sheet)} crossed"
        found.append(Answer(Hints(ports=crossed), words))
    if {"qwp_a", "hwp_a"} <= table.roles.keys() and not (hints.bench or hints.column.keys() & set(ANGLES)):
        # The angles may be the mounts' own readings, or the polarisers may pass V. Labels beside them would show it.
        for answer in label_answers(sheet, table):
            found.append(replace(answer, is_tried_despite_a_fit=True))
    if {"qwp_a", "hwp_a"} <= table.roles.keys() and not (found or hints.first_plate or hints.bench):
        found.append(Answer(Hints(first_plate="hwp"), "the half-wave plates first"))
    return found


def label_answers(sheet: Table, table: Table) -> list[Answer]:
    """List the ways in which a table's unused columns could name the projectors."""
    return [
        Answer(naming(sheet, **choice), f"the projectors in {' and '.join(called(c, sheet) for c in choice.values())}")
        for choice in contents.label_choices(table.others)[:4]
    ]
