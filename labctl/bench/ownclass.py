"""The bench file's keys for a lab's own plain class.

    hwp_a: {driver: ours.py:Mount, kind: rotary, options: {port: COM3}}
    counter: {driver: ours.py:Box}

The file is read with the bench, and is run only when the device is opened.
"""

import ast
import re
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, PrivateAttr, model_validator

from labctl.bench.devices import Axis, AxisDriver, Context, Counter, CounterDriver, Driver
from labctl.bench.motion import Motion
from labctl.bench.readings import PAIRS
from labctl.bench.wrapped import Instrument, OwnCode, WrappedAxis, WrappedCounter
from labctl.errors import InputError, quoted, suggest
from labctl.files import python
from labctl.files.yamlfile import ONE_OR_MANY, KeyProblem, one_of, typed

COPIES = "drivers"  # the folder in which a run or a campaign keeps the files
_CONNECTIONS = ("port", "resource", "host", "usb_serial")  # options that say where a device is, and not what it is
_NEVER_S = 1e9  # The wrapper keeps the deadlines, since it knows which call is late.
_KINDS = {
    "rotary": Motion(unit="deg", limits=(-360, 360), speed_per_s=20, settle_s=0.05),
    "linear": Motion(unit="mm", limits=(0, 25), speed_per_s=1, tolerance=0.002, settle_s=0.05),
    "flipper": Motion(unit="slot", limits=(1, 2), speed_per_s=1, tolerance=0.01, settle_s=0.2),
}


def is_own(driver_name: str) -> bool:
    return ".py" in driver_name.lower()


def find_code(driver_name: str, bench_path: Path, original: Path | None, methods: tuple[str, ...]) -> OwnCode:
    """Read ``FILE.py:CLASS``, and check it as far as that can be done without running it.

    If the bench file is a stored copy of ``original``, or lies in a run's folder, the code is the copy too.
    """
    if not (parts := re.fullmatch(r"(.+\.py) *: *(\w+)", driver_name.strip(), re.IGNORECASE)):
        raise InputError(f"should be FILE.py:CLASS, as in ours.py:Mount, not {quoted(driver_name)}.")
    file, class_name = Path(parts[1].replace("\\", "/")).expanduser(), parts[2]
    path = (original or bench_path).parent / file
    copy = bench_path.parent / COPIES / file.name
    source = copy if original or (copy.is_file() and not path.exists()) else path
    if not source.is_file():
        raise InputError(f"there is no file {source}. For an example, run: labctl init driver")
    text = python.code_of(source)
    _check_class(python.parse(source, text), file.name, class_name, methods)
    return OwnCode(path.resolve(), text, class_name)


def _check_class(tree: ast.Module, file_name: str, class_name: str, methods: tuple[str, ...]) -> None:
    classes = {node.name: node for node in tree.body if isinstance(node, ast.ClassDef)}
    everything = ast.dump(tree)
    if f"'{class_name}'" not in everything and "alias(name='*')" not in everything:
        advice = suggest(class_name, classes) if classes else "It has none."
        raise InputError(f"{file_name} has no class {class_name}. {advice}")
    # What a class inherits shows only when it is opened.
    if (found := classes.get(class_name)) and not found.bases and not found.decorator_list:
        body = ast.dump(found)
        if lacking := [name for name in methods if f"'{name}'" not in body and "'__getattr__'" not in body]:
            raise InputError(f"{class_name} in {file_name} needs a method {lacking[0]}.")


class OwnClass(Driver):
    methods: ClassVar[tuple[str, ...]]
    incidental = frozenset({"timeout_s", "queue", "limits", "max_gate_s"})

    options: Annotated[dict[str, Any], AfterValidator(typed)] = Field(default_factory=dict)  # for its constructor
    timeout_s: float = Field(default=60, gt=0, le=86400)  # by how much a call may outlast what is expected of it
    queue: str | None = Field(default=None, min_length=1)  # Devices that name the same queue take turns.
    _code: OwnCode = PrivateAttr()

    def with_code(self, code: OwnCode) -> Self:
        self._code = code
        return self

    @property
    def code(self) -> OwnCode:
        return self._code

    @property
    def connection(self) -> str | None:
        return next((str(self.options[key]) for key in _CONNECTIONS if self.options.get(key) is not None), None)

    @property
    def where(self) -> str:
        return self.connection or self._code.name

    @property
    def place_on_bus(self) -> object:
        return id(self)  # The lab's code knows how its devices share a port.

    @property
    def turn(self) -> str | None:
        """Name the devices that it must not talk over: by default, those on the same port."""
        return self.queue or self.connection

    def settings(self) -> dict[str, Any]:
        options = {key: value for key, value in self.options.items() if key not in _CONNECTIONS}
        return super().settings() | {"options": str(dict(sorted(options.items())))}

    def _connected(self, context: Context) -> Instrument:
        instrument = Instrument(self._code, context, self.timeout_s, self.turn)
        instrument.connect(self.options, self.methods)
        return instrument


class OwnAxis(OwnClass, AxisDriver):
    methods = ("move", "position")

    kind: Annotated[str, one_of("kind of axis", _KINDS)] = "rotary"
    unit: str | None = Field(default=None, min_length=1, max_length=20)  # of what is no motor, such as an oven
    limits: tuple[float, float] | None = None

    @model_validator(mode="after")
    def _described(self) -> Self:
        if self.unit and "kind" in self.model_fields_set:
            raise KeyProblem("give either kind or unit.", "unit")
        if self.unit and not self.limits:
            raise KeyProblem("an axis with a unit of its own needs limits: [low, high].", "limits")
        if self.limits and self.limits[0] >= self.limits[1]:
            raise KeyProblem("should be [low, high].", "limits")
        return self

    def motion(self) -> Motion:
        motion = replace(_KINDS[self.kind], queue=self.turn, home_s=_NEVER_S, patience_s=_NEVER_S)
        motion = replace(motion, limits=self.limits or motion.limits)
        if self.unit:
            span = motion.limits[1] - motion.limits[0]
            return replace(motion, unit=self.unit, speed_per_s=span, tolerance=span / 1000)
        return motion

    def open(self, context: Context, motion: Motion) -> Axis:
        return WrappedAxis(self._connected(context), motion)


class OwnCounter(OwnClass, CounterDriver):
    methods = ("count",)

    pairs: Annotated[tuple[Annotated[str, one_of("pair", PAIRS)], ...], ONE_OR_MANY] = ("A-B",)
    max_gate_s: float | None = Field(default=None, ge=0.001)  # Longer dwells are summed from several counts.

    def detector_pairs(self) -> tuple[str, ...]:
        return self.pairs

    def open(self, context: Context) -> Counter:
        return WrappedCounter(self._connected(context), self.max_gate_s)
