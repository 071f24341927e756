"""Reading the axes that a user wants tuned, and the range that each may be given."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from labctl.bench.benchfile import Bench
from labctl.errors import InputError, choose, quoted

MOST_AXES = 4
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"[\s,;]*(?:(\w+)\s*=)?\s*({_NUMBER})\s*:\s*({_NUMBER})(?=[\s,;]|$)[\s,;]*")


def axes_with_ranges(
    bench: Bench, axes: str | Sequence[str] | None, ranges: Mapping[str, Any] | Sequence[str] | str | None
) -> dict[str, tuple[float, float] | None]:
    """Return each axis with its low and its high end, or with None."""
    words = re.findall(r"[^\s,]+", axes if isinstance(axes, str) else ",".join(map(str, axes or ())))
    found: dict[str, tuple[float, float] | None] = {
        choose("axis of this bench", word, bench.axes): None for word in words
    }
    if not 1 <= len(found) <= MOST_AXES:
        raise InputError(
            f"--maximise needs 1 to {MOST_AXES} axes, as in --axes NAME,NAME. This bench has {', '.join(bench.axes)}."
        )
    if flippers := [role for role in found if bench.motions[role].unit == "slot"]:
        raise InputError(f"{flippers[0]} has only fixed positions, so it cannot be tuned.")
    for name, ends in _pairs(ranges):
        if name is None and len(found) > 1:
            raise InputError(f"Say which axis each range is for, as in --range {next(iter(found))}=1.5:2.5")
        role = choose("axis of this bench", name or next(iter(found)), bench.axes)
        if role not in found:
            raise InputError(f"{role} has a range but is not tuned. Add it to --axes, or leave its range out.")
        if found[role]:
            raise InputError(f"{role} has two ranges. Give one.")
        found[role] = _checked(bench, role, ends)
    return found


def _pairs(ranges: Mapping[str, Any] | Sequence[str] | str | None) -> list[tuple[str | None, Any]]:
    if isinstance(ranges, Mapping):
        return [(str(name), ends.split(":") if isinstance(ends, str) else ends) for name, ends in ranges.items()]
    if ranges and not any(isinstance(each, str) for each in ranges):  # the two ends for a lone axis
        return [(None, ranges)]
    text, at, found = ranges if isinstance(ranges, str) else " ".join(map(str, ranges or ())), 0, []
    while at < len(text):
        if not (match := _RANGE.match(text, at)):
            raise InputError(f"{quoted(text)} is not a range. Write NAME=LOW:HIGH, as in oven=38.5:42.")
        found.append((match[1], match.group(2, 3)))
        at = match.end()
    return found


def _checked(bench: Bench, role: str, ends: Any) -> tuple[float, float]:
    try:
        low, high = sorted(map(float, ends))
    except (TypeError, ValueError):
        low = high = math.nan
    if not (math.isfinite(low) and math.isfinite(high)):
        raise InputError(f"The range of {role} should be two numbers, and not {quoted(ends)}.")
    for end in (low, high):
        bench.check({role: end})
    motion = bench.motions[role]
    if high - low <= (least := motion.backlash + 4 * motion.tolerance):
        raise InputError(
            f"The range of {role} must be wider than {least:g} {motion.unit}, for its backlash and tolerance."
        )
    return low, high
