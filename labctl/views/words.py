"""Numbers and names as they are shown to people, on a terminal or a page."""

import math

from labctl.records.calibrationfile import Calibration, Part
from labctl.records.result import Result

MEASURES = {
    "fidelity": "Fidelity",
    "trace_distance": "Trace distance",
    "purity": "Purity",
    "entropy": "Entropy (bits)",
    "linear_entropy": "Linear entropy",
    "concurrence": "Concurrence",
    "tangle": "Tangle",
    "entanglement_of_formation": "Entanglement of formation",
    "negativity": "Negativity",
    "chsh": "Largest CHSH value",
}
METHOD_NAMES = {"mle": "maximum likelihood", "linear": "linear inversion"}
_CAUTIONS = {
    "simulated": "Simulated data",
    "emulated": "Emulated data: real drivers on simulated instruments",
    "replayed": "Simulated bench, replaying recorded counts",
}


def caution(origin: str) -> str:
    """Return the words that mark data which no bench measured."""
    return _CAUTIONS.get(origin, "")


def duration(seconds: float) -> str:
    whole = round(seconds)
    if whole >= 3600:
        return f"{whole // 3600} h {whole % 3600 // 60:02d} min"
    return f"{whole // 60} min {whole % 60:02d} s" if whole >= 60 else f"{whole} s"


def with_error(value: float, error: float | None) -> str:
    """Round a value to its error's second digit."""
    if error is None:
        return f"{round(value, 4) + 0.0:.4f}"
    digits = min(max(1 - math.floor(math.log10(max(error, 1e-9))), 0), 5)
    return f"{round(value, digits) + 0.0:.{digits}f} ± {error:.{digits}f}"


def measure_rows(result: Result) -> list[tuple[str, str, str]]:
    """Return each measure's name, its value with the error, and its 95% interval."""
    errors, intervals, rows = dict(result.errors or {}), dict(result.intervals or {}), []
    for key, name in MEASURES.items():
        if (value := getattr(result, key)) is not None:
            title = f"{name} to {result.target}" if key in ("fidelity", "trace_distance") else name
            interval = "{:.4f} to {:.4f}".format(*intervals[key]) if key in intervals else ""
            rows.append((title, with_error(value, errors.get(key)), interval))
    return rows


def fact_rows(result: Result) -> list[tuple[str, str]]:
    """Return what else there is to say of a reconstruction."""
    rows = []
    if result.eigenvalues:
        rows.append(("Eigenvalues", "  ".join(with_error(value, None) for value in result.eigenvalues)))
        rows.append(("Condition number", f"{result.condition_number:.4g}"))
    if result.radius is not None:
        rows.append(("Error radius", f"{result.radius:.4f} (strict {result.radius_strict:.4f})"))
    if fit := result.fit:
        verdict = "passed" if fit.passed else "FAILED"
        rows.append(("Fit test", f"{verdict}: deviance {fit.deviance:.1f} on {fit.dof} dof, p = {fit.p_value:.2g}"))
    if result.bell_to_local is not None:
        error = result.errors.get("bell_to_local") if result.errors else None
        rows.append(("Bell-to-local ratio", with_error(result.bell_to_local, error)))
    if drift := result.drift:
        change = with_error(100 * drift.change, drift.change_error and 100 * drift.change_error)
        rows.append(("Drift of the rate", f"{change} % over the scan, corrected"))
    return rows


def value_rows(calibration: Calibration, name: str) -> list[list[str]]:
    """Return those of a part's values that no later part has replaced."""
    owners = {key: owner for owner, part in calibration.parts.items() for key in part.values}
    values = calibration.parts[name].values
    return [[key, with_error(each.value, each.error or None)] for key, each in values.items() if owners[key] == name]


def part_verdict(part: Part) -> str:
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
