"""From a source's rows to a result, with its error bars and its verdict on the fit."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labctl.analysis.diagnosis import diagnose
from labctl.analysis.errorbars import Bars
from labctl.analysis.explaining import explain
from labctl.analysis.onephoton import fit_photon
from labctl.analysis.statefit import UNSEEN_EFFICIENCY, StateFit, fit_state
from labctl.analysis.targets import Target
from labctl.errors import InputError, LabctlError
from labctl.flags import RESAMPLES
from labctl.records.dataset import Dataset
from labctl.records.result import FitRow, FitTest, Result
from labctl.tomography import linear, measures, uncertainty
from labctl.tomography.measurements import Measurements, what_is_missing
from labctl.tomography.mle import Fits, residuals
from labctl.tomography.operators import TRACE, Array
from labctl.tomography.protocols import PROTOCOLS, complete, recognise

_MANY_ROWS = 5000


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
    whole = estimate(dataset, None, options)
    if len(dataset.protocols) < 2:
        return whole
    names = complete(dataset.protocols, dataset.rows.labels)
    shared = [] if dataset.taken_for else ["The protocols' estimates share data, so they are not independent."]
    return replace(whole, protocols=[estimate(dataset, name, options) for name in names], notes=whole.notes + shared)


def estimate(dataset: Dataset, protocol: str | None, options: FitSettings) -> Result:
    aim = options.target or (Target(dataset.target) if dataset.target else None)
    # The paper's own targets keep its handedness, so a wrong choice shows in the fidelity.
    target = aim.for_photons(dataset.photons, (options.target and dataset.right_circular) or "H-iV") if aim else None
    found: dict[str, Any] = {"warnings": list(dataset.warnings), "notes": list(dataset.notes), "method": options.method}
    if dataset.matrix is not None:
        found |= {"rho": dataset.matrix, "protocol": "custom", "method": "stored"}
    elif dataset.photons == 1:
        found |= _of_one_photon(dataset, protocol, options, target, found["warnings"])
    else:
        _of_two_photons(dataset, protocol, options, target, found)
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
    found |= {name: float(value) for name, value in measures.measure(found["rho"], target).items()}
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
        **found,
    )


def _of_one_photon(
    dataset: Dataset, protocol: str | None, options: FitSettings, target: Array | None, warnings: list[str]
) -> dict[str, Any]:
    if protocol:
        raise InputError(f"{dataset.name} holds one photon, and the {protocol} protocol needs two.")
    try:
        found = fit_photon(
            dataset.rows,
            options.method,
            target,
            options.resamples,
            options.seed,
            turned=dataset.right_circular == "H+iV",
        )
    except InputError as refusal:
        raise Undetermined(f"{dataset.name}: {refusal}") from None
    if "fit" in found:
        warnings += _fit_warnings(found["fit"], dataset.rows, has_error_bars=options.resamples > 0)
    return found | {"protocol": "one photon"}


def _of_two_photons(
    dataset: Dataset, protocol: str | None, options: FitSettings, target: Array | None, found: dict[str, Any]
) -> None:
    """Add to ``found`` the fields of a result that come from the fit."""
    rows, protocol = select(dataset, protocol)
    corrected, fitted, resampled = rows, None, None
    if options.method == "mle" or dataset.fit_ratio or dataset.drift_degree or rows.gate is not None:
        fitted = fit_state(rows, dataset.fit_ratio, dataset.drift_degree, dataset.refine)
        rho, corrected = fitted.fit.rho[0], fitted.corrected
        if options.method == "mle" or corrected is not rows:
            found["rate_hz"] = float(fitted.fit.states[0] @ TRACE) * _mean_rate(fitted.fit)
    if rows.reference.any():
        corrected = corrected.take(~rows.reference)
    inversion = linear.invert(corrected, protocol, dataset.observation_s)
    if options.method == "linear":
        if inversion.rho is None:
            raise Undetermined(f"{dataset.name}: linear inversion leaves no positive trace. Try --method mle.")
        rho = inversion.rho

    if fitted and options.method == "mle":
        judged, resampled = _judge(fitted, dataset, target, np.linalg.eigvalsh(rho), options)
        found |= judged
        found["warnings"] += _fit_warnings(found["fit"], rows, has_error_bars=resampled is not None)
    if fitted and fitted.lacks_efficiencies:
        found["warnings"].append(
            "These settings cannot show whether an arm's two detectors are equally efficient, so the error bars allow "
            f"them to differ by {UNSEEN_EFFICIENCY:.0%}. Calibrate, or run the standard sequence."
        )
    if rows.bell.any() and not rows.bell.all():
        found["bell_to_local"] = dataset.bell_ratio
        if fitted and fitted.nuisance.has_ratio:
            found["bell_to_local"] = (dataset.bell_ratio or 1.0) * math.exp(fitted.fit.factors[0, 0])
        elif dataset.bell_ratio is None and not np.ptp(rows.efficiency):
            found["notes"].append("Bell and local rows were taken to count at one rate. If not, use --bell-ratio.")
    found |= {"rho": rho, "protocol": protocol, "condition_number": inversion.condition_number}
    found |= {"radius": inversion.radius, "radius_strict": inversion.radius and inversion.radius * math.sqrt(2)}
    found["drift"] = fitted.nuisance.drift(fitted.fit.factors[0], resampled) if fitted else None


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
        warnings=[str(refusal), *dataset.warnings],
        notes=list(dataset.notes),
    )


def as_fitted(dataset: Dataset) -> Dataset:
    """Take the gates' rates and the detectors' efficiencies into the rows, for formats that have no place for them."""
    if dataset.rows.gate is not None:
        with suppress(LabctlError):
            rows = select(dataset, None)[0]
            return replace(dataset, rows=fit_state(rows, refine=dataset.refine).corrected)
    return dataset


def _mean_rate(fit: Fits) -> float:
    return float(fit.rates.mean()) if fit.rates.size else 1.0


def select(dataset: Dataset, protocol: str | None) -> tuple[Measurements, str]:
    """Return the rows that a protocol uses, or all of them, and the protocol's name. Refuse rows that give no state."""
    rows = dataset.rows
    if dataset.photons == 1:
        raise Undetermined(f"{dataset.name} holds one photon, and this needs two.")
    if protocol in PROTOCOLS:
        wanted = PROTOCOLS[protocol].projectors
        if absent := [name for name in wanted if name not in rows.labels]:
            raise Undetermined(f"{dataset.name} lacks rows that the {protocol} protocol needs: {', '.join(absent)}.")
        keep = np.array([label in wanted for label in rows.labels])
        if rows.gate is not None:  # The other outcomes of a gate are what gives its rate.
            keep = np.isin(rows.gate, rows.gate[keep])
        if protocol in dataset.taken_for:
            keep &= np.array(dataset.taken_for) == protocol
        rows = rows.take(keep | rows.reference)
    if not len(rows.counts):
        raise Undetermined(f"{dataset.name} holds no counts.{dataset.remedy}")
    scanned = rows.take(~rows.reference) if rows.reference.any() and not rows.reference.all() else rows
    if missing := what_is_missing(scanned.operators):
        raise Undetermined(f"The rows of {dataset.name} cannot determine the state: {missing}{dataset.remedy}")
    # A few counts above the background can be chance.
    if rows.counts.sum() <= rows.background.sum() + 3 * math.sqrt(rows.background.sum()):
        raise Undetermined(
            f"{dataset.name} has no counts above the background, so there is no state. Was the light on?"
        )
    if protocol not in PROTOCOLS:
        protocol = recognise(scanned.labels)
        if protocol == "standard" and dataset.protocols == ("pauli",):
            protocol = "pauli"
        elif dataset.has_bonus_rows and (planned := complete(dataset.protocols, scanned.labels)):
            protocol = planned[0] if len(planned) == 1 else "all" if len(planned) == len(PROTOCOLS) else "custom"
    assert protocol
    return rows, protocol


def _judge(
    fitted: StateFit, dataset: Dataset, target: Array | None, eigenvalues: Array, options: FitSettings
) -> tuple[dict[str, Any], Array | None]:
    """Return a result's fit test and error bars, and the resampled factors."""
    rows, fit, rho, samples = fitted.rows, fitted.fit, fitted.fit.rho[0], None
    is_plain = not fit.factors.size and rows.gate is None and rows.sensitivity is None
    if options.resamples and is_plain and len(rows.counts) > _MANY_ROWS + 3 * len(set(rows.labels)):
        samples = uncertainty.pooled_bootstrap(rows, fit, options.resamples, options.seed)
    elif options.resamples:
        samples = uncertainty.bootstrap(rows, fitted.model, fit, options.resamples, options.seed)
    signed = residuals(rows.counts, fit.means[0])
    deviance, dof = float(signed @ signed + fit.penalty[0]), fitted.dof
    if samples is not None and len(samples.deviance) >= 50:
        p_value = uncertainty.p_value(deviance, samples.deviance)
    else:
        p_value = uncertainty.approximate_p_value(deviance, dof, eigenvalues)
    passed = p_value >= uncertainty.SIGNIFICANCE
    suspects = [] if passed or samples is None else diagnose(fitted, dataset.model)
    columns = zip(rows.labels, rows.counts.tolist(), fit.means[0].tolist(), signed.tolist(), strict=True)
    test = FitTest(
        deviance=deviance,
        dof=dof,
        p_value=p_value,
        passed=passed,
        gap=float(fit.gap[0]),
        rows=[FitRow(projector=label, counts=n, expected=mean, residual=r) for label, n, mean, r in columns],
        diagnose=None if passed else lambda: explain(fitted, suspects or diagnose(fitted, dataset.model), target),
    )
    if samples is None:
        return {"fit": test}, None
    counting, ratio_error = Bars.of(rho, samples.rho, target), None
    if fitted.nuisance.has_ratio:
        ratio_error = (dataset.bell_ratio or 1.0) * math.exp(fit.factors[0, 0]) * float(samples.factors[:, 0].std())
    whole = counting if passed else counting.covering(rho, suspects, target, options.seed)
    found = {"errors": whole.errors(ratio_error), "counting_errors": counting.errors(ratio_error)}
    return found | {
        "fit": test,
        "intervals": whole.intervals(),
        "counting_intervals": counting.intervals(),
    }, samples.factors


def _fit_warnings(fit: FitTest, rows: Measurements, has_error_bars: bool) -> list[str]:
    warnings = []
    if not fit.passed:
        worst = sorted(fit.rows, key=lambda row: -abs(row.residual))[:5]
        listed = ", ".join(f"{r.projector} {r.residual:+.1f} ({r.counts:g} for {r.expected:.0f})" for r in worst)
        # With no resamples the fit is wanted quickly, so its diagnosis waits until it is asked for.
        cause = "Error bars for counting noise only would be too small."
        if has_error_bars:
            cause = f"{fit.explanation} The error bars include it; counting_errors is for counting noise only."
        warnings.append(
            f"The data does not fit any state (p = {fit.p_value:.2g}). {cause} Largest residuals in sigma: {listed}."
        )
    elif fit.dof <= 0:
        warnings.append("There are no spare rows, so the fit test can notice only counts that no physical state gives.")
    if fit.gap > 0.05:
        warnings.append(f"With so many counts, rounding leaves up to {fit.gap:.2g} of the log-likelihood to gain.")
    if rows.counts.sum() < 100:
        warnings.append(f"With only {rows.counts.sum():g} counts in all, even the error bars are rough.")
    return warnings
