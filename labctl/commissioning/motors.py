"""That each motor moves, stops and comes back, and how fast it goes, by what its own controller says."""

import math
from contextlib import suppress

from labctl.bench.motion import Motion
from labctl.bench.station import Station
from labctl.commissioning.findings import Finding, Outcome
from labctl.commissioning.wiring import two_positions
from labctl.errors import DeviceError

_STRIDES = {"deg": 25.0, "mm": 1.0}  # the length of the timed move
_NUDGES = (0.01, 0.03, 0.1)  # of that. A move so short never gathers speed, whatever the controller is set to.
_LATE_S = 0.7  # more than a busy PC or a slow port adds to a move


def home_together(station: Station, roles: list[str]) -> None:
    """A motor that fails here fails again in its own trial, which then names it."""
    with suppress(DeviceError):
        if lost := [role for role in roles if not station.status(role).homed]:
            station.home(lost)


def try_motor(station: Station, role: str) -> Outcome:
    try:
        if station.bench.motions[role].unit == "slot":
            for position in (*two_positions(station.bench, role), two_positions(station.bench, role)[0]):
                station.move({role: position})
            return Outcome(measured={role: {}})
        return _try_travel(station, role)
    except DeviceError as error:
        station.status(role)  # If it no longer answers at all, the run stops and can be resumed.
        return Outcome([Finding.of(role, "stuck", f"{role} does not move as it is told: {error.cause}")])


def _try_travel(station: Station, role: str) -> Outcome:
    motion, clock = station.bench.motions[role], station.clock
    states_speed = station.bench.axes[role].mount.speed_per_s is not None  # A driver's default is only a guess.
    if not station.status(role).homed:
        station.home([role])
    (low, high), here = motion.limits, motion.nearest_target(station.positions()[role])
    stride = min(_STRIDES[motion.unit], (high - low) / 5)
    stride *= 1 if here + 2.5 * stride <= high else -1
    for nudge in _NUDGES:
        first = station.move({role: (start := here + nudge * stride)})[role]
    began = clock.monotonic()
    station.move({role: start + stride})
    took_s = clock.monotonic() - began - motion.settle_s
    found = _speed(role, motion, abs(stride), took_s, states_speed) + _stopping(station, role, start + 2.4 * stride)
    return found + Outcome(
        measured={role: {"returns_within": round(abs(station.move({role: start})[role] - first), 6)}}
    )


def _speed(role: str, motion: Motion, distance: float, took_s: float, states_speed: bool) -> Outcome:
    """Solve t = d / v + v / a for the speed v. If the move was too quick for that, the mean speed must do."""
    expected_s, acceleration = motion.ramp_s(distance), motion.acceleration_per_s2
    room = took_s**2 - 4 * distance / acceleration
    speed = 2 * distance / (took_s + math.sqrt(room)) if room > 0 else distance / max(took_s, 1e-3)
    speed = motion.speed_per_s if abs(took_s - expected_s) < 0.1 else float(f"{speed:.2g}")
    found = Outcome(
        measured={role: {"speed_per_s": speed, "move_s": round(took_s, 2), "expected_s": round(expected_s, 2)}}
    )
    text = f"{role} took {took_s:.1f} s for {distance:g} {motion.unit}, where {expected_s:.1f} s were expected."
    if took_s > 1.5 * expected_s + _LATE_S:
        text += f" Set its speed_per_s to {speed:g}."
        return found + (
            Outcome([Finding.of(role, "slow", text, speed_per_s=speed)]) if states_speed else Outcome(notes=[text])
        )
    if took_s < expected_s / 2 - _LATE_S / 2:
        found.notes.append(f"{text} Make sure that it may go so fast.")
    return found


def _stopping(station: Station, role: str, target: float) -> Outcome:
    motion = station.bench.motions[role]
    if not getattr(station.devices[role], "can_stop", True):
        return Outcome(notes=[f"{role} has no way to stop, so it finishes any move that it has begun."])
    whole_s = motion.ramp_s(abs(target - station.positions()[role]))
    before, after, braking_s = station.stop_on_the_way(role, target, after_s=whole_s / 4)
    if after.position is not None and not motion.is_at(after.position, target):
        return Outcome(measured={role: {"stops_in_s": round(braking_s, 2)}})
    if before.moving and braking_s > _LATE_S:
        text = f"{role} went on to the end of its move when it was told to stop. Stop and Ctrl-C will not halt it."
        return Outcome([Finding.of(role, "unstoppable", f"{text} Check its driver before you leave it alone.")])
    return Outcome(notes=[f"Not tested: whether {role} stops, as its move was over too soon."])
