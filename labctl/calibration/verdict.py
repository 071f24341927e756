"""Judging a fit: by its own counts, and by settings that it never saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from labctl.calibration.benchfit import BenchFit, Data
from labctl.records.calibrationfile import Check
from labctl.records.entries import Point
from labctl.tomography.operators import Array

SIGNIFICANCE = 0.001  # Several tests are made, and a sound bench should pass them all.
_MOST_FLICKER = 0.12  # More, with nothing else in a gate to vouch for it, is a wrong model.


@dataclass(frozen=True)
class Scatter:
    deviance: float
    dof: float

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.dof, self.deviance))

    @property
    def is_poor(self) -> bool:
        # Real benches scatter a little more than counting noise. That widens the errors; much more is a wrong model.
        return self.p_value < 1e-4 and self.deviance > 3 * self.dof

    def __str__(self) -> str:
        return f"deviance {self.deviance:.0f} on {self.dof:.0f} degrees of freedom"


def by_mode(found: BenchFit) -> dict[str, Scatter]:
    bell, is_pair = found.data.counted.bell[:, None], found.data.is_pair
    return {
        mode: Scatter(*found.scatter(own & is_pair)) for mode, own in (("local", ~bell), ("Bell", bell)) if own.any()
    }


def misfit(found: BenchFit) -> str | None:
    """Say why a fit is too poor to use, if it is."""
    for mode, scatter in by_mode(found).items():
        if scatter.is_poor:
            return f"the counts in {mode} mode do not follow the model ({scatter})."
    if found.likeliest_flicker > _MOST_FLICKER * (1 if found.data.counts.shape[1] == 1 else 3):
        return f"the counts scatter by {found.likeliest_flicker:.0%} about the model."
    return None


def doubts(found: BenchFit) -> list[str]:
    """List the signs of a flaw that the model lacks, in a fit that is still good enough to use."""
    data = found.data
    signs = [f"in {mode} mode ({each})" for mode, each in by_mode(found).items() if each.p_value < SIGNIFICANCE]
    if data.counts.shape[1] == 1 and found.repetition > 3:
        signs.append(f"by {found.likeliest_flicker:.1%}, alike in both gates of a setting")
    for mode, own in (("local", ~data.counted.bell), ("Bell", data.counted.bell)):
        cells = own[:, None] & ~data.is_pair
        if cells.any():
            singles = Scatter(*found.scatter(cells))
            excess = np.sqrt(max(singles.deviance / singles.dof - 1, 0) / max(data.counts[cells].mean(), 1))
            if singles.is_poor and excess > 0.01:
                signs.append(f"in the singles of {mode} mode, by {excess:.1%}")
    return [f"The model does not fit the counts {sign}." for sign in signs]


def predict(found: BenchFit, points: Sequence[Point]) -> tuple[Check, Array]:
    """Compare new points with the fit, given only the source's rate. Return also the counts that were expected."""
    old, data = found.data, Data(found.data.bench, found.data.emitter, points)
    drift = {name: guess for name, guess in data.nuisances(found.values).items() if name.startswith("stage.")}
    values = found.values | {name: guess.value for name, guess in drift.items()}
    signal, background = data.means(values)
    expected, names = signal + background, [*found.fit.values, *drift]
    slopes = np.array(
        [(sum(data.means(values | {name: values[name] + 1e-6})) - expected).ravel() / 1e-6 for name in names]
    )
    known = np.diag([0.0] * len(found.fit.values) + [guess.spread**2 for guess in drift.values()])
    known[: len(found.fit.values), : len(found.fit.values)] = found.fit.covariance
    dispersion = np.array([found.dispersion[old.counted.bell == bell][0] for bell in data.counted.bell])
    noise = (np.where(data.is_pair, 1, dispersion) * (np.maximum(expected, 0) + 1)).ravel()
    same_gate = np.kron(np.eye(len(points)), np.ones((data.counts.shape[1],) * 2))
    covariance = np.diag(noise) + slopes.T @ known @ slopes + found.flicker**2 * same_gate * np.outer(signal, signal)
    misses = (data.counts - expected).ravel()

    def chi_square(cells: Array) -> float:
        return float(misses[cells] @ np.linalg.solve(covariance[np.ix_(cells, cells)], misses[cells]))

    # The singles serve only to give each gate's rate.
    is_single = ~data.is_pair.ravel()
    dof = (expected / (expected + 1))[data.is_pair & (expected > 0)].sum() - (not data.has_singles)
    scatter = Scatter(chi_square(np.ones(len(misses), bool)) - chi_square(is_single), max(float(dof), 1))
    check = Check(
        settings=len({tuple(point.step.positions.values()) for point in points}),
        deviance=round(scatter.deviance, 2),
        dof=round(scatter.dof),
        p_value=float(f"{scatter.p_value:.3g}"),
        passed=scatter.p_value >= SIGNIFICANCE,
    )
    return check, expected
