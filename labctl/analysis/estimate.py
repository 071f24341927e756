"""From a source's rows to a result, with its error bars and its verdict on the fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.analysis.changes import follow_changes
from labctl.analysis.corrections import DRIFT, RATIO, UNSEEN_EFFICIENCY, drift_of, lacks_efficiencies
from labctl.analysis.diagnosis import diagnose
from labctl.analysis.errorbars import Bars
from labctl.analysis.explaining import explain
from labctl.analysis.positioned import Positioned
from labctl.analysis.resampling import Resamples, deviances_by_chance, resample
from labctl.analysis.statefit import StateFit, fit_as_calibrated, refined, unrefined
from labctl.analysis.targets import Target
from labctl.errors import InputError, LabctlError
from labctl.flags import RESAMPLES
from labctl.records.dataset import Dataset
from labctl.records.result import FitRow, FitTest, Result
from labctl.tomography import linear, measures, uncertainty
from labctl.tomography.effects import Use
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array, trace
from labctl.tomography.protocols import PROTOCOLS, complete, recognise

_ENOUGH_TO_TEST = 50  # resamples. Fewer tell less of the deviance's spread than χ² does.
_LONGEST_LABEL = 20  # characters. A projector that is written out in decimals is named by its row.
_CLEARLY_FAILED = 0.001  # The plain χ² test is too eager at the usual level, as it leaves out the calibration's errors.
_NO_ONE_STATE = (
    "The run's rows, taken all together, fit no state within their counting noise. One protocol's rows may hide the "
    "cause, so its matrix may be further out than its error bars say."
)
_DRIFT_OR_CHANGE = (
    "Each protocol was fitted with the calibration as it is. The source may have drifted between them, or long dwells "
    "may show the calibration's own small errors. To learn whether the bench has changed instead, run: labctl check"
)
_NOT_CONVERGED = "The fit of the bench's own values did not converge, so the matrix may not be the likeliest."
_NO_SPARE_ROWS = "There are no spare rows, so the fit test can notice only counts that no physical state gives."


class Undetermined(InputError):
    """The rows cannot give a state."""


@dataclass(frozen=True)
class FitSettings:
    method: str = "mle"
    target: Target | None = None
    resamples: int = RESAMPLES
    seed: int = 0


def estimate_all(dataset: Dataset, options: FitSettings) -> Result:
    """Use every row, and add a result for each protocol if the source is a run of several."""
    whole = _estimate(dataset, None, options)
    if len(dataset.protocols) < 2:
        return whole
    each = estimate_each(dataset, complete(dataset.protocols, dataset.rows.labels), options)
    shared = [] if dataset.taken_for else ["The protocols' estimates share data, so they are not independent."]
    return replace(whole, protocols=each, notes=whole.notes + shared)


def estimate(dataset: Dataset, protocol: str | None, options: FitSettings) -> Result:
    """Use the rows of one protocol, or all of them."""
    return estimate_each(dataset, [protocol], options)[0] if protocol else _estimate(dataset, None, options)


def estimate_each(dataset: Dataset, protocols: Sequence[str], options: FitSettings) -> list[Result]:
    """Give each protocol the state of its own rows, on the bench that all the rows show.

    One protocol's rows might let a change of the bench hide in the state.
    """

    def uses_only_some_rows(protocol: str) -> bool:
        return len(select(dataset, protocol)[0].counts) < len(dataset.rows.counts)

    if dataset.follows_changes and any(map(uses_only_some_rows, protocols)):
        dataset = _with_bench_as_found(dataset)
    return [_estimate(dataset, name, options) for name in protocols]


def _with_bench_as_found(dataset: Dataset) -> Dataset:
    """Fit the bench's values to all the rows, and pass on whatever was wrong with that fit."""
    fitted, warnings = fit_dataset(dataset, select(dataset, None)[0])
    if fitted.counting_p_value <= _CLEARLY_FAILED and _NO_ONE_STATE not in warnings:
        warnings.append(_NO_ONE_STATE)
    if not fitted.has_converged:
        warnings.append(_NOT_CONVERGED)
    return replace(dataset, rows=fitted.rows, follows_changes=False, warnings=(*dataset.warnings, *warnings))


def _estimate(dataset: Dataset, protocol: str | None, options: FitSettings) -> Result:
    aim = options.target or (Target(dataset.target) if dataset.target else None)
    # The paper's own targets keep its handedness, so a wrong choice shows in the fidelity.
    target = aim.for_photons(dataset.photons, (options.target and dataset.right_circular) or "H-iV") if aim else None
    found: dict[str, Any] = {"warnings": list(dataset.warnings), "notes": list(dataset.notes), "method": options.method}
    if dataset.matrix is not None:
        found |= {"rho": dataset.matrix, "protocol": "custom", "method": "stored"}
    else:
        _add_from_counts(found, dataset, protocol, options, target)
    eigenvalues = np.linalg.eigvalsh(found["rho"])[::-1]
    if not (physical := bool(eigenvalues[-1] > -1e-9)):
        found["warnings"].append(
            f"The matrix has a negative eigenvalue ({eigenvalues[-1]:.4f}), so it is not a physical state. "
            "Entropy and entanglement are those of the nearest one. Use --method mle for a physical fit."
        )
    if dataset.right_circular:
        other = "H+iV" if dataset.right_circular == "H-iV" else "H-iV"
        found["notes"].append(
            f"Assumed R = {dataset.right_circular} and L = {other}; the other handedness conjugates the matrix."
        )
    if dataset.photons == 1:  # In the file's own handedness.
        found["stokes"] = (
            measures.stokes(found["rho"]) * [1, 1, -1 if dataset.right_circular == "H+iV" else 1]
        ).tolist()
    figures = measures.measure(found["rho"], target, measures.nearest_like(target, found["rho"]))
    found |= {name: float(value) for name, value in figures.items()}
    return Result(
        source=dataset.name,
        origin=dataset.origin,
        eigenvalues=eigenvalues.tolist(),
        physical=physical,
        target=aim.name if aim else None,
        right_circular=dataset.right_circular,
        layout=dataset.layout,
        columns=dataset.columns,
        group=dataset.group,
        conditions=dataset.conditions,
        calibration_age_s=dataset.calibration_age_s,
        in_frame=dataset.in_frame,
        **found,
    )


def _add_from_counts(
    found: dict[str, Any], dataset: Dataset, protocol: str | None, options: FitSettings, target: Array | None
) -> None:
    """Add to ``found`` the fields of a result that come from the counts."""
    rows, found["protocol"] = select(dataset, protocol)
    # Linear inversion cannot fit anything beside the state, so it takes its corrections from the fit.
    has_corrections = rows.gate is not None or bool(rows.effects_for(Use.FIT))
    fitted = None
    if options.method == "mle" or has_corrections or dataset.follows_changes:
        fitted, changes = fit_dataset(dataset, rows)
        found["warnings"] += changes
    corrected = fitted.corrected if fitted and (has_corrections or fitted.rows.effects) else rows
    scanned = corrected.take(~rows.reference) if rows.reference.any() else corrected
    inversion = linear.invert(scanned, found["protocol"], dataset.observation_s)
    found |= {"condition_number": inversion.condition_number, "radius": inversion.radius}
    found["radius_strict"] = inversion.radius and inversion.radius * math.sqrt(2)
    samples = None
    if fitted and options.method == "mle":
        samples = resample(fitted, options.resamples, options.seed) if options.resamples else None
        found |= {"rho": fitted.rho} | _judged(fitted, samples, dataset, target, options.seed)
        found["warnings"] += _fit_warnings(found["fit"], fitted, has_error_bars=samples is not None)
    elif inversion.rho is None:
        raise Undetermined(f"{dataset.name}: linear inversion leaves no positive trace. Try --method mle.")
    else:
        found["rho"] = inversion.rho
    if fitted:
        _add_corrections(found, dataset, fitted, samples)
    if rows.bell.any() and not rows.bell.all() and not rows.effect(RATIO):
        found["bell_to_local"] = dataset.bell_ratio
        if dataset.bell_ratio is None and not np.ptp(rows.efficiency):
            found["notes"].append("Bell and local rows were taken to count at one rate. If not, use --bell-ratio.")


def fit_dataset(dataset: Dataset, rows: Measurements) -> tuple[StateFit, list[str]]:
    """Fit some of a source's rows. Warn of what they show to have changed since its calibration.

    If separate protocols fit no one state, the calibration is kept as it is, since a source that drifts from one to
    the next would pass for a change of the bench.
    """
    as_calibrated = fit_as_calibrated(rows)
    if not (dataset.follows_changes and isinstance(dataset.model, Positioned)):
        return refined(as_calibrated), []
    # Changes come first, or refining would take up a part of them as the calibration's own error.
    fitted, changes = follow_changes(as_calibrated, dataset.model, dataset.calibration_errors)
    fitted = refined(fitted)
    # The result of a run of one protocol uses all the rows, so its own fit test tells of a failure.
    if len(dataset.protocols) < 2 or fitted.counting_p_value > _CLEARLY_FAILED:
        return fitted, changes
    were_taken_separately = bool(dataset.taken_for)
    if were_taken_separately:
        return unrefined(as_calibrated), [_NO_ONE_STATE, _DRIFT_OR_CHANGE]
    return fitted, [*changes, _NO_ONE_STATE]


def _add_corrections(found: dict[str, Any], dataset: Dataset, fitted: StateFit, samples: Resamples | None) -> None:
    """Add what was fitted beside the state."""
    rows, factors, rates = fitted.rows, fitted.solution.factors[0], fitted.solution.rates
    found["rate_hz"] = float(trace(fitted.state) * (rates.mean() if rates.size else 1))
    if rows.effect(RATIO):
        found["bell_to_local"] = _fitted_ratio(dataset, fitted)
    if rows.effect(DRIFT) and rows.elapsed_s is not None:
        own = fitted.places_of(DRIFT)
        found["drift"] = drift_of(rows.elapsed_s, factors[own], samples.factors[:, own] if samples else None)
    if lacks_efficiencies(rows):
        found["warnings"].append(
            "These settings cannot show whether an arm's two detectors are equally efficient, so the error bars allow "
            f"them to differ by {UNSEEN_EFFICIENCY:.0%} or more. Calibrate, or run the standard sequence."
        )


def _fitted_ratio(dataset: Dataset, fitted: StateFit) -> float:
    return (dataset.bell_ratio or 1.0) * math.exp(fitted.solution.factors[0, fitted.places_of(RATIO)].item())


def without_state(dataset: Dataset, method: str, refusal: LabctlError) -> Result:
    """Return what there is to say of counts that give no state."""
    protocol = dataset.protocols[0] if len(dataset.protocols) == 1 else "custom"
    return Result(
        source=dataset.name,
        origin=dataset.origin,
        target=dataset.target,
        protocol=protocol,
        method=method,
        conditions=dataset.conditions,
        calibration_age_s=dataset.calibration_age_s,
        in_frame=dataset.in_frame,
        warnings=[str(refusal), *dataset.warnings],
        notes=list(dataset.notes),
    )


def select(dataset: Dataset, protocol: str | None) -> tuple[Measurements, str]:
    """Return the rows that a protocol uses, or all of them, and the protocol's name. Refuse rows that give no state."""
    rows = dataset.rows
    if dataset.photons == 1 and protocol:
        raise InputError(f"{dataset.name} holds one photon, and the {protocol} protocol needs two.")
    if protocol in PROTOCOLS:
        wanted = PROTOCOLS[protocol].projectors
        if absent := [name for name in wanted if name not in rows.labels]:
            raise Undetermined(f"{dataset.name} lacks rows that the {protocol} protocol needs: {', '.join(absent)}.")
        keep = np.array([label in wanted for label in rows.labels])
        if rows.gate is not None:  # The other outcomes of a gate are what gives its rate.
            keep = np.isin(rows.gate, rows.gate[keep])
        if protocol in dataset.taken_for:
            keep &= np.array(dataset.taken_for) == protocol
        keep |= rows.reference
        if not keep.all():  # The priors of held values were tested with all the rows, and do not count again.
            rows = replace(rows.take(keep), held_penalty=0.0)
    if not len(rows.counts):
        raise Undetermined(f"{dataset.name} holds no counts.{dataset.remedy}")
    scanned = rows.take(~rows.reference) if rows.reference.any() and not rows.reference.all() else rows
    if missing := scanned.what_is_missing(dataset.right_circular):
        raise Undetermined(f"The rows of {dataset.name} cannot determine the state: {missing}{dataset.remedy}")
    # A few counts above the background can be chance.
    if rows.counts.sum() <= rows.background.sum() + 3 * math.sqrt(rows.background.sum()):
        raise Undetermined(
            f"{dataset.name} has no counts above the background, so there is no state. Was the light on?"
        )
    if dataset.photons == 1:
        protocol = "one photon"
    elif protocol not in PROTOCOLS:
        protocol = recognise(scanned.labels)
        if protocol == "standard" and dataset.protocols == ("pauli",):
            protocol = "pauli"
        elif dataset.has_bonus_rows and (planned := complete(dataset.protocols, scanned.labels)):
            protocol = planned[0] if len(planned) == 1 else "all" if len(planned) == len(PROTOCOLS) else "custom"
    assert protocol
    return rows, protocol


def _judged(
    fitted: StateFit, samples: Resamples | None, dataset: Dataset, target: Array | None, seed: int
) -> dict[str, Any]:
    """Return a result's fit test and error bars."""
    rows, model = fitted.rows, dataset.model
    p_value = fitted.counting_p_value
    if samples and len(samples.deviance) >= _ENOUGH_TO_TEST:
        p_value = uncertainty.p_value(fitted.deviance, deviances_by_chance(fitted, samples, seed))
    passed = p_value >= uncertainty.SIGNIFICANCE
    suspects = diagnose(fitted, model) if samples and not passed else []
    columns = zip(rows.labels, rows.counts.tolist(), fitted.means.tolist(), fitted.residuals.tolist(), strict=True)
    test = FitTest(
        deviance=fitted.deviance,
        dof=fitted.dof,
        p_value=p_value,
        counting_p_value=fitted.counting_p_value if rows.effects_for(Use.DOUBT) else p_value,
        passed=passed,
        gap=float(fitted.solution.gap[0]),
        rows=[FitRow(projector=label, counts=n, expected=mean, residual=r) for label, n, mean, r in columns],
        diagnose=None if passed else lambda: explain(fitted, suspects or diagnose(fitted, model), model, target),
    )
    if samples is None:
        return {"fit": test}
    counting, ratio_error = Bars.of(fitted.rho, samples.rho, target), None
    if rows.effect(RATIO):
        ratio_error = _fitted_ratio(dataset, fitted) * float(samples.factors[:, fitted.places_of(RATIO)].std())
    whole = counting if passed else counting.covering(fitted, suspects, target, seed)
    return {
        "fit": test,
        "errors": whole.errors(ratio_error),
        "intervals": whole.intervals(),
        "counting_errors": counting.errors(ratio_error),
        "counting_intervals": counting.intervals(),
    }


def notable_warnings(stored: Mapping[str, Any]) -> list[str]:
    """Return a stored result's warnings for a summary. That a sequence is short, or gives no state, is no news."""
    if "rho" in stored and stored["rho"] is None:
        return []
    return [text for text in stored.get("warnings", ()) if text != _NO_SPARE_ROWS]


def _fit_warnings(fit: FitTest, fitted: StateFit, has_error_bars: bool) -> list[str]:
    warnings, rows = [], fitted.rows
    if not fitted.has_converged:
        warnings.append(_NOT_CONVERGED)
    if not fit.passed:
        worst = np.argsort(-np.abs(fitted.residuals), kind="stable")[:5].tolist()
        listed = ", ".join(_row_in_words(fit.rows[n], rows.number[n]) for n in worst)
        # With no resamples the fit is wanted quickly, so its diagnosis waits until it is asked for.
        cause = "Error bars for counting noise only would be too small."
        if has_error_bars:
            cause = f"{fit.explanation} The error bars include it; counting_errors is for counting noise only."
        warnings.append(
            f"The data does not fit any state (p = {fit.p_value:.2g}). {cause} Largest residuals in sigma: {listed}."
        )
    elif fit.dof <= 0:
        warnings.append(_NO_SPARE_ROWS)
    if fit.gap > 0.05:
        warnings.append(f"With so many counts, rounding leaves up to {fit.gap:.2g} of the log-likelihood to gain.")
    if rows.counts.sum() < 100:
        warnings.append(f"With only {rows.counts.sum():g} counts in all, even the error bars are rough.")
    return warnings


def _row_in_words(row: FitRow, number: int) -> str:
    name = row.projector if len(row.projector) <= _LONGEST_LABEL else f"row {number + 1}"
    return f"{name} {row.residual:+.1f} ({row.counts:g} for {row.expected:.0f})"
