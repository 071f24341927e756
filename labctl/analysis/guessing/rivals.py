"""Comparing readings that all make physical sense. Each rule says why one gives way to another, or returns None."""

from collections.abc import Callable, Sequence

import numpy as np

from labctl.analysis.guessing.judging import STEADY, Judgement
from labctl.analysis.guessing.trials import Trial
from labctl.tables import contents

NO_BETTER = "fit no better"
_THE_SAME = "give the same result, within its noise"
FAR_LARGER = "are far larger than others that change as much, as singles are"
_ASTRAY_DEG = 30  # A plate's angle that is taken for a polariser's is typically out by 45°.
_DEEP = 0.7  # A fringe with less visibility may well stay where it is.
_OTHER_SIZE, FAR_LARGER_FROM = 3, 5  # times as many counts
_BEYOND_CHANCE = 4  # in χ², which is two standard errors


def compete(trials: Sequence[Trial]) -> list[Trial]:
    """Mark each reading that gives way to another, and return those that are left. Each has a result of its own."""
    left = [each for each in trials if each.makes_sense]
    left = [each for each in left if not each.error] or left  # To split the table into sets is a last resort.
    for rule in _RULES:
        reasons = {trial: _first_reason(rule, trial, left) for trial in left}
        if all(reasons.values()):  # The rule goes round in a circle.
            continue
        for trial in left:
            trial.gave_way = reasons[trial]
        left = [each for each in left if not each.gave_way]
    return _one_for_each_result(left)


def _one_for_each_result(trials: Sequence[Trial]) -> list[Trial]:
    """Of readings whose figures agree, keep the first, unless another fits the same counts better."""
    kept: list[Trial] = []
    for trial in trials:
        twin = next((each for each in kept if _adds_nothing(trial.judgement, each.judgement)), None)
        if not twin:
            kept.append(trial)
        elif trial.has_counts_of(twin) and _lead(trial, twin) > _BEYOND_CHANCE:
            kept[kept.index(twin)] = trial
            twin.gave_way = _THE_SAME
        else:
            trial.gave_way = _THE_SAME
    return kept


def _adds_nothing(ours: Judgement, earlier: Judgement) -> bool:
    """Two readings with the same fringes may still differ in their fixed angles."""
    follows_them_better = ours.fit.astray_deg <= earlier.fit.astray_deg - _ASTRAY_DEG / 2
    return ours.agrees_with(earlier) and not follows_them_better


def _lead(trial: Trial, other: Trial) -> float:
    """Return by how much a reading's χ² is lower than another's."""
    return other.judgement.fit.miss.chi_squared - trial.judgement.fit.miss.chi_squared


def _first_reason(rule: "Rule", trial: Trial, others: Sequence[Trial]) -> str | None:
    return next(filter(None, (rule(trial, other) for other in others if other is not trial)), None)


def is_far_larger(ours: Judgement, theirs: Judgement) -> bool:
    """Coincidences are fewer than singles, and change at least as much. Accidentals do too, but show no correlation."""
    changes_as_much = theirs.contrast.at_most > 0.8 * ours.contrast.at_least
    could_be_accidentals = ours.is_correlated and not theirs.is_correlated
    return ours.total > FAR_LARGER_FROM * theirs.total and changes_as_much and not could_be_accidentals


# The same counts, read in two ways


def _coarse_fringes(trial: Trial, other: Trial) -> str | None:
    """A Bell test's settings also trace four fringes, which have more numbers and so always fit better."""
    kinds = trial.judgement.kind, other.judgement.kind
    return "are a Bell test" if trial.has_counts_of(other) and kinds == ("fringes", "chsh") else None


def _fits_worse(trial: Trial, other: Trial) -> str | None:
    return "fit far worse" if trial.has_counts_of(other) and other.judgement.beats(trial.judgement) else None


def _trough(trial: Trial, other: Trial) -> str | None:
    """A bell curve can follow a fringe's trough, but it takes one number more than the sinusoid."""
    ours, theirs = trial.judgement, other.judgement
    if not trial.has_counts_of(other) or (ours.kind, theirs.kind) != ("dip", "fringes"):
        return None
    return "fit no better than a fringe" if _lead(trial, other) < _BEYOND_CHANCE else None


def _astray(trial: Trial, other: Trial) -> str | None:
    """The fringes are the same whether the fixed angle is a polariser's or a plate's, but not where they should be."""
    ours, theirs = trial.judgement, other.judgement
    if not (trial.has_counts_of(other) and ours.agrees_with(theirs)):
        return None
    is_astray = ours.fit.astray_deg > _ASTRAY_DEG and theirs.fit.astray_deg < _ASTRAY_DEG / 2
    return "do not move with the other photon's angle" if is_astray and ours.fit.figures.min() > _DEEP else None


def _against_a_clock(trial: Trial, other: Trial) -> str | None:
    """A dip shows against the time too."""
    ours, theirs = trial.settings.column, other.settings.column
    if not (ours and theirs and trial.has_counts_of(other) and trial.judgement.kind == "dip"):
        return None
    is_clock = contents.only_rises(ours) and not contents.steps_evenly(ours) and contents.steps_evenly(theirs)
    return "are against uneven steps, like a clock's" if is_clock else None


def _of_another_curve(trial: Trial, other: Trial) -> str | None:
    """Where curves stand side by side, each one's counts follow its own settings."""
    ours, theirs, counts = trial.settings.column, other.settings.column, trial.counts.column
    if not (ours and theirs and counts and trial.has_counts_of(other)):
        return None
    own = [np.nansum(each.values) for each in trial.beside if each.number == ours.number + 1]
    has_its_own = own and 1 / _OTHER_SIZE < own[0] / np.nansum(counts.values) < _OTHER_SIZE
    return "belong to another curve" if has_its_own and theirs.number + 1 == counts.number else None


def _against_the_singles(trial: Trial, other: Trial) -> str | None:
    """Singles show the dwell, even if the counts have no spare rows to do so."""
    if not (trial.has_counts_of(other) and trial.settings is other.settings and other.dwell):
        return None
    for column in trial.beside:
        ours, theirs = (each.judgement.misfit_as_singles(column.values) for each in (trial, other))
        is_witness = column.number != other.dwell.number and theirs and theirs.at_most < STEADY
        if is_witness and ours and theirs and ours.chi_squared > 4 * max(theirs.chi_squared, theirs.spare) + 50:
            return "lack the dwell that the singles follow"
    return None


def _needless(trial: Trial, other: Trial) -> str | None:
    return NO_BETTER if trial.has_counts_of(other) and trial.long_shot and not other.long_shot else None


# Two columns, each of which could be the counts


def _no_coincidences(trial: Trial, other: Trial) -> str | None:
    """Singles and accidentals are far from the coincidences in size. Columns of like size may be two states."""
    ours, theirs = trial.judgement, other.judgement
    if trial.has_counts_of(other) or 1 / _OTHER_SIZE < ours.total / theirs.total < _OTHER_SIZE:
        return None
    if theirs.is_correlated and not ours.is_correlated:
        return "show no correlation between the photons"
    changes_far_less = trial.settings is other.settings and 3 * ours.contrast.at_most < theirs.contrast.at_least
    return "change far less" if changes_far_less else None


def _derived(trial: Trial, other: Trial) -> str | None:
    """Rates and corrected counts are worked out from the raw ones, and follow them more closely than noise allows."""
    ours, theirs = trial.counts.column, other.counts.column
    if not (ours and theirs and trial.settings is other.settings and other.is_raw and not trial.is_raw):
        return None
    are_alike = 1 / _OTHER_SIZE < trial.judgement.total / other.judgement.total <= 1
    is_corrected = are_alike and np.corrcoef(np.nan_to_num([ours.values, theirs.values]))[0, 1] > 0.99
    return "are not raw counts" if is_corrected or trial.judgement.agrees_with(other.judgement, 0.003) else None


def _larger(trial: Trial, other: Trial) -> str | None:
    has_same_axis = trial.settings.column is not None and trial.settings.column is other.settings.column
    is_rival = (trial.settings is other.settings or has_same_axis) and not trial.has_counts_of(other)
    return FAR_LARGER if is_rival and is_far_larger(trial.judgement, other.judgement) else None


Rule = Callable[[Trial, Trial], str | None]
# They are applied in this order, each to the readings that those before it have left.
_RULES: list[Rule] = [_coarse_fringes, _fits_worse, _trough, _astray, _against_a_clock, _of_another_curve]
_RULES += [_against_the_singles, _needless]
_RULES += [_no_coincidences, _derived, _larger]
