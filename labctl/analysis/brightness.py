"""How bright the source was in each gate of a scan, and how well that is known.

Singles are many, so they show a flicker well. But most have lost their partner and some never had one, so the pairs
get a say in how far they are believed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc

from labctl.analysis.noise import Columns, bench_noise
from labctl.analysis.pointarrays import PairCounts, PointArrays
from labctl.bench.readings import ACROSS
from labctl.optics.model import Optics
from labctl.optics.quantities import NOISES
from labctl.tomography.countfit import CountFit, Noise, fit_counts
from labctl.tomography.gates import FREE
from labctl.tomography.operators import TWO_PHOTONS, Array
from labctl.tomography.parameters import Parameter, Values

_FEWEST_GATES = 6  # Fewer leave the singles nothing over, once they have given each photon's polarization.
_LEARNT = ("flicker", "noise.stray_light_hz", "noise.singles_coupling")  # The scan may show more than the calibration.
_SURPRISE = 0.05  # the chance below which the pairs' own scatter overrules the calibration's


@dataclass(frozen=True)
class Brightness:
    """Each array has an entry for each gate."""

    rates: Array  # relative to their mean
    spreads: Array  # how well each is known, relative to its size
    # By how much ln(rate) may be wrong in all the gates together, if the singles prove a poor guide.
    unconfirmed: Array | None = None


def follows_rate(optics: Optics) -> bool:
    """Tell whether each gate gets a rate of its own."""
    return len(optics.bench.pairs) > 1 or optics.pair_scatter > 0


def brightness_of(optics: Optics, counted: PointArrays, checks_singles: bool) -> Brightness:
    """Without ``checks_singles`` they are believed outright, as by a calibration that did not measure their noise."""
    ones, pairs = np.ones(len(counted.seconds)), optics.bench.pairs
    # The four pairs of a local setting add up to the rate, whatever the state.
    is_whole = ~counted.bell & (set(ACROSS) <= set(pairs))
    if is_whole.all():
        return Brightness(ones, FREE * ones)
    found = Brightness(ones, optics.pair_scatter * ones)
    # So do the two singles of an arm. A lone detector's singles need the calibration's word that the source flickers.
    if counted.has_singles and len(ones) >= _FEWEST_GATES and (len(pairs) > 1 or optics.flicker > 0):
        found = _from_singles(optics, counted, checks_singles)
        if not checks_singles:
            return found
    if is_whole.sum() > 2:
        found = _with_scatter_of_sums(found, optics, counted, is_whole)
    return found


def _from_singles(optics: Optics, counted: PointArrays, checks_singles: bool) -> Brightness:
    """Return the best guess of each gate's flicker, v sᵀ V⁻¹ r, whose variance is v = f² / (1 + f² sᵀ V⁻¹ s).

    Here s is the signal, r are the misses, f is the flicker's size, and V is the covariance of all the other noise.
    """
    sizes = [replace(each, centre=optics.noise[each.name], low=optics.noise[each.name]) for each in NOISES]
    sizes = [each if each.name in _LEARNT else replace(each, high=each.low) for each in sizes]
    if not checks_singles:
        flicker = FREE if len(optics.bench.pairs) > 1 else optics.flicker
        sizes = [Parameter("flicker", flicker, 1, flicker, flicker), *sizes[1:]]
    fitted, signal = _fit_singles(optics, counted, sizes)
    flicker, weights = fitted.sizes["flicker"], np.linalg.inv(fitted.noise.covariance(fitted.sizes, ["flicker"]))
    weighted = np.einsum("gi,gij->gj", signal, weights)
    variance = flicker**2 / (1 + flicker**2 * (weighted * signal).sum(axis=1))
    by_miss = variance[:, None] * weighted
    rates = np.maximum(1 + (by_miss * fitted.misses).sum(axis=1), 0.01)
    following = np.einsum("gi,gip->gp", by_miss, fitted.slopes)  # how the guess moves with the fit's own errors
    following -= following.mean(axis=0)  # An error that all gates share changes only the rate.
    variance += ((following @ fitted.covariance) * following).sum(axis=1)
    spreads = np.minimum(np.sqrt(variance / rates**2 + optics.noise["noise.pair_flicker"] ** 2), FREE)
    if not checks_singles or flicker <= 1.5 * optics.flicker:  # A scan of a few dozen gates may well show so much.
        return Brightness(rates / rates.mean(), spreads)
    # The calibration has confirmed only a share of this flicker. The rest may be the source's, or the room's.
    log_rates, doubtful = np.log(rates) - np.log(rates).mean(), 1 - (optics.flicker / flicker) ** 2
    return Brightness(rates / rates.mean(), spreads, doubtful * log_rates)


def _fit_singles(optics: Optics, counted: PointArrays, sizes: list[Parameter]) -> tuple[CountFit, Array]:
    """Fit the singles with a state and efficiencies of their own, so that their stray light cannot bend the result.

    Return also the part of each count that comes from the source.
    """
    detectors, operators = optics.bench.detectors, optics.operators(counted.positions(), counted.bell).singles
    exposure = counted.seconds[:, None] * counted.live_share(optics)[1]
    unpolarized, by_state = operators @ TWO_PHOTONS.identity / 4, operators @ TWO_PHOTONS.traceless.T
    rates_hz = (counted.singles.sum(axis=0) / (exposure * unpolarized).sum(axis=0)).tolist()
    state = [Parameter(f"state {n}", 0, 0.3) for n in range(len(TWO_PHOTONS.traceless))]
    gains = [Parameter(name, hz, 3 * hz, 1e-3 * hz) for name, hz in zip(detectors, rates_hz, strict=True)]
    dark = exposure * [detector.dark_hz for detector in optics.detectors]

    def signal(values: Values) -> Array:
        shares = unpolarized + by_state @ [values[each.name] for each in state]
        return np.asarray(exposure * shares * [values[name] for name in detectors])

    def noise(values: Values, means: Array) -> Noise:
        no_mounts = np.zeros((*means.shape, 0))  # Their scatter is learnt as the singles' own.
        return bench_noise(
            Columns((), detectors, detectors), means, means - dark, counted.seconds, counted.bell, no_mounts, 1
        )

    found = fit_counts(counted.singles, lambda values: signal(values) + dark, state + gains, noise=noise, sizes=sizes)
    return found, found.expected - dark


def _with_scatter_of_sums(found: Brightness, optics: Optics, counted: PointArrays, is_whole: Array) -> Brightness:
    """Widen the spreads if the sums of the four pairs scatter more than they allow."""
    across = [optics.bench.pairs.index(pair) for pair in ACROSS]
    counts = PairCounts.of(optics, counted.points)
    true_hz = ((counts.counts - counts.background)[:, across] / counts.exposure_s[:, across]).sum(axis=1)
    misses = np.log(np.maximum(true_hz, 1 / counted.seconds) / found.rates)[is_whole]
    variance = (1 / (counted.pairs[:, across].sum(axis=1) + 1) + found.spreads**2)[is_whole]
    explained = np.column_stack([np.ones(len(is_whole)), *([] if found.unconfirmed is None else [found.unconfirmed])])
    weighted, scaled = explained[is_whole] / np.sqrt(variance)[:, None], misses / np.sqrt(variance)
    left = scaled - weighted @ np.linalg.lstsq(weighted, scaled, rcond=None)[0]
    chi_square, spare = float(left @ left), len(left) - weighted.shape[1]
    if chdtrc(spare, chi_square) > _SURPRISE:
        return found
    further = math.sqrt((chi_square / spare - 1) / np.mean(1 / variance))
    return replace(found, spreads=np.hypot(found.spreads, further))
