"""How far apart two measured states are, and whether their errors can explain that."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from labctl.analysis.estimate import FitSettings, estimate
from labctl.errors import InputError
from labctl.records.dataset import Dataset
from labctl.records.keyed import Keyed
from labctl.records.result import Result
from labctl.tomography.measures import measure, trace_distance
from labctl.tomography.operators import Array, from_spectrum, photons_of

MOST_TESTED = 4  # sources. Error bars take most of the time, and many pairs would raise false alarms.
_FALSE_ALARMS = 0.05
_DRAWS = 1000
_SIMULATED = ("simulated", "emulated")


@dataclass(frozen=True, kw_only=True, eq=False)
class Difference(Keyed):
    """``expected_distance`` and ``differ`` are None unless both results have error bars."""

    first: str
    second: str
    trace_distance: float
    fidelity: float  # Uhlmann's, squared
    expected_distance: float | None  # the mean trace distance that the errors alone would give
    differ: bool | None  # whether by more than their errors
    finding: str


def difference(first: Result, second: Result) -> Difference:
    """Compare two results, whose errors are taken to be independent."""
    one, other = _matrix(first), _matrix(second)
    if one.shape != other.shape:
        raise InputError(
            f"{first.source} and {second.source} are of different numbers of photons, so they cannot be compared."
        )
    distance, expected, differ = float(trace_distance(one, other)), None, None
    if first.errors and second.errors:
        # The errors of an element's real and imaginary parts are held as the two parts of one complex number.
        ours, theirs = first.errors.rho, second.errors.rho
        errors = np.hypot(ours.real, theirs.real) + 1j * np.hypot(ours.imag, theirs.imag)
        expected, differ = _expected_distance(errors), _is_beyond(one - other, errors)
    return Difference(
        first=first.source,
        second=second.source,
        trace_distance=distance,
        fidelity=min(float(measure(_physical(one), _physical(other))["fidelity"]), 1.0),
        expected_distance=expected,
        differ=differ,
        finding=_verdict(f"{first.source} and {second.source}", distance, expected, differ) + _caveat(first, second),
    )


def differences(datasets: Sequence[Dataset]) -> list[Difference]:
    """Fit each source to all its rows, and compare every pair. Of many, compare each with the first, untested."""
    if len(datasets) <= MOST_TESTED:
        results = [estimate(each, None, FitSettings()) for each in datasets]
        return [difference(*pair) for pair in combinations(results, 2)]
    first, *others = (estimate(each, None, FitSettings(resamples=0)) for each in datasets)
    return [difference(first, other) for other in others]


def _matrix(result: Result) -> Array:
    if (rho := result.get("rho")) is None:
        raise InputError(f"{result.get('source', 'This result')} has no density matrix, so it cannot be compared.")
    return np.asarray(rho)


def _physical(rho: Array) -> Array:
    """Drop any negative eigenvalue of a linear inversion, for which the fidelity is not defined."""
    weights, kets = np.linalg.eigh(rho)
    weights = np.maximum(weights, 0)
    return from_spectrum(weights / weights.sum(), kets)


def _is_beyond(change: Array, errors: Array) -> bool:
    """Test Q = Σ |Δρᵢⱼ|² / Σ |σᵢⱼ|² against χ² / ν, where σ is the error of Δρ.

    By chance Q has the mean 1, however the elements' errors are correlated. Its spread does depend on that, and is
    widest for a protocol with no spare rows. In simulation, ν = 2 for one photon and 3 for two covers those too.
    """
    dof = photons_of(change) + 1
    limit = chdtri(dof, _FALSE_ALARMS) / dof
    return bool((np.abs(change) ** 2).sum() > limit * (np.abs(errors) ** 2).sum())


def _expected_distance(errors: Array) -> float:
    """Return the mean of ½ tr |Δρ| over Hermitian matrices whose elements are normal, with these errors."""
    real, imaginary = np.random.default_rng(0).standard_normal((2, _DRAWS, *errors.shape))
    drawn = real * errors.real + 1j * imaginary * errors.imag
    hermitian = np.triu(drawn) + np.triu(drawn, 1).conj().swapaxes(1, 2)
    return float(trace_distance(hermitian, 0 * errors).mean())


def _verdict(both: str, distance: float, expected: float | None, differ: bool | None) -> str:
    if expected is None:
        return (
            f"{both} are a trace distance of {distance:.4f} apart, but without error bars for both it is not known "
            "whether that is more than chance."
        )
    outcome = "differ by more than their errors" if differ else "agree within their errors"
    return f"{both} {outcome}: the trace distance is {distance:.4f}, where the errors alone give about {expected:.4f}."


def _caveat(first: Result, second: Result) -> str:
    caveats = []
    if first.in_frame != second.in_frame:
        tuned = first if first.in_frame else second
        caveats.append(f"they are in different frames, as only {tuned.source} is in a tuned frame")
    elif first.in_frame:
        caveats.append("their tuned frames are the same only if no tuning came between them")
    if len(simulated := [each.source for each in (first, second) if each.origin in _SIMULATED]) == 1:
        caveats.append(f"only {simulated[0]} is simulated")
    if failed := [each.source for each in (first, second) if each.errors and each.fit and not each.fit.passed]:
        caveats.append(f"a failed fit test has widened the errors of {' and '.join(failed)}")
    return f" Note that {', and that '.join(caveats)}." if caveats else ""
