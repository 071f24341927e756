"""A part without a motor: labctl asks for the setting, and waits for Enter.

hwp_a: {driver: manual, kind: rotary}
"""

import sys
from contextlib import suppress
from typing import Annotated

from labctl.bench import Axis, AxisDriver, AxisStatus, Context, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import one_of

from .link import SILENT, Link

# The speeds are those of a person, for the plan's duration.
_BY_HAND = {
    "rotary": Motion(unit="deg", limits=(0, 360), speed_per_s=10, tolerance=1e-4, queue="operator"),
    "linear": Motion(unit="mm", limits=(0, 300), speed_per_s=0.2, tolerance=1e-6, queue="operator"),
    "flipper": Motion(unit="slot", limits=(1, 2), speed_per_s=0.2, tolerance=1e-4, queue="operator"),
}


class Manual(AxisDriver):
    needs_operator = True
    incidental = frozenset({"hand"})

    kind: Annotated[str, one_of("kind of manual part", _BY_HAND)] = "rotary"
    hand: str | None = None  # Set by `labctl emulate`: the port of an emulated hand that makes each setting.

    def motion(self) -> Motion:
        return _BY_HAND[self.kind]

    def open(self, context: Context, motion: Motion) -> Axis:
        return ByHand(self, context, motion)


class ByHand(Axis):
    identity = "manual"

    def __init__(self, driver: Manual, context: Context, motion: Motion) -> None:
        self._role, self._motion = context.role, motion
        self._ask = context.ask_operator
        self._position: float | None = None
        # All the settings of one step are asked for together.
        self._pending: dict[ByHand, float] = context.shared.setdefault("operator", {})
        self._hand = Link(driver.hand, context, 9600) if driver.hand else None

    def start_move(self, position: float) -> None:
        self._position, self._pending[self] = None, position

    def start_home(self) -> None:
        """Do nothing: its scale is fixed."""

    def status(self) -> AxisStatus:
        if self in self._pending:
            wanted = dict(self._pending)
            settings = (f"{part._role} to {part._motion.show(position)}" for part, position in wanted.items())
            if not self._ask(request := f"Set {', '.join(settings)}"):
                _ask_at_terminal(request)
            self._pending.clear()
            for part, position in wanted.items():
                part._arrive(position)
        return AxisStatus(self._position, False, True)

    def stop(self) -> None:
        self._pending.pop(self, None)

    def close(self) -> None:
        if self._hand:
            self._hand.close()

    def _arrive(self, position: float) -> None:
        if self._hand:
            self._hand.write(f"{position}\n".encode())
            if "done" not in self._hand.lines(2):
                raise DeviceError(SILENT)
        self._position = position


def _ask_at_terminal(request: str) -> None:
    if sys.stdin and sys.stdin.isatty():
        _forget_typing()
    print(f"{request}, then press Enter.", file=sys.stderr, flush=True)
    if not (sys.stdin and sys.stdin.readline()):
        raise DeviceError("there is no operator: the input has ended.")


def _forget_typing() -> None:
    """Keep an Enter that was pressed twice from confirming a setting that nobody has made."""
    with suppress(Exception):
        if sys.platform == "win32":
            import msvcrt

            while msvcrt.kbhit():
                msvcrt.getwch()
        else:
            import termios

            termios.tcflush(sys.stdin, termios.TCIFLUSH)
