"""The state that a result is compared with."""

import re
from dataclasses import dataclass

import numpy as np

from labctl.errors import InputError, quoted
from labctl.tomography import states
from labctl.tomography.operators import Array, density, one_photon_of, photons_of


@dataclass(frozen=True)
class Target:
    name: str
    state: Array | None = None  # a ket or a matrix; without one, the name is read with the source's handedness

    @classmethod
    def of(cls, given: object) -> "Target":
        """Take a ket or a density matrix as an array or nested lists."""
        try:
            array = np.array(given.full() if hasattr(given, "full") else given, complex).squeeze()  # as QuTiP has it
        except (TypeError, ValueError):
            raise InputError(f"The target should be a name, a path, a ket or a matrix, not {quoted(given)}.") from None
        if array.ndim == 2:
            return cls.of_matrix("the given matrix", states.checked_matrix(array, "The target"))
        if array.shape not in ((2,), (4,)) or not 0 < np.linalg.norm(array) < np.inf:
            raise InputError("A target ket needs 4 amplitudes, or 2 for one photon, and not all zero.")
        return cls("the given ket", array / np.linalg.norm(array))

    @classmethod
    def of_matrix(cls, name: str, matrix: Array) -> "Target":
        if (lowest := np.linalg.eigvalsh(matrix)[0]) < -0.005:
            raise InputError(f"The target, {name}, has the negative eigenvalue {lowest:.3f}, so it is no state.")
        return cls(name, matrix)

    def as_pure_state(self) -> str:
        if self.state is not None and self.state.ndim == 2:
            raise InputError(
                f"This run can be compared only with a pure state, such as Phi+, and not with {self.name}."
            )
        return states.as_text(self.name if self.state is None else self.state)

    def for_photons(self, photons: int, right_circular: str) -> Array:
        """Return the ket or matrix. For one photon, a two-photon target gives photon A's part."""
        state = self.state
        if state is None and photons == 1 and not re.search("[hvdalr]{2}|p[hs]i|[φψ]", self.name.lower()):
            return states.parse(self.name, right_circular, photons)
        if state is None:
            state = states.parse(self.name, right_circular)
        if photons_of(state) == photons:
            return state
        if photons == 2:
            raise InputError("The target is a state of one photon, and the counts are of two.")
        return one_photon_of(density(state) if state.ndim == 1 else state, 0)
