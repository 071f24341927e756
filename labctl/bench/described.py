"""Devices as a run describes them, so that the run opens on a PC that has none of their drivers."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from labctl.bench import roles
from labctl.bench.benchfile import Bench
from labctl.bench.devicekeys import plugins
from labctl.bench.devices import Axis, AxisDriver, Context, Counter, CounterDriver, Driver
from labctl.bench.motion import Motion
from labctl.errors import DeviceError


class DescribedAxis(AxisDriver):
    incidental = frozenset({"moves"})

    moves: Motion

    def motion(self) -> Motion:
        return self.moves

    def open(self, context: Context, motion: Motion) -> Axis:
        raise DeviceError("a stored run holds only its description.")


class DescribedCounter(CounterDriver):
    incidental = frozenset({"window_ns", "pairs", "delays_ns", "extra_s"})

    window_ns: float | None = None  # the full width
    pairs: tuple[str, ...]
    delays_ns: dict[str, float]
    extra_s: float = 0.0

    def stated_delays_ns(self) -> dict[str, float]:
        return self.delays_ns

    def detector_pairs(self) -> tuple[str, ...]:
        return self.pairs

    def overhead_s(self, dwell_s: float) -> float:
        return self.extra_s

    def open(self, context: Context) -> Counter:
        raise DeviceError("a stored run holds only its description.")


def describe(bench: Bench) -> dict[str, Any]:
    """Return, for JSON, all that the drivers know and an analysis needs."""
    counter = {
        "window_ns": bench.window_ns,
        "pairs": bench.pairs,
        "delays_ns": bench.counter.stated_delays_ns(),
        "extra_s": bench.counter.overhead_s(1.0),
    }
    return {"axes": {role: asdict(motion) for role, motion in bench.motions.items()}, "counter": counter}


def as_described(description: Mapping[str, Any]) -> dict[str, Driver]:
    axes = {role: DescribedAxis(moves=Motion(**keys)) for role, keys in description["axes"].items()}
    return {**axes, "counter": DescribedCounter.model_validate(description["counter"])}


def from_settings(essentials: Mapping[str, Any], every: bool = False) -> dict[str, Driver]:
    """Describe, from its settings alone, each device of a run of format version 1 whose driver this PC lacks.

    With ``every``, the others are described too.
    """
    found: dict[str, Driver] = {}
    for key, driver in essentials.items():
        role, _, setting = key.partition(".")
        if setting != "driver" or (_can_load(driver) and not every):
            continue
        if role == "counter":
            pairs = tuple(essentials.get("counter.detector_pairs", "A-B").split())
            delays_ns = essentials.get("counter.delays_ns") or {}
            found[role] = DescribedCounter(
                window_ns=essentials.get("counter.full_window_ns", essentials.get("counter.window_ns")),
                pairs=pairs,
                delays_ns={name: delays_ns.get(name, 0.0) for pair in pairs for name in pair.split("-")},
            )
        else:
            unit = roles.ROLES[role].units[0] if role in roles.ROLES else essentials.get(f"{role}.unit", "units")
            found[role] = DescribedAxis(moves=Motion(unit=unit, limits=(-1e9, 1e9), speed_per_s=25))
    return found


def _can_load(driver: str) -> bool:
    try:
        plugins("labctl.drivers")[driver].load()
    except Exception:
        return False
    return True
