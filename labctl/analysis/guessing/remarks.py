"""Saying how a table was read and why, and what about it is suspect."""

from dataclasses import dataclass, field, replace

import numpy as np

from labctl.analysis.guessing import rivals
from labctl.analysis.guessing.trials import TooOpen, Trial, Trials
from labctl.analysis.targets import Target
from labctl.errors import quoted
from labctl.records.dataset import Dataset
from labctl.tables import contents
from labctl.tables.headings import meaning
from labctl.tables.layouts import laid_out
from labctl.tables.questions import Answer, called, naming
from labctl.tables.table import Column
from labctl.tables.unused import unused_columns

_MATTERS = 0.03  # of trace distance or of visibility, for a rival's result to be worth a warning
_MOST_REASONS = 3


@dataclass
class Remarks:
    trials: Trials
    taken: Trial
    target: Target | None  # by which to describe a rival's result
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_all(self, is_by_the_counts: bool, others: list[Trial]) -> None:
        """``others`` are readings with another column as the counts, which make sense."""
        if is_by_the_counts:
            self._why_it_was_chosen()
            self._close_calls()
        elif self.taken.flags.given:
            self.notes.append(f"It was read {self.taken.words()}. That is {self.taken.flags.as_flags()}.")
        if self.taken.judged:
            self._suspect_counts(others)
        self._unused_columns()

    def _why_it_was_chosen(self) -> None:
        """A long shot goes against what the file seems to say, so it is worth a warning."""
        taken, reasons = self.taken, dict[str, str]()
        judged = [each for each in self.trials.tried if each.judged and each is not taken and not each.long_shot]
        for rival in sorted(judged, key=lambda each: len(each.words(taken))):
            differences = sum(bool(each.words) and each not in taken.answers for each in rival.answers)
            # Of the readings with other settings, the nearest will do.
            is_alike = rival.settings is taken.settings or (
                rival.judgement.kind == taken.judgement.kind and not reasons
            )
            if differences <= 1 and is_alike and (reason := rival.gave_way or rival.flaw):
                reasons[rival.words(taken)] = f"Read {rival.words(taken)}, the counts {reason}."
        if not (taken.flags.given or reasons):
            return
        said = [f"It was read {taken.words()}, which gives the only result that makes physical sense."]
        said += [f"That is {taken.flags.as_flags()}."] if taken.flags.given else []
        (self.warnings if taken.long_shot else self.notes).append(
            " ".join([*said, *list(reasons.values())[:_MOST_REASONS]])
        )

    def _close_calls(self) -> None:
        taken, tried = self.taken, self.trials.tried
        not_ruled_out = [each for each in tried if each.long_shot and each.long_shot.is_tried_despite_a_fit]
        close = [each for each in not_ruled_out if each.has_counts_of(taken) and each.gave_way == rivals.NO_BETTER]
        close += [each for each in tried if each.gave_way == rivals.FAR_LARGER and taken.has_guessed_counts]
        close = [each for each in close if not taken.judgement.agrees_with(each.judgement, _MATTERS)]
        self.warnings += [
            f"The counts leave some doubt about how to read them, so this may be wrong. {self._offer(each)}"
            for each in close[:2]
        ]
        if taken.has_guessed_counts and (faint := self._unjudged_rival()):
            self.warnings.append(
                f"Beside these counts is {called(faint, self.trials.sheet)}, which is far smaller and cannot be "
                "judged. If it holds the coincidences, these are singles and this may be wrong."
            )
        unread = [each for each in tried if each.has_bad_cell and each.settings is taken.settings]
        if taken.has_guessed_counts and (
            other := next((each for each in unread if not each.has_counts_of(taken)), None)
        ):
            self.warnings.append(f"It could not be tried with {other.counts.words}. {other.error}")

    def _unjudged_rival(self) -> Column | None:
        """Find a far smaller column that was too noisy or too coarse to fit, since it may hold the coincidences.

        The counts are clearly no singles if they show a correlation, or if another column is far larger still.
        """
        taken, ours = self.taken, self.taken.judgement
        has_singles_beside = any(np.nansum(each.values) > rivals.FAR_LARGER_FROM * ours.total for each in taken.beside)
        if ours.is_correlated or has_singles_beside:
            return None
        for rival in self.trials.tried:
            is_open = rival.settings is taken.settings and rival.judged and not rival.makes_sense
            if is_open and rival.is_raw and rivals.is_far_larger(ours, rival.judgement):
                return rival.counts.column
        return None

    def _suspect_counts(self, others: list[Trial]) -> None:
        taken, column, kind = self.taken, self.taken.counts.column, self.taken.judgement.kind
        # A state has its own fit test, and a sample of a long scan may miss a narrow dip.
        is_left_to_the_analysis = kind == "state" or (kind == "dip" and self.trials.is_of_a_sample)
        these = f"The counts in {quoted(column.heading)}" if column and column.heading else "The counts"
        smaller = [each for each in others if rivals.is_far_larger(taken.judgement, each.judgement)]
        smaller = [each for each in smaller if not self._restates_the_counts(each)]
        if taken.like_singles:
            said = f"{these} {taken.like_singles}, as singles would. Unless the light is like that, this may be wrong."
        elif smaller:
            said, others = f"{these} {rivals.FAR_LARGER}, so this may be wrong.", smaller
        elif (others or not is_left_to_the_analysis) and taken.flaw:
            said = f"{these} {taken.flaw}, so this may be wrong."
        elif doubt := as_process(self.trials, taken):
            said, others = f"{doubt} So this may be wrong.", []
        else:
            return
        self.warnings.append(" ".join([said, *map(self._offer, others[:2])]))

    def _restates_the_counts(self, rival: Trial) -> bool:
        """Rates or probabilities that were worked out from the counts are far smaller, but give the same result."""
        column = rival.counts.column
        is_worked_out = not rival.is_raw or (column is not None and meaning(column.heading).role == "rate")
        return is_worked_out and self.taken.judgement.agrees_with(rival.judgement, _MATTERS)

    def _unused_columns(self) -> None:
        """A flag that would use a column is suggested only if the table then makes sense."""
        sheet, hints = self.trials.sheet, self.trials.hints.plus(self.taken.flags)
        if len(sheet.others) <= 2:  # Those are the settings and the counts.
            return
        for warning, flag in unused_columns(sheet, laid_out(sheet, hints), hints):
            again = replace(self.taken, judged=None, error=None, like_singles=None)
            try:
                does_work = flag and self.trials.attempt(again, flag).makes_sense and not again.error
            except TooOpen:
                does_work = False
            self.warnings.append(f"{warning} If it is, give {flag.as_flags()}." if flag and does_work else warning)

    def _offer(self, rival: Trial) -> str:
        return f"With {rival.all_flags.as_flags()} they make sense, and give {rival.judgement.result(self.target)}."


def as_process(trials: Trials, trial: Trial) -> str | None:
    """A process's reflected port gives just the counts of a two-photon state, and its transmitted port cannot."""
    sheet, second, found = trials.sheet, trial.counts.column, trial.judgement.found
    if not (second and second.number > 1 and isinstance(found, Dataset) and found.photons == 2):
        return None
    ports = [each for each in sheet.others if each.number in (second.number - 1, second.number)]
    if len(ports) < 2 or not contents.could_be_counts(ports[0]) or not contents.are_two_ports(*ports):
        return None
    if (
        not trial.makes_sense
        or trials.attempt(Trial(trial.settings, Answer(naming(sheet, counts=ports[0])))).makes_sense
    ):
        return None
    return (
        f"In {sheet.grid.path}, {called(ports[0], sheet)} and {called(ports[1], sheet)} add up to a steady rate, as "
        "the two ports of one analyser do. Only the second fits a state of two photons. That is how the table of a "
        "one-photon process looks, and labctl does not analyse those."
    )
