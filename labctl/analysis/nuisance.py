"""What is fitted beside the state: the Bell-to-local ratio, and the drift of the source's rate."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from labctl.errors import InputError
from labctl.records.result import Drift
from labctl.tomography.measurements import Measurements
from labctl.tomography.operators import Array

_CURVE = np.linspace(-1, 1, 41)


@dataclass(frozen=True)
class Nuisance:
    """Columns whose weighted sum is the logarithm of each row's rate: the ratio's first, then the drift's."""

    covariates: Array
    has_ratio: bool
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
        if not drift_degree or rows.elapsed_s is None or not np.ptp(rows.elapsed_s):
            return cls(columns, has_ratio)
        first, last = float(rows.elapsed_s.min()), float(rows.elapsed_s.max())
        polynomials = legvander(2 * (rows.elapsed_s - first) / (last - first) - 1, drift_degree)[:, 1:]
        # An unfinished run may not yet have come back to anything often enough.
        while polynomials.size and not _separable(rows, np.hstack([columns, polynomials])):
            polynomials = polynomials[:, :-1]
        return cls(np.hstack([columns, polynomials]), has_ratio, (first, last))

    def drift(self, factors: Array, resampled: Array | None) -> Drift | None:
        """Describe the fitted rate against time, relative to its mean."""
        start = int(self.has_ratio)
        if self.covariates.shape[1] == start:
            return None
        basis = legvander(_CURVE, self.covariates.shape[1] - start)[:, 1:]
        curve, ends = np.exp(basis @ factors[start:]), basis[-1] - basis[0]
        return Drift(
            change=float(curve[-1] / curve[0] - 1),
            change_error=None if resampled is None else float(np.exp(resampled[:, start:] @ ends).std()),
            elapsed_s=np.linspace(*self.span_s, len(_CURVE)).round(3).tolist(),
            relative_rate=curve.tolist(),
            relative_rate_error=None if resampled is None else np.exp(resampled[:, start:] @ basis.T).std(0).tolist(),
        )


def _separable(rows: Measurements, covariates: Array) -> bool:
    """Tell whether no change of state can imitate these covariates, judged at the fully mixed state."""
    stray = covariates - rows.operators @ np.linalg.lstsq(rows.operators, covariates, rcond=None)[0]
    return bool(np.linalg.eigvalsh(stray.T @ stray)[0] > 0.02)
