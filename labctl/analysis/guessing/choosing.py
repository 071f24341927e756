"""Taking the only reading of a table that makes sense, or refusing it with all those that do."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labctl.analysis.guessing import refusals
from labctl.analysis.guessing.judging import Judgement
from labctl.analysis.guessing.remarks import Remarks, as_process
from labctl.analysis.guessing.rivals import FAR_LARGER_FROM, compete
from labctl.analysis.guessing.trials import Budget, TooOpen, Trial, Trials
from labctl.analysis.targets import Target
from labctl.errors import InputError
from labctl.records.calibrationfile import Calibration
from labctl.tables.hints import Hints
from labctl.tables.kinds import possible_grids, possible_orders, possible_settings
from labctl.tables.questions import Answer
from labctl.tables.reading import Counts, read, remarked
from labctl.tables.series import SeveralSets
from labctl.tables.table import Table


@dataclass(frozen=True)
class Reading:
    sheet: Table
    found: list[Counts]  # one for each group
    added: Hints  # the flags that the counts have added to the user's
    judged: Judgement | None  # None if its rows cannot determine a state


class _Choice(NamedTuple):
    taken: Trial
    is_by_the_counts: bool  # Otherwise it is taken for want of any other.
    others: Sequence[Trial] = ()  # readings that make sense with another column as the counts


def read_table(
    sheet: Table, hints: Hints, calibration: Calibration | None, target: Target | None, budget: Budget
) -> Reading:
    """``target`` only serves to describe each result, where there are several."""
    if sheet.roles:  # One of labctl's own exports leaves nothing open.
        found = read(sheet, hints, calibration)
        return Reading(sheet, found, Hints(), Judgement(found[0]))
    budget.spend_on_opening(len(sheet.lines) * len(sheet.others))
    trials = Trials(sheet, hints, calibration, budget)
    possible = [Answer()] if calibration else possible_settings(trials.sheet, hints)
    taken, is_by_the_counts, others = _by_stated_counts(trials, possible, target) or _by_any_counts(
        trials, possible, target
    )
    said = Remarks(trials, taken, target)
    said.add_all(is_by_the_counts, list(others))
    flags, found = hints.plus(taken.flags), [] if trials.is_of_a_sample else taken.found
    if taken.judged and not hints.averaged and (gates := taken.judged.gates_if_normalised()):
        flags, found = flags.plus(Hints(averaged=gates)), []
        said.warnings.append(
            "The values are too small to be counts, so the errors come from their scatter about the fit."
        )
    try:
        found = found or read(sheet, flags, calibration)
    except SeveralSets as several:
        raise refusals.several_sets(several, taken, _as_grids(trials), target) from None
    return Reading(sheet, [remarked(each, said.notes, said.warnings) for each in found], taken.flags, taken.judged)


def _as_grids(trials: Trials) -> list[Trial]:
    """Return the readings as a grid that make sense. They are only offered, so too much work is no error."""
    with suppress(TooOpen):
        return [trial for each in possible_grids(trials.sheet) for trial in compete(trials.with_stated_counts([each]))]
    return []


def _by_stated_counts(trials: Trials, possible: list[Answer], target: Target | None) -> _Choice | None:
    """Where a heading or a flag says which column holds the counts, no other takes its place. One may be offered."""
    tried = trials.with_stated_counts(possible)
    if not any(each.judged for each in tried):
        if bad_cell := next((each.error for each in tried if each.has_bad_cell), None):
            raise bad_cell
        return None
    if len(tried) == 1 and not tried[0].flags.given and not trials.questions(tried[0].settings).other_counts:
        return _Choice(tried[0], is_by_the_counts=False)  # Nothing is open, so nothing is fitted.
    taken = _only_one(trials, tried, target) or _least_bad(tried, trials.hints)
    return _Choice(taken, taken.makes_sense, _other_columns(trials, taken, possible)) if taken else None


def _by_any_counts(trials: Trials, possible: list[Answer], target: Target | None) -> _Choice:
    if not (taken := _only_one(trials, trials.with_other_counts(possible), target)):
        return _Choice(_without_sense(trials, possible, target), is_by_the_counts=False)
    if doubt := as_process(trials, taken):
        raise InputError(doubt)
    return _Choice(taken, is_by_the_counts=True)


def _only_one(trials: Trials, tried: Sequence[Trial], target: Target | None) -> Trial | None:
    left = compete(tried)
    if len(left) > 1:
        raise refusals.in_doubt(trials.sheet, left, target)
    return left[0] if left else None


def _other_columns(trials: Trials, taken: Trial, possible: list[Answer]) -> list[Trial]:
    """Stated counts that make sense need be compared only with far smaller ones, beside which they may be singles."""
    with suppress(TooOpen):
        if taken.flaw:
            return compete(trials.with_other_counts(possible))
        others = trials.questions(taken.settings).other_counts
        smaller = [each for each in others if 0 < FAR_LARGER_FROM * _total(each) < _total(taken.counts)]
        return compete([trial for each in smaller for trial in trials.of(taken.settings, each)])
    return []


def _total(counts: Answer) -> float:
    return float(np.nansum(counts.column.values)) if counts.column and counts.column.number else 0.0


def _least_bad(tried: Sequence[Trial], hints: Hints) -> Trial | None:
    """Of readings that make no sense, return the best of those whose settings are beyond doubt."""
    evident = [each for each in tried if each.judged and not each.long_shot and (hints.kind or each.is_evident)]
    if len(evident) < 2 or evident[0].like_singles:
        return next(iter(evident), None)
    return next(each for each in evident if not any(other.judgement.beats(each.judgement) for other in evident))


def _without_sense(trials: Trials, possible: list[Answer], target: Target | None) -> Trial:
    """A flawed measurement still deserves its diagnosis, if only one column can hold its counts. Refuse any other."""
    hints, tried = trials.hints, trials.tried
    if bad_cell := next((each.error for each in tried if each.has_bad_cell), None):
        raise bad_cell
    judged = [each for each in tried if each.judged]
    changing = [each for each in judged if not each.like_singles] or judged
    if len({each.counts.flags.as_flags() for each in changing}) == 1 and (taken := _least_bad(changing, hints)):
        return taken
    incomplete = next((each for each in tried if each.is_incomplete), None)
    if incomplete and not any(each.is_evident for each in judged):
        if incomplete.has_guessed_counts:
            raise refusals.incomplete(incomplete)
        return incomplete  # A report can still show its counts, and the analysis will say which rows it lacks.
    raise _refusal(trials, possible, target)


def _refusal(trials: Trials, possible: list[Answer], target: Target | None) -> InputError:
    """A table with no settings of its own may still be a tomography in one of the usual orders."""
    sheet, hints, tried = trials.sheet, trials.hints, list(trials.tried)
    has_labels = any(not each.flags.given for each in possible)
    orders = [] if has_labels else possible_orders(sheet, hints)
    if not (fitting := compete([*trials.with_stated_counts(orders), *trials.with_other_counts(orders)])):
        return refusals.senseless(sheet, hints, possible, tried, has_orders=bool(orders))
    doubt = next(filter(None, (as_process(trials, each) for each in fitting)), None)
    return InputError(doubt) if doubt else refusals.unlabelled(sheet, fitting, target)
