"""What was counted in each row of a long table, for how long, and how much of it was chance."""

import re
from dataclasses import dataclass, field

import numpy as np

from labctl.errors import InputError, quoted
from labctl.tables.hints import Hints
from labctl.tables.table import Table
from labctl.tomography.accidentals import accidentals
from labctl.tomography.operators import Array

SECONDS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
SECONDS |= {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0}
_STATED_DWELL = re.compile(
    r"\W*((?:integration|dwell|gate|exposure)(?: time)?\s*[=:]\s*(\d+\.?\d*)\s*(m?s))\W*", re.IGNORECASE
)
_PER_SECOND = re.compile(r"(k|m)?(hz|cps|[\w#]* ?(/|per)[ _]?(s|secs?|seconds?)|s\W*1)")
# The first fits "NetCounts" or "cc (background removed)". The second cancels it, as in "cc (no darks subtracted)".
_IS_NET = re.compile(r"\bnet(\b|co)|\b(subtracted|corrected)|(acc|back|bg|dark|random|noise).*removed")
_IS_DENIED = re.compile(r"\b(no|not|non)[ -][a-z .-]*(subtracted|corrected|removed)")
_LONG_S = 100  # Such a dwell may well be in milliseconds.
_TYPICAL_WINDOW_NS, _MATTERS = 10, 0.003  # Accidentals matter from this share of the counts.


@dataclass
class Quantities:
    counts: Array
    seconds: Array
    efficiency: Array
    background: Array
    singles: Array | None  # (rows, 2), with NaN where a row has none
    has_dwell: bool  # Without one, every row is taken as 1 s.
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def quantities_in(table: Table, hints: Hints) -> Quantities:
    roles, gates, warnings = table.roles, hints.averaged or 1.0, list[str]()
    main, ones = "counts" if "counts" in roles else "rate", np.ones(len(table.lines))
    dwell_s, notes = _dwell_s(table, hints, warnings)
    seconds, has_dwell = ones * (1.0 if dwell_s is None else dwell_s), dwell_s is not None

    def counted(role: str, blank: float | None = None) -> Array:
        per_second = _rate_unit(table, role)
        if per_second and not has_dwell and not hints.averaged and role == main:
            warnings.append(
                f"{quoted(roles[role].heading)} is a rate, and there is no dwell, so the error bars are those of 1 s. "
                "Give the seconds as --averaged N."
            )
        elif per_second and not has_dwell and not hints.averaged and not _rate_unit(table, main):
            raise InputError(
                f"{table.grid.path}: {quoted(roles[role].heading)} is a rate, so give the dwell with --dwell."
            )
        return np.multiply(table.numbers(role, blank=blank), gates * (per_second * seconds if per_second else 1))

    counts = counted(main)
    are_means = re.search("mean|avg|aver", roles[main].heading.lower()) or np.abs(counts - counts.round()).max() > 1e-6
    if are_means and not (_rate_unit(table, main) or hints.averaged):
        warnings.append(
            "The counts look like means or rates, which give wrong error bars and a "
            "wrong fit test. If each is the mean of N gates, or a rate over N seconds, give --averaged N."
        )
    words = roles[main].heading[:200].lower().replace("_", " ")
    if _IS_NET.search(words) and not _IS_DENIED.search(words):
        warnings.append(
            f"{quoted(roles[main].heading)} was taken as raw counts. If accidentals were subtracted, the error bars "
            "are too small and the result may be wrong. Give the raw counts, with a column headed background."
        )
    singles = None
    if {"singles_a", "singles_b"} <= roles.keys():
        singles = np.column_stack([counted(role, np.nan) for role in ("singles_a", "singles_b")])
    background = counted("background", 0.0) if "background" in roles else 0 * counts
    if "net" in roles and ((background := counts - counted("net")) < -1).any():
        raise InputError(
            f"{table.grid.path}: {quoted(roles['net'].heading)} is above the raw counts, so it is not net."
        )
    found = Quantities(
        counts=counts,
        seconds=seconds * gates,
        efficiency=np.array(table.numbers("efficiency", positive=True)) if "efficiency" in roles else ones,
        background=np.maximum(background, 0),
        singles=singles,
        has_dwell=has_dwell or bool(_rate_unit(table, main)),
        notes=notes,
        warnings=warnings,
    )
    # This must be asked before any accidentals are worked out from the singles.
    of_accidentals = ("background", "net") if found.background.any() else ("singles_a", "singles_b")
    _add_accidentals(found, table, hints)
    found.warnings += _about_units(table, found, main, of_accidentals)
    return found


def _about_units(table: Table, found: Quantities, main: str, of_accidentals: tuple[str, ...]) -> list[str]:
    """Warn of a heading with no unit, where another unit than the assumed one is likely and would matter.

    ``of_accidentals`` are the roles from which any accidentals were taken.
    """
    roles, is_rate, warnings = table.roles, bool(_rate_unit(table, main)), []
    bare = {role: each.heading for role, each in roles.items() if not each.unit}
    if is_rate and found.background.any() and (found.seconds != 1).any():
        for role in of_accidentals:
            if role in bare and "count" not in bare[role].lower():
                warnings.append(
                    f"{quoted(bare[role])} was taken as counts, though {quoted(roles[main].heading)} is a rate, so "
                    "this may be wrong. If it is a rate too, add (Hz) to its heading."
                )
    is_unstated = "seconds" in bare and not re.search(r"sec|(?<![a-z])s\b", bare["seconds"].lower())
    if is_unstated and np.nanmin(roles["seconds"].values) >= _LONG_S and (is_rate or found.singles is not None):
        warnings.append(
            f"{quoted(bare['seconds'])} was taken in seconds, which makes a long dwell, so this may be wrong. "
            "Add (ms) or (s) to its heading."
        )
    return warnings


def _dwell_s(table: Table, hints: Hints, warnings: list[str]) -> tuple[Array | float | None, list[str]]:
    """Return the dwell from a column, the flag, or a line such as "Integration time: 10 s", and any note."""
    if "seconds" in table.roles:
        if hints.dwell:
            heading = quoted(table.roles["seconds"].heading)
            raise InputError(f"{table.grid.path} gives its dwell in {heading}. Leave out --dwell.")
        return np.array(table.numbers("seconds", positive=True)) * _time_unit(table, "seconds", "s"), []
    stated = _stated_dwells(table)
    if len({*stated, hints.dwell} - {None}) > 1:
        claims = [quoted(line) for line in list(stated.values())[:2]]
        if hints.dwell:
            claims.append(f"--dwell {hints.dwell:g}")
        advice = "If the rows' dwells differ, add a column of seconds."
        warnings.append(f"{' and '.join(claims)} disagree, so this may be wrong. {advice}")
    # Such a line may also be about one of many gates. A wrong dwell would give a matrix the wrong accidentals, so
    # a tomography takes the user's word for it.
    if hints.dwell or hints.averaged or len(stated) != 1 or hints.kind in (None, "state"):
        return hints.dwell, []
    return min(stated), [f"The dwell is that of the line {quoted(stated[min(stated)])}."]


def _stated_dwells(table: Table) -> dict[float, str]:
    """Return each line's text by its seconds."""
    found = (_STATED_DWELL.fullmatch(line[:200]) for _, line in table.grid.preamble)
    return {float(each[2]) * SECONDS[each[3].lower()]: each[1] for each in found if each and float(each[2])}


def _about_the_dwell(table: Table) -> str:
    stated = "".join(f" A line says {quoted(line)}." for line in list(_stated_dwells(table).values())[:1])
    return f"Give the dwell with --dwell SECONDS.{stated}"


def _add_accidentals(found: Quantities, table: Table, hints: Hints) -> None:
    """Work the background out from the singles and the window, unless the table gives it."""
    window_ns: Array | float | None = hints.window_ns
    if window_ns is None and "window" in table.roles:
        stated = np.array(table.numbers("window"))
        window_ns = 1e9 * stated * _time_unit(table, "window", "s" if 0 < stated.max() < 1e-4 else "ns")
    if found.background.any():
        if hints.window_ns is not None:
            found.warnings.append("The table gives its accidentals, so --window-ns was not used.")
        return
    if found.singles is None or np.isnan(found.singles).all():
        if window_ns is not None:
            found.warnings.append(
                "A window is given, but no singles, so accidentals are not in the model. "
                "Name them with --column singles_a=NAME and singles_b=NAME."
            )
        return
    singles_a, singles_b = np.nan_to_num(found.singles).T
    if window_ns is None:
        typical = accidentals(singles_a, singles_b, found.seconds, _TYPICAL_WINDOW_NS)
        if (share := typical.sum() / max(found.counts.sum(), 1)) > _MATTERS:
            found.warnings.append(
                f"With these singles, a window of 10 ns would make {min(share, 1):.1%} of the counts accidentals. "
                "None are in the model, which lowers the purity and any visibility. "
                "Give the window's full width with --window-ns."
                + ("" if found.has_dwell else f" That is for a dwell of 1 s. {_about_the_dwell(table)}")
            )
        return
    found.notes.append(
        f"Accidentals are in the model, from the singles and a window of {np.mean(window_ns):.4g} ns in full width."
    )
    if not (found.has_dwell or _rate_unit(table, "singles_a")):
        found.warnings.append(
            f"The table has no dwell, so the accidentals were worked out for 1 s. {_about_the_dwell(table)}"
        )
    found.background = accidentals(singles_a, singles_b, found.seconds, window_ns)
    if found.background.sum() > found.counts.sum():
        raise InputError(
            f"{table.grid.path}: its singles and window give more accidentals than counts. "
            + ("Check the units of the window and the dwell." if found.has_dwell else _about_the_dwell(table))
        )


def _time_unit(table: Table, role: str, default: str) -> float:
    column = table.roles[role]
    if (unit := column.unit.lstrip("/ ") or default) not in SECONDS:
        raise InputError(
            f"{table.grid.path}: the unit of {quoted(column.heading)} is not known. Use s, ms, us, ns or min."
        )
    return SECONDS[unit]


def holds_rates(table: Table) -> bool:
    """Tell whether the coincidences are given per second, by their heading or their unit."""
    counts = table.roles.get("counts")
    return bool(_PER_SECOND.fullmatch(counts.unit)) if counts else "rate" in table.roles


def _rate_unit(table: Table, role: str) -> float:
    """Return a column's unit in counts per second, or 0 if it holds counts."""
    heading, unit = table.roles[role].heading, table.roles[role].unit
    if found := _PER_SECOND.fullmatch(unit):
        return {"k": 1e3, "m": 1e6}.get(found[1], 1.0)
    if re.search("hz|/|per", unit):
        raise InputError(
            f"{table.grid.path}: the unit of {quoted(heading)} is not known. Give counts, or a rate in Hz."
        )
    return float(role == "rate")
