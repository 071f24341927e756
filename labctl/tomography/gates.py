"""A rate of the source for each gate, shared by the counts that were taken in it.

The rates have a gamma prior of mean 1, which acts as one more count in each gate: ``strength`` pairs seen where
``strength`` were expected. Its relative spread is 1/√strength.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from labctl.tomography.operators import Array

FREE = 1.0  # a spread so wide that the rate is left to the gate's own counts


@dataclass(frozen=True)
class Gates:
    starts: Array  # the first row of each gate
    of_row: Array
    strength: Array

    @classmethod
    def of(cls, numbers: Array, spreads: Array) -> Self:
        """Group neighbouring rows that have one number. ``spreads`` has an entry for each row."""
        is_first = np.diff(numbers, prepend=numbers[0] - 1) != 0
        starts = np.flatnonzero(is_first)
        return cls(starts, np.cumsum(is_first) - 1, np.clip(spreads[starts], 1e-4, FREE) ** -2.0)

    @property
    def is_free(self) -> Array:
        return np.asarray(self.strength <= FREE**-2)

    def total(self, values: Array, axis: int = -1) -> Array:
        return np.add.reduceat(values, self.starts, axis=axis)

    def likeliest(self, counts: Array, signal: Array, background: Array, strength: Array) -> Array:
        """Return each gate's rate. ``strength`` is in the unit of the counts."""
        expected = self.total(signal) + strength
        rates = (self.total(counts) + strength) / expected
        # That is exact with no background, and too high with one. From above, Newton's steps cannot overshoot.
        for _ in range(30):
            mean = rates[..., self.of_row] * signal + background
            credited = counts * signal / mean
            surplus = rates * (self.total(credited) - expected) + strength
            step = surplus / np.minimum(self.total(credited * background / mean) - expected, -strength / rates)
            rates = rates - step
            if np.abs(step / rates).max() < 1e-9:
                break
        return np.asarray(rates)


def rate_deviances(rates: Array, strength: Array) -> Array:
    """Return what each gate's rate costs under its prior."""
    return np.asarray(2 * strength * (rates - 1 - np.log(rates)))
