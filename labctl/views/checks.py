"""A check's verdict in words."""

from pathlib import Path

from labctl.files.text import shell_word
from labctl.records.checkverdict import Verdict
from labctl.tomography import states
from labctl.views.formatting import listed


def about_unseen_light(reference: str) -> str:
    """An entangled state that has turned looks like a plate that has slipped, however long one counts."""
    return (
        f"The calibration has not seen the source at {reference}, so a check with that light often gives no verdict. "
        f"While the source emits it, run: labctl calibrate rates --state {shell_word(reference)}"
    )


def refusal(verdict: Verdict, reference: str | None) -> str:
    """Say why there is no verdict, and what to do."""
    if verdict.is_undecided:
        longer = "a longer --dwell" if reference == "HH" else "a longer --dwell or a source of HH, with --state HH"
        again = "calibrate again" if reference == "HH" else f"calibrate again while the source emits {reference}"
        remedy = f"Make sure that the pairs arrive, and try {longer}. If that does not help, {again}."
    else:
        remedy = (
            f"Make sure that it emits {reference}, or say with --state what it does. If it does emit that, a plate "
            "has been knocked far round, and you must calibrate again."
        )
    return f"{verdict.problem} {remedy}"


def finding(verdict: Verdict, reference: str | None, amended_in: str | Path | None) -> str:
    if verdict.problem:
        return f"There is no verdict: {verdict.problem}"
    if why := verdict.unexplained:
        return (
            f"The counts do not follow the calibration, and no ordinary change explains them ({why}). "
            f"Make sure that the source emits {reference}, and check again. If it did, run: labctl calibrate"
        )
    if not (names := verdict.moved):
        return "The calibration still holds."
    moved = f"{listed(names)} {'has' if len(names) == 1 else 'have'} changed"
    if amended_in:
        return f"The calibration no longer held: {moved}. It is amended in {amended_in}."
    if verdict.has_lost_dip:
        remedy = "The dip is not near where it was. Run labctl calibrate dip, and then check again."
    elif not verdict.offsets:
        remedy = "These counts are not clear enough for an amendment. Try a longer --dwell, or run: labctl calibrate"
    else:
        remedy = "To amend it, run labctl check --update."
    return f"The calibration no longer holds: {moved}. {remedy}"


def warnings(verdict: Verdict, reference: str | None) -> list[str]:
    found = []
    for photon, turn_deg in verdict.turns_deg.items():
        # An entangled state shows only how the two photons have turned against each other.
        is_sure = reference is None or states.is_product(reference)
        who, arm = (f"Photon {photon}", f"arm {photon}") if is_sure else ("A photon", "either arm")
        found.append(
            f"{who} arrives turned about the beam by {abs(turn_deg):.1f}°. That does no harm if the source or a fibre "
            f"has turned it. If the plates of {arm} have slipped together, which looks the same, calibrate again."
        )
    return found


def notes(verdict: Verdict) -> list[str]:
    found = []
    if verdict.moved and (rival := verdict.rival) is not None:
        other = f"a change of {listed(rival)}" if rival else "no change at all"
        found.append(
            f"These counts can hardly tell that from {other}. A source of HH, or a longer --dwell, shows more."
        )
    if unsettled := [each.name for each in verdict.quantities if not each.settled]:
        found.append(
            f"The time was up before a change as large as the limit was excluded in {listed(unsettled)}. "
            "A longer --dwell shows more."
        )
    if verdict.source_changed and not verdict.turns_deg:
        found.append(
            "The source's state is not quite as it was for the calibration. That does the calibration no harm."
        )
    return found
