"""Coincidences of photons that were not born together."""

from typing import Any


def accidentals(singles_a: Any, singles_b: Any, seconds: Any, window_ns: Any) -> Any:
    """Return the chance coincidences in a gate, N_a N_b τ / t, for numbers or arrays. τ is the window's full width."""
    return singles_a * singles_b * 1e-9 * window_ns / seconds
