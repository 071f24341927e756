"""Error bars: from resamples of the fit and, when the fit fails, of each flaw that could be the cause."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from labctl.analysis.diagnosis import RIVAL, Suspect
from labctl.analysis.resampling import resample
from labctl.analysis.statefit import StateFit
from labctl.records.result import Errors, Intervals
from labctl.tomography import measures, uncertainty
from labctl.tomography.operators import Array, photons_of

_FLAW_RESAMPLES, _MOST_SUSPECTS = 200, 2


@dataclass(frozen=True)
class Bars:
    """By measure, and by the real and the imaginary part of the matrix: the error, and the interval's two ends."""

    error: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]

    @classmethod
    def of(cls, rho: Array, samples: Array, target: Array | None) -> Self:
        # The fidelity is flat at its best turn, so that turn serves the resamples too.
        nearest = measures.nearest_like(target, rho)
        values, sampled = _quantities(rho, target, nearest), _quantities(samples, target, nearest)
        ends = {name: uncertainty.interval(values[name], each) for name, each in sampled.items()}
        return cls(
            error={name: each.std(axis=0) for name, each in sampled.items()},
            low={name: low for name, (low, _) in ends.items()},
            high={name: high for name, (_, high) in ends.items()},
        )

    def covering(self, fitted: StateFit, suspects: Sequence[Suspect], target: Array | None, seed: int) -> "Bars":
        """Widen these to take in what the likeliest flaws allow, each by its chance of being the cause."""
        best = suspects[0].rank(fitted)
        likely = [each for each in suspects[:_MOST_SUSPECTS] if each.rank(fitted) >= best - RIVAL]
        # The evidence rests on priors that are only guesses, so the odds are taken at their square root.
        odds = np.exp([(each.rank(fitted) - best) / 2 for each in likely])
        values = _quantities(fitted.rho, target, measures.nearest_like(target, fitted.rho))
        allowed = [_allowed_by(each, values, target, seed) for each in likely]

        def typical(sizes: list[Array]) -> Array:
            return np.asarray(np.sqrt(np.average(np.square(sizes), axis=0, weights=odds)))

        error, low, high = {}, {}, {}
        for name, value in values.items():
            below = typical([np.maximum(value - each.low[name], 0) for each in allowed])
            above = typical([np.maximum(each.high[name] - value, 0) for each in allowed])
            error[name] = np.maximum(self.error[name], typical([each.error[name] for each in allowed]))
            low[name], high[name] = (
                np.minimum(self.low[name], value - below),
                np.maximum(self.high[name], value + above),
            )
        return Bars(error, low, high)

    def errors(self, bell_to_local: float | None) -> Errors:
        found: dict[str, Any] = {name: float(each) for name, each in self.error.items() if name in measures.MEASURES}
        if "stokes" in self.error:
            found["stokes"] = self.error["stokes"].tolist()
        return Errors(**found, rho=self.error["real"] + 1j * self.error["imag"], bell_to_local=bell_to_local)

    def intervals(self) -> Intervals:
        found: dict[str, Any] = {
            name: np.clip([self.low[name], self.high[name]], *limits).tolist()
            for name, limits in measures.ranges(photons_of(self.low["real"])).items()
            if name in self.low
        }
        return Intervals(**found, rho=[end["real"] + 1j * end["imag"] for end in (self.low, self.high)])


def _allowed_by(suspect: Suspect, values: dict[str, Array], target: Array | None, seed: int) -> Bars:
    """Resample the fit with a flaw. Its shift from the result's ``values`` counts as an error."""
    refit = replace(suspect.refit, rows=suspect.refit.rows.plus(suspect.doubt()))
    bars = Bars.of(refit.rho, resample(refit, _FLAW_RESAMPLES, seed, suspect.evidence.dispersion).rho, target)
    centres = _quantities(refit.rho, target, measures.nearest_like(target, refit.rho))
    shifts = {name: centre - values[name] for name, centre in centres.items()}
    return replace(bars, error={name: np.hypot(bars.error[name], shift) for name, shift in shifts.items()})


def _quantities(rho: Array, target: Array | None, nearest: Array | None) -> dict[str, Array]:
    lone = {"stokes": measures.stokes(rho)} if rho.shape[-1] == 2 else {}
    return measures.measure(rho, target, nearest) | lone | {"real": rho.real, "imag": rho.imag}
