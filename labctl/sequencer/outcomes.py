"""Which projector each pair of detectors counts, once that of the pair A-B is chosen."""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from labctl.bench.readings import ACROSS, WITHIN
from labctl.optics.model import Optics
from labctl.tomography import states
from labctl.tomography.operators import to_matrix


def further_projectors(optics: Optics, projector: str, mode: str, at: Mapping[str, float]) -> dict[str, str]:
    pairs = optics.bench.pairs
    if mode == "local":
        return {pair: label for pair, label in _basis_of(projector).items() if pair in pairs}
    # Photons that leave by different arms were antisymmetric, whichever of them was H.
    found = {"A2-B2": projector} if "A2-B2" in pairs else {}
    if within := [pair for pair in WITHIN if pair in pairs]:
        # Those that leave together were in another Bell state, which depends on how the plates made the first.
        plates = {role: position for role, position in at.items() if role != "delay"}
        operator = optics.operators(plates, np.array(True)).pairs[pairs.index(within[0])]
        _, a, b = states.schmidt(np.linalg.eigh(to_matrix(operator))[1][:, -1])
        label = states.describe((a.T @ b).ravel() / np.sqrt(2), 1e-9 if optics.has_perfect_plates else 0.005)
        found |= dict.fromkeys(within, label)
    return found


@lru_cache(maxsize=4096)
def _basis_of(projector: str) -> dict[str, str]:
    _, a, b = states.schmidt(states.parse(projector))
    return {pair: states.describe(np.kron(a[n // 2], b[n % 2])) for n, pair in enumerate(ACROSS) if n}
