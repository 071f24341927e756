"""The light that a calibration or a check works with."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from labctl.bench.benchfile import Bench
from labctl.calibration import series
from labctl.errors import InputError
from labctl.experiments.base import Acquisition, Light
from labctl.optics.parameters import optics_for_moving
from labctl.optics.preparing import prepare
from labctl.optics.solve import nearest_turn
from labctl.records.calibrationfile import Calibration, optics_of, values_of
from labctl.records.runfolder import RunFolder
from labctl.records.tuning import Tuning
from labctl.tomography import states
from labctl.tomography.operators import TWO_PHOTONS, Array

_LEAST_CONCURRENCE = 0.7
_LIKE_THE_TARGET = 0.9  # of fidelity. The state is fitted, so its name need only be roughly right.


@dataclass(frozen=True)
class Reference:
    """Behind fibres no source gives a known state. The tuned state then serves, and is itself fitted.

    The axes that prepare it go to their ``setting`` and stay there, so ``bench`` is the bench without them.
    """

    bench: Bench
    state: str
    setting: dict[str, float] = field(default_factory=dict)

    @classmethod
    def through_fibres(cls, bench: Bench, calibration: Calibration | None, given: str | None) -> "Reference | None":
        """Return the tuned light if a tuning has found fibres, unless another state is ``given``.

        A bench with a pump plate has no other use for a given state, so there the target asks for the tuned light.
        """
        if not (calibration and (tuning := calibration.tuning)):
            return None
        is_asked_for = (
            given and "pump" in bench.axes and states.are_same(given, tuning.target) and not states.is_product(given)
        )
        return cls._tuned(bench, calibration, tuning) if is_asked_for or (tuning.fibres and not given) else None

    @classmethod
    def _tuned(cls, bench: Bench, calibration: Calibration, tuning: Tuning) -> "Reference":
        """Return the light as it is in the lab's own axes, whatever frame the tuning has."""
        stated = values_of(bench, calibration)
        values = {name: x for name, x in tuning.holding(bench, stated).items() if name not in tuning.frame}
        optics = optics_for_moving(bench, stated | values)
        setting = prepare(optics_of(bench, calibration), tuning.target)

        def ket_at(setting: Mapping[str, float]) -> Array:
            return optics.through_preparation(optics.source_ket(setting), setting)

        # Only an entangled reference is fitted. A product state would be believed, with all the tuning's errors.
        if "pump" in optics.elements and not _is_entangled(ket_at(setting)):
            balanced = np.array(optics.elements["pump"].position(22.5))
            setting["pump"] = round(float(nearest_turn(bench.motions["pump"], 45.0, balanced, setting["pump"])), 4)
        if not _is_entangled(ket := ket_at(setting)):
            raise InputError(
                "Behind fibres only entangled light can serve as a reference, and this source gives little. Bypass the "
                "fibres, and say what it then emits, as in --state HH."
            )
        is_like_target = abs(np.vdot(states.parse(tuning.target), ket)) ** 2 > _LIKE_THE_TARGET
        state = (
            tuning.target if is_like_target and not states.is_product(tuning.target) else states.describe(ket.round(3))
        )
        axes = {role: axis for role, axis in bench.axes.items() if role not in (*bench.preparers, "prep_slide")}
        return cls(replace(bench, axes=axes), state, setting)

    @classmethod
    def of(cls, folder: RunFolder, bench: Bench) -> "Reference":
        """Return that of a run."""
        assert folder.manifest.state
        calibration, state = folder.calibration, folder.manifest.state
        if calibration and calibration.tuning and folder.manifest.options.get("through_fibres"):
            return replace(cls._tuned(bench, calibration, calibration.tuning), state=state)
        return cls(bench, state)

    @contextmanager
    def prepared(self, acquisition: Acquisition) -> Iterator[None]:
        """Make the state, and afterwards put the axes back where the run found them."""
        engine = acquisition.engine
        if unrecorded := sorted(self.setting.keys() - engine.ledger.moved):
            engine.record("moved", axes=unrecorded)
        engine.station.move(self.setting)
        yield
        engine.station.move({role: x for role, x in acquisition.run.known_at_start().items() if role in self.setting})

    def light(self, calibration: Calibration | None) -> Light:
        known = series.knowledge_of(self.bench, calibration, self.state)
        shares = dict(zip(TWO_PHOTONS.states, (np.abs(known.resting_ket()) ** 2).tolist(), strict=True))
        # Fibres wander, so the shares of a tuned state are no ground for doubting the light.
        return Light(known.resting(), shares.get) if not self.setting else Light(self.setting)


def _is_entangled(ket: Array) -> bool:
    return bool(2 * states.schmidt(ket)[0].prod() > _LEAST_CONCURRENCE)
