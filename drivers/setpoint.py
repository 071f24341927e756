"""A set-point with a read-back, such as an oven or a liquid crystal's voltage, as an axis.

oven: {driver: setpoint, resource: ASRL4::INSTR, baud: 115200, termination: CR, echo: true, prompt: ">",
       identify: "id?", identity: TC200, set: "tset={value:.1f}", read: "tact?", unit: °C, range: [20, 80]}
"""

import math
import re
from typing import Self

from pydantic import Field, model_validator

from labctl.bench import Axis, AxisDriver, AxisStatus, Context, Motion
from labctl.errors import DeviceError
from labctl.files.yamlfile import KeyProblem

from .visa import AnyText, VisaDevice

_VALUE = re.compile(r"\{value(?::\.(\d)f)?\}")  # with the number of decimals, if the instrument limits those


class Setpoint(AnyText, AxisDriver):
    set: str
    read: str = Field(min_length=1)
    range: tuple[float, float]
    unit: str = Field(default="units", min_length=1, max_length=20)
    timeout_s: float = Field(default=600, gt=0, le=86400)  # for the read-back to come within the tolerance

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not _VALUE.search(self.set):
            raise KeyProblem("should hold {value}, as in TEMP {value} or tset={value:.1f}.", "set")
        if self.range[0] >= self.range[1]:
            raise KeyProblem("should be [low, high].", "range")
        return self

    def motion(self) -> Motion:
        span = self.range[1] - self.range[0]
        decimals = _VALUE.findall(self.set)[0]
        return Motion(
            unit=self.unit,
            limits=self.range,
            speed_per_s=span,
            tolerance=max(span / 1000, 0.6 / 10 ** int(decimals) if decimals else 0),
            settle_s=1,
            patience_s=self.timeout_s,
        )

    def open(self, context: Context, motion: Motion) -> Axis:
        return SetpointAxis(self, context, motion)


class SetpointAxis(VisaDevice, Axis):
    def __init__(self, driver: Setpoint, context: Context, motion: Motion) -> None:
        super().__init__(driver, context, driver.dialect)
        self._driver, self._tolerance = driver, motion.tolerance
        self._target: float | None = None
        self._setup = driver.setup  # It waits for the first move, since it may switch an output on.

    def start_move(self, position: float) -> None:
        setting = _VALUE.sub(lambda value: format(position, f".{value[1]}f" if value[1] else ".9g"), self._driver.set)
        with self._talking():
            for command in (*self._setup, setting):
                self._command(command)
        self._target, self._setup = position, ()

    def start_home(self) -> None:
        """Do nothing: it has no home."""

    def status(self) -> AxisStatus:
        with self._talking():
            said = self._query(self._driver.read)
            number = re.fullmatch(r"([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*\D*", said)
            if not number or not math.fabs(value := float(number[1])) < 9e37:
                raise DeviceError(f"it answers {said[:60]!r} where a number should be. Check read, echo and prompt.")
        on_its_way = self._target is not None and abs(value - self._target) > self._tolerance
        return AxisStatus(value, on_its_way, True, "Check that its output is on, or raise tolerance or timeout_s.")

    def stop(self) -> None:
        """Stop waiting. The set-point stays, since an oven or a laser should not be changed unasked."""
        self._target = None
