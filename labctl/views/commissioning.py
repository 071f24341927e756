"""The outcome of commissioning, in words, as a table and as a picture."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from labctl.analysis.shapes import Curve
from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.commissioning.findings import Finding, listed
from labctl.views.formatting import with_error

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.figure import Figure

_LEGEND = {"file": "by the bench file", "mended": "as the counts show the bench"}


def verdict(findings: Sequence[Finding], has_asked_light: bool, corrected: Path | None, flags: str) -> str:
    if not findings:
        if has_asked_light:
            return f"The bench is as its file says. To measure its zeros, run next: labctl calibrate {flags}"
        return f"The motors work, but nothing else is tested. With light, run: labctl commission {flags}"
    lines = [
        f"The bench has {len(findings)} fault{'s' * (len(findings) > 1)}.",
        *(f"- {each.text}" for each in findings),
    ]
    if corrected:
        lines.append(f"{corrected} is your bench file with these edits.")
        if any(each.is_guess and (each.edits or each.exchange) for each in findings):
            lines[-1] += " It holds a guess. If that is wrong, commissioning passes and every state comes out wrong."
            lines[-1] += " Check it at the bench before you copy the file over yours."
        else:
            lines[-1] += " Copy it over yours, unless you mend the bench itself."
    return "\n".join([*lines, f"Then run labctl commission {flags} again, and labctl calibrate once it passes."])


def untested(bench: Bench, has_asked_light: bool) -> list[str]:
    """List what is left out whatever the light. The fit adds what this light cannot show."""
    if not has_asked_light:
        return ["Not tested yet: which plate each motor turns, its sense and its scale, the inputs, and the window."]
    notes = []
    if not bench.has_bell_mode:
        notes.append("Not tested, as this bench has none: Bell mode, in which an arm's two ports can be told apart.")
    if "delay" in bench.axes:
        notes.append("Not tested: that the delay changes the path. labctl calibrate looks for its dip.")
    if further := [role for role in bench.axes if role not in roles.ROLES]:
        notes.append(f"Not moved, since that could undo an alignment: {listed(further)}.")
    return notes


def rows(measured: Mapping[str, Mapping[str, float]]) -> list[list[str]]:
    def value(found: Mapping[str, float], key: str, form: str = "g") -> str:
        if key not in found:
            return ""
        return with_error(found[key], found[f"{key}_error"]) if f"{key}_error" in found else format(found[key], form)

    keys = ("speed_per_s", "stops_in_s", "returns_within", "scale", "backlash_deg", "creep_deg")
    table = [[role, *(value(found, key) for key in keys)] for role, found in measured.items() if role != "counter"]
    headings = ["Axis", "Speed (/s)", "Stops in (s)", "Returns within", "Scale", "Backlash (°)", "Creep (°)"]
    return [headings, *(row for row in table if any(row[1:]))] if table else []


def draw(figure: "Figure", curves: Sequence[Curve], x_label: str, y_label: str) -> None:
    from labctl.views.drawing import BLUE, ORANGE

    axes = figure.add_axes((0.11, 0.15, 0.87, 0.73))
    axes.axline((0, 0), slope=1, color="#999999", lw=0.8)
    for curve in sorted(curves, key=lambda curve: curve.name):
        colour = ORANGE if curve.name == "file" and len(curves) > 1 else BLUE
        axes.plot(curve.x, curve.y, "o", ms=3.5, color=colour, label=_LEGEND[curve.name])
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
