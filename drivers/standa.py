"""Standa 8SMC4 and 8SMC5 controllers, through the vendor's libximc.

    hwp_a: {driver: standa, uri: 'xi-com:\\\\.\\COM5', steps_per_unit: 80}

Currents, switches and homing come from the stage's profile, which must be saved in the controller.
"""

from contextlib import suppress
from typing import Any

import platformdirs
from pydantic import Field

from labctl.bench import Axis, AxisStatus, Context, Motion
from labctl.errors import DeviceError, LabctlError
from labctl.files.durable import read_json, write_json

from .anystage import AnyStage
from .vendor import vendor_module

_LAST_COMMAND, _HOME, _FAILED, _RUNNING = 0x3F, 0x06, 0x40, 0x80  # in the status of the move command
_HOMED, _ALARM = 0x20, 0x40  # in the flags
_BY_ENCODER = (1, 6)  # kinds of feedback: on the shaft, or behind the gears
_MILLI_RPM = 0x01  # in the move flags
_FORMAT, _VERSION = "labctl-standa", 1


class Standa(AnyStage):
    incidental = frozenset({"uri", "travel"})

    uri: str = Field(pattern="^xi-(com|net|tcp|udp|emu):")
    steps_per_unit: float = Field(gt=0, le=1e7)  # whole steps, or an encoder's counts, to a degree or a millimetre
    serial: int | None = None  # checked, if given

    @property
    def where(self) -> str:
        return self.uri

    def open(self, context: Context, motion: Motion) -> Axis:
        return StandaAxis(self, context, motion)


class _LeftAt:
    """Where labctl last left a stage that it had zeroed itself, as this PC remembers it.

    The controller's flag says only that some program found the switch, and not that it set the count to zero there.
    """

    def __init__(self, serial: int) -> None:
        self._path = platformdirs.user_state_path("labctl") / "standa" / f"{serial}.json"

    def read(self) -> float | None:
        with suppress(LabctlError, KeyError, TypeError):
            return float(read_json(self._path, _FORMAT, _VERSION)["steps"])
        return None

    def write(self, steps: float | None) -> None:
        with suppress(LabctlError):  # It is then just homed again.
            write_json(self._path, {"format": _FORMAT, "version": _VERSION, "steps": steps})


class StandaAxis(Axis):
    def __init__(self, driver: Standa, context: Context, motion: Motion) -> None:
        ximc = vendor_module("libximc.highlevel", remedy="Install it with: pip install libximc==3.0.4")
        self._axis, self._steps, self._role = ximc.Axis(driver.uri), driver.steps_per_unit, context.role
        self._is_homing = self._is_zeroed = self._had_flag = False
        try:
            self._axis.open_device()
        except ConnectionError:
            raise DeviceError("it cannot be opened. Check its cable, power and uri, and close XILab.") from None
        try:
            serial = self._axis.get_serial_number()
            if driver.serial not in (None, serial):
                raise DeviceError(f"its serial number is {serial}, not {driver.serial}. Check the uri.")
            self.identity, self._left_at = f"Standa {serial}", _LeftAt(serial)
            feedback, engine = self._axis.get_feedback_settings(), self._axis.get_engine_settings()
            has_encoder = int(feedback.FeedbackType) in _BY_ENCODER
            self._microsteps = 1 if has_encoder else 2 ** (int(engine.MicrostepMode) - 1)
            if not context.only_looks:
                self._send_speeds(motion, feedback if has_encoder else None, engine.NomSpeed)
            state, left_at = self._axis.get_status(), self._left_at.read()
            is_as_left = left_at is not None and motion.is_at(
                self._steps_in(state) / self._steps, left_at / self._steps
            )
            self._is_zeroed = self._had_flag = is_as_left and bool(int(state.Flags) & _HOMED)
        except BaseException:
            self.close()
            raise

    def _send_speeds(self, motion: Motion, encoder: Any, rated_speed: int) -> None:
        """Without an encoder the speeds are in steps/s. With one they are in rpm, though positions are in counts."""
        speeds, per_unit, finer = self._axis.get_move_settings(), self._steps, 1
        if encoder:
            if not (counts_per_turn := encoder.IPS or encoder.CountsPerTurn):
                raise DeviceError("its encoder has no counts per turn. Load the stage's profile with XILab.")
            per_unit = 60 * self._steps / counts_per_turn
            finer = 1000 if int(speeds.MoveFlags) & _MILLI_RPM else 1
        speed = min(motion.speed_per_s * per_unit, rated_speed)
        speeds.Speed, speeds.uSpeed = min(max(round(speed * finer), 1), 100_000), 0
        speeds.Accel = speeds.Decel = min(max(round(motion.acceleration_per_s2 * per_unit), 1), 65535)
        self._axis.set_move_settings(speeds)

    def start_move(self, position: float) -> None:
        self._axis.command_move(*divmod(round(position * self._steps * self._microsteps), self._microsteps))

    def start_home(self) -> None:
        if int(self._axis.get_status().Flags) & _ALARM:
            self._axis.command_stop()  # Only the hard stop clears it.
        self._is_homing, self._is_zeroed = True, False
        self._left_at.write(None)
        self._axis.command_home()

    def status(self) -> AxisStatus:
        state = self._axis.get_status()
        command, flags = int(state.MvCmdSts), int(state.Flags)
        if flags & _ALARM:
            raise DeviceError(
                f"it is in alarm. Check its temperature and supply, then clear it by homing: labctl home {self._role}"
            )
        if self._is_homing and command & _LAST_COMMAND == _HOME and not command & _RUNNING:
            if command & _FAILED:
                raise DeviceError("it did not find its switch. Load the stage's profile with XILab.")
            self._axis.command_zero()  # Homing leaves the count as it was.
            self._is_homing, self._is_zeroed, self._had_flag = False, True, bool(flags & _HOMED)
            return self.status()
        if self._had_flag and not flags & _HOMED:
            self._is_zeroed = False
        remark = "Its move ended in an error, perhaps at a limit switch." if command & _FAILED else ""
        return AxisStatus(self._steps_in(state) / self._steps, bool(command & _RUNNING), self._is_zeroed, remark)

    def stop(self) -> None:
        self._axis.command_sstp()

    def close(self) -> None:
        with suppress(Exception):
            if self._is_zeroed:
                self._left_at.write(self._steps_in(self._axis.get_status()))
        with suppress(Exception):
            self._axis.close_device()

    def _steps_in(self, state: Any) -> float:
        return float(state.CurPosition + state.uCurPosition / self._microsteps)
