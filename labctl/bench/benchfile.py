"""Reading and checking a bench file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from labctl.bench import ownclass, roles
from labctl.bench.devicekeys import MountedAxis, plugins, read_axis, read_driver
from labctl.bench.devices import CounterDriver, Driver
from labctl.bench.motion import Motion
from labctl.bench.readings import DETECTORS, PAIRS
from labctl.bench.wrapped import OwnCode
from labctl.errors import InputError, quoted
from labctl.files.text import locate
from labctl.files.yamlfile import Model, Notes, Section, Version, check_keys, one_of, read_yaml
from labctl.tomography import states

R = TypeVar("R", bound=roles.Mount)


def _valid_state(text: str) -> str:
    states.parse(text)
    return text


def _both_plates(order: tuple[str, ...]) -> tuple[str, ...]:
    if sorted(order) != ["hwp", "qwp"]:
        raise ValueError("should be [qwp, hwp] or [hwp, qwp], in the order that the light meets them.")
    return order


def parse_ratio(value: object) -> float | None:
    """Read a Bell-to-local ratio: a positive number, or None for ``fit``."""
    try:
        if 1e-6 < (number := float(str(value))) < 1e6:
            return number
    except ValueError:
        if str(value).strip().lower() == "fit":
            return None
    raise InputError(f"the Bell-to-local ratio should be a positive number or 'fit', not {quoted(value)}.")


StateText = Annotated[str, AfterValidator(_valid_state)]
_Order = Annotated[tuple[str, ...], AfterValidator(_both_plates)]


class Arrangement(Model):
    analysis_order: _Order = ("qwp", "hwp")
    preparation_order: _Order = ("hwp", "qwp")
    passes_a: Annotated[str, one_of("polarization", "HV")] = "H"  # what the polariser passes to the detector A
    passes_b: Annotated[str, one_of("polarization", "HV")] = "H"
    source_state: StateText | None = None
    bell_to_local: Annotated[float | None, BeforeValidator(parse_ratio)] = 2.0


class _Top(Model):
    version: Version = 1
    name: str | None = Field(default=None, min_length=1, max_length=100)
    notes: Notes = ()
    emulated: bool = False
    calibration: str | None = None
    devices: dict[str, dict[str, Any]]
    optics: Arrangement = Arrangement()
    simulation: dict[str, Any] | None = None


@dataclass(frozen=True)
class Bench:
    """All that planning, calibration and reconstruction may know. The simulator's section is not here."""

    name: str
    axes: dict[str, MountedAxis]
    counter_name: str
    counter: CounterDriver
    layout: Arrangement
    emulated: bool
    window_ns: float | None  # the counter's full width
    recorded: Mapping[str, Any] = field(default_factory=dict)  # a stored run's essentials

    def mount(self, role: str, kind: type[R]) -> R:
        mount = self.axes[role].mount
        assert isinstance(mount, kind)
        return mount

    @cached_property
    def motions(self) -> dict[str, Motion]:
        return {role: axis.motion for role, axis in self.axes.items()}

    @cached_property
    def drivers(self) -> dict[str, Driver]:
        return {**{role: axis.driver for role, axis in self.axes.items()}, "counter": self.counter}

    @property
    def own_code(self) -> dict[str, OwnCode]:
        """The code of each device that is a lab's own class."""
        return {role: each.code for role, each in self.drivers.items() if isinstance(each, ownclass.OwnClass)}

    @cached_property
    def pairs(self) -> tuple[str, ...]:
        """The pairs of detectors whose coincidences are counted."""
        return tuple(pair for pair in PAIRS if pair in self.counter.detector_pairs())

    @cached_property
    def detectors(self) -> tuple[str, ...]:
        return tuple(name for name in DETECTORS if any(name in pair.split("-") for pair in self.pairs))

    @cached_property
    def analysers(self) -> tuple[str, ...]:
        """The axes that choose the projector: arm A's, then arm B's."""
        names = (f"{kind}_{arm}" for arm in "ab" for kind in ("qwp", "hwp", "polariser"))
        return tuple(role for role in names if role in self.axes)

    @property
    def preparers(self) -> tuple[str, ...]:
        """The axes that `--state` sets."""
        return tuple(role for role in roles.SOURCE_CONTROLS + roles.PREPARATION if role in self.axes)

    @property
    def manual(self) -> set[str]:
        return {role for role, driver in self.drivers.items() if driver.needs_operator}

    @property
    def has_bell_mode(self) -> bool:
        return all(role in self.axes for role in roles.MODE)

    @property
    def slide_inserted(self) -> dict[str, float]:
        """The position that puts the preparation plates in the beam, if a motor can."""
        if "prep_slide" not in self.axes.keys() - self.manual:
            return {}
        return {"prep_slide": self.mount("prep_slide", roles.Slide).positions.inserted}

    def with_more_backlash(self, more: Mapping[str, float]) -> "Bench":
        motions = {
            role: replace(self.motions[role], backlash=self.motions[role].backlash + x) for role, x in more.items()
        }
        axes = {role: replace(self.axes[role], motion=motion) for role, motion in motions.items()}
        return replace(self, axes=self.axes | axes) if more else self

    def check(self, targets: Mapping[str, float]) -> None:
        """Refuse a position that its axis cannot take."""
        for role, target in targets.items():
            low, high = self.motions[role].limits
            if not low <= target <= high or (self.motions[role].unit == "slot" and target % 1):
                raise InputError(f"{role} cannot go to {target:g}: its positions run from {low:g} to {high:g}.")

    def essentials(self) -> dict[str, Any]:
        """List every setting that bears on what is measured. Ports and speeds do not."""
        found = {"emulated": self.emulated, "counter.driver": self.counter_name}
        found["counter.full_window_ns"] = self.counter.full_window_ns()
        found["counter.detector_pairs"] = " ".join(self.pairs)
        sections = [("optics", self.layout.model_dump(mode="json"))]
        sections += [(role, driver.settings()) for role, driver in self.drivers.items()]
        for role, axis in self.axes.items():
            found |= {f"{role}.driver": axis.driver_name, f"{role}.true_scale": axis.motion.true_scale}
            sections.append(
                (role, axis.mount.model_dump(mode="json", exclude={*roles.Mount.model_fields, "search_mm"}))
            )
        found |= {f"{name}.{key}": value for name, keys in sections for key, value in keys.items()}
        return found | dict(self.recorded)


@dataclass(frozen=True)
class BenchFile:
    bench: Bench
    file: Section
    calibration: Path | None
    notes: tuple[str, ...] = ()

    @property
    def simulation(self) -> Section:
        return self.file.child("simulation")

    @property
    def copies(self) -> dict[str, str]:
        """What a run or a campaign keeps of it, by path: this file, and those of the lab's own drivers."""
        own = {f"{ownclass.COPIES}/{code.path.name}": code.text for code in self.bench.own_code.values()}
        return {"bench.yaml": self.file.text, **own}


def differences(before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    """Describe how two sets of essentials differ, naming a whole device once if it came or went."""
    moved = {key.split(".")[0] for key in before.keys() ^ now.keys() if key.endswith(".driver")}
    whole = [f"{role} was {'added' if f'{role}.driver' in now else 'removed'}" for role in sorted(moved)]
    return whole + [
        f"{key} was {before[key]} and is now {now[key]}" for key in before if key in now and before[key] != now[key]
    ]


def load_bench(
    name: str | Path,
    beside: Path | None = None,
    default_name: str | None = None,
    described: Mapping[str, Driver] | None = None,
    copy_of: str | Path | None = None,
) -> BenchFile:
    """Read a bench. One that does not name itself takes ``default_name``, or else its file's name.

    No driver is loaded for a device that is ``described``. A run's or a campaign's own file is a ``copy_of`` the lab's.
    """
    return bench_in(read_yaml(locate("bench", name, "labctl.config", beside)), default_name, described, copy_of)


def bench_in(
    file: Section,
    default_name: str | None = None,
    described: Mapping[str, Driver] | None = None,
    copy_of: str | Path | None = None,
) -> BenchFile:
    """Check a file that is already parsed, and need not be on the disk."""
    described = described or {}
    top, devices = file.validate(_Top), file.child("devices")
    with devices.blaming():
        check_keys([name for name in top.devices if not _is_further(name)], [*roles.ROLES, "counter"])
    needed = [*(f"hwp_{arm}" for arm in "ab" if f"polariser_{arm}" not in top.devices), "counter"]
    if top.devices.keys() & {*roles.PREPARATION, "prep_slide"}:
        needed += roles.PREPARATION
    if absent := [role for role in needed if role not in top.devices]:
        raise devices.error(f"this bench also needs {', '.join(absent)}.")
    original = Path(copy_of) if copy_of else None
    axes = {
        role: read_axis(devices.child(role), roles.ROLES.get(role, roles.Mount), described.get(role), original)
        for role in top.devices
        if role != "counter"
    }
    counter_name, counter = read_driver(devices.child("counter"), CounterDriver, (), described.get("counter"), original)  # type: ignore[type-abstract]
    bench = Bench(
        name=top.name or default_name or file.path.stem,
        axes=axes,
        counter_name=counter_name,
        counter=counter,
        layout=top.optics,
        emulated=top.emulated,
        window_ns=counter.full_window_ns(),
    )
    _check_detection(bench, devices)
    _check_source(bench, file)
    _check_ports(bench, devices)
    _check_file_names(bench, devices)
    opened = BenchFile(bench, file, file.path.parent / top.calibration if top.calibration else None, top.notes)
    if top.simulation:
        opened.simulation.validate(plugins("labctl.simulators")["settings"].load())
    return opened


@cache
def _is_further(name: str) -> bool:
    """Tell a name of the lab's own, such as oven, from a role or a slip in one."""
    is_slip = get_close_matches(name, [*roles.ROLES, "counter"], cutoff=0.7) or re.search("[hq]wp|^polari", name)
    return bool(re.fullmatch("[a-z][a-z0-9_]{0,29}", name)) and not is_slip and name not in ("bell", "local")


def _check_detection(bench: Bench, devices: Section) -> None:
    named = set(bench.counter.detector_pairs())
    if "A-B" not in named or named - set(PAIRS):
        raise devices.error(f"its pairs must include A-B, and be among {', '.join(PAIRS)}.", "counter")
    for role in bench.axes.keys() & set(roles.POLARISERS):
        if bench.axes.keys() & set(roles.MODE):
            raise devices.error("Bell mode needs fixed polarisers. Leave out the splitter and the output plate.", role)


def _check_source(bench: Bench, file: Section) -> None:
    state = bench.layout.source_state
    if bench.preparers and state is None:
        raise file.error("a bench that prepares states must say what its source emits.", "optics", "source_state")
    if state and bench.axes.keys() & set(roles.SOURCE_CONTROLS) and abs(states.parse(state)[1:3]).max() > 1e-6:
        raise file.error("with a pump or compensator, this must be a sum of HH and VV.", "optics", "source_state")


def _check_ports(bench: Bench, devices: Section) -> None:
    seen: dict[tuple[str, object], str] = {}
    for role, driver in bench.drivers.items():
        if driver.where:
            key = (driver.where.upper(), driver.place_on_bus)
            if seen.setdefault(key, role) != role:
                shared = [name for name in ("address", "channel", "group") if name in type(driver).model_fields]
                advice = f" To share it, give each its own {shared[0]}." if shared and key[1] is not None else ""
                raise devices.error(f"{driver.where} is already taken by {seen[key]}.{advice}", role, "port")


def _check_file_names(bench: Bench, devices: Section) -> None:
    """A run keeps its copies of the lab's drivers in one folder."""
    seen: dict[str, Path] = {}
    for role, code in bench.own_code.items():
        if (other := seen.setdefault(code.path.name.lower(), code.path)) != code.path:
            raise devices.error(f"{other} has the same name as this file. Rename one.", role, "driver")
