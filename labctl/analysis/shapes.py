"""Fitting a sinusoid or a dip to the counts of the pair A-B."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.pointarrays import PairCounts
from labctl.optics.elements import bell_curve
from labctl.records.keyed import Keyed
from labctl.tomography.countfit import CUSHION, CountFit, Noise, fit_counts, independent
from labctl.tomography.mle import deviances
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Values
from labctl.tomography.uncertainty import SIGNIFICANCE

Shape = Callable[[Values, Array], Array]  # values by name, and positions → the rate
_FINE = 200
_CLEAR = 2  # standard errors. The deviance, which is the χ² of Poisson counts, then changes by 2² = 4.


@dataclass(frozen=True, kw_only=True, eq=False)
class Curve(Keyed):
    """Measured values with their errors, and any curve that was fitted to them."""

    name: str
    x: list[float]
    y: list[float]
    error: list[float]
    fitted_x: list[float] = field(default_factory=list)
    fitted_y: list[float] = field(default_factory=list)


@dataclass(frozen=True, kw_only=True, eq=False)
class SweepFit(Keyed):
    """A ``sinusoid`` has a period and a position at which it is highest, and a ``dip`` a centre and a width."""

    model: str
    visibility: float  # with accidentals removed; negative for a peak in place of a dip
    period: float | None = None
    maximum_at: float | None = None
    centre: float | None = None
    fwhm: float | None = None
    errors: dict[str, float]


@dataclass(frozen=True)
class Fitted:
    shape: Shape
    fit: CountFit
    excess: float  # by which the errors were widened, if the counts scatter more than their noise
    summary: SweepFit

    def warnings(self, what: str) -> list[str]:
        text = f"{what} scatter {self.excess:.1f} times more than their noise about the fit. The errors include that."
        unsettled = f"{what} gave a fit that did not converge, so its figures may be wrong."
        return [text] * (self.excess > 1) + [unsettled] * (not self.fit.has_converged)


def curve(name: str, x: Array, counts: PairCounts, fitted: Fitted | None) -> Curve:
    """Return the rates as they were counted, accidentals included."""
    seen, exposure_s = counts.counts[:, 0], counts.exposure_s[:, 0]
    found = Curve(name=name, x=x.tolist(), y=(seen / exposure_s).tolist(), error=(seen**0.5 / exposure_s).tolist())
    if fitted is None:
        return found
    fine, order = np.linspace(x.min(), x.max(), _FINE), x.argsort()
    floor = np.interp(fine, x[order], (counts.background[:, 0] / exposure_s)[order])
    return replace(found, fitted_x=fine.tolist(), fitted_y=(fitted.shape(fitted.fit.values, fine) + floor).tolist())


def sinusoid(x: Array, counts: PairCounts, period: float, harmonics: Sequence[int] = (1,)) -> Fitted | None:
    """Fit a constant and some harmonics of a known period. Return None if these positions cannot fix them."""

    def terms(at: Array) -> Array:
        phases = 2 * np.pi * np.outer(at, harmonics) / period
        return np.column_stack([np.ones(len(at)), np.cos(phases), np.sin(phases)])

    names, mean_hz = [f"term {n}" for n in range(1 + 2 * len(harmonics))], _mean_hz(counts)
    if len(x) <= len(names) or np.linalg.cond(terms(x)) > 100 or mean_hz is None:
        return None

    def shape(values: Values, at: Array) -> Array:
        return np.asarray(terms(at) @ [values[name] for name in names])

    parameters = [Parameter(name, mean_hz * (name == names[0]), 30 * mean_hz) for name in names]
    fit, excess = _fit(shape, x, counts, parameters)
    # The visibility and the highest point follow from the curve, and their errors from curves within the fit's.
    best = np.array([fit.values[name] for name in names])
    drawn = np.random.default_rng(0).multivariate_normal(best, excess**2 * fit.covariance, 1000, method="eigh")
    grid = x.min() + np.linspace(0, period, 3600, endpoint=False)
    rates = np.vstack([best, drawn]) @ terms(grid).T
    high, low, highest_at = rates.max(axis=1), rates.min(axis=1), grid[rates.argmax(axis=1)]
    visibility, repeat = (high - low) / (high + low), period / max(harmonics)
    misses = (highest_at[1:] - highest_at[0] + repeat / 2) % repeat - repeat / 2
    errors = {"visibility": float(visibility[1:].std()), "maximum_at": max(float(misses.std()), period / 7200)}
    summary = SweepFit(
        model="sinusoid", visibility=float(visibility[0]), period=period, maximum_at=float(highest_at[0]), errors=errors
    )
    return Fitted(shape, fit, excess, summary)


def dip(x: Array, counts: PairCounts, profile: Callable[[Array, float], Array] = bell_curve) -> Fitted | None:
    """Fit a dip or peak. Return None unless it stands out, with its centre and a shoulder in the range."""
    span, mean_hz = float(np.ptp(x)), _mean_hz(counts)
    if len(x) < 6 or not span or mean_hz is None:
        return None

    def shape(values: Values, at: Array) -> Array:
        return np.asarray(values["level"] * (1 - values["visibility"] * profile(at - values["centre"], values["fwhm"])))

    rates = (counts.counts - counts.background)[:, 0] / counts.exposure_s[:, 0]
    tried = []
    for at in (rates.argmin(), rates.argmax()):
        for fwhm in (span / 15, span / 4):
            parameters = [
                Parameter("level", mean_hz, 30 * mean_hz, low=1e-3 * mean_hz),
                Parameter("visibility", 1 - rates[at] / mean_hz, 10, high=1.5),
                Parameter("centre", float(x[at]), 3 * span),
                Parameter("fwhm", fwhm, 3 * span, low=span / len(x) / 2),
            ]
            tried.append(_fit(shape, x, counts, parameters))
    fit, excess = min(tried, key=lambda each: _deviance(each[0], counts))
    values = {name: fit.values[name] for name in ("visibility", "centre", "fwhm")}
    errors = {name: excess * fit.error(name) for name in values}
    is_inside = x.min() < values["centre"] < x.max() and values["fwhm"] < span
    if abs(values["visibility"]) < 5 * errors["visibility"] or not is_inside:
        return None
    return Fitted(shape, fit, excess, SweepFit(model="dip", errors=errors, **values))


def about_a_triangle(x: Array, counts: PairCounts, gaussian: Fitted) -> list[str]:
    """Warn of a dip that is more like a triangle, since a Gaussian rounds off its tip and makes it too shallow."""
    if not (triangle := dip(x, counts, _triangle)):
        return []
    visibility, error = triangle.summary.visibility, triangle.summary.errors["visibility"]
    drop = _deviance(gaussian.fit, counts) - _deviance(triangle.fit, counts)
    fits_better = drop > (_CLEAR * gaussian.excess) ** 2  # Extra scatter makes chance drops larger too.
    differs = abs(visibility - gaussian.summary.visibility) > _CLEAR * gaussian.summary.errors["visibility"]
    is_physical = visibility < 1 + _CLEAR * error
    if not (fits_better and differs and is_physical):
        return []
    return [
        "These figures are those of a Gaussian, and may be wrong. A triangle, as from an unfiltered type-II crystal, "
        f"fits the counts better, and gives a visibility of {abs(visibility):.3f} ± {error:.3f}."
    ]


def _triangle(offset: Array, fwhm: float) -> Array:
    """1 − |x| / FWHM, and zero beyond."""
    return np.maximum(1 - np.abs(offset) / fwhm, 0)


def _mean_hz(counts: PairCounts) -> float | None:
    """Return the mean rate above the background, if there is clearly any."""
    seen, background = counts.counts[:, 0].sum(), counts.background[:, 0].sum()
    return float((seen - background) / counts.exposure_s[:, 0].sum()) if seen - background > 5 * seen**0.5 else None


def _deviance(fit: CountFit, counts: PairCounts) -> float:
    return float(deviances(counts.counts[:, :1] + CUSHION, np.maximum(fit.expected, 0) + CUSHION).sum())


def _fit(shape: Shape, x: Array, counts: PairCounts, parameters: Sequence[Parameter]) -> tuple[CountFit, float]:
    """Return the fit, and by how much its errors must be widened."""

    def means(values: Values) -> Array:
        return np.asarray(shape(values, x)[:, None] * counts.exposure_s[:, :1] + counts.background[:, :1])

    seen = counts.counts[:, :1]
    # At first all points weigh alike, so that one bright count which the start holds dark cannot rule the fit.
    even = Noise(independent(np.full(seen.shape, seen.mean())))
    rough = fit_counts(seen, means, parameters, noise=lambda *_: even)
    fit = fit_counts(seen, means, parameters, start=rough.values, tolerance=1e-3)
    deviance, dof = _deviance(fit, counts), len(x) - len(parameters)
    return fit, 1.0 if chdtrc(dof, deviance) >= SIGNIFICANCE else (deviance / dof) ** 0.5
