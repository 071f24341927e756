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

_FLAW_RESAMPLES = 200


@dataclass(frozen=True)
class Bars:
    """By measure, and by the real and the imaginary part of the matrix: the error, and the interval's two ends."""

    error: dict[str, Array]
    low: dict[str, Array]
    high: dict[str, Array]

    @classmethod
    def of(cls, rho: Array, samples: Array, target: Array | None) -> Self:
        values, sampled = _quantities(rho, target), _quantities(samples, target)
        ends = {name: uncertainty.interval(values[name], each) for name, each in sampled.items()}
        return cls(
            error={name: each.std(axis=0) for name, each in sampled.items()},
            low={name: low for name, (low, _) in ends.items()},
            high={name: high for name, (_, high) in ends.items()},
        )

    def covering(self, fitted: StateFit, suspects: Sequence[Suspect], target: Array | None, seed: int) -> "Bars":
        """Widen these to take in what each likely flaw allows. Its shift of the result counts as an error."""
        bars, values, best = self, _quantities(fitted.rho, target), suspects[0].rank(fitted)
        for suspect in [each for each in suspects[:2] if each.rank(fitted) > best - RIVAL]:
            refit = replace(suspect.refit, rows=suspect.refit.rows.plus(suspect.doubt()))
            samples = resample(refit, _FLAW_RESAMPLES, seed, suspect.evidence.dispersion)
            other, centre = Bars.of(refit.rho, samples.rho, target), _quantities(refit.rho, target)
            bars = Bars(
                error={
                    name: np.maximum(each, np.hypot(other.error[name], centre[name] - values[name]))
                    for name, each in bars.error.items()
                },
                low={name: np.minimum(each, other.low[name]) for name, each in bars.low.items()},
                high={name: np.maximum(each, other.high[name]) for name, each in bars.high.items()},
            )
        return bars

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


def _quantities(rho: Array, target: Array | None) -> dict[str, Array]:
    lone = {"stokes": measures.stokes(rho)} if rho.shape[-1] == 2 else {}
    return measures.measure(rho, target) | lone | {"real": rho.real, "imag": rho.imag}
