"""Thorlabs APT controllers: KDC101, TDC001, KBD101, K10CR1, K10CR2 and MFF101.

    hwp_a: {driver: kdc101, stage: PRM1-Z8, port: COM7}
    qwp_a: {driver: kbd101, stage: DDR25, port: COM8}
    hwp_b: {driver: k10cr2, port: COM9}

thorlabs-apt-device packs and parses the messages. Its device classes are not used: their reading thread hides an
unplugged cable, keeps stale status and can stop for good on one short frame.
"""

import io
import struct
import time
from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from labctl.bench import Axis, AxisDriver, AxisStatus, Context, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import one_of

from .link import SILENT, Link, OnSerialPort, port_of
from .stages import DIRECT_STAGES, K10CR, STAGE_NAMES, STAGES, Stage

_HOST, _CHANNEL = 0x01, 1
_INFO_HEADER = b"\x06\x00\x54\x00"
_FAULTS = {
    "motion_error": "a position error. Check that it moves freely",
    "overtemp": "that it is too hot",
    "voltage_fault": "a low supply voltage. Check its power supply",
    "commutation_error": "a commutation fault. Switch it off and on",
    "motor_current_limit_reached": "an overload. Check that it moves freely",
}


_ANY_BASE = BeforeValidator(lambda text: int(text, 16) if str(text).lower().startswith("0x") else text)


class Apt(OnSerialPort, AxisDriver):
    model: ClassVar[str]
    serial_prefix: ClassVar[str]
    incidental = OnSerialPort.incidental | {"serial", "destination"}

    serial: str | None = None  # checked, if given
    destination: Annotated[int, _ANY_BASE] = Field(0x50, ge=0x11, le=0x50)


class AptMotor(Apt):
    counts_per_unit: float | None = Field(default=None, gt=0, le=1e6)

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


class Mff101(Apt):
    model, serial_prefix = "MFF", "37"

    def motion(self) -> Motion:
        return Motion(unit="slot", limits=(1, 2), speed_per_s=2, tolerance=0.01, settle_s=0.2)

    def open(self, context: Context, motion: Motion) -> Axis:
        return Flipper(self, context)


class _Controller:
    """One question at a time, with whatever the controller sends unasked read on the way."""

    def __init__(self, driver: Apt, context: Context) -> None:
        from thorlabs_apt_device import protocol  # here, so that planning does not wait for it

        self.protocol = protocol
        self.link = Link(port_of(driver), context, 115200, rtscts=True)
        self.ends = {"dest": driver.destination, "source": _HOST}
        self.homed_seen = False
        self._unconfirmed = False  # whether a command was sent since the last question
        self._unpacker = protocol.Unpacker(io.BytesIO())  # It is fed through its buffer, which does not grow.
        self._raw = b""
        with self.link.connecting():
            self.link.discard()
            self.link.write(protocol.hw_no_flash_programming(**self.ends) + protocol.hw_stop_updatemsgs(**self.ends))
            info = self.ask(protocol.hw_req_info(**self.ends), "hw_get_info")
            model = info.model_number.split(b"\0")[0].decode("ascii", "replace").strip()
            serial = str(info.serial_number)
            # Some units report another name than the one on their case, but the serial number's start is the model's.
            if not model.upper().startswith(driver.model) and not serial.startswith(driver.serial_prefix):
                raise DeviceError(
                    f"it is a {model} (serial {serial}), not a {type(driver).__name__.upper()}. Check the port."
                )
            if driver.serial and driver.serial.lstrip("0") != serial:
                raise DeviceError(f"its serial number is {serial}, not {driver.serial}. Check the port.")
        self.identity = f"{model} {serial}"
        (self.stage_code,) = struct.unpack_from("<H", self._raw, self._raw.index(_INFO_HEADER) + 6 + 76)

    def tell(self, message: str, **values: int) -> None:
        self.link.write(getattr(self.protocol, message)(**self.ends, chan_ident=_CHANNEL, **values))
        self._unconfirmed = True

    def ask(self, request: bytes, wanted: str, attempts: int = 4) -> Any:
        self._unconfirmed = False
        for _ in range(attempts):
            self.link.fill(wait=False)
            for _earlier in self._messages():
                pass
            # The rest of a cut frame would merge with the answer, and APT has no checksum.
            self._unpacker.buf = self._raw = b""
            # Without the keep-alive, a controller stops sending status after about 50 messages.
            self.link.write(self.protocol.mot_ack_dcstatusupdate(**self.ends) + request)
            deadline = time.perf_counter() + 0.5
            while time.perf_counter() < deadline:
                self.link.fill()
                if answers := [message for message in self._messages() if message.msg == wanted]:
                    return answers[-1]
        raise DeviceError(SILENT + " If all is well there, switch it off and on.")

    def status_bits(self) -> Any:
        request = struct.pack("<HBBBB", 0x0429, _CHANNEL, 0, self.ends["dest"], _HOST)  # The library lacks it.
        return self.ask(request, "mot_get_statusbits")

    def close(self) -> None:
        """Let the last command arrive first. It is often a stop, and closing a port can drop what is on its way."""
        if self._unconfirmed:
            # Messages are taken in order, so an answer proves that the command before it was.
            with suppress(DeviceError):
                self.ask(self.protocol.hw_req_info(**self.ends), "hw_get_info", attempts=2)
        self.link.close()

    def _messages(self) -> Iterator[Any]:
        self._unpacker.buf += self.link.buffer
        self._raw, self.link.buffer = self._raw[-256:] + self.link.buffer, b""
        while True:
            # Some firmware ends a move with a bare header, which the parser takes for too short.
            with suppress(struct.error):
                if (message := next(self._unpacker, None)) is None:
                    return
                if message.msg == "hw_richresponse":
                    text = message.notes.split(b"\0")[0].decode("ascii", "replace")
                    raise DeviceError(f"it reports error {message.code}: {text}.")
                if message.msg == "hw_response":
                    raise DeviceError("it reports a fault. Switch it off and on.")
                self.homed_seen |= message.msg == "mot_move_homed"
                yield message


class Motor(Axis):
    def __init__(self, driver: AptMotor, context: Context, motion: Motion) -> None:
        stage = driver.mechanics
        self._apt = apt = _Controller(driver, context)
        self.identity, self._tolerance = apt.identity, motion.tolerance
        self._counts = counts = driver.counts_per_unit or stage.counts_per_unit
        self._is_stepper = stage is K10CR
        self._homing_since: float | None = None
        self._homing_seen = False
        with apt.link.connecting():
            if stage.code and apt.stage_code in STAGE_NAMES and apt.stage_code != stage.code:
                raise DeviceError(f"its stage is a {STAGE_NAMES[apt.stage_code]}, not a {STAGE_NAMES[stage.code]}.")
            # A controller can power up with speeds of zero, and then claims to move for ever.
            speed, acceleration = counts * stage.speed_scale, counts * stage.acceleration_scale
            apt.tell(
                "mot_set_velparams",
                min_velocity=0,
                acceleration=max(round(motion.acceleration_per_s2 * acceleration), 1),
                max_velocity=round(motion.speed_per_s * speed),
            )
            # It also keeps the settings of whichever stage it drove last.
            if stage.homing:
                home_speed, offset = stage.homing
                homing = {"home_velocity": round(home_speed * speed), "offset_distance": round(offset * counts)}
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
        if self._homing_since is not None and frame.homed and not moving:
            # The homed flag of an earlier homing lingers for a poll or two.
            waited = time.perf_counter() - self._homing_since > 2 and abs(position) <= self._tolerance
            if self._homing_seen or waited or (self._apt.homed_seen and abs(position) <= self._tolerance):
                self._homing_since = None
        self._homing_seen |= frame.homing
        ends = [end for end in ("forward", "reverse") if getattr(frame, f"{end}_limit_switch")]
        remark = f"Its {' and '.join(ends)} limit switch is on. Check the stage's cable, and home it." if ends else ""
        return AxisStatus(position, moving, frame.homed and self._homing_since is None, remark)

    def stop(self) -> None:
        self._homing_since = None
        self._apt.tell("mot_move_stop", stop_mode=2)

    def close(self) -> None:
        self._apt.close()

    def _frame(self) -> Any:
        apt = self._apt
        if not self._is_stepper:
            return apt.ask(
                apt.protocol.mot_req_dcstatusupdate(**apt.ends, chan_ident=_CHANNEL), "mot_get_dcstatusupdate"
            )
        # Some K10CR1 ignore the request for a whole status, and a K10CR2's has another length.
        bits = apt.status_bits()
        counter = apt.ask(apt.protocol.mot_req_poscounter(**apt.ends, chan_ident=_CHANNEL), "mot_get_poscounter")
        return SimpleNamespace(**bits._asdict(), position=counter.position)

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
        self._apt = _Controller(driver, context)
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
    flags = ("moving_forward", "moving_reverse", "jogging_forward", "jogging_reverse", "homing")
    return any(getattr(frame, flag) for flag in flags)
