"""Scales and limits of Thorlabs' mechanics, from its APT protocol manual and its Kinesis settings."""

from dataclasses import dataclass

from labctl.bench import Motion

_SERVO_TICK_S = 2048 / 6e6


@dataclass(frozen=True)
class Stage:
    motion: Motion
    fastest: tuple[float, float]
    counts_per_unit: float
    home_speed_per_s: float
    home_offset: float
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


def _z8(
    travel_mm: float, speed: float, backlash_mm: float, fastest: tuple[float, float], offset_mm: float, code: int
) -> Stage:
    motion = Motion(
        unit="mm",
        limits=(0, travel_mm),
        speed_per_s=speed,
        acceleration_per_s2=1.5,
        backlash=backlash_mm,
        tolerance=0.002,
        settle_s=0.05,
        home_s=travel_mm + 30,
    )
    # Kinesis has 34554.96 counts/mm where the manual has this. The bench file's counts_per_unit overrides it.
    return Stage(motion, fastest, 34304, 1, offset_mm, code)


STAGES = {
    "PRM1-Z8": Stage(_mount(25), (25, 25), 1919.6418578623391, 10, 4, 6),
    "Z812": _z8(12, 2.3, 0.025, (2.6, 4), 0.3, 10),
    "Z825": _z8(25, 2.2, 0.025, (2.6, 4), 0.3, 9),
    "MTS25-Z8": _z8(25, 2.4, 0.05, (2.4, 4.5), 1, 7),
    "MTS50-Z8": _z8(50, 2.4, 0.05, (2.4, 4.5), 1, 8),
}
STAGE_NAMES = {stage.code: name for name, stage in STAGES.items()} | {11: "Z806"}
K10CR1 = Stage(_mount(10), (25, 25), 409600 / 3, 10, 4, None, 7329109 * 3 / 409600, 1502 * 3 / 409600)
