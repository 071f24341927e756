"""What is new at each gate and at each move, as the covariance that it gives a bench's counts.

A block is all that was counted between two moves: one or more gates, each with its pairs and then its singles.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labctl.tomography.countfit import CUSHION, Noise, independent, together
from labctl.tomography.operators import Array

_LEAST_ALONE = 0.1  # the share of the singles that is taken to have no partner, even if every photon is detected


@dataclass(frozen=True)
class Columns:
    """The counts of one gate."""

    pairs: Sequence[str]
    detectors: Sequence[str]  # whose singles follow the pairs
    every_detector: Sequence[str]

    @property
    def is_pair(self) -> Array:
        return np.arange(len(self.pairs) + len(self.detectors)) < len(self.pairs)

    @property
    def took_part(self) -> Array:
        """(counts, every detector): 1 where a detector is behind a count."""
        behind = [pair.split("-") for pair in self.pairs] + [[name] for name in self.detectors]
        return np.array([[name in each for name in self.every_detector] for each in behind], float)


def bench_noise(
    columns: Columns, means: Array, signal: Array, seconds: Array, bell: Array, by_angle: Array, gates: int
) -> Noise:
    """Return the noise of blocks of so many ``gates``. The patterns are named as in `labctl.optics.quantities`.

    The first axis of each array is the gate. ``signal`` is the part of the ``means`` that comes from the source, and
    ``by_angle`` holds its slopes by each mount's angle, in its last axis.
    """
    is_pair, in_bell_mode = columns.is_pair, bell[:, None]
    pairs, singles, light = signal * is_pair, signal * ~is_pair, seconds[:, None] * ~is_pair

    by_detector = signal[:, :, None] * columns.took_part
    singles_by_detector = singles[:, :, None] * columns.took_part
    at_each_gate = {"flicker": together(signal)}
    at_each_move = {
        "noise.mount_deg": by_angle,
        "noise.coupling": by_detector,
        "noise.bell_coupling": (pairs + singles / 2) * in_bell_mode,  # A loss in each arm takes from the pairs twice.
        "noise.bell_mount_deg": by_angle * in_bell_mode[:, None],
    }
    if columns.detectors:  # Without singles, these cannot be told from those above.
        at_each_gate |= {
            "noise.pair_flicker": together(pairs),
            "noise.singles_flicker": together(singles),
            "noise.room_light_hz": together(light),
            "noise.stray_light_hz": independent(light**2),
        }
        at_each_move |= {
            "noise.singles_coupling": singles_by_detector,
            "noise.bell_pair_coupling": pairs * in_bell_mode,
            "noise.bell_singles_coupling": singles_by_detector * in_bell_mode[:, None],
        }
    patterns = {name: _each_gate(covariance, gates) for name, covariance in at_each_gate.items()}
    patterns |= {name: each_move(slopes, gates) for name, slopes in at_each_move.items()}
    return Noise(_each_gate(_counting(columns, np.maximum(means, 0)), gates), patterns)


def each_move(slopes: Array, gates: int) -> Array:
    """Return the blocks' covariance from draws that all of a block's gates share. The last axis may list several."""
    by_block = slopes.reshape(len(slopes) // gates, gates * slopes.shape[1], -1 if slopes.size else 0)
    return np.asarray(by_block @ by_block.swapaxes(1, 2))


def _each_gate(covariance: Array, gates: int) -> Array:
    """Return the blocks' covariance from that within each gate."""
    by_block, size = covariance.reshape(-1, gates, *covariance.shape[1:]), gates * covariance.shape[1]
    return np.reshape(np.einsum("bgij,gh->bgihj", by_block, np.eye(gates)), (-1, size, size))


def _counting(columns: Columns, means: Array) -> Array:
    """Return Poisson's covariance within a gate. A coincidence also counts once in each of its two singles."""
    pairs, singles = means[:, : len(columns.pairs)], means[:, len(columns.pairs) :]
    within = columns.took_part[: len(columns.pairs), : len(columns.detectors)]
    counted_in = np.hstack([np.eye(len(columns.pairs)), within])
    alone = np.maximum(singles - pairs @ within, _LEAST_ALONE * singles)
    shared = np.einsum("gp,pi,pj->gij", pairs, counted_in, counted_in)
    return np.asarray(shared + independent(np.hstack([0 * pairs, alone]) + CUSHION))
