"""How well a flaw explains some counts, once it is charged for all that it could have explained instead.

A flaw is some independent errors of one unknown size s. Besides it, the counts may scatter with a variance that is φ
times their own. Both s and φ are summed over, so that a flexible flaw does not win merely by fitting.
"""

from dataclasses import dataclass

import numpy as np

from labctl.tomography.operators import Array
from labctl.tomography.quadratic import Quadratic

# Even odds that there is no further scatter, and otherwise any amount, each decade as likely as the next.
_DISPERSIONS = np.geomspace(1, 1e6, 61)[:, None]
_DISPERSION_PRIOR = np.where(_DISPERSIONS == 1, 0.5, 0.5 / 60)
_SIZES = 25  # steps across a flaw's range, again evenly by decades
# Beyond this share of its range a flaw is ever less likely, as someone would have noticed it. That matters only with
# few spare counts, which cannot say how large it is.
_ORDINARY = 1 / 4


@dataclass(frozen=True)
class Evidence:
    log: float  # ln P(counts | flaw), but for a constant that all flaws share
    size: float  # this and the next are what the counts suggest
    dispersion: float


def of_scatter(misfit: float, freedom: int) -> Evidence:
    """Weigh a misfit that is left to scatter alone."""
    return _summed(_log_evidence(misfit, 0.0, np.zeros(0), np.ones(1), freedom), np.ones(1))


def of_linear_flaw(quadratic: Quadratic, freedom: int, size_range: tuple[float, float]) -> Evidence:
    """Weigh a flaw without fitting it, taking the counts as linear in its errors.

    Along a direction with the information λ and the pull p, the best error explains p² s² / (φ + s² λ) of the misfit.
    """
    sizes = np.geomspace(*size_range, _SIZES)
    information, directions = quadratic.principal()
    pulls, variances = quadratic.pull @ directions, sizes[:, None] ** 2
    explained = (pulls**2 * variances / (_DISPERSIONS[..., None] + variances * information)).sum(axis=-1)
    return _summed(_log_evidence(quadratic.misfit - explained, 0.0, information, sizes, freedom), sizes)


def of_fitted_flaw(
    misfit: float, errors: Array, information: Array, freedom: int, size_range: tuple[float, float]
) -> Evidence:
    """Weigh a flaw whose ``errors`` have been fitted, and have left ``misfit``."""
    sizes = np.geomspace(*size_range, _SIZES)
    return _summed(_log_evidence(misfit, errors @ errors / sizes**2, information, sizes, freedom), sizes)


def _log_evidence(
    misfit: Array | float, prior_misfit: Array | float, information: Array, sizes: Array, freedom: int
) -> Array:
    """Return ln P(counts | s, φ) on the grid of (dispersions, sizes), with the flaw's errors integrated out.

    Their prior is normal, so the integral is −½ (misfit/φ + prior's misfit + Σ ln(1 + s² λ/φ) + ν ln φ). The sum is
    Occam's penalty for the flaw, and the last term is that for the scatter of ν spare counts.
    """
    occam_penalty = np.log1p(sizes[:, None] ** 2 * information / _DISPERSIONS[..., None]).sum(axis=-1)
    scatter_penalty = freedom * np.log(_DISPERSIONS)
    return np.asarray(-(misfit / _DISPERSIONS + prior_misfit + occam_penalty + scatter_penalty) / 2)


def _summed(log_evidence: Array, sizes: Array) -> Evidence:
    """Sum over the grid under its priors.

    The size and the dispersion are geometric means. With few spare counts, a plain mean is ruled by the far tail.
    """
    peak = log_evidence.max()
    size_prior = 1 / (1 + (sizes / (_ORDINARY * sizes[-1])) ** 2)
    weights = np.exp(log_evidence - peak) * _DISPERSION_PRIOR * size_prior / size_prior.sum()
    chances = weights / weights.sum()
    return Evidence(
        log=float(peak + np.log(weights.sum())),
        size=float(np.exp(chances.sum(axis=0) @ np.log(sizes))),
        dispersion=float(np.exp((chances * np.log(_DISPERSIONS)).sum())),
    )
