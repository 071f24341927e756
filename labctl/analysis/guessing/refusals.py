"""Why a table cannot be read, and the flags that were found to work."""

from collections.abc import Sequence
from typing import NamedTuple

from labctl.analysis.arranging import WrongSettings
from labctl.analysis.guessing.trials import Trial
from labctl.analysis.targets import Target
from labctl.errors import InputError, quoted
from labctl.records.dataset import Dataset
from labctl.records.routinecounts import KINDS
from labctl.tables import contents
from labctl.tables.contents import MOST_COLUMNS
from labctl.tables.headings import LABELS, meaning, projector, setting
from labctl.tables.hints import Hints
from labctl.tables.questions import Answer
from labctl.tables.roles import listed
from labctl.tables.series import SeveralSets
from labctl.tables.table import Table, Unrecognised

_MOST_SHOWN = 12


class Way(NamedTuple):
    """A reading that makes sense."""

    flags: Hints
    words: str
    result: str


class InDoubt(InputError):
    """A file makes sense in several ways, or in one that its counts cannot vouch for."""

    def __init__(self, opening: str, ways: Sequence[Way], in_the_opening: Sequence[Way] = ()) -> None:
        """``ways`` are listed below the opening sentence. ``in_the_opening`` are those that it has already named."""
        lines = [
            f"  {each.flags.as_flags()}\n      Read {each.words}, it gives {each.result}."
            for each in ways[:_MOST_SHOWN]
        ]
        more = [f"  There are {len(ways) - _MOST_SHOWN} more."] * (len(ways) > _MOST_SHOWN)
        super().__init__("\n".join([opening, *lines, *more]))
        self.ways = [*in_the_opening, *ways]


def _ways(trials: Sequence[Trial], target: Target | None) -> list[Way]:
    ways = []
    for trial in trials:
        flags = trial.all_flags.plus(Hints(by=trial.error.by if isinstance(trial.error, SeveralSets) else None))
        other = trials[1] if trial is trials[0] and trials[1:] else trials[0]
        ways.append(Way(flags, trial.words(None if other is trial else other), trial.judgement.result(target)))
    return ways


def in_doubt(sheet: Table, trials: Sequence[Trial], target: Target | None) -> InDoubt:
    return InDoubt(
        f"{sheet.grid.path} makes physical sense in {len(trials)} ways, and no count can tell which is right. "
        "Add the flags of the one that you mean:",
        _ways(trials, target),
    )


def unlabelled(sheet: Table, trials: Sequence[Trial], target: Target | None) -> InDoubt:
    cause = "does not name each count's projector, and no count can tell their order."
    advice = "Look it up in the program that wrote the file."
    if unread := _unread_label(sheet):
        cause, advice = f"has labels that labctl cannot read. {unread}", "It is safest to rewrite them, photon A first."
    opening = f"{sheet.grid.path} {cause} {advice} Of the usual orders, these fit a state:"
    return InDoubt(opening, _ways(trials, target))


def _unread_label(sheet: Table) -> str:
    for column in sheet.others[:MOST_COLUMNS]:
        if meaning(column.heading).role in LABELS and not contents.has_numbers(column):
            unread = (cell for cell in column.cells[:200] if cell and not (projector(cell) or setting(cell)))
            if cell := next(unread, None):
                return f"{quoted(cell)}, under {quoted(column.heading)}, is not a projector such as HV or Phi+."
    return ""


def several_sets(several: SeveralSets, taken: Trial, as_grids: Sequence[Trial], target: Target | None) -> InDoubt:
    """Refuse a table that holds several measurements, and show any reading as one grid that makes sense too."""
    doubt = f", but the counts of the first set {taken.like_singles}, as singles would" if taken.like_singles else ""
    split = Way(Hints(by=several.by), "as several sets of counts", f"a result for each{doubt}")
    also = " It also makes sense as a grid of two photons:" if as_grids else ""
    return InDoubt(f"{several}{also}", _ways(as_grids, target), in_the_opening=[split])


def incomplete(trial: Trial) -> InputError:
    dataset = trial.found[0]
    assert isinstance(dataset, Dataset)
    missing = dataset.rows.what_is_missing(dataset.right_circular)
    return InputError(f"The rows of {dataset.name} cannot determine the state: {missing}{dataset.remedy}")


def senseless(sheet: Table, hints: Hints, possible: list[Answer], tried: list[Trial], has_orders: bool) -> InputError:
    """Name the cause that lies deepest: no settings, no counts, or counts that suit no reading."""
    path, columns = sheet.grid.path, sheet.others[:MOST_COLUMNS]
    if photons := contents.photons_named(columns):
        return InputError(f"{path} holds the counts of {photons} photons, and labctl reads those of one or two.")
    shown = f"Its columns are {listed(sheet.others)}."
    if not sheet.has_header:
        shown = f"It has {len(sheet.lines)} rows of {len(sheet.others)} cells, and no header."
    evident = [each for each in tried if each.is_evident or hints.kind]
    if judged := [each for each in evident if each.judged and not each.long_shot]:
        reasons = {each.counts.words: f"Read {each.words()}, they {each.flaw}." for each in judged[::-1]}
        return InputError(
            f"No reading of the counts in {path} makes physical sense. {' '.join(list(reasons.values())[::-1][:6])} "
            "If you know which column holds the coincidences, name it with --column counts=NAME."
        )
    errors = [each.error for each in evident if isinstance(each.error, WrongSettings | Unrecognised)]
    if errors and (hints.kind or hints.labels or not possible[0].flags.given):
        return InputError(f"{errors[-1]} {shown}")
    if possible and possible[0].is_headed and not evident and not possible[0].flags.kind:
        return InputError(f"{path} has settings, but no column of numbers that could be their counts. {shown}")
    what = f"of {KINDS[hints.kind]}" if hints.kind else "of a tomography, a Bell test, fringes or a dip"
    causes = [f"{path} has no settings: no column holds the projectors, angles or positions {what}."]
    scanned = [each for each in tried if each.judged and each.settings.column and not each.like_singles]
    if scanned:  # The measurement may only be too faint.
        causes = [f"{path} has no settings that its counts clearly follow."]
        reasons = {each.judgement.kind: f"Read {each.words()}, the counts {each.flaw}." for each in scanned[::-1]}
        causes += reasons.values()
    if unread := _unread_label(sheet):
        causes.append(unread)
    if has_orders:
        causes.append("In none of the usual orders do its counts fit a state.")
    return InputError(" ".join([*causes, shown]))
