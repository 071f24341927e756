"""How old a calibration was when it was used, and what its last check found."""

from datetime import datetime

from labctl.records.calibrationfile import Calibration

NEVER_CHECKED = ", and has not been checked since"
_ONE_SITTING_S = 3600  # Parts that were measured within this time of each other count as one calibration.


def age_s(calibration: Calibration, used_at: str) -> float | None:
    """Return the time since its oldest part was measured or, if that is later, since it was found to hold."""
    ages = [_before(part.date, used_at) for part in calibration.parts.values()]
    if not ages or None in ages:
        return None
    made, last = max(age for age in ages if age is not None), calibration.last_check
    checked = _before(last.date, used_at) if last and last.holds else None
    return round(max(made if checked is None else min(made, checked), 0), 3)


def about_age(calibration: Calibration, used_at: str, is_own: bool) -> str:
    """A run's own calibration cannot be newer than the run, though a simulated clock can make it seem so."""
    ages = {name: age for name, part in calibration.parts.items() if (age := _before(part.date, used_at)) is not None}
    if not ages:
        return "Its calibration does not say when it was made."
    text = f"Its calibration was made {_span(oldest := max(ages.values()), is_own)} the run"
    if newer := [name for name, age in ages.items() if age < oldest - _ONE_SITTING_S]:
        text += f" ({' and '.join(newer)} again {_span(min(ages.values()), is_own)})"
    if (last := calibration.last_check) and last.holds:
        verb = "amended" if last.updated else "checked"
        return f"{text}, and last {verb} {_span(_before(last.date, used_at) or 0, is_own)} it."
    return f"{text}." if last else f"{text}{NEVER_CHECKED}."


def about_failed_check(calibration: Calibration, what: str = "this result") -> str | None:
    if not (last := calibration.last_check) or last.holds:
        return None
    when = f"{datetime.fromisoformat(last.date):%d %b %Y at %H:%M}"
    if last.unexplained:
        return f"The bench did not follow its calibration in a check on {when}, so {what} may be wrong."
    return (
        f"A check on {when} found a change of {', '.join(last.moved)}, and the calibration has not been amended, so "
        f"{what} may be wrong. Run: labctl check --update"
    )


def _before(earlier: str, later: str) -> float | None:
    try:
        return datetime.fromisoformat(later).timestamp() - datetime.fromisoformat(earlier).timestamp()
    except (ValueError, OSError):  # A date that someone has edited is no reason to withhold a result.
        return None


def _span(seconds: float, is_own: bool) -> str:
    if seconds < 60 and (is_own or seconds > -60):
        return "just before"
    if (size := abs(seconds)) > 2 * 86400:
        amount = f"{size / 86400:.0f} days"
    elif size > 90 * 60:
        amount = f"{size / 3600:.1f} h"
    else:
        amount = f"{size / 60:.0f} min"
    return f"{amount} {'before' if seconds > 0 else 'after'}"
