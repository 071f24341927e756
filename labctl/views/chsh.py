"""A Bell test as tables and as a figure."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from labctl.analysis.correlations import QUANTUM_BOUND, Analyser, Correlation, SettingCounts
from labctl.views.formatting import with_error
from labctl.views.tables import Table

if TYPE_CHECKING:  # matplotlib is slow to import
    from matplotlib.axes import Axes

_LOCAL_BOUND = 2.0


def as_angles(analyser: Analyser) -> str:
    chi = f", χ {round(analyser.ellipticity_deg, 2):+g}°" if round(analyser.ellipticity_deg, 2) else ""
    return f"{round(analyser.angle_deg, 2) % 180:g}°{chi}"


def measured(value: float | None, error: float | None) -> str:
    return "not measured" if value is None else with_error(value, error)


def expected(value: float | None) -> str:
    return "" if value is None else f"{value:.4f}"


def correlation_row(each: Correlation, angles: Mapping[str, Analyser]) -> list[str]:
    values = measured(each.value, each.error), measured(each.net_value, each.net_error), expected(each.expected)
    return [f"E({each.a}, {each.b})", as_angles(angles[each.a]), as_angles(angles[each.b]), *values]


def about_correlations(angles: Mapping[str, Analyser]) -> str:
    text = "S = E(a, b) + E(a, b′) + E(a′, b) − E(a′, b′). Angles are those of the polarization that passes, from H."
    return text + " χ is its ellipticity angle, which is +45° for R." * _is_elliptical(angles)


def _is_elliptical(angles: Mapping[str, Analyser]) -> bool:
    return any(each.ellipticity_deg for each in angles.values())


def counts_table(counts: Sequence[SettingCounts]) -> Table:
    pairs = list(counts[0].coincidences)
    has_accidentals = any(any(each.accidentals.values()) for each in counts)
    headings = ["Setting", "Analyser A", "Analyser B", "Time (s)", *(pairs if pairs[1:] else ["Coincidences"])]
    rows = [headings + ["Accidentals"] * has_accidentals]
    for each in counts:
        row = [each.setting, as_angles(each.a), as_angles(each.b), f"{each.seconds:.4g}"]
        row += [f"{count:.0f}" for count in each.coincidences.values()]
        rows.append(row + [f"{sum(each.accidentals.values()):.1f}"] * has_accidentals)
    remark = "The counts are raw, and ⊥ marks the orthogonal setting."
    if pairs[1:]:
        remark += " An arm's second detector sees the opposite of its analyser's setting, and E uses every pair."
        remark += " The accidentals are those of all the pairs together." * has_accidentals
    return Table(
        "The 16 counts" if len(counts) == 16 else f"The counts of {len(counts)} of the 16 settings", rows, remark
    )


def draw_correlations(axes: "Axes", correlations: Sequence[Correlation], angles: Mapping[str, Analyser]) -> None:
    from labctl.views.drawing import BLUE, GREY

    places = range(len(correlations))
    if known := [(n, each.value, each.error) for n, each in enumerate(correlations) if each.value is not None]:
        at, values, errors = zip(*known, strict=True)
        axes.bar(at, values, 0.55, yerr=errors, color=BLUE, capsize=3, error_kw={"lw": 0.8}, label="measured")
    if perfect := [each.expected for each in correlations if each.expected is not None]:
        axes.bar(places, perfect, 0.7, fill=False, edgecolor=GREY, lw=0.8, ls="--", label="perfect target")
    axes.axhline(0, color="black", lw=0.8)
    names = [f"E({each.a}, {each.b})" for each in correlations]
    if not _is_elliptical(angles):  # Two more angles would not fit, so those are left to the table.
        for n, each in enumerate(correlations):
            names[n] += f"\nA {as_angles(angles[each.a])}\nB {as_angles(angles[each.b])}"
    axes.set_xticks(places, names)
    axes.set(ylabel="Correlation E", ylim=(-1.05, 1.05), yticks=[-1, -0.5, 0, 0.5, 1])
    axes.legend(ncols=2, loc="lower left", bbox_to_anchor=(0, 1))


def draw_bounds(axes: "Axes", s: float | None, error: float | None) -> None:
    """Draw the size of S against what local realism and quantum mechanics allow."""
    from labctl.views.drawing import BLUE, GREY

    low, high = 1.7, 3.0
    if s is not None and error is not None:
        axes.errorbar(0, abs(s), error, fmt="o", ms=5, lw=1, capsize=3, color=BLUE, zorder=3)
        axes.set_xlabel(f"S = {s:.3f} ± {error:.3f}".replace("-", "−"))
        low, high = min(low, max(abs(s) - error - 0.2, 0)), max(high, abs(s) + error + 0.1)
    axes.axhspan(0, _LOCAL_BOUND, color="#eeeeee")
    for bound, name, style in ((_LOCAL_BOUND, "2\nlocal\nrealism", "-"), (QUANTUM_BOUND, "2√2\nquantum\nlimit", "--")):
        axes.axhline(bound, color=GREY, lw=1, ls=style)
        axes.text(1.08, bound, name, va="center")
    axes.set(ylabel="|S|", xlim=(-1, 1), ylim=(low, high), xticks=[])
