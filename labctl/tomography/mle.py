"""Poisson maximum likelihood by Newton's method, for many sets of counts at once.

The unknown X = rate · ρ is written as S² with S Hermitian, so every iterate is physical and a zero
eigenvalue is an ordinary point. The cost f = Σ mean − count · log(mean) is convex in X, so with G its gradient

    f(X) − f(best) ≤ tr(GX) − min(0, λ_min(G)) · tr(X_best),

and tr(X_best) is at most the total count over the smallest eigenvalue of the summed operators.
A fit ends only when this bound is under the tolerance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from labctl.errors import LabctlError
from labctl.tomography.gates import Gates, rate_deviances
from labctl.tomography.operators import BASIS, TRACE, Array, from_spectrum, to_coordinates, to_matrix

MAX_STEPS = 300
_RESTART_EVERY = 30
_BLOCK = 4096  # sets × rows worked on at once, so that they stay in the cache
_MANY_SETS = 64  # Fewer do not repay a table of products that is 16 times the size of the design.
# (AB + BA)/2 in coordinates is (a @ _JORDAN).reshape(16, 16) @ b.
_JORDAN = np.einsum("iab,jbc,kca->ijk", BASIS, BASIS, BASIS).real.reshape(16, 256).copy()


@dataclass(frozen=True)
class Fits:
    """One entry for each set of counts."""

    states: Array  # (sets, 16) coordinates of rate · ρ
    factors: Array  # (sets, covariates) coefficients of the logarithm of the rate
    rates: Array  # (sets, gates) the source's relative rate in each gate, if the rows have gates
    means: Array  # (sets, rows) expected counts
    penalty: Array  # (sets,) the deviance of the factors and the rates under their priors
    gap: Array  # (sets,) bound on the log-likelihood still to gain

    @property
    def rho(self) -> Array:
        return to_matrix(self.states / (self.states @ TRACE)[:, None])


class _Data(NamedTuple):
    shares: Array  # counts over their total
    background: Array
    prior: Array  # the precision of each factor
    strength: Array  # of each gate's prior

    def take(self, keep: Array) -> "_Data":
        return _Data(*(part[keep] for part in self))


class _Point(NamedTuple):
    unknowns: Array  # the root S, then the factors
    multiply: Array  # the Jordan product with S
    state: Array
    rates: Array
    gain: Array | float
    signal: Array
    mean: Array
    cost: Array


class Likelihood:
    """The model ``mean = gate's rate · exp(covariates @ factors) · (design @ state) + background``.

    A factor is free, unless ``is_known`` marks it as one with a standard normal prior.
    """

    def __init__(
        self,
        design: Array,
        background: Array,
        covariates: Array | None = None,
        is_known: Array | None = None,
        gates: Gates | None = None,
    ) -> None:
        self._scale = float(np.linalg.eigvalsh(to_matrix(design.sum(axis=0)))[0])
        self._design = design / self._scale
        self._background = background
        self._covariates = np.zeros((len(design), 0)) if covariates is None else covariates
        self._free, self._gates = self._covariates.shape[1], gates
        self._is_known = np.zeros(self._free, bool) if is_known is None else is_known
        self._strength = gates.strength if gates else np.zeros(0)

    def fit(self, counts: Array, tolerance: float = 1e-3) -> Fits:
        """Fit each row of ``counts``, or raise if the bound cannot be brought under ``tolerance``."""
        totals = np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)
        shares, background = counts / totals, self._background / totals + 1e-18
        shares[shares < 1e-13] = 0  # Computed counts hold rounding dust where they mean zero.
        # A very weak prior keeps the factors finite when a handful of counts would send them to infinity.
        prior = np.where(self._is_known, 1, 0.01) / totals
        # Beyond about 1e9 counts, rounding sets the floor.
        allowed = np.maximum(tolerance / totals[:, 0], 1e-12)
        sets = len(counts)
        states, factors = np.empty((sets, 16)), np.empty((sets, self._free))
        means, gaps, left = np.empty(counts.shape), np.empty(sets), np.arange(sets)
        rates = np.empty((sets, len(self._strength)))
        data = _Data(shares, background, prior, self._strength / totals)
        point = self._at(self._first_guess(shares, background, totals), data)
        for step in range(1, MAX_STEPS):
            slope = 1 - data.shares / point.mean
            gradient = (slope * point.gain) @ self._design
            deficit = np.maximum(-np.linalg.eigvalsh(to_matrix(gradient))[:, 0], 0)
            gap = np.abs((gradient * point.state).sum(axis=1))
            if self._free or self._gates:
                # The bound holds at these factors; the last term asks that they be stationary too.
                gap += deficit / np.min(point.gain, axis=1)
                gap += np.abs(self._factor_gradient(point, slope, data)).sum(axis=1)
            else:
                gap += deficit
            done = gap <= allowed
            if done.any():
                at = left[done]
                states[at], factors[at] = point.state[done], point.unknowns[done, 16:]
                means[at], gaps[at], rates[at] = point.mean[done], gap[done], point.rates[done]
                if done.all():
                    penalty = factors**2 @ self._is_known
                    if self._gates:
                        penalty += rate_deviances(rates, self._strength).sum(axis=1)
                    return Fits(
                        states=states * totals / self._scale,
                        factors=factors,
                        rates=rates,
                        means=means * totals,
                        penalty=penalty,
                        gap=gaps * totals[:, 0],
                    )
                go = ~done
                point = _Point(*(part[go] if isinstance(part, np.ndarray) else part for part in point))  # type: ignore[arg-type]
                left, data, allowed = left[go], data.take(go), allowed[go]
                slope, gradient, deficit = slope[go], gradient[go], deficit[go]
            if step % _RESTART_EVERY:
                move = self._newton_step(point, data, slope, gradient, deficit)
                point = self._descend(point, move, data)
            else:
                # A root with eigenvalues of both signs can stall; the positive root of the same X does not.
                root = _positive_root(point.state, deficit[:, None] * 1e-3)
                point = self._at(np.hstack([root, point.unknowns[:, 16:]]), data)
                # One count among billions makes the gradient noisy; `gap` then reports the wider bound.
                faintest = np.where(data.shares > 0, data.shares, 1).min(axis=1)
                allowed = np.maximum(allowed, 1e-15 / faintest)
        raise LabctlError(
            f"The fit did not converge in {MAX_STEPS} steps, so there is no result. "
            "The rows may barely determine the state; try --method linear."
        )

    def gain(self, fit: Fits) -> Array | float:
        """Return what the first fit's factors and rates multiply each row by."""
        if not (self._free or self._gates):
            return 1.0
        return np.asarray(
            np.exp(self._covariates @ fit.factors[0]) * (fit.rates[0, self._gates.of_row] if self._gates else 1)
        )

    def redrawn_means(self, fit: Fits, generator: np.random.Generator, sets: int) -> Array:
        """Return the means of the first fit as other runs might have them, with each gate's rate from its prior."""
        means = fit.means[:1]
        if self._is_known.any() or self._gates:
            free = np.where(self._is_known, 0, fit.factors[0])
            signal = np.abs(self._design @ fit.states[0]) * self._scale * np.exp(self._covariates @ free)
            if gates := self._gates:
                drawn = generator.gamma(gates.strength, 1 / gates.strength, (sets, len(gates.starts)))
                signal = signal * np.where(gates.is_free, fit.rates[0], drawn)[:, gates.of_row]
            means = signal + self._background
        return np.broadcast_to(means, (sets, len(self._design)))

    def _first_guess(self, shares: Array, background: Array, totals: Array) -> Array:
        # Weighted least squares, with one set of weights for the whole batch.
        typical = shares.mean(axis=0)
        weights = 1 / (typical + 0.01 * typical.mean() + 1e-12)
        pulls = ((shares - background) * weights) @ self._design
        root = _positive_root(
            np.linalg.solve(self._weighted_gram(weights[None])[0], pulls.T).T, 0.1 / np.sqrt(totals + 1)
        )
        return np.hstack([root, np.zeros((len(root), self._free))]) if self._free else root

    def _at(self, unknowns: Array, data: _Data) -> _Point:
        root = unknowns[:, :16]
        multiply = (root @ _JORDAN).reshape(-1, 16, 16)
        state = (multiply @ root[:, :, None])[:, :, 0]
        gain: Any = np.exp(np.clip(unknowns[:, 16:] @ self._covariates.T, -30, 30)) if self._free else 1.0
        signal, rates = np.abs(state @ self._design.T) * gain, data.strength
        if gates := self._gates:
            # Each rate is at its best for this state, so the search need not carry them.
            rates = gates.likeliest(data.shares, signal, data.background, data.strength)
            gain, signal = gain * rates[:, gates.of_row], signal * rates[:, gates.of_row]
        mean = signal + data.background
        cost = (mean - data.shares * np.log(mean)).sum(axis=1)
        if self._free:
            cost += (data.prior * unknowns[:, 16:] ** 2).sum(axis=1) / 2
        if gates:
            cost += rate_deviances(rates, data.strength).sum(axis=1) / 2
        return _Point(unknowns, multiply, state, rates, gain, signal, mean, cost)

    def _factor_gradient(self, point: _Point, slope: Array, data: _Data) -> Array:
        return np.asarray((slope * point.signal) @ self._covariates + data.prior * point.unknowns[:, 16:])

    def _newton_step(self, point: _Point, data: _Data, slope: Array, gradient: Array, deficit: Array) -> Array:
        curvature = data.shares / point.mean**2
        in_state = self._weighted_gram(curvature * point.gain**2)
        # Lifting the gradient's spectrum above zero keeps the Hessian positive away from the optimum.
        lifted = gradient + (1.2 * deficit + 1e-13)[:, None] * TRACE
        hessian = 4 * (point.multiply @ in_state @ point.multiply) + 2 * (lifted @ _JORDAN).reshape(-1, 16, 16)
        pull = 2 * (point.multiply @ gradient[:, :, None])
        if not (self._free or self._gates):
            return np.asarray(-np.linalg.solve(hessian, pull)[:, :, 0])
        pull = np.concatenate([pull, self._factor_gradient(point, slope, data)[:, :, None]], axis=1)
        bent = curvature * point.signal
        # The exact Hessian ends the search in a few steps. Far from the optimum it can point uphill; this one cannot.
        move = -np.linalg.solve(self._with_gains(hessian, point, data, bent + slope), pull)
        if (uphill := (move * pull).sum(axis=1, keepdims=True) >= 0).any():
            move = np.where(uphill, -np.linalg.solve(self._with_gains(hessian, point, data, bent), pull), move)
        return np.asarray(move[:, :, 0])

    def _with_gains(self, hessian: Array, point: _Point, data: _Data, weight: Array) -> Array:
        """Border the root's Hessian with the factors', and take out what the gates' rates do by following both."""
        by_root, by_factor = weight * point.gain, (weight * point.signal)[:, :, None] * self._covariates
        cross = 2 * point.multiply @ (self._design.T @ (by_root[:, :, None] * self._covariates))
        corner = self._covariates.T @ by_factor + data.prior[:, :, None] * np.eye(self._free)
        hessian = np.block([[hessian, cross], [cross.swapaxes(1, 2), corner]])
        if gates := self._gates:
            with_root = 2 * gates.total(by_root[:, :, None] * self._design, axis=1) @ point.multiply
            shared = np.concatenate([with_root, gates.total(by_factor, axis=1)], axis=2)
            own = gates.total(data.shares * (point.signal / point.mean) ** 2) + data.strength
            hessian -= (shared / own[:, :, None]).swapaxes(1, 2) @ shared
        return hessian

    def _weighted_gram(self, weights: Array) -> Array:
        """Return designᵀ · diag(w) · design for each row w of ``weights``."""
        if len(weights) >= _MANY_SETS:
            return np.reshape(weights @ self._products, (-1, 16, 16))
        total, rows = np.zeros((len(weights), 16, 16)), _BLOCK // len(weights)
        for first in range(0, len(self._design), rows):
            block = self._design[first : first + rows]
            total += (block * weights[:, first : first + rows, None]).swapaxes(1, 2) @ block
        return total

    @cached_property
    def _products(self) -> Array:
        return np.reshape(self._design[:, :, None] * self._design[:, None, :], (-1, 256))

    def _descend(self, point: _Point, move: Array, data: _Data) -> _Point:
        trial = self._at(point.unknowns + move, data)
        # Newton climbs back only slowly from a mean crushed far below its count.
        lowest = 0.05 * np.minimum(point.mean, data.shares)
        for _ in range(60):
            worse = ~(trial.cost <= point.cost + 1e-14) | (trial.mean < lowest).any(axis=1)
            if not worse.any():
                break
            move[worse] *= 0.4
            again = self._at(point.unknowns[worse] + move[worse], data.take(worse))
            for whole, part in zip(trial, again, strict=True):
                if isinstance(whole, np.ndarray):
                    whole[worse] = part
        return trial


def _positive_root(state: Array, floor: Array) -> Array:
    values, vectors = np.linalg.eigh(to_matrix(state))
    size = np.maximum(values[:, -1:], 1e-3)
    return to_coordinates(from_spectrum(np.sqrt(np.maximum(values, floor * size)), vectors))


def deviances(counts: Array, means: Array) -> Array:
    """Return each row's Poisson deviance: twice its log-likelihood ratio to a perfect fit."""
    logs = np.log(np.where(counts > 0, counts, 1.0) / np.maximum(means, 1e-300))
    return np.asarray(np.maximum(2 * (counts * logs - counts + means), 0))


def residuals(counts: Array, means: Array) -> Array:
    """Return signed deviance residuals, which are near standard normal for a good fit."""
    return np.asarray(np.sign(counts - means) * np.sqrt(deviances(counts, means)))
