"""How bright the source was in each gate of a scan, and how well that is known."""

from collections.abc import Mapping

import numpy as np

from labctl.analysis.pointarrays import PointArrays
from labctl.bench.readings import ACROSS
from labctl.optics.model import Optics
from labctl.tomography.fitting import Guess, fit_counts
from labctl.tomography.gates import FREE
from labctl.tomography.operators import TRACE, TRACELESS, Array

_FEWEST_GATES = 6  # Fewer leave the singles nothing over, once they have given each photon's polarization.


def follows_rate(optics: Optics) -> bool:
    """Tell whether each gate gets a rate of its own."""
    return len(optics.bench.pairs) > 1 or optics.flicker > 0


def gate_rates(optics: Optics, counted: PointArrays) -> tuple[Array, Array]:
    """Return the source's relative rate in each gate, and its relative error."""
    ones, pairs = np.ones(len(counted.seconds)), optics.bench.pairs
    # The four pairs of a local setting add up to the rate, whatever the state.
    is_whole = ~counted.bell & (set(ACROSS) <= set(pairs))
    if is_whole.all():
        return ones, FREE * ones
    if counted.has_singles and len(ones) >= _FEWEST_GATES:
        # So do the two singles of an arm. A lone detector's singles need the calibration's word on the flicker.
        return _from_singles(optics, counted, FREE if len(pairs) > 1 else optics.flicker)
    spread = optics.flicker
    if is_whole.sum() > 1:
        totals = counted.pairs[is_whole].sum(axis=1) + 1
        spread = max(spread, float(np.log(totals / counted.seconds[is_whole]).std(ddof=1)))
    return ones, spread * ones


def _from_singles(optics: Optics, counted: PointArrays, flicker: float) -> tuple[Array, Array]:
    """Fit the singles with a state and efficiencies of their own, so that their stray light cannot bend the result."""
    operators = optics.operators(counted.positions(), counted.bell)
    exposure = counted.seconds[:, None] * counted.live_share(optics)[1]
    dark = exposure * [detector.dark_hz for detector in optics.detectors]
    mixed, by_state = operators.singles @ TRACE / 4, operators.singles @ TRACELESS.T
    gains = np.log(counted.singles.sum(axis=0) / (exposure * mixed).sum(axis=0))
    state_names = [f"state {n}" for n in range(15)]
    guesses = {name: Guess(0, 0.3) for name in state_names}
    guesses |= {name: Guess(gain, 3) for name, gain in zip(optics.bench.detectors, gains.tolist(), strict=True)}

    def means(values: Mapping[str, float]) -> tuple[Array, Array]:
        shares = mixed + by_state @ [values[name] for name in state_names]
        return exposure * shares * np.exp([values[name] for name in optics.bench.detectors]), dark

    rough = fit_counts(means, counted.singles, guesses, flicker=flicker, cushion=0.1 * counted.singles.mean())
    misses = ((counted.singles - rough.expected) ** 2 / np.maximum(rough.expected, 1)).sum()
    spare = counted.singles.size - len(counted.singles) - 5 - len(gains)
    dispersion = max(misses / max(spare, 1), 1)
    fit = fit_counts(means, counted.singles, guesses, start=rough.values, flicker=flicker, dispersion=dispersion)
    own = 1 / (fit.rate_information + flicker**-2)
    following = fit.rate_slopes * (fit.rate_information * own)[:, None]
    following -= following.mean(axis=0)  # An error that all gates share changes only the rate.
    variance = own + ((following @ fit.covariance) * following).sum(axis=1)
    return fit.rates / fit.rates.mean(), np.minimum(np.sqrt(variance), FREE)
