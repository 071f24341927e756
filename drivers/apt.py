"""Thorlabs APT controllers: KDC101, TDC001, KBD101, KST101, BSC20x, K10CR1, K10CR2 and MFF101.

hwp_a: {driver: kdc101, stage: PRM1-Z8, port: COM7}
qwp_a: {driver: kbd101, stage: DDR25, port: COM8}
hwp_b: {driver: k10cr2, port: COM9}
    delay: {driver: bsc203, channel: 2, stage: NRT100, port: COM10, dip_mm: 40}
"""

import time
from types import SimpleNamespace
from typing import Annotated, Any

from pydantic import Field

from labctl.bench import Axis, AxisStatus, Context, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import one_of

from .aptwire import FIRST_BAY, RACK, Apt, Controller, Destination
from .stages import DIRECT_STAGES, K10CR, STAGE_NAMES, STAGES, STEPPER_STAGES, Stage

_FAULTS = {
    "motion_error": "a position error. Check that it moves freely",
    "overtemp": "that it is too hot",
    "voltage_fault": "a low supply voltage. Check its power supply",
    "commutation_error": "a commutation fault. Switch it off and on",
    "motor_current_limit_reached": "an overload. Check that it moves freely",
}


class AptMotor(Apt):
    counts_per_unit: float | None = Field(default=None, gt=0, le=1e7)

    @property
    def mechanics(self) -> Stage:
        return K10CR

    def motion(self) -> Motion:
        return self.mechanics.motion

    def fastest(self) -> tuple[float, float]:
        return self.mechanics.fastest

    def open(self, context: Context, motion: Motion) -> Axis:
        return Motor(self, context, motion)


class K10cr1(AptMotor):
    model, serial_prefix = "K10CR1", "55"


class K10cr2(AptMotor):
    model, serial_prefix = "K10CR2", "55"


class Kbd101(AptMotor):
    model, serial_prefix = "KBD101", "28"

    stage: Annotated[str, one_of("stage", DIRECT_STAGES)]  # The controller does not report it.

    @property
    def mechanics(self) -> Stage:
        return DIRECT_STAGES[self.stage]


class Kdc101(AptMotor):
    model, serial_prefix = "KDC101", "27"

    stage: Annotated[str, one_of("stage", STAGES)]

    @property
    def mechanics(self) -> Stage:
        return STAGES[self.stage]


class Tdc001(Kdc101):
    model, serial_prefix = "TDC001", "83"


class AptStepper(AptMotor):
    stage: Annotated[str, one_of("stage", STEPPER_STAGES)]  # The controller does not report it.

    @property
    def mechanics(self) -> Stage:
        return STEPPER_STAGES[self.stage]


class Kst101(AptStepper):
    model, serial_prefix = "KST101", "26"


class Bsc201(AptStepper):
    # A BSC10x has the same serial numbers and a sixteenth of the steps, so only the name will do.
    model, serial_prefix = "(BSC|SCC|SSC)20", None


class Bsc202(Bsc201):
    destination: Destination = RACK
    channel: int = Field(default=1, ge=1, le=2)

    @property
    def bay(self) -> int:
        return FIRST_BAY + self.channel - 1

    @property
    def place_on_bus(self) -> int:
        return self.channel


class Bsc203(Bsc202):
    channel: int = Field(default=1, ge=1, le=3)


class Mff101(Apt):
    model, serial_prefix = "MFF", "37"

    def motion(self) -> Motion:
        return Motion(unit="slot", limits=(1, 2), speed_per_s=2, tolerance=0.01, settle_s=0.2)

    def open(self, context: Context, motion: Motion) -> Axis:
        return Flipper(self, context)


class Motor(Axis):
    def __init__(self, driver: AptMotor, context: Context, motion: Motion) -> None:
        self._stage = stage = driver.mechanics
        self._apt = apt = Controller(driver, context)
        self.identity, self._tolerance = apt.identity, motion.tolerance
        self._counts = driver.counts_per_unit or stage.counts_per_unit
        self._homing_since: float | None = None
        self._homing_seen = False
        with apt.link.connecting():
            if stage.code and apt.stage_code in STAGE_NAMES and apt.stage_code != stage.code:
                raise DeviceError(f"its stage is a {STAGE_NAMES[apt.stage_code]}, not a {STAGE_NAMES[stage.code]}.")
            if not context.only_looks:
                self._send_settings(motion)

    def _send_settings(self, motion: Motion) -> None:
        apt, stage = self._apt, self._stage
        # A controller can power up with speeds of zero, and then claims to move for ever.
        speed, acceleration = self._counts * stage.speed_scale, self._counts * stage.acceleration_scale
        apt.tell(
            "mot_set_velparams",
            min_velocity=0,
            acceleration=max(round(motion.acceleration_per_s2 * acceleration), 1),
            max_velocity=round(motion.speed_per_s * speed),
        )
        # It also keeps the settings of whichever stage it drove last.
        if stage.homing:
            home_speed, offset = stage.homing
            homing = {"home_velocity": round(home_speed * speed), "offset_distance": round(offset * self._counts)}
            apt.tell("mot_set_homeparams", home_dir=2, limit_switch=1, **homing)
        if stage.switches:
            hard = dict(zip(("cw_hardlimit", "ccw_hardlimit"), stage.switches, strict=True))
            apt.tell("mot_set_limswitchparams", **hard, cw_softlimit=0, ccw_softlimit=0, soft_limit_mode=1)
        if stage.pid:
            gains = ("proportional", "integral", "differential", "integral_limit")
            apt.tell("mot_set_dcpidparams", **dict(zip(gains, stage.pid, strict=True)))
        if stage.power_percent:
            apt.tell("mot_set_powerparams", rest_factor=stage.power_percent[0], move_factor=stage.power_percent[1])
        apt.tell("mot_set_genmoveparams", backlash_distance=0)  # The station takes it up, and plans for it.

    def start_move(self, position: float) -> None:
        self._apt.tell("mod_set_chanenablestate", enable_state=1)
        self._apt.tell("mot_move_absolute", position=round(position * self._counts))

    def start_home(self) -> None:
        self._frame()
        self._apt.homed_seen, self._homing_seen, self._homing_since = False, False, time.perf_counter()
        self._apt.tell("mod_set_chanenablestate", enable_state=1)
        self._apt.tell("mot_move_home")

    def status(self) -> AxisStatus:
        frame = self._believable_frame()
        for flag, meaning in _FAULTS.items():
            if getattr(frame, flag):
                raise DeviceError(f"it reports {meaning}.")
        position, moving = frame.position / self._counts, _is_moving(frame)
        self._homing_seen |= frame.homing
        if self._homing_since is not None and not moving:
            # The homed flag of an earlier homing lingers for a poll or two.
            waited = time.perf_counter() - self._homing_since > 2
            is_at_home = frame.homed and abs(position) <= self._tolerance
            if (frame.homed and self._homing_seen) or (is_at_home and (waited or self._apt.homed_seen)):
                self._homing_since = None
            elif waited and self._stage.motor == "brushless" and not self._homing_seen:
                self.start_home()  # It was still initialising after being enabled, and so ignored the command.
        ends = [end for end in ("forward", "reverse") if getattr(frame, f"{end}_limit_switch")]
        remark = f"Its {' and '.join(ends)} limit switch is on. Check the stage's cable, and home it." if ends else ""
        return AxisStatus(position, moving, frame.homed and self._homing_since is None, remark)

    def stop(self) -> None:
        self._homing_since = None
        self._apt.tell("mot_move_stop", stop_mode=2)

    def close(self) -> None:
        self._apt.close()

    def _frame(self) -> Any:
        if self._stage.motor != "stepper":
            return self._apt.query("dcstatusupdate")
        # Some K10CR1 ignore the request for a whole status, and a K10CR2's has another length.
        bits = self._apt.status_bits()
        return SimpleNamespace(**bits._asdict(), position=self._apt.query("poscounter").position)

    def _believable_frame(self) -> Any:
        """Act on a frame only if the next agrees with it. One that just says "still moving" can do no harm."""
        before = None
        for _ in range(8):
            frame = self._frame()
            flags = [frame.homed, _is_moving(frame), *(getattr(frame, flag) for flag in _FAULTS)]
            if flags[:2] == [True, True] and not any(flags[2:]) and not frame.homing:
                return frame
            if (
                before
                and before[0] == flags
                and (flags[1] or abs(frame.position - before[1]) <= self._tolerance * self._counts / 2)
            ):
                return frame
            before = flags, frame.position
        raise DeviceError("its status keeps contradicting itself. Check its cable.")


class Flipper(Axis):
    def __init__(self, driver: Apt, context: Context) -> None:
        self._apt = Controller(driver, context)
        self.identity = self._apt.identity

    def start_move(self, position: float) -> None:
        self._apt.tell("mot_move_jog", direction=round(position))

    def start_home(self) -> None:
        """Do nothing: its two switches always say where it is."""

    def status(self) -> AxisStatus:
        frames = [self._apt.status_bits() for _ in range(2)]
        switches = {(frame.forward_limit_switch, frame.reverse_limit_switch) for frame in frames}
        slot = {(True, False): 1.0, (False, True): 2.0}.get(switches.pop()) if len(switches) == 1 else None
        return AxisStatus(slot, slot is None, True, "Check that nothing is in its way.")

    def stop(self) -> None:
        """Do nothing: a flip cannot be halted, and ends by itself."""

    def close(self) -> None:
        self._apt.close()


def _is_moving(frame: Any) -> bool:
    flags = ("moving_forward", "moving_reverse", "jogging_forward", "jogging_reverse", "homing", "initializing")
    return any(getattr(frame, flag) for flag in flags)
