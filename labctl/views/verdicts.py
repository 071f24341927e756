"""What a result means, in the words and rows that a terminal and a page share."""

import math
from collections import defaultdict
from collections.abc import Sequence

from labctl.optics.quantities import declared
from labctl.records.answers import Repeats, SelfCalibration, TuningSummary, state_label
from labctl.records.calibrationfile import Calibration
from labctl.records.calibrationpart import Part
from labctl.records.result import FitTest, Result
from labctl.tomography.measures import LEADING, MEASURES
from labctl.tomography.uncertainty import SIGNIFICANCE
from labctl.views.formatting import listed, with_error

_SUMMARISED = {
    "skew": "the plates' skew, in waves",
    "eccentricity": "the mounts' eccentricity, in deg",
    "fibre": "each fibre's own wedges",
    "sway": "the sway of each fibre's share",
    "Bell excess": "each detector's Bell excess",
}
_LARGE_TURN = 0.03  # of fidelity. Noise and an ordinary bench's errors give less.
METHOD_NAMES = {"mle": "maximum likelihood", "linear": "linear inversion", "stored": "as stored"}


def measure_rows(result: Result, leading: bool) -> list[tuple[str, str, str]]:
    """Return the name, the value with its error, and the 95% interval of the leading measures, or of the others."""
    errors, intervals, rows = dict(result.errors or {}), dict(result.intervals or {}), []
    for key, name in MEASURES.items():
        if (key in LEADING) == leading and (value := getattr(result, key)) is not None:
            title = f"{name} to {result.target}" if key in ("fidelity", "trace_distance") else name
            interval = "{:.4f} to {:.4f}".format(*intervals[key]) if key in intervals else ""
            rows.append((title, with_error(value, errors.get(key)), interval))
    return rows


def leading_figures(result: Result) -> str:
    """Give the leading measures in a sentence."""
    rows = measure_rows(result, leading=True)
    figures = [f"the {name[0].lower()}{name[1:]} is {value}" for name, value, _ in rows]
    return f"T{listed(figures)[1:]}." if figures else ""


def verdict(result: Result) -> str:
    """Say in words what the state is like, and whether the result can be trusted."""
    if result.purity is None:
        return ""
    purity = "nearly pure" if result.purity > 0.9 else "partly mixed" if result.purity > 0.4 else "strongly mixed"
    error = (result.errors.concurrence if result.errors else None) or 0.0
    if result.concurrence is None:
        text = f"The photon is {math.sqrt(max(2 * result.purity - 1, 0)):.0%} polarized."
    elif result.concurrence <= max(3 * error, 0.02):
        text = f"The state is {purity}, and shows no clear entanglement."
    else:
        text = f"The state is {purity}, and is {'strongly ' * (result.concurrence > 0.8)}entangled."
    if result.fidelity is not None:
        nearness = (
            "very close to"
            if result.fidelity > 0.98
            else "close to"
            if result.fidelity > 0.9
            else "far from"
            if result.fidelity < 0.7
            else "roughly like"
        )
        text += f" It is {nearness} the target.{_about_turn(result)}"
    if result.in_frame:
        text += " This is in the analysers' tuned frame."
    fit = result.fit
    if result.method == "stored":
        return text
    if fit is None:
        return f"{text} Linear inversion gives no error bars and no test of the fit."
    if not fit.passed:
        return f"{text} But the counts do not fit any one state: see the warning."
    if fit.counting_p_value < SIGNIFICANCE:
        return f"{text} The counts fit it only as well as the uncertain calibration allows."
    return f"{text} {'The counts fit it' if fit.dof > 0 else 'There are no spare counts to check it with'}."


def _about_turn(result: Result) -> str:
    """Tell a state that has only been turned from a poor one."""
    if result.best_local_fidelity is None or result.fidelity is None or result.concurrence is None:
        return ""
    error = (result.errors.fidelity if result.errors else None) or 0.0
    if result.best_local_fidelity - result.fidelity < max(_LARGE_TURN, 3 * error):
        return ""
    return (
        f" Turning each photon's polarization would raise the fidelity to {result.best_local_fidelity:.3f}, so that "
        "much of the loss is only a turn, as by a fibre or a phase. It is what `labctl tune` undoes."
    )


def _fit_in_words(fit: FitTest) -> str:
    figures = f"deviance {fit.deviance:.1f}, {max(fit.dof, 0)} spare counts, p = {fit.p_value:.2g}"
    if not fit.passed:
        return f"FAILED: the counts miss the best state by more than their noise ({figures})"
    if fit.dof <= 0:
        return (
            f"says little: the state uses up all the counts, and any misfit comes from keeping it physical ({figures})"
        )
    if fit.counting_p_value < SIGNIFICANCE:
        return (
            "passed, but only because of the calibration's own uncertainty: the counts miss the best state by more "
            f"than their noise ({figures})"
        )
    return f"passed: the counts miss the best state by no more than their noise ({figures})"


def fact_rows(result: Result) -> list[tuple[str, str]]:
    """Return what else there is to say of a reconstruction."""
    rows = []
    for n, value in enumerate(result.stokes or ()):
        spread = result.errors.stokes[n] if result.errors and result.errors.stokes else None
        rows.append((f"Stokes S{n + 1} ({('H − V', 'D − A', 'R − L')[n]})", with_error(value, spread)))
    if result.eigenvalues:
        rows.append(("Eigenvalues", "  ".join(with_error(value, None) for value in result.eigenvalues)))
    if result.condition_number:
        rows.append(("Condition number", f"{result.condition_number:.4g}"))
    if result.radius is not None:
        about = "the paper's worst-case bound for linear inversion, not this result's error"
        rows.append(("Error radius", f"{result.radius:.4f} (strict {result.radius_strict:.4f}): {about}"))
    if fit := result.fit:
        rows.append(("Fit test", _fit_in_words(fit)))
    if result.bell_to_local is not None:
        error = result.errors.get("bell_to_local") if result.errors else None
        rows.append(("Bell-to-local ratio", with_error(result.bell_to_local, error)))
    if drift := result.drift:
        change = with_error(100 * drift.change, drift.change_error and 100 * drift.change_error)
        rows.append(("Drift of the rate", f"{change} % over the scan, corrected"))
    return rows


def value_rows(calibration: Calibration, name: str) -> list[list[str]]:
    """Return those of a part's values that no later part has replaced. Each kind of small flaw gets only one row."""
    owners = {key: owner for owner, part in calibration.parts.items() for key in part.values}
    rows, small = [], defaultdict[str, list[float]](list)
    for key, each in calibration.parts[name].values.items():
        if owners[key] != name or (key.startswith("noise.") and not each.value):
            continue
        if (kind := declared(key).kind) in _SUMMARISED:
            small[kind].append(abs(each.value))
        else:
            rows.append([key, with_error(each.value, each.error or None)])
    return rows + [[_SUMMARISED[kind], f"up to {max(sizes):.2g}"] for kind, sizes in small.items()]


def part_verdict(part: Part) -> str:
    if window := part.values.get("suggested_window_ns"):
        return f"Runs add these delays. For the bench file, the peaks suggest window_ns: {window.value:g}."
    text = f"Deviance {part.deviance:.1f} on {part.dof} degrees of freedom."
    if check := part.check:
        outcome = "were predicted" if check.passed else "were NOT predicted"
        text += f" Check: {check.settings} settings that the fit did not use {outcome} (p = {check.p_value:.2g})."
    return text


def calibration_warnings(calibration: Calibration) -> list[str]:
    advice = (
        "The bench has a flaw that labctl does not model, or its source wanders. The errors were widened, but a "
        "matrix may be further out than they say. Look for a birefringent or clipping part in the beam."
    )
    return [" ".join([*calibration.warnings, advice])] if calibration.warnings else []


def repeat_rows(repeats: Sequence[Repeats]) -> list[list[str]]:
    rows = [["State", "Sequence", "Runs", "Measure", "Mean", "Scatter", "Quoted error", ""]]
    for each in repeats:
        excess = f"scatters {each.scatter / max(each.quoted_error, 1e-9):.1f} times too much"
        figures = [with_error(each.mean, each.error_of_mean), f"{each.scatter:.4f}", f"{each.quoted_error:.4f}"]
        rows.append(
            [
                state_label(each.state, each.target),
                each.sequence,
                str(each.runs),
                each.measure,
                *figures,
                excess if not each.consistent else "error mostly shared" if each.shared_error else "as quoted",
            ]
        )
    return rows if repeats else []


def tuning_rows(tunings: Sequence[TuningSummary]) -> list[list[str]]:
    rows = [["Tuning", "Before run", "Fidelity before", "After", "Gain", ""]]
    for each in tunings:
        before, after = each.fidelity_before, each.fidelity
        gain = "" if before is None or after is None else f"{after - before:+.3f}"
        pairs = ((before, each.fidelity_before_error), (after, each.fidelity_error))
        figures = ["" if value is None else with_error(value, error) for value, error in pairs]
        rows.append(
            [str(each.tuning), str(each.before_run), *figures, gain, "" if each.status == "done" else each.status]
        )
    return rows if tunings else []


def learning_verdict(result: SelfCalibration) -> str:
    figures = (
        f"the median deviance of a state that was left out goes from {result.deviance_before:.0f} to "
        f"{result.deviance_left_out:.0f}, where counting noise alone would give about {result.dof}"
    )
    if not result.confirmed:
        return (
            f"Not confirmed, so the file corrects nothing: {figures}. These states share no flaw that it could learn."
        )
    rest = " Some misfit is left, and results will say so." if result.deviance_left_out > 2 * result.dof else ""
    return f"Confirmed: {figures}.{rest}"


def learnt_rows(result: SelfCalibration) -> list[list[str]]:
    rows = [["Source", "Deviance", "left out", *(word for name in LEADING for word in (name.capitalize(), "after"))]]
    for each in result.states:
        values = (each[f"{name}{when}"] for name in LEADING for when in ("_before", ""))
        cells = ["" if value is None else f"{value:.3f}" for value in values]
        rows.append([each.source, f"{each.deviance_before:.0f}", f"{each.deviance_left_out:.0f}", *cells])
    return rows
