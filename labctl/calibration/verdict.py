"""Judging a fit: by its own counts, and by settings that it never saw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from labctl.calibration.benchfit import UNEXPLAINED, BenchFit, Data
from labctl.records.calibrationpart import Check
from labctl.records.entries import Point
from labctl.tomography.countfit import CUSHION, slopes_of
from labctl.tomography.operators import Array

SIGNIFICANCE = 0.001  # Several tests are made, and a sound bench should pass them all.
_MOST_FLICKER = 0.12  # More, with nothing else in a gate to vouch for it, is a wrong model.
_MOST_ECCENTRIC_DEG = 1.0
# Mounts and fibres do not scatter by more than this, so a flaw that the model lacks must be posing as their noise.
_ORDINARY = {"noise.mount_deg": 0.35, "noise.bell_mount_deg": 0.35, "noise.coupling": 0.025}


@dataclass(frozen=True)
class Scatter:
    deviance: float
    dof: float

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.deviance))

    @property
    def is_poor(self) -> bool:
        # Real benches scatter a little more than the model's noise. That widens the errors; much more is a wrong model.
        return self.p_value < 1e-4 and self.deviance > 3 * self.dof

    def __str__(self) -> str:
        return f"deviance {self.deviance:.0f} on {self.dof:.0f} degrees of freedom"


def pair_weights(covariance: Array, is_pair: Array) -> Array:
    """Return the weights that give the χ² of the pairs, once the singles have told what they can of the noise.

    That is the χ² of all the counts, less that of the singles alone.
    """
    weights, (rows, columns) = np.linalg.inv(covariance), np.ix_(~is_pair, ~is_pair)
    weights[..., rows, columns] -= np.linalg.inv(covariance[..., rows, columns])
    return weights


def scatter_of(found: BenchFit, settings: Array | slice = slice(None)) -> Scatter:
    """Return the χ² of the pairs at some settings, and what the noise alone would give."""
    fit, is_pair = found.fit, np.tile(found.data.columns.is_pair, found.data.gates)
    whole, explained = (fit.noise.covariance(fit.sizes, without)[settings] for without in ((), UNEXPLAINED))
    misses, slopes = fit.misses[settings], fit.slopes[settings]
    # The misses have the covariance of the counts, less that of the fit which follows them.
    of_misses = whole - CUSHION * np.eye(len(is_pair)) - slopes @ fit.covariance @ slopes.swapaxes(1, 2)
    chi_square = np.einsum("bi,bij,bj->", misses, pair_weights(explained, is_pair), misses)
    return Scatter(float(chi_square), max(float(np.vdot(pair_weights(whole, is_pair), of_misses)), 1.0))


def by_mode(found: BenchFit) -> dict[str, Scatter]:
    bell = found.data.counted.bell[:: found.data.gates]
    return {mode: scatter_of(found, own) for mode, own in (("local", ~bell), ("Bell", bell)) if own.any()}


def misfit(found: BenchFit) -> str | None:
    """Say why a fit is too poor to use, if it is."""
    for mode, scatter in by_mode(found).items():
        if scatter.is_poor:
            return f"the counts in {mode} mode do not follow the model ({scatter})."
    flicker = math.hypot(found.size("flicker"), found.size("noise.pair_flicker"))
    if flicker > _MOST_FLICKER * (1 if found.data.counts.shape[1] == 1 else 3):
        return f"the counts scatter by {flicker:.0%} about the model."
    return None if found.fit.has_converged else "the fit did not converge."


def doubts(found: BenchFit) -> list[str]:
    """List the signs of a flaw that the model lacks, in a fit that is still good enough to use."""
    signs = [f"in {mode} mode ({each})" for mode, each in by_mode(found).items() if each.p_value < SIGNIFICANCE]
    for name, ordinary in _ORDINARY.items():
        # The size must be beyond the ordinary by two standard errors of its square.
        if (size := found.size(name)) and size**2 - 2 * found.fit.variance_error(name) > ordinary**2:
            cause = f"each mount erred by {size:.1f}°" if "mount" in name else f"each fibre changed by {size:.0%}"
            signs.append(f"{'in Bell mode' if 'bell' in name else 'from setting to setting'}: it is as if {cause}")
    return [f"The model does not fit the counts {sign}." for sign in signs] + _far_off_centre(found)


def _far_off_centre(found: BenchFit) -> list[str]:
    """Over one turn, a scale that is a little out passes for a large eccentricity."""
    texts = []
    for role in found.data.bench.analysers:
        name = f"{role}.eccentric_sin_deg"
        if (
            name in found.fit.values
            and abs(size := found.values[name]) - 2 * found.fit.error(name) > _MOST_ECCENTRIC_DEG
        ):
            texts.append(f"{role} errs by {abs(size):.1f}° around its turn, as it would if its scale were wrong.")
    return texts


def predict(found: BenchFit, points: Sequence[Point]) -> tuple[Check, Array]:
    """Compare new points with the fit, given only the source's rate. Return also the counts that were expected."""
    data, fit = Data(found.data.bench, found.data.emitter, points), found.fit
    drift = [each for name, each in data.nuisances(found.values).items() if name.startswith("stage.")]
    values = found.values | {each.name: each.centre for each in drift}
    expected = data.means(values)
    by_fit, by_drift = (
        slopes_of(data.means, values, parameters).reshape(expected.size, -1)
        for parameters in (fit.priors.parameters, drift)
    )
    noise = data.noise(values).covariance(fit.sizes, UNEXPLAINED)
    covariance = np.einsum("bij,bc->bicj", noise, np.eye(len(noise))).reshape(expected.size, -1)
    covariance += by_fit @ fit.covariance @ by_fit.T + (by_drift * [each.spread**2 for each in drift]) @ by_drift.T
    misses, is_pair = data.counts.ravel() - expected.ravel(), np.tile(data.columns.is_pair, len(points))
    weights = pair_weights(covariance, is_pair)
    dof = is_pair.sum() - CUSHION * np.trace(weights) - (not data.has_singles)
    scatter = Scatter(float(misses @ weights @ misses), max(float(dof), 1))
    check = Check(
        settings=len(noise),
        deviance=round(scatter.deviance, 2),
        dof=round(scatter.dof),
        p_value=float(f"{scatter.p_value:.3g}"),
        passed=scatter.p_value >= SIGNIFICANCE,
    )
    return check, expected.reshape(data.counts.shape)
