"""Which of a bench's parameters each part of a calibration seeks."""

from collections.abc import Sequence

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.bench.readings import WITHIN
from labctl.optics.quantities import detector_name, detectors_wedges, slack_name, zero_name


def of_axes(bench: Bench, axes: Sequence[str]) -> list[str]:
    """Name the zeros and the retardances, and then the flaws."""
    names = [zero_name(role) for role in axes] + [f"{role}.retardance_waves" for role in axes if "wp_" in role]
    return names + flaws_of_axes(bench, axes)


def flaws_of_axes(bench: Bench, axes: Sequence[str]) -> list[str]:
    """Name what is zero on a flawless bench, and shows in local mode."""
    names = []
    for role in axes:
        if role != "compensator":
            names.append(slack_name(role))
        if role not in roles.SOURCE_CONTROLS:
            names += [f"{role}.wedge_cos", f"{role}.wedge_sin"]
        if role in bench.analysers:
            names += [f"{role}.eccentric_cos_deg", f"{role}.eccentric_sin_deg"]
        if role in roles.ANALYSIS:
            names.append(f"{role}.skew_waves")
    if len(bench.detectors) > 2:  # A lone fibre's view is the common wedge.
        names += detectors_wedges(bench, "fibre")
    return names + [f"cube_{arm}.ellipticity_deg" for arm in "ab" if f"polariser_{arm}" not in bench.axes]


def of_detectors(bench: Bench, has_singles: bool, is_pure: bool) -> list[str]:
    quantities = ("leak", "dark_hz", "dead_time_ns") if has_singles else ("leak",)
    names = [detector_name(detector, quantity) for detector in bench.detectors for quantity in quantities]
    names += [detector_name(detector, "efficiency") for detector in bench.detectors[2:]]
    if has_singles:
        return names + ["window_ns"] * (bench.counter.window_ns is None)
    # An entangled source's impurity would pass for background, and then flatter every state.
    return names + ["background_hz"] * is_pure


def wedges_of_bell_mode(bench: Bench, with_sway: bool = True) -> list[str]:
    """Name the wedges that only reflected light can tell from the others."""
    names = detectors_wedges(bench, "fibre", of_own_arm=False) + detectors_wedges(bench, "sway") * with_sway
    return names * bench.has_bell_mode


def of_bell_mode(bench: Bench, has_singles: bool) -> list[str]:
    names = ["bell_to_local", "transmission", "splitter.transmission_h_less_v", "splitter.phase_deg", "dip.visibility"]
    names += ["output_plate.zero_deg", "output_plate.retardance_error_waves", "splitter.turn_deg"]
    if bench.mount("output_plate", roles.OutputPlate).positions:  # One that turns takes up its cube's turn in its zero.
        names.append("cube_b.turn_deg")
    if len(bench.pairs) > 1:
        names += ["splitter.phase_sum_deg", *(detector_name(detector, "bell_excess") for detector in bench.detectors)]
    names += [detector_name("B", "efficiency")] * any(pair in WITHIN for pair in bench.pairs)
    return names + ["splitter.singles_gain", "double_hits"] * has_singles
