"""Moves that a user asks for: of some axes by name, or of the bench to a projector or a mode."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

from labctl.bench.benchfile import Bench
from labctl.errors import InputError, choose, quoted
from labctl.experiments.setup import Setup
from labctl.optics.preparing import prepare
from labctl.sequencer.layout import Layout
from labctl.tomography import states


@dataclass(frozen=True)
class Move:
    axes: dict[str, float]  # those that were named
    setting: str | None = None  # a projector, local or bell
    state: str | None = None

    @classmethod
    def asked(cls, bench: Bench, what: Any, position: Any, state: Any, axes: Mapping[str, Any]) -> Self:
        """Read the arguments of `OpenBench.move`."""
        if isinstance(what, Mapping):
            what, axes = None, {**what, **axes}
        elif position is not None:
            what, axes = None, {what: position, **axes}
        elif isinstance(what, str) and what.lower() in bench.axes:
            raise InputError(f"Give a position for {what}.")
        elif isinstance(what, str) and what.lower() in ("local", "bell"):
            what = what.lower()
        elif what is not None:
            what = states.canonical(states.as_text(what))
        has_state = state is not None and not (isinstance(state, str) and not state)
        if what is None and not has_state and not axes:
            raise InputError("Say what to move: axes with their positions, a projector, local or bell.")
        named = dict(_position(bench, axis, position) for axis, position in axes.items())
        return cls(named, what, states.as_text(state) if has_state else None)

    def targets(self, setup: Setup, start: Mapping[str, float]) -> dict[str, float]:
        """Return where the axes must go from ``start``. The calibration is needed only for a setting or a state."""
        found = prepare(setup.optics, self.state) if self.state else {}
        if self.setting in ("local", "bell"):
            found |= setup.optics.mode_positions(self.setting)
        elif self.setting:
            layout = Layout(setup.optics, {})
            found |= layout.steps([layout.visit(self.setting, 0)], start)[0].positions
        found |= self.axes
        setup.bench.check(found)
        return found


def _position(bench: Bench, axis: str, position: Any) -> tuple[str, float]:
    role = choose("axis of this bench", axis, bench.axes)
    named: dict[str, float] = bench.axes[role].mount.model_dump().get("positions") or {}
    try:
        return role, float(position if isinstance(position, Real) else named.get(str(position).lower(), str(position)))
    except ValueError:
        names = "".join(f" or {name}" for name in named)
        raise InputError(f"{quoted(position)} is not a position of {role}. Give a number{names}.") from None
