"""Whether some states are many and varied enough to learn the analysers from."""

from collections.abc import Sequence

import numpy as np

from labctl.analysis.statefit import StateFit
from labctl.errors import InputError
from labctl.tomography.measures import trace_distance
from labctl.tomography.operators import PAULI, Array

FEWEST_STATES = 5
_ALIKE = 0.15  # States nearer than this trace distance count as one.


def alike(states: Sequence[Array]) -> list[list[int]]:
    """Group repeats of a state, which must be left out together for the test to mean anything."""
    groups: list[list[int]] = []
    for n, rho in enumerate(states):
        group = next((each for each in groups if trace_distance(states[each[0]], rho) < _ALIKE), None)
        if group is None:
            groups.append(group := [])
        group.append(n)
    return groups


def check_variety(fits: Sequence[StateFit], groups: Sequence[Sequence[int]]) -> None:
    remedy = "Eight varied states, some of them entangled, are enough."
    if len(groups) < FEWEST_STATES:
        held = (
            f"only {len(fits)} states"
            if len(groups) == len(fits)
            else f"states too similar, only {len(groups)} of them different"
        )
        raise InputError(
            f"Too few to self-calibrate: the sources hold {held}, and {FEWEST_STATES} are the least. {remedy}"
        )
    if sum(max(fit.dof, 0) for fit in fits) < 8 * FEWEST_STATES:
        raise InputError(
            "These sources have too few rows beyond the 16 that a state needs, so they cannot show a flaw. "
            "Use the standard or optimal protocol."
        )
    paulis = np.array([np.eye(2), *PAULI])
    indexed = np.array([fits[group[0]].rho for group in groups]).reshape(-1, 2, 2, 2, 2)
    correlations = np.einsum("sabcd,ica,jdb->sij", indexed, paulis, paulis).real
    for photon, stacked in (("A", correlations.swapaxes(1, 2)), ("B", correlations)):
        if np.linalg.svd(stacked.reshape(-1, 4), compute_uv=False)[-1] < 0.1 * np.sqrt(len(groups)):
            raise InputError(
                f"The states are too similar: photon {photon} keeps to one part of the Poincaré sphere. {remedy}"
            )
