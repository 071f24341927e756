"""The counts that the light's path should give at some settings, and their noise."""

import math

import numpy as np

from labctl.bench.readings import ACROSS
from labctl.optics.elements import Positions
from labctl.tomography.countfit import CUSHION, Noise, independent, together
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Values
from labctl.tuning.lightpath import LightPath

RATE, DRIFT, PUMP_SWING = "light.ln_rate", "light.drift", "light.pump_swing"
_DRIFT_S = 300.0  # The drift is the change of the rate in this time.


class Forecast:
    """What the model expects of some settings in local mode. Only the pairs across the arms are used."""

    def __init__(self, path: LightPath, at: Positions, seconds: Array, elapsed_s: Array) -> None:
        optics, pairs = path.optics, path.bench.pairs
        self.path, self.at, self.seconds = path, optics.with_slack(at), seconds
        self.across = [n for n, pair in enumerate(pairs) if pair in ACROSS]
        coupling = optics.preparers[0].coupling(self.at) * optics.preparers[1].coupling(self.at)
        operators = optics.operators(at, np.zeros(len(seconds), bool)).pairs[:, self.across]
        self.operators = operators * (seconds * coupling)[:, None, None]
        # Each of these multiplies the rate by exp(its value × its slope).
        self.gains = {RATE: np.ones((1, 1)), DRIFT: np.clip(elapsed_s / _DRIFT_S, -3, 3)[:, None]}
        if "pump" in optics.elements:  # One crystal may be the brighter.
            self.gains[PUMP_SWING] = np.cos(np.radians(4 * at["pump"]))[:, None]
        for name in path.bench.detectors[2:]:
            self.gains[f"light.{name}"] = np.array([[name in pairs[n].split("-") for n in self.across]], float)

    def signal(self, values: Values) -> Array:
        """Return the true pairs of each gate (rows) and each pair of detectors."""
        states = self.path.states(values, self.at)
        gain = np.exp(sum(values[name] * slope for name, slope in self.gains.items()))
        return np.asarray((self.operators @ states[:, :, None])[:, :, 0] * gain)

    def noise(self, values: Values, means: Array) -> Noise:
        """Besides Poisson's, the rate may flicker, and a stray amplitude s that the model lacks may add to the light.

        A share p of the pairs then becomes |√p + s|², whose variance is about 4 p s².
        """
        means, pairs = np.maximum(means, 0) + CUSHION, math.exp(values[RATE]) * self.seconds[:, None]
        return Noise(independent(means), {"flicker": together(means), "stray": independent(4 * means * pairs)})
