"""Scales and limits of Thorlabs' mechanics, from its APT protocol manual and its Kinesis settings."""

from dataclasses import dataclass, replace
from typing import Literal

from labctl.bench import Motion

_SERVO_TICK_S = 2048 / 6e6
_BRUSHLESS_TICK_S = 102.4e-6
_HOME_SWITCH, _END_SWITCHES = (4, 1), (2, 2)  # what the clockwise and the anticlockwise switch do


@dataclass(frozen=True, kw_only=True)
class Stage:
    """A setting that is None is left as the controller has it."""

    motion: Motion
    motor: Literal["brushed", "brushless", "stepper"] = "brushed"
    fastest: tuple[float, float]
    counts_per_unit: float
    homing: tuple[float, float] | None = None  # the speed, and how far zero lies from the switch
    switches: tuple[int, int] | None = None
    pid: tuple[int, int, int, int] | None = None  # proportional, integral, differential, and the integral's limit
    power_percent: tuple[int, int] | None = None  # of a stepper, at rest and moving
    code: int | None = None  # as a KDC101 or TDC001 reports it
    # From counts/s and counts/s² to the controller's own units.
    speed_scale: float = _SERVO_TICK_S * 65536
    acceleration_scale: float = _SERVO_TICK_S**2 * 65536


def _mount(speed: float) -> Motion:
    # One turn each way is room enough for any route, and keeps the count far from overflow.
    return Motion(
        unit="deg",
        limits=(-360, 360),
        speed_per_s=speed,
        acceleration_per_s2=speed,
        backlash=1,
        settle_s=0.05,
        home_s=120,
    )


def _slide(travel_mm: float, speed: float, acceleration: float, backlash_mm: float) -> Motion:
    return Motion(
        unit="mm",
        limits=(0, travel_mm),
        speed_per_s=speed,
        acceleration_per_s2=acceleration,
        backlash=backlash_mm,
        tolerance=0.002,
        settle_s=0.05,
        home_s=travel_mm + 30,
    )


def _actuator(travel_mm: float, speed: float, code: int, counts_per_mm: float) -> Stage:
    return Stage(
        motion=_slide(travel_mm, speed, acceleration=1.5, backlash_mm=0.025),
        fastest=(2.6, 4),
        counts_per_unit=counts_per_mm,
        homing=(1, 0.3),
        switches=_END_SWITCHES,
        pid=(435, 195, 993, 195),
        code=code,
    )


def _mts(travel_mm: float, code: int) -> Stage:
    return Stage(
        motion=_slide(travel_mm, 2.4, acceleration=1.5, backlash_mm=0.05),
        fastest=(2.4, 4.5),
        counts_per_unit=_Z8,
        homing=(1, 1),
        switches=_END_SWITCHES,
        pid=(817, 51, 2720, 51),
        code=code,
    )


def _direct(motion: Motion, counts_per_unit: float) -> Stage:
    """Describe a direct drive. It has no gears, and the KBD101 holds the settings of its loop."""
    return Stage(
        motion=replace(motion, backlash=0),
        motor="brushless",
        fastest=(3 * motion.speed_per_s, 3 * motion.acceleration_per_s2),
        counts_per_unit=counts_per_unit,
        speed_scale=_BRUSHLESS_TICK_S * 65536,
        acceleration_scale=_BRUSHLESS_TICK_S**2 * 65536,
    )


def _stepper(
    motion: Motion,
    fastest: tuple[float, float],
    counts_per_unit: float,
    *,
    homing: tuple[float, float],
    switches: tuple[int, int] = _END_SWITCHES,
    resting_percent: int = 15,
) -> Stage:
    """Describe a stage on a controller that has 2,048 microsteps to a step."""
    return Stage(
        motion=motion,
        motor="stepper",
        fastest=fastest,
        counts_per_unit=counts_per_unit,
        homing=homing,
        switches=switches,
        power_percent=(resting_percent, 30),
        speed_scale=7329109 * 3 / 409600,
        acceleration_scale=1502 * 3 / 409600,
    )


def _small_actuator(travel_mm: float, counts_per_mm: float) -> Stage:
    motion = replace(_slide(travel_mm, 1, acceleration=0.5, backlash_mm=0.02), home_s=2 * travel_mm + 30)
    return _stepper(motion, (2, 10), counts_per_mm, homing=(0.5, 0.1), resting_percent=5)


def _lead_screw(travel_mm: float, backlash_mm: float) -> Stage:
    return _stepper(_slide(travel_mm, 10, acceleration=10, backlash_mm=backlash_mm), (50, 50), 409600, homing=(1, 0.1))


def _large_mount(offset_deg: float, switches: tuple[int, int]) -> Stage:
    """Its home switch is set as the end of its travel, so it keeps within one turn."""
    motion = replace(_mount(25), limits=(0, 355))
    return _stepper(motion, (80, 80), 409600 * 66 / 360, homing=(6, offset_deg), switches=switches)


# Newer Kinesis has the second figure for the Z8 too. Stored positions are in the first, so that stays its default.
_Z8, _Z9 = 34304, 34554.96
STAGES = {
    "PRM1-Z8": Stage(
        motion=_mount(25),
        fastest=(25, 25),
        counts_per_unit=1919.6418578623391,
        homing=(10, 4),
        switches=_HOME_SWITCH,
        pid=(850, 150, 2720, 50),
        code=6,
    ),
    "Z812": _actuator(12, 2.3, code=10, counts_per_mm=_Z8),
    "Z825": _actuator(25, 2.2, code=9, counts_per_mm=_Z8),
    "Z912": _actuator(12, 2.3, code=10, counts_per_mm=_Z9),
    "Z925": _actuator(25, 2.2, code=9, counts_per_mm=_Z9),
    "MTS25-Z8": _mts(25, code=7),
    "MTS50-Z8": _mts(50, code=8),
}
STAGE_NAMES = {6: "PRM1-Z8", 7: "MTS25-Z8", 8: "MTS50-Z8", 9: "Z825", 10: "Z812", 11: "Z806"}
DIRECT_STAGES = {
    "DDR25": _direct(_mount(360), 4000),
    "DDR05": _direct(_mount(360), 2000000 / 360),
    "DDR100": _direct(_mount(180), 3276800 / 360),
    "DDSM50": _direct(_slide(50, 50, acceleration=200, backlash_mm=0), 2000),
    "DDSM100": _direct(_slide(100, 50, acceleration=200, backlash_mm=0), 2000),
}
K10CR = _stepper(_mount(10), (25, 25), 409600 / 3, homing=(10, 4), switches=_HOME_SWITCH, resting_percent=10)
STEPPER_STAGES = {
    **{f"ZST2{mm:02}": _small_actuator(mm, counts_per_mm=2008645.63) for mm in (6, 13, 25)},
    **{f"ZFS{mm:02}": _small_actuator(mm, counts_per_mm=2184533.33) for mm in (6, 13, 25)},
    "DRV250": _lead_screw(50, backlash_mm=0.01),
    "NRT100": _lead_screw(100, backlash_mm=0.1),
    "NRT150": _lead_screw(150, backlash_mm=0.1),
    "NR360S": _large_mount(offset_deg=0.6, switches=(3, 1)),
    "HDR50": _large_mount(offset_deg=3, switches=(2, 1)),
}
