"""Reading one device's keys in a bench file."""

from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import TypeVar, cast

from labctl.bench import ownclass, roles
from labctl.bench.devices import AxisDriver, CounterDriver, Driver
from labctl.bench.motion import Motion
from labctl.errors import choose
from labctl.files.yamlfile import KeyProblem, Section, check_keys

D = TypeVar("D", bound=Driver)


@dataclass(frozen=True)
class MountedAxis:
    """One axis of the bench."""

    driver_name: str
    driver: AxisDriver
    motion: Motion
    mount: roles.Mount


@cache
def plugins(group: str) -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=group)}


def read_driver(
    section: Section, kind: type[D], role_keys: tuple[str, ...], described: Driver | None, original: Path | None
) -> tuple[str, D]:
    name = str(section.data.get("driver") or "")
    if isinstance(described, kind):
        return name if ownclass.is_own(name) else name.lower(), described
    if not name:
        raise section.error("this key is required.", "driver")
    if ownclass.is_own(name):
        own = ownclass.OwnCounter if kind is CounterDriver else ownclass.OwnAxis
        with section.blaming("driver"):
            code = ownclass.find_code(name, section.path, original, own.methods)
        return name, cast(D, _with_keys(section, own, role_keys).with_code(code))
    with section.blaming("driver"):
        name = choose("driver", name, plugins("labctl.drivers"))
    try:
        driver = plugins("labctl.drivers")[name].load()
    except Exception as error:
        raise section.error(f"the driver {name} cannot be loaded: {error}", "driver") from error
    if not issubclass(driver, kind):
        raise section.error(f"{name} does not drive {'a counter' if kind is CounterDriver else 'an axis'}.", "driver")
    return name, _with_keys(section, driver, role_keys)


def _with_keys(section: Section, driver: type[D], role_keys: tuple[str, ...]) -> D:
    with section.blaming():
        check_keys(section.data, ["driver", *role_keys, *driver.model_fields])
    return section.only(driver.model_fields).validate(driver)


def read_axis(
    section: Section, kind: type[roles.Mount], described: Driver | None, original: Path | None
) -> MountedAxis:
    name, driver = read_driver(section, AxisDriver, tuple(kind.model_fields), described, original)  # type: ignore[type-abstract]
    mount = section.only(kind.model_fields).validate(kind)
    overrides = mount.model_dump(include=set(roles.Mount.model_fields), exclude_none=True)
    usual = driver.motion()
    usual = usual.stretched(
        (mount.true_scale or 1) / usual.true_scale
    )  # A stored run's description is stretched already.
    motion = replace(usual, **overrides)
    # A lab's own class has no travel but the limits that the file gives it.
    file_states_travel = bool(getattr(driver, "limits", None))
    with section.blaming():
        _check_motion(driver, mount, motion, motion.limits if file_states_travel else usual.limits)
    return MountedAxis(name, driver, motion, mount)


def _check_motion(driver: AxisDriver, mount: roles.Mount, motion: Motion, travel: tuple[float, float]) -> None:
    if type(mount) is not roles.Mount and motion.unit not in mount.units:
        raise KeyProblem(f"this role needs an axis in {' or '.join(mount.units)}, not in {motion.unit}.", "driver")
    if motion.true_scale != 1 and motion.unit == "slot":
        raise KeyProblem("applies only to an axis that turns or slides.", "true_scale")
    low, high = motion.limits
    if not travel[0] <= low < high <= travel[1]:
        raise KeyProblem(f"should be [low, high] within the travel of {travel[0]:g} to {travel[1]:g}.", "limits")
    for key, most in zip(("speed_per_s", "acceleration_per_s2"), driver.fastest(), strict=True):
        if getattr(motion, key) > most * motion.true_scale:
            raise KeyProblem(f"this device allows at most {most * motion.true_scale:g}.", key)
    named: dict[tuple[str, ...], float] = {}
    if positions := getattr(mount, "positions", None):
        named = {("positions", key): value for key, value in positions.model_dump().items()}
        if len(set(named.values())) < 2:
            raise KeyProblem("the two positions are the same.", "positions")
    elif isinstance(mount, roles.OutputPlate) and motion.unit != "deg":
        raise KeyProblem("an output plate that does not turn needs positions: {local: ..., bell: ...}.", "positions")
    elif isinstance(mount, roles.Delay):
        named = {("dip_mm",): mount.dip_mm}
    elif isinstance(mount, roles.Compensator) and abs(mount.phase_deg_per_unit) < 1e-6:
        raise KeyProblem("cannot be zero.", "phase_deg_per_unit")
    for keys, value in named.items():
        if not low <= value <= high or (motion.unit == "slot" and value % 1):
            raise KeyProblem(f"{value:g} is not a position of this axis ({low:g} to {high:g}).", *keys)
