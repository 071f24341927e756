"""The state of one photon, from the two-photon estimator.

Each count is shared equally among four settings of an imagined second photon, at the corners of a tetrahedron. The
likeliest state is then the photon's own beside a wholly mixed one, and the deviance is that of the real counts.
"""

import math
from typing import Any

import numpy as np

from labctl.analysis.errorbars import Bars
from labctl.errors import InputError
from labctl.records.result import FitRow, FitTest
from labctl.tomography import measures, uncertainty
from labctl.tomography.measurements import Measurements
from labctl.tomography.mle import Likelihood, residuals
from labctl.tomography.operators import STOKES, Array, to_coordinates, to_matrix

_CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / math.sqrt(3)
_PARTNER = (np.eye(2) + np.tensordot(_CORNERS, STOKES, 1)) / 4  # They add up to the identity.
_BASIS = np.array([np.eye(2), *STOKES]) / 2
_BATCH_CELLS = 50_000


def own_operators(rows: Measurements) -> Array:
    return _photon_a(to_matrix(rows.operators))


def names_of(rows: Measurements) -> list[str]:
    return [label[0] if len(label) == 2 else f"row {n + 1}" for n, label in enumerate(rows.labels)]


def fit_photon(
    rows: Measurements, method: str, target: Array | None, resamples: int, seed: int, turned: bool
) -> dict[str, Any]:
    """Return the fields of a result. ``turned`` says that the file's R is H + iV."""
    operators, signs = own_operators(rows), np.array([1, 1, -1 if turned else 1])
    sees = np.einsum("rab,sba->rs", operators, _BASIS).real
    if len(sees) < 4 or (condition_number := float(np.linalg.cond(sees))) > 1e4:
        raise InputError("these rows cannot determine one photon's state. H, V, D and R would.")
    if rows.counts.sum() <= rows.background.sum():
        raise InputError("there are no counts above the background.")
    if method == "linear":
        parts = np.linalg.lstsq(sees, (rows.counts - rows.background) / rows.exposure)[0]
        rho = np.tensordot(parts / max(parts[0], 1e-12), _BASIS, 1)
        return {"rho": rho, "stokes": (signs * measures.stokes(rho)).tolist(), "condition_number": condition_number}
    design = to_coordinates(np.einsum("rab,tcd->rtacbd", operators, _PARTNER).reshape(-1, 4, 4))
    model = Likelihood(design * rows.exposure.repeat(4)[:, None], rows.background.repeat(4) / 4)

    def fit(counts: Array) -> tuple[Array, Array, Array]:
        fits = model.fit(counts.repeat(4, axis=1) / 4)
        return _photon_a(fits.rho), fits.means.reshape(len(counts), -1, 4).sum(axis=2), fits.gap

    (rho,), (means,), (gap,) = fit(rows.counts[None])
    signed, dof = residuals(rows.counts, means), len(means) - 4
    deviance = float(signed @ signed)
    p_value = uncertainty.approximate_p_value(deviance, dof, np.linalg.eigvalsh(rho))
    passed = p_value >= uncertainty.SIGNIFICANCE
    columns = zip(names_of(rows), rows.counts.tolist(), means.tolist(), signed.tolist(), strict=True)
    cause = "unknown", "The rate may have changed between settings, or an analyser may be off."
    found: dict[str, Any] = {
        "rho": rho,
        "stokes": (signs * measures.stokes(rho)).tolist(),
        "condition_number": condition_number,
    }
    found["fit"] = FitTest(
        deviance=deviance,
        dof=dof,
        p_value=p_value,
        passed=passed,
        gap=float(gap),
        rows=[FitRow(projector=label, counts=n, expected=mean, residual=r) for label, n, mean, r in columns],
        diagnose=None if passed else lambda: cause,
    )
    generator, size = np.random.default_rng(seed), max(_BATCH_CELLS // len(means), 1)

    def bars(dispersion: float) -> Bars:
        samples = []
        for first in range(0, resamples, size):
            counts = dispersion * generator.poisson(means / dispersion, (min(size, resamples - first), len(means)))
            counts[~counts.any(axis=1)] = rows.counts
            samples.append(fit(counts)[0])
        return Bars.of(rho, np.concatenate(samples), target)

    if resamples:
        # With no cause to fit, the counts are taken to scatter as much as their misfit says.
        counting = bars(1.0)
        whole = counting if passed else bars(max(deviance / max(dof, 1), 1.0))
        found |= {"errors": whole.errors(None), "intervals": whole.intervals()}
        found |= {"counting_errors": counting.errors(None), "counting_intervals": counting.intervals()}
    return found


def _photon_a(matrices: Array) -> Array:
    return np.asarray(np.trace(matrices.reshape(-1, 2, 2, 2, 2), axis1=2, axis2=4))
