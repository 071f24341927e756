"""A calibration's verdict in words."""

from collections.abc import Mapping, Sequence

from labctl.bench import roles
from labctl.records.calibrationfile import LEARNT, Calibration
from labctl.views.calibrationvalues import Reading, Sort, Words, readings
from labctl.views.formatting import listed

_MOST_NAMED = 4  # kinds of flaw
_PARTS = ("plate", "detector", "polariser")  # of which a bench has several


def calibration_verdict(calibration: Calibration) -> str:
    """Say whether a calibration is good, which flaws it has found that matter, and what to do next."""
    if not calibration.parts:
        tuned = f", and holds only a tuning to {calibration.tuning.target}" if calibration.tuning else ""
        return f"This calibration has measured nothing of the bench{tuned}. Next, run labctl calibrate."
    if LEARNT in calibration.parts:
        return (
            "This is a self-calibration, learnt from counts that were already taken. "
            "Its own page says whether the states that were left out confirm it."
        )
    found = readings(calibration)
    if list(calibration.parts) == ["timing"]:
        return f"Only the timing is calibrated. {_timing(found)} {_next_step(calibration)}"
    return f"{_quality(calibration)} {_flaws_in_words(calibration, found)} {_next_step(calibration)}"


def setback(asked: Sequence[str], problems: Mapping[str, str | None]) -> str:
    """Say why a run has not measured all that was ``asked``, if it has not. ``problems`` has each part that ended."""
    done = [name for name, problem in problems.items() if not problem]
    if not (left := [name for name in asked if name not in done]):
        return ""
    measured = listed([f"the {name}" for name in done])
    if not (problem := problems.get(left[0])):
        so_far = f"It has measured {measured}" if done else "No part of it is complete"
        return f"The calibration is not finished. {so_far}, and nothing is replaced yet. To go on, run labctl resume."
    kept = f"What was found for {measured} is kept." if done else "Nothing was replaced."
    return (
        f"The calibration of the {left[0]} failed: {problem} {kept} "
        f"Mend the cause, which labctl commission may name, and then run {_commands(left)}."
    )


def is_good(calibration: Calibration) -> bool:
    last = calibration.last_check
    return bool(calibration.parts) and not calibration.warnings and (last is None or last.holds)


def flaws(found: Sequence[Reading]) -> list[list[Reading]]:
    """Group the flaws that matter by their kind. The worst kind comes first, and in each kind the worst flaw."""
    kinds: dict[Words, list[Reading]] = {}
    for each in sorted(found, key=lambda each: -each.harm):
        if each.harm:
            kinds.setdefault(each.words, []).append(each)
    return list(kinds.values())


def flaw_in_words(kind: Sequence[Reading]) -> str:
    """Describe one kind of flaw by the worst of it."""
    worst, name = kind[0], kind[0].words.name
    if worst.key == "compensator.sense":
        return "the compensator's phase runs the other way"
    if len(kind) > 1:
        parts = next((f"{word}s" for word in _PARTS if all(word in each.part for each in kind)), "parts")
        verb = "is off by" if worst.words.sort is Sort.SETTING else "is"
        return f"the {name} {verb} up to {worst.rounded(max(abs(each.offset) for each in kind))} in {len(kind)} {parts}"
    subject = f"{'the ' * worst.part.islower()}{worst.part}'s {name}"  # Those with a letter take no article.
    if worst.words.sort is not Sort.SETTING:
        return f"{subject} is {worst.rounded(worst.value)}"
    if worst.words.unit in ("%", "") and worst.stated:  # A ratio is clearer beside the one that was expected.
        return f"{subject} is {worst.rounded(worst.value, 3)} instead of {worst.rounded(worst.stated, 3)}"
    return f"{subject} is off by {worst.rounded(abs(worst.offset))}"


def _quality(calibration: Calibration) -> str:
    checks = [part.check for part in calibration.parts.values() if part.check]
    held_out = f"the {sum(each.settings for each in checks)} settings that were held out of its fit"
    if (last := calibration.last_check) and not last.holds:
        changed = f"a change of {listed(last.moved)}" if last.moved else "counts that it cannot explain"
        return f"The calibration no longer holds: its last check found {changed}."
    if not all(each.passed for each in checks):
        return "The calibration is doubtful: it did not predict the settings that were held out of its fit."
    if calibration.warnings:
        predicted = f", though it predicted {held_out}" if checks else ""
        return f"The calibration is doubtful: the counts show a flaw that its model lacks{predicted}."
    measured = [f"the {name}" for name in calibration.parts]
    subject = f"The calibration of {listed(measured)}" if _lacking(calibration) else "The calibration"
    if not checks:
        return f"{subject} fits its counts, but no settings were held out to test it."
    return f"{subject} is good: it predicted {held_out}."


def _flaws_in_words(calibration: Calibration, found: Sequence[Reading]) -> str:
    if not (kinds := flaws(found)):
        if calibration.unstated():  # as in the first versions of the format
            return "It does not record what the bench file stated, and apart from that shows no flaw that matters."
        return "It found no flaw that is large enough to matter."
    named = listed([flaw_in_words(kind) for kind in kinds[:_MOST_NAMED]])
    return f"{'Above all, it' if kinds[_MOST_NAMED:] else 'It'} found that {named}."


def _timing(found: Sequence[Reading]) -> str:
    delays = [f"{each.rounded(each.value, 3)} for {each.part}" for each in found if each.words.name == "delay"]
    windows = [each.rounded(each.value) for each in found if each.key == "suggested_window_ns"]
    window = f", and the peaks suggest a window of {windows[0]} for the bench file" if windows else ""
    return f"Runs that use it add {listed(delays) or 'no delay'}{window}."


def _lacking(calibration: Calibration) -> list[str]:
    """Name the parts that are still to be measured. The layout names every axis that the bench has."""
    axes = {key.split(".")[0] for key in calibration.layout}
    wanted = ["plates", "dip", "rates"] if axes >= {*roles.MODE, "delay"} else ["plates", "rates"]
    return [name for name in wanted if name not in calibration.parts]


def _commands(parts: Sequence[str]) -> str:
    return listed([f"labctl calibrate {name}" for name in parts])


def _next_step(calibration: Calibration) -> str:
    if (last := calibration.last_check) and not last.holds:
        return "Next, run labctl check --update, or calibrate again."
    if calibration.warnings:
        return "Its errors were widened, but run labctl commission to look for the cause, and then calibrate again."
    if lacking := _lacking(calibration):
        return f"Next, run {_commands(lacking)}."
    return "Scans that use it allow for the bench as it is, so go on to measure, and run labctl check on a later day."
