"""The ways in which a newly cabled bench can differ from its file, and what each does to the light's path."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.bench.described import DescribedCounter
from labctl.bench.readings import PAIRS
from labctl.tomography import states
from labctl.tomography.operators import Array

# Neighbours differ by 3%, which a fit can bridge.
_ANY_SCALE = [sign * round(float(size), 3) for size in np.geomspace(0.25, 4, 95) for sign in (1, -1)]
# With the zeros free, one of these is near any state of its kind, whatever fibres that has passed.
_ELLIPSES = [(np.cos(angle), 1j * np.sin(angle)) for angle in np.radians([0, 20, 40])]
_SOURCES = {
    "entangled": ["HH+VV", "HH+(0.707+0.707i)VV", "HH+iVV", "HH+(-0.707+0.707i)VV", "HH-VV"],
    "not entangled": [states.describe(np.kron(a, b)) for a in _ELLIPSES for b in _ELLIPSES],
}


@dataclass(frozen=True)
class Fault:
    """One difference between a bench and its file.

    swapped    The motors of two roles have changed places.
    inputs     Two detectors' cables have.
    reversed   A plate, or all those of an arm, turn the other way. Or a part has its two positions exchanged.
    scale      A plate turns ``size`` times as far as it should.
    stuck      A plate does not turn, or a part with two positions stays at ``size``.
    polariser  An arm's polariser passes the other polarization.
    order      The light meets the half-wave and the quarter-wave plates in the other order.
    source     The light is not in the state that it was said to be in.
    """

    kind: str
    names: tuple[str, ...]
    size: float = 0.0


@dataclass(frozen=True)
class Wiring:
    """A guess at the bench as it is. A plate's own faults are named by the plate, whichever motor turns it."""

    faults: tuple[Fault, ...] = ()

    def with_fault(self, fault: Fault) -> "Wiring":
        return Wiring((*self.faults, fault))

    def allows(self, fault: Fault) -> bool:
        """Tell whether a further fault makes sense beside these."""
        if fault.kind in ("swapped", "inputs"):
            return fault not in self.faults
        if fault.kind == "source":
            return all(each.kind != "source" for each in self.faults)
        if fault.kind == "stuck" and self.factor(fault.names[0]) != 1:
            return False
        return not any(self.has(fault.kind, name) or self.has("stuck", name) for name in fault.names)

    def sources(self, stated: str) -> list[str]:
        """Return the states of which the source emits roughly one."""
        return next((_SOURCES[each.names[0]] for each in self.faults if each.kind == "source"), [stated])

    def without(self, fault: Fault) -> "Wiring":
        return Wiring(tuple(each for each in self.faults if each != fault))

    def has(self, kind: str, name: str) -> Fault | None:
        return next((each for each in self.faults if each.kind == kind and name in each.names), None)

    def motor_of(self, role: str) -> str:
        """Return the role under which the file lists the motor that really moves a part."""
        for fault in reversed(self.faults):
            if fault.kind == "swapped":
                role = _exchanged(role, fault.names)
        return role

    def detector_on(self, named: str) -> str:
        """Return the detector that is really plugged into the input which the file gives to another."""
        for fault in self.faults:
            if fault.kind == "inputs":
                named = _exchanged(named, fault.names)
        return named

    def pair_on(self, named: str) -> str:
        detectors = set(map(self.detector_on, named.split("-")))
        return next(pair for pair in PAIRS if set(pair.split("-")) == detectors)

    def factor(self, role: str) -> float:
        """Return how far a plate turns for each degree that is asked of its motor."""
        if self.has("stuck", role):
            return 0.0
        scale = self.has("scale", role)
        return (scale.size if scale else 1.0) * (-1 if self.has("reversed", role) else 1)

    def stands(self, bench: Bench, commanded: Mapping[str, Array]) -> dict[str, Array]:
        """Return where each part really stands, as positions of a sound bench."""
        found = {}
        for role in commanded:
            position, ends = commanded[self.motor_of(role)], two_positions(bench, role)
            if not ends:
                found[role] = self.factor(role) * position
            elif stuck := self.has("stuck", role):
                found[role] = np.full(len(position), stuck.size)
            else:
                found[role] = sum(ends) - position if self.has("reversed", role) else position
        return found

    def bench(self, stated: Bench) -> Bench:
        """Return the bench with its real layout, and with the pairs of detectors that are really counted."""
        changes: dict[str, object] = {}
        for fault in self.faults:
            key = fault.names[0]
            if fault.kind == "order":
                changes[key] = getattr(stated.layout, key)[::-1]
            elif fault.kind == "polariser":
                changes[key] = _exchanged(getattr(stated.layout, key), "HV")
        counter = DescribedCounter(pairs=("A-B", *map(self.pair_on, stated.pairs)), delays_ns={})
        return replace(stated, layout=stated.layout.model_copy(update=changes), counter=counter)


def two_positions(bench: Bench, role: str) -> tuple[float, ...]:
    """Return the two positions of a part that is either in the beam or out of it, and nothing for a plate."""
    named = getattr(bench.axes[role].mount, "positions", None)
    return tuple(named.model_dump().values()) if named else ()


def common_faults(bench: Bench, axes: Sequence[str]) -> Iterator[Fault]:
    """Yield the faults that are always looked for. Of two that fit equally well, the earlier is the likelier."""
    for first, second in combinations(bench.detectors, 2):
        yield Fault("inputs", (first, second))
    # By hand, each plate is set by its name. Half-wave plates come first, as more benches have them.
    motors = sorted((role for role in axes if role not in bench.manual), key=lambda role: "hwp" not in role)
    for pair in combinations(motors, 2):
        if len({(bench.motions[role].unit, bool(two_positions(bench, role))) for role in pair}) == 1:
            yield Fault("swapped", pair)
    for role in sorted(axes, key=lambda role: "hwp" not in role):
        ends = two_positions(bench, role)
        yield from (Fault("stuck", (role,), end) for end in ends or [0.0])
        if ends or role != "output_plate":  # A half-wave plate does the same at 45° and at −45°.
            yield Fault("reversed", (role,))
        if role in motors and not ends:
            yield from (Fault("scale", (role,), size) for size in (2.0, 0.5))
    for arm in "ab":
        if len(plates := tuple(role for role in bench.analysers if role.endswith(arm))) > 1:
            yield Fault("reversed", plates)
        if f"{arm.upper()}2" not in bench.detectors and bench.has_bell_mode:
            yield Fault("polariser", (f"passes_{arm}",))
    if {"qwp_a", "hwp_a"} <= set(axes) or {"qwp_b", "hwp_b"} <= set(axes):
        yield Fault("order", ("analysis_order",))
    if set(roles.PREPARATION) <= set(axes):
        yield Fault("order", ("preparation_order",))


def is_default_source(state: str) -> bool:
    return states.canonical(state) == "HH"


def other_sources(bench: Bench) -> Iterator[Fault]:
    if "pump" not in bench.axes:  # That sets the state itself.
        yield from (Fault("source", (kind,)) for kind in _SOURCES)


def odd_scales(bench: Bench, axes: Sequence[str]) -> Iterator[Fault]:
    """Yield the faults that are looked for only when nothing else explains the counts."""
    for role in axes:
        if role in bench.analysers and role not in bench.manual:
            yield from (Fault("scale", (role,), size) for size in _ANY_SCALE)


def _exchanged(name: str, two: Sequence[str]) -> str:
    return {two[0]: two[1], two[1]: two[0]}.get(name, name)
