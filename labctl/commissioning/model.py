"""What a guess at the wiring predicts, through the one model of the bench."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from labctl.bench import roles
from labctl.calibration.source import Emitter
from labctl.commissioning.evidence import Evidence
from labctl.commissioning.wiring import Wiring, two_positions
from labctl.optics.parameters import optics_from, stated_values
from labctl.tomography.operators import Array
from labctl.tomography.parameters import Values

# The small faults of a plate's mount, which are fitted and not guessed.
STRETCH, BACKLASH, CREEP = "stretch", "backlash_deg", "creep_deg"


class Model:
    def __init__(self, evidence: Evidence, wiring: Wiring) -> None:
        self.evidence, self.wiring = evidence, wiring
        self.bench = wiring.bench(evidence.bench)
        self.at = wiring.stands(self.bench, evidence.commanded)
        self.bell = self._is_at("splitter", "bell")
        self.inserted = self._is_at("prep_slide", "inserted")
        self.plates = [role for role in self.at if not two_positions(self.bench, role)]

    @cached_property
    def stated(self) -> dict[str, float]:
        """The delay is kept away from the dip, so the photons do not interfere."""
        return stated_values(self.bench) | {"dip.visibility": 0.0}

    def shares(self, source: str, values: Values) -> Array:
        """Return each column's rate at each setting, up to a factor and a background of its own."""
        optics, at = optics_from(self.bench, values), self._with_small_faults(values)
        light = Emitter(source, is_free=False, is_pure=True).arriving(optics, values, at, self.inserted)
        # The preparation plates' wedges count only while they are in the beam.
        coupling = np.where(self.inserted, optics.preparers[0].coupling(at) * optics.preparers[1].coupling(at), 1)
        operators, evidence, wiring = optics.operators(at, self.bell), self.evidence, self.wiring
        columns = [operators.pairs[:, self.bench.pairs.index(wiring.pair_on(pair))] for pair in evidence.bench.pairs]
        for named in evidence.detectors:
            columns.append(operators.singles[:, self.bench.detectors.index(wiring.detector_on(named))])
        return np.asarray(np.einsum("cni,ni,n->nc", np.array(columns), light, coupling))

    def _with_small_faults(self, values: Mapping[str, float]) -> dict[str, Array]:
        """A plate stands at (1 + stretch) · (position + backlash, if it came backward) + creep · progress."""
        at = dict(self.at)
        for role in self.plates:
            stretch, backlash, creep = (values.get(f"{role}.{name}", 0.0) for name in (STRETCH, BACKLASH, CREEP))
            trailing = backlash * self.evidence.came_backward[self.wiring.motor_of(role)]
            position = at[role] + np.sign(self.wiring.factor(role)) * trailing
            at[role] = (1 + stretch) * position + creep * self.evidence.progress
        return at

    def _is_at(self, role: str, name: str) -> Array:
        if role not in self.at:
            return np.zeros(len(self.evidence.seconds), bool)
        mount = self.bench.axes[role].mount
        assert isinstance(mount, roles.Splitter | roles.Slide)
        named = getattr(mount.positions, name)
        return np.asarray(np.abs(self.at[role] - named) < abs(sum(two_positions(self.bench, role)) / 2 - named))
