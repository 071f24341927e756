"""What is fitted beside the state: the Bell-to-local ratio, the drift of the source's rate, and efficiencies."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial.legendre import legvander

from labctl.errors import InputError
from labctl.records.result import Drift
from labctl.tomography.gates import Gates
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array

_CURVE = np.linspace(-1, 1, 41)


@dataclass(frozen=True)
class Nuisance:
    """Columns whose weighted sum is the logarithm of each row's rate: the ratio's, the drift's, the detectors'."""

    covariates: Array
    has_ratio: bool
    drift_degree: int = 0
    span_s: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, rows: Measurements, fit_ratio: bool, drift_degree: int) -> "Nuisance":
        columns = np.zeros((len(rows.counts), 0))
        has_ratio = fit_ratio and bool(rows.bell.any())
        if has_ratio:
            columns = rows.bell[:, None].astype(float)
            if not _separable(rows, columns):
                raise InputError(
                    "These rows cannot determine the Bell-to-local ratio: that takes a set of Bell rows and a set of "
                    "local rows with the same sum, such as Phi+, Phi-, HH and VV. Give the ratio, or calibrate it."
                )
        polynomials: Array = columns[:, :0]
        span_s = (0.0, 0.0)
        if drift_degree and rows.elapsed_s is not None and np.ptp(rows.elapsed_s):
            first, last = span_s = float(rows.elapsed_s.min()), float(rows.elapsed_s.max())
            polynomials = legvander(2 * (rows.elapsed_s - first) / (last - first) - 1, drift_degree)[:, 1:]
            # An unfinished run may not yet have come back to anything often enough.
            while polynomials.size and not _separable(rows, np.hstack([columns, polynomials])):
                polynomials = polynomials[:, :-1]
        detectors = columns[:, :0] if rows.detectors is None else rows.detectors
        return cls(np.hstack([columns, polynomials, detectors]), has_ratio, polynomials.shape[1], span_s)

    def drift(self, factors: Array, resampled: Array | None) -> Drift | None:
        """Describe the fitted rate against time, relative to its mean."""
        if not self.drift_degree:
            return None
        own = slice(int(self.has_ratio), int(self.has_ratio) + self.drift_degree)
        basis = legvander(_CURVE, self.drift_degree)[:, 1:]
        curve, ends = np.exp(basis @ factors[own]), basis[-1] - basis[0]
        return Drift(
            change=float(curve[-1] / curve[0] - 1),
            change_error=None if resampled is None else float(np.exp(resampled[:, own] @ ends).std()),
            elapsed_s=np.linspace(*self.span_s, len(_CURVE)).round(3).tolist(),
            relative_rate=curve.tolist(),
            relative_rate_error=None if resampled is None else np.exp(resampled[:, own] @ basis.T).std(0).tolist(),
        )


def shows_efficiencies(rows: Measurements) -> bool:
    """Tell whether neither a change of state nor of the gates' rates can imitate an unequal pair of detectors."""
    assert rows.detectors is not None and rows.gate is not None
    gates = Gates.of(rows.gate, np.ones(len(rows.gate)))
    columns = np.hstack([rows.operators, rows.detectors])
    columns -= (gates.total(columns, axis=0) / gates.total(np.ones((len(columns), 1)), axis=0))[gates.of_row]
    return _separable(replace(rows, operators=columns[:, :16]), columns[:, 16:])


def _separable(rows: Measurements, covariates: Array) -> bool:
    """Tell whether no change of state can imitate these covariates, judged at the fully mixed state."""
    stray = covariates - rows.operators @ np.linalg.lstsq(rows.operators, covariates, rcond=None)[0]
    return bool(np.linalg.eigvalsh(stray.T @ stray)[0] > 0.02)
