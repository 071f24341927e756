"""What a check concludes from its last inspection."""

import math
from collections.abc import Mapping, Sequence

from labctl.bench import roles
from labctl.bench.readings import DETECTORS
from labctl.calibration.explanation import Explanation, parameters_of
from labctl.calibration.inspection import Inspection
from labctl.calibration.movables import SOURCE, change_of
from labctl.calibration.source import TURNS
from labctl.records.checkverdict import Quantity, Verdict

SETTLED = 4.0  # the logarithm of the odds at which a question is closed
_CLOSE = SETTLED / 2  # the same, under which it is still said to be open
_CLEAR_TURN_DEG = 2.0  # as much as a half-wave plate's limit turns the light
_KNOCKED_DEG = 10.0
_DYING = 2.0  # times an efficiency. No fibre that someone has peaked changes so much.


def conclusion(found: Inspection, has_lost_dip: bool) -> Verdict:
    explanation, quantities = found.explanation, _quantities(found.explanation)
    (rival, lead), moved = explanation.rival, explanation.moved(explanation.best)
    changed = parameters_of([explanation.movables[n] for n in explanation.best])
    turns_deg = {photon: explanation.without_prior(name)[0] for photon, name in TURNS.items() if name in changed}
    turns_deg = {photon: turn_deg for photon, turn_deg in turns_deg.items() if abs(turn_deg) > _CLEAR_TURN_DEG}
    if why := _no_ordinary_change(found, quantities, turns_deg):
        return Verdict(unexplained=why)
    if found.has_wrong_source:
        return Verdict(problem="the source is far from the state that it should emit.")
    if not moved and (undecided := [each.name for each in quantities if _is_undecided(each)]):
        return Verdict(problem=f"these counts cannot show whether {', '.join(undecided)} changed.", is_undecided=True)
    if has_lost_dip:  # Nothing else in Bell mode can be judged without the dip.
        moved = [*(name for name in moved if name not in (*roles.MODE, "delay")), "delay"]
        return Verdict(moved=moved, has_lost_dip=True, quantities=quantities)
    source_changed = any(name.startswith(SOURCE) for name in changed)
    offsets, covariance = explanation.amendment()
    is_clear = _is_clear(explanation, quantities, source_changed)
    return Verdict(
        moved=moved,
        rival=explanation.moved(rival) if lead < _CLOSE else None,
        source_changed=source_changed,
        turns_deg=turns_deg,
        quantities=quantities,
        offsets=offsets if is_clear else {},
        covariance=covariance.tolist() if is_clear else (),
    )


def _no_ordinary_change(found: Inspection, quantities: Sequence[Quantity], turns_deg: Mapping[str, float]) -> str:
    """Say why the calibration does not hold, if that is beyond a check to mend."""
    if not found.has_converged:
        return "the fit did not converge"
    if not found.is_explained:
        nearest = ", ".join(found.explanation.moved(found.explanation.best)) or "nothing"
        return f"the nearest is a change of {nearest}, with a {found.scatter}"
    for each in quantities:
        if each.of in DETECTORS and each.moved and _is_dying(each):
            return f"a detector of arm {each.of[0]} has lost most of its pairs, so look at it and at its fibre"
    if turns_deg and "pump" in found.data.bench.axes:  # Here no hand has set the source.
        return f"photon {' and '.join(turns_deg)} arrives turned about the beam, as when an arm's plates slip together"
    return ""


def _is_dying(efficiency: Quantity) -> bool:
    """An efficiency is relative to the other detectors', so one that has doubled means that another has halved."""
    ratio = 1 + efficiency.change / efficiency.calibrated
    return ratio <= 1 / _DYING or ratio >= _DYING


def _is_undecided(quantity: Quantity) -> bool:
    """Tell one whose limit could not show at two errors, or that seems to be beyond it and yet is not blamed."""
    return not quantity.settled and max(2 * quantity.error, abs(quantity.change)) > quantity.limit


def _is_clear(explanation: Explanation, quantities: Sequence[Quantity], source_changed: bool) -> bool:
    """To amend the wrong value would hide the change, and leave it in every result."""
    if any(map(_is_undecided, quantities)):  # An amendment would vouch for those too.
        return False
    rival, lead = explanation.rival
    blamed, otherwise = explanation.culprits(explanation.best), explanation.culprits(rival)
    if lead < _CLOSE and blamed - otherwise and otherwise - blamed:
        return False
    # Plates that are far round have mirror images, such as the other arm's plate with another source or splitter.
    turns_deg = [abs(each.change) for each in quantities if each.moved and each.name.endswith("_deg")]
    return max(turns_deg, default=0) < _KNOCKED_DEG or (len(blamed) == 1 and not source_changed)


def _quantities(explanation: Explanation) -> list[Quantity]:
    """List what was found of everything that could spoil the calibration."""
    found = []
    for n, movable in enumerate(explanation.movables):
        has_changed = explanation.culprits(frozenset([n])) <= explanation.culprits(explanation.best)
        for each in movable.parameters if movable.is_harmful else ():
            offset, error = explanation.without_prior(each.name)
            if n in explanation.best or math.isfinite(each.matters):
                assert each.stated is not None
                found.append(
                    Quantity(
                        name=each.name,
                        of=movable.name,
                        calibrated=each.stated,
                        change=change_of(each, offset),
                        error=error,
                        limit=min(each.matters, each.spread),
                        moved=n in explanation.best,
                        settled=has_changed or explanation.exclusion(each) >= _CLOSE,
                    )
                )
    return found
