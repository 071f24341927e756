"""Standa 8SMC4 and 8SMC5 controllers, through the vendor's libximc.

    hwp_a: {driver: standa, uri: 'xi-com:\\\\.\\COM5', steps_per_unit: 80}

Currents, switches and homing come from the stage's profile, which must be saved in the controller.
"""

from contextlib import suppress

from pydantic import Field

from labctl.bench import Axis, AxisStatus, Context, Motion
from labctl.errors import DeviceError

from .anystage import AnyStage
from .vendor import vendor_module

_LAST_COMMAND, _HOME, _FAILED, _RUNNING = 0x3F, 0x06, 0x40, 0x80  # in the status of the move command
_HOMED, _ALARM = 0x20, 0x40  # in the flags
_ENCODER = 1


class Standa(AnyStage):
    incidental = frozenset({"uri", "travel"})

    uri: str = Field(pattern="^xi-(com|net|tcp|udp|emu):")
    steps_per_unit: float = Field(gt=0, le=1e7)  # whole steps, or an encoder's counts, to a degree or a millimetre
    serial: int | None = None  # checked, if given

    @property
    def where(self) -> str:
        return self.uri

    def open(self, context: Context, motion: Motion) -> Axis:
        return StandaAxis(self, motion)


class StandaAxis(Axis):
    def __init__(self, driver: Standa, motion: Motion) -> None:
        ximc = vendor_module("libximc.highlevel", remedy="Install it with: pip install libximc==3.0.4")
        self._axis, self._steps = ximc.Axis(driver.uri), driver.steps_per_unit
        self._is_homing = self._was_homed = False
        try:
            self._axis.open_device()
        except ConnectionError:
            raise DeviceError("it cannot be opened. Check its cable, power and uri, and close XILab.") from None
        try:
            serial = self._axis.get_serial_number()
            if driver.serial not in (None, serial):
                raise DeviceError(f"its serial number is {serial}, not {driver.serial}. Check the uri.")
            self.identity = f"Standa {serial}"
            has_encoder = int(self._axis.get_feedback_settings().FeedbackType) == _ENCODER
            self._microsteps = 1 if has_encoder else 2 ** (int(self._axis.get_engine_settings().MicrostepMode) - 1)
            speeds = self._axis.get_move_settings()
            speeds.Speed, speeds.uSpeed = max(round(motion.speed_per_s * self._steps), 1), 0
            speeds.Accel = speeds.Decel = min(max(round(motion.acceleration_per_s2 * self._steps), 1), 65535)
            self._axis.set_move_settings(speeds)
        except BaseException:
            self.close()
            raise

    def start_move(self, position: float) -> None:
        self._axis.command_move(*divmod(round(position * self._steps * self._microsteps), self._microsteps))

    def start_home(self) -> None:
        self._is_homing, self._was_homed = True, False
        self._axis.command_home()

    def status(self) -> AxisStatus:
        state = self._axis.get_status()
        command, flags = int(state.MvCmdSts), int(state.Flags)
        if flags & _ALARM:
            raise DeviceError("it is in alarm. Look at its temperature and supply in XILab.")
        if self._is_homing and command & _LAST_COMMAND == _HOME and not command & _RUNNING:
            if command & _FAILED:
                raise DeviceError("it did not find its switch. Load the stage's profile with XILab.")
            self._axis.command_zero()  # Homing leaves the count as it was.
            self._is_homing, self._was_homed = False, True
            return self.status()
        steps = state.CurPosition + state.uCurPosition / self._microsteps
        homed = not self._is_homing and (self._was_homed or bool(flags & _HOMED))
        remark = "Its move ended in an error, perhaps at a limit switch." if command & _FAILED else ""
        return AxisStatus(steps / self._steps, bool(command & _RUNNING), homed, remark)

    def stop(self) -> None:
        self._axis.command_sstp()

    def close(self) -> None:
        with suppress(Exception):
            self._axis.close_device()
