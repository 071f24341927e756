"""The one fit of free parameters: Levenberg and Marquardt's, with normal priors and bounds.

A scan, a calibration, a self-calibration, a check and a diagnosis differ only in the `Problem` that they bring.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from labctl.tomography.operators import Array
from labctl.tomography.parameters import Parameter, Priors, Values
from labctl.tomography.quadratic import Quadratic

MAX_STEPS = 60
_LONGEST_STEP = 5.0  # in spreads. A step far beyond the priors comes from a slope that cannot be trusted so far.
_DAMPINGS = 12  # tried in one step, each ten times the last
_WITHIN_ERRORS = 1.0  # of misfit. A fit that crawls along a curved valley is good enough with less than this to gain.
_NEGLIGIBLE = 1e-4  # of the misfit. Where that is large the model is wrong, and its exact minimum is of no interest.


class Problem(Protocol):
    """Counts, and how they depend on some parameters."""

    def expand(self, values: Array, priors: Priors) -> tuple[Quadratic, Priors]:
        """Return the counts' misfit near these values. Here a problem may revise its weights, and the priors."""

    def misfit(self, values: Array) -> float:
        """Return the counts' misfit, under the weights of the last expansion."""


@dataclass(frozen=True)
class Fit:
    priors: Priors
    values: dict[str, float]
    covariance: Array
    has_converged: bool

    @property
    def array(self) -> Array:
        return np.array(list(self.values.values()))

    @property
    def offsets(self) -> Array:
        """How far each value is from its prior's centre."""
        return np.asarray(self.array - self.priors.centres)

    def error(self, name: str) -> float:
        at = list(self.values).index(name)
        return math.sqrt(self.covariance[at, at])


def fit(problem: Problem, parameters: Iterable[Parameter], start: Values | None = None, tolerance: float = 0.05) -> Fit:
    """Minimise the misfit of the counts and the priors together, until less than ``tolerance`` is left to gain.

    The problem's last expansion is at the values that are returned.
    """
    priors, damping = Priors.of(parameters), 0.0
    values = np.array([each.clipped((start or {}).get(each.name, each.centre)) for each in priors.parameters])
    for steps_left in reversed(range(MAX_STEPS)):
        of_counts, priors = problem.expand(values, priors)
        whole = of_counts + priors.around(values)
        to_gain = whole.misfit - whole.at(whole.best_step(priors.lows - values, priors.highs - values))
        good_enough = tolerance if steps_left else max(tolerance, _WITHIN_ERRORS)
        has_converged = to_gain < max(good_enough, _NEGLIGIBLE * whole.misfit)
        if has_converged or not steps_left:
            break
        lower, gained, damping = _descend(problem, priors, whole, values, damping)
        if gained < tolerance / 10 and damping > 1:
            # No step helps, however short: the parabola promises what a kink or a bound does not allow.
            has_converged = True
            break
        values = lower
    return Fit(priors, priors.named(values), whole.covariance(), has_converged)


def _descend(
    problem: Problem, priors: Priors, whole: Quadratic, values: Array, damping: float
) -> tuple[Array, float, float]:
    """Shorten the parabola's step until it lowers the real misfit. Return the values, the gain and the next damping."""

    def misfit(at: Array) -> float:
        return problem.misfit(at) + priors.around(at).misfit

    before, units = misfit(values), priors.declared_spreads
    for _ in range(_DAMPINGS):
        damped = replace(whole, curvature=whole.curvature + np.diag(damping / units**2))
        step = damped.best_step(priors.lows - values, priors.highs - values)
        step /= max(np.abs(step / units).max() / _LONGEST_STEP, 1)
        if (after := misfit(values + step)) < before:
            return values + step, before - after, damping / 10
        damping = max(10 * damping, 1.0)
    return values, 0.0, damping
