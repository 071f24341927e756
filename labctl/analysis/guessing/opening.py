"""Opening a lab's own file: with any flags that are saved beside it, and at whichever of its sheets holds counts."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from labctl.analysis.guessing.choosing import Reading, read_table
from labctl.analysis.guessing.refusals import InDoubt, Way
from labctl.analysis.guessing.trials import Budget, TooOpen
from labctl.analysis.targets import Target
from labctl.errors import InputError, quoted
from labctl.records.calibrationfile import Calibration
from labctl.tables import savedflags
from labctl.tables.containers import Container
from labctl.tables.header import sheet_of
from labctl.tables.hints import NO_COLUMN, Hints
from labctl.tables.nested import SeveralTables
from labctl.tables.reading import Counts, remarked

_MOST_SHEETS = 12


def open_table(
    container: Container, given: Hints, calibration: Calibration | None, target: Target | None, save_flags: bool
) -> list[Counts]:
    saved = _saved_for(container, given) if container.is_file else Hints()
    hints, notes, warnings = saved.overruled_by(given), [], []
    if used := hints.without(given).as_flags():
        notes.append(f"The flags in {container.path.with_name(savedflags.NAME)} were used: {used}")
    budget = Budget(container.path)

    def read(flags: Hints) -> Reading:
        return read_table(sheet_of(container.grid(flags), flags), flags, calibration, target, budget)

    try:
        reading = read(hints)
    except SeveralTables as several:
        if hints.sheet:
            raise
        reading = _only_sheet(container, several, lambda sheet: read(hints.plus(sheet)), target)
    except InputError as refusal:
        if notes:
            gap = "\n" if "\n" in str(refusal) else " "
            raise InputError(f"{refusal}{gap}{notes[0]}") from None
        raise
    if save_flags and container.is_file and reading.judged and not reading.judged.like_singles:
        flags = hints.plus(_worth_saving(reading.added))
        notes.append(f"Saved in {savedflags.save(reading.sheet, flags)}: {flags.as_flags() or 'it needs no flags.'}")
    elif save_flags:
        warnings.append("The flags were not saved, since these counts cannot show that they work.")
    return [remarked(each, notes, warnings) for each in reading.found]


def _worth_saving(added: Hints) -> Hints:
    """Another file with the same headings may be of another kind, or have a dwell where this one has a clock."""
    kept = added.without_settings() if added.kind else added
    return replace(kept, kind=None, column={role: name for role, name in kept.column.items() if name != NO_COLUMN})


def _saved_for(container: Container, given: Hints) -> Hints:
    for headings, saved in savedflags.saved_in(container.path.parent):
        with suppress(InputError):  # They are then another layout's.
            hints = saved.overruled_by(given)
            if savedflags.headings_of(sheet_of(container.grid(hints), hints)) == headings:
                return saved
    return Hints()


def _without_path(refusal: InputError, container: Container) -> str:
    path = re.escape(str(container.path))
    return re.sub(path, "it", re.sub(f"{path}:(?=\\d)", "line ", str(refusal)))[:300]


def _only_sheet(
    container: Container, several: SeveralTables, read: Callable[[Hints], Reading], target: Target | None
) -> Reading:
    """Try every sheet, variable or key. A sheet of notes, or of results, is no rival to one of counts."""
    readings, ways, reasons = [], [], []
    for name in several.names[:_MOST_SHEETS]:
        sheet, words = Hints(sheet=name), f"from the sheet {quoted(name)}"
        try:
            reading = read(sheet)
        except TooOpen:
            raise InputError(
                f"{several} They can be read in too many ways to try them all. Name one with --sheet NAME."
            ) from None
        except InDoubt as doubt:
            ways += [Way(sheet.plus(each.flags), f"{words}, {each.words}", each.result) for each in doubt.ways]
        except InputError as refusal:
            reasons.append(f"{quoted(name)}: {_without_path(refusal, container)}")
        else:
            if not reading.judged:
                reasons.append(f"{quoted(name)}: its rows cannot determine a state.")
                continue
            readings.append(replace(reading, added=sheet.plus(reading.added)))
            ways.append(Way(sheet, words, reading.judged.result(target)))
    untried = several.names[_MOST_SHEETS:]
    if len(readings) == len(ways) == 1 and not untried:
        note = f"It was read {ways[0].words}, since no other holds counts that labctl can read. {' '.join(reasons[:3])}"
        return replace(readings[0], found=[remarked(each, [note]) for each in readings[0].found])
    more = f" The first {_MOST_SHEETS} of its {len(several.names)} were tried." * bool(untried)
    if ways:
        raise InDoubt(f"{several}{more} Add the flags of the one that you mean:", ways)
    raise InputError("\n  ".join([f"{several}{more} None can be read.", *reasons]))
