"""From a wanted state to the positions of the source's controls and the preparation plates that make it."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from labctl.errors import InputError
from labctl.optics.elements import Positions
from labctl.optics.model import Optics, through
from labctl.optics.solve import MIN_FIDELITY, nearest_turn, refine, usable, within_limits
from labctl.tomography import states
from labctl.tomography.operators import Array

_TUNED_FIDELITIES = (0.9, 0.98)  # between which a tuned bench refuses a state
_SEEDS = 48


def prepare(optics: Optics, state: str | None) -> dict[str, float]:
    """Return the positions that make a state, if one is asked."""
    return next(preparations(optics, state, {})) if state and optics.bench.preparers else {}


def preparations(optics: Optics, state: str, near: Positions) -> Iterator[dict[str, float]]:
    """Yield the settings that make a state: a tuning's, those with the plates on their axes, and then the quickest."""
    controls, target = Preparers(optics, near), states.parse(state)
    if setting := optics.tuned_setting(state):
        yield {**setting, **optics.bench.slide_inserted}

    plain = np.array([[at[role] for role in controls.names] for at in _plain_settings(optics, target)])
    is_exact = np.abs(controls.kets(plain) @ target.conj()) ** 2 > 1 - 1e-9
    yield from map(controls.named, controls.allowed(plain[is_exact]))

    found, fidelity = refine(controls.kets, controls.seeds(_SEEDS), target, controls.periods / 180)
    if fidelity < _least_fidelity(optics):
        advice = "Every pure state is in reach with a pump, a compensator and preparation plates."
        if optics.emission is not None:  # Between two fibres, even those may not be enough.
            advice = "A tuning with that state as its target goes to the best that there is, and says what limits it."
        raise InputError(
            f"The bench {optics.bench.name} cannot prepare {state} from its source: the best fidelity is "
            f"{fidelity:.4f}. {advice}"
        )
    if not len(found := controls.allowed(found)):
        raise InputError(f"The setting that is needed lies outside the limits of {', '.join(controls.names)}.")
    yield from map(controls.named, controls.quickest_first(found))


def _least_fidelity(optics: Optics) -> float:
    """A source that was measured has real flaws, so a state need only come out about as well as the tuned one."""
    if optics.emission is None:
        return MIN_FIDELITY
    made = (
        (state, optics.through_preparation(optics.source_ket(at), at)) for state, at in optics.tuned_settings.items()
    )
    tuned = min((abs(np.vdot(states.parse(state), ket)) ** 2 for state, ket in made), default=1.0)
    return float(np.clip(tuned - 0.01, *_TUNED_FIDELITIES))


class Preparers:
    """The axes that prepare a state. Their settings are the rows of an array."""

    def __init__(self, optics: Optics, near: Positions) -> None:
        self._optics, self.names = optics, optics.bench.preparers
        self.motions = [optics.bench.motions[role] for role in self.names]
        self.periods = np.array([optics.period(role) for role in self.names], float)
        self.start = np.array([near.get(role, each.home) for role, each in zip(self.names, self.motions, strict=True)])
        # A compensator whose curve was measured no longer repeats itself, and must stay where that is known.
        self.ranges: dict[str, tuple[float, float]] = {}
        if (compensator := optics.compensator) and compensator.reach is not None:
            ends = compensator.zero + compensator.reach * np.array([-1, 1])
            low, high = np.clip(ends, *usable(optics.bench.motions["compensator"]))
            self.ranges["compensator"] = float(low), float(high)

    def at(self, settings: Array) -> dict[str, Array]:
        found = dict(zip(self.names, settings.T, strict=True))
        return found | {role: np.clip(found[role], *ends) for role, ends in self.ranges.items()}

    def kets(self, settings: Array) -> Array:
        at = self.at(settings)
        return self._optics.through_preparation(self._optics.source_ket(at), at)

    def named(self, setting: Array) -> dict[str, float]:
        return dict(zip(self.names, setting.round(6).tolist(), strict=True)) | self._optics.bench.slide_inserted

    def seeds(self, how_many: int) -> Array:
        """Draw settings evenly over each axis's period, or over its range."""
        spans = [self.ranges.get(role, (0, period)) for role, period in zip(self.names, self.periods, strict=True)]
        low, high = np.reshape(spans, (-1, 2)).T
        return np.asarray(low + np.random.default_rng(0).random((how_many, len(spans))) * (high - low))

    def allowed(self, settings: Array) -> Array:
        """Keep the settings that the limits allow, and bring each as near to the start as whole periods can."""
        repeats = np.array([role not in self.ranges for role in self.names], bool)
        repeating = [role for role in self.names if role not in self.ranges]
        kept = settings[within_limits(self._optics, repeating, settings[:, repeats])]
        for n, (role, column) in enumerate(self.at(kept).items()):
            is_fixed = role in self.ranges
            kept[:, n] = column if is_fixed else nearest_turn(self.motions[n], self.periods[n], column, self.start[n])
        return kept

    def quickest_first(self, settings: Array) -> Array:
        moves = (settings - self.start).T
        seconds = np.max([motion.move_s(move) for motion, move in zip(self.motions, moves, strict=True)], axis=0)
        return np.asarray(settings[seconds.argsort(kind="stable")])


def _plain_settings(optics: Optics, target: Array) -> Iterator[dict[str, float]]:
    """Yield settings that leave the work to the source, so that turning its controls does what one expects.

    In the first, the two arms' plates cancel: one delays V by three quarters of a wave and the other by one.
    """
    for hwp_b_deg, qwp_b_deg in product((0.0, 45.0), (90.0, 0.0)):
        angles = {"prep_hwp_a": 0.0, "prep_qwp_a": 0.0, "prep_hwp_b": hwp_b_deg, "prep_qwp_b": qwp_b_deg}
        at = {role: optics.elements[role].position(x) for role, x in angles.items() if role in optics.elements}
        hh, _, _, vv = through(optics.preparers, target, at, backward=True)
        for sign in (1, -1):  # The source must emit cos θ HH + exp(iφ) sin θ VV, with θ of either sign.
            theta_deg = sign * np.degrees(np.arctan2(abs(vv), abs(hh)))
            phi_deg = np.angle(np.round(sign * vv * hh.conj(), 12) + 0.0, deg=True)
            if "pump" in optics.elements:
                at["pump"] = optics.elements["pump"].position(theta_deg / 2)
            if optics.compensator:
                at["compensator"] = optics.compensator.zero + phi_deg / optics.compensator.phase_deg_per_unit
            yield dict(at)
