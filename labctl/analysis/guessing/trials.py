"""Trying the possible readings of a table, each through the same reader as the user's own flags."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path

import numpy as np

from labctl.analysis import arranging
from labctl.analysis.arranging import WrongSettings
from labctl.analysis.guessing.judging import Judgement
from labctl.errors import InputError, LabctlError
from labctl.records.calibrationfile import Calibration
from labctl.records.dataset import Dataset
from labctl.tables import contents
from labctl.tables.headings import meaning
from labctl.tables.hints import Hints
from labctl.tables.questions import Answer, Questions, questions_in
from labctl.tables.reading import Counts, read
from labctl.tables.roles import find_column
from labctl.tables.series import SeveralSets, filled
from labctl.tables.table import Column, Table, Unrecognised

MOST_ROWS = 600  # A longer table is judged by a sample of its rows.
# Work is counted in rows that are read. The limit keeps a search within about a second.
_MOST_WORK, _FOR_EACH_READING, _FOR_FITTING_A_DIP = 120_000, 350, 6000


class TooOpen(InputError):
    """There are too many readings to try."""


class Budget:
    """The work that is left for one file, with all its sheets."""

    def __init__(self, path: Path) -> None:
        self._path, self._left = path, _MOST_WORK

    def spend_on_opening(self, cells: int) -> None:
        """A very large table has taken seconds already. Some work is always left, for the readings in least doubt."""
        self._left = max(self._left - cells // 30, min(self._left, _MOST_WORK // 4))

    def spend(self, work: int) -> None:
        self._left -= work
        if self._left < 0:
            raise TooOpen(
                f"{self._path} can be read in too many ways to try them all. Say which columns hold the counts and the "
                "settings, with --column ROLE=NAME."
            )


@dataclass(eq=False)
class Trial:
    """One reading, and what came of it."""

    settings: Answer
    counts: Answer
    forks: tuple[Answer, ...] = ()
    long_shot: Answer | None = None
    beside: tuple[Column, ...] = ()  # the other columns that could be counts, such as singles
    found: list[Counts] = field(default_factory=list)  # one for each group, or none if there is an error
    error: LabctlError | None = None
    judged: Judgement | None = None  # None also for rows that cannot determine a state
    like_singles: str | None = None  # how its counts look like singles, with this dwell or with another
    gave_way: str | None = None  # why a rival is better, though it makes sense

    @property
    def answers(self) -> tuple[Answer, ...]:
        return (self.settings, self.counts, *self.forks, *filter(None, [self.long_shot]))

    @property
    def flags(self) -> Hints:
        return reduce(Hints.plus, (each.flags for each in self.answers))

    @property
    def all_flags(self) -> Hints:
        """Its flags, with those for what it takes without any. Given these, the table is in no doubt."""
        return reduce(Hints.plus, (each.spelt_out for each in self.answers)).plus(self.flags)

    @property
    def dwell(self) -> Column | None:
        """The column that it takes as the dwell, if that was open."""
        return next((each.column for each in self.answers if each.is_about_the_dwell and each.column), None)

    @property
    def judgement(self) -> Judgement:
        assert self.judged
        return self.judged

    @property
    def flaw(self) -> str | None:
        return self.like_singles or self.judgement.flaw

    @property
    def makes_sense(self) -> bool:
        """Counts that are said to be a tomography's may be those of a mixed state, which hardly change."""
        if self.judged and self.judged.kind == "state" and self.judged.is_faint and not self.has_guessed_counts:
            return not self.long_shot or self.long_shot.is_about_the_dwell
        return self.judged is not None and self.flaw is None

    @property
    def is_incomplete(self) -> bool:
        return not (self.judged or self.error)

    @property
    def has_bad_cell(self) -> bool:
        """Whether its error is a fault of the file, and not of the reading."""
        return isinstance(self.error, InputError) and not isinstance(
            self.error, Unrecognised | WrongSettings | SeveralSets
        )

    @property
    def has_guessed_counts(self) -> bool:
        return bool(self.counts.flags.given)

    @property
    def is_evident(self) -> bool:
        """Whether its settings are beyond doubt without the counts. No table has a Bell test's angles by chance."""
        return self.settings.is_headed or (self.flags.kind == "chsh" and self.judged is not None)

    @property
    def is_raw(self) -> bool:
        column = self.counts.column
        return self.judgement.are_whole and not (column and meaning(column.heading).role == "processed")

    def has_counts_of(self, other: "Trial") -> bool:
        """Counts that fill several columns are the same whatever their order."""
        ours, theirs = (each.counts.column.number if each.counts.column else 0 for each in (self, other))
        return ours == theirs

    def words(self, unlike: "Trial | None" = None) -> str:
        """Say what it takes things to be or, if another is given, only where it differs from that one."""
        shared = [each.words for each in unlike.answers] if unlike else []
        said = [each for each in self.answers if each.words and each.words not in shared]
        kinds = [f"as {each.words}" for each in said if each.flags.kind]
        others = " and ".join(each.words for each in said if not each.flags.kind)
        if not said:
            return f"without {unlike.long_shot.words}" if unlike and unlike.long_shot else "as it is headed"
        return ", ".join([*kinds, f"with {others}"] if others else kinds)


class Trials:
    def __init__(self, sheet: Table, hints: Hints, calibration: Calibration | None, budget: Budget) -> None:
        self.sheet, self.hints, self.calibration = sample_of(sheet, hints), hints, calibration
        self.is_of_a_sample = self.sheet is not sheet
        self.tried: list[Trial] = []
        self._budget = budget
        self._questions: dict[str, Questions] = {}

    def questions(self, settings: Answer) -> Questions:
        if (key := settings.flags.as_flags()) not in self._questions:
            self._questions[key] = questions_in(self.sheet, self.hints.plus(settings.flags))
        return self._questions[key]

    def with_stated_counts(self, possible: list[Answer]) -> list[Trial]:
        """Try each of some possible settings with the counts that a heading or a flag gives."""
        return [
            trial
            for each in possible
            for counts in self.questions(each).stated_counts
            for trial in self.of(each, counts)
        ]

    def with_other_counts(self, possible: list[Answer]) -> list[Trial]:
        """Try them with every other column. What has proved hopeless is not tried again."""
        trials, singles = [], set()
        for settings in possible:
            for counts in self.questions(settings).other_counts:
                # A dip may be shallower than any other pattern, so it gets its own chance.
                if (key := (counts.flags.as_flags(), settings.flags.kind == "dip")) in singles:
                    continue
                trials += (tried := self.of(settings, counts))
                if all(isinstance(each.error, WrongSettings) for each in tried):
                    break
                if all(each.like_singles for each in tried):
                    singles.add(key)
        return trials

    def of(self, settings: Answer, counts: Answer) -> list[Trial]:
        """Try every fork, and those long shots that the counts may need."""
        asked = self.questions(settings)

        def is_free(answer: Answer) -> bool:
            return not (answer.column and counts.column and answer.column.number == counts.column.number)

        beside = tuple(each.column for each in asked.other_counts if each.column and is_free(each))
        forks = [fork for fork in asked.forks if all(map(is_free, fork))] or [()]
        trials = [self.attempt(Trial(settings, counts, fork, None, beside)) for fork in forks]
        if counts.flags.given and (sign := _sign_of_singles(trials)):
            for each in trials:
                each.like_singles = sign
        for shot in filter(is_free, asked.long_shots):
            if shot.flags.first_plate and self.calibration:
                continue  # The calibration says which plate comes first.
            if all(_may_need(shot, each) for each in trials[: len(forks)]):
                kept = tuple(each for each in forks[0] if not (each.is_about_the_dwell and shot.is_about_the_dwell))
                trials.append(self.attempt(Trial(settings, counts, kept, shot, beside)))
        dips = [each for each in trials if each.judged and each.judged.kind == "dip" and not each.like_singles]
        self._budget.spend(_FOR_FITTING_A_DIP * sum(each.judgement.is_smooth for each in dips))
        self.tried += trials
        return trials

    def attempt(self, trial: Trial, *more: Hints) -> Trial:
        """Fill in what comes of a reading."""
        self._budget.spend(len(self.sheet.lines) * (1 + len(self.sheet.others) // 20) + _FOR_EACH_READING)
        try:
            trial.found = read(self.sheet, reduce(Hints.plus, more, self.hints.plus(trial.flags)), self.calibration)
            trial.judged = self._judged(trial.found)
        except SeveralSets as several:
            # Different states may add up to something flat, so one of them is judged.
            self.attempt(trial, *more, Hints(by=several.by))
            trial.found, trial.error = [], trial.error if isinstance(trial.error, WrongSettings) else several
        except LabctlError as error:
            trial.found, trial.error = [], error
        trial.like_singles = trial.judged.like_singles if trial.judged else None
        return trial

    def _judged(self, found: list[Counts]) -> Judgement | None:
        largest = max(found, key=lambda each: len(each.rows.counts if isinstance(each, Dataset) else each.counts))
        if not isinstance(largest, Dataset):
            arranging.check_settings(largest, is_asked_for=bool(self.hints.kind))
        elif largest.rows.what_is_missing(largest.right_circular):
            return None
        return Judgement(largest)


def _sign_of_singles(tried: list[Trial]) -> str | None:
    """Singles follow an unequal dwell, so they seem to change if it is left out. They are singles all the same.

    Any counts would look steady over a column that is worked out from them. That has many values, far apart.
    """
    for trial in tried:
        dwell = trial.dwell
        is_real = dwell and (contents.has_few_values(dwell) or dwell.values.max() < 3 * dwell.values.min())
        if trial.like_singles and not dwell:
            return trial.like_singles
        if dwell and is_real and trial.judged and trial.judged.may_be_singles:
            return "follow the dwell and at most one photon's setting"
    return None


def _may_need(shot: Answer, trial: Trial) -> bool:
    """Most long shots are needless if spare rows fit. But a dwell that is left out may mimic a state or a fringe."""
    if not trial.judged:
        return trial.is_incomplete  # They may be so only with the plates in the wrong order.
    # Counts that hardly change would seem to make more sense with any dwell at all.
    if trial.like_singles or trial.judged.is_faint:
        return False
    return shot.is_tried_despite_a_fit or not trial.judged.is_beyond_doubt


def sample_of(sheet: Table, hints: Hints) -> Table:
    """Return the rows by which a table is judged: never very many, and with ``by`` only its first group's."""
    rows = np.arange(len(sheet.lines))
    if len(rows) <= MOST_ROWS:
        return sheet
    if hints.by and hints.splits:
        rows = rows[:MOST_ROWS]
        with suppress(InputError):  # A block is no column.
            cells = np.array(filled(find_column(sheet.others, hints.by, sheet.grid.path).cells))
            rows = np.flatnonzero(cells == cells[0])
    return sheet.take(np.sort(np.random.default_rng(0).permutation(rows)[:MOST_ROWS]).tolist())
