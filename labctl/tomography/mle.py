"""The likeliest state of Poisson counts, by Newton's method, for many sets of counts at once.

Each row's mean is

    μ = gate's rate · exp(gains · factors) · tr(design · X) + background,

where X = rate · ρ. X is written as S² with S Hermitian, so every iterate is physical and a zero eigenvalue is an
ordinary point. The cost f = Σ μ − n ln μ is convex in X, so with G its gradient

    f(X) − f(best) ≤ tr(GX) − min(0, λ_min(G)) · tr(X_best),

and tr(X_best) is at most the total count over the smallest eigenvalue of the summed design. A fit ends only when this
bound is under the tolerance. Inside the solver the counts are divided by their total, so that tr(X) is at most 1.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from labctl.errors import LabctlError
from labctl.tomography.gates import Gates, rate_deviances
from labctl.tomography.operators import Array, from_spectrum, space, space_of, to_coordinates, to_matrix, trace

MAX_STEPS = 300
_RESTART_EVERY = 30  # steps. A root with eigenvalues of both signs can stall, and the positive root does not.
_FREE_SPREAD = 10.0  # keeps a free factor finite when a handful of counts would send it to infinity
_BLOCK = 4096  # sets × rows worked on at once, so that they stay in the cache
_MANY_SETS = 64  # Fewer do not repay a table of products that is d² times the size of the design.


@dataclass(frozen=True)
class Solutions:
    """The first axis is the set of counts."""

    states: Array  # the coordinates of rate · ρ
    factors: Array
    rates: Array  # the source's relative rate in each gate, if the rows have gates
    means: Array
    penalty: Array  # the deviance of the factors and the rates under their priors
    gap: Array  # a bound on the log-likelihood still to gain

    @property
    def rho(self) -> Array:
        return to_matrix(self.states / trace(self.states)[:, None])


class _Data(NamedTuple):
    """Everything is over the total count of its set."""

    shares: Array  # the counts
    background: Array
    precision: Array  # of each factor's prior
    strength: Array  # of each gate's prior
    tolerance: Array


class _Point(NamedTuple):
    root: Array  # S
    factors: Array
    by_root: Array  # the matrix that takes A to (SA + AS) / 2
    state: Array  # X
    rates: Array
    gain: Array | float  # of each row, from the factors and its gate's rate
    signal: Array
    mean: Array
    cost: Array


class _Slope(NamedTuple):
    by_mean: Array  # ∂f/∂μ = 1 − n/μ
    by_state: Array  # G
    deficit: Array  # how far the lowest eigenvalue of G is below zero


def _only(kept: Array, bundle: Any) -> Any:
    """Return one of the bundles above for some of the sets."""
    return type(bundle)(*(part[kept] if isinstance(part, np.ndarray) else part for part in bundle))


class StateSolver:
    def __init__(
        self, design: Array, background: Array, gains: Array, spreads: Array, gates: Gates | None = None
    ) -> None:
        """``gains`` has a column for each factor, and ``spreads`` that factor's prior, which may be infinite."""
        self._space = space_of(design)
        self._scale = float(np.linalg.eigvalsh(to_matrix(design.sum(axis=0)))[0])
        self._design, self._background = design / self._scale, background
        self._gains, self._spreads, self._gates = gains, spreads, gates
        self._strength = gates.strength if gates else np.zeros(0)
        self._has_gains = bool(len(spreads) or gates)

    def solve(self, counts: Array, tolerance: float = 1e-3) -> Solutions:
        """Fit each row of ``counts``, or raise if the bound cannot be brought under ``tolerance``."""
        totals = np.maximum(counts.sum(axis=1, keepdims=True), 1e-9)
        shares = counts / totals
        shares[shares < 1e-13] = 0  # Computed counts hold rounding dust where they mean zero.
        data = _Data(
            shares=shares,
            background=self._background / totals + 1e-18,
            precision=np.minimum(self._spreads, _FREE_SPREAD) ** -2.0 / totals,
            strength=self._strength / totals,
            tolerance=np.maximum(tolerance / totals[:, 0], 1e-12),  # Beyond about 1e9 counts, rounding sets the floor.
        )
        factors = np.zeros((len(counts), len(self._spreads)))
        best, gap = self._converge(self._at(self._first_root(data, totals), factors, data), data)
        penalty = best.factors**2 @ self._spreads**-2.0
        if self._gates:
            penalty += rate_deviances(best.rates, self._strength).sum(axis=1)
        states = best.state * totals / self._scale
        return Solutions(states, best.factors, best.rates, best.mean * totals, penalty, gap * totals[:, 0])

    def _converge(self, point: _Point, data: _Data) -> tuple[_Point, Array]:
        """Step until every set is within its tolerance. Those that are drop out, so that the rest go faster."""
        best, gaps, unfinished = point, np.empty(len(point.root)), np.arange(len(point.root))
        for step in range(1, MAX_STEPS):
            slope = self._slope(point, data)
            gap = self._gap(point, slope, data)
            if (done := gap <= data.tolerance).any():
                if done.sum() == len(gaps):  # All at once, as a lone set always is.
                    return point, gap
                _put(best, unfinished[done], _only(done, point))
                gaps[unfinished[done]] = gap[done]
                if done.all():
                    return best, gaps
                unfinished = unfinished[~done]
                point, slope, data = (_only(~done, each) for each in (point, slope, data))
            if step % _RESTART_EVERY:
                point = self._descend(point, self._newton_step(point, slope, data), data)
            else:
                point = self._at(_positive_root(point.state, slope.deficit[:, None] * 1e-3), point.factors, data)
                # One count among billions makes the gradient noisy. The gap then reports the wider bound.
                faintest = np.where(data.shares > 0, data.shares, 1).min(axis=1)
                data = data._replace(tolerance=np.maximum(data.tolerance, 1e-15 / faintest))
        raise LabctlError(
            f"The fit did not converge in {MAX_STEPS} steps, so there is no result. "
            "The rows may barely determine the state; try --method linear."
        )

    def _first_root(self, data: _Data, totals: Array) -> Array:
        """Start from weighted least squares, with one set of weights for the whole batch."""
        typical = data.shares.mean(axis=0)
        weights = 1 / (typical + 0.01 * typical.mean() + 1e-12)
        pulls = ((data.shares - data.background) * weights) @ self._design
        state = np.linalg.solve(self._weighted_gram(weights[None])[0], pulls.T).T
        return _positive_root(state, 0.1 / np.sqrt(totals + 1))

    def _at(self, root: Array, factors: Array, data: _Data) -> _Point:
        by_root = self._times(root)
        state = (by_root @ root[:, :, None])[:, :, 0]
        gain: Any = np.exp(np.clip(factors @ self._gains.T, -30, 30)) if factors.size else 1.0
        signal, rates = np.abs(state @ self._design.T) * gain, data.strength
        if gates := self._gates:
            # Each rate is at its best for this state, so the search need not carry them.
            rates = gates.likeliest(data.shares, signal, data.background, data.strength)
            gain, signal = gain * rates[:, gates.of_row], signal * rates[:, gates.of_row]
        mean = signal + data.background
        cost = (mean - data.shares * np.log(mean)).sum(axis=1)
        if factors.size:
            cost += (data.precision * factors**2).sum(axis=1) / 2
        if gates:
            cost += rate_deviances(rates, data.strength).sum(axis=1) / 2
        return _Point(root, factors, by_root, state, rates, gain, signal, mean, cost)

    def _slope(self, point: _Point, data: _Data) -> _Slope:
        by_mean = 1 - data.shares / point.mean
        by_state = (by_mean * point.gain) @ self._design
        return _Slope(by_mean, by_state, np.maximum(-np.linalg.eigvalsh(to_matrix(by_state))[:, 0], 0))

    def _gap(self, point: _Point, slope: _Slope, data: _Data) -> Array:
        """Return the bound at the head of this file."""
        along_state = np.abs((slope.by_state * point.state).sum(axis=1))
        if not self._has_gains:
            return np.asarray(along_state + slope.deficit)
        # The bound holds at these factors, and the last term asks that they be stationary too.
        unsettled = np.abs(self._by_factors(point, slope, data)).sum(axis=1)
        return np.asarray(along_state + slope.deficit / np.min(point.gain, axis=1) + unsettled)

    def _by_factors(self, point: _Point, slope: _Slope, data: _Data) -> Array:
        return np.asarray((slope.by_mean * point.signal) @ self._gains + data.precision * point.factors)

    def _newton_step(self, point: _Point, slope: _Slope, data: _Data) -> Array:
        """Return the move of the root and then the factors.

        With J the product with S, X = J S. So the gradient in S is 2 J G, and the Hessian is 4 J H J plus twice the
        product with G, where H = Σ (n/μ²) design ⊗ design is the Hessian in X.
        """
        curvature = data.shares / point.mean**2
        hessian = point.by_root @ self._weighted_gram(4 * point.gain**2 * curvature) @ point.by_root
        # Lifting the gradient's spectrum above zero keeps the Hessian positive away from the optimum.
        lifted = slope.by_state + (1.2 * slope.deficit + 1e-13)[:, None] * self._space.identity
        hessian += self._times(2 * lifted)
        gradient = 2 * (point.by_root @ slope.by_state[:, :, None])
        if not self._has_gains:
            return np.asarray(-np.linalg.solve(hessian, gradient)[:, :, 0])
        gradient = np.concatenate([gradient, self._by_factors(point, slope, data)[:, :, None]], axis=1)
        # The exact Hessian ends the search in a few steps. Far from the optimum it can point uphill, which the one
        # without the slope's term cannot.
        safe = curvature * point.signal
        move = -np.linalg.solve(self._with_gains(hessian, point, data, safe + slope.by_mean), gradient)
        if (is_uphill := (move * gradient).sum(axis=1, keepdims=True) >= 0).any():
            move = np.where(is_uphill, -np.linalg.solve(self._with_gains(hessian, point, data, safe), gradient), move)
        return np.asarray(move[:, :, 0])

    def _with_gains(self, hessian: Array, point: _Point, data: _Data, weight: Array) -> Array:
        """Border the root's Hessian with the factors', and take out what the gates' rates do by following both.

        ``weight`` is each row's ∂²f / ∂signal ∂ln(gain).
        """
        with_state, with_factor = weight * point.gain, (weight * point.signal)[:, :, None] * self._gains
        cross = 2 * point.by_root @ (self._design.T @ (with_state[:, :, None] * self._gains))
        corner = self._gains.T @ with_factor + data.precision[:, :, None] * np.eye(len(self._spreads))
        hessian = np.block([[hessian, cross], [cross.swapaxes(1, 2), corner]])
        if gates := self._gates:
            with_root = 2 * gates.total(with_state[:, :, None] * self._design, axis=1) @ point.by_root
            shared = np.concatenate([with_root, gates.total(with_factor, axis=1)], axis=2)
            own = gates.total(data.shares * (point.signal / point.mean) ** 2) + data.strength
            hessian -= (shared / own[:, :, None]).swapaxes(1, 2) @ shared
        return hessian

    def _descend(self, point: _Point, move: Array, data: _Data) -> _Point:
        """Shorten each set's move until it lowers the cost."""
        size = self._space.size
        trial = self._at(point.root + move[:, :size], point.factors + move[:, size:], data)
        # Newton climbs back only slowly from a mean that is crushed far below its count.
        lowest = 0.05 * np.minimum(point.mean, data.shares)
        for _ in range(60):
            worse = ~(trial.cost <= point.cost + 1e-14) | (trial.mean < lowest).any(axis=1)
            if not worse.any():
                break
            move[worse] *= 0.4
            root, factors = point.root[worse] + move[worse, :size], point.factors[worse] + move[worse, size:]
            _put(trial, worse, self._at(root, factors, _only(worse, data)))
        return trial

    def _times(self, operators: Array) -> Array:
        """Return, for each operator A, the matrix that takes the coordinates of B to those of (AB + BA) / 2."""
        return (operators @ _jordan_products(self._space.photons)).reshape(-1, self._space.size, self._space.size)

    def _weighted_gram(self, weights: Array) -> Array:
        """Return designᵀ · diag(w) · design for each row w of ``weights``."""
        if len(weights) >= _MANY_SETS:
            return (weights @ self._products).reshape(-1, self._space.size, self._space.size)
        rows = _BLOCK // len(weights)
        total = _gram(self._design[:rows], weights[:, :rows])
        for first in range(rows, len(self._design), rows):
            total += _gram(self._design[first : first + rows], weights[:, first : first + rows])
        return total

    @cached_property
    def _products(self) -> Array:
        return np.reshape(self._design[:, :, None] * self._design[:, None, :], (len(self._design), -1))


def _gram(design: Array, weights: Array) -> Array:
    return np.asarray((design * weights[:, :, None]).swapaxes(1, 2) @ design)


def _put(whole: _Point, places: Array, part: _Point) -> None:
    for old, new in zip(whole, part, strict=True):
        if isinstance(old, np.ndarray):
            old[places] = new


@cache
def _jordan_products(photons: int) -> Array:
    """Return Re tr(Bᵢ Bⱼ Bₖ) of the basis matrices, with j and k as one axis."""
    basis = space(photons).basis
    return np.ascontiguousarray(np.einsum("iab,jbc,kca->ijk", basis, basis, basis).real.reshape(len(basis), -1))


def _positive_root(state: Array, floor: Array) -> Array:
    values, vectors = np.linalg.eigh(to_matrix(state))
    size = np.maximum(values[:, -1:], 1e-3)
    return to_coordinates(from_spectrum(np.sqrt(np.maximum(values, floor * size)), vectors))


def deviances(counts: Array, means: Array) -> Array:
    """Return each row's Poisson deviance, 2 (n ln(n/μ) − n + μ): twice its log-likelihood ratio to a perfect fit."""
    logs = np.log(np.where(counts > 0, counts, 1.0) / np.maximum(means, 1e-300))
    return np.asarray(np.maximum(2 * (counts * logs - counts + means), 0))


def residuals(counts: Array, means: Array) -> Array:
    """Return signed deviance residuals, which are near standard normal for a good fit."""
    return np.asarray(np.sign(counts - means) * np.sqrt(deviances(counts, means)))
